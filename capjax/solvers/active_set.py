"""Linear inequalities: Newton's method within them, and projection onto them.

The method serves traced arrays and NumPy's. Those may have leading axes, for several runs at once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from capjax.runtime.loops import one_at_a_time
from capjax.solvers.linear import dot, norm, times
from capjax.solvers.loop import StepInfo, first_true
from capjax.solvers.newton import Newton, NewtonState, QuadraticModel
from capjax.solvers.status import RUNNING, Status
from capjax.typing import Array, Float, Integer, Mask, Matrix, Scalar, Vector

_PARALLEL = 1e-12  # A step this close to parallel with an inequality is not blocked by it.
TOUCHING = 1e-11  # A slack this small, in preconditioned coordinates, is rounding.
_NEGATIVE_MULTIPLIER = -1e-10  # Relative to the curvature; nearer zero, its sign is rounding.
_POLE = 1e6  # A step ends at a pole if the slope along it has reversed and grown by this factor.
_RANK = 1e-13  # Active normals are dependent if a singular value is this share of the largest.
_MOST_SWEEPS = 200

Report = Callable[[Scalar, Vector], tuple[Scalar, Vector]]
"""Converts a preconditioned value and gradient to the units of the user's stopping rules."""


class LinearInequalities(NamedTuple):
    """`normals @ x >= floors`, with normals of length one or zero. There may be none."""

    normals: Float[Array, "inequalities dim"]
    floors: Array

    def face(self, active: Mask) -> tuple[Matrix, Float[Array, "inequalities dim"]]:
        """Return the projector onto the face of the active set, and the map to its multipliers."""
        xp = active.__array_namespace__()
        normals = xp.where(active[..., None], self.normals, 0.0)
        if xp is not np:
            inverse = one_at_a_time(lambda rows: jnp.linalg.pinv(rows, rtol=_RANK))(normals)
        else:
            inverse = np.zeros_like(normals.mT)
            if (is_held := active.any(axis=-1)).any():
                inverse[is_held] = np.linalg.pinv(normals[is_held], rtol=_RANK)
        return xp.eye(normals.shape[-1]) - inverse @ normals, -inverse.mT

    def ratio_test(self, x: Vector, step: Vector, active: Mask) -> tuple[Scalar, Mask]:
        """Return the feasible share of a step, and a mask of the inequality that blocks it."""
        xp = x.__array_namespace__()
        slack = times(self.normals, x) - self.floors
        closing = -times(self.normals, step)
        ahead = ~active & (closing > _PARALLEL * norm(step)[..., None])
        shares = xp.where(ahead, xp.where(slack < TOUCHING, 0.0, slack) / closing, xp.inf)
        return xp.minimum(shares.min(axis=-1), 1.0), _is_least(shares) & (shares <= 1)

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
        xp, state = x.__array_namespace__(), self.newton.init(x)
        none = xp.zeros((*x.shape[:-1], self.inequalities.floors.shape[-1]))
        if none.shape[-1]:
            state = state._replace(model=cast(QuadraticModel, _FaceModel(*state.model, none)))
        zero = xp.zeros(x.shape[:-1], np.int32)
        return ActiveSetState(state, none > 0, zero + xp.asarray(self.budget + 1, np.int32), zero)

    def step(self, x: Vector, state: ActiveSetState) -> tuple[ActiveSetState, StepInfo]:
        """Make one pass of Newton's method on the current face."""
        active = state.active
        if count := active.shape[-1]:
            newton, info, active = self._step_on_face(x, state.newton, active)
        else:
            newton, info = self.newton.step(x, state.newton)
        budget = state.budget - info.accepted
        spent = (info.status == RUNNING) & (budget <= 0)
        if count:  # A pass that will only extend the active set is still made.
            spent &= self.inequalities.ratio_test(info.x, newton.step, active)[0] != 0
        exchanges = state.exchanges + (~info.accepted & (newton.rejections == 0))
        cycling = exchanges > 4 * count + 2 * self.max_iter
        rules = (spent, Status.MAX_ITER), (cycling, Status.STALLED)
        status = first_true(*rules, otherwise=info.status)
        value, gradient = self.report(info.value, info.gradient)
        info = info._replace(value=value, gradient=gradient, status=status)
        return ActiveSetState(newton, active, budget, exchanges), info

    def _step_on_face(
        self, x: Vector, state: NewtonState, active: Mask
    ) -> tuple[NewtonState, StepInfo, Mask]:
        xp = x.__array_namespace__()
        share, blocking = self.inequalities.ratio_test(x, state.step, active)
        is_new = blocking.any(axis=-1, keepdims=True)  # A new face has no history.
        direction = xp.where(is_new, 0.0, state.direction)
        cut = state._replace(step=share[..., None] * state.step, direction=direction)
        on_face = partial(self._evaluate_on_face, active | blocking, cut)
        objective = self.newton.objective._replace(evaluate=on_face)
        state, info = replace(self.newton, objective=objective).step(x, cut)
        active = active | blocking & xp.expand_dims(info.accepted, -1)

        multipliers = xp.where(active, cast(_FaceModel, state.model).multipliers, xp.inf)
        curvature = objective.scale(state.model.information).max(axis=-1)
        negative = multipliers.min(axis=-1) < _NEGATIVE_MULTIPLIER * curvature
        release = negative & (info.status != RUNNING)
        active &= ~(release[..., None] & _is_least(multipliers))
        state = state._replace(
            step=xp.where(release[..., None], 0.0, state.step),
            direction=xp.where(release[..., None], 0.0, state.direction),
        )
        pulls = times(self.inequalities.normals.mT, xp.minimum(multipliers, 0.0))
        info = info._replace(
            gradient=info.gradient - pulls,
            accepted=info.accepted & (cut.step.any(axis=-1) | (cut.model.value == -xp.inf)),
            status=xp.where(release, RUNNING, info.status),
            near_maximum=info.near_maximum & ~negative,
        )
        return state, info, active

    def _evaluate_on_face(self, active: Mask, before: NewtonState, x: Vector) -> QuadraticModel:
        """Evaluate the end `x` of a step on the face. Reject a pole, such as log(p) at p = 0.

        Newton's method only doubles its distance from a pole at each step, so it would need
        hundreds of them to return.
        """
        xp = x.__array_namespace__()
        value, gradient, information = self.newton.objective.evaluate(x)
        at_pole = dot(gradient, before.step) < -_POLE * xp.abs(
            dot(before.model.gradient, before.step)
        )
        along, to_multipliers = self.inequalities.face(active)
        curvature = self.newton.objective.scale(information).max(axis=-1)
        across = (xp.eye(x.shape[-1]) - along) * curvature[..., None, None]
        model = _FaceModel(
            xp.where(at_pole, xp.nan, value),
            times(along, gradient),
            along @ information @ along + across,
            times(to_multipliers, gradient),
        )
        return cast(QuadraticModel, model)


def _is_least(values: Array) -> Mask:
    """Mark the first of the least values along the last axis."""
    return values.argmin(axis=-1, keepdims=True) == np.arange(values.shape[-1])
