"""A bootstrap of coefficients, for any model: the runner and its result."""

from collections.abc import Callable, Hashable
from typing import Any, Self

import numpy as np
import pandas as pd

from capjax.errors import BoundaryWarning, ConvergenceWarning, choose, listing, warn, whole_number
from capjax.inference.intervals import critical_value, percentile_interval
from capjax.inference.summary import Summary, Table
from capjax.runtime.batching import Batcher, Member
from capjax.runtime.devices import Devices, local_mesh, replicate
from capjax.runtime.progress import MOST_REPLICATES, as_seed, run_with_progress
from capjax.solvers.status import Status


class CoefficientBootstrap:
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
        coefficients: np.ndarray,
        codes: np.ndarray,
        *,
        kind: str,
        seed: int,
        requested: int,
    ) -> None:
        self.estimate, self.kind, self.seed = estimate, kind, seed
        self.interrupted, self._codes = len(codes) < requested, codes
        self._kept = np.isin(codes, [Status.CONVERGED.code, Status.BOUNDARY.code])
        self._kept &= ~np.isnan(coefficients).all(axis=1)
        self._values = np.where(self._kept[:, None], coefficients, np.nan)

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients of each replicate: NaN if its fit failed."""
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
        """The number of replicates with no finite maximum. Statistics count them."""
        return int((self._kept & (self._codes == Status.BOUNDARY.code)).sum())

    @property
    def se(self) -> pd.Series:
        """The standard deviation of each coefficient. It is infinite if any replicate is."""
        values = self.params
        infinite = np.isinf(values)
        return values.mask(infinite).std().mask(infinite.any(), np.inf)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the replicates, which `with_cov` accepts."""
        values = self.params
        return values.mask(np.isinf(values) | np.isinf(values).any()).cov()

    def interval(self, kind: str = "percentile", level: float = 0.95) -> pd.DataFrame:
        """Confidence limits `low` and `high` for each coefficient.

        Args:
            kind: "percentile"; "basic", which reflects the percentiles about the estimate; or
                "normal" with the bootstrap's standard error.
            level: The confidence level.
        """
        kind = choose("interval", kind, ("percentile", "basic", "normal"))
        centre = self.estimate.to_numpy()[:, None]
        if kind == "normal":
            margin = critical_value(level) * self.se.to_numpy()
            limits = centre + np.column_stack([-margin, margin])
        else:
            limits = np.array([percentile_interval(column, level) for column in self._values.T])
        if kind == "basic":  # Reflection must not hide an infinite limit.
            limits = np.where(np.isinf(limits), limits, 2 * centre - limits[:, ::-1])
        return pd.DataFrame(limits, index=self.estimate.index, columns=["low", "high"])

    def summary(self, level: float = 0.95) -> Summary:
        """A report of the bootstrap, as text and as HTML."""
        facts = {
            "Replicates": f"{len(self._codes):,} (seed {self.seed})",
            "At a boundary": f"{self.n_boundary:,}",
            "Failed": f"{self.n_failed:,}",
        }
        frame = self.interval(level=level)
        frame.insert(0, "se", self.se)
        frame.insert(0, "estimate", self.estimate)
        frame.index = pd.Index([": ".join(map(str, np.atleast_1d(n))) for n in frame.index])
        heading = f"Coefficients, with {100 * level:.4g}% percentile intervals"
        tables = [Table.of_facts("", facts), Table.of_frame(heading, frame)]
        notes = [self._boundary_note(), self._failed_note(), "Interrupted." * self.interrupted]
        return Summary(f"{self.kind.capitalize()} bootstrap", tables, [n for n in notes if n])

    def __repr__(self) -> str:
        return (
            f"<{self.kind.capitalize()} bootstrap: {len(self._codes):,} replicates, "
            f"{self.n_failed:,} failed>"
        )

    def _announce(self) -> Self:
        if note := self._boundary_note():
            warn(note, BoundaryWarning)
        if note := self._failed_note():
            warn(note, ConvergenceWarning)
        return self

    def _boundary_note(self) -> str:
        if not self.n_boundary:
            return ""
        return (
            f"{self.n_boundary:,} of {len(self._codes):,} replicates have no finite maximum. They "
            "count as extreme values, so trust the percentile interval and not the standard error."
        )

    def _failed_note(self) -> str:
        if not self.n_failed:
            return ""
        ends = listing(self.status[~self._kept].unique())
        return (
            f"{self.n_failed:,} of {len(self._codes):,} replicates could not be fitted ({ends}). "
            "They are NaN in `params` and left out of the intervals, which may bias them."
        )


def case_rows(rng: np.random.Generator, rows: int) -> np.ndarray:
    """The rows of one case resample."""
    return rng.integers(rows, size=rows)


def case_counts(rng: np.random.Generator, rows: int) -> np.ndarray:
    """How often each row occurs in that same resample, as float64 weights."""
    return np.bincount(case_rows(rng, rows), minlength=rows).astype(np.float64)


def run_bootstrap(
    member: Member,
    settings: Hashable,
    shared: Any,
    draw: Callable[[np.random.Generator], Any],
    estimate: pd.Series,
    *,
    bytes_each: int,
    replicates: int,
    kind: str = "case",
    seed: int | None = None,
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> CoefficientBootstrap:
    """Refit many resamples in `vmap`-ed batches, and warn of those that did not converge.

    Args:
        member: A module-level JAX function `member(settings, shared, drawn)` that returns one
            replicate's coefficients and its status code. At a boundary the coefficients are kept,
            and may be infinite; with any other status but converged they become NaN.
        settings: What is compiled in.
        shared: The arrays that all replicates use.
        draw: Makes one replicate's array on the host, such as `case_counts`. The generator of
            replicate i depends only on the seed and on i.
        estimate: The original coefficients, with their labels.
        bytes_each: Roughly the working memory of one refit.
    """
    total = whole_number("The number of replicates", replicates, 1, MOST_REPLICATES)
    mesh, chosen = local_mesh(devices), as_seed(seed)
    batcher, shared = (
        Batcher(member, settings, mesh, bytes_each, batch_size),
        replicate(shared, mesh),
    )

    def task(low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
        seeds = (np.random.SeedSequence(chosen, spawn_key=(i,)) for i in range(low, high))
        return tuple(batcher(shared, np.stack([draw(np.random.default_rng(s)) for s in seeds])))

    coefficients, codes = run_with_progress(task, total, batcher.call_size, mesh, progress)
    return CoefficientBootstrap(
        estimate, coefficients, codes, kind=kind, seed=chosen, requested=total
    )._announce()
