"""Results as tables for people."""

import textwrap
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..model.pytree import PyTree, path_name
from . import export
from .export import abridged
from .fields import ResultFields
from .labels import output_columns
from .status import Status

_MOST_ROWS = 40
_MOST_BATCH_ROWS = 10
_MOST_COLUMNS = 12
_MOST_ELEMENTS = 6  # of an output that is listed in full


def _cell(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray | np.generic) else value
    return f"{value + 0.0:.7g}" if isinstance(value, float) else str(value)


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """The first column is aligned left and the others right."""
    cells = [list(header), *([_cell(value) for value in row] for row in rows)]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ([row[0].ljust(first), *map(str.rjust, row[1:], widths)] for row in cells)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def table_of(columns: dict[str, np.ndarray]) -> str:
    """Numbered rows, with the middle of a long or wide table left out."""
    names = abridged(list(columns), _MOST_COLUMNS, "...")
    numbers = abridged(range(len(columns["objective"])), _MOST_BATCH_ROWS, "...")
    rows = [[i, *("..." if "..." in (i, n) else columns[n][i] for n in names)] for i in numbers]
    return table(["", *names], rows)


def _constraint_table(result: ResultFields) -> str:
    labels = result._labels
    values = labels.constraint_columns(result.inequalities, result.equalities)
    prices = (price for _, price in labels.constraint_columns(*result.multipliers))
    flags = map(np.asarray, (labels.layout.is_equality, result._broken, result._active))
    rows = []
    for (name, value), price, equality, broken, active in zip(values, prices, *flags, strict=True):
        state = "BROKEN" if broken else "equality" if equality else "active" if active else ""
        rows.append([name, f"{0 - value:.4g}", state, f"{price:.5g}" if price else ""])
    header = ["constraint", "slack", "state", "shadow price"]
    count = len(rows)
    if count <= _MOST_ROWS:
        return table(header, rows)
    rows = sorted(rows, key=lambda row: (row[2] != "BROKEN", not row[2]))[: _MOST_ROWS // 2]
    return f"{table(header, rows)}\n... and {count - len(rows):,} more; to_dict() has them all"


def _output_table(outputs: PyTree) -> str:
    """A large array gets one row, with its range."""
    rows: list[tuple[str, Any]] = []
    for path, leaf in jax.tree.leaves_with_path(outputs):
        name = path_name(path, "output")
        if np.size(leaf) <= _MOST_ELEMENTS:
            rows += output_columns({name: leaf}, 0)
            continue
        name, sizes = (f"|{name}|", np.abs(leaf)) if np.iscomplexobj(leaf) else (name, leaf)
        extent = f"{_cell(np.min(np.asarray(sizes)))} to {_cell(np.max(np.asarray(sizes)))}"
        rows.append((f"{name} ({' x '.join(map(str, np.shape(leaf)))})", extent))
    return table(["output", "value"], abridged(rows, _MOST_ROWS, ("...", "...")))


def single_report(result: ResultFields) -> str:
    status = Status(int(result.status))
    labels = result._labels
    goal = "maximum" if labels.maximize else "minimum"
    heading = (
        f"{status.name.lower()}: {goal if result.feasible else 'objective'} "
        f"{_cell(np.asarray(result.objective))} after {int(result.evaluations):,} evaluations"
    )
    if status is not Status.SUCCESS:
        heading += "\n" + textwrap.fill(export.message(result), 88)
    variables = abridged(
        list(labels.variable_columns(result.x, result._position)), _MOST_ROWS, ("...", "...")
    )
    parts = [heading, table(["variable", "value"], variables)]
    if labels.layout.size:
        parts.append(_constraint_table(result))
    if jax.tree.leaves(result.outputs):
        parts.append(_output_table(result.outputs))
    return "\n\n".join(parts)


def batch_report(result: ResultFields) -> str:
    feasible = np.asarray(result.feasible)
    shape = np.shape(result.objective)
    heading = f"{' x '.join(f'{n:,}' for n in shape)} instances, {feasible.sum():,} feasible"
    if feasible.any():
        objective = np.asarray(result.objective)[feasible]
        heading += f", objective from {_cell(objective.min())} to {_cell(objective.max())}"
    return f"{heading}\n\n{table_of(export.design_columns(result, {}))}"
