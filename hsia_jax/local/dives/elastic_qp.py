"""A projection that can be resumed after its limits change, and whose rows may give way.

It is the dual active-set method of `nlp/qp.py`, with what branch and bound needs. A child
node starts from its parent's active set and takes a few pivots. A row whose multiplier reaches its
cap is left broken, which is an l1 penalty, so that a poor linearisation still gives a step.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...xla.lanes import peak, row_of, take, with_row
from ...xla.staging import fori_loop, when, while_loop

_NEGLIGIBLE = 1e-10


DEPENDENT = 1e-9  # the sine below which a row repeats the active ones


class Split(NamedTuple):
    """A row, as a sum of the active ones and a part at right angles to them."""

    shares: Array
    free: Array
    freedom: Array  # its squared length


class WorkingSet(NamedTuple):
    """The active rows and their QR factors. Each slot holds one row and one axis, or is empty."""

    members: Array  # the row in each slot, or -1
    sides: Array  # 1 if that row is at its upper limit, -1 at its lower
    axes: Array
    inverse: Array  # `axes` is `inverse @ rows[members]`

    @classmethod
    def empty(cls, size: int) -> "WorkingSet":
        zeros = jnp.zeros((size, size))
        return cls(jnp.full(size, -1, int), jnp.ones(size), zeros, zeros)

    def split(self, row: Array) -> Split:
        """Split a row by Gram-Schmidt, twice over, which is enough to reach rounding level."""

        def project(_: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
            coordinates = self.axes @ parts[1]
            return parts[0] + coordinates, parts[1] - coordinates @ self.axes

        coordinates, free = fori_loop(0, 2, project, (jnp.zeros_like(row), row))
        return Split(coordinates @ self.inverse, free, jnp.sum(free**2))

    def filled(self, slot: Array, index: Array, side: Array, split: Split) -> "WorkingSet":
        """Make the row of that index active, in an empty slot."""
        here = jnp.arange(len(self.members)) == slot
        shrink = lax.rsqrt(split.freedom)
        return WorkingSet(
            members=jnp.where(here, index, self.members),
            sides=jnp.where(here, side, self.sides),
            axes=with_row(self.axes, slot, split.free * shrink),
            inverse=with_row(self.inverse, slot, jnp.where(here, 1, -split.shares) * shrink),
        )

    def emptied(self, slot: Array) -> "WorkingSet":
        """Release a slot's row: a Householder reflection turns what is set free onto its axis."""
        here = jnp.arange(len(self.members)) == slot
        freed = row_of(self.inverse, slot, 1)
        normal = freed + here * jnp.copysign(jnp.sqrt(jnp.sum(freed**2)), row_of(freed, slot))
        scaled = 2 * normal / jnp.sum(normal**2)
        kept = jnp.where(here, 0, 1.0)
        axes = self.axes - scaled[:, None] * (normal @ self.axes)
        inverse = self.inverse - scaled[:, None] * (normal @ self.inverse)
        members = jnp.where(here, -1, self.members)
        return WorkingSet(members, self.sides, kept[:, None] * axes, kept[:, None] * inverse * kept)

    def refactored(self, rows: Array) -> "WorkingSet":
        """The same active set for new rows, without any that have come to repeat the others."""

        slots = jnp.arange(len(self.members))

        def occupied_from(slot: Array | int) -> Array:
            return jnp.min(jnp.where((self.members >= 0) & (slots >= slot), slots, len(slots)))

        def restore(carry: tuple[Array, WorkingSet]) -> tuple[Array, WorkingSet]:
            slot, working_set = carry
            index, side = row_of(self.members, slot), row_of(self.sides, slot)
            split = working_set.split(row_of(rows, index))
            independent = split.freedom > (1e3 * DEPENDENT) ** 2
            working_set = when(
                independent,
                lambda working_set: working_set.filled(slot, index, side, split),
                working_set,
            )
            return occupied_from(slot + 1), working_set

        first = (occupied_from(0), WorkingSet.empty(len(slots)))
        return while_loop(lambda carry: carry[0] < len(slots), restore, first)[1]


