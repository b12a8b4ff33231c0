"""The swarm step that every method and every driver shares."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from ..model.lanes import pack, pin, total
from ..model.model import Batch, Model
from ..model.space import Box
from . import ranking
from .method import Method, Trial
from .moves import scatter
from .random import Noise, Purpose, tick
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
    (fraction,) = noise.fractions(Purpose.VELOCITY, *first.position.shape[:2], 1)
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
    values = pack(batch.map(Model.outputs, position))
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


def _resample(
    batch: Batch, method: Method, swarm: Swarm, clock: Clock, repair: Repair | None
) -> tuple[Trial, Array, Array]:
    """Draw each particle's move until it is acceptable. Also count the draws and the repairs."""
    box = batch.box
    aim, allowed = method.aim(box, swarm, clock)

    def redraw(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        attempt, position, violation, waiting, draws, repairs = carry
        noise = Noise(swarm.words, tick(clock.step, attempt))
        rejected = ~(violation <= allowed)
        drawn = method.draw(box, swarm, aim, noise, attempt)
        if repair is not None:
            drawn, cost = repair(drawn, rejected)
            repairs += cost
        position = pin(jnp.where(rejected, drawn, position))
        violation = pin(_violation(batch, swarm.weights, position))
        still_waiting = total((violation > allowed).astype(float))
        return attempt + 1, position, violation, still_waiting, draws + waiting, repairs

    def unfinished(carry: tuple[Array, ...]) -> Array:
        attempt, _, _, waiting, _, _ = carry
        # One condition for the whole block: a condition for each swarm would put a select on
        # every carried array. A GPU always runs to the limit, so its host reads no condition.
        anyone = lax.platform_dependent(
            waiting, cpu=lambda waiting: jnp.max(waiting) > 0, default=lambda _: jnp.array(True)
        )
        return (attempt < method.max_tries) & anyone

    none = jnp.zeros_like(swarm.evaluations)
    carry: tuple[Array, ...] = (
        jnp.int32(0),
        swarm.position,
        jnp.full_like(allowed, jnp.nan),
        none + method.particles,
        none,
        none,
    )
    if method.max_tries == 1 or not batch.model.layout.size:
        carry = redraw(carry)
    else:
        carry = lax.while_loop(unfinished, redraw, carry)
    _, position, violation, _, draws, repairs = carry
    design = Design.of(position, batch.map(Model.objective, position), violation)
    return Trial(design, design.violation <= allowed, aim), draws, repairs


def accept(box: Box, method: Method, swarm: Swarm, trial: Trial) -> Swarm:
    """Move the particles whose trial was accepted. The others stop where they are."""
    position = jnp.where(trial.accepted, trial.design.position, swarm.position)
    moved = swarm._replace(
        position=position,
        velocity=box.warp(position) - box.warp(swarm.position),
        violation=jnp.where(trial.accepted, trial.design.violation, swarm.violation),
    )
    return method.learn(moved, trial)


def step(
    batch: Batch, method: Method, swarm: Swarm, clock: Clock, repair: Repair | None
) -> tuple[Swarm, Info]:
    trial, draws, repairs = _resample(batch, method, swarm, clock, repair)
    swarm = accept(batch.box, method, swarm, trial)
    swarm = swarm._replace(evaluations=swarm.evaluations + draws + repairs)
    best = jnp.where(swarm.best.violation[0] == 0, swarm.best.objective[0], jnp.inf)
    return swarm, Info(
        best=-best if batch.model.maximize else best,
        feasible_share=total((swarm.violation == 0).astype(float)) / method.particles,
        discarded_share=1 - total(trial.accepted.astype(float)) / draws,
        evaluations=swarm.evaluations,
    )
