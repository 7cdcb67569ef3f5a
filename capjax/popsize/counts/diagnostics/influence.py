"""What leaving out one unit does to the coefficients and to N."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jax.tree_util import Partial

from capjax.errors import BoundaryWarning, ConvergenceWarning, choose, warn
from capjax.inference.influence import Influence, by_row, deletions, leverages
from capjax.inference.matrices import invert
from capjax.popsize.counts.diagnostics.residuals import cooks_distances, parameter_columns
from capjax.popsize.counts.fit import SIZE, PopulationFit, size_gradient
from capjax.problems.protocol import WarmStart
from capjax.problems.regression.problem import RegressionProblem
from capjax.remedies import setting
from capjax.resampling.refits import Batch, Refitter, plan_refits
from capjax.resampling.rows import for_batches
from capjax.resampling.runs.run import Run
from capjax.runtime.batching import Footprint
from capjax.runtime.devices import on_every_device
from capjax.tables.frames import describe_rows
from capjax.tables.merging import distinct_rows
from capjax.typing import Array, Index, Integer, PerRow, Scalar, Starts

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
    """Leave out one unit of each row, by a refit or by one Newton step."""
    exact = choose("method", method, ("exact", "one_step")) == "exact"
    fit.require("has no influence")
    of_row, first = distinct_rows([fit.cell_of_row, fit.rows.unit_weight], len(fit.cell_of_row))
    cell = fit.cell_of_row[first]
    weight = fit.rows.unit_weight[first]
    fitted = fit.in_likelihood[first]
    # The changes are tiny, so they are measured from the maximum itself: one step further.
    x = fit.solution.polished().x
    gradient = size_gradient(fit.cells, fit.odds_and_slopes[1])
    size = fit.size.estimate - fit.outside_cells + gradient @ (x - fit.solution.x)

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
        sampler = _Deletions(fit, cell[chosen], weight[chosen], steps[chosen], run)
        # A batch cannot tell a boundary or afford a costly term, so such fits go one by one.
        batched = exact and fit.converged and fit.problem.spec.has_cheap_gradients
        found = Refitter(fit.problem, fit.basis, sampler, run, SIZE).run(batched=batched)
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


def without_unit(
    problem: RegressionProblem, unit: tuple[Integer, Scalar]
) -> tuple[RegressionProblem, bool]:
    """Take a unit, given as its cell and weight, out of a problem, as a batch applies a draw."""
    cell, weight = unit
    total = problem.data.cells.weight
    is_own = total.__array_namespace__().arange(len(total)) == cell[..., None]
    return problem.reweighted(total - weight[..., None] * is_own), True


class _Deletions:
    """The sampler whose replicate i lacks a unit of `weight[i]` in `cell[i]`.

    A batch takes quasi-Newton steps from where `steps[i]`, the one-step estimate, ends.
    """

    def __init__(
        self, fit: PopulationFit, cell: Index, weight: Array, steps: Array, run: Run
    ) -> None:
        self._fit = fit
        self._units = cell, weight, steps
        self._x = fit.solution.polished().x
        padded, bare, bytes_each, cost = for_batches(fit.problem, without_unit, check_rank=False)
        covariances = 40 * len(padded.data.used) ** 2
        self.plan = plan_refits(run, Footprint(bytes_each, covariances, cost), len(self._x))
        self._data = (bare if self.plan.on_host else padded).data
        self._apply = Partial(without_unit, bare)
        if not self.plan.on_host:
            self._apply = on_every_device(Partial(without_unit, padded), run.mesh)

    def inputs(self, low: int, high: int) -> Batch:
        cell, weight, step = (values[low:high] for values in self._units)
        derivatives = self._fit.derivatives("observed")
        owner = derivatives.owner
        rows = derivatives.chain(np.ones_like(derivatives.score[cell]), cell)
        own = derivatives.working_weight[cell][:, owner[:, None], owner] * weight[:, None, None]
        rest = self._fit.solution.information - own * rows[:, :, None] * rows[:, None, :]
        length = np.sqrt(abs(np.einsum("da,dab,db->d", step, rest, step)))
        tolerance = np.maximum(1e-8 * length, 1e-12)
        start = WarmStart(self._x - step, np.array(list(map(invert, rest))), tolerance)
        return Batch(self._apply, (cell, weight), self._data.expand_start(start), self._data.used)

    def replay(self, i: int) -> tuple[RegressionProblem, Starts]:
        cell, weight, _ = self._units
        near = [self._x] if self._fit.converged else []  # A boundary is too flat to start from.
        return without_unit(self._fit.problem, (cell[i], weight[i]))[0], near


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
