"""Linear inequalities in compiled code: Newton's method within them, and projection onto them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from capjax.runtime.loops import one_at_a_time
from capjax.solvers.loop import StepInfo, first_true
from capjax.solvers.newton import Newton, NewtonState, QuadraticModel
from capjax.solvers.status import RUNNING, Status
from capjax.typing import Array, Flag, Float, Integer, Mask, Matrix, Scalar, Vector

_PARALLEL = 1e-12  # A step this close to parallel with an inequality is not blocked by it.
TOUCHING = 1e-11  # A slack this small, in preconditioned coordinates, is rounding.
_NEGATIVE_MULTIPLIER = -1e-10  # Relative to the curvature; nearer zero, its sign is rounding.
_POLE = 1e6  # A step ends at a pole if the slope along it has reversed and grown by this factor.
_MOST_SWEEPS = 200

Report = Callable[[Scalar, Vector], tuple[Scalar, Vector]]
"""Converts a preconditioned value and gradient to the units of the user's stopping rules."""


class LinearInequalities(NamedTuple):
    """`normals @ x >= floors`, with normals of length one or zero. There may be none."""

    normals: Float[Array, "inequalities dim"]
    floors: Array

    def face(self, active: Mask) -> tuple[Matrix, Float[Array, "inequalities dim"]]:
        """Return the projector onto the face of the active set, and the map to its multipliers."""
        normals = jnp.where(active[:, None], self.normals, 0.0)
        inverse = one_at_a_time(lambda rows: jnp.linalg.pinv(rows, rtol=1e-13))(normals)
        return jnp.eye(normals.shape[1]) - inverse @ normals, -inverse.T

    def ratio_test(self, x: Vector, step: Vector, active: Mask) -> tuple[Scalar, Mask]:
        """Return the feasible share of a step, and a mask of the inequality that blocks it."""
        slack = self.normals @ x - self.floors
        closing = -self.normals @ step
        ahead = ~active & (closing > _PARALLEL * jnp.linalg.norm(step))
        shares = jnp.where(ahead, jnp.where(slack < TOUCHING, 0.0, slack) / closing, jnp.inf)
        blocking = (jnp.arange(len(active)) == shares.argmin()) & (shares <= 1)
        return jnp.minimum(shares.min(), 1.0), blocking

    def project(self, x: Vector) -> Vector:
        """Find the nearest feasible point by Hildreth's ascent on the dual, differentiably."""
        if not len(self.floors):
            return x

        def satisfy(i: Integer, state: tuple) -> tuple:
            point, multipliers = state
            change = jnp.maximum(self.floors[i] - self.normals[i] @ point, -multipliers[i])
            return point + change * self.normals[i], multipliers.at[i].add(change)

        def sweep(state: tuple) -> tuple:
            point, multipliers = jax.lax.fori_loop(0, len(self.floors), satisfy, state[:2])
            return point, multipliers, abs(multipliers - state[1]).max(), state[3] + 1

        given = jax.lax.stop_gradient(x)
        point, multipliers, _, _ = jax.lax.while_loop(
            lambda state: (state[2] > 1e-14) & (state[3] < _MOST_SWEEPS),
            sweep,
            (given, jnp.zeros_like(self.floors), jnp.ones(()), 0),
        )
        return point + self.face(multipliers > 0)[0] @ (x - given)


class _FaceModel(NamedTuple):
    """A `QuadraticModel` on the face of the active set, with the Lagrange multipliers."""

    value: Scalar
    gradient: Vector
    information: Matrix
    multipliers: Array


class ActiveSetState(NamedTuple):
    """Newton's own state, the active set, and the steps that may still be taken.

    `exchanges` counts passes that changed only the set. At a degenerate vertex they can cycle.
    """

    newton: NewtonState
    active: Mask
    budget: Integer
    exchanges: Integer


