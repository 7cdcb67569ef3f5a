"""Time at risk on the wrong scale: unlogged, logged twice or to another base, or given twice."""

import ast
import math
import re

import numpy as np

from capjax.errors import InputError
from capjax.families import derivatives
from capjax.families.rowwise import rowwise
from capjax.problems.regression.data import GroupedData, pad
from capjax.problems.regression.likelihood import fitted_weight
from capjax.problems.regression.problem import RegressionProblem
from capjax.remedies import argument, column_setting, setting
from capjax.solvers.solution import Solution
from capjax.tables.matrices import ModelMatrices
from capjax.tables.model_frame import ModelFrame
from capjax.tables.text.cells import quoted
from capjax.typing import Index, PerCell, PerRow, Vector

_LOGGED = re.compile(r"(^|[\W_])(log|ln)|(log|ln)($|[\W_])", re.IGNORECASE)
_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}
_GLIMPSE = 2000  # The rows in which values are compared with the log of each column.
# How clearly its log must fit better than an offset. Round numbers are seldom logs, and need less.
_CLEARLY = 3.0
_CLEARLY_IF_ROUND = 2.0


def check_time_at_risk(
    matrices: ModelMatrices, problem: RegressionProblem, maximum: Solution | None
) -> None:
    """Refuse an exposure, or an offset of the first parameter, that is on the wrong scale.

    Only the counts can tell a time from a positive log, so that takes a second fit. It is compared
    with `maximum`, which is None if the problem's own fit did not converge.
    """
    rows, first = matrices.rows, next(iter(matrices.rows.designs))
    exposure, text = rows.exposure, rows.exposure_column
    if exposure is not None and not _is_meant(rows, text) and _base(rows, exposure, text):
        raise InputError(
            "The exposure is a log, whose log would be taken again. Give the time at risk itself "
            f"as {argument('exposure')}, or its log as {argument('offset')}. {_if_meant(text)}"
        )
    offset, text = rows.offsets.get(first), rows.offset_columns.get(first)
    if offset is None or problem.family.links[0].exponent is not None:
        return
    if _is_meant(rows, text) or not np.ptp(offset):
        return
    instead = setting("exposure", ...)
    if text in rows.frame:
        instead = column_setting("exposure", str(text))
    base = _base(rows, offset, text)
    if exposure is not None and any(
        _differ_evenly(offset, v) for v in (np.log(exposure), exposure)
    ):
        fault = "repeats the exposure, which would act twice. Give only one of them"
    elif base == math.e and offset.max() < 700 and _base(rows, np.exp(offset), None):
        fault = "is the log of a log. Take the log of the time at risk only once"
    elif base not in (None, math.e):
        fault = (
            f"is a log to base {base:g}, but the link takes natural logs. Use log(), or pass the "
            f"time at risk itself as {argument('exposure')}"
        )
    elif (
        base is None
        and _may_be_unlogged(offset, text)
        and _log_fits_better(problem, maximum, offset, matrices.cell_of_row)
    ):
        fault = (
            f"runs from {offset.min():g} to {offset.max():g} and would be added to the predictor "
            f"of {first} as it stands, but its log fits better. If it is a time at risk, pass it "
            f"as {instead}, which takes the log"
        )
    else:
        return
    raise InputError(f"The offset {fault}. {_if_meant(text)}")


def _tree(rows: ModelFrame, text: str | None) -> ast.expr | None:
    """Return the tree of an offset or an exposure, if it is an expression."""
    expressions = rows.computed[text].side.expressions if text and text in rows.computed else {}
    return next(iter(expressions.values()), None)


def _is_meant(rows: ModelFrame, text: str | None) -> bool:
    match _tree(rows, text):
        case ast.Call(ast.Name("I")):
            return True
    return False


def _if_meant(text: str | None) -> str:
    if text is None:
        return "If it is as meant, make it a column, and give that inside I()."
    return f"If it is as meant, write I({text if '(' in text else quoted(text)})."


def _base(rows: ModelFrame, values: PerRow, text: str | None) -> float | None:
    """Return the base to which the values are logs, as their spelling or the data show it."""
    match _tree(rows, text):
        case ast.Call(ast.Name(name), [_, *args], keywords) if base := _BASES.get(
            name.removeprefix("np.")
        ):
            match [*args, *(keyword.value for keyword in keywords)]:
                case []:
                    return base
                case [ast.Constant(int() | float() as given)]:
                    return given
    step = -(-len(values) // _GLIMPSE)
    if len(np.unique(values[::step])) < 3 or _are_round(values, 0):  # 1 and 2 are logs of 2 and 4.
        return None
    numeric = rows.frame[::step].select_dtypes("number")
    columns = (numeric[name].to_numpy(dtype=float, na_value=0.0) for name in numeric)
    logs = [np.log(column) for column in columns if column.min() > 0]
    for base in _BASES.values():
        scaled = values * math.log(base)
        if np.ptp(scaled) > 0.5 and any(_differ_evenly(scaled[::step], log) for log in logs):
            return base
        is_small = scaled.min() > -2 and scaled.max() < 11
        if is_small and _are_round(np.exp(scaled), 1) and not _are_round(values):
            return base
    return None


def _differ_evenly(a: PerRow, b: PerRow) -> bool:
    """Say whether two columns differ only by a constant, and by rounding."""
    return bool(np.ptp(a - b) <= min(0.025, np.ptp(a) / 50))


def _are_round(values: PerRow, digits: int = 2) -> bool:
    return bool(np.allclose(values, np.round(values, digits), rtol=1e-7, atol=0))


def _may_be_unlogged(offset: PerRow, text: str | None) -> bool:
    if offset.min() < 0 or not np.ptp(offset[offset > 0]):
        return False
    return _are_round(offset) or not _LOGGED.search(text or "")


def _log_fits_better(
    problem: RegressionProblem, maximum: Solution | None, offset: PerRow, cell_of_row: Index
) -> bool:
    """Judge by Vuong's (1989) normal statistic, which holds also if the family does not fit."""
    cells = problem.cells
    change = np.zeros(len(cells.y))
    change[cell_of_row] = np.log(offset.clip(min=offset[offset > 0].min() / 2)) - offset
    logged = cells._replace(offsets=(cells.offsets[0] + change, *cells.offsets[1:]))
    rival = problem.with_data(pad(logged, problem.data.shape)).refit([])
    own = problem.refit([]) if maximum is None else maximum
    if not np.isfinite([own.value, rival.value]).all():
        return bool(np.isfinite(rival.value))

    weight = fitted_weight(problem.family, cells)

    def terms(cells: GroupedData, x: Vector) -> PerCell:
        family = problem.family.given(cells.row)
        values = rowwise(derivatives.observed, family, cells.y, cells.predictors(x))[0]
        return np.where(weight > 0, values, 0.0)

    gain = terms(logged, rival.x) - terms(cells, own.x)
    # Where the covariates absorb either offset, the gains are rounding, which the floor outweighs.
    statistic = weight @ gain / np.sqrt(weight @ gain**2 + 1e-4)
    return bool(statistic > (_CLEARLY_IF_ROUND if _are_round(offset) else _CLEARLY))
