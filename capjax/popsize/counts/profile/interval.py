"""The profile empirical likelihood of N (Liu, Li and Qin, 2017), and the interval from it."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from capjax.errors import InputError
from capjax.families.family import Family
from capjax.families.support import Window
from capjax.inference.hypotheses import warn_if_robust
from capjax.inference.intervals import Interval, critical_value
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.profile.empirical import profile_point
from capjax.popsize.counts.profile.search import FEWEST, Maximize, Point, Profiles
from capjax.popsize.size import PopulationSize
from capjax.problems.regression.data import GroupedData, PaddedData, pad, standard_shape
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.maximize import default_starts
from capjax.remedies import bootstrap
from capjax.report.plots.axes import Axes
from capjax.report.plots.sizes import deviance_curve
from capjax.report.summary import amount
from capjax.runtime.compiling import compiled, round_up
from capjax.typing import Array, Index, Vector


class SizeProfile:
    """The profile likelihood of N, found by following the best coefficients along log(N - n).

    Args:
        name: The model, as a message names it.
        starts: The coefficients of the fit, and then further starts. `size` is its estimate.
        is_regular: Whether a point that converges from its neighbour needs no further start.
    """

    def __init__(
        self, name: str, maximize: Maximize, starts: Array, size: PopulationSize, is_regular: bool
    ) -> None:
        self._name = name
        self._n = float(size.n_observed)
        self._profiles = Profiles(
            maximize,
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
        return self._deviance(math.log(max(size - self._n, math.exp(FEWEST))))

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


_point = compiled()(profile_point)


def _maximized(
    spec: RegressionSpec, data: PaddedData, _: Index, unseen: Array, start: Array
) -> Point:
    found = _point(spec, data, unseen[0], start[0])
    return Point(*(part[None] for part in found))


def count_profile(
    spec: RegressionSpec, cells: GroupedData, x: Vector, size: PopulationSize, interior: bool
) -> SizeProfile:
    """Build the profile likelihood of N for a model of counts.

    Args:
        cells: Frequency-weighted cells with orthonormal columns.
        x: The coefficients of the fit, and `size` its estimate.
        interior: Whether that fit converged. If not, each N is also tried from afresh.
    """
    family = spec.family
    spec = RegressionSpec(family, terms=spec.unpenalised().terms)  # No setting compiles again.
    cells = cells.take(family.fit_window.holds(cells.y))  # The rest count as themselves.
    count = len(cells.y)
    least = 128 if count <= 128 else 1024
    capacity = round_up(count, least=least, steps=4 if count > 4096 else 1)
    data = pad(cells, (capacity, standard_shape(count, cells.widths)[1]))
    fresh = default_starts(family, cells, 1 + len(family.distribution.starts))
    starts = data.expand(np.array([x, *fresh]))
    is_regular = interior and not family.distribution.starts
    return SizeProfile(family.name, partial(_maximized, spec, data), starts, size, is_regular)


def has_profile(family: Family) -> bool:
    """Say whether the family models all counts up to any cut-off, as the profile needs."""
    return family.fit_window == family.counting_window == Window(1, family.max_count or math.inf)


def profile(fit: PopulationFit) -> SizeProfile:
    """Build the profile likelihood of a fit's N. It takes no account of a penalty."""
    if not has_profile(fit.family):
        raise InputError(
            f"The profile likelihood needs a model of all counts y >= 1, but {fit.family.name} is "
            f"fitted to {fit.family.fit_window}. Use {bootstrap('semiparametric')}."
        )
    fit.require_units("The profile likelihood", "Use the bootstrap.")
    fit.require("has no profile")
    warn_if_robust("The profile likelihood of N", "the log-normal interval", fit)
    interior = fit.converged and not fit.problem.spec.is_penalised
    return count_profile(fit.problem.spec, fit.cells, fit.solution.x, fit.size, interior)


def with_profile(fit: PopulationFit) -> PopulationSize:
    """Return the fit's size, which then offers the profile among its intervals."""
    return replace(fit.size, _profile=partial(profile_interval, fit))


def profile_interval(fit: PopulationFit, level: float) -> Interval:
    return profile(fit).interval(level)
