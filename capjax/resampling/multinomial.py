"""The multinomial law of observed units: a probability for each (pattern, count) cell.

Every bootstrap of a population draws from such a law, and only the probabilities differ. Unseen
units are never drawn: thinning the population to those that are seen gives the same law.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from capjax.errors import InputError
from capjax.families.family import Family
from capjax.families.support import TABLE_LIMIT, Window
from capjax.families.tabulation import EXTINCT, MASS_ERROR, tabulate
from capjax.typing import Array, Float, Index, PerCell

MOST_CELLS = 2**27
_SEEN = Window(1)


@dataclass(frozen=True)
class CellProbabilities:
    """Cells and their probabilities.

    A table of counts has to end. What lies beyond a pattern's table is one more cell, marked by
    the first count that it covers with a minus sign. `resolve` draws the actual count on the rare
    occasion that a unit lands there, so no draw is ever clipped.
    """

    pattern: Index
    y: PerCell
    probability: PerCell
    draw_tail: Callable[[int, int, np.random.Generator], float] | None = None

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
) -> CellProbabilities:
    """The law of patterns with probabilities `share`, and counts from the family given y >= 1.

    Each table ends where less than `tail` is left. With `lump`, counts too large to tabulate are
    taken for the first of them, which suits an estimator that cannot tell them apart.
    """
    parts = []
    size = 0
    end, left = np.ones(len(share)), np.ones(len(share))
    for rows, first, table, above in tabulate(family, eta, _SEEN, end.copy(), left.copy(), tail):
        if not np.isfinite(table).all():
            raise InputError(f"{family.name} gives probabilities that are not finite at this fit.")
        listed = above > tail
        end[rows] = first + listed.sum(axis=0)
        left[rows] = above[0] - np.where(listed, table, 0.0).sum(axis=0)
        step, column = np.nonzero(listed & (table > EXTINCT))
        parts.append((rows[column], first[column] + step, table[step, column]))
        if (size := size + len(step)) > MOST_CELLS:
            raise InputError(
                f"Drawing from this fit needs a table of over {MOST_CELLS:,} probabilities, as it "
                'has very many distinct rows or very long tails. Use kind="semiparametric".'
            )
    endless = left > max(MASS_ERROR, tail)
    if endless.any() and not lump:
        raise InputError(
            f"This fit gives real probability to counts above {TABLE_LIMIT:,}, which cannot be "
            'tabulated. Use kind="semiparametric".'
        )
    beyond = np.flatnonzero(left > 0)
    parts.append((beyond, np.where(endless, end, -end)[beyond], left[beyond]))
    pattern, y, probability = map(np.concatenate, zip(*parts, strict=True))
    probability *= share[pattern]
    draw_tail = partial(_draw_tail, family, eta, left)
    return CellProbabilities(pattern, y, probability / probability.sum(), draw_tail)


def _draw_tail(
    family: Family,
    eta: Float[np.ndarray, "m patterns"],
    left: np.ndarray,
    pattern: int,
    first: int,
    rng: np.random.Generator,
) -> float:
    """Invert the distribution of one pattern's counts from `first` upward."""
    mass = left[[pattern]]
    stop = float(mass[0] * rng.random())
    count = float(first)
    for block in tabulate(family, eta[:, [pattern]], _SEEN, np.array([count]), mass, stop):
        reached = np.flatnonzero((block.left[:, 0] > stop) & (block.table[:, 0] > EXTINCT))
        count = block.first[0] + reached[-1] if reached.size else count
    return float(count)
