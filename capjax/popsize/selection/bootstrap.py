"""Choosing among candidates, once or again in every bootstrap replicate."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from capjax.errors import ConvergenceWarning, choose, listing, warn, whole_number
from capjax.inference.intervals import percentile_interval
from capjax.inference.summary import Summary, Table, amount
from capjax.popsize.bootstrap.result import PopsizeBootstrap, bootstrap_interval, bootstrap_se
from capjax.popsize.bootstrap.run import anchor_of
from capjax.popsize.bootstrap.strata import Contender, Origins, blended_sizes
from capjax.popsize.schemes import KINDS, Patterns, patterns_of, resampler
from capjax.popsize.strata import as_strata, as_table, sizes_of
from capjax.resampling.cells import Refit
from capjax.resampling.run import Replicates
from capjax.runtime.devices import Devices, local_mesh
from capjax.runtime.progress import MOST_REPLICATES, as_seed, run_with_progress
from capjax.tables.merging import distinct_rows

if TYPE_CHECKING:
    from capjax.popsize.selection.compare import Comparison

TIE = 1e-3
"""Criteria this close are equal, so that rounding never chooses between equivalent models."""


def winner(scores: np.ndarray) -> Any:
    """The first candidate, along the last axis, that has the lowest criterion."""
    return (scores <= scores.min(axis=-1, keepdims=True) + TIE).argmax(axis=-1)


def weights(scores: np.ndarray) -> np.ndarray:
    """Akaike weights along the last axis. NaN where no criterion is finite."""
    with np.errstate(invalid="ignore"):
        support = np.exp((scores.min(axis=-1, keepdims=True) - scores) / 2)
    return support / support.sum(axis=-1, keepdims=True)


def averaged(scores: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The weighted mean of N. A weight below rounding adds nothing, even to an infinite N."""
    share = _felt(weights(scores))
    return (share * np.where(share > 0, sizes, 0.0)).sum(axis=-1)


def _felt(shares: np.ndarray) -> np.ndarray:
    return np.where(shares < np.finfo(float).eps, 0.0, shares)


def reselect(
    comparison: "Comparison",
    replicates: int,
    kind: str,
    average: bool,
    seed: int | None,
    batch_size: int | None,
    devices: Devices,
    progress: bool | None,
) -> "ComparisonBootstrap":
    """See `Comparison.bootstrap`."""
    total = whole_number("The number of replicates", replicates, 1, MOST_REPLICATES)
    kind, mesh, seed = choose("bootstrap", kind, KINDS), local_mesh(devices), as_seed(seed)
    fits = {name: comparison.fits[name] for name in comparison.ranked}
    patterns = _joint_patterns(comparison)
    source = resampler(comparison.best, patterns[comparison.best_name], kind, seed)
    tasks = {
        name: Replicates(
            fit._spec,
            patterns[name].cells,
            anchor_of(fit, nearby=False),
            source,
            mesh,
            batch_size,
        )
        for name, fit in fits.items()
    }

    def refit_all(low: int, high: int) -> dict[str, Refit]:
        return {name: task(low, high) for name, task in tasks.items()}

    step = max(task.batcher.call_size for task in tasks.values())
    refits = run_with_progress(refit_all, total, step, mesh, progress)
    return ComparisonBootstrap(
        comparison, refits, average=average, kind=kind, seed=seed, requested=total
    )._announce()


def _joint_patterns(comparison: "Comparison") -> dict[str, Patterns]:
    """Each ranked candidate's view of the groups of rows that no candidate tells apart."""
    own = [patterns_of(comparison.fits[name]) for name in comparison.ranked]
    of_row, first = distinct_rows([patterns.of_row for patterns in own], len(own[0].of_row))
    joint = (Patterns(patterns.cells.take(patterns.of_row[first]), of_row) for patterns in own)
    return dict(zip(comparison.ranked, joint, strict=True))


