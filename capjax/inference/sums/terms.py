"""The terms of a sum over the fit window: each count's log-probability and its score.

`eta` has a column for each row, and a family that reads row data has been given their vectors.
"""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from capjax.families import derivatives
from capjax.families.family import Family, is_costly, n_terms
from capjax.families.rowwise import SERIES_BLOCK, each_unit, rowwise
from capjax.families.tabulation import EXTINCT, of_rows
from capjax.runtime.compiling import compiled
from capjax.runtime.planner import PLANNER, Cost
from capjax.typing import Array, Eta, Float, Index, Mask, Number

Predictors = Float[np.ndarray, "m rows"]
Counts = Float[Array, "counts rows"]
Terms = Float[np.ndarray, "1+m counts rows"]  # The log-probabilities, and then the scores.

_FIRST_BLOCK = 8
_MOST_TERMS = 2**19  # In one block of all rows.
_SHORT_RUN, _LONG_RUN = 32, 256  # Of counts in a tile. A long one spreads a costly constant.
# In seconds on one core.
_COSTLY_TERM = 4e-6
_INNER_TERM = 1e-7  # Of a sum that the fit's program repeats for every count.
_COMPILING = 1.0
_LADDER = 4.0 ** np.arange(2, 9)
_SAMPLED_ROWS = 32


def blocks(
    first: Number, last: Number, going: Mask, most: int = _MOST_TERMS
) -> Iterator[tuple[Index, Counts, Mask]]:
    """Yield rows, ever longer runs of their counts from `first`, and which are not beyond `last`.

    The caller ends a row's sum by clearing its entry of `going`. A block has up to `most` terms.
    """
    first, last, _ = np.broadcast_arrays(first, last, going)
    done = 0
    while (rows := np.flatnonzero(going & (first + done <= last))).size:
        size = min(max(_FIRST_BLOCK, done // 2), max(2, most // rows.size))
        size = int(min(size, (last - first)[rows].max() + 1 - done))
        y = first[rows] + done + np.arange(size, dtype=float)[:, None]
        yield rows, y, y <= last[rows]
        done += size


def terms(family: Family, eta: Predictors, y: Counts, wanted: Mask | bool = True) -> Terms:
    """Evaluate the `wanted` counts of each row. The others get a probability of zero.

    The fit's program serves, until a costly family would repay one that finds each row's
    constant only once, and no second derivatives.
    """
    y = np.broadcast_to(y.astype(float), (len(y), eta.shape[1]))
    wanted = np.broadcast_to(wanted, y.shape)
    place, row = np.nonzero(wanted)
    found = np.zeros((1 + len(eta), *y.shape))
    found[0] = -np.inf
    if not row.size:
        return found
    if is_costly(family) and not family.distribution.is_recursive:
        cost = Cost((terms, family), 0.0, _COMPILING)
        if not PLANNER.compiles(cost, 0):
            cost = cost._replace(each=_COSTLY_TERM + _INNER_TERM * _inner_terms(family, eta))
        compiles = PLANNER.compiles(cost, row.size)
        PLANNER.record(cost, row.size, "compiled" if compiles else "host")
        if compiles:
            return np.where(wanted, _by_tiles(family, eta, y), found)
    found[:, place, row] = _by_the_fit(family, eta, y[place, row], row)
    return found


def _by_the_fit(family: Family, eta: Predictors, y: Array, row: Index) -> Eta:
    value, scores, _ = rowwise(derivatives.observed, of_rows(family, row), y, list(eta[:, row]))
    return value, *scores


def _inner_terms(family: Family, eta: Predictors) -> float:
    """Estimate the length of the sum behind one probability, from how far some rows' mass goes."""
    if family.distribution.normalized:
        return n_terms(family)
    rows = np.linspace(0, eta.shape[1] - 1, _SAMPLED_ROWS).astype(np.intp)
    y = np.tile(_LADDER, len(rows))
    log_p = _by_the_fit(family, eta, y, rows.repeat(len(_LADDER)))[0]
    return n_terms(family) + 2 * y.max(where=log_p > np.log(EXTINCT), initial=_LADDER[0])


@compiled()
def _tile(family: Family, y: Array, eta: Eta) -> tuple[Array, Eta]:
    return jax.vmap(partial(each_unit, derivatives.score, family, eta=eta))(y)


def _by_tiles(family: Family, eta: Predictors, y: Counts) -> Terms:
    """Cut each row's counts into runs, and evaluate the runs in tiles of one shape."""
    count, rows = y.shape
    run = _SHORT_RUN if family.distribution.normalized and n_terms(family) == 1 else _LONG_RUN
    runs = np.pad(y, ((0, -count % run), (0, 0)), mode="edge")
    runs = np.hstack(np.split(runs, len(runs) // run))
    size, tiles = runs.shape[1], []
    for low in range(0, size, SERIES_BLOCK):
        index = np.minimum(low + np.arange(SERIES_BLOCK), size - 1)
        row = index % rows
        value, scores = _tile(of_rows(family, row), runs[:, index], tuple(eta[:, row]))
        tiles.append(np.array([value, *scores]))
    found = np.concatenate(tiles, axis=-1)[..., :size]
    return np.concatenate(np.split(found, size // rows, axis=-1), axis=1)[:, :count]


def up_to_first(ends: Mask) -> Mask:
    """Mark each row's terms up to and including the first that ends its sum."""
    return ends.cumsum(axis=0) <= ends
