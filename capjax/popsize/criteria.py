"""Information criteria along the last axis of an array: the winner, the weights and the average."""

import numpy as np

from capjax.tolerances import NEGLIGIBLE_GAIN, value_margin
from capjax.typing import Array, Mask


def tied(scores: Array, error: float = NEGLIGIBLE_GAIN) -> Mask:
    """Mark the candidates that equal the best, so that rounding never chooses between them.

    `error` is what a fit that stops at a boundary may leave.
    """
    best = scores.min(axis=-1, keepdims=True)
    return scores <= best + error + value_margin(best)


def winner(scores: Array, error: float = NEGLIGIBLE_GAIN) -> Array:
    """Find the first candidate that has the lowest criterion."""
    return tied(scores, error).argmax(axis=-1)


def price(criterion: str, n_units: Array | float) -> Array:
    """Return what "aic" or "bic" charges for a coefficient."""
    return np.full(np.shape(n_units), 2.0) if criterion == "aic" else np.log(n_units)


def weights(scores: Array) -> Array:
    """Compute Akaike weights, which are NaN where no criterion is finite."""
    with np.errstate(invalid="ignore"):
        support = np.exp((scores.min(axis=-1, keepdims=True) - scores) / 2)
    return support / support.sum(axis=-1, keepdims=True)


def shares(scores: Array) -> Array:
    """Compute the weights of an average. One below rounding is zero, so ignores an infinite N."""
    return np.where((found := weights(scores)) < np.finfo(float).eps, 0.0, found)


def weighted_sum(parts: Array, sizes: Array) -> Array:
    """Sum each candidate's part of N. One without a part adds nothing, even if infinite."""
    return (parts * np.where(parts > 0, sizes, 0.0)).sum(axis=-1)


def averaged(scores: Array, sizes: Array) -> Array:
    """Compute the weighted mean of N."""
    return weighted_sum(shares(scores), sizes)
