"""`jax.vmap` over a last axis, which stays the last one throughout.

JAX moves a mapped axis to the front for most operations. XLA then stores arrays with a design's few
numbers innermost, and its loops do not vectorise, which costs about ten times the time.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from .fusion import pin
from .jaxprs import bind, interpret, is_plain, primitives
from .lanes import total
from .sums import REDUCTIONS, for_one_design, is_written_out, reduce_rows

_ELEMENTWISE = frozenset(
    """abs add and ceil clamp convert_element_type cos div eq exp floor ge gt integer_pow is_finite
    le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign sin sqrt
    square sub tanh xor bitcast_convert_type erf_inv shift_right_logical""".split()
)
_REDUCTIONS = REDUCTIONS | {"reduce_and": lax.bitwise_and, "reduce_or": lax.bitwise_or}
_WRITTEN_OUT = 12  # terms of a sum
_LIBRARY_TERMS, _LIBRARY_LANES = 9, 128  # from these, a product with a shared matrix is a call


class _Mapped(NamedTuple):
    """An array that differs between the columns, and so has their axis."""

    array: Array


def map_columns(function: Callable[..., Any], *arrays: Array) -> Any:
    """Apply a function to each column of some arrays. The call cannot be differentiated."""
    lanes = arrays[0].shape[-1]
    columns = (jax.ShapeDtypeStruct(x.shape[:-1], x.dtype) for x in arrays)
    traced, like = jax.make_jaxpr(function, return_shape=True)(*columns)
    if primitives(traced.jaxpr) & {"cond", "while"} and not is_plain(traced.jaxpr):
        # Only `vmap` sees a condition that all the columns share, as Equinox's assertions need.
        with jax.disable_jit(False):
            results = list(map(_Mapped, jax.vmap(jaxpr_as_fun(traced), -1, -1)(*arrays)))
    else:
        apply = functools.partial(_apply, lanes)
        results = interpret(apply, traced.jaxpr, *traced.consts, *map(_Mapped, arrays))
    spread = (
        _spread(x, kind.shape, lanes) for x, kind in zip(results, traced.out_avals, strict=True)
    )
    return jax.tree.unflatten(jax.tree.structure(like), spread)


def _spread(x: Any, shape: tuple[int, ...], lanes: int) -> Array:
    """Broadcast to that shape in every column."""
    is_mapped = isinstance(x, _Mapped)
    x = x.array if is_mapped else x
    axes = (*range(np.ndim(x) - is_mapped), *[len(shape)] * is_mapped)
    return lax.broadcast_in_dim(x, (*shape, lanes), axes)


def _apply(lanes: int, equation: Any, *operands: Any) -> list[Any]:
    is_mapped = [isinstance(x, _Mapped) for x in operands]
    if not any(is_mapped):
        return bind(equation, *operands)
    if (result := _in_place(lanes, equation, operands)) is not None:
        return [_Mapped(result)]
    arrays = (x.array if mapped else x for x, mapped in zip(operands, is_mapped, strict=True))
    axes = [-1 if mapped else None for mapped in is_mapped]
    with jax.disable_jit(False):
        return list(map(_Mapped, jax.vmap(functools.partial(bind, equation), axes, -1)(*arrays)))


def _in_place(lanes: int, equation: Any, operands: Sequence[Any]) -> Array | None:
    """The operation's one result with the columns' axis left where it is, if there is a rule."""
    name, params = equation.primitive.name, equation.params
    if len(equation.outvars) != 1:
        return None
    shape, x = equation.outvars[0].aval.shape, getattr(operands[0], "array", None)
    if name in _ELEMENTWISE:
        return bind(equation, *(_spread(x, shape, lanes) for x in operands))[0]
    if name in ("concatenate", "stack"):
        pairs = zip(operands, equation.invars, strict=True)
        parts = [_spread(part, variable.aval.shape, lanes) for part, variable in pairs]
        is_stack = name == "stack"
        return (
            jnp.stack(parts, params["axis"])
            if is_stack
            else lax.concatenate(parts, params["dimension"])
        )
    if name == "dot_general":
        return _product(equation, *operands)
    if x is None or len(operands) > 1 or not x.size:
        return None
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(
            x, (*shape, lanes), (*params["broadcast_dimensions"], len(shape))
        )
    if name in ("reshape", "squeeze") and (name == "squeeze" or params["dimensions"] is None):
        return x.reshape(*shape, lanes)
    if name == "transpose":
        return x.transpose(*params["permutation"], len(shape))
    if name in _REDUCTIONS:
        terms = jnp.moveaxis(x, params["axes"], range(len(params["axes"])))
        return reduce_rows(_REDUCTIONS[name], terms.reshape(-1, *shape, lanes))
    return None


def _product(equation: Any, left: Any, right: Any) -> Array | None:
    """A matrix product written out, unless it has many terms and a factor that is shared."""
    contracted, batched = equation.params["dimension_numbers"]
    arrays = [x.array for x in (left, right) if isinstance(x, _Mapped)]
    terms = math.prod(equation.invars[0].aval.shape[axis] for axis in contracted[0])
    is_long = (
        terms * equation.outvars[0].aval.size >= _LIBRARY_TERMS
        and arrays[0].shape[-1] >= _LIBRARY_LANES
    )
    if (len(arrays) == 1 and is_long and not batched[0]) or not is_written_out(equation):
        return None

    def multiply(*columns: Array) -> Array:
        own = iter(columns)
        factors = (next(own) if isinstance(x, _Mapped) else x for x in (left, right))
        return for_one_design(equation, *factors)[0]

    return map_columns(multiply, *arrays)


def sum_rows(rows: Any, axis: int = 0) -> Array:
    """The sum of a list, or along an axis. It is stored, so that its readers vectorise."""
    if not isinstance(rows, list):
        if not 0 < rows.shape[axis] <= _WRITTEN_OUT:
            return total(rows, axis=axis)
        rows = [lax.index_in_dim(rows, i, axis, keepdims=False) for i in range(rows.shape[axis])]
    return pin(functools.reduce(lax.add, rows))


def stacked(parts: list[Array]) -> Array:
    """Concatenate. XLA would compute the parts inside a concatenation, which does not vectorise."""
    return jnp.concatenate(list(map(pin, parts)))


def least_row(rows: Array) -> Array:
    """The minimum along the first axis of an array without NaN, stored."""
    return pin(reduce_rows(lambda a, b: jnp.where(a < b, a, b), rows))
