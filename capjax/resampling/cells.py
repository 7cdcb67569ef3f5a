"""The sampler of a population's bootstrap, whose replicates hold cells that the data did not."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial

from capjax.families.family import Family, is_costly
from capjax.problems.protocol import WarmStart
from capjax.problems.regression.costs import cost_of_fits
from capjax.problems.regression.data import GroupedData, PaddedData, batch_widths, pad, unpadded
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import RegressionProblem
from capjax.resampling.grid import OnGrid
from capjax.resampling.refits import Batch, plan_refits
from capjax.resampling.rows import bytes_of_cells, reweighted
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import CellCounts, Resampler
from capjax.resampling.units import ByUnit, is_constant
from capjax.runtime.batching import Footprint
from capjax.runtime.compiling import aligned_zeros, round_up
from capjax.runtime.devices import is_cpu, on_every_device
from capjax.typing import Starts


class CellSampler:
    """A sampler that draws few cells on the host as weights, and many on the device by unit.

    Args:
        patterns: The cells that the source's patterns index. `weight` is that of one unit.
        start: The same for every replicate.
        shared: Whether the samplers of other models take the same draws.
        fits: How many fits each replicate takes, if the caller makes further ones.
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
        fits: int = 1,
    ) -> None:
        self._spec = spec
        self._patterns = patterns
        self._source = source
        self._start = start
        constant = replace(spec, constant=_constant_predictors(spec.family, patterns))
        widths = batch_widths(patterns, keep_single=True)
        layout: ByUnit | OnGrid | _OnOwnCells
        if source.by_unit:
            ahead = shared and not is_cpu(run.mesh)  # A CPU's cache could not hold the units.
            layout = ByUnit(constant, patterns, source, widths, start, run.mesh, ahead=ahead)
        elif source.has_fixed_cells and source.is_long:
            layout = _OnOwnCells(constant, patterns, source, widths, run.mesh)
        else:
            layout = OnGrid(constant, patterns, source, widths)
        present = float(source.chance_touched(1).sum())
        footprint = Footprint(
            bytes_of_cells(spec.family, layout.capacity, widths),
            layout.host_bytes + 16 * sum(widths) ** 2 * (start.covariance is not None),
            cost_of_fits(constant, present, patterns.widths, (layout.shape, *widths, shared), fits),
        )
        self.plan = plan_refits(run, footprint, len(start.x))
        self._host = _OnHost(spec, patterns, source)
        self._layout = self._host if self.plan.on_host else layout
        if not self.plan.on_host:
            layout.reserve(self.plan.size)

    def inputs(self, low: int, high: int) -> Batch:
        return self.batch(self.draw(low, high))

    def draw(self, low: int, high: int) -> Any:
        """Draw the replicates from `low` up to `high`, for any sampler on this route to use."""
        return self._layout.draw(low, high)

    def batch(self, drawn: Any) -> Batch:
        """Turn drawn replicates into this model's inputs."""
        batch = self._started(*self._layout.inputs(drawn))
        return batch if self.plan.on_host else batch._replace(whole=self._whole)

    def _whole(self, i: int) -> Batch:
        return self._started(*self._host.inputs(self._host.draw(i, i + 1)))

    def _started(self, apply: Partial, draws: object, data: PaddedData) -> Batch:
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


class _OnOwnCells:
    """The layout of replicates that the host draws as weights on many cells, always the same."""

    def __init__(
        self,
        spec: RegressionSpec,
        patterns: GroupedData,
        source: Resampler,
        widths: Sequence[int],
        mesh: Mesh,
    ) -> None:
        self._spec = spec
        self._cells = patterns.take(source.law.pattern)._replace(y=source.law.y)
        self._source = source
        self._widths = widths
        self._mesh = mesh
        self.capacity = round_up(len(source.law.y), least=128, steps=16)
        self.shape = (self.capacity,)
        self.host_bytes = 24 * self.capacity

    def reserve(self, replicates: int) -> None:
        """Put the cells on the devices, before any thread asks for `inputs`."""
        self._data = pad(self._cells, (self.capacity, self._widths))
        apply = Partial(reweighted, RegressionProblem(self._spec, self._data))
        self._apply = on_every_device(apply, self._mesh)

    def draw(self, low: int, high: int) -> CellCounts:
        return self._source.tally(low, high)

    def inputs(self, drawn: CellCounts) -> tuple[Partial, object, PaddedData]:
        """Return the `apply` and the `draws` of a `Batch`, and data that have its columns."""
        weights = aligned_zeros(len(drawn.counts), self.capacity)
        np.multiply(drawn.counts, self._cells.weight, out=weights[:, : len(drawn.y)])
        return self._apply, weights, self._data


class _OnHost(NamedTuple):
    """The layout of replicates that the host refits: weights on all the cells that they hold."""

    spec: RegressionSpec
    patterns: GroupedData
    source: Resampler

    def draw(self, low: int, high: int) -> CellCounts:
        return self.source.tally(low, high)

    def inputs(self, drawn: CellCounts) -> tuple[Partial, object, PaddedData]:
        """Return the `apply` and the `draws` of a `Batch`, and data that have its columns."""
        data = unpadded(self.patterns.take(drawn.pattern)._replace(y=drawn.y))
        apply = Partial(reweighted, RegressionProblem(self.spec, data))
        return apply, drawn.counts * data.weight, data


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
