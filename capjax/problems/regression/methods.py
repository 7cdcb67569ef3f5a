"""Fitting cells by the methods of `mle` that have no information matrix of their own."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from capjax.errors import InputError
from capjax.problems.regression.data import PaddedData
from capjax.problems.regression.likelihood import RegressionSpec, objective
from capjax.problems.regression.problem import Fitted, default_starts, fit_best, fit_from
from capjax.runtime.compiling import compiled
from capjax.solvers.control import Control
from capjax.solvers.external import scipy_solver as external
from capjax.solvers.external.driver import Path, explore, joined
from capjax.solvers.feasible_set import FeasibleSet
from capjax.solvers.loop import Solution, Trace, iterate
from capjax.solvers.marquardt import Marquardt
from capjax.solvers.preconditioner import Problem
from capjax.solvers.status import Status


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(spec: RegressionSpec, x: Array, data: PaddedData) -> Array:
    return objective(spec, data).evaluate(x).value


@_value.defjvp
def _value_jvp(spec: RegressionSpec, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The engine's own gradient: its loop over blocks of cells cannot be run in reverse."""
    local = objective(spec, primals[1]).evaluate(primals[0])
    return local.value, local.gradient @ tangents[0]


@dataclass(frozen=True)
class _Likelihood:
    spec: RegressionSpec

    def __call__(self, x: Array, data: PaddedData) -> Array:
        return _value(self.spec, x, data)


@compiled(static=1)
def _marquardt(spec: RegressionSpec, data: PaddedData, start: Array) -> Solution:
    return iterate(Marquardt(objective(spec, data), spec.control), start, spec.control)


def fit_by(
    method: Any, spec: RegressionSpec, data: PaddedData, starts: list[np.ndarray] | None
) -> Fitted:
    """Run the method; Newton's then finishes its work, unless one of the user's rules ended it."""
    control = spec.control
    if control.batch_size is not None:
        raise InputError("Equal rows are merged here, so `batch_size` does not apply. Remove it.")
    starts = starts or list(default_starts(spec.family, data.trimmed()))
    looking = replace(spec, control=Control(max_iter=0, trace=control.trace))
    looks = (fit_from(looking, data, start) for start in starts)
    first = next((look for look in looks if np.isfinite(look.value)), None)
    if first is None:
        return fit_from(looking, data, starts[0])
    path = _path(method, spec, data, first)
    x, trace = data.shrink(path.x), path.trace
    trace = trace and Trace(trace.x[:, data.used], trace.value)
    if path.stopped_by(control):
        end = fit_from(looking, data, x)
        if end.status != Status.CONVERGED.code:
            end = end._replace(status=np.int32(path.status.code))
    else:
        # Deep in a plateau the way out is lost in rounding; the starts can still tell it.
        end = fit_best(replace(spec, control=Control(trace=control.trace)), data, [x, *starts])
    return end._replace(n_iter=path.n_iter + end.n_iter, trace=joined(trace, end.trace))


def _path(method: Any, spec: RegressionSpec, data: PaddedData, first: Fitted) -> Path:
    start = data.expand(first.x)
    if method == "marquardt":
        end = _marquardt(spec, data, start)
        trace = end.trace and Trace(*(part[: end.n_iter + 1] for part in end.trace))
        return Path(end.x, Status.from_code(end.status), int(end.n_iter), trace)
    likelihood = _Likelihood(replace(spec, control=Control()))
    problem = Problem(likelihood, data, FeasibleSet.everywhere(len(start)), likelihood=True)
    # The columns are orthonormal, so one weight gives them all a curvature near one.
    curvature = max(np.abs(np.diag(first.information)).max(initial=0.0), 1.0)
    basis = np.eye(len(start))[:, data.used] * (5.0 if method in external.GLOBAL else 1.0)
    return explore(problem, problem.chart(start, basis, 1 / curvature), method, spec.control)
