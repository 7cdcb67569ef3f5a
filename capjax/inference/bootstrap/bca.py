"""Bias-corrected and accelerated bootstrap intervals (Efron, 1987).

With the bias correction z0 and the acceleration a, the limit for a normal quantile z is the
replicates' quantile at Phi(z0 + (z0 + z) / (1 - a (z0 + z))).
"""

import math
from collections.abc import Sequence
from enum import Enum
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from capjax.errors import BoundaryWarning, listing, warn
from capjax.inference.intervals import Interval, critical_value, percentile_interval, quantiles
from capjax.typing import Array, Float, PerReplicate

_NORMAL = NormalDist()
_REFIT_ERROR = 1e-6  # Of the replicates' spread.
_MOST_BIAS = 1.0  # From about this z0 on, a 95% interval leaves out the median replicate.


class Jackknifed(NamedTuple):
    """Some estimates, in each sample of a jackknife."""

    values: Float[Array, "samples estimates"]
    repeats: PerReplicate  # The units, or groups of them, that give each sample.


class Doubt(Enum):
    """Why limits are not simply those of the formula. The text follows "The BCa interval of N"."""

    NO_ESTIMATE = "is the percentile one, as an estimate that is not finite has no bias to correct."
    LOST_DELETIONS = (
        "takes its acceleration from the other units, as there is no finite estimate without some "
        "one unit. The estimate rests on that unit, so prefer a profile interval."
    )
    OFF_CENTRE = (
        "is the percentile one, as over 84% of the replicates lie on one side of the estimate. A "
        "correction for that bias would leave most of them out."
    )
    TOO_FEW = (
        "has a limit among the two most extreme replicates, and may be too narrow. Use more "
        "replicates."
    )


def acceleration(values: PerReplicate, repeats: PerReplicate, error: float = 0.0) -> float:
    """Compute sum w d^3 / (6 (sum w d^2)^1.5), where d is the finite values' mean less each.

    It is zero if they differ by no more than their `error`, as when a bound holds a coefficient.
    """
    finite = np.isfinite(values)
    values, repeats = values[finite], repeats[finite]
    if not values.size or np.ptp(values) <= error:
        return 0.0
    d = (np.average(values, weights=repeats) - values) / np.ptp(values)
    return float(repeats @ d**3 / (6 * (repeats @ d**2) ** 1.5))


def bca_interval(
    replicates: PerReplicate,
    estimate: float,
    deletions: PerReplicate,
    repeats: PerReplicate,
    level: float,
) -> tuple[Interval, list[Doubt]]:
    """Return the limits, with any doubts about them. `deletions` are the jackknife's estimates."""
    critical = critical_value(level)
    values = replicates[~np.isnan(replicates)]
    if not values.size or values.min() == values.max() == estimate:
        return percentile_interval(values, level), []
    if not math.isfinite(estimate):
        return percentile_interval(values, level), [Doubt.NO_ESTIMATE]
    error = _refit_error(values, estimate)
    # One that equals the estimate, as many do for a small table, counts as half below it.
    below = ((values < estimate - error).mean() + (values <= estimate + error).mean()) / 2
    if not _NORMAL.cdf(-_MOST_BIAS) <= below <= _NORMAL.cdf(_MOST_BIAS):
        return percentile_interval(values, level), [Doubt.OFF_CENTRE]
    bias = _NORMAL.inv_cdf(float(below))
    a = acceleration(deletions, repeats, error)
    shares = [_adjusted(bias, a, z) for z in (-critical, critical)]
    low, high = quantiles(values, shares)
    beyond = [share * (values.size - 1) for share in (shares[0], 1 - shares[1])]
    doubts = {
        Doubt.LOST_DELETIONS: not np.isfinite(deletions).all(),
        Doubt.TOO_FEW: any(
            count < 1 and math.isfinite(limit)
            for count, limit in zip(beyond, (low, high), strict=True)
        ),
    }
    return (low, high), [doubt for doubt, holds in doubts.items() if holds]


def bca_intervals(
    replicates: Float[Array, "replicates estimates"],
    estimates: Sequence[float],
    jackknifed: Jackknifed,
    names: Sequence[str],
    level: float,
) -> list[Interval]:
    """Return the limits of each estimate, and warn once of each kind of doubt."""
    columns = zip(replicates.T, estimates, jackknifed.values.T, strict=True)
    found = [bca_interval(*column, jackknifed.repeats, level) for column in columns]
    for doubt in Doubt:
        if these := [name for name, (_, own) in zip(names, found, strict=True) if doubt in own]:
            warn(f"The BCa interval of {listing(these)} {doubt.value}", BoundaryWarning)
    return [limits for limits, _ in found]


def _refit_error(replicates: PerReplicate, estimate: float) -> float:
    """Return the difference below which two estimates count as equal."""
    distances = np.abs(replicates[np.isfinite(replicates)] - estimate)
    spread = np.quantile(distances, 0.9) if distances.size else 0.0
    return float(max(_REFIT_ERROR * spread, 1e-12 * abs(estimate)))


def _adjusted(bias: float, a: float, z: float) -> float:
    """Return the share of the replicates below a limit: none or all beyond the formula's pole."""
    shifted = bias + z
    if a * shifted >= 1:
        return float(shifted > 0)
    return _NORMAL.cdf(bias + shifted / (1 - a * shifted))
