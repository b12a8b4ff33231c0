"""Matrix products on a CPU, which has no reduced precision to guard against.

All code is traced with the highest precision, to keep TF32 off a GPU. On a CPU that gains no digit,
and XLA then multiplies a matrix by a vector without vector instructions, eight times as slowly.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, jaxprs_in_params

from ..jaxprs import with_inner_jaxprs

_HIGHEST = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)


def with_default_precision(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function with no precision asked of its products, even of those traced earlier."""

    @functools.cache  # so that a function which is called in several places stays one
    def relaxed(jaxpr: Any) -> Any:
        equations = list(map(relax, jaxpr.eqns))
        is_same = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
        return jaxpr if is_same else jaxpr.replace(eqns=equations)

    def relax(equation: Any) -> Any:
        if equation.params.get("precision") == _HIGHEST:
            return equation.replace(params=equation.params | {"precision": None})
        if all(relaxed(inner) is inner for inner in jaxprs_in_params(equation.params)):
            return equation
        return with_inner_jaxprs(relaxed, equation)

    traced, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
    call = jaxpr_as_fun(ClosedJaxpr(relaxed(traced.jaxpr), traced.consts))
    return jax.tree.unflatten(jax.tree.structure(like), call(*jax.tree.leaves(arguments)))
