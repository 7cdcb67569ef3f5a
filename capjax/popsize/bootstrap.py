"""The bootstrap of any estimator of N: its intervals, strata, summary and plots."""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from capjax.errors import BoundaryWarning, ConvergenceWarning, InputError, choose, listing
from capjax.inference.bootstrap.bca import Jackknifed, bca_intervals
from capjax.inference.bootstrap.result import Bootstrap, Note, basic_interval, bootstrap_se
from capjax.inference.intervals import Interval, median, percentile_interval, tail_share
from capjax.popsize import contrasts
from capjax.popsize.estimator import KINDS, VERDICTS, Estimator, Explanation
from capjax.popsize.sampling.allocation import replicate_sizes, signatures
from capjax.popsize.size import FROM_SE, PopulationSize, name_interval
from capjax.popsize.strata import Strata, as_table, unless_empty
from capjax.remedies import either
from capjax.report.plots import sizes as plots
from capjax.report.plots.axes import Axes
from capjax.report.summary import Summary, Table, amount, span
from capjax.resampling.runs.request import Request
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler
from capjax.tables.merging import distinct_rows
from capjax.typing import Array, Float, PerReplicate

_INTERVALS = ("percentile", "bca", "basic", *FROM_SE)
_OFTEN = 0.01  # A candidate that is absent from this share of the replicates can move a limit.
_MOST_WINNERS = 10  # Of a search, in a summary.


def bootstrap(estimator: Estimator, kind: str, request: Request) -> "PopsizeBootstrap":
    """Run the bootstrap that a user asked for, and warn of replicates without a finite N."""
    kind = choose("bootstrap", kind, KINDS)
    source = estimator.samples(kind, request.run.seed)  # A refusal must not claim the checkpoint.
    run = request.start(lambda: estimator.fingerprint(kind))
    return PopsizeBootstrap(estimator, kind, run, source)._announce()


