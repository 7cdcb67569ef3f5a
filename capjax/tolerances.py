"""The thresholds that decide a verdict in more than one module.

One that serves a single module is named at the top of that module, with its reason.
"""

from capjax.typing import Number

FLAT_SHARE = 1e-4
"""A quantity is not identified if this share of its gradient lies in flat directions. Rounding in
their eigenvectors leaves an identified one a share below 1e-6."""

DIVERGING_SHARE = 1e-3
"""At a boundary, a coefficient diverges if its step is this share of the longest, each in its own
units. The others have converged by then, so their steps are many orders shorter."""

SINGULAR_RATIO = 1e-11
"""An eigenvalue of an information matrix this far below the largest has too few digits left to
invert."""

UNIT_LEVERAGE = 1 - 1e-9
"""From this leverage on, a row determines its own fitted value, and 1 - h is rounding."""

NEGLIGIBLE_GAIN = 1e-3
"""A difference in log-likelihood that changes no inference. Fits that end on a boundary stop well
within it, so a larger one is not an artefact of stopping."""

NEAR_GAIN = 1e-4
"""A squared Newton decrement of a hundredth of a standard error. A fit that one of the user's
tolerances stops this near a maximum counts as converged."""

NEAR_LIMIT = 0.5
"""Below this gain, steps that keep their length are heading for a boundary."""

NO_RISE = 1e-7
"""A round of steps that gains less than this has made no progress."""

SAME_VALUE = 1e-9
"""Two evaluations of one objective agree to this share, in whatever order they are summed."""

DIVERGED = 1e5
"""In a replicate whose N is infinite, the units at fault have odds of being unseen beyond this."""


def value_margin(value: Number) -> Number:
    """Log-likelihoods this close are equal: a solver's stopping error, and rounding in a sum."""
    return 1e-6 + 1e-11 * abs(value)  # type: ignore[operator]
