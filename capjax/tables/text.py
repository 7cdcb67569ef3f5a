"""Columns of text cells, read as numbers where they are numbers and else left as text."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing, warn
from capjax.tables.frames import describe_rows

MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"})
_MISSING_NUMBERS = frozenset({"na", "n.a.", "none", ".", "..", "-", "--", "\N{EN DASH}", "?"})
_UNSEEN = dict.fromkeys(map(ord, "\0\N{ZERO WIDTH SPACE}\N{WORD JOINER}\ufeff\N{SOFT HYPHEN}"))
_SPACES = dict.fromkeys(map(ord, "\xa0\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"), " ")
_SIGNS = {0x2212: "-", 0x2013: "-", 0x2019: "'"}
_NUMERALS = {
    decimal: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}([{group}' ])\d{{3}}(?:\1\d{{3}})*)(?:[{decimal}]\d*)?"
        rf"|[{decimal}]\d+)(?:e[-+]?\d+)?|[-+]?inf(?:inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for decimal, group in (".,", ",.")
}
_TOP_CLASS = re.compile(
    r"(?:>=|\N{GREATER-THAN OR EQUAL TO}|(?P<above>>))\s*(?P<after>\d+)"
    r"|(?P<before>\d+)\s*(?:\+|(?:or|and) (?:more|over|above))",
    re.IGNORECASE | re.ASCII,
)
_EXACT_DIGITS = 15


def tidy(cell: str) -> str:
    """A cell without what the eye cannot see: outer spaces, and other spellings of one letter."""
    if cell.isascii():
        return cell.strip("\0 \t\n\r\f\v")
    return unicodedata.normalize("NFC", cell).translate(_UNSEEN | _SPACES).strip()


def to_number(cell: str, decimal: str) -> float | None:
    """The number that a tidy cell spells with this decimal mark, if any.

    >>> to_number("1.234,5", ","), to_number("1.234,5", "."), to_number("(2.5)", ".")
    (1234.5, None, -2.5)
    """
    if not cell.isascii():
        if any(unicodedata.category(c) == "No" for c in cell):  # NFKC would flatten an exponent.
            return None
        cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    if cell.endswith("-"):
        cell = "-" + cell[:-1]
    elif cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    match = _NUMERALS[decimal].fullmatch(cell)
    if match is None:
        return None
    return float((cell.replace(match[1], "") if match[1] else cell).replace(decimal, "."))


def is_number(cell: str) -> bool:
    """Whether a tidy cell is a number with either decimal mark."""
    return any(to_number(cell, decimal) is not None for decimal in ".,")


def top_class(cell: str) -> int | None:
    """The least count of a class without an upper end, if a tidy cell names one.

    >>> [top_class(cell) for cell in ("25+", ">=25", ">24", "25 or more", "25")]
    [25, 25, 25, 25, None]
    """
    match = _TOP_CLASS.fullmatch(cell)
    return match and int(match["after"] or match["before"]) + bool(match["above"])


def is_blank(cell: str) -> bool:
    """Whether a tidy cell stands for no value when it is among numbers."""
    return cell in MISSING or cell.casefold() in _MISSING_NUMBERS


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell needs in order to be a number."""
    readings = ([mark for mark in ".," if to_number(cell, mark) is not None] for cell in cells)
    return {marks[0] for marks in readings if len(marks) == 1}


@dataclass(frozen=True, kw_only=True)
class Conventions:
    """How the cells of a file are written."""

    decimal: str | None = None  # The mark that the user named.
    usual: str | None = None  # The mark to assume in a column that could have either.
    missing: Collection[str] | None = None
    text: Collection[str] = ()

    def read(self, cells: pd.Series) -> pd.Series:
        """A column of text cells as numbers, booleans or tidy text."""
        codes, distinct = pd.factorize(cells)
        texts = np.array([*(tidy(str(cell)) for cell in distinct.tolist()), ""], dtype=object)
        blank = self._absent(texts, among_numbers=True)
        only_words = blank.all() and not self._absent(texts, among_numbers=False).all()
        if cells.name not in self.text and not only_words:
            values = self._numbers(cells, codes, texts, blank, self._readings(distinct, texts))
            if values is not None:
                return pd.Series(values[codes], cells.index)
            if {text.casefold() for text in texts[~blank]} <= {"true", "false"}:
                truth = pd.Series([text.casefold() == "true" for text in texts[codes]], cells.index)
                return truth.astype("boolean").mask(blank[codes]) if blank[codes].any() else truth
        return pd.Series(self._texts(cells.name, texts)[codes], cells.index)

    def _absent(self, texts: np.ndarray, *, among_numbers: bool) -> np.ndarray:
        if self.missing is not None:
            return np.array([not text or text in self.missing for text in texts])
        return np.array([is_blank(text) if among_numbers else text in MISSING for text in texts])

    def _texts(self, name: object, texts: np.ndarray) -> np.ndarray:
        absent = self._absent(texts, among_numbers=False)
        others = set(texts[~absent])
        are_codes = len(others) > 1 and all(re.fullmatch("[A-Z]{2}", text) for text in others)
        if self.missing is None and are_codes and "NA" in texts:
            warn(
                f"Column {name!r} holds two-letter codes, so 'NA' was read as one of them. If it "
                "marks a missing value, say so with `missing=`."
            )
            absent &= texts != "NA"
        return np.where(absent, None, texts)  # type: ignore[call-overload]

    def _readings(self, distinct: pd.Index, texts: np.ndarray) -> dict[str, np.ndarray]:
        """The numbers under each decimal mark. A cell that a workbook holds as one is certain."""
        marks = self.decimal or (".," if any("," in t or "." in t for t in texts) else ".")
        pairs = list(zip([*distinct.tolist(), ""], texts, strict=True))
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
        """The value of each distinct text, or None if the column must stay text."""
        failures = {m: (np.isnan(values) & ~blank)[codes] for m, values in readings.items()}
        fitting = [mark for mark in readings if not failures[mark].any()]
        if not fitting:
            bad = min(failures.values(), key=np.count_nonzero)
            is_censored = all(top_class(text) is not None for text in set(texts[codes[bad]]))
            if 2 * bad.sum() < (~blank[codes]).sum() and not is_censored:
                warn(
                    f"Column {cells.name!r} is left as text: it holds numbers, but also "
                    f"{listing(map(repr, pd.unique(texts[codes[bad]])), 3)} in "
                    f"{describe_rows(cells.index, bad)}. Correct those cells, or name them in "
                    "`missing=`, or name the column in `text=`."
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
                    "Name the decimal mark, a point or a comma, with `decimal=`."
                )
        return None if _loses_identity(texts[~blank]) else values


def _loses_identity(texts: np.ndarray) -> bool:
    """Whether these are identifiers, some of which would be rounded or merged as numbers."""
    if not all(text.isdecimal() for text in texts):
        return False
    too_long = any(len(text) > _EXACT_DIGITS for text in texts)
    return too_long or len({text.lstrip("0") for text in texts}) < len(set(texts))
