"""Each stratum's size in each replicate of a bootstrap.

A resample holds more of one stratum and less of another by chance, though the strata of the
population are fixed. So a stratum keeps its own units, under the replicate's coefficients, and
each gets an error for the chance of being seen. Those errors are then shifted, in proportion to
their covariance with their sum, until the strata add up to the replicate's N.
"""

from collections.abc import Callable, Iterable

import numpy as np

from capjax.popsize.sampling.variance import Sampling, Sets
from capjax.tables.gaps.weights import summing
from capjax.tables.merging import distinct_rows
from capjax.tolerances import DIVERGED
from capjax.typing import Array, Float, Index, PerReplicate, PerRow

_BITS = 64


def signatures(sets: Sets) -> PerRow:
    """Give each row a number, which is the same only for rows in the same sets."""
    return np.random.default_rng(0).random(sets.members.shape[0]) @ sets.members


def replicate_sizes(
    sampling: Sampling,
    sets: Sets,
    cell: Index,
    contributions: Callable[[Index], Iterable[Array]],
    totals: PerReplicate,
    seed: int,
) -> Float[Array, "replicates sets"]:
    """Split each replicate's N. A set is infinite only where it holds a diverging unit.

    Args:
        cell: A number for each complete row, which is the same only where the odds must be.
        contributions: For some complete rows, what a unit of each stands for in each replicate.
    """
    parts = _Parts(sampling, sets, cell)
    found = np.empty((len(totals), len(sets.is_partial)))
    ways = np.unique(sets.is_partial).tolist()
    for i, (each, total) in enumerate(zip(contributions(parts.rows), totals, strict=True)):
        for is_partial in ways:
            rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(3, i)))
            these = sets.is_partial == is_partial
            found[i, these] = parts.sizes(each, total, rng, is_partial=is_partial)[these]
    return found


class _Parts:
    """The observed rows, merged into kinds of equal odds, and those split by set and by weight."""

    def __init__(self, sampling: Sampling, sets: Sets, cell: Index) -> None:
        observed, gaps = sampling.observed, sampling.gaps
        complete_row = np.cumsum(gaps.is_complete) - 1
        keys = [cell[complete_row] * gaps.is_complete, *gaps.keys()]
        kind, of_kind = distinct_rows(keys, len(complete_row))
        self._gaps = gaps.merged(kind, of_kind)
        rows = complete_row[of_kind[self._gaps.is_complete]]
        _, distinct, self._place = np.unique(cell[rows], return_index=True, return_inverse=True)
        self.rows = rows[distinct]
        self._usual = np.nan_to_num(sampling.fit.contributions[self.rows], nan=1.0, posinf=1.0)

        part, first = distinct_rows([kind, observed.unit_weight, signatures(sets)], len(kind))
        self._kind, self._members = kind[first], sets.members[:, first]
        self._weights = np.bincount(part, observed.weights)
        self._luck = _Luck(sampling, part, first)

    def sizes(
        self, each: Array, total: float, rng: np.random.Generator, *, is_partial: bool
    ) -> Array:
        """Sum the sets of one replicate, in which a unit of each of `rows` stands for `each`."""
        gaps, kind = self._gaps, self._kind
        if np.isfinite(total):  # Then only cells that the replicate lacks can have diverged.
            each = np.where(each < max(DIVERGED, total), each, self._usual)
        odds = np.where(np.isfinite(each), each - 1, 0.0)[self._place, None]
        one = (
            gaps.weights * (1 + gaps.padded(odds)[:, 0])
            if is_partial
            else 1 + gaps.shared(odds)[:, 0]
        )
        variance = (one * (one - 1)).clip(min=0)
        sizes = self._weights * one.take(kind) + np.sqrt(variance).take(kind) * self._luck.draw(rng)
        if np.isfinite(total):
            pull = self._luck.with_all * variance.take(kind) if variance.any() else sizes
            sizes += (total - sizes.sum()) / pull.sum() * pull
        found = (self._members @ sizes).clip(min=0)
        for value, rows in ((np.nan, np.isnan(each)), (np.inf, np.isinf(each))):
            if rows.any():
                weights = self._weights * gaps.may_be(rows[self._place])[kind]
                found[self._members @ weights > 0] = value
        return found


class _Luck:
    """Each part's sum of one error for each unit, whose standard deviation is the unit's weight.

    The errors are random signs, which keep every size positive as normal ones would not.
    """

    def __init__(self, sampling: Sampling, part: Index, first: Index) -> None:
        observed, cohesion, clusters = sampling.observed, sampling.cohesion, sampling.fit.clusters
        self._units, weight = np.bincount(part, observed.frequency), observed.unit_weight[first]
        self._own = np.sqrt(1 - cohesion) * weight
        self._many = np.flatnonzero(self._units >= _BITS)
        few = np.where(self._units < _BITS, self._units, 0).astype(np.uint64)
        self._masks = (np.uint64(1) << few) - np.uint64(1)
        self.with_all = self._units * self._own**2  # Each part's covariance with the sum of all.
        self._shared = None
        if cohesion and clusters is not None:
            by_part = summing(part, len(first), np.sqrt(cohesion) * observed.weights)
            self._shared = (by_part @ summing(clusters, sampling.fit.n_clusters).T).tocsr()
            self.with_all += self._shared @ self._shared.sum(axis=0)

    def draw(self, rng: np.random.Generator) -> Array:
        """Toss a coin for each unit, and one for each cluster. Random bits are the cheapest."""
        bits = rng.bit_generator.random_raw(len(self._masks)) & self._masks
        heads = np.bitwise_count(bits).astype(float)
        heads[self._many] = rng.binomial(self._units[self._many].astype(np.int64), 0.5)
        errors = self._own * (2 * heads - self._units)
        if self._shared is not None:
            errors += self._shared @ (2.0 * rng.integers(2, size=self._shared.shape[1]) - 1)
        return errors
