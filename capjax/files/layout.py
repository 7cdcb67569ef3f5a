"""Where the table lies among the rows of a file: below its names, and above any notes or total."""

import math
import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing, warn
from capjax.files.options import ReadOptions
from capjax.remedies import setting
from capjax.tables.text.cells import (
    TOTAL_WORDS,
    WHOLE_WORDS,
    is_blank,
    is_number,
    is_placeholder,
    tidy,
    to_number,
    top_class,
)

LeadingRows = Mapping[int, Sequence[str]]
"""The tidy cells of the first rows that are not empty, by their number in a spreadsheet."""

LEADING_ROWS = 500
_MOST_ABOVE = 30
_UNIT = re.compile(r"\(.*\)|\[.*\]|\W*")
_TOTAL = re.compile(rf"\W*({TOTAL_WORDS}|sum)\W*(\(.*\)|[:=].*|n ?=.*)?", re.IGNORECASE)


class Shape:
    """What the columns hold in the later rows, against which any one row is judged."""

    def __init__(self, rows: LeadingRows) -> None:
        self._rows = every = list(rows.values())
        counted = [cells for cells in every if any(map(is_number, cells))]
        body = counted if 3 * len(counted) > len(every) else every
        later = body[len(body) // 2 :][:50]
        self.dense: list[int] = []
        self.kinds: dict[int, str] = {}  # "number", or "code" for other text with a digit.
        for j in range(max(map(len, later))):
            column = [cells[j] for cells in later if j < len(cells) and cells[j]]
            self.dense += [j] * (2 * len(column) >= len(later))
            kinds = [kind for cell in column if "\n" not in cell and (kind := _kind(cell))]
            if kinds and 2 * kinds.count("number") >= len(kinds):
                self.kinds[j] = "number"
            elif kinds and "word" not in kinds:
                self.kinds[j] = "code"

    def fill(self, cells: Sequence[str]) -> int:
        """Count the table's columns that a row fills. A column of row labels needs no name."""
        filled = [j < len(cells) and bool(cells[j]) for j in self.dense]
        return len(filled) if len(filled) > 1 and all(filled[1:]) else sum(filled)

    def names(self, cells: Sequence[str]) -> int:
        """Count the cells that are text above numbers, or words above codes."""
        pairs = ((self.kinds.get(j), _kind(cell)) for j, cell in enumerate(cells))
        return sum(p in (("number", "word"), ("number", "code"), ("code", "word")) for p in pairs)

    def values(self, cells: Sequence[str]) -> int:
        """Count the cells that are like their column's: numbers, codes, or words that recur."""
        others = [row for row in self._rows if list(row) != list(cells)]
        return sum(
            _kind(cell) == self.kinds[j]
            if j in self.kinds
            else bool(cell) and any(row[j : j + 1] == [cell] for row in others)
            for j, cell in enumerate(cells)
        )

    def is_data(self, cells: Sequence[str]) -> bool:
        """Say whether a row is like the later ones."""
        is_full = 2 * self.fill(cells) > len(self.dense)
        return is_full and not self.names(cells) and self.values(cells) > 0

    def may_name(self, cells: Sequence[str]) -> bool:
        """Say whether a row may hold the names, among which may be a run of years or the like."""
        years = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 10]
        values = self.values(cells) - len(years) * (len(years) > 1 and years == sorted(set(years)))
        is_full = 2 * self.fill(cells) > len(self.dense)
        return is_full and self.names(cells) >= max(values, bool(self.kinds))


def _kind(cell: str) -> str:
    if is_blank(cell) or is_placeholder(cell):
        return ""
    if is_number(cell) or top_class(cell):
        return "number"
    return "code" if any(map(str.isdigit, cell)) else "word"


