"""Any function of one unit, evaluated for many rows by one small compiled program."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import TypeVar

import jax
import numpy as np

from capjax.runtime.compiling import compiled
from capjax.typing import Array, Eta, PerRow, T

F = TypeVar("F", bound=Hashable)
_CHUNK = 4096


@compiled(static=2)
def _chunk(function: Callable[[F, Array, Eta], T], family: F, y: Array, eta: Eta) -> T:
    return jax.vmap(partial(function, family))(y, eta)


def rowwise(
    function: Callable[[F, Array, Eta], T], family: F, y: PerRow, eta: Sequence[PerRow]
) -> T:
    """`function(family, y, eta)` for each row, as NumPy arrays with the rows first.

    The function is compiled once for each family, so it must be defined at module level.
    """
    count = len(y)
    result = None
    for low in range(0, max(count, 1), _CHUNK):
        size = min(_CHUNK, count - low)
        inputs = [_filled(values[low : low + size]) for values in (y, *eta)]
        part = _chunk(function, family, inputs[0], tuple(inputs[1:]))
        if result is None:
            result = jax.tree.map(lambda p: np.empty((count, *p.shape[1:]), p.dtype), part)
        for whole, piece in zip(jax.tree.leaves(result), jax.tree.leaves(part), strict=True):
            whole[low : low + size] = piece[:size]
    assert result is not None
    return result


def _filled(values: PerRow) -> np.ndarray:
    """A whole chunk. The last row is repeated, as it is known to be valid."""
    chunk = np.full(_CHUNK, values[-1] if len(values) else 1.0, dtype=np.float64)
    chunk[: len(values)] = values
    return chunk
