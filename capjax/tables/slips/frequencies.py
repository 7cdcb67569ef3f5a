"""A frequency table that is taken for a list of units, or whose wrong column gives the weights.

Units that are alike often have the same outcome, and the rows of a frequency table never do. So
the evidence for a table is the number of such ties that it lacks.
"""

import re
from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing
from capjax.remedies import argument, column_setting, either, setting
from capjax.tables.histories.rows import HistoryRows, HistoryTable
from capjax.tables.merging import distinct_rows
from capjax.tables.model_frame import ModelFrame
from capjax.tables.rows import Rows
from capjax.tables.text.cells import quoted
from capjax.typing import Array, Index, PerRow

_MOST_ROWS = 200_000
_MOST_COLUMNS = 30
_SURE_NAME = r"n|f|f_?[xyk]|(.*\W|.*_)?(freq.*|counts?|units|number|people|persons|cases)"
_NAME = re.compile(rf"{_SURE_NAME}|weights?|size|len|(n|no|nr|num|number)[\W_].*", re.IGNORECASE)
_NUMBERING = re.compile(r"(.*[\W_])?(id|no|nr|rank|row|index|0|1)|species|unit|x", re.IGNORECASE)
# The missing ties that are enough by themselves, beside a telling name, and beside other evidence.
_MANY_TIES = 6.0
_SEVERAL_TIES = 2.0
_SOME_TIES = 0.45
_FALLING = -0.8  # A rank correlation.


def may_be_table(frame: pd.DataFrame) -> bool:
    """Say whether a frame is small enough to be a frequency table, and so to be examined whole."""
    return len(frame) <= _MOST_ROWS and frame.shape[1] <= _MOST_COLUMNS


class _Layout:
    """The columns beside the outcome, which could be frequencies or could group the rows."""

    def __init__(
        self, frame: pd.DataFrame, outcome: Collection[str], used: Collection[str]
    ) -> None:
        self.frame = frame
        self.used = used
        self.others = [name for name in frame if name not in outcome]
        self.numbers = {
            name: values
            for name in self.others
            if (values := _counting(frame[name])) is not None
            and (name not in used or _are_whole(values))
        }

    @classmethod
    def of(cls, rows: ModelFrame) -> "_Layout":
        designs = (*rows.designs.values(), *rows.computed.values())
        used = {name for design in designs for name in design.side.columns}
        used |= {*rows.offset_columns.values(), *rows.row_columns.values()}
        return cls(rows.frame, rows.response_side.columns, used | {rows.exposure_column or ""})

    @cached_property
    def _keys(self) -> dict[str, Index]:
        keys = {name: _codes(self.frame[name]) for name in self.others}
        return {n: k for n, k in keys.items() if n in self.used or _may_group(self.frame[n], k)}

    def _groups(self, without: str) -> Index:
        """Return one code for the rows that are alike but for the outcome and one column."""
        keys = [key for name, key in self._keys.items() if name != without]
        return distinct_rows(keys, len(self.frame))[0]

    def like_pairs(self, outcome: Array, without: str) -> float:
        """Count the pairs of rows that are alike but for one column, or none if any two tie."""
        group = self._groups(without)
        if not pd.Index(group + (group.max() + 1) * pd.factorize(outcome)[0]).is_unique:
            return 0.0
        sizes = np.bincount(group)
        return float(sizes @ (sizes - 1) / 2)

    def falls(self, outcome: Array, name: str) -> bool:
        """Say whether a column falls along the outcome: within groups, unless those are tiny."""
        group = self._groups(name)
        if 2 * (group.max() + 1) > len(group):
            group = np.zeros_like(group)
        ranks = pd.DataFrame({"a": outcome, "b": self.numbers[name]}).groupby(group).rank()
        a, b = (ranks - ranks.groupby(group).transform("mean")).to_numpy().T
        return bool(a @ b < 0 and a @ b <= _FALLING * np.sqrt((a @ a) * (b @ b)))

    def missing_ties(self, counts: PerRow, without: str) -> float:
        """Return how many pairs of like rows would share a count, if counts were geometric."""
        return self.like_pairs(counts, without) / max(2 * float(counts.mean()) - 1, 1)

    def is_index(self, name: str) -> bool:
        """Say whether a column is a level of the index, and is not named like frequencies."""
        return name in self.frame.index.names and not _NAME.fullmatch(name)

    def labels_rows(self, name: str) -> bool:
        """Say whether a column is an index or a row number, and is not named like frequencies."""
        values = self.numbers[name]
        is_run = len(values) > 2 and bool((np.diff(np.sort(values)) == 1).all())
        return self.is_index(name) or (is_run and not _NAME.fullmatch(name))

    def is_lone(self, name: str) -> bool:
        """Say whether a column of whole numbers is all that the frame has beside the outcome."""
        is_free = name not in self.used and not _NUMBERING.fullmatch(name)
        return self.others == [name] and is_free and _are_whole(self.numbers[name])


