"""Running a local method, written for one design, on many."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from ..model.model import Batch
from ..model.pytree import is_traced
from ..model.tracing import equations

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
        name, sizes = equation.primitive.name, [v.aval.size for v in equation.invars]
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


def each(batch: Batch, function: Callable[..., Any], *designs: Array, depth: int = 1) -> Any:
    """Apply `function(model, *arrays)` along `depth` leading axes, of which the first is the swarm.

    A CPU takes the designs in turn, so that each stops as soon as it is done. Other devices take
    them all at once.
    """

    def over(function: Callable[..., Any], *arrays: Any) -> Any:
        if batch.on_cpu and len(jax.tree.leaves(arrays)[0]) == 1:
            results = function(*jax.tree.map(lambda x: x[0], arrays))
            return jax.tree.map(lambda x: x[None], results)
        if batch.on_cpu:
            return lax.map(lambda entry: function(*entry), arrays)
        return jax.vmap(function)(*arrays)

    def run(batch: Batch, *designs: Array) -> Any:
        own, assemble = batch.split()

        def one_swarm(own: list[Array], *arrays: Array) -> Any:
            bound = functools.partial(function, assemble(own))
            return bound(*arrays) if depth == 1 else over(bound, *arrays)

        return over(one_swarm, own, *designs)

    return as_one_kernel(run, batch, *designs) if batch.on_cpu else run(batch, *designs)
