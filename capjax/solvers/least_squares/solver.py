"""Least squares within bounds: a descent to near the minimum, then Newton steps to the last digit.

The sum of squares is flat at its minimum, so comparing its values can settle only half the digits
of the parameters. The last steps are therefore judged by the projection of the residuals on the
columns of the Jacobian (Bates and Watts, 1981), which is linear in the remaining error.

The code serves traced arrays and NumPy's. Those have a leading axis, for several runs at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capjax.solvers.control import Control
from capjax.solvers.least_squares.kinks import Kinks
from capjax.solvers.least_squares.linearization import (
    Linearization,
    ScaledSVD,
    SumOfSquares,
    linearize,
)
from capjax.solvers.least_squares.runs import by_entry, repeated, when
from capjax.solvers.linear import norm, solve_definite, times
from capjax.solvers.loop import StepInfo, first_true, iterate, iterate_on_host, select
from capjax.solvers.solution import Solution
from capjax.solvers.status import Status
from capjax.typing import Flag, Float, Index, Integer, Scalar, Vector

_NEAR = 1e-3  # Bates and Watts's relative offset at which Newton's steps take over.
_OFFSET_EXPONENT = 0.4  # Rounding may hold the relative offset at eps to this power.
_SUFFICIENT_DECREASE = 1e-4  # Armijo's share of the predicted reduction.
_MOST_REJECTIONS = 200
_SECULAR_STEPS = 12


@dataclass(frozen=True)
class LevenbergMarquardt:
    """The best step of the linear model within a trust region (Moré, 1978).

    The limit is the region's radius. It starts small, as a share of the scaled start, because a
    long first step is what most often throws a parameter to where it has no effect.
    """

    first: float = 0.1

    def first_limit(self, linear: Linearization, x: Vector) -> Scalar:
        """Take a share of the scaled start or, if that is zero, of the residuals."""
        xp = x.__array_namespace__()
        size = norm(xp.where(linear.free, linear.largest_norms * x, 0))
        return self.first * xp.where(size > 0, size, xp.sqrt(linear.rss))

    def step(self, linear: Linearization, limit: Scalar) -> Vector:
        """Return -(J'J + damping D^2)^-1 J'r, with the least damping that meets the radius."""
        svd = linear.damped
        step = svd.values * svd.projected / _damped_squares(svd, limit)
        return times(svd.directions, step) / svd.scale

    def next_limit(self, limit: Scalar, length: Scalar, ratio: Scalar, accepted: Flag) -> Scalar:
        """Shrink the radius after a poor step, and widen it after a good one."""
        xp = limit.__array_namespace__()
        shrunk = xp.minimum(limit, 10 * length) / 2
        kept = xp.where(ratio > 0.75, xp.maximum(limit, 1.5 * length), limit)
        return xp.where(accepted, xp.where(ratio < 0.25, shrunk, kept), length / 4)


def _damped_squares(svd: ScaledSVD, radius: Scalar) -> Vector:
    """Find values^2 + damping by Newton's method on 1 / length, which is concave in damping."""
    xp = radius.__array_namespace__()
    squares = xp.where(svd.values > 0, svd.values**2, 1)
    slopes = svd.values * svd.projected

    def refine(damping: Scalar) -> Scalar:
        damped = squares + damping[..., None]
        step = slopes / damped
        length = norm(step)
        rise = (length / radius - 1) / ((step / length[..., None]) ** 2 / damped).sum(axis=-1)
        return damping + xp.where(length > radius, rise, 0)

    return squares + repeated(refine, xp.zeros_like(radius), _SECULAR_STEPS)[..., None]


@dataclass(frozen=True)
class GaussNewton:
    """The Gauss-Newton step times the limit, halved until the sum falls (Hartley, 1961)."""

    first: float = 1.0

    def first_limit(self, linear: Linearization, x: Vector) -> Scalar:
        """Return the multiple that every step tries first."""
        return x.__array_namespace__().full_like(linear.rss, self.first)

    def step(self, linear: Linearization, limit: Scalar) -> Vector:
        """Return a multiple of the least-squares solution of the linear model."""
        return limit[..., None] * times(linear.normalized.whitening, linear.normalized.projected)

    def next_limit(self, limit: Scalar, length: Scalar, ratio: Scalar, accepted: Flag) -> Scalar:
        """Halve the step after a rejection, and otherwise restore the whole."""
        return limit.__array_namespace__().where(accepted, self.first, limit / 2)


Descent = LevenbergMarquardt | GaussNewton
"""A way to shorten the Gauss-Newton step to a limit. Lengths are in scaled parameters."""


class _Point(NamedTuple):
    """An evaluated point. Its second derivatives are computed only `near` a minimum."""

    linear: Linearization
    near: Flag
    newton: Vector  # The Newton step from there; NaN if the Hessian is not positive definite.


class LeastSquaresState(NamedTuple):
    """The current point and the next trial, which one pass hands to the next."""

    point: _Point
    trial: Vector  # The parameters that the next pass tries.
    limit: Scalar
    restart: Flag  # The trial is the current point, to be evaluated afresh.
    polishing: Flag  # The trial is a Newton step.
    rejections: Integer  # Since the sum of squares last fell by more than rounding.
    kinks: Kinks


class _Trial(NamedTuple):
    """The outcome of a trial, which is `clear` if rounding cannot explain it."""

    accepted: Flag
    ratio: Scalar  # The actual reduction over the predicted.
    clear: Flag


@dataclass(frozen=True)
class LeastSquares:
    """A `Descent` on a sum of squares, finished and verified by Newton's method."""

    squares: SumOfSquares
    descent: Descent
    control: Control
    max_iter: int = 2000

    def init(self, x: Vector) -> LeastSquaresState:
        """Begin with a restart at `x`, so that the first pass evaluates it."""
        blank, kinks = Linearization.blank(x), Kinks.none(x)
        no, zero = blank.finite, kinks.visits
        return LeastSquaresState(_Point(blank, no, x), x, blank.rss, ~no, no, zero, kinks)

    def step(self, x: Vector, state: LeastSquaresState) -> tuple[LeastSquaresState, StepInfo]:
        """Try the pending point, judge where that leaves the fit, and propose the next."""
        xp = x.__array_namespace__()
        old = state.point.linear
        step = state.trial - x
        new = self._evaluate(state)
        trial = _judge_trial(state, new.linear, step)
        taken = trial.accepted | state.restart
        x = xp.where(by_entry(taken), state.trial, x)
        point = when(taken, lambda: new, state.point)
        linear = point.linear

        fell = trial.accepted & trial.clear
        rejections = xp.where(fell | state.restart, 0, state.rejections + ~taken)
        stuck = ~taken & ~state.polishing & (~trial.clear | (rejections > _MOST_REJECTIONS))
        no_further = state.polishing & ~taken | stuck
        stationary = self._is_stationary(x, point, state.polishing, no_further, step)
        worse = trial.clear & ~taken
        kinks = when(worse, lambda: state.kinks.measured(old, new.linear, step), state.kinks)
        kinks, restart = kinks.updated(fell, stationary, stuck)
        status = _status(point, kinks, stationary & ~restart, stuck & ~restart)

        length = norm(old.damped.scale * step)
        limit = self.descent.next_limit(state.limit, length, trial.ratio, taken)
        limit = xp.where(state.polishing, state.limit, limit)
        limit = xp.where(state.restart, self.descent.first_limit(linear, x), limit)
        polishing = taken & point.near & xp.isfinite(point.newton).all(axis=-1) & ~restart
        wanted = when(~polishing, lambda: self.descent.step(linear, limit), point.newton)
        wanted = xp.where(linear.free & ~by_entry(restart), wanted, 0)
        following = _within_bounds(self.squares, linear, x, wanted)

        accepted = trial.accepted | state.restart & (state.kinks.visits == 0)
        gradient = xp.where(linear.free, 2 * linear.slope, 0)
        info = StepInfo(x, linear.rss, gradient, accepted, status, polishing & linear.regular)
        state = LeastSquaresState(point, following, limit, restart, polishing, rejections, kinks)
        return state, info

    def _evaluate(self, state: LeastSquaresState) -> _Point:
        x, xp = state.trial, state.trial.__array_namespace__()
        linear = linearize(self.squares, x, state.kinks.normals, state.point.linear.largest_norms)
        near = linear.projected_norm**2 <= _NEAR**2 * linear.rss + 100 * linear.rounding

        def newton() -> Vector:
            whitening, projected = linear.normalized.whitening, linear.normalized.projected
            second = self.squares.second_order_term(x)
            second = whitening.mT @ xp.where(xp.isfinite(second), second, 0) @ whitening
            hessian = xp.eye(x.shape[-1], dtype=x.dtype) + second
            return times(whitening, solve_definite(hessian, projected[..., None, :])[..., 0, :])

        return _Point(linear, near, when(near & linear.finite, newton, 0 * linear.rotated))

    def _is_stationary(
        self, x: Vector, point: _Point, polishing: Flag, no_further: Flag, step: Vector
    ) -> Flag:
        """Say whether two Newton steps in a row are short, or rounding allows no more progress."""
        xp = x.__array_namespace__()
        linear = point.linear
        tolerance = self.control.xtol * xp.abs(x)
        short = polishing & (xp.abs(step) <= tolerance).all(axis=-1)
        floor = xp.finfo(x.dtype).eps ** _OFFSET_EXPONENT * xp.sqrt(linear.rss)
        at_rounding = (no_further | short) & (linear.projected_norm <= floor + 100 * linear.noise)
        short_again = short & (xp.abs(point.newton) <= tolerance).all(axis=-1)
        exact = linear.projected_norm <= linear.noise / 100
        return linear.finite & point.near & (at_rounding | short_again | exact)


def _judge_trial(state: LeastSquaresState, new: Linearization, step: Vector) -> _Trial:
    """Judge a trial. Steps below rounding pass until one is rejected, which leaves a plateau."""
    xp = step.__array_namespace__()
    old = state.point.linear
    actual = xp.where(new.finite, old.rss - new.rss, -xp.inf)
    predicted = old.predicted_reduction(step)
    clear = xp.maximum(xp.abs(actual), predicted) > old.rounding
    ratio = xp.where(clear, actual / xp.maximum(predicted, old.rounding), 1)
    on_trust = (state.rejections == 0) & ~state.point.near & (step != 0).any(axis=-1)
    descends = xp.where(clear, ratio > _SUFFICIENT_DECREASE, on_trust)
    closer = (new.projected_norm < 0.9 * old.projected_norm) & (actual >= -1e3 * old.rounding)
    accepted = xp.where(state.polishing, closer | (actual > old.rounding), descends)
    return _Trial(accepted & ~state.restart, ratio, clear)


def _status(point: _Point, kinks: Kinks, stationary: Flag, stuck: Flag) -> Integer:
    xp = stuck.__array_namespace__()
    linear = point.linear
    at_kink = stuck & kinks.released
    return first_true(
        (~xp.isfinite(linear.rss), Status.INVALID_START),
        (~linear.finite, Status.NONFINITE_GRADIENT),
        ((stationary | at_kink) & ~linear.regular, Status.SINGULAR),
        (stationary & ~at_kink & xp.isnan(point.newton).any(axis=-1), Status.SADDLE),
        (stationary | at_kink, Status.CONVERGED),
        (stuck, Status.STALLED),
    )


def _within_bounds(squares: SumOfSquares, linear: Linearization, x: Vector, step: Vector) -> Vector:
    """Project a step on the bounds or cut it at the first of them, whichever gains more."""
    xp = x.__array_namespace__()
    projected = xp.minimum(xp.maximum(x + step, squares.lower), squares.upper)
    clipped = projected != x + step

    def better() -> Vector:
        shares = xp.where(clipped & (projected != x), (projected - x) / step, 1)
        least = shares.min(axis=-1, keepdims=True)
        cut = xp.where(shares == least, projected, x + least * step)
        cut = xp.clip(cut, squares.lower, squares.upper)
        gains = linear.predicted_reduction(cut - x) > linear.predicted_reduction(projected - x)
        return select(gains, cut, projected)

    return when(clipped.any(axis=-1), better, projected)


class LeastSquaresEnd(NamedTuple):
    """The `state` of a least-squares solution."""

    linear: Linearization
    at_kink: Flag
    shrinkage: Integer | int  # What the start was divided by, after it had failed as it was.


def least_squares(squares: SumOfSquares, x: Vector, method: str, control: Control) -> Solution:
    """Maximise -rss / 2 from `x` by the named descent. The tolerances of `control` concern rss."""
    start = x.clip(squares.lower, squares.upper)
    return _finished(iterate(_solver(squares, method, control), start, control))


def least_squares_on_host(
    squares_of: Callable[[Index], SumOfSquares],
    x: Float[np.ndarray, "runs dim"],
    method: str,
    control: Control,
) -> Solution:
    """Do that for several runs at once in NumPy. `squares_of` gives the sums of some of them."""
    squares = squares_of(np.arange(len(x)))
    start = x.clip(squares.lower, squares.upper)
    end = iterate_on_host(lambda runs: _solver(squares_of(runs), method, control), start, control)
    return _finished(end)


def _solver(squares: SumOfSquares, method: str, control: Control) -> LeastSquares:
    kind = GaussNewton if method == "gauss-newton" else LevenbergMarquardt
    descent = kind() if control.step_size is None else kind(control.step_size)
    return LeastSquares(squares, descent, control)


def _finished(end: Solution) -> Solution:
    ones = end.x.__array_namespace__().ones_like(end.n_iter)
    state = LeastSquaresEnd(end.state.point.linear, end.state.kinks.released, ones)
    return end.rescaled(-0.5)._replace(state=state, information=end.information)
