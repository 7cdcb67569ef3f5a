"""What a diagnosis means for N: whether it is finite, why, and the remedies."""

import math
from dataclasses import replace

from capjax.families.catalogue import FAMILIES
from capjax.families.family import Family
from capjax.inference.diagnosis import explained, rising
from capjax.popsize.fit import PopulationFit
from capjax.popsize.profile.interval import has_profile
from capjax.problems.causes import Divergence
from capjax.problems.regression.likelihood import fitted_weight
from capjax.solvers.status import FLAT, Status


def explained_population(fit: PopulationFit) -> PopulationFit:
    """The fit with its message. A flat end at which N is infinite is a boundary."""
    size = fit.size.estimate if fit.status in FLAT else math.nan
    if math.isinf(size):
        fit = replace(fit, diagnosis=fit.diagnosis._replace(status=Status.BOUNDARY))
        return replace(fit, message=f"{rising(fit)}, so N is infinite. {_why_infinite(fit)}")
    if not fit.in_likelihood.any():
        message = (
            f"No unit has a count with {fit.family.fit_window}, so none stands for unseen ones. N "
            "is the number observed, and the coefficients are not determined."
        )
    elif fit.status is Status.BOUNDARY:
        message = f"{rising(fit)}. {_UNDETERMINED if math.isnan(size) else _why_finite(fit)}"
    else:
        message = explained(fit, fit.vocabulary).message
        if fit.status is Status.SINGULAR:
            message += " " + (_UNDETERMINED if math.isnan(size) else "N is the same throughout.")
    return replace(fit, message=message)


_UNDETERMINED = (
    "N changes along a direction in which the likelihood is flat, so it is not determined. Choose "
    "a family with fewer parameters."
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
        "error. Simplify that parameter's formula, or merge levels."
    )


def _simpler(family: Family, vanished: set[str]) -> list[str]:
    """The names of the models that are left when these parameters are zero."""
    names: list[str] = []
    for parameter, name in family.distribution.limits:
        if parameter in vanished:
            names += (name in FAMILIES and _simpler(FAMILIES[name], vanished)) or [name]
    return list(dict.fromkeys(names))


def _why_infinite(fit: PopulationFit) -> str:
    family, cells = fit.family, fit.cells
    fitted = fitted_weight(family, cells) > 0
    first = [d.cells & fitted for d in _divergences(fit) if d.parameter == family.parameters[0]]
    reason = ""
    remedy = "Choose a simpler family or formula"
    if first and first[0].any() and (top := cells.y[first[0]].max()) <= family.fit_window.low + 1:
        local = not first[0][fitted].all()
        times = "once" if top == 1 else f"{top:g} times"
        reason = f"No unit{' there' * local} in the fit was seen more than {times}. "
        remedy = "Merge that level with another, or drop the term" if local else remedy
    limit = ' popsize.interval("profile") gives a lower limit.' if has_profile(family) else ""
    return f'{reason}{remedy}; or pass penalty="jeffreys" for a finite estimate.{limit}'
