"""Many cells, which compiled code draws unit by unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial

from capjax.families.family import is_costly
from capjax.families.rowwise import SERIES_BLOCK
from capjax.problems.protocol import WarmStart
from capjax.problems.regression.data import GroupedData, PaddedData, pad
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import RegressionProblem
from capjax.resampling.multinomial import WalkerTable, pick
from capjax.resampling.streams import Resampler
from capjax.runtime.batching import selected
from capjax.runtime.compiling import round_up
from capjax.runtime.devices import on_every_device, split_among
from capjax.typing import Array, Flag, Index, Integer, Mask, PerCell


class ByUnit:
    """The layout of replicates that are shorter as lists of units than as weights on all cells.

    Where a refit makes many passes or dear ones, it pays to sort the units and merge equal ones.
    The patterns are put in the order of their first predictor, so that neighbours' sums over the
    support are equally long.

    Args:
        ahead: Whether a program of its own draws the units, so that several layouts can share them.
            Otherwise the refit's program does, and never stores them.
    """

    host_bytes = 0

    def __init__(
        self,
        spec: RegressionSpec,
        patterns: GroupedData,
        source: Resampler,
        widths: Sequence[int],
        start: WarmStart,
        mesh: Mesh,
        *,
        ahead: bool = False,
    ) -> None:
        likely = source.size.likely_most
        steps = 16 if likely < 4096 else 32  # Padding costs a long sample more than compiling does.
        self._draw_units = _DrawUnits(round_up(likely, least=64, steps=steps))
        self._is_sorted = start.covariance is None or is_costly(spec.family)
        self._n_merged = _merged_capacity(source) if self._is_sorted else None
        self._spec = spec
        self._patterns = patterns
        self._padded = round_up(len(patterns.y), least=1024), widths
        self._start = start
        self._source = source
        self._mesh = mesh
        self._ahead = ahead
        self.capacity = self._n_merged or self._draw_units.capacity
        cells = round_up(len(source.law.y), least=1024)
        self.shape = self._draw_units, self._is_sorted, self._n_merged, self._padded[0], cells

    def draw(self, low: int, high: int) -> object:
        """Return these replicates' streams; or, if drawn ahead, their units on the devices."""
        streams = self._source.streams(low, high)
        if not self._ahead:
            return streams
        count = high - low
        size = self._mesh.size * round_up(-(-count // self._mesh.size), steps=8)
        filled = split_among(tuple(np.resize(values, size) for values in streams), self._mesh)
        with jax.enable_x64(True):
            units = _draw_ahead(self._draw_units, self._table, filled)
        return selected(units, np.arange(count))

    def inputs(self, drawn: object) -> tuple[Partial, object, PaddedData]:
        """Return the `apply` and the `draws` of a `Batch`, and data that have its columns."""
        return self._apply, drawn, self._data

    def reserve(self, replicates: int) -> None:
        """Put on the devices what all replicates share, before any thread asks for `inputs`."""
        patterns, source, labels = self._patterns, self._source, None
        if self._is_sorted:
            order = np.argsort(patterns.predictors(self._start.x)[0])
            patterns, labels = patterns.take(order), np.argsort(order).astype(np.uint32)
        if self._ahead:
            units_of = Partial(_relabelled, labels)
        else:
            table = source.table if labels is None else source.table.relabelled(labels)
            units_of = Partial(self._draw_units, table)
        data = pad(patterns, self._padded)
        self._data = data._replace(cells=jax.tree.map(_or_constant, patterns, data.cells))
        apply = Partial(_ProblemOfUnits(self._n_merged), self._spec, self._data, units_of)
        self._apply = on_every_device(apply, self._mesh)

    @cached_property
    def _table(self) -> WalkerTable:
        return on_every_device(self._source.table, self._mesh)


def is_constant(values: Array) -> bool:
    """Say whether the values are equal in every cell."""
    return bool((values == values[..., :1]).all())


def _merged_capacity(source: Resampler) -> int | None:
    """Size an array for a draw's distinct cells; None if they are hardly fewer than its units."""
    mean = float(source.chance_touched(1).sum())
    capacity = round_up(int(mean + 4 * np.sqrt(mean)), least=SERIES_BLOCK, steps=8)
    capacity = SERIES_BLOCK * -(-capacity // SERIES_BLOCK)
    return capacity if capacity < source.size.likely_most else None


class _Units(NamedTuple):
    """The units of a draw, of which the replicate is the first `size`, if there are so many."""

    pattern: Index
    y: Array
    size: Integer


@dataclass(frozen=True)
class _DrawUnits:
    capacity: int

    def __call__(self, table: WalkerTable, stream: tuple[Integer, Integer]) -> _Units:
        seed, size = stream
        return _Units(*table.draw(seed, self.capacity), size)


@partial(jax.jit, static_argnums=0)
def _draw_ahead(draw: _DrawUnits, table: WalkerTable, streams: tuple[Array, Array]) -> _Units:
    return jax.vmap(partial(draw, table))(streams)


def _relabelled(labels: Index | None, units: _Units) -> _Units:
    return units if labels is None else units._replace(pattern=pick(labels, units.pattern))


@dataclass(frozen=True)
class _ProblemOfUnits:
    """Makes the problem of a draw, which is incomplete if it overflows or lands in a tail."""

    n_merged: int | None

    def __call__(
        self, spec: RegressionSpec, patterns: PaddedData, units_of: Partial, draw: object
    ) -> tuple[RegressionProblem, Flag]:
        pattern, y, size = units_of(draw)
        real = jnp.arange(len(y)) < size
        complete = (size <= len(y)) & ~(real & (y < 0)).any()
        y = jnp.abs(y)
        count: PerCell = real.astype(float)
        if self.n_merged:
            pattern, y, count, size = _merged(
                pattern, y, real, self.n_merged, spec.family.censored_at
            )
            complete &= size <= self.n_merged
        cells = jax.tree.map(partial(_gathered, pattern), patterns.cells)
        cells = cells._replace(y=y.astype(float), weight=count * cells.weight)
        data = PaddedData(cells, jnp.minimum(size, len(y)), patterns.used)
        return RegressionProblem(spec, data), complete


def _merged(
    pattern: Index, y: Array, real: Mask, capacity: int, top: int | None
) -> tuple[Index, Array, PerCell, Integer]:
    """Merge equal units. Return the distinct cells' patterns, counts and units, and how many.

    They are in the order of their patterns, but those in a `top` class come last.
    """
    is_top = y >= (top or np.inf)
    key = is_top.astype(jnp.int64) << 62 | pattern.astype(jnp.int64) << 32 | y
    key = jnp.sort(jnp.where(real, key, key.max()), stable=False)  # The real units stay in front.
    is_first = jnp.diff(key, prepend=-1) > 0
    cell = jnp.cumsum(is_first) - 1
    distinct = jnp.full(capacity, key[0]).at[cell].set(key, mode="drop")
    units = jnp.zeros(capacity).at[cell].add(real.astype(float), mode="drop")
    return (
        (distinct >> 32 & 2**30 - 1).astype(pattern.dtype),
        distinct & 0xFFFFFFFF,
        units,
        is_first.sum(),
    )


def _gathered(pattern: Index, values: Array) -> Array:
    """Gather each unit's values from its pattern, or from one value that all patterns share."""
    *rows, count = values.shape
    if count == 1:
        return jnp.broadcast_to(values, (*rows, len(pattern)))
    first = jnp.arange(0, values.size, count, dtype=pattern.dtype).reshape(*rows, 1)
    return pick(values.ravel(), first + pattern)


def _or_constant(real: Array, with_padding: Array) -> Array:
    """Keep one value in place of many equal ones, such as absent offsets, to save a gather."""
    return with_padding[..., :1] if is_constant(real) else with_padding
