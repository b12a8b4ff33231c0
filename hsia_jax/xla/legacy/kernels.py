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
import numpy as np

from ..float64 import IN_FLOAT64
from ..jaxprs import (
    PLAIN,
    bind,
    equations,
    inner_jaxprs,
    interpret,
    is_callback,
    variable_names,
    with_inner_jaxprs,
)
from .calls import kernel_for
from .reductions import LIBRARY_SIZE
from .simplify import simplified

# What XLA's single-kernel emitter is known to support. It has no scatter, sort or library call.
_IN_KERNELS = PLAIN | {IN_FLOAT64, "while", "custom_jvp_call", "custom_vmap_call", "nextafter"}
_LEAST_GROUP_AMONG_CHECKS = 100  # a solver with run-time checks would fall into too many pieces
_LEAST_GROUP = 20  # operations that are worth a kernel of their own


def _fits(equation: Any) -> bool:
    name = equation.primitive.name
    kinds = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if name == "dot_general":
        return _is_product_with_vector(equation)
    if name not in _IN_KERNELS or equation.effects or not all(map(_is_real_array, kinds)):
        return False
    if name.startswith("reduce_") and max(kind.size for kind in kinds) >= LIBRARY_SIZE:
        return False
    return all(_fits(inner) for jaxpr in inner_jaxprs(equation) for inner in jaxpr.eqns)


def _is_product_with_vector(equation: Any) -> bool:
    """Whether it is a float64 product with a vector, which XLA compiles as loops, not a call."""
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


def call_as_kernels(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function as one kernel, or as few as its library calls and `end_stage` allow."""
    traced, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
    traced = simplified(traced)
    jaxpr = traced.jaxpr
    has_callbacks = any(map(is_callback, equations(jaxpr)))
    least = _LEAST_GROUP_AMONG_CHECKS if has_callbacks else _LEAST_GROUP
    results = interpret(
        bind, _grouped(least, jaxpr), *traced.consts, *jax.tree.leaves(arguments), inline=False
    )
    return jax.tree.unflatten(jax.tree.structure(like), map(jnp.asarray, results))


def _may_join(equation: Any) -> bool:
    """Whether an equation may join a kernel. Updating a large array may not: it would be copied."""
    is_update = equation.primitive.name == "dynamic_update_slice"
    if is_update and equation.outvars[0].aval.size >= LIBRARY_SIZE:
        return False
    return _fits(equation) and all(name.aval.size for name in variable_names(equation.invars))


def _grouped(least: int, jaxpr: Any) -> Any:
    """Replace each run of `least` or more fitting operations by a kernel, in inner jaxprs too."""
    needed = set(variable_names(jaxpr.outvars))
    stretches = [(fits, list(run)) for fits, run in itertools.groupby(jaxpr.eqns, _may_join)]
    grouped: list[Any] = []
    for fits, run in reversed(stretches):
        made = [name for equation in run for name in equation.outvars]
        read = [name for equation in run for name in variable_names(equation.invars)]
        if not fits:
            run = [with_inner_jaxprs(functools.partial(_grouped, least), e) for e in run]
        elif next(itertools.islice(equations(jaxpr.replace(eqns=run)), least - 1, None), None):
            inputs = list(dict.fromkeys(itertools.filterfalse(set(made).__contains__, read)))
            outputs = [name for name in made if name in needed]
            if outputs and inputs:
                part = jaxpr.replace(
                    constvars=[],
                    invars=inputs,
                    outvars=outputs,
                    eqns=run,
                    effects=set(),
                    debug_info=jaxpr.debug_info.with_unknown_names(),
                )
                run = [kernel_for(part)]
        needed.update(read)
        grouped[:0] = run
    return jaxpr.replace(eqns=grouped)
