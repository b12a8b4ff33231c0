"""The swarm step that every method and every driver shares."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from ..model.lanes import may_exceed, overwrite, pack, pin, total
from ..model.model import Batch, Model
from ..model.space import Box
from . import ranking
from .method import Method, Trial
from .moves import scatter
from .random import Noise, Purpose, tick
from .state import Clock, Design, Info, Swarm

# Moves positions toward the constraints where a mask is set, and counts each swarm's evaluations.
Repair: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]

_FUSED_TRIES = 4  # a GPU runs every try anyway, and this many fuse into fewer kernels than a loop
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
    values = pack(
        [batch.map(Model.objective, position)[None], *batch.map(Model.constraints, position)]
    )
    weights = ranking.constraint_weights(values[1:])
    excess = ranking.excess(values[1:], batch.model.layout.is_equality, batch.tolerance)
    violation = ranking.violation([excess], [weights], values.shape[1:])
    return first_swarm(batch.box, method, words, Design.of(position, values[0], violation), weights)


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
    attempt: Any
    position: Array
    violation: Array
    draws: Array  # for each particle: those made, and the next if it needs one
    repairs: Array  # evaluations, for each swarm


def _resample(
    batch: Batch, method: Method, swarm: Swarm, clock: Clock, repair: Repair | None
) -> tuple[Trial, _Tries]:
    """Draw each particle's move until it is acceptable, at most `max_tries` times."""
    box, max_tries = batch.box, method.max_tries if batch.model.layout.size else 1
    aim, allowed = method.aim(box, swarm, clock)

    def redraw(tries: _Tries) -> _Tries:
        waiting = tries.draws > jnp.asarray(tries.attempt, float)
        drawn, repairs = method.draw(box, swarm, aim, tries.attempt), jnp.zeros(())
        if repair is not None:
            drawn, repairs = repair(drawn, waiting)
        position = pin(overwrite(waiting, drawn, tries.position))
        violation = pin(_violation(batch, swarm.weights, position))
        again = (violation > allowed) & (tries.attempt + 1 < max_tries)
        return _Tries(
            attempt=tries.attempt + 1,
            position=position,
            violation=violation,
            draws=tries.draws + again.astype(float),
            repairs=tries.repairs + repairs,
        )

    def unfinished(tries: _Tries) -> Array:
        # One condition for the block: one for each swarm would put a select on every array.
        return (tries.attempt < max_tries) & may_exceed(tries.draws, tries.attempt.astype(float))

    nothing = jnp.zeros_like(allowed)
    tries = _Tries(0, swarm.position, nothing, nothing + 1, nothing[0])
    if max_tries <= (1 if batch.on_cpu else _FUSED_TRIES):
        for _ in range(max_tries):
            tries = redraw(tries)
    else:
        tries = lax.while_loop(unfinished, redraw, tries._replace(attempt=jnp.int32(0)))
    design = Design.of(tries.position, batch.map(Model.objective, tries.position), tries.violation)
    return Trial(design, design.violation <= allowed, aim), tries


def accept(box: Box, method: Method, swarm: Swarm, trial: Trial) -> Swarm:
    """Move the particles whose trial was accepted. The others stop where they are."""
    position = overwrite(trial.accepted, trial.design.position, swarm.position)
    moved = swarm._replace(
        position=position,
        velocity=box.warp(position) - box.warp(swarm.position),
        violation=overwrite(trial.accepted, trial.design.violation, swarm.violation),
    )
    return method.learn(moved, trial)


def step(
    batch: Batch, method: Method, swarm: Swarm, clock: Clock, repair: Repair | None
) -> tuple[Swarm, Info]:
    trial, tries = _resample(batch, method, swarm, clock, repair)
    swarm = accept(batch.box, method, swarm, trial)
    draws = total(tries.draws)
    swarm = swarm._replace(evaluations=swarm.evaluations + draws + tries.repairs)
    best = jnp.where(swarm.best.violation[0] == 0, swarm.best.objective[0], jnp.inf)
    return swarm, Info(
        best=-best if batch.model.maximize else best,
        feasible_share=total((swarm.violation == 0).astype(float)) / method.particles,
        discarded_share=1 - total(trial.accepted.astype(float)) / draws,
        evaluations=swarm.evaluations,
    )
