"""A frequency table that is taken for a list of units, or whose two columns are swapped."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from capjax.tables.model_frame import ModelFrame
from capjax.typing import Index, PerRow

_MOST_ROWS = 200_000
_MOST_COLUMNS = 30
_NAME = re.compile(
    r"n|f|f_?[xyk]|(.*\W|.*_)?(freq.*|counts?|units|number|weights?|size|len|people|persons|cases)"
    r"|(n|no|nr|num|number)[\W_].*",
    re.IGNORECASE,
)
# The ties that units would be expected to show: enough by themselves, and with further evidence.
_MANY_TIES = 6.0
_SOME_TIES = 0.45
_TIES_A_ROW = 0.05  # Where a name is the only further evidence.
_FALLING = -0.8  # A rank correlation with the count.


def unused_frequencies(rows: ModelFrame) -> Iterator[str]:
    """Units that are alike often have the same count. The rows of a frequency table never do."""
    frame = rows.frame
    if len(frame) > _MOST_ROWS or frame.shape[1] > _MOST_COLUMNS:
        return
    if (rows.weights != 1).any():
        yield from _swapped(rows)
        return
    designs = (*rows.designs.values(), *rows.computed.values())
    used: set[str | None] = {name for design in designs for name in design.side.columns}
    used |= {*rows.offset_columns.values(), rows.exposure_column, *rows.row_columns.values()}
    response = rows.response.strip("`").casefold()
    unused = [name for name in frame if name not in used and name.casefold() != response]
    numeric = [name for name in unused if _may_count_units(frame[name])]
    if not numeric or rows.weight_column:
        return
    keys = {name: _codes(frame[name]) for name in frame if name in used or name in unused}
    grouping = [n for n, key in keys.items() if n in used or _may_group(frame[n], key)]
    found = []
    for name in numeric:
        ties = _missing_ties(rows.y, [keys[other] for other in grouping if other != name])
        if ties >= _SOME_TIES:
            slope = _rank_correlation(rows.y, frame[name])
            is_named = _NAME.fullmatch(name) and ties >= _TIES_A_ROW * len(frame)
            if ties >= _MANY_TIES or (rows.y.min() <= 2 and (is_named or slope <= _FALLING)):
                found.append((not _NAME.fullmatch(name), slope, name))
    if found:
        name = min(found)[2]
        yield (
            f"The data look like a frequency table, as no two like rows have the same count. Each "
            f"of the {len(frame):,} rows was taken for one unit. If {name!r} holds the numbers of "
            f"units, pass weights={name!r}."
        )


def _may_count_units(series: pd.Series) -> bool:
    """Numbers that are not negative, not all alike, and no numbering of the rows."""
    if series.dtype.kind not in "iuf":
        return False
    values = series.to_numpy(dtype=float, na_value=np.nan)
    return bool(values.min() >= 0 and np.ptp(values) > 0 and not _is_run(values))


def _is_run(values: PerRow) -> bool:
    return len(values) > 2 and bool((np.diff(np.sort(values)) == 1).all())


def _codes(series: pd.Series) -> Index:
    try:
        return pd.factorize(series, use_na_sentinel=False)[0]
    except (TypeError, NotImplementedError):  # Lists or the like.
        return np.arange(len(series))


def _may_group(series: pd.Series, codes: Index) -> bool:
    """Whether a table may be laid out by this column, though the model leaves it out."""
    is_number = series.dtype.kind in "iuf"
    is_repeated = 2 * (int(codes.max()) + 1) <= len(codes)
    return is_repeated and not (is_number and (series % 1 > 0).any())


def _missing_ties(y: PerRow, keys: list[Index]) -> float:
    """How many pairs of like rows would share a geometric count; or zero, if some pair does."""
    group = np.zeros(len(y), dtype=np.int64)
    for key in keys:
        group = pd.factorize(group * (key.max() + 1) + key)[0]
    if not pd.Index(group + (group.max() + 1) * y).is_unique:
        return 0.0
    sizes = np.bincount(group)
    return float(sizes @ (sizes - 1) / 2 / max(2 * y.mean() - 1, 1))


def _rank_correlation(a: PerRow, b: "PerRow | pd.Series") -> float:
    ranks = [pd.Series(np.asarray(values, dtype=float)).rank() for values in (a, b)]
    return float(ranks[0].corr(ranks[1])) if all(np.ptp(one) for one in ranks) else 0.0


def _swapped(rows: ModelFrame) -> Iterator[str]:
    """The weights run 1, 2, 3, ..., and the response falls along them as frequencies do."""
    weights, y = rows.weights, rows.y
    is_swapped = weights.min() == 1 and _is_run(weights) and y.max() > 2 * len(y) and y.min() > 0
    if is_swapped and _rank_correlation(weights, y) <= _FALLING:
        yield (
            f"The weights run from 1 to {len(y)}, and {rows.response!r} falls along them, so the "
            "two may be swapped. The left of the formula is how often a unit was seen, and "
            "`weights` is how many units were seen that often."
        )
