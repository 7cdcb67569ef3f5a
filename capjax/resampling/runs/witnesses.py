"""The stored replicates that would show an edit of the user's function, were they run again.

An edit that leaves the estimate alone acts where replicates stray from it. So the witnesses are one
batch of ordinary replicates, and the most extreme in each column. Only the digits that another
machine would also give are compared.
"""

import numpy as np

from capjax.resampling.runs.parts import Columns, Part

_MOST_ORDINARY = 128
_MOST_EXTREME = 32
_RELATIVE_ERROR = 1e-5
_ERROR_IN_SPREAD = 1e-3  # Of the distance between a column's quartiles.
_HUGE = 1e300


def witnesses(stored: Part, batch: int) -> list[slice]:
    """Choose stretches of positions whose replicates are numbered in a row."""
    names = sorted(stored.columns, key=lambda name: "status" not in name)  # Failures come first.
    table = np.column_stack([_finite(stored.columns[name]) for name in names])
    extremes = np.column_stack([table.argmin(axis=0), table.argmax(axis=0)]).ravel().tolist()
    first = stored.numbers[: min(batch, _MOST_ORDINARY)]
    count = int((first - first[0] == np.arange(len(first))).sum())
    further = [place for place in dict.fromkeys(extremes) if place >= count][:_MOST_EXTREME]
    return [slice(0, count), *(slice(place, place + 1) for place in further)]


def changed(stored: Columns, places: slice, again: Columns) -> np.ndarray:
    """Return a mask of the replicates that came out otherwise than those at these places."""
    found = np.zeros(places.stop - places.start, dtype=bool)
    for name, values in stored.items():
        candidate, dot, field = name.rpartition(".")
        old, new = (one.reshape(len(found), -1) for one in (values[places], again[name]))
        if field == "status":
            found |= (old[:, 0] == 0) != (new[:, 0] == 0)
        elif values.dtype.kind == "f":
            spread = np.ptp(np.quantile(_finite(values), [0.25, 0.75], 0, method="lower"), axis=0)
            error = _ERROR_IN_SPREAD * np.where(spread < _HUGE / 2, spread, 0.0)
            is_same = np.isclose(new, old, _RELATIVE_ERROR, error) | np.isnan(old) | np.isnan(new)
            # Short of a maximum, where a fit stops depends on rounding.
            status = stored.get(f"{candidate}{dot}status")
            counts = status is None or field == "statistic" or status[places] == 0
            found |= counts & ~is_same.all(axis=1)
    return found


def _finite(values: np.ndarray) -> np.ndarray:
    """Return a row of finite numbers for each replicate, with a column's first in place of NaN."""
    table = values.reshape(len(values), -1).astype(float)
    first = table[np.isnan(table).argmin(axis=0), np.arange(table.shape[1])]
    return np.nan_to_num(np.where(np.isnan(table), first, table), posinf=_HUGE, neginf=-_HUGE)
