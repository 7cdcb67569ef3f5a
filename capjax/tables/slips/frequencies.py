"""A frequency table that is taken for a list of units, or whose two columns are swapped."""

import re
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from capjax.remedies import argument, column_setting
from capjax.tables.model_frame import ModelFrame
from capjax.typing import Index, PerRow

_MOST_ROWS = 200_000
_MOST_COLUMNS = 30
_NAME = re.compile(
    r"n|f|f_?[xyk]|(.*\W|.*_)?(freq.*|counts?|units|number|weights?|size|len|people|persons|cases)"
    r"|(n|no|nr|num|number)[\W_].*",
    re.IGNORECASE,
)
_NUMBERING = re.compile(r"(.*[\W_])?(id|no|nr|rank|row|index|1)|species|unit", re.IGNORECASE)
_LONGEST_CHANCE_RUN = 8
# The ties that units would be expected to show: enough by themselves, and with further evidence.
_MANY_TIES = 6.0
_SOME_TIES = 0.45
_TIES_A_ROW = 0.05  # Where a name is the only further evidence.
_FALLING = -0.8  # A rank correlation with the count.


def may_be_table(frame: pd.DataFrame) -> bool:
    """Whether it is small enough to be a frequency table, and so worth examining whole."""
    return len(frame) <= _MOST_ROWS and frame.shape[1] <= _MOST_COLUMNS


def names_frequencies(name: str) -> bool:
    """Whether a column is called as numbers of units are."""
    return _NAME.fullmatch(name) is not None


def may_hold_frequencies(series: pd.Series) -> bool:
    """Whole numbers that vary, and are neither a flag nor a numbering of the rows."""
    if not (_may_count(series) and _is_whole(series)):
        return False
    return bool(series.max() > 1) and not _NUMBERING.fullmatch(str(series.name))


def unused_frequencies(rows: ModelFrame) -> Iterator[str]:
    """Units that are alike often have the same count. The rows of a frequency table never do."""
    frame = rows.frame
    if not may_be_table(frame):
        return
    if rows.weight_column or (rows.weights != 1).any():
        yield from _numbered_weights(rows)
        return
    layout = _Layout(rows)
    if name := next(filter(layout.may_be_counts, layout.numeric), ""):
        yield (
            f"The data look like a frequency table of {name!r}, since {rows.response!r} falls "
            f"along it. {_roles()}"
        )
    elif found := [entry for name in layout.numeric if (entry := layout.as_frequencies(name))]:
        name = min(found)[-1]
        yield (
            f"The data look like a frequency table, as no two like rows have the same count. Each "
            f"of the {len(frame):,} rows was taken for one unit. If {name!r} holds the numbers of "
            f"units, pass {column_setting('weights', name)}."
        )


class _Layout:
    """The columns that could be counts or frequencies, and those that could group the rows."""

    def __init__(self, rows: ModelFrame) -> None:
        self._frame = frame = rows.frame
        self._y = rows.y
        self._response = rows.response.strip("`")
        designs = (*rows.designs.values(), *rows.computed.values())
        self._used = {name for design in designs for name in design.side.columns}
        self._used |= {*rows.offset_columns.values(), *rows.row_columns.values()}
        self._used |= {rows.exposure_column or ""}
        self._others = [name for name in frame if name.casefold() != self._response.casefold()]
        self.numeric = [
            name
            for name in self._others
            if _may_count(frame[name]) and (name not in self._used or _is_whole(frame[name]))
        ]

    @cached_property
    def _keys(self) -> dict[str, Index]:
        keys = {name: _codes(self._frame[name]) for name in self._others}
        return {n: k for n, k in keys.items() if n in self._used or _may_group(self._frame[n], k)}

    def _ties(self, counts: PerRow, name: str) -> float:
        return _missing_ties(counts, [key for other, key in self._keys.items() if other != name])

    def as_frequencies(self, name: str) -> tuple[bool, float, str] | None:
        """If the column may hold them, a key that is least for the likeliest."""
        values = self._frame[name].to_numpy(dtype=float)
        if (ties := self._ties(self._y, name)) < _SOME_TIES or _is_run(values):
            return None
        slope = _rank_correlation(self._y, values)
        is_named = _NAME.fullmatch(name) and ties >= _TIES_A_ROW * len(values)
        if ties >= _MANY_TIES or (self._y.min() <= 2 and (is_named or slope <= _FALLING)):
            return not _NAME.fullmatch(name), slope, name
        return None

    def may_be_counts(self, name: str) -> bool:
        """Whether the column may hold the counts, and the response their frequencies."""
        values = self._frame[name].to_numpy(dtype=float)
        if not _NAME.fullmatch(self._response) or _NUMBERING.fullmatch(name) or values.min() != 1:
            return False
        is_table = _is_whole(self._frame[name]) and self._ties(values, name) >= _SOME_TIES
        return is_table and _falls_steeply(self._y, values)


