"""Observed against fitted frequencies of each count, and the tests that compare them."""

from __future__ import annotations

import math
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from capjax.errors import InputError, choose, whole_number
from capjax.families.tabulation import probabilities, walk

if TYPE_CHECKING:
    from capjax.popsize.result import PopsizeResult


def marginal_frequencies(fit: PopsizeResult, *, max_count: int | None = None) -> pd.DataFrame:
    """The `observed` and `fitted` number of units with each count from zero to `max_count`.

    The fitted number is the sum of q(count) / q(C) over the units in the counting window C, so at
    zero it is the unseen part of N. For any other count outside C, such as one under `zot*`, it is
    what the model would have expected. `max_count` is by default the largest count in the data.

    >>> fit = cj.estimate_popsize("y ~ 1", {"y": [1, 2, 3], "n": [50, 20, 5]}, weights="n")
    >>> fit.marginal_frequencies().round(1)
           observed  fitted
    count
    0           0.0    71.8
    1          50.0    51.3
    2          20.0    18.4
    3           5.0     4.4
    """
    family, window = fit.family, fit.family.counting_window
    present = fit._layout.cells.weight > 0
    cells, odds = fit._layout.cells.take(present), fit._odds[present]
    top = cells.y.max() if max_count is None else max_count
    size = 1 + whole_number("max_count", top, 1, 1_000_000)
    observed = np.bincount(cells.y.astype(np.intp), cells.weight, size)[:size]
    counted = cells.take(window.holds(cells.y))
    eta, ones = np.array(counted.predictors(fit._fit.x)), np.ones(len(counted.y))
    fitted = np.zeros(size)
    for rows, first, table, _ in walk(family, eta, window, ones, ones, -math.inf):
        low = int(first[0])
        fitted[low : low + len(table)] = (table @ counted.weight[rows])[: size - low]
        if low + len(table) >= size:
            break
    # The walk ends where the terms die out, which an outlier may lie beyond.
    for count in np.flatnonzero((observed > 0) & (fitted < 1e-12)):
        fitted[count] = probabilities(family, eta, window, count * ones)[0][0] @ counted.weight
    fitted[0] = cells.weight @ odds
    if math.isinf(fitted[0]):
        fitted[: window.low] = math.inf
    index = pd.RangeIndex(size, name="count")
    return pd.DataFrame({"observed": observed, "fitted": fitted}, index=index)


def goodness_of_fit(
    fit: PopsizeResult,
    small: str = "group",
    *,
    cells: str = "all",
    min_fitted: float = 5.0,
    df: int | None = None,
) -> pd.DataFrame:
    """Pearson's chi-squared and the G test of the marginal frequencies in the counting window.

    chi2 = sum (O - E)^2 / E and G = 2 sum O log(O / E). The rows "chi2" and "G" have `statistic`,
    `df`, `p_value` and `n_cells`. With covariates the chi-squared law is only a guide: the
    default df takes off one for every coefficient, which makes the p-values too small.

    Args:
        small: What to do with cells whose fitted number is below `min_fitted`: "group" them into
            one, "drop" them (G can then be negative), or "keep" them.
        cells: "all" has a cell for every count up to the largest, which takes the upper tail.
            "observed", singleRcapture's convention, has only the counts that occur, and counts
            the degrees of freedom before grouping or dropping.
        min_fitted: The fitted number below which a cell is small.
        df: Degrees of freedom in place of max(1, cells - coefficients - 1).

    >>> tees = cj.datasets.frequency_table("golf_tees")
    >>> cj.estimate_popsize("y ~ 1", tees, weights="units").goodness_of_fit().df.tolist()
    [5, 5]
    """
    from scipy import special

    small = choose("treatment of small cells", small, ("group", "drop", "keep"))
    every = choose("choice of cells", cells, ("all", "observed")) == "all"
    if not (isinstance(min_fitted, Real) and float(min_fitted) >= 0):
        raise InputError(f"min_fitted must be zero or positive, not {min_fitted!r}.")
    table = _cells(fit, every)
    before, is_small = table.shape[1], table[1] < min_fitted
    if small != "keep" and is_small.any():
        grouped = [table[:, is_small].sum(axis=1)] if small == "group" else []
        table = np.column_stack([table[:, ~is_small], *grouped])
    observed, fitted = table
    if len(fitted) < 2:
        raise InputError(
            "A test needs two cells, but the counts fill fewer. Lower `min_fitted`, or pass "
            'small="keep".'
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        squares = np.where(observed == fitted, 0.0, (observed - fitted) ** 2 / fitted)
    statistic = np.array([squares.sum(), 2 * special.rel_entr(observed, fitted).sum()])
    free = (len(fitted) if every else before) - fit.n_free - 1
    df = max(1, free) if df is None else whole_number("df", df)
    p_value = special.chdtrc(df, np.maximum(statistic, 0.0))
    columns = {"statistic": statistic, "df": df, "p_value": p_value, "n_cells": len(fitted)}
    return pd.DataFrame(columns, index=pd.Index(["chi2", "G"], name="test"))


def _cells(fit: PopsizeResult, every: bool) -> np.ndarray:
    """(2, cells): the observed and fitted numbers, before small cells are dealt with."""
    frame = marginal_frequencies(fit)
    table = frame[fit.family.counting_window.holds(frame.index)].to_numpy().T.copy()
    if not every:
        return table[:, table[0] > 0]
    table[1, -1] += max(table[0].sum() - table[1].sum(), 0.0)
    return table
