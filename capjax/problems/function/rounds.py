"""Newton's method in rounds, each under a fresh preconditioner, until its status is certain."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from capjax.problems.function.curvature import CurvatureProbe, LocalCurvature, relative_lengths
from capjax.problems.function.objective import SmoothFunction, Surface
from capjax.problems.function.ridges import MOST_NOISE, follow
from capjax.problems.function.steps import ROUND, Round
from capjax.problems.function.unbounded import UNBOUNDED
from capjax.solvers.control import Control
from capjax.solvers.linear import generic_vector
from capjax.solvers.preconditioner import Preconditioner
from capjax.solvers.solution import Solution, Trace
from capjax.solvers.status import CONCLUSIVE, FLAT, TOLERANCE_MET, UNSTARTED, Status
from capjax.tolerances import NEAR_GAIN, NEAR_LIMIT, NEGLIGIBLE_GAIN, NO_RISE, value_margin
from capjax.typing import Basis, Mask, Starts, Vector

_QUADRATIC_GAIN = 1e-10  # Below this, a Newton step can be taken without a check.
MOST_STEPS = 500
_VALUE_ROUNDING = 1e-12  # Beside a large objective, a rise by this share is none either.
_RESTING_GAIN = 1e-8  # Without progress, a gain this small is as near as rounding lets a fit get.
_SHORTEST_STEP = 1e-9  # In long steps: rounding in the gradient allows no finer `xtol`.
_DEPTH = 2
_WIDEST_PEAK = 10.0  # A standard error, in multiples of its parameter.
_POLE_DEPTH = 10.0  # A start on a bound is at a pole if a short step inward gains this much.
_GROWING = 0.01  # In a step along a ridge, a parameter that diverges grows by this share.


class RoundsEnd(NamedTuple):
    """The `state` of a solution, whose information is in the coordinates of `basis`."""

    basis: Basis
    active: Mask
    flat: Mask  # The columns along which there is no peak, if the objective has levelled off.
    contradicted: Mask  # The columns in which values and derivatives disagree.
    left: float = 0.0  # About what is still to gain, if a ridge was followed to a finite limit.


def maximize(smooth: SmoothFunction, starts: Starts, method: str, control: Control) -> Solution:
    """Maximise from the first start at which the objective is finite."""
    for given in starts or [smooth.start]:
        x = smooth.feasible.nearest(given, np.diag(np.where(given == 0, 1.0, np.abs(given))))
        if x is not None and np.isfinite(smooth.value(x := _off_poles(smooth, x))):
            return _newton_rounds(CurvatureProbe(smooth), x, method, control)
    value = np.array(np.nan if x is None else smooth.value(given))
    basis = smooth.feasible.face().basis
    none = np.zeros(basis.shape[1], dtype=bool)
    active = np.zeros(len(smooth.feasible.inequalities.floor), dtype=bool)
    return Solution(
        given,
        value,
        np.full_like(given, np.nan),
        Status.INVALID_START.code,
        n_iter=0,
        trace=Trace(given[None], value[None]) if control.trace else None,
        state=RoundsEnd(basis, active, none, none),
        information=np.full(none.shape * 2, np.nan),
        direction=np.zeros_like(given),
    )


def refit(smooth: SmoothFunction, starts: Starts) -> Solution:
    """Maximise from each start in turn, and last from the user's, until one is conclusive."""
    ends = []
    for start in (*starts, smooth.start):
        inside = smooth.feasible.moved_inside(start)
        ends.append(maximize(smooth, [start if inside is None else inside], "newton", Control()))
        if ends[-1].ended(*CONCLUSIVE):
            break
    return max(ends, key=lambda end: float(np.nan_to_num(end.value, nan=-np.inf)))


def _off_poles(smooth: SmoothFunction, x: Vector) -> Vector:
    """Move a start on a bound a little inward, if the objective has a pole there."""
    lower, upper = smooth.feasible.box
    inward = 1e-6 * np.minimum(upper - lower, 1.0) * (1.0 * (x <= lower) - (x >= upper))
    if not inward.any():
        return x
    nudged = smooth.feasible.nearest(x + inward, np.diag(np.where(inward == 0, 1.0, 1e-6)))
    x = smooth.inset(x)
    at_pole = nudged is not None and smooth.value(nudged) > smooth.value(x) + _POLE_DEPTH
    return nudged if nudged is not None and at_pole else x


