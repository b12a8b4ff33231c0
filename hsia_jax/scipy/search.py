"""The black-box engine, answered by a SciPy-style objective."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy.optimize import OptimizeResult

from ..blackbox.box import Answer, Asks, BlackBox, Tolerances
from ..blackbox.engine import Engine
from ..blackbox.host_swarm import HostSwarm
from ..nlp.sqp import Goal
from ..pytree import register
from ..swarm.adaptive import Adaptive
from .coordinates import Coordinates
from .functions import Callables

T = TypeVar("T")
# Polish aims strictly inside an inequality. Its tolerance admits ties that round badly.
_TOLERANCES = Tolerances((1e-9, 1e-6), shrink=(True, True))
_SAME_POINT = 1e-9  # relative


@register
@dataclasses.dataclass(frozen=True, eq=False)
class Converging(Adaptive):
    """For a swarm that has one life, and ends when all its particles agree."""

    _progress: ClassVar[float] = 0.0
    _following: ClassVar[float] = 0.0  # which would settle on a basin too soon
    _leaps: ClassVar[float] = 0.1  # so that none is left behind in a thin feasible region


def method_for(particles: int, converges: bool) -> Adaptive:
    """There is no relaxation, which ranks infeasible designs by an objective that is not known."""
    if converges:
        return Converging(particles, polish=False, relaxation=0, patience=200)
    return Adaptive(particles, polish=False, relaxation=0)


def _answered(search: Asks[T], objective: Callable[[np.ndarray], np.ndarray]) -> T:
    answer: Any = None
    while True:
        try:
            positions = search.send(answer)
        except StopIteration as end:
            return end.value
        answer = Answer(objective(positions)[:, None], np.zeros(0, bool))


class Search:
    def __init__(
        self, functions: Callables, coordinates: Coordinates, host: HostSwarm, budget: int
    ) -> None:
        self.functions = functions
        self.coordinates = coordinates
        self.host = host
        self.box = BlackBox(self._constraints, functions.widths, _TOLERANCES, gated=False)
        self.box.screen(host.first)  # which sets the scales of the constraints
        self.lenient = rows = self.box.screened
        # As in SciPy, the search calls the objective only where the inequalities hold exactly.
        self.strict = self.box.screened = rows._replace(tolerance=rows.tolerance * rows.is_equality)
        self.engine = Engine(self.box, host, budget)

    def _constraints(self, positions: np.ndarray) -> np.ndarray:
        self._last_screened = self.functions.constraints(self.coordinates.points(positions))
        return self._last_screened

    def _anywhere(self, positions: np.ndarray) -> np.ndarray:
        """In polish, the engine asks for just the positions that it has screened."""
        points = self.coordinates.points(positions)
        if not len(self.functions.widths):
            return self.functions.objective(points)
        return self.functions.objective_anywhere(points, self._last_screened)

    def generation(self) -> None:
        points = self.coordinates.points
        _answered(self.engine.generation(), lambda x: self.functions.objective(points(x)))

    def polish(self, budget: int) -> tuple[np.ndarray, float, np.ndarray] | None:
        """A feasible point, with its objective and gradient."""
        local = self.engine.local
        self.box.screened = self.lenient
        best = _answered(self.engine.polish(budget), self._anywhere)
        if self.strict.violation(best.constraints[: len(self.strict.weights)]) > 0:
            inside = local.solve_reals(
                best.position[None], Goal(descend=False), self.strict, 2 * budget
            )
            best = min([*_answered(inside, self._anywhere), best], key=lambda end: end.violation)
        if best.violation > 0:
            return None
        gradient = np.zeros(self.coordinates.size)
        if len(local.free):
            linearise = local.linearise(self.box.values, np.asarray(best.position[None]))
            gradient[local.free] = _answered(linearise, self._anywhere)[1][0, 0]
        points = self.coordinates.points
        return points(best.position), float(best.objective), points(gradient)

    def is_feasible(self, x: np.ndarray) -> bool:
        return not self.lenient.excess(self.functions.constraints(x[None])).any()

    def spread(self) -> tuple[float, float]:
        """The standard deviation of the population's objectives and the size of their mean."""
        bests = self.host.personal_bests()
        if bests.violation.any():
            return np.inf, 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.std(bests.objective)), abs(float(np.mean(bests.objective)))

    def has_gathered(self) -> bool:
        """Whether it is all at one point. Values near zero never agree to a relative tolerance."""
        bests, space = self.host.personal_bests(), self.host.space
        least = _SAME_POINT**0.5 * np.where(space.unbounded, 1, space.high - space.low)
        near = np.ptp(bests.position, 1) <= _SAME_POINT * (np.abs(bests.position[:, 0]) + least)
        return bool(near.all() and not bests.violation.any())

    def result(self, message: str, success: bool) -> OptimizeResult:
        ranked = self.host.ranked()
        population = self.coordinates.points(ranked.position.T)
        energies = np.where(ranked.violation == 0, ranked.objective, np.inf)
        return OptimizeResult(
            x=population[0].copy(),
            fun=energies[0],
            nfev=self.functions.calls,
            nit=self.host.step,
            message=message,
            success=success,
            population=population,
            population_energies=energies,
        )

    def add_violations(self, result: OptimizeResult) -> bool:
        """Return whether its point is feasible. If not, it is no success."""
        if self.functions.parts:
            result.constr = [part.violation(result.x) for part in self.functions.parts]
            result.constr_violation = result.maxcv = np.max(np.concatenate(result.constr))
        is_feasible = self.is_feasible(result.x)
        result.success &= is_feasible
        return is_feasible
