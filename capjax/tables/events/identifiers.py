"""Identifiers that would split one unit in two, or gather many units into one."""

import re
from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from capjax.errors import listing, warn
from capjax.remedies import reading, setting
from capjax.tables.levels import folded, look_alikes, unpadded
from capjax.tables.text import EXACT_DIGITS, is_placeholder, tidy

_DIGIT = re.compile(r"\d")
_WHOLE = re.compile(r"-?\d{1,99}")
_AS_FLOAT = re.compile(r"-?\d+\.0")
_FRACTION = re.compile(r"-?\d+\.\d*[1-9]\d*")
_EXPONENT = re.compile(r"\d(?:[.,]\d+)?e\+\d+", re.IGNORECASE)
_JOINT = re.compile(r"(?<=[a-z])[-_/](?=\d)|(?<=\d)[-_/](?=[a-z])|^['#]|(?<=\d)\.0$")
_FILLER = re.compile(r"[0 .-]+|[9 .-]{2,}|9+[78]|x{2,}|z{3,}|(\d)\1{3,}|0?123456?7?8?9?0?", re.I)
_PREFIXED_FILLER = re.compile(r"\D+(?:0+|9{3,})")


def one_spelling(ids: pd.Series) -> pd.Series:
    """Merge 12, "12" and "12.0", which is one number that has passed through several programs."""
    if ids.dtype.kind != "O":
        return ids
    codes, distinct = pd.factorize(ids)
    texts = [str(value) for value in distinct.tolist()]
    floats = [
        j for j, text in enumerate(texts) if text.endswith(".0") and _AS_FLOAT.fullmatch(text)
    ]
    if floats and not any(map(_FRACTION.fullmatch, texts)):
        for j in floats:
            texts[j] = texts[j].removesuffix(".0")
    if len(set(texts)) == len(texts):
        return ids
    return pd.Series(np.array([*texts, None], dtype=object)[codes], ids.index, name=ids.name)


def placeholders(ids: pd.Series) -> list[str]:
    """The values such as "?" and "unknown", but not the "NA" among codes of two letters."""
    if ids.dtype.kind != "O":
        return []
    texts = [value for value in ids.unique().tolist() if isinstance(value, str)]
    marks = [text for text in texts if not text[-1:].isdigit() and is_placeholder(tidy(text))]
    if not marks:
        return []
    shapes = [re.sub("[A-Z]", "A", text) for text in texts if text not in marks]
    capitals = [text for text in marks if text.isalpha() and text.isupper()]
    codes = [text for text in capitals if 2 * shapes.count("A" * len(text)) > len(shapes)]
    return [text for text in marks if text not in codes]


def check_identifiers(ids: pd.Series, *, alone: bool) -> None:
    """Warn of identifiers that were damaged, retyped or made up.

    `alone` says that this column identifies a unit without the help of others.
    """
    if ids.dtype.kind not in "Oiuf":
        return
    seen = ids.value_counts(sort=False)
    seen = seen[seen > 0]
    values = seen.index.tolist()
    texts = list(map(_text, values))
    counts = dict(zip(texts, seen.tolist(), strict=True))
    column = f"Column {ids.name!r}"
    if ids.dtype.kind == "O":
        check_retyped(column, texts, "units, which raises N")
    if rounded := _beyond_precision(ids) or _rounded(counts):
        warn(
            f"{column} has long identifiers that seem to have lost their last digits, as in a "
            f"spreadsheet: {listing(rounded, 3)}. Different units may have been counted as one, "
            f"which lowers N. Export the column again as text, and read it with {setting('text')}."
        )
    elif fractions := [value for value in values if isinstance(value, float) and value % 1 > 0]:
        warn(
            f"{column} has identifiers that are held as decimal numbers, such as {fractions[0]}, "
            "so that 3.1 and 3.10 would be one unit. Read the column as text, with "
            f"{setting('text')}."
        )
    if fillers := _fillers(counts, alone=alone):
        shown = listing(f"{text!r} ({counts[text]:,} sightings)" for text in fillers)
        warn(
            f"{column} has {shown}, which looks like a stand-in for an unknown identifier. It was "
            "counted as one unit, which lowers N. If it is none, drop those rows, or name it in "
            f"{reading('missing')}."
        )


