"""`estimate_from_lists`: from capture histories and a model of them to a population size."""

from dataclasses import replace

from capjax.errors import InputError, warn_of
from capjax.inference.diagnosis import announce
from capjax.models.functions import accepts
from capjax.models.parameters import as_parameters
from capjax.popsize.lists.fit import ListsFit
from capjax.popsize.lists.functions import FunctionModel, LogProb, TracedFunction
from capjax.popsize.lists.loglinear import LogLinear
from capjax.popsize.lists.messages import explained_lists
from capjax.popsize.lists.result import ListsResult
from capjax.popsize.sampling.notes import gap_notes
from capjax.remedies import argument
from capjax.solvers.control import Control, as_control
from capjax.solvers.methods import as_method
from capjax.solvers.status import UNSTARTED
from capjax.tables.histories.design import history_design, missing_main_effects, parse_terms
from capjax.tables.histories.rows import (
    HistoryRows,
    HistoryTable,
    Lists,
    Weights,
    history_rows,
    history_table,
    with_gaps,
)
from capjax.tables.slips import check_histories
from capjax.tables.sources import ByRow


def estimate_from_lists(
    model: str | LogProb,
    data: object,
    lists: Lists,
    *,
    weights: Weights = None,
    heterogeneity: str | None = None,
    start: object = None,
    fixed: object = None,
    bounds: object = None,
    subset: ByRow = None,
    control: Control | None = None,
) -> ListsResult:
    """Estimate the size of a population from the lists or occasions that each unit was seen on.

    The likelihood is that of each history given that it is not empty, and N is the sum over the
    observed units of 1 / (1 - P(empty)) (Huggins, 1989).

    Args:
        model: A formula that names every term of a log-linear model, such as "~ A + B + C + A:B".
            Terms may hold covariates, as `A:age`, and `n_lists`, the number of lists that a unit is
            on. A dot stands for the lists.
            Or a JAX function `log_prob(params, history, row)`: the log-probability of one vector of
            zeros and ones, all zeros included. `row` is a dict of the unit's other numeric columns.
        data: A pandas or polars frame, or a dict of arrays. For a log of sightings, see
            `capture_histories`.
        lists: The columns of zeros and ones. Or one column of strings such as "0110", whose lists
            are then L1, L2 and so on; `{"history": ["A", "B", "C", "D"]}` names them.
        weights: How many units each row stands for, as a column name or an array. Several columns,
            as in a file of program MARK, become the levels of a factor `group`.
        heterogeneity: With a formula, terms for units that differ in how easily they are caught:
            "chao", which gives a lower bound; "darroch", "poisson2" or "gamma3.5".
        start: With a function, its parameters' start values: a dict, an array or any pytree.
        fixed: With a function, as in `mle`. So is `bounds`.
        subset: A condition such as "x > 0", or a boolean mask, that selects rows.
        control: The settings of the iteration.

    >>> table = {"A": [1, 0, 1], "B": [0, 1, 1], "count": [60, 30, 20]}
    >>> cj.estimate_from_lists("~ A + B", table, ["A", "B"], weights="count").popsize
    <N = 200.00, se 30.00, 110 observed>
    """
    control = as_control(control)
    as_method("newton", control)  # It refuses the settings of other methods.
    table = history_table(data, lists, weights)
    if isinstance(model, str):
        if not (start is None and fixed is None and bounds is None):
            raise InputError(
                "`start`, `fixed` and `bounds` are for a log_prob. A formula needs none."
            )
        fit = _fit_formula(model, table, heterogeneity, subset, control)
    elif heterogeneity is not None:
        raise InputError(
            f"{argument('heterogeneity')} adds terms to a formula. A log_prob must hold its own."
        )
    else:
        fit = _fit_function(model, table, (start, fixed, bounds), subset, control)
    announce(fit)
    return ListsResult(fit)


def _checked(table: HistoryTable, rows: HistoryRows) -> tuple[HistoryRows, tuple[str, ...]]:
    """Refuse slips and weight for gaps. Return the rows, with what was warned of."""
    doubts = check_histories(table, rows)
    rows = with_gaps(rows)
    return rows, warn_of([*doubts, *gap_notes(rows, "history")])


def _fit_formula(
    formula: str, table: HistoryTable, heterogeneity: str | None, subset: ByRow, control: Control
) -> ListsFit:
    side, covariates = parse_terms(formula, table)
    rows = history_rows(table, covariates, subset, side)
    rows, doubts = _checked(table, rows)
    design = history_design(side, rows, heterogeneity)
    doubts += warn_of(missing_main_effects(design))
    name = formula.strip() + f", with {heterogeneity} heterogeneity" * bool(heterogeneity)
    fit = ListsFit.of(LogLinear.of(name, design), rows, control)
    return explained_lists(replace(fit, notes=doubts))


def _fit_function(
    log_prob: LogProb,
    table: HistoryTable,
    restrictions: tuple[object, object, object],
    subset: ByRow,
    control: Control,
) -> ListsFit:
    if not accepts(log_prob, 3):
        raise InputError(
            "The model must be a formula, or a function of three arguments: log_prob(params, "
            "history, row)."
        )
    if restrictions[0] is None:
        raise InputError('A log_prob needs `start`, with a value for each parameter: {"a": 0.0}.')
    traced = TracedFunction.of(log_prob, as_parameters(*restrictions), table)
    rows = history_rows(table, traced.columns_read(), subset)
    rows, doubts = _checked(table, rows)
    model = FunctionModel.of(traced, rows)
    model.check_mass(model.start, "the start")
    fit = ListsFit.of(model, rows, control)
    if fit.status in UNSTARTED:
        model = FunctionModel.of(replace(traced, function=traced.function.past_zeros()), rows)
        fit = ListsFit.of(model, rows, control)
    if fit.solution.n_iter:
        model.check_mass(fit.solution.x, "the estimate")
    return explained_lists(replace(fit, notes=(*fit.notes, *doubts)))
