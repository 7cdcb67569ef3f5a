"""Constant-time draws of cells, by Walker's alias method, on the device or on the host."""

from typing import NamedTuple

import jax
import numpy as np

from capjax.resampling.multinomial import CellProbabilities
from capjax.resampling.splitmix import splitmix
from capjax.runtime.compiling import round_up
from capjax.typing import Array, Index


class WalkerTable(NamedTuple):
    """Equally likely slots. Each holds its own cell up to a threshold, and another above it."""

    # uint64: a threshold in the high bits, and the other cell's index in the low ones.
    slots: Array
    cells: Array  # uint64: a count in the high half, and a pattern in the low one.

    def draw(self, seed: Array, size: int) -> tuple[Array, Array]:
        """The patterns and counts of the first `size` units of a seed's stream."""
        xp = self.slots.__array_namespace__()
        low_bits = np.uint64(len(self.slots) - 1)
        random = _stored(splitmix(seed, xp.arange(size, dtype=xp.uint64)))
        slot = pick(self.slots, random & low_bits)
        cell = pick(self.cells, _stored(xp.where(random < slot, random, slot) & low_bits))
        return cell.astype(xp.uint32), (cell >> np.uint64(32)).astype(xp.int32)

    def relabelled(self, labels: Index) -> "WalkerTable":
        """On the host: the same stream, with `labels[pattern]` in place of each pattern."""
        pattern = self.cells.astype(np.uint32)
        return self._replace(cells=self.cells ^ (pattern ^ labels.astype(np.uint32)[pattern]))


def pick(values: Array, index: Array) -> Array:
    """`values[index]` for indices that are known to be in range."""
    if isinstance(values, np.ndarray):
        return values[index]
    return _stored(values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False))


def _stored(values: Array) -> Array:
    """Keep XLA from fusing arithmetic into a gather, where it would not be vectorised."""
    return values if isinstance(values, np.ndarray) else jax.lax.optimization_barrier(values)


def walker_table(law: CellProbabilities) -> WalkerTable:
    """Build the table in a few vector passes, by laying deficits end to end against surpluses."""
    size = round_up(len(law.probability), least=1024)
    spare = (0, size - len(law.probability))
    load = np.pad(law.probability * size, spare)
    cell = law.y.astype(np.int64).view(np.uint64) << np.uint64(32) | law.pattern.astype(np.uint64)
    cell = np.pad(cell, spare, mode="edge")
    is_heavy = load >= min(1.0, load.max())
    light, heavy = np.flatnonzero(~is_heavy), np.flatnonzero(is_heavy)
    deficit = np.concatenate([[0.0], np.cumsum(1 - load[light])])
    surplus = np.cumsum(load[heavy] - 1)

    # A light slot is filled by the heavy one whose surplus covers the start of its deficit. A heavy
    # slot that thereby gives too much is filled in turn by the next heavy one.
    exhausted = np.searchsorted(deficit, surplus).clip(max=len(light))
    turn = np.cumsum(np.bincount(exhausted, minlength=len(light) + 1))[:-1]
    donor = np.empty(size, dtype=np.int64)
    donor[light] = heavy[turn.clip(max=len(heavy) - 1)]
    donor[heavy] = np.append(heavy[1:], heavy[-1])
    load[heavy] = 1 + surplus - deficit[exhausted]
    halved = (load.clip(0, 1 - 2**-53) * 2.0**63).astype(np.int64)
    threshold = halved.view(np.uint64) << np.uint64(1)
    return WalkerTable(threshold & ~np.uint64(size - 1) | donor.view(np.uint64), cell)
