"""Sizes past which a file is refused, each checked before anything large is built."""

import io
import itertools
import re
import zipfile

from xopen import xopen

from capjax.errors import InputError

LONGEST_LINE = 1_000_000  # In characters.
MOST_COLUMNS = 5_000
MOST_UNSTORED_CELLS = 20_000_000  # Empty cells that take no room in the file, but do in a table.
MOST_EXPANSION = 200  # Times its packed size, for a file that unpacks to more than `SMALL_FILE`.
SMALL_FILE = 50_000_000

_EXTENT = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]{1,3})(\d+)"')
_FILLED_CELL = re.compile(rb'<c r="([A-Z]{1,3})(\d+)"[^>/]*><[vfi]')


def unpacked(content: bytes) -> bytes:
    """Return the content of a file that may be compressed with gzip, bzip2, xz or Zstandard."""
    try:
        with xopen(io.BytesIO(content), "rb", threads=0) as file:
            pieces = iter(lambda: file.read(1 << 22), b"")
            found = b"".join(itertools.islice(pieces, 2 + (_room(len(content)) >> 22)))
    except Exception as error:  # Each kind of compression has its own errors.
        raise InputError(f"The compressed file is damaged: {error}.") from error
    check_expansion(len(content), len(found), "unpack it and read the result")
    return found


def _room(packed: int) -> int:
    return max(SMALL_FILE, MOST_EXPANSION * packed)


def check_expansion(packed: int, size: int, remedy: str) -> None:
    """Refuse a file that unpacks to far more than any table does."""
    if size > _room(packed):
        raise InputError(
            f"The compressed file of {packed:,} bytes expands to more than {_room(packed):,}. If "
            f"it really is a table, {remedy}."
        )


def check_lines(text: str) -> None:
    """Refuse text with a line that is too long to be a row, or with little but line ends."""
    ends = text.count("\n")
    check_cells(ends, 1, len(text) - ends)
    start = 0
    while len(text) - start > LONGEST_LINE:
        if not (start := text.rfind("\n", start, start + LONGEST_LINE + 1) + 1):
            raise InputError(
                f"A line is longer than {LONGEST_LINE:,} characters, so this is not a table with a "
                "line for each row. Export it as CSV."
            )


def check_width(row: int, cells: int) -> None:
    """Refuse a row with too many cells."""
    if cells > MOST_COLUMNS:
        raise InputError(
            f"Row {row:,} has {cells:,} cells; the limit is {MOST_COLUMNS:,} columns. Export a "
            "table with a row for each unit and only the columns that you need."
        )


def check_cells(rows: int, columns: int, stored: int) -> None:
    """Refuse a table that is nearly all padding. At most `stored` cells are in the file."""
    if rows * columns - stored > MOST_UNSTORED_CELLS:
        raise InputError(
            f"The table would have {rows:,} by {columns:,} cells, nearly all empty. "
            "Delete the stray cells or lines that lie far outside it."
        )


def check_workbook(content: bytes) -> None:
    """Refuse a zipped workbook that expands enormously, or that has a cell far from the rest."""
    if not zipfile.is_zipfile(file := io.BytesIO(content)):
        return
    with zipfile.ZipFile(file) as book:
        size = sum(part.file_size for part in book.infolist())
        check_expansion(len(content), size, "export it as CSV")
        for name in book.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                _check_sheet(book.read(name))


def _check_sheet(sheet: bytes) -> None:
    """Refuse a sheet with a stray cell. Its declared extent includes merely formatted cells."""
    extent = _EXTENT.search(sheet, 0, 1 << 12)
    if extent and _column_number(extent[1]) * int(extent[2]) <= MOST_UNSTORED_CELLS:
        return
    if cells := _FILLED_CELL.findall(sheet):
        columns = max(map(_column_number, {letters for letters, _ in cells}))
        check_cells(int(cells[-1][1]), columns, len(cells))


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(letters[::-1]))
