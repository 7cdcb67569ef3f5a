"""Finding the table among the rows of a file: its names, and the titles and notes around it."""

import re
from collections.abc import Mapping, Sequence

import pandas as pd

from capjax.errors import InputError, listing, warn
from capjax.files.evidence import Verdict, judge
from capjax.remedies import setting
from capjax.tables.text import is_blank, is_number, tidy

LeadingRows = Mapping[int, Sequence[str]]
"""The tidy cells of the leading rows that are not empty, by their number in a spreadsheet."""

LEADING_ROWS = 500
_MOST_ABOVE = 30
_UNIT = re.compile(r"\(.*\)|\[.*\]|\W*")


class _Body:
    """What the later rows look like, against which an early row is judged."""

    def __init__(self, rows: LeadingRows) -> None:
        width = max(map(len, rows.values()))
        self.rows = {n: [*cells, *[""] * (width - len(cells))] for n, cells in rows.items()}
        later = list(self.rows.values())[len(rows) // 2 :]
        self.dense = []
        self.numeric = []
        for j, cells in enumerate(zip(*later, strict=True)):
            if 2 * sum(map(bool, cells)) >= len(cells):
                self.dense.append(j)
            values = [cell for cell in cells if not is_blank(cell)][:20]
            if values and 2 * sum(map(is_number, values)) >= len(values):
                self.numeric.append(j)

    def fill(self, n: int) -> int:
        """How many of the table's columns row n fills. A column of row labels needs no name."""
        filled = [bool(self.rows[n][j]) for j in self.dense]
        return len(filled) if len(filled) > 1 and all(filled[1:]) else sum(filled)

    def numbers(self, n: int) -> int:
        return sum(is_number(self.rows[n][j]) for j in self.numeric)

    def words(self, n: int) -> int:
        """How many cells of row n are text where a number belongs."""
        cells = (self.rows[n][j] for j in self.numeric)
        return sum(not (is_blank(cell) or is_number(cell)) for cell in cells)

    def is_data(self, n: int) -> bool:
        return self.numbers(n) > 0 and not self.words(n) and 2 * self.fill(n) > len(self.dense)

    def shares_levels(self, n: int) -> bool:
        """Whether a text of row n comes again below it, as a level does and a name does not."""
        row = self.rows[n]
        texts = [j for j, cell in enumerate(row) if j not in self.numeric and not is_blank(cell)]
        others = (other for m, other in self.rows.items() if m > n and other != row)
        return any(other[j] == row[j] for other in others for j in texts)

    def is_heading(self, n: int) -> bool:
        return self.words(n) > 0 and not self.numbers(n) and not self.shares_levels(n)

    def is_units(self, n: int) -> bool:
        if all(map(_UNIT.fullmatch, self.rows[n])):
            return not self.numbers(n)
        return self.is_heading(n) and not any(map(str.isdigit, "".join(self.rows[n])))


def find_header(rows: LeadingRows) -> tuple[int, int]:
    """The row that holds the column names, and the last row above the data."""
    body = _Body(rows)
    order = list(rows)
    early = order[:_MOST_ABOVE]
    if not body.numeric or len(rows) == 1:
        header = max(early, key=body.fill)
        _check_names(header, rows)
        return header, header
    full = [n for n in early if body.fill(n) == len(body.dense) and body.is_heading(n)]
    start = next((n for n in reversed(full) if n - 1 not in rows), order[0])
    if sum(body.is_data(n) for n in early if n < start) > 2:
        raise InputError(
            f"A second table seems to begin in row {start}. Keep one table in the file, or "
            f"choose with {setting('header_row')} and {setting('skip_rows')}."
        )
    first = next((n for n in order if n >= start and body.is_data(n)), order[-1])
    above = [n for n in order if start <= n < first]
    fullest = max(map(body.fill, above), default=0)
    if 2 * fullest <= len(body.dense):
        raise InputError(
            f"No row of column names was found above the numbers in row {first}. Give its number "
            f"with {setting('header_row')}, or the names with {setting('names')}, or check the "
            f"separator, {setting('sep')}."
        )
    header = _one_of([n for n in above if body.fill(n) == fullest], body)
    _check_names(header, rows)
    last = header
    for n in (n for n in above if n > header):
        if not all(re.fullmatch("[-:=]{3,}|", cell) for cell in rows[n]):  # Not a ruled line.
            if not body.is_units(n):
                break
            warn(f"Left out row {n}, {shown(rows[n])}, taking it for units.")
        last = n
    if wide := [n for n in early if n < header and body.is_data(n)]:
        warn(
            f"Left out row {listing(wide)}, above the column names in row {header}. If that is "
            f"wrong, give the row of the names with {setting('header_row')}."
        )
    return header, last


def first_row(rows: LeadingRows) -> Verdict:
    """What the first row seems to be."""
    first, *below = rows.values()
    return "data" if not below and any(map(is_number, first)) else judge(first, below)


def above_row_names(rows: LeadingRows) -> int | None:
    """The row of names, if it lacks one for the labels that begin the rows, as R writes it."""
    order = list(rows)
    width = len(rows[order[-1]])
    header = next((n for n in reversed(order) if len(rows[n]) != width), None)
    if header is None or len(rows[header]) != width - 1 or any(map(is_number, rows[header][:1])):
        return None
    below = {n: cells for n, cells in rows.items() if n > header}
    labels = {cells[0] for cells in below.values()}
    if len(labels) < len(below) or not any(cells[-1] for cells in below.values()):
        return None
    if any(len(rows[n]) == width for n in order if n < header) or first_row(below) != "data":
        return None
    return header


def _check_names(header: int, rows: LeadingRows) -> None:
    """A row of data that is taken for the names is lost, so it must not resemble those below."""
    verdict = judge(rows[header], [cells for n, cells in rows.items() if n > header])
    if verdict == "data":
        raise InputError(
            f"No row of column names was found: row {header}, {shown(rows[header])}, looks like "
            f"the rows below it. Give the names with {setting('names')}, or their row with "
            f"{setting('header_row')}."
        )
    if verdict == "doubtful":
        warn(
            f"Row {header}, {shown(rows[header])}, was taken for the column names, but may be "
            f"data. If so, give the names with {setting('names')}. If not, say so with "
            f"{setting('header_row')}."
        )


def _one_of(candidates: list[int], body: _Body) -> int:
    """The names, among equally full rows that may also be titles, units or damaged data."""
    rivals = [n for n in candidates[1:] if body.is_heading(n)]
    rivals = [n for n in rivals if not all(map(_UNIT.fullmatch, body.rows[n]))]
    rivals = [candidates[0], *rivals]
    distinct = [n for n in rivals if len({body.rows[n][j] for j in body.dense}) == len(body.dense)]
    rivals = distinct or rivals
    if len(rivals) > 1:
        choices = " or ".join(f"row {n} ({shown(body.rows[n])})" for n in rivals[-2:])
        raise InputError(
            f"The column names could be in {choices}. Choose with {setting('header_row')}, and "
            f"leave out a row of units with {setting('skip_rows')}."
        )
    return rivals[0]


def shown(cells: Sequence[str]) -> str:
    """The start of a row, for a message."""
    return listing((repr(cell[:30]) for cell in cells if cell), 3)


def name_columns(body: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Give distinct names to columns numbered from zero, and drop those with no name or value."""
    chosen: dict[str, int] = {}
    reserved = set(names)
    renamed = []
    for j in body.columns:
        given = " ".join(names[j].split()) if j < len(names) else ""
        if not given and not any(tidy(str(cell)) for cell in body[j].dropna()):
            continue
        name = given or f"column_{j + 1}"
        while name in chosen or (name != given and name in reserved):
            name += f"_{j + 1}"
        if name != given and j > 0:
            fault = f"repeats the name {given!r}" if given else "has values but no name"
            renamed.append(f"Column {j + 1} {fault}, so it is called {name!r}.")
        chosen[name] = j
    if renamed:
        more = f" So were {len(renamed) - 5:,} more renamed." if len(renamed) > 5 else ""
        warn(" ".join(renamed[:5]) + more)
    return body[list(chosen.values())].set_axis(list(chosen), axis="columns")
