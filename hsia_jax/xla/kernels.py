"""Asking XLA to compile many small operations as one CPU kernel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from .jaxprs import equations
from .tracers import is_traced, shapes_of

# What XLA's single-kernel emitter is known to support. It has no scatter, sort or library call.
_PLAIN = frozenset(
    """abs acos add add_any and argmax argmin asin atan atan2 bitcast_convert_type broadcast_in_dim
    ceil clamp closed_call concatenate convert_element_type copy cos cosh custom_jvp_call
    custom_vmap_call div dynamic_slice dynamic_update_slice eq erf exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not
    optimization_barrier or pad platform_index pow reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n shift_left shift_right_logical
    sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack
    while xor""".split()
)
_LIBRARY_SIZE = 4096  # from this many elements, XLA hands a reduction to a library


def _fits_one_kernel(jaxpr: Any) -> bool:
    def is_plain(equation: Any) -> bool:
        name = equation.primitive.name
        sizes = [v.aval.size for v in equation.invars]
        if name.startswith("reduce"):
            return name in _PLAIN and max(sizes) < _LIBRARY_SIZE
        return name in _PLAIN

    return all(map(is_plain, equations(jaxpr)))


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function made of many tiny operations, asking XLA to emit it as one CPU kernel.

    That runs and compiles about five times faster. Newer versions of XLA find such loops
    themselves, so only 0.10.2 is asked, and only for operations that it is known to support.
    """
    if jaxlib.__version__ != "0.10.2":
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    filled = lax.optimization_barrier([jnp.asarray(leaf) for leaf in leaves if jnp.size(leaf)])

    # The emitter aborts on an operand that is never read. So the barrier above stops constants
    # from being copied in, empty arrays are made afresh inside, and an element of every operand
    # is returned as a witness.
    @jax.jit
    def kernel(filled: list[Array]) -> tuple[Any, list[Array]]:
        rest = iter(filled)
        inside = [next(rest) if jnp.size(x) else jnp.zeros(x.shape, x.dtype) for x in leaves]
        return function(*jax.tree.unflatten(structure, inside)), [x.ravel()[:1] for x in filled]

    traced = kernel.trace(filled).jaxpr
    if is_traced(traced.consts) or not _fits_one_kernel(traced.jaxpr):
        return kernel(filled)[0]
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
