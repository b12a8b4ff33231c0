"""Building the table of a `Choice` from a dict of rows or from a raw DataFrame."""

import collections
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from .cells import DATE, Fault, is_blank, is_text, read_numbers, unpadded

_Columns = list[tuple[Any, list[Any]]]
_NAME_HEADER = re.compile(r"(.*[ _])?(name|id|label|code|sku|designation)|part|item|model", re.I)
_NO_NAME = re.compile(r"yes|no|y|n|x|true|false|\d+([-/.])\w+\1\d+([ T][\d:.]+)?", re.I)
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?", re.I)


class Table(NamedTuple):
    labels: list[Any]  # row names, with any surrounding whitespace
    numbers: dict[Any, Any]
    text: tuple[tuple[Any, tuple[str, ...]], ...]  # columns for the report
    faults: tuple[tuple[Any, Fault], ...]  # by column
    hint: str  # for a model that reads a column which is not there
    doubts: tuple[str, ...]


def from_rows(options: Mapping[Any, Any]) -> Table:
    first = next(iter(options.values()))
    for label, row in options.items():
        if not isinstance(row, Mapping) or not row or set(row) != set(first):
            raise ValueError(
                f"option {label!r} is {row!r:.200}. Give every option a dict with the same "
                "properties, as in {label: {property: number}}."
            )
    return _table(list(options), [(n, [row[n] for row in options.values()]) for n in first], ())


def from_frame(frame: Any) -> Table:
    """Read a DataFrame. Its index names the rows, or a text column if the index only counts."""
    index = frame.index.tolist()
    only_counts = frame.index.name is None and frame.index.dtype.kind in "iu"
    columns = [(name, frame.iloc[:, i].tolist()) for i, name in enumerate(frame.columns)]
    filled = [
        i
        for i, label in enumerate(index)
        if not ((only_counts or is_blank(label)) and all(is_blank(c[i]) for _, c in columns))
    ]
    columns = [(name, [cells[i] for i in filled]) for name, cells in columns]
    columns = [(n, c) for n, c in columns if not (_is_unnamed(n) and all(map(is_blank, c)))]
    labels = [index[i] for i in filled]
    _check_header([frame.index.name, *(name for name, _ in columns)], labels, columns)

    second_header = labels and _second_header(frame.columns, columns, is_blank(labels[0]))
    doubts: list[str] = []
    if only_counts and (place := _name_column(columns, doubts)) is not None:
        labels = columns[place][1]
        if is_text(labels):
            del columns[place]
    for row, label in zip(filled, labels, strict=True):
        if is_blank(label):
            raise ValueError(
                f"its table {second_header}"
                if second_header and row == filled[0]
                else f"row {row} of its table, counting from 0, has no name. Name it, or drop it."
            )
    if labels and _TOTAL.fullmatch(str(labels[-1]).strip()):
        doubts.append(f"its last row, {labels[-1]!r}, looks like a sum. Drop it with iloc[:-1].")
    table = _table(labels, columns, doubts)
    if not second_header:
        return table
    cause = Fault(f"is in a table that {second_header}", True)
    headed = {unpadded(name) for name, cells in columns if _is_under_words(cells)}
    faults = tuple((name, cause if name in headed else fault) for name, fault in table.faults)
    return table._replace(faults=faults, hint=f"{table.hint}. It {second_header}".removesuffix("."))


def _is_under_words(cells: list[Any]) -> bool:
    """Whether a column has numbers under a first cell that is a word or a unit, such as `1/min`."""
    is_word = isinstance(cells[0], str) and bool(re.search(r"[^\d\s.,'+-]|^-$", unpadded(cells[0])))
    is_word &= not re.fullmatch(
        r"\W*\d[\d.,]*(e[-+]?\d+|\s+\D+|[^\w\s/]*)", str(cells[0]).strip(), re.I
    )
    return is_word and len(cells) > 1 and not is_text(cells[1:])


