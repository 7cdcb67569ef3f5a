"""What a diagnosis means for N: whether it is finite, why not, and the remedies that can work."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from capjax.families.catalogue import FAMILIES
from capjax.families.family import Family
from capjax.inference.diagnosis import explained, noted, rising
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.profile import has_profile
from capjax.problems.causes import Divergence
from capjax.remedies import argument, profile_call, setting
from capjax.solvers.status import FLAT, Status
from capjax.tables.places import covering_levels, describe_place
from capjax.typing import Mask

Extent = Literal["everywhere", "levels", "rows"]
_TAIL = 4  # Counts that end fewer steps above the lowest are no long tail.


class Reason(NamedTuple):
    """The units whose odds diverge show too few of the fitted counts, or a parameter runs off."""

    extent: Extent
    highest: int = 0  # Their highest fitted count, if that is what fails to hold N.
    parameter: str = ""  # Otherwise the parameter at fault, if one is known,
    limit: str = ""  # and what it tends to.


def culprit(family: Family, limits: Iterable[tuple[str, str]]) -> tuple[str, str]:
    """Choose which parameter and limit to blame. The first parameter follows the others.

    A limit at which the family becomes a simpler one is harmless.
    """
    harmless = {(name, "0") for name, _ in family.distribution.limits}
    found = [pair for pair in limits if pair not in harmless]
    return min(found, key=lambda pair: pair[0] == family.parameters[0], default=("", ""))


def times(count: float) -> str:
    """Word a count, as "once" or "3 times"."""
    return {1.0: "once", 2.0: "twice"}.get(count, f"{count:,.0f} times")


def missing_counts(fit: PopulationFit, highest: int) -> str:
    """Word the fitted counts above `highest`, as "exactly twice" or "more than once"."""
    high = fit.family.fit_window.high
    if not _has_larger_counts(fit):
        return f"more than {times(highest)}"
    return (
        f"exactly {times(high)}" if high == highest + 1 else f"{highest + 1} to {high:,.0f} times"
    )


def remedy(fit: PopulationFit, reason: Reason) -> str:
    """Suggest a change of the model that removes the reason. None makes up for no recapture."""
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
    """Say how to keep a further parameter from its limit."""
    if not everywhere and len(fit.rows.designs[parameter].names) > 1:
        return f"simplify the formula of {parameter}"
    fixed = setting("fixed", {parameter: ...})
    return f"choose a family without {parameter}, or hold it with {fixed}"


def advice(fit: PopulationFit, remedies: Iterable[str], profile_of: str = "popsize") -> str:
    """Join the remedies, with the penalty and the profile where this fit allows them."""
    options = list(dict.fromkeys(filter(None, remedies)))
    if not fit.problem.spec.is_penalised:
        options.append(f"pass {setting('penalty', 'jeffreys')} for a finite estimate")
    text = "; or ".join(options)
    sentences = [f"{text[0].upper()}{text[1:]}."] if text else []
    if has_profile(fit.family) and not fit.rows.has_prior_weights:
        sentences.append(f"{profile_call(profile_of)} gives a lower limit.")
    return " ".join(sentences)


def _has_larger_counts(fit: PopulationFit) -> bool:
    return bool((fit.cells.y[fit.cells.weight > 0] > fit.family.fit_window.high).any())


def explained_population(fit: PopulationFit) -> PopulationFit:
    """Give the fit its message. A flat end at which N is infinite is a boundary."""
    fit = noted(fit)
    size = fit.size.estimate if fit.status in FLAT else math.nan
    if math.isinf(size):
        fit = replace(fit, diagnosis=fit.diagnosis._replace(status=Status.BOUNDARY))
        return replace(
            fit, message=f"{rising(fit)}, so N is infinite. {_why_infinite(fit)}".strip()
        )
    if not fit.in_likelihood.any():
        message = (
            f"No unit has a count with {fit.family.fit_window}, so none stands for unseen ones. N "
            "is the number observed, and the coefficients are not determined."
        )
    elif fit.status is Status.BOUNDARY:
        message = f"{rising(fit)}. {_undetermined(fit) if math.isnan(size) else _why_finite(fit)}"
    else:
        message = explained(fit, fit.vocabulary).message
        if fit.status is Status.SINGULAR:
            message += " " + (
                _undetermined(fit) if math.isnan(size) else "N is the same throughout."
            )
    return replace(fit, message=message)


def _undetermined(fit: PopulationFit) -> str:
    simpler = "a family with fewer parameters" if fit.family.parameters[1:] else "a simpler formula"
    bare = _bare_levels(fit)
    return (
        "N changes along a direction in which the likelihood is flat, so it is not determined. "
        f"{bare}Choose {simpler}{', or merge sparse levels with others' * bool(bare)}."
    )


def _divergences(fit: PopulationFit) -> list[Divergence]:
    return [cause for cause in fit.diagnosis.causes if isinstance(cause, Divergence)]


def _why_finite(fit: PopulationFit) -> str:
    present = fit.cells.weight > 0
    vanished = {d.parameter for d in _divergences(fit) if d.limit == "0" and d.cells[present].all()}
    if simpler := _simpler(fit.family, vanished):
        return (
            "N and its standard error are finite, and equal those of the simpler family "
            f"{' or '.join(simpler)}: use that one."
        )
    return (
        "N and its standard error are finite, but the coefficients that diverge have no standard "
        f"error. {_against_divergence(fit)}"
    ).strip()


def _against_divergence(fit: PopulationFit) -> str:
    if not (found := _divergences(fit)):
        return "Choose a simpler family or formula."
    present = fit.cells.weight > 0
    if not all(d.cells[present].all() for d in found):
        return "Simplify that parameter's formula, or merge levels."
    if further := [d.parameter for d in found if d.parameter != fit.family.parameters[0]]:
        return f"To avoid that, {held(fit, further[0], everywhere=True)}."
    low = fit.family.fit_window.low
    if (fit.cells.y[present] == low).any() or fit.size.estimate > fit.size.n_observed + 1:
        return ""
    return f"No unit was seen exactly {times(low)}, so the fit finds next to nobody unseen."


def _simpler(family: Family, vanished: set[str]) -> list[str]:
    """Name the models that are left when these parameters are zero."""
    names: list[str] = []
    for parameter, name in family.distribution.limits:
        if parameter in vanished:
            names += (name in FAMILIES and _simpler(FAMILIES[name], vanished)) or [name]
    return list(dict.fromkeys(names))


def _why_infinite(fit: PopulationFit) -> str:
    family, cells = fit.family, fit.cells
    present = cells.weight > 0
    infinite = np.isinf(fit.odds) & present
    # A divergence also covers the units that stand for no unseen ones, such as Chao's threes.
    covering = [d.cells for d in _divergences(fit) if d.cells[infinite].all()]
    there = (
        np.all(covering, axis=0) if covering else infinite | ~family.counting_window.holds(cells.y)
    )
    there &= present
    extent = _extent(fit, there)
    highest = int(cells.y[there & family.fit_window.holds(cells.y)].max(initial=0))
    last = min(family.fit_window.high, family.censored_at or math.inf)
    if 0 < highest <= min(family.fit_window.low + 1, last - 1):
        reason = Reason(extent, highest)
        return _too_few(fit, reason, there) + advice(fit, [remedy(fit, reason)])
    limits = [(d.parameter, d.limit) for d in _divergences(fit) if d.cells[infinite].any()]
    reasons = [Reason(extent, 0, *culprit(family, limits))]
    if bare := _bare_levels(fit):
        reasons.append(Reason("levels", family.fit_window.low))
    remedies = advice(fit, (remedy(fit, reason) for reason in reasons))
    return _long_tail(fit, reasons[0], highest) + bare + remedies


def _extent(fit: PopulationFit, cells: Mask) -> Extent:
    if cells[fit.cells.weight > 0].all():
        return "everywhere"
    ((levels, _),) = covering_levels(fit.rows, [cells[fit.cell_of_row]])
    return "levels" if levels else "rows"


def _too_few(fit: PopulationFit, reason: Reason, there: Mask) -> str:
    nobody = "No unit" if reason.extent == "everywhere" else "No unit there"
    window = fit.family.fit_window
    if not (fit.cells.y[there] > window.high).any():
        return f"{nobody} was seen more than {times(reason.highest)}. "
    return (
        f"{nobody} was seen {missing_counts(fit, reason.highest)}, and those seen more often are "
        f"outside the fitted counts, {window}. "
    )


def _long_tail(fit: PopulationFit, reason: Reason, highest: int) -> str:
    if reason.limit != "infinity" or reason.parameter == fit.family.parameters[0]:
        return ""
    tail = ", as happens under a long tail" * (highest >= fit.family.fit_window.low + _TAIL)
    return f"The counts reach {highest:,} and set no limit to {reason.parameter}{tail}. "


def _bare_levels(fit: PopulationFit) -> str:
    """Name the first parameter's levels that have the lowest fitted count and no other."""
    rows, window = fit.rows, fit.family.fit_window
    y = pd.Series(np.where(window.holds(rows.y) & (rows.weights > 0), rows.y, 0))
    bare = np.zeros(len(y), dtype=bool)
    for name in rows.designs[fit.family.parameters[0]].levels:
        if name in rows.frame:
            bare |= y.groupby(pd.factorize(rows.frame[name])[0]).transform("max") == window.low
    if not (bare.any() and (place := describe_place(rows, np.asarray(bare)))):
        return ""
    return f"No unit in {place} was seen {missing_counts(fit, window.low)}. "
