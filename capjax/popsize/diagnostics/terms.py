"""The drop-one-term table."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from capjax.errors import InputError
from capjax.families.moments import unit_log_likelihood
from capjax.inference.hypotheses import chi_squared_p
from capjax.popsize.odds import population, probe
from capjax.problems.regression.data import GroupedData, pad
from capjax.problems.regression.problem import CONCLUSIVE, fit_best
from capjax.runtime.rowwise import rowwise
from capjax.solvers.control import Control
from capjax.solvers.status import Status
from capjax.tables.designs import Design
from capjax.tables.scaling import orthonormalize

if TYPE_CHECKING:
    from capjax.popsize.result import PopsizeResult


class _Model(NamedTuple):
    n_free: int
    llf: float
    estimate: float
    status: str


def drop1(fit: PopsizeResult) -> pd.DataFrame:
    """Refit without each term in turn, and test the loss by the likelihood ratio.

    The index is (parameter, term), after a first row for the whole model. The columns are `df`,
    `llf`, `aic`, `statistic`, `p_value`, the `estimate` of N and the refit's `status`. Intercepts
    stay, and so does a term that is part of an interaction. The refits of a penalised fit are
    penalised too, and are compared by the plain likelihood at their estimates.

    >>> fit = cj.estimate_popsize("contacts ~ sex + region", cj.datasets.register())
    >>> fit.drop1().df.loc["lam"].to_dict()
    {'sex': 1, 'region': 2}
    """
    if fit.status not in CONCLUSIVE:
        raise InputError(f"A fit with the status {fit.status} cannot be tested. {fit.message}")
    layout, cells = fit._layout, fit._layout.cells
    weight = cells.weight * fit.family.fit_window.holds(cells.y)
    whole = _Model(
        fit.n_free, _plain_llf(fit, cells, fit._fit.x), fit.popsize.estimate, str(fit.status)
    )
    models = {("", "(none)"): whole}
    row_of_cell = np.unique(layout.cell_of_row, return_index=True)[1]
    for m, (parameter, design) in enumerate(layout.sample.designs.items()):
        matrix = design.build(layout.sample.frame)[:, row_of_cell]
        for term in _droppable(design):
            kept = np.delete(matrix, design.terms[term], axis=0)
            kept = orthonormalize(kept, weight).whitening.T @ kept
            designs = (*cells.designs[:m], kept, *cells.designs[m + 1 :])
            if any(map(len, designs)):
                models[parameter, term] = _refit(fit, cells._replace(designs=designs))
    index = pd.MultiIndex.from_tuples(models, names=["parameter", "term"])
    table = pd.DataFrame(models.values(), index=index)
    df = whole.n_free - table.n_free
    statistic = (2 * (whole.llf - table.llf)).clip(lower=0).where(df > 0)
    columns = {
        "df": df,
        "llf": table.llf,
        "aic": 2 * table.n_free - 2 * table.llf,
        "statistic": statistic,
        "p_value": list(map(chi_squared_p, statistic, df)),
    }
    return pd.DataFrame(columns).join(table[["estimate", "status"]])


def _droppable(design: Design) -> Iterator[str]:
    """The terms that no other term contains."""
    factors = [{factor.expr for factor in term.factors} for term in design.side.terms]
    for label, own in zip(design.terms, factors, strict=True):
        if own != {"1"} and not any(own < other for other in factors):
            yield label


def _refit(fit: PopsizeResult, cells: GroupedData) -> _Model:
    found = fit_best(replace(fit._spec, control=Control()), pad(cells))
    status = Status.from_code(found.status)
    size = float(population(cells.weight, found.status, *probe(fit.family, cells, found)[:2]))
    llf = _plain_llf(fit, cells, found.x) if status in CONCLUSIVE else math.nan
    return _Model(len(found.x), llf, size, str(status))


def _plain_llf(fit: PopsizeResult, cells: GroupedData, x: np.ndarray) -> float:
    cells = cells.take(fit.family.fit_window.holds(cells.y) & (cells.weight > 0))
    values = rowwise(unit_log_likelihood, fit.family, cells.y, cells.predictors(x))
    return float(cells.weight @ values)
