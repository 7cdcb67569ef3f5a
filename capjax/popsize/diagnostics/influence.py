"""What changes when one unit is left out."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from jax.sharding import Mesh

from capjax.errors import BoundaryWarning, ConvergenceWarning, InputError, choose, warn
from capjax.families import derivatives
from capjax.families.family import Family
from capjax.inference.covariance import invert
from capjax.popsize.diagnostics.residuals import (
    by_row,
    cooks_distances,
    deletion_pull,
    leverages,
    predictor_covariances,
)
from capjax.popsize.odds import population, probe
from capjax.problems.regression.data import PaddedData, pad
from capjax.problems.regression.diagnosis import flat_directions
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import CONCLUSIVE, Fitted, default_starts, fit_best
from capjax.resampling.cells import Refit, WarmStart, refit
from capjax.runtime.batching import Batcher
from capjax.runtime.compiling import round_up
from capjax.runtime.devices import Devices, local_mesh, replicate
from capjax.runtime.progress import run_with_progress
from capjax.solvers.control import Control
from capjax.solvers.status import Status
from capjax.tables.frames import describe_rows
from capjax.tables.merging import distinct_rows

if TYPE_CHECKING:
    from capjax.popsize.result import PopsizeResult

_LONGEST_SINGLE_STEP = 0.1
"""A single step is trusted while it moves the unit's own linear predictors less than this."""


@dataclass(frozen=True, repr=False, eq=False)
class Influence:
    """The influence of one unit in each row. Every field has the data's index.

    Attributes:
        leverage: The diagonal of the hat matrix; a frame if there are several parameters. Over all
            units it sums to the number of coefficients.
        cooks_distance: How far the coefficients move without the unit, in standard errors squared
            and per coefficient (Cook, 1977).
        dfbeta: The coefficients, less their values without the unit.
        dfpopsize: N, less its value without the unit: minus infinity if that is infinite.
    """

    leverage: pd.Series | pd.DataFrame
    cooks_distance: pd.Series
    dfbeta: pd.DataFrame
    dfpopsize: pd.Series

    def __repr__(self) -> str:
        size = np.nan_to_num(np.abs(self.dfpopsize.to_numpy()), nan=-1.0)
        table = pd.concat([self.dfpopsize, self.cooks_distance], axis=1)
        first = table.iloc[np.argsort(-size, kind="stable")[:5]]
        return f"Influence of {len(table):,} rows. Those that change N most:\n{first}"


