"""Gomory's mixed-integer cuts, which close much of the gap that a fixed charge leaves."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..xla.lanes import finite, peak, row_of, take, with_row
from ..xla.sparse import any_of, combination, greatest, squares_of, sum_of
from ..xla.staging import when, while_loop
from .presolve import NONE, ROUNDING, Relaxed
from .simplex import Tableau

_LEAST_FRACTION = 0.005  # a cut from a value that is nearer to an integer is unsafe
_NEGLIGIBLE = 1e-8  # a coefficient, relative to the largest of its cut
_SAFETY = 1e-9  # by which a scaled cut is loosened, for its rounding
_LEAST_DEPTH = 1e-5  # by which a scaled cut must miss the point
_ROUNDS_TO_FILL = 3  # the rows that are kept for cuts

_Round = tuple[Relaxed, Tableau, Array, Array]


def with_cuts(
    program: Relaxed, tableau: Tableau, integers: int, slots: int
) -> tuple[Relaxed, Tableau]:
    """Cut off the tableau's optimum. The cuts take the slack ones of the last `slots` rows."""
    rows, count = program.matrix.shape
    values, fractions = tableau.values, _fraction(tableau.basic)
    distances = jnp.minimum(fractions, 1 - fractions)
    is_candidate = (tableau.variables[:rows] < integers) & (distances > _LEAST_FRACTION)
    promise = jnp.where(is_candidate, distances**2 / (1 + tableau.weights), 0)
    is_free = (tableau.places[count:] < rows) & (np.arange(rows) >= rows - slots)
    spare = jnp.maximum(sum_of(is_free * 1.0) - max(slots // _ROUNDS_TO_FILL, 1), 0)

    def add_one(state: _Round) -> _Round:
        program, tableau, promise, is_free = state
        row, slot = greatest(promise)[0], greatest(is_free * 1.0)[0]
        # Only the multipliers come from the tableau, so the equation holds whatever its drift.
        multipliers = tableau.multipliers(row)
        equation = jnp.append(-combination(multipliers, program.matrix), multipliers)
        cut, limit, is_safe = _gomory(program, equation, values)
        cut = cut[:count] + combination(cut[count:], program.matrix)
        cut, limit, is_clean = _cleaned(program, cut, limit)

        def insert(state: _Round) -> _Round:
            program, tableau, promise, is_free = state
            by_place = take(jnp.pad(cut, (0, rows)), tableau.variables)
            entries = combination(by_place[:rows], tableau.matrix) + by_place[rows:]
            place = row_of(tableau.places, count + slot)
            program = program._replace(
                matrix=with_row(program.matrix, slot, cut),
                low=with_row(program.low, count + slot, limit),
            )
            tableau = tableau._replace(
                matrix=with_row(tableau.matrix, place, entries),
                weights=with_row(tableau.weights, place, squares_of(entries)),
            )
            return program, tableau, promise, with_row(is_free, slot, False)

        is_deep = limit - sum_of(cut * values[:count]) > _LEAST_DEPTH
        state = (program, tableau, with_row(promise, row, 0.0), is_free)
        return when(is_safe & is_clean & is_deep, insert, state)

    def unfinished(state: _Round) -> Array:
        return any_of(state[2] > 0) & (sum_of(state[3] * 1.0) > spare)

    return while_loop(unfinished, add_one, (program, tableau, promise, is_free))[:2]


def without_cuts(program: Relaxed, slots: int) -> Relaxed:
    is_cut = np.arange(len(program.low)) >= len(program.low) - slots
    matrix = jnp.where(is_cut[len(program.cost) :, None], 0, program.matrix)
    return program._replace(matrix=matrix, low=jnp.where(is_cut, -NONE, program.low))


def _gomory(program: Relaxed, equation: Array, values: Array) -> tuple[Array, Array, Array]:
    """From `equation @ variables == 0`, the cut `row @ variables >= limit`, and if it is safe.

    Each variable is counted from its nearer bound, and in steps if it has a spacing.
    """
    at_high = program.high - values < values - program.low
    sign, bounds = jnp.where(at_high, -1.0, 1.0), jnp.where(at_high, program.high, program.low)
    is_far = jnp.abs(bounds) >= NONE
    equation = jnp.where(jnp.abs(equation) > 1e-11, equation, 0)
    bounds = jnp.where(is_far, 0, bounds)
    fraction = _fraction(-sum_of(equation * bounds))
    spacing = jnp.where(_fraction(bounds / program.spacing) == 0, program.spacing, 0)
    own = _fraction(sign * equation * spacing)
    whole = jnp.minimum(own / fraction, (1 - own) / (1 - fraction)) / spacing
    real = jnp.maximum(sign * equation / fraction, -sign * equation / (1 - fraction))
    row = finite(sign * jnp.where(spacing > 0, whole, real))
    is_safe = (jnp.abs(fraction - 0.5) < 0.5 - _LEAST_FRACTION) & ~any_of(is_far & (equation != 0))
    return row, 1 + sum_of(row * bounds), is_safe & (sum_of(jnp.abs(equation * bounds)) < 1e6)


def _fraction(x: Array) -> Array:
    return x - jnp.floor(x)


def _cleaned(program: Relaxed, cut: Array, limit: Array) -> tuple[Array, Array, Array]:
    """Scale a cut, and replace each negligible term by the most that it can be."""
    count, size = len(program.cost), peak(cut)
    cut, limit = finite(cut / size), limit / size
    ends = jnp.where(cut > 0, program.high[:count], program.low[:count])
    is_bounded = jnp.abs(ends) < NONE
    is_negligible = jnp.abs(cut) < jnp.where(is_bounded, _NEGLIGIBLE, ROUNDING)
    limit -= sum_of(jnp.where(is_negligible & is_bounded, cut * ends, 0))
    cut = jnp.where(is_negligible, 0, cut)
    is_safe = (size > 0) & ~any_of((cut != 0) & (jnp.abs(cut) < _NEGLIGIBLE))
    return cut, limit - _SAFETY * (1 + jnp.abs(limit)), is_safe
