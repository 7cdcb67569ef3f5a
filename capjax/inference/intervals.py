"""Quantiles and interval arithmetic."""

import math
from collections.abc import Callable
from numbers import Real
from statistics import NormalDist

import numpy as np

from capjax.errors import InputError

Interval = tuple[float, float]


def tail_share(level: float) -> float:
    """The probability beyond each limit of a two-sided interval."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - level) / 2


def critical_value(level: float, df: float | None = None) -> float:
    """The two-sided normal quantile, or Student's with `df` degrees of freedom."""
    if df is None:
        return -NormalDist().inv_cdf(tail_share(level))
    from scipy import special

    return -float(special.stdtrit(df, tail_share(level)))


def two_sided_p(statistic: np.ndarray, df: float | None = None) -> np.ndarray:
    """The p-values of z statistics, or of t statistics with `df` degrees of freedom."""
    if df is None:
        return np.array([math.erfc(abs(z) / math.sqrt(2)) for z in statistic])
    from scipy import special

    return 2 * special.stdtr(df, -np.abs(statistic))


def percentile_interval(replicates: np.ndarray, level: float) -> Interval:
    """Linearly interpolated quantiles. Infinite replicates count; NaN ones are left out."""
    values = np.sort(replicates[~np.isnan(replicates)])

    def quantile(share: float) -> float:
        if not values.size:
            return math.nan
        position = share * (values.size - 1)
        low, high = float(values[math.floor(position)]), float(values[math.ceil(position)])
        if low == high or math.isinf(low):
            return low
        return low + position % 1 * (high - low)

    return quantile(tail_share(level)), quantile(1 - tail_share(level))


def profile_limit(
    drop: Callable[[float], float],
    centre: float,
    step: float,
    critical: float,
    edge: float | None = None,
) -> float:
    """Where a profile's root deviance reaches `critical`, going from `centre` by way of `step`.

    `drop(value)` is twice the fall in the log-likelihood, or NaN where the model is undefined. If
    the profile levels off short of the critical value, the limit is `edge`, or else infinite.
    """
    from scipy import optimize

    def excess(value: float) -> float:
        return math.sqrt(max(fall, 0.0)) - critical if (fall := drop(value)) == fall else math.nan

    edge = math.copysign(math.inf, step) if edge is None else edge
    inner, stride = centre, step * critical / 2
    for _ in range(80):
        outer = inner + stride if abs(stride) < abs(edge - inner) else edge
        gap = excess(outer)
        if not math.isfinite(gap):
            stride = (outer - inner) / 4
            if abs(stride) < 1e-10 * abs(step):
                return inner
        elif gap >= 0:
            return float(optimize.brentq(excess, inner, outer, xtol=1e-10 * abs(step), rtol=1e-12))
        elif outer == edge or abs(outer - centre) > 1e6 * abs(step):
            break
        else:
            inner, stride = outer, 1.6 * stride
    return edge