def _may_count(series: pd.Series) -> bool:
    """Numbers that are not negative, nor all alike."""
    if series.dtype.kind not in "iuf":
        return False
    values = series.to_numpy(dtype=float, na_value=np.nan)
    return bool(0 <= values.min() < values.max() < np.inf)


def _is_whole(series: pd.Series) -> bool:
    values = series.to_numpy(dtype=float, na_value=np.nan)
    return not (values > np.floor(values)).any()


def _is_run(values: PerRow) -> bool:
    return len(values) > 2 and bool((np.diff(np.sort(values)) == 1).all())


def _codes(series: pd.Series) -> Index:
    try:
        return pd.factorize(series, use_na_sentinel=False)[0]
    except (TypeError, NotImplementedError):  # Lists or the like.
        return np.arange(len(series))


def _may_group(series: pd.Series, codes: Index) -> bool:
    """Whether a table may be laid out by this column, though the model leaves it out."""
    is_repeated = 2 * (int(codes.max()) + 1) <= len(codes)
    return is_repeated and (series.dtype.kind not in "iuf" or _is_whole(series))


def _missing_ties(y: PerRow, keys: list[Index]) -> float:
    """How many pairs of like rows would share a geometric count; or zero, if some pair does."""
    group = np.zeros(len(y), dtype=np.int64)
    for key in keys:
        group = pd.factorize(group * (key.max() + 1) + key)[0]
    if not pd.Index(group + (group.max() + 1) * y).is_unique:
        return 0.0
    sizes = np.bincount(group)
    return float(sizes @ (sizes - 1) / 2 / max(2 * y.mean() - 1, 1))


def _rank_correlation(a: PerRow, b: PerRow) -> float:
    ranks = [pd.Series(values).rank() for values in (a, b)]
    return float(ranks[0].corr(ranks[1])) if all(np.ptp(one) for one in ranks) else 0.0


def _falls_steeply(frequencies: PerRow, counts: PerRow) -> bool:
    is_large = frequencies.max() > 2 * counts.max()
    return bool(is_large) and _rank_correlation(counts, frequencies) <= _FALLING


def _numbered_weights(rows: ModelFrame) -> Iterator[str]:
    """Weights that run 1, 2, 3, ... are the counts themselves, or the numbers of the rows."""
    weights = rows.weights
    if weights.min() > 1 or not _is_run(weights):
        return
    if _falls_steeply(rows.y, weights):
        yield (
            f"The weights run up to {weights.max():g}, and {rows.response!r} falls along them, so "
            f"the two may be swapped. {_roles()}"
        )
    elif len(weights) > _LONGEST_CHANCE_RUN:
        top = weights.max()
        yield f"The weights run up to {top:g} in steps of one, like row numbers. {_roles()}"


def _roles() -> str:
    return (
        f"The left of the formula is how often a unit was seen, and {argument('weights')} is how "
        "many units were seen that often."
    )
