"""Asking XLA to compile many small operations as one CPU kernel.

That runs and compiles about five times faster. Newer versions of XLA find such loops themselves,
so only jaxlib 0.10.2 is asked, and only for operations that it is known to support.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from .jaxprs import (
    bind,
    equation_for,
    equations,
    inner_jaxprs,
    interpret,
    is_callback,
    is_variable_name,
    primitives,
    pruned,
    with_inner_jaxprs,
)
from .reductions import COMPILED, LIBRARY_SIZE, with_loops_for_reductions
from .tracers import shapes_of

# What XLA's single-kernel emitter is known to support. It has no scatter, sort or library call.
_PLAIN = frozenset(
    """abs acos add add_any and argmax argmin asin atan atan2 bitcast_convert_type broadcast_in_dim
    ceil clamp closed_call concatenate convert_element_type copy cos cosh custom_jvp_call
    custom_vmap_call div dynamic_slice dynamic_update_slice eq erf exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not
    optimization_barrier or pad platform_index pow reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n shift_left shift_right_logical
    sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack
    while xor reduce_precision cond erfc erf_inv lgamma acosh asinh atanh cbrt nextafter
    shift_right_arithmetic""".split()
)
_LIMITED = {"while", "custom_jvp_call", "custom_vmap_call", "nextafter"}  # in derivatives
_LEAST_GROUP_AMONG_CHECKS = 100  # a solver with run-time checks would fall into too many pieces
_LEAST_GROUP = 20  # operations that are worth a kernel of their own


def is_plain(jaxpr: Any) -> bool:
    """Whether it is all basic operations, for which JAX has every rule."""
    return primitives(jaxpr) <= (_PLAIN | {"dot_general"}) - _LIMITED


def _fits(equation: Any) -> bool:
    name = equation.primitive.name
    kinds = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if name == "dot_general":
        return _is_product_with_vector(equation)
    if name not in _PLAIN or equation.effects or not all(map(_is_real_array, kinds)):
        return False
    if name.startswith("reduce_") and max(kind.size for kind in kinds) >= LIBRARY_SIZE:
        return False
    return all(_fits(inner) for jaxpr in inner_jaxprs(equation) for inner in jaxpr.eqns)


def _is_product_with_vector(equation: Any) -> bool:
    """In float64 these are compiled as loops, where other products are library calls."""
    left, right, result = (name.aval for name in (*equation.invars, *equation.outvars))
    _, (batch_axes, _) = equation.params["dimension_numbers"]
    plain = all(x.dtype == np.float64 and x.ndim <= 2 and x.size for x in (left, right, result))
    is_long_sum = result.size == 1 and left.size >= LIBRARY_SIZE
    return (
        plain
        and not batch_axes
        and min(left.ndim, right.ndim) == 1
        and result.ndim <= 1
        and not is_long_sum
    )


def _is_real_array(kind: Any) -> bool:
    return getattr(getattr(kind, "dtype", None), "kind", "?") in "biuf"


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function as one kernel, or as few as the library calls in it allow."""
    if jaxlib.__version__ != "0.10.2":
        return function(*arguments)
    traced, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr = with_loops_for_reductions(pruned(traced.jaxpr, [True] * len(traced.out_avals)))
    has_callbacks = any(map(is_callback, equations(jaxpr)))
    least = _LEAST_GROUP_AMONG_CHECKS if has_callbacks else _LEAST_GROUP
    results = interpret(
        bind, _grouped(least, jaxpr), *traced.consts, *jax.tree.leaves(arguments), inline=False
    )
    return jax.tree.unflatten(jax.tree.structure(like), map(jnp.asarray, results))


def _grouped(least: int, jaxpr: Any) -> Any:
    """With each stretch of operations that fit replaced by a kernel, in loops and branches too."""
    needed = set(filter(is_variable_name, jaxpr.outvars))
    stretches = [(fits, list(run)) for fits, run in itertools.groupby(jaxpr.eqns, _fits)]
    grouped: list[Any] = []
    for fits, run in reversed(stretches):
        made = [name for equation in run for name in equation.outvars]
        read = [name for equation in run for name in filter(is_variable_name, equation.invars)]
        if not fits:
            run = [
                e
                if e.primitive.name == COMPILED
                else with_inner_jaxprs(functools.partial(_grouped, least), e)
                for e in run
            ]
        elif sum(1 for _ in equations(jaxpr.replace(eqns=run))) >= least:
            inputs = list(dict.fromkeys(itertools.filterfalse(set(made).__contains__, read)))
            outputs = [name for name in made if name in needed]
            if outputs and any(name.aval.size for name in inputs):
                part = jaxpr.replace(
                    constvars=[],
                    invars=inputs,
                    outvars=outputs,
                    eqns=run,
                    effects=set(),
                    debug_info=jaxpr.debug_info.with_unknown_names(),
                )
                run = [equation_for(functools.partial(_kernel, part), inputs, outputs)]
        needed.update(read)
        grouped[:0] = run
    return jaxpr.replace(eqns=grouped)


def _kernel(jaxpr: Any, *inputs: Array) -> list[Array]:
    filled = lax.optimization_barrier([x for x in inputs if x.size])

    # The emitter aborts on an operand that is never read. So the barrier above stops constants
    # from being copied in, empty arrays are made afresh inside, and an element of every operand
    # is returned as a witness.
    @jax.jit
    def kernel(filled: list[Array]) -> tuple[Any, list[Array]]:
        rest = iter(filled)
        inside = [next(rest) if x.size else jnp.zeros(x.shape, x.dtype) for x in inputs]
        return interpret(bind, jaxpr, *inside, inline=False), [x.ravel()[:1] for x in filled]

    results, witnesses = kernel(filled)
    marked = set_xla_metadata(witnesses[0], xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier((results, marked, witnesses))[0]


def apart(on_cpu: bool, function: Callable[..., Any], *arguments: Any) -> Any:
    """Compile a call apart from its neighbours. On a CPU it is one kernel, which halves the time.

    Results leave it flat, or XLA would give its arrays the layout that suits what comes next.
    """
    shapes = []

    def flat(*arguments: Any) -> Any:
        results = function(*arguments)
        shapes.append(shapes_of(results))
        return jax.tree.map(jnp.ravel, results)

    results = as_one_kernel(flat, *arguments) if on_cpu else flat(*arguments)
    results = lax.optimization_barrier(results)
    return jax.tree.map(lambda x, like: x.reshape(like.shape), results, shapes[0])
