"""The swarm step that every method and every driver shares.

What passes between a method's `plan`, `draw` and `update` is pinned here, so methods need not be.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from ..model.batch import Batch
from ..model.model import Model
from ..model.space import Box
from ..xla.fusion import after, overwrite, pack, pin, pin_fields
from ..xla.lanes import any_reaches, total
from ..xla.loops import repeat
from . import ranking
from .method import Method, Trial
from .moves import scatter
from .random import Attempt, Noise, Purpose, tick
from .state import Clock, Design, Info, Swarm

# Moves positions toward the constraints where a mask is set, and counts each swarm's evaluations.
Repair: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]

_FIRST_SPEED = 0.2  # the greatest initial velocity, as a share of each range


def first_positions(box: Box, particles: int, words: Array, index: Array, start: Any) -> Array:
    """Scatter the particles, then seed up to half of them with known designs.

    `start` is None or `(variables, designs, swarms)`. Swarms take turns if there are too many.
    """
    position = scatter(box, Noise(words, tick(-1)), particles)
    if start is None:
        return position
    designs = start.shape[1]
    seeded = min(designs, max(particles // 2, 1))
    turn = (index * seeded + jnp.arange(seeded, dtype=index.dtype)[:, None]) % designs
    return position.at[:, :seeded].set(jnp.take_along_axis(start, turn[None], 1))


def first_swarm(box: Box, method: Method, words: Array, first: Design, weights: Array) -> Swarm:
    """Swarms whose first positions have been evaluated."""
    noise = Noise(words, tick(-1))
    (fraction,) = noise.fractions(Purpose.VELOCITY, box.space.size, method.particles, 1)
    best = ranking.leader(first)
    return Swarm(
        position=first.position,
        velocity=_FIRST_SPEED * (2 * fraction - 1) * (box.warp(box.high) - box.warp(box.low)),
        violation=first.violation,
        personal_best=first,
        best=best,
        weights=weights,
        words=words,
        evaluations=jnp.full(words.shape[1], method.particles, float),
        memory=method.remember(first, best),
    )


def init(batch: Batch, method: Method, words: Array, index: Array, start: Any) -> Swarm:
    position = pin(first_positions(batch.box, method.particles, words, index, start))
    objective, constraints = (batch.map(f, position) for f in (Model.objective, Model.constraints))
    values = pack(constraints or [position[:0]])
    weights = ranking.constraint_weights(values)
    excess = ranking.excess(values, batch.model.layout.is_equality, batch.tolerance)
    violation = ranking.violation([excess], [weights], objective.shape)
    return first_swarm(batch.box, method, words, Design.of(position, objective, violation), weights)


def _violation(batch: Batch, weights: Array, position: Array) -> Array:
    """Sum the violation straight from the model's outputs, so that they are never stored."""
    layout = batch.model.layout
    parts = (
        batch.map(Model.constraints, position),
        *map(layout.split, (layout.is_equality, batch.tolerance)),
    )
    excesses = [ranking.excess(*part) for part in zip(*parts, strict=True)]
    return ranking.violation(excesses, layout.split(weights), position.shape[1:])


class _Tries(NamedTuple):
    made: Array
    discarded: Array  # for each particle
    repairs: Array  # evaluations, for each swarm


def _resample(
    batch: Batch, method: Method, swarm: Swarm, clock: Clock, repair: Repair | None
) -> tuple[Trial, Array, Array]:
    """Draw each particle's move until it is acceptable, at most `max_tries` times.

    A draw is a function of its number, so the loop keeps only the number of each particle's try,
    and that try is made again at the end. This is faster than keeping positions. Also return each
    swarm's count of draws, and of the evaluations that repair spent.
    """
    box = batch.box
    max_tries = method.max_tries if batch.model.layout.size else 1
    plan, allowed = method.plan(box, swarm, clock)
    plan = pin_fields(plan, allowed.shape)

    def attempt(number: Array, wanted: Array) -> tuple[Array, Array, Array]:
        position = method.draw(box, swarm, plan, Attempt(number, max_tries))
        position, repairs = repair(position, wanted) if repair else (position, jnp.zeros(()))
        position = pin(position)
        return position, _violation(batch, swarm.weights, position), repairs

    def discard(tries: _Tries) -> _Tries:
        waiting = tries.discarded == tries.made
        _, violation, repairs = attempt(tries.made, waiting)
        discarded = tries.discarded + (waiting & (violation > allowed)).astype(jnp.int32)
        return _Tries(tries.made + 1, discarded, tries.repairs + repairs)

    def unfinished(tries: _Tries) -> Array:
        # One condition for the block: one for each swarm would put a in_rows on every array.
        return (tries.made < max_tries - 1) & any_reaches(tries.discarded, tries.made)

    tries = _Tries(jnp.int32(0), jnp.zeros(allowed.shape, jnp.int32), jnp.zeros(allowed.shape[1]))
    tries = repeat(batch.on_cpu, max_tries - 1, unfinished, discard, tries)
    position, violation, repairs = attempt(tries.discarded, jnp.ones(allowed.shape, bool))
    design = Design.of(position, batch.map(Model.objective, position), violation)
    draws = method.particles + (total(tries.discarded) if max_tries > 1 else 0)
    trial = Trial(design, pin(design.violation <= allowed), plan)
    return trial, jnp.asarray(draws, float), tries.repairs + repairs


def accept(box: Box, method: Method, swarm: Swarm, trial: Trial) -> Swarm:
    """Move the particles whose trial was accepted. The others stop where they are."""
    new = trial.design
    accepted = trial.accepted
    velocity = jnp.where(accepted, box.warp(new.position) - box.warp(swarm.position), 0)
    learnt = method.update(swarm._replace(velocity=velocity), trial)
    velocity = pin(learnt.velocity)
    return learnt._replace(
        position=overwrite(after(velocity[0], accepted), new.position, swarm.position),
        velocity=velocity,
        violation=overwrite(accepted, new.violation, swarm.violation),
    )


def step(
    batch: Batch, method: Method, swarm: Swarm, clock: Clock, repair: Repair | None
) -> tuple[Swarm, Callable[[], Info]]:
    """Move every particle once. Also return a function that reports on it, which few need."""
    trial, draws, repairs = _resample(batch, method, swarm, clock, repair)
    swarm = accept(batch.box, method, swarm, trial)
    swarm = swarm._replace(evaluations=swarm.evaluations + draws + repairs)

    def report() -> Info:
        best = jnp.where(swarm.best.violation[0] == 0, swarm.best.objective[0], jnp.inf)
        return Info(
            best=-best if batch.model.maximize else best,
            feasible_share=total((swarm.violation == 0).astype(float)) / method.particles,
            discarded_share=1 - total(trial.accepted.astype(float)) / draws,
            evaluations=swarm.evaluations,
        )

    return swarm, report
