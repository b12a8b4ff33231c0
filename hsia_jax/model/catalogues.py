"""Variables that pick from a list. Their coordinate is the index."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..xla.tracers import is_traced
from .pytree import PyTree, as_floats, assign, float_type, register, static
from .variables import FLOAT32, Shape, Variable, finite_numbers


def _look_up(table: ArrayLike, coordinates: Array) -> Array:
    index = coordinates.astype(jnp.int32)
    return jnp.asarray(table).at[index].get(mode="clip", wrap_negative_indices=False)


def _match(columns: list[Any], values: list[Any]) -> Any:
    """The row of a table that holds the values, or the nearest row if either is traced."""
    values = [as_floats(value) for value in values]
    distance = sum(
        abs(value[..., None] - column) / (abs(column) + float(FLOAT32.tiny))
        for column, value in zip(columns, values, strict=True)
    )
    if is_traced(distance):
        return jnp.argmin(distance, -1).astype(float_type())
    found = np.min(distance, -1) <= len(columns) * FLOAT32.eps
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
        values = finite_numbers(definition[0], "values")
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

    def relax(self, coordinates: Array) -> Array:
        return self.decode(coordinates)

    def locate(self, relaxed: Array) -> Array:
        below = jnp.sum(relaxed[..., None] > self.values[1:-1], -1)
        low, high = (_look_up(self.values, below + step) for step in (0, 1))
        return below + (relaxed - low) / jnp.where(high > low, high - low, 1)

    def decode_relaxed(self, relaxed: Array) -> Array:
        return relaxed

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
            labels = options.index.tolist()
            rows = options.to_dict("records")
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
        columns = {name: [row[name] for row in rows] for name in rows[0]}
        return {name: finite_numbers(c, f"values of {name!r}") for name, c in columns.items()}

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
