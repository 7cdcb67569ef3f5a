"""The refits of a resampler's replicates: batched on the device, with the host for the odd one."""

import itertools
from dataclasses import replace

import jax
import numpy as np
from jax.sharding import Mesh

from capjax.popsize.odds import population, probe
from capjax.problems.regression.data import GroupedData, PaddedData, pad
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import CONCLUSIVE, default_starts, fit_best
from capjax.resampling.cells import Refit, WarmStart, refit_units, refit_weights
from capjax.resampling.streams import CellCounts, Resampler
from capjax.runtime.batching import Batcher
from capjax.runtime.compiling import padded, round_up
from capjax.runtime.devices import replicate
from capjax.solvers.control import Control
from capjax.solvers.status import Status


class Replicates:
    """Called with a range of replicate numbers, gives their `Refit`, without padding columns.

    Args:
        patterns: The cells that the urn's patterns index. `weight` is that of one unit.
    """

    def __init__(
        self,
        spec: RegressionSpec,
        patterns: GroupedData,
        anchor: WarmStart,
        resampler: Resampler,
        mesh: Mesh,
        batch_size: int | None = None,
    ) -> None:
        self._spec = spec = replace(spec, control=Control())
        self._patterns, self._start, self._resampler = patterns, anchor.x, resampler
        self._mesh = mesh
        self._widths = [1 if len(d) <= 1 else 4 * -(-len(d) // 4) for d in patterns.designs]
        if resampler.by_unit:
            self._capacity = round_up(resampler.size.likely_most, least=64, steps=16)
            data = pad(patterns, (round_up(len(patterns.y), least=1024), self._widths))
            data = data._replace(cells=jax.tree.map(_or_constant, patterns, data.cells))
            self._shared = replicate((data, _expanded(anchor, data), resampler.table), mesh)
            function, settings = refit_units, (spec, self._capacity)
        else:
            self._capacity = round_up(resampler.likely_cells, least=32, steps=2)
            function, settings = refit_weights, spec  # type: ignore[assignment]
        bytes_each = 8 * self._capacity * (sum(self._widths) + 4 * len(self._widths))
        self.batcher = Batcher(function, settings, mesh, bytes_each, batch_size)

    def __call__(self, low: int, high: int) -> Refit:
        if self._resampler.by_unit:
            used = np.asarray(self._shared[0].used)
            result = self.batcher(self._shared, self._resampler.streams(low, high))
        else:
            used, result = self._by_weights(self._resampler.tally(low, high))
        result = result._replace(x=result.x[:, used])
        for i in np.flatnonzero(np.isnan(result.population)).tolist():
            redone = self._on_host(self._resampler.tally(low + i, low + i + 1))
            for field, value in zip(result, redone, strict=True):
                field[i] = value
        return result

    def _cells(self, tally: CellCounts) -> tuple[GroupedData, np.ndarray]:
        cells = self._patterns.take(tally.pattern)._replace(y=tally.y)
        return cells, tally.counts * cells.weight

    def _by_weights(self, tally: CellCounts) -> tuple[np.ndarray, Refit]:
        cells, weights = self._cells(tally)
        capacity = round_up(len(tally.y), least=self._capacity, steps=2)
        data = pad(cells, (capacity, self._widths))
        shared = data, WarmStart(data.expand(self._start))
        return data.used, self.batcher(shared, padded(weights, len(weights), capacity))

    def _on_host(self, tally: CellCounts) -> Refit:
        """Fit one replicate as the original data were fitted, with further starts if need be."""
        family = self._spec.family
        cells, weights = self._cells(tally)
        cells = cells._replace(weight=weights[0])
        if not family.fit_window.holds(cells.y).any():
            return Refit(np.nan, np.nan, np.nan, Status.INVALID_DATA.code)
        starts = itertools.chain([self._start], default_starts(family, cells))
        fit = fit_best(self._spec, pad(cells), starts, enough=CONCLUSIVE)
        here, beyond, _ = probe(family, cells, fit)
        return Refit(
            fit.x, population(cells.weight, fit.status, here, beyond), fit.value, fit.status
        )


def _expanded(anchor: WarmStart, data: PaddedData) -> WarmStart:
    covariance = None if anchor.covariance is None else data.expand(anchor.covariance)
    return WarmStart(data.expand(anchor.x), covariance, anchor.tolerance)


def _or_constant(real: np.ndarray, roomy: np.ndarray) -> np.ndarray:
    """One value in place of many equal ones, such as absent offsets, which saves a gather."""
    return roomy[..., :1] if (real == real[..., :1]).all() else roomy
