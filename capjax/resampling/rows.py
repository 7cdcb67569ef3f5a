"""Samplers that keep a problem's cells, and draw other weights or errors for them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from capjax.families.family import Family, n_terms
from capjax.problems.protocol import Problem, WarmStart
from capjax.problems.regression.costs import cost_of_fits
from capjax.problems.regression.data import GroupedData, batch_widths, pad, unpadded
from capjax.problems.regression.likelihood import fitted_weight
from capjax.problems.regression.problem import RegressionProblem
from capjax.resampling.refits import Batch, plan_refits
from capjax.resampling.runs.run import Run
from capjax.resampling.splitmix import uniform_integers
from capjax.runtime.batching import Footprint, Plan
from capjax.runtime.compiling import aligned_zeros, round_up
from capjax.runtime.devices import is_cpu, on_every_device
from capjax.runtime.planner import Cost
from capjax.solvers.control import Control
from capjax.typing import Array, Flag, Index, Integer, Mask, PerCell, PerRow, Starts, Vector

Draws = Callable[[int], PerCell]
"""The draw of each replicate, from its number."""

_MOST_UNITS = 100_000  # Up to here, or one for each row, a case resample is drawn unit by unit.
_BLOCK = 2**14  # The outputs of the generator that the host makes at once, within its cache.
P = TypeVar("P", bound=Problem)

_RARE_LEVEL = 30.0
"""A level of m units has a leverage of 1 / m, and a resample lacks it with a chance of exp(-m). So
if no leverage exceeds one over this, no replicate needs to check the rank of its design."""
_BYTES_AN_INTEGER = 16  # The working memory of a draw on the device.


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
    """Draw each cell's weight in a resample of the units, as if the rows were written out.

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


def cluster_draws(seed: int, clusters: Index, cell: Index, weight: PerRow, n_cells: int) -> Draws:
    """Draw each cell's weight in a resample of whole clusters, whose rows each add `weight`."""
    count = int(clusters.max()) + 1
    return IndexDraws(
        seed, count, count, Partial(_cluster_weights, clusters, cell, weight), n_cells
    )


def choice_draws(
    seed: int,
    values: Array,
    cell: Index,
    factor: Array,
    n_cells: int,
    clusters: Index | None = None,
) -> Draws:
    """Draw for each `cell` one of the `values`, times its `factor`. A cluster shares one choice."""
    convert = Partial(_chosen_values, values, cell, factor, clusters)
    size = len(cell) if clusters is None else int(clusters.max()) + 1
    return IndexDraws(seed, len(values), size, convert, n_cells)


def _case_weights(cell: Index, weight: Array, units: Index, n_cells: int) -> PerCell:
    return _sums(cell, _sums(units, None, len(cell)) * weight, n_cells)


def _cluster_weights(
    clusters: Index, cell: Index, weight: Array, drawn: Index, n_cells: int
) -> PerCell:
    return _sums(cell, _sums(drawn, None, len(drawn))[clusters] * weight, n_cells)


def _chosen_values(
    values: Array, cell: Index, factor: Array, clusters: Index | None, chosen: Index, n_cells: int
) -> PerCell:
    chosen = chosen if clusters is None else chosen[clusters]
    return _sums(cell, values[chosen] * factor, n_cells)


def _sums(index: Index, values: Array | None, length: int) -> Array:
    if isinstance(index, np.ndarray):
        return np.bincount(index, values, length)
    return jnp.bincount(index, values, length=length)


def reweighted(problem: P, weight: PerCell) -> tuple[P, bool]:
    """Apply a draw to a problem as the weights of its cells."""
    return problem.reweighted(weight), True


