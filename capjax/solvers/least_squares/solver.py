"""Least squares within bounds: a descent to near the minimum, then Newton steps to the last digit.

The sum of squares is flat at its minimum, so comparing its values can settle only half the digits
of the parameters. The last steps are therefore judged by the offset, the part of the residuals
that lies in the tangent plane (Bates and Watts 1981), which is linear in the remaining error.

A broken-line model may have its minimum in a corner, where no step helps and yet the offset is
not zero. The parameter whose slope jumps there is held while the others converge, then released.
If no step helps even then, the corner is a minimum.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from capjax.solvers.control import Control
from capjax.solvers.least_squares.descents import DESCENTS, Descent
from capjax.solvers.least_squares.linearization import (
    Linearization,
    Squares,
    bending_at,
    tangent_at,
)
from capjax.solvers.loop import Solution, StepInfo, first_true, iterate
from capjax.solvers.status import Status

_NEAR = 1e-3
_MOST_REJECTIONS = 200
_MOST_CORNERS = 10


class Point(NamedTuple):
    """An evaluated point. Its second derivatives are computed only near a minimum."""

    tangent: Linearization
    near: Array
    newton: Array
    """The Newton step; NaN if the Hessian is not positive definite."""


class Corner(NamedTuple):
    """The state of the test for a minimum in a corner."""

    jump: Array
    """How much each scaled slope differed at the last point that was plainly worse."""
    held: Array
    released: Array
    """The rest converged while a parameter was held, and no step has helped since."""
    visits: Array


class LeastSquaresState(NamedTuple):
    """What one turn hands to the next."""

    point: Point
    trial: Array
    """The parameters that the next turn tries."""
    reach: Array
    restart: Array
    """The trial is the current point, to be evaluated afresh."""
    polishing: Array
    """The trial is a Newton step."""
    rejections: Array
    """Since the sum of squares last plainly fell."""
    corner: Corner


class Outcome(NamedTuple):
    """What became of a trial."""

    accepted: Array
    ratio: Array
    """The fall in the sum of squares over the fall that was promised."""
    plain: Array
    """The change, or the promise, was too large to be rounding."""


@dataclass(frozen=True)
class LeastSquares:
    """A `Descent` on a sum of squares, finished and verified by Newton's method."""

    problem: Squares
    descent: Descent
    control: Control
    max_iter: int = 2000

    def init(self, x: Array) -> LeastSquaresState:
        """A restart at `x`, so that the first turn evaluates it."""
        no, none, count = jnp.bool_(False), jnp.zeros(x.size, bool), jnp.int32(0)
        blank = Linearization.blank(x)
        point = Point(blank, no, x)
        corner = Corner(jnp.zeros_like(x), none, no, count)
        return LeastSquaresState(point, x, blank.rss, ~no, no, count, corner)

    def step(self, x: Array, memory: LeastSquaresState) -> StepInfo:
        """Try the pending point, judge where that leaves the fit, and propose the next."""
        old, step = memory.point.tangent, memory.trial - x
        trial = self._evaluate(memory.trial, memory)
        outcome = _outcome(memory, trial.tangent, step)
        taken = outcome.accepted | memory.restart
        x = jnp.where(taken, memory.trial, x)
        point = jax.lax.cond(taken, lambda: trial, lambda: memory.point)
        tangent = point.tangent
        fell = outcome.accepted & outcome.plain
        rejections = jnp.where(fell | memory.restart, 0, memory.rejections + ~taken)
        stuck = ~taken & ~memory.polishing & (~outcome.plain | (rejections > _MOST_REJECTIONS))
        arrived = self._arrived(x, point, memory, taken, stuck, step)
        corner, restart = _next_corner(memory, trial.tangent, outcome, arrived, stuck)
        status = _verdict(point, corner, arrived & ~restart, stuck & ~restart)

        length = jnp.linalg.norm(old.damped.scale * step)
        reach = self.descent.next_reach(memory.reach, length, outcome.ratio, taken)
        reach = jnp.where(memory.polishing, memory.reach, reach)
        reach = jnp.where(memory.restart, self.descent.first_reach(tangent, x), reach)
        polishing = taken & point.near & jnp.isfinite(point.newton).all() & ~restart
        wanted = jnp.where(polishing, point.newton, self.descent.step(tangent, reach))
        following = _inside(self.problem, tangent, x, jnp.where(tangent.free & ~restart, wanted, 0))
        moved = outcome.accepted | memory.restart & (memory.corner.visits == 0)
        memory = LeastSquaresState(point, following, reach, restart, polishing, rejections, corner)
        settled = polishing & tangent.regular & ~corner.held.any()
        gradient = jnp.where(tangent.free, 2 * tangent.slope, 0)
        return StepInfo(x, tangent.rss, gradient, memory, moved, status, settled)

    def _evaluate(self, x: Array, memory: LeastSquaresState) -> Point:
        tangent = tangent_at(self.problem, x, memory.corner.held, memory.point.tangent.peak)
        near = tangent.offset**2 <= _NEAR**2 * tangent.rss + 100 * tangent.rounding
        bending = jax.lax.cond(
            near & tangent.finite,
            lambda: bending_at(self.problem, x),
            lambda: jnp.zeros_like(tangent.factor),
        )
        whitening = tangent.unit.whitening
        hessian = jnp.eye(x.size, dtype=x.dtype) + whitening.T @ bending @ whitening
        root = jnp.linalg.cholesky(hessian)
        newton = whitening @ jax.scipy.linalg.cho_solve((root, True), tangent.unit.pull)
        return Point(tangent, near, newton)

    def _arrived(
        self,
        x: Array,
        point: Point,
        memory: LeastSquaresState,
        taken: Array,
        stuck: Array,
        step: Array,
    ) -> Array:
        """Whether the point is stationary: by a short Newton step, or as far as rounding allows."""
        tangent = point.tangent
        short = memory.polishing & (jnp.abs(step) <= self.control.xtol * jnp.abs(x)).all()
        floor = jnp.finfo(x.dtype).eps ** 0.4 * jnp.sqrt(tangent.rss) + 100 * tangent.noise
        spent = (memory.polishing & ~taken | stuck | short) & (tangent.offset <= floor)
        loosely = short & (jnp.abs(point.newton) <= self.control.xtol * jnp.abs(x)).all()
        exact = tangent.offset <= tangent.noise / 100
        return tangent.finite & point.near & (spent | loosely | exact)


