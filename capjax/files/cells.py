"""Columns of text cells, read as numbers where they are numbers and else left as text."""

import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from capjax.errors import InputError, listing, warn
from capjax.files.options import ReadOptions
from capjax.remedies import setting
from capjax.tables.frames import column_name, describe_rows, note_codes
from capjax.tables.text.cells import (
    EXACT_DIGITS,
    MISSING,
    Label,
    is_blank,
    is_number,
    tidy,
    to_number,
    top_class,
)
from capjax.tables.text.marks import marks_among

_IDENTIFIER = re.compile(r"(?i:(.*[ _.-])?(id|identifier)|id[ _.-].*|tag)|.*[a-z](ID|Id)")
_WHOLE = re.compile(r"-?\d+([.,]0)?")
_PADDED = re.compile(r"0\d+")


def names_identifier(name: object) -> bool:
    """Say whether a column's name declares that it identifies units."""
    return _IDENTIFIER.fullmatch(str(name)) is not None


def holds_numbers(cells: pd.Series) -> bool:
    """Say whether the cells are numbers already."""
    return types.infer_dtype(cells) in ("integer", "floating", "mixed-integer-float")


def usual_decimal(columns: Iterable[Collection[str]], sep: str) -> str | None:
    """Return the decimal mark that some first cells show, or that the separator all but proves."""
    numeric = [cells for cells in columns if 2 * sum(map(is_number, cells)) > sum(map(bool, cells))]
    cells = {cell for cells in numeric for cell in cells}
    readings = ([mark for mark in ".," if to_number(cell, mark) is not None] for cell in cells)
    if marks := {found[0] for found in readings if len(found) == 1}:
        return marks.pop() if len(marks) == 1 else None
    if sep == ";" or any("," in cell for cell in cells):
        return None
    # Among whole numbers such as 950, the point of 1.250 may well mark thousands.
    mixed = any(len({"." in cell for cell in cells if is_number(cell)}) > 1 for cells in numeric)
    return None if mixed and sep != "," else "."


def converted(body: pd.DataFrame, options: ReadOptions, usual: str | None) -> pd.DataFrame:
    """Read each column of cells, with whole numbers as integers."""
    text = [column_name(name, body.columns) for name in options.text]
    rules = Conventions(
        decimal=options.decimal, usual=usual, missing=options.missing, is_literal=options.is_literal
    )
    columns, padded = {}, {}
    for name, cells in body.items():
        if name in text:
            values = rules.as_text(cells, is_declared=True)
        elif not holds_numbers(cells):
            values = rules.read(cells)
        elif cells.dtype.kind in "iu" and not options.missing:
            values = cells  # As floats, long identifiers would be rounded.
        else:
            values = cells.astype(np.float64)
            values = values.mask(values.isin(rules.missing_numbers()))
        if values.dtype == np.float64:
            typed = map(_spelled, cells.unique()) if cells.dtype.kind == "O" else ()
            if any(map(_PADDED.fullmatch, typed)):
                padded[str(name)] = "its file has leading zeros"
            if (values.abs() < 2**53).all() and (values % 1 == 0).all():
                values = values.astype(np.int64)
        columns[name] = values
    frame = pd.DataFrame(columns, copy=False)
    note_codes(frame, padded)
    return frame