def one_round(
    surface: Surface, about: Preconditioner, method: str, control: Control, budget: int
) -> Solution:
    """Take at most `budget` steps. The direction is in x, and the state is the active set."""
    steps = Round(method, replace(control, max_iter=None, seed=0), min(budget, ROUND))
    with np.errstate(all="ignore"):
        end = steps.of_fit(surface, about)
        return about.restore(end)._replace(direction=about.basis @ end.direction)


def _newton_rounds(
    probe: CurvatureProbe, start: Vector, method: str, control: Control, depth: int = _DEPTH
) -> Solution:
    """Maximise from a feasible point at which the objective is finite.

    Up to `depth` ridges are followed, each within the profile of the one before.
    """
    smooth = probe.smooth
    limit = control.max_iter
    limit = MOST_STEPS + len(smooth.feasible.inequalities.floor) if limit is None else limit
    factor = probe.factor_at(smooth.start)
    local = first = probe.measure(start, factor)
    path = Solution(start, np.array(first.value), start, Status.MAX_ITER.code, 0)
    tries = depth if control.max_iter is None else 0
    within = partial(_newton_rounds, method=method, control=control, depth=depth - 1)
    while True:
        basis = local.scaled_basis
        about = Preconditioner.about(local.x, basis, local.factor, smooth.feasible, local.damping)
        end = one_round(smooth.surface, about, method, control, limit - int(path.n_iter))
        before, path = path, end.after(path)
        x = end.x if np.isfinite(smooth.value(end.x)) else local.x
        face = probe.measure(x, factor, end.state)
        rise = (face.value - local.value) * face.factor
        no_rise = rise < NO_RISE + _VALUE_ROUNDING * abs(face.value) * face.factor
        status = _status(end, face, control, no_rise, at_limit=bool(path.n_iter >= limit))
        if status in (Status.MAX_ITER, Status.STALLED):
            ahead = smooth.value(smooth.inset(x + end.direction))
            if ahead == np.inf or face.value > UNBOUNDED * max(abs(first.value), 1.0):
                status = Status.NONFINITE_VALUE
        is_crawling = status is None and end.ended(Status.MAX_ITER) and rise < NEAR_LIMIT
        allowed = MOST_NOISE if status is Status.CONVERGED and _is_sharp(face) else NO_RISE
        if tries and (is_crawling or probe.noise(x) * face.factor > allowed):
            tries -= 1
            found = follow(probe, within, local.x, x)
            if found and found.step is not None:
                return _at_end_of_ridge(found.end.after(before), found.step, found.left)
            if found and status is not Status.CONVERGED and found.end.value > face.value:
                path, local = found.end.after(before), probe.measure(found.end.x, factor)
                continue
        if status is not None:
            return _concluded(probe, path.with_status(status), face, x - start)
        local = probe.measure(x, factor) if end.state.any() else face


def _is_sharp(face: LocalCurvature) -> bool:
    """Say whether a peak is too narrow to be the work of rounding in the derivatives."""
    errors = np.linalg.norm(face.basis, axis=1)
    return bool((errors < _WIDEST_PEAK * np.maximum(np.abs(face.x), 1.0)).all())


def _status(
    end: Solution, face: LocalCurvature, control: Control, no_rise: bool, at_limit: bool
) -> Status | None:
    """Judge a round's status by the curvature at its end. None asks for another round."""
    status = Status.from_code(end.status)
    if status in UNSTARTED:
        return status
    loose = bool(control.gtol or control.atol or control.rtol)
    if face.concave.all():
        near = face.gain <= (10 * max(control.xtol, _SHORTEST_STEP) * face.long_step) ** 2
        near |= face.gain < (NEAR_GAIN if loose else _RESTING_GAIN if no_rise else 0.0)
        # The multipliers are valid only in a round whose preconditioner was made at this point.
        multipliers_valid = status is not Status.MAX_ITER and (no_rise or loose or at_limit)
        if near and (multipliers_valid or not end.state.any()):
            return Status.CONVERGED
    convex = (face.span > 0) & (np.diag(face.information) < 0)
    if status is Status.BOUNDARY and face.levelled:  # Steps also lengthen past an inflection.
        return Status.SINGULAR if convex.any() else status
    if status in TOLERANCE_MET:
        return status
    if no_rise and status in (Status.SADDLE, Status.STALLED):
        return status
    if no_rise and status in CONCLUSIVE:
        if (face.curved & convex).any():
            return Status.SADDLE
        return Status.SINGULAR if face.levelled else Status.STALLED
    return Status.MAX_ITER if at_limit else None


