"""`nls`: nonlinear least squares from a formula or a function."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from capjax.errors import InputError
from capjax.models.nls import search as nls_search
from capjax.models.nls.model import Model, from_formula, from_function, named_functions
from capjax.models.nls.result import NLSResult
from capjax.problems.function.problem import optimize
from capjax.problems.squares.diagnosis import UNFINISHED, UNSTARTED, estimate_of
from capjax.problems.squares.problem import Fit, LogDensities, Settings, solve
from capjax.solvers.control import Control, as_control
from capjax.solvers.external.driver import TOLERANCES, as_method
from capjax.solvers.least_squares.descents import DEFAULT, DESCENTS, check_control, spelt_out
from capjax.solvers.loop import Trace
from capjax.solvers.preconditioner import Problem
from capjax.solvers.status import Status
from capjax.tables.frames import as_frame

_SHRINKAGES = (10, 100, 1000, 10_000)


def nls(
    model: str | Callable[[Any, Any], Any],
    data: Any,
    start: Any = None,
    *,
    response: Any = None,
    functions: Any = None,
    weights: Any = None,
    correlation: Any = None,
    subset: Any = None,
    fixed: Any = None,
    bounds: Any = None,
    search: Any = None,
    n_starts: int = 100,
    seed: int = 0,
    method: Any = DEFAULT,
    control: Control | None = None,
) -> NLSResult:
    """Fit y = f(x, theta) + error by minimising the sum of w (y - f)^2 (Bates and Watts 1988).

    Args:
        model: A formula such as "y ~ a * exp(b * x)" or "y ~ SSlogis(x, Asym, xmid, scal)"; or a
            JAX function `f(params, data)` that returns the mean of every row.
        data: A pandas or polars frame, or a dict of arrays.
        start: A value for each parameter, by name. A function may have any pytree of them.
        response: For a function: the column that it predicts ("y" by default), or the values.
        functions: JAX functions that the formula may call, by name; see also `self_starting`.
        weights: A column name or an array, in inverse proportion to each row's variance.
        correlation: The known correlation matrix of the errors.
        subset: A pandas query or a boolean mask.
        fixed: Names to hold at their start values, or a dict of values.
        bounds: `(low, high)` by name, with None for no limit.
        search: Start values to try, by name: a range as a tuple `(low, high)`, or a grid as a list
            or an array. The fit with the least sum of squares is returned.
        n_starts: How many starts `search` draws, or takes from the best points of its grid.
        seed: For those draws.
        method: "levenberg-marquardt" (or "lm"), "gauss-newton", or any method of `mle`.
        control: The iteration limit (2,000 by default), tolerances and trace.

    >>> data = {"x": [0, 1, 2, 3, 4], "y": [2.1, 2.6, 3.7, 4.9, 6.6]}
    >>> fit = cj.nls("y ~ a * exp(b * x)", data, start={"a": 1.0, "b": 0.1})
    >>> fit.params.round(3).to_dict(), round(fit.sigma, 3)
    ({'a': 2.021, 'b': 0.296}, 0.086)
    """
    control = as_control(control)
    method = as_method(spelt_out(method), control, also=tuple(DESCENTS))
    spans = nls_search.as_spans(search)
    options = {"weights": weights, "correlation": correlation, "subset": subset}
    options |= {"fixed": fixed, "bounds": bounds}
    built = _model(model, data, nls_search.completed(start, spans), response, functions, options)
    starts = nls_search.explore(built, spans, n_starts, seed) if spans else None
    x = built.parameters.start if starts is None else starts.iloc[0, 2:].to_numpy(np.float64)
    if isinstance(method, str) and method in DESCENTS:
        check_control(control)
        fit, notes = _descend(built, Settings(built.curve, method, control), x)
    else:
        fit, notes = _by_other_method(built, method, control, x), []
    limited = control.max_iter is not None
    return NLSResult(built, estimate_of(built, fit, notes, limited), starts)._announce()


def _model(
    model: Any, data: Any, start: Any, response: Any, functions: Any, options: dict[str, Any]
) -> Model:
    if isinstance(model, str):
        if response is not None:
            raise InputError('A formula has its response before the "~". Leave out `response`.')
        functions = named_functions(functions)
        built = from_formula(model, as_frame(data), start, functions=functions, **options)
    elif callable(model):
        if functions is not None:
            raise InputError("`functions` is for formulas. A model function can call its own.")
        built = from_function(model, as_frame(data), start, response=response, **options)
    else:
        raise InputError(
            'The model must be a formula such as "y ~ a * exp(b * x)" or a function '
            f"f(params, data), not {type(model).__name__}."
        )
    if (free := int((~built.parameters.fixed).sum())) > built.data.count:
        raise InputError(
            f"The model has {free} free parameters and only {built.data.count} rows with weight. "
            "Hold some with `fixed`, or use a simpler model."
        )
    return built


def _descend(model: Model, settings: Settings, x: np.ndarray) -> tuple[Fit, list[str]]:
    """Fit from `x`, and after a failure from smaller values.

    The commonest bad start is a rate far too large for the units of the data, so that the curve
    overflows or is flat across them.
    """
    rows = model.data.rows(model.curve)
    first = solve(settings, rows, model.limits, x)
    status = Status.from_code(first.status)
    if status in (*UNSTARTED, *UNFINISHED) and settings.control.max_iter is None:
        for factor in _SHRINKAGES:
            fit = solve(settings, rows, model.limits, x / factor)
            if fit.status == Status.CONVERGED.code and not fit.rss > first.rss:
                return fit, [
                    f"The start values failed ({status}), so the fit began from 1/{factor} of them."
                ]
    return first, []


def _by_other_method(model: Model, method: Any, control: Control, x: np.ndarray) -> Fit:
    """Least squares then finishes and verifies the work, unless a rule of the user's stopped it."""
    if control.batch_size and (model.data.decorrelation is not None or not model.curve.rowwise):
        raise InputError("Minibatches need a plain formula and independent errors.")
    rows = model.data.rows(replace(model.curve, rowwise=False))
    problem = Problem(LogDensities(model.curve), rows, model.parameters.region, rows=len(rows.y))
    end = optimize(problem, x, method, control)
    stopped = end.status in (*TOLERANCES, Status.PATIENCE)
    stopped |= end.status is Status.MAX_ITER and control.max_iter is not None
    settings = Settings(model.curve, DEFAULT, Control(max_iter=0 if stopped else None))
    fit = solve(settings, model.data.rows(model.curve), model.limits, end.x)
    return fit._replace(
        status=end.status.code if stopped else fit.status,
        n_iter=end.n_iter,
        trace=end.trace and Trace(end.trace.x, -2 * end.trace.value),
    )