@dataclass(frozen=True)
class ActiveSet:
    """Newton's method within linear inequalities (Nocedal and Wright, 2006, section 16.5).

    A step stops at the first inequality that blocks it, which becomes active. When Newton's method
    ends on that face, the one with the most negative multiplier is released. `budget` is an
    iteration limit that is not compiled in.
    """

    newton: Newton
    inequalities: LinearInequalities
    report: Report
    budget: Integer | int
    max_iter: int

    def init(self, x: Vector) -> ActiveSetState:
        """Start with an empty set. An inequality joins it once it blocks a step."""
        state = self.newton.init(x)
        if count := len(self.inequalities.floors):
            model = _FaceModel(*state.model, jnp.zeros(count))
            state = state._replace(model=cast(QuadraticModel, model))
        budget = jnp.asarray(self.budget + 1, jnp.int32)
        return ActiveSetState(state, jnp.zeros(count, dtype=bool), budget, jnp.int32(0))

    def step(self, x: Vector, state: ActiveSetState) -> tuple[ActiveSetState, StepInfo]:
        """Make one pass of Newton's method on the current face."""
        active = state.active
        blocked: Flag = jnp.bool_(False)  # Whether the next pass will only extend the active set.
        if len(active):
            newton, info, active = self._step_on_face(x, state.newton, active)
            blocked = self.inequalities.ratio_test(info.x, newton.step, active)[0] == 0
        else:
            newton, info = self.newton.step(x, state.newton)
        budget = state.budget - info.accepted
        spent = (info.status == RUNNING) & (budget <= 0) & ~blocked
        exchanges = state.exchanges + (~info.accepted & (newton.rejections == 0))
        cycling = exchanges > 4 * len(active) + 2 * self.max_iter
        rules = (spent, Status.MAX_ITER), (cycling, Status.STALLED)
        status = first_true(*rules, otherwise=info.status)
        value, gradient = self.report(info.value, info.gradient)
        info = info._replace(value=value, gradient=gradient, status=status)
        return ActiveSetState(newton, active, budget, exchanges), info

    def _step_on_face(
        self, x: Vector, state: NewtonState, active: Mask
    ) -> tuple[NewtonState, StepInfo, Mask]:
        share, blocking = self.inequalities.ratio_test(x, state.step, active)
        direction = jnp.where(blocking.any(), 0.0, state.direction)  # A new face has no history.
        cut = state._replace(step=share * state.step, direction=direction)
        on_face = partial(self._evaluate_on_face, active | blocking, cut)
        objective = self.newton.objective._replace(evaluate=on_face)
        state, info = replace(self.newton, objective=objective).step(x, cut)
        active = active | blocking & info.accepted

        multipliers = jnp.where(active, cast(_FaceModel, state.model).multipliers, jnp.inf)
        curvature = objective.scale(state.model.information).max()
        negative = multipliers.min() < _NEGATIVE_MULTIPLIER * curvature
        release = negative & (info.status != RUNNING)
        active &= ~(release & (jnp.arange(len(active)) == multipliers.argmin()))
        state = state._replace(
            step=jnp.where(release, 0.0, state.step),
            direction=jnp.where(release, 0.0, state.direction),
        )
        info = info._replace(
            gradient=info.gradient + jnp.minimum(multipliers, 0.0) @ -self.inequalities.normals,
            accepted=info.accepted & (cut.step.any() | (cut.model.value == -jnp.inf)),
            status=jnp.where(release, RUNNING, info.status),
            near_maximum=info.near_maximum & ~negative,
        )
        return state, info, active

    def _evaluate_on_face(self, active: Mask, before: NewtonState, x: Vector) -> QuadraticModel:
        """Evaluate the end `x` of a step on the face. Reject a pole, such as log(p) at p = 0.

        Newton's method only doubles its distance from a pole at each step, so it would need
        hundreds of them to return.
        """
        value, gradient, information = self.newton.objective.evaluate(x)
        at_pole = gradient @ before.step < -_POLE * jnp.abs(before.model.gradient @ before.step)
        along, to_multipliers = self.inequalities.face(active)
        across = (jnp.eye(x.size) - along) * self.newton.objective.scale(information).max()
        value = jnp.where(at_pole, jnp.nan, value)
        information = along @ information @ along + across
        model = _FaceModel(value, along @ gradient, information, to_multipliers @ gradient)
        return cast(QuadraticModel, model)
