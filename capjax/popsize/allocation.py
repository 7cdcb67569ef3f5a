"""Each stratum's size in each sample of a bootstrap or a jackknife, whose units are drawn again."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from capjax.popsize.counts.odds import DIVERGED, odds_and_slopes
from capjax.popsize.counts.refits import Candidate
from capjax.popsize.counts.schemes import ObservedUnits
from capjax.popsize.strata import Strata
from capjax.resampling.jackknife import JackknifeSamples
from capjax.resampling.streams import Resampler
from capjax.tables.merging import distinct_rows
from capjax.typing import Array, Float, Index, Number, PerCell, PerRow

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_UNITS_AT_ONCE = 2**17


class Contributions(NamedTuple):
    """The cells of one sample."""

    pattern: Index
    y: PerCell
    counts: Index
    each: PerCell  # The members of the population that one unit stands for.


def replicate_sizes(
    units: ObservedUnits, samples: Iterable[Contributions], kind: str, seed: int, groups: Strata
) -> Float[Array, "replicates strata"]:
    """A stratum is infinite only where it holds a diverging unit."""
    allocation = _Allocation(units, groups, by_count=kind != "parametric")
    sizes = []
    for i, (pattern, y, counts, each) in enumerate(samples):
        key = np.random.SeedSequence(seed, spawn_key=(3, i))
        sizes.append(allocation.totals(allocation.pool_of(pattern, y), counts, each, key))
    return np.array(sizes)


def signatures(groups: Strata) -> PerRow:
    """A number for each row, which is the same only for rows in the same strata."""
    return np.random.default_rng(0).random(groups.members.shape[0]) @ groups.members


def jackknife_sizes(
    source: JackknifeSamples, samples: Iterable[Contributions], members: "csr_array"
) -> Float[Array, "samples strata"]:
    """`members` has the strata of each of the source's cells."""
    sizes = []
    for i, (_, _, counts, each) in enumerate(samples):
        by_cell = np.zeros(members.shape[1])
        by_cell[source.jackknife.counts(i, i + 1)[0] > 0] = counts * each
        sizes.append(members @ by_cell)
    return np.array(sizes)


def contributions(source: Resampler, candidates: Sequence[Candidate]) -> Iterator[Contributions]:
    """Those of each sample, under count models that were refitted to it."""
    total = len(candidates[0].shares)
    step = int(np.clip(_UNITS_AT_ONCE // min(source.likely_cells, source.size.mean), 1, 256))
    for low in range(0, total, step):
        drawn = source.tally(low, min(low + step, total))
        member, cell = np.nonzero(drawn.counts)
        pattern, y, counts = drawn.pattern[cell], drawn.y[cell], drawn.counts[member, cell]
        present = [one for one in candidates if (one.shares[low : low + step] > 0).any()]
        odds = [_odds(one, pattern, y, low + member) for one in present]
        weight = candidates[0].patterns.cells.weight[pattern]
        edges = np.searchsorted(member, np.arange(len(drawn.counts) + 1))
        for i, own in enumerate(map(slice, edges[:-1], edges[1:]), low):
            parts = [
                one.shares[i] * (1 + in_the_limit(values[own], one.refits.statistic[i]))
                for one, values in zip(present, odds, strict=True)
                if one.shares[i] > 0
            ]
            each = weight[own] * np.sum(parts, axis=0)
            yield Contributions(pattern[own], y[own], counts[own].astype(np.int64), each)


def _odds(candidate: Candidate, pattern: Index, y: Array, sample: Index) -> Array:
    """Those of each drawn cell, under its own sample's coefficients."""
    cells = candidate.patterns.cells.take(pattern)
    distinct, place = np.unique(sample, return_inverse=True)
    x = cells.split(np.nan_to_num(candidate.x(distinct))[place])
    parts = zip(x, cells.designs, cells.offsets, strict=True)
    eta = [np.einsum("uk,ku->u", part, d.toarray()) + offset for part, d, offset in parts]
    return odds_and_slopes(candidate.fit.family.given(cells.row), y, eta)[0]


def in_the_limit(odds: Array, total: Number) -> Array:
    """The odds at which a refit stopped, made infinite where they made its N so."""
    if not np.isinf(total):
        return odds
    diverged = ~(odds < DIVERGED)
    return np.where(diverged if diverged.any() else odds > 0, np.inf, odds)


class _Allocation:
    """Which strata a drawn unit belongs to.

    The bootstrap draws from pools of rows that the model cannot tell apart. Where a pool spans
    strata, its units are dealt to its parts in proportion to their size: the same law as drawing
    rows. A part is the rows of one pool that are in the same strata.
    """

    def __init__(self, units: ObservedUnits, groups: Strata, *, by_count: bool) -> None:
        rows = np.flatnonzero(units.frequency > 0)
        self._by_count = by_count
        keys = self._keys(units.pattern[rows], units.y[rows])
        self._pools, pool = np.unique(keys, return_inverse=True)
        members = groups.members[:, rows]
        part, first = distinct_rows([pool, signatures(groups)[rows]], len(rows))
        self._members = members[:, first]

        # A parametric draw picks among the members of the population, seen or not.
        each = units.contributions[rows]
        weight = units.frequency[rows] * (1 if by_count else np.where(np.isfinite(each), each, 1))
        self._order = np.argsort(pool[first], kind="stable")
        self._weight = np.bincount(part, weight)[self._order]
        self._count = np.bincount(pool[first])
        self._first = np.cumsum(self._count) - self._count

    def _keys(self, pattern: Array, y: Array) -> Array:
        return pattern.astype(np.int64) << 32 | y.astype(np.int64) * self._by_count

    def pool_of(self, pattern: Array, y: Array) -> Array:
        """The pool that each drawn cell came from."""
        return np.searchsorted(self._pools, self._keys(pattern, y))

    def totals(
        self, pool: Array, counts: Array, each: Array, seed: np.random.SeedSequence
    ) -> Array:
        """The strata's sizes, given `counts` units from each pool that contribute `each`."""
        split = self._count[pool] > 1
        by_part = np.zeros(len(self._order))
        np.add.at(by_part, self._order[self._first[pool[~split]]], (counts * each)[~split])
        if split.any():
            count = self._count[pool[split], None]
            place = np.arange(-count.max(), 0) + count  # Real parts last, to take the remainder.
            slot = self._first[pool[split], None] + place.clip(min=0)
            shares = np.where(place >= 0, self._weight[slot], 0.0)
            shares /= shares.sum(axis=1, keepdims=True)
            dealt = np.random.default_rng(seed).multinomial(counts[split], shares)
            cell, column = np.nonzero(dealt)
            sizes = dealt[cell, column] * each[split][cell]
            np.add.at(by_part, self._order[slot[cell, column]], sizes)
        return self._members @ by_part
