"""A start for long data, so close to the maximum that X'WX is formed over all rows only once.

A pilot sample is fitted first. Its information, scaled up, is within a few per cent of the whole
data's, so each step that uses it gains more than a digit for the price of a gradient.
"""

import numpy as np

from capjax.families import derivatives
from capjax.problems.design import project
from capjax.problems.regression.data import GroupedData, PaddedData, pad, reduce_blocks
from capjax.problems.regression.likelihood import RegressionSpec, weighted_terms
from capjax.problems.regression.maximize import fit_from
from capjax.problems.regression.objective import objective
from capjax.runtime.compiling import compiled
from capjax.solvers.control import Control
from capjax.solvers.newton import Newton, QuadraticModel
from capjax.solvers.status import Status
from capjax.typing import Matrix, Scalar, Vector

_PILOT = 32_768
_RUN = 8  # Neighbouring cells are taken together, as they share a cache line.
_CONTROL = Control(max_iter=12, xtol=1e-6)
CLOSING = Control(xtol=3e-6)
"""For the Newton step that follows. It is taken once it is this short, which squares the error."""


def pilot_sample(data: PaddedData) -> PaddedData | None:
    """A fixed sample of long data. None for data that are quick to fit whole."""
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
    """Coefficients near the maximum for `data`, or None if the pilot is no guide to it."""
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
            value, scores = weighted_terms(derivatives.score, spec, x, cells)
            return value.sum(), project(cells.designs, scores)

        return QuadraticModel(*reduce_blocks(of_block, data), information)

    def length(x: Vector, step: Vector) -> Scalar:
        return (step @ step / (1 + x @ x)) ** 0.5

    cheap = objective(spec, data)._replace(evaluate=evaluate, length=length)
    end = Newton(cheap, _CONTROL).solve(start)
    return end.x + end.direction, end.value
