"""The sampler of a population's bootstrap, whose replicates hold cells that the data did not."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial

from capjax.problems.protocol import WarmStart
from capjax.problems.regression.data import GroupedData, PaddedData, batch_widths, pad
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import RegressionProblem
from capjax.resampling.rows import bytes_of_cells, reweighted
from capjax.resampling.run import Batch
from capjax.resampling.streams import CellCounts, Resampler
from capjax.resampling.walker import WalkerTable, pick
from capjax.runtime.compiling import padded, round_up
from capjax.runtime.devices import on_every_device
from capjax.typing import Array, Flag, Index, Integer, Starts


class CellSampler:
    """Few cells are drawn on the host as weights; many are drawn on the device, unit by unit.

    Args:
        patterns: The cells that the source's patterns index. `weight` is that of one unit.
        start: The same for every replicate.
    """

    def __init__(
        self,
        spec: RegressionSpec,
        patterns: GroupedData,
        source: Resampler,
        start: WarmStart,
        mesh: Mesh,
    ) -> None:
        self._spec = spec
        self._patterns = patterns
        self._source = source
        self._start = start
        self._widths = batch_widths(patterns, keep_single=True)
        if source.by_unit:
            self._capacity = round_up(source.size.likely_most, least=64, steps=16)
            data = pad(patterns, (round_up(len(patterns.y), least=1024), self._widths))
            self._data = data._replace(cells=jax.tree.map(_or_constant, patterns, data.cells))
            shared = Partial(_DrawUnits(self._capacity), spec, self._data, source.table)
            self._shared = on_every_device(shared, mesh)
        else:
            self._capacity = round_up(source.likely_cells, least=32, steps=2)
        self.bytes_each = bytes_of_cells(spec.family, self._capacity, self._widths)

    def inputs(self, low: int, high: int) -> Batch:
        draws: object
        if self._source.by_unit:
            data = self._data
            apply = self._shared
            draws = self._source.streams(low, high)
        else:
            cells, weights = self._cells(self._source.tally(low, high))
            capacity = round_up(len(cells.y), least=self._capacity, steps=2)
            data = pad(cells, (capacity, self._widths))
            apply = Partial(reweighted, RegressionProblem(self._spec, data))
            draws = padded(weights, len(weights), capacity)
        x, covariance, tolerance = self._start
        covariance = None if covariance is None else data.expand(covariance, axes=2)
        start = jax.tree.map(
            lambda value: np.broadcast_to(value, (high - low, *np.shape(value))),
            WarmStart(data.expand(x), covariance, tolerance),
        )
        return Batch(apply, draws, start, data.used)

    def replay(self, i: int) -> tuple[RegressionProblem, Starts]:
        return RegressionProblem(self._spec, pad(self.cells(i))), [self._start.x]

    def cells(self, i: int) -> GroupedData:
        """Those of replicate i."""
        cells, weights = self._cells(self._source.tally(i, i + 1))
        return cells._replace(weight=weights[0])

    def _cells(self, drawn: CellCounts) -> tuple[GroupedData, Array]:
        cells = self._patterns.take(drawn.pattern)._replace(y=drawn.y)
        return cells, drawn.counts * cells.weight


@dataclass(frozen=True)
class _DrawUnits:
    """Draws into a fixed capacity. A draw is incomplete if it overflows or has a unit in a tail."""

    capacity: int

    def __call__(
        self,
        spec: RegressionSpec,
        patterns: PaddedData,
        table: WalkerTable,
        stream: tuple[Integer, Integer],
    ) -> tuple[RegressionProblem, Flag]:
        seed, size = stream
        pattern, y = table.draw(seed, self.capacity)
        real = jnp.arange(self.capacity) < size
        cells = jax.tree.map(partial(_gathered, pattern), patterns.cells)
        cells = cells._replace(
            y=jnp.abs(y).astype(float), weight=jnp.where(real, cells.weight, 0.0)
        )
        data = PaddedData(cells, jnp.minimum(size, self.capacity), patterns.used)
        return RegressionProblem(spec, data), (size <= self.capacity) & ~(real & (y < 0)).any()


def _gathered(pattern: Index, values: Array) -> Array:
    """Each unit's values, from those of the patterns; or from one that all patterns share."""
    *rows, count = values.shape
    if count == 1:
        return jnp.broadcast_to(values, (*rows, len(pattern)))
    first = jnp.arange(0, values.size, count, dtype=pattern.dtype).reshape(*rows, 1)
    return pick(values.ravel(), first + pattern)


def _or_constant(real: Array, with_padding: Array) -> Array:
    """One value in place of many equal ones, such as absent offsets, which saves a gather."""
    return with_padding[..., :1] if (real == real[..., :1]).all() else with_padding
