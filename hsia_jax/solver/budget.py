"""The default swarms, rounds, steps and tries. They hold a call's counted work to a bound."""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..local.effort import (
    FEW_SWARMS,
    FEWEST_SWARMS,
    MOST_SWARMS,
    Effort,
    effort_for,
    repair_work,
    total_work,
)
from ..local.jacobian import has_local_steps
from ..model.model import Model
from ..model.pytree import PyTree
from ..model.variables import named_variables
from ..swarm.method import Method
from ..xla.lanes import row_of

MOST_VARIABLES = 50_000
_SEARCH_WORK = 2.6e9  # of the swarms' steps; a quarter of it where dives do most of the search
_OPERATION = 0.15  # the work of one operation in the lanes of a swarm
_MOVE = 20  # operations to move one variable
_PARTICLES = 32
_USEFUL_STEPS, _LEAST_STEPS = 100, 10
_MOST_REPAIR, _MOST_REPAIR_WITH_DIVES = 1e6, 1.5e4  # the work of repairing one move
_BRIEF = 4e6  # the work of all one swarm's steps
_TRIES = 4
_SWARMS_IN_A_ROUND = 12
# For each round: its share of a full search, and the share of the swarms that must then agree.
_Plan = tuple[tuple[float, float], ...]
_MIXED_ROUNDS: _Plan = ((1 / 10, 1), (1 / 4, 1 / 2), (1, 1 / 3), (3, 0))
_DISCRETE_ROUNDS: _Plan = ((1 / 16, 3 / 4), (7 / 16, 5 / 16), (3 / 16, 5 / 16), (5 / 16, 0))
_COSTLY_ROUNDS: _Plan = ((1 / 8, 1), (7 / 8, 0))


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
    """Unless the method insists, moves are repaired onto equalities where that is affordable."""
    if not (model.layout.size and has_local_steps(model)):
        return False
    most = _MOST_REPAIR_WITH_DIVES if dives(model, method) else _MOST_REPAIR
    return method.repairs(bool(model.layout.is_equality.any()) and repair_work(model) <= most)


def step_work(model: Model, method: Method) -> float:
    """For one swarm."""
    move = _OPERATION * (_MOVE * model.space.size + model.functions.cost)
    return _PARTICLES * (move + (repair_work(model) / 2 if repairs(model, method) else 0))


def is_brief(model: Model, method: Method, steps: int) -> bool:
    """Library calls, loops and large tables have a cost for each block, which is not counted."""
    work = steps * step_work(model, method) * method.particles / _PARTICLES
    return model.functions.is_plain and not model.holds_much_data and work <= _BRIEF


def default_budget(model: Model, method: Method) -> tuple[int, int]:
    """More variables get more steps. A costly model gets fewer, and then fewer swarms.

    Discrete variables alone need the longest search. A repaired move costs far more than a plain
    one, and far fewer are needed.
    """
    size = model.space.size
    if repairs(model, method):
        steps = min(max(5 * size, 25), 80)
    elif model.space.real_count:
        steps = min(max(80 * size, 400), 1500)
    else:
        steps = min(max(200 * size, 1000), 5000)

    swarms = float(MOST_SWARMS)
    if method.polish and (polish := effort_for(model).work):
        swarms = min(swarms, total_work(model) / polish)
    affordable = _SEARCH_WORK / (4 if dives(model, method) else 1) / step_work(model, method)
    swarms = max(_power_of_two(min(swarms, affordable / min(steps, _USEFUL_STEPS))), FEWEST_SWARMS)
    swarms = swarms if swarms == MOST_SWARMS else min(swarms, FEW_SWARMS)
    least_steps = _USEFUL_STEPS if swarms > FEWEST_SWARMS else _LEAST_STEPS
    most_steps = max(_power_of_two(affordable / swarms), least_steps)
    return int(swarms), int(min(steps, most_steps))


def _power_of_two(number: float) -> float:
    """The nearest, so that a small change to a model seldom changes its budget."""
    return 2.0 ** round(math.log2(number))


def default_tries(model: Model, repairs: bool) -> int:
    """Redrawing a move pays only if all the draws cost little beside one run of the objective."""
    screening = model.functions.constraints
    draw = _MOVE * model.space.size + screening.cost
    pays = screening.count and not repairs and model.functions.objective.cost > 4 * _TRIES * draw
    return _TRIES if pays else 1


def default_rounds(model: Model, method: Method) -> tuple[int, tuple[Round, ...]]:
    """The swarms of each round, and the rounds. Together they do no more than a full search."""
    swarms, steps = default_budget(model, method)
    if swarms < MOST_SWARMS:
        plan = _COSTLY_ROUNDS
    elif model.space.real_count:
        swarms, plan = _SWARMS_IN_A_ROUND, _MIXED_ROUNDS
    else:
        plan = _DISCRETE_ROUNDS
    lengths = [math.ceil(share * steps) for share, _ in plan]
    firsts = itertools.accumulate(lengths, initial=0)
    power = 1 if plan is _COSTLY_ROUNDS or dives(model, method) else 0.5
    return swarms, tuple(
        Round(first, length, share**power, math.ceil(agreement * swarms))
        for first, length, (share, agreement) in zip(firsts, lengths, plan, strict=False)
    )


def single_round(model: Model, method: Method, steps: int) -> Round:
    """Polish follows the steps, more slowly, and never the swarms, so that each stands alone."""
    return Round(0, steps, math.sqrt(steps / default_budget(model, method)[1]), 0)


def polish_effort(model: Model, method: Method) -> Effort | None:
    return effort_for(model) if method.polish else None
