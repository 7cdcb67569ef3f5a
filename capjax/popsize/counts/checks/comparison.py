"""Whether any candidate of a comparison fits the counts."""

from collections.abc import Mapping

from capjax.errors import listing
from capjax.families.catalogue import includes_broad
from capjax.popsize.counts.checks.fit import outcomes
from capjax.popsize.counts.checks.frequencies import frequency_test
from capjax.popsize.counts.fit import PopulationFit
from capjax.remedies import argument, broad_comparison


def comparison_notes(fits: Mapping[str, PopulationFit], best: str, level: float) -> list[str]:
    """The failed checks of the winner."""
    found = outcomes(fits[best], level)
    others = (found[name] for name in ("units", "levels", "interval") if name in found)
    return [*misfit_notes(fits, best), *(f"{best}: {o.detail}" for o in others if not o.passed)]


def misfit_notes(fits: Mapping[str, PopulationFit], best: str) -> list[str]:
    """One, if the winner does not fit. A criterion only says that the others are no better."""
    test = frequency_test(fits[best])
    if test.passed:
        return []
    misfit = f"{best} ({test.figures}): {test.worst_cell}"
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
