"""Where the fit of a classical family begins, and in which units it runs."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from capjax.families.exponential import ExponentialFamily
from capjax.families.links import predictor_of
from capjax.families.rowwise import rowwise
from capjax.problems.regression.data import GroupedData
from capjax.problems.regression.exponential.terms import terms, terms_at
from capjax.typing import PerCell, Vector


class Scaling(NamedTuple):
    """Factors that give each cell an information near one, whatever the units of the data."""

    weight: float
    design: float


def inner_means(family: ExponentialFamily, cells: GroupedData) -> PerCell:
    """For each cell, a mean near its y that both the family and the link allow."""
    y = cells.y
    link = family.links[0]
    inner = (cells.weight > 0) & (y > family.low) & (y < family.high)
    inner &= np.isfinite(predictor_of(link, y))
    if not inner.any():
        return 0.25 + np.clip(y, 0, 1) / 2
    means = np.clip(y, y[inner].min(), y[inner].max())
    return np.where(np.isfinite(predictor_of(link, means)), means, y[inner].max())


def finite_ends(family: ExponentialFamily) -> list[tuple[float, float]]:
    """The ends of the mean's range that a finite predictor reaches, each with that predictor."""
    ends = np.array([end for end in (family.low, family.high) if math.isfinite(end)])
    pairs = zip(ends, predictor_of(family.links[0], ends), strict=True)
    return [(end, eta) for end, eta in pairs if np.isfinite(eta)]


def glm_starts(family: ExponentialFamily, cells: GroupedData) -> Iterator[Vector]:
    """Coefficients to start from, the most promising first. Further parameters stay at zero.

    They are the weighted least squares fit to g(y), the closest to a constant mean, and if neither
    is a valid model, a point at which every mean is within its range.
    """
    link = family.links[0]
    further = np.zeros(sum(cells.widths[1:]))
    cells = cells.take(cells.weight > 0)
    means = inner_means(family, cells)
    eta = np.nan_to_num(predictor_of(link, means), nan=link.start)
    centre = predictor_of(link, np.average(means, weights=cells.weight, keepdims=True))
    working = rowwise(terms, family, means, (eta, *cells.offsets[1:])).weight
    found = [
        np.append(_least_squares(cells, target, cells.weight * weight), further)
        for target, weight in ((eta, working), (centre, 1.0))
    ]
    misfit = np.array([cells.weight @ terms_at(family, cells, x).deviance for x in found])
    yield from (found[i] for i in np.argsort(misfit) if np.isfinite(misfit[i]))
    if not np.isfinite(misfit).any():
        yield np.append(_feasible(family, cells, float(centre[0])), further)


def _least_squares(cells: GroupedData, eta: PerCell, weight: PerCell) -> Vector:
    """The columns are orthonormal, so the normal equations are accurate enough."""
    design, weight = cells.designs[0], np.nan_to_num(weight, posinf=0.0)
    target = np.nan_to_num(eta - cells.offsets[0], posinf=0.0, neginf=0.0)
    return np.linalg.lstsq(design.gram(weight), design.rmatvec(weight * target))[0]


def _feasible(family: ExponentialFamily, cells: GroupedData, centre: float) -> Vector:
    """Coefficients that keep every predictor furthest on the side of each end where `centre` is.

    A linear programme in the coefficients and that margin, as a share of the centre's own.
    """
    design, offset = cells.designs[0].toarray(), cells.offsets[0]
    gaps = [(end, centre - end) for _, end in finite_ends(family)] or [(0.0, centre or 1.0)]
    size = abs(gaps[0][1]) / (np.abs(design).max(initial=0) or 1.0)
    solution = scipy.optimize.linprog(
        np.append(np.zeros(len(design)), -1.0),
        np.vstack([np.c_[-size * design.T / gap, np.ones(len(offset))] for _, gap in gaps]),
        np.concatenate([(offset - end) / gap for end, gap in gaps]),
        bounds=[(None, None)] * len(design) + [(None, 1.0)],
    )
    return size * solution.x[:-1] if solution.success else np.zeros(len(design))


def natural_scaling(family: ExponentialFamily, cells: GroupedData, x: Vector) -> Scaling:
    """The scaling under which the solver's absolute thresholds hold, judged at `x`.

    A free dispersion is divided out, though never one below rounding. Counts are only scaled up,
    as a change in the log-likelihood that matters must stay visible beside large ones.
    """
    cells = cells.take(cells.weight > 0)
    at = terms_at(family, cells, x)
    with np.errstate(all="ignore"):
        information = cells.weight * at.weight
        signal = np.mean(information * (at.mean / at.slope) ** 2)
        if family.discrete:
            weight = 1 / min(signal, cells.weight.mean(), 1.0)
        else:
            weight = 1 / max(np.mean(cells.weight * at.deviance), 1e-12 * signal)
        weight = weight if 0 < weight < math.inf else 1.0
        design = np.mean(weight * information) ** -0.5
    return Scaling(float(weight), design if 0 < design < 1 / 32 or 32 < design < math.inf else 1.0)
