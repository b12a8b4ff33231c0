"""The kinds of design variable.

Each element of a variable is one *coordinate* of the search: the value itself for `Real`,
`Integer` and `Binary`, and an index for `Discrete` and `Choice`. A variable does not know its own
name, so it only notes what is wrong with it and `Problem` raises the error.
"""

import abc
import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .pytree import PyTree, as_floats, assign, float_type, is_traced, register, static

Shape = int | tuple[int, ...]
_FLOAT32 = np.finfo(np.float32)


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Variable(abc.ABC):
    """What the search needs to know about a kind of variable."""

    shape: tuple[int, ...] = static()
    fault: Exception | None = static(default=None, repr=False)
    float32_fault: str | None = static(default=None, repr=False)

    whole: ClassVar[bool] = True  # coordinates are whole numbers
    ordered: ClassVar[bool] = True  # near coordinates mean similar designs

    def _define(self, shape: Shape, *definition: Any) -> None:
        try:
            sizes = (shape,) if isinstance(shape, int | np.integer) else tuple(shape)
            if not all(isinstance(size, int | np.integer) and size >= 1 for size in sizes):
                raise ValueError(f"its shape is {shape}. Give whole sizes of one or more.")
            assign(self, shape=tuple(map(int, sizes)))
            self._set(*definition)
        except (TypeError, ValueError) as fault:
            assign(self, fault=fault)

    @abc.abstractmethod
    def _set(self, *definition: Any) -> None:
        """Check and store the constructor's arguments."""

    @abc.abstractmethod
    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        """The least and greatest coordinate."""

    def without_bounds(self) -> "Variable":
        """A copy that holds only what `decode` needs."""
        return self

    def decode(self, coordinates: Array) -> PyTree:
        """What the model sees."""
        return coordinates

    def encode(self, value: Any) -> Any:
        """The coordinates of a value given by the user; NaN where it has none."""
        return as_floats(value)


def _numbers(given: Any, what: str) -> Any:
    try:
        numbers = as_floats(given)
    except (TypeError, ValueError):
        raise TypeError(
            f"its {what} must be numbers, not {given!r}. For labels, use Choice."
        ) from None
    if not is_traced(numbers) and not np.isfinite(numbers).all():
        raise ValueError(f"its {what} include {given}. Give finite numbers, not infinity or NaN.")
    return numbers


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class _Range(Variable):
    low: Any = None
    high: Any = None

    def _set(self, *definition: Any) -> None:
        low, high = (_numbers(bound, "bounds") for bound in definition)
        try:
            shape = np.broadcast_shapes(low.shape, high.shape, self.shape)
        except ValueError:
            shape = None
        if shape is None or 0 in shape or self.shape not in ((), shape):
            raise ValueError(
                f"bounds of shapes {low.shape} and {high.shape} do not fit its shape "
                f"{self.shape}. Give single numbers, or one bound for each element."
            )
        if not is_traced((low, high)) and np.any(low > high):
            raise ValueError(f"its bounds are reversed: low {low} is above high {high}. Swap them.")
        assign(self, low=low, high=high, shape=shape)

    def without_bounds(self) -> Variable:
        return jax.tree.map(lambda bound: None, self)

    def _largest_bound(self) -> float:
        known = [np.abs(bound).max() for bound in (self.low, self.high) if not is_traced(bound)]
        return float(max(known, default=0))

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return self.low, self.high


@register
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Real(_Range):
    """A continuous variable between inclusive bounds. Equal bounds fix it.

    With `log=True` the search gives each decade equal attention. Bounds may be arrays, one for
    each element, and may be traced.
    """

    log: bool = static(default=False)
    whole: ClassVar[bool] = False

    def __init__(self, low: Any, high: Any, *, log: bool = False, shape: Shape = ()) -> None:
        assign(self, log=bool(log))
        self._define(shape, low, high)

    def _set(self, *definition: Any) -> None:
        super()._set(*definition)
        least = np.min(self.low) if self.log and not is_traced(self.low) else 1.0
        if least <= 0:
            raise ValueError(
                f"a log scale cannot reach zero or below, and its lower bound is {self.low}. "
                "Give a positive lower bound, or leave out log=True."
            )
        if self._largest_bound() > float(_FLOAT32.max) / 8 or least < float(_FLOAT32.tiny):
            assign(self, float32_fault="its bounds are beyond the range of float32. Rescale it")


