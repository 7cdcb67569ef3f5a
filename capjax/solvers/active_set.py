"""Linear inequalities in compiled code: Newton's method within them, and projection onto them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from capjax.solvers.loop import StepInfo, first_true
from capjax.solvers.newton import Newton, QuadraticModel
from capjax.solvers.status import RUNNING, Status

_TOUCHING = 1e-11
_MOST_SWEEPS = 200
_POLE = 1e6
"""A step ends at a pole if the slope along it has reversed and grown by this factor."""


class LinearInequalities(NamedTuple):
    """`normals @ x >= floors`, with normals of length one or zero. There may be none."""

    normals: Any
    floors: Any

    def along(self, held: Array) -> tuple[Array, Array]:
        """The projector onto the face of the `held` walls, and the map to their multipliers."""
        normals = jnp.where(held[:, None], self.normals, 0.0)
        inverse = jnp.linalg.pinv(normals, rtol=1e-13)
        return jnp.eye(normals.shape[1]) - inverse @ normals, -inverse.T

    def first_hit(self, x: Array, step: Array, held: Array) -> tuple[Array, Array]:
        """The share of a step that stays inside, and a mask of the wall that ends it, if any."""
        room, closing = self.normals @ x - self.floors, -self.normals @ step
        ahead = ~held & (closing > 1e-12 * jnp.linalg.norm(step))
        shares = jnp.where(ahead, jnp.where(room < _TOUCHING, 0.0, room) / closing, jnp.inf)
        hit = (jnp.arange(len(held)) == shares.argmin()) & (shares <= 1)
        return jnp.minimum(shares.min(), 1.0), hit

    def project(self, x: Array) -> Array:
        """The nearest point inside, by Hildreth's ascent on the dual. It can be differentiated."""
        if not len(self.floors):
            return x

        def meet(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            point, pushes = state
            push = jnp.maximum(self.floors[i] - self.normals[i] @ point, -pushes[i])
            return point + push * self.normals[i], pushes.at[i].add(push)

        def sweep(state: tuple[Any, ...]) -> tuple[Any, ...]:
            point, pushes = jax.lax.fori_loop(0, len(self.floors), meet, state[:2])
            return point, pushes, abs(pushes - state[1]).max(), state[3] + 1

        given = jax.lax.stop_gradient(x)
        point, pushes, _, _ = jax.lax.while_loop(
            lambda state: (state[2] > 1e-14) & (state[3] < _MOST_SWEEPS),
            sweep,
            (given, jnp.zeros_like(self.floors), jnp.ones(()), 0),
        )
        return point + self.along(pushes > 0)[0] @ (x - given)


class OnFace(NamedTuple):
    """A `QuadraticModel` restricted to the walls that are held, with their multipliers."""

    value: Array
    gradient: Array
    information: Array
    multipliers: Array


class ActiveSetState(NamedTuple):
    """Newton's own memory, the walls that are held, and the steps that may still be taken."""

    inner: Any
    held: Array
    budget: Array
    exchanges: Array
    """Turns that changed the walls and not the point. At a degenerate corner they can cycle."""


@dataclass(frozen=True)
class ActiveSet:
    """Newton's method within walls (Nocedal and Wright, 2006, section 16.5).

    A step stops at the first wall that it meets, which is then held. When Newton's method ends on
    that face, a wall that pulls rather than pushes is let go.

    Args:
        report: From the value and gradient, those that the user's stopping rules should see.
        budget: An iteration limit that is not compiled in.
    """

    newton: Newton
    walls: LinearInequalities
    report: Callable[[Array, Array], tuple[Array, Array]]
    budget: Any
    max_iter: int

    def init(self, x: Array) -> ActiveSetState:
        """No wall is held. Those that the start touches are taken up as steps run into them."""
        inner, count = self.newton.init(x), len(self.walls.floors)
        if count:
            inner = inner._replace(local=OnFace(*inner.local, jnp.zeros(count)))  # type: ignore[arg-type]
        budget = jnp.asarray(self.budget + 1, jnp.int32)
        return ActiveSetState(inner, jnp.zeros(count, dtype=bool), budget, jnp.int32(0))

    def step(self, x: Array, memory: ActiveSetState) -> StepInfo:
        """One turn of Newton's method on the current face."""
        if len(memory.held):
            turn, held, pinned = self._within(x, memory)
        else:
            turn, held, pinned = self.newton.step(x, memory.inner), memory.held, jnp.bool_(False)
        budget = memory.budget - turn.moved
        spent = (turn.status == RUNNING) & (budget <= 0) & ~pinned
        exchanges = memory.exchanges + (~turn.moved & (turn.memory.rejections == 0))
        cycling = exchanges > 4 * len(held) + 2 * self.max_iter
        value, gradient = self.report(turn.value, turn.gradient)
        return turn._replace(
            value=value,
            gradient=gradient,
            memory=ActiveSetState(turn.memory, held, budget, exchanges),
            status=first_true([(spent, Status.MAX_ITER), (cycling, Status.STALLED)], turn.status),
        )

    def _within(self, x: Array, memory: ActiveSetState) -> tuple[StepInfo, Array, Array]:
        """The turn, the walls now held, and whether the next turn will only take up another."""
        share, hit = self.walls.first_hit(x, memory.inner.step, memory.held)
        step = share * memory.inner.step
        objective = self.newton.objective._replace(
            evaluate=partial(self._on_face, memory.held | hit, step, memory.inner.local.gradient)
        )
        last = jnp.where(hit.any(), 0.0, memory.inner.direction)  # A new face has no drift yet.
        cut = memory.inner._replace(step=step, direction=last)
        turn = replace(self.newton, objective=objective).step(x, cut)
        held, inner = memory.held | hit & turn.moved, turn.memory

        pulls = jnp.where(held, inner.local.multipliers, jnp.inf)
        pulling = pulls.min() < -1e-10 * objective.scale(inner.local.information).max()
        release = pulling & (turn.status != RUNNING)
        held &= ~(release & (jnp.arange(len(held)) == pulls.argmin()))
        inner = inner._replace(
            step=jnp.where(release, 0.0, inner.step),
            direction=jnp.where(release, 0.0, inner.direction),
        )
        turn = turn._replace(
            gradient=turn.gradient + jnp.minimum(pulls, 0.0) @ -self.walls.normals,
            memory=inner,
            moved=turn.moved & (cut.step.any() | (cut.local.value == -jnp.inf)),
            status=jnp.where(release, RUNNING, turn.status),
            settled=turn.settled & ~pulling,
        )
        return turn, held, self.walls.first_hit(turn.x, inner.step, held)[0] == 0

    def _on_face(self, held: Array, step: Array, old_gradient: Array, x: Array) -> Any:
        """The objective at the end `x` of a step. A pole, such as log(p) at p = 0, is rejected.

        Newton's method only doubles its distance from a pole at each step, so it would need
        hundreds of them to return.
        """
        local: QuadraticModel = self.newton.objective.evaluate(x)
        at_pole = local.gradient @ step < -_POLE * abs(old_gradient @ step)
        local = local._replace(value=jnp.where(at_pole, jnp.nan, local.value))
        along, to_multipliers = self.walls.along(held)
        across = (jnp.eye(x.size) - along) * self.newton.objective.scale(local.information).max()
        information = along @ local.information @ along + across
        return OnFace(
            local.value, along @ local.gradient, information, to_multipliers @ local.gradient
        )
