"""From the cells of a text file or a sheet, which declare no types, to a frame."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from capjax.errors import InputError, listing, warn
from capjax.files.cells import Conventions, names_identifier
from capjax.files.footers import trim_rows
from capjax.files.headers import (
    LEADING_ROWS,
    LeadingRows,
    above_row_names,
    find_header,
    name_columns,
)
from capjax.files.limits import check_width
from capjax.files.options import ReadOptions
from capjax.files.text.delimited import DelimitedText
from capjax.remedies import setting
from capjax.tables.frames import column_name, in_other_case
from capjax.tables.text import decimal_marks, is_number, tidy

NO_ROWS = "The file has column names but no rows of data."
_MANY_ROWS = 30  # So many rising numbers are R's row names, and not the counts of a table.


def _header(rows: LeadingRows, options: ReadOptions) -> tuple[int, list[str]]:
    """The last row above the data, and the names."""
    if options.header_row is not None:
        if options.header_row not in rows:
            raise InputError(
                f"{setting('header_row')} is {options.header_row}, but that row is empty, skipped "
                f"or not among the first {LEADING_ROWS}."
            )
        return options.header_row, list(options.names or rows[options.header_row])
    if options.names is None:
        header, last = find_header(rows)
        return last, list(rows[header])
    first = min(rows)
    is_repeat = [c.casefold() for c in rows[first]] == [n.casefold() for n in options.names]
    return first * is_repeat, options.names


def _unskipped(rows: LeadingRows, options: ReadOptions) -> LeadingRows:
    rows = {n: cells for n, cells in rows.items() if n not in options.skip_rows}
    if not rows:
        raise InputError("The file is empty.")
    return rows


def _text_header(
    text: DelimitedText, rows: LeadingRows, options: ReadOptions
) -> tuple[int, list[str]]:
    header = above_row_names(rows) if options.names is None else None
    if header is None or options.header_row not in (None, header):
        return _header(rows, options)
    if not text.quotes_first_cell(header):
        _check_row_names(header, rows, text.sep)
    return header, ["", *rows[header]]


def _check_row_names(header: int, rows: LeadingRows, sep: str) -> None:
    """Without quotes, a header that lacks its last name looks just like one above row names."""
    names, below = rows[header], [cells for n, cells in rows.items() if n > header]
    if sep == "," and len(names) == 1 and all("".join(cells).isdecimal() for cells in below):
        raise InputError(
            f"Below the one name {names[0]!r}, {','.join(below[0])!r} could be a number with a "
            "decimal comma, or a row name and a value. For the first, name another separator with "
            f"{setting('sep')}. For the second, give two {setting('names')} and the "
            f"{setting('header_row')}."
        )
    if all(cells[0].isdecimal() for cells in below):
        is_plain = len(below) >= _MANY_ROWS and int(below[0][0]) < _MANY_ROWS
    else:
        is_plain = not is_number(below[0][0])
    if not is_plain or names_identifier(names[0]):
        warn(
            f"Row {header} has one name too few, so the rows were taken to begin with row names, "
            f"as R writes them, and {names[0]!r} to begin with {below[0][1]!r}. If that is wrong, "
            f"give all the {setting('names')} and the {setting('header_row')}."
        )


def _as_mark(rows: LeadingRows, options: ReadOptions) -> ReadOptions:
    """Name the columns of a file of program MARK, and keep its histories as text."""
    names = options.names
    if names is None:
        width = max(map(len, rows.values()))
        numbers = ["frequency"] if width == 2 else [f"column_{j + 1}" for j in range(1, width)]
        names = ["history", *numbers]
        warn(
            "The file was read as capture histories for program MARK, which have no row of names. "
            f"Its columns are called {listing(map(repr, names))}. Choose others with "
            f"{setting('names')}."
        )
    return replace(options, names=names, text=[*options.text, *names[:1]])


def from_text(text: DelimitedText, options: ReadOptions) -> pd.DataFrame:
    """The table in delimited text, with each row labelled by its number."""
    rows = _unskipped(text.leading, options)
    options = _as_mark(rows, options) if text.is_mark else options
    last, names = _text_header(text, rows, options)
    below = [row for n, row in rows.items() if n > last]
    if not below and len(text.leading) < LEADING_ROWS:
        raise InputError(NO_ROWS)
    columns = [[row[j] for row in below if j < len(row)] for j in range(len(names))]
    usual = options.decimal or _usual_decimal(columns, text.sep)
    plain = _plain_columns(text, names, columns, usual, options) if usual else []
    read = partial(text.body, last, len(names), skip=options.skip_rows, decimal=usual or ".")
    body = read(plain=plain)
    # As floats, the identifiers 3.1 and 3.10 would be one, and long ones would be rounded.
    if inexact := [j for j in plain if names_identifier(names[j]) and body[j].dtype.kind == "f"]:
        body = read(plain=[j for j in plain if j not in inexact])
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


def _plain_columns(
    text: DelimitedText,
    names: list[str],
    columns: list[list[str]],
    decimal: str,
    options: ReadOptions,
) -> list[int]:
    """The columns that can go to pandas' fast parser, judged by their leading cells."""
    if options.missing is not None:
        return []
    # Unless the leading rows account for the padded numbers, any column may have them below.
    shows_zeros = any(re.fullmatch(r"0\d+", cell) for cells in columns for cell in cells)
    if len(text.leading) == LEADING_ROWS and not shows_zeros and text.has_padded_number():
        return []
    kept = {name if name in names else in_other_case(name, names) for name in options.text}
    return [j for j, name in enumerate(names) if name not in kept and _plain(columns[j], decimal)]


def _plain(cells: Sequence[str], decimal: str) -> bool:
    """Whether the cells are numbers that pandas' fast parser reads as we would."""
    numeral = re.compile(rf"(-?(0|[1-9]\d{{0,11}})([{decimal}]\d+)?([eE][-+]?\d+)?)?")
    return any(cells) and all(map(numeral.fullmatch, cells))


def from_grid(grid: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """The table on a sheet, with each row labelled by its number."""
    check_width(1, grid.shape[1])
    grid = grid.set_axis(pd.RangeIndex(1, len(grid) + 1))
    top = grid.head(LEADING_ROWS).map(lambda cell: tidy(str(cell)))
    rows = {n: cells for n, *cells in top.itertuples() if any(cells)}
    last, names = _header(_unskipped(rows, options), options)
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
    body = trim_rows(name_columns(body, names))
    text = [column_name(name, body.columns) for name in options.text]
    conventions = Conventions(
        decimal=options.decimal, usual=usual, missing=options.missing, text=text
    )
    return conventions.read_frame(body)
