"""Maximising any smooth function of a flat vector, by any method, and verifying the result."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from capjax.problems.function.curvature import LocalCurvature, Surveyor
from capjax.solvers.control import Control
from capjax.solvers.external import scipy_solver as external
from capjax.solvers.external.driver import (
    SECOND_ORDER,
    TOLERANCES,
    Path,
    as_method,
    charted,
    explore,
    host_trace,
    joined,
)
from capjax.solvers.loop import Trace
from capjax.solvers.preconditioner import ROUND, Preconditioner, Problem, climb
from capjax.solvers.status import Status

_MOST_STEPS = 500
_WIDTHS = (5.0, 0.5, 0.05)
"""How far a global method looks from the start where no bound says, in sizes of a parameter."""
_FATAL = (Status.INVALID_START, Status.NONFINITE_GRADIENT, Status.NONFINITE_HESSIAN)
_LEVELLED = (Status.CONVERGED, Status.BOUNDARY, Status.SINGULAR)


class Optimum(NamedTuple):
    """The end of a maximisation. The fields that `Estimate` also has mean the same there."""

    x: np.ndarray
    value: float
    status: Status
    n_iter: int
    trace: Trace | None
    basis: np.ndarray
    """(parameters, coordinates): the directions that equalities and binding walls leave free."""
    information: np.ndarray
    """Minus the Hessian, in those coordinates."""
    flat: np.ndarray | None
    binding: np.ndarray
    """Which of the region's `inequalities` hold the point back."""
    n_finishing: int = 0
    """How many of the steps were Newton's, after another method had ended."""


def optimize(
    problem: Problem,
    start: np.ndarray,
    method: Any = "newton",
    control: Control | None = None,
    validation: Any = None,
) -> Optimum:
    """Maximise `problem` from an allowed point. Never warns: the caller reports the status.

    Args:
        problem: `Problem(function, data, region)`. The function is compiled in, so it must be
            hashable, and equal for equal models; the data are any pytree of float64 arrays.
        start: A flat vector inside the region, such as `Parameters.start`.
        method: A name in `METHODS`, or an optax optimiser. Newton's method finishes and verifies
            the work of any other, unless one of the user's own rules stopped it.
        control: The settings of the iteration.
        validation: Data of the same form, which `control.patience` watches.
    """
    control = control or Control()
    method, free = as_method(method, control), problem.region.face().basis
    if not np.isfinite(value := problem.value(start)):
        unknown = np.full((free.shape[1],) * 2, np.nan)
        trace = host_trace(start[None], np.array([value])) if control.trace else None
        binding = np.zeros(len(problem.region.inequalities.floor), dtype=bool)
        return Optimum(start, value, Status.INVALID_START, 0, trace, free, unknown, None, binding)
    exact = method in ("newton", "marquardt")
    settings = replace(control, max_iter=None, seed=0) if exact else Control(trace=control.trace)
    surveyor = Surveyor(problem, method if exact else "newton", settings, start)
    weight = surveyor.weight_at(start, free)
    view = surveyor.survey(start, free, weight)
    if exact or not free.size:
        return _newton(surveyor, view, weight, control)

    # Without bounds, a wide search may stray where the formula means nothing and has no maximum.
    for width in _WIDTHS if method in external.GLOBAL else [None]:
        path = _explore(problem, view, method, control, validation, width)
        end = _finished(surveyor, view, weight, path, control)
        if end.status in _LEVELLED or path.stopped_by(control):
            break
    return end


def _finished(
    surveyor: Surveyor, view: LocalCurvature, weight: float, path: Path, control: Control
) -> Optimum:
    """Newton's steps from the end of a path; or only its verdict, if the user stopped there."""
    problem, stopped = surveyor.problem, path.stopped_by(control)
    x = problem.region.nearest(path.x, view.strides)
    x = x if x is not None and np.isfinite(problem.value(x)) else view.x
    rules = replace(control, max_iter=0) if stopped else Control(xtol=control.xtol)
    end = _newton(surveyor, surveyor.survey(x, problem.region.face().basis, weight), weight, rules)
    return end._replace(
        status=path.status if stopped and end.status is not Status.CONVERGED else end.status,
        n_iter=path.n_iter + end.n_iter,
        n_finishing=end.n_iter,
        trace=joined(path.trace, end.trace),
    )


def _explore(
    problem: Problem,
    view: LocalCurvature,
    method: Any,
    control: Control,
    validation: Any,
    width: float | None,
) -> Path:
    if method in SECOND_ORDER:
        settings = replace(control, max_iter=None, seed=0, xtol=max(control.xtol, 1e-6))
        left = _MOST_STEPS if control.max_iter is None else control.max_iter
        path = Path(view.x, Status.MAX_ITER, 0, None)
        while True:
            chart = problem.chart(path.x, view.strides, view.weight)
            leg = _leg(problem, method, settings, chart, left - path.n_iter)[0]
            path = _extended(path, leg)
            if path.status is not Status.MAX_ITER or path.n_iter >= left:
                return path
    basis = view.strides
    if width is not None:  # A global method's box has the parameters themselves as its axes.
        face = problem.region.face()
        sizes = np.maximum(np.abs(view.x), np.linalg.norm(basis, axis=1))
        basis = face.basis * width * sizes[face.own]
    chart = problem.chart(view.x, basis, view.weight / view.reach**2)
    return explore(problem, chart, method, control, validation)


