"""Measuring the rounding error of an objective, so that a solver stops while it has its digits.

Near a limit a textbook formula subtracts nearly equal terms, and a solver would climb their
rounding. So before a step that is long, weak or a second try, one pass evaluates a probe just short
of its end. The derivatives at either point carry the value and the gradient across so small a gap
exactly. Where the two disagree about its middle, the difference is noise.
"""

from typing import NamedTuple, Self

from capjax.solvers.linear import dot
from capjax.tolerances import NEGLIGIBLE_GAIN
from capjax.typing import Flag, Matrix, Scalar, Vector

_GAP = 1e-3  # In lengths of a step. It is wide enough to move a term that has been rounded.
_WEAK = 1e-2  # The rise over a step of length one, as a share of the objective.
_ROUNDING = 1e-13  # The share of the objective that any sum may lose.
_MOST_NOISE = NEGLIGIBLE_GAIN / 5
_CLEAR = 50.0  # The derivatives can be trusted while the gain is this many times the noise.


class Probe(NamedTuple):
    """The middle of the gap, as one of its ends has it."""

    is_taken: Flag
    value: Scalar
    gradient: Vector

    @classmethod
    def across(
        cls, gap: Vector, value: Scalar, gradient: Vector, information: Matrix, is_taken: Flag
    ) -> Self:
        """Take this end's terms of the corrected trapezoidal rule, whose error is of order 5."""
        bend = dot(information, gap[..., None, :])
        return cls(
            is_taken, value + dot(gradient, gap) / 2 - dot(bend, gap) / 12, gradient - bend / 2
        )

    def is_lost(self, other: Self, gain: Scalar) -> Flag:
        """Say whether the two ends disagree too much for a point that has this gain left."""
        xp = gain.__array_namespace__()
        slopes = xp.abs(self.gradient - other.gradient).max(axis=-1, initial=0.0)
        noise = xp.maximum(xp.abs(self.value - other.value), slopes)
        rounding = _ROUNDING * (1 + xp.abs(self.value))
        allowed = xp.minimum(gain / _CLEAR, _MOST_NOISE + 1e4 * rounding)
        return self.is_taken & (noise > rounding + allowed)


def share_left_out(length: Scalar, rise: Scalar, value: Scalar, is_retry: Flag) -> Scalar:
    """Return the share of a step that its probe leaves out, which is zero if it needs no probe."""
    xp = length.__array_namespace__()
    is_doubtful = is_retry | (length > 1) | (rise < _WEAK * (1 + xp.abs(value)) * length**2)
    return xp.where(is_doubtful & (length > _GAP), _GAP / xp.maximum(length, _GAP), 0.0)