@dataclass(frozen=True, kw_only=True)
class Conventions:
    """How the cells of a file are written."""

    decimal: str | None = None  # The mark that the user named.
    usual: str | None = None  # The mark to assume in a column that could have either.
    missing: Collection[str] | None = None
    is_literal: bool = False  # Whether "?" and "Refused" are levels.

    def marks(self, texts: Iterable[str]) -> list[str]:
        """Return those of a column's distinct texts that mark a gap."""
        return [] if self.is_literal else marks_among(texts)

    def missing_numbers(self) -> list[float]:
        """Return the missing codes that are numbers, and so match in any spelling."""
        marks = self.decimal or self.usual or "."
        readings = (to_number(cell, marks) or to_number(cell, ".") for cell in self.missing or ())
        return [value for value in readings if value is not None]

    def as_text(self, cells: pd.Series, *, is_declared: bool = False) -> pd.Series:
        """Read cells as tidy text. If the user has declared it so, its numerals are labels."""
        codes, _, texts = _distinct(cells)
        return (self._labels if is_declared else self._words)(cells, texts, codes)

    def read(self, cells: pd.Series) -> pd.Series:
        """Read cells as numbers or booleans if they all are, and else as tidy text."""
        codes, distinct, texts = _distinct(cells)
        blank = self._absent(texts, among_numbers=True)
        if not names_identifier(cells.name):
            blank |= np.isin(texts, self.marks(texts))
        only_words = blank.all() and not self._absent(texts, among_numbers=False).all()
        if not blank.all() and {text.casefold() for text in texts[~blank]} <= {"true", "false"}:
            truth = pd.Series([text.casefold() == "true" for text in texts[codes]], cells.index)
            return truth.astype("boolean").mask(blank[codes]) if blank[codes].any() else truth
        if not (only_words or _are_identifiers(cells.name, texts[~blank])):
            if _are_codes(texts[~blank]):
                return self._labels(cells, np.where(blank, "", texts), codes)
            values = self._numbers(cells, codes, texts, blank, self._readings(distinct, texts))
            if values is not None:
                values[np.isin(values, self.missing_numbers())] = np.nan
                return pd.Series(values[codes], cells.index)
        return self._words(cells, texts, codes)

    def _absent(self, texts: np.ndarray, *, among_numbers: bool) -> np.ndarray:
        named = MISSING if self.missing is None else self.missing
        return np.array([not t or t in named or (among_numbers and is_blank(t)) for t in texts])

    def _words(self, cells: pd.Series, texts: np.ndarray, codes: np.ndarray) -> pd.Series:
        """Return plain text, unless a model would find gaps in it that the user has ruled out."""
        if self.is_literal and marks_among(filter(None, texts)):
            return self._labels(cells, texts, codes)
        return pd.Series(self._texts(cells.name, texts)[codes], cells.index)

    def _labels(self, cells: pd.Series, texts: np.ndarray, codes: np.ndarray) -> pd.Series:
        """Return text that a formula takes for a factor, and that can still be a count."""
        levels = self._texts(cells.name, texts)
        mark = self.decimal or self.usual or "."
        values = [None if text is None else to_number(text, mark) for text in levels]
        gaps = set(self.marks(filter(None, levels))) - MISSING
        is_plain = all(value is None for value in values) and MISSING.isdisjoint(levels)
        if is_plain and not self.is_literal:
            return pd.Series(levels[codes], cells.index)
        for j, (text, value) in enumerate(zip(levels, values, strict=True)):
            if text is not None and text not in gaps:
                levels[j] = Label(text, math.nan if value is None else value)
        return pd.Series(levels[codes], cells.index, dtype=object)

    def _texts(self, name: object, texts: np.ndarray) -> np.ndarray:
        absent = self._absent(texts, among_numbers=False)
        others = set(texts[~absent]).difference(self.marks(texts) if "NA" in texts else ())
        are_codes = len(others) > 1 and all(re.fullmatch("[A-Z]{2}", text) for text in others)
        if self.missing is None and are_codes and "NA" in texts:
            warn(
                f"Column {name!r} holds two-letter codes, so 'NA' was read as one of them. If it "
                f"marks a missing value, say so with {setting('missing')}."
            )
            absent &= texts != "NA"
        return np.where(absent, None, texts)  # type: ignore[call-overload]

    def _readings(self, distinct: list[object], texts: np.ndarray) -> dict[str, np.ndarray]:
        """Return the numbers under each decimal mark. A workbook's own numbers are certain."""
        marks = self.decimal or (".," if any("," in t or "." in t for t in texts) else ".")
        pairs = list(zip(distinct, texts, strict=True))
        readings = {}
        for mark in marks:
            values = [c if type(c) in (int, float) else to_number(text, mark) for c, text in pairs]
            readings[mark] = np.array(values, dtype=np.float64)
        return readings

    def _numbers(
        self,
        cells: pd.Series,
        codes: np.ndarray,
        texts: np.ndarray,
        blank: np.ndarray,
        readings: dict[str, np.ndarray],
    ) -> np.ndarray | None:
        """Return the value of each distinct text, or None if the column must stay text."""
        failures = {m: (np.isnan(values) & ~blank)[codes] for m, values in readings.items()}
        fitting = [mark for mark in readings if not failures[mark].any()]
        if not fitting:
            bad = min(failures.values(), key=np.count_nonzero)
            is_censored = all(top_class(text) is not None for text in set(texts[codes[bad]]))
            if 2 * bad.sum() < (~blank[codes]).sum() and not is_censored:
                warn(
                    f"Column {cells.name!r} is left as text: it holds numbers, but not in "
                    f"{describe_rows(cells.index, bad)}. Correct those cells, or name them in "
                    f"{setting('missing')}, or name the column in {setting('text')}.",
                    cells=f"They are {listing(map(repr, pd.unique(texts[codes[bad]])), 3)}.",
                )
            return None
        mark = self.usual if self.usual in fitting else fitting[0]
        values = np.where(blank, np.nan, readings[mark])
        if len(fitting) == 2 and self.usual is None:
            differ = ((readings["."] != readings[","]) & ~blank)[codes]
            if differ.any():
                row = differ.argmax()
                raise InputError(
                    f"In column {cells.name!r}, {texts[codes[row]]!r} (row {cells.index[row]}) "
                    f"could be {readings['.'][codes[row]]:g} or {readings[','][codes[row]]:g}. "
                    f"Name the decimal mark, a point or a comma, with {setting('decimal')}."
                )
        return values


def _distinct(cells: pd.Series) -> tuple[np.ndarray, list[object], np.ndarray]:
    """Return each row's code, the distinct cells, and their texts. The last stands for a gap."""
    codes, found = pd.factorize(cells)
    distinct = [*found.tolist(), ""]
    return codes, distinct, np.array(list(map(_spelled, distinct)), dtype=object)


def _spelled(cell: object) -> str:
    """Return a cell as tidy text. A code that is held as the float 12.0 was typed as 12."""
    is_whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53
    return str(int(cell)) if is_whole else tidy(str(cell))  # type: ignore[call-overload]


def _are_identifiers(name: object, texts: Collection[str]) -> bool:
    """Say whether these are identifiers that numbers could round, or merge as 3.1 and 3.10."""
    if not all(map(_WHOLE.fullmatch, texts)):
        return names_identifier(name)
    return any(len(text) > EXACT_DIGITS and text.isdecimal() for text in texts)


def _are_codes(cells: Iterable[str]) -> bool:
    """Say whether leading zeros matter: 007 beside 7, or capture histories such as 00101."""
    texts = set(cells)
    if not all(map(str.isdecimal, texts)) or not any(map(_PADDED.fullmatch, texts)):
        return False
    widths = set(map(len, texts))
    is_binary = set("".join(texts)) <= {"0", "1"} and len({int(text) for text in texts} - {0}) > 1
    are_histories = is_binary and len(widths) == 1 and min(widths) > 2
    return are_histories or len({text.lstrip("0") for text in texts}) < len(texts)
