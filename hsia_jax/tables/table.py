"""Building the table of a `Choice` from a dict of rows or from a raw DataFrame."""

import collections
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from .cells import DATE, Fault, is_blank, is_text, is_word, read_numbers, unpadded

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
    doubts = _doubts_of_a_shift(frame.index, columns) if filled else []
    columns = [(n, c) for n, c in columns if not (_is_unnamed(n) and all(map(is_blank, c)))]
    labels = [index[i] for i in filled]
    _check_header([frame.index.name, *(name for name, _ in columns)], labels, columns)

    second_header = labels and _second_header(frame.columns, columns, is_blank(labels[0]))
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
    last_row = [*labels[-1:], *(cells[-1] for _, cells in columns[:1] if cells)]
    if sums := [cell for cell in last_row if _TOTAL.fullmatch(str(cell).strip())]:
        doubts.append(f"its last row, {sums[0]!r}, looks like a sum. Drop it with iloc[:-1].")
    table = _table(labels, columns, doubts)
    if not second_header:
        return table
    cause = Fault(f"is in a table that {second_header}", True)
    headed = {unpadded(name) for name, cells in columns if _is_under_words(cells)}
    faults = tuple((name, cause if name in headed else fault) for name, fault in table.faults)
    return table._replace(faults=faults, hint=f"{table.hint}. It {second_header}".removesuffix("."))


def _doubts_of_a_shift(index: Any, columns: _Columns) -> list[str]:
    """Notice what `read_csv` makes of rows that end in a spare comma. A plain case is refused.

    It takes their first cells as an index with no name, and moves the others to the left.
    """
    named = [(name, cells) for name, cells in columns if not _is_unnamed(name)]
    is_default = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    if is_default or any(index.names) or not named or not all(map(is_blank, named[-1][1])):
        return []
    words = (
        f"its column {named[-1][0]!r:.30} is empty, so the rows may end in a comma, which moves "
        "every column. Pass index_col=False to pandas.read_csv"
    )
    heading, cells = named[0]
    has_names = is_text(index.get_level_values(0).tolist())
    if (
        has_names
        and _NAME_HEADER.fullmatch(str(unpadded(heading)))
        and not any(map(is_word, cells))
    ):
        raise ValueError(f"{words}.")
    return [f"{words}, or else drop that column."]


def _is_under_words(cells: list[Any]) -> bool:
    """Whether a column has numbers under a first cell that is a word or a unit, such as `1/min`."""
    is_unit = isinstance(cells[0], str) and bool(re.search(r"[^\d\s.,'+-]|^-$", unpadded(cells[0])))
    is_unit &= not re.fullmatch(
        r"\W*\d[\d.,]*(e[-+]?\d+|\s+\D+|[^\w\s/]*)", str(cells[0]).strip(), re.I
    )
    return is_unit and len(cells) > 1 and not is_text(cells[1:])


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
    headings = [str(unpadded(name)) for name, _ in columns]
    headed = [i for i, heading in enumerate(headings) if _NAME_HEADER.fullmatch(heading)]
    headed.sort(key=lambda i: headings[i].lower() != "name")
    # A name such as `6204 ZZ` could also be a number with a unit.
    coded = [i for i in headed or range(len(columns))[:1] if any(map(is_word, columns[i][1]))]
    text = [i for i, (_, cells) in enumerate(columns) if is_text(cells)]
    if not (text or coded):
        return None
    if headed:  # it gives way only to a column before it
        first = [0] if all(map(is_word, columns[0][1])) else []
        others = [*headed, *first, *(i for i in text if i < headed[0])]
    else:
        others = text + [i for i in coded if all(map(is_word, columns[i][1]))]
    repeats: list[str] = []
    for i in others:
        name, cells = columns[i]
        filled = [unpadded(cell) for cell in cells if not is_blank(cell)]
        if i not in headed and all(map(_is_no_name, filled)):
            continue
        is_first = i == (headed or text or coded)[0]
        if (twice := repeated(filled)) is None and (len(filled) == len(cells) or is_first):
            doubts += repeats[:1] if i > min(others) and not headed else []
            return i
        if twice is not None:
            repeats.append(
                f"column {name!r} has {twice!r:.40} more than once, so it does not name the rows. "
                "Correct that, or choose the names with set_index."
            )
    doubts += repeats[:1]
    return headed[0] if headed else None


def _is_no_name(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(_NO_NAME.fullmatch(cell) or DATE.fullmatch(cell))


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
