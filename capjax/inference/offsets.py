"""Time at risk on the wrong scale: unlogged as an offset, or logged as an exposure."""

import re
from collections.abc import Iterator

import numpy as np

from capjax.families import derivatives
from capjax.families.rowwise import rowwise
from capjax.inference.regression import RegressionFit
from capjax.problems.regression.data import GroupedData, pad
from capjax.problems.regression.likelihood import fitted_weight
from capjax.remedies import argument, column_setting, setting
from capjax.typing import PerCell, PerRow, Vector

_LOGGED = re.compile(r"(^|[\W_])(log|ln)|(log|ln)($|[\W_])", re.IGNORECASE)
# How clearly its log must fit better than an offset. Round numbers are seldom logs, and need less.
_CLEARLY = 3.0
_CLEARLY_IF_ROUND = 2.0


def misscaled_exposure(fit: RegressionFit) -> Iterator[str]:
    """Sentences on an offset or an exposure of the first parameter."""
    rows, first = fit.rows, fit.predictors[0]
    if rows.exposure is not None and _are_logs(rows.exposure):
        yield (
            "The exposure looks like the log of round numbers, and its log was taken again. Give "
            f"the time at risk itself as {argument('exposure')}, or its log as "
            f"{argument('offset')}."
        )
    offset, name = rows.offsets.get(first), rows.offset_columns.get(first)
    if offset is None or fit.family.links[0].exponent is not None or not np.ptp(offset):
        return
    if rows.exposure is not None and np.allclose(offset, np.log(rows.exposure)):
        yield "The offset is the log of the exposure, so that was added twice. Give only one."
    is_logged = _are_logs(offset) or (_LOGGED.search(name or "") and not _are_round(offset))
    if is_logged or offset.min() < 0 or not np.ptp(offset[offset > 0]):
        return
    if _evidence_for_log(fit, offset) > (_CLEARLY_IF_ROUND if _are_round(offset) else _CLEARLY):
        remedy = setting("exposure", ...) if name is None else column_setting("exposure", name)
        yield (
            f"The offset runs from {offset.min():g} to {offset.max():g} and was added to the "
            f"predictor of {first} as it stands, but its log fits better. If it is a time at risk, "
            f"pass it as {remedy}, which takes the log."
        )


def _are_round(values: PerRow, digits: int = 2) -> bool:
    return bool(np.allclose(values, np.round(values, digits), rtol=1e-7, atol=0))


def _are_logs(values: PerRow) -> bool:
    """Whether they are those of round numbers, without being round themselves."""
    return bool(values.max() < 11 and _are_round(np.exp(values), 1) and not _are_round(values))


def _evidence_for_log(fit: RegressionFit, offset: PerRow) -> float:
    """Vuong's (1989) normal statistic, which holds also for counts that the family does not fit."""
    cells = fit.problem.cells
    change = np.zeros(len(cells.y))
    change[fit.cell_of_row] = np.log(offset.clip(min=offset[offset > 0].min() / 2)) - offset
    logged = cells._replace(offsets=(cells.offsets[0] + change, *cells.offsets[1:]))
    rival = fit.problem.with_data(pad(logged, fit.problem.data.shape)).refit([])
    own = fit.solution if fit.converged else fit.problem.refit([])  # It may have been cut short.
    if not np.isfinite([own.value, rival.value]).all():
        return np.inf if np.isfinite(rival.value) else 0.0

    weight = fitted_weight(fit.family, cells)

    def terms(cells: GroupedData, x: Vector) -> PerCell:
        family = fit.family.given(cells.row)
        values = rowwise(derivatives.observed, family, cells.y, cells.predictors(x))[0]
        return np.where(weight > 0, values, 0.0)

    gain = terms(logged, rival.x) - terms(cells, own.x)
    # Where the covariates absorb either offset, the gains are rounding, which the floor outweighs.
    return float(weight @ gain / np.sqrt(weight @ gain**2 + 1e-4))
