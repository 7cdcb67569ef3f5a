"""Few cells, as a grid of counts by patterns on which each replicate puts its weights.

What the counts of a pattern share is then computed once: the predictors, the family's normalising
constant, and the pattern's term of X'WX. Each column of the grid has `depth` slots for counts, and
a pattern with more of them takes several columns.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from capjax.families.family import Family, is_costly
from capjax.problems.regression.data import GroupedData, PaddedData, Slots, pad
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import RegressionProblem
from capjax.resampling.streams import CellCounts, Resampler
from capjax.runtime.compiling import aligned_zeros, round_up
from capjax.typing import Array, Index, PerCell

_DEPTHS = (1, 4, 16)  # Each compiles a program of its own.
_FEWEST_SLOTS = 32
_FEWEST_COLUMNS = 8
_USUAL_RANGE = 512  # So many replicates seldom touch more cells than a thousand are expected to.
_MARGIN = 30  # A longer range gets the cells that this many times its replicates would touch.


class OnGrid:
    """The layout of replicates that the host draws, on the cheapest grid that should hold them."""

    def __init__(
        self, spec: RegressionSpec, patterns: GroupedData, source: Resampler, widths: Sequence[int]
    ) -> None:
        self._spec = spec
        self._patterns = patterns
        self._source = source
        self._widths = widths
        law = source.law
        self._law_groups = _groups(spec.family, law.pattern, np.abs(law.y))
        counts = np.bincount(self._law_groups, source.chance_touched())
        depths = (1,) if 0 in spec.constant else _DEPTHS  # Scalar predictors are shared already.
        columns = {depth: self._padded(np.ceil(counts / depth).sum(), depth) for depth in depths}
        # The work that a column needs once, where that of a slot is one.
        once = (20 if is_costly(spec.family) else 4) + sum(widths) ** 2 / 16
        self._depth = min(depths, key=lambda depth: columns[depth] * (once + depth))
        self._columns = columns[self._depth]
        self.shape = self._depth, self._columns
        self.capacity = self._columns * (1 + self._depth // 4)  # In cells of the same memory.
        # The tally with its copies, and the weights with theirs.
        self.host_bytes = 8 * (4 * source.likely_cells + 2 * self._depth * self._columns)

    def reserve(self, replicates: int) -> None:
        """Make room for the cells of so many replicates together: a wider grid compiles again."""
        if replicates > _USUAL_RANGE:
            touched = self._source.chance_touched(_MARGIN * replicates)
            columns = np.ceil(np.bincount(self._law_groups, touched) / self._depth).sum()
            self._columns = self._padded(columns, self._depth)

    def draw(self, low: int, high: int) -> CellCounts:
        return self._source.tally(low, high)

    def inputs(self, drawn: CellCounts) -> tuple[Partial, object, PaddedData]:
        """Return the `apply` and the `draws` of a `Batch`, and data that have its columns."""
        group = _groups(self._spec.family, drawn.pattern, drawn.y)
        order = np.argsort(group, kind="stable")
        slot = (np.arange(len(order)) - np.searchsorted(group[order], group[order])) % self._depth
        column = np.cumsum(slot == 0) - 1
        first = order[slot == 0]

        cells = self._patterns.take(drawn.pattern[first])._replace(y=drawn.y[first])
        columns = max(self._columns, self._padded(len(first), self._depth))
        data = pad(cells, (columns, self._widths))
        y = np.tile(data.cells.y, (self._depth, 1))  # A spare slot has its column's least count.
        y[slot, column] = drawn.y[order]
        weights = aligned_zeros(len(drawn.counts), self._depth, columns)
        weights[:, slot, column] = drawn.counts[:, order] * cells.weight[column]
        return Partial(_with_weights, RegressionProblem(self._spec, data), y), weights, data

    def _padded(self, columns: float, depth: int) -> int:
        if 0 in self._spec.constant:
            return round_up(int(columns), least=_FEWEST_COLUMNS)
        least = max(_FEWEST_COLUMNS, _FEWEST_SLOTS // depth)
        return round_up(int(columns), least=least, steps=2 if columns < 128 else 8)


def _groups(family: Family, pattern: Index, y: PerCell) -> Index:
    """Group the cells that share a pattern and lie alike in or out of each window."""
    return 4 * pattern + 2 * family.fit_window.holds(y) + family.counting_window.holds(y)


def _with_weights(
    problem: RegressionProblem, y: Array, weight: Array
) -> tuple[RegressionProblem, bool]:
    largest = jnp.where(weight > 0, y, y[0]).max(axis=0)
    cells = problem.data.cells._replace(y=largest, weight=weight.sum(0), slots=Slots(y, weight))
    return problem.with_data(problem.data._replace(cells=cells)), True
