"""Newton's method with step halving. The choice of information makes it Fisher scoring or BHHH.

The verdict rests on the length of the Newton step s and on the gain g's, the squared Newton
decrement. At an interior maximum both vanish. On the way to a supremum at infinity the gain
vanishes while the steps keep their length and direction, so a small gradient alone proves nothing.

The code serves traced arrays and NumPy's. Those may have leading axes, for several runs at once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capjax.solvers.control import Control
from capjax.solvers.linear import NewtonStep, dot, solve_damped
from capjax.solvers.loop import Rule, StepInfo, first_true, iterate, iterate_on_host, select
from capjax.solvers.noise import MidpointEstimate, NoiseState, TrialStep
from capjax.solvers.solution import Solution
from capjax.solvers.status import BELOW_TARGET, RUNNING, Status
from capjax.tolerances import NEAR_GAIN, NEAR_LIMIT
from capjax.typing import Array, Flag, Integer, Matrix, Scalar, Starts, Vector

MAX_ITER = 300
_MOST_REJECTIONS = 50  # By then a halved step is below rounding.
_MOST_IDLE_STEPS = 30  # Long steps without gain: the objective has levelled off.
_SETTLING_STEPS = 5  # Short steps without gain: by then they would have shrunk, but for rounding.
_GAIN_EXPONENT = 0.62  # A gain below eps to this power, 2e-10, is negligible.
_VALUE_EXPONENT = 0.55  # Values that agree to eps to this power, 2e-9, cannot rank two points.
_SHORTEST_DIVERGING = 1e-3  # Steps toward a boundary have a length near one.
_SHRINKING = 0.8  # Steps toward a maximum shrink faster than by this factor.
_ALIGNED = 0.9  # The cosine at which two steps have the same direction.
_NEAR_LENGTH = 1e-2  # Within `NEAR_GAIN`, the step must be short too, as it is not at a boundary.
_FIRST_MULTIPLE = 4.0  # The first extrapolation takes this many Newton steps. Each doubles it.
_MOST_RISE = 10.0  # Near a peak, the objective rises by at most this multiple of the gain,
_TARGET_MARGIN = 0.5  # and by this much more along a curved ridge.
_FIRST_DAMPING = 0.01


class QuadraticModel(NamedTuple):
    """The objective near a point. The information is minus the Hessian, or a stand-in for it."""

    value: Scalar
    gradient: Vector
    information: Matrix


class Objective(NamedTuple):
    """A function to maximise, with the measures of size that Newton's method needs."""

    evaluate: Callable[[Vector], QuadraticModel]
    # The size of a step (second argument) from a point (first), where 1 is large.
    length: Callable[[Vector, Vector], Scalar]
    # From the information, the size of each diagonal entry for judging rounding.
    scale: Callable[[Matrix], Vector]
    # The longest first step. It doubles whenever a step that it cut is accepted.
    radius: float = math.inf
    # Whether it may lose its digits, as a user's formula may. The solver then watches for that.
    may_cancel: bool = False


class NewtonState(NamedTuple):
    """The current model and the step to try, which one pass hands to the next."""

    model: QuadraticModel
    step: Vector  # The step that the next pass tries.
    direction: Vector  # The full Newton step, of size `length`; on a ridge, the ridge's direction.
    length: Scalar
    radius: Scalar
    multiple: Scalar  # The most that the next extrapolation may multiply the Newton step by.
    extrapolated: Flag
    rejections: Integer
    idle: Integer  # The number of accepted steps in a row whose gain was negligible.
    noise: NoiseState | None


class StepDiagnostics(NamedTuple):
    """The Newton step from the current point, set against the one before."""

    length: Scalar
    gain: Scalar
    negligible_gain: Scalar
    shrinking: Flag
    diverging: Flag

    @property
    def level(self) -> Flag:
        """Whether the gain is negligible."""
        return self.gain < self.negligible_gain


