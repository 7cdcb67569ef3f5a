"""Quasi-Newton steps from gradients alone, for a maximum that is known to be close.

A bootstrap replicate of a large sample has nearly the information of the original fit. Starting
from its inverse, and correcting it by BFGS, a few gradients reach the maximum with no value, no
Hessian and no line search. The evidence of a maximum is that the last steps shrink fast. A run
whose steps grow, or shrink slowly, gives up, so that Newton's method can take over.

The code serves traced arrays and NumPy's. Those may have leading axes, for several runs at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from capjax.solvers.linear import dot, times
from capjax.solvers.loop import StepInfo, first_true
from capjax.solvers.status import Status
from capjax.typing import Matrix, Scalar, Vector

_CONVERGING = 0.4  # Steps toward a boundary shrink by about exp(-1/2) in this norm, and no faster.
_GROWING = 3.0  # A step of over two standard errors that has grown so much leads nowhere.


class BFGSState(NamedTuple):
    """The current inverse information, and the gradient and step that led here."""

    inverse: Matrix
    gradient: Vector
    step: Vector
    length: Scalar


@dataclass(frozen=True)
class BFGS:
    """BFGS from a known covariance. Steps and `tolerance` are measured in standard errors."""

    gradient: Callable[[Vector], Vector]
    covariance: Matrix
    tolerance: Scalar
    max_iter: int = 30

    def init(self, x: Vector) -> BFGSState:
        xp = x.__array_namespace__()
        zeros = xp.zeros_like(x)
        return BFGSState(self.covariance, zeros, zeros, xp.full(x.shape[:-1], xp.inf, x.dtype))

    def step(self, x: Vector, state: BFGSState) -> tuple[BFGSState, StepInfo]:
        """Take a step, and stop if the distance that should remain after it is within tolerance."""
        xp = x.__array_namespace__()
        gradient = self.gradient(x)
        inverse = _updated(state.inverse, state.step, state.gradient - gradient)
        step = times(inverse, gradient)
        length = xp.sqrt(dot(gradient, step))
        contraction = length / state.length
        remaining = length * xp.clip(2 * contraction, 0.05, 1.0)
        close = (remaining < self.tolerance) & (contraction > 0) & (contraction < _CONVERGING)
        failing = xp.isnan(length) | (length > 2) & (contraction > _GROWING)
        status = first_true((failing, Status.STALLED), (close, Status.CONVERGED))
        unknown = xp.full_like(length, xp.nan)
        info = StepInfo(x + step, unknown, gradient, xp.ones_like(close), status, close)
        return BFGSState(inverse, gradient, step, length), info


def _updated(inverse: Matrix, step: Vector, change: Vector) -> Matrix:
    """Apply the BFGS update, unless the objective is not concave along the step."""
    curvature = dot(step, change)
    rate = step.__array_namespace__().where(curvature > 0, 1 / curvature, 0.0)[..., None, None]
    mapped = times(inverse, change)
    stretch = rate * (1 + rate * dot(change, mapped)[..., None, None])
    square, cross = (step[..., None] * other[..., None, :] for other in (step, mapped))
    return inverse + stretch * square - rate * (cross + cross.mT)
