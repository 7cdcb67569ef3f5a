"""A population size with its standard error and intervals."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from capjax.errors import InputError, choose
from capjax.inference.intervals import Interval, critical_value
from capjax.inference.summary import Table, amount, span

FROM_SE = ("lognormal", "normal", "normal_mvue")
"""The intervals that need only an estimate and its standard error."""
MOST_COUNT = 1_000_000  # Sums over the support must reach a fitted count.


def name_interval(kind: str, level: float) -> str:
    """A label such as "95% log-normal interval"."""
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
    """

    estimate: float
    se: float
    n_observed: float
    _profile: Callable[[float], Interval] | None = field(default=None, compare=False)

    def interval(self, kind: str = "lognormal", level: float = 0.95) -> Interval:
        """Confidence limits `(low, high)`.

        Args:
            kind: "lognormal" treats the log of the unseen number as normal (Chao, 1987). "normal"
                is N plus or minus z standard errors, with the lower limit at least `n_observed`.
                "normal_mvue" first divides the standard error by sqrt(2 / (n - 1)) Gamma(n / 2) /
                Gamma((n - 1) / 2), which makes that of a normal sample of n unbiased.
                "profile" inverts the empirical likelihood of N (Liu, Li and Qin, 2017); only it
                has an informative lower limit when N is infinite.
            level: The confidence level.
        """
        kind = choose("interval", kind, (*FROM_SE, "profile"))
        z = critical_value(level)
        n = float(self.n_observed)
        unseen = self.estimate - self.n_observed
        if kind == "profile":
            if self._profile is None:
                raise InputError("Only the population size of a whole fit has a profile interval.")
            return self._profile(level)
        if math.isnan(self.estimate) or math.isnan(self.se):
            return math.nan, math.nan
        if math.isinf(self.estimate) or math.isinf(self.se):
            return n, math.inf
        if kind != "lognormal" or unseen <= 0:
            margin = z * self.se * (_unbiasing(n) if kind == "normal_mvue" else 1.0)
            return max(self.estimate - margin, min(n, self.estimate)), self.estimate + margin
        factor = math.exp(z * math.sqrt(2 * math.log(math.hypot(1, self.se / unseen))))
        return n + unseen / factor, n + unseen * factor

    @property
    def observed_share(self) -> float:
        """The share of the population that was seen."""
        return self.n_observed / self.estimate

    def observed_share_interval(self, kind: str = "lognormal", level: float = 0.95) -> Interval:
        """Confidence limits for `observed_share`, from those of `interval`."""
        low, high = self.interval(kind, level)
        return self.n_observed / high, self.n_observed / low

    def __repr__(self) -> str:
        return f"<N = {amount(self.estimate)}, se {amount(self.se)}, {self.n_observed:,} observed>"


def size_facts(size: PopulationSize, level: float) -> dict[str, str]:
    """The lines of a summary."""
    return {
        "Observed units": f"{size.n_observed:,}",
        "Estimate of N": amount(size.estimate),
        "Standard error": amount(size.se),
        name_interval("lognormal", level): span(size.interval(level=level)),
    }


def population_table(size: PopulationSize, level: float) -> Table:
    """Those lines with the normal interval and the observed share."""
    low, high = size.observed_share_interval(level=level)
    facts = size_facts(size, level)
    facts[name_interval("normal", level)] = span(size.interval("normal", level))
    if math.isfinite(size.estimate):
        facts["Observed share"] = f"{size.observed_share:.1%} ({low:.1%} to {high:.1%})"
    return Table.of_facts("Population", facts)


def size_statistics(size: PopulationSize) -> dict[str, float]:
    """The columns of `glance`."""
    return {"estimate": size.estimate, "se": size.se, "n_observed": size.n_observed}
