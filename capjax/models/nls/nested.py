"""The F test of two nested nonlinear regressions."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from capjax.errors import InputError
from capjax.inference.summary import p_value

if TYPE_CHECKING:
    from capjax.models.nls.result import NLSResult


class FTest(NamedTuple):
    """An F statistic, its two degrees of freedom, and its p-value."""

    statistic: float
    df: tuple[int, int]
    p_value: float

    def __repr__(self) -> str:
        return f"<F {self.statistic:,.4f} on {self.df} df, p {p_value(self.p_value)}>"


def extra_squares(large: NLSResult, small: NLSResult) -> FTest:
    """The fall in the sum of squares for each further parameter, over the larger fit's variance."""
    from scipy import special

    for fit in (large, small):
        fit._require_minimum("An F test")
    parts = ("y", "weights", "decorrelation")
    if not all(np.array_equal(*(getattr(f._data, p) for f in (large, small))) for p in parts):
        raise InputError(
            "The fits are of different data. Give both the same rows, response, weights and "
            "correlation; missing values can drop rows from one alone."
        )
    extra = small.df_resid - large.df_resid
    if not extra or large.rss > small.rss * (1 + 1e-9):
        raise InputError(
            "The fits are not nested: one must have more parameters, and no greater a sum of "
            "squares. Compare them by AIC, or refit the larger from the smaller's values."
        )
    gain = max(small.rss - large.rss, 0.0) / extra
    statistic = gain / large.sigma**2 if large.sigma else math.inf
    p = float(special.fdtrc(extra, large.df_resid, statistic))
    return FTest(statistic, (extra, large.df_resid), p)