def find_names(rows: LeadingRows, options: ReadOptions) -> tuple[int, list[str]]:
    """Return the last row above the data, and the names of the columns."""
    if options.header_row is not None:
        if options.header_row not in rows:
            raise InputError(
                f"{setting('header_row')} is {options.header_row}, but that row is empty, skipped "
                f"or not among the first {LEADING_ROWS}."
            )
        return options.header_row, list(options.names or rows[options.header_row])
    if options.names is not None:
        first = min(rows)
        is_repeat = [c.casefold() for c in rows[first]] == [n.casefold() for n in options.names]
        return first * is_repeat, options.names
    shape = Shape(rows)
    last = header = _header(rows, shape)
    for n, cells in list(rows.items())[list(rows).index(header) + 1 :][:2]:
        above_numbers = [cell for j, cell in enumerate(cells) if shape.kinds.get(j) == "number"]
        is_units = any(map(_kind, above_numbers)) and not shape.values(cells)
        is_units &= not any(map(str.isdigit, "".join(cells)))
        if not (is_units or all(_UNIT.fullmatch(cell) and not is_number(cell) for cell in cells)):
            break
        if not all(re.fullmatch("[-:=]{3,}|", cell) for cell in cells):  # Not a ruled line.
            warn(f"Left out row {n}, taking it for units.", cells=f"It is {_shown(cells)}.")
        last = n
    return last, list(rows[header])


def _header(rows: LeadingRows, shape: Shape) -> int:
    """Return the fullest row without values above the data. Titles may end with an empty row."""
    early = list(rows)[:_MOST_ABOVE]
    data = [n for n in early if shape.is_data(rows[n])]
    named = [n for n in early if shape.may_name(rows[n])]
    sure = [
        n for n in named if not shape.values(rows[n]) and shape.fill(rows[n]) == len(shape.dense)
    ]
    starts = [n for n in sure if n - 1 not in rows and n < max(data, default=0) and shape.kinds]
    start = max(starts, default=early[0])
    if sum(n < start for n in data) > 2 or any(rows[n] == rows[start] for n in early if n < start):
        raise InputError(
            f"A second table seems to begin in row {start}. Keep one table in the file, or choose "
            f"with {setting('header_row')} and {setting('skip_rows')}."
        )
    first = min((n for n in data if n >= start), default=early[-1] + 1)
    if not (above := [n for n in named if start <= n < first]):
        raise InputError(
            f"No row of column names was found above row {min(first, early[-1])}. Give the names "
            f"with {setting('names')}, or their row with {setting('header_row')}, or check the "
            f"separator, {setting('sep')}."
        )

    def merit(n: int) -> tuple[int, ...]:
        cells = [cell for cell in rows[n] if cell]
        is_unit = all(map(_UNIT.fullmatch, cells))
        return not is_unit, shape.fill(rows[n]), len(set(cells)) == len(cells), n in sure

    header = max(above, key=merit)
    if shape.kinds and (rivals := [n for n in above if n > header and merit(n) == merit(header)]):
        raise InputError(
            f"The column names could be in row {header} ({_shown(rows[header])}) or row "
            f"{rivals[0]} ({_shown(rows[rivals[0]])}). Choose with {setting('header_row')}, and "
            f"leave out a row of units with {setting('skip_rows')}."
        )
    if lost := [n for n in data if n < header]:
        warn(
            f"Left out row {listing(lost)}, above the column names in row {header}. If that is "
            f"wrong, give the row of the names with {setting('header_row')}."
        )
    return header


def _shown(cells: Sequence[str]) -> str:
    return listing((repr(cell[:30]) for cell in cells if cell), 3)


def named_table(body: pd.DataFrame, names: Sequence[str], skipped: Collection[int]) -> pd.DataFrame:
    """Name columns of cells, and drop empty rows, the names where they recur, notes and totals."""
    body = _named_columns(body.drop(index=skipped, errors="ignore") if skipped else body, names)
    empty = np.ones(len(body), dtype=bool)
    repeats = np.ones(len(body), dtype=bool)
    for name, cells in sorted(body.items(), key=lambda item: item[1].dtype.kind == "O"):
        is_text = cells.dtype.kind == "O"  # Numbers come first, and leave few rows to look at.
        empty[empty] = (cells[empty].map(_text) == "") if is_text else cells[empty].isna()
        repeats[repeats] = is_text and cells[repeats] == name
    if repeats.any():
        warn(f"Left out row {listing(body.index[repeats])}, which repeats the column names.")
    body = body[~(empty | repeats)] if (empty | repeats).any() else body
    n_notes = _notes_below_total(body)
    while len(body) > 1:
        cells = list(map(_text, body.iloc[-1]))
        if (n_notes := n_notes - 1) < 0 and not _is_footer(body, cells):
            break
        message = f"Left out row {body.index[-1]}, taking it for a note or total."
        warn(message, cells=f"It is {_shown(cells)}.")
        body = body.iloc[:-1]
    return body


