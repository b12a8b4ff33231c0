"""Warnings and errors about variables that do not mean to the model what they seem to."""

import contextlib
import inspect
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from ..pytree import PyTree
from ..tables.cells import unpadded
from ..variables.base import is_variable, named_variables
from ..variables.catalogues import Choice

_MOST_NAMES = 8
_LIBRARIES = ("hsia_jax", "jax", "contextlib", "dataclasses")


def warn(words: str) -> None:
    """Issue a warning, attributed to the line of the user's program that led here."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(words, stacklevel=level)


class _InThisThread:
    """Stands for the pattern in a warning filter, and matches all that one thread issues."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, _: str) -> bool:
        return self.thread == threading.get_ident()


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """Ignore this thread's warnings. `catch_warnings` would swap the filters of every thread."""
    filters: Any = warnings.filters
    entry = ("ignore", pattern := _InThisThread(), Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        pattern.thread = None  # in case the filters were copied meanwhile
        with contextlib.suppress(ValueError):
            filters.remove(entry)


def check_use(variables: PyTree, x: PyTree, read: Sequence[bool]) -> None:
    """Report unused variables and used faulty columns. `read` first flags used leaves of `x`."""
    flags = jax.tree.unflatten(jax.tree.structure(x), read[: len(jax.tree.leaves(x))])
    structure: Any = jax.tree.structure(variables, is_leaf=is_variable)
    by_variable = structure.flatten_up_to(flags)
    idle = {}
    for (name, variable), used in zip(named_variables(variables), by_variable, strict=True):
        if not any(jax.tree.leaves(used)):
            idle[name] = variable
        elif isinstance(variable, Choice) and variable.faults:
            columns = {unpadded(column) for column, flag in used.items() if flag}
            for column, fault in variable.faults:
                words = f"Variable '{name}': the model reads column {column!r}, which {fault.words}"
                if column in columns and fault.fatal:
                    raise ValueError(words)
                if column in columns:
                    warn(words)
    if not idle:
        return
    names = ", ".join(map(repr, [*idle][:_MOST_NAMES])) + ", ..." * (len(idle) > _MOST_NAMES)
    words = f"No objective, constraint or output depends on {names}. Use it or remove it."
    if any(isinstance(variable, Choice) for variable in idle.values()):
        words += (
            " For a Choice the model sees an index or a row of numbers, so comparing it with a "
            "label is always false. Give it a table, as in {label: {property: number}}."
        )
    warn(words)


@contextlib.contextmanager
def explaining_missing_columns(variables: PyTree) -> Iterator[None]:
    """Explain a `KeyError` from reading a column that is missing, or is text and so withheld."""
    try:
        yield
    except KeyError as error:
        key = error.args[0] if error.args else None
        for name, variable in named_variables(variables):
            if isinstance(variable, Choice) and variable.table is not None:
                if words := variable.why_unreadable(key):
                    raise ValueError(f"Variable '{name}': {words}") from error
                error.add_note(f"The table of '{name}' has the columns {variable.columns}.")
        raise
