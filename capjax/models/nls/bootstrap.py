"""Resampling schemes for a nonlinear regression."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from capjax.errors import InputError
from capjax.inference.bootstrap import case_counts
from capjax.models.nls.observations import Observations
from capjax.problems.squares.diagnosis import RUNAWAY, UNFINISHED
from capjax.problems.squares.problem import Limits, Rows, Settings, minimize
from capjax.solvers.status import Status

KINDS = ("residual", "parametric", "wild", "case")


class Shared(NamedTuple):
    """What all replicates use."""

    rows: Rows
    limits: Limits
    estimate: Any
    se: Any


def refit(settings: Settings, shared: Shared, drawn: Array) -> tuple[Array, Array]:
    """One replicate, from its row counts and its whitened errors."""
    counts, errors = drawn
    rows = shared.rows._replace(root_weights=shared.rows.root_weights * jnp.sqrt(counts))
    fit = minimize(settings, rows, shared.limits, shared.estimate, errors)
    unfinished = jnp.isin(fit.status, jnp.array([status.code for status in UNFINISHED]))
    ran_off = (jnp.abs(fit.x) > RUNAWAY * (jnp.abs(shared.estimate) + shared.se)).any()
    return fit.x, jnp.where(unfinished & ran_off, Status.BOUNDARY.code, fit.status)


def drawing(
    kind: str, data: Observations, residuals: np.ndarray, sigma: float, size: int
) -> Callable[[np.random.Generator], np.ndarray]:
    """Draws the counts and errors of `size` rows. `residuals` are whitened."""
    if kind == "case" and data.decorrelation is not None:
        raise InputError('Rows with correlated errors cannot be resampled. Use kind="residual".')
    present = np.flatnonzero(data.weights)
    count, residuals = len(present), residuals[present]
    centred = _of_size(residuals - residuals.mean(), sigma)
    inflated = _of_size(residuals, sigma)

    def draw(rng: np.random.Generator) -> np.ndarray:
        counts, errors = drawn = np.stack([np.ones(size), np.zeros(size)])
        match kind:
            case "residual":
                errors[present] = rng.choice(centred, count)
            case "parametric":
                errors[present] = rng.normal(0.0, sigma, count)
            case "wild":
                errors[present] = rng.choice([-1.0, 1.0], count) * inflated
            case "case":
                counts[present] = case_counts(rng, count)
        return drawn

    return draw


def _of_size(values: np.ndarray, sigma: float) -> np.ndarray:
    """Residuals are smaller than errors, having been minimised; this restores their size."""
    return values * sigma / (math.sqrt(np.mean(values**2)) or 1.0)
