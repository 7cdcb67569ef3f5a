"""`read_table`: from a file as people save it to a frame."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import pandas as pd

from capjax.errors import InputError, suggestion, warn
from capjax.files.delimited import read_delimited
from capjax.files.formats import WORKBOOK, format_of, from_grid
from capjax.files.limits import unpacked
from capjax.files.mark import read_mark
from capjax.files.options import ReadOptions
from capjax.files.typed import from_typed
from capjax.remedies import setting
from capjax.tables.frames import FILE_ROW

File = str | os.PathLike[str] | IO[Any]
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"),
    *(f"cp{page}" for page in (*range(1250, 1257), 874, 932, 949)),
    *("gb18030", "big5", "euc-jp", "koi8-r"),
)


def read_table(
    path: File,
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
            "NA", "n/a" and the like. An empty cell always means none. With `[]`, "?" among words
            and labels such as "Refused" are values like any other.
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


def read_numbered(source: File, options: ReadOptions) -> pd.DataFrame:
    """Read a table as `read_table` does, but label each row by its number in the file."""
    if hasattr(source, "read"):
        content, suffix = source.read(), ""
        if isinstance(content, str):
            content, options = content.encode(), replace(options, encoding="utf-8")
    elif isinstance(source, str | os.PathLike):
        content = _file_bytes(path := Path(os.path.expanduser(source)))
        suffix = Path(re.sub(r"(?i)\.(gz|bz2|xz|zst)$", "", path.name)).suffix
    else:
        raise InputError(f"Give the path of a file, or an open file, not {type(source).__name__}.")
    content = unpacked(content)
    form = format_of(content, suffix)
    if form is None:
        text = _text(content, options.encoding)
        frame = read_mark(text, options)
        frame = read_delimited(text, options) if frame is None else frame
    elif form is WORKBOOK:
        frame = from_grid(form.read(content, options).frame, options)
    else:
        frame = from_typed(form.read(content, options), options)
    if frame.empty:
        raise InputError("The file has column names but no rows of data.")
    return frame.rename_axis(FILE_ROW)


def _text(content: bytes, given: str | None) -> str:
    """Decode a file, and give it one kind of line end. A guess at a code page is reported."""
    import chardet  # Only a file of text waits for it.

    detect = partial(chardet.detect, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)
    encoding = given or detect(content)["encoding"] or "utf-8"
    try:
        text = content.decode(encoding)
    except LookupError as error:
        raise InputError(f'Unknown encoding {given!r}. Name one such as "cp1252".') from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line:,} is not text in {error.encoding}. Name the file's encoding with "
            f"{setting('encoding')}, or save it as CSV. Stata's files need the suffix .dta."
        ) from error
    text = text.removeprefix("\ufeff").removesuffix("\x1a").replace("\0", "")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not (given or text.isascii() or encoding.lower().startswith("utf")):
        if re.search(rb"[A-Za-z]\xc3[\xa0-\xbf]", content):  # One level would become two.
            raise InputError(
                "The file mixes UTF-8 with another encoding, as when two files are joined. Save "
                f"its parts in one encoding, or name that of the whole with {setting('encoding')}."
            )
        shown = next(row for row in text.split("\n") if not row.isascii())[:60]
        warn(
            f"The file is not UTF-8, and was read as {encoding}. If that is wrong, name the "
            f"encoding with {setting('encoding')}.",
            cells=f"One line reads {shown!r}.",
        )
    return text


def _file_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        hint = ""
        if isinstance(error, FileNotFoundError) and os.access(path.parent, os.R_OK):
            hint = suggestion(path.name, (other.name for other in path.parent.iterdir()))
        hint = hint if hint.startswith("Did you mean") else "Give the path of a local file."
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}. {hint}") from error
