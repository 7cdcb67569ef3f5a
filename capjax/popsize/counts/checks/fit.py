"""All the checks of one fit."""

import math

from capjax.inference.intervals import tail_share
from capjax.popsize.checks import Outcome
from capjax.popsize.counts.checks.frequencies import check_frequencies
from capjax.popsize.counts.checks.influence import check_levels, check_units
from capjax.popsize.counts.checks.limits import check_interval
from capjax.popsize.counts.fit import PopulationFit


def outcomes(fit: PopulationFit, level: float) -> dict[str, Outcome]:
    """See `PopsizeResult.check`."""
    tail_share(level)
    is_finite = fit.is_usable and math.isfinite(fit.size.estimate)
    found = {"estimate": Outcome(is_finite, "N is finite" if is_finite else fit.message)}
    if fit.is_usable:
        found["frequencies"] = check_frequencies(fit)
    if is_finite and fit.in_likelihood.any():
        found["units"] = check_units(fit)
        found["levels"] = check_levels(fit)
        found["interval"] = check_interval(fit, level)
    return found
