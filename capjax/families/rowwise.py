"""Any function of one unit, evaluated for many rows: in compiled code, or from the host.

A family that reads row data must have been given their vectors, as `family.given(cells.row)`.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np

from capjax.families.family import Family, is_costly, may_have_peaks, n_terms
from capjax.runtime.compiling import compiled
from capjax.typing import Array, Eta, PerRow, T

OfUnit = Callable[..., T]
"""Real numbers, from a family that has been given its row, a count and the predictors."""

_CHUNK = 4096
SHORT_CHUNK = 256
_FEW_TERMS = 3
SERIES_BLOCK = 128
"""The units that make their sums over counts together on a CPU. Their terms fit the cache, and they
wait for the longest sum among themselves alone. An accelerator takes all at once, as it asks the
host at each term whether to go on."""


def each_unit(function: OfUnit[T], family: Family, y: Array, eta: Eta) -> T:
    """Map `function(family, y, eta)` over the rows, which come first in the result. Pure JAX.

    A predictor may be a scalar for all rows. What depends on it alone is then computed once.
    """

    def of_unit(unit: tuple) -> T:
        row, y, own = unit
        return function(family.given(row), y, tuple(own.get(a, one) for a, one in enumerate(eta)))

    units = family.row, y, {a: values for a, values in enumerate(eta) if values.ndim}
    has_sums = not family.distribution.normalized or n_terms(family) > _FEW_TERMS
    if not has_sums or len(y) % SERIES_BLOCK or len(y) <= SHORT_CHUNK:
        return jax.vmap(of_unit)(units)
    traced_once = jax.jit(of_unit)
    return jax.lax.platform_dependent(
        units,
        cpu=partial(jax.lax.map, traced_once, batch_size=SERIES_BLOCK),
        default=jax.vmap(traced_once),
    )


_chunk = compiled(static=1)(each_unit)


def chunk_size(family: Family) -> int:
    """Return the rows of one compiled call.

    A user's law with several parameters may be dear, and is fitted in hundreds of steps.
    """
    return SHORT_CHUNK if is_costly(family) else _CHUNK // 4 if may_have_peaks(family) else _CHUNK


def rowwise(
    function: OfUnit[T], family: Family, y: PerRow, eta: Sequence[PerRow], chunk: int = 0
) -> T:
    """Run `each_unit` from the host. It is compiled once for each family and function."""
    count, chunk = len(y), chunk or chunk_size(family)
    inputs, structure = jax.tree.flatten((family.row, y, tuple(eta)))

    def arguments(low: int) -> tuple:
        filled = [_filled(values[low : low + chunk], chunk) for values in inputs]
        row, *unit = jax.tree.unflatten(structure, filled)
        return function, family.given(row), *unit

    pieces = _chunk.each(map(arguments, range(0, max(count, 1), chunk)))
    return jax.tree.map(lambda *parts: np.concatenate(parts, dtype=float)[:count], *pieces)


def _filled(values: PerRow, size: int) -> np.ndarray:
    """Pad values to a whole chunk by repeating the last row, which is known to be valid."""
    if len(values) == size:
        return np.asarray(values, dtype=np.float64)
    chunk = np.full(size, values[-1] if len(values) else 1.0, dtype=np.float64)
    chunk[: len(values)] = values
    return chunk
