"""The quadratic subproblem behind every local step, and its model of the curvature.

The inverse Hessian is kept as `factor @ factor.T`. In the factor's coordinates the subproblem is
a projection. Up to `DENSE_LIMIT` real variables the factor is a matrix that learns by BFGS, and
the bounds are rows of the projection. Beyond it the factor is one number and a variable that
presses on a bound is held there, so that the cost grows only linearly.

The projection is the dual active-set method of Goldfarb and Idnani. It starts from the free point
and brings in the most violated limit, releasing any whose multiplier falls to zero on the way. A
limit that repeats others never becomes active, so redundant and degenerate systems need no care.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..xla.lanes import peak, product, row_of, take, times
from ..xla.staging import while_loop
from .jacobian import Reals

DENSE_LIMIT = 160
_SELF_SCALING = 32  # real variables, above which the whole factor grows when a step was too short


class Projection(NamedTuple):
    point: Array
    multipliers: Array  # for each row: positive at its upper limit, negative at its lower
    consistent: Array  # False if the limits contradict each other


class _ActiveSet(NamedTuple):
    """Each slot holds one active row, or none."""

    point: Array
    working_set: Array  # the row in each slot, or -1
    sides: Array  # 1 if that row is at its upper limit, -1 at its lower
    dual: Array  # `dual @ rows[working_set].T` is the identity on the occupied slots
    multipliers: Array
    incoming: Array  # the row being brought in
    pending: Array  # its multiplier so far
    moves: Array
    violated: Array  # whether the last move found a violated row
    moved: Array  # whether it could do anything about it


def _in_slots(active: _ActiveSet, by_row: Array) -> Array:
    """Each slot's entry of an array that has one for each row. An empty slot gets the first."""
    return take(by_row, jnp.maximum(active.working_set, 0))


def project(
    point: Array, rows: Array, lower: Array, upper: Array, leeway: Array | float = 0.0
) -> Projection:
    """Minimise `|y - point|` subject to `lower <= rows @ y <= upper`.

    Rows of zeros are ignored, since no step can meet them. A row that only repeats others
    may miss by its `leeway`.
    """
    count, size = rows.shape
    slots = min(count, size)
    eps = float(jnp.finfo(point.dtype).eps)
    length = jnp.sqrt(jnp.sum(rows**2, 1))
    shrink = jnp.where(length > 0, 1 / length, 0)
    rows = rows * shrink[:, None]
    lower, upper = (jnp.where(length > 0, limit * shrink, 0) for limit in (lower, upper))
    leeway = leeway * shrink
    extent = peak(point)
    small = eps**0.7

    def bring_in(active: _ActiveSet) -> _ActiveSet:
        """Move toward a violated row until it is met, or an active row must be released."""
        values = times(rows, active.point)
        gaps = values - jnp.clip(values, lower, upper)
        sizes = jnp.where(jnp.abs(gaps) > 16 * eps * (extent + jnp.abs(values)), jnp.abs(gaps), 0)
        resuming = active.pending != 0
        incoming = jnp.where(resuming, active.incoming, jnp.argmax(sizes))
        row, gap, signed_gap, spare = (row_of(x, incoming) for x in (rows, sizes, gaps, leeway))
        side = jnp.sign(jnp.where(resuming, active.pending, signed_gap))

        shares = times(active.dual, row)  # the row is a sum of the active ones and a free part
        free_part = row - times(_in_slots(active, rows).T, shares)
        freedom = jnp.sum(free_part**2)
        # A row that repeats active ones inherits their rounding errors, so it is allowed more.
        repeats = freedom <= small**2
        allowed = small * (extent + peak(active.point)) + spare
        violated = resuming | (gap > jnp.where(repeats, allowed, 0))

        # An occupied slot ends the move when its multiplier reaches zero, and an empty one when
        # the row is met. The first to do so is the slot to change.
        falling = side * shares * active.sides > small
        release = jnp.where(falling, jnp.abs(active.multipliers / shares), jnp.inf)
        arrive = jnp.where(repeats, jnp.inf, gap / freedom)
        reach = jnp.where(active.working_set >= 0, release, arrive)
        slot = jnp.argmin(reach)
        distance, outgoing, released = (
            row_of(x, slot) for x in (reach, active.working_set, active.dual)
        )
        moved = violated & (distance < jnp.inf)
        adding = outgoing < 0
        step = jnp.where(moved, side * distance, 0)
        changed = moved & (jnp.arange(slots) == slot)

        pivot = jnp.where(adding, free_part / freedom, released / jnp.sum(released**2))
        weights = jnp.where(adding, shares, times(active.dual, released))
        dual = jnp.where(moved, active.dual - weights[:, None] * pivot[None], active.dual)
        multipliers = active.multipliers - step * shares
        return _ActiveSet(
            point=active.point - step * free_part,
            working_set=jnp.where(changed, jnp.where(adding, incoming, -1), active.working_set),
            sides=jnp.where(changed, jnp.where(adding, side, 0), active.sides),
            dual=jnp.where(changed[:, None], jnp.where(adding, pivot, 0)[None], dual),
            multipliers=jnp.where(
                changed, jnp.where(adding, active.pending + step, 0), multipliers
            ),
            incoming=incoming,
            pending=jnp.where(adding, 0, active.pending + step),
            moves=active.moves + 1,
            violated=violated,
            moved=moved,
        )

    unused = jnp.zeros(slots)
    zero = jnp.zeros((), int)
    yes = jnp.array(True)
    no_rows = jnp.full(slots, -1, int)
    dual = jnp.zeros((slots, size))
    empty = _ActiveSet(point, no_rows, unused, dual, unused, zero, jnp.zeros(()), zero, yes, yes)
    active = while_loop(lambda a: a.moved & (a.moves < 6 * slots + 4), bring_in, empty)

    # The point has come a long way, so one correction puts it on its limits to rounding level.
    limit = jnp.where(active.sides > 0, _in_slots(active, upper), _in_slots(active, lower))
    miss = jnp.where(
        active.working_set >= 0, limit - times(_in_slots(active, rows), active.point), 0
    )
    holds = jnp.arange(count)[:, None] == active.working_set[None]
    return Projection(
        point=active.point + times(active.dual.T, miss),
        multipliers=jnp.sum(jnp.where(holds, active.multipliers[None], 0), 1) * shrink,
        consistent=~active.violated,
    )


