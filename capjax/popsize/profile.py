"""The peak and the limits of the profile likelihood of N, for several samples in step.

A profile is followed along u = log(N - n). Each round asks for one more point of every sample that
needs one, so a simulation study can maximise them all in one batch.
"""

import math
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from capjax.errors import ConvergenceWarning, InputError, warn
from capjax.inference.intervals import Interval, critical_value
from capjax.popsize.size import PopulationSize
from capjax.report.plots.axes import Axes
from capjax.report.plots.sizes import deviance_curve
from capjax.report.summary import amount
from capjax.solvers.solution import has_status
from capjax.solvers.status import CONCLUSIVE, Status
from capjax.typing import Array, Float, Index, Mask

PerSample = Float[np.ndarray, "samples"]

_FEWEST = math.log(1e-8)
_LARGEST_MULTIPLE = math.log(1e7)
"""Beyond this multiple of the estimate or of n, the profile counts as level for ever."""
_REFIT_ERROR = 1e-5  # A peak no higher than this above the far end is the error of the refits.
_PEAK_DEPTH = 2.0  # How far the profile must fall on each side of what is taken for its peak.
_ROOT_TOLERANCES = {"xatol": 1e-8, "xrtol": 0.0, "fatol": 1e-9}


class Point(NamedTuple):
    """The maximum over the coefficients at one u."""

    value: Array
    slope: Array  # In u.
    x: Array
    status: Array

    @classmethod
    def stacked(cls, points: Iterable["Point"]) -> "Point":
        """Join single points along a new first axis."""
        return cls(*map(np.array, zip(*points, strict=True)))


Maximize = Callable[[Index, Array, Float[Array, "samples dim"]], Point]
"""The points of some samples, from their numbers of unseen units and their starts."""