@dataclass(frozen=True)
class Newton:
    """Damped Newton steps on an `Objective`.

    Attributes:
        target: If given, a run gives up once it nears a peak that is clearly lower.
    """

    objective: Objective
    control: Control
    max_iter: int = MAX_ITER
    target: Scalar | None = None

    def solve(self, x: Vector) -> Solution:
        return with_information(iterate(self, x, self.control))

    def solve_on_host(self, starts: Starts) -> Solution:
        """Iterate in NumPy from all the starts at once. The solution has them on its first axis."""
        return with_information(iterate_on_host(lambda runs: self, np.array(starts), self.control))

    def init(self, x: Vector) -> NewtonState:
        """Begin with a zero step, so that the first pass evaluates the start."""
        xp = x.__array_namespace__()
        zero = xp.zeros(x.shape[:-1], x.dtype)
        zeros = xp.zeros_like(x)
        identity = xp.eye(x.shape[-1], dtype=x.dtype) + zeros[..., None]
        no = zero.astype(bool)
        no_probe = NoiseState(MidpointEstimate(no, zero, zeros, zeros), no)
        return NewtonState(
            QuadraticModel(zero - math.inf, zeros, identity),
            step=zeros,
            direction=zeros,
            length=zero,
            radius=zero + self.objective.radius,
            multiple=zero + _FIRST_MULTIPLE,
            extrapolated=no,
            rejections=zero.astype(np.int32),
            idle=zero.astype(np.int32),
            noise=no_probe if self.objective.may_cancel else None,
        )

    def step(self, x: Vector, state: NewtonState) -> tuple[NewtonState, StepInfo]:
        """Try the pending step. If it calls for a probe, that takes a pass of its own first."""
        if (noise := state.noise) is None:
            return self._judge(x, state, self.objective.evaluate(x + state.step))
        xp = x.__array_namespace__()
        rise, gain = (dot(state.model.gradient, step) for step in (state.step, state.direction))
        length = self.objective.length(x, state.step)
        pending = TrialStep(state.model.value, length, rise, state.length, gain)
        share = pending.gap(state.rejections > 0, noise.has_room)
        gap = share[..., None] * state.step
        is_probe = (share > 0) & ~noise.probe.is_taken
        trial = self.objective.evaluate(x + state.step - is_probe[..., None] * gap)
        probe = MidpointEstimate.across(select(is_probe, gap, -gap), *trial, is_probe)
        is_lost = noise.probe.is_lost(probe, xp.fmin(pending.gain_left, self._variation(x, trial)))

        trial = trial._replace(value=xp.where(is_lost | is_probe, xp.nan, trial.value))
        judged, info = self._judge(x, state, trial)
        has_room = info.accepted & noise.probe.is_taken & pending.is_extrapolation
        status = first_true(*pending.rules(is_lost), otherwise=info.status)
        state = select(is_probe, state, judged)._replace(noise=NoiseState(probe, has_room))
        return state, info._replace(status=xp.where(is_probe, RUNNING, status))

    def _variation(self, x: Vector, model: QuadraticModel) -> Scalar:
        """Return the gain of a model's Newton step, once that is stretched to a length of one."""
        information = x.__array_namespace__().nan_to_num(model.information, posinf=0.0, neginf=0.0)
        step = solve_damped(information, model.gradient, self.objective.scale(information)).step
        return dot(model.gradient, step) / self.objective.length(x, step).clip(max=1.0) ** 2

    def _judge(
        self, x: Vector, state: NewtonState, trial: QuadraticModel
    ) -> tuple[NewtonState, StepInfo]:
        """Accept or reject the end of the step, then judge the point and propose the next."""
        xp = x.__array_namespace__()
        moved = x + state.step
        halved_away = (state.rejections > 0) & state.step.any(axis=-1) & (moved == x).all(axis=-1)
        accepted = _improves(state.model, trial, state.step) & ~halved_away
        x, model = select(accepted, (moved, trial), (x, state.model))

        scale = self.objective.scale(model.information)
        newton = solve_damped(model.information, model.gradient, scale)
        length = self.objective.length(x, newton.step)
        found = _diagnose_step(model, newton, length, state, accepted)
        rejections = xp.where(accepted, 0, state.rejections + 1)
        idle = xp.where(found.level, state.idle + accepted, 0)
        rules = _start_rules(state.model, trial) + self._rules(found, newton, rejections, idle)
        if self.target is not None:
            highest = model.value + _MOST_RISE * found.gain + _TARGET_MARGIN
            rules.append((newton.definite & (highest < self.target), BELOW_TARGET))
        status = first_true(*rules)

        direction = select(status == Status.SINGULAR.code, newton.flattest, newton.step)
        state = state._replace(
            model=model, direction=direction, length=found.length, rejections=rejections, idle=idle
        )
        near = newton.regular & (found.gain < NEAR_GAIN) & (found.length < _NEAR_LENGTH)
        info = StepInfo(x, model.value, model.gradient, accepted, status, near & ~found.diverging)
        return self.propose(state, found, accepted), info

    def propose(self, state: NewtonState, found: StepDiagnostics, accepted: Flag) -> NewtonState:
        """Choose the next step: half of a rejected one, or else a fresh one within the radius.

        Toward a boundary each step gains about 1/e of the last, so log(gain / negligible) steps
        remain. Every other step then extrapolates; those between correct the other coordinates.
        """
        xp = accepted.__array_namespace__()
        extrapolate = (
            found.diverging & ~found.level & (found.gain < NEAR_LIMIT) & ~state.extrapolated
        )
        remaining = 1 + xp.log(found.gain / found.negligible_gain)
        wanted = self.control.step_size or 1.0
        cut = state.radius < wanted * found.length
        plain = xp.where(cut, state.radius / found.length, wanted)
        multiple = xp.where(extrapolate, xp.minimum(state.multiple, remaining), plain)
        fresh = multiple[..., None] * state.direction
        shortened = xp.where(state.extrapolated, 0.25, 0.5)[..., None] * state.step
        if self.control.momentum:
            pushed = fresh + self.control.momentum * state.step
            fresh = select(dot(pushed, state.model.gradient) > found.gain / 10, pushed, fresh)
        grown = xp.where(cut, 2 * state.radius, state.radius)
        shrunk = xp.maximum(state.radius / 2, self.objective.radius)
        kept = xp.where(found.diverging, state.multiple, _FIRST_MULTIPLE)
        return state._replace(
            step=select(accepted, fresh, shortened),
            radius=xp.where(accepted, grown, shrunk),
            multiple=xp.where(extrapolate, 2 * state.multiple, kept),
            extrapolated=extrapolate,
        )

    def _rules(
        self, found: StepDiagnostics, newton: NewtonStep, rejections: Integer, idle: Integer
    ) -> list[Rule]:
        eps = _eps(found.gain)
        short = found.length <= max(self.control.xtol, 10 * eps)
        stuck = rejections >= _MOST_REJECTIONS
        # Rounding can keep the steps of an ill-conditioned problem from getting any shorter.
        no_shorter = stuck | (idle > _SETTLING_STEPS) & ~found.shrinking
        at_rounding = found.level & (found.length < eps ** (1 / 3)) & no_shorter
        stationary = found.gain < found.negligible_gain / 100
        wandering = (idle >= _MOST_IDLE_STEPS) & (found.length > _SHORTEST_DIVERGING)
        return [
            (newton.regular & (short | at_rounding), Status.CONVERGED),
            (newton.definite & found.level & found.diverging, Status.BOUNDARY),
            (newton.definite & ~newton.regular & stationary, Status.SINGULAR),
            (~newton.definite & short & stationary, Status.SADDLE),
            (wandering | stuck & found.level, Status.BOUNDARY),
            (stuck, Status.STALLED),
        ]


