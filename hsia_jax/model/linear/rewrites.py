"""Operations written in terms of simpler ones, for which the reader has rules.

Each takes the equation and its operands as plain arrays, and returns the result.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...xla.jaxprs import call_closed
from ...xla.staging import scan
from ...xla.sums import terms_of_product
from .program import NotLinearError


def _in_pairs(combine: Callable[[Array, Array], Array], equation: Any, x: Array) -> Array:
    axes = equation.params["axes"]
    rows = jnp.moveaxis(x, axes, range(len(axes))).reshape(-1, *equation.outvars[0].aval.shape)
    while half := len(rows) // 2:
        pairs = combine(rows[:half], rows[half : 2 * half])
        rows = jnp.concatenate([pairs, rows[-1:]]) if len(rows) % 2 else pairs
    return rows[0]


def _running(combine: Callable[[Array, Array], Array], equation: Any, x: Array) -> Array:
    rows, reverse = jnp.moveaxis(x, equation.params["axis"], 0), equation.params["reverse"]
    rows = rows[::-1] if reverse else rows
    rest = scan(lambda top, row: (combine(top, row),) * 2, rows[0], rows[1:])[1]
    rows = jnp.concatenate([rows[:1], rest])
    return jnp.moveaxis(rows[::-1] if reverse else rows, 0, equation.params["axis"])


def _select(_: Any, which: Array, first: Array, *others: Array) -> Array:
    if first.dtype == bool:
        return (which & others[0]) | (~which & first)
    flags = [which] if which.dtype == bool else [which == i + 1 for i in range(len(others))]
    pairs = zip(flags, others, strict=True)
    return first + sum(flag.astype(first.dtype) * (other - first) for flag, other in pairs)


def _scatter_add(equation: Any, operand: Array, indices: Array, updates: Array) -> Array:
    """For indices into the leading axes, as `x.at[i].add`, `segment_sum` and `bincount` make."""
    numbers, depth = equation.params["dimension_numbers"], indices.shape[-1]
    leading, rest = tuple(range(depth)), operand.shape[depth:]
    is_plain = numbers.inserted_window_dims == numbers.scatter_dims_to_operand_dims == leading
    if not (is_plain and updates.shape == indices.shape[:-1] + rest):
        raise NotLinearError("`scatter-add` at an index that depends on the variables")
    indices, cells = indices.reshape(-1, 1, depth), np.indices(operand.shape[:depth], indices.dtype)
    hits = jnp.all(indices == cells.reshape(depth, -1).T[None], -1).astype(updates.dtype)
    added = hits[..., None] * updates.reshape(len(hits), 1, -1)
    return operand + added.sum(0).reshape(operand.shape)


def _cond(equation: Any, index: Array, *operands: Array) -> list[Array]:
    results = (call_closed(branch, *operands) for branch in equation.params["branches"])
    return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]


def _linear_solve(equation: Any, *operands: Array) -> list[Array]:
    lengths = equation.params["const_lengths"]
    own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
    return call_closed(equation.params["jaxprs"].solve, *own, *operands[sum(lengths) :])


REWRITES: dict[str, Callable[..., Any]] = {
    "abs": lambda _, x: lax.max(x, -x),
    "min": lambda _, x, y: -lax.max(-x, -y),
    "clamp": lambda _, low, x, high: jnp.minimum(jnp.maximum(low, x), high),
    "sign": lambda _, x: (x > 0).astype(x.dtype) - (x < 0).astype(x.dtype),
    "lt": lambda _, x, y: y > x,
    "le": lambda _, x, y: ~(x > y),
    "ge": lambda _, x, y: ~(y > x),
    "eq": lambda _, x, y: ~(x > y) & ~(y > x),
    "ne": lambda _, x, y: ~(x == y),
    "or": lambda _, x, y: ~(~x & ~y),
    "xor": lambda _, x, y: (x | y) & ~(x & y),
    "reduce_max": functools.partial(_in_pairs, lax.max),
    "reduce_min": functools.partial(_in_pairs, lax.min),
    "reduce_and": functools.partial(_in_pairs, lax.bitwise_and),
    "reduce_or": functools.partial(_in_pairs, lax.bitwise_or),
    "cummax": functools.partial(_running, lax.max),
    "cummin": functools.partial(_running, lax.min),
    "dot_general": lambda equation, *factors: terms_of_product(equation, factors).sum(0),
    "select_n": _select,
    "scatter-add": _scatter_add,
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
}
