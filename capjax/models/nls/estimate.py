"""`nls`: nonlinear least squares from a formula or a function."""

import math
from collections.abc import Callable
from numbers import Real

import numpy as np

from capjax.errors import InputError
from capjax.inference.diagnosis import announce
from capjax.models.nls import search as searching
from capjax.models.nls.fit import CurveFit
from capjax.models.nls.model import CurveModel, from_formula, from_function, named_functions
from capjax.models.nls.result import NLSResult
from capjax.problems.solve import solve
from capjax.solvers.control import Control, as_control
from capjax.solvers.methods import GENERAL, LEAST_SQUARES, Method, as_method
from capjax.tables.frames import as_frame
from capjax.tables.sources import ByRow


def nls(
    model: str | Callable[..., object],
    data: object,
    start: object = None,
    *,
    response: ByRow = None,
    functions: object = None,
    weights: ByRow = None,
    scale: float | str | None = None,
    correlation: object = None,
    subset: ByRow = None,
    fixed: object = None,
    bounds: object = None,
    search: object = None,
    n_starts: int = 100,
    seed: int = 0,
    method: Method = "levenberg-marquardt",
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
        scale: The variance of an error of weight one, if it is known. 1.0 says that the weights
            are inverse variances, as `absolute_sigma=True` does in SciPy's `curve_fit`; tests and
            intervals then use z and chi-squared. None or "pearson" estimates it from the residuals.
        correlation: The known correlation matrix of the errors.
        subset: A condition such as "x > 0", or a boolean mask.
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
    method = as_method(method, control, (*LEAST_SQUARES, *GENERAL))
    known = _known_scale(scale)
    spans = searching.as_spans(search)
    options = {"weights": weights, "correlation": correlation, "subset": subset}
    options |= {"fixed": fixed, "bounds": bounds}
    built = _model(model, data, searching.completed(start, spans), response, functions, options)
    if control.batch_size and (built.data.decorrelation is not None or not built.rowwise):
        raise InputError("Minibatches need a plain formula and independent errors.")
    tried = searching.explore(built, spans, n_starts, seed) if spans else None
    starts = [] if tried is None else [tried.iloc[0, 2:].to_numpy(np.float64)]
    problem = built.problem()
    fit = CurveFit.of(problem, solve(problem, starts, method, control), built, tried, known)
    announce(fit)
    return NLSResult(fit)


def _known_scale(scale: object) -> float | None:
    if scale is None or (isinstance(scale, str) and scale.casefold() == "pearson"):
        return None
    if isinstance(scale, Real) and not isinstance(scale, bool) and 0 < float(scale) < math.inf:
        return float(scale)
    raise InputError(
        f'`scale` must be a positive number or "pearson", not {repr(scale)[:40]}. For a known '
        "standard error in each row, pass weights=1 / se**2 and scale=1.0."
    )


def _model(
    model: object, data: object, start: object, response: ByRow, functions: object, options: dict
) -> CurveModel:
    if isinstance(model, str):
        if response is not None:
            raise InputError('A formula has its response before the "~". Leave out `response`.')
        named = named_functions(functions)
        built = from_formula(model, as_frame(data), start, functions=named, **options)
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
