"""Arrays in which each entry is a function of one discrete element, and so can be tabulated.

Any operation can be applied to such an array, at every value of the elements at once. Its result is
another table if no entry of it mixes two elements, which is known from the shapes alone.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ...xla.jaxprs import bind

_VIEWS: dict[str, Callable[..., Any]] = {
    "reshape": lambda p, x: x.transpose(p["dimensions"] or range(x.ndim)).reshape(p["new_sizes"]),
    "squeeze": lambda p, x: x.squeeze(p["dimensions"]),
    "transpose": lambda p, x: x.transpose(p["permutation"]),
    "rev": lambda p, x: np.flip(x, p["dimensions"]),
    "concatenate": lambda p, *parts: np.concatenate(parts, p["dimension"]),
    "stack": lambda p, *parts: np.stack(parts, p["axis"]),
    "unstack": lambda p, x: list(np.moveaxis(x, p["axis"], 0)),
    "split": lambda p, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "tile": lambda p, x: np.tile(x, p["reps"]),
    "slice": lambda p, x: x[
        tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * x.ndim))
    ],
    "broadcast_in_dim": lambda p, x: np.broadcast_to(
        np.expand_dims(x, tuple(set(range(len(p["shape"]))) - set(p["broadcast_dimensions"]))),
        p["shape"],
    ),
}
MOVES = frozenset(_VIEWS)
_ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow rem round
    rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square
    stop_gradient sub tan tanh xor""".split()
)
_CUMULATIVE = frozenset("cumlogsumexp cummax cummin cumprod cumsum".split())
NOBODY = -1  # the owner of an entry that is constant


@dataclasses.dataclass(frozen=True)
class Table:
    """An array at every level of its entries' owners. A level counts up from the least value."""

    values: Array  # (levels, *shape)
    owners: np.ndarray  # for each entry, the number of the element that it is a function of
    is_binary: bool = False  # whether every owner has two levels
    is_zero_one: bool = False  # whether every value is zero or one
    integers: frozenset[int] = frozenset()  # the `Integer` variables among the owners
    curved: frozenset[int] = frozenset()  # those of them in which it may not be linear


def tabulate(
    equation: Any, operands: Sequence[Any], owners: Sequence[np.ndarray], is_linear: bool
) -> list[Table]:
    """Apply an operation to tables and constants, given the `owners` of its results."""
    tables = [x for x in operands if isinstance(x, Table)]
    axes = [0 if isinstance(x, Table) else None for x in operands]
    arrays = [x.values if isinstance(x, Table) else x for x in operands]
    with jax.disable_jit(False):
        results = jax.vmap(lambda arrays: bind(equation, *arrays), (axes,))(arrays)
    integers = frozenset().union(*(x.integers for x in tables))
    curved = frozenset().union(*(x.curved for x in tables)) if is_linear else integers
    is_binary = all(x.is_binary for x in tables)
    name = equation.primitive.name
    keeps_values = name in (*MOVES, "convert_element_type", "copy", "mul", "max", "min")
    is_zero_one = all(isinstance(x, Table) and x.is_zero_one for x in operands) and keeps_values
    return [
        Table(values, own, is_binary, is_zero_one or values.dtype == bool, integers, curved)
        for values, own in zip(results, owners, strict=True)
    ]


def owners_after(equation: Any, operands: Sequence[Any]) -> list[np.ndarray] | None:
    """The owners of an operation's results, or None if an entry may depend on two elements."""
    name, params = equation.primitive.name, equation.params
    shapes = [result.aval.shape for result in equation.outvars]
    owners = [
        x.owners if isinstance(x, Table) else np.full(variable.aval.shape, NOBODY)
        for x, variable in zip(operands, equation.invars, strict=True)
    ]
    if name in _VIEWS:
        found = _VIEWS[name](params, *owners)
        return list(map(np.asarray, found if isinstance(found, list) else [found]))
    # Each entry of the result may depend on all that are along these axes, which stay of size one.
    axes: Any = None
    if name in _ELEMENTWISE:
        inputs, axes = np.stack(np.broadcast_arrays(*owners)), 0
    elif name.startswith(("reduce_", "arg")) and "axes" in params:
        inputs, axes = owners[0], params["axes"]
    elif name in _CUMULATIVE:
        inputs, axes = owners[0], params["axis"]
    elif name == "gather" and not isinstance(operands[0], Table):
        offsets = params["dimension_numbers"].offset_dims
        inputs, axes = np.expand_dims(owners[1], offsets), -1
    else:
        inputs = np.concatenate([x.ravel() for x in owners])
    if (merged := sole_owners(inputs, axes)) is None:
        return None
    merged = merged if name in _CUMULATIVE else merged.squeeze(axes)
    return [np.broadcast_to(merged, shape) for shape in shapes]


def sole_owners(owners: np.ndarray, axes: Any) -> np.ndarray | None:
    """The one owner along some axes, which keep a size of one, or None if any has several."""
    merged = np.max(owners, axes, initial=NOBODY, keepdims=True)
    return merged if np.all((owners == merged) | (owners == NOBODY)) else None
