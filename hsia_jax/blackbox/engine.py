"""The search behind `AskTell` and `particle_swarm`. It asks for positions, and is told values."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..local import tabu
from ..local.sqp import Sqp
from ..local.walks import Walk
from ..model.ranking import (
    CONSTRAINTS,
    OBJECTIVE,
    beats,
    best_first,
    clearly_beats,
    feasible_objective,
)
from ..nlp.feasibility import Solution
from ..nlp.sqp import Goal
from ..plan.planner import host_plan
from ..swarm.adaptive import Memory
from ..swarm.state import UNEVALUATED
from ..variables.random import uniform
from ..variables.space import Space
from .box import Asks, BlackBox
from .differences import Differences, limits_of
from .host_swarm import HostSwarm
from .on_host import compiled

# Added to the violation of a design that was never simulated, so that it ranks below the others.
_SCREENED_OUT = 1e6
_MOST_STARTS = 12
_MOST_NEIGHBOURS = 96
_SHORT_POLISH = 500  # simulations; fewer go into large gains, and none are kept for the last digits
_STRIDE = 10  # simulations that are kept for each ordered variable, in such a polish
_HOPPING = 10_000  # positions, at most
_HOP_GAIN = 1e-6  # relative; a smaller one ends the hopping
_REPAIRED_GENERATIONS = 30  # that the budget must allow, where repair costs simulations
_EPS = float(np.finfo(float).eps)

_Judge = Callable[[np.ndarray, Solution], Asks[Solution]]  # of a design, given the best so far


@compiled
def _neighbours(space: Space, state: tabu.WalkState, words: Array, lanes: Array) -> tabu.Neighbours:
    draws = uniform(words, -1 - state.moves, tabu.DRAWS, len(lanes))
    return tabu.neighbours_of(space, state, state.position[None], draws)


@compiled
def _next_walk(space: Space, limits: Any, *rest: Any) -> tabu.WalkState:
    return tabu.next_walk(space, limits, _EPS, *rest)


@compiled
def _first_walk(space: Space, start: Solution) -> tabu.WalkState:
    count = len(start.values) - 1
    return tabu.first_walk(space, start.position, count, len(start.multipliers) - count)


def _best(designs: list[Solution]) -> Solution:
    return functools.reduce(lambda old, new: new if beats(new, old) else old, designs)


class Engine:
    """A swarm and its polish. Its state changes only after a generation, where it can be saved."""

    def __init__(self, box: BlackBox, host: HostSwarm, budget: Any) -> None:
        self.box = box
        self.host = host
        self.budget = budget
        self.local = Differences(box, host.space)
        plan = host_plan(host.space, host.method, host.steps, len(self.local.free) > 0)
        self._stages: dict[type, Any] = {type(stage): stage for stage in plan.stages}
        self.leaders = np.zeros((0, host.space.size))  # the best design before each restart
        self.spent = 0  # by the end of the last generation, as `AskTell` counts and stores it
        self.offered = np.zeros((0, host.space.size))  # designs that were told without being asked
        # How many of those joined earlier generations, and with the one under way, if any is.
        self.joined: tuple[int, int | None] = (0, None)

    def offer(self, positions: np.ndarray) -> None:
        self.offered = np.vstack([self.offered, positions])

    def newly_offered(self) -> np.ndarray:
        """Those for the generation under way. They stay the same if it is repeated."""
        first, last = self.joined
        self.joined = first, len(self.offered) if last is None else last
        return self.offered[slice(*self.joined)]

    @property
    def repairs(self) -> bool:
        box, free = self.box, len(self.local.free)
        generation = 3 * (free + 1) * self.host.particles
        affordable = _REPAIRED_GENERATIONS * generation <= self.budget
        wanted = box.narrow.any() or (box.simulated.is_equality.any() and affordable)
        return bool(free and len(box.rows.weights)) and self.host.method.repairs(bool(wanted))

    def generation(self, offered: Any = ()) -> Asks[None]:
        """Move each particle once, the worst to any `offered`. Only screened ones are simulated."""
        box = self.box
        positions, screened = self._draw()
        if self.repairs:
            simulates = len(box.simulated.weights) > 0
            wanted = (screened > 0) | simulates
            positions = yield from self.local.repair(positions, wanted, simulates)
            screened[wanted] = box.screened.violation(box.screen(positions[wanted]))
        if len(offered):
            order = (
                best_first(self.host.personal_bests()) if self.host.swarm else range(len(positions))
            )
            places = np.array(order)[-len(offered) :]
            positions[places], screened[places] = (
                offered,
                box.screened.violation(box.screen(offered)),
            )
        values = yield from box.simulate(positions, screened == 0)
        violation = box.simulated.violation(values[:, CONSTRAINTS])
        self._note_a_restart()
        self.host.accept(
            positions,
            np.where(screened > 0, UNEVALUATED, values[:, OBJECTIVE]),
            np.where(screened > 0, _SCREENED_OUT * box.gated + screened, violation),
        )
        self.joined = self.joined[1] or 0, None

    def _draw(self) -> tuple[np.ndarray, np.ndarray]:
        """Positions and their screened violations, with unacceptable moves drawn again."""
        host, box = self.host, self.box
        positions, violation = np.empty_like(host.first), np.empty(host.particles)
        waiting = np.ones(host.particles, bool)
        for attempt in range(host.method.tries):
            drawn, allowed = host.draw(attempt)
            positions[waiting] = drawn[waiting]
            values = box.screen(drawn[waiting])
            violation[waiting] = box.screened.violation(values)
            waiting = violation > allowed
            if not waiting.any():
                break
        return positions, violation

    def _note_a_restart(self) -> None:
        memory: Any = self.host.swarm and self.host.swarm.memory
        if isinstance(memory, Memory) and memory.parameters.restarting[0]:
            self.leaders = np.vstack([self.leaders, memory.leader.position[:, 0, 0]])

    def _starts(self) -> np.ndarray:
        """The best design, the best of each life, and some that differ in discrete variables."""
        ranked = self.host.ranked().position.T
        _, first = np.unique(ranked[:, self.host.space.discrete], axis=0, return_index=True)
        latest = self.host.swarm.memory.leader.position[:, 0, 0][None][: len(self.leaders)]
        starts = np.vstack([ranked[:1], self.leaders, latest, ranked[np.sort(first)]])
        _, first = np.unique(starts, axis=0, return_index=True)
        return starts[np.sort(first)][:_MOST_STARTS]

    def polish(self, budget: int) -> Asks[Solution]:
        """Walk from each start, until the box has `spent` the budget. Then refine the best end."""
        rows = self.box.rows
        solve = functools.partial(self.local.solve_reals, rows=rows)
        left, count = budget - self.box.spent, len(self.local.free)
        is_short = self.box.gated and left < _SHORT_POLISH
        last_steps = 0 if is_short else min(20 * count, left // 4)
        # SQP can spend any budget on the edge of a region where the model fails.
        for_stride = is_short * min(_STRIDE * len(self._ordered), left // 4)
        ends: list[Solution] = []
        known: dict[bytes, Solution] = {}
        for number, start in enumerate(self._starts()):
            if self.box.spent >= budget - last_steps and ends:
                break
            own = budget - last_steps * bool(ends)
            (end,) = yield from solve(start[None], Goal(), budget=own, spare=for_stride)
            known[end.position[self.host.space.discrete].tobytes()] = end
            if is_short:
                end = yield from self._stride(end, self._as_it_stands, budget)
                end = yield from self._stride(
                    end, functools.partial(self._solved, known, budget), budget
                )
            if Walk in self._stages:
                end = yield from self._walk(end, number, known, budget - last_steps)
            ends.append(end)
        best = _best(ends)
        if Sqp in self._stages:
            best = yield from self._hop(best, min(budget - last_steps, self.box.spent + _HOPPING))
            (refined,) = yield from solve(best.position[None], Goal(), budget=budget, central=True)
            best = refined if refined.violation <= best.violation else best
        return best

    def _hop(self, best: Solution, budget: int) -> Asks[Solution]:
        """Solve again with each variable at each bound, as a vertex may be one optimum of many."""
        space, free = self.host.space, self.local.free
        while best.violation == 0 and np.count_nonzero(best.multipliers) >= len(free):
            starts = np.tile(best.position, (2, len(free), 1))
            starts[:, np.arange(len(free)), free] = space.low[free], space.high[free]
            starts = starts[np.any(starts != best.position, -1) & ~space.unbounded[free]]
            ends = yield from self.local.solve_reals(starts, Goal(), self.box.rows, budget)
            top = _best([best, *ends])
            if not clearly_beats(top, best, _HOP_GAIN, 0):
                break
            best = top
        return best

    @property
    def _ordered(self) -> np.ndarray:
        space = self.host.space
        return np.flatnonzero(space.discrete & ~space.unordered & ~space.arranged)

    def _as_it_stands(self, design: np.ndarray, best: Solution) -> Asks[Solution]:
        (values,) = yield from self.box.values(design[None])
        return self.local.judged(design, self.box.rows, values)

    def _solved(
        self, known: dict[bytes, Solution], budget: int, design: np.ndarray, best: Solution
    ) -> Asks[Solution]:
        if (key := design[self.host.space.discrete].tobytes()) not in known:
            goal = Goal(cutoff=feasible_objective(best))
            solving = self.local.solve_reals(design[None], goal, self.box.rows, budget)
            (known[key],) = yield from solving
        return known[key]

    def _stride(self, best: Solution, judge: _Judge, budget: int) -> Asks[Solution]:
        """Coordinate search on the ordered discrete variables, doubling each step that gains.

        It reaches a distant value in far fewer simulations than the walk's single steps.
        """
        space = self.host.space
        for variable, direction in itertools.product(self._ordered, (-1, 1)):
            length = 1
            while length and self.box.spent < budget:
                design = np.array(best.position)
                design[variable] += direction * length
                found = yield from judge(np.clip(design, space.low, space.high), best)
                if beats(found, best):
                    best, length = found, 2 * length
                else:
                    length = min(length - 1, 1)
        return best

    def _walk(
        self, start: Solution, number: int, known: dict[bytes, Solution], budget: int
    ) -> Asks[Solution]:
        """The tabu walk. What is `known` of each set of discrete values is not found again."""
        space, local, rows = self.host.space, self.local, self.box.rows
        walk = self._stages[Walk]
        lanes = np.zeros(min(walk.neighbours, _MOST_NEIGHBOURS))
        words = self.host.words[:, 0] + np.uint32(number)
        state = _first_walk(space, start)
        blank = local.judged(start.position, rows)
        while state.stall < walk.patience and self.box.spent + len(lanes) <= budget:
            offered = _neighbours(space, state, words, lanes)
            designs, allowed = offered.designs, offered.allowed
            keys = [design[space.discrete].tobytes() for design in designs]
            new = {
                k: x
                for k, x, ok in zip(keys, designs, allowed, strict=True)
                if ok and k not in known
            }
            if new:
                goal = Goal(cutoff=feasible_objective(state.best))
                solved = yield from local.solve_reals(np.array([*new.values()]), goal, rows, budget)
                known |= zip(new, solved, strict=True)
            each = [known[key] if ok else blank for key, ok in zip(keys, allowed, strict=True)]
            found = jax.tree.map(lambda *fields: np.stack(fields), *each)
            state = _next_walk(space, limits_of(rows), state, offered, found)
        return state.best if state.moves else start