class Program(NamedTuple):
    """Minimise `|y - point|^2 / 2`, plus `caps` times the amounts by which limits are missed."""

    point: Array
    rows: Array  # of length one, or zero
    lower: Array
    upper: Array
    caps: Array  # infinite for a row that must be met
    tolerance: Array


class Outcome(NamedTuple):
    point: Array
    multipliers: Array  # for each row: positive at its upper limit, negative at its lower
    working_set: WorkingSet
    consistent: Array  # False if rows that must be met contradict each other
    pivots: Array


class _Iterate(NamedTuple):
    point: Array
    working_set: WorkingSet
    multipliers: Array  # of the slots
    others: Array  # the multipliers of the other rows: zero, at their cap, or on the way
    active: Array  # for each row
    pivots: Array
    working: Array
    consistent: Array


def solve_program(program: Program, working_set: WorkingSet) -> Outcome:
    """Solve it from the active rows of an earlier `working_set`, which may be empty."""
    point, working_set, multipliers, releases = _dual_feasible(program, working_set)
    active = _by_row(program, working_set, jnp.ones_like(point)) > 0
    others = jnp.zeros_like(program.lower)
    yes = jnp.array(True)
    last = while_loop(
        lambda state: state.working & (state.pivots < 4 * len(point) + 20),
        functools.partial(_pivot, program),
        _Iterate(point, working_set, multipliers, others, active, releases, yes, yes),
    )
    working_set = last.working_set
    # The point has come a long way, so one correction puts it on its limits to rounding level.
    point = last.point + _shift_onto(program, working_set, last.point) @ working_set.axes
    multipliers = last.others + _by_row(program, working_set, last.multipliers)
    # If a fixed variable is freed later, it stays on the bound that it was pressing against.
    two_sided = _of_slots(working_set, program.lower == program.upper) & (last.multipliers != 0)
    working_set = working_set._replace(
        sides=jnp.where(two_sided, jnp.sign(last.multipliers), working_set.sides)
    )
    return Outcome(point, multipliers, working_set, last.consistent & ~last.working, last.pivots)


def _by_row(program: Program, working_set: WorkingSet, by_slot: Array) -> Array:
    return (jnp.arange(len(program.rows))[:, None] == working_set.members).astype(float) @ by_slot


def _of_slots(working_set: WorkingSet, by_row: Array) -> Array:
    return take(by_row, jnp.maximum(working_set.members, 0))


def _shift_onto(program: Program, working_set: WorkingSet, point: Array) -> Array:
    """The coordinates of the shortest move that puts a point on the active limits."""
    lower, upper = (_of_slots(working_set, limit) for limit in (program.lower, program.upper))
    misses = jnp.where(working_set.sides > 0, upper, lower) - _of_slots(
        working_set, program.rows @ point
    )
    return working_set.inverse @ jnp.where(working_set.members >= 0, misses, 0)


def _multiplier_range(program: Program, working_set: WorkingSet) -> tuple[Array, Array]:
    cap = _of_slots(working_set, program.caps)
    equal = _of_slots(working_set, program.lower == program.upper)
    least = jnp.where(equal | (working_set.sides < 0), -cap, 0)
    return least, jnp.where(equal | (working_set.sides > 0), cap, 0)


def _dual_feasible(
    program: Program, working_set: WorkingSet
) -> tuple[Array, WorkingSet, Array, Array]:
    """Project onto the active rows, releasing one at a time while a multiplier is out of range."""

    def release(carry: tuple[Array, WorkingSet, Array, Array, Array]) -> Any:
        _, working_set, _, passes, _ = carry
        shift = _shift_onto(program, working_set, program.point)
        multipliers = -shift @ working_set.inverse
        allowed = jnp.clip(multipliers, *_multiplier_range(program, working_set))
        excess = jnp.where(working_set.members >= 0, jnp.abs(multipliers - allowed), 0)
        slot = jnp.argmax(excess)
        releasing = row_of(excess, slot) > _NEGLIGIBLE * peak(multipliers)
        working_set = when(releasing, lambda working_set: working_set.emptied(slot), working_set)
        return (
            shift,
            working_set,
            jnp.where(working_set.members >= 0, allowed, 0),
            passes + 1,
            releasing,
        )

    first = (program.point, working_set, program.point, jnp.zeros(()), jnp.array(True))
    shift, working_set, multipliers, passes, _ = while_loop(lambda carry: carry[-1], release, first)
    return program.point + shift @ working_set.axes, working_set, multipliers, passes


