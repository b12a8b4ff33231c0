"""The default swarms, rounds, steps and tries. They hold a call's counted work to a bound."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..model.model import Model
from ..nlp.jacobian import has_local_steps
from ..pytree import PyTree
from ..swarm.method import Method
from ..variables.base import named_variables
from ..xla.lanes import row_of
from .effort import FEW_SWARMS, FEWEST_SWARMS, MOST_SWARMS, Effort, effort_for
from .work import (
    BRIEF_WORK,
    FIRST_FLIGHT_WORK,
    MOST_REPAIR,
    MOST_REPAIR_WITH_DIVES,
    MOVE_OPERATIONS,
    SWARM_WORK,
    move_work,
    polish_work,
    repair_work,
)

MOST_VARIABLES = 50_000
_PARTICLES = 32
_USEFUL_STEPS, _LEAST_STEPS = 100, 10
_TRIES = 4
_SWARMS_IN_A_ROUND = 12
# For each round: its share of a full search, and the share of the swarms that must then agree.
_Schedule = tuple[tuple[float, float], ...]
_MIXED_ROUNDS: _Schedule = ((1 / 10, 1), (1 / 4, 1 / 2), (1, 1 / 3), (3, 0))
_DISCRETE_ROUNDS: _Schedule = ((1 / 16, 3 / 4), (7 / 16, 5 / 16), (3 / 16, 5 / 16), (5 / 16, 0))
_COSTLY_ROUNDS: _Schedule = ((1 / 8, 1), (7 / 8, 0))
_COSTLY_MIXED_ROUNDS: _Schedule = ((1 / 8, 1), (7 / 8, 0.3), (2, 0))
_RUGGED, _SPARE_POLISH = 3, 1 / 16  # a rugged problem's steps in full searches; the polish of each


class Round(NamedTuple):
    """Fresh swarms take some steps and are polished. A fixed budget is a single round."""

    first: Any  # steps in the rounds before it
    steps: Any
    polish: Any  # multiplies the usual work of dives and walks
    quorum: Any  # if so many swarms agree on the best design after it, the search ends

    @property
    def last(self) -> Any:
        return self.first + self.steps

    @classmethod
    def at(cls, rounds: tuple["Round", ...], number: Any) -> "Round":
        if len(rounds) == 1:
            return rounds[0]
        kinds: tuple[Any, ...] = (jnp.int32, jnp.int32, float, float)
        columns = zip(zip(*rounds, strict=True), kinds, strict=True)
        return cls(*(row_of(jnp.array(column, kind), number) for column, kind in columns))


def check_default_size(variables: PyTree) -> None:
    size = sum(math.prod(variable.shape) for _, variable in named_variables(variables))
    if size > MOST_VARIABLES:
        raise ValueError(
            f"The problem has {size:,} variables, and no default search is of use above "
            f"{MOST_VARIABLES:,}. Pass a budget, such as swarms=1, steps=100, or for a smooth "
            "problem use a gradient method."
        )


def dives(model: Model, method: Method) -> bool:
    return method.polish and effort_for(model).dive is not None


def repairs(model: Model, method: Method) -> bool:
    """Whether moves are repaired: by default, onto equalities where that is affordable."""
    if not (model.layout.size and has_local_steps(model)):
        return False
    most = MOST_REPAIR_WITH_DIVES if dives(model, method) else MOST_REPAIR
    return method.repairs(bool(model.layout.is_equality.any() and repair_work(model) <= most))


def step_work(model: Model, method: Method) -> float:
    """One step of a swarm of the usual size, in which half of the moves need any repair."""
    repair = repair_work(model) / 2 if repairs(model, method) else 0
    return _PARTICLES * (move_work(model) + repair)


def is_brief(model: Model, method: Method, steps: int) -> bool:
    """Whether a swarm takes next to no time. Calls, loops and large tables cost for each block."""
    work = steps * step_work(model, method) * method.particles / _PARTICLES
    return model.functions.is_plain and not model.holds_much_data and work <= BRIEF_WORK


def _wanted_steps(model: Model, method: Method) -> int:
    """Discrete variables alone need the longest search, and repaired moves the shortest."""
    size = model.space.size
    if repairs(model, method):
        return min(max(5 * size, 25), 80)
    if model.space.real_count:
        return min(max(80 * size, 400), 1500)
    return min(max(200 * size, 1000), 5000)


def _affordable_steps(model: Model, method: Method) -> float:
    """The most steps that all the swarms together may take."""
    return SWARM_WORK / (4 if dives(model, method) else 1) / step_work(model, method)


def default_budget(model: Model, method: Method) -> tuple[int, int]:
    """The swarms and steps of a full search. A costly model gets fewer steps, then swarms."""
    steps = _wanted_steps(model, method)
    swarms = float(MOST_SWARMS)
    if method.polish and (polish := effort_for(model).work):
        swarms = min(swarms, polish_work(model) / polish)
    affordable = _affordable_steps(model, method)
    swarms = max(_power_of_two(min(swarms, affordable / min(steps, _USEFUL_STEPS))), FEWEST_SWARMS)
    swarms = swarms if swarms == MOST_SWARMS else min(swarms, FEW_SWARMS)
    least_steps = _USEFUL_STEPS if swarms > FEWEST_SWARMS else _LEAST_STEPS
    most_steps = max(_power_of_two(affordable / swarms), least_steps)
    return int(swarms), int(min(steps, most_steps))


def _power_of_two(number: float) -> float:
    """The nearest power of two, so that a small change to a model seldom changes its budget."""
    return 2.0 ** round(math.log2(number))


def default_tries(model: Model, repairs: bool) -> int:
    """The draws of one move. Redrawing pays only if they cost little beside the objective."""
    screening = model.functions.constraints
    draw = MOVE_OPERATIONS * model.space.size + screening.cost
    pays = screening.count and not repairs and model.functions.objective.cost > 4 * _TRIES * draw
    return _TRIES if pays else 1


def default_rounds(model: Model, method: Method) -> tuple[int, tuple[Round, ...]]:
    """The swarms of each round, and the rounds."""
    swarms, steps = default_budget(model, method)
    if swarms < MOST_SWARMS:
        schedule = _COSTLY_MIXED_ROUNDS if model.space.real_count else _COSTLY_ROUNDS
    elif model.space.real_count:
        swarms, schedule = _SWARMS_IN_A_ROUND, _MIXED_ROUNDS
    else:
        schedule = _DISCRETE_ROUNDS
    power = 1 if swarms <= FEW_SWARMS or dives(model, method) else 0.5
    stages = [(share * steps, share**power, agreement) for share, agreement in schedule]
    if not model.space.real_count:
        stages = _with_spare_steps(model, method, swarms, stages)
    return swarms, _rounds(swarms, stages)


def _with_spare_steps(model: Model, method: Method, swarms: int, stages: list[Any]) -> list[Any]:
    """Two more rounds for a discrete problem whose swarms still disagree, if work is left for them.

    It is then rugged, so polish does little for it, and its chance grows with the steps. That is
    not so for one too large for a full search, nor for an order or a subset: polish solves those,
    and their steps take several times as long as is counted.
    """
    full, affordable = MOST_SWARMS * _wanted_steps(model, method), _affordable_steps(model, method)
    spare = min(_RUGGED * full, affordable) / swarms - sum(steps for steps, _, _ in stages)
    *early, (steps, polish, _) = stages
    if spare < steps or affordable < full or model.space.arranged.any():
        return stages
    agreement = early[-1][-1]
    more = [(spare / 3, _SPARE_POLISH, agreement), (2 * spare / 3, _SPARE_POLISH, 0)]
    return [*early, (steps, polish, agreement), *more]


def rounds_with_rivals(model: Model, method: Method) -> tuple[int, tuple[Round, ...]] | None:
    """As `default_rounds`, if each round's winner is tested against its rivals. None if too costly.

    The first round is brief and repairs no moves, since it has only to give SQP its starts.
    """
    steps, swarms = _wanted_steps(model, method), _SWARMS_IN_A_ROUND
    affordable = _affordable_steps(model, method) / MOST_SWARMS
    if affordable < 2 * _LEAST_STEPS:
        return None
    stages = [(share * min(steps, affordable), 0, agreement) for share, agreement in _MIXED_ROUNDS]
    brief = FIRST_FLIGHT_WORK / (swarms * _PARTICLES * move_work(model))
    stages[0] = (min(brief, stages[0][0]), *stages[0][1:])
    return swarms, _rounds(swarms, stages)


def _rounds(swarms: int, stages: Sequence[tuple[float, float, float]]) -> tuple[Round, ...]:
    """Rounds from the steps, the share of polish and the share of agreeing swarms of each."""
    lengths = [math.ceil(steps) for steps, _, _ in stages]
    firsts = itertools.accumulate(lengths, initial=0)
    return tuple(
        Round(first, length, polish, math.ceil(agreement * swarms))
        for first, length, (_, polish, agreement) in zip(firsts, lengths, stages, strict=False)
    )


def single_round(model: Model, method: Method, steps: int) -> Round:
    """The round of a fixed budget. Polish grows with the steps, and never with the swarms."""
    return Round(0, steps, math.sqrt(steps / default_budget(model, method)[1]), 0)


def polish_effort(model: Model, method: Method) -> Effort | None:
    return effort_for(model) if method.polish else None
