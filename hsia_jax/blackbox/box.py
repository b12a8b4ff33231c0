"""A model that is evaluated in Python, as the engine sees it.

It has two parts. The *screen* is a function that gives the cheap constraints. The *simulation*
gives the objective and any other constraints, and is asked for: a generator yields positions, and
is sent an `Answer`.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from jax import Array

from ..model.ranking import CONSTRAINTS, constraint_weights, excess, tolerance_factors
from ..xla.analysis.terms import from_last_bit
from .on_host import compiled, padded, rounded_up

T = TypeVar("T")
_SAMPLES = 64  # designs that set the scales
_NARROW = 0.01  # of its usual size: two limits so close together are treated much like an equality


class Answer(NamedTuple):
    values: np.ndarray  # (positions, 1 + constraints), the minimised objective first; NaN if failed
    is_equality: np.ndarray


Asks: TypeAlias = Generator[np.ndarray, Answer, T]


class Rows(NamedTuple):
    """Some of the constraints: their kinds, their weights in a violation, and their tolerances."""

    is_equality: np.ndarray
    weights: np.ndarray
    tolerance: np.ndarray

    def excess(self, constraints: Any) -> np.ndarray:
        return excess(constraints, self.is_equality, self.tolerance)

    def violation(self, values: Any) -> np.ndarray:
        return self.excess(values) @ self.weights


NO_ROWS = Rows(np.zeros(0, bool), np.zeros(0), np.zeros(0))


@compiled
def _scales(values: Array) -> tuple[Array, Array]:
    values = values.T[..., None]
    factors = tolerance_factors(values, from_last_bit(values))
    return constraint_weights(values).ravel(), factors.ravel()


class Tolerances(NamedTuple):
    """The tolerances that a user gave: of the inequalities, and then of the equalities."""

    values: tuple[float, float]
    shrink: tuple[bool, bool]  # for a constraint in small units

    def rows(self, sample: np.ndarray, is_equality: np.ndarray) -> Rows:
        """Constraints whose scales are those of their values at a sample of designs."""
        count = len(is_equality)
        if not count:
            return NO_ROWS
        found = _scales(padded(sample[:_SAMPLES], _SAMPLES, rounded_up(count)))
        weights, factors = (scales[:count] for scales in found)
        kind = is_equality.astype(int)
        factors = np.where(np.take(self.shrink, kind), factors, 1)
        return Rows(is_equality, weights, np.take(self.values, kind) * factors)


class BlackBox:
    """The two parts of a model in Python, and the count of what has been spent on them.

    Args:
        screen: from positions to the values of the cheap constraints.
        widths: for each of those, the distance to its opposite limit; zero for an equality.
        gated: whether a position that fails the screen must never be simulated. Then simulations
            are what `spent` counts, and otherwise it counts every position that is screened.
    """

    def __init__(
        self,
        screen: Callable[[np.ndarray], np.ndarray],
        widths: np.ndarray,
        tolerances: Tolerances,
        gated: bool,
    ) -> None:
        self.gated = gated
        self.tolerances = tolerances
        self.widths = widths
        self.screened = NO_ROWS
        self.simulated = NO_ROWS
        self.spent = 0
        self._screen = screen

    @property
    def rows(self) -> Rows:
        return Rows(*map(np.concatenate, zip(self.screened, self.simulated, strict=True)))

    @property
    def narrow(self) -> np.ndarray:
        """The screened constraints that a random move would seldom meet."""
        return self.widths * self.screened.weights < _NARROW

    def screen(self, positions: np.ndarray) -> np.ndarray:
        if not (len(positions) and len(self.widths)):
            values = np.zeros((len(positions), len(self.widths)))
        else:
            values = self._screen(positions)
        self.spent += 0 if self.gated else len(positions)
        if self.screened is NO_ROWS:
            self.screened = self.tolerances.rows(values, self.widths == 0)
        return values

    def simulate(self, positions: np.ndarray, wanted: Any) -> Asks[np.ndarray]:
        """The objective and the simulated constraints; NaN where they are not `wanted`."""
        wanted = np.broadcast_to(wanted, len(positions))
        found = np.zeros((0, 1 + len(self.simulated.weights)))
        if wanted.any():
            found, is_equality = yield positions[wanted]
            if self.simulated is NO_ROWS:
                self.simulated = self.tolerances.rows(found[:, CONSTRAINTS], is_equality)
        self.spent += len(found) if self.gated else 0
        values = np.full((len(positions), found.shape[1]), np.nan)
        values[wanted] = found
        return values

    def values(self, positions: np.ndarray) -> Asks[np.ndarray]:
        """The objective and then all the constraints, at positions that may be infeasible."""
        cheap = self.screen(positions)
        wanted = self.screened.violation(cheap) == 0 if self.gated else True
        found = yield from self.simulate(positions, wanted)
        return np.hstack([found[:, :1], cheap, found[:, CONSTRAINTS]])

    def cheap_values(self, positions: np.ndarray) -> Asks[np.ndarray]:
        """The screened constraints alone, after a zero in the objective's place."""
        yield from ()
        return np.hstack([np.zeros((len(positions), 1)), self.screen(positions)])
