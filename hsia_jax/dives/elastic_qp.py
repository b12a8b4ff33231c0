"""A projection that can be resumed after its limits change, and whose rows may give way.

It is the dual active-set method of `nlp/projection.py`, with what branch and bound needs. A child
node starts from its parent's active set and takes a few pivots. A row whose multiplier reaches its
cap is left broken, which is an l1 penalty, so that a poor linearisation still gives a step.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..xla.lanes import peak, row_of, take
from ..xla.loops import when
from ..xla.staging import while_loop
from .basis import DEPENDENT, Basis

_NEGLIGIBLE = 1e-10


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
    basis: Basis
    consistent: Array  # False if rows that must be met contradict each other
    pivots: Array


class _Iterate(NamedTuple):
    point: Array
    basis: Basis
    multipliers: Array  # of the slots
    forces: Array  # the multipliers of the other rows: zero, at their cap, or on the way
    active: Array  # for each row
    pivots: Array
    working: Array
    consistent: Array


def solve_program(program: Program, basis: Basis) -> Outcome:
    """Solve it from the active rows of an earlier `basis`, which may be empty."""
    point, basis, multipliers, releases = _dual_feasible(program, basis)
    active = _by_row(program, basis, jnp.ones_like(point)) > 0
    forces = jnp.zeros_like(program.lower)
    yes = jnp.array(True)
    last = while_loop(
        lambda state: state.working & (state.pivots < 4 * len(point) + 20),
        functools.partial(_pivot, program),
        _Iterate(point, basis, multipliers, forces, active, releases, yes, yes),
    )
    basis = last.basis
    # The point has come a long way, so one correction puts it on its limits to rounding level.
    point = last.point + _shift_onto(program, basis, last.point) @ basis.axes
    multipliers = last.forces + _by_row(program, basis, last.multipliers)
    # If a fixed variable is freed later, it stays on the bound that it was pressing against.
    two_sided = _of_slots(basis, program.lower == program.upper) & (last.multipliers != 0)
    basis = basis._replace(sides=jnp.where(two_sided, jnp.sign(last.multipliers), basis.sides))
    return Outcome(point, multipliers, basis, last.consistent & ~last.working, last.pivots)


def _by_row(program: Program, basis: Basis, by_slot: Array) -> Array:
    return (jnp.arange(len(program.rows))[:, None] == basis.held).astype(float) @ by_slot


def _of_slots(basis: Basis, by_row: Array) -> Array:
    return take(by_row, jnp.maximum(basis.held, 0))


def _shift_onto(program: Program, basis: Basis, point: Array) -> Array:
    """The coordinates of the shortest move that puts a point on the active limits."""
    lower, upper = (_of_slots(basis, limit) for limit in (program.lower, program.upper))
    misses = jnp.where(basis.sides > 0, upper, lower) - _of_slots(basis, program.rows @ point)
    return basis.inverse @ jnp.where(basis.held >= 0, misses, 0)


def _multiplier_range(program: Program, basis: Basis) -> tuple[Array, Array]:
    cap = _of_slots(basis, program.caps)
    equal = _of_slots(basis, program.lower == program.upper)
    least = jnp.where(equal | (basis.sides < 0), -cap, 0)
    return least, jnp.where(equal | (basis.sides > 0), cap, 0)


def _dual_feasible(program: Program, basis: Basis) -> tuple[Array, Basis, Array, Array]:
    """Project onto the active rows, releasing one at a time while a multiplier is out of range."""

    def release(carry: tuple[Array, Basis, Array, Array, Array]) -> Any:
        _, basis, _, passes, _ = carry
        shift = _shift_onto(program, basis, program.point)
        multipliers = -shift @ basis.inverse
        allowed = jnp.clip(multipliers, *_multiplier_range(program, basis))
        excess = jnp.where(basis.held >= 0, jnp.abs(multipliers - allowed), 0)
        slot = jnp.argmax(excess)
        releasing = row_of(excess, slot) > _NEGLIGIBLE * peak(multipliers)
        basis = when(releasing, lambda basis: basis.emptied(slot), basis)
        return shift, basis, jnp.where(basis.held >= 0, allowed, 0), passes + 1, releasing

    first = (program.point, basis, program.point, jnp.zeros(()), jnp.array(True))
    shift, basis, multipliers, passes, _ = while_loop(lambda carry: carry[-1], release, first)
    return program.point + shift @ basis.axes, basis, multipliers, passes


def _pivot(program: Program, state: _Iterate) -> _Iterate:
    """Change the force on the worst row until that row is met, or some multiplier must stop."""
    basis, forces = state.basis, state.forces
    values = program.rows @ state.point
    target = jnp.clip(values, program.lower, program.upper)
    target = jnp.where(forces > 0, program.upper, jnp.where(forces < 0, program.lower, target))
    gaps = jnp.where(state.active, 0, values - target)
    capped = jnp.abs(forces) >= program.caps
    content = (capped & (gaps * forces > 0)) | (jnp.abs(gaps) <= program.tolerance)
    urgency = jnp.where((forces != 0) & ~capped, jnp.inf, jnp.where(content, 0, jnp.abs(gaps)))
    incoming = jnp.argmax(urgency)
    need, gap, force, cap, tolerance = (
        row_of(x, incoming) for x in (urgency, gaps, forces, program.caps, program.tolerance)
    )
    sense = jnp.where(gap > 0, 1.0, -1.0)
    split = basis.split(row_of(program.rows, incoming))
    repeats = split.freedom <= DEPENDENT**2
    # A row that repeats active ones inherits their rounding errors, so it is allowed more.
    wanted = (need > 0) & (~repeats | (force != 0) | (jnp.abs(gap) > 3 * tolerance))

    # An occupied slot ends the move when its multiplier reaches a limit, and an empty one when the
    # row is met. The force may reach its own limit before either.
    shares = split.shares
    rates = jnp.where(jnp.abs(shares) > DEPENDENT * peak(shares), -sense * shares, 0)
    least, most = _multiplier_range(program, basis)
    stops = jnp.where(rates > 0, most, least)
    release = jnp.where(rates != 0, jnp.maximum((stops - state.multipliers) / rates, 0), jnp.inf)
    arrive = jnp.where(repeats, jnp.inf, jnp.abs(gap) / split.freedom)
    reaches = jnp.where(basis.held >= 0, release, arrive)
    slot = jnp.argmin(reaches)
    reach, outgoing, stop = (row_of(x, slot) for x in (reaches, basis.held, stops))
    last_force = jnp.where(force * sense < 0, 0, sense * cap)
    length = jnp.minimum(reach, jnp.abs(last_force - force))
    moved = wanted & (length < jnp.inf)
    length = jnp.where(moved, length, 0)
    swaps = moved & (length == reach)
    adds, drops = swaps & (outgoing < 0), swaps & (outgoing >= 0)

    new_force = jnp.where(moved & ~swaps, last_force, force + sense * length)
    comes, goes = (jnp.arange(len(forces)) == row for row in (incoming, outgoing))
    forces = jnp.where(drops & goes, stop, forces)
    side = jnp.where(force == 0, sense, jnp.sign(force))
    basis = when(adds, lambda basis: basis.filled(slot, incoming, side, split), basis)
    basis = when(drops, lambda basis: basis.emptied(slot), basis)
    in_slot = swaps & (jnp.arange(len(shares)) == slot)
    multipliers = jnp.where(
        in_slot, jnp.where(adds, new_force, 0), state.multipliers + length * rates
    )
    return _Iterate(
        point=state.point - sense * length * split.free,
        basis=basis,
        multipliers=multipliers,
        forces=jnp.where(comes, jnp.where(adds, 0, new_force), forces),
        active=(state.active | (adds & comes)) & ~(drops & goes),
        pivots=state.pivots + 1,
        working=moved,
        consistent=moved | ~wanted,
    )
