"""Newton's method with step halving. The choice of information makes it Fisher scoring or BHHH.

The verdict rests on two numbers: the length of the Newton step and the gain that it promises.
At an interior maximum both vanish. On the way to a supremum at infinity the gain vanishes while
the steps keep their length and direction, so a small gradient alone proves nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from capjax.solvers.control import Control
from capjax.solvers.linear import Solved, solve_damped
from capjax.solvers.loop import StepInfo, first_true
from capjax.solvers.status import Status

_MOST_REJECTIONS = 50
_MOST_IDLE_STEPS = 30


class QuadraticModel(NamedTuple):
    """The objective near a point. The information is minus the Hessian, or a stand-in for it."""

    value: Array
    gradient: Array
    information: Array


class Objective(NamedTuple):
    """What Newton's method needs to know of a problem."""

    evaluate: Callable[[Array], QuadraticModel]
    length: Callable[[Array, Array], Array]
    """The size of a step (second argument) from a point (first), in units where 1 is large."""
    scale: Callable[[Array], Array]
    """From the information, the size of each diagonal entry against which rounding is judged."""
    radius: float = math.inf
    """The longest first step. The limit doubles whenever a step that it cut is accepted."""


class NewtonState(NamedTuple):
    """What one turn hands to the next."""

    local: QuadraticModel
    step: Array
    """The step that the next turn tries."""
    direction: Array
    """The full Newton step from the current point; along a flat ridge, the ridge's direction."""
    length: Array
    radius: Array
    leap: Array
    leapt: Array
    rejections: Array
    idle: Array


@dataclass(frozen=True)
class Newton:
    """Damped Newton steps on an `Objective`."""

    objective: Objective
    control: Control
    max_iter: int = 300

    def init(self, x: Array) -> NewtonState:
        """A zero step, so that the first turn evaluates the start."""
        zero, zeros, count = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.int32(0)
        local = QuadraticModel(zero - jnp.inf, zeros, jnp.eye(x.size, dtype=x.dtype))
        radius, leap = zero + self.objective.radius, zero + 4
        return NewtonState(local, zeros, zeros, zero, radius, leap, jnp.bool_(False), count, count)

    def step(self, x: Array, memory: NewtonState) -> StepInfo:
        """Try the pending step, then judge the point and propose the next."""
        trial = self.objective.evaluate(x + memory.step)
        moved = improves(memory.local, trial, memory.step)
        x = jnp.where(moved, x + memory.step, x)
        local = jax.tree.map(lambda new, old: jnp.where(moved, new, old), trial, memory.local)
        solved = solve_damped(
            local.information, local.gradient, self.objective.scale(local.information)
        )
        view = _survey(local, solved, self.objective.length(x, solved.step), memory, moved)
        rejections = jnp.where(moved, 0, memory.rejections + 1)
        idle = jnp.where(view.flat, memory.idle + moved, 0)
        verdicts = self._verdicts(view, solved, rejections, idle)
        status = first_true([*_failures(memory.local, trial), *verdicts])

        direction = jnp.where(status == Status.SINGULAR.code, solved.flattest, solved.step)
        proposal = self.propose(x, local, view, memory._replace(direction=direction), moved)
        memory = proposal._replace(
            local=local, length=view.length, rejections=rejections, idle=idle
        )
        settled = solved.regular & (view.gain < 1e-4) & (view.length < 1e-2) & ~view.drifting
        return StepInfo(x, local.value, local.gradient, memory, moved, status, settled)

    def propose(
        self,
        x: Array,
        local: QuadraticModel,
        view: "StepDiagnostics",
        memory: NewtonState,
        moved: Array,
    ) -> NewtonState:
        """The step to try next: half of a rejected one, or else a fresh one within the radius.

        Drifting to a boundary, each step gains about 1/e of the last. Every other step is then a
        leap toward where the gain will be negligible; the plain steps between repair the rest.
        """
        leapt = view.drifting & ~view.flat & (view.gain < 0.5) & ~memory.leapt
        needed = 1 + jnp.log(view.gain / view.negligible)
        wanted = self.control.step_size or 1.0
        cut = memory.radius < wanted * view.length
        plain = jnp.where(cut, memory.radius / view.length, wanted)
        fresh = jnp.where(leapt, jnp.minimum(memory.leap, needed), plain) * memory.direction
        if self.control.momentum:
            pushed = fresh + self.control.momentum * memory.step
            fresh = jnp.where(pushed @ local.gradient > view.gain / 10, pushed, fresh)
        radius = jnp.where(cut, 2 * memory.radius, memory.radius)
        shrunk = jnp.maximum(memory.radius / 2, self.objective.radius)
        return memory._replace(
            step=jnp.where(moved, fresh, memory.step * jnp.where(memory.leapt, 0.25, 0.5)),
            radius=jnp.where(moved, radius, shrunk),
            leap=jnp.where(leapt, 2 * memory.leap, jnp.where(view.drifting, memory.leap, 4.0)),
            leapt=leapt,
        )

    def _verdicts(
        self, view: "StepDiagnostics", solved: Solved, rejections: Array, idle: Array
    ) -> list[tuple[Array, Status]]:
        eps = float(jnp.finfo(view.gain.dtype).eps)
        short = view.length <= max(self.control.xtol, 10 * eps)
        stuck = rejections >= _MOST_REJECTIONS
        # Rounding can keep the steps of an ill-conditioned problem from getting any shorter.
        at_floor = (
            view.flat & (view.length < eps ** (1 / 3)) & (stuck | (idle > 5) & ~view.shrinking)
        )
        spent = view.gain < view.negligible * 1e-2
        wandering = (idle >= _MOST_IDLE_STEPS) & (view.length > 1e-3) | stuck & view.flat
        return [
            (solved.regular & (short | at_floor), Status.CONVERGED),
            (solved.definite & view.flat & view.drifting, Status.BOUNDARY),
            (solved.definite & ~solved.regular & spent, Status.SINGULAR),
            (~solved.definite & short & spent, Status.SADDLE),
            (wandering, Status.BOUNDARY),
            (stuck, Status.STALLED),
        ]


