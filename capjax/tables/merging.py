"""Equal rows merged into cells."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from capjax.typing import Array

_MIXER = np.uint64(0x9E3779B97F4A7C15)
_GLIMPSE = 50_000


def distinct_rows(columns: Sequence[Array], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's group, numbered by first appearance, and the first row of each group.

    Long data whose sampled rows all differ are left unmerged, as the search would gain nothing.
    pandas' `groupby` would do the same, but takes ten times as long on a few thousand rows.
    """
    if rows > 4 * _GLIMPSE:
        stride = rows // _GLIMPSE
        glimpse = [values[::stride] for values in columns]
        if glimpse and len(pd.unique(_hashes(glimpse, len(glimpse[0])))) > 0.999 * len(glimpse[0]):
            every = np.arange(rows)
            return every, every
    group, hashes = pd.factorize(_hashes(columns, rows))
    first = _first(group, len(hashes))
    if len(first) < rows:
        twin = first[group]
        if not all(np.array_equal(values, values[twin]) for values in columns):  # Hashes collided.
            _, exact = np.unique(np.stack(columns, axis=1), axis=0, return_inverse=True)
            group = pd.factorize(exact)[0]
            first = _first(group, group.max() + 1)
    return group, first


def _first(group: np.ndarray, count: int) -> np.ndarray:
    first = np.empty(count, dtype=np.intp)
    first[group[::-1]] = np.arange(len(group))[::-1]
    return first


def _hashes(columns: Sequence[Array], rows: int) -> np.ndarray:
    state = np.zeros(rows, dtype=np.uint64)
    for values in columns:
        state ^= np.add(values, 0.0, dtype=np.float64).view(np.uint64)  # Adding 0 turns -0 into 0.
        state ^= state >> np.uint64(32)
        state *= _MIXER
    return state
