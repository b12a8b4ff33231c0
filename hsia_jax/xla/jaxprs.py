"""Reading traced functions, and running them with other rules for some of their operations."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.extend.core import Literal, jaxprs_in_params

_CALLBACK_OPERATIONS = 10**5
_RESHAPING = frozenset({"broadcast_in_dim", "jit", "reshape", "slice", "squeeze", "transpose"})


def bind(equation: Any, *values: Any) -> list[Any]:
    """Do what the equation says."""
    primitive = equation.primitive
    results = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def interpret(
    apply: Callable[..., list[Any]],
    lift: Callable[[Any], Any],
    jaxpr: Any,
    captured: Sequence[Any],
    *inputs: Any,
) -> list[Any]:
    """Call `apply(equation, *operands)` for each operation. `lift` makes a constant an operand."""
    known = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*map(lift, captured), *inputs], strict=True)
    )

    def read(name: Any) -> Any:
        return lift(name.val) if isinstance(name, Literal) else known[name]

    for equation in jaxpr.eqns:
        operands = map(read, equation.invars)
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            results = interpret(apply, lift, inner.jaxpr, inner.consts, *operands)
        else:
            results = apply(equation, *operands)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(name) for name in jaxpr.outvars]


def equations(jaxpr: Any) -> Iterator[Any]:
    """The operations that a traced function runs on a CPU, nested ones included."""
    for equation in jaxpr.eqns:
        if platforms := equation.params.get("branches_platforms"):
            chosen = next(i for i, names in enumerate(platforms) if not names or "cpu" in names)
            yield from equations(equation.params["branches"][chosen].jaxpr)
        else:
            yield equation
            for inner in jaxprs_in_params(equation.params):
                yield from equations(inner)


def primitives(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}


def _arithmetic_in(equation: Any) -> int:
    """A rough count of the arithmetic in one operation."""
    name = equation.primitive.name
    inputs = [variable.aval for variable in equation.invars]
    size = max((getattr(variable.aval, "size", 1) for variable in equation.outvars), default=0)
    if name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        return size * math.prod(inputs[0].shape[axis] for axis in contracted)
    if name in ("cholesky", "eigh", "lu", "qr", "svd"):
        return 4 * inputs[0].size * inputs[0].shape[-1] + 4000  # a library call for each design
    if "callback" in name:
        return _CALLBACK_OPERATIONS
    return 0 if name in _RESHAPING else size


def arithmetic(jaxpr: Any) -> int:
    """A rough count of the arithmetic in a traced function."""
    return sum(map(_arithmetic_in, equations(jaxpr)))


def is_compound(equation: Any) -> bool:
    return any(jaxprs_in_params(equation.params))