def _leg(
    problem: Problem, method: str, control: Control, chart: Preconditioner, left: int
) -> tuple[Path, np.ndarray, np.ndarray]:
    """A round of steps, the walls held at its end, and the point that its next step aims at."""
    end = climb(problem.function, method, control, problem.data, chart, min(left, ROUND))
    steps, trace = int(end.n_iter), charted(chart, end.trace, end.n_iter)
    path = Path(chart.points(end.x), Status.from_code(end.status), steps, trace)
    with np.errstate(all="ignore"):
        return path, end.memory.held, chart.points(end.x + end.memory.inner.direction)


def _extended(path: Path, leg: Path) -> Path:
    return leg._replace(n_iter=path.n_iter + leg.n_iter, trace=joined(path.trace, leg.trace))


def _newton(surveyor: Surveyor, view: LocalCurvature, weight: float, control: Control) -> Optimum:
    """Rounds of Newton's method, each in coordinates surveyed afresh, until a verdict stands."""
    problem, region = surveyor.problem, surveyor.problem.region
    limit = control.max_iter
    limit = _MOST_STEPS + len(region.inequalities.floor) if limit is None else limit
    path, first = Path(view.x, Status.MAX_ITER, 0, None), view
    while True:
        chart = problem.chart(view.x, view.strides, view.weight, view.ridge)
        left = limit - path.n_iter
        leg, held, aim = _leg(problem, surveyor.method, surveyor.control, chart, left)
        path = _extended(path, leg)
        x = leg.x if np.isfinite(problem.value(leg.x)) else view.x
        face = surveyor.survey(x, region.face(held).basis, weight)
        rise = (face.value - view.value) * face.weight
        rested = rise < 1e-7 + 1e-12 * abs(face.value) * face.weight
        status = _verdict(leg.status, face, control, bool(held.any()), rested, path.n_iter >= limit)
        soaring = face.value > 1e50 * max(abs(first.value), 1.0)
        if status in (Status.MAX_ITER, Status.STALLED) and (
            soaring or problem.value(aim) == np.inf
        ):
            status = Status.NONFINITE_VALUE
        if status is not None:
            break
        view = surveyor.survey(x, region.face().basis, weight) if held.any() else face
    return _concluded(problem, path._replace(status=status), face, held, first.x)


def _concluded(
    problem: Problem, path: Path, face: LocalCurvature, held: np.ndarray, start: np.ndarray
) -> Optimum:
    x, value, status, flat = face.x, face.value, path.status, None
    if status is Status.CONVERGED and face.gain < 1e-10:  # The survey gives one more step free.
        closer = np.clip(x + face.basis @ face.gradient, *problem.region.interior)
        if np.isfinite(better := problem.value(closer)):
            x, value = closer, better
    if status in (Status.BOUNDARY, Status.SINGULAR):
        face, flat = _flat_part(face)
        if status is Status.SINGULAR and _lopsided(problem, face, flat, x - start):
            status = Status.BOUNDARY
    trace = path.trace and host_trace(
        np.vstack([path.trace.x[:-1], x]), np.append(path.trace.value[:-1], value)
    )
    information = face.information / face.weight
    return Optimum(x, value, status, path.n_iter, trace, face.basis, information, flat, held)


def _verdict(
    status: Status, face: LocalCurvature, control: Control, walled: bool, rested: bool, spent: bool
) -> Status | None:
    """What a round's status comes to in the light of a fresh survey; None asks for another."""
    if status in _FATAL:
        return status
    loose = bool(control.gtol or control.atol or control.rtol)
    if face.peaked.all():
        near = face.gain <= (10 * max(control.xtol, 1e-9) * face.reach) ** 2
        near |= face.gain < (1e-4 if loose else 1e-8 if rested else 0.0)
        # Only a round that began here has weighed the walls in this point's own units.
        if near and (not walled or (status is not Status.MAX_ITER and (rested or loose or spent))):
            return Status.CONVERGED
    if status in TOLERANCES:
        return status
    if status is Status.BOUNDARY and face.levelled:
        return status
    if rested and status in (Status.SADDLE, Status.STALLED):
        return status
    if rested and status in _LEVELLED:
        convex = (np.diag(face.information) < 0) & (face.span > 4 * face.gain**0.5)
        return (
            Status.SADDLE if convex.any() else Status.SINGULAR if face.levelled else Status.STALLED
        )
    return Status.MAX_ITER if spent else None


def _flat_part(face: LocalCurvature) -> tuple[LocalCurvature, np.ndarray]:
    """The directions without a peak, scaled so that the parameters they move stand out."""
    peaked = face.peaked
    spread = np.linalg.norm(face.basis[:, peaked], axis=1)
    sizes = np.maximum(np.abs(face.x), spread)
    lengths = (np.abs(face.basis) / np.where(sizes > 0, sizes, 1.0)[:, None]).max(axis=0)
    change = np.diag(np.where(peaked, 1.0, 1 / lengths))
    change[np.ix_(peaked, ~peaked)] = -(face.information @ change)[np.ix_(peaked, ~peaked)]
    information = change.T @ face.information @ change
    face = face._replace(basis=face.basis @ change, information=information)
    return face, np.eye(len(peaked))[:, ~peaked]


def _lopsided(
    problem: Problem, face: LocalCurvature, flat: np.ndarray, travelled: np.ndarray
) -> bool:
    """Whether the objective falls on just one side of a flat direction, as on a plateau."""
    sizes = np.linalg.norm(face.basis, axis=1)
    sizes = np.where(sizes > 0, sizes, 1.0)
    parts = np.linalg.lstsq(face.basis / sizes[:, None], travelled / sizes)[0]
    for step in [*(face.basis @ flat).T, face.basis @ flat @ flat.T @ parts, face.x]:
        falls = [face.weight * (face.value - problem.value(face.x + s * step)) for s in (1, -1)]
        if any(abs(a) < 1e-6 and not b < 1e-3 for a, b in (falls, falls[::-1])):
            return True
    return False