class StepDiagnostics(NamedTuple):
    """The Newton step from the current point, set against the one before."""

    length: Array
    gain: Array
    """Twice the rise that the quadratic model promises: the squared Newton decrement."""
    negligible: Array
    flat: Array
    shrinking: Array
    drifting: Array


def _survey(
    local: QuadraticModel, solved: Solved, length: Array, memory: NewtonState, moved: Array
) -> StepDiagnostics:
    step, last = solved.step, memory.direction
    gain = local.gradient @ step
    # A huge step comes from a real slope without curvature, which rounding does not excuse.
    excused = 100 * solved.rounding / jnp.maximum(1, length / 4) ** 2
    negligible = jnp.maximum(jnp.finfo(gain.dtype).eps ** 0.62, excused)
    shrinking = length < 0.8 * memory.length
    aligned = step @ last > 0.9 * jnp.sqrt((step @ step) * (last @ last))
    drifting = moved & solved.definite & aligned & ~shrinking & (length > 1e-3)
    return StepDiagnostics(length, gain, negligible, gain < negligible, shrinking, drifting)


def _finite(values: Array) -> Array:
    return jnp.isfinite(values).all()


def improves(old: QuadraticModel, new: QuadraticModel, step: Array) -> Array:
    """Whether a step went uphill. Where the values differ only by rounding, the slopes decide."""
    rise = new.value - old.value
    rounding = jnp.finfo(rise.dtype).eps ** 0.55 * (1 + jnp.abs(new.value))
    by_slopes = (rise > -rounding) & (new.gradient @ step >= -0.9 * (old.gradient @ step))
    finite = _finite(new.value) & _finite(new.gradient) & _finite(new.information)
    return finite & ((rise > rounding) | by_slopes)


def _failures(old: QuadraticModel, trial: QuadraticModel) -> list[tuple[Array, Status]]:
    """A start that cannot be evaluated is fatal. Later, such a point only shortens the step."""
    at_start = old.value == -jnp.inf
    return [
        (at_start & ~_finite(trial.value), Status.INVALID_START),
        (at_start & ~_finite(trial.gradient), Status.NONFINITE_GRADIENT),
        (at_start & ~_finite(trial.information), Status.NONFINITE_HESSIAN),
    ]
