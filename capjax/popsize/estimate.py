"""`estimate_popsize`: from a formula and a table to a fitted population size."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from capjax.errors import InputError, choose
from capjax.families.catalogue import get_family
from capjax.families.family import Family
from capjax.families.links import Link
from capjax.families.validation import check_distribution, check_mass
from capjax.popsize.penalized import penalized_result
from capjax.popsize.result import PopsizeResult
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.penalty import as_penalty
from capjax.problems.solve import fit_layout
from capjax.solvers.control import Control, as_control
from capjax.tables.frames import describe_rows
from capjax.tables.matrices import ModelMatrices, lay_out
from capjax.tables.model_frame import ModelFrame, prepare

MOST_COUNT = 1_000_000


def estimate_popsize(
    formula: str,
    data: Any,
    family: str | Family = "ztpoisson",
    *,
    formulas: Mapping[str, str] | None = None,
    links: Mapping[str, str | Link] | None = None,
    weights: Any = None,
    weight_type: str = "frequency",
    offset: Any = None,
    subset: Any = None,
    method: Any = "newton",
    penalty: str | None = None,
    start: Any = None,
    control: Control | None = None,
) -> PopsizeResult:
    """Estimate the size of a population from how often each observed unit was seen.

    A truncated count regression gives each unit's chance of being missed, and N is the sum over
    the observed units of 1 + q(0) / q(C) (van der Heijden and others, 2003).

    Args:
        formula: The count and the terms of the first parameter, such as "y ~ age + sex". A formula
            is code: never take one from someone you do not trust.
        data: A pandas or polars frame, or a dict of arrays, with a row for each observed unit.
        family: A name in any letter case, or a family object.
        formulas: The terms of further parameters: `{"omega": "~ sex"}`. The default is "~ 1".
        links: Links in place of the family's own: `{"omega": "cloglog"}`.
        weights: A column name or an array.
        weight_type: "frequency" if a row stands for that many units, or "prior" if it is one unit
            with that weight.
        offset: A column name or array added to the first predictor, or a dict by parameter.
        subset: A pandas query or a boolean mask that selects rows.
        method: "newton", "irls" (Fisher scoring), or any method of `mle`.
        penalty: None, or "jeffreys", which keeps N finite where a level has no recapture. The
            log-likelihood, AIC and covariance are then the unpenalised ones at the estimate.
        start: Start coefficients: a vector, an earlier `params`, or a dict by parameter.
        control: The settings of the iteration.

    >>> table = {"y": [1, 2, 3], "units": [50, 20, 5]}
    >>> cj.estimate_popsize("y ~ 1", table, weights="units").popsize
    <N = 146.77, se 21.10, 75 observed>
    """
    family = get_family(family).with_links({} if links is None else links)
    for name, given in (("formulas", formulas), ("offset", offset)):
        if isinstance(given, Mapping) or (name == "formulas" and given is not None):
            family.distribution.require_parameters(given, name)
    prior = choose("weight_type", weight_type, ("frequency", "prior")) == "prior"
    spec = RegressionSpec(family, control=as_control(control), penalty=as_penalty(penalty))
    check_distribution(family)

    sample, matrices = prepare(
        formula,
        data,
        family.parameters,
        formulas=formulas,
        weights=weights,
        offset=offset,
        subset=subset,
        dropped_means="N leaves those units out, and the unseen ones like them.",
    )
    _check_counts(sample, family, prior)
    layout = lay_out(sample, matrices, family.fit_window.holds(sample.y))
    del matrices  # Long data should not be held twice during the fit.
    _check_determined(layout, family)
    fit = fit_layout(spec, layout, method, start)
    if np.isfinite(fit.value):
        spread = np.linspace(0, len(layout.cells.y) - 1, 8).astype(int)
        check_mass(family, np.array(layout.cells.take(spread).predictors(fit.x)))
    result = PopsizeResult if penalty is None else penalized_result
    return result(spec, layout, fit, prior=prior)._announce()


def _check_counts(sample: ModelFrame, family: Family, prior: bool) -> None:
    y, index, name = sample.y, sample.frame.index, sample.response
    present = sample.weights > 0
    query = (
        f"{name} > 0" if name.isidentifier() or name.startswith(("`", "I(")) else f"`{name}` > 0"
    )
    for bad, what, remedy in (
        (y < 0, "is negative", "A count is the number of times that a unit was seen."),
        (
            y != np.floor(y),
            "is not a whole number",
            "A count is the number of times that a unit was seen.",
        ),
        (
            y == 0,
            "is zero",
            f'Units that were never seen cannot be in the data: pass subset="{query}".',
        ),
        (
            y > MOST_COUNT,
            f"is above the limit of {MOST_COUNT:,}",
            "Check that it is the right column.",
        ),
        (
            y > family.distribution.highest,
            f"is above {family.distribution.highest:g}, the most that {family.name} allows,",
            "Check the number of occasions.",
        ),
    ):
        if (bad := bad & present).any():
            raise InputError(
                f"The count {name!r} {what} in {describe_rows(index, bad, y)}. {remedy}"
            )
    if not prior and (bad := sample.weights != np.floor(sample.weights)).any():
        raise InputError(
            f"Frequency weights count units, but are fractional in "
            f'{describe_rows(index, bad, sample.weights)}. Otherwise pass weight_type="prior".'
        )
    if not (family.fit_window.holds(y) & present).any():
        raise InputError(
            f"{family.name} is fitted to the counts {family.fit_window}, and {name!r} has none. "
            "Choose a family that uses the counts you have, such as ztpoisson."
        )


def _check_determined(layout: ModelMatrices, family: Family) -> None:
    """Units that scale up to N must have predictors that the rows in the fit window determine."""
    cells = layout.cells
    if layout.estimable.all():
        return
    lost = ~layout.estimable & (cells.weight > 0) & family.counting_window.holds(cells.y)
    if lost.any():
        raise InputError(
            f"N is not determined: no count with {family.fit_window} informs "
            f"{describe_rows(layout.sample.frame.index, lost[layout.cell_of_row])}. "
            "Merge their level with another, or drop the term."
        )
