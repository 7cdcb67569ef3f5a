"""Frames that can be published as they are: their labels stay text in every format."""

import math
from collections.abc import Callable
from os import PathLike
from typing import IO

import pandas as pd

from capjax.report.markup import LATEX, MARKDOWN, Language, inert
from capjax.report.summary import Table, amount, number

Target = str | PathLike[str] | IO[str] | None


class Publishable(pd.DataFrame):
    """A frame that writes itself as the tables of a summary do, with only capjax installed.

    With any option of pandas', such as `float_format`, pandas writes it, still with escaped labels.
    """

    @property
    def _constructor(self) -> type["Publishable"]:
        return Publishable

    def to_markdown(self, buf: Target = None, **options: object) -> str | None:  # type: ignore[override]
        """Return a pipe table, or write it to `buf`."""
        if options:
            return with_texts(self, MARKDOWN.escaped).to_markdown(buf, **options)  # type: ignore[call-overload]
        return self._write(MARKDOWN, buf)

    def to_latex(self, buf: Target = None, **options: object) -> str | None:  # type: ignore[override]
        """Return tables for booktabs and graphicx that each fit a page, or write them to `buf`."""
        if options:
            return super().to_latex(buf, **{"escape": True, **options})  # type: ignore[call-overload]
        return self._write(LATEX, buf)

    def to_csv(self, path_or_buf: Target = None, **options: object) -> str | None:  # type: ignore[override]
        """Return or write CSV, with an apostrophe before a label that a spreadsheet would run."""
        return with_texts(self, inert).to_csv(path_or_buf, **options)  # type: ignore[call-overload]

    def _write(self, language: Language, target: Target) -> str | None:
        table = _worded(self)
        text = language.table(table.header, table.rows) + "\n"
        if isinstance(target, str | PathLike):
            with open(target, "w", encoding="utf-8") as file:
                file.write(text)
        elif target is not None:
            target.write(text)
        return text if target is None else None


def with_texts(frame: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    """Return a plain frame in which every text is changed: labels, their names and cells."""

    def changed(cell: object) -> object:
        return change(cell) if isinstance(cell, str) else cell

    plain = pd.DataFrame(frame).rename(index=changed, columns=changed)
    for place, dtype in enumerate(plain.dtypes):
        if dtype.kind == "O":
            plain.isetitem(place, pd.array(list(map(changed, plain.iloc[:, place])), object))
    return plain.rename_axis(index=changed, columns=changed)


def row_labels(index: pd.Index) -> list[str]:
    """Write each label of a table of strata as one text."""
    between = ": " if list(index.names) == ["column", "level"] else ", "

    def written(label: object) -> str:
        if isinstance(label, tuple):
            return between.join(map(written, label))
        if isinstance(label, float) and label.is_integer():  # One gap makes floats of codes.
            return f"{label:.0f}"
        return "(missing)" if pd.isna([label]).all() else str(label)

    return list(map(written, index))


def _worded(frame: pd.DataFrame) -> Table:
    names = ", ".join(str(name) for name in frame.index.names if name is not None)
    columns = [_cells(column) for _, column in frame.items()]
    rows = list(zip(row_labels(frame.index), *columns, strict=True))
    return Table("", rows, (names, *row_labels(frame.columns)))


def _cells(column: pd.Series) -> list[str]:
    """Write a column without decimals if it has none, and with more if its numbers are small."""
    if column.dtype.kind != "f":
        return [f"{v:,}" if column.name == "n_observed" else str(v) for v in column]
    values = column.to_numpy(float, na_value=math.nan)
    finite = values[abs(values) < 1e15]
    write = amount if abs(finite).max(initial=0) >= 10 else number
    is_whole = not (finite % 1).any()

    def cell(value: float) -> str:
        if math.isnan(value):
            return "no estimate" if column.name == "estimate" else "-"
        if math.isinf(value):
            return amount(value)
        return f"{value:,.0f}" if is_whole and abs(value) < 1e15 else write(value)

    return list(map(cell, values))
