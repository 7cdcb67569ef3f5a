"""Ratio regressions of many frequency tables at once."""

from typing import NamedTuple

import numpy as np

from capjax.typing import Array

_LEAST_SINGULAR_VALUE = 1e-10  # With unit columns, a smaller one is a loss of rank.
MODELS = ("M0", "M1")
ESTIMATORS = ("SM", "HT")


class RatioFits(NamedTuple):
    """One model's fit to each table. Everything is NaN where the table cannot identify it."""

    params: np.ndarray
    llf: np.ndarray
    aic: np.ndarray
    bic: np.ndarray
    sm: np.ndarray
    ht: np.ndarray


class Method(NamedTuple):
    """Everything that turns a frequency table into N."""

    design: np.ndarray  # (k, columns), for k from zero to one below the largest count.
    models: tuple[str, ...]
    criterion: str
    estimator: str

    def fits(self, tables: np.ndarray) -> tuple[list[RatioFits], np.ndarray]:
        """Fit each model to the tables, and say which one each table chooses."""
        fits = [fit_tables(tables, self.design, model) for model in self.models]
        scores = np.array([getattr(fit, self.criterion) for fit in fits])
        return fits, np.where(np.isnan(scores), np.inf, scores).argmin(axis=0)

    def sizes(self, tables: np.ndarray) -> np.ndarray:
        """Return N for each table. A further column holds the units above the cut-off."""
        below, above = np.split(tables, [len(self.design)], axis=1)
        fits, chosen = self.fits(below)
        sizes = np.choose(chosen, [getattr(fit, self.estimator.lower()) for fit in fits])
        return sizes + above.sum(axis=1)


def log_ratios(frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute log(f[k + 1] / f[k]) from k = 0, with a weight that is zero if either is missing.

    The last axis of `frequencies` runs from the count one.
    """
    lower = np.concatenate([np.zeros_like(frequencies[..., :1]), frequencies[..., :-1]], axis=-1)
    usable = (lower > 0) & (frequencies > 0)
    lower, upper = np.where(usable, lower, 1.0), np.where(usable, frequencies, 1.0)
    return np.log(upper / lower), np.where(usable, lower * upper / (lower + upper), 0.0)


def columns_of(design: np.ndarray, model: str) -> np.ndarray:
    """Return the (k, columns) design of a model: M1 adds the indicator of k = 1."""
    return design if model == "M0" else np.column_stack([design, np.arange(len(design)) == 1])


def fit_tables(frequencies: np.ndarray, design: np.ndarray, model: str) -> RatioFits:
    """Solve the weighted least squares of each row of (tables, counts) `frequencies`."""
    response, weight = log_ratios(frequencies)
    held = weight.any(axis=0)
    response, weight, columns = response[:, held], weight[:, held], columns_of(design, model)[held]
    size = columns.shape[1]
    used = (weight > 0).sum(axis=1)
    params = _least_squares(np.sqrt(weight)[..., None] * columns, np.sqrt(weight) * response)
    used = np.where(np.isnan(params[:, 0]), np.nan, used)
    variance = (weight * (response - params @ columns.T) ** 2).sum(axis=1) / used
    variance = np.maximum(variance, np.finfo(float).eps)  # A perfect fit has a finite criterion.
    log_weights = np.log(np.where(weight > 0, weight, 1.0)).sum(axis=1)
    llf = (log_weights - used * (np.log(2 * np.pi * variance) + 1)) / 2
    aic, bic = 2 * (size + 1) - 2 * llf, np.log(used) * (size + 1) - 2 * llf
    return RatioFits(params, llf, aic, bic, *_sizes(frequencies, design, params, model))


def _least_squares(columns: np.ndarray, response: np.ndarray) -> np.ndarray:
    tables, rows, size = columns.shape
    if rows < size:
        return np.full((tables, size), np.nan)
    norms = np.linalg.norm(columns, axis=1)
    norms = np.where(norms > 0, norms, 1.0)
    left, values, right = np.linalg.svd(columns / norms[:, None], full_matrices=False)
    values = np.where(values[:, -1:] > _LEAST_SINGULAR_VALUE, values, np.nan)
    return np.einsum("tr,trc,tc,tcp->tp", response, left, 1 / values, right) / norms


def log_shares(design: np.ndarray, params: Array) -> np.ndarray:
    """Compute log(P[count] / P[0]) from the count one, by the fitted ratios without excess ones."""
    return np.cumsum(params[..., : design.shape[1]] @ design.T, axis=-1)


def _sizes(
    frequencies: np.ndarray, design: np.ndarray, params: np.ndarray, model: str
) -> tuple[np.ndarray, np.ndarray]:
    n = frequencies.sum(axis=1)
    shares = log_shares(design, params)
    first = MODELS.index(model)
    reached = np.cumsum(frequencies[:, ::-1], axis=1)[:, ::-1] > 0  # Up to the table's largest.
    with np.errstate(all="ignore"):
        total = np.where(reached, np.exp(shares), 0.0)[:, first:].sum(axis=1)
        sm = n + frequencies[:, 1] * np.exp(-shares[:, 1])
        ht = n + frequencies[:, first:].sum(axis=1) / total
    return sm, np.where(np.isnan(params[:, 0]), np.nan, ht)


def matched_counts(model: str, estimator: str) -> slice:
    """Locate the frequencies that set the level of the fitted ones, from the count one."""
    return slice(1, 2) if estimator == "SM" else slice(MODELS.index(model), None)


def size_gradient(
    frequencies: np.ndarray, design: np.ndarray, params: Array, model: str, estimator: str
) -> np.ndarray:
    """Compute dN / df for one table where f is positive, through the least squares.

    The unseen are F / S: the matched frequencies over their fitted shares, which depend on the
    coefficients b. A ratio r with the weight w, columns x and residual e moves b by
    (X'WX)^-1 x (w dr + e dw).
    """
    matched = matched_counts(model, estimator)
    logs = log_shares(design, params)[matched]
    log_total = np.logaddexp.reduce(logs)
    unseen = frequencies[matched].sum() * np.exp(-log_total)
    by_params = np.zeros(len(params))
    slopes = np.cumsum(design, axis=0)[matched]
    by_params[: design.shape[1]] = -unseen * np.exp(logs - log_total) @ slopes

    response, weight = log_ratios(frequencies)
    columns = columns_of(design, model)
    inverse = np.linalg.inv(np.linalg.qr(np.sqrt(weight)[:, None] * columns, mode="r"))
    pull = columns @ inverse @ (by_params @ inverse)
    by_ratio = pull * weight
    by_inverse = pull * (response - columns @ params) * weight**2  # 1 / w is a sum of two 1 / f.
    f = np.where(frequencies > 0, frequencies, np.inf)
    as_numerator = (by_ratio + by_inverse / f) / f
    as_denominator = (np.roll(by_inverse, -1) / f - np.roll(by_ratio, -1)) / f
    gradient = 1 + as_numerator + as_denominator
    gradient[matched] += np.exp(-log_total)
    return gradient
