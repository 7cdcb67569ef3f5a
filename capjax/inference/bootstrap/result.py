"""What the results of all bootstraps share, and the bootstrap of any model's coefficients."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from capjax.errors import BoundaryWarning, CapjaxWarning, ConvergenceWarning, choose, listing, warn
from capjax.inference.bootstrap.bca import Jackknifed, bca_intervals
from capjax.inference.fit import Fit, flat_names
from capjax.inference.intervals import Interval, critical_value, percentile_interval, tail_share
from capjax.report.summary import Summary, Table
from capjax.resampling.jackknife import Jackknife
from capjax.resampling.refits import Refitter
from capjax.resampling.rows import Draws, RowSampler, case_draws, cluster_draws
from capjax.resampling.runs.run import Run
from capjax.runtime.pickling import Picklable
from capjax.solvers.solution import has_status
from capjax.solvers.status import CONCLUSIVE, Status
from capjax.tables.merging import distinct_rows
from capjax.typing import Array, Index, PerCell, PerReplicate

Note = tuple[str, type[CapjaxWarning]]


def bootstrap_se(replicates: PerReplicate) -> float:
    """Return the standard deviation of the replicates that are not NaN. One infinite decides it."""
    values = replicates[~np.isnan(replicates)]
    if np.isinf(values).any():
        return math.inf
    return float(values.std(ddof=1)) if len(values) > 1 else math.nan


def basic_interval(replicates: PerReplicate, estimate: float, level: float) -> Interval:
    """Reflect the percentiles about the estimate. An infinite one stays on its own side."""
    low, high = percentile_interval(replicates, level)
    lower = low if math.isinf(low) else 2 * estimate - high
    upper = high if math.isinf(high) else 2 * estimate - low
    return lower, upper


class Bootstrap(Picklable, ABC):
    """What the bootstraps of N and of coefficients share. The run finished `count` replicates."""

    _n_clusters = 0  # If those are what it resamples.

    def __init__(self, count: int, kind: str, run: Run) -> None:
        self._count = count
        self._interruption = run.interruption(count)
        self._batch_size = run.batch_size
        self._progress = run.progress
        self.kind = kind
        self.seed = run.seed
        self.interrupted = count < run.total

    def _announce(self) -> Self:
        for note, category in self._notes(0.95):
            warn(note, category)
        return self

    def _local_run(self, total: int = 1) -> Run:
        """Plan further refits, which one process of a cluster may ask for by itself."""
        run = Run.of(total, self.seed, self._batch_size, progress=self._progress)
        return run._replace(noun="refit", is_divisible=False)

    @abstractmethod
    def _notes(self, level: float) -> list[Note]:
        """Return the warnings, which the summary repeats."""

    def _summary(
        self,
        facts: dict[str, str],
        tables: list[Table],
        level: float,
        rule: str = "",
        remarks: Sequence[str] = (),
    ) -> Summary:
        notes = [*(note for note, _ in self._notes(level)), *remarks]
        if self.interrupted:
            notes.append(self._interruption)
        facts = {**facts, "Replicates": f"{self._count:,} (seed {self.seed})"}
        title = self._title + (rule and f", {rule} in each replicate")
        return Summary(title, [Table.of_facts("", facts), *tables], notes)

    @property
    def _title(self) -> str:
        clusters = f" of {self._n_clusters:,} clusters" if self._n_clusters else ""
        return f"{self.kind.capitalize()} bootstrap{clusters}"

    def _of_all(self, count: int) -> str:
        return f"{count:,} of {self._count:,} replicates"


class CoefficientBootstrap(Bootstrap):
    """Bootstrap replicates of a model's coefficients. None is ever redrawn or clipped.

    Attributes:
        estimate: The coefficients from the original data.
        kind: The resampling scheme.
        seed: The seed that reproduces the replicates.
        interrupted: Whether Ctrl-C ended the run early.
    """

    def __init__(
        self,
        estimate: pd.Series,
        coefficients: Array,
        codes: Index,
        kind: str,
        run: Run,
        jackknife: Callable[[Run], Jackknifed],
        n_clusters: int = 0,
    ) -> None:
        super().__init__(len(codes), kind, run)
        self._n_clusters = n_clusters
        self.estimate = estimate
        self._codes = codes
        self._jackknife = jackknife
        self._kept = has_status(codes, *CONCLUSIVE) & ~np.isnan(coefficients).all(axis=1)
        self._values = np.where(self._kept[:, None], coefficients, np.nan)

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients of each replicate: NaN if its fit failed or does not determine them."""
        return pd.DataFrame(self._values, columns=self.estimate.index).rename_axis("replicate")

    @property
    def status(self) -> pd.Series:
        """How the fit of each replicate ended."""
        names = pd.Categorical.from_codes(self._codes, pd.Index([str(s) for s in Status]))
        return pd.Series(names, name="status").rename_axis("replicate")

    @property
    def n_failed(self) -> int:
        """The number of replicates whose fit failed. Statistics leave them out."""
        return int((~self._kept).sum())

    @property
    def n_boundary(self) -> int:
        """The number of replicates with no interior maximum. Statistics count them."""
        return int((self._kept & has_status(self._codes, Status.BOUNDARY)).sum())

    @property
    def se(self) -> pd.Series:
        """The standard deviation of each coefficient. It is infinite if any replicate is."""
        return pd.Series(list(map(bootstrap_se, self._values.T)), index=self.estimate.index)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the replicates, which `with_cov` accepts."""
        values = self.params
        return values.mask(np.isinf(values) | np.isinf(values).any()).cov()

    def interval(self, kind: str = "percentile", level: float = 0.95) -> pd.DataFrame:
        """Return the confidence limits `low` and `high` for each coefficient.

        Args:
            kind: "percentile"; "bca", which corrects the percentiles for bias and skew, and first
                refits without each unit or cluster; "basic", which reflects the percentiles about
                the estimate; or "normal" with the bootstrap's standard error.
            level: The confidence level.
        """
        kind = choose("interval", kind, ("percentile", "bca", "basic", "normal"))
        tail_share(level)

        def limits(values: PerReplicate, estimate: float) -> Interval:
            if kind == "normal":
                margin = critical_value(level) * bootstrap_se(values)
                return estimate - margin, estimate + margin
            if kind == "basic":
                return basic_interval(values, estimate, level)
            return percentile_interval(values, level)

        if kind == "bca":
            names = list(self._names())
            table = bca_intervals(self._values, list(self.estimate), self._jackknifed, names, level)
        else:
            table = list(map(limits, self._values.T, self.estimate))
        return pd.DataFrame(table, index=self.estimate.index, columns=["low", "high"])

    def summary(self, level: float = 0.95) -> Summary:
        """Report the bootstrap, to print or to publish."""
        frame = self.interval(level=level)
        frame.insert(0, "se", self.se)
        frame.insert(0, "estimate", self.estimate)
        frame.index = self._names()
        table = Table.of_frame(f"Coefficients, with {100 * level:.4g}% percentile intervals", frame)
        facts = {"At a boundary": f"{self.n_boundary:,}", "Failed": f"{self.n_failed:,}"}
        return self._summary(facts, [table.abridged("interval()")], level)

    def __repr__(self) -> str:
        counts = f"{self._count:,} replicates, {self.n_failed:,} failed"
        return f"<{self._title}: {counts}>"

    @cached_property
    def _jackknifed(self) -> Jackknifed:
        return self._jackknife(self._local_run())

    def _names(self) -> pd.Index:
        return pd.Index(flat_names(self.estimate.index))

    def _notes(self, level: float) -> list[Note]:
        notes: list[Note] = []
        if infinite := int(np.isinf(self._values).any(axis=1).sum()):
            text = (
                f"{self._of_all(infinite)} have no finite maximum. They count as extreme values, "
                "so trust the percentile interval and not the standard error."
            )
            notes.append((text, BoundaryWarning))
        if limiting := self.n_boundary - infinite:
            text = (
                f"{self._of_all(limiting)} end on a boundary at which the coefficients are finite. "
                "They count as they are, and the percentile interval allows for them."
            )
            notes.append((text, BoundaryWarning))
        if (lacking := np.isnan(self._values[self._kept])).any():
            text = (
                f"{self._of_all(int(lacking.any(axis=1).sum()))} do not determine "
                f"{listing(self._names()[lacking.any(axis=0)])}, as when a resample lacks a rare "
                "level. Those are NaN in `params` and left out of the intervals."
            )
            notes.append((text, ConvergenceWarning))
        if self.n_failed:
            text = (
                f"{self._of_all(self.n_failed)} could not be fitted "
                f"({listing(self.status[~self._kept].unique())}). They are NaN in `params` and "
                "left out of the intervals, which may bias them."
            )
            notes.append((text, ConvergenceWarning))
        return notes


def bootstrap_coefficients(
    fit: Fit, sampler: RowSampler, jackknife: Callable[[Run], Jackknifed], kind: str = "case"
) -> CoefficientBootstrap:
    """Refit the sampler's problems, and warn of failures. Only a BCa interval calls `jackknife`."""
    values, status = refit_coefficients(fit, sampler)
    estimate = pd.Series(fit.coefficients, index=fit.coordinates.index)
    boot = CoefficientBootstrap(
        estimate, values, status, kind, sampler.run, jackknife, fit.n_clusters
    )
    return boot._announce()


