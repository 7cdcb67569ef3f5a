"""Quantiles and interval arithmetic."""

import math
from collections.abc import Sequence
from numbers import Real
from statistics import NormalDist

import numpy as np
import scipy

from capjax.errors import InputError
from capjax.remedies import argument
from capjax.typing import Array

Interval = tuple[float, float]


def tail_share(level: float) -> float:
    """Return the probability beyond each limit of a two-sided interval."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(
            f"{argument('level')} must lie between 0 and 1, such as 0.95, not {level!r}."
        )
    return (1 - level) / 2


def critical_value(level: float, df: float | None = None) -> float:
    """Return the two-sided normal quantile, or Student's with `df` degrees of freedom."""
    if df is None:
        return -NormalDist().inv_cdf(tail_share(level))
    return -float(scipy.special.stdtrit(df, tail_share(level)))


def quantiles(replicates: Array, shares: Sequence[float]) -> list[float]:
    """Interpolate quantiles linearly. Infinite replicates count, and NaN ones are left out."""
    values = np.sort(replicates[~np.isnan(replicates)])

    def quantile(share: float) -> float:
        if not values.size:
            return math.nan
        position = share * (values.size - 1)
        low, high = float(values[math.floor(position)]), float(values[math.ceil(position)])
        if low == high or math.isinf(low):
            return low
        return low + position % 1 * (high - low)

    return list(map(quantile, shares))


def percentile_interval(replicates: Array, level: float) -> Interval:
    """Return the `quantiles` that leave equal shares on each side."""
    low, high = quantiles(replicates, [tail_share(level), 1 - tail_share(level)])
    return low, high


def chi_squared_p(statistic: float, df: int, t_df: float | None = None) -> float:
    """Return the upper tail of the chi-squared law, which for df = 0 is a point at zero.

    If the dispersion was estimated on `t_df` degrees of freedom, statistic / df follows the F law.
    """
    if math.isnan(statistic):
        return math.nan
    if df and t_df is not None:
        return float(scipy.special.fdtrc(df, t_df, statistic / df))
    return float(scipy.special.chdtrc(df, statistic)) if df else float(statistic <= 0)


def wald_table(estimate: Array, se: Array, level: float, df: float | None) -> dict[str, Array]:
    """Return the columns `estimate`, `se`, `statistic`, `p_value`, `low` and `high`."""
    statistic = estimate / np.where(se > 0, se, np.nan)
    if df is None:
        p = np.array([math.erfc(abs(z) / math.sqrt(2)) for z in statistic])
    else:
        p = 2 * scipy.special.stdtr(df, -np.abs(statistic))
    margin = critical_value(level, df) * se
    return {
        "estimate": estimate,
        "se": se,
        "statistic": statistic,
        "p_value": p,
        "low": estimate - margin,
        "high": estimate + margin,
    }


def median(replicates: Array) -> float:
    """Return the median of the replicates that are not NaN, or NaN if there are none."""
    values = replicates[~np.isnan(replicates)]
    return float(np.median(values)) if values.size else math.nan
