"""The rows of a table that are not data: empty ones, repeated names, and notes and totals."""

import math
import re

import numpy as np
import pandas as pd

from capjax.errors import listing, warn
from capjax.files.headers import shown
from capjax.tables.text import TOTAL_WORDS, WHOLE_WORDS, is_blank, is_number, tidy, to_number

_TOTAL = re.compile(rf"\W*({TOTAL_WORDS}|sum)\W*(\(.*\)|[:=].*|n ?=.*)?", re.IGNORECASE)
_MAYBE_TOTAL = re.compile(rf".*\b{WHOLE_WORDS}\b.*", re.IGNORECASE)


def is_total(label: object) -> bool:
    """Whether the name of a row says that it is a total."""
    return _TOTAL.fullmatch(str(label)) is not None


def trim_rows(body: pd.DataFrame) -> pd.DataFrame:
    """Drop empty rows, the names where they come again, and the notes and the total below."""
    empty = np.ones(len(body), dtype=bool)
    for _, cells in body.items():
        codes, distinct = pd.factorize(cells[empty])
        if distinct.dtype.kind in "if":
            empty[empty] = codes < 0
        else:
            empty[empty] = np.array([*(not _text(cell) for cell in distinct), True])[codes]
        if not empty.any():
            break
    body = _without_names(body[~empty] if empty.any() else body)
    while len(body) > 1 and _is_footer(body):
        cells = shown([_text(cell) for cell in body.iloc[-1]])
        warn(f"Left out row {body.index[-1]}, {cells}, taking it for a note or total.")
        body = body.iloc[:-1]
    return body


def _without_names(body: pd.DataFrame) -> pd.DataFrame:
    """Files that were joined end to end repeat their header."""
    repeats = np.full(len(body), body.shape[1] > 0)
    for name, cells in body.items():
        if cells.dtype.kind != "O":
            return body
        repeats[repeats] = (cells[repeats] == name).to_numpy(dtype=bool, na_value=False)
        if not repeats.any():
            return body
    if repeats.any():
        warn(f"Left out row {listing(body.index[repeats])}, which repeats the column names.")
    return body[~repeats]


def _is_footer(body: pd.DataFrame) -> bool:
    cells = [_text(cell) for cell in body.iloc[-1]]
    first = next(j for j, cell in enumerate(cells) if cell)
    label, others = cells[first], [cell for cell in cells[first + 1 :] if cell]
    if is_number(label):
        return first > 0 and _adds_up(body, cells, least=3)
    if body.iloc[:, first].eq(body.iloc[-1, first]).sum() > 1:
        return False
    if is_total(label):
        return not others or any(map(str.isdigit, "".join(others)))
    if not others:
        return " " in label and len(cells) > 1
    if _MAYBE_TOTAL.fullmatch(label):
        return _adds_up(body, cells, least=2)
    # A word in any language, where the rows above have numbers.
    is_word = not is_blank(label) and not any(map(str.isdigit, label))
    above = (_text(cell) for cell in body.iloc[:-1, first].tail(20))
    return is_word and all(map(is_number, above)) and _adds_up(body, cells, least=2)


def _adds_up(body: pd.DataFrame, last: list[str], *, least: int) -> bool:
    """Whether a cell of the last row is the sum of at least so many above it, and at least ten."""
    for j, cell in enumerate(last):
        total = _leading_number(cell)
        recent = map(_leading_number, map(_text, body.iloc[:-1, j].tail(20)))
        if total < 10 or any(value > total for value in recent):
            continue
        parts = body.iloc[:-1, j].value_counts()
        values = np.array([_leading_number(_text(part)) for part in parts.index])
        times = parts.to_numpy()
        is_spread = (values >= 0).all() and times[values > 0].sum() >= least
        if is_spread and math.isclose(values @ times, total):
            return True
    return False


def _leading_number(cell: str) -> float:
    """The 80 of "80 (53%)". A cell without a number counts as zero."""
    text = re.split(r"\s*[(%]", cell)[0]
    if re.fullmatch(r"\d{1,3}([.,]\d{3})+", text):
        text = re.sub("[.,]", "", text)
    return to_number(text, ".") or to_number(text, ",") or 0.0


def _text(cell: object) -> str:
    return "" if pd.isna(cell) else tidy(str(cell))
