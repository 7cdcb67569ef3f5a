"""Coefficients as users write them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from capjax.errors import InputError, listing


def as_coefficients(
    values: Any, index: pd.MultiIndex, what: str, defaults: ArrayLike
) -> np.ndarray:
    """Read coefficients from a vector, an earlier `params`, or a dict by parameter or by term."""
    named = isinstance(values, pd.Series) and values.index.dtype != np.int64
    if named or isinstance(values, Mapping):
        given: dict[Any, Any] = {}
        for key, value in values.items():
            terms = [term for parameter, term in index if parameter == key]
            if isinstance(value, Mapping | pd.Series):
                given |= {(key, term): v for term, v in value.items()}
            elif terms and np.size(value) == len(terms):
                given |= {(key, term): v for term, v in zip(terms, np.ravel(value), strict=True)}
            else:
                given[key if isinstance(key, tuple) else (index[0][0], key)] = value
        if unknown := [key for key in given if key not in index]:
            raise InputError(
                f"{what} names {listing(unknown)}, but the coefficients are {listing(index, 20)}."
            )
        usual = np.broadcast_to(defaults, len(index))
        values = list(map(given.get, index, usual))
    try:
        vector = np.array(values, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        vector = np.array([])
    if vector.shape != (len(index),) or not np.isfinite(vector).all():
        raise InputError(f"{what} must hold {len(index)} finite numbers, for {listing(index, 20)}.")
    return vector
