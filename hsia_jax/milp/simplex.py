"""The dual simplex method for bounded variables, on a dense tableau.

The tableau gives each basic variable in terms of the nonbasic ones. Those can always be put at the
bound that their reduced cost favours. So any basis is dual feasible for any bounds, and each node
of a search goes on from the tableau that the last one left. No proof rests on the tableau, which
drifts: `dual_bound` takes only multipliers from it (Neumaier and Shcherbina, 2004).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..xla.lanes import clip, row_of, take, with_row
from ..xla.sparse import (
    combination,
    copy_of_row,
    greatest,
    sum_of,
    swapped,
    with_rows_changed,
)
from ..xla.staging import when
from .presolve import NONE, ROUNDING, Relaxed

_REACH = 1e6  # a variable with no bound goes at most so far, in its scaled units
_PERTURBATION = 5e-10  # of the costs, which keeps ties from stalling the method
_TIE = 1e-11  # reduced costs so small are equal, and then the larger pivot is taken
_NOISE = 1e-9  # a reduced cost that counts as zero, in a column that has no bound
_ENDLESS = _NOISE * NONE  # a sum so large has a term from a column with no bound
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly
_SMALLEST_PIVOT = 1e-9  # relative to its row
_CANCELLED = 1e-11  # what is left of an entry, below which it is zero


class Tableau(NamedTuple):
    """A basis. Each variable has a *place*: first those of the rows, and then of the columns."""

    matrix: Array
    weights: Array  # each row's squared length, for pricing by steepest edge
    basic: Array  # the values of the basic variables
    nonbasic: Array
    reduced: Array  # the costs of the nonbasic variables
    objective: Array
    variables: Array  # in each place
    places: Array  # of each variable
    limits: Array  # by place: the lower bounds, the upper bounds, and the tolerances
    row: Array  # of the last variable that was chosen to leave the basis
    miss: Array  # how far that was above or below its bounds; zero at an optimum
    is_blocked: Array  # whether nothing can mend that miss
    effort: Array  # pivots since the bounds were set, and the rows that they changed

    @classmethod
    def of(cls, program: Relaxed) -> "Tableau":
        """The basis of the rows alone. It needs bounds before it can pivot."""
        rows, count = program.matrix.shape
        variables = np.roll(np.arange(rows + count, dtype=np.int32), rows)
        ranges = jnp.maximum((program.high - program.low)[:count], 1)
        shifts = _PERTURBATION * (1 + np.arange(count) * _GOLDEN % 1) / ranges
        return cls(
            matrix=program.matrix,
            weights=program.matrix**2 @ jnp.ones(count),
            basic=jnp.zeros(rows),
            nonbasic=jnp.zeros(count),
            reduced=program.cost + shifts * (program.cost + jnp.where(program.cost < 0, -1, 1)),
            objective=jnp.zeros(()),
            variables=jnp.asarray(variables),
            places=jnp.asarray(np.argsort(variables), jnp.int32),
            limits=jnp.zeros((3, rows + count)),
            row=jnp.int32(0),
            miss=jnp.ones(()),
            is_blocked=jnp.array(False),
            effort=jnp.zeros(2),
        )

    @property
    def values(self) -> Array:
        """Of each variable."""
        return take(jnp.append(self.basic, self.nonbasic), self.places)

    def multipliers(self, row: Array) -> Array:
        """The weights of the program's rows whose sum is that row of the tableau."""
        rows, count = self.matrix.shape
        by_place = jnp.append(np.arange(rows) == row, -row_of(self.matrix, row))
        return take(by_place, self.places[count:])

    def within(self, low: Array, high: Array, tolerance: Array, afresh: Array) -> "Tableau":
        """Take new bounds. If the values are to be found `afresh`, they lose their drift."""
        limits = jnp.stack([take(x, self.variables) for x in (low, high, tolerance)])
        low, high, _ = limits[:, len(self.matrix) :]
        favoured = jnp.where(self.reduced > 0, low, high)
        stays = (jnp.abs(self.reduced) <= _TIE) | (jnp.abs(favoured) >= NONE)
        nonbasic = jnp.where(stays, clip(self.nonbasic, low, high), favoured)
        moves = nonbasic - jnp.where(afresh, 0, self.nonbasic)
        return self._replace(
            basic=jnp.where(afresh, 0, self.basic) + combination(moves, self.matrix, axis=1),
            nonbasic=nonbasic,
            objective=jnp.where(afresh, 0, self.objective) + sum_of(self.reduced * moves),
            limits=limits,
            miss=jnp.ones(()),
            is_blocked=jnp.array(False),
            effort=jnp.zeros(2),
        )

    def ratio_test(self, row: Array, direction: Any) -> tuple[Array, Array]:
        """The column that moves a row that way most cheaply, and how far for each unit of cost."""
        low, high, _ = self.limits[:, len(self.matrix) :]
        rates = direction * row_of(self.matrix, row)
        helps = jnp.where(rates > 0, self.nonbasic < high, self.nonbasic > low)
        helps &= rates**2 > _SMALLEST_PIVOT**2 * row_of(self.weights, row)
        return greatest(jnp.where(helps, jnp.abs(rates) / (jnp.abs(self.reduced) + _TIE), 0))

    def pivoted(self) -> "Tableau":
        """Mend the basic variable that misses its bounds by most, for the length of its row."""
        low, high, tolerance = self.limits[:, : len(self.matrix)]
        misses = self.basic - clip(self.basic, low, high)
        row, worst = greatest(
            jnp.where(jnp.abs(misses) > tolerance, misses**2 / (1 + self.weights), 0)
        )
        miss = jnp.where(worst > 0, copy_of_row(misses, row), 0)
        column, rate = self.ratio_test(row, -jnp.sign(miss))
        priced = self._replace(row=row, miss=miss, is_blocked=(miss != 0) & (rate == 0))
        return when(rate > 0, lambda tableau: tableau._exchanged(column), priced)

    def _exchanged(self, column: Array) -> "Tableau":
        """The variable in that column enters the basis, and the chosen one leaves at its bound."""
        rows, count = self.matrix.shape
        entries, factors = copy_of_row(self.matrix, self.row), copy_of_row(self.matrix, column, 1)
        inverse = 1 / row_of(entries, column)
        is_entering, is_leaving = np.arange(count) == column, np.arange(rows) == self.row
        # This is the entering variable's row, and every other row takes a multiple of it.
        solved = jnp.where(is_entering, inverse, -inverse * entries)

        def eliminate(old: Array, factor: Array) -> Array:
            new = jnp.where(is_entering, 0, old) + factor * solved
            return jnp.where(jnp.abs(new) > _CANCELLED * jnp.abs(old), new, 0)

        emptied = with_row(self.matrix, self.row, 0 * (entries + factors[0]))
        multiples = jnp.where(is_leaving, 1, factors)
        matrix, weights = with_rows_changed(emptied, self.weights, multiples, eliminate)
        cost, step = copy_of_row(self.reduced, column), -self.miss * inverse
        entering = copy_of_row(self.nonbasic, column) + step
        limits = swapped(self.limits, self.row, rows + column, axis=1)
        variables = swapped(self.variables, self.row, rows + column)
        bound = row_of(row_of(limits, rows + column, 1), (self.miss > 0).astype(jnp.int32))
        places = with_row(self.places, row_of(variables, self.row), self.row)
        return self._replace(
            matrix=matrix,
            weights=weights,
            basic=jnp.where(is_leaving, entering, self.basic + step * factors),
            nonbasic=with_row(self.nonbasic, column, bound),
            reduced=eliminate(self.reduced, cost),
            objective=self.objective + cost * step,
            variables=variables,
            places=with_row(places, row_of(variables, rows + column), rows + column),
            limits=limits,
            effort=self.effort + jnp.array([1.0, sum_of((factors != 0) * 1.0)]),
        )