def resampled_cases(fit: Fit, seed: int, n_cells: int) -> Draws:
    """Draw the cells' weights in resamples of a fit's clusters, or else of its units."""
    rows = fit.rows
    present = rows.frequency > 0
    cell, frequency, weight = (v[present] for v in (fit.cell_of_row, rows.frequency, rows.weights))
    if fit.clusters is None:
        return case_draws(seed, frequency, cell, weight / frequency, n_cells)
    return cluster_draws(seed, fit.clusters[present], cell, weight, n_cells)


def refit_coefficients(fit: Fit, sampler: RowSampler) -> tuple[Array, Index]:
    """Return the coefficients and status of each sample, whose x may be longer than the fit's."""
    matrix = np.pad(fit.coordinates.matrix, ((0, 0), (0, len(sampler.x) - len(fit.solution.x))))
    found = Refitter(sampler.problem, matrix, sampler, sampler.run).run()
    return found.estimates(), found.status


def jackknife_coefficients(
    fit: Fit, case_sampler: Callable[[Run], RowSampler], run: Run
) -> Jackknifed:
    """Leave out each cluster or unit, by the case bootstrap's program. Like units share a refit."""
    rows, cell = fit.rows, fit.cell_of_row
    owner: Index
    if fit.clusters is None:
        each = rows.weights / rows.frequency.clip(min=1)
        kind_of_row, first = distinct_rows([cell, each], len(each))
        owner, cell, weight = np.arange(len(first)), cell[first], each[first]
        jackknife = Jackknife.of(np.bincount(kind_of_row, rows.frequency))
    else:
        owner, weight = fit.clusters, rows.weights
        jackknife = Jackknife.of(np.ones(fit.n_clusters))

    def weights(i: int) -> PerCell:
        return np.bincount(cell, jackknife.counts(i, i + 1)[0][owner] * weight)

    sampler = replace(case_sampler(run._replace(total=len(jackknife.repeats))), draw=weights)
    return Jackknifed(refit_coefficients(fit, sampler)[0], jackknife.repeats)
