"""What every bootstrap of a population size offers: intervals, strata, a summary and plots."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from capjax.errors import BoundaryWarning, ConvergenceWarning, InputError, choose
from capjax.inference.bootstrap.bca import Jackknifed, bca_intervals
from capjax.inference.bootstrap.result import Bootstrap, Note, basic_interval, bootstrap_se
from capjax.inference.intervals import Interval, median, percentile_interval, tail_share
from capjax.popsize.allocation import (
    Contributions,
    jackknife_sizes,
    replicate_sizes,
    signatures,
)
from capjax.popsize.counts.schemes import ObservedUnits
from capjax.popsize.size import FROM_SE, PopulationSize, SizedFit, name_interval
from capjax.popsize.strata import Strata, as_strata, as_table, sizes_of
from capjax.remedies import either
from capjax.report.plots import sizes as plots
from capjax.report.plots.axes import Axes
from capjax.report.summary import Summary, Table, amount, span
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler
from capjax.typing import PerReplicate

INTERVALS = ("percentile", "bca", "basic", *FROM_SE)


def size_interval(
    replicates: PerReplicate, size: PopulationSize, kind: str, level: float
) -> Interval:
    """Any of `INTERVALS` that needs no jackknife."""
    if kind in FROM_SE:
        return replace(size, se=bootstrap_se(replicates)).interval(kind, level)
    if kind == "percentile":
        return size.possible(percentile_interval(replicates, level))
    if math.isinf(size.estimate):
        return float(size.n_observed), math.inf
    return size.possible(basic_interval(replicates, size.estimate, level))


class SizeReplicates(Bootstrap):
    """Bootstrap replicates of a population size.

    Attributes:
        replicates: N for each replicate: `inf` if it has no finite estimate, and `nan` if its fit
            failed. None is ever redrawn or clipped.
        kind: The resampling scheme.
        seed: The seed that reproduces the replicates.
        interrupted: Whether Ctrl-C ended the run early.
    """

    def __init__(self, size: PopulationSize, replicates: PerReplicate, kind: str, run: Run) -> None:
        super().__init__(len(replicates), kind, run)
        self._size = size
        self.replicates = replicates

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
            kind: "percentile"; "bca", which corrects the percentiles for bias and skew, and first
                refits without each unit; "basic", which reflects the percentiles about the
                estimate; or "normal", "normal_mvue" or "lognormal" with the bootstrap's standard
                error. No limit is below the number observed.
            level: The confidence level.
        """
        kind = choose("interval", kind, INTERVALS)
        tail_share(level)
        if kind != "bca":
            return size_interval(self.replicates, self._size, kind, level)
        replicates = self.replicates[:, None]
        (limits,) = bca_intervals(replicates, [self.estimate], self._jackknifed, ["N"], level)
        return self._size.possible(limits)

    def summary(self, level: float = 0.95, *, interval: str = "percentile") -> Summary:
        """A report of the bootstrap, with a kind of `interval` beside the percentile one."""
        kinds = dict.fromkeys([choose("interval", interval, INTERVALS), "percentile"])
        facts = {
            "Estimate of N": amount(self.estimate),
            **{name_interval(kind, level): span(self.interval(kind, level)) for kind in kinds},
            "Bootstrap standard error": amount(self.se),
            "Median replicate": amount(median(self.replicates)),
            "No finite estimate": self._share(self.n_infinite),
            "Failed": self._share(self.n_failed),
        }
        return self._summary(facts, self._tables(), level)

    def plot(
        self, *, ax: Axes | None = None, interval: str = "percentile", level: float = 0.95
    ) -> Axes:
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

    @cached_property
    def _jackknifed(self) -> Jackknifed:
        return self._jackknife()

    def _jackknife(self) -> Jackknifed:
        """N without each unit."""
        raise NotImplementedError

    def _tables(self) -> list[Table]:
        return []

    def _notes(self, level: float) -> list[Note]:
        notes: list[Note] = []
        if self.n_infinite:
            notes.append((self._infinite_note(level), BoundaryWarning))
        if self.n_failed:
            text = (
                f"{self._of_all(self.n_failed)} could not be fitted or do not determine N. They "
                f"are {either('NaN in `replicates`', 'blank in the file of --replicates')} and "
                "left out of the interval, which may bias it. " + self._why_failed()
            )
            notes.append((text, ConvergenceWarning))
        return notes

    def _share(self, count: int) -> str:
        return f"{count:,} ({count / len(self.replicates):.1%})" if count else "0"

    def _infinite_note(self, level: float) -> str:
        share = self.n_infinite / len(self.replicates)
        unbounded = math.isinf(self.interval(level=level)[1])
        effect = (
            "so the upper limit is infinite"
            if unbounded
            else f"so the standard error is infinite; being under {tail_share(level):.1%}, they "
            "leave the percentile limits finite"
        )
        return (
            f"{share:.1%} of the replicates ({self.n_infinite:,} of {len(self.replicates):,}) have "
            f"no finite estimate, {effect}. {self._remedy()}"
        ).strip()

    def _remedy(self) -> str:
        """Why replicates are infinite, and what to do."""
        raise NotImplementedError

    def _why_failed(self) -> str:
        raise NotImplementedError


