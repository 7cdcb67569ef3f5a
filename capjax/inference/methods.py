"""Fitting a laid-out sample by the method and from the start that the user chose."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from capjax.engine.cell_methods import fit_by
from capjax.engine.exploring import as_method
from capjax.engine.fitting import CONCLUSIVE, Fitted, fit_best, fit_from
from capjax.engine.likelihood import INFORMATION, Recipe
from capjax.errors import InputError, listing
from capjax.solvers.control import Control
from capjax.solvers.status import Status
from capjax.tables.layout import Layout


def fit_layout(recipe: Recipe, layout: Layout, method: Any, start: Any) -> Fitted:
    """Maximise by the user's method. Newton's method then verifies what any other has found."""
    method = as_method(method, recipe.control, also=("irls",))
    starts = None if start is None else [layout.inverse @ _start_vector(start, layout.index)]
    if method not in tuple(INFORMATION):
        return fit_by(method, recipe, layout.data, starts)
    fit = fit_best(replace(recipe, unit=INFORMATION[method]), layout.data, starts)
    if method == "newton" or not np.isfinite(fit.value):
        return fit
    finished = Status.from_code(fit.status) in CONCLUSIVE
    check = fit_from(
        replace(recipe, control=Control(max_iter=None if finished else 0)), layout.data, fit.x
    )
    return check._replace(
        status=check.status if finished else fit.status, n_iter=fit.n_iter, trace=fit.trace
    )


def _start_vector(start: Any, index: pd.MultiIndex) -> np.ndarray:
    """Start coefficients from a vector, an earlier `params`, or a dict by parameter or by term."""
    if isinstance(start, Mapping) or (
        isinstance(start, pd.Series) and start.index.dtype != np.int64
    ):
        given: dict[Any, Any] = {}
        for key, value in start.items():
            terms = [term for parameter, term in index if parameter == key]
            if isinstance(value, Mapping | pd.Series):
                given |= {(key, term): v for term, v in value.items()}
            elif terms and np.size(value) == len(terms):
                given |= {(key, term): v for term, v in zip(terms, np.ravel(value), strict=True)}
            else:
                given[key if isinstance(key, tuple) else (index[0][0], key)] = value
        if unknown := [key for key in given if key not in index]:
            raise InputError(
                f"`start` names {listing(unknown)}, but the coefficients are {listing(index, 20)}."
            )
        start = [given.get(key, 0.0) for key in index]
    try:
        values = np.array(start, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([])
    if values.shape != (len(index),) or not np.isfinite(values).all():
        raise InputError(
            f"`start` must hold {len(index)} finite numbers, for {listing(index, 20)}."
        )
    return values
