"""A population size with its standard error and intervals."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from capjax.errors import InputError, choose
from capjax.inference.fit import Fit, P, R
from capjax.inference.intervals import Interval, critical_value, tail_share
from capjax.report.summary import Table, amount, span
from capjax.solvers.status import CONCLUSIVE
from capjax.typing import Array, Float, Mask, Matrix, PerCell, PerRow, Vector

FROM_SE = ("lognormal", "normal", "normal_mvue")
"""The intervals that need only an estimate and its standard error."""
MOST_COUNT = 1_000_000  # Sums over the support must reach a fitted count.


def name_interval(kind: str, level: float) -> str:
    """Make a label such as "95% log-normal interval"."""
    name = kind.lower().replace("lognormal", "log-normal").replace("bca", "BCa")
    return f"{100 * level:.4g}% {name.removesuffix('_mvue')} interval"


def _unbiasing(n: float) -> float:
    if n <= 1:
        return math.inf
    if n > 1e5:  # The difference of the log-gammas has lost its digits.
        return 1 + 1 / (4 * (n - 1))
    return math.sqrt((n - 1) / 2) * math.exp(math.lgamma((n - 1) / 2) - math.lgamma(n / 2))


@dataclass(frozen=True, repr=False)
class PopulationSize:
    """The estimate of N, the number of units seen and unseen.

    Attributes:
        estimate: N. It is infinite when the likelihood has no finite answer.
        se: Its standard error, from both the coefficients and the chance of being seen.
        n_observed: The number of units that were seen.
        is_bounded: False if only a penalty keeps N finite. Every upper limit is then infinite.
        weight_observed: Under prior weights, the sum of those. It then takes the place of
            `n_observed` in the intervals and in `observed_share`.
    """

    estimate: float
    se: float
    n_observed: float
    is_bounded: bool = True
    weight_observed: float | None = None
    _profile: Callable[[float], Interval] | None = field(default=None, compare=False)

    def interval(self, kind: str = "lognormal", level: float = 0.95) -> Interval:
        """Return the confidence limits `(low, high)`.

        Args:
            kind: "lognormal" treats the log of the unseen number as normal (Chao, 1987). "normal"
                is N plus or minus z standard errors. No limit of any kind is below `n_observed`.
                "normal_mvue" first divides the standard error by sqrt(2 / (n - 1)) Gamma(n / 2) /
                Gamma((n - 1) / 2), which makes that of a normal sample of n unbiased.
                "profile" inverts the empirical likelihood of N (Liu, Li and Qin, 2017); only it
                has an informative lower limit when N is infinite.
            level: The confidence level.
        """
        kind = choose("interval", kind, (*FROM_SE, "profile"))
        z = critical_value(level)
        n, unseen = self._seen, self.estimate - self._seen
        if kind == "profile":
            if self._profile is None:
                raise InputError("Only the population size of a whole fit has a profile interval.")
            return self._profile(level)
        if math.isnan(self.estimate) or math.isnan(self.se):
            return math.nan, math.nan
        if math.isinf(self.estimate) or math.isinf(self.se):
            return n, math.inf
        if kind != "lognormal" or unseen <= 0:
            margin = z * self.se * (_unbiasing(self.n_observed) if kind == "normal_mvue" else 1.0)
            return self.possible((self.estimate - margin, self.estimate + margin))
        factor = math.exp(z * math.sqrt(2 * math.log(math.hypot(1, self.se / unseen))))
        return self.possible((n + unseen / factor, n + unseen * factor))

    def possible(self, limits: Interval) -> Interval:
        """Raise any limits to the number seen, and the upper one to infinity if none is known."""
        least = min(self._seen, self.estimate)
        low, high = (max(limit, least) for limit in limits)
        return low, high if self.is_bounded or math.isnan(high) else math.inf

    @property
    def observed_share(self) -> float:
        """The share of the population that was seen."""
        return self._seen / self.estimate

    def observed_share_interval(self, kind: str = "lognormal", level: float = 0.95) -> Interval:
        """Return confidence limits for `observed_share`, from those of `interval`."""
        low, high = self.interval(kind, level)
        return self._seen / high, self._seen / low

    @property
    def _seen(self) -> float:
        return float(self.n_observed if self.weight_observed is None else self.weight_observed)

    def __repr__(self) -> str:
        return f"<N = {amount(self.estimate)}, se {amount(self.se)}, {self.n_observed:,} observed>"


def interval_or_nan(size: PopulationSize, kind: str, level: float) -> Interval:
    """Return NaN for a profile that does not exist, which must not stop a table of many."""
    tail_share(level)
    try:
        return size.interval(kind, level)
    except InputError:
        return math.nan, math.nan


class SizedFit(Fit[P, R], ABC):
    """A `Fit` in which each observed unit stands for some unseen ones."""

    @property
    @abstractmethod
    def size(self) -> PopulationSize:
        """N and its standard error."""

    @property
    @abstractmethod
    def odds(self) -> PerCell:
        """The unseen units behind an observed one: infinite or NaN if they have no estimate."""

    @property
    @abstractmethod
    def odds_gradients(self) -> Float[Array, "cells free"]:
        """The gradient of each cell's odds, which is zero where they are not finite."""

    @property
    def is_held(self) -> Mask:
        """The cells whose odds only a penalty keeps finite."""
        return np.zeros(len(self.odds), dtype=bool)

    @property
    def contributions(self) -> PerRow:
        """The members of the population that one unit of weight in each row stands for."""
        return 1 + np.where(self.rows.weights > 0, self.odds[self.cell_of_row], 0.0)

    @property
    def is_usable(self) -> bool:
        """Whether the fit is finished and gives an N, which may be infinite."""
        return self.status in CONCLUSIVE and not math.isnan(self.size.estimate)

    def require_usable(self, otherwise: str) -> None:
        """Refuse to go on without an N. `otherwise` is as in `require`."""
        self.require(otherwise, CONCLUSIVE if self.is_usable else ())