class StratifiedReplicates(SizeReplicates):
    """Replicates of a size that is a sum over the observed units, and so can be split."""

    _fit: SizedFit

    def strata(
        self, by: object = None, *, interval: str = "percentile", level: float = 0.95
    ) -> pd.DataFrame:
        """The fit's `strata`, with the standard errors and limits of these replicates.

        `by` is as for the fit, and `interval` is a kind of `interval()`. Only "bca" refits.
        """
        interval = choose("interval", interval, INTERVALS)
        groups = as_strata(self._fit.rows, by)
        sizes = self._sizes_of(groups)
        draws = replicate_sizes(self._units(), self._contributions(), self.kind, self.seed, groups)
        draws = np.where(np.isnan(self.replicates), np.nan, draws.T)
        if interval == "bca":
            estimates = [size.estimate for size in sizes]
            names = [f"the stratum {name!r}" for name in groups.index]
            found = bca_intervals(draws.T, estimates, self._jackknife_of(groups), names, level)
            limits = list(map(PopulationSize.possible, sizes, found))
        else:
            limits = [
                size_interval(*one, interval, level) for one in zip(draws, sizes, strict=True)
            ]
        return as_table(groups, sizes, map(bootstrap_se, draws), limits)

    def plot(
        self,
        kind: str = "histogram",
        *,
        ax: Axes | None = None,
        by: object = None,
        interval: str = "percentile",
        level: float = 0.95,
    ) -> Axes:
        """Draw a "histogram" of the replicates, or the "strata" of `by`. Returns the axes."""
        if choose("plot", kind, ("histogram", "strata")) == "strata":
            table = self.strata(by, interval=interval, level=level)
            return plots.strata(table, name_interval(interval, level), ax)
        if by is not None:
            raise InputError('`by` belongs to plot("strata", by=...).')
        return super().plot(ax=ax, interval=interval, level=level)

    def _sizes_of(self, groups: Strata) -> list[PopulationSize]:
        return sizes_of(self._fit, groups)

    def _jackknife(self) -> Jackknifed:
        source, _ = self._units().jackknife()
        repeats = source.jackknife.repeats
        sizes, _ = self._estimate_again(source, self._aside(len(repeats)))
        return Jackknifed(sizes[:, None], repeats)

    def _jackknife_of(self, groups: Strata) -> Jackknifed:
        source, row = self._units().jackknife(signatures(groups))
        repeats = source.jackknife.repeats
        totals, samples = self._estimate_again(source, self._aside(len(repeats)))
        sizes = jackknife_sizes(source, samples, groups.members[:, row])
        return Jackknifed(np.where(np.isnan(totals)[:, None], np.nan, sizes), repeats)

    def _units(self) -> ObservedUnits:
        """Those that the samples were drawn from."""
        raise NotImplementedError

    def _contributions(self) -> Iterable[Contributions]:
        """Those of each replicate, whose units are drawn again."""
        raise NotImplementedError

    def _estimate_again(
        self, source: Resampler, run: Run
    ) -> tuple[PerReplicate, Iterable[Contributions]]:
        """The same estimator in other samples: N, and on demand what each unit adds to it."""
        raise NotImplementedError