@dataclass(frozen=True, eq=False)
class RowSampler(Generic[P]):
    """A sampler whose replicates are arrays over the cells, which `draw` makes by number.

    An accelerator makes `IndexDraws` itself. On a CPU the host makes them, from the same bits.
    """

    # For the host, and `batched` the same one as a batch takes it, with `capacity` cells.
    problem: P
    batched: P
    x: Vector
    draw: Draws
    run: Run
    capacity: int
    bytes_each: int
    used: Mask | None = None  # The entries of the batched x that are not padding. None is all.
    # A module-level function of a problem and a draw, such as `reweighted`.
    apply: Callable[[P, PerCell], tuple[P, bool]] = reweighted
    cost: Cost | None = None  # If given, a small job stays on the host.
    bare: P | None = None  # The problem of a batch there, unless it is `batched`.

    @cached_property
    def plan(self) -> Plan:
        footprint = Footprint(self.bytes_each, 16 * self.capacity, self.cost)
        if self._device_draws:
            footprint = Footprint(self.bytes_each + _BYTES_AN_INTEGER * self._device_draws.size, 0)
        return plan_refits(self.run, footprint, len(self.x))

    def inputs(self, low: int, high: int) -> Batch:
        if self.plan.on_host:
            apply = Partial(self.apply, self.bare or self.batched)
            draws = np.array([self._draw(i) for i in range(low, high)], dtype=float)
            start = WarmStart(np.tile(self.x, (high - low, 1)))
            return Batch(apply, draws, start, np.ones(len(self.x), dtype=bool))
        used = np.ones(len(self.x), dtype=bool) if self.used is None else self.used
        x = np.zeros((high - low, len(used)))
        x[:, used] = self.x
        if self._device_draws and self.run.of_format_1.isdisjoint(range(low, high)):
            return Batch(self._drawing, np.arange(low, high), WarmStart(x), used)
        draws = aligned_zeros(high - low, self.capacity)
        for row, draw in zip(draws, map(self._draw, range(low, high)), strict=True):
            row[: len(draw)] = draw
        return Batch(self._applying, draws, WarmStart(x), used)

    def replay(self, i: int) -> tuple[P, Starts]:
        return self.apply(self.problem, self._draw(i))[0], [self.x]

    def _draw(self, i: int) -> PerCell:
        """Draw replicate i. One that a checkpoint holds is drawn as it was, to test for an edit."""
        if isinstance(self.draw, IndexDraws) and i in self.run.of_format_1:
            return self.draw.of_format_1(i)
        return self.draw(i)

    @property
    def _device_draws(self) -> IndexDraws | None:
        on_device = isinstance(self.draw, IndexDraws) and not is_cpu(self.run.mesh)
        return cast(IndexDraws, self.draw) if on_device else None

    @cached_property
    def _applying(self) -> Partial:
        return on_every_device(Partial(self.apply, self.batched), self.run.mesh)

    @cached_property
    def _drawing(self) -> Partial:
        draw = cast(IndexDraws, self.draw).on_device(self.capacity)
        return Partial(_draw_and_apply, on_every_device(draw, self.run.mesh), self._applying)


def _draw_and_apply(draw: Partial, apply: Partial, i: Integer) -> tuple[Problem, Flag]:
    return apply(draw(i))


def may_lose_rank(family: Family, cells: GroupedData, unit_weight: PerRow) -> bool:
    """Say whether a resample may lack a level, given the weight of each unit."""
    weight = fitted_weight(family, cells)
    heaviest = unit_weight.max()
    for design in cells.designs:
        squares = design.squared_norms() * (weight > 0)  # In proportion to the leverages.
        rare = _RARE_LEVEL * heaviest * design.width * squares.max() > weight @ squares
        if design.width > 1 and rare:
            return True
    return False


def bytes_of_cells(family: Family, capacity: int, widths: Sequence[int]) -> int:
    """Estimate the working memory of one refit."""
    by_cell = sum(widths) + 4 * len(widths) * n_terms(family)
    return 8 * (capacity * by_cell + sum(widths) ** 2)


class InBatches(NamedTuple):
    """A regression as each route takes it, under the default control."""

    padded: RegressionProblem
    bare: RegressionProblem
    bytes_each: int
    cost: Cost


def for_batches(problem: RegressionProblem, purpose: Hashable, *, check_rank: bool) -> InBatches:
    """Prepare a problem for batches of other weights. Each `purpose` compiles a loop of its own."""
    cells = problem.cells
    widths = batch_widths(cells)
    capacity = round_up(len(cells.y), least=128, steps=8)
    spec = replace(problem.spec, control=Control(), check_rank=check_rank)
    problem = replace(problem, spec=spec)
    return InBatches(
        problem.with_data(pad(cells, (capacity, widths))),
        problem.with_data(unpadded(cells)),
        bytes_of_cells(spec.family, capacity, widths),
        cost_of_fits(spec, len(cells.y), cells.widths, (purpose, capacity, *widths)),
    )