def _pivot(program: Program, state: _Iterate) -> _Iterate:
    """Change the worst row's multiplier until that row is met, or some multiplier must stop."""
    working_set, others = state.working_set, state.others
    values = program.rows @ state.point
    target = jnp.clip(values, program.lower, program.upper)
    target = jnp.where(others > 0, program.upper, jnp.where(others < 0, program.lower, target))
    gaps = jnp.where(state.active, 0, values - target)
    capped = jnp.abs(others) >= program.caps
    content = (capped & (gaps * others > 0)) | (jnp.abs(gaps) <= program.tolerance)
    urgency = jnp.where((others != 0) & ~capped, jnp.inf, jnp.where(content, 0, jnp.abs(gaps)))
    incoming = jnp.argmax(urgency)
    need, gap, multiplier, cap, tolerance = (
        row_of(x, incoming) for x in (urgency, gaps, others, program.caps, program.tolerance)
    )
    sense = jnp.where(gap > 0, 1.0, -1.0)
    split = working_set.split(row_of(program.rows, incoming))
    repeats = split.freedom <= DEPENDENT**2
    # A row that repeats active ones inherits their rounding errors, so it is allowed more.
    wanted = (need > 0) & (~repeats | (multiplier != 0) | (jnp.abs(gap) > 3 * tolerance))

    # An occupied slot ends the move when its multiplier reaches a limit, and an empty one when the
    # row is met. The incoming multiplier may reach its own limit before either.
    shares = split.shares
    rates = jnp.where(jnp.abs(shares) > DEPENDENT * peak(shares), -sense * shares, 0)
    least, most = _multiplier_range(program, working_set)
    stops = jnp.where(rates > 0, most, least)
    release = jnp.where(rates != 0, jnp.maximum((stops - state.multipliers) / rates, 0), jnp.inf)
    arrive = jnp.where(repeats, jnp.inf, jnp.abs(gap) / split.freedom)
    reaches = jnp.where(working_set.members >= 0, release, arrive)
    slot = jnp.argmin(reaches)
    reach, outgoing, stop = (row_of(x, slot) for x in (reaches, working_set.members, stops))
    last_multiplier = jnp.where(multiplier * sense < 0, 0, sense * cap)
    length = jnp.minimum(reach, jnp.abs(last_multiplier - multiplier))
    moved = wanted & (length < jnp.inf)
    length = jnp.where(moved, length, 0)
    swaps = moved & (length == reach)
    adds, drops = swaps & (outgoing < 0), swaps & (outgoing >= 0)

    new_multiplier = jnp.where(moved & ~swaps, last_multiplier, multiplier + sense * length)
    comes, goes = (jnp.arange(len(others)) == row for row in (incoming, outgoing))
    others = jnp.where(drops & goes, stop, others)
    side = jnp.where(multiplier == 0, sense, jnp.sign(multiplier))
    working_set = when(
        adds, lambda working_set: working_set.filled(slot, incoming, side, split), working_set
    )
    working_set = when(drops, lambda working_set: working_set.emptied(slot), working_set)
    in_slot = swaps & (jnp.arange(len(shares)) == slot)
    multipliers = jnp.where(
        in_slot, jnp.where(adds, new_multiplier, 0), state.multipliers + length * rates
    )
    return _Iterate(
        point=state.point - sense * length * split.free,
        working_set=working_set,
        multipliers=multipliers,
        others=jnp.where(comes, jnp.where(adds, 0, new_multiplier), others),
        active=(state.active | (adds & comes)) & ~(drops & goes),
        pivots=state.pivots + 1,
        working=moved,
        consistent=moved | ~wanted,
    )
