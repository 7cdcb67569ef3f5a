"""Choosing among candidates again in every bootstrap replicate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from capjax.errors import ConvergenceWarning, choose, listing
from capjax.inference.bootstrap import Note
from capjax.inference.intervals import median
from capjax.inference.summary import Table, amount
from capjax.popsize.bootstrap.result import PopsizeBootstrap
from capjax.popsize.bootstrap.run import refitter
from capjax.popsize.bootstrap.strata import Candidate
from capjax.popsize.fit import PopulationFit
from capjax.popsize.reasons import advice
from capjax.popsize.schemes import KINDS, Patterns, patterns_of, resampler
from capjax.popsize.selection.criteria import averaged, shares, winner
from capjax.popsize.size import PopulationSize
from capjax.popsize.strata import Strata, sizes_of
from capjax.resampling.run import Replicates
from capjax.runtime.progress import Run
from capjax.tables.merging import distinct_rows
from capjax.typing import Array

_OFTEN = 0.01  # A candidate that is absent from this share of the replicates can move a limit.


class Ranking(NamedTuple):
    """The candidates that compete, in the order given."""

    fits: Mapping[str, PopulationFit]
    criterion: str

    def scores(self, llf: Array | None = None) -> Array:
        """The criterion of each; or for other log-likelihoods, with the candidates last."""
        fits = list(self.fits.values())
        price = 2.0 if self.criterion == "aic" else math.log(fits[0].rows.n_units)
        llf = np.array([fit.solution.value for fit in fits]) if llf is None else llf
        return price * np.array([fit.dim for fit in fits]) - 2 * llf

    @property
    def best(self) -> str:
        """The name of the winner."""
        return list(self.fits)[int(winner(self.scores()))]

    @property
    def average(self) -> float:
        """The weighted mean of N."""
        sizes = np.array([fit.size.estimate for fit in self.fits.values()])
        return float(averaged(self.scores(), sizes))

    def patterns(self) -> dict[str, Patterns]:
        """Each candidate's view of the groups of rows that no candidate tells apart."""
        own = list(map(patterns_of, self.fits.values()))
        of_row, first = distinct_rows([patterns.of_row for patterns in own], len(own[0].of_row))
        joint = (Patterns(patterns.cells.take(patterns.of_row[first]), of_row) for patterns in own)
        return dict(zip(self.fits, joint, strict=True))


def reselect(ranking: Ranking, kind: str, average: bool, run: Run) -> "ComparisonBootstrap":
    """See `Comparison.bootstrap`."""
    kind = choose("bootstrap", kind, KINDS)
    patterns = ranking.patterns()
    source = resampler(ranking.fits[ranking.best], patterns[ranking.best], kind, run.seed)
    fits = ranking.fits.items()
    tasks = {n: refitter(fit, patterns[n], source, run, with_llf=True) for n, fit in fits}
    step = max(task.batcher.call_size for task in tasks.values())
    refits = run.map(lambda low, high: {n: task(low, high) for n, task in tasks.items()}, step)
    return ComparisonBootstrap(ranking, refits, kind, run, average=average)._announce()


class ComparisonBootstrap(PopsizeBootstrap):
    """A bootstrap that chose again in every replicate.

    `params` are the coefficients of the original winner's model, whichever won the replicate.

    Attributes:
        candidates: Each candidate's N in each replicate.
        winners: The name of each replicate's winner. A candidate that failed there cannot win.
        average: Whether `replicates` and `estimate` are weighted means over the candidates.
    """

    def __init__(
        self, ranking: Ranking, refits: Mapping[str, Replicates], kind: str, run: Run, average: bool
    ) -> None:
        names = list(ranking.fits)
        sizes = np.column_stack([refits[name].statistic for name in names])
        llf = np.column_stack([refits[name].value for name in names])
        scores = np.where(np.isnan(sizes), np.inf, ranking.scores(llf))
        chosen = winner(scores)
        values = averaged(scores, sizes) if average else sizes[np.arange(len(sizes)), chosen]
        super().__init__(ranking.fits[ranking.best], values, refits[ranking.best], kind, run, {})
        if average:
            self._size = replace(self._size, estimate=ranking.average)
        self.average = average
        self._ranking = ranking
        self._all_refits = refits
        self._shares = shares(scores) if average else np.eye(len(names))[chosen]
        self.candidates = pd.DataFrame(sizes, columns=names).rename_axis("replicate")
        labels = pd.Categorical.from_codes(np.where(np.isnan(values), -1, chosen), names)
        self.winners = pd.Series(labels, index=self.candidates.index, name="winner")

    @property
    def wins(self) -> pd.Series:
        """The number of replicates that each candidate won."""
        counts = self.winners.value_counts(sort=False).to_numpy()
        return pd.Series(counts, index=self.candidates.columns.rename("candidate"), name="wins")

    def _sizes_of(self, groups: Strata) -> list[PopulationSize]:
        sizes = super()._sizes_of(groups)
        if not self.average:
            return sizes
        fits = self._ranking.fits.values()
        each = [[size.estimate for size in sizes_of(fit, groups)] for fit in fits]
        means = averaged(self._ranking.scores(), np.transpose(each)).tolist()
        return [replace(size, estimate=mean) for size, mean in zip(sizes, means, strict=True)]

    def _candidates(self) -> Sequence[Candidate]:
        patterns = self._ranking.patterns()
        found = {
            name: Candidate(fit.family, patterns[name], self._all_refits[name], share)
            for (name, fit), share in zip(self._ranking.fits.items(), self._shares.T, strict=True)
        }
        return [found.pop(self._ranking.best), *found.values()]

    def _tables(self) -> list[Table]:
        rows = []
        for name, sizes in self.candidates.items():
            middle = amount(median(sizes.to_numpy()))
            lost = map(self._share, (np.isinf(sizes).sum(), sizes.isna().sum()))
            rows.append((str(name), self._share(self.wins[name]), middle, *lost))
        return [Table("Candidates", rows, ("", "won", "median N", "infinite", "failed"))]

    def _title(self) -> str:
        rule = "weighting" if self.average else "choosing"
        return f"{super()._title()}, {rule} by {self._ranking.criterion.upper()} in each replicate"

    def _remedy(self) -> str:
        infinite = np.isinf(self.candidates.to_numpy()) & (self._shares > 0)
        names = listing(self.candidates.columns[infinite.any(axis=0)])
        remedies = advice(self._fit, ["report a lower limit alone"], "best.popsize")
        return f"They come from {names}. {remedies}"

    def _notes(self, level: float) -> list[Note]:
        absent = self.candidates[self.winners.notna()].isna().mean()
        often = [f"{name} in {share:.1%}" for name, share in absent.items() if share >= _OFTEN]
        text = (
            f"Some candidates gave no estimate: {listing(often)} of the replicates. The others "
            "competed without them. Simplify or drop those candidates."
        )
        return [*([(text, ConvergenceWarning)] if often else []), *super()._notes(level)]
