"""Why a fit is not a plain interior maximum. A kernel finds the cause; `inference` words it.

`cells` is a mask over a problem's cells, and `involved` one over the entries of x.
"""

from typing import NamedTuple

from capjax.families.links import Link
from capjax.typing import Mask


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


class Runaway(NamedTuple):
    """An unfinished fit in which parameters have grown out of all proportion to their start."""

    involved: Mask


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


Cause = (
    Divergence
    | PoissonLimit
    | Levelling
    | Runaway
    | Ridge
    | RankLoss
    | ClampedLink
    | EndOfRange
    | Undefined
    | WrongGradient
    | Active
    | Kink
    | Shrunk
)
