"""The sampler of a population's bootstrap, whose replicates hold cells that the data did not."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from capjax.families.family import Family, is_costly
from capjax.problems.protocol import WarmStart
from capjax.problems.regression.data import GroupedData, batch_widths, pad
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import RegressionProblem
from capjax.resampling.grid import OnGrid
from capjax.resampling.refits import Batch, plan_refits
from capjax.resampling.rows import bytes_of_cells
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import CellCounts, Resampler
from capjax.resampling.units import ByUnit, is_constant
from capjax.runtime.batching import Footprint
from capjax.runtime.devices import is_cpu
from capjax.typing import Starts


class CellSampler:
    """A sampler that draws few cells on the host as weights, and many on the device by unit.

    Args:
        patterns: The cells that the source's patterns index. `weight` is that of one unit.
        start: The same for every replicate.
        shared: Whether the samplers of other models take the same draws.
    """

    def __init__(
        self,
        spec: RegressionSpec,
        patterns: GroupedData,
        source: Resampler,
        start: WarmStart,
        run: Run,
        *,
        shared: bool = False,
    ) -> None:
        self._spec = spec
        self._patterns = patterns
        self._source = source
        self._start = start
        spec = replace(spec, constant=_constant_predictors(spec.family, patterns))
        widths = batch_widths(patterns, keep_single=True)
        self._layout: ByUnit | OnGrid
        if source.by_unit:
            ahead = shared and not is_cpu(run.mesh)  # A CPU's cache could not hold the units.
            self._layout = ByUnit(spec, patterns, source, widths, start, run.mesh, ahead=ahead)
        else:
            self._layout = OnGrid(spec, patterns, source, widths)
        footprint = Footprint(
            bytes_of_cells(spec.family, self._layout.capacity, widths),
            self._layout.host_bytes + 16 * sum(widths) ** 2 * (start.covariance is not None),
        )
        self.plan = plan_refits(run, footprint, len(start.x))
        if isinstance(self._layout, OnGrid):
            self._layout.reserve(self.plan.size)

    def inputs(self, low: int, high: int) -> Batch:
        return self.batch(self.draw(low, high))

    def draw(self, low: int, high: int) -> Any:
        """Draw the replicates from `low` up to `high`, for any sampler of this source to use."""
        return self._layout.draw(low, high)

    def batch(self, drawn: Any) -> Batch:
        """Turn drawn replicates into this model's inputs."""
        apply, draws, data = self._layout.inputs(drawn)
        count = len(jax.tree.leaves(draws)[0])
        start = jax.tree.map(
            lambda value: np.broadcast_to(value, (count, *np.shape(value))),
            data.expand_start(self._start),
        )
        return Batch(apply, draws, start, data.used)

    def replay(self, i: int) -> tuple[RegressionProblem, Starts]:
        return RegressionProblem(self._spec, pad(self.cells(i))), [self._start.x]

    def cells(self, i: int) -> GroupedData:
        """Return the cells of replicate i."""
        return replicate_cells(self._patterns, self._source.tally(i, i + 1))


def replicate_cells(patterns: GroupedData, drawn: CellCounts) -> GroupedData:
    """Turn the tally of one replicate into cells."""
    cells = patterns.take(drawn.pattern)
    return cells._replace(y=drawn.y, weight=drawn.counts[0] * cells.weight)


def _constant_predictors(family: Family, patterns: GroupedData) -> tuple[int, ...]:
    """Find the parameters that have an intercept alone.

    The first counts only where refits are slow. Elsewhere a frequency table gains more by sharing
    its program with data that have covariates.
    """
    is_slow = is_costly(family) or bool(family.distribution.starts)
    first = 0 if is_slow and len(patterns.y) == 1 else 1
    keys = ([*d.row_keys(), o] for d, o in zip(patterns.designs, patterns.offsets, strict=True))
    return tuple(a for a, own in enumerate(keys) if a >= first and all(map(is_constant, own)))