def size_from(
    weight: PerCell,
    odds: PerCell,
    gradient: Vector,
    covariance: Matrix,
    n: float,
    each: PerCell | float = 1.0,
) -> PopulationSize:
    """Compute N = sum w (1 + o) of independent units, with the variance g'Vg + sum w d o (1 + o).

    d is the prior weight of `each` unit. One infinite cell decides N, even beside an unknown one.
    """
    odds = np.where(weight > 0, odds, 0.0)
    seen = None if np.all(each == 1) else float(weight.sum())
    if not np.isfinite(odds).all():
        lacking = math.inf if np.isinf(odds).any() else math.nan
        return PopulationSize(lacking, lacking, round(n), True, seen)
    variance = np.maximum(gradient @ covariance @ gradient, 0) + weight * each @ (odds * (1 + odds))
    return PopulationSize(float(weight @ (1 + odds)), math.sqrt(variance), round(n), True, seen)


def answer_table(size: PopulationSize, name: str, limits: Interval | None) -> Table:
    """Return the table that opens a report: N with one interval, if there is one to quote."""
    facts = {"Estimate of N": amount(size.estimate)}
    share, seen = f"{size.observed_share:.1%}", size.weight_observed or size.n_observed
    if limits is not None:
        facts |= {name: span(limits), "Standard error": amount(size.se)}
        share += " ({1:.1%} to {0:.1%})".format(*(seen / limit for limit in limits))
    facts["Observed units"] = f"{size.n_observed:,}"
    if math.isfinite(size.estimate):
        facts["Observed share"] = share
    return Table.of_facts("Population", facts)


def own_answer(size: PopulationSize, level: float) -> Table:
    """Return the `answer_table` with the log-normal interval."""
    return answer_table(size, name_interval("lognormal", level), size.interval(level=level))


def size_statistics(size: PopulationSize) -> dict[str, float]:
    """Return the columns of `glance`."""
    return {"estimate": size.estimate, "se": size.se, "n_observed": size.n_observed}
