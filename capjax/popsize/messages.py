"""The message of a population-size fit that ended at an edge: the cause and the remedies."""

from capjax.errors import listing
from capjax.families.catalogue import FAMILIES
from capjax.families.family import Family
from capjax.popsize.profile.interval import has_profile
from capjax.problems.regression.diagnosis import Divergence, describe_drifts, flat_directions
from capjax.problems.regression.problem import Fitted
from capjax.solvers.status import Status
from capjax.tables.matrices import ModelMatrices


def explain(
    family: Family, layout: ModelMatrices, fit: Fitted, found: list[Divergence], infinite: bool
) -> str:
    """Say how the fit ended. `found` are the parameters that drift."""
    status = Status.from_code(fit.status)
    if status is Status.SINGULAR:
        return _ridge(layout, fit)
    if status is Status.CONVERGED:
        return status.message
    if status is not Status.BOUNDARY:
        return (
            f"{status.message} N and the coefficients are those of the last step, and not reliable."
        )
    cause = f"The likelihood keeps rising as {describe_drifts(found, layout)}"
    if infinite:
        return f"{cause}, so N is infinite. {_why_infinite(family, layout, found)}"
    present = layout.cells.weight > 0
    vanished = {d.parameter for d in found if d.limit == "0" and d.cells[present].all()}
    if simpler := _simpler(family, vanished):
        return (
            f"{cause}. N and its standard error are finite, and equal those of the simpler family "
            f"{' or '.join(simpler)}: use that one."
        )
    return (
        f"{cause}. N and its standard error are finite, but the coefficients that diverge have no "
        "standard error. Simplify that parameter's formula, or merge levels."
    )


def _simpler(family: Family, vanished: set[str]) -> list[str]:
    """The names of the models that are left when these parameters are zero."""
    names: list[str] = []
    for parameter, name in family.distribution.limits:
        if parameter in vanished:
            names += (name in FAMILIES and _simpler(FAMILIES[name], vanished)) or [name]
    return list(dict.fromkeys(names))


def _why_infinite(family: Family, layout: ModelMatrices, found: list[Divergence]) -> str:
    cells, low = layout.cells, family.fit_window.low
    fitted = (cells.weight > 0) & family.fit_window.holds(cells.y)
    first = [d.cells & fitted for d in found if d.parameter == family.parameters[0]]
    reason, remedy = "", "Choose a simpler family or formula"
    if first and first[0].any() and (top := cells.y[first[0]].max()) <= low + 1:
        local = not first[0][fitted].all()
        times = "once" if top == 1 else f"{top:g} times"
        reason = f"No unit{' there' * local} in the fit was seen more than {times}. "
        remedy = "Merge that level with another, or drop the term" if local else remedy
    limit = ' popsize.interval("profile") gives a lower limit.' if has_profile(family) else ""
    return f'{reason}{remedy}; or pass penalty="jeffreys" for a finite estimate.{limit}'


def _ridge(layout: ModelMatrices, fit: Fitted) -> str:
    flat = flat_directions(fit)
    assert flat is not None
    loads = abs(layout.basis @ flat).max(axis=1) > 1e-3 * abs(layout.basis).max(axis=1)
    names = listing(f"{parameter} {term}" for parameter, term in layout.index[loads])
    return (
        f"The likelihood is flat along a combination of {names}, so the data do not identify them. "
        "N is given only if it is constant along that ridge. Choose a family with fewer parameters."
    )
