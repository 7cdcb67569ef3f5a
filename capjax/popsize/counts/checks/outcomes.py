"""All the checks of one fit, and what they say of the winner of a comparison."""

import math
from collections.abc import Mapping

from capjax.errors import listing
from capjax.families.catalogue import includes_broad
from capjax.inference.intervals import tail_share
from capjax.popsize.checks import Outcome
from capjax.popsize.counts.checks.frequencies import check_frequencies, frequency_test
from capjax.popsize.counts.checks.influence import check_influence, check_sparse_parts
from capjax.popsize.counts.checks.limits import check_interval
from capjax.popsize.counts.fit import PopulationFit
from capjax.remedies import argument, broad_comparison


def outcomes(fit: PopulationFit, level: float) -> dict[str, Outcome]:
    """See `PopsizeResult.check`."""
    tail_share(level)
    is_finite = fit.is_usable and math.isfinite(fit.size.estimate)
    found = {"estimate": Outcome(is_finite, "N is finite" if is_finite else fit.message)}
    if fit.is_usable:
        found["frequencies"] = check_frequencies(fit)
    if is_finite and fit.in_likelihood.any():
        found["units"] = check_influence(fit)
        found["levels"] = check_sparse_parts(fit)
        found["interval"] = check_interval(fit, level)
    return found


def comparison_notes(fits: Mapping[str, PopulationFit], best: str, level: float) -> list[str]:
    """Word the failed checks of the winner."""
    found = outcomes(fits[best], level)
    others = (found[name] for name in ("units", "levels", "interval") if name in found)
    return [*misfit_notes(fits, best), *(f"{best}: {o.detail}" for o in others if not o.passed)]


def misfit_notes(fits: Mapping[str, PopulationFit], best: str) -> list[str]:
    """Return a note if the winner does not fit. Its criterion only says that no other is better."""
    test = frequency_test(fits[best])
    if test.passed:
        return []
    misfit = f"{best} {test.misfit}"
    if fitting := [name for name in fits if name != best and frequency_test(fits[name]).passed]:
        return [
            f"The counts do not follow the winner, {misfit}. They do follow {listing(fitting)}."
        ]
    if includes_broad(fit.family for fit in fits.values()):
        cut_off = argument("max_count")
        remedy = f"Add covariates or other families, or leave a long tail out with {cut_off}."
    else:
        remedy = f"Try more families, with {broad_comparison()}."
    return [
        f"No candidate fits the counts, not even {misfit}. Choosing among them cannot mend that, "
        f"so no interval here can be trusted. {remedy}"
    ]