class Profiles:
    """The profiles of several samples, with every point that has been found.

    Args:
        starts: Each sample's fit, and then further starts.
        is_regular: Whether a point that converges from a neighbour needs no further start.
        n: The observed units. `estimate` and `se` are those of N.

    Attributes:
        end: The largest u.
        failed_at: A u at which the likelihood was not finite, or NaN. Results are then NaN too.
    """

    def __init__(
        self,
        maximize: Maximize,
        starts: Float[np.ndarray, "starts samples dim"],
        is_regular: Mask,
        n: Array,
        estimate: Array,
        se: Array,
    ) -> None:
        self._maximize = maximize
        self._starts = starts
        self._is_regular = is_regular
        self._n = n
        self._all = np.arange(len(n))
        self._is_finite = np.isfinite(estimate)
        unseen = np.where(self._is_finite, np.maximum(estimate - n, 1e-2), n)
        self._origin = np.log(unseen)
        self._stride = np.where(self._is_finite, np.fmin(se / unseen, 0.5), 0.5).clip(min=1e-6)
        self.end = np.log(np.maximum(unseen, n)) + _LARGEST_MULTIPLE
        self.failed_at = np.full(len(n), np.nan)
        # A column for each round. A sample that took no part in it has a place of NaN.
        self._places = np.full((len(n), 1), np.nan)
        self._points = Point(self._places, self._places, starts[0][:, None], self._places)

    def size(self, u: PerSample) -> PerSample:
        """Convert u to N, which is infinite at the end of the range."""
        return np.where(u >= self.end, np.inf, self._n + np.exp(u) * (u > _FEWEST))

    def deviance(self, u: PerSample) -> PerSample:
        """Return twice the fall from the peak."""
        return np.maximum(2 * (self._height - self._at(self._all, u).value), 0.0)

    def interval(self, critical: float) -> tuple[PerSample, PerSample]:
        """Find the outermost N whose deviance is at most the square of `critical`."""
        low, high = (self.size(self.limit(sign, critical)) for sign in (-1, 1))
        has_failed = ~np.isnan(self.failed_at)
        return np.where(has_failed, np.nan, low), np.where(has_failed, np.nan, high)

    @cached_property
    def peak(self) -> PerSample:
        """The u at which each profile is highest."""
        for sign in (1, -1):
            self._extend(sign, _PEAK_DEPTH)
        places, values, slopes = self._in_order(1)
        last = np.isfinite(places).sum(axis=1) - 1
        best = np.nan_to_num(values, nan=-np.inf).argmax(axis=1)
        rows = self._all
        is_level = values[rows, last] > values[rows, best] - _REFIT_ERROR
        is_level &= places[rows, last] == self.end
        peak = np.where(is_level, self.end, places[rows, best])
        low, high = (np.clip(best + (slopes[rows, best] > 0) + j, 0, last) for j in (-1, 0))
        rows = rows[~is_level & (slopes[rows, low] > 0) & (slopes[rows, high] <= 0)]
        peak[rows] = self._root(
            lambda rows, u: self._at(rows, u).slope * self._stride[rows],
            rows,
            places[rows, low[rows]],
            places[rows, high[rows]],
        )
        return peak

    def limit(self, sign: int, critical: float) -> PerSample:
        """Find the u of the lower or the upper limit."""
        height = self._height

        def excess(height: Array, value: Array) -> Array:
            return np.sqrt(np.maximum(2 * (height - value), 0.0)) - critical

        self._extend(sign, critical**2 / 2 + 0.01)
        places, values, _ = self._in_order(-sign)
        inside = (excess(height[:, None], values) <= 0).argmax(axis=1)
        limit = places[self._all, inside]
        rows = np.flatnonzero(inside)
        limit[rows] = self._root(
            lambda rows, u: excess(height[rows], self._at(rows, u).value),
            rows,
            limit[rows],
            places[rows, inside[rows] - 1],
        )
        is_doubtful = ~has_status(self._at(rows, limit[rows]).status, *CONCLUSIVE)
        for size in self.size(limit)[rows[is_doubtful & np.isnan(self.failed_at[rows])]]:
            warn(
                f"The fit at the profile limit {amount(size)} did not converge, so the interval "
                "may be too narrow. Use the bootstrap, or a simpler model.",
                ConvergenceWarning,
            )
        return limit

    @cached_property
    def _height(self) -> Array:
        return self._at(self._all, self.peak).value

    def _in_order(self, sign: int) -> tuple[np.ndarray, ...]:
        """Sort each sample's places, values and slopes by rising or by falling u."""
        order = np.argsort(sign * self._places, axis=1)
        known = self._places, self._points.value, self._points.slope
        return tuple(np.take_along_axis(values, order, axis=1) for values in known)

    def _root(
        self, function: Callable[[Index, Array], Array], rows: Index, a: Array, b: Array
    ) -> Array:
        if not rows.size:
            return a
        from scipy.optimize.elementwise import find_root  # A fit need not wait for its import.

        bracket = np.minimum(a, b), np.maximum(a, b)
        found = find_root(
            lambda u, rows: function(rows.astype(np.intp), u),
            bracket,
            args=(rows,),
            tolerances=_ROOT_TOLERANCES,
        )
        return np.where(np.isnan(found.x), a, found.x)

    def _extend(self, sign: int, depth: float) -> None:
        """Step outward until a profile is `depth` below its highest point, or its range ends."""
        rows, u, stride = self._all, self._origin, self._stride
        while rows.size:
            value = self._at(rows, u).value
            has_fallen = value < np.fmax.reduce(self._points.value[rows], axis=1) - depth
            has_fallen &= self._is_finite[rows] | (sign < 0)
            going = ~has_fallen & np.isfinite(value) & (u > _FEWEST) & (u < self.end[rows])
            u = np.clip(u + sign * stride, _FEWEST, self.end[rows])
            rows, u, stride = rows[going], u[going], np.minimum(1.5 * stride, 1.5)[going]

    def _at(self, rows: Index, u: Array) -> Point:
        """Return each sample's point at its u, which is found from the nearest one known."""
        distance = np.nan_to_num(abs(self._places[rows] - u[:, None]), nan=np.inf)
        column = distance.argmin(axis=1)
        if (is_new := distance.min(axis=1) > 0).any():
            new = rows[is_new]
            self._keep(new, u[is_new], self._best(new, u[is_new], column[is_new]))
            column[is_new] = -1
        return jax.tree.map(lambda values: values[rows, column], self._points)

    def _best(self, rows: Index, u: Array, nearest: Index) -> Point:
        best = Point(*map(np.array, self._maximize(rows, np.exp(u), self._points.x[rows, nearest])))
        is_settled = self._is_regular[rows] & has_status(best.status, Status.CONVERGED)
        if not (pending := np.flatnonzero(~is_settled)).size:
            return best
        each = np.tile(pending, len(self._starts))
        starts = np.concatenate(self._starts[:, rows[pending]])
        others = self._maximize(rows[each], np.exp(u[each]), starts)
        for places in np.arange(len(each)).reshape(-1, len(pending)):
            is_higher = others.value[places] > np.nan_to_num(best.value[pending], nan=-np.inf)
            for field, values in zip(best, others, strict=True):
                field[pending[is_higher]] = values[places[is_higher]]
        return best

    def _keep(self, rows: Index, u: Array, found: Point) -> None:
        def extended(known: np.ndarray, values: Array) -> np.ndarray:
            column = np.full_like(known[:, 0], np.nan)
            column[rows] = values
            return np.concatenate([known, column[:, None]], axis=1)

        has_failed = ~np.isfinite(found.value)
        self.failed_at[rows[has_failed]] = u[has_failed]
        found = found._replace(value=np.where(has_failed, np.nan, found.value))
        self._places = extended(self._places, u)
        self._points = jax.tree.map(extended, self._points, found)


