"""Samplers that keep a problem's cells, and change their weights or their errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial

from capjax.families.family import Family, n_terms
from capjax.problems.protocol import Problem, WarmStart
from capjax.problems.regression.data import GroupedData, batch_widths, pad
from capjax.problems.regression.likelihood import fitted_weight
from capjax.problems.regression.problem import RegressionProblem
from capjax.resampling.run import Batch
from capjax.runtime.compiling import padded, round_up
from capjax.runtime.devices import on_every_device
from capjax.runtime.progress import Run
from capjax.solvers.control import Control
from capjax.typing import Array, Index, Integer, Mask, PerCell, PerRow, Scalar, Starts, Vector

P = TypeVar("P", bound=Problem)

_RARE_LEVEL = 30.0
"""A level of m units has a leverage of 1 / m, and a resample lacks it with a chance of exp(-m). So
if no leverage exceeds one over this, no replicate needs to check the rank of its design."""
_MOST_UNITS = 100_000  # Up to here, or one for each row, a case resample is drawn unit by unit.


def reweighted(problem: P, weight: PerCell) -> tuple[P, bool]:
    """The usual way in which a draw changes a problem."""
    return problem.reweighted(weight), True


@dataclass(frozen=True, eq=False)
class RowSampler(Generic[P]):
    """Each replicate is one array over the cells, which `draw` makes from its number."""

    # For the host, and `batched` the same one as a batch takes it, with `capacity` cells.
    problem: P
    batched: P
    x: Vector
    draw: Callable[[int], PerCell]
    run: Run
    capacity: int
    bytes_each: int
    used: Mask | None = None  # The entries of the batched x that are not padding. None is all.
    # A module-level function of a problem and a draw, such as `reweighted`.
    apply: Callable[[P, PerCell], tuple[P, bool]] = reweighted

    def inputs(self, low: int, high: int) -> Batch:
        draws = np.stack([self.draw(i) for i in range(low, high)])
        draws = padded(draws, high - low, self.capacity)
        used = np.ones(len(self.x), dtype=bool) if self.used is None else self.used
        x = np.zeros((high - low, len(used)))
        x[:, used] = self.x
        return Batch(self._shared, draws, WarmStart(x), used)

    def replay(self, i: int) -> tuple[P, Starts]:
        return self.apply(self.problem, self.draw(i))[0], [self.x]

    @cached_property
    def _shared(self) -> Partial:
        return on_every_device(Partial(self.apply, self.batched), self.run.mesh)


def seeded(draw: Callable[[np.random.Generator], PerCell], seed: int) -> Callable[[int], PerCell]:
    """The draw of each replicate, from a generator of its own."""
    return lambda i: draw(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(i,))))


def case_counts(rng: np.random.Generator, frequency: PerRow) -> PerRow:
    """How many units of each row a case resample holds. It is the same for the rows written out."""
    total = round(frequency.sum())
    if total > max(_MOST_UNITS, len(frequency)):
        return rng.multinomial(total, frequency / total).astype(np.float64)
    rows = rng.integers(total, size=total)
    if not (frequency == 1).all():
        rows = np.searchsorted(np.cumsum(frequency), rows, side="right")
    return np.bincount(rows, minlength=len(frequency)).astype(np.float64)


def may_lose_rank(family: Family, cells: GroupedData, unit_weight: PerRow) -> bool:
    """Whether a resample may lack a level. `unit_weight` is that of each unit."""
    weight = fitted_weight(family, cells)
    heaviest = unit_weight.max()
    for design in cells.designs:
        squares = (design**2).sum(axis=0) * (weight > 0)  # In proportion to the leverages.
        rare = _RARE_LEVEL * heaviest * len(design) * squares.max() > weight @ squares
        if len(design) > 1 and rare:
            return True
    return False


def bytes_of_cells(family: Family, capacity: int, widths: Sequence[int]) -> int:
    """Roughly the working memory that one refit takes."""
    by_cell = sum(widths) + 4 * len(widths) * n_terms(family)
    return 8 * (capacity * by_cell + sum(widths) ** 2)


def for_batches(problem: RegressionProblem, *, check_rank: bool) -> tuple[RegressionProblem, int]:
    """The problem with little padding and the default control, and the memory of one refit."""
    cells = problem.cells
    widths = batch_widths(cells)
    capacity = round_up(len(cells.y), least=128, steps=8)
    spec = replace(problem.spec, control=Control(), check_rank=check_rank)
    batched = replace(problem.with_data(pad(cells, (capacity, widths))), spec=spec)
    return batched, bytes_of_cells(spec.family, capacity, widths)


@dataclass(frozen=True, eq=False)
class DeletionSampler:
    """Replicate i takes `weight[i]` from `cell[i]`."""

    problem: RegressionProblem
    cell: Index
    weight: Array
    near: Starts  # The estimate, if refits can start from it.
    starts: Callable[[int, int], WarmStart]  # For a range of replicates, where a batch starts them.
    mesh: Mesh

    @property
    def bytes_each(self) -> int:
        return self._batched[1]

    def inputs(self, low: int, high: int) -> Batch:
        data = self._batched[0].data
        x, covariance, tolerance, _ = self.starts(low, high)
        covariance = None if covariance is None else data.expand(covariance, axes=2)
        start = WarmStart(data.expand(x), covariance, tolerance)
        return Batch(self._shared, (self.cell[low:high], self.weight[low:high]), start, data.used)

    def replay(self, i: int) -> tuple[RegressionProblem, Starts]:
        weight = np.array(self.problem.cells.weight)
        weight[self.cell[i]] -= self.weight[i]
        return self.problem.reweighted(weight), self.near

    @cached_property
    def _batched(self) -> tuple[RegressionProblem, int]:
        return for_batches(self.problem, check_rank=False)

    @cached_property
    def _shared(self) -> Partial:
        return on_every_device(Partial(_without, self._batched[0]), self.mesh)


def _without(
    problem: RegressionProblem, deletion: tuple[Integer, Scalar]
) -> tuple[RegressionProblem, bool]:
    cell, weight = deletion
    return problem.reweighted(jnp.asarray(problem.data.cells.weight).at[cell].add(-weight)), True
