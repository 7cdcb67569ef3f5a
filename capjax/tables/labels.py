"""What a file says of a column beyond its values: the codes of labels, and numbers that are codes.

A label carries its own code, and so keeps it when rows are selected, joined or renamed.
"""

import math
import re

import numpy as np
import pandas as pd

from capjax.errors import listing, warn
from capjax.remedies import reading, setting

FREQUENCIES = "capjax_frequencies"
"""In a frame's `attrs`: the columns in which a file of MARK counts units, and if that is sure."""
IDENTIFIERS = "capjax_identifiers"
"""In a frame's `attrs`: the columns that identify its units, which a formula's dot leaves out."""
_CODES = "capjax_codes"  # In a frame's `attrs`: why each of some numeric columns may be codes.
_COUNTING = "zero one two three four five six seven eight nine ten eleven twelve"
_NUMBER_WORDS = {word: n for n, word in enumerate(_COUNTING.split())} | {
    "never": 0,
    "none": 0,
    "once": 1,
    "twice": 2,
    "thrice": 3,
}
_OPEN_ENDED = re.compile(r"[+<>≤≥]|\b(or|and|than|least|most|over|under|plus)\b|^\d+\. \D")


class Label(str):
    """A level that was declared as one, with the number that it stands for, if any."""

    code: float

    def __new__(cls, text: str, code: float = math.nan) -> "Label":
        label = super().__new__(cls, text)
        label.code = code
        return label


def label_codes(values: pd.Categorical, what: str) -> np.ndarray | None:
    """The code in each row, if the levels are labels. It warns of any that says something else."""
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


def spells(label: str, code: float) -> bool:
    """Whether a label says no more than its code, as "Twice" and "2 visits" do of 2."""
    text = label.casefold()
    words = re.findall(r"-?\d+(?:\.\d+)?|[a-z]+", text)
    said = {_NUMBER_WORDS.get(word) if word.isalpha() else float(word) for word in words}
    return said - {None} == {code} and not _OPEN_ENDED.search(text)


def note_codes(frame: pd.DataFrame, reasons: dict[str, str]) -> None:
    """Record that these numeric columns may be codes. Only a formula shows whether it matters."""
    if reasons:
        frame.attrs[_CODES] = frame.attrs.get(_CODES, {}) | reasons


def code_notes(data: pd.DataFrame | pd.Series) -> dict[str, str]:
    """What `note_codes` recorded."""
    return data.attrs.get(_CODES, {})
