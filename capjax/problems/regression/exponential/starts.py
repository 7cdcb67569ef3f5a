"""Where the fit of a classical family begins, and in which units it runs.

Long data start so close to the maximum that X'WX is formed over all rows only once. A pilot sample
is fitted first. Its information, scaled up, is within a few per cent of the whole data's, so each
step that uses it gains more than a digit for the price of a gradient.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from capjax.families import derivatives
from capjax.families.exponential import ExponentialFamily
from capjax.families.links import predictor_of
from capjax.families.rowwise import rowwise
from capjax.problems.design import project
from capjax.problems.regression.data import GroupedData, PaddedData, pad, reduce_blocks
from capjax.problems.regression.exponential.working import working, working_at
from capjax.problems.regression.likelihood import RegressionSpec, sum_by_cell
from capjax.problems.regression.maximize import fit_from
from capjax.problems.regression.objective import objective
from capjax.runtime.compiling import compiled
from capjax.solvers.control import Control
from capjax.solvers.newton import Newton, QuadraticModel
from capjax.solvers.status import Status
from capjax.typing import Matrix, PerCell, Scalar, Vector

_PILOT = 32_768
_RUN = 8  # Neighbouring cells are taken together, as they share a cache line.
_CONTROL = Control(max_iter=12, xtol=1e-6)
CLOSING = Control(xtol=3e-6)
"""After a pilot, the last Newton step is taken once it is this short, which squares the error."""


class Scaling(NamedTuple):
    """Factors that give each cell an information near one, whatever the units of the data."""

    weight: float
    design: float


def inner_means(family: ExponentialFamily, cells: GroupedData) -> PerCell:
    """Give each cell a mean near its y that both the family and the link allow."""
    y = cells.y
    link = family.links[0]
    inner = (cells.weight > 0) & (y > family.low) & (y < family.high)
    inner &= np.isfinite(predictor_of(link, y))
    if not inner.any():
        return 0.25 + np.clip(y, 0, 1) / 2
    means = np.clip(y, y[inner].min(), y[inner].max())
    return np.where(np.isfinite(predictor_of(link, means)), means, y[inner].max())


def finite_ends(family: ExponentialFamily) -> list[tuple[float, float]]:
    """List the ends of the mean's range that a finite predictor reaches, with that predictor."""
    ends = np.array([end for end in (family.low, family.high) if math.isfinite(end)])
    pairs = zip(ends, predictor_of(family.links[0], ends), strict=True)
    return [(end, eta) for end, eta in pairs if np.isfinite(eta)]


def glm_starts(family: ExponentialFamily, cells: GroupedData) -> Iterator[Vector]:
    """Yield starts, the most promising first. Further parameters stay at zero.

    They are the weighted least squares fit to g(y), the closest to a constant mean, and if neither
    is a valid model, a point at which every mean is within its range.
    """
    link = family.links[0]
    further = np.zeros(sum(cells.widths[1:]))
    cells = cells.take(cells.weight > 0)
    means = inner_means(family, cells)
    eta = np.nan_to_num(predictor_of(link, means), nan=link.start)
    centre = predictor_of(link, np.average(means, weights=cells.weight, keepdims=True))
    informed = rowwise(working, family, means, (eta, *cells.offsets[1:])).weight
    found = [
        np.append(_least_squares(cells, target, cells.weight * weight), further)
        for target, weight in ((eta, informed), (centre, 1.0))
    ]
    misfit = np.array([cells.weight @ working_at(family, cells, x).deviance for x in found])
    yield from (found[i] for i in np.argsort(misfit) if np.isfinite(misfit[i]))
    if not np.isfinite(misfit).any():
        yield np.append(_feasible(family, cells, float(centre[0])), further)


def _least_squares(cells: GroupedData, eta: PerCell, weight: PerCell) -> Vector:
    """Regress a predictor on the design. Orthonormal columns let the normal equations serve."""
    design, weight = cells.designs[0], np.nan_to_num(weight, posinf=0.0)
    target = np.nan_to_num(eta - cells.offsets[0], posinf=0.0, neginf=0.0)
    return np.linalg.lstsq(design.gram(weight), design.rmatvec(weight * target))[0]


def _feasible(family: ExponentialFamily, cells: GroupedData, centre: float) -> Vector:
    """Find coefficients that keep every predictor furthest on `centre`'s side of each end.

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
    """Find the scaling under which the solver's absolute thresholds hold, judged at `x`.

    A free dispersion is divided out, though never one below rounding. Counts are only scaled up,
    as a change in the log-likelihood that matters must stay visible beside large ones.
    """
    cells = cells.take(cells.weight > 0)
    at = working_at(family, cells, x)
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


def pilot_sample(data: PaddedData) -> PaddedData | None:
    """Take a fixed sample of long data, or return None for data that are quick to fit whole."""
    if data.n_cells < 8 * _PILOT:
        return None
    runs = np.random.default_rng(0).choice(data.n_cells // _RUN, _PILOT // _RUN, replace=False)
    index = (_RUN * np.sort(runs)[:, None] + np.arange(_RUN)).ravel()
    cells = data.trimmed().take(index)
    if not cells.weight.any():
        return None
    return pad(cells, (_PILOT, data.shape[1]))


def approach(
    spec: RegressionSpec, data: PaddedData, pilot: PaddedData, start: Vector
) -> Vector | None:
    """Find coefficients near the maximum for `data`, or None if the pilot is no guide to it."""
    fit = fit_from(spec, pilot, start)
    if not fit.ended(Status.CONVERGED):
        return None
    growth = data.cells.weight.sum() / pilot.cells.weight.sum()
    information = data.expand(growth * fit.information, axes=2)
    information += np.diag(~data.used * information.max())
    x, value = _with_fixed_information(spec, data, data.expand(fit.x), information)
    return data.shrink(x) if np.isfinite(value) else None


@compiled()
def _with_fixed_information(
    spec: RegressionSpec, data: PaddedData, start: Vector, information: Matrix
) -> tuple[Vector, Scalar]:
    def evaluate(x: Vector) -> QuadraticModel:
        def of_block(cells: GroupedData) -> tuple[Scalar, Vector]:
            value, scores = sum_by_cell(derivatives.score, spec, x, cells)
            return value.sum(), project(cells.designs, scores)

        return QuadraticModel(*reduce_blocks(of_block, data), information)

    def length(x: Vector, step: Vector) -> Scalar:
        return (step @ step / (1 + x @ x)) ** 0.5

    cheap = objective(spec, data)._replace(evaluate=evaluate, length=length)
    end = Newton(cheap, _CONTROL).solve(start)
    return end.x + end.direction, end.value
