"""Condition numbers column by column, to find where a matrix turns singular."""

import numpy as np


def condition_numbers(matrix: np.ndarray) -> np.ndarray:
    """The ratio of the extreme singular values of the first column, the first two, and so on."""
    if not np.isfinite(matrix).all():
        return np.full(matrix.shape[1], np.nan)
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    return np.array([np.linalg.cond(triangle[:k, :k]) for k in range(1, matrix.shape[1] + 1)])
