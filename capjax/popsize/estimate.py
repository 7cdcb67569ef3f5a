"""`estimate_popsize`: from a formula and a table to a fitted population size."""

from collections.abc import Mapping

import numpy as np

from capjax.errors import InputError
from capjax.families.catalogue import get_family
from capjax.families.family import Family
from capjax.families.links import Link
from capjax.families.validation import check_distribution
from capjax.inference.covariance import with_covariance
from capjax.inference.diagnosis import announce
from capjax.popsize.fit import PopulationFit
from capjax.popsize.messages import explained_population
from capjax.popsize.odds import can_determine
from capjax.popsize.result import PopsizeResult
from capjax.popsize.size import MOST_COUNT, UNITS_DROPPED
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.penalty import as_penalty
from capjax.problems.regression.problem import RegressionProblem
from capjax.problems.solve import solve
from capjax.solvers.control import Control, as_control
from capjax.solvers.methods import REGRESSION, Method, as_method
from capjax.tables.frames import describe_rows
from capjax.tables.matrices import ModelMatrices, model_matrices
from capjax.tables.model_frame import ByRow, ModelFrame, Offsets, prepare
from capjax.tables.rows import check_counts, is_frequency


def estimate_popsize(
    formula: str,
    data: object,
    family: str | Family = "ztpoisson",
    *,
    formulas: Mapping[str, str] | None = None,
    links: Mapping[str, str | Link] | None = None,
    weights: ByRow = None,
    weight_type: str = "frequency",
    offset: Offsets = None,
    subset: ByRow = None,
    method: Method = "newton",
    penalty: str | None = None,
    start: object = None,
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
    family.distribution.require_parameters({} if formulas is None else formulas, "formulas")
    if isinstance(offset, Mapping):
        family.distribution.require_parameters(offset, "offset")
    control = as_control(control)
    method = as_method(method, control, REGRESSION)
    spec = RegressionSpec(family, penalty=as_penalty(penalty))
    check_distribution(family)
    rows, designs = prepare(
        formula,
        data,
        family.parameters,
        formulas=formulas,
        weights=weights,
        is_frequency=is_frequency(weight_type),
        offset=offset,
        subset=subset,
        dropped_means=UNITS_DROPPED,
    )
    _check_counts(rows, family)
    fitted = family.fit_window.holds(rows.y) & (rows.weights > 0)
    matrices = model_matrices(rows, designs, family.fit_window if fitted.any() else None)
    del designs  # Long data should not be held twice during the fit.
    _check_determined(matrices, family)

    problem = RegressionProblem(spec, matrices.data)
    starts = [] if start is None else [matrices.coordinates(start, "`start`")]
    fit = PopulationFit.of(problem, solve(problem, starts, method, control), matrices)
    fit = explained_population(fit if penalty is None else with_usable_covariance(fit))
    announce(fit)
    return PopsizeResult(fit)


def with_usable_covariance(fit: PopulationFit) -> PopulationFit:
    """A penalised estimate is no peak of the likelihood, whose curvature may then be negative."""
    if not np.isfinite(fit.solution.value):
        raise InputError(
            f"The Jeffreys penalty of {fit.family.name} is not finite at the start. The family "
            "may not identify all its parameters: try cj.check_family, or give another `start`."
        )
    return fit if np.isfinite(fit.covariance).all() else with_covariance(fit, "expected")


def _check_counts(rows: ModelFrame, family: Family) -> None:
    y = rows.y
    name = rows.response
    present = rows.weights > 0
    check_counts(name, y, rows.index, present, family=family)
    if (bad := (y > MOST_COUNT) & family.fit_window.holds(y) & present).any():
        raise InputError(
            f"The count {name!r} is above the limit of {MOST_COUNT:,} in "
            f"{describe_rows(rows.index, bad, y)}. Check that it is the right column."
        )
    if not can_determine(family, y, rows.weights):
        raise InputError(
            f"{family.name} is fitted to the counts {family.fit_window}, and {name!r} has none. "
            "Choose a family that uses the counts you have, such as ztpoisson."
        )


def _check_determined(matrices: ModelMatrices, family: Family) -> None:
    """Units that scale up to N must have predictors that the rows in the fit window determine."""
    cells = matrices.cells
    lost = ~matrices.estimable & (cells.weight > 0) & family.counting_window.holds(cells.y)
    if lost.any():
        raise InputError(
            f"N is not determined: no count with {family.fit_window} informs "
            f"{describe_rows(matrices.rows.index, lost[matrices.cell_of_row])}. "
            "Merge their level with another, or drop the term."
        )
