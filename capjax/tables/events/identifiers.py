"""Identifiers that would split one unit in two, or gather many units into one."""

import re
from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
import scipy

from capjax.errors import InputError, listing, warn
from capjax.remedies import as_typed, reading
from capjax.tables.events.tails import chance_of_gap
from capjax.tables.text.cells import EXACT_DIGITS, is_placeholder, tidy
from capjax.tables.text.spellings import case_matters, folded, look_alikes, unpadded

_CHANCE = 1e-4  # Sound identifiers are refused more seldom than this.
_DIGIT = re.compile(r"\d")
_WHOLE = re.compile(r"-?\d{1,99}")
_AS_FLOAT = re.compile(r"-?\d+\.0")
_FRACTION = re.compile(r"-?\d+\.\d*[1-9]\d*")
_EXPONENT = re.compile(r"\d(?:[.,]\d+)?e\+\d+", re.IGNORECASE)
_JOINT = re.compile(r"(?<=[a-z])[-_/](?=\d)|(?<=\d)[-_/](?=[a-z])|^['#]|(?<=\d)\.0$")
_FILLER = re.compile(r"[0 .-]+|[9 .-]{2,}|9+[78]|x{2,}|z{3,}|(\d)\1{3,}|0?123456?7?8?9?0?", re.I)
_PREFIXED_FILLER = re.compile(r"\D+(?:0+|9{3,})")


def one_spelling(ids: pd.Series) -> pd.Series:
    """Merge identifiers that differ in spacing, and 12, "12" and "12.0", which are one number."""
    if ids.dtype.kind != "O" or isinstance(ids.dtype, pd.CategoricalDtype):
        return ids
    codes, distinct = pd.factorize(ids)
    typed = list(map(str, distinct.tolist()))
    texts = [
        text if text.isalnum() and text.isascii() else " ".join(tidy(text).split())
        for text in typed
    ]
    if any(map(_AS_FLOAT.fullmatch, texts)) and not any(map(_FRACTION.fullmatch, texts)):
        texts = [text[:-2] if _AS_FLOAT.fullmatch(text) else text for text in texts]
    spaced = {text: text.replace(" ", "") for text in texts if " " in text}
    known, rivals = set(texts), Counter(spaced.values())  # "1 23" and "12 3" may well differ.
    joined = {text: bare for text, bare in spaced.items() if bare in known and rivals[bare] == 1}
    texts = [joined.get(text, text) for text in texts]
    if texts == typed and len(known) == len(texts):
        return ids
    return pd.Series(np.array([*texts, None], dtype=object)[codes], ids.index, name=ids.name)


def placeholders(ids: pd.Series) -> list[str]:
    """Return the values such as "?" and "unknown", but not an "NA" among codes of two letters."""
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
    """Refuse identifiers that were damaged, retyped or made up, unless they are a category.

    `alone` says that this column identifies a unit without the help of others.
    """
    if ids.dtype.kind not in "Oiuf" or isinstance(ids.dtype, pd.CategoricalDtype):
        return
    seen = ids.value_counts(sort=False)
    values = seen.index.tolist()
    counts = dict(zip(map(_text, values), seen.tolist(), strict=True))
    column, if_meant = f"Column {ids.name!r}", as_typed(ids.name)
    if rounded := _beyond_precision(ids) or _rounded(counts):
        raise InputError(
            f"{column} has long identifiers that have lost their last digits, as in a spreadsheet: "
            f"{listing(rounded, 3)}. Different units would count as one. Export the column again "
            f"as text, and name it in {reading('text')}. If they are whole, {if_meant}."
        )
    if ids.dtype.kind == "O":
        check_retyped(ids.name, counts, "units")
    if any(isinstance(value, float) and value % 1 > 0 for value in values):
        warn(
            f"{column} has identifiers that are held as decimal numbers, so that 3.1 and 3.10 "
            f"would be one unit. Read the column as text, with {reading('text')}."
        )
    if fillers := _fillers(counts, alone=alone):
        shown = listing(f"{text!r} ({counts[text]:,} sightings)" for text in fillers)
        remedy = f"If it is one, drop those rows, or name it in {reading('missing')}."
        if any(fillers.values()):
            raise InputError(
                f"{column} has {shown}, which looks like a stand-in for an unknown identifier. "
                f"{remedy} If it is one unit, {if_meant}."
            )
        warn(
            f"{column} has a value that may be a stand-in for an unknown identifier, but was "
            f"counted as one unit. {remedy}",
            cells=f"It is {shown}.",
        )


