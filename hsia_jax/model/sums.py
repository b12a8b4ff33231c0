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

from .interpreter import bind
from .lanes import pin

_MOST_PRODUCTS = 2048  # a larger matrix product is worth the library call
_MOST_TERMS = 12  # in one written-out expression
_REDUCTIONS = {
    "reduce_sum": (lax.add, 0.0),
    "reduce_prod": (lax.mul, 1.0),
    "reduce_max": (lax.max, -math.inf),
    "reduce_min": (lax.min, math.inf),
}


def for_one_design(equation: Any, *values: Any) -> list[Array]:
    """A small matrix product becomes a plain sum, which the CPU's single kernels support."""
    products = _products(equation, values)
    return bind(equation, *values) if products is None else [jnp.sum(products, 0)]


def for_lanes(equation: Any, *values: Any) -> list[Array]:
    """Sums become chains of additions, each a vector operation over the lanes."""
    if (products := _products(equation, values)) is not None:
        return [_fold(products, *_REDUCTIONS["reduce_sum"])]
    rule = _REDUCTIONS.get(equation.primitive.name)
    if rule is None or not _are_floats(equation) or not values[0].size:
        return bind(equation, *values)
    axes, shape = equation.params["axes"], equation.outvars[0].aval.shape
    terms = jnp.moveaxis(values[0], axes, range(len(axes)))
    return [_fold(terms.reshape(-1, *shape), *rule)]


def _are_floats(equation: Any) -> bool:
    kinds = {variable.aval.dtype for variable in (*equation.invars, *equation.outvars)}
    return len(kinds) == 1 and bool(jnp.issubdtype(kinds.pop(), jnp.floating))


def _products(equation: Any, values: tuple[Any, ...]) -> Array | None:
    """The terms of a small `dot_general` along a first axis, or None for any other operation."""
    if equation.primitive.name != "dot_general" or not _are_floats(equation):
        return None
    contracted, batched = equation.params["dimension_numbers"]
    shape = equation.outvars[0].aval.shape
    count = math.prod(values[0].shape[axis] for axis in contracted[0])
    if not 0 < count * math.prod(shape) <= _MOST_PRODUCTS:
        return None
    batch = math.prod(shape[: len(batched[0])])
    left, right = (
        jnp.moveaxis(value, (*c, *b), range(len(c) + len(b))).reshape(count, batch, -1)
        for value, c, b in zip(values, contracted, batched, strict=True)
    )
    return (left[..., :, None] * right[..., None, :]).reshape(count, *shape)


def _fold(terms: Array, combine: Any, neutral: float) -> Array:
    def shorten(terms: Array) -> Array:
        while len(terms) > _MOST_TERMS:
            padding = [(0, -len(terms) % _MOST_TERMS, 0)] + [(0, 0, 0)] * (terms.ndim - 1)
            parts = jnp.split(lax.pad(terms, terms.dtype.type(neutral), padding), _MOST_TERMS)
            terms = pin(functools.reduce(combine, parts))
        return terms

    short = terms if len(terms) <= _MOST_TERMS else _with_lanes_last(shorten, terms)
    return functools.reduce(combine, list(short))


def _with_lanes_last(function: Callable[[Array], Array], x: Array) -> Array:
    """`vmap` moves its axis to the front, and what is stored in that order does not vectorise."""
    wrapped, axis = custom_vmap(function), x.ndim

    @wrapped.def_vmap
    def rule(size: int, batched: Any, x: Array) -> tuple[Array, bool]:
        return jnp.moveaxis(wrapped(jnp.moveaxis(x, 0, axis)), axis, 0), True

    return wrapped(x)
