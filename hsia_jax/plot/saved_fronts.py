"""Reading a front's objectives and discrete variables, from itself or from what it exported."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import Front
from ..results.front import objective_columns

_MOST_OBJECTIVES = 4
_NOT_VARIABLES = ("inequalities.", "equalities.", "outputs.")
_EMPTY = "This front has no feasible design, so there is nothing to draw."


class Discrete(NamedTuple):
    name: str
    values: np.ndarray  # as they are shown
    order: np.ndarray  # anything that sorts as they do


def columns_of(front: Any) -> tuple[dict[str, np.ndarray], list[Discrete]]:
    """The objectives by name, and the discrete variables."""
    if isinstance(front, Front):
        return _of_front(front[:])
    if isinstance(front, Mapping) and {"points", "status"} <= front.keys():
        return _of_points(front["points"])
    if hasattr(front, "keys") and len(front.keys()) >= 2 and not _is_a_result(front):
        return _of_table({str(name): np.asarray(front[name]) for name in front})
    raise TypeError(
        "This plot shows a front. Pass what hsia_jax.pareto returned, or its to_dict() or "
        "to_columns()."
    )


def _is_a_result(data: Any) -> bool:
    return all(name in data for name in ("objective", "feasible"))


def _of_front(designs: Front) -> tuple[dict[str, np.ndarray], list[Discrete]]:
    if not len(designs):
        raise ValueError(_EMPTY)
    labels, position = designs._labels, designs._position
    pairs = zip(labels.variable_columns(designs.x, position), position.T, strict=True)
    columns = (Discrete(*column, np.asarray(order)) for column, order in pairs)
    return objective_columns(designs), list(itertools.compress(columns, labels.discrete))


def _of_points(points: list[dict[str, Any]]) -> tuple[dict[str, np.ndarray], list[Discrete]]:
    if not points:
        raise ValueError(_EMPTY)

    def columns(field: str) -> dict[str, np.ndarray]:
        rows = [dict(_cells(point[field], field, "")) for point in points]
        return {name: np.array([row.get(name) for row in rows]) for name in rows[0]}

    return columns("objective"), _likely_discrete(columns("x"))


def _cells(value: Any, root: str, name: str) -> Iterator[tuple[str, Any]]:
    """The entries of nested dicts and lists, named as `to_columns` would name them."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _cells(inner, root, f"{name}.{key}" if name else str(key))
    elif isinstance(value, list):
        for place, inner in enumerate(value):
            yield from _cells(inner, root, f"{name or root}[{place}]")
    else:
        yield name or root, value


def _of_table(table: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[Discrete]]:
    """The objectives are the fewest leading columns in which no design dominates another."""
    if not np.size(next(iter(table.values()))):
        raise ValueError(_EMPTY)
    names = [name for name in table if not name.startswith((*_NOT_VARIABLES, "Unnamed: "))]
    names = names[1:] if names[:1] == ["index"] else names  # as a data frame numbers its rows
    numeric = list(itertools.takewhile(lambda name: table[name].dtype.kind in "iuf", names))
    for count in range(2, min(len(numeric), _MOST_OBJECTIVES) + 1):
        if _is_a_front(np.column_stack([table[name] for name in names[:count]])):
            variables = {name: table[name] for name in names[count:]}
            return {name: table[name] for name in names[:count]}, _likely_discrete(variables)
    raise ValueError(
        "The first columns of this table are not the objectives of one front. Keep them first, as "
        "to_columns() has them, or pass what to_dict() gave."
    )


def _is_a_front(values: np.ndarray) -> bool:
    """Whether no row dominates another, for some choice of the columns to maximise."""
    gaps = values[:, None] - values[None]
    choices = itertools.product((1, -1), repeat=values.shape[1])
    return any(not np.any(np.all(x * gaps <= 0, -1) & gaps.any(-1)) for x in choices)


def _likely_discrete(variables: dict[str, np.ndarray]) -> list[Discrete]:
    """Saved data has no kinds. Words and whole numbers are discrete, as are numbers that recur."""

    def recur(values: np.ndarray) -> bool:
        return bool(np.median(np.unique_counts(values).counts) > 1)

    return [
        Discrete(name, values, values.astype(str) if values.dtype == object else values)
        for name, values in variables.items()
        if name.rpartition(".")[0] not in variables  # which would make it a table's text
        and (values.dtype.kind != "f" or recur(values))
    ]
