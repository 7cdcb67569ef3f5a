"""The mean, the variance and the expected information of a count in the fit window.

The sums follow the rules of `families/series.py`. Since no program grows by it here, they integrate
a light tail and a recursion's too where they are smooth, and visit every count of those only if
some mass is then missing.
"""

from typing import NamedTuple

import numpy as np

from capjax.families import series
from capjax.families.family import Family, support_of
from capjax.families.series import PER_DOUBLING, PROBES, TAIL_END, TAIL_NODES, TAIL_START
from capjax.families.tabulation import of_rows
from capjax.inference.sums.interpolation import Values, interpolated
from capjax.inference.sums.terms import Counts, Predictors, Terms, blocks, terms, up_to_first
from capjax.typing import Array, Eta, Float, Index, Mask

_EPS = float(np.finfo(float).eps)
_RECURSION_END = 2**16  # Of an integral, whose nodes cost as many steps as they have counts.
_MISSING = _EPS**series.MASS_EXPONENT
# Euler and Maclaurin's second term is a twelfth of the slope at which the integral starts.
_SLOPE_WEIGHTS = np.array([[1.0], [-1.0]]) / 24


class Moments(NamedTuple):
    """The mean and variance of a response in the fit window, and d mean / d eta."""

    mean: Array
    variance: Array
    slopes: Eta


def moments(family: Family, eta: Eta) -> tuple[Moments, Float[np.ndarray, "rows m m"]]:
    """Sum each row's moments, and the covariance of its scores, which is the expected information.

    The slopes come from the identity d E(y) / d eta = cov(y, score). A moment may be infinite, and
    is NaN if the tail outlasts the limit of a sum.
    """
    size = 1 + len(eta)
    excess, *rest = interpolated(_summed, family, np.array(eta, dtype=float))
    covariance = np.reshape(rest, (size, size, len(excess)))
    found = Moments(family.fit_window.low + excess, covariance[0, 0], tuple(covariance[0, 1:]))
    return found, covariance[1:, 1:].T


class _Sums(NamedTuple):
    """Each row's sums of p z z', for z = (1, y - mode, score), with the mode of the terms so far.

    Products about the mode keep the digits of a variance that is far below the squared mean.
    """

    products: Float[np.ndarray, "2+m 2+m rows"]
    mode: np.ndarray
    peak: np.ndarray  # The probability of the mode.

    @property
    def mass(self) -> np.ndarray:
        return self.products[0, 0]

    def add(self, rows: Index, y: Counts, found: Terms, weight: Array | float = 1.0) -> Mask:
        """Add terms, and say which rows need more.

        A sum ends once nearly all the mass is in and the terms, with room for a fourth moment, no
        longer register. Asking for the mass carries it across any gap between two modes.
        """
        p = np.exp(found[0])
        mass = self.mass[rows] + (weight * p).cumsum(axis=0)
        registers = abs(weight) * p * (1 + y) ** 2 > _EPS
        ends = np.isnan(p) | ~registers & (mass > 1 - _MISSING)
        p = np.where(up_to_first(ends) & (p > 0), p, 0.0)
        top = p.argmax(axis=0), np.arange(len(rows))
        mode = np.broadcast_to(y, p.shape)[top]
        shift = np.where(p[top] > self.peak[rows], mode - self.mode[rows], 0.0)
        self.peak[rows] = np.maximum(self.peak[rows], p[top])
        self.mode[rows] += shift
        products = self.products[..., rows]
        products[1] -= shift * products[0]
        products[:, 1] -= shift * products[:, 0]
        z = self._factors(rows, y, found, p)
        self.products[..., rows] = products + np.einsum("acr,bcr->abr", weight * p * z, z)
        return ~ends.any(axis=0)

    def add_remainder(self, rows: Index, y: Counts, found: Terms) -> np.ndarray:
        """Extrapolate from the terms halfway and at the end, and return the mass beyond that."""
        p = np.exp(found[0])
        z = self._factors(rows, y, found, p)
        half, last = np.einsum("acr,bcr->cabr", p * z, z)
        rest = np.asarray(series.remainder(half, last)) * y[1] / TAIL_END
        # A score grows like log y, which is no power. So its products are the remainders' slopes.
        plain, (before, score) = rest[0, :2, None], z[2:].swapaxes(0, 1)
        drift = (score - before) * plain / (np.log(2) * y[1] * last[0, :2, None])
        rest[:2, 2:] = np.where(plain == 0, 0.0, plain * (score + drift))
        self.products[..., rows] += rest
        return rest[0, 0]

    def _factors(self, rows: Index, y: Counts, found: Terms, p: Counts) -> Terms:
        return np.where(p > 0, [np.ones_like(p), y - self.mode[rows], *found[1:]], 0.0)


