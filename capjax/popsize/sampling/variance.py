"""The size of any set of observed units, and its variance under the design of the study.

With prior weights d, weights w for gaps and odds o, the variance of N has three terms:

    g'Vg, of the coefficients;   sum w d^2 o (1 + o), of who is seen;   sum w (w - 1) d^2 e^2,

of who is complete, where e is the residual of `Gaps.errors`. In clusters V is their sandwich. The
other two sum over units if those are seen independently, and square each cluster's sum if its
members are always seen together. `Sampling.cohesion` says where between those the data lie.
"""

import math
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from capjax.inference.covariance import with_covariance
from capjax.popsize.size import PopulationSize, SizedFit, size_from
from capjax.tables.gaps.weights import Gaps, summing
from capjax.typing import Array, Float, Mask, Matrix, PerCell, PerRow, Vector

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Sets(NamedTuple):
    """Sets of observed rows, which may overlap."""

    members: "csr_array"  # A sparse (sets, rows) matrix with a one for each member.
    # The sets that a gap hides some members of. The weighted complete rows stand for all there.
    is_partial: Mask


class _Terms(NamedTuple):
    """Each set's N, and the factors of its variance. Sparse ones have a column for each row."""

    estimate: Array
    gradient: Array
    sampling: "csr_array"
    errors: list["Array | csr_array"]


