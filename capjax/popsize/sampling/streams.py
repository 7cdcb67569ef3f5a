"""Resamples under gaps, unequal prior weights or clusters, as weights on the complete cells.

All observed units are drawn, or whole clusters of them, and each sample finds its weights for gaps
again. Units of unequal weight, and clusters, differ in how many members they stand for. Drawing
them varies the population itself, which is no error of N. So such a sample is scaled back to the
fit's N, times an error with the variance that N has when the coefficients are known.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from capjax.errors import InputError
from capjax.popsize.sampling.variance import Sampling
from capjax.remedies import setting
from capjax.resampling.jackknife import Jackknife
from capjax.resampling.multinomial import CellProbabilities
from capjax.resampling.splitmix import uniform_integers
from capjax.resampling.streams import CellCounts, Resampler, SampleSize
from capjax.tables.gaps.weights import Gaps, mapped, summing
from capjax.tables.merging import distinct_rows
from capjax.typing import Array, Float, Index, PerCell, PerRow

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Counts = Float[np.ndarray, "samples kinds"]

_UNITS_A_KIND = 12  # From here on, a multinomial draw is quicker than drawing unit by unit.
_CHUNK = 128  # Samples of few kinds that share a generator, which costs more than a draw.
_CACHED = 2**17  # The numbers in an array that stays within the cache.


def varies_population(sampling: Sampling) -> bool:
    """Say whether the things that a resample draws stand for unequal numbers of members."""
    each = sampling.observed.unit_weight[sampling.observed.weights > 0]
    return sampling.fit.clusters is not None or bool(np.ptp(each))


def is_designed(sampling: Sampling) -> bool:
    """Say whether the fit needs `DesignedSamples`. Equal prior weights change no draw."""
    return sampling.rows.gaps is not None or varies_population(sampling)


def require_parametric(sampling: Sampling) -> None:
    """Refuse a parametric bootstrap of a design that the model does not describe."""
    if sampling.rows.gaps or sampling.fit.clusters is not None:
        what = "which units have gaps" if sampling.rows.gaps else "what a cluster's units share"
        raise InputError(
            f"The model does not say {what}, so a parametric bootstrap cannot follow this design. "
            f"Use {setting('kind', 'semiparametric')}."
        )


@dataclass(frozen=True, eq=False)
class _Plan:
    """From the numbers drawn of each kind of unit, or of each cluster, to the cells' counts."""

    frequency: Array  # How many there are of each thing that is drawn.
    # The mass of a unit of each kind, on the scale of `gaps`; or of each kind in each cluster.
    masses: "np.ndarray | csr_array"
    gaps: Gaps
    cells: "csr_array"  # From the kinds' weighted masses to the units of each cell.
    members: PerCell | None  # What one unit of each cell stands for, if samples are scaled.
    size: float
    spread: float  # The standard deviation of the log of a scaled sample's error.

    def counts(self, drawn: Counts, errors: Array) -> Float[np.ndarray, "samples cells"]:
        """Weight each sample, and scale it by its standard normal error."""
        of_units = isinstance(self.masses, np.ndarray)
        masses = drawn * self.masses if of_units else mapped(self.masses, drawn)
        counts = mapped(self.cells, self.gaps.again(masses))
        if self.members is None:
            return counts
        wanted, found = self.size * np.exp(self.spread * errors), counts @ self.members
        return counts * (wanted / np.where(found > 0, found, 1.0))[:, None]