def reachable(low: Array, high: Array) -> tuple[Array, Array]:
    """Bounds in place of those that are missing."""
    centre = jnp.clip(0, low, high)
    return (
        jnp.where(low <= -NONE, centre - _REACH, low),
        jnp.where(high >= NONE, centre + _REACH, high),
    )


def dual_bound(program: Relaxed, tableau: Tableau, low: Array, high: Array) -> tuple[Array, Array]:
    """A bound on the objective within those bounds, and the columns' reduced costs that go with it.

    Any multipliers of the rows give a true bound. If the tableau is blocked, they are those of its
    blocked row, and the bound is infinite if they prove that nothing is feasible (Farkas).
    """
    rows, count = program.matrix.shape
    blocked, sign = tableau.is_blocked, jnp.sign(tableau.miss)
    places = tableau.places[count:]
    nonbasic = jnp.where(blocked, sign * row_of(tableau.matrix, tableau.row), tableau.reduced)
    basic = jnp.where(blocked & (places == tableau.row), -sign, 0)
    duals = jnp.where(places < rows, basic, take(nonbasic, jnp.maximum(places - rows, 0)))
    ends = jnp.where(duals > 0, low[count:], (high - blocked * program.margin)[count:])
    duals = jnp.where(jnp.abs(ends) < NONE, duals, 0)
    reduced = jnp.where(blocked, 0, program.cost) - combination(duals, program.matrix)
    corner = jnp.where(reduced > 0, low[:count], high[:count])
    # A column with no bound would turn any rounding of its reduced cost into infinity.
    is_noise = (jnp.abs(corner) >= NONE) & (jnp.abs(reduced) <= _NOISE)
    parts = (duals * ends, jnp.where(is_noise, 0, reduced * corner))
    bound = sum(sum_of(terms - ROUNDING / 100 * jnp.abs(terms)) for terms in parts)
    bound = jnp.where(bound > -_ENDLESS, bound, -jnp.inf)
    return jnp.where(blocked, jnp.where(bound > 0, jnp.inf, -jnp.inf), bound), reduced
