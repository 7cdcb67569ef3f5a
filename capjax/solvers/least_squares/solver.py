"""Least squares within bounds: a descent to near the minimum, then Newton steps to the last digit.

The sum of squares is flat at its minimum, so comparing its values can settle only half the digits
of the parameters. The last steps are therefore judged by the projection of the residuals on the
columns of the Jacobian (Bates and Watts, 1981), which is linear in the remaining error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from capjax.solvers.control import Control
from capjax.solvers.least_squares.kinks import Kinks
from capjax.solvers.least_squares.linearization import (
    Linearization,
    ScaledSVD,
    SumOfSquares,
    linearize,
    second_order_term,
)
from capjax.solvers.linear import solve_definite
from capjax.solvers.loop import StepInfo, first_true, iterate
from capjax.solvers.solution import Solution
from capjax.solvers.status import Status
from capjax.typing import Flag, Integer, Scalar, Vector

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
        size = jnp.linalg.norm(jnp.where(linear.free, linear.largest_norms * x, 0))
        return self.first * jnp.where(size > 0, size, jnp.sqrt(linear.rss))

    def step(self, linear: Linearization, limit: Scalar) -> Vector:
        """Return -(J'J + damping D^2)^-1 J'r, with the least damping that meets the radius."""
        svd = linear.damped
        step = svd.values * svd.projected / _damped_squares(svd, limit)
        return svd.directions @ step / svd.scale

    def next_limit(self, limit: Scalar, length: Scalar, ratio: Scalar, accepted: Flag) -> Scalar:
        """Shrink the radius after a poor step, and widen it after a good one."""
        shrunk = jnp.minimum(limit, 10 * length) / 2
        kept = jnp.where(ratio > 0.75, jnp.maximum(limit, 1.5 * length), limit)
        return jnp.where(accepted, jnp.where(ratio < 0.25, shrunk, kept), length / 4)


def _damped_squares(svd: ScaledSVD, radius: Scalar) -> Vector:
    """Find values^2 + damping by Newton's method on 1 / length, which is concave in damping."""
    squares = jnp.where(svd.values > 0, svd.values**2, 1)
    slopes = svd.values * svd.projected

    def refine(_: int, damping: Scalar) -> Scalar:
        step = slopes / (squares + damping)
        length = jnp.linalg.norm(step)
        rise = (length / radius - 1) / jnp.sum((step / length) ** 2 / (squares + damping))
        return damping + jnp.where(length > radius, rise, 0)

    return squares + jax.lax.fori_loop(0, _SECULAR_STEPS, refine, jnp.zeros_like(radius))


@dataclass(frozen=True)
class GaussNewton:
    """The Gauss-Newton step times the limit, halved until the sum falls (Hartley, 1961)."""

    first: float = 1.0

    def first_limit(self, linear: Linearization, x: Vector) -> Scalar:
        """Return the multiple that every step tries first."""
        return jnp.asarray(self.first, x.dtype)

    def step(self, linear: Linearization, limit: Scalar) -> Vector:
        """Return a multiple of the least-squares solution of the linear model."""
        return limit * linear.normalized.whitening @ linear.normalized.projected

    def next_limit(self, limit: Scalar, length: Scalar, ratio: Scalar, accepted: Flag) -> Scalar:
        """Halve the step after a rejection, and otherwise restore the whole."""
        return jnp.where(accepted, self.first, limit / 2)


Descent = LevenbergMarquardt | GaussNewton
"""A way to shorten the Gauss-Newton step to a limit. Lengths are in scaled parameters."""


class _Point(NamedTuple):
    """An evaluated point. Its second derivatives are computed only `near` a minimum."""

    linear: Linearization
    near: Flag
    newton: Vector  # The Newton step; NaN if the Hessian is not positive definite.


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
        no = jnp.bool_(False)
        blank = Linearization.blank(x)
        point = _Point(blank, no, x)
        return LeastSquaresState(point, x, blank.rss, ~no, no, jnp.int32(0), Kinks.none(x))

    def step(self, x: Vector, state: LeastSquaresState) -> tuple[LeastSquaresState, StepInfo]:
        """Try the pending point, judge where that leaves the fit, and propose the next."""
        old = state.point.linear
        step = state.trial - x
        new = self._evaluate(state)
        trial = _judge_trial(state, new.linear, step)
        taken = trial.accepted | state.restart
        x = jnp.where(taken, state.trial, x)
        point = jax.lax.cond(taken, lambda: new, lambda: state.point)
        linear = point.linear

        fell = trial.accepted & trial.clear
        rejections = jnp.where(fell | state.restart, 0, state.rejections + ~taken)
        stuck = ~taken & ~state.polishing & (~trial.clear | (rejections > _MOST_REJECTIONS))
        no_further = state.polishing & ~taken | stuck
        stationary = self._is_stationary(x, point, state.polishing, no_further, step)
        kinks = state.kinks.measured(old, new.linear, step, worse=trial.clear & ~taken)
        kinks, restart = kinks.updated(fell, stationary, stuck)
        status = _status(point, kinks, stationary & ~restart, stuck & ~restart)

        length = jnp.linalg.norm(old.damped.scale * step)
        limit = self.descent.next_limit(state.limit, length, trial.ratio, taken)
        limit = jnp.where(state.polishing, state.limit, limit)
        limit = jnp.where(state.restart, self.descent.first_limit(linear, x), limit)
        polishing = taken & point.near & jnp.isfinite(point.newton).all() & ~restart
        wanted = jnp.where(polishing, point.newton, self.descent.step(linear, limit))
        wanted = jnp.where(linear.free & ~restart, wanted, 0)
        following = _within_bounds(self.squares, linear, x, wanted)

        accepted = trial.accepted | state.restart & (state.kinks.visits == 0)
        gradient = jnp.where(linear.free, 2 * linear.slope, 0)
        info = StepInfo(x, linear.rss, gradient, accepted, status, polishing & linear.regular)
        state = LeastSquaresState(point, following, limit, restart, polishing, rejections, kinks)
        return state, info

    def _evaluate(self, state: LeastSquaresState) -> _Point:
        x = state.trial
        linear = linearize(self.squares, x, state.kinks.normals, state.point.linear.largest_norms)
        near = linear.projected_norm**2 <= _NEAR**2 * linear.rss + 100 * linear.rounding
        second = jax.lax.cond(
            near & linear.finite,
            lambda: second_order_term(self.squares, x),
            lambda: jnp.zeros_like(linear.factor),
        )
        whitening = linear.normalized.whitening
        hessian = jnp.eye(x.size, dtype=x.dtype) + whitening.T @ second @ whitening
        newton = whitening @ solve_definite(hessian, linear.normalized.projected[None])[0]
        return _Point(linear, near, newton)

    def _is_stationary(
        self, x: Vector, point: _Point, polishing: Flag, no_further: Flag, step: Vector
    ) -> Flag:
        """Say whether two Newton steps in a row are short, or rounding allows no more progress."""
        linear = point.linear
        tolerance = self.control.xtol * jnp.abs(x)
        short = polishing & (jnp.abs(step) <= tolerance).all()
        floor = jnp.finfo(x.dtype).eps ** _OFFSET_EXPONENT * jnp.sqrt(linear.rss)
        at_rounding = (no_further | short) & (linear.projected_norm <= floor + 100 * linear.noise)
        short_again = short & (jnp.abs(point.newton) <= tolerance).all()
        exact = linear.projected_norm <= linear.noise / 100
        return linear.finite & point.near & (at_rounding | short_again | exact)


def _judge_trial(state: LeastSquaresState, new: Linearization, step: Vector) -> _Trial:
    """Judge a trial. Steps below rounding pass until one is rejected, which leaves a plateau."""
    old = state.point.linear
    actual = jnp.where(new.finite, old.rss - new.rss, -jnp.inf)
    predicted = old.predicted_reduction(step)
    clear = jnp.maximum(jnp.abs(actual), predicted) > old.rounding
    ratio = jnp.where(clear, actual / jnp.maximum(predicted, old.rounding), 1)
    on_trust = (state.rejections == 0) & ~state.point.near & (step != 0).any()
    descends = jnp.where(clear, ratio > _SUFFICIENT_DECREASE, on_trust)
    closer = (new.projected_norm < 0.9 * old.projected_norm) & (actual >= -1e3 * old.rounding)
    accepted = jnp.where(state.polishing, closer | (actual > old.rounding), descends)
    return _Trial(accepted & ~state.restart, ratio, clear)


def _status(point: _Point, kinks: Kinks, stationary: Flag, stuck: Flag) -> Integer:
    linear = point.linear
    at_kink = stuck & kinks.released
    return first_true(
        (~jnp.isfinite(linear.rss), Status.INVALID_START),
        (~linear.finite, Status.NONFINITE_GRADIENT),
        ((stationary | at_kink) & ~linear.regular, Status.SINGULAR),
        (stationary & ~at_kink & jnp.isnan(point.newton).any(), Status.SADDLE),
        (stationary | at_kink, Status.CONVERGED),
        (stuck, Status.STALLED),
    )


def _within_bounds(squares: SumOfSquares, linear: Linearization, x: Vector, step: Vector) -> Vector:
    """Project a step on the bounds or cut it at the first of them, whichever gains more."""
    projected = jnp.clip(x + step, squares.lower, squares.upper)
    shares = jnp.where((projected != x + step) & (projected != x), (projected - x) / step, 1)
    cut = jnp.where(shares == shares.min(), projected, x + shares.min() * step)
    cut = jnp.clip(cut, squares.lower, squares.upper)
    better = linear.predicted_reduction(cut - x) > linear.predicted_reduction(projected - x)
    return jnp.where(better, cut, projected)


class LeastSquaresEnd(NamedTuple):
    """The `state` of a least-squares solution."""

    linear: Linearization
    at_kink: Flag
    shrinkage: int = 1  # What the start was divided by, after it had failed as it was.


def least_squares(squares: SumOfSquares, x: Vector, method: str, control: Control) -> Solution:
    """Maximise -rss / 2 from `x` by the named descent. The tolerances of `control` concern rss."""
    kind = GaussNewton if method == "gauss-newton" else LevenbergMarquardt
    descent = kind() if control.step_size is None else kind(control.step_size)
    start = jnp.clip(x, squares.lower, squares.upper)
    end = iterate(LeastSquares(squares, descent, control), start, control)
    state = LeastSquaresEnd(end.state.point.linear, end.state.kinks.released)
    return end.rescaled(-0.5)._replace(state=state)
