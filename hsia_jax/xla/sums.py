"""Writing out the sums and small matrix products of a model.

Left alone, XLA hands them to libraries that are slow across lanes, and that add in an order which
depends on the size of the batch. Written out, they fuse, and round alike in every batch.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .jaxprs import bind
from .lanes import fold_rows

_MOST_PRODUCTS = 2048  # a larger matrix product is worth the library call
_MOST_TERMS = 12  # in one written-out expression
_PARTS = 6  # of a longer sum, read side by side: more would evict each other from the cache
_LONGEST_LOOP = 256  # rounding error grows with the number of terms added in a row
REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
}


def for_one_design(equation: Any, *values: Any) -> list[Array]:
    """Apply an equation, with a small matrix product as a sum, which single CPU kernels support."""
    products = _products(equation, values)
    return bind(equation, *values) if products is None else [jnp.sum(products, 0)]


def for_lanes(equation: Any, *values: Any) -> list[Array]:
    """Apply an equation, with sums as chains of additions that vectorise over the lanes."""
    if (products := _products(equation, values)) is not None:
        return [_fold(products, lax.add)]
    rule = REDUCTIONS.get(equation.primitive.name)
    if rule is None or not _are_floats(equation) or not values[0].size:
        return bind(equation, *values)
    axes = equation.params["axes"]
    shape = equation.outvars[0].aval.shape
    terms = jnp.moveaxis(values[0], axes, range(len(axes)))
    return [_fold(terms.reshape(-1, *shape), rule)]


def _are_floats(equation: Any) -> bool:
    kinds = {variable.aval.dtype for variable in (*equation.invars, *equation.outvars)}
    return len(kinds) == 1 and bool(jnp.issubdtype(kinds.pop(), jnp.floating))


def is_written_out(equation: Any) -> bool:
    """Whether an operation is a small matrix product."""
    if equation.primitive.name != "dot_general" or not _are_floats(equation):
        return False
    (contracted, _), _ = equation.params["dimension_numbers"]
    count = math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
    return 0 < count * equation.outvars[0].aval.size <= _MOST_PRODUCTS


def _products(equation: Any, values: tuple[Any, ...]) -> Array | None:
    """The terms of a small `dot_general` along a first axis, or None for any other operation."""
    return terms_of_product(equation, values) if is_written_out(equation) else None


def terms_of_product(equation: Any, values: tuple[Any, ...]) -> Array:
    """The terms that a `dot_general` adds up, along a first axis."""
    contracted, batched = equation.params["dimension_numbers"]
    shape = equation.outvars[0].aval.shape
    count = math.prod(values[0].shape[axis] for axis in contracted[0])
    batch = math.prod(shape[: len(batched[0])])
    left, right = (
        jnp.moveaxis(value, (*c, *b), range(len(c) + len(b))).reshape(count, batch, -1)
        for value, c, b in zip(values, contracted, batched, strict=True)
    )
    return (left[..., :, None] * right[..., None, :]).reshape(count, *shape)


def reduce_rows(combine: Any, terms: Array) -> Array:
    """Reduce along the first axis, by operations that are each a vector over the others.

    A long one takes two passes. The first fuses with what makes the terms, so few are ever stored.
    """

    def in_loops(rows: Array) -> Array:
        if len(rows) <= _LONGEST_LOOP:
            return fold_rows(combine, rows)
        whole, rest = jnp.split(rows, [len(rows) - len(rows) % _LONGEST_LOOP])
        shorter = fold_rows(combine, whole.reshape(_LONGEST_LOOP, -1, *rows.shape[1:]))
        return in_loops(jnp.concatenate([shorter, rest]))

    if len(terms) <= _MOST_TERMS:
        return functools.reduce(combine, list(terms))
    whole = len(terms) - len(terms) % _PARTS
    rows = functools.reduce(combine, jnp.split(terms[:whole], _PARTS))
    return functools.reduce(combine, list(terms[whole:]), in_loops(rows))


def _fold(terms: Array, combine: Any) -> Array:
    fold = functools.partial(reduce_rows, combine)
    return fold(terms) if len(terms) <= _MOST_TERMS else _with_lanes_last(fold, terms)


def _with_lanes_last(fold: Callable[[Array], Array], x: Array) -> Array:
    """Call `fold` with any `vmap` axis last. In front, where `vmap` puts it, it won't vectorise."""
    wrapped = custom_vmap(fold)
    axis = x.ndim

    @wrapped.def_vmap
    def rule(size: int, batched: Any, x: Array) -> tuple[Array, bool]:
        return jnp.moveaxis(wrapped(jnp.moveaxis(x, 0, axis)), axis - 1, 0), True

    return wrapped(x)