def check_unweighted_counts(rows: ModelFrame) -> list[str]:
    """Refuse a frequency table without weights. Return a warning if only a name suggests one."""
    if rows.has_weights or not may_be_table(rows.frame):
        return []
    layout, y = _Layout.of(rows), rows.y
    found = []
    for name, values in layout.numbers.items():
        may_be_counts = _NAME.fullmatch(rows.response.strip("`")) or layout.is_lone(name)
        if may_be_counts and not _NUMBERING.fullmatch(name) and _are_swapped(layout, y, name):
            raise _swapped(rows.response, name, f"pass {setting('weights', 1)}")
        if (ties := layout.missing_ties(y, name)) < _SOME_TIES or layout.labels_rows(name):
            continue
        is_named = bool(_NAME.fullmatch(name))
        falls = layout.falls(y, name) and values.max() > 2 * values.min()
        falls &= is_named or name not in layout.used
        is_dense = is_named and ties >= max(_SEVERAL_TIES, len(y) / 4)
        begins_low = y.min() <= 2 and np.median(y) <= len(y)  # As the counts of a table do.
        is_sure = ties >= _MANY_TIES or (begins_low and (falls or is_dense or layout.is_lone(name)))
        if is_sure or (begins_low and is_named and ties >= len(y) / 20):
            found.append((not is_sure, not is_named, not falls, -values.sum(), name))
    if not found:
        return []
    is_doubtful, *_, name = min(found)
    return _unweighted("count", [name], len(y), is_sure=not is_doubtful)


def check_unweighted_histories(table: HistoryTable, rows: HistoryRows, outcome: Index) -> list[str]:
    """Refuse a table of histories without weights, taking all histories to be equally likely."""
    if rows.has_weights or not may_be_table(rows.frame):
        return []
    layout = _Layout(rows.frame, (*rows.lists, table.text_column or ""), rows.covariates)
    free = [n for n, v in layout.numbers.items() if n not in layout.used and _are_whole(v)]
    free = [n for n in free if layout.numbers[n].max() > 1 and not _NUMBERING.fullmatch(n)]
    free = [name for name in free if not layout.is_index(name)]
    named = [name for name in free if re.fullmatch(_SURE_NAME, name, re.IGNORECASE)]
    histories = 2.0 ** len(rows.lists) - 1
    sure = []
    for name in free:
        pairs = layout.like_pairs(outcome, name)
        ties, group_size = pairs / histories, 1 + 2 * pairs / len(outcome)
        falls = pairs > 0 and layout.falls(rows.histories.sum(axis=1), name)
        is_full = group_size > max(histories / 2, 2)
        is_likely = ties >= _SOME_TIES and group_size > 4 and (falls or name in named)
        sure += [name] * (ties >= _MANY_TIES or is_full or is_likely)
    likely = [name for name in named if name in sure] or sure or named
    return _unweighted("history", likely, len(outcome), is_sure=bool(sure)) if likely else []


def _unweighted(outcome: str, names: list[str], rows: int, *, is_sure: bool) -> list[str]:
    others = f" (or {listing(map(repr, names[1:]))})" * (len(names) > 1)
    remedy = (
        f"If {names[0]!r}{others} holds the numbers of units, pass "
        f"{column_setting('weights', names[0])}. If each of the {rows:,} rows is one unit, pass "
        f"{setting('weights', 1)}."
    )
    if is_sure:
        raise InputError(
            f"The data look like a frequency table, as no two like rows have the same {outcome}. "
            + remedy
        )
    return [f"The data may be a frequency table, but each row was taken for one unit. {remedy}"]


