"""Each stratum's size in each bootstrap replicate, from units that the seed draws again."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from capjax.families.family import Family
from capjax.popsize.odds import odds_and_slopes
from capjax.popsize.schemes import Patterns, patterns_of, resampler
from capjax.popsize.strata import Strata
from capjax.problems.regression.data import GroupedData
from capjax.resampling.streams import Resampler
from capjax.runtime.rowwise import rowwise
from capjax.tables.merging import distinct_rows

if TYPE_CHECKING:
    from capjax.popsize.bootstrap.result import PopsizeBootstrap
    from capjax.popsize.result import PopsizeResult

_UNITS_AT_ONCE = 2**17
_DIVERGED = 1e5
"""In an infinite replicate, the odds of the units that diverge have run beyond this."""


class Contender(NamedTuple):
    """One model's part in every replicate."""

    family: Family
    patterns: GroupedData
    x: np.ndarray
    totals: np.ndarray
    shares: np.ndarray
    """Its weight in each replicate: one or zero, unless replicates are averages."""

    def odds(self, pattern: np.ndarray, y: np.ndarray, replicate: np.ndarray) -> np.ndarray:
        """The odds of each drawn cell, under its own replicate's coefficients."""
        cells = self.patterns.take(pattern)
        x = cells.split(np.nan_to_num(self.x[replicate]))
        parts = zip(x, cells.designs, cells.offsets, strict=True)
        eta = [np.einsum("uk,ku->u", part, design) + offset for part, design, offset in parts]
        return rowwise(odds_and_slopes, self.family, y, eta)[0]


def replicate_sizes(boot: PopsizeBootstrap, groups: Strata) -> np.ndarray:
    """(replicates, strata), for the bootstrap of one fit."""
    fit, totals, patterns = boot._fit, boot.replicates, patterns_of(boot._fit)
    alone = Contender(fit.family, patterns.cells, boot._x, totals, np.ones(len(totals)))
    origins = Origins(fit, patterns, groups, by_count=boot.kind != "parametric")
    sizes = blended_sizes([alone], resampler(fit, patterns, boot.kind, boot.seed), origins)
    return np.where(np.isnan(totals)[:, None], np.nan, sizes)


def blended_sizes(
    contenders: Sequence[Contender], source: Resampler, origins: Origins
) -> np.ndarray:
    """(replicates, strata). A stratum is infinite only where it holds a unit that diverges."""
    total, sizes = len(contenders[0].totals), []
    step = int(np.clip(_UNITS_AT_ONCE // min(source.likely_cells, source.size.mean), 1, 256))
    for low in range(0, total, step):
        tally = source.tally(low, min(low + step, total))
        member, cell = np.nonzero(tally.counts)
        pattern, y, counts = tally.pattern[cell], tally.y[cell], tally.counts[member, cell]
        odds = [one.odds(pattern, y, low + member) for one in contenders]
        pool, weight = origins.pool_of(pattern, y), contenders[0].patterns.weight[pattern]
        edges = np.searchsorted(member, np.arange(len(tally.counts) + 1))
        for i, own in enumerate(map(slice, edges[:-1], edges[1:]), low):
            each = weight[own] * sum(
                one.shares[i] * (1 + _in_the_limit(values[own], one.totals[i]))
                for one, values in zip(contenders, odds, strict=True)
                if one.shares[i] > 0
            )
            seed = np.random.SeedSequence(source.seed, spawn_key=(3, i))
            sizes.append(origins.totals(pool[own], counts[own].astype(np.int64), each, seed))
    return np.array(sizes)


def _in_the_limit(odds: np.ndarray, total: float) -> np.ndarray:
    if not np.isinf(total):
        return odds
    diverged = ~(odds < _DIVERGED)
    return np.where(diverged if diverged.any() else odds > 0, np.inf, odds)


class Origins:
    """Which strata a drawn unit belongs to.

    The bootstrap draws from pools of rows that the model cannot tell apart. Where a pool spans
    strata, its units are dealt to its parts in proportion to their size: the same law as drawing
    rows. A part is the rows of one pool that are in the same strata.
    """

    def __init__(
        self, fit: PopsizeResult, patterns: Patterns, groups: Strata, *, by_count: bool
    ) -> None:
        rows, self._by_count = np.flatnonzero(fit._units > 0), by_count
        keys = self._keys(patterns.of_row[rows], fit._layout.sample.y[rows])
        self._pools, pool = np.unique(keys, return_inverse=True)
        members = groups.members[:, rows]
        signature = np.random.default_rng(0).random(members.shape[0]) @ members
        part, first = distinct_rows([pool, signature], len(rows))
        self._members: Any = members[:, first]

        # A parametric draw picks among the members of the population, seen or not.
        odds = fit._odds[fit._layout.cell_of_row[rows]]
        weight = fit._units[rows] * (1 if by_count else 1 + np.where(np.isfinite(odds), odds, 0))
        self._order = np.argsort(pool[first], kind="stable")
        self._weight = np.bincount(part, weight)[self._order]
        self._count = np.bincount(pool[first])
        self._first = np.cumsum(self._count) - self._count

    def _keys(self, pattern: np.ndarray, y: np.ndarray) -> np.ndarray:
        return pattern.astype(np.int64) << 32 | y.astype(np.int64) * self._by_count

    def pool_of(self, pattern: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The pool that each drawn cell came from."""
        return np.searchsorted(self._pools, self._keys(pattern, y))

    def totals(
        self, pool: np.ndarray, counts: np.ndarray, each: np.ndarray, seed: np.random.SeedSequence
    ) -> np.ndarray:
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
            np.add.at(
                by_part, self._order[slot[cell, column]], dealt[cell, column] * each[split][cell]
            )
        return self._members @ by_part
