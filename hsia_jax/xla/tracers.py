"""Finding out how the caller's transformations have wrapped a value."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun

from .devices.sharding import with_automatic_sharding
from .reuse.programs import with_own_settings


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def shapes_of(tree: Any) -> Any:
    """The leaves' shapes and types alone, so that tracing on them ignores the caller's sharding."""

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(shape, tree)


def staged(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Callable[[], Any]]:
    """A call's closed jaxpr to look at, and a function that makes the call with no second trace."""
    traced, like = jax.make_jaxpr(function, return_shape=True)(*shapes_of(arguments))
    leaves, structure = jax.tree.leaves(arguments), jax.tree.structure(like)
    return traced, lambda: jax.tree.unflatten(structure, jaxpr_as_fun(traced)(*leaves))


def fresh_views(tree: Any) -> Any:
    """Replace NumPy arrays with new views, so that one problem can be solved in both precisions.

    JAX remembers the precision that it last gave a NumPy array, by the array's identity.
    """
    if type(tree) is dict:
        return {name: fresh_views(value) for name, value in tree.items()}
    if type(tree) is list:
        return list(map(fresh_views, tree))
    return tree.view() if type(tree) is np.ndarray else tree


def count_instances(inputs: Any) -> int:
    """How many instances the `jax.vmap`s around this call make of it."""
    sizes = []

    @custom_vmap
    def probe(leaves: list[Any]) -> tuple[()]:
        return ()

    @probe.def_vmap
    def note(size: int, _: Any, leaves: list[Any]) -> tuple[Any, tuple[()]]:
        sizes.append(size)
        return probe(leaves), ()

    if traced := list(filter(is_traced, jax.tree.leaves(inputs))):
        probe(lax.stop_gradient(traced))
    return math.prod(sizes)


def under_jit() -> bool:
    return is_traced(jax.device_put(np.int32(0)))  # under `jit`, even a constant is traced


def with_vmap_rule(function: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """Under `jax.vmap`, call `rule(size, mapped, *arguments)` in place of `function`.

    `mapped` says which leaves of the arguments lead with the new axis. Every result must.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    @with_own_settings
    def batched(size: int, mapped: Any, *arguments: Any) -> tuple[Any, Any]:
        rows = list(itertools.compress(jax.tree.leaves(arguments), jax.tree.leaves(mapped)))
        call = functools.partial(rule, size, mapped)
        results = with_automatic_sharding(call, *arguments, rows=rows)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def at_once(function: Callable[[Any], Any], tree: Any) -> Any:
    """Call a function now, even under `jit`, with ones standing in for any traced leaves."""
    with jax.core.eval_context():
        return jax.device_get(
            function(
                jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype) if is_traced(x) else x, tree)
            )
        )