@dataclass(frozen=True)
class DesignedSamples(Resampler):
    """A stream whose cells are those of the data, with counts that need not be whole.

    `drawn` says how many units or clusters a sample has. A `jackknife` takes the place of chance.
    """

    plan: _Plan = field(kw_only=True)
    drawn: SampleSize = field(kw_only=True)
    jackknife: Jackknife | None = field(default=None, kw_only=True)

    @classmethod
    def of(
        cls, sampling: Sampling, pattern: Index, y: PerRow, labels: Sequence[PerRow] = ()
    ) -> tuple[Self, Index]:
        """Make the semiparametric stream, and return it with a complete row of each cell.

        `pattern`, `y` and any `labels` that keep cells apart are those of the complete rows.
        """
        fit, rows, observed = sampling.fit, sampling.rows, sampling.observed
        gaps, present = sampling.gaps, np.flatnonzero(rows.weights > 0)
        of_row, first = distinct_rows([v[present] for v in (pattern, y, *labels)], len(present))
        row = present[first]
        cell = np.full(len(gaps.mass), -1)
        cell[np.flatnonzero(rows.is_complete)[present]] = of_row
        pattern, y, each = pattern[row], y[row], rows.own_weight[row]
        members = each * fit.contributions[row]
        if gaps.is_apart.any():  # One more cell, with a count that stands for no unseen unit.
            assert rows.with_incomplete is not None
            cell[gaps.is_apart], outside = len(row), rows.with_incomplete.outcome[gaps.is_apart]
            pattern, y = np.append(pattern, pattern[0]), np.append(y, min(outside[0], 2**31 - 1))
            each, members = np.append(each, each[0]), np.append(members, each[0])

        kind, first = distinct_rows([cell, observed.unit_weight, *gaps.keys()], len(cell))
        scale = observed.weights.sum() / gaps.mass.sum()
        to_cells = summing(cell[first] + 1, len(y) + 1)[1:] * (scale / each)[:, None]
        if fit.clusters is None:
            frequency = np.bincount(kind, observed.frequency)
            masses = observed.unit_weight[first] / scale
        else:
            frequency = np.ones(fit.clusters.max() + 1)
            masses = summing(kind, len(first), gaps.mass) @ summing(fit.clusters, len(frequency)).T

        size, n = sampling.whole.estimate, float(frequency.sum())
        is_scaled = varies_population(sampling) and math.isfinite(size)
        spread = math.sqrt(sampling.own_variance) / size if is_scaled else 0.0
        merged = gaps.merged(kind, first)
        plan = _Plan(frequency, masses, merged, to_cells.tocsr(), members, size, spread)
        plan = plan if is_scaled else replace(plan, members=None)
        population = n if is_scaled else float(np.round(size * n / observed.weights.sum()))
        typical = plan.cells @ (merged.mass * merged.weights)
        law = CellProbabilities(pattern, y, typical / typical.sum())
        in_cells = SampleSize(*[float(typical.sum())] * 2)
        return cls(law, in_cells, 0, plan=plan, drawn=SampleSize(population, n)), row

    def of_kind(self, kind: str, seed: int) -> Self:
        """Seed the stream. A "nonparametric" one draws a fixed number, and scales nothing."""
        if kind != "nonparametric":
            return replace(self, seed=seed)
        plan, n = replace(self.plan, members=None), self.drawn.mean
        return replace(self, seed=seed, plan=plan, drawn=SampleSize(n, n))

    def jackknifed(self, most: int) -> tuple[Self, Array]:
        """Return the samples without each unit or cluster, and how many each stands for."""
        jackknife = Jackknife.of(self.plan.frequency, most)
        return replace(self, jackknife=jackknife), jackknife.repeats

    @property
    def by_unit(self) -> bool:
        return False

    @property
    def has_fixed_cells(self) -> bool:
        return True

    @property
    def keeps_peaks(self) -> bool:
        return self.jackknife is not None and self.jackknife.left_out.shape[1] > 1

    def tally(self, low: int, high: int) -> CellCounts:
        step = max(1, _CACHED // self.plan.masses.shape[0])
        counts = np.empty((high - low, len(self.law.y)))
        for first in range(low, high, step):
            last = min(first + step, high)
            counts[first - low : last - low] = self.plan.counts(*self._draws(first, last))
        return CellCounts(self.law.pattern, self.law.y, counts)

    def _draws(self, low: int, high: int) -> tuple[Counts, Array]:
        """Draw how many of each thing these samples have, and their standard normal errors."""
        if self.jackknife is not None:
            return self.jackknife.counts(low, high), np.zeros(high - low)
        parts = [
            self._chunk_of(chunk, low, high) for chunk in range(low // _CHUNK, -(-high // _CHUNK))
        ]
        counts, errors = map(np.concatenate, zip(*parts, strict=True))
        return counts, errors

    def _chunk_of(self, chunk: int, low: int, high: int) -> tuple[Counts, Array]:
        rng, frequency = self._rng(4, chunk), self.plan.frequency
        wanted = slice(max(low - chunk * _CHUNK, 0), high - chunk * _CHUNK)
        sizes, errors = self.drawn.draw(rng, _CHUNK), rng.standard_normal(_CHUNK)[wanted]
        if self._kind_of_unit is None:
            return rng.multinomial(sizes[: wanted.stop], frequency / frequency.sum())[
                wanted
            ], errors
        seeds = rng.integers(2**64, size=_CHUNK, dtype=np.uint64)[wanted]
        counts = np.empty((len(seeds), len(frequency)))
        for own, seed, size in zip(counts, seeds, sizes[wanted].tolist(), strict=True):
            counter = np.arange(-(-size // 2), dtype=np.uint64)
            units = uniform_integers(seed, counter, len(self._kind_of_unit))[:size]
            own[:] = np.bincount(self._kind_of_unit.take(units), minlength=len(own))
        return counts, errors

    @cached_property
    def _kind_of_unit(self) -> Index | None:
        """List the units one by one, unless they are of so few kinds that it would be slower."""
        frequency = self.plan.frequency
        if frequency.sum() > _UNITS_A_KIND * len(frequency):
            return None
        return np.repeat(np.arange(len(frequency)), frequency.astype(np.intp))
