"""Feeding the library's repair and SQP with finite differences of a black box."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from jax import Array, lax

from ..model.ranking import CONSTRAINTS, OBJECTIVE
from ..nlp import sqp
from ..nlp.differences import Stencil
from ..nlp.feasibility import Limits, Point, Solution
from ..nlp.jacobian import Reals
from ..nlp.repair import newton_step
from ..variables.space import Space
from .box import Asks, BlackBox, Rows
from .on_host import compiled, padded, rounded_up

_Function: TypeAlias = Callable[[np.ndarray], Asks[np.ndarray]]
_EPS = float(np.finfo(float).eps)
_AT_ONCE = 32  # positions in one call of the Newton step
_INSET = 0.1  # how far into a narrow band repair aims, as a share of its width


@compiled
def _newton_steps(is_equality: Array, count: Array, *each: Any) -> tuple[Array, Array]:
    step = functools.partial(newton_step, is_equality, count=count)
    return lax.map(lambda entry: step(*entry), each)


_first_iterate = compiled(lambda value, limits: sqp.first_iterate(value, len(limits.tolerance)))


@compiled
def _next_iterate(
    limits: Limits, reals: Reals, goal: sqp.Goal, state: sqp.Iterate, *found: Array
) -> sqp.Iterate:
    new = Point.of(limits, reals.at(state.trial), *found)
    return sqp.next_iterate(limits, reals, goal, state, new)


def limits_of(rows: Rows) -> Limits:
    """The rows as `Limits`, padded with constraints that are always met."""
    size = rounded_up(len(rows.weights))
    is_equality, tolerance = (padded(x, size) for x in (rows.is_equality, rows.tolerance))
    return Limits(is_equality, tolerance)  # type: ignore[arg-type]


class Differences:
    """Repair and SQP on the `free` real variables. Their arrays are padded to `size`."""

    def __init__(self, box: BlackBox, space: Space) -> None:
        self.box = box
        self.space = space
        self.free = np.flatnonzero(~space.discrete & (space.low < space.high))
        self.size = rounded_up(len(self.free))

    def _reals(self, x: np.ndarray) -> Any:
        space = self.space
        unit = np.where(space.unbounded, 1 + np.abs(x), np.where(space.logarithmic, x, np.inf))
        fields = np.broadcast_arrays(
            x, space.low, space.high, np.minimum(unit, space.high - space.low)
        )
        return Reals(*(padded(field[..., self.free], self.size) for field in fields))  # type: ignore[arg-type]

    def _with(self, x: np.ndarray, value: Any) -> np.ndarray:
        x = x.copy()
        x[..., self.free] = value[..., : len(self.free)]
        return x

    def linearise(
        self, function: _Function, positions: np.ndarray, central: bool = False
    ) -> Asks[tuple[np.ndarray, np.ndarray]]:
        """Values of shape `(positions, rows)`, and slopes with a last axis of free variables."""
        reals = self._reals(positions)
        fields = (x[:, : len(self.free)] for x in (reals.value, reals.low, reals.high, reals.unit))
        centre, low, high, unit = fields
        stencil = Stencil.of(centre, low, high, unit, _EPS, central)
        free = stencil.points
        points = self._with(np.repeat(positions[:, None], free.shape[1], 1), free)
        found = yield from function(points.reshape(-1, self.space.size))
        found = found.reshape(*points.shape[:2], -1)
        with np.errstate(all="ignore"):
            return found[:, 0], stencil.slopes(found).swapaxes(1, 2)

    def repair(
        self, positions: np.ndarray, wanted: np.ndarray, simulates: bool
    ) -> Asks[np.ndarray]:
        """Project onto the screened constraints, and onto the others if it `simulates`."""
        box = self.box
        function, rows = (box.values, box.rows) if simulates else (box.cheap_values, box.screened)
        is_equality = limits_of(rows).is_equality
        shape = (len(is_equality), self.size)
        inset = padded(np.where(box.narrow, _INSET * box.widths, 0), shape[0])
        positions, left = positions.copy(), np.flatnonzero(wanted)
        count = 0
        while len(left) and len(self.free):
            values, slopes = yield from self.linearise(function, positions[left])
            values = padded(values[:, CONSTRAINTS], shape[0]) + inset
            slopes = padded(slopes[:, CONSTRAINTS], *shape)
            again = np.zeros(len(left), bool)
            for first in range(0, len(left), _AT_ONCE):
                part = np.minimum(first + np.arange(_AT_ONCE), len(left) - 1)
                x = positions[left[part]]
                inputs = (self._reals(x), values[part], slopes[part])
                value, again[part] = _newton_steps(is_equality, count, *inputs)
                positions[left[part]] = self._with(x, value)
            left = left[again]
            count += 1
        return positions

    def solve_reals(
        self,
        designs: Any,
        goal: sqp.Goal,
        rows: Rows,
        budget: float,
        central: bool = False,
        spare: int = 0,
    ) -> Asks[list[Solution]]:
        """SQP from each design. They go side by side, so that simulations can.

        Once the first is feasible, they leave so much of the budget `spare`.
        """
        limits = limits_of(rows)
        count = len(limits.tolerance)
        if not len(self.free):
            values = yield from self.box.values(designs)
            return [self.judged(x, rows, row) for x, row in zip(designs, values, strict=True)]
        reals = [self._reals(x) for x in designs]
        states = [_first_iterate(r.value, limits) for r in reals]
        goal = goal._replace(cutoff=np.float64(goal.cutoff))
        cost = (1 + central) * len(self.free) + 1

        def affordable() -> int:
            kept = spare * any(state.best.violation == 0 for state in states[:1])
            return int(max(budget - kept - self.box.spent, 0) // cost)

        while working := [i for i, state in enumerate(states) if state.working][: affordable()]:
            trials = np.array([self._with(designs[i], states[i].trial) for i in working])
            if self.box.gated:  # a trial strays a little beyond a curved limit
                broken = self.box.screened.violation(self.box.screen(trials)) > 0
                trials = yield from self.repair(trials, broken, simulates=False)
            values, slopes = yield from self.linearise(self.box.values, trials, central)
            found = (padded(values, count + 1), padded(slopes, count + 1, self.size))
            for i, trial, *point in zip(working, trials, *found, strict=True):
                state = states[i]._replace(trial=padded(trial[self.free], self.size))
                states[i] = _next_iterate(limits, reals[i], goal, state, *point)
        pairs = zip(designs, states, strict=True)
        return [s.best._replace(position=self._with(x, s.best.position)) for x, s in pairs]

    def judged(self, position: Any, rows: Rows, values: np.ndarray | None = None) -> Any:
        """A `Solution` with no slopes. Without values, it is one that any other beats."""
        count = rounded_up(len(rows.weights))
        zeros = np.zeros(count + 1)
        violation = np.float64(np.inf)
        if values is not None and np.isfinite(values[OBJECTIVE]):
            violation = rows.excess(values[CONSTRAINTS]).sum()
        values = zeros if values is None else padded(values, count + 1)
        fields: Any = (position, values, zeros, np.zeros(count + self.size), violation, np.False_)
        return Solution(*fields)
