"""Newton's method with Marquardt's (1963) damping in place of step halving."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from capjax.solvers.linear import solve_damped
from capjax.solvers.newton import Newton, NewtonState, QuadraticModel, StepDiagnostics

_FIRST_DAMPING = 0.01


@dataclass(frozen=True)
class Marquardt(Newton):
    """Steps that solve (information + damping * diag(scale)) step = gradient.

    A rejection raises the damping, which shortens the step and turns it toward the gradient. The
    verdicts are Newton's, from the undamped step. The memory's `radius` is one over the damping.
    """

    def init(self, x: Array) -> NewtonState:
        """The first turn accepts the start, which lowers the damping to its first value."""
        return super().init(x)._replace(radius=jnp.full((), 0.1 / _FIRST_DAMPING, x.dtype))

    def propose(
        self, x: Array, local: QuadraticModel, view: StepDiagnostics, memory: Any, moved: Array
    ) -> NewtonState:
        """A step with a tenth of the damping after a success, and more of it after a failure."""
        scale, last = self.objective.scale(local.information), memory.step
        # Damping below the curvature along the rejected step would hardly shorten it.
        felt = (last * scale) @ last / jnp.maximum(local.gradient @ last, 1e-300)
        shrunk = jnp.fmin(memory.radius, jnp.where(felt > 0, 2 * felt, jnp.inf)) / 4
        radius = jnp.where(moved, jnp.minimum(10 * memory.radius, 1e20), shrunk)
        damped = local.information + jnp.diag(scale / radius)
        step = (self.control.step_size or 1.0) * solve_damped(damped, local.gradient, scale).step
        return memory._replace(step=step, radius=radius)
