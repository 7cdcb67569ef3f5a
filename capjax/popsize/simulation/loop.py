"""The one simulation loop: it does for each simulated sample what a user would do with data."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from capjax.errors import InputError, whole_number, withholding_warnings
from capjax.inference.bootstrap.fingerprints import describe_scheme
from capjax.inference.intervals import Interval
from capjax.popsize.bootstrap import PopsizeBootstrap
from capjax.popsize.estimator import Estimator
from capjax.popsize.size import SizedFit, interval_or_nan
from capjax.remedies import setting
from capjax.resampling.runs.fingerprint import Fingerprint, checksums, close_to
from capjax.resampling.runs.parts import Columns
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import CellCounts, Resampler, SampleSize
from capjax.runtime.batching import Plan
from capjax.solvers.status import Status
from capjax.typing import Array, Float, Index, Mask

BOOTSTRAP_INTERVALS = ("percentile", "bca", "basic")
NO_SEED = 0  # A truth's seed, until a checkpoint or another process supplies the real one.

_LAW_ERROR = 1e-6  # The law may come from an estimate, and its table end a count sooner or later.
_MOST_MEMBERS = 10**18
_MOST_SEEN = 10**10  # Beyond this, the rounding of a law's probabilities is worth whole units.
_MOST_IN_TAILS = 100_000  # Of one sample, which then takes seconds.
_UNKNOWN = math.nan, math.nan


class Analysis(NamedTuple):
    """The intervals that are computed in each sample."""

    kinds: list[str]
    level: float
    scheme: str  # The kind of bootstrap, if an interval needs one.
    replicates: int

    @property
    def bootstraps(self) -> bool:
        """Whether each sample needs a bootstrap."""
        return not set(self.kinds).isdisjoint(BOOTSTRAP_INTERVALS)


class SampleResults(NamedTuple):
    """The results of each sample. Checkpoints store these fields by name."""

    seen: Array
    estimate: Array
    se: Array
    status: Index
    winner: Array  # The candidate that gave the estimate, as the experiment encodes it.
    limits: Float[Array, "samples intervals 2"]


class Attempt(NamedTuple):
    """How the fit of one sample ended. Without an N, it has no estimator."""

    status: Status
    winner: Array | int
    estimator: Estimator | None = None


class Batches(Protocol):
    """Analyses many samples in one compiled program."""

    plan: Plan

    def __call__(self, low: int, high: int) -> tuple[SampleResults, Index]:
        """Analyse a range of samples, and locate any that need a fit of their own."""


class Experiment(ABC):
    """A population of known size, and the way in which its samples are fitted.

    Attributes:
        source: The stream of its samples.
        name: The estimator, as a summary calls it.
        criterion: What chooses among candidates, if it `chooses`.
        intervals: The kinds that a fit offers without a bootstrap.
        usual_intervals: Those that are computed by default.
        usual_kind: The default scheme of a sample's bootstrap.
    """

    source: Resampler
    name: str
    chooses: bool
    criterion: str
    intervals: tuple[str, ...]
    usual_intervals: tuple[str, ...]
    usual_kind: str

    @abstractmethod
    def fit(self, drawn: CellCounts) -> Attempt:
        """Fit one sample as if it were data."""

    @abstractmethod
    def winners(self, codes: Array, failed: Mask) -> pd.Categorical:
        """Name the `winner` of each attempt."""

    @abstractmethod
    def describe_models(self) -> Fingerprint:
        """Identify what is fitted to a checkpoint and to other processes."""

    def fingerprint(self, analysis: Analysis) -> Fingerprint:
        """Identify the study. The truth is known by the moments of 1 / y in each pattern."""
        law, size = self.source.law, self.source.size
        moments = (np.bincount(law.pattern, law.probability / np.abs(law.y) ** k) for k in range(3))
        return {
            **describe_scheme("simulated samples", analysis.scheme),
            "the true size": str(int(size.population)),
            "the share that is seen": close_to(size.mean / size.population, _LAW_ERROR),
            "the true law": checksums(moments, _LAW_ERROR),
            "the intervals": "; ".join(analysis.kinds),
            "the level": close_to(analysis.level, 1e-12),
            "the criterion": self.criterion,
            "the replicates of a sample": str(analysis.replicates),
            **self.describe_models(),
        }

    @abstractmethod
    def batches(self, source: Resampler, analysis: Analysis, run: Run) -> Batches | None:
        """Return a quicker route for one model and its own intervals, if there is one."""

    def simulate(self, analysis: Analysis, run: Run) -> SampleResults:
        """Draw and analyse the samples of the run. Those that no batch settles go one by one."""
        source = replace(self.source, seed=run.seed)
        is_simple = not (self.chooses or analysis.bootstraps)
        batches = self.batches(source, analysis, run) if is_simple else None

        def alone(sample: int, _: int = 0) -> Columns:
            found = self._analysed(source.tally(sample, sample + 1), analysis, run, sample)
            arrays = (np.array([value]) for value in found)
            return dict(zip(SampleResults._fields, arrays, strict=True))

        if batches is None:
            return SampleResults(**run.map(alone, 1))

        def together(low: int, high: int) -> Columns:
            found, unsettled = batches(low, high)
            columns = {name: np.array(values) for name, values in found._asdict().items()}
            for i in unsettled.tolist():
                for name, (value,) in alone(low + i).items():
                    columns[name][i] = value
            return columns

        return SampleResults(**run.map(together, batches.plan.size, batches.plan.host_bytes))

    def _analysed(self, drawn: CellCounts, analysis: Analysis, run: Run, sample: int) -> tuple:
        """Return the fields of `SampleResults` for one sample."""
        status, winner, estimator = self.fit(drawn)
        size, limits = _UNKNOWN, [_UNKNOWN] * len(analysis.kinds)
        if estimator is not None:
            (seed,) = np.random.SeedSequence(run.seed, spawn_key=(4, sample)).generate_state(1)
            inner = Run(analysis.replicates, int(seed), None, run.mesh, False, is_divisible=False)
            size = estimator.size.estimate, estimator.size.se
            limits = _limits(estimator, analysis, inner)
        return float(drawn.counts.sum()), *size, status.code, winner, limits


def require_population(fit: SizedFit, remedy: str) -> None:
    """Refuse a truth whose N is not finite, or whose samples would be unlike its data."""
    if fit.rows.gaps or fit.clusters is not None:
        raise InputError(
            "Simulated units are complete and independent, so they say nothing of a fit with gaps "
            f"or clusters. Simulate from a fit without `with_cov`, or with {setting('subset')} for "
            "its complete rows."
        )
    if not math.isfinite(fit.size.estimate):
        raise InputError(f"A fit without a finite N cannot serve as the truth. {remedy}")


def true_size(size: int | None, default: float) -> int:
    """Return the whole number of members: `size`, or else the default rounded."""
    return whole_number("size", round(default) if size is None else size, 1, _MOST_MEMBERS)


def resized(source: Resampler, size: int) -> Resampler:
    """Give a parametric stream `size` members, unless their counts would take too long to draw."""
    seen = size * source.size.mean / source.size.population
    far = seen * source.law.in_tails
    if (excess := max(seen / _MOST_SEEN, far / _MOST_IN_TAILS)) > 1:
        cause = f"{seen:,.0f} observed units"
        if seen <= _MOST_SEEN:
            cause = f"{far:,.0f} counts so far out in the tail that each is drawn by itself"
        raise InputError(
            f"A population of {size:,} is too large to simulate, as a sample would hold about "
            f"{cause}. Pass a `size` below {int(size / excess):,}."
        )
    return replace(source, size=SampleSize(size, seen))


def _limits(estimator: Estimator, analysis: Analysis, run: Run) -> list[Interval]:
    """Compute each interval. A sample without one is a miss, and not the end of the study."""
    kinds, level = analysis.kinds, analysis.level
    own = [kind for kind in kinds if kind not in BOOTSTRAP_INTERVALS]
    limits = {kind: interval_or_nan(estimator.size, kind, level) for kind in own}
    if analysis.bootstraps:
        with withholding_warnings():
            try:
                source = estimator.samples(analysis.scheme, run.seed)
            except InputError:  # This sample's fit cannot be simulated from.
                return [limits.get(kind, _UNKNOWN) for kind in kinds]
            boot = PopsizeBootstrap(estimator, analysis.scheme, run, source)
            limits |= {kind: boot.interval(kind, level) for kind in kinds if kind not in own}
    return [limits[kind] for kind in kinds]
