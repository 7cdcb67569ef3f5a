"""Residuals, scores and Cook's distance, each for one unit of a row."""

import numpy as np
import pandas as pd
import scipy

from capjax.errors import choose
from capjax.inference import regression
from capjax.inference.influence import (
    by_row,
    deletions,
    leverages,
    one_minus,
)
from capjax.inference.sums.tails import FAR_TAIL, position
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.prediction import mean_of_any_unit
from capjax.problems.design import predictor_covariances
from capjax.resampling.runs.run import as_seed
from capjax.typing import Array, Index, PerRow

_RESPONSES = ("response", "response_population")
_KINDS = ("pearson", "standardized", *_RESPONSES, "working", "deviance", "quantile")


def residuals(fit: PopulationFit, kind: str, seed: int | None = None) -> pd.Series | pd.DataFrame:
    """Compute the kind of residual that `PopsizeResult.residuals` describes."""
    kind = choose("residual", kind, _KINDS)
    y, cell, inside = fit.rows.y, fit.cell_of_row, fit.in_likelihood
    values: Array
    if kind == "quantile":
        values = np.full(len(y), np.nan)
        rng = np.random.default_rng(as_seed(seed))
        values[inside] = quantile_residuals(fit, np.flatnonzero(inside), rng)
    elif kind == "working":
        values = regression.working_residuals(fit)
    elif kind == "deviance":
        values = regression.deviance_residuals(fit) + 0.0
    elif kind == "response_population":
        values = y - mean_of_any_unit(fit, fit.cells)[0][cell]
    elif kind == "response":
        values = np.where(inside, y - fit.moments.mean[cell], np.nan)
    else:
        values = np.where(inside, regression.pearson_residuals(fit), np.nan)
        if kind == "standardized":
            values = values / np.sqrt(one_minus(_leverage_on_mean(fit)))
    return by_row(fit, values, kind, parameter_columns(fit))


def parameter_columns(fit: PopulationFit) -> pd.Index:
    return pd.Index(fit.predictors, name="parameter")


def scores(fit: PopulationFit) -> pd.DataFrame:
    """Return the gradient of one unit's log-likelihood in the coefficients, for each row."""
    unit = fit.per_unit(fit.derivatives("observed").score)
    pairs = zip(fit.rows.designs.values(), unit.T, strict=True)
    values = np.vstack([design.build(fit.rows.frame) * score for design, score in pairs]).T
    return pd.DataFrame(values, index=fit.rows.index, columns=fit.coordinates.index)


def cooks_distances(fit: PopulationFit) -> PerRow:
    """Return r^2 h / (k (1 - h)^2) or, for several parameters, the scoring step's distance."""
    if len(fit.predictors) == 1 and fit.has_variance:
        h = leverages(fit)[:, 0]
        distance = regression.pearson_residuals(fit) ** 2 * h / one_minus(h) ** 2
    else:
        distance = deletions(fit, "expected").distance
    return np.where(fit.in_likelihood, distance / fit.dim, np.nan)


def quantile_residuals(fit: PopulationFit, rows: Index, rng: np.random.Generator) -> Array:
    """Draw a residual for each of these rows in the fit window. A row may repeat."""
    held, cell = np.unique(fit.cell_of_row[rows], return_inverse=True)
    cells = fit.cells.take(held)
    found = position(fit.family.given(cells.row), cells.y, fit.eta(cells))
    below, log_at, above = (values[cell] for values in found)
    share = rng.uniform(np.finfo(float).tiny, 1.0, len(rows))
    with np.errstate(divide="ignore", invalid="ignore"):
        lower = np.minimum(np.logaddexp(np.log(below), log_at + np.log(share)), -1e-16)
    upper = log_at + np.log(above + 1 - share)
    quantile = scipy.special.ndtri_exp
    return np.where(below > 1 - FAR_TAIL, -quantile(upper), quantile(lower))


def _leverage_on_mean(fit: PopulationFit) -> PerRow:
    """Return the leverage or, with several parameters, the variance of mu over the count's."""
    if len(fit.predictors) == 1:
        return leverages(fit)[:, 0]
    slopes = np.column_stack(fit.moments.slopes)
    covariances = predictor_covariances(fit.cells.designs, fit.inverse_information("expected"))
    variances = np.einsum("ca,cab,cb->c", slopes, covariances, slopes)
    return fit.per_unit(variances / np.maximum(fit.moments.variance, 1e-300))
