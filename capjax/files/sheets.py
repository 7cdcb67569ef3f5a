"""The sheets of a workbook: which of them hold only notes, and the table on one."""

import io
import re
from collections.abc import Mapping

import pandas as pd

from capjax.errors import InputError
from capjax.files.cells import converted, usual_decimal
from capjax.files.layout import LEADING_ROWS, Shape, find_names, named_table
from capjax.files.limits import check_width, check_workbook
from capjax.files.options import ReadOptions
from capjax.files.typed import Table
from capjax.tables.text.cells import tidy

_NOTES = re.compile(
    r"notes?|read ?_?me|about|info(rmation)?|meta ?data|code ?book|(data )?dictionary|legend|key"
    r"|cover( sheet)?|contents|description|documentation|instructions|sources?|comments|variables",
    re.IGNORECASE,
)


def read_sheets(file: io.BytesIO, _: ReadOptions) -> Mapping[str, Table]:
    """Return each sheet as a bare grid of cells."""
    check_workbook(file.getvalue())
    grids = pd.read_excel(
        file, sheet_name=None, header=None, dtype=object, na_filter=False, engine="calamine"
    )
    return {
        str(name): Table(grid, is_main=not _NOTES.fullmatch(str(name).strip()) and _is_table(grid))
        for name, grid in grids.items()
    }


def _leading(grid: pd.DataFrame) -> dict[int, list[str]]:
    check_width(1, grid.shape[1])
    top = grid.head(LEADING_ROWS).map(lambda cell: tidy(str(cell)))
    return {n + 1: cells for n, *cells in top.itertuples() if any(cells)}


def _is_table(grid: pd.DataFrame) -> bool:
    """Say whether several rows hold numbers, codes or recurring words, and no prose."""
    rows = _leading(grid.head(100).iloc[:, :100])
    short = {n: [cell if len(cell.split()) <= 2 else "" for cell in rows[n]] for n in rows}
    return bool(rows) and sum(map(bool, map(Shape(short).values, short.values()))) > 1


def from_grid(grid: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Return the table on a sheet, with each row labelled by its number."""
    if not (rows := {n: row for n, row in _leading(grid).items() if n not in options.skip_rows}):
        raise InputError("The sheet is empty.")
    last, names = find_names(rows, options)
    body = grid.set_axis(grid.index + 1).iloc[last:]
    typed = ([tidy(c) for c in body[j].head(LEADING_ROWS) if isinstance(c, str)] for j in body)
    decimal = options.decimal or usual_decimal(typed, ";")
    body = named_table(body.where(body != ""), names, options.skip_rows)
    return converted(body, options, decimal)
