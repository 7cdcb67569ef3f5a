"""`read_table`: from a file as people save it to a frame."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any

import pandas as pd

from capjax.errors import InputError, suggestion
from capjax.files.formats import format_of
from capjax.files.limits import unpacked
from capjax.files.options import ReadOptions
from capjax.files.text.decoding import to_utf8
from capjax.files.text.delimited import DelimitedText
from capjax.files.typed import from_typed
from capjax.files.untyped import NO_ROWS, from_grid, from_text
from capjax.tables.frames import FILE_ROW

Source = str | os.PathLike[str] | IO[Any]


def read_table(
    path: Source,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    skip_rows: int | Iterable[int] = (),
    names: Sequence[str] | None = None,
    missing: str | Iterable[str] | None = None,
    text: str | Iterable[str] = (),
) -> pd.DataFrame:
    """Read delimited text, or an Excel, Parquet, Arrow, R, Stata or SPSS file.

    The encoding, the separator, the decimal mark and the row of names are found from the file.
    Titles, comment lines, empty rows and spaces around cells are dropped. A guess comes with a
    `DataWarning`, and a file that could mean two things gets an `InputError` that names the option
    to use. Rows are numbered from one, as in a spreadsheet.

    Args:
        path: A local file, which may be compressed with gzip, bzip2 or xz, or an open file.
        sep: The character between cells.
        decimal: "." or ",". The other one then separates thousands.
        encoding: Such as "cp1252".
        sheet: The sheet of a workbook, or the object in an R file, if there are several.
        header_row: The row that holds the column names.
        skip_rows: Rows to leave out, such as one of units.
        names: Column names for a file that has none, or in place of those in `header_row`.
        missing: The cells, codes or value labels that mean no value. Among words they replace
            "NA", "n/a" and the like. An empty cell always means none.
        text: Columns to keep as text though they look like numbers. They are factors in a formula.

    >>> import io
    >>> cj.read_table(io.StringIO("Survey of 2024\\n\\nseen; weight\\n1; 60,5\\n3; 71,0\\n"))
       seen  weight
    0     1    60.5
    1     3    71.0
    """
    options = ReadOptions(
        sep, decimal, encoding, sheet, header_row, skip_rows, names, missing, text
    )
    return read_numbered(path, options).reset_index(drop=True)


def read_numbered(source: Source, options: ReadOptions) -> pd.DataFrame:
    """`read_table`, with each row labelled by its number in the file."""
    content, suffix = _content(source)
    form = format_of(content, suffix)
    if form is None:
        text = DelimitedText(to_utf8(content, options.encoding), options)
        frame = from_text(text, options)
    elif form.has_header:
        frame = from_typed(form.read(content, options.sheet), options)
    else:
        frame = from_grid(form.read(content, options.sheet).frame, options)
    if frame.empty:
        raise InputError(NO_ROWS)
    return frame.rename_axis(FILE_ROW)


def _content(source: Source) -> tuple[bytes, str]:
    """The bytes of a file, decompressed, and its suffix."""
    if hasattr(source, "read"):
        content = source.read()
        suffix = ""
        content = content.encode() if isinstance(content, str) else content
    elif isinstance(source, str | os.PathLike):
        path = Path(os.path.expanduser(source))
        content = _file_bytes(path)
        suffix = path.suffix
    else:
        raise InputError(f"Give the path of a file, or an open file, not {type(source).__name__}.")
    return unpacked(content), suffix


def _file_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        hint = ""
        if isinstance(error, FileNotFoundError) and os.access(path.parent, os.R_OK):
            hint = suggestion(path.name, (other.name for other in path.parent.iterdir()))
        hint = hint if hint.startswith("Did you mean") else "Give the path of a local file."
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}. {hint}") from error
