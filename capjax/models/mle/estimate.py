"""`mle` and `maximize`: from a function written in JAX to a verified maximum."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from capjax.errors import InputError, listing
from capjax.inference.diagnosis import announce
from capjax.models.mle.inputs import as_arrays, flattened, rows_of
from capjax.models.mle.result import FunctionFit, MaximizeResult, MLEResult
from capjax.models.parameters import Parameters, as_parameters
from capjax.problems.function.problem import FunctionProblem
from capjax.problems.solve import solve
from capjax.runtime.tracing import check_traceable
from capjax.solvers.control import Control, as_control
from capjax.solvers.external.driver import take_rows
from capjax.solvers.methods import Method, as_method
from capjax.solvers.status import UNSTARTED
from capjax.tables.frames import describe_rows
from capjax.tables.sources import ByRow


def mle(
    loglik: Callable[..., object],
    start: object,
    data: object = None,
    *,
    method: Method = "newton",
    fixed: object = None,
    bounds: object = None,
    constraints: object = None,
    control: Control | None = None,
    validation: object = None,
    weights: ByRow = None,
) -> MLEResult:
    """Maximise a log-likelihood. Every derivative comes from automatic differentiation.

    With Z spanning the directions that fixed parameters and binding constraints leave free, and I
    the observed information, the covariance is Z (Z'IZ)^-1 Z' and AIC counts the columns of Z.
    This covers R's maxLik (Henningsen and Toomet, 2011).

    Args:
        loglik: `loglik(params, data)`, written with `jax.numpy`. It returns one value for each
            row, or their sum; scores, BHHH and sandwiches need the former. It may be NaN where
            the parameters make no sense.
        start: A dict, an array or any pytree. `params` has its structure, here and in the result.
        data: A frame, which `loglik` gets as a dict of float64 arrays, or any pytree of arrays.
        method: "newton", "marquardt", "bhhh", "lbfgs", "sgd", "adam", any optax optimiser, "bfgs",
            "cg", "nelder-mead", "annealing" or "differential-evolution". Newton's method finishes
            and verifies the work of any other, unless a rule of `control` stopped it.
        fixed: Names or positions to hold at their start, or a dict of values to hold them at.
        bounds: `{"sigma": (0, None)}`, a pair for each parameter, or a `scipy.optimize.Bounds`.
        constraints: One `scipy.optimize.LinearConstraint` or a list. The columns are the
            parameters in the order in which `start` lists them.
        control: The settings of the iteration.
        validation: Data of the same form, on which `control.patience` watches the likelihood.
        weights: How many units each row stands for, as a column name or an array.

    >>> def loglik(params, data):
    ...     return jnp.log(params["rate"]) - params["rate"] * data["t"]
    >>> fit = cj.mle(loglik, {"rate": 1.0}, pd.DataFrame({"t": [0.2, 0.4, 0.6, 0.8]}))
    >>> round(fit.params["rate"], 6), round(fit.bse["rate"], 6)
    (2.0, 1.0)
    """
    parameters = as_parameters(start, fixed, bounds, constraints)
    fit = _fit(loglik, parameters, data, validation, weights, method, control, likelihood=True)
    return MLEResult(fit)


def maximize(
    objective: Callable[..., object],
    start: object,
    data: object = None,
    *,
    method: Method = "newton",
    fixed: object = None,
    bounds: object = None,
    constraints: object = None,
    control: Control | None = None,
    validation: object = None,
) -> MaximizeResult:
    """Maximise a smooth function, `objective(params)` or `objective(params, data)`.

    Several values are summed. The arguments are those of `mle`; the result has `params`, `value`,
    `gradient` and `hessian`, and no likelihood statistics.

    >>> top = cj.maximize(lambda x: jnp.log(x) - x / 3, 1.0)
    >>> round(top.params, 6), top.converged
    (3.0, True)
    """
    parameters = as_parameters(start, fixed, bounds, constraints)
    fit = _fit(objective, parameters, data, validation, None, method, control, likelihood=False)
    return MaximizeResult(fit)


def _fit(
    function: Callable[..., object],
    parameters: Parameters,
    data: object,
    validation: object,
    weights: ByRow,
    method: Method,
    control: Control | None,
    likelihood: bool,
) -> FunctionFit:
    name = "The log-likelihood" if likelihood else "The objective"
    control = as_control(control)
    method = as_method(method, control)
    arrays, frame = as_arrays(data)
    flat, shape = flattened(name, function, parameters, arrays, frame)
    rows = rows_of(shape, arrays, frame, weights)
    if validation is not None:
        if control.patience is None:
            raise InputError("`validation` is for early stopping: set cj.Control(patience=...).")
        validation, held_out = as_arrays(validation)
        flattened("On `validation`, the function", function, parameters, validation, held_out)
    problem = FunctionProblem(
        flat,
        arrays,
        parameters.feasible,
        parameters.start,
        likelihood,
        n_rows=len(rows.weights),
        per_row=weights is not None or (bool(shape) and shape[0] > 1),
        weight=None if weights is None else rows.weights,
        validation=validation,
    )
    if method == "bhhh" and not problem.per_row:
        raise InputError('The method "bhhh" needs one value for each row, not their sum.')
    if control.batch_size is not None:
        _check_batches(name, problem)
    if not np.isfinite(problem.smooth.value(problem.smooth.inset(problem.start))):
        _check_complete(problem, frame)
    with np.errstate(all="ignore"):  # A function without a maximum overflows. Its status says so.
        solution = solve(problem, [], method, control)
        if solution.ended(*UNSTARTED):
            guarded = replace(problem, function=flat.past_zeros())
            if not (end := solve(guarded, [], method, control)).ended(*UNSTARTED):
                problem, solution = guarded, end
        diagnosis = problem.diagnose(solution)
    fit = FunctionFit(
        problem=problem,
        solution=solution,
        diagnosis=diagnosis,
        coordinates=parameters.coordinates,
        rows=rows,
        cov_kind="observed" if likelihood else "",
        function=function,
        parameters=parameters,
        method=method,
        control=control,
    ).worded()
    announce(fit)
    return fit


def _check_batches(name: str, problem: FunctionProblem) -> None:
    batch = take_rows(problem.data, problem.n_rows, np.zeros(problem.n_rows + 1, dtype=int))
    try:
        shape = check_traceable(name, problem.function, problem.start, batch)[1].shape
    except (TypeError, ValueError):
        shape = None
    if not problem.n_rows or shape is None or shape[:1] not in ((), (problem.n_rows + 1,)):
        raise InputError(
            "Minibatches are cut from `data`. Pass every array that has rows in `data`, rather "
            "than closing over it."
        )


def _check_complete(problem: FunctionProblem, frame: pd.DataFrame | None) -> None:
    """Blame missing data for a start that cannot be evaluated, if they are the cause."""
    leaves, tree = jax.tree.flatten_with_path(problem.data)
    gaps = [i for i, (_, leaf) in enumerate(leaves) if leaf.ndim and not np.isfinite(leaf).all()]

    def finite_with(repaired: list[int]) -> bool:
        arrays = [_filled(leaf) if i in repaired else leaf for i, (_, leaf) in enumerate(leaves)]
        filled = replace(problem, data=jax.tree.unflatten(tree, arrays)).smooth
        return bool(np.isfinite(filled.value(problem.start)))

    if gaps and finite_with(gaps):
        read = [leaves[i] for i in gaps if not finite_with([j for j in gaps if j != i])]
        read = read or [leaves[i] for i in gaps]
        names = (jax.tree_util.keystr(path, simple=True) or "`data`" for path, _ in read)
        bad = ~np.isfinite(read[0][1]).reshape(len(read[0][1]), -1).all(axis=1)
        index = pd.RangeIndex(len(bad)) if frame is None else frame.index
        raise InputError(
            f"Values are missing or infinite in {listing(names)}; the first has "
            f"{describe_rows(index, bad)}. Drop those rows, as with data.dropna()."
        )


def _filled(values: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    return np.where(known, values, values[known][0] if known.any() else 1.0)