def _named_columns(body: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Give distinct names to columns numbered from zero, and drop those with no name or value."""
    chosen: dict[str, int] = {}
    renamed = []
    for j in body.columns:
        given = " ".join(names[j].split()) if j < len(names) else ""
        if not given and not any(map(_text, body[j].dropna())):
            continue
        name = given or f"column_{j + 1}"
        while name in chosen or (name != given and name in names):
            name += f"_{j + 1}"
        renamed += [f"column {j + 1} is {name!r}"] * (name != given and j > 0)
        chosen[name] = j
    if renamed:
        warn(f"Some columns have no name of their own, so {listing(renamed)}.")
    return body[list(chosen.values())].set_axis(list(chosen), axis="columns")


def is_total(label: object) -> bool:
    """Say whether the name of a row declares it a total."""
    return _TOTAL.fullmatch(str(label)) is not None


def _notes_below_total(body: pd.DataFrame) -> int:
    """Count the rows below the last total, if none of them is like the rows above it."""
    rows = body.tail(2 * _MOST_ABOVE).map(_text).to_numpy().tolist()
    last = max((j for j, row in enumerate(rows) if is_total(next(filter(None, row)))), default=0)
    if not last or any(map(Shape(dict(enumerate(rows[:last]))).is_data, rows[last + 1 :])):
        return 0
    return len(rows) - last - 1


def _is_footer(body: pd.DataFrame, cells: list[str]) -> bool:
    """Say whether the last row is a total, which says so or adds up, or a note without numbers."""
    first = next(j for j, cell in enumerate(cells) if cell)
    label, others = cells[first], [cell for cell in cells[first + 1 :] if cell]
    if is_number(label):
        return first > 0 and _adds_up(body, cells, least=3)
    if not _kind(label) or top_class(label) or body.iloc[:, first].eq(label).sum() > 1:
        return False
    if is_total(label):
        return not others or any(map(str.isdigit, "".join(others)))
    above = body.iloc[:-1].tail(20).map(_text)
    shape = Shape(dict(enumerate(above.to_numpy().tolist())))
    if " " in label and not any(map(is_number, cells)):
        return bool(
            shape.names(cells) > bool(shape.values(cells)) or (not others and len(cells) > 1)
        )
    may_be_sum = shape.names(cells[: first + 1]) or re.search(rf"(?i)\b{WHOLE_WORDS}\b", label)
    return bool(may_be_sum) and _adds_up(body, cells, least=2)


def _adds_up(body: pd.DataFrame, last: list[str], *, least: int) -> bool:
    """Say whether a cell of the last row is ten or more, and the sum of `least` or more above."""
    for j, total in enumerate(map(_leading_number, last)):
        if total >= max([10, *map(_leading_number, body.iloc[:-1, j].tail(20))]):
            parts = body.iloc[:-1, j].value_counts()
            values, times = np.array([*map(_leading_number, parts.index)]), parts.to_numpy()
            if times[values > 0].sum() >= least and math.isclose(abs(values) @ times, total):
                return True
    return False


def _leading_number(cell: object) -> float:
    """Return the 80 of "80 (53%)". A cell without a number counts as zero."""
    text = re.split(r"\s*[(%]", _text(cell))[0]
    if isinstance(cell, str) and re.fullmatch(r"\d{1,3}([.,]\d{3})+", text):
        text = re.sub("[.,]", "", text)
    return to_number(text, ".") or to_number(text, ",") or 0.0


def _text(cell: object) -> str:
    return "" if pd.isna(cell) else tidy(str(cell))
