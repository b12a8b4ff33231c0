"""What a traced function costs, counted from its operations so that the count always repeats."""

import math
from typing import Any

from ..jaxprs import calls_back, inner_jaxprs

_CALLBACK = 10**5
_LIBRARY_CALL = 4000
_TRIPS = 30  # assumed for a loop whose length depends on the data
_TRANSCENDENTAL, _LOOK_UP = 24, 4
_FREE = frozenset({"broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"})
_FACTORISATIONS = {"cholesky": 1, "lu": 2, "qr": 6, "eigh": 30, "svd": 40, "eig": 80}  # times n^3
_TRANSCENDENTALS = frozenset(
    "acos asin atan atan2 cos cosh erf exp exp2 expm1 log log1p logistic pow sin sinh tan".split()
)


def arithmetic(jaxpr: Any) -> int:
    """A rough count of the arithmetic in one call."""
    return _arithmetic(jaxpr) + _CALLBACK * calls_back(jaxpr)


def _arithmetic(jaxpr: Any) -> int:
    return sum(map(operation_cost, jaxpr.eqns))


def operation_cost(equation: Any) -> int:
    name = equation.primitive.name
    if name == "custom_linear_solve":  # it holds its transposes too
        return _arithmetic(equation.params["jaxprs"].solve.jaxpr)
    inner = list(map(_arithmetic, inner_jaxprs(equation)))
    if name == "cond":
        return max(inner)
    if inner and "scatter" not in name:
        return sum(inner) * {"while": _TRIPS, "scan": equation.params.get("length")}.get(name, 1)

    inputs = [variable.aval for variable in equation.invars]
    size = max((getattr(variable.aval, "size", 1) for variable in equation.outvars), default=0)
    if name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        return size * math.prod(inputs[0].shape[axis] for axis in contracted)
    if name in _FACTORISATIONS:
        return _FACTORISATIONS[name] * inputs[0].size * inputs[0].shape[-1] + _LIBRARY_CALL
    if name == "triangular_solve":
        return size * inputs[0].shape[-1] + _LIBRARY_CALL
    if name == "conv_general_dilated":
        return size * inputs[1].size // inputs[1].shape[equation.params["dimension_numbers"][1][0]]
    if name in ("sort", "fft"):
        return 8 * size * size.bit_length()
    if name == "gather":
        return _LOOK_UP * size
    if name.startswith(("reduce_", "arg")):
        return inputs[0].size
    return 0 if name in _FREE else size * (_TRANSCENDENTAL if name in _TRANSCENDENTALS else 1)
