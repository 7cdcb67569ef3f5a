"""The profile empirical likelihood of N (Liu, Li and Qin, 2017), and the interval from it."""

import math
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from capjax.errors import ConvergenceWarning, InputError, warn
from capjax.families.family import Family
from capjax.families.support import Window
from capjax.inference.hypotheses import warn_if_robust
from capjax.inference.intervals import Interval, critical_value
from capjax.inference.summary import amount
from capjax.plots.axes import Axes
from capjax.plots.profile import deviance_curve
from capjax.popsize.fit import PopulationFit
from capjax.popsize.profile.empirical import profile_point
from capjax.popsize.size import PopulationSize
from capjax.problems.regression.data import GroupedData, pad, standard_shape
from capjax.problems.regression.maximize import default_starts
from capjax.runtime.compiling import round_up
from capjax.solvers.solution import Solution
from capjax.solvers.status import CONCLUSIVE, Status
from capjax.typing import Vector

_FEWEST = math.log(1e-8)
_LARGEST_MULTIPLE = math.log(1e7)
"""Beyond this multiple of the estimate or of n, the profile counts as level for ever."""
_REFIT_ERROR = 1e-5  # A peak no higher than this above the far end is the error of the refits.


class SizeProfile:
    """The profile likelihood of N, found by following the best coefficients along log(N - n).

    Args:
        cells: Frequency-weighted cells with orthonormal columns.
        x: The coefficients of the fit, and `size` its estimate.
        interior: Whether that fit converged. If not, each N is also tried from afresh.
    """

    def __init__(
        self, family: Family, cells: GroupedData, x: Vector, size: PopulationSize, interior: bool
    ) -> None:
        cells = cells.take(family.fit_window.holds(cells.y))  # The rest count as themselves.
        count = len(cells.y)
        ranks = [len(design) for design in cells.designs]
        least = 128 if count <= 128 else 1024
        capacity = round_up(count, least=least, steps=4 if count > 4096 else 1)
        self._data = pad(cells, (capacity, standard_shape(count, ranks)[1]))
        fresh = default_starts(family, cells, 1 + len(family.distribution.starts))
        self._family = family
        self._starts = [self._data.expand(start) for start in (x, *fresh)]
        self._regular = interior and not family.distribution.starts
        self._n = float(size.n_observed)
        unseen = size.estimate - size.n_observed
        self._finite = math.isfinite(unseen)
        self._origin = math.log(max(unseen, 1e-2) if self._finite else self._n)
        self._end = max(self._origin, math.log(self._n)) + _LARGEST_MULTIPLE
        spread = size.se / max(unseen, 1e-2) if self._finite else math.inf
        self._stride = min(max(spread, 1e-6), 0.5) if math.isfinite(spread) else 0.5
        self._points: dict[float, Solution] = {}

    @property
    def estimate(self) -> float:
        """The N at which the profile is highest. It is near the fit's estimate, not equal to it."""
        return self._size(self._peak)

    def interval(self, level: float = 0.95) -> Interval:
        """The outermost N whose `deviance` is within the chi-squared quantile on one degree."""
        critical = critical_value(level)
        return self._size(self._limit(-1, critical)), self._size(self._limit(1, critical))

    def deviance(self, size: float) -> float:
        """Twice the fall of the profile from its maximum, at the population size `size`."""
        if not self._n <= size < math.inf:
            raise InputError(f"N must be finite and at least the {self._n:,.0f} observed units.")
        return self._deviance(math.log(max(size - self._n, math.exp(_FEWEST))))

    def curve(self, level: float = 0.95) -> pd.Series:
        """The deviance by N, over a range somewhat wider than the interval."""
        critical = critical_value(level)
        low, high = (self._limit(sign, 1.3 * critical) for sign in (-1, 1))
        if high == self._end:
            marks = (self._limit(-1, critical), self._peak, self._limit(1, critical))
            high = min(high, max(math.log(self._n), *(u for u in marks if u < high)) + 5)
        places = np.linspace(max(low, high - 16), high, 80)
        sizes = pd.Index(self._n + np.exp(places), name="size")
        return pd.Series([self._deviance(u) for u in places], index=sizes, name="deviance")

    def plot(self, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """The deviance against N, with the threshold and the limits of the interval."""
        threshold = critical_value(level) ** 2
        return deviance_curve(self.curve(level), self.interval(level), threshold, level, ax)

    def __repr__(self) -> str:
        return f"<Profile likelihood of N, highest at {amount(self.estimate)}>"

    def _size(self, u: float) -> float:
        return math.inf if u >= self._end else self._n + math.exp(u) * (u > _FEWEST)

    def _deviance(self, u: float) -> float:
        return max(2 * float(self._at(self._peak).value - self._at(u).value), 0.0)

    def _at(self, u: float) -> Solution:
        """The profile at log(N - n) = u, from the nearest point that is known."""
        if u in self._points:
            return self._points[u]
        nearest = sorted(self._points, key=lambda known: abs(known - u))[:1]
        tried: list[Solution] = []
        for start in [*(self._points[known].x for known in nearest), *self._starts]:
            tried.append(profile_point(self._family, self._data, np.exp(u), start))
            if self._regular and tried[-1].ended(Status.CONVERGED):
                break
        best = max(tried, key=lambda point: np.nan_to_num(point.value, nan=-np.inf))
        if not np.isfinite(best.value):
            raise InputError(
                f"The likelihood of {self._family.name} is not finite at N = "
                f"{amount(self._n + math.exp(u))}, so it has no profile. Use the bootstrap."
            )
        self._points[u] = best
        return best

    def _extend(self, sign: int, depth: float) -> None:
        """Step outward until the profile is `depth` below its highest point, or the range ends."""
        u, stride = self._origin, self._stride
        while _FEWEST < u < self._end:
            highest = max(point.value for point in (self._at(u), *self._points.values()))
            if self._at(u).value < highest - depth and (self._finite or sign < 0):
                return
            u, stride = min(max(u + sign * stride, _FEWEST), self._end), min(1.5 * stride, 1.5)
        self._at(u)

    @cached_property
    def _peak(self) -> float:
        for sign in (1, -1):
            self._extend(sign, 2.0)
        places = sorted(self._points)
        values = np.array([self._points[u].value for u in places])
        best = int(values.argmax())
        if places[-1] == self._end and values[-1] > values[best] - _REFIT_ERROR:
            return self._end
        rising = self._points[places[best]].state > 0
        low, high = (places[np.clip(best + rising + j, 0, len(places) - 1)] for j in (-1, 0))
        if not self._points[low].state > 0 >= self._points[high].state:
            return places[best]
        return float(scipy.optimize.brentq(lambda u: self._at(u).state, low, high, xtol=1e-8))

    def _limit(self, sign: int, critical: float) -> float:
        def excess(u: float) -> float:
            return math.sqrt(self._deviance(u)) - critical

        excess(self._peak)
        self._extend(sign, critical**2 / 2 + 0.01)
        inward = sorted(self._points, reverse=sign > 0)
        inside = next(j for j, u in enumerate(inward) if excess(u) <= 0)
        if inside == 0:
            return inward[0]
        limit = float(scipy.optimize.brentq(excess, inward[inside], inward[inside - 1], xtol=1e-8))
        if not self._at(limit).ended(*CONCLUSIVE):
            warn(
                f"The fit at the profile limit {amount(self._size(limit))} did not converge, so "
                "the interval may be too narrow. Use the bootstrap, or a simpler model.",
                ConvergenceWarning,
            )
        return limit


def has_profile(family: Family) -> bool:
    """Whether the family models all counts up to any cut-off, as the empirical likelihood needs."""
    return family.fit_window == family.counting_window == Window(1, family.max_count or math.inf)


def profile(fit: PopulationFit) -> SizeProfile:
    """The profile likelihood of a fit's N. It takes no account of a penalty."""
    if not has_profile(fit.family):
        raise InputError(
            f"The profile likelihood needs a model of all counts y >= 1, but {fit.family.name} is "
            f'fitted to {fit.family.fit_window}. Use bootstrap(kind="semiparametric").'
        )
    fit.require_units("The profile likelihood", "Use the bootstrap.")
    fit.require("has no profile")
    warn_if_robust("The profile likelihood of N", "the log-normal interval", fit)
    interior = fit.converged and fit.problem.spec.penalty is None
    return SizeProfile(fit.family, fit.cells, fit.solution.x, fit.size, interior)


def profile_interval(fit: PopulationFit, level: float) -> Interval:
    """The profile interval of a fit's N."""
    return profile(fit).interval(level)