def _second_header(heading: Any, columns: _Columns, is_nameless: bool) -> str | None:
    """The cause and its remedy, if the header seems to take two rows."""
    remedy = "Pass skiprows=[1] to pandas.read_csv, or header=1 if the second row has the names."
    if heading.nlevels > 1:
        return f"has a header of two rows, so its columns are named by pairs. {remedy}"
    numeric = [cells for _, cells in columns if cells[1:] and not is_text(cells[1:])]
    words = [unpadded(cells[0]) for cells in numeric if _is_under_words(cells)]
    if not words or len(words) < sum(not is_blank(cells[0]) for cells in numeric):
        return None
    if len(words) == 1 and not is_nameless and not any(is_blank(cells[0]) for _, cells in columns):
        return None  # one stray word in a row that is otherwise whole
    return f"has a row of units or a second row of the header, with {words[0]!r:.40}. {remedy}"


def _is_unnamed(name: Any) -> bool:
    return is_blank(name) or str(name).startswith("Unnamed: ")


def _check_header(names: list[Any], labels: list[Any], columns: _Columns) -> None:
    """Refuse what `read_csv` makes of another separator, or of a title above the header."""
    named = [str(name) for name in names if not _is_unnamed(name)]
    if len(named) > 1 or not labels:
        return
    if len(columns) <= 1 and (mark := re.search(r"([;\t|]) *\w", "".join(named))):
        raise ValueError(
            f"its table has the one column {named[0]!r:.60}. Pass sep={mark[1]!r} to "
            "pandas.read_csv."
        )
    numbers_under_words = (
        isinstance(cells[0], str) and is_text(cells[:1]) and not is_text(cells[1:])
        for _, cells in columns
        if cells[1:]
    )
    one_column_of_lines = len(columns) == 1 and all(";" in str(c) for c in columns[0][1])
    has_spare_cells = isinstance(labels[0], tuple) or any(_is_unnamed(n) for n, _ in columns)
    is_suspect = has_spare_cells or _NAME_HEADER.fullmatch(str(labels[0]))
    if (is_suspect and any(numbers_under_words)) or one_column_of_lines:
        raise ValueError(
            f"its table has the heading {''.join(named)!r:.60}, and the names of its columns are "
            "in a later row. Skip the title, as in pandas.read_csv(file, skiprows=1)."
        )


def _name_column(columns: _Columns, doubts: list[str]) -> int | None:
    """The index of the column of row names: by its heading, else the first with unique text."""
    text = [i for i, (_, cells) in enumerate(columns) if is_text(cells)]
    headed = [
        i for i, (name, _) in enumerate(columns) if _NAME_HEADER.fullmatch(str(unpadded(name)))
    ]
    if not text:
        return None
    if headed:
        return min(headed, key=lambda i: str(unpadded(columns[i][0])).lower() != "name")
    for i in text:
        name, cells = columns[i]
        filled = [unpadded(cell) for cell in cells if not is_blank(cell)]
        if all(
            not isinstance(c, str) or _NO_NAME.fullmatch(c) or DATE.fullmatch(c) for c in filled
        ):
            continue
        if (twice := repeated(filled)) is None and (len(filled) == len(cells) or i == text[0]):
            return i
        if twice is not None and not doubts:
            doubts.append(
                f"column {name!r} has {twice!r:.40} more than once, so it does not name the rows. "
                "Correct that, or choose the names with set_index."
            )
    return None


def repeated(labels: Sequence[Hashable]) -> Any:
    return next((label for label, n in collections.Counter(labels).items() if n > 1), None)


def _table(labels: list[Any], columns: _Columns, doubts: Sequence[str]) -> Table:
    rows = list(map(unpadded, labels))
    names = collections.Counter(unpadded(name) for name, _ in columns)
    numbers, text, faults = {}, [], []
    for name, cells in columns if labels else ():
        if is_text(cells):
            text.append((unpadded(name), tuple(map(_shown, cells))))
            continue
        numbers[name], fault = read_numbers(cells, rows)
        if not fault and (names[unpadded(name)] > 1 or f"{unpadded(name)}.1" in names):
            fault = Fault("seems to be there twice. Rename or drop one of them.", False)
        if fault:
            faults.append((unpadded(name), fault))
    hint = ", ".join(map(repr, [*names][:12])) + ", ..." * (len(names) > 12)
    return Table(labels, numbers, tuple(text), tuple(faults), hint, tuple(doubts))


def _shown(cell: Any) -> str:
    return "" if is_blank(cell) else str(unpadded(cell)).removesuffix(" 00:00:00")
