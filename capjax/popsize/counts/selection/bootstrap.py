"""Choosing among candidates again in every bootstrap replicate."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from capjax.errors import ConvergenceWarning, choose, listing
from capjax.inference.bootstrap.fingerprints import describe_scheme
from capjax.inference.bootstrap.result import Note
from capjax.inference.intervals import median
from capjax.popsize.bootstrap.study import describe_candidates, describe_population
from capjax.popsize.counts.causes import Causes, causes_of, named_causes
from capjax.popsize.counts.checks.comparison import misfit_notes
from capjax.popsize.counts.checks.limits import penalty_notes
from capjax.popsize.counts.estimator import PopsizeBootstrap
from capjax.popsize.counts.reasons import advice
from capjax.popsize.counts.refits import Candidate, combined
from capjax.popsize.counts.schemes import KINDS, Patterns, resampler
from capjax.popsize.counts.selection.ranking import Ranking, Refits
from capjax.popsize.criteria import averaged, winner
from capjax.popsize.size import PopulationSize
from capjax.popsize.strata import Strata, sizes_of
from capjax.report.summary import Table, amount
from capjax.resampling.runs.fingerprint import Fingerprint
from capjax.resampling.runs.request import Request
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler
from capjax.solvers.solution import has_status
from capjax.solvers.status import BELOW_TARGET

_OFTEN = 0.01  # A candidate that is absent from this share of the replicates can move a limit.


def reselect(ranking: Ranking, kind: str, average: bool, request: Request) -> "ComparisonBootstrap":
    """See `Comparison.bootstrap`."""
    kind = choose("bootstrap", kind, KINDS)
    run = request.start(partial(_describe, ranking, kind, average))
    source = _source(ranking, kind, run.seed)
    refits = ranking.refits(source, run, to_the_end=ranking.fits if average else [ranking.best])
    return ComparisonBootstrap(ranking, refits, kind, run, average=average)._announce()


def _describe(ranking: Ranking, kind: str, average: bool) -> Fingerprint:
    return {
        **describe_scheme("a weighted mean of N" if average else "the winner's N", kind),
        "the criterion": ranking.criterion,
        **describe_candidates({n: describe_population(fit) for n, fit in ranking.fits.items()}),
        "the winner": ranking.best,
    }


def _source(ranking: Ranking, kind: str, seed: int) -> Resampler:
    return resampler(ranking.fits[ranking.best], ranking.patterns()[ranking.best], kind, seed)


class ComparisonBootstrap(PopsizeBootstrap):
    """A bootstrap that chose again in every replicate.

    `params` are the coefficients of the original winner's model, whichever won the replicate.

    Attributes:
        winners: The name of each replicate's winner. A candidate that failed there cannot win.
        average: Whether `replicates` and `estimate` are weighted means over the candidates.
    """

    def __init__(
        self, ranking: Ranking, refits: Refits, kind: str, run: Run, average: bool
    ) -> None:
        parts = dict(zip(ranking.fits, ranking.candidates(refits, average=average), strict=True))
        values = combined(list(parts.values()))
        own = {name: causes_of(part) for name, part in parts.items()}
        causes = Causes.joined(own.values(), np.isinf(values).sum())
        super().__init__(
            ranking.fits[ranking.best], values, refits[ranking.best], kind, run, causes
        )
        if average:
            self._size = replace(self._size, estimate=ranking.average)
        self.average = average
        self._ranking = ranking
        self._parts = parts
        self._own_causes = own
        chosen = np.where(np.isnan(values), -1, winner(ranking.scores_in(refits)))
        labels = pd.Categorical.from_codes(chosen, pd.Index(parts))
        self.winners = pd.Series(labels, name="winner").rename_axis("replicate")

    @cached_property
    def candidates(self) -> pd.DataFrame:
        """Each candidate's N in each replicate.

        A slow family's refit stops where it cannot win, so the first use of this finishes those.
        """
        sizes = {name: part.refits.statistic for name, part in self._parts.items()}
        if unfinished := [name for name in sizes if self._gave_up(name).any()]:
            source = _source(self._ranking, self.kind, self.seed)
            found = self._ranking.refits(source, self._aside(self._count), to_the_end=unfinished)
            for name in unfinished:
                sizes[name] = np.where(self.winners == name, sizes[name], found[name].statistic)
        return pd.DataFrame(sizes).rename_axis("replicate")

    @property
    def wins(self) -> pd.Series:
        """The number of replicates that each candidate won."""
        counts = self.winners.value_counts(sort=False).to_numpy()
        return pd.Series(counts, index=pd.Index(self._parts, name="candidate"), name="wins")

    def _gave_up(self, name: str) -> np.ndarray:
        return np.asarray(has_status(self._parts[name].refits.status, BELOW_TARGET))

    def _failed(self, name: str) -> np.ndarray:
        return np.isnan(self._parts[name].refits.statistic) & ~self._gave_up(name)

    def _sizes_of(self, groups: Strata) -> list[PopulationSize]:
        sizes = super()._sizes_of(groups)
        if not self.average:
            return sizes
        fits = self._ranking.fits.values()
        each = [[size.estimate for size in sizes_of(fit, groups)] for fit in fits]
        means = averaged(self._ranking.scores(), np.transpose(each)).tolist()
        return [replace(size, estimate=mean) for size, mean in zip(sizes, means, strict=True)]

    def _patterns(self) -> Patterns:
        return self._parts[self._ranking.best].patterns

    def _candidates(self) -> Sequence[Candidate]:
        return list(self._parts.values())

    def _refit(self, source: Resampler, run: Run) -> Sequence[Candidate]:
        ranking = self._ranking
        refits = ranking.refits(source, run, to_the_end=ranking.fits if self.average else ())
        return ranking.candidates(refits, average=self.average)

    def _tables(self) -> list[Table]:
        rows = []
        for name, part in self._parts.items():
            won = part.refits.statistic[self.winners == name]
            middle = amount(median(won)) if won.size else "-"
            lost = map(self._share, (np.isinf(won).sum(), self._failed(name).sum()))
            rows.append((name, self._share(won.size), middle, *lost))
        return [Table("Candidates", rows, ("", "won", "median N there", "infinite", "failed"))]

    def _title(self) -> str:
        rule = "weighting" if self.average else "choosing"
        return f"{super()._title()}, {rule} by {self._ranking.criterion.upper()} in each replicate"

    def _remedy(self) -> str:
        sources = []
        for name, causes in sorted(self._own_causes.items(), key=lambda pair: -pair[1].total):
            if causes.total:
                named = named_causes(self._ranking.fits[name], causes, brief=True)
                share = f"{causes.total / self.n_infinite:.0%}"
                sources.append(f"{name} ({share}{f', mainly by {named}' * bool(named)})")
        remedies = advice(self._fit, ["report a lower limit alone"], "best.popsize")
        return f"They come from {listing(sources, len(sources))}. {remedies}"

    def _notes(self, level: float) -> list[Note]:
        usable = self.winners.notna().to_numpy()
        absent = {name: self._failed(name)[usable].mean() for name in self._parts if usable.any()}
        often = [f"{name} in {share:.1%}" for name, share in absent.items() if share >= _OFTEN]
        text = (
            f"Some candidates gave no estimate: {listing(often)} of the replicates. The others "
            "competed without them. Simplify or drop those candidates."
        )
        return [*([(text, ConvergenceWarning)] if often else []), *super()._notes(level)]

    def _remarks(self) -> list[str]:
        ranking = self._ranking
        return [*misfit_notes(ranking.fits, ranking.best), *penalty_notes(self._fit)]
