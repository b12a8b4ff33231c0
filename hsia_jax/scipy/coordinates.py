"""SciPy's vector `x`, and the coordinates that the swarm searches in."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds

from ..blackbox.on_host import padded, rounded_up
from ..model.problem import check_variables
from ..variables.base import Variable
from ..variables.ranges import Integer, Real


class Coordinates:
    """Maps `x` to coordinates, grouped by kind and padded so that problems share a compilation."""

    def __init__(self, bounds: Any, integrality: Any) -> None:
        pairs = np.column_stack([bounds.lb, bounds.ub]) if isinstance(bounds, Bounds) else bounds
        pairs = np.array(pairs, float)
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise ValueError("`bounds` must be a Bounds, or a (min, max) pair for each variable.")
        if np.isinf(pairs).any():
            raise ValueError("`bounds` must be finite, as in SciPy. For no limit, give 1e20.")
        if np.size(integrality) not in (1, len(pairs)):
            raise ValueError(
                f"`integrality` must have one value for each of {len(pairs)} variables."
            )
        if integrality is not None and not np.isin(integrality, [0, 1]).all():
            raise ValueError(
                f"`integrality` is {integrality!r:.60}. Give True or False for each variable. For "
                "one that is zero or in a range, as in `milp`, multiply it by a zero-one variable."
            )
        self.discrete = np.broadcast_to(np.asarray(integrality, bool), len(pairs))
        each: list[Any] = [
            (Integer if w else Real)(*p) for w, p in zip(self.discrete, pairs, strict=True)
        ]
        check_variables(each)
        self.low, self.high = np.array([variable.bounds() for variable in each], float).T

        unbounded = np.array([getattr(variable, "_vast", False) for variable in each])
        groups = [(Real, ~self.discrete & ~unbounded), (Real, unbounded), (Integer, self.discrete)]
        self.variables: list[Variable] = []
        self.places = np.zeros(len(each), int)  # of the elements of `x` among the coordinates
        self.size = 0
        for kind, members in groups:
            if count := int(members.sum()):
                size = rounded_up(count) if kind is Real else count
                self.variables.append(
                    kind(*(padded(b[members], size) for b in (self.low, self.high)))
                )
                self.places[members] = self.size + np.arange(count)
                self.size += size

    def points(self, positions: Any) -> np.ndarray:
        return np.take(positions, self.places, -1)

    def positions(self, points: np.ndarray) -> np.ndarray:
        positions = np.zeros((*points.shape[:-1], self.size))
        positions[..., self.places] = points
        return positions

    def legal(self, points: np.ndarray) -> np.ndarray:
        return np.clip(np.where(self.discrete, np.rint(points), points), self.low, self.high)
