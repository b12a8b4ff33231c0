"""The default numbers of swarms and steps."""

import math

from ..model.model import Model

SWARMS = 64  # with fewer, LLVM unrolls the loops over them in full and takes twice as long
_MOST_OPERATIONS = 2**34  # in a default search: some seconds on one core
_LEAST_STEPS = 100
_MOVE = 20  # operations to move one variable
_TRIES = 4


def default_budget(model: Model, repairs: bool) -> tuple[int, int]:
    """More variables get more steps, and a costly model fewer.

    Discrete variables alone need the longest search, since polish has no derivative to finish
    with. A repaired move costs far more than a plain one, and far fewer are needed.
    """
    size = model.space.size
    if repairs:
        return SWARMS, min(max(5 * size, 25), 80)
    if model.space.real_count:
        steps = min(max(80 * size, 400), 1500)
    else:
        steps = min(max(200 * size, 1000), 5000)
    cost = _MOVE * size + model.functions.cost
    # A power of two, so that a small change to a model seldom changes its budget.
    affordable = 2 ** round(math.log2(_MOST_OPERATIONS / (32 * SWARMS * cost)))
    return SWARMS, int(min(steps, max(affordable, _LEAST_STEPS)))


def default_tries(model: Model, repairs: bool) -> int:
    """Redrawing a move pays only if all the draws cost little beside one run of the objective."""
    screening = model.functions.constraints
    draw = _MOVE * model.space.size + screening.cost
    pays = screening.count and not repairs and model.functions.objective.cost > 4 * _TRIES * draw
    return _TRIES if pays else 1
