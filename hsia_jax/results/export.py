"""Results as plain data."""

import itertools
import math
from collections.abc import Container, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from ..pytree import PyTree
from .fields import RUNAWAY, DesignFields, ResultFields
from .labels import decimal, output_columns
from .status import (
    CERTAIN,
    EVALUATED,
    EVALUATION,
    NONE_FEASIBLE,
    SPARE,
    TOO_LARGE,
    USE_FLOAT64,
    Status,
)

_MOST_NAMES = 8


def _status_names(result: ResultFields) -> np.ndarray:
    return np.array([status.name.lower() for status in Status])[np.asarray(result.status)]


def broken_names(result: ResultFields) -> list[str]:
    columns = result._labels.constraint_columns(result.inequalities, result.equalities)
    return [
        name
        for (name, _), broken in zip(columns, np.asarray(result._broken), strict=True)
        if broken
    ]


def abridged(items: Sequence[Any], most: int, gap: Any) -> list[Any]:
    return list(items) if len(items) <= most else [*items[: most // 2], gap, *items[-most // 2 :]]


def advice(result: ResultFields) -> str:
    """The call that searches harder, if a default search used all its work and did not settle."""
    labels, stopped_early = result._labels, int(result.status) >= Status.TARGET_REACHED
    if not labels.quorum or result._agreeing is None or stopped_early:
        return ""
    call = f"solve(problem, key, args, effort={10 * labels.effort:g})"
    return f"To search harder, call {call}." * bool(result._agreeing < labels.quorum)


def is_refuted(result: ResultFields) -> bool:
    """Whether it is proven that no design is feasible."""
    return bool(result.bound == (-np.inf if result._labels.maximize else np.inf))


def message(result: ResultFields) -> str:
    status = Status(int(result.status))
    label, names = "Broken", broken_names(result)
    is_certain = result.exhaustive and (result.gap == 0 or is_refuted(result))
    words = CERTAIN.get(status, status.message) if is_certain else status.message
    if result._labels.search == EVALUATION:
        words = EVALUATED.get(status, words)
    elif status is Status.INFEASIBLE and is_refuted(result) and not result.exhaustive:
        words = NONE_FEASIBLE
    elif status is Status.INFEASIBLE and result._labels.are_alternatives and not names:
        return SPARE
    if result._labels.is_too_large and not result.settled:
        words += f" {TOO_LARGE}"
    if status is Status.UNBOUNDED:
        columns = result._labels.variable_columns(result.x, result._position)
        flags = np.abs(result._side) == RUNAWAY
        label, names = (
            "It runs away along",
            [name for name, _ in itertools.compress(columns, flags)],
        )
    elif status is Status.ROUNDING:
        label = "In doubt"
        words += f" {USE_FLOAT64}" * (result._position.dtype == np.float32)
    elif status >= Status.TARGET_REACHED:
        label = "No design is feasible yet. Broken"
    if status is Status.INFEASIBLE and (harder := advice(result)):
        words += f" The search ended because its work ran out. {harder}"
    return f"{words} {label}: {', '.join(abridged(names, _MOST_NAMES, '...'))}." if names else words


def described(designs: DesignFields) -> list[tuple[str, np.ndarray]]:
    """Named columns for the variables, and then for the text in their tables."""
    labels, position = designs._labels, designs._position
    return [*labels.variable_columns(designs.x, position), *labels.text_columns(position)]


def by_name(columns: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """The columns as a dict. One whose name is taken gets a number after it, as in `a (2)`."""
    named: dict[str, Any] = {}
    for name, column in columns:
        names = itertools.chain([name], (f"{name} ({number})" for number in itertools.count(2)))
        named[next(x for x in names if x not in named)] = column
    return named


def beside(columns: Iterable[tuple[str, Any]], others: Container[str]) -> dict[str, Any]:
    """The variables' columns, with `x.` before any name that the others have."""
    return by_name((f"x.{name}" if name in others else name, column) for name, column in columns)


def design_columns(designs: DesignFields, more: dict[str, Any]) -> dict[str, np.ndarray]:
    summary = {"objective": decimal(designs.objective), "feasible": designs.feasible, **more}
    columns = beside(described(designs), summary) | summary
    return {name: np.ravel(column) for name, column in columns.items()}


def value_columns(designs: Any, batch_axes: int) -> dict[str, np.ndarray]:
    """The columns of the constraints and the outputs."""
    labels = designs._labels
    limits = labels.constraint_columns(designs.inequalities, designs.equalities)
    roles = ["equalities" if flag else "inequalities" for flag in labels.layout.is_equality]
    named = [(f"{role}.{name}", x) for (name, x), role in zip(limits, roles, strict=True)]
    named += [(f"outputs.{name}", x) for name, x in output_columns(designs.outputs, batch_axes)]
    return by_name(named)


def shown_design(designs: DesignFields) -> PyTree:
    labels = designs._labels
    return labels.structure.unflatten(labels.shown(designs.x, designs._position))


def result_columns(result: ResultFields) -> dict[str, np.ndarray]:
    more = {
        "status": _status_names(result),
        "violation": decimal(result.violation),
        "bound": decimal(result.bound),
        "gap": decimal(result.gap),
        "settled": result.settled,
        "evaluations": np.asarray(result.evaluations).astype(np.int64),
    }
    return design_columns(result, more | value_columns(result, np.ndim(result.objective)))


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(element) for element in value]
    if isinstance(value, complex):
        return {"real": _plain(value.real), "imag": _plain(value.imag)}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def nested(tree: PyTree) -> Any:
    """Any pytree of arrays as dicts, lists and Python numbers."""
    if tree is None or isinstance(tree, jax.Array | np.ndarray | np.generic):
        return None if tree is None else _plain(decimal(tree).tolist())
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    keys = [getattr(key, "key", getattr(key, "name", None)) for (key,), _ in children]
    values = [nested(child) for _, child in children]
    return values if None in keys else dict(zip(keys, values, strict=True))


def to_dict(result: ResultFields) -> dict[str, Any]:
    labels = result._labels
    data = {
        "x": shown_design(result),
        "objective": result.objective,
        "feasible": result.feasible,
        "status": np.asarray(_status_names(result)),
        "violation": result.violation,
        "inequalities": result.inequalities,
        "equalities": result.equalities,
        "outputs": result.outputs,
        "multipliers": result.multipliers,
        "differentiable": result.differentiable,
        "exhaustive": result.exhaustive,
        "bound": result.bound,
        "gap": result.gap,
        "settled": result.settled,
        "unused": result.unused,
        "evaluations": np.asarray(result.evaluations).astype(np.int64),
    }
    plain = {name: nested(value) for name, value in data.items()}
    if text := by_name((name, x.tolist()) for name, x in labels.text_columns(result._position)):
        plain["text"] = text
    if not np.ndim(result.objective):
        plain |= {"message": message(result), "broken": broken_names(result)}
    return plain
