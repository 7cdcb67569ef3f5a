"""Numbers that stand for "unknown", such as a count of 9999 or an age of -99."""

import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing
from capjax.families.support import Window
from capjax.remedies import either, reading, setting
from capjax.tables.events.tails import chance_of_gap
from capjax.tables.formulas import Side
from capjax.tables.frames import describe_rows
from capjax.tables.model_frame import ModelFrame
from capjax.tables.rows import Rows
from capjax.tables.text.cells import quoted
from capjax.typing import PerRow

_CODE = re.compile(r"-?(9+[6-9]|8{2,}|7{2,}|6{3,})(\.9+)?|-[1-9]")

_MOST_WILD = 3  # Distinct values. More are a class of units, and no slip.
_LEAST_CODE = 99  # Of a count.
_CERTAIN_RATIO = 10.0  # Of such a code to the next count.
# For a warning, the least ratio to the next count and the greatest chance of that: for codes, for
# one other value, and for several, which may well be a small class of units.
_WILD_CODE = 3.0, 0.05
_WILD_COUNT = 5.0, 0.004
_WILD_COUNTS = 25.0, 0.004
_REPEATED = 3  # This many units at one extreme code are no chance.
_ENOUGH_UNITS = 20  # Fewer do not show the range of a column.
_FEW_VALUES = 9  # So few may be doses or scores, which need not be evenly spaced.


def _is_code(value: float) -> bool:
    return _CODE.fullmatch(f"{value:.12g}") is not None


def _unless_unknown() -> str:
    blank = either("replace it with NaN", "empty those cells")
    return f"If it is a code for 'unknown', {blank}, or name it in {reading('missing')}."


def check_wild_counts(rows: ModelFrame, fitted: Window) -> list[str]:
    """Refuse a code among the counts. Return a warning for any other count far above the rest."""
    by_count = pd.Series(rows.frequency, copy=False).groupby(rows.y).sum()
    counts, units = (values[by_count > 0].to_numpy() for values in (by_count.index, by_count))
    doubts = []
    for first in range(max(1, len(counts) - _MOST_WILD), len(counts)):
        wild, ratio = counts[first:], counts[first] / counts[first - 1]
        are_codes = all(map(_is_code, wild))
        usual = _WILD_COUNT if len(wild) == 1 else _WILD_COUNTS
        least_ratio, most_chance = _WILD_CODE if are_codes else usual
        is_few = units[first:].sum() < units[:first].sum()
        if ratio < least_ratio or not fitted.holds(wild[0]) or not is_few:
            continue
        where = describe_rows(rows.index, (rows.weights > 0) & (rows.y >= wild[0]), rows.y)
        finding = (
            f"The count {rows.response!r} is far above all others in {where}; the next is "
            f"{counts[first - 1]:g}. That can decide N. {_unless_unknown()} If it is real, pass "
            f"{setting('max_count', int(counts[first - 1]))} to count such units as themselves"
        )
        is_heaped = units[first:].max() >= _REPEATED
        if are_codes and wild[-1] >= _LEAST_CODE and (ratio >= _CERTAIN_RATIO or is_heaped):
            raise InputError(f"{finding}, or write I({rows.response}) ~ ... to fit it.")
        if chance_of_gap(counts, units, first) < most_chance:
            doubts.append(f"{finding}, or choose a family with a long tail.")
    return doubts[:1]


def bounded_by_subset(rows: Rows, but: Collection[str | None]) -> list[str]:
    """Return the columns that the subset compares by size, as in `age >= 65`, and not in `I()`."""
    bounded = {name for clause in rows.subset for name in clause.ordered - clause.vouched}
    return sorted(bounded.difference(but))


def check_codes(rows: Rows, sides: Sequence[Side], others: Iterable[str | None] = ()) -> None:
    """Refuse a column that is read as numbers, and whose least or greatest is plainly a code."""
    names = [
        name
        for side in sides
        for use in side.uses
        for name in sorted((use.computed | use.ordered) - side.coded)
    ]
    vouched = {name for side in sides for name in side.vouched}
    uses = [*rows.subset, *(use for side in sides for use in side.uses)]
    for name in dict.fromkeys([*names, *filter(None, others)]):
        if name in vouched or name not in rows.frame or rows.frame[name].dtype.kind not in "iuf":
            continue
        values = rows.frame[name].to_numpy(dtype=float, na_value=np.nan)
        known = ~np.isnan(values)  # A subset may keep gaps.
        treated = {value for use in uses if use.reads(name) for value in use.constants}
        for sign in (1, -1) if known.any() else ():
            codes = _codes_at_end(values[known], sign, rows.frequency[known])
            if not treated.issuperset(codes):
                rest = values[known & ~np.isin(values, codes)]
                raise InputError(
                    f"Column {name!r} has {listing(f'{code:g}' for code in codes)} in "
                    f"{describe_rows(rows.index, np.isin(values, codes))}, while its other values "
                    f"run from {rest.min():g} to {rest.max():g}. {_unless_unknown()} If it is a "
                    f"number like the others, write I({quoted(name)}) in place of {quoted(name)}."
                )


def _codes_at_end(values: np.ndarray, sign: int, frequency: PerRow) -> list[float]:
    """Return the greatest values, or with a `sign` of -1 the least, if they are codes far out."""
    codes: list[float] = []
    top = values.max() if sign > 0 else -values.min()
    while len(codes) < _MOST_WILD and (_is_code(sign * top) or sign * top == 9):
        codes.append(top)
        below = sign * values < top
        if not (rest := sign * values[below]).size or not np.ptp(rest):
            break
        gap, spread = top - rest.max(), np.ptp(rest)
        heap = max(frequency[sign * values == code].sum() for code in codes)
        is_heaped = heap >= _REPEATED and gap > spread / 4
        is_only_negative = sign < 0 and rest.max() <= 0 and codes[0] >= 9 and top > 6
        is_measured = (is_heaped or is_only_negative) and len(np.unique(rest)) > _FEW_VALUES
        is_far = gap > (2 if frequency[below].sum() >= _ENOUGH_UNITS else 20) * spread
        if sign * top == 9:  # It is a code only among answers that are numbered from 0 or 1.
            is_far, is_measured = is_far and rest.min() in (0, 1) and not (rest % 1).any(), False
        if is_far or is_measured:
            return [sign * code for code in codes]
        top = rest.max()
    return []
