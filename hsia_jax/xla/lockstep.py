"""Loops for a device whose host must wait to read each of their conditions."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params

from .jaxprs import bind, equation_for, interpret, with_inner_jaxprs
from .staging import fori_loop, platform_dependent, runs_at_most_once, while_loop

T = TypeVar("T")
_FLAT_PASSES, _INNER_PASSES = 8, 4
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


def nested_loops(
    wanted: Callable[[T], Array],
    begin: Callable[[T], T],
    inner: tuple[Callable[[T], Array], Callable[[T], T]],
    end: Callable[[T], T],
    first: T,
) -> T:
    """While it is `wanted`: `begin`, run the `inner` loop, which is a test and a body, and `end`.

    A GPU gets one flat loop of masked passes, so that lanes need not wait for each other's inner
    loops, and its host reads a condition once for many.
    """
    needed, step = inner

    def in_turn(first: T) -> T:
        return while_loop(
            wanted, lambda x: end(while_loop(needed, step, begin(x))), first, hoists=False
        )

    def masked(condition: Array, change: Callable[[T], T], state: T) -> T:
        return jax.tree.map(functools.partial(jnp.where, condition), change(state), state)

    def one_pass(_: Array, carry: tuple[Array, T]) -> tuple[Array, T]:
        is_inside, state = carry
        enters = ~is_inside & wanted(state)
        is_inside, state = is_inside | enters, masked(enters, begin, state)
        state = fori_loop(
            0, _INNER_PASSES, lambda _, x: masked(is_inside & needed(x), step, x), state
        )
        leaves = is_inside & ~needed(state)
        return is_inside & ~leaves, masked(leaves, end, state)

    def flat(first: T) -> T:
        passes = functools.partial(fori_loop, 0, _FLAT_PASSES, one_pass)
        return while_loop(lambda x: x[0] | wanted(x[1]), passes, (jnp.array(False), first))[1]

    return platform_dependent(first, cpu=in_turn, default=flat)
