"""The multinomial law of observed units: a probability for each (pattern, count) cell.

Every bootstrap of a population draws from such a law, and only the probabilities differ. Unseen
units are never drawn: thinning the population to those that are seen gives the same law. A law
of many cells is drawn unit by unit, in constant time, by Walker's alias method.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from capjax.errors import InputError
from capjax.families.family import Family, support_of
from capjax.families.series import TAIL_START
from capjax.families.support import Window
from capjax.families.tabulation import (
    EXTINCT,
    MASS_ERROR,
    TABLE_LIMIT,
    SmoothTail,
    of_rows,
    smooth_tail,
    tabulate,
)
from capjax.remedies import setting
from capjax.resampling.splitmix import splitmix
from capjax.runtime.compiling import round_up
from capjax.typing import Array, Float, Index, PerCell

MOST_CELLS = 2**27
_SEEN = Window(1)


@dataclass(frozen=True)
class CellProbabilities:
    """Cells and their probabilities.

    A table of counts has to end. What lies beyond a pattern's table is one more cell, marked by
    the first count that it covers with a minus sign. `resolve` draws the actual count when a unit
    lands there, so no draw is ever clipped.
    """

    pattern: Index
    y: PerCell
    probability: PerCell
    draw_tail: Callable[[int, int, np.random.Generator], float] | None = None

    @property
    def in_tails(self) -> float:
        """The chance that a unit lands beyond its table."""
        return float(self.probability[self.y < 0].sum())

    def resolve(self, pattern: Index, y: Array, rng: np.random.Generator) -> Array:
        """Return the counts of these units, with a real one for each that fell in a tail."""
        y = y.astype(np.float64)
        for unit in np.flatnonzero(y < 0):
            assert self.draw_tail is not None
            y[unit] = self.draw_tail(int(pattern[unit]), int(-y[unit]), rng)
        return y


def model_cells(
    family: Family,
    eta: Float[np.ndarray, "m patterns"],
    share: Array,
    tail: float,
    *,
    lump: bool = False,
    short: bool = False,
) -> CellProbabilities:
    """Tabulate the law of patterns with chances `share`, and the family's counts given y >= 1.

    Each table ends where less than `tail` is left.

    Args:
        lump: Take counts too large to tabulate for the first of them, which suits an estimator
            that cannot tell them apart.
        short: End a table where its tail is smooth, even if all of it would fit in memory.
    """
    smooth = _long_tails(family, eta, tail, short=short)
    last = np.full(len(share), np.inf)
    last[list(smooth)] = TAIL_START
    parts = []
    size = 0
    end, left = np.ones(len(share)), np.ones(len(share))
    for rows, first, table, above in tabulate(
        family, eta, _SEEN, end.copy(), left.copy(), tail, last
    ):
        listed = (above > tail) & (first + np.arange(len(table))[:, None] < last[rows])
        end[rows] = first + listed.sum(axis=0)
        entering = np.where(np.isnan(above[0]), left[rows], above[0])
        left[rows] = entering - np.where(listed, table, 0.0).sum(axis=0)
        if (~np.isfinite(above[-1]) & (left[rows] > MASS_ERROR)).any():
            raise InputError(f"{family.name} gives probabilities that are not finite at this fit.")
        step, column = np.nonzero(listed & (table > EXTINCT))
        parts.append((rows[column], first[column] + step, table[step, column]))
        if (size := size + len(step)) > MOST_CELLS:
            raise InputError(
                f"Drawing from this fit needs a table of over {MOST_CELLS:,} probabilities, as it "
                "has very many distinct rows or very long tails. Use "
                f"{setting('kind', 'semiparametric')}."
            )
    endless = (left > max(MASS_ERROR, tail)) & np.isinf(last)
    if endless.any() and not lump:
        raise InputError(
            f"This fit gives real probability to counts above {end[endless].min() - 1:,.0f}, which "
            f"cannot be tabulated. Use {setting('kind', 'semiparametric')}."
        )
    beyond = np.flatnonzero(left > 0)
    lumped = endless | np.isfinite(last) & lump & (end > family.counting_window.high)
    parts.append((beyond, np.where(lumped, end, -end)[beyond], left[beyond]))
    pattern, y, probability = map(np.concatenate, zip(*parts, strict=True))
    probability *= share[pattern]
    draw_tail = partial(_draw_tail, family, eta, left, smooth)
    return CellProbabilities(pattern, y, probability / probability.sum(), draw_tail)


def _long_tails(
    family: Family, eta: Float[np.ndarray, "m patterns"], tail: float, *, short: bool
) -> dict[int, SmoothTail]:
    """Find the smooth tails by pattern, if they are wanted or whole tables would be too long."""
    size = eta.shape[1]
    if not support_of(family, _SEEN).may_be_heavy:
        return {}
    left = np.zeros(size)
    for block in tabulate(family, eta, _SEEN, np.ones(size), np.ones(size), tail, TAIL_START):
        if (place := int(TAIL_START - block.first[0])) < len(block.left):
            left[block.rows] = block.left[place]
    found = {
        row: smooth_tail(family, eta, _SEEN, row) for row in np.flatnonzero(left > tail).tolist()
    }
    tails = {row: one for row, one in found.items() if one is not None}
    is_endless = any(one.count_above(max(MASS_ERROR, tail)) > TABLE_LIMIT for one in tails.values())
    cells = sum(min(one.count_above(tail), TABLE_LIMIT) for one in tails.values())
    return tails if short or is_endless or cells > MOST_CELLS else {}


def _draw_tail(
    family: Family,
    eta: Float[np.ndarray, "m patterns"],
    left: np.ndarray,
    smooth: Mapping[int, SmoothTail],
    pattern: int,
    first: int,
    rng: np.random.Generator,
) -> float:
    """Invert the distribution of one pattern's counts from `first` upward."""
    mass = left[[pattern]]
    stop = float(mass[0] * rng.random())
    if pattern in smooth:
        return smooth[pattern].count_above(stop)
    count = float(first)
    own = of_rows(family, [pattern])
    for block in tabulate(own, eta[:, [pattern]], _SEEN, np.array([count]), mass, stop):
        reached = np.flatnonzero((block.left[:, 0] > stop) & (block.table[:, 0] > EXTINCT))
        count = block.first[0] + reached[-1] if reached.size else count
    return float(count)


class WalkerTable(NamedTuple):
    """Equally likely slots. Each holds its own cell up to a threshold, and another above it."""

    # uint64: a threshold in the high bits, and the other cell's index in the low ones.
    slots: Array
    cells: Array  # uint64: a count in the high half, and a pattern in the low one.

    def draw(self, seed: Array, size: int) -> tuple[Array, Array]:
        """Draw the patterns and counts of the first `size` units of a seed's stream."""
        xp = self.slots.__array_namespace__()
        low_bits = np.uint64(len(self.slots) - 1)
        random = _stored(splitmix(seed, xp.arange(size, dtype=xp.uint64)))
        slot = pick(self.slots, random & low_bits)
        cell = pick(self.cells, _stored(xp.where(random < slot, random, slot) & low_bits))
        return cell.astype(xp.uint32), (cell >> np.uint64(32)).astype(xp.int32)

    def relabelled(self, labels: Index) -> "WalkerTable":
        """Put `labels[pattern]` in place of each pattern, on the host. The stream is the same."""
        pattern = self.cells.astype(np.uint32)
        return self._replace(cells=self.cells ^ (pattern ^ labels.astype(np.uint32)[pattern]))


def pick(values: Array, index: Array) -> Array:
    """Return `values[index]` for indices that are known to be in range."""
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
