"""The names and labels that reports need, kept as static data beside a result's numbers."""

import dataclasses
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..model.layout import Layout
from ..model.model import Model
from ..pytree import PyTree, path_name
from ..variables.arrangements import Arrangement
from ..variables.catalogues import Choice
from ..variables.ranges import Binary, Integer


class _Entry(NamedTuple):
    name: str
    shape: tuple[int, ...]
    counted: bool  # shown as an integer
    discrete: bool
    labels: tuple[tuple[type, Hashable], ...] | None
    text: tuple[tuple[Any, tuple[str, ...]], ...]  # the text columns of its table


@dataclasses.dataclass(frozen=True)
class Labels:
    structure: Any
    entries: tuple[_Entry, ...]
    layout: Layout
    maximize: bool
    search: str = "swarms"
    quorum: int = 0  # swarms that must agree for a default search to end before its work does
    effort: float = 1.0  # of that search
    is_too_large: bool = False  # for its real variables to be polished
    are_alternatives: bool = False  # whether the first axis holds those of one instance

    @classmethod
    def of(cls, model: Model) -> "Labels":
        return cls.of_space(model.space, model.layout, model.maximize)

    @classmethod
    def of_space(cls, space: Any, layout: Layout, maximize: bool) -> "Labels":
        entries = tuple(
            _Entry(
                name,
                v.shape,
                isinstance(v, Integer | Binary | Arrangement),
                v.discrete,
                tuple(zip(v.label_types, v.labels, strict=True)) if isinstance(v, Choice) else None,
                v.text if isinstance(v, Choice) else (),
            )
            for name, v, _ in space.parts()
        )
        return cls(space.structure, entries, layout, maximize)

    @property
    def discrete(self) -> np.ndarray:
        return np.concatenate([np.full(e.shape, e.discrete).ravel() for e in self.entries])

    def shown(self, x: PyTree, position: Any) -> list[np.ndarray]:
        """Each variable's values for display: integers as such, and labels for a `Choice`."""
        position = np.asarray(position)
        end = 0
        arrays = []
        for entry, value in zip(self.entries, self.structure.flatten_up_to(x), strict=True):
            begin, end = end, end + int(np.prod(entry.shape))
            if entry.labels is None:
                arrays.append(
                    np.nan_to_num(value).astype(np.int64) if entry.counted else decimal(value)
                )
                continue
            options = np.fromiter((label for _, label in entry.labels), object)
            if entry.counted and all(kind is int for kind, _ in entry.labels):
                options = options.astype(np.int64)
            index = position[..., begin:end].astype(int)
            arrays.append(options[index].reshape(position.shape[:-1] + entry.shape))
        return arrays

    def variable_columns(self, x: PyTree, position: Any) -> Iterator[tuple[str, np.ndarray]]:
        for entry, array in zip(self.entries, self.shown(x, position), strict=True):
            yield from _elements(entry.name, entry.shape, array)

    def text_columns(self, position: Any) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the name and cells of each text column, for the chosen rows of the tables."""
        position = np.asarray(position)
        end = 0
        for entry in self.entries:
            begin, end = end, end + int(np.prod(entry.shape))
            index = position[..., begin:end].reshape(position.shape[:-1] + entry.shape)
            for name, rows in _elements(entry.name, entry.shape, index) if entry.text else ():
                for column, cells in entry.text:
                    yield f"{name}.{column}", np.asarray(np.array(cells, object)[rows.astype(int)])

    def constraint_columns(
        self, inequalities: PyTree, equalities: PyTree
    ) -> Iterator[tuple[str, np.ndarray]]:
        named = [
            (path_name(path, root), leaf)
            for root, tree in (("g", inequalities), ("h", equalities))
            for path, leaf in jax.tree.leaves_with_path(tree)
        ]
        for (name, leaf), shape in zip(named, self.layout.shapes, strict=True):
            yield from _elements(name, shape, decimal(leaf))


def output_columns(outputs: PyTree, batch_axes: int) -> Iterator[tuple[str, np.ndarray]]:
    for path, leaf in jax.tree.leaves_with_path(outputs):
        name = path_name(path, "output")
        yield from _elements(name, np.shape(leaf)[batch_axes:], decimal(leaf))


def decimal(numbers: Any) -> np.ndarray:
    """Float64 numbers that print as the originals do: float32's 0.283 stays 0.283."""
    numbers = np.asarray(numbers)
    return numbers.astype(str).astype(float) if numbers.dtype == np.float32 else numbers


def _elements(
    name: str, shape: tuple[int, ...], array: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    for index in np.ndindex(shape):
        yield name + (str(list(index)) if index else ""), array[(..., *index)]