def _text(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def check_retyped(column: str, texts: list[str], what: str) -> None:
    """Warn of identifiers that are probably one, typed in several ways."""
    alike = look_alikes(texts, _essence)
    if alike:
        how = "case or spacing" if look_alikes(texts) == alike else "leading zeros, case or signs"
        warn(
            f"{column} has identifiers that differ only in {how}: {listing(alike)}. They were "
            f"counted as different {what}. If they are the same, merge them."
        )


def _essence(text: str) -> str:
    return unpadded(
        text.lower() if text.isascii() and text.isalnum() else _JOINT.sub("", folded(text))
    )


def _beyond_precision(ids: pd.Series) -> list[str]:
    """Floats so large that they cannot tell neighbouring whole numbers apart."""
    if pd.api.types.infer_dtype(ids) not in ("floating", "mixed-integer-float"):
        return []
    values = ids.to_numpy(dtype=getattr(ids.dtype, "numpy_dtype", None))
    values = values if values.dtype.kind == "f" else values.astype(np.float64)
    return [f"{value:.0f}" for value in np.unique(values[np.spacing(np.abs(values)) > 1])]


def _rounded(counts: Mapping[str, int]) -> list[str]:
    """Identifiers with an exponent, or with more final zeros than chance would give.

    A spreadsheet keeps 15 digits, and exports only 6 of a number that has 12 or more.
    """
    if written := [text for text in counts if "+" in text and _EXPONENT.fullmatch(text)]:
        return written
    digits = [text for text in counts if len(text) >= 12 and text.isdecimal() and text[0] != "0"]
    digits = [text for text in digits if not set(text) <= {"0", "1"}]
    stems = Counter(text[:-4] for text in digits)  # A round number may also begin a series.
    shortened = [text for text in digits if not text[6:].strip("0") and stems[text[:-4]] == 1]
    long = [text for text in digits if len(text) > EXACT_DIGITS]
    cut = [text for text in long if not text[EXACT_DIGITS:].strip("0")]
    is_chance = len(cut) <= 0.1 * len(long) + 1.5 * len(long) ** 0.5  # Five standard deviations.
    return shortened or ([] if is_chance else cut)


def _fillers(counts: Mapping[str, int], *, alone: bool) -> list[str]:
    """Repeated values such as 0, 9999 and "XXXX" that also stand out among the others."""
    odd = _odd(counts)
    usual = [text for text in counts if text not in odd]
    if all(counts[text] == 1 for text in odd) or len(usual) <= len(odd):
        return []
    most = max(counts[text] for text in usual)
    numbers = [int(text) for text in usual if _WHOLE.fullmatch(text)]
    low, high = min(numbers, default=0), max(numbers, default=0)

    def stands_out(text: str) -> bool:
        if alone and counts[text] > 2 * most + 2:
            return True
        if 2 * len(numbers) > len(usual) and _WHOLE.fullmatch(text):
            return int(text) < 0 <= low or not 2 * low - high - 1 <= int(text) <= 2 * high + 10
        if _PREFIXED_FILLER.fullmatch(text) and not text.startswith("-"):
            return False
        if _DIGIT.search(text):
            return _shape(text) not in map(_shape, usual)
        # A random key of fixed length may happen to have no digit.
        if set(map(len, usual)) == {len(text)} and not is_placeholder(text):
            return bool(_FILLER.fullmatch(text)) and all(map(_DIGIT.search, usual))
        return 2 * sum(bool(_DIGIT.search(other)) for other in usual) > len(usual)

    return [text for text in odd if counts[text] > 1 and stands_out(text)]


def _odd(texts: Collection[str]) -> dict[str, None]:
    """What people type for an unknown identifier; also a few words or negatives among numbers."""
    odd = [text for text in texts if _FILLER.fullmatch(text) or _PREFIXED_FILLER.fullmatch(text)]
    words = [text for text in texts if not _DIGIT.search(text)]
    negatives = [text for text in texts if text.startswith("-")]
    for few in (words, negatives):
        if len(few) <= min(3, len(texts) / 10):
            odd += few
    return dict.fromkeys(odd)


def _shape(text: str) -> str:
    return re.sub(r"[^\W\d]", "a", re.sub(r"\d", "9", text))
