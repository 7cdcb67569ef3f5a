"""Checks of the levels of a factor, made before any column is built from them."""

import re

import numpy as np
import pandas as pd

from capjax.errors import InputError, warn
from capjax.remedies import either
from capjax.tables.columns import are_few_codes, describe_text
from capjax.tables.frames import code_notes, in_other_case
from capjax.tables.text.cells import is_number, quoted

MOST_COEFFICIENTS = 2000
MOST_LEVELS = 50  # A numeric column with more values than this is no factor.
_UNIT_SIGNS = "$€£¥% \xa0"
_IN_ACCOUNTS = re.compile(r"\(\d+[.,][\d,.]+\)|\d+[.,][\d,.]+-")  # Which may be negative numbers.


def check_levels(name: str, values: pd.Categorical, *, declared: bool) -> None:
    """Refuse an identifier or a spoiled numeric column, and warn of doubtful levels.

    `declared` says that the user made the column a factor, by its dtype or with `C()`.
    """
    levels = values.categories
    rows = len(values)
    if not declared:
        _refuse_spoiled_numbers(name, values)
    refuse_identifier(name, len(levels), rows)
    if len(levels) == 1:
        warn(f"Column {name!r} has the one level {levels[0]!r}, so it has no effect.")
    if any(not str(level).strip() for level in levels.tolist()):
        warn(
            f"Column {name!r} has blank cells, which were fitted as a level. If they are missing "
            f"values, {either('replace them with None', 'empty those cells')}."
        )


def check_slope(series: pd.Series) -> None:
    """Warn of a numeric column that is a term as it stands, if its file wrote it like codes."""
    notes = code_notes(series)
    name = str(series.name)
    noted = name if name in notes else in_other_case(name, notes)
    if noted and series.dtype.kind in "iuf" and series.nunique() > 2:
        warn(
            f"Column {name!r} was fitted as a number, but {notes[noted]}. If it holds codes, "
            f"write C({quoted(name)}) in the formula. If it is a quantity, write "
            f"I({quoted(name)})."
        )


def refuse_identifier(name: str, levels: int, rows: int) -> None:
    """Refuse a factor that has about as many levels as rows, or more than can be fitted."""
    if levels > min(MOST_COEFFICIENTS, max(50, 0.9 * rows), max(500, 0.5 * rows)):
        raise InputError(
            f"{name!r} has {levels:,} levels in {rows:,} rows, so it looks like an identifier "
            f"(and a model may have at most {MOST_COEFFICIENTS:,} coefficients). Leave it out of "
            "the formula, or group its levels."
        )


def _refuse_spoiled_numbers(name: str, values: pd.Categorical) -> None:
    """Refuse text that is mostly numbers, unless it is a few codes such as "1", "2" and "3"."""
    texts = [str(level).strip(_UNIT_SIGNS) for level in values.categories[:10_000].tolist()]
    texts = [text.strip("()-") if _IN_ACCOUNTS.fullmatch(text) else text for text in texts]
    numeric = np.array([bool(re.search(r"\d", text)) and is_number(text) for text in texts])
    if not numeric.any() or are_few_codes(texts):
        return
    counts = np.bincount(values.codes, minlength=len(texts))[: len(texts)]
    if 2 * counts[numeric].sum() > counts.sum():
        raise InputError(
            f"Column {name!r} is text, but most of its cells look like numbers. "
            f"{describe_text(values)} If it is a factor, write C({quoted(name)}) in the formula."
        )
