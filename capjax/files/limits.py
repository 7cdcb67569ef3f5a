"""Sizes past which a file is refused, each checked before anything large is built."""

import importlib
import io
import re
import zipfile

from capjax.errors import InputError

LONGEST_LINE = 1_000_000  # In bytes.
MOST_COLUMNS = 5_000
MOST_UNSTORED_CELLS = 20_000_000  # Empty cells that take no room in the file, but do in a table.
MOST_EXPANSION = 200  # Times its packed size, for a file that unpacks to more than `SMALL_FILE`.
SMALL_FILE = 50_000_000

_COMPRESSIONS = {"gzip": b"\x1f\x8b", "bz2": b"BZh91AY", "lzma": b"\xfd7zXZ\0"}
_MOST_LAYERS = 3
_EXTENT = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]{1,3})(\d+)"')
_FILLED_CELL = re.compile(rb'<c r="([A-Z]{1,3})(\d+)"[^>/]*><[vfi]')


def unpacked(content: bytes) -> bytes:
    """The content of a file that may be compressed with gzip, bzip2 or xz."""
    packed = len(content)
    for _ in range(_MOST_LAYERS + 1):
        name = next((n for n, start in _COMPRESSIONS.items() if content.startswith(start)), None)
        if name is None:
            return content
        pieces: list[bytes] = []
        size = 0
        try:
            with importlib.import_module(name).open(io.BytesIO(content)) as file:
                while size <= _room(packed) and (piece := file.read(1 << 22)):
                    pieces.append(piece)
                    size += len(piece)
        except Exception as error:  # Each module has its own errors.
            raise InputError(f"The compressed file is damaged: {error}.") from error
        _check_expansion(packed, size, "unpack it and read the result")
        content = b"".join(pieces)
    raise InputError("The file has been compressed over and over. Unpack it and read the result.")


def _room(packed: int) -> int:
    return max(SMALL_FILE, MOST_EXPANSION * packed)


def _check_expansion(packed: int, size: int, remedy: str) -> None:
    if size > _room(packed):
        raise InputError(
            f"The compressed file of {packed:,} bytes expands to more than {_room(packed):,}. If "
            f"it really is a table, {remedy}."
        )


def check_lines(content: bytes) -> None:
    """Refuse text with a line that is too long to be a row, or with little but line ends."""
    ends = content.count(b"\n")
    check_cells(ends, 1, len(content) - ends)
    start = 0
    while len(content) - start > LONGEST_LINE:
        end = content.rfind(b"\n", start, start + LONGEST_LINE + 1)
        if end < 0:
            line = content.count(b"\n", 0, start) + 1
            raise InputError(
                f"Line {line:,} is longer than {LONGEST_LINE:,} bytes, so this is not a table "
                "with a line for each row. Export it as CSV."
            )
        start = end + 1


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
        _check_expansion(len(content), size, "export it as CSV")
        for name in book.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                _check_sheet(book.read(name))


def _check_sheet(sheet: bytes) -> None:
    """The extent that a sheet declares includes cells that are only formatted."""
    extent = _EXTENT.search(sheet, 0, 1 << 12)
    if extent and _column_number(extent[1]) * int(extent[2]) <= MOST_UNSTORED_CELLS:
        return
    if cells := _FILLED_CELL.findall(sheet):
        columns = max(map(_column_number, {letters for letters, _ in cells}))
        check_cells(int(cells[-1][1]), columns, len(cells))


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(letters[::-1]))
