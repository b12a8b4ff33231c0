"""The default numbers of swarms and steps."""

import math

from ..model.model import Model
from ..xla.jaxprs import arithmetic

SWARMS = 64  # with fewer, LLVM unrolls the loops over them in full and takes twice as long
_MOST_OPERATIONS = 2**34  # in a default search: some seconds on one core
_LEAST_STEPS = 100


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
    jaxprs = (model.traced_objective.jaxpr, model.traced_constraints.jaxpr)
    cost = 20 * size + sum(map(arithmetic, jaxprs))
    # A power of two, so that a small change to a model seldom changes its budget.
    affordable = 2 ** round(math.log2(_MOST_OPERATIONS / (32 * SWARMS * cost)))
    return SWARMS, int(min(steps, max(affordable, _LEAST_STEPS)))
