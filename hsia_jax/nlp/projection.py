"""The nearest point that meets linear limits.

This is the dual active-set method of Goldfarb and Idnani. It starts from the unconstrained point
and brings in the most violated limit, releasing any whose multiplier falls to zero on the way. A
limit that repeats others never becomes active, so redundant and degenerate systems need no care.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..xla.lanes import peak, row_of, take, times
from ..xla.staging import while_loop


class Projection(NamedTuple):
    point: Array
    multipliers: Array  # for each row: positive at its upper limit, negative at its lower
    consistent: Array  # False if the limits contradict each other


class _ActiveSet(NamedTuple):
    """Each slot holds one active row, or none."""

    point: Array
    held: Array  # the row in each slot, or -1
    sides: Array  # 1 if that row is at its upper limit, -1 at its lower
    dual: Array  # `dual @ rows[held].T` is the identity on the occupied slots
    multipliers: Array
    incoming: Array  # the row being brought in
    pending: Array  # its multiplier so far
    moves: Array
    violated: Array  # whether the last move found a violated row
    moved: Array  # whether it could do anything about it


def _in_slots(active: _ActiveSet, by_row: Array) -> Array:
    """Each slot's entry of an array that has one for each row. An empty slot gets the first."""
    return take(by_row, jnp.maximum(active.held, 0))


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
        reach = jnp.where(active.held >= 0, release, arrive)
        slot = jnp.argmin(reach)
        distance, outgoing, released = (row_of(x, slot) for x in (reach, active.held, active.dual))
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
            held=jnp.where(changed, jnp.where(adding, incoming, -1), active.held),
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
    miss = jnp.where(active.held >= 0, limit - times(_in_slots(active, rows), active.point), 0)
    holds = jnp.arange(count)[:, None] == active.held[None]
    return Projection(
        point=active.point + times(active.dual.T, miss),
        multipliers=jnp.sum(jnp.where(holds, active.multipliers[None], 0), 1) * shrink,
        consistent=~active.violated,
    )
