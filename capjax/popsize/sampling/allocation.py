"""Each stratum's size in each replicate of a bootstrap.

A resample holds more of one stratum and less of another by chance, though the strata of the
population are fixed. So a stratum keeps its own units, under the replicate's coefficients, and
each gets an error for the chance of being seen. Those errors are then shifted, in proportion to
their covariance with their sum, until the strata add up to the replicate's N.
"""

from collections.abc import Callable, Iterable

import numpy as np

from capjax.popsize.sampling.variance import Sampling, Sets
from capjax.tables.merging import distinct_rows
from capjax.tolerances import DIVERGED
from capjax.typing import Array, Float, Index, PerReplicate, PerRow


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
    for i, (each, total) in enumerate(zip(contributions(parts.rows), totals, strict=True)):
        for is_partial in np.unique(sets.is_partial).tolist():
            rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(3, i)))
            these = sets.is_partial == is_partial
            found[i, these] = parts.sizes(each, total, rng, is_partial=is_partial)[these]
    return found


class _Parts:
    """The observed rows, merged wherever neither the model nor the sets tell them apart."""

    def __init__(self, sampling: Sampling, sets: Sets, cell: Index) -> None:
        observed, gaps = sampling.observed, sampling.gaps
        clusters = sampling.fit.clusters if sampling.cohesion else None
        complete_row = np.cumsum(gaps.is_complete) - 1
        keys = [cell[complete_row] * gaps.is_complete, observed.unit_weight, *gaps.keys()]
        keys += [signatures(sets), *([] if clusters is None else [clusters])]
        part, first = distinct_rows(keys, len(complete_row))
        self._gaps = gaps.merged(part, first)
        self._members = sets.members[:, first]
        self._units = np.bincount(part, observed.frequency)
        self._weight = observed.unit_weight[first]
        self._cluster = None if clusters is None else clusters[first]
        self._cohesion = sampling.cohesion
        rows = complete_row[first[self._gaps.is_complete]]
        _, distinct, self._place = np.unique(cell[rows], return_index=True, return_inverse=True)
        self.rows = rows[distinct]
        self._usual = np.nan_to_num(sampling.fit.contributions[self.rows], nan=1.0, posinf=1.0)

    def sizes(
        self, each: Array, total: float, rng: np.random.Generator, *, is_partial: bool
    ) -> Array:
        """Sum the sets of one replicate, in which a unit of each of `rows` stands for `each`."""
        gaps, units = self._gaps, self._units
        if np.isfinite(total):  # Then only cells that the replicate lacks can have diverged.
            each = np.where(each < max(DIVERGED, total), each, self._usual)
        odds = np.where(np.isfinite(each), each - 1, 0.0)[self._place, None]
        one = (
            gaps.weights * (1 + gaps.padded(odds)[:, 0])
            if is_partial
            else 1 + gaps.shared(odds)[:, 0]
        )
        spread = self._weight * np.sqrt((one * (one - 1)).clip(min=0))

        # A sign for each unit keeps every size positive, as a normal error would not.
        errors = 2.0 * rng.binomial(units.astype(np.int64), 0.5) - units
        pull = units * spread
        if (cluster := self._cluster) is not None:
            common = rng.choice([-1.0, 1.0], cluster.max() + 1)[cluster]
            errors = np.sqrt(1 - self._cohesion) * errors + np.sqrt(self._cohesion) * units * common
            pull += self._cohesion * (units * np.bincount(cluster, pull)[cluster] - pull)
        sizes = units * self._weight * one + spread * errors
        if np.isfinite(total):
            pull = pull * spread if spread.any() else sizes
            sizes += (total - sizes.sum()) * pull / pull.sum()
        found = (self._members @ sizes).clip(min=0)
        for value, rows in ((np.nan, np.isnan(each)), (np.inf, np.isinf(each))):
            if rows.any():
                found[self._members @ gaps.may_be(rows[self._place]) > 0] = value
        return found
