"""The result of bootstrapping a population size."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from capjax.errors import BoundaryWarning, ConvergenceWarning, InputError, choose, listing
from capjax.inference.bootstrap.bca import Jackknifed, bca_intervals
from capjax.inference.bootstrap.result import Bootstrap, Note, basic_interval, bootstrap_se
from capjax.inference.bootstrap.study import describe_scheme
from capjax.inference.intervals import Interval, median, percentile_interval, tail_share
from capjax.inference.summary import Summary, Table, amount, span
from capjax.plots import sizes as plots
from capjax.plots.axes import Axes
from capjax.popsize.bootstrap.causes import Causes, causes_of, worded
from capjax.popsize.bootstrap.refits import Candidate, combined, refitted
from capjax.popsize.bootstrap.strata import jackknife_sizes, replicate_sizes, signatures
from capjax.popsize.bootstrap.study import describe_population
from capjax.popsize.checks.limits import penalty_notes
from capjax.popsize.fit import PopulationFit
from capjax.popsize.schemes import KINDS, Patterns, jackknife_samples, patterns_of, resampler
from capjax.popsize.size import FROM_SE, PopulationSize, name_interval
from capjax.popsize.strata import Strata, as_strata, as_table, sizes_of
from capjax.resampling.run import Replicates
from capjax.resampling.streams import Resampler
from capjax.runs.request import Request
from capjax.runs.run import Run
from capjax.solvers.solution import has_status
from capjax.solvers.status import CONCLUSIVE
from capjax.typing import PerReplicate

INTERVALS = ("percentile", "bca", "basic", *FROM_SE)


def bootstrap(fit: PopulationFit, kind: str, request: Request) -> "PopsizeBootstrap":
    """See `PopsizeResult.bootstrap`."""
    kind = choose("bootstrap", kind, KINDS)
    fit.require("cannot be bootstrapped", CONCLUSIVE if fit.is_usable else ())
    run = request.start(lambda: {**describe_scheme("N", kind), **describe_population(fit)})
    patterns = patterns_of(fit)
    found = refitted(fit, patterns, resampler(fit, patterns, kind, run.seed), run)
    sizes, causes = found.refits.statistic, causes_of(found)
    return PopsizeBootstrap(fit, sizes, found.refits, kind, run, causes)._announce()


def size_interval(
    replicates: PerReplicate, size: PopulationSize, kind: str, level: float
) -> Interval:
    """Any of `INTERVALS` that needs no jackknife."""
    if kind in FROM_SE:
        return replace(size, se=bootstrap_se(replicates)).interval(kind, level)
    if kind == "percentile":
        return percentile_interval(replicates, level)
    least = float(min(size.n_observed, size.estimate))
    if math.isinf(size.estimate):
        return least, math.inf
    low, high = np.maximum(basic_interval(replicates, size.estimate, level), least).tolist()
    return low, high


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
                error. Only the first two can lie below the number observed.
            level: The confidence level.
        """
        kind = choose("interval", kind, INTERVALS)
        tail_share(level)
        if kind != "bca":
            return size_interval(self.replicates, self._size, kind, level)
        replicates = self.replicates[:, None]
        return bca_intervals(replicates, [self.estimate], self._jackknifed, ["N"], level)[0]

    def summary(self, level: float = 0.95) -> Summary:
        """A report of the bootstrap, as text and as HTML."""
        facts = {
            "Estimate of N": amount(self.estimate),
            "Median replicate": amount(median(self.replicates)),
            "Bootstrap standard error": amount(self.se),
            f"{100 * level:.4g}% percentile interval": span(self.interval(level=level)),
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
                "are NaN in `replicates` and left out of the interval, which may bias it. "
                + self._why_failed()
            )
            notes.append((text, ConvergenceWarning))
        return notes

    def _share(self, count: int) -> str:
        return f"{count:,} ({count / len(self.replicates):.1%})" if count else "0"

    def _infinite_note(self, level: float) -> str:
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
        ).strip()

    def _remedy(self) -> str:
        """Why replicates are infinite, and what to do."""
        raise NotImplementedError

    def _why_failed(self) -> str:
        raise NotImplementedError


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
        fit: PopulationFit,
        replicates: PerReplicate,
        refits: Replicates,
        kind: str,
        run: Run,
        causes: Causes,
    ) -> None:
        super().__init__(fit.size, replicates, kind, run)
        self._fit = fit
        self._refits = refits
        self._causes = causes
        self.causes = causes.by_level()

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients of each replicate. At a boundary they are where the fit stopped.

        One that a replicate does not determine, as when it lacks a rare level, is NaN.
        """
        values = self._refits.estimates(in_the_limit=False)
        values[np.isnan(self.replicates)] = np.nan
        return pd.DataFrame(values, columns=self._fit.coordinates.index).rename_axis("replicate")

    def strata(
        self, by: object = None, *, interval: str = "percentile", level: float = 0.95
    ) -> pd.DataFrame:
        """The fit's `strata`, with the standard errors and limits of these replicates.

        `by` is as for the fit, and `interval` is a kind of `interval()`. Only "bca" refits.
        """
        interval = choose("interval", interval, INTERVALS)
        groups = as_strata(self._fit.rows, by)
        sizes = self._sizes_of(groups)
        drawn = self._fit, self._patterns(), self._candidates(), self.kind, self.seed
        draws = replicate_sizes(*drawn, groups)
        draws = np.where(np.isnan(self.replicates), np.nan, draws.T)
        if interval == "bca":
            estimates = [size.estimate for size in sizes]
            names = [f"the stratum {name!r}" for name in groups.index]
            limits = bca_intervals(draws.T, estimates, self._jackknife_of(groups), names, level)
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

    def _patterns(self) -> Patterns:
        """Those that the samples were drawn from."""
        return patterns_of(self._fit)

    def _candidates(self) -> Sequence[Candidate]:
        shares = np.ones(len(self.replicates))
        return [Candidate(self._fit, self._patterns(), self._refits, shares)]

    def _refit(self, source: Resampler, run: Run) -> Sequence[Candidate]:
        """The same estimator, in other samples."""
        return [refitted(self._fit, self._patterns(), source, run)]

    def _jackknife(self) -> Jackknifed:
        source, _ = jackknife_samples(self._fit, self._patterns())
        repeats = source.jackknife.repeats
        candidates = self._refit(source, self._aside(len(repeats)))
        return Jackknifed(combined(candidates)[:, None], repeats)

    def _jackknife_of(self, groups: Strata) -> Jackknifed:
        source, row = jackknife_samples(self._fit, self._patterns(), signatures(groups))
        repeats = source.jackknife.repeats
        candidates = self._refit(source, self._aside(len(repeats)))
        return Jackknifed(jackknife_sizes(source, candidates, groups.members[:, row]), repeats)

    def _remarks(self) -> list[str]:
        return penalty_notes(self._fit)

    def _remedy(self) -> str:
        return worded(self._fit, self._causes)

    def _why_failed(self) -> str:
        failed = np.isnan(self.replicates)
        empty = failed & (self._refits.value == 0)
        flat = failed & ~empty & has_status(self._refits.status, *CONCLUSIVE)
        reasons = {
            f"no count with {self._fit.family.fit_window} was drawn": empty,
            "N is undetermined": flat,
            "the fit did not converge": failed & ~empty & ~flat,
        }
        found = listing(
            f"{text} in {these.sum():,}" for text, these in reasons.items() if these.any()
        )
        simpler = (failed & ~empty).any() and self._fit.dim > 1
        return f"Of those, {found}.{' A simpler model fails less often.' * bool(simpler)}"
