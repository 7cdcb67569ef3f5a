"""Newton's method with Marquardt's (1963) damping in place of step halving."""

from dataclasses import dataclass

from capjax.solvers.linear import dot, solve_damped
from capjax.solvers.newton import Newton, NewtonState, StepDiagnostics
from capjax.typing import Flag, Vector

_FIRST_DAMPING = 0.01


@dataclass(frozen=True)
class Marquardt(Newton):
    """Steps that solve (information + damping * diag(scale)) step = gradient.

    A rejection raises the damping, which shortens the step and turns it toward the gradient. The
    verdicts are Newton's, from the undamped step. The state's `radius` is one over the damping.
    """

    def init(self, x: Vector) -> NewtonState:
        """The first pass accepts the start, which lowers the damping to its first value."""
        radius = x.__array_namespace__().full(x.shape[:-1], 0.1 / _FIRST_DAMPING, x.dtype)
        return super().init(x)._replace(radius=radius)

    def propose(self, state: NewtonState, found: StepDiagnostics, accepted: Flag) -> NewtonState:
        """A step with a tenth of the damping after a success, and more of it after a failure."""
        xp = accepted.__array_namespace__()
        model = state.model
        scale = self.objective.scale(model.information)
        # Damping below the curvature along the rejected step s, g's / s'Ds, would not shorten it.
        slope = xp.maximum(dot(model.gradient, state.step), 1e-300)
        effective = dot(state.step * scale, state.step) / slope
        shrunk = xp.fmin(state.radius, xp.where(effective > 0, 2 * effective, xp.inf)) / 4
        radius = xp.where(accepted, xp.minimum(10 * state.radius, 1e20), shrunk)
        damping = scale / radius[..., None]
        damped = model.information + xp.eye(scale.shape[-1]) * damping[..., None]
        step = (self.control.step_size or 1.0) * solve_damped(damped, model.gradient, scale).step
        return state._replace(step=step, radius=radius)
