"""What leaving out one unit does to the coefficients and to N."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from capjax.errors import BoundaryWarning, ConvergenceWarning, choose, warn
from capjax.inference.influence import Influence, by_row, deletions, leverages
from capjax.inference.matrices import invert
from capjax.popsize.counts.diagnostics.residuals import cooks_distances, parameter_columns
from capjax.popsize.counts.fit import SIZE, PopulationFit, size_gradient
from capjax.problems.protocol import WarmStart
from capjax.remedies import setting
from capjax.resampling.refits import Refitter, Replicates
from capjax.resampling.rows import DeletionSampler
from capjax.resampling.runs.run import Run
from capjax.tables.frames import describe_rows
from capjax.tables.merging import distinct_rows
from capjax.typing import Array, Index, PerRow

_LONGEST_SINGLE_STEP = 0.1  # One step is trusted while it moves the unit's own predictors less.


@dataclass(frozen=True, repr=False, eq=False)
class PopsizeInfluence(Influence):
    """An `Influence` whose `dfbeta` may come from refits.

    Attributes:
        dfpopsize: N, less its value without the unit: minus infinity if that is infinite.
    """

    dfpopsize: pd.Series

    def __repr__(self) -> str:
        size = np.nan_to_num(np.abs(self.dfpopsize.to_numpy()), nan=-1.0)
        table = pd.concat([self.dfpopsize, self.cooks_distance], axis=1)
        first = table.iloc[np.argsort(-size, kind="stable")[:5]]
        return f"Influence of {len(table):,} rows. Those that change N most:\n{first}"


def influence(fit: PopulationFit, method: str, run: Run) -> PopsizeInfluence:
    """See `PopsizeResult.influence`."""
    exact = choose("method", method, ("exact", "one_step")) == "exact"
    fit.require("has no influence")
    of_row, first = distinct_rows([fit.cell_of_row, fit.rows.unit_weight], len(fit.cell_of_row))
    cell = fit.cell_of_row[first]
    weight = fit.rows.unit_weight[first]
    fitted = fit.in_likelihood[first]
    # The changes are tiny, so they are measured from the maximum itself: one step further.
    x = fit.solution.polished().x
    gradient = size_gradient(fit.cells, fit.odds_and_slopes[1])
    size = fit.size.estimate + gradient @ (x - fit.solution.x)

    steps, changes, _ = deletions(fit, "observed", first)
    dfbeta = steps @ fit.basis.T
    dfpopsize: np.ndarray = np.full(len(first), np.nan)
    if math.isfinite(size):
        slopes = np.column_stack(fit.odds_and_slopes[1])[cell]
        own = np.where(weight > 0, 1 + fit.odds[cell] - (slopes * changes).sum(axis=1), 0.0)
        dfpopsize[:] = weight * own + steps @ gradient

    far = ~(np.abs(changes).max(axis=1) < _LONGEST_SINGLE_STEP)
    if (chosen := np.flatnonzero(fitted & (far | exact))).size:
        run = run._replace(total=len(chosen), noun="row")
        found = _refits(fit, cell[chosen], weight[chosen], steps[chosen], run, batched=exact)
        finished = chosen[: len(found.status)]
        dfbeta[chosen] = dfpopsize[chosen] = np.nan  # Ctrl-C leaves the rest unknown.
        dfbeta[finished] = fit.basis @ x - found.estimates()
        dfpopsize[finished] = size - found.statistic if math.isfinite(size) else np.nan
    dfbeta[:, fit.diagnosis.is_flat(fit.basis)] = np.nan
    _announce(fit, dfpopsize[of_row])
    return PopsizeInfluence(
        by_row(fit, leverages(fit), "leverage", parameter_columns(fit)),
        by_row(fit, cooks_distances(fit), "cooks_distance"),
        pd.DataFrame(dfbeta[of_row], index=fit.rows.index, columns=fit.coordinates.index),
        by_row(fit, dfpopsize[of_row], "dfpopsize"),
    )


def _refits(
    fit: PopulationFit, cell: Index, weight: Array, steps: Array, run: Run, *, batched: bool
) -> Replicates:
    """A batch takes quasi-Newton steps from where the single step ends.

    Those cannot tell a boundary or carry a penalty, so such fits are refitted one by one.
    """
    derivatives = fit.derivatives("observed")
    weights = derivatives.weight
    assert weights is not None
    owner = derivatives.owner
    x = fit.solution.polished().x

    def starts(low: int, high: int) -> WarmStart:
        step = steps[low:high]
        rows = derivatives.chain(np.ones((len(step), weights.shape[1])), cell[low:high])
        own = weights[cell[low:high]][:, owner[:, None], owner] * weight[low:high, None, None]
        rest = fit.solution.information - own * rows[:, :, None] * rows[:, None, :]
        length = np.sqrt(abs(np.einsum("da,dab,db->d", step, rest, step)))
        tolerance = np.maximum(1e-8 * length, 1e-12)
        return WarmStart(x - step, np.array(list(map(invert, rest))), tolerance)

    near = [x] if fit.converged else []  # A boundary is too flat to start from.
    sampler = DeletionSampler(fit.problem, cell, weight, near, starts, run.mesh)
    refitter = Refitter(fit.problem, fit.basis, sampler, run, SIZE)
    return refitter.run(batched=batched and fit.converged and fit.problem.spec.has_cheap_gradients)


def _announce(fit: PopulationFit, dfpopsize: PerRow) -> None:
    index = fit.rows.index
    if not math.isfinite(fit.size.estimate):
        warn("This fit has no finite N, so every dfpopsize is NaN.", BoundaryWarning)
        return
    if (infinite := np.isinf(dfpopsize)).any():
        warn(
            f"N is infinite without one unit of {describe_rows(index, infinite)}. The estimate "
            "rests on that single unit, and its dfpopsize is minus infinity. Merge sparse levels, "
            f"or refit with {setting('penalty', 'jeffreys')}.",
            BoundaryWarning,
        )
    if (failed := np.isnan(dfpopsize)).any():
        warn(
            f"No refit determines N without one unit of {describe_rows(index, failed)}. Their "
            "dfpopsize is NaN.",
            ConvergenceWarning,
        )
