"""The drop-one-term table."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from capjax.inference.hypotheses import warn_if_robust
from capjax.inference.intervals import chi_squared_p
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.odds import population_size
from capjax.problems.design import DenseDesign
from capjax.problems.regression.data import GroupedData, pad
from capjax.problems.regression.likelihood import fitted_weight
from capjax.solvers.status import CONCLUSIVE
from capjax.tables.designs import FormulaDesign
from capjax.tables.scaling import orthonormalize


class _Row(NamedTuple):
    n_free: int
    llf: float
    estimate: float
    status: str
    inflation: float = 1.0  # Of the term's variance, by the weights for gaps.


def drop1(fit: PopulationFit) -> pd.DataFrame:
    """Refit without each term that no other contains, and test each refit against the whole."""
    fit.require("cannot be tested")
    warn_if_robust("drop1", "cj.wald_test", fit)
    cells = fit.cells
    weight = fitted_weight(fit.family, cells) if fit.in_likelihood.any() else cells.weight
    whole = _Row(fit.dim, float(fit.solution.value), fit.size.estimate, str(fit.status))
    models = {("", "(none)"): whole}
    row_of_cell = np.unique(fit.cell_of_row, return_index=True)[1]
    for m, (parameter, design) in enumerate(fit.rows.designs.items()):
        matrix = design.build(fit.rows.frame)[:, row_of_cell]
        for term in _droppable(design):
            kept = np.delete(matrix, design.terms[term], axis=0)
            whitened = DenseDesign(orthonormalize(kept, weight).whitening.T @ kept)
            designs = (*cells.designs[:m], whitened, *cells.designs[m + 1 :])
            if any(design.width for design in designs):
                found = _refit(fit, cells._replace(designs=designs))
                names = [(parameter, design.names[j]) for j in design.terms[term]]
                models[parameter, term] = found._replace(inflation=_inflation(fit, names))
    index = pd.MultiIndex.from_tuples(models, names=["parameter", "term"])
    table = pd.DataFrame(models.values(), index=index)
    df = whole.n_free - table.n_free
    statistic = (2 * (whole.llf - table.llf)).clip(lower=0).where(df > 0) / table.inflation
    charged = table.n_free + fit.added_by_gaps - df * (table.inflation - 1)
    columns = {
        "df": df,
        "llf": table.llf,
        "aic": 2 * charged - 2 * table.llf,
        "statistic": statistic,
        "p_value": list(map(chi_squared_p, statistic, df)),
    }
    return pd.DataFrame(columns).join(table[["estimate", "status"]])


def _inflation(fit: PopulationFit, names: list[tuple[str, str]]) -> float:
    """Return the mean factor by which gaps widen these coefficients (Rao and Scott, 1981)."""
    if fit.rows.gaps is None:
        return 1.0
    inverse = fit.inverse_information("observed")
    basis = fit.basis[fit.coordinates.index.get_indexer(names)]
    plain, whole = (basis @ matrix @ basis.T for matrix in (inverse, fit.model_based(inverse)))
    if not (np.isfinite(plain).all() and plain.any()):
        return 1.0
    return float(np.trace(np.linalg.pinv(plain) @ whole) / np.linalg.matrix_rank(plain))


def _droppable(design: FormulaDesign) -> Iterator[str]:
    """Yield the terms that no other term contains."""
    factors = list(map(set, design.side.terms))
    for label, own in zip(design.terms, factors, strict=True):
        if own and not any(own < other for other in factors):
            yield label


def _refit(fit: PopulationFit, cells: GroupedData) -> _Row:
    problem = fit.problem.with_data(pad(cells))
    end = problem.refit([])
    status = problem.diagnose(end).status
    llf = float(end.value) if status in CONCLUSIVE else math.nan
    return _Row(
        len(end.x), llf, float(population_size(problem, end)) + fit.outside_cells, str(status)
    )
