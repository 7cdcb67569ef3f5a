"""Few cells as a grid of counts by patterns, so that what a pattern's counts share is done once.

That is the predictors, the family's normalising constant, and the pattern's term of X'WX.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from capjax.families.family import Family, is_costly
from capjax.problems.regression.data import GroupedData, Slots, pad
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import RegressionProblem
from capjax.resampling.streams import CellCounts, Resampler
from capjax.runtime.compiling import aligned_zeros, round_up
from capjax.typing import Array, Float

_DEPTHS = (1, 4, 16)  # Each compiles a program of its own.
_FEWEST_SLOTS = 32
_FEWEST_COLUMNS = 8


class GridShape(NamedTuple):
    """Each column has `depth` slots for counts. A pattern with more takes several columns."""

    depth: int
    columns: int


def grid_shape(family: Family, source: Resampler, widths: Sequence[int]) -> GridShape:
    """The cheapest that is likely to hold all the cells of a batch."""
    counts = np.bincount(source.law.pattern, source.chance_touched)
    # The work of a column, where that of a slot is one.
    shared = (20 if is_costly(family) else 4) + sum(widths) ** 2 / 16

    def shape(depth: int) -> GridShape:
        columns = int(np.ceil(counts / depth).sum()) + len(counts) * _has_several_sides(family)
        least = max(_FEWEST_COLUMNS, _FEWEST_SLOTS // depth)
        return GridShape(depth, round_up(columns, least=least, steps=2 if columns < 128 else 8))

    return min(map(shape, _DEPTHS), key=lambda one: one.columns * (shared + one.depth))


def _has_several_sides(family: Family) -> bool:
    windows = family.fit_window, family.counting_window
    return any(window.low > 1 or window.high < np.inf for window in windows)


def on_grid(
    spec: RegressionSpec,
    patterns: GroupedData,
    drawn: CellCounts,
    shape: GridShape,
    widths: Sequence[int],
) -> tuple[RegressionProblem, Float[np.ndarray, "replicates slots cells"]]:
    """A problem that has a slot for each drawn cell, and each replicate's weights on the slots."""
    family = spec.family
    side = family.fit_window.holds(drawn.y) + 2 * family.counting_window.holds(drawn.y)
    order = np.lexsort((side, drawn.pattern))
    group = (4 * drawn.pattern + side)[order]
    slot = (np.arange(len(group)) - np.searchsorted(group, group)) % shape.depth
    column = np.cumsum(slot == 0) - 1
    first = order[slot == 0]

    capacity = round_up(len(first), least=shape.columns, steps=2 if len(first) < 128 else 8)
    data = pad(patterns.take(drawn.pattern[first])._replace(y=drawn.y[first]), (capacity, widths))
    y = np.tile(data.cells.y, (shape.depth, 1))  # A spare slot repeats a count that can occur.
    y[slot, column] = drawn.y[order]
    weights = aligned_zeros(len(drawn.counts), shape.depth, capacity)
    weights[:, slot, column] = drawn.counts[:, order]
    weights *= data.cells.weight
    cells = data.cells._replace(slots=Slots(y, np.zeros_like(y)))
    return RegressionProblem(spec, data._replace(cells=cells)), weights


def with_slot_weights(problem: RegressionProblem, weight: Array) -> tuple[RegressionProblem, bool]:
    """One replicate of a problem on a grid."""
    cells = problem.data.cells
    assert cells.slots is not None
    y = jnp.where(weight > 0, cells.slots.y, cells.slots.y.min(axis=0)).max(axis=0)
    cells = cells._replace(y=y, weight=weight.sum(axis=0), slots=Slots(cells.slots.y, weight))
    return problem.with_data(problem.data._replace(cells=cells)), True
