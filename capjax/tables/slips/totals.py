"""A level that is the sum of the others, so that every unit is in the data twice."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy

from capjax.remedies import setting
from capjax.tables.model_frame import ModelFrame
from capjax.tables.slips.frequencies import may_be_table
from capjax.tables.text import TOTAL_WORDS, WHOLE_WORDS, quoted

_MOST_LEVELS = 500
_TOTAL = re.compile(TOTAL_WORDS, re.IGNORECASE)
_ALL = re.compile(rf"\b{WHOLE_WORDS}\b", re.IGNORECASE)
_NEARLY = 0.05  # A printed total may hold units that no level does.
_CHANCE = 1e-4


def totals(rows: ModelFrame) -> Iterator[str]:
    """In any column of a frequency table, or in a factor of other data."""
    if not may_be_table(rows.frame):
        return
    is_table = bool((rows.weights != 1).any())
    factors = dict.fromkeys(name for design in rows.designs.values() for name in design.levels)
    count = pd.factorize(rows.y)[0]
    for name in rows.frame.columns if is_table else factors:
        try:
            level, labels = pd.factorize(rows.frame[name], use_na_sentinel=False)
        except (TypeError, NotImplementedError):  # Lists, in a column that the model does not use.
            continue
        if not 1 < len(labels) <= _MOST_LEVELS or name in (rows.weight_column, rows.response):
            continue
        table = scipy.sparse.coo_array((rows.weights, (level, count))).toarray()
        largest = table.sum(axis=1).argmax()
        label = labels.tolist()[largest]
        if _is_total(str(label), table[largest], np.delete(table, largest, 0), is_table):
            yield (
                f"Level {label!r} of {name!r} looks like the total of its other levels, so N "
                "counts those units twice. Leave its rows out, as with "
                f"{setting('subset', _without(name, label))}."
            )


def _is_total(label: str, own: np.ndarray, others: np.ndarray, is_table: bool) -> bool:
    """From the units of one level and of each other, by count."""
    difference = abs(own - others.sum(axis=0)).sum()
    if is_table and _TOTAL.fullmatch(label.strip(" :*")) and (own >= others).all():
        return True
    if len(others) == 1:
        return False
    if _ALL.search(label):
        return bool(difference <= _NEARLY * own.sum())
    # Of 2 m units, just m fall on one side of a fair coin with a chance near 1 / sqrt(1 + pi m).
    return bool(difference == 0 and np.prod(1 / np.sqrt(1 + np.pi * own)) < _CHANCE)


def _without(name: str, label: object) -> str:
    return f"{quoted(name)}.notna()" if pd.isna(label) else f"{quoted(name)} != {label!r}"