@dataclass(frozen=True)
class Marquardt(Newton):
    """Steps that solve (information + damping * diag(scale)) step = gradient.

    A rejection raises the damping, which shortens the step and turns it toward the gradient. The
    verdicts are Newton's, from the undamped step. The state's `radius` is one over the damping.
    """

    def init(self, x: Vector) -> NewtonState:
        """Start with ten times the first damping, which accepting the start then lowers."""
        radius = x.__array_namespace__().full(x.shape[:-1], 0.1 / _FIRST_DAMPING, x.dtype)
        return super().init(x)._replace(radius=radius)

    def propose(self, state: NewtonState, found: StepDiagnostics, accepted: Flag) -> NewtonState:
        """Step with a tenth of the damping after a success, and with more after a failure."""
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


def with_information(end: Solution) -> Solution:
    """Replace the state at the end of Newton's method by the information and the next step."""
    information = end.state.model.information
    return end._replace(information=information, direction=end.state.direction, state=None)


def _diagnose_step(
    model: QuadraticModel, newton: NewtonStep, length: Scalar, state: NewtonState, accepted: Flag
) -> StepDiagnostics:
    xp = length.__array_namespace__()
    step = newton.step
    last = state.direction
    gain = dot(model.gradient, step)
    # The allowance for rounding shrinks for long steps, which follow a slope without curvature.
    allowance = 100 * newton.rounding / xp.maximum(1, length / 4) ** 2
    negligible = xp.maximum(_eps(gain) ** _GAIN_EXPONENT, allowance)
    shrinking = length < _SHRINKING * state.length
    aligned = dot(step, last) > _ALIGNED * xp.sqrt(dot(step, step) * dot(last, last))
    diverging = accepted & newton.definite & aligned & ~shrinking & (length > _SHORTEST_DIVERGING)
    return StepDiagnostics(length, gain, negligible, shrinking, diverging)


def _eps(values: Array) -> float:
    return float(np.finfo(values.dtype).eps)


def _finite(model: QuadraticModel) -> tuple[Flag, Flag, Flag]:
    """Say whether the value, the gradient and the information are each finite."""
    xp = model.value.__array_namespace__()
    return (
        xp.isfinite(model.value),
        xp.isfinite(model.gradient).all(axis=-1),
        xp.isfinite(model.information).all(axis=(-2, -1)),
    )


def _improves(old: QuadraticModel, new: QuadraticModel, step: Vector) -> Flag:
    """Say whether a step went uphill. If the values differ only by rounding, the slopes decide."""
    xp = step.__array_namespace__()
    rise = new.value - old.value
    rounding = _eps(rise) ** _VALUE_EXPONENT * (1 + xp.abs(new.value))
    by_slopes = (rise > -rounding) & (dot(new.gradient, step) >= -0.9 * dot(old.gradient, step))
    value, gradient, information = _finite(new)
    return value & gradient & information & ((rise > rounding) | by_slopes)


def _start_rules(old: QuadraticModel, trial: QuadraticModel) -> list[Rule]:
    """End a run whose start cannot be evaluated. Later, such a point only shortens the step."""
    at_start = old.value == -math.inf
    value, gradient, information = _finite(trial)
    return [
        (at_start & ~value, Status.INVALID_START),
        (at_start & ~gradient, Status.NONFINITE_GRADIENT),
        (at_start & ~information, Status.NONFINITE_HESSIAN),
    ]