class PopsizeBootstrap(Bootstrap):
    """Bootstrap replicates of a population size, from counts or from lists.

    After a comparison, each replicate has chosen among the candidates again.

    Attributes:
        replicates: N for each replicate: `inf` if it has no finite estimate, and `nan` if it is not
            identified or its fit failed. None is ever redrawn or clipped.
        estimate: N from the original data.
        average: Whether both are weighted means over the candidates of a comparison.
        kind: The resampling scheme.
        seed: The seed that reproduces the replicates.
        interrupted: Whether Ctrl-C ended the run early.
    """

    def __init__(self, estimator: Estimator, kind: str, run: Run, source: Resampler) -> None:
        self._estimator = estimator
        self._found = estimator.estimate(replace(source, seed=run.seed), run)
        self.replicates = self._found.sizes
        self.estimate = estimator.size.estimate
        self.average = estimator.average
        if sampling := estimator.units.sampling:
            self._n_clusters = sampling.fit.n_clusters
        super().__init__(len(self.replicates), kind, run)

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

    @property
    def verdicts(self) -> pd.Series:
        """Each replicate's verdict, as in `ListsResult.verdict`. Only lists tell "none_unseen"."""
        labels = pd.Categorical.from_codes(self._found.verdicts, pd.Index(VERDICTS))
        return pd.Series(labels, name="verdict").rename_axis("replicate")

    @property
    def causes(self) -> dict[str, float]:
        """The levels or empty histories that make replicates infinite, each with its share."""
        return dict(self._explanation.causes)

    @cached_property
    def params(self) -> pd.DataFrame:
        """The coefficients of each replicate. One that a replicate does not determine is NaN.

        At a boundary they are as in the fit's own `params`. After `compare` they belong to the
        original winner's model. A search among lists and a ratio regression keep none.
        """
        return self._estimator.coefficients(self._found, self._samples).rename_axis("replicate")

    @property
    def winners(self) -> pd.Series:
        """After a comparison, the name of each replicate's winner."""
        if self._found.winners is None:
            raise AttributeError("Only the bootstrap of a comparison has `winners` and `wins`.")
        return pd.Series(self._found.winners, name="winner").rename_axis("replicate")

    @property
    def wins(self) -> pd.Series:
        """The number of replicates that each candidate won. A search lists only its winners."""
        counts = self.winners.value_counts(sort=False)
        return pd.Series(list(counts), pd.Index(list(counts.index), name="candidate"), name="wins")

    @cached_property
    def candidates(self) -> pd.DataFrame:
        """After `compare`, each candidate's N in each replicate.

        A slow family's refit stops where it cannot win, so the first use of this finishes those.
        """
        found = self._estimator.candidates(self._found, self._samples, self._local_run(self._count))
        return found.rename_axis("replicate")

    def interval(self, kind: str = "percentile", level: float = 0.95) -> Interval:
        """Return the limits `(low, high)`. Infinite replicates count, so `high` may be infinite.

        Args:
            kind: "percentile"; "bca", which corrects the percentiles for bias and skew, and first
                refits without each unit; "basic", which reflects the percentiles about the
                estimate; or "normal", "normal_mvue" or "lognormal" with the bootstrap's standard
                error. No limit is below the number observed.
            level: The confidence level.
        """
        kind = choose("interval", kind, _INTERVALS)
        tail_share(level)
        if kind != "bca":
            return _interval(self.replicates, self._estimator.size, kind, level)
        replicates = self.replicates[:, None]
        (limits,) = bca_intervals(replicates, [self.estimate], self._jackknifed, ["N"], level)
        return self._estimator.size.possible(limits)

    def strata(
        self, by: object = None, *, interval: str = "percentile", level: float = 0.95
    ) -> pd.DataFrame:
        """Return the fit's `strata`, with the standard errors and limits of these replicates.

        `by` is as for the fit, and `interval` is a kind of `interval()`. Only "bca" refits.
        """
        interval = choose("interval", interval, _INTERVALS)
        groups, sizes, replicates = self._by_stratum(by)
        draws = replicates.T
        if interval == "bca":
            estimates = [size.estimate for size in sizes]
            names = [f"the stratum {name!r}" for name in groups.index]
            found = bca_intervals(replicates, estimates, self._jackknife(groups), names, level)
            limits = list(map(PopulationSize.possible, sizes, found))
        else:
            limits = [_interval(*one, interval, level) for one in zip(draws, sizes, strict=True)]
        return as_table(groups, sizes, map(bootstrap_se, draws), limits)

    def strata_replicates(self, by: object = None) -> pd.DataFrame:
        """Return N in each replicate, with a column for each stratum of `strata(by)`."""
        groups, _, replicates = self._by_stratum(by)
        return pd.DataFrame(replicates, columns=groups.index).rename_axis("replicate")

    def contrast(
        self,
        first: object,
        second: object,
        kind: str = "difference",
        *,
        interval: str = "percentile",
        level: float = 0.95,
    ) -> pd.Series:
        """Return the fit's `contrast`, with the standard error and limits of these replicates.

        `se` is the standard deviation of the differences or the ratios. `interval` is a kind of
        `interval()`, which a ratio takes on the log scale. The three that use a standard error all
        give normal limits there. Replicates with two infinite sizes count half to each side.
        """
        kind = choose("contrast", kind, contrasts.KINDS)
        interval = choose("interval", interval, _INTERVALS)
        tail_share(level)
        groups, sizes, replicates = self._by_stratum(contrasts.as_pair(first, second))
        pair = contrasts.Contrast(kind, *sizes)
        return pair.resampled(replicates, interval, level, lambda: self._jackknife(groups))

    def summary(self, level: float = 0.95, *, interval: str = "percentile") -> Summary:
        """Report the bootstrap, with a kind of `interval` beside the percentile one."""
        kinds = dict.fromkeys([choose("interval", interval, _INTERVALS), "percentile"])
        facts = {
            "Estimate of N": amount(self.estimate),
            **{name_interval(kind, level): span(self.interval(kind, level)) for kind in kinds},
            "Bootstrap standard error": amount(self.se),
            "Median replicate": amount(median(self.replicates)),
            "No finite estimate": self._share(self.n_infinite),
            "Failed": self._share(self.n_failed),
        }
        tables = []
        counts = self.verdicts.value_counts(sort=False)
        if counts[["none_unseen", "unidentified"]].any():
            tables.append(Table.of_facts("Verdicts", counts.map(self._share).to_dict()))
        if self._found.winners is not None:
            tables.append(self._winners_table())
        remarks = self._estimator.remarks(self._found)
        return self._summary(facts, tables, level, self._estimator.rule, remarks)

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
        limits = self.interval(interval, level)
        labels = f"{self.kind.capitalize()} bootstrap", name_interval(interval, level)
        return plots.histogram(self.replicates, self.estimate, limits, labels, ax)

    def __repr__(self) -> str:
        return (
            f"<{self.kind.capitalize()} bootstrap of N: {len(self.replicates):,} replicates, 95% "
            f"interval {span(self.interval())}, {self.n_infinite:,} infinite, "
            f"{self.n_failed:,} failed>"
        )

    def _samples(self) -> Resampler:
        """Make the stream again. Its law can be large, so the result does not keep it."""
        return self._estimator.samples(self.kind, self.seed)

    def _by_stratum(self, by: object) -> tuple[Strata, list[PopulationSize], Array]:
        """Return the strata, their sizes, and their replicates: NaN for an empty stratum."""
        groups, sizes = self._estimator.strata(by)
        lacking = np.isnan(self.replicates)[:, None] | [not size.n_observed for size in sizes]
        return groups, unless_empty(sizes), np.where(lacking, np.nan, self._replicates_of(groups))

    def _replicates_of(self, groups: Strata) -> Float[Array, "replicates strata"]:
        """Split each replicate among the strata."""
        units = self._estimator.units
        assert units.sampling is not None
        each = partial(self._estimator.contributions, self._found, self._samples())
        cell = distinct_rows([units.pattern, units.y], len(units.y))[0]
        return replicate_sizes(units.sampling, groups.sets, cell, each, self.replicates, self.seed)

    @cached_property
    def _explanation(self) -> Explanation:
        return self._estimator.explain(self._found, self._samples)

    @cached_property
    def _jackknifed(self) -> Jackknifed:
        return self._jackknife()

    def _jackknife(self, groups: Strata | None = None) -> Jackknifed:
        """Estimate N, or the size of each stratum, without each unit in turn."""
        estimator, sampling = self._estimator, self._estimator.units.sampling
        is_complete = sampling.rows.is_complete if sampling else slice(None)
        labels = [signatures(groups.sets)[is_complete]] if groups else []
        source, repeats, row = estimator.units.jackknife(*labels, most=estimator.most_jackknifed())
        found = estimator.estimate(source, self._local_run(len(repeats)))
        sizes = found.sizes[:, None]
        if groups and sampling:
            members = groups.sets.members[:, is_complete][:, row]
            weight = sampling.rows.own_weight[row]
            parts = []
            for i, each in enumerate(estimator.contributions(found, source, row)):
                counts = weight * source.tally(i, i + 1).counts[0, : len(row)]
                parts.append(members @ (counts * np.where(counts > 0, each, 0.0)))
            sizes = np.where(np.isnan(sizes), np.nan, parts)
        return Jackknifed(sizes, repeats)

    def _winners_table(self) -> Table:
        """Tabulate all candidates; or of a search, which has thousands, the commonest winners."""
        wins, absent = self.wins, self._explanation.absent
        rows = []
        for name in absent or wins.index[:_MOST_WINNERS]:
            sizes = self.candidates[name].to_numpy() if absent and self.average else self.replicates
            won = sizes[self.winners == name]
            lost = (int(np.isinf(won).sum()), int(absent[name].sum())) if absent else ()
            middle = amount(median(won)) if won.size else "-"
            rows.append((name, self._share(won.size), middle, *map(self._share, lost)))
        if absent:
            return Table("Candidates", rows, ("", "won", "median N there", "infinite", "failed"))
        return Table(f"Winners ({len(rows)} of {len(wins):,})", rows, ("", "won", "median N there"))

    def _notes(self, level: float) -> list[Note]:
        notes: list[Note] = []
        why, usable = self._explanation, ~np.isnan(self.replicates)
        absent = {name: lost[usable].mean() for name, lost in why.absent.items() if usable.any()}
        if often := [f"{name} in {share:.1%}" for name, share in absent.items() if share >= _OFTEN]:
            text = (
                f"Some candidates gave no estimate: {listing(often)} of the replicates. The others "
                "competed without them. Simplify or drop those candidates."
            )
            notes.append((text, ConvergenceWarning))
        if self.n_infinite:
            notes.append((f"{self._infinite_note(level)} {why.infinite}".strip(), BoundaryWarning))
        if self.n_failed:
            text = (
                f"{self._of_all(self.n_failed)} could not be fitted or do not determine N. They "
                f"are {either('NaN in `replicates`', 'blank in the file of --replicates')} and "
                f"left out of the interval, which may bias it. {why.failed}"
            )
            notes.append((text, ConvergenceWarning))
        if count := int(self._found.have("none_unseen").sum()):
            text = f"{self._of_all(count)} leave nobody unseen, and count as the number observed."
            notes.append((text + why.none_unseen, BoundaryWarning))
        return notes

    def _infinite_note(self, level: float) -> str:
        effect = (
            "so the upper limit is infinite"
            if math.isinf(self.interval(level=level)[1])
            else f"so the standard error is infinite; being under {tail_share(level):.1%}, they "
            "leave the percentile limits finite"
        )
        return (
            f"{self.n_infinite / self._count:.1%} of the replicates ({self.n_infinite:,} of "
            f"{self._count:,}) have no finite estimate, {effect}."
        )

    def _share(self, count: int) -> str:
        return f"{count:,} ({count / self._count:.1%})" if count else "0"


def _interval(replicates: PerReplicate, size: PopulationSize, kind: str, level: float) -> Interval:
    """Compute any interval that needs no jackknife."""
    if kind in FROM_SE:
        return replace(size, se=bootstrap_se(replicates)).interval(kind, level)
    if kind == "percentile":
        return size.possible(percentile_interval(replicates, level))
    if math.isinf(size.estimate):
        return size.possible((0.0, math.inf))
    return size.possible(basic_interval(replicates, size.estimate, level))
