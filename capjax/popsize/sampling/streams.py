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
from typing import TYPE_CHECKING, NamedTuple, Self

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
_MOST_IN_CHUNK = 128  # Samples that share a generator, which costs more than a draw.
# The numbers that are weighted at once: as many as the cache holds, but enough samples to repay the
# solver's loop, and never too many.
_CACHED, _FEWEST_AT_ONCE, _MOST_AT_ONCE = 2**16, 16, 2**21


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


class _Cells(NamedTuple):
    """The cells that every sample puts its weights on."""

    of_row: Index  # For each observed row, or -1 if others stand for it.
    row: Index  # A complete row of each.
    pattern: Index
    y: PerCell
    weight: PerCell  # The prior weight of one unit,
    members: PerCell  # and the members of the population that it stands for.


def _cells_of(sampling: Sampling, pattern: Index, y: PerRow, labels: Sequence[PerRow]) -> _Cells:
    """Merge the complete rows. A last cell takes any incomplete units that count as themselves."""
    rows, is_apart = sampling.rows, sampling.gaps.is_apart
    present = np.flatnonzero(rows.weights > 0)
    cell, first = distinct_rows([v[present] for v in (pattern, y, *labels)], len(present))
    row, of_row = present[first], np.full(len(is_apart), -1)
    of_row[np.flatnonzero(rows.is_complete)[present]] = cell
    weight = rows.own_weight[row]
    fields = [pattern[row], y[row], weight, weight * sampling.fit.contributions[row]]
    if rows.with_incomplete and is_apart.any():
        of_row[is_apart] = len(row)
        outside = min(rows.with_incomplete.outcome[is_apart][0], 2**31 - 1)
        fields = list(map(np.append, fields, [pattern[row[0]], outside, weight[0], weight[0]]))
    return _Cells(of_row, row, *fields)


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

    @classmethod
    def of(cls, sampling: Sampling, cells: _Cells) -> Self:
        """Merge the observed rows into the kinds that a sample need not tell apart."""
        observed, gaps, clusters = sampling.observed, sampling.gaps, sampling.fit.clusters
        keys = [cells.of_row, observed.unit_weight, *gaps.keys()]
        kind, first = distinct_rows(keys, len(cells.of_row))
        scale = observed.weights.sum() / gaps.mass.sum()
        sums = summing(cells.of_row[first] + 1, len(cells.y) + 1)[1:]
        frequency: Array
        if clusters is None:
            frequency = np.bincount(kind, observed.frequency)
            masses = observed.unit_weight[first] / scale
        else:
            frequency = np.ones(sampling.fit.n_clusters)
            masses = summing(kind, len(first), gaps.mass) @ summing(clusters, len(frequency)).T
        size = sampling.whole
        is_scaled = varies_population(sampling) and math.isfinite(size.se)
        return cls(
            frequency,
            masses,
            gaps.merged(kind, first),
            (sums * (scale / cells.weight)[:, None]).tocsr(),
            cells.members if is_scaled else None,
            size.estimate,
            math.sqrt(sampling.own_variance) / size.estimate if is_scaled else 0.0,
        )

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
        observed = sampling.observed
        cells = _cells_of(sampling, pattern, y, labels)
        plan, size = _Plan.of(sampling, cells), sampling.whole.estimate
        n = float(plan.frequency.sum())
        population = np.round(size * n / observed.weights.sum()) if plan.members is None else n
        typical = plan.cells @ (plan.gaps.mass * plan.gaps.weights)
        law = CellProbabilities(cells.pattern, cells.y, typical / typical.sum())
        in_cells = SampleSize(float(typical.sum()), float(typical.sum()))
        return cls(law, in_cells, 0, plan=plan, drawn=SampleSize(float(population), n)), cells.row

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
        counts = np.empty((high - low, len(self.law.y)))
        for first in range(low, high, self._step):
            last = min(first + self._step, high)
            counts[first - low : last - low] = self.plan.counts(*self._draws(first, last))
        return CellCounts(self.law.pattern, self.law.y, counts)

    @property
    def _step(self) -> int:
        kinds = self.plan.masses.shape[0]
        return max(_CACHED // kinds, min(_FEWEST_AT_ONCE, _MOST_AT_ONCE // kinds), 1)

    def _draws(self, low: int, high: int) -> tuple[Counts, Array]:
        """Draw how many of each thing these samples have, and their standard normal errors."""
        if self.jackknife is not None:
            return self.jackknife.counts(low, high), np.zeros(high - low)
        size = min(self._step, _MOST_IN_CHUNK)
        firsts = range(low - low % size, high, size)
        parts = [
            self._of_chunk(first, size, slice(max(low - first, 0), high - first))
            for first in firsts
        ]
        counts, errors = zip(*parts, strict=True)
        return np.concatenate(counts, dtype=float), np.concatenate(errors)

    def _of_chunk(self, first: int, size: int, wanted: slice) -> tuple[Counts, Array]:
        """Draw the `wanted` ones of the samples that share a generator."""
        rng, frequency = self._rng(4, first), self.plan.frequency
        sizes, errors = self.drawn.draw(rng, size), rng.standard_normal(size)[wanted]
        if self._kind_of_unit is None:
            shares = frequency / frequency.sum()
            return rng.multinomial(sizes[: wanted.stop], shares)[wanted], errors
        seeds = rng.integers(2**64, size=size, dtype=np.uint64)[wanted]
        return _tallied(self._kind_of_unit, len(frequency), seeds, sizes[wanted]), errors

    @cached_property
    def _kind_of_unit(self) -> Index | None:
        """List the units one by one, unless they are of so few kinds that it would be slower."""
        frequency = self.plan.frequency
        if frequency.sum() > _UNITS_A_KIND * len(frequency):
            return None
        return np.repeat(np.arange(len(frequency)), frequency.astype(np.intp))


def _tallied(kind: Index, n_kinds: int, seeds: Array, sizes: Array) -> Counts:
    """Count the kinds among the first units of each seed's stream."""
    most, least = int(sizes.max()), int(sizes.min())
    counter = np.arange(-(-most // 2), dtype=np.uint64)
    counter = np.broadcast_to(counter, (len(seeds), len(counter)))
    place = np.take(kind, uniform_integers(seeds[:, None], counter, len(kind)))
    place += n_kinds * np.arange(len(seeds))[:, None]
    spare = n_kinds * len(seeds)
    place[:, least:][np.arange(least, place.shape[1]) >= sizes[:, None]] = spare
    return np.bincount(place.ravel(), minlength=spare + 1)[:spare].reshape(-1, n_kinds)
