"""The default swarms, rounds, steps and tries. They hold a call's counted work to a bound."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..execution.rounds import Round
from ..local.dives.dive import Dives
from ..model.model import Model
from ..nlp.jacobian import has_local_steps
from ..swarm.method import Mover
from .options import Options
from .plan import Stage
from .stages import FEW_SWARMS, FEWEST_SWARMS, MOST_SWARMS
from .work import (
    FIRST_ROUND_WORK,
    MOST_REPAIR,
    MOST_REPAIR_WITH_DIVES,
    MOVE_OPERATIONS,
    SWARM_WORK,
    move_work,
    polish_work,
    repair_work,
)

USUAL_PARTICLES = 32
_USEFUL_STEPS, _LEAST_STEPS = 100, 10
_TRIES = 4
_SWARMS_IN_A_ROUND = 12
_AGREEING = 2  # swarms, at least
# For each round: its share of a full search, and the share of the swarms that must then agree.
_Schedule = tuple[tuple[float, float], ...]
_MIXED_ROUNDS: _Schedule = ((1 / 10, 1), (1 / 4, 1 / 2), (1, 1 / 3), (3, 0))
_DISCRETE_ROUNDS: _Schedule = ((1 / 16, 3 / 4), (7 / 16, 5 / 16), (3 / 16, 5 / 16), (5 / 16, 0))
_COSTLY_ROUNDS: _Schedule = ((1 / 8, 1), (7 / 8, 0))
_COSTLY_MIXED_ROUNDS: _Schedule = ((1 / 8, 1), (7 / 8, 0.3), (2, 0))
_RUGGED, _SPARE_POLISH = 3, 1 / 16  # a rugged problem's steps in full searches; the polish of each


class FullSearch:
    """The swarms and steps that suit a model and its polish. Every budget is a share of them.

    A costly model gets fewer steps than it wants, and then fewer swarms.
    """

    def __init__(self, model: Model, method: Mover, stages: tuple[Stage, ...]) -> None:
        self.model, self.method, self.stages = model, method, stages
        self.dives = any(isinstance(stage, Dives) for stage in stages)
        self.repairs = _repairs(
            model, method, MOST_REPAIR_WITH_DIVES if self.dives else MOST_REPAIR
        )
        # A step of a swarm of the usual size, in which half of the moves need any repair.
        self.step_work = USUAL_PARTICLES * (
            move_work(model) + self.repairs * repair_work(model) / 2
        )
        self.polish_work = sum(stage.work for stage in stages)
        self._wanted = _wanted_steps(model, self.repairs)
        self._affordable = SWARM_WORK / (4 if self.dives else 1) / self.step_work  # by all swarms

        swarms = min(MOST_SWARMS, self._affordable / min(self._wanted, _USEFUL_STEPS))
        swarms = _power_of_two(min(swarms, polish_work(model) / max(self.polish_work, 1)))
        self.swarms = int(
            swarms if swarms == MOST_SWARMS else np.clip(swarms, FEWEST_SWARMS, FEW_SWARMS)
        )
        least = _USEFUL_STEPS if self.swarms > FEWEST_SWARMS else _LEAST_STEPS
        self.steps = int(
            min(self._wanted, max(_power_of_two(self._affordable / self.swarms), least))
        )

    @property
    def work(self) -> float:
        """Of one swarm."""
        return self.steps * self.step_work + self.polish_work

    @property
    def tries(self) -> int:
        """The draws of one move. Redrawing pays only if they cost little beside the objective."""
        functions = self.model.functions
        draw = MOVE_OPERATIONS * self.model.space.size + functions.constraints.cost
        pays = functions.constraints.count and functions.objective.cost > 4 * _TRIES * draw
        return self.method.max_tries or (_TRIES if pays and not self.repairs else 1)

    def single_round(self, steps: int) -> tuple[Round]:
        """The round of a fixed budget. Polish grows with the steps, and never with the swarms."""
        return (Round(0, steps, math.sqrt(steps / self.steps)),)

    def rounds(self) -> tuple[int, tuple[Round, ...]]:
        """The swarms of each round of a default search, and the rounds."""
        swarms, has_reals = self.swarms, self.model.space.real_count
        if swarms < MOST_SWARMS:
            schedule = _COSTLY_MIXED_ROUNDS if has_reals else _COSTLY_ROUNDS
        elif has_reals:
            swarms, schedule = _SWARMS_IN_A_ROUND, _MIXED_ROUNDS
        else:
            schedule = _DISCRETE_ROUNDS
        power = 1 if swarms <= FEW_SWARMS or self.dives else 0.5
        rows = [(share * self.steps, share**power, agreement) for share, agreement in schedule]
        return swarms, _rounds(swarms, rows if has_reals else self._with_spare_steps(swarms, rows))

    def _with_spare_steps(self, swarms: int, rows: list[Any]) -> list[Any]:
        """Two more rounds for a discrete problem whose swarms still disagree, if work is left.

        It is then rugged, so polish does little for it, and its chance grows with the steps. That
        is not so for one too large for a full search, nor for an order or a subset: polish solves
        those, and their steps take several times as long as is counted.
        """
        full = MOST_SWARMS * self._wanted
        spare = min(_RUGGED * full, self._affordable) / swarms - sum(row[0] for row in rows)
        *early, (steps, polish, _) = rows
        if spare < steps or self._affordable < full or self.model.space.arranged.any():
            return rows
        agreement = early[-1][-1]
        more = [(spare / 3, _SPARE_POLISH, agreement), (2 * spare / 3, _SPARE_POLISH, 0)]
        return [*early, (steps, polish, agreement), *more]

    @property
    def affords_assignments(self) -> bool:
        return self._affordable >= 2 * _LEAST_STEPS * MOST_SWARMS

    def rounds_for_assignments(self) -> tuple[int, tuple[Round, ...]]:
        """As `rounds`, where the swarms have only to give SQP its starts. The first is brief."""
        steps, swarms = min(self._wanted, self._affordable / MOST_SWARMS), _SWARMS_IN_A_ROUND
        rows = [(share * steps, share, agreement) for share, agreement in _MIXED_ROUNDS]
        brief = FIRST_ROUND_WORK / (swarms * USUAL_PARTICLES * move_work(self.model))
        rows[0] = (min(brief, rows[0][0]), *rows[0][1:])
        return swarms, _rounds(swarms, rows)


def with_effort(
    options: Options, swarms: int, rounds: tuple[Round, ...]
) -> tuple[int, tuple[Round, ...]]:
    """A budget times the `effort`, of which the swarms and their length take about equal parts."""
    effort = options.effort
    if effort == 1:
        return swarms, rounds
    factor = effort if options.steps else _power_of_two(math.sqrt(effort))
    count = options.swarms or max(round(factor * swarms), min(swarms, _AGREEING))
    each = 1 if options.steps else effort * swarms / count
    rows = [(each * x.steps, each * x.polish, x.quorum / swarms) for x in rounds]
    return count, _rounds(count, rows)


def _repairs(model: Model, method: Mover, most_work: float) -> bool:
    """Whether moves are repaired: by default, onto equalities where that is affordable."""
    if not (model.layout.size and has_local_steps(model)):
        return False
    return method.repairs(bool(model.layout.is_equality.any() and repair_work(model) <= most_work))


def _wanted_steps(model: Model, repairs: bool) -> int:
    """Discrete variables alone need the longest search, and repaired moves the shortest."""
    size = model.space.size
    if repairs:
        return min(max(5 * size, 25), 80)
    if model.space.real_count:
        return min(max(80 * size, 400), 1500)
    return min(max(200 * size, 1000), 5000)


def _power_of_two(number: float) -> float:
    """The nearest power of two, so that a small change to a model seldom changes its budget."""
    return 2.0 ** round(math.log2(number))


def _rounds(swarms: int, rows: Sequence[tuple[float, float, float]]) -> tuple[Round, ...]:
    """Rounds from the steps, the share of polish and the share of agreeing swarms of each."""
    lengths = [math.ceil(steps) for steps, _, _ in rows]
    firsts = itertools.accumulate(lengths, initial=0)
    return tuple(
        Round(
            first, length, polish, max(math.ceil(agreement * swarms), _AGREEING * (agreement > 0))
        )
        for first, length, (_, polish, agreement) in zip(firsts, lengths, rows, strict=False)
    )
