"""Parsing the numbers in one column of a table, and diagnosing cells that hold none."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..pytree import as_floats
from ..xla.tracers import is_traced

_PADDING = re.compile(r"^(\s|\ufeff|ï»¿)+|\s+$")  # with a byte-order mark, however it was decoded
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
_SEPARATED = re.compile(r"[-+]?\d[\d.]*[,'\s][\d.,'\s]*\d")
DATE = re.compile(
    r"\d\d?\. ?\d\d?\. ?(\d\d){1,2}|\d{4}\.\d\d?\.\d\d?|\d\d?\. ?[^\W\d]{3,}\.? \d{4}"
)
_WITH_UNIT = re.compile(r"\W*\d[\d.,]*(\s*[^\w\s]*|\s+\D+)")


class Fault(NamedTuple):
    """What is wrong with a column. It matters only if the model reads the column."""

    words: str
    fatal: bool


def unpadded(cell: Any) -> Any:
    return _PADDING.sub("", cell) if isinstance(cell, str) else cell


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not unpadded(cell)
    is_missing = cell is None or type(cell).__name__ in ("NAType", "NaTType")
    return is_missing or (isinstance(cell, float | np.floating) and bool(np.isnan(cell)))


def _number(cell: Any) -> float:
    try:
        return float(unpadded(cell).replace("\u2212", "-") if isinstance(cell, str) else cell)
    except (TypeError, ValueError):
        return np.nan


def is_word(cell: Any) -> bool:
    """Whether it is text with a letter in it, that is not a number."""
    return isinstance(cell, str) and any(map(str.isalpha, cell)) and math.isnan(_number(cell))


def is_text(cells: Sequence[Any]) -> bool:
    """Whether most of the filled cells are words or dates, and not even mistyped numbers."""

    def is_no_number(cell: Any) -> bool:
        if not isinstance(cell, str):
            return (
                not hasattr(cell, "__len__") and not is_traced(cell) and math.isnan(_number(cell))
            )
        if DATE.fullmatch(unpadded(cell)):
            return True
        forms = (_SEPARATED, _WITH_UNIT)
        return math.isnan(_number(cell)) and not any(f.fullmatch(unpadded(cell)) for f in forms)

    words = [is_no_number(cell) for cell in cells if not is_blank(cell)]
    return 2 * sum(words) > len(words)


def read_numbers(cells: Sequence[Any], rows: Sequence[Any]) -> tuple[Any, Fault | None]:
    """A column's numbers, with NaN for unreadable cells, and its first fault or None."""
    if is_traced(cells) or any(np.ndim(cell) for cell in cells if hasattr(cell, "__len__")):
        numbers = as_floats(cells)
    else:
        numbers = np.array([_number(cell) for cell in cells])
    if is_traced(numbers):
        return numbers, None
    unread = np.flatnonzero(~np.isfinite(numbers).reshape(len(cells), -1).all(1)).tolist()
    if unread:
        more = f" (and {len(unread) - 1:,} more)" * (len(unread) > 1)
        what, remedy = _diagnosis(cells[unread[0]])
        return numbers, Fault(f"has {what} in row {rows[unread[0]]!r:.40}{more}. {remedy}", True)
    for cell, row in zip(cells, rows, strict=True):
        if isinstance(cell, str) and _TWO_WAYS.fullmatch(unpadded(cell)):
            words = (
                f"has the text {cell!r} in row {row!r:.40}, which is read as {_number(cell):g}. If "
                "the point separates thousands, pass thousands='.' and decimal=',' to "
                "pandas.read_csv. If not, convert the column with astype(float)."
            )
            return numbers, Fault(words, False)
    return numbers, None


def _diagnosis(cell: Any) -> tuple[str, str]:
    if is_blank(cell):
        return "a gap", "Fill in a finite number, or drop the row."
    if isinstance(cell, str) and _SEPARATED.fullmatch(unpadded(cell)):
        return (
            f"the text {cell!r:.40}",
            "Tell pandas.read_csv what the marks mean: decimal=',' and thousands='.' for 1.260,5, "
            "or thousands=',' for 1,260.5.",
        )
    return f"{cell!r:.40}", "Put a finite number there, with no unit, or drop the row."
