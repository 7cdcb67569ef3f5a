"""Fitting a laid-out sample by the method and from the start that the user chose."""

from dataclasses import replace
from typing import Any

import numpy as np

from capjax.popsize.odds import is_flat
from capjax.problems.regression.likelihood import INFORMATION, RegressionSpec
from capjax.problems.regression.methods import fit_by
from capjax.problems.regression.problem import CONCLUSIVE, Fitted, fit_best, fit_from
from capjax.solvers.control import Control
from capjax.solvers.external.driver import as_method
from capjax.solvers.status import Status
from capjax.tables.matrices import ModelMatrices


def fit_layout(spec: RegressionSpec, layout: ModelMatrices, method: Any, start: Any) -> Fitted:
    """Maximise by the user's method. Newton's method then verifies what any other has found."""
    method = as_method(method, spec.control, also=("irls",))
    starts = None if start is None else [layout.coordinates(start, "`start`")]
    if method not in tuple(INFORMATION):
        return fit_by(method, spec, layout.data, starts)
    stepping = replace(spec, unit=INFORMATION[method])
    fit = fit_best(stepping, layout.data, starts)
    if starts and is_flat(fit.status):  # A start far out on a plateau proves no boundary.
        other = fit_best(stepping, layout.data)
        fit = other if other.value + other.penalty > fit.value + fit.penalty + 1e-6 else fit
    if method == "newton" or not np.isfinite(fit.value):
        return fit
    finished = Status.from_code(fit.status) in CONCLUSIVE
    check = fit_from(
        replace(spec, control=Control(max_iter=None if finished else 0)), layout.data, fit.x
    )
    return check._replace(
        status=check.status if finished else fit.status, n_iter=fit.n_iter, trace=fit.trace
    )
