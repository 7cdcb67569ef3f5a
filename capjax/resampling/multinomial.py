"""The multinomial law of observed units: a probability for each (pattern, count) cell.

Every bootstrap of a population draws from such a law, and only the probabilities differ. Unseen
units are never drawn: thinning the population to those that are seen gives the same law.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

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
        """The counts of these units, with a real one for each that fell in a tail."""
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
    """The law of patterns with probabilities `share`, and counts from the family given y >= 1.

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
    """The smooth tails by pattern, if they are wanted or if whole tables would be too long."""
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
