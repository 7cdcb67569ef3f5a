"""Running an optax or SciPy method on a preconditioned objective. The result is not verified."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from capjax.runtime.compiling import compiled
from capjax.solvers.control import Control
from capjax.solvers.external.optax_solver import OptaxSolver, optimizer_for
from capjax.solvers.external.scipy_solver import ScipySolver
from capjax.solvers.loop import iterate
from capjax.solvers.methods import SCIPY_GLOBAL, SCIPY_LOCAL, Method
from capjax.solvers.preconditioner import Preconditioner
from capjax.solvers.solution import Solution, Trace
from capjax.typing import Array, Index, Integer, Scalar, Vector

FlatFunction = Callable[[Vector, Any], Array]
"""Maps a flat vector and the data to a number, or to terms to sum. Equal ones compile once."""

_INFINITE_BOUND = 1e9  # A bound further off stands for infinity, and is not searched up to.


def take_rows(data: object, n_rows: int, rows: Index) -> object:
    """Select these rows of every array in a pytree that has `n_rows` of them."""
    return jax.tree.map(lambda a: a[rows] if a.shape[:1] == (n_rows,) else a, data)


def run_external(
    function: FlatFunction,
    data: object,
    preconditioner: Preconditioner,
    method: Method,
    control: Control,
    n_rows: int = 0,
    validation: object = None,
) -> Solution:
    """Maximise from the preconditioner's origin.

    The global methods search z from -1 to 1, and up to any inequality that bounds a single z.
    """
    with jax.enable_x64(True):
        data, on_device = jax.device_put((data, preconditioner))
    if method in SCIPY_LOCAL + SCIPY_GLOBAL:
        end = _by_scipy(function, data, preconditioner, on_device, str(method), control)
    else:
        static = function, method, replace(control, seed=0), n_rows
        end = _by_optax(*static, data, validation, on_device, np.array(control.seed % 2**63))
    return preconditioner.restore(end)


def _extended(
    function: FlatFunction,
    data: object,
    preconditioner: Preconditioner,
    z: Vector,
    times: float = 1.0,
) -> Scalar:
    """Return the objective at the nearest feasible point, less half the squared distance."""
    inside = preconditioner.inequalities.project(z)
    value = times * preconditioner.factor * jnp.sum(function(preconditioner.point(inside), data))
    return value - jnp.sum((z - inside) ** 2) / 2


def _projected(trace: Trace, inside: Array, preconditioner: Preconditioner) -> Trace:
    """Turn a trace of `_extended` into one of the objective itself, at the projected points."""
    distance = ((trace.x - inside) ** 2).sum(axis=1) / 2
    return Trace(inside, trace.value + distance / preconditioner.factor)


@compiled(static=4)
def _by_optax(
    function: FlatFunction,
    method: Method,
    control: Control,
    n_rows: int,
    data: object,
    validation: object,
    preconditioner: Preconditioner,
    seed: Integer,
) -> Solution:
    project = preconditioner.inequalities.project

    def objective(z: Vector, rows: Index | None) -> Scalar:
        if rows is None:
            return _extended(function, data, preconditioner, z)
        batch = take_rows(data, n_rows, rows)
        return _extended(function, batch, preconditioner, z, n_rows / len(rows))

    def monitor(z: Vector) -> Scalar:
        return jnp.sum(function(preconditioner.point(project(z)), validation))

    optimizer = optimizer_for(method, control)
    watched = None if validation is None else monitor
    report = preconditioner.report
    solver = OptaxSolver(optimizer, objective, watched, report, control, n_rows, seed)
    end = iterate(solver, jnp.zeros_like(preconditioner.origin), control)
    trace = end.trace and _projected(end.trace, jax.lax.map(project, end.trace.x), preconditioner)
    last = end.state.best if control.patience else end.x
    return end._replace(x=project(last), trace=trace, state=None)


@compiled(static=1)
def _evaluate(
    function: FlatFunction, data: object, preconditioner: Preconditioner, z: Vector
) -> tuple[Scalar, Vector, Vector]:
    value, gradient = jax.value_and_grad(lambda z: _extended(function, data, preconditioner, z))(z)
    return value, gradient, preconditioner.inequalities.project(z)


def _by_scipy(
    function: FlatFunction,
    data: object,
    preconditioner: Preconditioner,
    on_device: Preconditioner,
    method: str,
    control: Control,
) -> Solution:
    free = int(preconditioner.basis.any(axis=0).sum())
    spare = np.zeros(len(preconditioner.origin) - free)

    def evaluate(z: Vector) -> tuple[Scalar, Vector]:
        value, gradient, _ = _evaluate(function, data, on_device, np.append(z, spare))
        return value, gradient[:free]

    def report(value: Scalar, gradient: Vector) -> tuple[Scalar, Vector]:
        return preconditioner.report(value, np.append(gradient, spare))

    solver = ScipySolver(evaluate, report, control)
    status = solver.run(method, *_box(preconditioner, free))
    kept = slice(None) if control.trace else slice(-1, None)
    points = np.array([np.append(z, spare) for z in solver.points[kept]])
    inside = np.array([_evaluate(function, data, on_device, z)[2] for z in points])
    trace = _projected(Trace(points, np.array(solver.values[kept])), inside, preconditioner)
    end = Solution(inside[-1], trace.value[-1], np.zeros(0), status.code, len(solver.points) - 1)
    return end._replace(trace=trace if control.trace else None)


def _box(preconditioner: Preconditioner, free: int) -> tuple[Vector, Vector]:
    normals = preconditioner.inequalities.normals[:, :free]
    floors = preconditioner.inequalities.floors[:, None]
    below = np.where(normals == 1, floors, -np.inf).max(axis=0, initial=-np.inf)
    above = np.where(normals == -1, floors, -np.inf).max(axis=0, initial=-np.inf)
    low = np.where(below < -_INFINITE_BOUND, -1.0, below)
    high = np.where(above < -_INFINITE_BOUND, 1.0, -above)
    return low - 1e-9, high + 1e-9  # Room for the origin, should it lie on a bound.