@register
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Integer(_Range):
    """A whole number between inclusive bounds.

    The model sees it as a float, because products of int32 values overflow silently.
    """

    def __init__(self, low: Any, high: Any, *, shape: Shape = ()) -> None:
        self._define(shape, low, high)

    def _set(self, *definition: Any) -> None:
        super()._set(*definition)
        if not is_traced(self) and np.any(np.ceil(self.low) > np.floor(self.high)):
            raise ValueError(
                f"there is no integer between {self.low} and {self.high}. Widen the bounds, "
                "or use Real."
            )
        remedy = "cannot tell such large integers apart. Count in larger units"
        if self._largest_bound() >= 2**53:
            raise ValueError(f"its bounds reach 2**53, and float64 {remedy}, or use Real.")
        if self._largest_bound() > 2**24:
            assign(self, float32_fault=f"its bounds exceed 2**24, and float32 {remedy}")

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return -(-self.low // 1) + 0.0, self.high // 1  # adding zero turns -0.0 into 0.0


@register
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Binary(Variable):
    """Zero or one, which the model sees as a float."""

    def __init__(self, *, shape: Shape = ()) -> None:
        self._define(shape)

    def _set(self, *definition: Any) -> None:
        """There is nothing to store."""

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, 1.0


def _look_up(table: ArrayLike, coordinates: Array) -> Array:
    index = coordinates.astype(jnp.int32)
    return jnp.asarray(table).at[index].get(mode="clip", wrap_negative_indices=False)


def _match(columns: list[Any], values: list[Any]) -> Any:
    """The row of a table that holds the values, or the nearest row if either is traced."""
    values = [as_floats(value) for value in values]
    distance = sum(
        abs(value[..., None] - column) / (abs(column) + float(_FLOAT32.tiny))
        for column, value in zip(columns, values, strict=True)
    )
    if is_traced(distance):
        return jnp.argmin(distance, -1).astype(float_type())
    found = np.min(distance, -1) <= len(columns) * _FLOAT32.eps
    return np.where(found, np.argmin(distance, -1), np.nan)


@register
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Discrete(Variable):
    """One number from an ordered catalogue, given in any order. The model sees the number."""

    values: Any = None
    spacing: Any = dataclasses.field(default=None, repr=False)  # if it is even and exact

    def __init__(self, values: Any, *, shape: Shape = ()) -> None:
        self._define(shape, list(values) if isinstance(values, set | frozenset) else values)

    def _set(self, *definition: Any) -> None:
        values = _numbers(definition[0], "values")
        if values.ndim != 1 or not values.size:
            raise ValueError(
                f"its catalogue is empty or not flat (shape {values.shape}). "
                "Give a list of one or more numbers."
            )
        if is_traced(values):
            assign(self, values=jnp.sort(values))
            return
        values = np.unique(values)
        with np.errstate(over="ignore"):
            rounded = values.astype(np.float32)
        if len(np.unique(rounded)) < len(values) or np.isinf(rounded).any():
            fault = "float32 cannot tell its catalogue values apart. Merge or rescale them"
            assign(self, float32_fault=fault)
        ticks = values * 1024
        exact = np.all(ticks == np.round(ticks)) and np.abs(ticks).max() < 2**23
        even = exact and len(set(np.diff(ticks))) == 1
        assign(self, values=values, spacing=float(values[1] - values[0]) if even else None)

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, self.values.shape[-1] - 1.0

    def decode(self, coordinates: Array) -> Array:
        if self.spacing is not None:  # whole numbers or sixteenths, say: faster than a table
            return self.values[0] + self.spacing * coordinates
        return _look_up(self.values, coordinates)

    def encode(self, value: Any) -> Any:
        return _match([self.values], [value])


@register
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Choice(Variable):
    """One of several options that have no order.

    Given a list of labels, the model sees the option's integer index. Given
    `{label: {property: number}}` or a DataFrame, it sees a dict of the row's properties.
    Reports show the label.
    """

    labels: tuple[Hashable, ...] = static(default=())
    table: dict[Any, Any] | None = None
    # 1, 1.0 and True are equal, so without their types JAX's cache would swap such labels.
    label_types: tuple[type, ...] = static(default=(), repr=False)
    ordered: ClassVar[bool] = False

    def __init__(self, options: Any, *, shape: Shape = ()) -> None:
        self._define(shape, options)

    def _set(self, *definition: Any) -> None:
        (options,) = definition
        if isinstance(options, str | set | frozenset) or not hasattr(options, "__iter__"):
            raise TypeError(f"its options are {options!r}. Give a list of labels, or a table.")
        if hasattr(options, "columns"):
            labels, rows = options.index.tolist(), options.to_dict("records")
        else:
            labels = options.tolist() if hasattr(options, "tolist") else list(options)
            rows = list(options.values()) if isinstance(options, Mapping) else None
        if not labels:
            raise ValueError("its catalogue of options is empty. Give at least one.")
        if not all(isinstance(label, Hashable) for label in labels):
            raise TypeError("its labels must be hashable. Use strings, numbers or tuples.")
        if len(set(labels)) < len(labels):
            raise ValueError("two of its options share a label. Give each its own.")
        assign(self, labels=tuple(labels), label_types=tuple(map(type, labels)))
        if rows is not None:
            assign(self, table=self._columns(rows))

    def _columns(self, rows: list[Any]) -> dict[Any, Any]:
        for label, row in zip(self.labels, rows, strict=True):
            if not isinstance(row, Mapping) or not row or set(row) != set(rows[0]):
                raise ValueError(
                    f"option {label!r} is {row!r}. Give every option a dict with the same "
                    "properties, as in {label: {property: number}}."
                )
        return {
            name: _numbers([row[name] for row in rows], f"values of {name!r}") for name in rows[0]
        }

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, len(self.labels) - 1.0

    def decode(self, coordinates: Array) -> PyTree:
        if self.table is None:
            return coordinates.astype(jnp.int32)
        return {name: _look_up(column, coordinates) for name, column in self.table.items()}

    def encode(self, value: Any) -> Any:
        """Accept a label, or what the model sees: an array of indices, or a row's properties."""
        if isinstance(value, Mapping) and self.table is not None:
            return _match(list(self.table.values()), [value[name] for name in self.table])
        if isinstance(value, jax.Array | np.ndarray) and value.dtype.kind in "iuf":
            return as_floats(value)
        if isinstance(value, Hashable) and value in self.labels:
            return as_floats(self.labels.index(value))
        if isinstance(value, list | tuple | np.ndarray):
            return as_floats([self.encode(element) for element in value])
        return as_floats(value if isinstance(value, int | np.integer) else np.nan)
