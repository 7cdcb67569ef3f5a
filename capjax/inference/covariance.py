"""Every covariance: from an information, from the scores, or from the user."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from capjax.errors import InputError, choose
from capjax.inference.fit import MODEL_BASED, Fit
from capjax.inference.influence import leverages
from capjax.inference.matrices import invert
from capjax.remedies import either
from capjax.tables.columns import tidied
from capjax.tables.frames import refuse_rows
from capjax.tables.gaps.weights import summing
from capjax.tables.rows import Rows
from capjax.tolerances import UNIT_LEVERAGE
from capjax.typing import Array, Index, Matrix

F = TypeVar("F", bound=Fit)

_TYPED_DIGITS = 1e-6  # The error in a correlation that rounding a typed matrix could explain.
_SANDWICHES = ("sandwich", "HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5")


def with_covariance(fit: F, kind: object, groups: object = None) -> F:
    """Give a fit the covariance that `Result.with_cov` asks for."""
    name = "given"
    if isinstance(kind, str):
        kind = "HC0" if kind.casefold() == "hc" else kind  # As in R's sandwich package.
        name = choose("covariance", kind, (*MODEL_BASED, *_SANDWICHES, "cluster"))
    if (name == "cluster") != (groups is not None):
        raise InputError('with_cov("cluster") needs `groups=`, and no other kind takes them.')
    clusters = None if groups is None else _clusters(fit.rows.observed, groups)
    if name == "given":
        matrix = _given(kind, fit.coordinates.index, fit.basis)
    else:
        matrix = _covariance(fit, name, clusters)
    return replace(fit, cov_kind=name, chosen_covariance=matrix, clusters=clusters)


def _covariance(fit: Fit, kind: str, clusters: Index | None) -> Matrix:
    """Compute a named covariance. A sandwich cancels the dispersion, so it uses one."""
    if kind in ("observed", "expected"):
        return fit.model_based(fit.dispersion * fit.inverse_information(kind))
    bread = fit.inverse_information(fit.problem.information_kind)
    if fit.rows.n_units <= fit.dim:
        raise InputError(
            f"The covariance {kind} needs more rows than parameters, as the scores sum to zero. "
            "The model must give one term for each independent row."
        )
    if kind == "bhhh":
        products = (fit.scores.T * fit.rows.weights * fit.rows.own_weight) @ fit.scores
        return fit.model_based(fit.dispersion**2 * invert(products, fit.diagnosis.flat))
    meat = _meat(fit, kind) if clusters is None else _clustered_meat(fit, clusters)
    return bread @ meat @ bread


def _clusters(rows: Rows, groups: object) -> Index:
    """Number the clusters that hold units. A row without units is put in the first."""
    what, present = either("`groups`", "--cluster"), rows.frequency > 0
    clusters = np.zeros(len(present), dtype=np.intp)
    clusters[present], labels = pd.factorize(tidied(rows.align(groups, what))[present])
    fault = f"{what} must name a cluster for every row, but has none"
    refuse_rows(rows.index, clusters < 0, fault, "Give a unit that is alone a label of its own.")
    if len(labels) < 2:
        raise InputError(f"{what} must name at least two clusters.")
    return clusters


def _of_units(fit: Fit, scores: Array) -> Array:
    """Turn the scores of the complete rows into the part of one unit in each observed row."""
    gaps, observed = fit.rows.gaps, fit.rows.observed
    return (gaps.shared(scores) if gaps else scores) * observed.unit_weight[:, None]


def _meat(fit: Fit, kind: str) -> Matrix:
    """Sum the squared scores, with the small-sample correction of one of `_SANDWICHES`."""
    scores, frequency = fit.scores, fit.rows.observed.frequency
    derivatives = fit.derivatives(fit.problem.information_kind)
    n = frequency.sum() * len(derivatives.jacobian)
    if kind not in ("sandwich", "HC0", "HC1"):
        if derivatives.weight is None:
            raise InputError(f'{kind} needs leverages, which this model lacks. Use "HC0" or "HC1".')
        h = leverages(fit)
        if (h > UNIT_LEVERAGE).any():
            raise InputError(f'{kind} is undefined, as some row has leverage one. Use "HC1".')
        scores = scores / ((1 - h) ** (_exponent(kind, n * h / fit.dim) / 2))[:, derivatives.owner]
    correction = n / (n - fit.dim) if kind == "HC1" else 1.0
    scores = _of_units(fit, scores)
    return correction * (scores.T * frequency) @ scores


def _exponent(kind: str, relative: Array) -> Array | float:
    if kind == "HC4":
        return np.minimum(4, relative)
    if kind == "HC4m":
        return np.minimum(1, relative) + np.minimum(1.5, relative)
    if kind == "HC5":
        return np.minimum(relative, max(4, 0.7 * relative.max())) / 2
    return {"HC2": 1.0, "HC3": 2.0}[kind]


def _clustered_meat(fit: Fit, clusters: Index) -> Matrix:
    """Sum the squared cluster totals of the scores, and multiply by G / (G - 1)."""
    count = int(clusters.max()) + 1
    totals = summing(clusters, count, fit.rows.observed.frequency) @ _of_units(fit, fit.scores)
    return count / (count - 1) * totals.T @ totals


def _given(matrix: object, index: pd.Index, basis: Array) -> Matrix:
    """Check a user's covariance of the coefficients, and convert it to free coordinates."""
    if isinstance(matrix, pd.DataFrame) and set(matrix.index) == set(index) == set(matrix.columns):
        matrix = matrix.loc[index, index]
    values = np.asarray(matrix, dtype=np.float64)
    if values.shape != (len(index),) * 2 or not np.isfinite(values).all():
        raise InputError(f"A covariance must be a finite {len(index)} by {len(index)} matrix.")
    se = np.sqrt(np.abs(np.diag(values)))
    se = np.where(se > 0, se, 1.0)
    correlation = values / np.outer(se, se)
    symmetric = np.allclose(correlation, correlation.T, atol=_TYPED_DIGITS)
    if not symmetric or np.linalg.eigvalsh(correlation)[0] < -_TYPED_DIGITS:
        raise InputError("A covariance must be symmetric and positive semi-definite.")
    inverse = np.linalg.pinv(basis / se[:, None], rcond=1e-15)
    return inverse @ correlation @ inverse.T
