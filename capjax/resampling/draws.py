"""Draws over a problem's cells, each from a generator that belongs to its replicate."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from capjax.typing import Array, Index, PerCell, PerRow

Draws = Callable[[int], PerCell]
"""The draw of each replicate, from its number."""

_MOST_UNITS = 100_000  # Up to here, or one for each row, a case resample is drawn unit by unit.


def _generator(seed: int, replicate: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate,)))


def seeded(draw: Callable[[np.random.Generator], PerCell], seed: int) -> Draws:
    """Draws that only NumPy can make."""
    return lambda i: draw(_generator(seed, i))


@dataclass(frozen=True, eq=False)
class IndexDraws:
    """Draws that are a function of `size` uniform integers below `high`. A device can make them."""

    seed: int
    high: int
    size: int
    # From the integers to a draw over a given number of cells. Traced or not.
    convert: Partial
    n_cells: int

    def __call__(self, i: int) -> PerCell:
        integers = _generator(self.seed, i).integers(self.high, size=self.size)
        return self.convert(integers, self.n_cells)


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
