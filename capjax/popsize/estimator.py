"""`Estimator`: a rule that turns samples into N. Bootstraps, jackknives and simulations use it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Generic, NamedTuple

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing
from capjax.popsize.sampling.streams import DesignedSamples, is_designed
from capjax.popsize.sampling.variance import Sampling
from capjax.popsize.size import PopulationSize
from capjax.popsize.strata import Strata
from capjax.resampling.jackknife import MOST_SAMPLES, JackknifeSamples
from capjax.resampling.multinomial import CellProbabilities
from capjax.resampling.runs.fingerprint import Fingerprint
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler, SampleSize
from capjax.tables.merging import distinct_rows
from capjax.tolerances import DIVERGED
from capjax.typing import Array, Index, Mask, Number, PerCell, PerReplicate, PerRow, T

KINDS = ("parametric", "semiparametric", "nonparametric")
VERDICTS = ("finite", "infinite", "none_unseen", "unidentified", "failed")


def verdicts(unseen: Array, is_conclusive: Array) -> Index:
    """Return the position in `VERDICTS` for each number of unseen units."""
    cases = {
        "failed": ~is_conclusive,
        "unidentified": np.isnan(unseen),
        "none_unseen": unseen == 0,
        "infinite": np.isinf(unseen),
    }
    positions = [VERDICTS.index(name) for name in cases]
    return np.select(list(cases.values()), positions, VERDICTS.index("finite"))


class ObservedUnits(NamedTuple):
    """The complete rows of the data, as a stream of samples holds them."""

    pattern: Index
    y: PerRow  # A count, or the number of a capture history.
    frequency: PerRow
    contributions: PerRow  # The members of the population that one unit stands for.
    sampling: Sampling | None = None  # Their design, if they come from a fit.

    @property
    def population(self) -> float:
        """N. One infinite row decides it, even beside one that is not determined."""
        is_infinite = np.isinf(self.contributions).any()
        return math.inf if is_infinite else float(self.frequency @ self.contributions)

    def resampler(self, kind: str, seed: int) -> Resampler:
        """Return the stream of the "semiparametric" or the "nonparametric" scheme."""
        if self.sampling and is_designed(self.sampling):
            return DesignedSamples.of(self.sampling, self.pattern, self.y)[0].of_kind(kind, seed)
        row, count = self._cells()
        law = CellProbabilities(self.pattern[row], self.y[row], count / count.sum())
        n = float(self.frequency.sum())
        population = n if kind == "nonparametric" else float(np.round(self.population))
        return Resampler(law, SampleSize(population, n), seed)

    def jackknife(
        self, *labels: PerRow, most: int = MOST_SAMPLES
    ) -> tuple[Resampler, PerReplicate, Index]:
        """Return the samples without each unit or cluster, their repeats, and a row of each cell.

        Labels keep rows apart.
        """
        if self.sampling and is_designed(self.sampling):
            designed, row = DesignedSamples.of(self.sampling, self.pattern, self.y, labels)
            return *designed.jackknifed(most), row
        row, count = self._cells(*labels)
        source = JackknifeSamples.of(self.pattern[row], self.y[row], count, most)
        return source, source.jackknife.repeats, row

    def _cells(self, *labels: PerRow) -> tuple[Index, PerCell]:
        """Return the first row and the number of units of each cell that has any."""
        cell, first = distinct_rows([self.pattern, self.y, *labels], len(self.y))
        count = np.bincount(cell, self.frequency)
        return first[count > 0], count[count > 0]


class Estimates(NamedTuple, Generic[T]):
    """What an estimator found in each sample of a stream."""

    sizes: PerReplicate  # N: inf if it has no finite estimate, and NaN if it has none.
    verdicts: Index  # Positions in `VERDICTS`.
    refits: T  # Whatever else the estimator needs to answer later questions.
    winners: pd.Categorical | None = None  # The candidate that each sample chose, if it chose.

    def have(self, verdict: str) -> Mask:
        """Return a mask of the samples with this verdict."""
        return self.verdicts == VERDICTS.index(verdict)


def in_the_limit(odds: Array, total: Number) -> Array:
    """Take the odds at which a refit stopped to infinity, where they made its N infinite."""
    if not np.isinf(total):
        return odds
    diverged = ~(odds < DIVERGED)
    return np.where(diverged if diverged.any() else odds > 0, np.inf, odds)


@dataclass(frozen=True)
class Explanation:
    """Why some samples gave no ordinary estimate, in sentences that end with a remedy."""

    infinite: str
    failed: str
    none_unseen: str = ""
    # The levels or histories at fault, each with its share of the infinite estimates.
    causes: Mapping[str, float] = field(default_factory=dict)
    # For each candidate that is refitted to every sample, the samples in which it failed.
    absent: Mapping[str, Mask] = field(default_factory=dict)


def counted(reasons: Mapping[str, Mask]) -> str:
    """Return a sentence that says in how many samples each reason holds."""
    found = (f"{text} in {these.sum():,}" for text, these in reasons.items() if these.any())
    return f"Of those, {listing(found)}."


class Estimator(ABC, Generic[T]):
    """A rule for N, with the data that it was first applied to.

    Attributes:
        size: Its N in those data.
        units: Those data.
        rule: For a summary's title: how it chooses among models, if it does.
        average: Whether its N is a weighted mean over candidates.
    """

    size: PopulationSize
    units: ObservedUnits
    rule = ""
    average = False

    @abstractmethod
    def fingerprint(self, kind: str) -> Fingerprint:
        """Identify a bootstrap of this kind to a checkpoint and to other processes."""

    @abstractmethod
    def estimate(self, source: Resampler, run: Run) -> Estimates[T]:
        """Apply the rule to the first `run.total` samples of the source."""

    @abstractmethod
    def explain(self, found: Estimates[T], source: Callable[[], Resampler]) -> Explanation:
        """Say why estimates are infinite or missing. `source` makes their stream again."""

    def samples(self, kind: str, seed: int) -> Resampler:
        """Return the stream of a bootstrap. Only a model of the data can make a parametric one."""
        return self.units.resampler(kind, seed)

    def most_jackknifed(self) -> int:
        """Return how many samples a jackknife can afford. Beyond that it leaves out groups."""
        return MOST_SAMPLES

    def strata(self, by: object) -> tuple[Strata, list[PopulationSize]]:
        """Split the data, and return the parts with their sizes."""
        raise InputError("This estimate of N is no sum over rows, so it has no strata.")

    def contributions(self, found: Estimates[T], source: Resampler, rows: Index) -> Iterator[Array]:
        """Say for each sample what a unit of these rows would stand for. `strata` needs this."""
        raise NotImplementedError

    def coefficients(self, found: Estimates[T], source: Callable[[], Resampler]) -> pd.DataFrame:
        """Return the coefficients in each sample."""
        raise AttributeError("This bootstrap keeps no coefficients, so it has no `params`.")

    def candidates(
        self, found: Estimates[T], source: Callable[[], Resampler], run: Run
    ) -> pd.DataFrame:
        """Return each candidate's N in each sample."""
        raise AttributeError("Only the bootstrap of cj.compare has `candidates`.")

    def remarks(self, found: Estimates[T]) -> list[str]:
        """Return the notes that a summary should add."""
        return []
