"""Loops for a device whose host must wait to read each of their conditions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params

from .jaxprs import bind, equation_for, interpret, with_inner_jaxprs
from .staging import fori_loop, runs_at_most_once, while_loop

_PASSES = 4  # for each read. More would save few reads, and waste more passes at the end


def with_fewer_reads(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function whose innermost loops make several passes for each test of their condition.

    A pass that is not needed changes nothing, as it does for a finished lane under `vmap`.
    """
    traced, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
    inputs = (*traced.consts, *jax.tree.leaves(arguments))
    results = interpret(bind, _rewritten(traced.jaxpr), *inputs, inline=False)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def _rewritten(jaxpr: Any) -> Any:
    def rewrite(equation: Any) -> Any:
        if not _has_reads(equation):
            return equation
        if equation.primitive.name != "while" or equation.effects or _nests_reads(equation):
            return with_inner_jaxprs(_rewritten, equation)
        loop = functools.partial(_in_passes, **equation.params)
        return equation_for(loop, equation.invars, equation.outvars)

    return jaxpr.replace(eqns=list(map(rewrite, jaxpr.eqns)))


def _nests_reads(equation: Any) -> bool:
    return any(_has_reads(e) for jaxpr in jaxprs_in_params(equation.params) for e in jaxpr.eqns)


def _has_reads(equation: Any) -> bool:
    is_for_one_platform = equation.params.get("branches_platforms")
    is_loop = equation.primitive.name == "while"
    return not is_for_one_platform and (is_loop or _nests_reads(equation))


def _in_passes(
    *inputs: Array, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> list[Array]:
    carried = cond_nconsts + body_nconsts

    def needed(carry: list[Array]) -> Array:
        return jaxpr_as_fun(cond_jaxpr)(*inputs[:cond_nconsts], *carry)[0]

    def one_pass(_: Any, carry: list[Array]) -> list[Array]:
        new = jaxpr_as_fun(body_jaxpr)(*inputs[cond_nconsts:carried], *carry)
        mask = needed(carry)  # it has leading axes if the loop is already under a `vmap`
        return [
            jnp.where(mask.T, a.T, b.T).T for a, b in zip(map(jnp.asarray, new), carry, strict=True)
        ]

    first = list(inputs[carried:])
    if runs_at_most_once(cond_jaxpr.jaxpr, body_jaxpr.jaxpr):
        return one_pass(0, first)
    passes = functools.partial(fori_loop, 0, _PASSES, one_pass)
    return while_loop(lambda carry: jnp.any(needed(carry)), passes, first)
