"""Repair and polish for a black box: the compiled local steps, fed with finite differences."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..blackbox.host_swarm import compiled
from ..local import sqp
from ..local.feasibility import Limits, Point, Solution
from ..local.jacobian import Reals
from ..local.repair import newton_step
from ..local.tabu import improves
from ..model.space import Space
from .functions import INEQUALITY_TOLERANCE, Functions
from .neighbours import neighbour, neighbourhood

_MOST_NEIGHBOURS, _MOST_FAILURES = 200, 48
_ROWS = Reals(0, None, None, None)  # type: ignore[arg-type]
_probes = compiled(jax.vmap(Reals.probes, (_ROWS,)))
_newton_steps = compiled(jax.vmap(newton_step, (None, _ROWS, 0, 0, None)))
_neighbour = compiled(neighbour)
_improves = compiled(improves)
_first_iterate = compiled(lambda value, limits: sqp.first_iterate(value, len(limits.tolerance)))


@compiled
def _next_iterate(
    limits: Limits, reals: Reals, goal: sqp.Goal, state: sqp.Iterate, *found: Any
) -> sqp.Iterate:
    new = Point.of(limits, reals.at(state.trial), *found)
    return sqp.next_iterate(limits, reals, goal, state, new)


@compiled
def _judge(limits: Limits, reals: Reals, position: Any, values: Any) -> Solution:
    point = Point.of(limits, reals, values, jax.numpy.zeros((len(values), 0)))
    return Solution.of(position, point, point.noise[1:])


class FiniteDifferences:
    """FiniteDifferences steps on points whose variables are in the order of `space`."""

    def __init__(self, box: Functions, space: Space) -> None:
        self.box = box
        self.space = space
        self.free = np.flatnonzero(~space.whole & (space.low < space.high))

    def _reals(self, x: np.ndarray) -> Reals:
        low, high = self.space.low[self.free], self.space.high[self.free]
        return Reals(x[..., self.free], low, high, high - low)  # type: ignore[arg-type]

    def _with(self, x: np.ndarray, value: Any) -> np.ndarray:
        x = x.copy()
        x[..., self.free] = value
        return x

    def _differences(
        self, function: Callable[[np.ndarray], np.ndarray], points: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A function's values and its slopes in the free real variables; zero where not wanted."""
        reals = self._reals(points)
        stencils = np.concatenate([np.asarray(reals.value)[:, None], _probes(reals)], 1)
        designs = self._with(np.repeat(points[:, None], stencils.shape[1], 1), stencils)
        found = function(designs[wanted].reshape(-1, points.shape[1]))
        values = np.zeros((*stencils.shape[:2], found.shape[1]))
        values[wanted] = found.reshape(-1, *values.shape[1:])
        steps = np.diagonal(stencils[:, 1:] - stencils[:, :1], axis1=1, axis2=2)
        with np.errstate(all="ignore"):
            slopes = (values[:, 1:] - values[:, :1]).swapaxes(1, 2) / steps[:, None]
        return values[:, 0], np.where(np.isfinite(slopes), slopes, 0)

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = self._differences(self.box.values, x[None], np.array([True]))
        return values[0], slopes[0]

    def repair(self, points: np.ndarray, wanted: Any) -> np.ndarray:
        count = 0
        while wanted.any():
            found = self._differences(self.box.constraints, points, wanted)
            value, again = _newton_steps(self.box.is_equality, self._reals(points), *found, count)
            points = np.where(wanted[:, None], self._with(points, value), points)
            wanted = wanted & again
            count = count + 1
        return points

    def solve_reals(
        self, x: np.ndarray, goal: sqp.Goal, tolerance: float = INEQUALITY_TOLERANCE
    ) -> Solution:
        limits = self.box.limits(tolerance)
        reals = self._reals(x)
        if not len(self.free):
            return _judge(limits, reals, x, self.box.values(x[None])[0])
        state = _first_iterate(reals.value, limits)
        while state.working:
            found = self.linearise(self._with(x, state.trial))
            state = _next_iterate(limits, reals, goal, state, *found)
        return state.best._replace(position=self._with(x, state.best.position))

    def polish(self, starts: list[np.ndarray], words: np.ndarray, budget: int) -> Solution:
        """Walk from each start through its neighbours, until `budget` points are used."""
        patience = min(neighbourhood(self.space), _MOST_FAILURES)
        ends: list[Solution] = []
        visited = set()
        for start in starts:
            if ends and self.box.points >= budget:
                break
            best = self.solve_reals(start, sqp.Goal())
            failures = 0
            for turn in range(_MOST_NEIGHBOURS):
                if failures >= patience or self.box.points >= budget:
                    break
                x = _neighbour(
                    self.space, words + np.uint32(len(ends)), best.position, np.int32(turn)
                )
                failures += 1
                if (choices := x[self.space.whole].tobytes()) not in visited:
                    visited.add(choices)
                    cutoff = float(best.values[0]) if best.violation == 0 else np.inf
                    found = self.solve_reals(x, sqp.Goal(cutoff=cutoff))
                    if _improves(found, best, np.finfo(float).eps):
                        best = found
                        failures = 0
            ends.append(best)
        best = min(ends, key=lambda end: (end.violation, end.values[0]))
        strict = self.solve_reals(np.asarray(best.position), sqp.Goal(descend=False), tolerance=0.0)
        return strict if strict.violation == 0 else best
