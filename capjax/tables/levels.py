"""Checks of the levels of a factor, made before any column is built from them."""

import unicodedata

import numpy as np
import pandas as pd

from capjax.errors import DataWarning, InputError, listing, warn
from capjax.tables.frames import describe_text

MOST_COEFFICIENTS = 2000


def check_levels(name: str, values: pd.Categorical, *, declared: bool) -> None:
    """Refuse an identifier or a spoiled numeric column, and warn of near-duplicate levels.

    `declared` says that the user made the column a factor, by its dtype or with `C()`.
    """
    levels, rows = values.categories, len(values)
    if not declared:
        _refuse_spoiled_numbers(name, values)
    refuse_identifier(name, len(levels), rows)
    if len(levels) == 1:
        warn(f"Column {name!r} has the one level {levels[0]!r}, so it has no effect.", DataWarning)
    spellings: dict[str, list[object]] = {}
    for level in levels:
        key = "".join(unicodedata.normalize("NFKC", str(level)).casefold().split())
        spellings.setdefault(key, []).append(level)
    alike = [" and ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]
    if alike:
        warn(
            f"Column {name!r} has levels that differ only in case or spacing: {listing(alike)}. "
            "They were fitted as different levels. If they are the same, merge them, as with "
            f"data[{name!r}].str.strip().str.lower().",
            DataWarning,
        )


def refuse_identifier(name: str, levels: int, rows: int) -> None:
    """Refuse a factor that has about as many levels as rows, or more than can be fitted."""
    if levels > MOST_COEFFICIENTS or levels > max(50, 0.9 * rows):
        raise InputError(
            f"{name!r} has {levels:,} levels in {rows:,} rows, so it looks like an identifier "
            f"(and a model may have at most {MOST_COEFFICIENTS:,} coefficients). Leave it out of "
            "the formula, or group its levels."
        )


def _refuse_spoiled_numbers(name: str, values: pd.Categorical) -> None:
    text = [str(level).strip().replace(",", ".") for level in values.categories[:10_000]]
    numeric = np.array([_is_number(level) for level in text])
    if numeric.sum() < 2:
        return
    counts = np.bincount(values.codes, minlength=len(text))[: len(text)]
    mostly = counts[numeric].sum() >= 0.8 * counts.sum()
    if mostly and not (numeric.all() and len(text) <= 12 and all(t.isdigit() for t in text)):
        raise InputError(
            f"Column {name!r} is text, but most of its cells look like numbers. "
            f"{describe_text(values)} If it is a factor, write C({name}) in the formula."
        )


def _is_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False