def _concluded(
    probe: CurvatureProbe, path: Solution, face: LocalCurvature, travelled: Vector
) -> Solution:
    smooth = probe.smooth
    x, value, basis, information = face.x, face.value, face.basis, face.information
    flat: Mask = np.zeros(len(information), dtype=bool)
    contradicted = flat
    direction: Vector = np.zeros_like(x)
    if path.ended(Status.CONVERGED) and (contradicted := probe.contradicted(face)).any():
        path = path.with_status(Status.STALLED)
    elif path.ended(Status.CONVERGED) and face.gain < _QUADRATIC_GAIN:
        closer = smooth.inset(x + basis @ face.gradient)
        if np.isfinite(higher := smooth.value(closer)):
            x, value = closer, higher
    elif path.ended(*FLAT):
        flat = ~face.concave
        change = _separating(face)
        basis, information = basis @ change, change.T @ information @ change
        sizes = np.linalg.norm(basis, axis=1)
        sizes = np.where(sizes > 0, sizes, 1.0)
        parts = np.linalg.lstsq(basis / sizes[:, None], travelled / sizes)[0]
        direction = basis[:, flat] @ parts[flat]
        if _is_plateau(smooth, face, [*basis[:, flat].T, direction, x]):
            path = path.with_status(Status.BOUNDARY)
        if path.ended(Status.SINGULAR):
            count = int(flat.sum())
            direction = basis[:, flat] @ generic_vector(count) / (2 * count)
    trace = path.trace and Trace(
        np.vstack([path.trace.x[:-1], x]), np.append(path.trace.value[:-1], value)
    )
    return path._replace(
        x=smooth.feasible.face(path.state).settle(x),  # Rounding left it beside the active set.
        value=np.array(value),
        information=information / face.factor,
        direction=direction,
        trace=trace,
        state=RoundsEnd(basis, path.state, flat, contradicted),
    )


def _separating(face: LocalCurvature) -> Basis:
    """Return the change of basis that gives flat columns length one, conjugate to the rest."""
    concave = np.asarray(face.concave)
    lengths = relative_lengths(face.basis, face.basis[:, concave], np.abs(face.x))
    change = np.diag(np.where(concave, 1.0, 1 / lengths))
    change[np.ix_(concave, ~concave)] = -(face.information @ change)[np.ix_(concave, ~concave)]
    return change


def _is_plateau(smooth: SmoothFunction, face: LocalCurvature, steps: list[Vector]) -> bool:
    """Say whether the objective is constant to one side of a step, and falls to the other."""
    for step in steps:
        falls = [face.factor * (face.value - smooth.value(face.x + s * step)) for s in (1, -1)]
        for ahead, behind in (falls, falls[::-1]):
            if abs(ahead) < value_margin(0.0) and not behind < NEGLIGIBLE_GAIN:
                return True
    return False


def _at_end_of_ridge(end: Solution, step: Vector, left: float) -> Solution:
    """Turn a maximum with one parameter held into a boundary that is level along the last step."""
    state = end.state._replace(
        basis=np.column_stack([end.state.basis, step]),
        flat=np.append(end.state.flat, True),
        contradicted=np.append(end.state.contradicted, False),
        left=left,
    )
    is_growing = step * end.x > _GROWING * end.x**2
    end = end._replace(state=state, information=np.pad(end.information, (0, 1)))
    return end._replace(direction=step * is_growing).with_status(Status.BOUNDARY)