def check_swapped(rows: ModelFrame) -> None:
    """Refuse a frequency table whose counts were given as the weights."""
    name = rows.weight_column or ""
    if name not in rows.frame or not may_be_table(rows.frame):
        return
    layout = _Layout.of(rows)
    if name in layout.numbers and _are_swapped(layout, rows.y, name):
        raise _swapped(rows.response, name, f"pass {_as_meant(name)}")


def _are_swapped(layout: _Layout, response: PerRow, name: str) -> bool:
    """Say whether a column holds counts from one, along which the response falls steeply."""
    counts = layout.numbers[name]
    if counts.min() != 1 or not _are_whole(counts) or response.max() <= 2 * counts.max():
        return False
    # A true table with one large count looks the same, but its counts differ, and the rest are few.
    is_tall = len(np.unique(response)) < len(response) or np.sort(response)[-2] > counts.max()
    is_table = is_tall and layout.missing_ties(counts, name) >= _SOME_TIES
    return bool(is_table and layout.falls(response, name))


def _swapped(response: str, counts: str, if_meant: str) -> InputError:
    return InputError(
        f"The data look like a frequency table of {counts!r}, since {response!r} falls along it. "
        f"The left of the formula is how often a unit was seen, and {argument('weights')} is how "
        f"many units were seen that often. Swap the two; or if they are as meant, {if_meant}."
    )


def _as_meant(name: str) -> str:
    return setting("weights", f"I({quoted(name)})") + either(" or an array", "")


def check_running_sums(rows: Rows, outcome: Array, weights: str | None) -> None:
    """Refuse weights that are the running sum of another column, from either end."""
    frame = rows.frame
    if weights not in frame or not may_be_table(frame):
        return
    numbers = {name: _counting(frame[name]) for name in frame.columns.drop(weights)}
    levels = [_codes(frame[name]) for name, values in numbers.items() if values is None]
    orders = [np.arange(len(frame)), np.argsort(outcome), np.lexsort([outcome, *levels])]
    orders += [order[::-1] for order in orders]
    for name, parts in numbers.items():
        if parts is None or parts.max() <= 1 or np.array_equal(parts, outcome):
            continue
        if any(_is_running_sum(rows.weights[order], parts[order]) for order in orders):
            raise InputError(
                f"The weights {weights!r} are the running sum of {name!r}, so they count units "
                f"several times. Pass {column_setting('weights', name)}; or if they are as meant, "
                f"{_as_meant(str(weights))}."
            )


def _is_running_sum(sums: PerRow, parts: PerRow) -> bool:
    """Say whether `sums` add up `parts`. They may restart in a group, or begin in omitted rows."""
    goes_on = (np.diff(sums) == parts[1:]) & (sums[:-1] > 0)
    steps = (goes_on & (parts[1:] > 0)).sum()
    is_long = steps >= max(2 if sums[0] == parts[0] else 3, (parts > 0).sum() / 2)
    return bool(is_long and (goes_on | (sums == parts)[1:]).all())


def _counting(series: pd.Series) -> PerRow | None:
    """Return a column's numbers, with zero for a gap, if they vary and none is negative."""
    if series.dtype.kind in "iuf":
        values = series.to_numpy(dtype=float, na_value=0.0)
    elif series.dtype.kind == "O" and str(series.iloc[0]).isdecimal():
        values = pd.to_numeric(series.astype(str), errors="coerce").to_numpy(float, na_value=0.0)
    else:
        return None
    return values if 0 <= values.min() < values.max() < np.inf else None


def _are_whole(values: PerRow) -> bool:
    return not (values > np.floor(values)).any()


def _codes(series: pd.Series) -> Index:
    try:
        return pd.factorize(series, use_na_sentinel=False)[0]
    except (TypeError, NotImplementedError):  # Lists or the like.
        return np.arange(len(series))


def _may_group(series: pd.Series, codes: Index) -> bool:
    """Say whether a table may be laid out by this column, though the model leaves it out."""
    if 2 * (int(codes.max()) + 1) > len(codes):
        return False
    return series.dtype.kind not in "iuf" or _are_whole(series.to_numpy(float, na_value=0.0))
