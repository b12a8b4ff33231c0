"""The default numbers of swarms and steps."""

import math
from typing import Any

from ..model.model import Model
from ..model.tracing import equations

SWARMS = 64  # with fewer, LLVM unrolls the loops over them in full and takes twice as long
_MOST_OPERATIONS = 2**34  # in a default search: some seconds on one core
_LEAST_STEPS = 100
_CALLBACK_OPERATIONS = 10**5
_RESHAPING = frozenset({"broadcast_in_dim", "jit", "reshape", "slice", "squeeze", "transpose"})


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
    cost = 20 * size + sum(_operations(e) for jaxpr in jaxprs for e in equations(jaxpr))
    # A power of two, so that a small change to a model seldom changes its budget.
    affordable = 2 ** round(math.log2(_MOST_OPERATIONS / (32 * SWARMS * cost)))
    return SWARMS, int(min(steps, max(affordable, _LEAST_STEPS)))


def _operations(equation: Any) -> int:
    """A rough count of the arithmetic in one operation."""
    name, inputs = equation.primitive.name, [variable.aval for variable in equation.invars]
    size = max((getattr(variable.aval, "size", 1) for variable in equation.outvars), default=0)
    if name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        return size * math.prod(inputs[0].shape[axis] for axis in contracted)
    if name in ("cholesky", "eigh", "lu", "qr", "svd"):
        return 4 * inputs[0].size * inputs[0].shape[-1] + 4000  # a library call for each design
    if "callback" in name:
        return _CALLBACK_OPERATIONS
    return 0 if name in _RESHAPING else size
