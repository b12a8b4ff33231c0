"""Checking the values that `AskTell` is told, in any of the forms that it takes."""

from collections.abc import Sized
from typing import Any

import jax
import numpy as np

from ..model.evaluation import Evaluation
from ..pytree import PyTree, path_name

Shapes = dict[str, dict[str, tuple[int, ...]]]  # by role, then by name
ROOTS = {"inequalities": "g", "equalities": "h", "outputs": "output"}


def by_name(tree: PyTree, root: str) -> dict[str, np.ndarray]:
    """One design's constraints or outputs. A plain list of numbers counts as one array."""

    def is_numbers(node: Any) -> bool:
        return (
            isinstance(node, list | tuple)
            and not hasattr(node, "_fields")
            and all(map(np.isscalar, node))
        )

    def is_leaf(node: Any) -> bool:
        return is_numbers(node) or (node is None and tree is not None and root != ROOTS["outputs"])

    named = {}
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_leaf):
        name = path_name(path, root)
        if leaf is None:
            raise TypeError(f"Constraint '{name}' is None. Give a number, or NaN if it has none.")
        if root == ROOTS["outputs"] and np.asarray(leaf).dtype.kind not in "biuf":
            raise TypeError(f"Output '{name}' is {leaf!r}. Give real numbers.")
        if root != ROOTS["outputs"] and np.asarray(leaf).dtype.kind not in "iuf":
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
                f"but {count} designs. Tell one for each, in order, with NaN for a failed "
                "evaluation, or say which with `designs=`. Nothing was recorded."
            )
    if isinstance(told, dict):
        return [dict(zip(told, row, strict=True)) for row in zip(*columns, strict=True)]
    is_limit = role in ("inequalities", "equalities")
    return [[None] if is_limit and entry is None else entry for entry in told]


def evaluations_from(count: int, objective: Any, *constraints: Any) -> list[Evaluation]:
    """An `Evaluation` for each design, from a sequence of them or a sequence for each field."""
    fields = (() if objective is None else objective, *constraints, None)
    if isinstance(objective, Evaluation):
        fields = _only_once(objective, *constraints)
    columns = [
        _per_design(r, told, count) for r, told in zip(Evaluation._fields, fields, strict=True)
    ]
    return [
        _only_once(value, *limits)
        if isinstance(value, Evaluation)
        else Evaluation._make([value, *limits, outputs])
        for value, *limits, outputs in zip(*columns, strict=True)
    ]


def _only_once(evaluation: Evaluation, *constraints: Any) -> Evaluation:
    """Add the constraints told beside an `Evaluation` to it, refusing a kind given in both."""
    pairs = list(zip(evaluation[1:3], constraints, strict=True))
    if any(a is not None and b is not None for a, b in pairs):
        raise ValueError(
            "`tell` got constraints both in an Evaluation and beside it. Put them all in one "
            "place. Nothing was recorded."
        )
    inequalities, equalities = (b if a is None else a for a, b in pairs)
    return evaluation._replace(inequalities=inequalities, equalities=equalities)


def rows_from(evaluations: list[Evaluation], shapes: Shapes | None) -> tuple[list[Any], Any]:
    """A flat row of objective, constraints and outputs for each evaluation, and their shapes."""
    rows = []
    for value, *trees in evaluations:
        if value is not None and (np.size(value) != 1 or np.asarray(value).dtype.kind not in "iuf"):
            raise TypeError(f"An objective is {value!r}. Tell one number for each design.")
        if value is None or not np.isfinite(value):
            rows.append(np.array([np.nan]))
            continue
        named = {role: by_name(tree, ROOTS[role]) for role, tree in zip(ROOTS, trees, strict=True)}
        found = {role: {n: v.shape for n, v in values.items()} for role, values in named.items()}
        if shapes:  # outputs may be left out
            found["outputs"] = found["outputs"] or shapes.get("outputs", {})
            if found != shapes | {"outputs": shapes.get("outputs") or found["outputs"]}:
                raise ValueError(
                    f"`tell` got {found}, but earlier designs had {shapes}. Tell the same "
                    "constraints every time. Nothing was recorded."
                )
        shapes = found
        rows.append(np.concatenate([np.ravel(value), *map(flat, named.values())]))
    return rows, shapes
