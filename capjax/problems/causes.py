"""Why a fit is not a plain interior maximum. A kernel finds the cause; `inference` words it.

`cells` is a mask over a problem's cells, and `involved` one over the entries of x.
"""

from typing import NamedTuple

from capjax.families.links import Link
from capjax.tolerances import NEGLIGIBLE_GAIN
from capjax.typing import Array, Bool, Mask, Number


class Divergence(NamedTuple):
    """A parameter of a family tends to `limit`, an end of its range, in some cells."""

    parameter: str
    limit: str
    cells: Mask


class PoissonLimit(NamedTuple):
    """The variance of a negative binomial tends to its mean."""


class Levelling(NamedTuple):
    """The objective rises to a finite supremum as parameters grow, or until rounding hides it."""

    involved: Mask


class LostDigits(NamedTuple):
    """Rounding ended the way to a limit while about this much was left to gain."""

    gain: float

    @classmethod
    def if_any(cls, gain: Number) -> list["LostDigits"]:
        """Return this cause, unless the gain is negligible."""
        return [cls(float(gain))] if gain > NEGLIGIBLE_GAIN else []


class Runaway(NamedTuple):
    """An unfinished fit in which parameters have grown out of all proportion to their start."""

    involved: Mask


class Unbounded(NamedTuple):
    """The objective rises without limit as an entry of x tends to its limit. The rest are NaN."""

    limits: Array


class Ridge(NamedTuple):
    """The objective is constant along the diagnosis's flat directions."""


class RankLoss(NamedTuple):
    """The working weights of some cells have vanished, and with them part of the design's rank."""

    before: int
    after: int


class ClampedLink(NamedTuple):
    """A predictor has left the bounds of its link, where the likelihood would still change."""

    parameter: str
    link: Link
    cells: Mask


class EndOfRange(NamedTuple):
    """The fit stopped, and a finite predictor can take these parameters out of their range."""

    parameters: tuple[str, ...]


class Undefined(NamedTuple):
    """The model, or its derivative in the parameters `involved`, is not finite in some cells."""

    cells: Mask
    involved: Mask

    @classmethod
    def of(cls, values: Mask, slopes: Bool[Array, "cells dim"]) -> "Undefined":
        """Build it from masks of what is not finite. If a value is at fault, no slope is blamed."""
        slopes = slopes & ~values.any()
        return cls(values | (slopes.sum(axis=1) > 0), slopes.sum(axis=0) > 0)


class WrongGradient(NamedTuple):
    """The values of the objective contradict its derivatives in these parameters."""

    involved: Mask


class Active(NamedTuple):
    """These inequalities of the feasible set bind; for a sum of squares, these bounds."""

    inequalities: Mask


class Kink(NamedTuple):
    """The optimum lies where the gradient jumps."""


class Shrunk(NamedTuple):
    """The start failed, and the fit began from it divided by `factor`."""

    factor: int


Limit = Divergence | PoissonLimit | Levelling | LostDigits | Runaway | Unbounded | Ridge | RankLoss
Failure = ClampedLink | EndOfRange | Undefined | WrongGradient
Cause = Limit | Failure | Active | Kink | Shrunk
