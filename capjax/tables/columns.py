"""Columns as users hold them, cleaned into one of a few kinds of array."""

import math
import re
from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from capjax.errors import InputError, listing, warn
from capjax.remedies import as_typed, either, reading, setting
from capjax.tables.frames import FILE_ROW, column, per_row, refuse_rows
from capjax.tables.text.cells import Label, spells, tidy
from capjax.tables.text.marks import marks_among, may_be_mark
from capjax.tables.text.spellings import as_levels, folded, look_alikes, unpadded

Column: TypeAlias = Any
"""A Categorical, or an array of float64, dates or booleans. Booleans with gaps are nullable."""

_MOST_COMPARED = 2000  # A column with more levels is no factor.
_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_NUMERAL = re.compile(r"-?\d+(\.\d+)?", re.ASCII)
_UNPADDED = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?(e[-+]?\d+)?", re.ASCII)
_MOST_CODES = 12


class Cleaned(dict[str, Column]):
    """The columns of a frame, each cleaned when it is first read.

    A named level of the index, as `groupby` leaves it, counts as a column. Whether "-" or "NA"
    marks a gap depends on the whole column, so `frame` takes in the verdict, for any part of it.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame.copy(deep=False)
        for level, name in enumerate(frame.index.names):
            if isinstance(name, str) and name != FILE_ROW and name not in self.frame:
                self.frame[name] = frame.index.get_level_values(level)
        self._given = self.frame.copy(deep=False)

    @property
    def names(self) -> list[str]:
        """Return every name that a condition may read. As in pandas, one is `index`."""
        return list(dict.fromkeys([*self.frame.columns, "index"]))

    def __missing__(self, name: str) -> Column:
        return self.read(name)

    def read(self, name: str, *, literal: bool = False, is_count: bool = False) -> Column:
        """Clean a column, as `plain` does. Even a category has gaps, if it `is_count`."""
        series = self._series(name)
        values = self[name] = plain(series, reports=True, literal=literal)
        if isinstance(values, pd.Categorical):
            values = self[name] = _without_marks(values) if is_count else values
            _report_look_alikes(name, values.categories[:_MOST_COMPARED].tolist())
        if name in self.frame and series.dtype.kind == "O" and values.dtype.kind in "fO":
            if any(may_be_mark(str(level)) for level in getattr(values, "categories", ())):
                self.frame[name] = values
            elif (gaps := pd.isna(values)).any() and gaps.sum() > series.isna().sum():
                self.frame[name] = values if values.dtype.kind == "f" else series.mask(gaps)
        return values

    def has_mark_among(self, name: str, constants: Collection[object]) -> bool:
        """Say whether an expression with these constants names a mark of a gap in a column."""
        texts = {tidy(text).casefold() for text in constants if isinstance(text, str)}
        marks = _marks_in(self._series(name)) if texts else []
        return any(tidy(str(mark)).casefold() in texts for mark in marks)

    def beside(self, name: str, constants: Collection[object]) -> Column:
        """Return a column for a condition. One such as `region != '?'` sees the marks as typed."""
        if self.has_mark_among(name, constants):
            return plain(self._series(name), literal=True)
        return self[name]

    def _series(self, name: str) -> pd.Series:
        if name in self._given:
            return self._given[name]
        return pd.Series(self.frame.index.get_level_values(0), name=name)


def _report_look_alikes(name: str, levels: list[object]) -> None:
    """Warn of the spellings that cleaning leaves apart: short codes, and a category's levels."""
    if alike := look_alikes(levels, lambda text: unpadded(folded(text))):
        warn(
            f"Column {name!r} has levels that differ only in case, spacing or leading zeros. They "
            "were fitted as different levels. If they are the same, spell them alike.",
            cells=f"They are {listing(alike)}.",
        )