def _flattened(maximize: Maximize, inflation: float, rows: Index, unseen: Array, x: Array) -> Point:
    point = maximize(rows, unseen, x)
    return point._replace(value=point.value / inflation, slope=point.slope / inflation)


class SizeProfile:
    """The profile likelihood of N, found by following the best coefficients along log(N - n).

    Args:
        name: The model, as a message names it.
        starts: The coefficients of the fit, and then further starts. `size` is its estimate.
        is_regular: Whether a point that converges from its neighbour needs no further start.
        inflation: N's variance over what the likelihood implies. It divides the deviance.
    """

    def __init__(
        self,
        name: str,
        maximize: Maximize,
        starts: Array,
        size: PopulationSize,
        is_regular: bool,
        inflation: float = 1.0,
    ) -> None:
        self._name = name
        self._n = float(size.n_observed)
        self._profiles = Profiles(
            partial(_flattened, maximize, inflation),
            np.asarray(starts)[:, None],
            np.array([is_regular]),
            *np.array([[self._n], [size.estimate], [size.se]]),
        )

    @property
    def estimate(self) -> float:
        """The N at which the profile is highest. It is near the fit's estimate, not equal to it."""
        return self._checked(self._profiles.size(self._profiles.peak))

    def interval(self, level: float = 0.95) -> Interval:
        """Find the outermost N whose `deviance` is within the chi-squared quantile on 1 df."""
        low, high = self._profiles.interval(critical_value(level))
        return self._checked(low), self._checked(high)

    def deviance(self, size: float) -> float:
        """Return twice the fall of the profile from its maximum, at the population size `size`."""
        if not self._n <= size < math.inf:
            raise InputError(f"N must be finite and at least the {self._n:,.0f} observed units.")
        return self._deviance(math.log(max(size - self._n, math.exp(_FEWEST))))

    def curve(self, level: float = 0.95) -> pd.Series:
        """Tabulate the deviance by N, over a range somewhat wider than the interval."""
        critical = critical_value(level)
        low, high = (self._limit(sign, 1.3 * critical) for sign in (-1, 1))
        if high == self._profiles.end[0]:
            marks = self._limit(-1, critical), self._profiles.peak[0], self._limit(1, critical)
            high = min(high, max(math.log(self._n), *(u for u in marks if u < high)) + 5)
        places = np.linspace(max(low, high - 16), high, 80)
        sizes = pd.Index(self._n + np.exp(places), name="size")
        return pd.Series([self._deviance(u) for u in places], index=sizes, name="deviance")

    def plot(self, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """Draw the deviance against N, with the threshold and the limits of the interval."""
        threshold = critical_value(level) ** 2
        return deviance_curve(self.curve(level), self.interval(level), threshold, level, ax)

    def __repr__(self) -> str:
        return f"<Profile likelihood of N, highest at {amount(self.estimate)}>"

    def _deviance(self, u: float) -> float:
        return self._checked(self._profiles.deviance(np.array([u])))

    def _limit(self, sign: int, critical: float) -> float:
        return self._checked(self._profiles.limit(sign, critical))

    def _checked(self, result: Array) -> float:
        if not math.isnan(u := self._profiles.failed_at[0]):
            raise InputError(
                f"The likelihood of {self._name} is not finite at N = "
                f"{amount(self._n + math.exp(u))}, so it has no profile. Use the bootstrap."
            )
        return float(result[0])
