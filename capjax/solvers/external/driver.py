"""The methods that need no Hessian, from optax and SciPy. What they find is not yet verified."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from capjax.errors import InputError, choose
from capjax.runtime.compiling import compiled
from capjax.solvers.control import Control
from capjax.solvers.external import optax_solver as epochs
from capjax.solvers.external import scipy_solver as external
from capjax.solvers.loop import Trace, iterate
from capjax.solvers.preconditioner import Function, Preconditioner, Problem, take_rows
from capjax.solvers.status import Status

SECOND_ORDER = ("newton", "marquardt", "bhhh")
METHODS = (*SECOND_ORDER, *epochs.NAMES, *external.LOCAL, *external.GLOBAL)
TOLERANCES = (Status.SMALL_GRADIENT, Status.SMALL_CHANGE, Status.SMALL_RELATIVE_CHANGE)
_FARTHEST = 1e9
"""A bound further off than this stands for infinity, and is no edge to search up to."""
_ALIASES = {
    "nr": "newton",
    "newton-raphson": "newton",
    "l-bfgs": "lbfgs",
    "l-bfgs-b": "lbfgs",
    "bfgsr": "bfgs",
    "sga": "sgd",
    "nm": "nelder-mead",
    "sann": "annealing",
    "dual-annealing": "annealing",
    "de": "differential-evolution",
}


def as_method(method: Any, control: Control, also: tuple[str, ...] = ()) -> Any:
    """An optax optimiser, or the standard spelling of a name in `METHODS` or `also`."""
    if not epochs.is_optimizer(method):
        if isinstance(method, str):
            method = method.casefold().replace("_", "-")
            method = _ALIASES.get(method, method)
        method = choose("method", method, (*METHODS, *also))
    if isinstance(method, str) and method not in epochs.NAMES:
        for name in ("batch_size", "clip", "patience"):
            if getattr(control, name) is not None:
                raise InputError(
                    f'`{name}` has no effect on the method {method!r}. Use "sgd", "adam" or an '
                    "optax optimiser."
                )
    return method


class Path(NamedTuple):
    """Where a method went. The trace holds parameters, and is None unless it was asked for."""

    x: np.ndarray
    status: Status
    n_iter: int
    trace: Trace | None

    def stopped_by(self, control: Control) -> bool:
        """Whether one of the user's own rules ended it, so that no further step may be taken."""
        limited = self.status is Status.MAX_ITER and control.max_iter is not None
        watched = control.patience is not None and self.status is not Status.CONVERGED
        return limited or watched or self.status in TOLERANCES


def host_trace(x: Any, value: Any) -> Trace:
    """A trace of NumPy arrays."""
    return Trace(x, value)


def charted(chart: Preconditioner, trace: Trace | None, n_iter: Any) -> Trace | None:
    """The filled rows of a trace in a chart's coordinates, as parameters."""
    return trace and host_trace(chart.points(trace.x[: n_iter + 1]), trace.value[: n_iter + 1])


def joined(first: Trace | None, second: Trace | None) -> Trace | None:
    """One trace, where the second starts at the end of the first."""
    if first is None or second is None:
        return second
    return host_trace(*(np.concatenate([a, b[1:]]) for a, b in zip(first, second, strict=True)))


def explore(
    problem: Problem, chart: Preconditioner, method: Any, control: Control, validation: Any = None
) -> Path:
    """Run an optax or SciPy method from the origin of a chart in which curvature is about one.

    The global methods search one unit to either side of the origin, and up to any wall that is
    square to an axis.
    """
    with jax.enable_x64(True):
        data, on_device = jax.device_put((problem.data, chart))
    if method in external.LOCAL + external.GLOBAL:
        return _by_scipy(problem.function, data, chart, on_device, method, control)
    static = problem.function, method, replace(control, seed=0), problem.rows
    z, status, n_iter, trace = _by_optax(*static, data, validation, on_device, control.seed)
    return Path(
        chart.points(z), Status.from_code(status), int(n_iter), charted(chart, trace, n_iter)
    )


def _extended(
    function: Function, data: Any, chart: Preconditioner, z: Array, times: float = 1.0
) -> Array:
    """The objective at the nearest allowed point, less half the squared distance to it."""
    inside = chart.walls.project(z)
    value = times * chart.weight * jnp.sum(function(chart.point(inside), data))
    return value - jnp.sum((z - inside) ** 2) / 2


@compiled(static=4)
def _by_optax(
    function: Function,
    method: Any,
    control: Control,
    count: int,
    data: Any,
    validation: Any,
    chart: Preconditioner,
    seed: Array,
) -> tuple[Array, Array, Array, Trace | None]:
    def objective(z: Array, rows: Array | None) -> Array:
        if rows is None:
            return _extended(function, data, chart, z)
        return _extended(function, take_rows(data, count, rows), chart, z, count / len(rows))

    def monitor(z: Array) -> Array:
        return jnp.sum(function(chart.point(chart.walls.project(z)), validation))

    watched = None if validation is None else monitor
    optimizer = epochs.optimizer_for(method, control)
    solver = epochs.OptaxSolver(optimizer, objective, watched, chart.report, control, count, seed)
    end = iterate(solver, jnp.zeros_like(chart.origin), control)
    trace = end.trace
    if trace is not None and len(chart.walls.floors):
        inside = jax.lax.map(chart.walls.project, trace.x)
        penalty = jnp.sum((trace.x - inside) ** 2, axis=1) / 2
        trace = Trace(inside, trace.value + penalty / chart.weight)
    last = end.memory.best if control.patience else end.x
    return chart.walls.project(last), end.status, end.n_iter, trace


@compiled(static=1)
def _evaluate(
    function: Function, data: Any, chart: Preconditioner, z: Array
) -> tuple[Array, Array, Array]:
    value, gradient = jax.value_and_grad(lambda z: _extended(function, data, chart, z))(z)
    return value, gradient, chart.walls.project(z)


def _by_scipy(
    function: Function,
    data: Any,
    chart: Preconditioner,
    on_device: Preconditioner,
    method: str,
    control: Control,
) -> Path:
    size = int(chart.basis.any(axis=0).sum())
    spare = np.zeros(len(chart.origin) - size)

    def at(z: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
        return _evaluate(function, data, on_device, np.append(z, spare))

    def evaluate(z: np.ndarray) -> tuple[Any, np.ndarray]:
        value, gradient, _ = at(z)
        return value, gradient[:size]

    def report(value: Any, gradient: np.ndarray) -> tuple[Any, np.ndarray]:
        return chart.report(value, np.append(gradient, spare))

    search = external.ScipySolver(evaluate, report, control)
    status = search.run(method, *_box(chart, size))
    kept = slice(None) if control.trace else slice(-1, None)
    inside = np.array([at(z)[2] for z in search.points[kept]])
    penalty = np.sum((np.array(search.points[kept]) - inside[:, :size]) ** 2, axis=1) / 2
    points = chart.points(inside)
    trace = host_trace(points, search.values[kept] + penalty / chart.weight)
    return Path(points[-1], status, len(search.points) - 1, trace if control.trace else None)


def _box(chart: Preconditioner, size: int) -> tuple[np.ndarray, np.ndarray]:
    normals, floors = chart.walls.normals[:, :size], chart.walls.floors[:, None]
    below, above = (
        np.where(normals == side, floors, -np.inf).max(axis=0, initial=-np.inf) for side in (1, -1)
    )
    low, high = np.where(below < -_FARTHEST, -1.0, below), np.where(above < -_FARTHEST, 1.0, -above)
    return low - 1e-9, high + 1e-9  # Room for the origin, should it lie on a wall.