def plain(series: pd.Series, *, reports: bool = False, literal: bool = False) -> Column:
    """Clean a column. Missing values stay missing, and a category stays as it was declared.

    Text becomes a factor, with one level for spellings that differ only in spacing or case.
    A mark such as "?" is missing, unless the text is `literal`. `reports` asks for warnings.
    """
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return series.array
    held = types.infer_dtype(series)
    if dtype.kind in "cm" or held in ("complex", "time", "timedelta"):
        raise InputError(f"Column {series.name!r} holds {held} values. Convert it to numbers.")
    if held in ("date", "datetime", "datetime64"):
        return pd.DatetimeIndex(series).tz_localize(None).to_numpy()
    if held == "boolean":
        return series.astype("boolean").array if series.hasnans else series.to_numpy(dtype=bool)
    if isinstance(dtype, np.dtype) and dtype.kind in "iuf":
        return series.to_numpy(dtype=np.float64)
    if types.is_numeric_dtype(dtype) or held in _NUMBERS:
        return pd.to_numeric(series).to_numpy(dtype=np.float64, na_value=np.nan)
    return _of_text(series, reports, literal)


def tidied(series: pd.Series, *, literal: bool = False) -> pd.Series:
    """Prepare a column for grouping: text becomes the factor that a model would see."""
    if not _may_be_text(series):
        return series
    codes, cells = _distinct(series)
    if not literal and (marks := _marks(cells)):
        series = series.mask(series.isin(marks))
        codes, cells = _distinct(series)
    if types.infer_dtype(series) != "string":
        return series
    return pd.Series(_factor(series.name, codes, cells, False), series.index, name=series.name)


def are_few_codes(texts: Collection[str]) -> bool:
    """Say whether numerals that are held as text are a factor, as "1", "2" and "3" are."""
    return len(texts) <= _MOST_CODES and all(map(str.isdecimal, texts))


def _distinct(series: pd.Series) -> tuple[np.ndarray, list[object]]:
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"Column {series.name!r} holds lists or the like. Give each cell one number or text."
        ) from error
    return codes, distinct.tolist()


def _marks(cells: list[object]) -> list[object]:
    marks = set(marks_among(map(_text, cells)))
    return [cell for cell in cells if _text(cell) in marks] if marks else []


def _may_be_text(series: pd.Series) -> bool:
    return series.dtype.kind in "OU" and not isinstance(series.dtype, pd.CategoricalDtype)


def _marks_in(series: pd.Series) -> list[object]:
    """Return the cells that mark a gap in a column, of which a category has none."""
    return _marks(_distinct(series)[1]) if _may_be_text(series) else []


def _without_marks(values: pd.Categorical) -> pd.Categorical:
    marks = _marks(values.categories.tolist())
    return values.remove_categories(marks) if marks else values


def _of_text(series: pd.Series, reports: bool, literal: bool) -> Column:
    """Make a factor; or numbers, if it was only the marks of gaps that made them text."""
    codes, cells = _distinct(series)
    if literal or not (marks := _marks(cells)):
        return _factor(series.name, codes, cells, reports)
    if reports:
        warn(
            f"Column {series.name!r} has {listing(map(repr, marks))}, which was read as missing. "
            f"If it is a level, {as_typed(series.name)}."
        )
    series = series.mask(series.isin(marks))
    codes, cells = _distinct(series)
    texts = [tidy(_text(cell)) for cell in cells]
    is_factor = any(isinstance(cell, Label) for cell in cells) or (
        all(isinstance(cell, str) for cell in cells) and are_few_codes(texts)
    )
    if is_factor or not all(map(_UNPADDED.fullmatch, texts)):
        return _factor(series.name, codes, cells, reports)
    return np.array([*texts, "nan"], dtype=np.float64)[codes]


def _factor(name: object, codes: np.ndarray, cells: list[object], reports: bool) -> pd.Categorical:
    texts = list(map(_text, cells))
    levels, position = as_levels(texts, np.bincount(codes + 1)[1:].tolist())
    if reports and len(levels) < len(texts):
        level_of = dict(zip(map(tidy, texts), position.tolist(), strict=True))
        if merged := look_alikes(level_of, lambda text: str(level_of[text])):
            warn(
                f"Column {name!r} spells a level in several ways, which were merged. If "
                f"they are different levels, {as_typed(name)}.",
                cells=f"They are {listing(merged)}.",
            )
    return pd.Categorical.from_codes(np.append(position, -1)[codes], pd.Index(levels, dtype=object))


