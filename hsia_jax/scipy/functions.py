"""A SciPy-style objective and constraints, called on batches of float64 points."""

import contextlib
import functools
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ..execution.machine import cores


@contextlib.contextmanager
def mapper(
    func: Callable[..., Any], args: tuple[Any, ...], workers: Any
) -> Iterator[Callable[..., Any]]:
    """A function from points to their objectives, as `workers` asks."""
    if callable(workers) or workers == 1:
        yield functools.partial(
            map if workers == 1 else workers, functools.partial(_call, func, args)
        )
        return
    if not isinstance(workers, int | np.integer) or (workers < 1 and workers != -1):
        raise ValueError(f"`workers` is {workers!r}. Give a count, -1 for all cores, or a map.")
    # Forking a process in which JAX's threads are running can deadlock.
    count = cores() if workers == -1 else int(workers)
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
        try:
            yield lambda points: pool.map(
                func,
                points,
                *([arg] * len(points) for arg in args),
                chunksize=-(-len(points) // count),
            )
        except BrokenProcessPool as error:
            raise RuntimeError(
                "A worker process died. Define `func` in a module that can be imported, and put "
                "the call under `if __name__ == '__main__':`; or pass a map as `workers`."
            ) from error


def _call(func: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray) -> Any:
    return func(x, *args)


class _Constraint:
    """One SciPy constraint, in the form `lower <= function(x) <= upper`."""

    def __init__(self, given: Any, sample: np.ndarray, vectorized: bool) -> None:
        if not isinstance(given, Bounds | LinearConstraint | NonlinearConstraint):
            raise ValueError(
                f"`constraints` holds a {type(given).__name__}. Use NonlinearConstraint, "
                "LinearConstraint or Bounds from scipy.optimize."
            )
        self.given = given
        self.vectorized = vectorized
        self.size = size = self._size(sample)
        self.lower, self.upper = (
            np.broadcast_to(np.asarray(b, float), size) for b in (given.lb, given.ub)
        )
        if np.any(self.lower > self.upper):
            raise ValueError("A constraint's lower limit is above its upper limit. Swap them.")

    def _size(self, sample: np.ndarray) -> int:
        if self.vectorized and isinstance(self.given, NonlinearConstraint):
            return np.size(self.given.fun(sample[:, None].copy()))
        return self.values(sample[None]).shape[1]

    def _of_all_at_once(self, points: np.ndarray) -> np.ndarray:
        if len(points) == self.size > 1:  # a square would hide swapped axes
            return self._of_all_at_once(np.vstack([points, points[:1]]))[:-1]
        values = np.asarray(self.given.fun(points.T.copy()), float)
        shape = (self.size, len(points))
        if values.shape != shape and (min(shape) > 1 or values.size != max(shape)):
            raise RuntimeError(
                f"A vectorized constraint returned shape {values.shape} for an x of shape "
                f"{points.T.shape}. Return shape {shape}: a row for each constraint."
            )
        return values.reshape(shape).T

    def values(self, points: np.ndarray) -> np.ndarray:
        if isinstance(self.given, Bounds):
            return points
        if isinstance(self.given, LinearConstraint):
            return np.asarray(self.given.A @ points.T).T
        if self.vectorized:
            return self._of_all_at_once(points)
        return np.array([np.ravel(self.given.fun(x)) for x in points.copy()], float)

    def violation(self, x: np.ndarray) -> np.ndarray:
        values = self.values(x[None])[0]
        met = (self.lower <= values) & (values <= self.upper)
        nearest = np.where(met, 0, np.clip(values, self.lower, self.upper))
        return np.abs(np.where(met, 0, values) - np.where(np.isinf(nearest), 0, nearest))


def listed(constraints: Any) -> list[Any]:
    is_several = np.iterable(constraints) and not isinstance(constraints, dict | str)
    return list(constraints) if is_several else [] if constraints is None else [constraints]


class Callables:
    """The user's functions, with the constraints restated as `g <= 0` and `h == 0`."""

    def __init__(
        self, evaluate: Callable[..., Any], constraints: Any, sample: np.ndarray, vectorized: bool
    ) -> None:
        self.evaluate = evaluate
        self.vectorized = vectorized
        given = listed(constraints)
        self.parts = [_Constraint(part, sample, vectorized) for part in given]
        self.calls = 0  # of the objective, counted as SciPy does

        lower = np.concatenate([np.zeros(0), *(part.lower for part in self.parts)])
        upper = np.concatenate([np.zeros(0), *(part.upper for part in self.parts)])
        below = np.flatnonzero(np.isfinite(lower) & (lower < upper))
        above = np.flatnonzero(np.isfinite(upper))
        self._rows = np.concatenate([below, above])
        self._signs = np.repeat([-1.0, 1.0], [len(below), len(above)])
        self._offsets = np.concatenate([lower[below], upper[above]])
        self.widths = (upper - lower)[self._rows]

    def constraints(self, points: np.ndarray) -> np.ndarray:
        """The values `g` and `h` at each point, of shape `(points, constraints)`."""
        values = np.hstack([points[:, :0], *(part.values(points) for part in self.parts)])
        return self._signs * (values[:, self._rows] - self._offsets)

    def objective(self, points: np.ndarray) -> np.ndarray:
        self.calls += 1 if self.vectorized else len(points)
        returned = list(self.evaluate([points.T.copy()] if self.vectorized else points.copy()))
        if sum(map(np.size, returned)) != len(points) or any(value is None for value in returned):
            rule = "func(x, *args) must return a scalar value"
            if self.vectorized:
                rule = "The vectorized function must return shape (S,) for an x of shape (N, S)"
            raise RuntimeError(f"{rule}, not {returned[0]!r:.200}.")
        return np.concatenate([np.ravel(value) for value in returned]).astype(float)

    def objective_anywhere(self, points: np.ndarray, constraints: np.ndarray) -> np.ndarray:
        """The objective, with NaN where it raises at an infeasible point: it may be undefined."""
        if self.vectorized:
            return self.objective(points)
        inside = np.all((constraints <= 0) | (self.widths == 0), 1)
        objective = np.full(len(points), np.nan)
        if inside.any():
            objective[inside] = self.objective(points[inside])
        for i in np.flatnonzero(~inside):
            with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
                objective[i] = self.objective(points[i : i + 1])[0]
        return objective