def _summed(family: Family, eta: Predictors) -> Values:
    """Return the mean above the lowest count, and then the covariances of y and the scores."""
    support = support_of(family, family.fit_window)
    limit = series.RECURSION_LIMIT if support.recursive else series.MOMENT_LIMIT
    size, count = 2 + len(eta), eta.shape[1]
    sums = _Sums(np.zeros((size, size, count)), np.zeros(count), np.zeros(count))
    going, allowed = np.ones(count, dtype=bool), np.full(count, _MISSING)

    def visit(first: float, last: Array | float) -> None:
        for rows, y, wanted in blocks(first, last, going):
            going[rows] = sums.add(rows, y, terms(of_rows(family, rows), eta[:, rows], y, wanted))

    with np.errstate(all="ignore"):
        if support.is_finite:
            visit(support.low, np.minimum(limit, support.high))
        else:
            visit(support.low, TAIL_START - 1)
            if going.any():
                _integrate_tails(family, eta, sums, going, allowed)
            visit(TAIL_START, limit)
        means, covariance = sums.products[0, 1:], sums.products[1:, 1:].copy()
        covariance[0] -= means[0] * means
        covariance[0, 0, means[0] == np.inf] = np.inf
        covariance[1:, 0] = covariance[0, 1:]
        excess = sums.mode - support.low + means[0]
        is_complete = (sums.mass > 1 - allowed) & (sums.mass < 1 + allowed + series.REMAINDER_ERROR)
    return np.where(is_complete, [excess, *np.concatenate(covariance)], np.nan)


def _integrate_tails(
    family: Family, eta: Predictors, sums: _Sums, going: Mask, allowed: np.ndarray
) -> None:
    """End the sums whose tails are smooth, and those whose terms still rise halfway to the limit.

    `allowed`, the error of each row's mass, grows by that of any part that is extrapolated.
    """
    rows, is_recursive = np.flatnonzero(going), family.distribution.is_recursive
    end = _RECURSION_END if is_recursive else TAIL_END
    counts = np.append(series.MOMENT_LIMIT // 2 - np.array([1, 0]), PROBES)[:, None]
    found = terms(of_rows(family, rows), eta[:, rows], counts, counts <= end)
    halfway, probes = np.split(found, [2], axis=1)
    is_rising = halfway[0, 1] > halfway[0, 0]
    going[rows[is_rising]] = False
    is_smooth = series.is_smooth(probes[0, :3] if is_recursive else probes[0]) & ~is_rising
    smooth, probes, head = rows[is_smooth], probes[..., is_smooth], _Sums(*map(np.copy, sums))
    sums.add(smooth, PROBES[[0, 2], None], probes[:, [0, 2]], _SLOPE_WEIGHTS)
    allowed[smooth] += series.REMAINDER_ERROR * _integrate(family, eta, sums, smooth, end).clip(
        max=1
    )
    may_visit_all = is_recursive or family.distribution.light_tail
    is_off = may_visit_all & ~(abs(sums.mass - 1) < allowed)[smooth]
    for now, before in zip(sums, head, strict=True):
        now[..., smooth[is_off]] = before[..., smooth[is_off]]
    going[smooth[~is_off]] = False


def _integrate(family: Family, eta: Predictors, sums: _Sums, rows: Index, end: float) -> np.ndarray:
    """Add the rows' tails, a doubling at a time. Return the mass that lies beyond `end`."""
    nodes = TAIL_NODES[end >= TAIL_NODES, None]
    weights = series.TAIL_WEIGHTS[: len(nodes), None].copy()
    weights[-1] = series.TAIL_WEIGHTS[-1] * end / TAIL_END
    going, rest = np.ones(len(rows), dtype=bool), np.zeros(len(rows))

    def at(y: Counts) -> tuple[Index, Counts, Terms]:
        return rows[going], y, terms(of_rows(family, rows[going]), eta[:, rows[going]], y)

    for doubling in np.array_split(np.arange(len(nodes)), len(nodes) // PER_DOUBLING):
        going[going] = sums.add(*at(nodes[doubling]), weights[doubling])
        if not going.any():
            return rest
    rest[going] = sums.add_remainder(*at(np.array([[end / 2], [end]])))
    return rest
