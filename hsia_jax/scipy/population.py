"""The swarm of one `particle_swarm` call."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..blackbox.host_swarm import HostSwarm, excess_of, weights_of
from ..swarm.state import UNEVALUATED, Design
from .finite_differences import FiniteDifferences
from .functions import INEQUALITY_TOLERANCE, Functions

_MOST_STARTS = 12


class Population:
    def __init__(self, box: Functions, host: HostSwarm) -> None:
        self.box = box
        self.host = host
        self.local = FiniteDifferences(box, host.space)
        self.repairs = bool(box.is_equality.any() and len(self.local.free))
        self._weights: np.ndarray | None = None
        self._leaders: list[np.ndarray] = []  # the best design of each life of the swarm
        self._lives = -1.0

    def _screen(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.repairs:
            # A known design that is feasible already must not be moved.
            broken = self._excess(self._weigh(self.box.constraints(points))).any(1)
            points = self.local.repair(points, broken)
        return points, self._excess(self._weigh(self.box.constraints(points))) @ self._weights

    def _weigh(self, values: np.ndarray) -> np.ndarray:
        if self._weights is None:
            self._weights = weights_of(values)
        return values

    def _excess(self, values: np.ndarray, inequality_tolerance: float = 0.0) -> np.ndarray:
        return excess_of(
            values,
            self.box.is_equality,
            np.asarray(self.box.limits(inequality_tolerance).tolerance),
        )

    def is_feasible(self, x: np.ndarray) -> bool:
        return not self._excess(self.box.constraints(x[None]), INEQUALITY_TOLERANCE).any()

    def generation(self) -> None:
        """Move once. As in SciPy, the objective is evaluated at feasible points only."""
        points, violation = self.host.propose(self._screen)
        objective = np.full(len(points), UNEVALUATED)
        objective[violation == 0] = self.box.objective(points[violation == 0])
        self.host.accept(points, objective, violation)
        memory = self._swarm.memory
        if memory.parameters.patience[0] != self._lives:
            self._lives = memory.parameters.patience[0]
            self._leaders.append(points[0])
        self._leaders[-1] = memory.leader.position[:, 0, 0]

    @property
    def _swarm(self) -> Any:
        return self.host.swarm

    def _population(self) -> tuple[np.ndarray, np.ndarray]:
        """The personal bests, best first, with the best ever found in the first place."""
        bests = Design(self._swarm.personal_best.rows[..., 0])
        rows = np.array(bests.rows[:, np.lexsort((bests.objective, bests.violation))])
        rows[:, 0] = self._swarm.best.rows[:, 0, 0]
        bests = Design(rows)  # type: ignore[arg-type]
        return np.array(bests.position.T), np.where(bests.violation == 0, bests.objective, np.inf)

    def starts(self) -> list[np.ndarray]:
        """For polish: the best design, each life's best, and some that differ in their integers."""
        population, _ = self._population()
        _, first = np.unique(population[:, self.host.space.whole], axis=0, return_index=True)
        starts = np.array([population[0], *self._leaders, *population[np.sort(first)]])
        _, first = np.unique(starts, axis=0, return_index=True)
        return list(starts[np.sort(first)][:_MOST_STARTS])

    def spread(self) -> tuple[float, float]:
        """The standard deviation of the population's objectives and the size of their mean."""
        energies = self._swarm.personal_best.objective
        if self._swarm.personal_best.violation.any():
            return np.inf, 0.0
        return float(np.std(energies)), abs(float(np.mean(energies)))

    def result(self, message: str, success: bool) -> OptimizeResult:
        population, energies = self._population()
        return OptimizeResult(
            x=population[0].copy(),
            fun=energies[0],
            nfev=self.box.calls,
            nit=self.host.step,
            message=message,
            success=success,
            population=population,
            population_energies=energies,
        )

    def add_violations(self, result: OptimizeResult) -> OptimizeResult:
        if self.box.parts:
            result.constr = [part.violation(result.x) for part in self.box.parts]
            result.constr_violation = result.maxcv = np.max(np.concatenate(result.constr))
        return result
