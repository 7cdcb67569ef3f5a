"""Observed against fitted frequencies of each count, and the tests that compare them."""

import math
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd
import scipy

from capjax.errors import InputError, choose, whole_number
from capjax.inference.sums.tails import expected_units
from capjax.popsize.checks import FrequencyTest
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.size import MOST_COUNT


def marginal_frequencies(fit: PopulationFit, max_count: int | None = None) -> pd.DataFrame:
    """See `PopsizeResult.marginal_frequencies`."""
    window = fit.family.counting_window
    present = fit.cells.weight > 0
    cells = fit.cells.take(present)
    odds = fit.odds[present]
    y, units = cells.y, cells.weight
    if (every := fit.rows.with_incomplete) and fit.rows.gaps:
        y = np.minimum(np.nan_to_num(every.outcome), fit.family.censored_at or math.inf)
        units = every.weights * fit.rows.gaps.with_outcome
    top = y.max(initial=1, where=y <= MOST_COUNT) if max_count is None else max_count
    size = 1 + whole_number("max_count", top, 1, MOST_COUNT)
    observed = np.bincount(y.clip(0, size).astype(np.intp), units, size)[:size]
    counted = cells.take(window.holds(cells.y))
    family = replace(fit.family.given(counted.row), fit_window=window)
    eta = np.array(counted.predictors(fit.solution.x))
    fitted = expected_units(family, eta, counted.weight, observed > 0)
    if not math.isfinite(fit.solution.value):
        fitted[:] = math.nan
    fitted[0] = cells.weight @ odds
    if math.isinf(fitted[0]):
        fitted[: window.low] = math.inf
    index = pd.RangeIndex(size, name="count")
    return pd.DataFrame({"observed": observed, "fitted": fitted}, index=index)


def goodness_of_fit(
    fit: PopulationFit, small: str, cells: str, min_fitted: float, df: int | None
) -> pd.DataFrame:
    """See `PopsizeResult.goodness_of_fit`."""
    small = choose("treatment of small cells", small, ("group", "drop", "keep"))
    every = choose("choice of cells", cells, ("all", "observed")) == "all"
    if not (isinstance(min_fitted, Real) and float(min_fitted) >= 0):
        raise InputError(f"min_fitted must be zero or positive, not {min_fitted!r}.")
    table = _cells(fit, every)
    before = table.shape[1]
    is_small = table[1] < min_fitted
    if small != "keep" and is_small.any():
        grouped = [table[:, is_small].sum(axis=1)] if small == "group" else []
        table = np.column_stack([table[:, ~is_small], *grouped])
    observed, fitted = table
    if len(fitted) < 2:
        raise InputError(
            "A test needs two cells, but the counts fill fewer. Lower `min_fitted`, or pass "
            'small="keep".'
        )
    parameters = sum(width > 0 for width in fit.cells.widths)
    free = (len(fitted) - parameters if every else before - fit.dim) - 1
    df = max(1, free) if df is None else whole_number("df", df)
    test = FrequencyTest(observed, fitted, df)
    statistic = np.array([test.pearson, test.g]) / fit.sampling.design_effect
    p_value = scipy.special.chdtrc(df, np.maximum(statistic, 0.0))
    columns = {"statistic": statistic, "df": df, "p_value": p_value, "n_cells": len(fitted)}
    return pd.DataFrame(columns, index=pd.Index(["chi2", "G"], name="test"))


def _cells(fit: PopulationFit, every: bool) -> np.ndarray:
    """Return the observed and the fitted numbers as two rows, with the small cells still apart."""
    frame = marginal_frequencies(fit)
    table = frame[fit.family.counting_window.holds(frame.index)].to_numpy().T.copy()
    if not every:
        return table[:, table[0] > 0]
    counted = fit.cells.weight @ fit.family.counting_window.holds(fit.cells.y)
    table[0, -1] += counted - table[0].sum()
    table[1, -1] += max(table[0].sum() - table[1].sum(), 0.0)
    return table
