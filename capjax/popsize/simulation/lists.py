"""The experiment in which a model of capture histories is true."""

from dataclasses import replace

import numpy as np
import pandas as pd

from capjax.inference.result import fit_of
from capjax.popsize.lists.estimator import ListsEstimator, describe_lists
from capjax.popsize.lists.fit import ListsFit
from capjax.popsize.lists.odds import ORDINARY_SIZE
from capjax.popsize.lists.refits import refitter
from capjax.popsize.lists.result import ListsResult
from capjax.popsize.lists.search.compare import ListsComparison, fit_model, search
from capjax.popsize.lists.search.estimator import SearchEstimator, as_bits, named_winners
from capjax.popsize.simulation.loop import (
    NO_SEED,
    Analysis,
    Attempt,
    Batches,
    Experiment,
    SampleResults,
    require_population,
    resized,
    true_size,
)
from capjax.popsize.size import PopulationSize
from capjax.resampling.refits import Refitter
from capjax.resampling.runs.fingerprint import Fingerprint
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import CellCounts, Resampler
from capjax.solvers.control import Control
from capjax.solvers.status import Status
from capjax.tables.histories.rows import HistoryRows
from capjax.typing import Array, Index, Mask


class ListsExperiment(Experiment):
    """Refit the true model to each sample; or after a search, whose winner is true, search it."""

    intervals = "lognormal", "normal", "profile"
    usual_intervals = "lognormal", "normal"  # A profile needs a fit of its own in each sample.

    def __init__(
        self, truth: ListsResult | ListsComparison, size: int | None, criterion: str
    ) -> None:
        self.chooses = isinstance(truth, ListsComparison)
        self.criterion = criterion
        self.usual_kind = "semiparametric" if self.chooses else "parametric"
        self._max_order = truth.max_order if isinstance(truth, ListsComparison) else 0
        self._true = fit_of(truth.best if isinstance(truth, ListsComparison) else truth).refreshed()
        self.name = f"the search by {criterion.upper()}" if self.chooses else self._true.model.name
        require_population(self._true, "Fit a simpler model, or merge lists.")
        estimator = ListsEstimator(self._true)
        size = true_size(size, self._true.size.estimate)
        self.source = resized(estimator.samples("parametric", NO_SEED), size)
        self._samples = estimator.decoded(self.source)

    def batches(self, source: Resampler, analysis: Analysis, run: Run) -> Batches | None:
        if "profile" in analysis.kinds:
            return None
        samples = replace(self._samples, source=source)
        return _ListsBatches(refitter(self._true, samples, run, ORDINARY_SIZE), analysis)

    def fit(self, drawn: CellCounts) -> Attempt:
        n_lists = self._true.model.n_lists
        if not drawn.counts.any():
            return Attempt(Status.INVALID_DATA, as_bits([(0,)], n_lists)[0] if self.chooses else -1)
        rows = self._rows(drawn)
        if not self.chooses:
            fit = ListsFit.of(self._true.model, rows, Control())
            return Attempt(fit.status, 0, ListsEstimator(fit) if fit.is_usable else None)
        found = search(rows.counts(), self.criterion, self._max_order)
        fit, (winner,) = fit_model(found.winner, rows), as_bits([found.winner], n_lists)
        return Attempt(fit.status, winner, SearchEstimator(found, fit) if fit.is_usable else None)

    def winners(self, codes: Array, failed: Mask) -> pd.Categorical:
        return named_winners(codes, failed, self._true.rows.lists)

    def describe_models(self) -> Fingerprint:
        return {**describe_lists(self._true), "the highest order": str(self._max_order)}

    def _rows(self, drawn: CellCounts) -> HistoryRows:
        """Make a row of each cell. Its pattern keeps the number that the true model gave it."""
        rows, cells = self._true.rows, self._samples.cells(drawn)
        like = rows.first_of_pattern[cells.pattern]
        return replace(
            rows,
            frame=rows.frame.iloc[like],
            kept=np.ones(len(like), dtype=bool),
            weights=cells.weight,
            histories=cells.histories,
            covariates={name: values[like] for name, values in rows.covariates.items()},
            pattern=cells.pattern,
        )


class _ListsBatches:
    """Settles the samples that have an interior maximum."""

    def __init__(self, refits: Refitter, analysis: Analysis) -> None:
        self._refits = refits
        self._analysis = analysis
        self.plan = refits.plan

    def __call__(self, low: int, high: int) -> tuple[SampleResults, Index]:
        found, (kinds, level, *_) = self._refits(low, high), self._analysis
        seen, estimate, se = found.statistic.T
        sizes = map(PopulationSize, estimate.tolist(), se.tolist(), seen.tolist())
        limits = np.array([[size.interval(kind, level) for kind in kinds] for size in sizes])
        winner = np.zeros(len(seen), dtype=np.int64)
        unsettled = np.flatnonzero(np.isnan(se))
        return SampleResults(seen, estimate, se, found.status, winner, limits), unsettled