def _text(level: object) -> str:
    if isinstance(level, bytes):
        return level.decode(errors="backslashreplace")
    return level if isinstance(level, Label) else str(level)


def taken(values: Column, rows: np.ndarray) -> Column:
    """Return the values in some complete rows, without any level that those rows lack."""
    values = values if rows.all() else values[rows]
    if isinstance(values, pd.Categorical):
        present = np.bincount(values.codes, minlength=len(values.categories)) > 0
        return values if present.all() else values.remove_unused_categories()
    return values.to_numpy(dtype=bool) if isinstance(values, pd.arrays.BooleanArray) else values


def numerals(values: pd.Categorical) -> np.ndarray | None:
    """Return the numbers that a factor's levels spell, if all those in use do."""
    values = values.remove_unused_categories()
    levels = values.categories
    if levels.dtype.kind not in "biuf" and not all(_NUMERAL.fullmatch(str(v)) for v in levels):
        return None
    # A label knows its file's decimal mark, by which 1.250 may be 1250.
    found = [float(getattr(level, "code", level)) for level in levels.tolist()]
    return None if np.isnan(found).any() else np.append(found, np.nan)[values.codes]


def as_numbers(values: Column, what: str) -> np.ndarray:
    """Return a cleaned column as float64. A factor gives its numerals, or its labels' codes."""
    if values.dtype.kind == "M":
        raise holds_dates(what)
    if isinstance(values, pd.arrays.BooleanArray):
        return values.to_numpy(dtype=np.float64, na_value=np.nan)
    if not isinstance(values, pd.Categorical):
        return values.astype(np.float64, copy=False)
    values = _without_marks(values)
    found = numerals(values)
    if found is None and (found := label_codes(values, what)) is None:
        raise InputError(f"{what} must be numbers. {describe_text(values)}")
    return found


def holds_dates(what: str) -> InputError:
    """Return the error for dates where numbers or levels are needed."""
    return InputError(
        f"{what} holds dates. Convert it to numbers, such as days since a start date, or to text."
    )


def numbers(frame: pd.DataFrame, source: object, what: str) -> np.ndarray:
    """Return a float64 value for each row, from a column's name, an array or one number."""
    if isinstance(source, str):
        return as_numbers(plain(column(frame, source)), f"{what} (column {source!r})")
    return as_numbers(plain(per_row(frame, source, what)), what)


def finite_numbers(frame: pd.DataFrame, source: object, what: str) -> np.ndarray:
    """Return a float64 value for each row, as `numbers` does, and refuse any that is not finite."""
    values = numbers(frame, source, what)
    refuse_rows(frame.index, ~np.isfinite(values), f"{what} is not finite")
    return values


def describe_text(values: pd.Categorical) -> str:
    """Say which cells keep a column from being numeric, and what to do."""
    levels = values.remove_unused_categories().categories.tolist()
    if text := [level for level in levels if not _NUMERAL.fullmatch(str(level))]:
        return f"It holds text such as {listing(map(repr, text), 3)}; correct or blank those cells."
    convert = either("convert them with pd.to_numeric", "leave it out of --text")
    return f"It holds numbers stored as text; {convert}."


def label_codes(values: pd.Categorical, what: str) -> np.ndarray | None:
    """Return each row's code if the levels are labels. Warn of any that does not spell its code."""
    values = values.remove_unused_categories()
    labels = values.categories.tolist()
    codes = [label.code if isinstance(label, Label) else math.nan for label in labels]
    if not codes or np.isnan(codes).any():
        return None
    others = [f"{label.code:g} for {label!r}" for label in labels if not spells(label, label.code)]
    if others and not set(codes) <= {0, 1}:
        warn(
            f"{what} has value labels, and their codes were taken: {listing(others)}. If a code "
            f"means no answer, name it in {reading('missing')}. If it stands for several "
            f"counts, recode it or pass {setting('censored_at')}."
        )
    return np.append(codes, np.nan)[values.codes]