class ComparisonBootstrap(PopsizeBootstrap):
    """A bootstrap that chose again in every replicate.

    `params` are the coefficients of the original winner's model, whichever won the replicate.

    Attributes:
        candidates: Each candidate's N in each replicate.
        winners: The name of each replicate's winner. A candidate that failed there cannot win.
        average: Whether `replicates` and `estimate` are weighted means over the candidates.
    """

    def __init__(
        self, comparison: "Comparison", refits: Mapping[str, Refit], *, average: bool, **run: Any
    ) -> None:
        names, best = comparison.ranked, comparison.best
        sizes = np.column_stack([refits[name].population for name in names])
        llf = np.column_stack([refits[name].value for name in names])
        price = 2.0 if comparison.criterion == "aic" else math.log(best.nobs)
        n_free = np.array([comparison.fits[name].n_free for name in names])
        scores = np.where(np.isnan(sizes), np.inf, price * n_free - 2 * llf)
        chosen = winner(scores)
        values = averaged(scores, sizes) if average else sizes[np.arange(len(sizes)), chosen]
        super().__init__(best, values, refits[comparison.best_name].x, causes={}, **run)
        if average:
            self._size = replace(self._size, estimate=comparison.average)
        self.average, self._comparison = average, comparison
        self._coefficients = {name: refits[name].x for name in names}
        self._shares = _felt(weights(scores)) if average else np.eye(len(names))[chosen]
        self.candidates = pd.DataFrame(sizes, columns=names).rename_axis("replicate")
        labels = pd.Categorical.from_codes(np.where(np.isnan(values), -1, chosen), names)
        self.winners = pd.Series(labels, index=self.candidates.index, name="winner")

    @property
    def wins(self) -> pd.Series:
        """The number of replicates that each candidate won."""
        counts = self.winners.value_counts(sort=False).to_numpy()
        return pd.Series(counts, index=self.candidates.columns.rename("candidate"), name="wins")

    def strata(
        self, by: Any = None, *, interval: str = "percentile", level: float = 0.95
    ) -> pd.DataFrame:
        """The winner's `strata`, with standard errors and limits that allow for the choice."""
        comparison, patterns = self._comparison, _joint_patterns(self._comparison)
        groups = as_strata(self._fit._layout.sample, by)
        sizes = sizes_of(self._fit, groups)
        if self.average:
            each = [sizes_of(comparison.fits[name], groups) for name in comparison.ranked]
            estimates = np.array([[size.estimate for size in row] for row in each]).T
            means = averaged(comparison._scores.to_numpy(), estimates).tolist()
            sizes = [replace(size, estimate=mean) for size, mean in zip(sizes, means, strict=True)]
        contenders = [
            Contender(comparison.fits[name].family, patterns[name].cells, x, totals, shares)
            for (name, x), totals, shares in zip(
                self._coefficients.items(),
                self.candidates.to_numpy().T,
                self._shares.T,
                strict=True,
            )
        ]
        best = patterns[comparison.best_name]
        source = resampler(self._fit, best, self.kind, self.seed)
        origins = Origins(self._fit, best, groups, by_count=self.kind != "parametric")
        draws = np.where(
            np.isnan(self.replicates), np.nan, blended_sizes(contenders, source, origins).T
        )
        pairs = zip(draws, sizes, strict=True)
        limits = [bootstrap_interval(values, size, interval, level) for values, size in pairs]
        return as_table(groups, sizes, map(bootstrap_se, draws), limits)

    def summary(self, level: float = 0.95) -> Summary:
        """A report of the bootstrap and of each candidate's part in it, as text and as HTML."""
        report = super().summary(level)
        rows = [
            (
                str(name),
                self._count(self.wins[name]),
                amount(percentile_interval(sizes.to_numpy(), 1e-15)[0]),
                self._count(np.isinf(sizes).sum()),
                self._count(sizes.isna().sum()),
            )
            for name, sizes in self.candidates.items()
        ]
        table = Table("Candidates", rows, ("", "won", "median N", "infinite", "failed"))
        rule = "weighting" if self.average else "choosing"
        return Summary(
            f"{report.title}, {rule} by {self._comparison.criterion.upper()} in each replicate",
            [*report.tables, table],
            [*report.notes, *filter(None, [self._absent_note()])],
        )

    def _announce(self) -> Self:
        if note := self._absent_note():
            warn(note, ConvergenceWarning)
        return super()._announce()

    def _remedy(self) -> str:
        infinite = np.isinf(self.candidates.to_numpy()) & (self._shares > 0)
        names = listing(self.candidates.columns[infinite.any(axis=0)])
        return (
            f"They come from {names}. Report a lower limit alone, which "
            'best.popsize.interval("profile") also gives, or compare with penalty="jeffreys".'
        )

    def _absent_note(self) -> str:
        """Candidates that failed in enough replicates to move a limit."""
        shares = self.candidates[self.winners.notna()].isna().mean()
        often = [f"{name} in {share:.1%}" for name, share in shares.items() if share >= 0.01]
        if not often:
            return ""
        return (
            f"Some candidates gave no estimate: {listing(often)} of the replicates. The others "
            "competed without them. Simplify or drop those candidates."
        )
