"""Inverses of information matrices, the middle of a sandwich, and a user's own matrix."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from capjax.errors import InputError

SANDWICHES = ("HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5")


class Scores(NamedTuple):
    """The gradient of one unit's log-likelihood in each row, in internal coordinates."""

    values: np.ndarray
    """(rows, coordinates)."""
    units: np.ndarray
    """How many identical, independent units each row stands for."""


class Leverages(NamedTuple):
    """The leverage of one unit in each row on each linear predictor."""

    values: np.ndarray
    """(rows, predictors)."""
    owner: np.ndarray
    """The predictor that each coordinate belongs to."""


def invert(information: np.ndarray, flat: np.ndarray | None = None) -> np.ndarray:
    """The inverse across the directions `flat`, or NaN if it is not positive definite there."""
    if flat is not None and flat.size:
        across = np.linalg.qr(flat, mode="complete")[0][:, flat.shape[1] :]
        return across @ invert(across.T @ information @ across) @ across.T
    if not np.isfinite(information).all():
        return np.full_like(information, np.nan)
    try:
        root = np.linalg.inv(np.linalg.cholesky(information))
    except np.linalg.LinAlgError:
        return np.full_like(information, np.nan)
    return root.T @ root


def meat(kind: str, scores: Scores, leverages: Leverages | None) -> np.ndarray:
    """The sum of squared scores, with the small-sample correction of one of `SANDWICHES`."""
    values, size = scores.values, scores.values.shape[1]
    n = scores.units.sum() * (1 if leverages is None else leverages.values.shape[1])
    if kind not in ("HC0", "HC1"):
        if leverages is None:
            raise InputError(f'{kind} needs leverages, which this model lacks. Use "HC0" or "HC1".')
        h = np.where(scores.units[:, None] > 0, leverages.values, 0.0)
        if (h > 1 - 1e-10).any():
            raise InputError(f'{kind} is undefined, as some row has leverage one. Use "HC1".')
        values = values / ((1 - h) ** (_exponent(kind, n * h / size) / 2))[:, leverages.owner]
    correction = n / (n - size) if kind == "HC1" else 1.0
    return correction * (values.T * scores.units) @ values


def _exponent(kind: str, relative: np.ndarray) -> np.ndarray | float:
    if kind == "HC4":
        return np.minimum(4, relative)
    if kind == "HC4m":
        return np.minimum(1, relative) + np.minimum(1.5, relative)
    if kind == "HC5":
        return np.minimum(relative, max(4, 0.7 * relative.max())) / 2
    return {"HC2": 1.0, "HC3": 2.0}[kind]


def clustered_meat(scores: Scores, groups: pd.Series) -> np.ndarray:
    """The sum of squared cluster totals of the scores, times G / (G - 1)."""
    present = scores.units > 0
    codes, labels = pd.factorize(groups[present])
    if (codes < 0).any() or len(labels) < 2:
        raise InputError("`groups` must name a cluster for every row, and at least two clusters.")
    totals = np.zeros((len(labels), scores.values.shape[1]))
    np.add.at(totals, codes, scores.values[present] * scores.units[present, None])
    return len(labels) / (len(labels) - 1) * totals.T @ totals


def given(matrix: Any, index: pd.Index, basis: np.ndarray) -> np.ndarray:
    """A user's covariance of the coefficients, checked and in internal coordinates."""
    if isinstance(matrix, pd.DataFrame) and set(matrix.index) == set(index) == set(matrix.columns):
        matrix = matrix.loc[index, index]
    values = np.asarray(matrix, dtype=np.float64)
    if values.shape != (len(index),) * 2 or not np.isfinite(values).all():
        raise InputError(f"A covariance must be a finite {len(index)} by {len(index)} matrix.")
    spread = np.sqrt(np.abs(np.diag(values)))
    spread = np.where(spread > 0, spread, 1.0)
    unit = values / np.outer(spread, spread)
    if not np.allclose(unit, unit.T, atol=1e-6) or np.linalg.eigvalsh(unit)[0] < -1e-6:
        raise InputError("A covariance must be symmetric and positive semi-definite.")
    inverse = np.linalg.pinv(basis / spread[:, None], rcond=1e-15)
    return inverse @ unit @ inverse.T
