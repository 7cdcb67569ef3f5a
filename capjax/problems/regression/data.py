"""The data as compiled code sees them, and sums over them in blocks that fit the cache."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from capjax.runtime.compiling import padded, round_up

BLOCK = 1024
_SHARED_CAPACITY = 16 * BLOCK

T = TypeVar("T")


class GroupedData(NamedTuple):
    """Weighted observations along the last axis of every array. Padding has weight zero."""

    y: Any
    weight: Any
    designs: tuple[Any, ...]
    """For each parameter, its columns as the rows of a (width, cells) array."""
    offsets: tuple[Any, ...]

    def split(self, coefficients: Any) -> list[Any]:
        """The coefficients of each parameter."""
        edges = accumulate((len(design) for design in self.designs), initial=0)
        return [coefficients[..., low:high] for low, high in pairwise(edges)]

    def changes(self, step: Any) -> tuple[Any, ...]:
        """How far a step in the coefficients moves each linear predictor."""
        parts = zip(self.split(step), self.designs, strict=True)
        return tuple(part @ design for part, design in parts)

    def predictors(self, coefficients: Any) -> tuple[Any, ...]:
        """The linear predictor of each parameter."""
        parts = zip(self.changes(coefficients), self.offsets, strict=True)
        return tuple(change + offset for change, offset in parts)

    def take(self, index: Any) -> "GroupedData":
        """The cells at these positions."""
        return jax.tree.map(lambda values: values[..., index], self)


class PaddedData(NamedTuple):
    """Cells padded to a common shape, so that other data reuse the compiled program."""

    cells: GroupedData
    count: Any
    """How many cells are real. Blocks beyond them are never visited."""
    used: Any
    """Whether each column is real."""

    def trimmed(self) -> GroupedData:
        """Views of the real cells and columns."""
        cells = self.cells.take(slice(int(self.count)))
        pairs = zip(cells.designs, cells.split(self.used), strict=True)
        return cells._replace(designs=tuple(design[: used.sum()] for design, used in pairs))

    def expand(self, values: np.ndarray) -> np.ndarray:
        """A vector or square matrix over the real columns, with zeros for the padding."""
        result = np.zeros((len(self.used),) * values.ndim)
        result[np.ix_(*[self.used] * values.ndim)] = values
        return result

    def shrink(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `expand`."""
        return values[np.ix_(*[self.used] * values.ndim)]


def standard_shape(count: int, widths: Sequence[int]) -> tuple[int, list[int]]:
    """The capacity and widths of a fit. All but long data share one capacity."""
    if count > 16 * _SHARED_CAPACITY:
        return round_up(count, steps=16), [4 * -(-max(width, 1) // 4) for width in widths]
    widths = [round_up(width, least=8, steps=1 if width <= 16 else 4) for width in widths]
    return round_up(count, least=_SHARED_CAPACITY), widths


def used_columns(real: Sequence[int], widths: Sequence[int]) -> np.ndarray:
    """The mask of real columns when each design is padded at its end."""
    return np.concatenate([np.arange(w) < r for r, w in zip(real, widths, strict=True)])


def pad(cells: GroupedData, shape: tuple[int, Sequence[int]] | None = None) -> PaddedData:
    """Host arrays padded to `shape`, a capacity and widths; by default the standard one."""
    count, real = len(cells.y), [len(design) for design in cells.designs]
    capacity, widths = shape or standard_shape(count, real)
    roomy = GroupedData(
        padded(cells.y, capacity),
        padded(cells.weight, capacity),
        tuple(padded(d, width, capacity) for d, width in zip(cells.designs, widths, strict=True)),
        tuple(padded(offset, capacity) for offset in cells.offsets),
    )
    return PaddedData(roomy, np.int32(count), used_columns(real, widths))


def reduce_blocks(
    summarize: Callable[[GroupedData], T],
    data: PaddedData,
    combine: Callable[[Array, Array], Array] = jnp.add,
) -> T:
    """Combine `summarize(block)` over blocks of cells, starting from zeros.

    Only the shared capacity and longer data are cut into blocks.
    """
    capacity = data.cells.y.shape[-1]
    if capacity < _SHARED_CAPACITY or capacity % BLOCK:
        return summarize(data.cells)
    summarize = jax.jit(summarize)  # Traced once, for its shapes and for the loop.

    def block(index: Any) -> GroupedData:
        return jax.tree.map(
            lambda values: jax.lax.dynamic_slice_in_dim(values, index * BLOCK, BLOCK, axis=-1),
            data.cells,
        )

    shapes = jax.eval_shape(summarize, block(0))
    return jax.lax.fori_loop(
        0,
        (data.count + BLOCK - 1) // BLOCK,
        lambda index, total: jax.tree.map(combine, total, summarize(block(index))),
        jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes),
    )
