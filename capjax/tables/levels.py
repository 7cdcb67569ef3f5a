"""Checks of the levels of a factor, made before any column is built from them."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing, warn
from capjax.tables.frames import describe_text
from capjax.tables.text import is_number

MOST_COEFFICIENTS = 2000
_UNIT_SIGNS = "$€£¥% \xa0"


def check_levels(name: str, values: pd.Categorical, *, declared: bool) -> None:
    """Refuse an identifier or a spoiled numeric column, and warn of near-duplicate levels.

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
            "values, replace them with None."
        )
    check_spellings(name, levels)


def check_spellings(name: str, levels: pd.Index) -> None:
    """Warn of levels that are probably one level typed in several ways."""
    if alike := look_alikes(levels[:MOST_COEFFICIENTS].tolist()):
        warn(
            f"Column {name!r} has levels that differ only in case or spacing: {listing(alike)}. "
            "They were fitted as different levels. If they are the same, merge them, as with "
            f"data[{name!r}].str.strip().str.lower()."
        )


def look_alikes(levels: Iterable[object]) -> list[str]:
    """Each group of levels that differ only in case, spacing or a final full stop, in words."""
    spellings: dict[str, list[object]] = {}
    for level in levels:
        key = "".join(unicodedata.normalize("NFKC", str(level)).casefold().split())
        spellings.setdefault(key.removesuffix("."), []).append(level)
    return [" and ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]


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
    numeric = np.array([bool(re.search(r"\d", text)) and is_number(text) for text in texts])
    if not numeric.any() or (len(texts) <= 12 and all(map(str.isdecimal, texts))):
        return
    counts = np.bincount(values.codes, minlength=len(texts))[: len(texts)]
    if 2 * counts[numeric].sum() > counts.sum():
        quoted = name if name.isidentifier() else f"`{name}`"
        raise InputError(
            f"Column {name!r} is text, but most of its cells look like numbers. "
            f"{describe_text(values)} If it is a factor, write C({quoted}) in the formula."
        )