def influence(
    fit: PopsizeResult,
    method: str = "exact",
    *,
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Influence:
    """Leverages, Cook's distances, and the change in the coefficients and N without each unit.

    From a row with a frequency weight one unit is taken; a row with a prior weight goes whole.

    Args:
        method: "exact" refits once for each distinct row, so its cost grows with their square.
            "one_step" takes one Newton step and treats N as linear in it, at a cost in proportion
            to the rows; it still refits the few rows for which that step is long.
        batch_size: As in `bootstrap`.
        devices: As in `bootstrap`.
        progress: As in `bootstrap`.

    >>> fit = cj.estimate_popsize("y ~ 1", {"y": [1, 2, 3], "n": [50, 20, 5]}, weights="n")
    >>> fit.influence().dfpopsize.round(2).tolist()
    [3.15, 0.1, -3.18]
    """
    exact = choose("method", method, ("exact", "one_step")) == "exact"
    if fit.status not in CONCLUSIVE:
        raise InputError(f"A fit with the status {fit.status} has no influence. {fit.message}")
    layout, mesh, weight = fit._layout, local_mesh(devices), fit._weight_each
    of_row, first = distinct_rows([layout.cell_of_row, weight], len(weight))
    deletions = _Deletions(fit, layout.cell_of_row[first], weight[first], mesh, batch_size)
    dfbeta, dfpopsize = deletions.one_step()
    chosen = np.flatnonzero(deletions.matters if exact else deletions.far)
    if chosen.size:
        task = deletions.batched if exact and deletions.regular else deletions.one_by_one
        done = run_with_progress(
            lambda low, high: task(chosen[low:high]),
            len(chosen),
            deletions.batcher.call_size if task == deletions.batched else 16,
            mesh,
            progress,
            unit="row",
        )
        dfbeta[chosen], dfpopsize[chosen] = np.nan, np.nan  # Ctrl-C leaves the rest unknown.
        finished = chosen[: len(done.dfpopsize)]
        dfbeta[finished], dfpopsize[finished] = done
    dfbeta[:, fit._unidentified()] = np.nan
    _announce(fit, dfpopsize[of_row])
    return Influence(
        by_row(fit, leverages(fit), "leverage"),
        by_row(fit, cooks_distances(fit), "cooks_distance"),
        pd.DataFrame(dfbeta[of_row], index=layout.sample.frame.index, columns=layout.index),
        by_row(fit, dfpopsize[of_row], "dfpopsize"),
    )


class Changes(NamedTuple):
    """For each deletion, the fit's values less those without the unit."""

    dfbeta: np.ndarray
    dfpopsize: np.ndarray


class _Deletions:
    """The distinct ways to leave one unit out: each takes `weight` from a `cell`."""

    def __init__(
        self,
        fit: PopsizeResult,
        cell: np.ndarray,
        weight: np.ndarray,
        mesh: Mesh,
        batch_size: int | None,
    ) -> None:
        self._fit, self._cell, self._weight = fit, cell, weight
        self._cells = cells = fit._layout.cells
        self._spec = replace(fit._spec, control=Control())
        self.regular = fit.converged and fit._spec.penalty is None
        self.matters = fit.family.fit_window.holds(cells.y[cell]) & (weight > 0)

        # The changes are tiny, so they are measured from the maximum itself: one step further.
        last = fit._fit.direction if fit.converged else np.zeros_like(fit._fit.x)
        self._slope = fit._size_gradient(cells, fit._odds_slopes)
        self._x, self._size = fit._fit.x + last, fit.popsize.estimate + self._slope @ last

        def own(values: np.ndarray) -> np.ndarray:
            return np.where(self.matters, values[cell].T * weight, 0.0).T

        covariance = invert(fit._fit.information, fit._estimate.flat)
        spread = predictor_covariances(fit, covariance)[cell]
        self._information = own(fit._in_likelihood(_unit_information))
        pull = deletion_pull(spread, self._information, own(fit._unit_scores))
        self._columns = np.vstack(cells.designs).T[cell]
        self._steps = (self._columns * pull[:, fit._owner]) @ covariance
        self._moves = np.einsum("dab,db->da", spread, pull)
        self.far = self.matters & ~(abs(self._moves).max(axis=1) < _LONGEST_SINGLE_STEP)

        widths = [4 * -(-max(len(design), 1) // 4) for design in cells.designs]
        capacity = round_up(len(cells.y), least=128, steps=8)
        bytes_each = 8 * (capacity * (sum(widths) + 4 * len(widths)) + sum(widths) ** 2)
        self.batcher = Batcher(_refit_without, self._spec, mesh, bytes_each, batch_size)
        self._data = pad(cells, (capacity, widths))
        self._shared = replicate(self._data, mesh)

    def one_step(self) -> Changes:
        """One Newton step for every deletion. It is exact for a unit outside the likelihood."""
        fit, cell = self._fit, self._cell
        dfbeta = self._steps @ fit._layout.basis.T
        if not math.isfinite(self._size):
            return Changes(dfbeta, np.full(len(cell), np.nan))
        slopes = np.column_stack(fit._odds_slopes)[cell]
        own = np.where(self._weight > 0, 1 + fit._odds[cell] - (slopes * self._moves).sum(1), 0.0)
        return Changes(dfbeta, self._weight * own + self._steps @ self._slope)

    def batched(self, chosen: np.ndarray) -> Changes:
        """Refit on the device, by quasi-Newton steps from where the single step ends."""
        used, owner, steps = self._data.used, self._fit._owner, self._steps[chosen]
        columns = self._columns[chosen]
        own = self._information[chosen][:, owner[:, None], owner]
        rest = self._fit._fit.information - own * columns[:, :, None] * columns[:, None, :]
        length = np.sqrt(abs(np.einsum("da,dab,db->d", steps, rest, steps)))
        starts = np.zeros((len(chosen), len(used)))
        starts[:, used] = self._x - steps
        anchors = WarmStart(
            starts,
            np.array([self._data.expand(invert(information)) for information in rest]),
            np.maximum(1e-8 * length, 1e-12),
        )
        found = self.batcher(self._shared, (self._cell[chosen], self._weight[chosen], anchors))
        dfbeta = (self._x - found.x[:, used]) @ self._fit._layout.basis.T
        dfpopsize = self._size - found.population
        if (again := np.isnan(found.population)).any():
            dfbeta[again], dfpopsize[again] = self.one_by_one(chosen[again])
        return Changes(dfbeta, dfpopsize)

    def one_by_one(self, chosen: np.ndarray) -> Changes:
        """Refit as the data were fitted, which alone can tell a boundary or carry a penalty."""
        dfbeta, dfpopsize = zip(*map(self._careful, chosen), strict=True)
        return Changes(np.array(dfbeta), np.array(dfpopsize))

    def _careful(self, deletion: int) -> tuple[np.ndarray, float]:
        family, data, basis = self._fit.family, self._fit._layout.data, self._fit._layout.basis
        weight = data.cells.weight.copy()
        weight[self._cell[deletion]] -= self._weight[deletion]
        data = data._replace(cells=data.cells._replace(weight=weight))
        cells, unknown = data.trimmed(), (np.full(len(basis), np.nan), math.nan)
        if not cells.weight[family.fit_window.holds(cells.y)].any():
            return unknown
        near = [self._x] if self._fit.converged else []  # A boundary is too flat to start from.
        starts = itertools.chain(near, default_starts(family, cells))
        found = fit_best(self._spec, data, starts, enough=CONCLUSIVE)
        status = Status.from_code(found.status)
        if status not in CONCLUSIVE:
            return unknown
        if status is Status.CONVERGED:
            found = found._replace(x=found.x + found.direction)
        size = float(population(cells.weight, found.status, *probe(family, cells, found)[:2]))
        change = float(self._size) - size if math.isfinite(self._size) else math.nan
        return _with_limits(basis @ (self._x - found.x), basis, found), change


def _with_limits(dfbeta: np.ndarray, basis: np.ndarray, found: Fitted) -> np.ndarray:
    """Infinite changes where the refit's coefficients diverge, and NaN where it has lost them."""
    if (flat := flat_directions(found)) is None:
        return dfbeta
    scale, heading = np.linalg.norm(basis, axis=1), basis @ found.direction
    lost = np.linalg.norm(basis @ flat, axis=1) > 1e-4 * scale
    moving = abs(heading) > 1e-4 * scale * np.linalg.norm(found.direction)
    diverging = moving & (found.status == Status.BOUNDARY.code)
    return np.where(lost, np.where(diverging, np.copysign(np.inf, -heading), np.nan), dfbeta)


def _unit_information(family: Family, y: Array, eta: derivatives.Eta) -> derivatives.Matrix:
    return derivatives.observed(family, y, eta)[2]


def _refit_without(
    spec: RegressionSpec, data: PaddedData, deletion: tuple[Any, Any, WarmStart]
) -> Refit:
    cell, weight, anchor = deletion
    cells = data.cells._replace(weight=data.cells.weight.at[cell].add(-weight))
    return refit(spec, data._replace(cells=cells), anchor)


def _announce(fit: PopsizeResult, dfpopsize: np.ndarray) -> None:
    index = fit._layout.sample.frame.index
    if not math.isfinite(fit.popsize.estimate):
        warn("This fit has no finite N, so every dfpopsize is NaN.", BoundaryWarning)
        return
    if (infinite := np.isinf(dfpopsize)).any():
        warn(
            f"N is infinite without one unit of {describe_rows(index, infinite)}. The estimate "
            "rests on that single unit, and its dfpopsize is minus infinity. Merge sparse levels, "
            'or refit with penalty="jeffreys".',
            BoundaryWarning,
        )
    if (failed := np.isnan(dfpopsize)).any():
        warn(
            f"No refit determines N without one unit of {describe_rows(index, failed)}. Their "
            "dfpopsize is NaN.",
            ConvergenceWarning,
        )
