"""The data as compiled code sees them, and sums over them in blocks that fit the cache."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from capjax.problems.design import Design, blocks_of
from capjax.problems.protocol import WarmStart
from capjax.runtime.compiling import padded, round_up
from capjax.typing import Array, Eta, Float, Integer, Mask, PerCell, Row, T, Vector

BLOCK = 1024
SHARED_CAPACITY = 16 * BLOCK
VERY_LONG = 16 * SHARED_CAPACITY  # Beyond this, neither padding nor NumPy's temporaries are cheap.
_LARGEST_BLOCK = 256 * BLOCK  # Enough cells to occupy every core of a GPU.


class Slots(NamedTuple):
    """Several counts in each cell, which share its predictors. A spare slot has weight zero."""

    y: Float[Array, "slots cells"]
    weight: Float[Array, "slots cells"]


class GroupedData(NamedTuple):
    """Weighted cells, with a design and an offset for each parameter, and the family's row data.

    Padding has weight zero. If a cell has `slots`, its `weight` is their total, and its `y` their
    largest count. They lie on the same side of every window.

    On the host, `weight` may have a leading axis, for several runs on the same cells.
    """

    y: PerCell
    weight: PerCell
    designs: tuple[Design, ...]
    offsets: tuple[PerCell, ...]
    row: Row = {}  # noqa: RUF012
    slots: Slots | None = None

    @property
    def widths(self) -> list[int]:
        return [design.width for design in self.designs]

    def pattern_keys(self) -> list[PerCell]:
        """Return vectors that all agree only in cells that differ at most in y and weight."""
        keys = (key for design in self.designs for key in design.row_keys())
        return [*keys, *self.offsets, *self.row.values()]

    def split(self, x: Array) -> list[Array]:
        """Split the last axis into the part that belongs to each parameter."""
        return [x[..., block] for block in blocks_of(self.designs)]

    def changes(self, step: Vector) -> Eta:
        """Return how far a step in x moves each linear predictor."""
        parts = zip(self.split(step), self.designs, strict=True)
        return tuple(design.matvec(part) for part, design in parts)

    def largest_change(self, step: Vector) -> PerCell:
        """Return the most that a step in x moves any linear predictor of each cell."""
        xp = step.__array_namespace__()
        return reduce(xp.maximum, map(xp.abs, self.changes(step)))

    def predictors(self, x: Vector) -> Eta:
        parts = zip(self.changes(x), self.offsets, strict=True)
        return tuple(change + offset for change, offset in parts)

    def reweighted(self, weight: PerCell) -> "GroupedData":
        return self._replace(weight=weight)

    def take(self, index: Array | slice) -> "GroupedData":
        return jax.tree.map(lambda values: values[..., index], self)


class PaddedData(NamedTuple):
    """Cells padded to a common shape, so that other data reuse the compiled program."""

    cells: GroupedData
    n_cells: Integer  # How many cells are real. A CPU visits no block beyond them.
    used: Mask  # Whether each column is real.

    @property
    def weight(self) -> PerCell:
        return self.cells.weight

    def reweighted(self, weight: PerCell) -> "PaddedData":
        return self._replace(cells=self.cells.reweighted(weight))

    def trimmed(self) -> GroupedData:
        """Return views of the real cells and columns."""
        cells = self.cells.take(slice(int(self.n_cells)))
        pairs = zip(cells.designs, cells.split(self.used), strict=True)
        return cells._replace(
            designs=tuple(design.narrowed(int(used.sum())) for design, used in pairs)
        )

    @property
    def shape(self) -> tuple[int, list[int]]:
        """The capacity and the widths."""
        return len(self.cells.y), self.cells.widths

    def expand(self, values: Array, axes: int = 1) -> np.ndarray:
        """Insert zeros for the padding columns on each of the last `axes` axes."""
        result = np.zeros(values.shape[:-axes] + self.used.shape * axes)
        result[self._real(axes)] = values
        return result

    def expand_start(self, start: WarmStart) -> WarmStart:
        """Pad a start and its covariance, which may have leading axes."""
        covariance = None if start.covariance is None else self.expand(start.covariance, axes=2)
        return start._replace(x=self.expand(start.x), covariance=covariance)

    def shrink(self, values: Array, axes: int = 1) -> Array:
        """Drop the padding columns from each of the last `axes` axes."""
        return values[self._real(axes)]

    def _real(self, axes: int) -> tuple:
        return ..., *np.ix_(*[self.used] * axes)


def standard_shape(count: int, widths: Sequence[int]) -> tuple[int, list[int]]:
    """Choose the capacity and widths of a compiled fit. All but long data share one capacity."""
    if count > VERY_LONG:
        return round_up(count, steps=16), [4 * -(-max(width, 1) // 4) for width in widths]
    widths = [round_up(width, least=8, steps=1 if width <= 16 else 4) for width in widths]
    return round_up(count, least=SHARED_CAPACITY), widths


def host_shape(count: int, widths: Sequence[int]) -> tuple[int, list[int]]:
    """Choose the shape for a fit from the host, whose NumPy steps on short data need no padding."""
    return standard_shape(count, widths) if count > SHARED_CAPACITY else (count, list(widths))


def batch_widths(cells: GroupedData, *, keep_single: bool = False) -> list[int]:
    """Round the widths of a batch up to multiples of four, the lanes of a narrow vector unit."""
    widths = [max(width, 1) for width in cells.widths]
    return [1 if keep_single and width == 1 else 4 * -(-width // 4) for width in widths]


def used_columns(real: Sequence[int], widths: Sequence[int]) -> np.ndarray:
    """Mark the real columns when each design is padded at its end."""
    return np.concatenate([np.arange(w) < r for r, w in zip(real, widths, strict=True)])


def padded_row(row: Row, capacity: int) -> Row:
    """Pad row data with a real row's values, as the family need not be defined at zero."""
    return {
        name: np.pad(values, (0, capacity - len(values)), "edge" if len(values) else "constant")
        for name, values in row.items()
    }


