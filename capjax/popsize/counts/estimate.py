"""`estimate_popsize`: from a formula and a table to a fitted population size."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from capjax.errors import InputError, warn_of
from capjax.families.catalogue import get_family
from capjax.families.family import Family
from capjax.families.links import Link
from capjax.families.options import configured, row_sources
from capjax.families.support import Window
from capjax.families.traced.freezing import current
from capjax.inference.covariance import with_covariance
from capjax.inference.diagnosis import announce
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.gaps import with_gaps
from capjax.popsize.counts.messages import explained_population
from capjax.popsize.counts.odds import can_determine
from capjax.popsize.counts.result import PopsizeResult
from capjax.popsize.sampling.notes import gap_notes
from capjax.popsize.size import MOST_COUNT
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.penalty import as_penalty
from capjax.problems.regression.problem import RegressionProblem
from capjax.problems.solve import solve
from capjax.remedies import another_start, argument, either
from capjax.solvers.control import Control, as_control
from capjax.solvers.methods import REGRESSION, Method, as_method
from capjax.tables.counts import censor, check_arguments, check_family_on, free_formulas
from capjax.tables.frames import describe_rows
from capjax.tables.matrices import ModelMatrices, model_matrices
from capjax.tables.model_frame import ModelFrame, Offsets, prepare
from capjax.tables.rows import is_frequency
from capjax.tables.slips import check_units
from capjax.tables.slips.offsets import check_time_at_risk
from capjax.tables.sources import ByRow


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
    exposure: ByRow = None,
    columns: Mapping[str, ByRow] | None = None,
    fixed: Mapping[str, float] | None = None,
    max_count: int | None = None,
    censored_at: int | None = None,
    subset: ByRow = None,
    method: Method = "newton",
    penalty: str | None = None,
    start: object = None,
    control: Control | None = None,
) -> PopsizeResult:
    """Estimate the size of a population from how often each observed unit was seen.

    A truncated count regression gives each unit's chance of being missed, and N is the sum over
    the observed units of 1 + q(0) / q(C) (van der Heijden and others, 2003).

    A unit with a gap counts too. The complete rows are weighted to match all rows in their counts
    and their other columns, on which alone being complete is taken to depend.

    Args:
        formula: The count and the terms of the first parameter, such as "y ~ age + sex".
        data: A pandas or polars frame, or a dict of arrays, with a row for each observed unit.
        family: A name in any letter case, or a family object.
        formulas: The terms of further parameters: `{"omega": "~ sex"}`. The default is "~ 1".
        links: Links in place of the family's own: `{"omega": "cloglog"}`.
        weights: A column name, an expression or an array. 1 says that each row is one unit.
        weight_type: "frequency" if a row stands for that many units, or "prior" if it is one unit
            with that weight.
        offset: What is added to the first predictor: a column name, an expression such as
            "log(months)", or an array. Or a dict of those by parameter.
        exposure: Time at risk, as a column name, an expression or an array. Its log is added to the
            first predictor.
        columns: Where the family finds each row's own data: `{"occasions": "T"}`. The default is
            the column of the same name. An array or one number will do too.
        fixed: Parameters to hold, at values on their own scale: `{"alpha": 0.5}`.
        max_count: A cut-off. Only counts up to it are fitted and stand for unseen units; units
            above it count as themselves.
        censored_at: Counts from here on mean "this many or more". A top class that is typed "25+"
            or ">=25" in the data says the same.
        subset: A condition such as "age >= 18", or a boolean mask, that selects rows.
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
    family = current(configured(family, columns, fixed, max_count, censored_at))
    check_arguments(family, formulas, offset, exposure)
    formula, formulas = free_formulas(family, formula, formulas)
    control = as_control(control)
    method = as_method(method, control, REGRESSION)
    terms = as_penalty(penalty)
    rows, designs = prepare(
        formula,
        data,
        family.parameters,
        formulas=formulas,
        weights=weights,
        is_frequency=is_frequency(weight_type),
        offset=offset,
        exposure=exposure,
        row_sources=row_sources(family, columns),
        may_be_censored=True,
        subset=subset,
        counts_units=True,
    )
    rows, family = censor(rows, family, Window(1))
    _check_counts(rows, family)
    check_family_on(rows, family, needs_unseen=True)
    has_top = family.max_count is not None or family.censored_at is not None
    slips = check_units(rows, family.fit_window, has_top=has_top)
    asked, (rows, family) = family.fit_window, with_gaps(rows, family)
    fitted_to = family.fit_window if family.fit_window != asked else None
    doubts = warn_of([*slips, *gap_notes(rows, "count", fitted_to)])
    fitted = family.fit_window.holds(rows.y) & (rows.weights > 0)
    matrices = model_matrices(rows, designs, family.fit_window if fitted.any() else None)
    del designs  # Long data should not be held twice during the fit.
    _check_determined(matrices, family)

    problem = RegressionProblem(RegressionSpec(family, terms=terms), matrices.data)
    starts = [] if start is None else [matrices.coordinates(start, argument("start"))]
    fit = PopulationFit.of(problem, solve(problem, starts, method, control), matrices)
    check_time_at_risk(matrices, fit.problem, fit.solution if fit.converged else None)
    fit = explained_population(fit if penalty is None else with_usable_covariance(fit))
    fit = replace(fit, notes=(*fit.notes, *doubts))
    announce(fit)
    return PopsizeResult(fit)


def with_usable_covariance(fit: PopulationFit) -> PopulationFit:
    """Use the expected information if the observed one is indefinite, as a penalty may leave it."""
    if not np.isfinite(fit.solution.value):
        raise InputError(
            f"The Jeffreys penalty of {fit.family.name} is not finite at the start. The family may "
            f"not identify all its parameters: try {either('cj.check_family', 'a simpler one')}, "
            f"or give {another_start()}."
        )
    return fit if np.isfinite(fit.covariance).all() else with_covariance(fit, "expected")


def _check_counts(rows: ModelFrame, family: Family) -> None:
    y = rows.y
    name = rows.response
    present = rows.weights > 0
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
    """Refuse units that stand for unseen ones, if no fitted row determines their predictors."""
    cells = matrices.cells
    lost = ~matrices.estimable & (cells.weight > 0) & family.counting_window.holds(cells.y)
    if lost.any():
        raise InputError(
            f"N is not determined: no count with {family.fit_window} informs "
            f"{describe_rows(matrices.rows.index, lost[matrices.cell_of_row])}. "
            "Merge their level with another, or drop the term."
        )
