"""The case bootstrap of a generalized linear model: new weights on the same cells."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from capjax.inference.bootstrap import CoefficientBootstrap, case_counts, run_bootstrap
from capjax.problems.regression.data import PaddedData, pad
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import maximize
from capjax.runtime.compiling import round_up
from capjax.solvers.status import Status
from capjax.tables.matrices import ModelMatrices


class Refits(NamedTuple):
    """What every replicate needs."""

    data: PaddedData
    """The cells as the engine sees them, with every parameter that is estimated."""
    start: Any
    basis: Any
    """From the leading internal coordinates to the coefficients."""
    precision: Any = 1.0
    """The factor from the user's weights to the engine's."""
    finite_edge: Any = False
    """Whether a mean can reach the end of its range. A batch cannot follow such an edge."""


def bootstrap(
    spec: RegressionSpec, layout: ModelMatrices, refits: Refits, estimate: pd.Series, **options: Any
) -> CoefficientBootstrap:
    """Resample the rows of positive weight, each with its weight."""
    cells, present = refits.data.trimmed(), layout.sample.weights > 0
    cell, weights = layout.cell_of_row[present], layout.sample.weights[present] * refits.precision
    widths = [4 * -(-max(len(design), 1) // 4) for design in cells.designs]
    capacity = round_up(len(cells.y), least=128, steps=8)
    data = pad(cells, (capacity, widths))
    basis = np.zeros((len(refits.basis), len(data.used)))
    basis[:, np.flatnonzero(data.used)[: layout.rank]] = refits.basis

    def draw(rng: np.random.Generator) -> np.ndarray:
        return np.bincount(cell, case_counts(rng, len(cell)) * weights, capacity)

    shared = Refits(data, data.expand(refits.start), basis, 1.0, np.bool_(refits.finite_edge))
    bytes_each = 8 * (capacity * (sum(widths) + 4 * len(widths)) + sum(widths) ** 2)
    return run_bootstrap(_replicate, spec, shared, draw, estimate, bytes_each=bytes_each, **options)


def _replicate(spec: RegressionSpec, shared: Refits, weight: Array) -> tuple[Array, Array]:
    """One refit. A coefficient that is still moving at a boundary is infinite."""
    data, basis = shared.data, shared.basis
    fit = maximize(spec, data._replace(cells=data.cells._replace(weight=weight)), shared.start)
    heading, boundary = basis @ fit.direction, fit.status == Status.BOUNDARY.code
    moving = abs(heading) > 1e-3 * jnp.linalg.norm(basis, axis=1) * jnp.linalg.norm(fit.direction)
    coefficients = basis @ fit.x + jnp.where(boundary & moving, heading * jnp.inf, heading)
    return coefficients, jnp.where(boundary & shared.finite_edge, Status.STALLED.code, fit.status)
