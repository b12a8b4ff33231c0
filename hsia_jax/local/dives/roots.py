"""Where a dive begins: which variables it frees, which it must change, and its first point.

Each `luck` or `seeds` holds a random number for each variable, and each `for_` name a single one.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.ranking import CONSTRAINTS
from ...xla.lanes import clip, finite, row_of
from ...xla.staging import while_loop
from .relaxation import Quadratic, Relaxation


def freed_variables(
    relaxed: np.ndarray,
    in_use: Array,
    links: Array,
    share: Array,
    luck: Array,
    seeds: Array,
    for_order: Array,
) -> Array:
    """Choose a share of the `relaxed` variables to free: related ones, or mostly those in use.

    `links` says which variables each constraint holds.
    """
    related = _relatedness(links, seeds) * (1 + luck)
    order = jnp.where(for_order < 0.5, related, luck * (1 + in_use / 2))
    rank = jnp.sum(((order[:, None] > order) & relaxed[:, None]).astype(float), 0)
    return relaxed & (rank < share * relaxed.sum())


def kicked_bounds(
    design: Array,
    low: Array,
    high: Array,
    movable: Array,
    luck: Array,
    for_victim: Array,
    for_side: Array,
) -> tuple[Array, Array]:
    """Bounds that shut out the design's value of one `movable` variable, most often one in use."""
    in_use = design > low
    preference = luck * jnp.where(in_use & (for_victim < 0.6), 9, 1)
    hit = movable & (jnp.arange(len(design)) == jnp.argmax(jnp.where(movable, preference, -1)))
    rises = ~in_use | ((design < high) & (for_side < 0.5))
    return jnp.where(hit & rises, design + 1, low), jnp.where(hit & ~rises, design - 1, high)


def shaken_point(
    relaxation: Relaxation, point: Array, fractions: Array, luck: Array, reach: Array, kind: Array
) -> Array:
    """Another start, as in basin hopping: a few variables get new values, or all move part way."""
    anywhere = relaxation.low + fractions * (relaxation.high - relaxation.low)
    unit = jnp.where(relaxation.unit > 0, relaxation.unit, 1)
    # Variables often play like parts, so a new value is often that of another variable.
    others = jnp.roll((point - relaxation.low) / unit, 1 + (reach * (len(point) - 1)).astype(int))
    borrowed = relaxation.low + others * (relaxation.high - relaxation.low)
    few = luck >= jnp.max(luck) - 0.7 / len(luck)
    hopped = jnp.where(few, jnp.where(kind < 0.5, borrowed, anywhere), point)
    blended = point + jnp.minimum(2 * reach, 1) ** 2 * (anywhere - point)
    return jnp.where(kind < 0.8, hopped, blended)


def _relatedness(links: Array, seeds: Array) -> Array:
    """How near each variable is to a few random ones, by way of the constraints that they share."""
    links = links.astype(float)
    links /= jnp.maximum(jnp.sum(links, 1, keepdims=True) - 1, 1)
    degree = jnp.maximum(jnp.sum(links, 0), 1e-9)
    nearness = seeds**20
    for _ in range(2):
        nearness = (links @ nearness) @ links / degree + 0.3 * nearness
    return nearness


def reflected(relaxation: Relaxation, quadratic: Quadratic, point: Array, wanted: Array) -> Array:
    """The point mirrored in each linear inequality that it breaks, until it breaks none.

    Projecting it would leave it in a corner, with limits that it has no reason to touch. Under
    `x[0] <= x[1] <= ...`, mirroring sorts it (the relaxation method of Motzkin and Schoenberg).
    """
    rows = quadratic.jacobian[CONSTRAINTS]
    lengths = jnp.sqrt(jnp.sum(rows**2, 1))
    counts = ~relaxation.nonlinear & ~relaxation.model.layout.is_equality & (lengths > 0)
    shrink = jnp.where(counts, 1 / lengths, 0)
    rows, offsets = rows * shrink[:, None], finite(quadratic.values[CONSTRAINTS]) * shrink
    unit = jnp.where(relaxation.unit > 0, relaxation.unit, 1)
    least, most = ((end - quadratic.centre) / unit for end in (relaxation.low, relaxation.high))

    def mirror(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, turns, _ = carry
        misses = offsets + rows @ step
        worst = jnp.argmax(misses)
        miss = jnp.maximum(row_of(misses, worst), 0)
        step -= 2 * miss * row_of(rows, worst)
        step = clip(2 * clip(step, least, most) - step, least, most)
        return step, turns + 1, (miss > 0) & (turns < len(point) ** 2)

    first = ((point - quadratic.centre) / unit, jnp.zeros(()), wanted)
    step = while_loop(lambda carry: carry[2], mirror, first)[0]
    return quadratic.centre + step * unit
