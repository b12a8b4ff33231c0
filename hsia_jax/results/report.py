"""Results as tables for people."""

import itertools
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..pytree import PyTree, path_name
from . import export
from .export import abridged
from .fields import RUNAWAY, DesignFields, ResultFields
from .labels import decimal, output_columns
from .margins import Margin, margins, tightest_first
from .status import EVALUATION, Status

_SIDES = {-1: "lower", 1: "upper"}
_MOST_ROWS = 40
_MOST_CONSTRAINTS = 20
_MOST_BATCH_ROWS = 10
_MOST_COLUMNS = 12
_MOST_ELEMENTS = 6  # of an output that is listed in full


def _cell(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray | np.generic) else value
    return f"{value + 0.0:.7g}" if isinstance(value, float) else str(value)


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Format a text table, with the first column aligned left and the others right."""
    cells = [list(header), *([_cell(value) for value in row] for row in rows)]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ([row[0].ljust(first), *map(str.rjust, row[1:], widths)] for row in cells)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def table_of(columns: dict[str, np.ndarray], evenly: bool = False) -> str:
    """Format columns as numbered rows. A long table shows its ends, or rows spread `evenly`."""
    names = abridged(list(columns), _MOST_COLUMNS, "...")
    count = len(next(iter(columns.values())))
    numbers = abridged(range(count), _MOST_BATCH_ROWS, "...")
    if evenly:
        numbers = np.unique(
            np.linspace(0, count - 1, _MOST_BATCH_ROWS).round().astype(int)
        ).tolist()
    rows = [[i, *("..." if "..." in (i, n) else columns[n][i] for n in names)] for i in numbers]
    return table(["", *names], rows)


def _constraint_table(result: ResultFields) -> str:
    """Tabulate the constraints in order or, if there are many, the broken and tightest first."""
    found = margins(result)
    shown, rest = found, []
    if len(found) > _MOST_CONSTRAINTS:
        found = tightest_first(found)
        # The first of each array keeps a place, so that one long array cannot hide the others.
        leaders = {m.group: m for m in reversed(found) if m.state in ("BROKEN", "active")}
        kept = sorted(found, key=lambda m: leaders.get(m.group) is not m)[:_MOST_CONSTRAINTS]
        names = {m.name for m in kept}
        shown, rest = ([m for m in found if (m.name in names) == side] for side in (True, False))
    rows = [[m.name, f"{m.slack:.4g}", m.state, f"{m.price:.5g}" if m.price else ""] for m in shown]
    header = ["constraint", "slack", "state", "shadow price"]
    width = len(header) if hasattr(result, "multipliers") else -1
    text = table(header[:width], [row[:width] for row in rows])
    return f"{text}\n\n{_summary(rest)}" if rest else text


def _summary(rest: list[Margin]) -> str:
    groups: dict[str, list[Margin]] = {}
    for margin in rest:
        groups.setdefault(margin.group, []).append(margin)
    rows: list[list[Any]] = []
    for name, group in groups.items():
        counts = [sum(m.state == state for m in group) or "" for state in ("BROKEN", "active")]
        rows.append([name, len(group), f"{group[0].slack:.4g}", *counts])
    header = [f"{len(rest):,} more", "count", "tightest slack", "broken", "active"]
    text = table(header, abridged(rows, _MOST_CONSTRAINTS, ["..."] * len(header)))
    return f"{text}\nto_dict() has them all"


def _filled(words: str) -> str:
    """Wrap a paragraph, and keep any call in it on one line."""
    whole = re.sub(r"\w+\(.*?\)", lambda call: call[0].replace(" ", "\0"), words)
    return textwrap.fill(whole, 88).replace("\0", " ")


def _agreement(result: ResultFields, swarms: int) -> str:
    assert result._agreeing is not None
    count = int(result._agreeing)
    if advice := export.advice(result):
        reached = f"only {count} of {swarms} swarms reached this design, so a better one may exist"
        return f"The search ended because its work ran out, and {reached}. {advice}"
    if count > 1:
        return f"{count} of {swarms} swarms agree on it."
    if swarms == 1:
        return "It comes from 1 swarm. Raise `swarms` to see whether others agree."
    return (
        f"Only {count} of {swarms} swarms reached it and no others agree, so a better design may "
        "exist. Raise `steps` or `swarms`."
    )


def _distance(result: ResultFields) -> str:
    bound, gap = _cell(np.asarray(result.bound)), f"{100 * float(result.gap):.2g}%"
    ending = "settled" if result.settled else "stopped before it settled"
    words = f"The search {ending}. No design is better than the bound {bound}, so the gap is {gap}."
    is_spent = result.status == Status.SUCCESS.value and not result.settled
    return words + " A larger `effort` may close it." * bool(is_spent)


def on_bounds(designs: DesignFields, sides: Any) -> str:
    """A paragraph that names the variables that rest on a bound in any of the designs."""
    names = [name for name, _ in designs._labels.variable_columns(designs.x, designs._position)]
    sides = np.asarray(sides).reshape(-1, len(names))
    lines = []
    for side, word in _SIDES.items():
        counts = np.sum(sides == side, 0)
        found = [
            name + f" (in {count:,} of {len(sides):,})" * bool(count < len(sides))
            for name, count in zip(names, counts, strict=True)
            if count
        ]
        lines += [f"at {word} bound: {', '.join(abridged(found, _MOST_COLUMNS, '...'))}"] * bool(
            found
        )
    return "\n\n" * bool(lines) + "\n".join(lines)


def _variable_table(result: ResultFields) -> str:
    pairs = zip(np.asarray(result._unused), np.asarray(result._side), strict=True)
    words = {0: "", RUNAWAY: "runs away", -RUNAWAY: "runs away"}
    words |= {side: f"at {word} bound" for side, word in _SIDES.items()}
    marks = ["unused" if unused else words[side] for unused, side in pairs]
    marked = itertools.zip_longest(export.described(result), marks, fillvalue="")
    rows = [(*row, mark) for row, mark in marked]
    text = table(["variable", "value", ""], abridged(rows, _MOST_ROWS, ("...", "...", "")))
    return text + on_bounds(result, result._side * ~result._unused) * (len(rows) > _MOST_ROWS)


def _output_table(outputs: PyTree) -> str:
    """Tabulate the outputs. A large array gets one row, with its range."""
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


def single_report(result: ResultFields, swarms: int) -> str:
    status = Status(int(result.status))
    labels = result._labels
    is_answer = result.feasible and status is not Status.UNBOUNDED
    goal = "maximum" if labels.maximize else "minimum"
    heading = (
        f"{status.name.lower()}: {goal if is_answer else 'objective'} "
        f"{_cell(np.asarray(result.objective))} after {int(result.evaluations):,} evaluations, "
        f"by {labels.search}"
    )
    if labels.search == EVALUATION:
        name = "feasible" if result.feasible else status.name.lower()
        heading = f"{name}: objective {_cell(np.asarray(result.objective))}, as given"
    if status is not Status.SUCCESS or result.exhaustive or labels.is_too_large:
        heading += "\n" + _filled(export.message(result))
    if is_answer and result._agreeing is not None:
        heading += "\n" + _filled(_agreement(result, swarms))
    elif is_answer and np.isfinite(float(result.bound)) and not result.exhaustive:
        heading += "\n" + _filled(_distance(result))
    return "\n\n".join([heading, _variable_table(result), *value_tables(result)])


def value_tables(design: Any) -> list[str]:
    """The tables of one design's constraints and of its outputs, where it has any."""
    tables = [_constraint_table(design)] if design._labels.layout.size else []
    return tables + ([_output_table(design.outputs)] if jax.tree.leaves(design.outputs) else [])