class Direction(NamedTuple):
    step: Array
    whitened: Array  # the step in the factor's coordinates
    multipliers: Array  # multipliers of the constraints, then of the bounds
    consistent: Array


def identity_factor(size: int) -> Array:
    return jnp.eye(size) if size <= DENSE_LIMIT else jnp.ones(())


def find_direction(
    reals: Reals,
    gradient: Array,
    jacobian: Array,
    limits: tuple[Array, Array],
    factor: Array | None = None,
    multipliers: Array | None = None,
    leeway: Array | float = 0.0,
) -> Direction:
    """Minimise the quadratic model, with `jacobian @ step` between `limits` and within the bounds.

    Without a factor the curvature is one. `multipliers` is the last estimate of them.
    """
    size = len(gradient)
    count = len(jacobian)
    room = reals.room()
    if size > DENSE_LIMIT:
        lagrangian_gradient = (
            gradient if multipliers is None else gradient + times(jacobian.T, multipliers[:count])
        )
        pressing = ((room[0] >= 0) & (lagrangian_gradient > 0)) | (
            (room[1] <= 0) & (lagrangian_gradient < 0)
        )
        scale = jnp.where(pressing, 0.0, 1.0 if factor is None else factor)
        point = -scale * gradient
        row_multipliers = jnp.zeros(0)
        consistent = jnp.array(True)
        if count:
            point, row_multipliers, consistent = project(
                point, jacobian * scale[None], *limits, leeway
            )
        all_multipliers = jnp.concatenate(
            [row_multipliers, jnp.where(pressing, -lagrangian_gradient, 0)]
        )
        return Direction(scale * point, point, all_multipliers, consistent)

    if factor is None:
        point = -gradient
        rows = (jacobian, jnp.eye(size))
    else:
        point = -times(factor.T, gradient)
        rows = (product(jacobian, factor), factor)
    leeway = jnp.concatenate([jnp.broadcast_to(leeway, count), jnp.zeros(size)])
    lower, upper = (jnp.concatenate(pair) for pair in zip(limits, room, strict=True))
    point, all_multipliers, consistent = project(point, jnp.concatenate(rows), lower, upper, leeway)
    step = point if factor is None else times(factor, point)
    return Direction(step, point, all_multipliers, consistent)


def bfgs_update(factor: Array, whitened: Array, change: Array) -> Array:
    """Update the factor, given a step and the change that it made in the Lagrangian's gradient."""
    change = times(factor.T, change) if factor.ndim else factor * change
    expected = jnp.sum(whitened**2)
    found = jnp.sum(whitened * change)
    # Powell's damping keeps the curvature positive, so the factor grows on flat ground.
    weight = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1)
    found = jnp.maximum(found, 0.2 * expected)
    usable = (expected > 0) & (found < jnp.inf)
    if not factor.ndim:
        return factor * jnp.where(usable, jnp.sqrt(expected / found), 1)
    change = weight * change + (1 - weight) * whitened
    if len(factor) > _SELF_SCALING:  # BFGS is slow to unlearn a curvature that is too great
        growth = jnp.where(usable, jnp.sqrt(jnp.maximum(expected / found, 1)), 1)
        factor, whitened, change = factor * growth, whitened / growth, change * growth
        expected /= growth**2
    row = change / found - whitened / (jnp.sqrt(expected) * jnp.sqrt(found))
    return factor - jnp.where(usable, times(factor, whitened)[:, None] * row[None], 0)
