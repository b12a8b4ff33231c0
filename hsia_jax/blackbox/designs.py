"""Designs as plain Python values, for a model that is not traced."""

import operator
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from ..model.layout import Layout
from ..pytree import PyTree
from ..results.labels import Labels
from ..tables.cells import unpadded
from ..variables.catalogues import Choice
from ..variables.space import Space
from ..xla.reuse.programs import BoundedJit
from .on_host import on_host

_AT_ONCE = 32  # one shape, so that decoding compiles once


@on_host
@BoundedJit
def decode_all(space: Space, positions: Array) -> PyTree:
    return jax.vmap(space.decode)(positions)


class _Row(dict[Any, Any]):
    """A row of a table. Reading one of its unreadable columns raises an error that says why."""

    refusals: Mapping[Any, str]

    def __missing__(self, column: Any) -> Any:
        if column in self.refusals:
            raise ValueError(self.refusals[column])
        raise KeyError(column)


def plain_designs(space: Space, positions: np.ndarray) -> list[Any]:
    labels = Labels.of_space(space, Layout.of(None, None), False)
    designs: list[Any] = []
    for first in range(0, len(positions), _AT_ONCE):
        part = positions[first : first + _AT_ONCE]
        x = decode_all(space, np.resize(part, (_AT_ONCE, space.size)))
        x = jax.tree.map(operator.itemgetter(slice(len(part))), x)
        parts = zip(
            space.parts(), space.structure.flatten_up_to(x), labels.shown(x, part), strict=True
        )
        columns = [
            _rows(name, variable, seen, part[:, where]) if isinstance(seen, dict) else _items(shown)
            for (name, variable, where), seen, shown in parts
        ]
        designs += map(space.structure.unflatten, zip(*columns, strict=True))
    return designs


def _items(column: np.ndarray) -> list[Any]:
    return column.tolist() if column.ndim == 1 else [row.copy() for row in column]


def _rows(name: str, choice: Any, numbers: dict[Any, Any], coordinates: np.ndarray) -> list[Any]:
    index = coordinates.astype(int).reshape(-1, *choice.shape)
    refusals = {
        column: f"Variable '{name}': column {column!r} {fault.words}"
        for column, fault in choice.faults
        if fault.fatal
    }
    columns = {column: np.array(cells, object)[index] for column, cells in choice.text}
    columns |= {column: c for column, c in numbers.items() if unpadded(column) not in refusals}
    rows = [
        dict(zip(columns, row, strict=True))
        for row in zip(*map(_items, columns.values()), strict=True)
    ]
    if refusals:
        rows = list(map(_Row, rows))
        for row in rows:
            row.refusals = refusals  # type: ignore[attr-defined]
    return rows


def doubts_about_tables(space: Space) -> list[str]:
    """Warnings for every doubtful column, since an untraced model might read any of them."""
    return [
        f"Variable '{name}': column {column!r} {fault.words}"
        for name, variable, _ in space.parts()
        if isinstance(variable, Choice)
        for column, fault in variable.faults
        if not fault.fatal
    ]


def fingerprint(design: Any) -> Hashable:
    """A hashable key that is equal for equal designs, even after a trip through pickle or JSON."""
    if isinstance(design, Mapping):
        return frozenset((str(key), fingerprint(value)) for key, value in design.items())
    if hasattr(design, "tolist"):
        return fingerprint(design.tolist())
    if isinstance(design, list | tuple):
        return tuple(map(fingerprint, design))
    if not jax.tree_util.all_leaves([design]):  # one of the user's own containers
        return fingerprint(jax.tree.leaves(design))
    return design


def same_to_15_digits(position: np.ndarray, others: np.ndarray) -> int | None:
    """The place of the nearest of the others, if a spreadsheet could have made it into this one."""
    gaps = np.max(np.abs(others - position) / np.maximum(np.abs(position), 1e-300), 1, initial=0)
    return int(gaps.argmin()) if np.any(gaps <= 2e-14) else None
