"""Many cells, which compiled code draws unit by unit."""

from collections.abc import Sequence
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
from capjax.problems.regression.data import GroupedData, PaddedData, pad
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import RegressionProblem
from capjax.resampling.streams import Resampler
from capjax.resampling.walker import WalkerTable, pick
from capjax.runtime.compiling import round_up
from capjax.runtime.devices import on_every_device
from capjax.typing import Array, Flag, Index, Integer, Mask, PerCell


class ByUnit:
    """The layout of replicates that are shorter as lists of units than as weights on all cells.

    Where a refit makes many passes or dear ones, it pays to sort the units and merge equal ones.
    The patterns are put in the order of their first predictor, so that neighbours' sums over the
    support are equally long.
    """

    def __init__(
        self,
        spec: RegressionSpec,
        patterns: GroupedData,
        source: Resampler,
        widths: Sequence[int],
        start: WarmStart,
        mesh: Mesh,
    ) -> None:
        likely = source.size.likely_most
        steps = 16 if likely < 4096 else 32  # Padding costs a long sample more than compiling does.
        draw = _DrawUnits(round_up(likely, least=64, steps=steps))
        table = source.table
        if start.covariance is None or is_costly(spec.family):
            draw = replace(draw, n_merged=_merged_capacity(source))
            order = np.argsort(patterns.predictors(start.x)[0])
            patterns, table = patterns.take(order), table.relabelled(np.argsort(order))
        data = pad(patterns, (round_up(len(patterns.y), least=1024), widths))
        self._data = data._replace(cells=jax.tree.map(_or_constant, patterns, data.cells))
        self._apply = on_every_device(Partial(draw, spec, self._data, table), mesh)
        self._source = source
        self.capacity = draw.n_merged or draw.n_units

    def inputs(self, low: int, high: int) -> tuple[Partial, object, PaddedData]:
        """The `apply` and the `draws` of a `Batch`, and data that have its columns."""
        return self._apply, self._source.streams(low, high), self._data


def is_constant(values: Array) -> bool:
    """Whether they are the same in every cell."""
    return bool((values == values[..., :1]).all())


def _merged_capacity(source: Resampler) -> int | None:
    """For the distinct cells of a draw; or None if they are hardly fewer than its units."""
    mean = float(-np.expm1(-source.size.mean * source.law.probability).sum())
    capacity = round_up(int(mean + 4 * np.sqrt(mean)), least=SERIES_BLOCK, steps=8)
    capacity = SERIES_BLOCK * -(-capacity // SERIES_BLOCK)
    return capacity if capacity < source.size.likely_most else None


@dataclass(frozen=True)
class _DrawUnits:
    """Draws into a fixed capacity. A draw is incomplete if it overflows or has a unit in a tail."""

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
    """The patterns, counts and units of the distinct cells, and how many those are.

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
    """Each unit's values, from those of the patterns; or from one that all patterns share."""
    *rows, count = values.shape
    if count == 1:
        return jnp.broadcast_to(values, (*rows, len(pattern)))
    first = jnp.arange(0, values.size, count, dtype=pattern.dtype).reshape(*rows, 1)
    return pick(values.ravel(), first + pattern)


def _or_constant(real: Array, with_padding: Array) -> Array:
    """One value in place of many equal ones, such as absent offsets, which saves a gather."""
    return with_padding[..., :1] if is_constant(real) else with_padding
