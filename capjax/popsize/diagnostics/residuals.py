"""Residuals, working weights, scores, leverages and Cook's distance.

Each is the value of one unit, so a row with a frequency weight gets what each of its units would
get as a row of its own. A prior weight multiplies the unit's log-likelihood.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from capjax.errors import choose
from capjax.families.moments import FAR_TAIL, position
from capjax.inference.covariance import invert
from capjax.problems.regression.saturated import saturated
from capjax.runtime.progress import as_seed
from capjax.runtime.rowwise import rowwise

if TYPE_CHECKING:
    from capjax.popsize.result import PopsizeResult

KINDS = (
    "pearson",
    "standardized",
    "response",
    "response_population",
    "working",
    "deviance",
    "quantile",
)


def residuals(
    fit: PopsizeResult, kind: str = "pearson", *, seed: int | None = None
) -> pd.Series | pd.DataFrame:
    """The residual of one unit in each row.

    With mu and v the mean and variance of a count in the fit window:

    - "response": y - mu. "response_population" subtracts the mean of any unit, seen or not.
    - "pearson": (y - mu) / sqrt(v). "standardized" also divides by sqrt(1 - leverage).
    - "working": the score over the working weight; a frame if there are several parameters.
    - "deviance": the signed root of the unit's share of the deviance.
    - "quantile": the normal quantile of a point drawn uniformly between F(y - 1) and F(y) (Dunn
      and Smyth, 1996). Only these are normal under the model. `seed` fixes the draws.

    Outside the fit window, working and deviance residuals are zero and those that need mu are NaN.

    >>> fit = cj.estimate_popsize("y ~ 1", {"y": [1, 2, 3], "n": [50, 20, 5]}, weights="n")
    >>> fit.residuals("response").round(3).tolist()
    [-0.4, 0.6, 1.6]
    """
    kind = choose("residual", "standardized" if kind == "standardised" else kind, KINDS)
    layout, inside = fit._layout, in_fit(fit)
    y, cell = layout.sample.y, layout.cell_of_row
    if kind == "quantile":
        values = np.full(len(y), np.nan)
        rng = np.random.default_rng(as_seed(seed))
        values[inside] = quantile_residuals(fit, np.flatnonzero(inside), rng)
    elif kind == "working":
        values = np.where(inside[:, None], _working(fit)[cell], 0.0)
    elif kind == "response_population":
        values = y - fit._moments[0].mean_population[cell]
    elif kind == "deviance":
        values = np.where(inside, np.sign(_response(fit)) * np.sqrt(_deviances(fit)), 0.0)
    elif kind == "standardized":
        values = _pearson(fit) / np.sqrt(_one_minus(_leverage_on_mean(fit)))
    else:
        values = _response(fit) if kind == "response" else _pearson(fit)
    return by_row(fit, values, kind)


def working_weights(fit: PopsizeResult) -> pd.Series | pd.DataFrame:
    """The IRLS weight of one unit in each row: the variance of its score in the predictors.

    With several parameters it is a frame with a column for each pair of them.
    """
    layout, names = fit._layout, fit.family.parameters
    values = fit._unit_weights[layout.cell_of_row].reshape(-1, len(names) ** 2)
    values = np.where(in_fit(fit)[:, None], values * fit._weight_each[:, None], 0.0)
    if len(names) == 1:
        return by_row(fit, values, "working_weight")
    pairs = pd.MultiIndex.from_product([names, names])
    return pd.DataFrame(values, index=layout.sample.frame.index, columns=pairs)


def scores(fit: PopsizeResult) -> pd.DataFrame:
    """The gradient in the coefficients of the log-likelihood of one unit in each row."""
    layout, frame = fit._layout, fit._layout.sample.frame
    unit = fit._unit_scores[layout.cell_of_row] * fit._weight_each[:, None]
    pairs = zip(layout.sample.designs.values(), unit.T, strict=True)
    values = np.vstack([design.build(frame) * score for design, score in pairs]).T
    return pd.DataFrame(
        np.where(in_fit(fit)[:, None], values, 0.0), index=frame.index, columns=layout.index
    )


def leverages(fit: PopsizeResult) -> np.ndarray:
    """(rows, parameters): the diagonal of X (X'WX)^-1 X'W."""
    return np.where(in_fit(fit)[:, None], fit._leverages().values, 0.0)


def cooks_distances(fit: PopsizeResult) -> np.ndarray:
    """r^2 h / (k (1 - h)^2) for one parameter.

    For several it is what that formula stands for: the squared length, in the expected
    information, of the scoring step that leaves the unit out, over k.
    """
    if len(fit.family.parameters) == 1:
        h = leverages(fit)[:, 0]
        return _pearson(fit) ** 2 * h / (fit.n_free * _one_minus(h) ** 2)
    cell, weight = fit._layout.cell_of_row, fit._weight_each
    spread = predictor_covariances(fit, _expected_covariance(fit))[cell]
    pull = deletion_pull(
        spread,
        fit._unit_weights[cell] * weight[:, None, None],
        fit._unit_scores[cell] * weight[:, None],
    )
    distance = np.einsum("ra,rab,rb->r", pull, spread, pull) / fit.n_free
    return np.where(in_fit(fit), distance, np.nan)


def predictor_covariances(fit: PopsizeResult, covariance: np.ndarray) -> np.ndarray:
    """(cells, parameters, parameters): X V X' for each cell."""
    designs, owner = fit._layout.cells.designs, fit._owner
    blocks = [
        [
            (covariance[np.ix_(owner == j, owner == i)] @ a * b).sum(axis=0)
            for j, b in enumerate(designs)
        ]
        for i, a in enumerate(designs)
    ]
    return np.moveaxis(np.array(blocks), -1, 0)


def deletion_pull(spread: np.ndarray, information: np.ndarray, score: np.ndarray) -> np.ndarray:
    """(I - W X V X')^-1 u, so that V X' times it is the Newton step that a unit holds back.

    It is NaN for a unit without which the information would not be positive.
    """
    rest = np.eye(score.shape[1]) - information @ spread
    known = np.isfinite(rest).all(axis=(1, 2))
    known[known] = np.linalg.det(rest[known]) > 1e-8
    pull = np.full_like(score, np.nan)
    pull[known] = np.linalg.solve(rest[known], score[known][..., None])[..., 0]
    return pull


def quantile_residuals(
    fit: PopsizeResult, rows: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A fresh draw for each of these rows in the fit window, which may repeat."""
    from scipy import special

    held, cell = np.unique(fit._layout.cell_of_row[rows], return_inverse=True)
    cells = fit._layout.cells.take(held)
    found = rowwise(position, fit.family, cells.y, cells.predictors(fit._fit.x))
    below, log_at, above = (values[cell] for values in found)
    share = rng.uniform(np.finfo(float).tiny, 1.0, len(rows))
    with np.errstate(divide="ignore", invalid="ignore"):
        lower = np.minimum(np.logaddexp(np.log(below), log_at + np.log(share)), -1e-16)
    upper = log_at + np.log(above + 1 - share)
    return np.where(below > 1 - FAR_TAIL, -special.ndtri_exp(upper), special.ndtri_exp(lower))


def in_fit(fit: PopsizeResult) -> np.ndarray:
    """Whether each row enters the likelihood."""
    sample = fit._layout.sample
    return fit.family.fit_window.holds(sample.y) & (sample.weights > 0)


def by_row(fit: PopsizeResult, values: np.ndarray, name: str) -> Any:
    """A Series with the data's index; or a frame, given a column for each of several parameters."""
    index = fit._layout.sample.frame.index
    if values.size == len(index):
        return pd.Series(values.ravel(), index=index, name=name)
    columns = pd.Index(fit.family.parameters, name="parameter")
    return pd.DataFrame(values, index=index, columns=columns)


def _response(fit: PopsizeResult) -> np.ndarray:
    mean = fit._moments[0].mean_observed[fit._layout.cell_of_row]
    return np.where(in_fit(fit), fit._layout.sample.y - mean, np.nan)


def _variances(fit: PopsizeResult) -> np.ndarray:
    """A count that is certain has no residual, and any positive variance keeps it so."""
    return np.maximum(fit._moments[0].variance_observed, 1e-300)


def _pearson(fit: PopsizeResult) -> np.ndarray:
    return _response(fit) * np.sqrt(fit._weight_each / _variances(fit)[fit._layout.cell_of_row])


def _working(fit: PopsizeResult) -> np.ndarray:
    weights = fit._unit_weights
    known = np.isfinite(weights).all(axis=(1, 2))
    known[known] = np.linalg.slogdet(weights[known]).sign > 0
    values = np.full_like(fit._unit_scores, np.nan)
    values[known] = np.linalg.solve(weights[known], fit._unit_scores[known][..., None])[..., 0]
    return values


def _deviances(fit: PopsizeResult) -> np.ndarray:
    layout, inside = fit._layout, in_fit(fit)
    shortfall = np.zeros(len(inside))
    fitted = fit._unit_log_likelihoods[layout.cell_of_row[inside]]
    shortfall[inside] = saturated(fit.family, layout.sample.y[inside]) - fitted
    return 2 * fit._weight_each * np.maximum(shortfall, 0.0)


def _leverage_on_mean(fit: PopsizeResult) -> np.ndarray:
    """The leverage; with several parameters, the variance of mu over that of the count."""
    if len(fit.family.parameters) == 1:
        return leverages(fit)[:, 0]
    slopes = np.column_stack([slope.mean_observed for slope in fit._moments[1]])
    spread = predictor_covariances(fit, _expected_covariance(fit))
    share = np.einsum("ca,cab,cb->c", slopes, spread, slopes) / _variances(fit)
    return share[fit._layout.cell_of_row] * fit._weight_each


def _expected_covariance(fit: PopsizeResult) -> np.ndarray:
    return invert(fit._information("expected"), fit._estimate.flat)


def _one_minus(leverage: np.ndarray) -> np.ndarray:
    """NaN for a unit that determines its own fitted value."""
    return np.where(leverage < 1 - 1e-8, 1 - leverage, np.nan)
