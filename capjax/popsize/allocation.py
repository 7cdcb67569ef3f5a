"""Each stratum's size in each sample of a bootstrap or a jackknife, whose units are drawn again."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from capjax.popsize.estimator import Contributions, ObservedUnits
from capjax.popsize.strata import Strata
from capjax.resampling.jackknife import JackknifeSamples
from capjax.tables.merging import distinct_rows
from capjax.typing import Array, Float, PerRow

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def replicate_sizes(
    units: ObservedUnits, samples: Iterable[Contributions], kind: str, seed: int, groups: Strata
) -> Float[Array, "replicates strata"]:
    """Sum each replicate by stratum. One is infinite only where it holds a diverging unit."""
    allocation = _Allocation(units, groups, by_count=kind != "parametric")
    sizes = []
    for i, (pattern, y, counts, each) in enumerate(samples):
        key = np.random.SeedSequence(seed, spawn_key=(3, i))
        sizes.append(allocation.totals(allocation.pool_of(pattern, y), counts, each, key))
    return np.array(sizes)


def signatures(groups: Strata) -> PerRow:
    """Give each row a number, which is the same only for rows in the same strata."""
    return np.random.default_rng(0).random(groups.members.shape[0]) @ groups.members


def jackknife_sizes(
    source: JackknifeSamples, samples: Iterable[Contributions], members: "csr_array"
) -> Float[Array, "samples strata"]:
    """Sum each jackknife sample by stratum. `members` has the strata of the source's cells."""
    sizes = []
    for i, (_, _, counts, each) in enumerate(samples):
        by_cell = np.zeros(members.shape[1])
        by_cell[source.jackknife.counts(i, i + 1)[0] > 0] = counts * each
        sizes.append(members @ by_cell)
    return np.array(sizes)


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
        """Find the pool that each drawn cell came from."""
        return np.searchsorted(self._pools, self._keys(pattern, y))

    def totals(
        self, pool: Array, counts: Array, each: Array, seed: np.random.SeedSequence
    ) -> Array:
        """Sum the strata's sizes, given `counts` units from each pool that contribute `each`."""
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
