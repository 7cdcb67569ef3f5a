"""Which units each replicate holds. Replicate i depends only on the seed and on i."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from capjax.resampling.multinomial import CellProbabilities, WalkerTable, walker_table
from capjax.typing import Float, Index, PerCell

_FRACTIONS = 3  # Of a unit, in a typical replicate.
_TIED = 1e-12  # Probabilities that agree to this share differ by rounding alone.


class SampleSize(NamedTuple):
    """How many units a replicate sees: each of `population` with the chance `mean / population`.

    A fractional population is rounded at random. An infinite one makes the size Poisson.
    """

    population: float
    mean: float

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw the sizes of `count` replicates."""
        if self.population > 1e15:
            return rng.poisson(self.mean, count)
        units = int(self.population) + (rng.random(count) < self.population % 1)
        return rng.binomial(units, min(1.0, self.mean / self.population))

    @property
    def likely_most(self) -> int:
        """A size that about one replicate in a million exceeds."""
        return int(self.mean + 5 * np.sqrt(self.mean * max(0.0, 1 - self.mean / self.population)))


class CellCounts(NamedTuple):
    """Some replicates as counts of units over the cells that any of them holds."""

    pattern: Index
    y: PerCell
    counts: Float[np.ndarray, "replicates cells"]


@dataclass(frozen=True)
class Resampler:
    """A reproducible stream of samples from a multinomial law.

    Few cells are drawn as multinomial counts on the host. Many are drawn unit by unit from
    Walker's table, which compiled code can do for itself.
    """

    law: CellProbabilities
    size: SampleSize
    seed: int
    _recent: dict[int, CellCounts] = field(default_factory=dict, repr=False, compare=False)

    def chance_touched(self, replicates: int = 1000) -> PerCell:
        """Return each cell's chance of being held by any of so many replicates."""
        return -np.expm1(-replicates * self.size.mean * self.law.probability)

    @cached_property
    def likely_cells(self) -> int:
        """How many cells a thousand replicates are expected to touch."""
        return int(self.chance_touched().sum()) + 1

    @property
    def is_long(self) -> bool:
        """Whether the cells are so many that most hold a single unit."""
        return self.likely_cells > max(128, self.size.mean / 2)

    @property
    def by_unit(self) -> bool:
        """Whether a replicate is drawn as a list of units, and not as counts over cells."""
        return self.is_long

    @property
    def has_fixed_cells(self) -> bool:
        """Whether every tally has all the cells of the law, in their order."""
        return False

    @property
    def keeps_peaks(self) -> bool:
        """Whether each sample is so like the data that a refit need not look for another peak."""
        return False

    @cached_property
    def table(self) -> WalkerTable:
        """The law, for drawing by unit."""
        return walker_table(self.law)

    def streams(self, low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw the seed for `table` and the size of each replicate from `low` up to `high`."""
        parts = []
        for chunk in range(low // 256, -(-high // 256)):
            rng = self._rng(0, chunk)
            parts.append((rng.integers(2**64, size=256, dtype=np.uint64), self.size.draw(rng, 256)))
        seeds, sizes = map(np.concatenate, zip(*parts, strict=True))
        wanted = slice(low % 256, low % 256 + high - low)
        return seeds[wanted], sizes[wanted]

    def tally(self, low: int, high: int) -> CellCounts:
        """Draw the replicates from `low` up to `high` on the host, as counts over cells."""
        if self.by_unit:
            return _joined([self._units(i) for i in range(low, high)])
        step = self._chunk_size
        whole = _joined([self._chunk(chunk) for chunk in range(low // step, -(-high // step))])
        counts = whole.counts[low % step :][: high - low]
        held = counts.any(axis=0)
        return CellCounts(whole.pattern[held], whole.y[held], counts[:, held])

    def typical(self) -> CellCounts:
        """Make one replicate with little noise: a systematic sample, in fractions of a unit."""
        reached = np.floor(np.cumsum(self.law.probability) * self.size.mean * _FRACTIONS)
        counts = np.diff(reached, prepend=0.0) / _FRACTIONS
        held = np.flatnonzero(counts)
        return CellCounts(self.law.pattern[held], np.abs(self.law.y[held]), counts[None, held])

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def _units(self, replicate: int) -> CellCounts:
        seeds, sizes = self.streams(replicate, replicate + 1)
        pattern, y = self.table.draw(seeds, int(sizes[0]))
        y = self.law.resolve(pattern, y, self._rng(1, replicate))
        return CellCounts(pattern.astype(np.intp), y, np.ones((1, len(y)), dtype=np.int64))

    @property
    def _chunk_size(self) -> int:
        """The number of replicates that share a generator, which costs more than a draw."""
        cells = len(self.law.probability) + 128 * int(self.size.mean * self.law.in_tails)
        return int(np.clip(2**18 // cells, 1, 128))

    @cached_property
    def _descending(self) -> np.ndarray:
        """The cells, likeliest first, since the multinomial sampler stops when no unit is left.

        Levels with the same mean have the same probabilities, and rounding must not order those.
        """
        order = np.argsort(-self.law.probability, kind="stable")
        ranked = self.law.probability[order]
        rank = np.cumsum(np.diff(ranked, prepend=np.inf) < -_TIED * ranked)
        return order[np.lexsort((order, rank))]

    def _chunk(self, chunk: int) -> CellCounts:
        if (known := self._recent.get(chunk)) is not None:
            return known
        rng = self._rng(2, chunk)
        order = self._descending
        counts = rng.multinomial(self.size.draw(rng, self._chunk_size), self.law.probability[order])
        held = np.flatnonzero(counts.any(axis=0))
        pattern, y, counts = self.law.pattern[order[held]], self.law.y[order[held]], counts[:, held]
        if (tails := y < 0).any():
            owner, cell = np.nonzero(counts * tails)
            owner, cell = (np.repeat(index, counts[owner, cell]) for index in (owner, cell))
            drawn = self.law.resolve(pattern[cell], y[cell], rng)
            counts = np.hstack([counts[:, ~tails], np.arange(len(counts))[:, None] == owner])
            pattern, y = np.append(pattern[~tails], pattern[cell]), np.append(y[~tails], drawn)
        tally = CellCounts(pattern, y, counts)
        self._recent.clear()
        self._recent[chunk] = tally
        return tally


def _joined(parts: list[CellCounts]) -> CellCounts:
    """Join the replicates of several tallies, over the union of their cells."""
    counts, rank = np.unique(np.concatenate([part.y for part in parts]), return_inverse=True)
    keys = np.concatenate([part.pattern for part in parts]).astype(np.int64) << 32 | rank
    cells, position = np.unique(keys, return_inverse=True)
    blocks = []
    places = np.split(position, np.cumsum([len(part.y) for part in parts]))
    for part, where in zip(parts, places, strict=False):
        flat = np.arange(len(part.counts))[:, None] * len(cells) + where
        sums = np.bincount(flat.ravel(), part.counts.ravel(), len(part.counts) * len(cells))
        blocks.append(sums.reshape(len(part.counts), len(cells)))
    return CellCounts(cells >> 32, counts[cells & 0xFFFFFFFF].astype(np.float64), np.vstack(blocks))
