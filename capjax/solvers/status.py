"""How a fit ended. Compiled code returns an integer, and Python turns it into a `Status`."""

from enum import StrEnum
from typing import SupportsInt

from capjax.remedies import another_start, control_setting, either

RUNNING = -1


class Status(StrEnum):
    """How a fit ended. Members equal their names as strings: `fit.status == "converged"`."""

    CONVERGED = "converged"
    BOUNDARY = "boundary"
    SINGULAR = "singular"
    SADDLE = "saddle"
    MAX_ITER = "max_iter"
    STALLED = "stalled"
    SMALL_GRADIENT = "small_gradient"
    SMALL_CHANGE = "small_change"
    SMALL_RELATIVE_CHANGE = "small_relative_change"
    INVALID_START = "invalid_start"
    NONFINITE_VALUE = "nonfinite_value"
    NONFINITE_GRADIENT = "nonfinite_gradient"
    NONFINITE_HESSIAN = "nonfinite_hessian"
    PATIENCE = "patience"
    INVALID_DATA = "invalid_data"

    @property
    def code(self) -> int:
        """The integer that stands for this status in arrays; zero is `CONVERGED`."""
        return _MEMBERS.index(self)

    @classmethod
    def from_code(cls, code: SupportsInt) -> "Status":
        """Return the status that an integer from `fit_arrays` stands for."""
        return _MEMBERS[int(code)]

    @property
    def message(self) -> str:
        """What the status means, and what to try."""
        return _MESSAGES[self].format(
            start=another_start(),
            max_iter=either("control=cj.Control(max_iter=...)", "--control max_iter=N"),
            **{name: control_setting(name) for name in ("gtol", "atol", "rtol")},
        )


FLAT = (Status.BOUNDARY, Status.SINGULAR)
"""The ends at which the objective no longer changes in some direction."""
CONCLUSIVE = (Status.CONVERGED, *FLAT)  # The ends at which a fit can go no higher.
TOLERANCE_MET = (Status.SMALL_GRADIENT, Status.SMALL_CHANGE, Status.SMALL_RELATIVE_CHANGE)
BELOW_TARGET = Status.SMALL_CHANGE  # The end of a replicate, which has no `atol`, that gave up.
UNSTARTED = (Status.INVALID_START, Status.NONFINITE_GRADIENT, Status.NONFINITE_HESSIAN)

_MEMBERS = tuple(Status)
_UNVERIFIED = "but the point is not a verified maximum. Lower or remove that tolerance."
_MESSAGES = {
    Status.CONVERGED: "The fit reached a verified interior maximum.",
    Status.BOUNDARY: "The objective keeps rising toward the edge of the parameter space.",
    Status.SINGULAR: (
        "The objective is flat in some direction, so the parameters are not all identified. "
        "Fix or remove one of them."
    ),
    Status.SADDLE: "The gradient is zero at a point that is no maximum. Try {start}.",
    Status.MAX_ITER: "The iteration limit was reached. Raise it with {max_iter}, or try {start}.",
    Status.STALLED: (
        "No step, however short, improved the objective. Just beyond this point it may be "
        "undefined, not smooth, or lost in rounding: try {start}, link or method."
    ),
    Status.SMALL_GRADIENT: "The gradient fell below {gtol}, " + _UNVERIFIED,
    Status.SMALL_CHANGE: "The objective changed by less than {atol}, " + _UNVERIFIED,
    Status.SMALL_RELATIVE_CHANGE: "The objective changed by less than {rtol}, " + _UNVERIFIED,
    Status.INVALID_START: "The objective is not finite at the start. Give {start}.",
    Status.NONFINITE_VALUE: "The objective became infinite. It may have no maximum.",
    Status.NONFINITE_GRADIENT: (
        "The gradient is not finite. Try {start}, and look for a `jnp.where` whose "
        "unused branch is NaN or infinite."
    ),
    Status.NONFINITE_HESSIAN: "The second derivatives are not finite. Try {start}.",
    Status.PATIENCE: "The monitored objective stopped improving; the best point was kept.",
    Status.INVALID_DATA: (
        "The data hold a count that cannot be observed, a negative weight or a value that is not "
        "finite."
    ),
}