def batch_report(result: ResultFields) -> str:
    feasible = np.asarray(result.feasible)
    shape = np.shape(result.objective)
    heading = f"{' x '.join(f'{n:,}' for n in shape)} instances, {feasible.sum():,} feasible"
    if feasible.any():
        objective = np.asarray(result.objective)[feasible]
        heading += f", objective from {_cell(objective.min())} to {_cell(objective.max())}"
    if endless := np.sum(result.status == Status.UNBOUNDED.value):
        heading += f", {endless:,} unbounded"
    heading += f", by {result._labels.search}"
    if np.isfinite(np.asarray(result.bound)).any() and not np.all(result.exhaustive):
        gap = np.max(np.asarray(result.gap), where=feasible, initial=0)
        heading += f"\n{np.sum(result.settled):,} settled, and the largest gap is {100 * gap:.2g}%"
    sides = np.asarray(result._side) * (feasible[..., None] & ~np.asarray(result._unused))
    return f"{heading}\n\n{table_of(export.design_columns(result, {}))}{on_bounds(result, sides)}"


def alternatives_report(result: ResultFields) -> str:
    """A row for each feasible design, with how far it is behind the best."""
    count = int(np.sum(result.feasible))
    if not count:
        return single_report(jax.tree.map(lambda leaf: leaf[0], result), 1)
    result = jax.tree.map(lambda leaf: np.asarray(leaf)[:count], result)
    objective = decimal(result.objective)
    gaps = np.abs(objective - objective[0])
    behind = [f"{gap / abs(objective[0]):.2%}" if objective[0] else f"{gap:.4g}" for gap in gaps]
    named = result._labels.variable_columns(result.x, result._position)
    columns = [
        (name, ["unused" if flag else value for value, flag in zip(values, unused, strict=True)])
        for (name, values), unused in zip(named, result._unused.T, strict=True)
    ]
    if len(columns) > _MOST_COLUMNS:  # then only those that tell the designs apart
        columns = [(name, values) for name, values in columns if len(set(values)) > 1]
    columns = abridged(columns, _MOST_COLUMNS, ("...", ["..."] * count))
    names, cells = zip(("objective", objective), ("behind", behind), *columns, strict=True)
    among = "of all" if result.exhaustive[0] else "found"
    heading = f"the best {count} {among}, with different discrete choices"
    rows = [[rank, *row] for rank, row in enumerate(zip(*cells, strict=True), 1)]
    bounds = on_bounds(result, result._side * ~result._unused)
    return f"{heading}\n\n{table(['', *names], rows)}{bounds}"
