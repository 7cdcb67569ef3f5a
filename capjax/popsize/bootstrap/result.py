"""The result of bootstrapping a population size."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from capjax.errors import BoundaryWarning, ConvergenceWarning, InputError, choose, listing, warn
from capjax.inference.intervals import Interval, percentile_interval, tail_share
from capjax.inference.summary import Summary, Table, amount, span
from capjax.plots import sizes as plots
from capjax.popsize.bootstrap.strata import replicate_sizes
from capjax.popsize.size import FROM_SE, PopulationSize, name_interval
from capjax.popsize.strata import as_strata, as_table, sizes_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from capjax.popsize.result import PopsizeResult


def bootstrap_se(replicates: np.ndarray) -> float:
    """The standard deviation of the replicates that did not fail; infinite if any is."""
    values = replicates[~np.isnan(replicates)]
    if np.isinf(values).any():
        return math.inf
    return float(values.std(ddof=1)) if len(values) > 1 else math.nan


def bootstrap_interval(
    replicates: np.ndarray, size: PopulationSize, kind: str, level: float
) -> Interval:
    """See `PopsizeBootstrap.interval`."""
    kind = choose("interval", kind, ("percentile", "basic", *FROM_SE))
    if kind in FROM_SE:
        return replace(size, se=bootstrap_se(replicates)).interval(kind, level)
    low, high = percentile_interval(replicates, level)
    if kind == "percentile":
        return low, high
    if math.isinf(high) or math.isinf(size.estimate):  # Reflection would hide the infinity.
        return float(size.n_observed), math.inf
    return 2 * size.estimate - high, 2 * size.estimate - low


class SizeReplicates:
    """Bootstrap replicates of a population size.

    Attributes:
        replicates: N for each replicate: `inf` if it has no finite estimate, and `nan` if its fit
            failed. None is ever redrawn or clipped.
        estimate: N from the original data.
        kind: The resampling scheme.
        seed: The seed that reproduces the replicates.
        interrupted: Whether Ctrl-C ended the run early.
    """

    def __init__(
        self, size: PopulationSize, replicates: np.ndarray, *, kind: str, seed: int, requested: int
    ) -> None:
        self._size, self._requested = size, requested
        self.replicates, self.kind, self.seed = replicates, kind, seed
        self.interrupted = len(replicates) < requested

    @property
    def estimate(self) -> float:
        """N from the original data."""
        return self._size.estimate

    @property
    def n_infinite(self) -> int:
        """The number of replicates with no finite estimate."""
        return int(np.isinf(self.replicates).sum())

    @property
    def n_failed(self) -> int:
        """The number of replicates whose fit failed. Statistics leave them out."""
        return int(np.isnan(self.replicates).sum())

    @property
    def se(self) -> float:
        """The standard deviation of the replicates. It is infinite if any of them is."""
        return bootstrap_se(self.replicates)

    def interval(self, kind: str = "percentile", level: float = 0.95) -> Interval:
        """Confidence limits `(low, high)`. Infinite replicates count, so `high` may be infinite.

        Args:
            kind: "percentile"; "basic", which reflects the percentiles about the estimate; or
                "normal", "normal_mvue" or "lognormal" with the bootstrap's standard error.
            level: The confidence level.
        """
        return bootstrap_interval(self.replicates, self._size, kind, level)

    def summary(self, level: float = 0.95) -> Summary:
        """A report of the bootstrap, as text and as HTML."""
        facts = {
            "Replicates": f"{len(self.replicates):,} (seed {self.seed})",
            "Estimate of N": amount(self.estimate),
            "Median replicate": amount(percentile_interval(self.replicates, 1e-15)[0]),
            "Bootstrap standard error": amount(self.se),
            f"{100 * level:.4g}% percentile interval": span(self.interval(level=level)),
            "No finite estimate": self._count(self.n_infinite),
            "Failed": self._count(self.n_failed),
        }
        notes = [self._infinite_note(level), self._failed_note(), self._interrupted_note()]
        title = f"{self.kind.capitalize()} bootstrap"
        return Summary(title, [Table.of_facts("", facts)], [note for note in notes if note])

    def plot(
        self, *, ax: "Axes | None" = None, interval: str = "percentile", level: float = 0.95
    ) -> "Axes":
        """A histogram of the replicates, with the estimate and an interval. Returns the axes."""
        limits = self.interval(interval, level)
        labels = f"{self.kind.capitalize()} bootstrap", name_interval(interval, level)
        return plots.histogram(self.replicates, self.estimate, limits, labels, ax)

    def __repr__(self) -> str:
        return (
            f"<{self.kind.capitalize()} bootstrap of N: {len(self.replicates):,} replicates, 95% "
            f"interval {span(self.interval())}, {self.n_infinite:,} infinite, "
            f"{self.n_failed:,} failed>"
        )

    def _announce(self) -> Self:
        if note := self._infinite_note(0.95):
            warn(note, BoundaryWarning)
        if note := self._failed_note():
            warn(note, ConvergenceWarning)
        return self

    def _count(self, count: int) -> str:
        return f"{count:,} ({count / len(self.replicates):.1%})" if count else "0"

    def _infinite_note(self, level: float) -> str:
        if not self.n_infinite:
            return ""
        share = self.n_infinite / len(self.replicates)
        unbounded = math.isinf(percentile_interval(self.replicates, level)[1])
        effect = (
            "so the upper limit is infinite"
            if unbounded
            else f"so the standard error is infinite; being under {tail_share(level):.1%}, they "
            "leave the percentile limits finite"
        )
        return (
            f"{share:.1%} of the replicates ({self.n_infinite:,} of {len(self.replicates):,}) have "
            f"no finite estimate, {effect}. {self._remedy()}"
        )

    def _remedy(self) -> str:
        return "Choose a simpler model."

    def _failed_note(self) -> str:
        if not self.n_failed:
            return ""
        return (
            f"{self.n_failed:,} of {len(self.replicates):,} replicates could not be fitted or do "
            "not determine N. They are NaN in `replicates` and left out of the interval, which may "
            "bias it. A simpler model fails less often."
        )

    def _interrupted_note(self) -> str:
        if not self.interrupted:
            return ""
        return f"Interrupted after {len(self.replicates):,} of {self._requested:,} replicates."


class PopsizeBootstrap(SizeReplicates):
    """Bootstrap replicates of a fitted model's population size, and of its coefficients.

    Attributes:
        replicates: N for each replicate: `inf` if it has no finite estimate, and `nan` if its fit
            failed. None is ever redrawn or clipped.
        kind: The resampling scheme.
        seed: The seed that reproduces the replicates.
        interrupted: Whether Ctrl-C ended the run early.
        causes: The levels that make replicates infinite, with the share of those that each does.
    """

    def __init__(
        self,
        fit: "PopsizeResult",
        replicates: np.ndarray,
        x: np.ndarray,
        *,
        kind: str,
        seed: int,
        requested: int,
        causes: Mapping[str, float],
    ) -> None:
        super().__init__(fit.popsize, replicates, kind=kind, seed=seed, requested=requested)
        self._fit, self._x, self.causes = fit, x, dict(causes)

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients of each replicate. At a boundary they are where the fit stopped."""
        layout = self._fit._layout
        values = np.where(np.isnan(self.replicates)[:, None], np.nan, self._x @ layout.basis.T)
        return pd.DataFrame(values, columns=layout.index).rename_axis("replicate")

    def strata(
        self, by: Any = None, *, interval: str = "percentile", level: float = 0.95
    ) -> pd.DataFrame:
        """The fit's `strata`, with the standard errors and limits of these replicates.

        Nothing is refitted. `by` is as for the fit, and `interval` is a kind of `interval()`.
        """
        groups = as_strata(self._fit._layout.sample, by)
        sizes, draws = sizes_of(self._fit, groups), replicate_sizes(self, groups).T
        pairs = zip(draws, sizes, strict=True)
        limits = [bootstrap_interval(values, size, interval, level) for values, size in pairs]
        return as_table(groups, sizes, map(bootstrap_se, draws), limits)

    def plot(
        self,
        kind: str = "histogram",
        *,
        ax: "Axes | None" = None,
        by: Any = None,
        interval: str = "percentile",
        level: float = 0.95,
    ) -> "Axes":
        """Draw a "histogram" of the replicates, or the "strata" of `by`. Returns the axes."""
        if choose("plot", kind, ("histogram", "strata")) == "strata":
            table = self.strata(by, interval=interval, level=level)
            return plots.strata(table, name_interval(interval, level), ax)
        if by is not None:
            raise InputError('`by` belongs to plot("strata", by=...).')
        return super().plot(ax=ax, interval=interval, level=level)

    def _remedy(self) -> str:
        main = [
            f"{name} ({part:.0%} of them)" for name, part in self.causes.items() if part >= 0.05
        ]
        cause = (
            f"The cause is too few recaptures in {listing(main, 3)}. Merge sparse levels"
            if main
            else "The data have too few recaptures for this model. Choose a simpler one"
        )
        return f'{cause}, or refit with penalty="jeffreys".'
