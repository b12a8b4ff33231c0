"""Known designs, turned into search coordinates."""

import functools
import textwrap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..pytree import PyTree
from ..xla.tracers import is_traced
from .base import Variable, is_variable, named_variables

_LEFT_OUT = object()


def encode_start(
    variables: PyTree, start: PyTree, role: str = "`start`", has_gaps: bool = True
) -> Any:
    """Coordinates of shape `(designs, variables)`, or None if there is no start.

    `start` is one design, a list of designs, or a design whose values have a leading axis. If it
    `has_gaps`, a variable that is left out, or is None, gets NaN. Errors call it by its `role`.
    """
    if start is None or (isinstance(start, list | tuple) and not start):
        return None
    structure: Any = jax.tree.structure(variables, is_leaf=is_variable)
    marked = functools.partial(_with_gaps, variables) if has_gaps else lambda design: design
    listed = isinstance(start, list | tuple) and all(_fits(structure, marked(x)) for x in start)
    if isinstance(variables, Variable) and variables.shape:
        listed = listed and start[0] is None  # any other list is the variable's own array
    designs = []
    for design in map(marked, start if listed else [start]):
        if not _fits(structure, design):
            names = ", ".join(name for name, _ in named_variables(variables))
            raise ValueError(
                f"{role} must be structured like the variables, with a value for "
                f"{'any' if has_gaps else 'each'} of: {names}. "
                + "Pass one such design, or a list of them."
                * has_gaps
            )
        values = zip(named_variables(variables), structure.flatten_up_to(design), strict=True)
        designs.append([_encode(role, name, variable, value) for (name, variable), value in values])
    xp = jnp if is_traced(designs) else np
    return xp.concatenate([_stack(xp, columns) for columns in designs])


def encode_design(variables: PyTree, design: PyTree) -> Any:
    """The coordinates of just one whole design, as a row."""
    rows = encode_start(variables, design, "`design`", has_gaps=False)
    if rows is None or len(rows) != 1:
        raise ValueError("`design` must be exactly one design. For several, use jax.vmap.")
    return rows


def _with_gaps(variables: PyTree, design: PyTree) -> PyTree:
    """The design with a mark for each variable that it leaves out."""
    if design is None and None not in getattr(variables, "labels", ()):
        return jax.tree.map(lambda _: _LEFT_OUT, variables, is_leaf=is_variable)
    if type(variables) is type(design) is dict and design.keys() <= variables.keys():
        return {
            name: _with_gaps(own, design[name]) if name in design else _with_gaps([own], None)[0]
            for name, own in variables.items()
        }
    if type(variables) is type(design) in (list, tuple) and len(design) == len(variables):
        return type(design)(map(_with_gaps, variables, design))
    return design


def _fits(structure: Any, design: PyTree) -> bool:
    try:
        structure.flatten_up_to(design)
    except (TypeError, ValueError):
        return False
    return True


def _stack(xp: Any, columns: list[Any]) -> Any:
    counts = {len(column) for column in columns}
    if len(counts - {1}) > 1:
        raise ValueError(
            f"The values in `start` hold different numbers of designs, {sorted(counts)}. "
            "Give every variable the same number."
        )
    return xp.concatenate([xp.broadcast_to(c, (max(counts), c.shape[1])) for c in columns], 1)


def _encode(role: str, name: str, variable: Variable, value: Any) -> Any:
    """One variable's coordinates, of shape `(designs, elements)`."""
    if value is _LEFT_OUT:
        return np.full((1, int(np.prod(variable.shape))), np.nan)
    try:
        coordinates = variable.encode(value)
    except (KeyError, TypeError, ValueError):
        coordinates = np.full(variable.shape, np.nan)
    if variable.shape not in (coordinates.shape, coordinates.shape[1:]):
        raise ValueError(
            f"{role} gives '{name}' the shape {coordinates.shape}. Give it the shape "
            f"{variable.shape}, with one more leading axis for several designs."
        )
    low, high = variable.bounds()
    if not is_traced((coordinates, low, high)):
        # A float32 result may lie on the rounded bound, just outside the exact one.
        slack = 0 if variable.discrete else np.finfo(np.float32).eps * np.abs(coordinates)
        legal = (low <= coordinates + slack) & (coordinates - slack <= high)
        if not np.all(legal & ((coordinates == np.round(coordinates)) | (not variable.discrete))):
            raise ValueError(
                f"{role} gives '{name}' the value {value!r:.200}, which "
                f"{textwrap.shorten(str(variable), 200)} does not allow. "
                "Correct the value, or widen the variable."
            )
    return coordinates.reshape(-1, int(np.prod(variable.shape)))
