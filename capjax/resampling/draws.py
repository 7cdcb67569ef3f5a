"""Draws over a problem's cells, each from a generator that belongs to its replicate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from capjax.resampling.splitmix import uniform_integers
from capjax.typing import Array, Index, PerCell, PerRow

Draws = Callable[[int], PerCell]
"""The draw of each replicate, from its number."""

_MOST_UNITS = 100_000  # Up to here, or one for each row, a case resample is drawn unit by unit.
_BLOCK = 2**14  # The outputs of the generator that the host makes at once, within its cache.


def seeded(draw: Callable[[np.random.Generator], PerCell], seed: int) -> Draws:
    """Give each replicate a generator of NumPy's, for draws that only the host can make."""
    return lambda i: draw(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(i,))))


@dataclass(frozen=True, eq=False)
class IndexDraws:
    """Draws that are a function of `size` uniform integers below `high`. A device can make them.

    The replicates take their integers in turn from one stream.
    """

    seed: int
    high: int
    size: int
    # From the integers to a draw over a given number of cells. Traced or not.
    convert: Partial
    n_cells: int

    def __call__(self, i: int) -> PerCell:
        pairs = -(-self.size // 2)
        integers = np.empty(2 * pairs, dtype=np.int64)
        for low in range(0, pairs, _BLOCK):
            counter = np.arange(i * pairs + low, i * pairs + min(low + _BLOCK, pairs), dtype="u8")
            integers[2 * low :][: 2 * _BLOCK] = uniform_integers(self._key, counter, self.high)
        return self.convert(integers[: self.size], self.n_cells)

    def on_device(self, capacity: int) -> Partial:
        """Return the traced function from a replicate's number to a draw over `capacity` cells."""
        return Partial(_DeviceDraw(self.high, self.size, capacity), self.convert, self._key)

    def of_format_1(self, i: int) -> PerCell:
        """Return the draw behind replicate i in a checkpoint of format 1, which NumPy made."""
        integers = seeded(lambda rng: rng.integers(self.high, size=self.size), self.seed)(i)
        return self.convert(integers, self.n_cells)

    @cached_property
    def _key(self) -> Array:
        return np.random.SeedSequence(self.seed).generate_state(1, np.uint64)[0]


@dataclass(frozen=True)
class _DeviceDraw:
    high: int
    size: int
    capacity: int

    def __call__(self, convert: Partial, key: Array, i: Array) -> PerCell:
        pairs = -(-self.size // 2)
        counter = (i * pairs + jnp.arange(pairs)).astype(jnp.uint64)
        return convert(uniform_integers(key, counter, self.high)[: self.size], self.capacity)


def case_draws(seed: int, frequency: PerRow, cell: Index, weight: PerRow, n_cells: int) -> Draws:
    """The weight of each cell in a resample of the units. It is the same for the rows written out.

    Each row has `frequency` units, of which each adds `weight` to the row's `cell`.
    """
    total = round(float(frequency.sum()))
    if total > max(_MOST_UNITS, len(frequency)):
        shares = frequency / total
        return seeded(
            lambda rng: _sums(cell, rng.multinomial(total, shares) * weight, n_cells), seed
        )
    row = np.searchsorted(np.cumsum(frequency), np.arange(total), side="right")
    return IndexDraws(seed, total, total, Partial(_case_weights, cell[row], weight[row]), n_cells)


def choice_draws(seed: int, values: Array, cell: Index, factor: Array, n_cells: int) -> Draws:
    """For each `cell`, one of the `values` at random, times that cell's `factor`."""
    convert = Partial(_chosen_values, values, cell, factor)
    return IndexDraws(seed, len(values), len(cell), convert, n_cells)


def _case_weights(cell: Index, weight: Array, units: Index, n_cells: int) -> PerCell:
    return _sums(cell, _sums(units, None, len(cell)) * weight, n_cells)


def _chosen_values(
    values: Array, cell: Index, factor: Array, chosen: Index, n_cells: int
) -> PerCell:
    return _sums(cell, values[chosen] * factor, n_cells)


def _sums(index: Index, values: Array | None, length: int) -> Array:
    if isinstance(index, np.ndarray):
        return np.bincount(index, values, length)
    return jnp.bincount(index, values, length=length)
