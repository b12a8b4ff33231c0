"""Running a traced function operation by operation, with other rules for some of them."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Literal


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