def pad(cells: GroupedData, shape: tuple[int, Sequence[int]] | None = None) -> PaddedData:
    """Pad host arrays to `shape`, a capacity and widths, which is the `host_shape` by default."""
    count = len(cells.y)
    real = cells.widths
    capacity, widths = shape or host_shape(count, real)
    padded_cells = GroupedData(
        padded(cells.y, capacity),
        padded(cells.weight, capacity),
        tuple(d.padded(width, capacity) for d, width in zip(cells.designs, widths, strict=True)),
        tuple(padded(offset, capacity) for offset in cells.offsets),
        padded_row(cells.row, capacity),
    )
    return PaddedData(padded_cells, np.array(count, np.int32), used_columns(real, widths))


def unpadded(cells: GroupedData) -> PaddedData:
    """Wrap cells as they are, for runs on the host."""
    return PaddedData(cells, np.array(len(cells.y), np.int32), np.ones(sum(cells.widths), bool))


def large_block(capacity: int) -> int:
    """Choose how many cells an accelerator takes at once, as a divisor of the capacity."""
    return max(size for size in range(BLOCK, _LARGEST_BLOCK + 1, BLOCK) if capacity % size == 0)


def reduce_blocks(
    summarize: Callable[[GroupedData], T],
    data: PaddedData,
    combine: Callable[[Array, Array], Array] = jnp.add,
) -> T:
    """Combine `summarize(block)` over blocks of cells, starting from zeros.

    Only the shared capacity and longer data are cut into blocks. A CPU takes small ones, and stops
    after the real cells. An accelerator would ask the host at each turn of a loop whose length is
    not compiled in, so it visits all of a few large ones.
    """
    capacity = data.cells.y.shape[-1]
    if capacity < SHARED_CAPACITY or capacity % BLOCK:
        return summarize(data.cells)
    summarize = jax.jit(summarize)  # Traced once for each size, for its shapes and for the loop.

    def in_blocks(size: int, count: Integer | int) -> T:
        def block(index: Integer | int) -> GroupedData:
            cut = partial(jax.lax.dynamic_slice_in_dim, start_index=index * size, slice_size=size)
            return jax.tree.map(partial(cut, axis=-1), data.cells)

        shapes = jax.eval_shape(summarize, block(0))
        return jax.lax.fori_loop(
            0,
            count,
            lambda index, total: jax.tree.map(combine, total, summarize(block(index))),
            jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes),
        )

    large = large_block(capacity)
    return jax.lax.platform_dependent(
        cpu=lambda: in_blocks(BLOCK, (data.n_cells + BLOCK - 1) // BLOCK),
        default=lambda: in_blocks(large, capacity // large),
    )
