"""The sampler of a population's bootstrap, whose replicates hold cells that the data did not."""

from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial

from capjax.families.family import is_costly
from capjax.families.rowwise import SERIES_BLOCK
from capjax.problems.protocol import WarmStart
from capjax.problems.regression.data import GroupedData, PaddedData, batch_widths, pad
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import RegressionProblem
from capjax.resampling.grid import grid_shape, on_grid, with_slot_weights
from capjax.resampling.rows import bytes_of_cells
from capjax.resampling.run import Batch
from capjax.resampling.streams import CellCounts, Resampler
from capjax.resampling.walker import WalkerTable, pick
from capjax.runtime.compiling import round_up
from capjax.runtime.devices import on_every_device
from capjax.typing import Array, Flag, Index, Integer, Mask, PerCell, Starts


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
        self._spec = spec = replace(spec, constant=_constant_predictors(patterns))
        self._patterns = patterns
        self._source = source
        self._start = start
        self._widths = batch_widths(patterns, keep_single=True)
        if source.by_unit:
            draw = _DrawUnits(round_up(source.size.likely_most, least=64, steps=16))
            if start.covariance is None or is_costly(spec.family):
                draw = replace(draw, n_merged=_merged_capacity(source))
            capacity = draw.n_merged or draw.n_units
            order = np.argsort(patterns.predictors(start.x)[0])
            data = pad(patterns.take(order), (round_up(len(order), least=1024), self._widths))
            self._data = data._replace(cells=jax.tree.map(_or_constant, patterns, data.cells))
            shared = Partial(draw, spec, self._data, source.table.relabelled(np.argsort(order)))
            self._shared = on_every_device(shared, mesh)
        else:
            self._shape = grid_shape(spec.family, source, self._widths)
            capacity = self._shape.columns * (1 + self._shape.depth // 4)
        self.bytes_each = bytes_of_cells(spec.family, capacity, self._widths)

    def inputs(self, low: int, high: int) -> Batch:
        draws: object
        if self._source.by_unit:
            data = self._data
            apply = self._shared
            draws = self._source.streams(low, high)
        else:
            drawn = self._source.tally(low, high)
            problem, draws = on_grid(self._spec, self._patterns, drawn, self._shape, self._widths)
            data = problem.data
            apply = Partial(with_slot_weights, problem)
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
        return replicate_cells(self._patterns, self._source.tally(i, i + 1))


def replicate_cells(patterns: GroupedData, drawn: CellCounts) -> GroupedData:
    """The cells of the tally of one replicate."""
    cells = patterns.take(drawn.pattern)
    return cells._replace(y=drawn.y, weight=drawn.counts[0] * cells.weight)


def _constant_predictors(patterns: GroupedData) -> tuple[int, ...]:
    """The further parameters that have an intercept alone."""
    further = enumerate(zip(patterns.designs, patterns.offsets, strict=True))
    return tuple(a for a, parts in further if a and all(map(_is_constant, parts)))


def _is_constant(values: Array) -> bool:
    return bool((values == values[..., :1]).all())


def _merged_capacity(source: Resampler) -> int | None:
    """For the distinct cells of a draw; or None if they are hardly fewer than its units."""
    mean = float(-np.expm1(-source.size.mean * source.law.probability).sum())
    capacity = round_up(int(mean + 4 * np.sqrt(mean)), least=SERIES_BLOCK, steps=8)
    capacity = SERIES_BLOCK * -(-capacity // SERIES_BLOCK)
    return capacity if capacity < source.size.likely_most else None


@dataclass(frozen=True)
class _DrawUnits:
    """Draws into a fixed capacity. A draw is incomplete if it overflows or has a unit in a tail.

    Where a refit makes many passes or dear ones, it pays to sort the units and merge equal ones.
    The patterns are in the order of their first predictor, so neighbours have equally long sums.
    """

    n_units: int
    n_merged: int | None = None

    def __call__(
        self,
        spec: RegressionSpec,
        patterns: PaddedData,
        table: WalkerTable,
        stream: tuple[Integer, Integer],
    ) -> tuple[RegressionProblem, Flag]:
        seed, size = stream
        pattern, y = table.draw(seed, self.n_units)
        real = jnp.arange(self.n_units) < size
        complete = (size <= self.n_units) & ~(real & (y < 0)).any()
        y, count = jnp.abs(y), real.astype(float)
        if self.n_merged:
            pattern, y, count, size = _merged(pattern, y, real, self.n_merged)
            complete &= size <= self.n_merged
        cells = jax.tree.map(partial(_gathered, pattern), patterns.cells)
        cells = cells._replace(y=y.astype(float), weight=count * cells.weight)
        data = PaddedData(cells, jnp.minimum(size, len(y)), patterns.used)
        return RegressionProblem(spec, data), complete


def _merged(
    pattern: Index, y: Array, real: Mask, capacity: int
) -> tuple[Index, Array, PerCell, Integer]:
    """The patterns, counts and units of the distinct cells, and how many those are."""
    key = pattern.astype(jnp.int64) << 32 | y
    key = jnp.sort(jnp.where(real, key, key.max()), stable=False)  # The real units stay in front.
    is_first = jnp.diff(key, prepend=-1) > 0
    cell = jnp.cumsum(is_first) - 1
    distinct = jnp.full(capacity, key[0]).at[cell].set(key, mode="drop")
    units = jnp.zeros(capacity).at[cell].add(real.astype(float), mode="drop")
    return (distinct >> 32).astype(pattern.dtype), distinct & 0xFFFFFFFF, units, is_first.sum()


def _gathered(pattern: Index, values: Array) -> Array:
    """Each unit's values, from those of the patterns; or from one that all patterns share."""
    *rows, count = values.shape
    if count == 1:
        return jnp.broadcast_to(values, (*rows, len(pattern)))
    first = jnp.arange(0, values.size, count, dtype=pattern.dtype).reshape(*rows, 1)
    return pick(values.ravel(), first + pattern)


def _or_constant(real: Array, with_padding: Array) -> Array:
    """One value in place of many equal ones, such as absent offsets, which saves a gather."""
    return with_padding[..., :1] if _is_constant(real) else with_padding
