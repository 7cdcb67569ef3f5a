"""Numbers that stand for "unknown", such as a count of 9999 or an age of -99."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from capjax.errors import listing
from capjax.families.support import Window
from capjax.remedies import either, reading, setting
from capjax.tables.frames import describe_rows
from capjax.tables.model_frame import ModelFrame
from capjax.typing import Array, PerRow

_CODE = re.compile(r"-?(9+[6-9]|8{2,}|7{2,}|6{3,})(\.9+)?|-[1-9]")

_MOST_WILD = 3  # Distinct values. More are a class of units, and no slip.
_TAIL = 20  # The units below a gap from which the weight of the tail is estimated.
# The least ratio to the next count, and the greatest chance of that: for codes, for one other
# value, and for several, which may well be a small class of units.
_WILD_CODE = 3.0, 0.05
_WILD_COUNT = 5.0, 0.004
_WILD_COUNTS = 25.0, 0.004
_REPEATED = 3  # This many units at one extreme code are no chance.
_FEW_VALUES = 9  # So few may be doses or scores, which need not be evenly spaced.


def _is_code(value: float) -> bool:
    return _CODE.fullmatch(f"{value:.12g}") is not None


def wild_counts(rows: ModelFrame, fitted: Window) -> Iterator[str]:
    """The largest counts, if even a power-law tail would hardly leave such a gap below them."""
    present = rows.weights > 0
    by_count = pd.Series(rows.frequency, copy=False).groupby(rows.y).sum()
    counts, units = (values[by_count > 0].to_numpy() for values in (by_count.index, by_count))
    for first in range(max(1, len(counts) - _MOST_WILD), len(counts)):
        wild = counts[first:]
        usual = _WILD_COUNT if len(wild) == 1 else _WILD_COUNTS
        least_ratio, most_chance = _WILD_CODE if all(map(_is_code, wild)) else usual
        is_apart = wild[0] >= least_ratio * counts[first - 1] and fitted.holds(wild[0])
        is_few = units[first:].sum() < units[:first].sum()
        if is_apart and is_few and _chance_of_gap(counts, units, first) < most_chance:
            yield (
                f"The count {rows.response!r} is far above all others in "
                f"{describe_rows(rows.index, present & (rows.y >= wild[0]), rows.y)}; the next is "
                f"{counts[first - 1]:g}. That can decide N. If it is a slip or a code for "
                f"'unknown', correct it. If it is real, pass "
                f"{setting('max_count', int(counts[first - 1]))}, or "
                "choose a family with a long tail."
            )
            return


def _chance_of_gap(counts: Array, units: Array, first: int) -> float:
    """Under a Pareto tail, j log(y_j / y_j+1) for the j-th largest are exponential (Renyi, 1953).

    With their mean estimated from k of them (Hill, 1975), one exceeds s with the chance
    (1 + s / (k mean))^-k. Half a unit allows for the rounding of counts.
    """
    below = counts[:first][::-1]
    taken = np.diff(np.minimum(np.cumsum(units[:first][::-1]), _TAIL), prepend=0)
    total = taken @ np.log(below / (below[taken > 0][-1] - 0.5))
    spacing = units[first:].sum() * np.log(counts[first] / (below[0] + 0.5))
    return float((1 + spacing / total) ** -taken.sum())


def missing_codes(rows: ModelFrame) -> Iterator[str]:
    """Covariates that are fitted as numbers, and whose least or greatest looks like a code."""
    sides = [design.side for design in rows.designs.values()]
    names = (n for side in sides for n in side.columns if n not in side.coded | side.compared)
    for name in dict.fromkeys(names):
        if rows.frame[name].dtype.kind not in "iuf":
            continue
        values = rows.frame[name].to_numpy(dtype=float)
        for sign in (1, -1):
            if codes := _codes_at_end(values, sign, rows.frequency):
                rest = values[~np.isin(values, codes)]
                yield (
                    f"Column {name!r} has {listing(f'{code:g}' for code in codes)} in "
                    f"{describe_rows(rows.index, np.isin(values, codes))}, while its other values "
                    f"run from {rest.min():g} to {rest.max():g}. That was fitted as a number. If "
                    "it is a code for 'unknown', "
                    f"{either('replace it with NaN', 'empty those cells')}, or name it in "
                    f"{reading('missing')}."
                )


def _codes_at_end(values: np.ndarray, sign: int, frequency: PerRow) -> list[float]:
    """The greatest values, or with a `sign` of -1 the least, if they are codes and lie apart."""
    codes: list[float] = []
    top = values.max() if sign > 0 else -values.min()
    while len(codes) < _MOST_WILD and (_is_code(sign * top) or sign * top == 9):
        codes.append(top)
        below = sign * values < top
        if not (rest := sign * values[below]).size or not np.ptp(rest):
            break
        gap, spread = top - rest.max(), np.ptp(rest)
        is_heaped = frequency[~below].sum() >= _REPEATED and gap > spread / 4
        is_only_negative = sign < 0 and rest.max() <= 0 and top > 6
        is_measured = (is_heaped or is_only_negative) and len(np.unique(rest)) > _FEW_VALUES
        if gap > 2 * spread or is_measured:
            return [sign * code for code in codes]
        top = rest.max()
    return []
