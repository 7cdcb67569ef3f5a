"""From a table whose file records the type of each column to a frame. Its text stays text."""

import pandas as pd
from pandas.api import types

from capjax.errors import InputError, listing, warn
from capjax.files.cells import Conventions, holds_numbers, names_identifier
from capjax.files.options import ReadOptions
from capjax.files.value_labels import Table, labelled
from capjax.remedies import setting
from capjax.tables.frames import column_name
from capjax.tables.levels import MOST_LEVELS
from capjax.tables.text.cells import tidy
from capjax.tables.text.spellings import as_levels


def from_typed(table: Table, options: ReadOptions) -> pd.DataFrame:
    """The tidy table, with each row labelled by its number."""
    if options.header_row or options.names:
        raise InputError(
            f"This kind of file names its own columns: drop {setting('header_row')}, "
            f"{setting('names')}."
        )
    frame = table.frame
    if any(name is not None and name not in frame for name in frame.index.names):
        frame = frame.reset_index()
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    frame = frame.drop(index=options.skip_rows, errors="ignore")
    if totals := [row for row in table.totals if row in frame.index]:
        warn(f"Left out row {listing(totals)}, which the file names as a total.")
        frame = frame.drop(index=totals)
    frame = frame.rename(columns=lambda name: tidy(str(name)))
    labels = {tidy(name): found for name, found in table.labels.items()}
    text = [column_name(name, frame.columns) for name in options.text]
    conventions = Conventions(usual=".", missing=options.missing or (), text=text, typed=True)
    for name, cells in frame.items():
        values = _without_missing(cells, conventions)
        if name in labels:
            values = labelled(values, labels[name], conventions)
        if name in text and not isinstance(values.dtype, pd.CategoricalDtype):
            values = conventions.read(values)
        elif _is_only_text(values, is_key=name in text or names_identifier(name)):
            values = values.astype(object)
        if values is not cells:
            frame[name] = values
    return frame


def _is_only_text(values: pd.Series, *, is_key: bool) -> bool:
    """A category vouches for each spelling. But programs make one of any text, slips included."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return False
    levels = list(map(str, values.cat.categories))
    if len(levels) > MOST_LEVELS and is_key:
        return True
    return len(as_levels(levels, [1] * len(levels))[0]) < len(levels)


def _without_missing(values: pd.Series, conventions: Conventions) -> pd.Series:
    if isinstance(values.dtype, pd.CategoricalDtype):
        named = [*(conventions.missing or ()), *conventions.missing_numbers()]
        return values.mask(values.isin(named)) if named else values
    if types.infer_dtype(values) == "string":
        return conventions.read(values)
    if conventions.missing and holds_numbers(values):
        return values.mask(values.isin(conventions.missing_numbers()))
    return values
