"""Variables that pick from a list. Their coordinate is the index."""

import dataclasses
from collections.abc import Hashable, Mapping
from numbers import Number
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..pytree import PyTree, as_floats, assign, float_type, register, static
from ..tables.cells import Fault, is_text, read_numbers, unpadded
from ..tables.table import from_frame, from_rows, repeated
from ..xla.tracers import is_traced
from .base import FLOAT32, Shape, Variable, finite_numbers

# From this length, an even catalogue is decoded by arithmetic, and so has a structure of its own.
_LONG = 32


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
    spacing: Any = dataclasses.field(default=None, repr=False)  # the step, if uniform and exact

    def __init__(self, values: Any, *, shape: Shape = ()) -> None:
        self._define(shape, list(values) if isinstance(values, set | frozenset) else values)

    def _set(self, *definition: Any) -> None:
        values = finite_numbers(self._read(definition[0]), "values")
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
        even = exact and len(values) >= _LONG and len(set(np.diff(ticks))) == 1
        assign(self, values=values, spacing=float(values[1] - values[0]) if even else None)

    def _read(self, given: Any) -> Any:
        """Parse a flat sequence as a column of a table, so that bad cells get the same messages."""
        if (
            isinstance(given, jax.Array)
            or is_traced(given)
            or np.ndim(np.array(given, object)) != 1
            or not len(given)
        ):
            return given
        if is_text(cells := list(given)):
            return given
        numbers, fault = read_numbers(
            cells, given.index if hasattr(given, "iloc") else range(len(cells))
        )
        if fault and fault.fatal:
            raise ValueError(f"its catalogue {fault.words}")
        assign(self, doubts=(f"its catalogue {fault.words}",) if fault else ())
        return numbers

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
    `{label: {property: number}}` or a DataFrame, it sees a dict of the row's numbers.
    Reports show the label and the row's text. docs/modelling.md says how a table is read.
    """

    labels: tuple[Hashable, ...] = static(default=())
    table: dict[Any, Any] | None = None
    # 1, 1.0 and True are equal, so without their types JAX's cache would swap such labels.
    label_types: tuple[type, ...] = static(default=(), repr=False)
    padded_labels: tuple[Hashable, ...] = static(default=(), repr=False)  # as given, if they differ
    text: tuple[tuple[Any, tuple[str, ...]], ...] = static(default=(), repr=False)
    faults: tuple[tuple[Any, Fault], ...] = static(default=(), repr=False)
    columns: str = static(default="", repr=False)  # the column names, for error messages
    ordered: ClassVar[bool] = False

    def __init__(self, options: Any, *, shape: Shape = ()) -> None:
        self._define(shape, options)

    def _set(self, *definition: Any) -> None:
        (options,) = definition
        if isinstance(options, str | set | frozenset) or not hasattr(options, "__iter__"):
            raise TypeError(f"its options are {options!r:.60}. Give a list of labels, or a table.")
        if hasattr(options, "columns") or (isinstance(options, Mapping) and options):
            table = (from_rows if isinstance(options, Mapping) else from_frame)(options)
            given = table.labels
            labels = given if isinstance(options, Mapping) else list(map(unpadded, given))
            if len(set(given)) == len(given) > len(set(labels)):  # only padding tells them apart
                doubt = f"two of its rows are named {repeated(labels)!r:.40}. Rename one of them."
                labels, table = given, table._replace(doubts=(*table.doubts, doubt))
            assign(self, table=table.numbers, text=table.text, faults=table.faults)
            assign(self, columns=table.hint, doubts=table.doubts)
        else:
            given = labels = options.tolist() if hasattr(options, "tolist") else list(options)
            assign(self, doubts=_numbers_as_labels(options, labels))
        self._set_labels(labels)
        self._check_labels_differ()
        assign(self, padded_labels=() if given == labels else tuple(given))

    def _set_labels(self, labels: list[Any]) -> None:
        if not labels:
            raise ValueError("its catalogue of options is empty. Give at least one.")
        if not all(isinstance(label, Hashable) for label in labels):
            raise TypeError("its labels must be hashable. Use strings, numbers or tuples.")
        assign(self, labels=tuple(labels), label_types=tuple(map(type, labels)))

    def _check_labels_differ(self) -> None:
        if len(set(self.labels)) < len(self.labels):
            raise ValueError(
                f"two of its options share a label, {repeated(self.labels)!r:.40}. Give each its "
                "own." + "".join(f" Also, {doubt}" for doubt in self.doubts)
            )

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, len(self.labels) - 1.0

    def decode(self, coordinates: Array) -> PyTree:
        if self.table is None:
            return coordinates.astype(jnp.int32)
        row = {name: _look_up(column, coordinates) for name, column in self.table.items()}
        return {unpadded(name): value for name, value in row.items()} | row

    def why_unreadable(self, column: Any) -> str | None:
        cells = dict(self.text).get(unpadded(column))
        if cells is None:
            return None
        fault = read_numbers(cells, self.labels)[1]
        return (
            f"the model reads column {column!r}, which is text: it {fault and fault.words} To use "
            "text, make a column of numbers from it, as in t['coated'] = t['finish'] == 'zinc'."
        )

    def encode(self, value: Any) -> Any:
        """Accept a label, or what the model sees: an array of indices, or a row's properties."""
        if isinstance(value, Mapping) and self.table is not None:
            unread = {name for name, fault in self.faults if fault.fatal}
            names = [name for name in self.table if unpadded(name) not in unread]
            values = [value[name if name in value else unpadded(name)] for name in names]
            return _match([self.table[name] for name in names], values)
        if isinstance(value, jax.Array | np.ndarray) and value.dtype.kind in "iuf":
            return as_floats(value)
        for labels in (self.labels, self.padded_labels):
            if isinstance(value, Hashable) and value in labels:
                return as_floats(labels.index(value))
        if isinstance(value, list | tuple | np.ndarray):
            return as_floats([self.encode(element) for element in value])
        return as_floats(value if isinstance(value, int | np.integer) else np.nan)


def _numbers_as_labels(options: Any, labels: list[Any]) -> tuple[str, ...]:
    """A warning if the labels are numbers other than their indices, which the model sees."""
    are_numbers = all(isinstance(label, Number) for label in labels)
    if not are_numbers or labels == list(range(len(labels))):
        return ()
    table = "series.to_frame()" if hasattr(options, "iloc") else "{label: {property: number}}"
    return (
        f"the model sees the index of an option (0, 1, ...), not a number such as {labels[-1]}. "
        f"For the numbers, use Discrete, or give Choice a table, as in {table}.",
    )