class Sampling:
    """How the observed units of a fit stand for its population."""

    def __init__(self, fit: SizedFit) -> None:
        self.fit = fit
        self.rows = fit.rows
        self.observed = fit.rows.observed

    @property
    def is_simple(self) -> bool:
        """Whether the units are complete, independent and unweighted."""
        return self.fit.clusters is None and not (self.rows.gaps or self.rows.has_prior_weights)

    @cached_property
    def gaps(self) -> Gaps:
        """The weights for gaps, which are all one if there are none."""
        return self.rows.gaps or Gaps(self.rows.weights, np.ones(len(self.rows.weights), bool))

    @cached_property
    def whole(self) -> PopulationSize:
        """N and its standard error."""
        return self.sizes(self._all)[0]

    @cached_property
    def own_variance(self) -> float:
        """The part of N's variance that the coefficients of resamples do not show."""
        shown = self.covariance if self.fit.clusters is None else self.fit.covariance
        return max(self.whole.se**2 - float(self._gradient @ shown @ self._gradient), 0.0)

    @property
    def inflation(self) -> float:
        """N's variance over that of as many complete, independent units, if the design differs."""
        fit = self.fit
        if self.is_simple:
            return 1.0
        inverse = fit.inverse_information("observed")
        simple = size_from(self._by_cell, fit.odds, self._gradient, inverse, 0).se
        if 0 < simple < math.inf:
            return (self.whole.se / simple) ** 2
        return self.design_effect * (1 + fit.added_by_gaps / fit.dim)

    def sizes(self, sets: Sets) -> list[PopulationSize]:
        """Estimate each set. Odds that are not finite touch only the sets that hold them."""
        fit, terms = self.fit, self._terms(sets)
        n = sets.members @ self.observed.frequency
        seen = sets.members @ self.observed.weights
        estimate = np.maximum(terms.estimate, np.where(sets.is_partial, 0.0, seen))
        estimate[self._holding(sets, np.isnan(fit.odds))] = np.nan
        estimate[self._holding(sets, np.isinf(fit.odds))] = np.inf
        variance = self._products(terms, whole=False).clip(min=0)
        se = np.where(np.isfinite(estimate), np.sqrt(variance), estimate)
        is_bounded = ~self._holding(sets, fit.is_held)
        found = estimate.tolist(), se.tolist(), map(round, n.tolist()), is_bounded.tolist()
        weighted = seen.tolist() if self.rows.has_prior_weights else [None] * len(seen)
        return list(map(PopulationSize, *found, weighted))

    def covariance_of(self, sets: Sets) -> Float[Array, "sets sets"]:
        """Compute the covariance of the sizes. It means nothing for one that is not finite."""
        return self._products(self._terms(sets), whole=True)

    @cached_property
    def covariance(self) -> Matrix:
        """The covariance of the coefficients over samples.

        The fit's own takes a prior weight for so many independent units, unless it is a sandwich.
        Clusters without cohesion are taken for independent units: their sandwich is then too small
        by chance, or because they are few, or because the model fits each its own coefficient.
        """
        fit = self.fit
        if fit.clusters is not None and not self.cohesion:
            return with_covariance(fit, "HC0").covariance
        if fit.is_robust or not self.rows.has_prior_weights:
            return fit.covariance
        kind = "expected" if fit.cov_kind == "expected" else "observed"
        squares = self.rows.weights * self.rows.own_weight
        total = np.bincount(fit.cell_of_row, squares, len(fit.odds))
        meat = fit.derivatives(kind)._replace(total=total).information()
        meat += sum((one * self.observed.frequency) @ one.T for one in self._score_errors)
        bread = fit.inverse_information(kind)
        return bread @ meat @ bread

    @cached_property
    def cohesion(self) -> float:
        """The correlation within clusters of the units' effects on N through the coefficients.

        It stands for that of being seen at all, which the unseen cannot show. The two are equal if
        a pair of members is either always met together, or else independent.
        """
        if self.fit.clusters is None:
            return 0.0
        effect = self._effects
        found = self._over_pairs(effect, effect).sum()
        most = self._over_pairs(effect**2, np.ones(len(effect))).sum()
        return float(np.clip(found / most, 0, 1)) if most > 0 else 0.0

    @cached_property
    def covariance_in_sizes(self) -> Matrix:
        """The `covariance`, less the part of its excess in clusters that their luck cancels.

        A lucky cluster shows more members, which raises N, and higher counts, which lowers it. If
        a unit's net effect is uncorrelated with its neighbour's count, the pairs' share of N's
        variance falls by their regression of the one on the other. That slope is noisy, so it
        counts only beyond its standard error, and pairs keep the square of their correlation.
        """
        if not self.cohesion:
            return self.covariance
        each, odds = self.rows.own_weight, self._odds
        effect, spread = each * self._effects, each * np.sqrt(odds * (1 + odds))
        own, cross = (self._over_pairs(effect, other) for other in (effect, each * (1 + odds)))
        if own.sum() <= 0:
            return self.covariance
        slope = -cross.sum() / own.sum()
        slope -= np.linalg.norm(cross + slope * own) / own.sum()
        pairs = 1 + self.cohesion * self._over_pairs(spread, spread).sum() / own.sum()
        share = min(pairs * np.clip(slope, 0, 1 - self.cohesion), 1)
        return (1 - share) * self.covariance + share * with_covariance(self.fit, "HC0").covariance

    @property
    def seen_together(self) -> float:
        """The factor by which clusters raise the term of who is seen."""
        if not self.cohesion:
            return 1.0
        terms = self._terms(self._all).sampling
        alone = (terms**2 @ self.observed.frequency).sum()
        return float((self._pooled(terms) ** 2).sum() / alone) if alone else 1.0

    @property
    def design_effect(self) -> float:
        """The factor by which the design widens the frequencies of counts or histories."""
        if self.is_simple:
            return 1.0
        weights, each = self.observed.weights, self.observed.unit_weight
        squares = self._pooled(each[None]) ** 2
        return float(squares.sum() / (weights @ (self.gaps.with_outcome > 0)))

    @cached_property
    def _all(self) -> Sets:
        return Sets(summing(np.zeros(len(self.observed.weights), np.intp), 1), np.zeros(1, bool))

    @cached_property
    def _by_cell(self) -> PerCell:
        return np.bincount(self.fit.cell_of_row, self.rows.weights, len(self.fit.odds))

    @cached_property
    def _gradient(self) -> Vector:
        return self._by_cell @ self.fit.odds_gradients

    @cached_property
    def _effects(self) -> PerRow:
        """What a unit of each complete row does to N through the coefficients."""
        return self.fit.scores @ (self.fit.inverse_information("observed") @ self._gradient)

    def _over_pairs(self, left: PerRow, right: PerRow) -> Float[Array, " clusters"]:
        """Sum left_i right_j over the ordered pairs of distinct units in each cluster."""
        assert self.fit.clusters is not None
        cluster, each = (v[self.rows.is_complete] for v in (self.fit.clusters, self.gaps.weights))
        total = partial(np.bincount, cluster)
        units = self.rows.frequency * each
        return total(units * left) * total(units * right) - total(units * each * left * right)

    @cached_property
    def _odds(self) -> PerRow:
        odds = self.fit.odds[self.fit.cell_of_row]
        return np.where(np.isfinite(odds) & (self.rows.weights > 0), odds, 0.0)

    def _holding(self, sets: Sets, cells: Mask) -> Mask:
        """Mark the sets that hold a unit of these cells, or an incomplete one that may be such."""
        if not cells.any():
            return np.zeros(len(sets.is_partial), dtype=bool)
        return np.asarray(sets.members @ self.gaps.may_be(cells[self.fit.cell_of_row]) > 0)

    def _terms(self, sets: Sets) -> _Terms:
        if not sets.is_partial.any():
            return self._of_known(sets.members)
        hidden = self._of_partial(sets.members[sets.is_partial])
        if sets.is_partial.all():
            return hidden
        known = self._of_known(sets.members[~sets.is_partial])
        order = np.argsort(np.argsort(sets.is_partial, kind="stable"))
        dense = (np.concatenate(pair)[order] for pair in zip(known[:2], hidden[:2], strict=True))
        factors = (
            map(scipy.sparse.csr_array, [one.sampling, *one.errors]) for one in (known, hidden)
        )
        sampling, *errors = (
            scipy.sparse.vstack(two, "csr")[order] for two in zip(*factors, strict=True)
        )
        return _Terms(next(dense), next(dense), sampling, errors)

    def _of_known(self, members: "csr_array") -> _Terms:
        """Sum each member's share of the weighted sums, whether or not it is complete."""
        fit, gaps, odds = self.fit, self.gaps, self._odds[:, None]
        weights, each = self.observed.weights, self.observed.unit_weight
        if self.rows.gaps:
            gradient = _scaled(members, weights) @ gaps.shared(fit.odds_gradients[fit.cell_of_row])
        else:
            own = _scaled(members, weights)
            entries = own.data, fit.cell_of_row[own.indices], own.indptr
            by_cell = scipy.sparse.csr_array(entries, (own.shape[0], len(fit.odds)))
            gradient = by_cell @ fit.odds_gradients
        squares = each**2 * gaps.imputed(odds * (1 + odds))[:, 0].clip(min=0)
        if total := self.observed.frequency @ squares:  # A regression need not keep the sum.
            exact = self.rows.weights * self.rows.own_weight @ (odds * (1 + odds))[:, 0]
            squares *= exact / total
        return _Terms(
            members @ (weights * (1 + gaps.shared(odds)[:, 0])),
            gradient,
            _scaled(members, np.sqrt(squares)),
            [_scaled(members, each * one[:, 0]) for one in gaps.errors(odds)],
        )

    def _of_partial(self, members: "csr_array") -> _Terms:
        """Sum the weighted complete members."""
        fit, rows, odds = self.fit, self.rows, self._odds
        complete, each = members[:, rows.is_complete], self.observed.unit_weight
        squares = self.gaps.padded((odds * (1 + odds))[:, None])[:, 0]
        errors = self.gaps.errors((complete * (1 + odds)).toarray().T)
        return _Terms(
            complete @ (rows.weights * (1 + odds)),
            (complete * rows.weights) @ fit.odds_gradients[fit.cell_of_row],
            _scaled(members, each * np.sqrt(self.gaps.weights * squares)),
            [one.T * each for one in errors],
        )

    @cached_property
    def _score_errors(self) -> list[Array]:
        errors = self.gaps.errors(self.fit.scores) if self.gaps.stages else ()
        return [one.T * self.observed.unit_weight for one in errors]

    def _pooled(self, values: "Array | csr_array") -> "Array | csr_array":
        """Return the factor whose squares sum these terms of single units as the clusters ask."""
        frequency, clusters = self.observed.frequency, self.fit.clusters
        alone = _scaled(values, np.sqrt((1 - self.cohesion) * frequency))
        if clusters is None:
            return alone
        totals = values @ summing(clusters, self.fit.n_clusters, frequency).T
        parts = [alone, np.sqrt(self.cohesion) * totals]
        if isinstance(values, np.ndarray):
            return np.hstack(parts)
        return scipy.sparse.hstack(parts, "csr")

    def _products(self, terms: _Terms, *, whole: bool) -> Array:
        """Compute the covariance of the sets: the `whole` matrix, or else its diagonal."""

        def inner(left: "Array | csr_array", right: "Array | csr_array") -> Array:
            return left @ right.T if whole else (left * right).sum(axis=1)

        gradient, sampling = terms.gradient, self._pooled(terms.sampling)
        found = inner(gradient @ self.covariance_in_sizes, gradient) + inner(sampling, sampling)
        for of_odds, of_scores in zip(terms.errors, self._score_errors, strict=True):
            own, pull = self._pooled(of_odds), gradient @ self.fit.inverse_information("observed")
            cross = inner(own @ self._pooled(of_scores).T, pull)
            found = found + inner(own, own) + cross + cross.T
        return found


def _scaled(matrix: "Array | csr_array", factors: PerRow) -> "csr_array":
    """Multiply each column. SciPy's own product would turn a sparse matrix into another format."""
    if not isinstance(matrix, scipy.sparse.csr_array):
        return matrix * factors
    entries = matrix.data * factors[matrix.indices], matrix.indices, matrix.indptr
    return scipy.sparse.csr_array(entries, matrix.shape)
