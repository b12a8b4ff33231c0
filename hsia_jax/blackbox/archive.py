"""The values told to `AskTell`: checking them, and remembering every design."""

from collections.abc import Sized
from typing import Any

import jax
import numpy as np

from ..model.pytree import PyTree, path_name
from .host_swarm import excess_of

Shapes = dict[str, tuple[int, ...]]
_ROOTS = {"inequalities": "g", "equalities": "h"}


def by_name(tree: PyTree, root: str) -> dict[str, np.ndarray]:
    """One design's constraint values. A plain list of numbers counts as one array."""

    def is_numbers(node: Any) -> bool:
        return (
            isinstance(node, list | tuple)
            and not hasattr(node, "_fields")
            and all(map(np.isscalar, node))
        )

    named = {}
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_numbers):
        name = path_name(path, root)
        if np.asarray(leaf).dtype.kind not in "iuf":
            raise TypeError(
                f"Constraint '{name}' is {leaf!r}. Give the amount `g` as a number, not `g <= 0`."
            )
        named[name] = np.asarray(leaf, float)
    return dict(sorted(named.items()))


def flat(named: dict[str, np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(value.ravel() for value in named.values())])


def _per_design(role: str, told: Any, count: int) -> list[Any]:
    if told is None:
        return [None] * count
    columns = list(told.values()) if isinstance(told, dict) else [told]
    for column in columns:
        length = len(column) if isinstance(column, Sized) and np.iterable(column) else None
        if length != count:
            raise ValueError(
                f"`tell` got {'no sequence of' if length is None else length} values for `{role}`, "
                f"but `ask` gave {count} designs. Tell one for each, in order, with NaN for a "
                "failed evaluation. Nothing was recorded."
            )
    if isinstance(told, dict):
        return [dict(zip(told, row, strict=True)) for row in zip(*columns, strict=True)]
    return list(told)


class Archive:
    """Each evaluated position, with its objective and then its told constraints."""

    def __init__(self, inequality_tolerance: float, equality_tolerance: float) -> None:
        self.tolerances = inequality_tolerance, equality_tolerance
        self.rows: dict[bytes, np.ndarray] = {}
        self.shapes: dict[str, Shapes] | None = None  # known from the first that did not fail

    def __contains__(self, position: np.ndarray) -> bool:
        return (position + 0.0).tobytes() in self.rows

    @property
    def counts(self) -> list[int]:
        """Of inequalities and of equalities."""
        shapes = self.shapes or {role: {} for role in _ROOTS}
        return [sum(int(np.prod(s)) for s in shapes[role].values()) for role in _ROOTS]

    def values(self, positions: np.ndarray) -> np.ndarray:
        """Of shape `(designs, 1 + constraints)`; NaN for a failed or unknown design."""
        table = np.full((len(positions), 1 + sum(self.counts)), np.nan)
        for row, position in zip(table, positions, strict=True):
            known = self.rows.get((position + 0.0).tobytes(), row)
            row[: len(known)] = known
        return table

    def excess(self, constraints: np.ndarray) -> np.ndarray:
        is_equality = np.repeat([False, True], self.counts)
        return excess_of(constraints, is_equality, np.repeat(self.tolerances, self.counts))

    def positions(self, size: int) -> np.ndarray:
        return np.frombuffer(b"".join(self.rows)).reshape(-1, size)

    def add(self, positions: np.ndarray, rows: Any) -> None:
        self.rows |= {(p + 0.0).tobytes(): row for p, row in zip(positions, rows, strict=True)}

    def record(
        self, positions: np.ndarray, objective: Any, inequalities: Any, equalities: Any
    ) -> None:
        """Add what was told, or raise and add nothing."""
        count = len(positions)
        shapes = self.shapes
        rows = []
        objectives = _per_design("objective", () if objective is None else objective, count)
        told = {"inequalities": inequalities, "equalities": equalities}
        entries = zip(*(_per_design(role, told[role], count) for role in _ROOTS), strict=True)
        for value, entry in zip(objectives, entries, strict=True):
            if value is not None and (np.ndim(value) or np.asarray(value).dtype.kind not in "iuf"):
                raise TypeError(f"An objective is {value!r}. Tell one number for each design.")
            if value is None or not np.isfinite(value):
                rows.append(np.array([np.nan]))
                continue
            named = {role: by_name(e, _ROOTS[role]) for role, e in zip(_ROOTS, entry, strict=True)}
            found = {
                role: {n: v.shape for n, v in values.items()} for role, values in named.items()
            }
            if found != (shapes := shapes or found):
                raise ValueError(
                    f"`tell` got the constraints {found}, but earlier designs had {shapes}. Tell "
                    "the same ones every time. Nothing was recorded."
                )
            rows.append(np.concatenate([[value], *map(flat, named.values())]))
        self.shapes = shapes
        self.add(positions, rows)