def _outcome(memory: LeastSquaresState, new: Linearization, step: Array) -> Outcome:
    """A step too short to tell is taken on trust until one fails, which leads off a plateau."""
    old = memory.point.tangent
    fall, promise = jnp.where(new.finite, old.rss - new.rss, -jnp.inf), old.promise(step)
    plain = jnp.maximum(jnp.abs(fall), promise) > old.rounding
    ratio = jnp.where(plain, fall / jnp.maximum(promise, old.rounding), 1)
    trusted = (memory.rejections == 0) & ~memory.point.near & (step != 0).any()
    descends = jnp.where(plain, ratio > 1e-4, trusted)
    closer = (new.offset < 0.9 * old.offset) & (fall >= -1e3 * old.rounding)
    accepted = jnp.where(memory.polishing, closer | (fall > old.rounding), descends)
    return Outcome(accepted & ~memory.restart, ratio, plain)


def _next_corner(
    memory: LeastSquaresState, new: Linearization, outcome: Outcome, arrived: Array, stuck: Array
) -> tuple[Corner, Array]:
    """Hold a parameter when stuck, and release it on arrival. Either calls for a restart."""
    corner, old = memory.corner, memory.point.tangent
    worse = outcome.plain & ~outcome.accepted & ~memory.restart
    change = jnp.abs(new.slope - old.slope) / old.unit.scale
    jump = jnp.where(worse, jnp.where(new.finite & old.free, change, 0), corner.jump)
    # Where the sum of squares is smooth, a step that barely changes it barely changes its slope.
    sharp = jump.max() ** 2 > 1e6 * old.rounding
    released = corner.released & ~(outcome.accepted & outcome.plain) & (sharp | ~stuck)
    holding = corner.held.any()
    hold = stuck & sharp & ~(arrived | holding | released) & (corner.visits < _MOST_CORNERS)
    release = arrived & holding
    held = jnp.where(hold, jnp.arange(jump.size) == jump.argmax(), corner.held & ~release)
    return Corner(jump, held, released | release, corner.visits + hold), hold | release


def _verdict(point: Point, corner: Corner, arrived: Array, stuck: Array) -> Array:
    tangent = point.tangent
    arrived |= (cornered := stuck & corner.released)
    return first_true(
        [
            (~jnp.isfinite(tangent.rss), Status.INVALID_START),
            (~tangent.finite, Status.NONFINITE_GRADIENT),
            (arrived & ~tangent.regular, Status.SINGULAR),
            (arrived & ~cornered & jnp.isnan(point.newton).any(), Status.SADDLE),
            (arrived, Status.CONVERGED),
            (stuck, Status.STALLED),
        ]
    )


def _inside(problem: Squares, tangent: Linearization, x: Array, step: Array) -> Array:
    """The better of two points within the bounds: the step projected, or cut at the first bound."""
    projected = jnp.clip(x + step, problem.lower, problem.upper)
    shares = jnp.where((projected != x + step) & (projected != x), (projected - x) / step, 1)
    cut = jnp.where(shares == shares.min(), projected, x + shares.min() * step)
    cut = jnp.clip(cut, problem.lower, problem.upper)
    return jnp.where(tangent.promise(cut - x) > tangent.promise(projected - x), cut, projected)


def least_squares(problem: Squares, x: Array, method: str, control: Control) -> Solution:
    """Minimise from `x` by one of `DESCENTS`. The solution's memory is a `LeastSquaresState`."""
    kind = DESCENTS[method]
    descent = kind() if control.step_size is None else kind(control.step_size)
    start = jnp.clip(x, problem.lower, problem.upper)
    return iterate(LeastSquares(problem, descent, control), start, control)
