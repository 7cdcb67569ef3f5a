"""Why N is infinite, in a fit or in a replicate, and the remedies that can work for each reason."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from capjax.families.family import Family
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.profile.interval import has_profile
from capjax.remedies import argument, profile_interval, setting

Extent = Literal["everywhere", "levels", "rows"]


class Reason(NamedTuple):
    """The units whose odds diverge show too few of the fitted counts, or a parameter runs off."""

    extent: Extent
    highest: int = 0  # Their highest fitted count, if that is what fails to hold N.
    parameter: str = ""  # Otherwise the parameter at fault, if one is known,
    limit: str = ""  # and what it tends to.


def culprit(family: Family, limits: Iterable[tuple[str, str]]) -> tuple[str, str]:
    """Of some parameters with their limits, the one to blame. The first follows the others.

    A limit at which the family becomes a simpler one is harmless.
    """
    harmless = {(name, "0") for name, _ in family.distribution.limits}
    found = [pair for pair in limits if pair not in harmless]
    return min(found, key=lambda pair: pair[0] == family.parameters[0], default=("", ""))


def times(count: float) -> str:
    """Such as "once" or "3 times"."""
    return {1.0: "once", 2.0: "twice"}.get(count, f"{count:,.0f} times")


def missing_counts(fit: PopulationFit, highest: int) -> str:
    """The fitted counts above `highest`, as in "seen exactly twice" or "seen more than once"."""
    high = fit.family.fit_window.high
    if not _has_larger_counts(fit):
        return f"more than {times(highest)}"
    return (
        f"exactly {times(high)}" if high == highest + 1 else f"{highest + 1} to {high:,.0f} times"
    )


def remedy(fit: PopulationFit, reason: Reason) -> str:
    """A change of the model that removes the reason. There is none for want of any recapture."""
    family = fit.family
    if reason.parameter in family.parameters[1:]:
        return held(fit, reason.parameter, everywhere=reason.extent == "everywhere")
    if reason.extent == "levels":
        return "merge sparse levels with others"
    if reason.extent == "rows":
        return "drop the term that sets those rows apart"
    if reason.highest and _has_larger_counts(fit):
        if family.max_count == family.fit_window.high:
            return f"raise {argument('max_count')}"
        return "choose a family that uses the larger counts, such as ztpoisson"
    if reason.highest != family.fit_window.low:
        return "choose a family with fewer parameters" if len(family.parameters) > 1 else ""
    return "choose a family that uses the ones, such as ztpoisson" if reason.highest > 1 else ""


def held(fit: PopulationFit, parameter: str, *, everywhere: bool) -> str:
    """How to keep a further parameter from its limit."""
    if not everywhere and len(fit.rows.designs[parameter].names) > 1:
        return f"simplify the formula of {parameter}"
    fixed = setting("fixed", {parameter: ...})
    return f"choose a family without {parameter}, or hold it with {fixed}"


def advice(fit: PopulationFit, remedies: Iterable[str], profile_of: str = "popsize") -> str:
    """The remedies as a sentence, with the penalty and the profile where this fit allows them."""
    options = list(dict.fromkeys(filter(None, remedies)))
    if not fit.problem.spec.is_penalised:
        options.append(f"pass {setting('penalty', 'jeffreys')} for a finite estimate")
    text = "; or ".join(options)
    sentences = [f"{text[0].upper()}{text[1:]}."] if text else []
    if has_profile(fit.family) and not fit.rows.has_prior_weights:
        sentences.append(f"{profile_interval(profile_of)} gives a lower limit.")
    return " ".join(sentences)


def _has_larger_counts(fit: PopulationFit) -> bool:
    return bool((fit.cells.y[fit.cells.weight > 0] > fit.family.fit_window.high).any())
