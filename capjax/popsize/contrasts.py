"""One stratum against another: the difference of their sizes, or the ratio on the log scale."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from capjax.errors import choose
from capjax.inference.bootstrap.bca import Jackknifed, bca_intervals
from capjax.inference.bootstrap.result import basic_interval, bootstrap_se
from capjax.inference.intervals import Interval, critical_value, percentile_interval
from capjax.popsize.sampling.variance import Sampling
from capjax.popsize.size import FROM_SE, PopulationSize, SizedFit
from capjax.popsize.strata import strata_with_sizes
from capjax.typing import Array, Float

KINDS = ("difference", "ratio")


def contrast(fit: SizedFit, first: object, second: object, kind: str, level: float) -> pd.Series:
    """See `SizeResult.contrast`."""
    kind = choose("contrast", kind, KINDS)
    groups, sizes = strata_with_sizes(fit, as_pair(first, second))
    return Contrast(kind, *sizes).analytic(Sampling(fit).covariance_of(groups.sets), level)


def as_pair(first: object, second: object) -> dict[str, object]:
    """Name two strata as `by` does, so that a message quotes the condition at fault."""
    if isinstance(first, str) and isinstance(second, str) and first != second:
        return {first: first, second: second}
    return {"first": first, "second": second}


class Contrast(NamedTuple):
    """Two strata, whose sizes are subtracted on a working scale: their logs, for a ratio."""

    kind: str
    first: PopulationSize
    second: PopulationSize

    def analytic(self, covariance: Float[Array, "2 2"], level: float) -> pd.Series:
        """Give the delta method's standard error, and normal limits on the working scale."""
        if not math.isfinite(self._centre):
            return self._series(math.inf, self._widest(level))
        slope = np.array([1.0, -1.0]) / (self._sizes if self.kind == "ratio" else 1.0)
        se = float(np.sqrt((slope @ covariance @ slope).clip(min=0)))
        scale = math.exp(self._centre) if self.kind == "ratio" else 1.0
        return self._series(se * scale, self._normal(se, level))

    def resampled(
        self,
        sizes: Float[Array, "replicates 2"],
        interval: str,
        level: float,
        jackknife: Callable[[], Jackknifed],
    ) -> pd.Series:
        """Give the standard error and the limits of a bootstrap that found these sizes."""
        values = self._working(sizes)
        # Infinity less infinity is extreme, to an unknown side. Dropping it would narrow limits.
        unknown = np.isnan(values) & ~np.isnan(sizes).any(axis=1)
        values[unknown] = np.resize([-np.inf, np.inf], unknown.sum())
        is_finite = math.isfinite(self._centre)
        if interval in FROM_SE:
            limits = self._normal(bootstrap_se(values), level) if is_finite else self._widest(level)
        elif interval == "bca":
            deletions, repeats = jackknife()
            found = Jackknifed(self._working(deletions)[:, None], repeats)
            names = [f"the {self.kind}"]
            (limits,) = bca_intervals(values[:, None], [self._centre], found, names, level)
        elif interval == "basic" and is_finite:
            limits = basic_interval(values, self._centre, level)
        else:
            limits = percentile_interval(values, level)
        se = math.inf if np.isinf(sizes).any() else bootstrap_se(self._natural(values))
        return self._series(se, limits)

    @property
    def _sizes(self) -> Array:
        return np.array([self.first.estimate, self.second.estimate])

    @property
    def _centre(self) -> float:
        return float(self._working(self._sizes))

    def _working(self, sizes: Float[Array, "... 2"]) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            scaled = np.log(sizes) if self.kind == "ratio" else sizes
            return scaled[..., 0] - scaled[..., 1]

    def _natural(self, values: Array | float) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(values) if self.kind == "ratio" else np.asarray(values)

    def _normal(self, se: float, level: float) -> Interval:
        margin = critical_value(level) * se
        return self._centre - margin, self._centre + margin

    def _widest(self, level: float) -> Interval:
        """Set each limit of one stratum against the opposite limit of the other."""
        limits = self.first.interval(level=level), self.second.interval(level=level)[::-1]
        low, high = self._working(np.transpose(limits))
        return low, high

    def _series(self, se: float, limits: Interval) -> pd.Series:
        low = limits[0] if self.second.is_bounded else -math.inf
        high = limits[1] if self.first.is_bounded else math.inf
        estimate, low, high = self._natural(np.array([self._centre, low, high]))
        found = {"estimate": estimate, "se": se, "low": low, "high": high}
        return pd.Series(
            math.nan if np.isnan(self._sizes).any() else found, [*found], name=self.kind
        )
