"""What a rank-deficient fit does determine: estimable functions, and constrained solutions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from capjax.errors import InputError, listing
from capjax.tables.matrices import ModelMatrices
from capjax.tables.scaling import ESTIMABLE


def null_vectors(matrices: ModelMatrices) -> np.ndarray:
    """Return, as columns, the changes of the coefficients that change no fitted value."""
    return scipy.linalg.block_diag(*(basis.null for basis in matrices.bases))


def linear_functions(given: Any, index: pd.Index, what: str) -> pd.DataFrame:
    """Read a row of multipliers for each function from a matrix, a frame or dicts by name."""
    if isinstance(given, Mapping) or (isinstance(given, pd.Series) and given.index.dtype != int):
        given = [given]
    labels = None
    if isinstance(given, pd.DataFrame):
        given, labels = [row.dropna() for _, row in given.iterrows()], given.index
    if isinstance(given, list | tuple) and all(isinstance(g, Mapping | pd.Series) for g in given):
        if unknown := [key for row in given for key in dict(row) if key not in list(index)]:
            raise InputError(
                f"{what} name {listing(map(repr, unknown))}, but the coefficients are "
                f"{listing(index, 20)}."
            )
        given = [[dict(row).get(key, 0.0) for key in index] for row in given]
    try:
        values = np.array(given, dtype=np.float64, ndmin=2)
    except (TypeError, ValueError):
        values = np.empty((0, 0))
    if values.shape[1:] != (len(index),) or not np.isfinite(values).all():
        raise InputError(
            f"{what} need {len(index)} finite multipliers each, for {listing(index, 20)}. A dict "
            "by name may leave out the zeros."
        )
    return pd.DataFrame(values, index=labels, columns=index)


def constrained_basis(matrices: ModelMatrices, constraints: np.ndarray) -> np.ndarray:
    """Map internal coordinates to the solution b with C b = 0, by (I - N (C N)^-1 C) B."""
    null = null_vectors(matrices)
    if not null.size:
        raise InputError(
            "The design has full rank, so its solution is unique and takes no constraint. To "
            "restrict the model, change the formula."
        )
    if len(constraints) != null.shape[1]:
        raise InputError(
            f"The design has {len(null)} columns and rank {matrices.rank}, so it needs exactly "
            f"{null.shape[1]} constraints, not {len(constraints)}."
        )
    crossed, size = constraints @ null, np.abs(constraints) @ np.abs(null)
    crossed = unit = np.where(np.abs(crossed) > ESTIMABLE * size, crossed, 0.0)
    for axis in (0, 1):
        unit = unit / np.maximum(np.abs(unit).max(axis=axis, keepdims=True), 1e-300)
    if np.linalg.matrix_rank(unit, tol=ESTIMABLE) < len(unit):
        raise InputError(
            "These constraints do not single out one solution, as some combination of them is "
            "estimable. Constrain each group of aliased columns once; `null_space` shows them."
        )
    shift = null @ np.linalg.solve(crossed, constraints @ matrices.basis)
    basis = matrices.basis - shift
    settled = np.linalg.norm(basis, axis=1) <= 1e-12 * np.linalg.norm(shift, axis=1)
    return np.where(settled[:, None], 0.0, basis)
