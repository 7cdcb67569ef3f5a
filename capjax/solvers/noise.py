"""Measuring the rounding error of an objective, so that a solver stops while it has its digits.

Near a limit a textbook formula subtracts nearly equal terms, and a solver would climb their
rounding. So before a step that is long, weak or a second try, one pass evaluates a probe just short
of its end. The derivatives at either point carry the value and the gradient across so small a gap
exactly. Where the two disagree about its middle, the difference is noise.
"""

from typing import NamedTuple, Self

from capjax.solvers.linear import dot
from capjax.solvers.loop import Rule
from capjax.solvers.status import Status
from capjax.tolerances import NEAR_LIMIT, NEGLIGIBLE_GAIN
from capjax.typing import Flag, Matrix, Scalar, Vector

_GAP = 1e-3  # In lengths of a step. It is wide enough to move a term that has been rounded.
_SHORTEST = 0.05  # Shorter Newton steps are closing in on a maximum, and not on a limit.
_USUAL = 1.5  # Toward a limit Newton's step is shorter than this, and an extrapolation longer.
_WEAK = 1e-2  # The rise over a step of length one, as a share of the objective.
_SPARE_STEPS = 4.0  # An extrapolation must leave digits for the step that then corrects it.
_ROUNDING = 1e-13  # The share of the objective that any sum may lose.
_NEAR_SHARE = 1e-6  # With billions of units, this share of the objective is as near as digits get.
_MOST_NOISE = NEGLIGIBLE_GAIN / 5
_CLEAR = 25.0  # The derivatives can be trusted while the gain is this many times the noise.


class TrialStep(NamedTuple):
    """A step that is about to be tried, beside Newton's own from the same point."""

    value: Scalar  # The objective at that point.
    length: Scalar
    rise: Scalar  # The rise that the slope at the step's beginning predicts.
    newton_length: Scalar
    gain: Scalar

    @property
    def is_extrapolation(self) -> Flag:
        return self.length > _USUAL * self.newton_length

    @property
    def gain_left(self) -> Scalar:
        """The gain that remains at the end of the step, if each Newton step leaves 1 / e of it."""
        steps = self.length / self.newton_length + _SPARE_STEPS * self.is_extrapolation
        return self.gain * self.gain.__array_namespace__().exp(-steps)

    def gap(self, is_retry: Flag, has_room: Flag) -> Scalar:
        """Return the share that its probe leaves out, which is zero if it needs no probe."""
        xp = self.value.__array_namespace__()
        is_weak = self.rise < _WEAK * (1 + xp.abs(self.value)) * self.length**2
        is_doubtful = (is_retry | is_weak | (self.length > 1)) & (self.newton_length > _SHORTEST)
        is_doubtful &= (self.length > _GAP) & ~(has_room & (self.length < _USUAL))
        return xp.where(is_doubtful, _GAP / xp.maximum(self.length, _GAP), 0.0)

    def rules(self, is_lost: Flag) -> list[Rule]:
        """End the run if this step is lost in noise, and no shorter one is worth trying."""
        size = self.value.__array_namespace__().abs(self.value)
        is_near = self.gain < NEAR_LIMIT + _NEAR_SHARE * size
        is_spent = is_lost & (self.length < _SHORTEST)
        # Noise in the curvature can inflate the gain, which the slope alone then contradicts.
        is_level = self.rise < NEAR_LIMIT * self.length
        return [
            (is_lost & is_near & (self.length < _USUAL) | is_spent & is_level, Status.BOUNDARY),
            (is_spent, Status.STALLED),
        ]


class MidpointEstimate(NamedTuple):
    """The value and gradient in the middle of the gap, as extrapolated from one of its ends."""

    is_taken: Flag
    value: Scalar
    gradient: Vector
    bend: Vector  # The fall of the gradient on the way to the other end.

    @classmethod
    def across(
        cls, gap: Vector, value: Scalar, gradient: Vector, information: Matrix, is_taken: Flag
    ) -> Self:
        """Take this end's terms of the corrected trapezoidal rule, whose error is of order 5."""
        bend = dot(information, gap[..., None, :])
        middle = value + dot(gradient, gap) / 2 - dot(bend, gap) / 12
        return cls(is_taken, middle, gradient - bend / 2, bend)

    def is_lost(self, other: Self, gain: Scalar) -> Flag:
        """Say whether the two ends disagree too much for a point that has this gain left."""
        xp = gain.__array_namespace__()
        # A curvature that changes across the gap explains as much of the gradients' difference.
        slopes = xp.abs(self.gradient - other.gradient) - xp.abs(self.bend + other.bend)
        noise = xp.maximum(xp.abs(self.value - other.value), slopes.max(axis=-1, initial=0.0))
        rounding = _ROUNDING * (1 + xp.abs(self.value))
        allowed = xp.minimum(gain / _CLEAR, _MOST_NOISE + 1e4 * rounding)
        return self.is_taken & (noise > rounding + allowed)


class NoiseState(NamedTuple):
    """The last probe, which one pass hands to the next if the objective may cancel."""

    probe: MidpointEstimate
    has_room: Flag  # Whether an extrapolation has just found digits to spare.
