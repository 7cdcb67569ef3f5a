"""Linear algebra on information matrices."""

import numpy as np

from capjax.typing import Array, Basis, Matrix


def complement(directions: Basis) -> Basis:
    """Return orthonormal columns at right angles to these independent ones."""
    return np.linalg.qr(directions, mode="complete")[0][:, directions.shape[1] :]


def invert(information: Matrix, flat: Basis | None = None) -> Matrix:
    """Invert across the directions `flat`. The result is NaN unless that part is definite."""
    if flat is not None and flat.size:
        across = complement(flat)
        return across @ invert(across.T @ information @ across) @ across.T
    if not np.isfinite(information).all():
        return np.full_like(information, np.nan)
    try:
        root = np.linalg.inv(np.linalg.cholesky(information))
    except np.linalg.LinAlgError:
        return np.full_like(information, np.nan)
    return root.T @ root


def solve_each(matrices: Array, vectors: Array, least: float = 0.0) -> np.ndarray:
    """Solve many small systems. A solution is NaN unless its determinant exceeds `least`."""
    regular = np.array(np.isfinite(matrices).all(axis=(1, 2)))
    sign, log = np.linalg.slogdet(matrices[regular])
    regular[regular] = (sign > 0) & (log > (np.log(least) if least else -np.inf))
    solutions = np.full(vectors.shape, np.nan)
    solutions[regular] = np.linalg.solve(matrices[regular], vectors[regular, :, None])[..., 0]
    return solutions


def condition_numbers(matrix: Matrix) -> np.ndarray:
    """Return the condition number of the first column, of the first two, and so on."""
    if not np.isfinite(matrix).all():
        return np.full(matrix.shape[1], np.nan)
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    return np.array([np.linalg.cond(triangle[:k, :k]) for k in range(1, matrix.shape[1] + 1)])