def _text(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def check_retyped(name: object, texts: Collection[str], what: str) -> None:
    """Refuse values that may be one, typed in several ways."""
    alike = look_alikes(texts, _essence)
    if alike and case_matters(texts):
        alike = look_alikes(texts, lambda text: "".join(text.split()))
    if alike:
        raise InputError(
            f"Column {name!r} has values that differ only in case, spacing, signs or leading "
            f"zeros: {listing(alike)}. If they are the same, spell them alike. If they are "
            f"different {what}, {as_typed(name)}."
        )


def _essence(text: str) -> str:
    return unpadded(
        text.lower() if text.isascii() and text.isalnum() else _JOINT.sub("", folded(text))
    )


def _beyond_precision(ids: pd.Series) -> list[str]:
    """Return the floats that are too large to tell neighbouring whole numbers apart."""
    if pd.api.types.infer_dtype(ids) not in ("floating", "mixed-integer-float"):
        return []
    values = ids.to_numpy(dtype=getattr(ids.dtype, "numpy_dtype", None))
    values = values if values.dtype.kind == "f" else values.astype(np.float64)
    return [f"{value:.0f}" for value in np.unique(values[np.spacing(np.abs(values)) > 1])]


def _rounded(counts: Mapping[str, int]) -> list[str]:
    """Return the identifiers with an exponent, or with more final zeros than chance would give.

    A spreadsheet keeps 15 digits, and exports only 6 of a number that has 12 or more.
    """
    if written := [text for text in counts if "+" in text and _EXPONENT.fullmatch(text)]:
        return written
    digits = [text for text in counts if len(text) >= 12 and text.isdecimal() and text[0] != "0"]
    digits = [text for text in digits if not set(text) <= {"0", "1"}]
    stems = Counter(text[:-4] for text in digits)  # A round number may also begin a series.
    for kept in (6, EXACT_DIGITS):
        long = [text for text in digits if len(text) > kept]
        cut = [text for text in long if not text[kept:].strip("0")]
        cut = [text for text in cut if kept == EXACT_DIGITS or stems[text[:-4]] == 1]
        expected = sum(10.0 ** (kept - len(text)) for text in long)
        is_every = len(cut) == len(long) > 3
        if cut and (is_every or scipy.special.pdtrc(len(cut) - 1, expected) < _CHANCE):
            return cut
    return []


def _fillers(counts: Mapping[str, int], *, alone: bool) -> dict[str, bool]:
    """Return the repeated values such as 0 and "XXXX" that stand out, and if each surely does."""
    odd = _odd(counts)
    usual = [text for text in counts if text not in odd]
    if all(counts[text] == 1 for text in odd) or len(usual) <= len(odd):
        return {}
    times, units = np.unique([counts[text] for text in usual], return_counts=True)
    numbers = [int(text) for text in usual if _WHOLE.fullmatch(text)]
    low, high = min(numbers, default=0), max(numbers, default=0)

    def is_unlike(text: str) -> bool:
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

    found = {}
    for text in (text for text in odd if counts[text] > 1):
        if is_unlike(text):
            found[text] = True
        elif alone and counts[text] > 2 * times[-1] + 2:
            gap = chance_of_gap(np.append(times, counts[text]), np.append(units, 1), len(times))
            found[text] = gap * len(odd) / len(counts) < _CHANCE
    return found


def _odd(texts: Collection[str]) -> dict[str, None]:
    """Return what people type for an unknown identifier, and rare words or negative numbers."""
    odd = [text for text in texts if _FILLER.fullmatch(text) or _PREFIXED_FILLER.fullmatch(text)]
    words = [text for text in texts if not _DIGIT.search(text)]
    negatives = [text for text in texts if text.startswith("-")]
    for few in (words, negatives):
        if len(few) <= min(3, len(texts) / 10):
            odd += few
    return dict.fromkeys(odd)


def _shape(text: str) -> str:
    return re.sub(r"[^\W\d]", "a", re.sub(r"\d", "9", text))
