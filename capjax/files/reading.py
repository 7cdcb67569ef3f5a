"""`read_table`: from a file as people save it to a frame."""

import importlib
import os
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from pandas.api import types

from capjax.errors import InputError, suggestion, whole_number
from capjax.files.decoding import to_utf8
from capjax.files.delimited import DelimitedText
from capjax.files.formats import format_of
from capjax.files.headers import LEADING_ROWS, LeadingRows, find_header, name_columns, trim_rows
from capjax.tables.frames import column
from capjax.tables.text import Conventions, decimal_marks, is_number, tidy

Source = str | os.PathLike[str] | IO[Any]
_COMPRESSIONS = {"gzip": b"\x1f\x8b", "bz2": b"BZh91AY", "lzma": b"\xfd7zXZ\0"}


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
    Titles, empty rows and spaces around cells are dropped. A guess comes with a `DataWarning`,
    and a file that could mean two things gets an `InputError` that names the option to use.
    Rows are numbered from one, as in a spreadsheet.

    Args:
        path: A local file, which may be compressed with gzip, bzip2 or xz, or an open file.
        sep: The character between cells.
        decimal: "." or ",". The other one then separates thousands.
        encoding: Such as "cp1252".
        sheet: The sheet of a workbook, or the object in an R file, if there are several.
        header_row: The row that holds the column names.
        skip_rows: Rows to leave out, such as one of units.
        names: Column names for a file that has none, or in place of those in `header_row`.
        missing: The cells that mean no value, in place of "NA", "n/a" and the like. An empty cell
            always does.
        text: Columns to keep as text though they look like numbers.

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


@dataclass
class ReadOptions:
    """The options of `read_table`, checked."""

    sep: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    header_row: int | None
    skip_rows: Any
    names: Any
    missing: Any
    text: Any

    def __post_init__(self) -> None:
        self.sep = {"\\t": "\t", "tab": "\t", "space": " "}.get(self.sep or "", self.sep)
        if self.sep is not None and not re.fullmatch(r"[\t -!#-~]", str(self.sep)):
            raise InputError(f'`sep=` takes one ASCII character or "tab", not {self.sep!r}.')
        if self.decimal not in (None, ".", ","):
            raise InputError(f'`decimal=` takes "." or ",", not {self.decimal!r}.')
        if self.header_row is not None:
            self.header_row = whole_number("`header_row=`", self.header_row)
        self.skip_rows = {whole_number("A row in `skip_rows=`", n) for n in _many(self.skip_rows)}
        self.text = _many(self.text)
        if self.names is not None:
            self.names = [str(name) for name in _many(self.names)]
        if self.missing is not None:
            self.missing = {str(cell) for cell in _many(self.missing)}


def _many(given: Any) -> list[Any]:
    return list(given) if types.is_list_like(given) else [given]


def read_numbered(source: Source, options: ReadOptions) -> pd.DataFrame:
    """`read_table`, with each row labelled by its number in the file."""
    content, suffix = _content(source)
    form = format_of(content, suffix)
    if form is None:
        frame = _from_text(DelimitedText(to_utf8(content, options.encoding), options.sep), options)
    elif form.has_header:
        frame = _from_typed(form.read(content, options.sheet), options)
    else:
        frame = _from_grid(form.read(content, options.sheet), options)
    if frame.empty:
        raise InputError("The file has column names but no rows of data.")
    for name in options.text:
        column(frame, name)
    return frame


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
    for name, signature in _COMPRESSIONS.items():
        if content.startswith(signature):
            try:
                content = importlib.import_module(name).decompress(content)
            except Exception as error:  # Each module has its own errors.
                raise InputError(f"The compressed file is damaged: {error}.") from error
    return content, suffix


def _file_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        hint = ""
        if isinstance(error, FileNotFoundError) and os.access(path.parent, os.R_OK):
            hint = suggestion(path.name, (other.name for other in path.parent.iterdir()))
        hint = hint if hint.startswith("Did you mean") else "Give the path of a local file."
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}. {hint}") from error


def _header(rows: LeadingRows, options: ReadOptions) -> tuple[int, int, list[str]]:
    """The row of names (0 if none), the last row above the data, and the names."""
    rows = {n: cells for n, cells in rows.items() if n not in options.skip_rows}
    if not rows:
        raise InputError("The file is empty.")
    if options.header_row is not None:
        header = last = options.header_row
        if header not in rows:
            raise InputError(
                f"`header_row=` is {header}, but that row is empty, skipped or not among the "
                f"first {LEADING_ROWS}."
            )
    else:
        header, last = find_header(rows) if options.names is None else (0, 0)
    return header, last, list(options.names or rows.get(header, ()))


