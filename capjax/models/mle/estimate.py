"""`mle` and `maximize`: from a function written in JAX to a verified maximum."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from capjax.errors import InputError, listing
from capjax.families.validation import check_traceable
from capjax.models.mle.inputs import as_arrays, count_rows, flattened
from capjax.models.mle.maximum import MaximizeResult, Model
from capjax.models.mle.result import MLEResult
from capjax.models.parameters import as_parameters
from capjax.problems.function.problem import Optimum, optimize
from capjax.solvers.control import Control, as_control
from capjax.solvers.external.driver import as_method
from capjax.solvers.preconditioner import Problem, take_rows
from capjax.tables.frames import describe_rows


def mle(
    loglik: Callable[..., Any],
    start: Any,
    data: Any = None,
    *,
    method: Any = "newton",
    fixed: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    control: Control | None = None,
    validation: Any = None,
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

    >>> def loglik(params, data):
    ...     return jnp.log(params["rate"]) - params["rate"] * data["t"]
    >>> fit = cj.mle(loglik, {"rate": 1.0}, pd.DataFrame({"t": [0.2, 0.4, 0.6, 0.8]}))
    >>> round(fit.params["rate"], 6), round(fit.bse["rate"], 6)
    (2.0, 1.0)
    """
    restrictions = fixed, bounds, constraints
    model = _model(loglik, start, data, method, restrictions, control, likelihood=True)
    return MLEResult(model, _solve(model, validation))._announce()


def maximize(
    objective: Callable[..., Any],
    start: Any,
    data: Any = None,
    *,
    method: Any = "newton",
    fixed: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    control: Control | None = None,
    validation: Any = None,
) -> MaximizeResult:
    """Maximise a smooth function, `objective(params)` or `objective(params, data)`.

    Several values are summed. The arguments are those of `mle`; the result has `params`, `value`,
    `gradient` and `hessian`, and no likelihood statistics.

    >>> top = cj.maximize(lambda x: jnp.log(x) - x / 3, 1.0)
    >>> round(top.params, 6), top.converged
    (3.0, True)
    """
    restrictions = fixed, bounds, constraints
    model = _model(objective, start, data, method, restrictions, control, likelihood=False)
    return MaximizeResult(model, _solve(model, validation))._announce()


def _model(
    function: Any,
    start: Any,
    data: Any,
    method: Any,
    restrictions: tuple[Any, Any, Any],
    control: Control | None,
    *,
    likelihood: bool,
) -> Model:
    name, control = "The log-likelihood" if likelihood else "The objective", as_control(control)
    method, parameters = as_method(method, control), as_parameters(start, *restrictions)
    arrays, frame = as_arrays(data)
    flat, shape = flattened(name, function, parameters, arrays, frame)
    shapes = [leaf.shape for leaf in jax.tree.leaves(arrays)]
    if (
        len(shape) > 1
        and shape[0] == shape[1] > 1
        and all(s[:2] != shape[:2] for s in shapes)
        and (shape[0],) in shapes
    ):
        raise InputError(
            f"{name} has the shape {shape}: a column was broadcast against a row. Flatten the "
            "column with .ravel(), so that there is one value for each row."
        )
    problem = Problem(flat, arrays, parameters.region, likelihood, count_rows(shape, arrays))
    model = Model(problem, parameters, method, control, frame, per_row=bool(shape) and shape[0] > 1)
    if method == "bhhh" and not model.per_row:
        raise InputError('The method "bhhh" needs one value for each row, not their sum.')
    if control.batch_size is not None:
        _check_batches(name, model)
    if not np.isfinite(problem.value(parameters.start)):
        _check_complete(model)
    return model


def _solve(model: Model, validation: Any) -> Optimum:
    problem, start = model.problem, model.parameters.start
    if validation is not None:
        if model.control.patience is None:
            raise InputError("`validation` is for early stopping: set cj.Control(patience=...).")
        validation, frame = as_arrays(validation)
        flattened(
            "On `validation`, the function",
            model.user_function,
            model.parameters,
            validation,
            frame,
        )
    return optimize(problem, start, model.method, model.control, validation)


def _check_batches(name: str, model: Model) -> None:
    problem, rows = model.problem, np.zeros(1, dtype=int)
    batch = take_rows(problem.data, problem.rows, np.tile(rows, problem.rows + 1))
    try:
        shape = check_traceable(name, problem.function, model.parameters.start, batch).shape
    except (TypeError, ValueError):
        shape = (0,)
    if not problem.rows or shape[:1] not in ((), (problem.rows + 1,)):
        raise InputError(
            "Minibatches are cut from `data`. Pass every array that has rows in `data`, rather "
            "than closing over it."
        )


def _check_complete(model: Model) -> None:
    """Blame missing data for a start that cannot be evaluated, if they are the cause."""
    problem = model.problem
    leaves, tree = jax.tree.flatten_with_path(problem.data)
    gaps = [i for i, (_, leaf) in enumerate(leaves) if leaf.ndim and not np.isfinite(leaf).all()]

    def finite_with(repaired: list[int]) -> bool:
        arrays = [_filled(leaf) if i in repaired else leaf for i, (_, leaf) in enumerate(leaves)]
        filled = Problem(problem.function, jax.tree.unflatten(tree, arrays), problem.region)
        return bool(np.isfinite(filled.value(model.parameters.start)))

    if gaps and finite_with(gaps):
        read = [leaves[i] for i in gaps if not finite_with([j for j in gaps if j != i])]
        read = read or [leaves[i] for i in gaps]
        names = (jax.tree_util.keystr(path, simple=True) or "`data`" for path, _ in read)
        bad = ~np.isfinite(read[0][1]).reshape(len(read[0][1]), -1).all(axis=1)
        index = pd.RangeIndex(len(bad)) if model.frame is None else model.frame.index
        raise InputError(
            f"Values are missing or infinite in {listing(names)}; the first has "
            f"{describe_rows(index, bad)}. Drop those rows, as with data.dropna()."
        )


def _filled(values: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    return np.where(known, values, values[known][0] if known.any() else 1.0)
