"""The size of the terms that a traced function's results are made of.

A result can be tiny because its units are, or because large terms cancel and leave their rounding
error. The size of its terms is tiny only in the first case.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..jaxprs import interpret

_DEPTH = 8  # operations to look back through
_SUMS = frozenset({"add", "sub", "add_any"})
_LONG_SUMS = frozenset({"reduce_sum", "cumsum", "dot_general", "scatter-add"})
_MOVES = frozenset(
    """broadcast_in_dim concatenate convert_element_type copy dynamic_slice dynamic_update_slice
    gather pad reduce_max reduce_min reshape rev scatter select_n slice split squeeze stack
    stop_gradient transpose unstack""".split()
)
_AROUND_SUMS = _MOVES | {"abs", "neg", "max", "min", "div", "reduce_sum"}
_ZERO_AT_ZERO = frozenset(
    "abs neg integer_pow square sqrt cbrt pow expm1 log1p tanh sinh asin atan asinh erf".split()
)
_ZERO_ELSEWHERE = frozenset({"log", "cos", "acos"})
_FOLLOWED = (
    _SUMS | _LONG_SUMS | _AROUND_SUMS | _ZERO_AT_ZERO | _ZERO_ELSEWHERE | {"mul", "sin", "tan"}
)


class Look(enum.Enum):
    """How far to look for terms."""

    LAST_SUM = enum.auto()  # which gives what an engineer would call the size of a limit
    INSIDE = enum.auto()  # through products and functions too
    GUESSING = enum.auto()  # and beyond, by `from_last_bit`, which overrates a round number


@dataclasses.dataclass(eq=False)
class _Made:
    """One result of an operation."""

    value: Array
    equation: Any
    operands: tuple[Any, ...]
    place: int  # among the results


def _value(node: Any) -> Any:
    return node.value if isinstance(node, _Made) else node


def _is_float(x: Any) -> bool:
    return jnp.result_type(x) in (np.float32, np.float64)


def with_term_sizes(
    apply: Callable[..., list[Any]], jaxpr: Any, first: int, look: Look, *inputs: Any
) -> tuple[list[Array], list[Array]]:
    """Interpret a jaxpr. Return its results, and the term sizes of those from index `first` on."""
    known: dict[_Made, Array | None] = {}
    seen_through = _SUMS | _AROUND_SUMS if look is Look.LAST_SUM else _FOLLOWED

    def track(equation: Any, *operands: Any) -> list[_Made]:
        results = apply(equation, *map(_value, operands))
        return [_Made(value, equation, operands, i) for i, value in enumerate(results)]

    def size(node: Any, depth: int) -> Array | None:
        """A node's term size, or None if nothing can have cancelled and its magnitude serves."""
        if not isinstance(node, _Made) or not _is_float(node.value):
            return None
        if not depth or node.equation.primitive.name not in seen_through:
            return from_last_bit(node.value) if look is Look.GUESSING else None
        if node not in known:
            known[node] = _size(apply, node, lambda operand: size(operand, depth - 1))
        return known[node]

    results = interpret(track, jaxpr, *inputs)
    sizes = [_or_own(size(node, _DEPTH), _value(node)) for node in results[first:]]
    return list(map(_value, results)), sizes


def _or_own(size: Array | None, value: Any) -> Any:
    return size if size is not None else abs(value) if _is_float(value) else value


def _larger(a: Array, b: Array) -> Array:
    """The larger magnitude. XLA would hoist `abs(b)` of a constant, as a kernel of its own."""
    a = jnp.abs(a)
    return jnp.maximum(jnp.maximum(a, b), -jnp.minimum(-a, b))


def _size(apply: Callable[..., list[Any]], node: _Made, size_of: Any) -> Array | None:
    name = node.equation.primitive.name
    values = list(map(_value, node.operands))
    if name in _ZERO_ELSEWHERE:
        return jnp.ones_like(node.value)
    if name in ("sin", "tan"):
        return jnp.abs(values[0])
    sizes = list(map(size_of, node.operands))
    if name not in _SUMS | _LONG_SUMS and all(size is None for size in sizes):
        return None
    if name in _ZERO_AT_ZERO or name == "div":
        return None if sizes[0] is None else sizes[0] * jnp.abs(node.value / values[0])
    signed = [x if size is None else size for size, x in zip(sizes, values, strict=True)]
    if name in _SUMS:
        return _larger(*(signed if isinstance(node.operands[0], _Made) else signed[::-1]))
    if name == "mul":
        return _larger(signed[0] * values[1], values[0] * signed[1])
    sizes = list(map(_or_own, sizes, values))
    if name in ("max", "min"):
        return jnp.where(node.value == values[0], sizes[0], sizes[1])
    return apply(node.equation, *sizes)[node.place]


def from_last_bit(x: Array) -> Array:
    """Guess a loop's or callback's term size by its last set bit: cancellation leaves few bits."""
    bits = lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}"))
    bits |= 1 << np.finfo(x.dtype).nmant
    return jnp.abs(x) * (bits & -bits).astype(x.dtype)