def _from_text(text: DelimitedText, options: ReadOptions) -> pd.DataFrame:
    header, last, names = _header(text.leading, options)
    if header and options.names is None and text.has_row_names(header):
        names.insert(0, "")
    below = [row for n, row in text.leading.items() if n > last and n not in options.skip_rows]
    columns = [[row[j] for row in below if j < len(row)] for j in range(len(names))]
    usual = options.decimal or _usual_decimal(columns, text.sep)
    plain = [
        j
        for j, (name, cells) in enumerate(zip(names, columns, strict=True))
        if usual and options.missing is None and name not in options.text and _plain(cells, usual)
    ]
    body = text.body(last, len(names), skip=options.skip_rows, plain=plain, decimal=usual or ".")
    return _finished(body, names, options, usual)


def _usual_decimal(columns: Iterable[Collection[str]], sep: str) -> str | None:
    """The decimal mark that the leading rows show, or that the separator makes all but certain."""
    numeric = [cells for cells in columns if 2 * sum(map(is_number, cells)) > sum(map(bool, cells))]
    cells = {cell for cells in numeric for cell in cells}
    if marks := decimal_marks(cells):
        return marks.pop() if len(marks) == 1 else None
    if sep == ";" or any("," in cell for cell in cells):
        return None
    # Among whole numbers such as 950, the point of 1.250 may well mark thousands.
    mixed = any(len({"." in cell for cell in cells if is_number(cell)}) > 1 for cells in numeric)
    return None if mixed and sep != "," else "."


def _plain(cells: Iterable[str], decimal: str) -> bool:
    """Whether the cells are numbers that pandas' fast parser reads as we would."""
    numeral = re.compile(rf"(-?(0|[1-9]\d{{0,11}})([{decimal}]\d+)?([eE][-+]?\d+)?)?")
    return any(cells) and all(map(numeral.fullmatch, cells))


def _from_grid(grid: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    grid = grid.set_axis(pd.RangeIndex(1, len(grid) + 1))
    top = grid.head(LEADING_ROWS).map(lambda cell: tidy(str(cell)))
    rows = {n: cells for n, *cells in top.itertuples() if any(cells)}
    _, last, names = _header(rows, options)
    body = grid.iloc[last:]
    typed = [[cell for cell in body[j].head(LEADING_ROWS) if isinstance(cell, str)] for j in body]
    usual = _usual_decimal(([tidy(cell) for cell in cells] for cells in typed), ";")
    return _finished(body.where(body != ""), names, options, options.decimal or usual)


def _finished(
    body: pd.DataFrame, names: list[str], options: ReadOptions, usual: str | None
) -> pd.DataFrame:
    """Name, trim and convert columns of cells."""
    if options.skip_rows:
        body = body.drop(index=options.skip_rows, errors="ignore")
    conventions = Conventions(
        decimal=options.decimal, usual=usual, missing=options.missing, text=options.text
    )
    columns = {}
    for name, cells in trim_rows(name_columns(body, names)).items():
        if name not in options.text and _holds_numbers(cells):
            values = cells.astype(np.float64)
            values = values.mask(values.isin(_numbers_among(options.missing)))
        else:
            values = conventions.read(cells)
        exact = values.dtype == np.float64 and (values.abs() < 2**53).all()
        whole = exact and (values % 1 == 0).all()
        columns[name] = values.astype(np.int64) if whole else values
    return pd.DataFrame(columns, copy=False)


def _holds_numbers(cells: pd.Series) -> bool:
    return types.infer_dtype(cells) in ("integer", "floating", "mixed-integer-float")


def _numbers_among(missing: Iterable[str] | None) -> pd.Series:
    return pd.to_numeric(pd.Series(list(missing or ()), dtype=object), errors="coerce").dropna()


def _from_typed(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Tidy a table whose file records the type of each column. Its text stays text."""
    if options.header_row or options.names:
        raise InputError("This kind of file names its own columns: drop `header_row=`, `names=`.")
    if any(name is not None and name not in frame for name in frame.index.names):
        frame = frame.reset_index()
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    frame = frame.drop(index=options.skip_rows, errors="ignore")
    frame = frame.rename(columns=lambda name: tidy(str(name)))
    conventions = Conventions(missing=options.missing or (), text=list(frame.columns))
    for name, values in frame.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            # Numbers of which only some have labels, such as 99 for "refused", are no factor.
            if types.infer_dtype(values.cat.categories).startswith("mixed"):
                frame[name] = Conventions(usual=".", missing=options.missing).read(values)
            elif options.missing:
                frame[name] = values.mask(values.isin(options.missing))
        elif name in options.text or types.infer_dtype(values) == "string":
            frame[name] = conventions.read(values)
        elif options.missing and _holds_numbers(values):
            frame[name] = values.mask(values.isin(_numbers_among(options.missing)))
    return frame
