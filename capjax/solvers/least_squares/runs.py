"""Operations on one traced run, or on NumPy arrays whose first axis holds several runs."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from capjax.runtime.loops import one_at_a_time
from capjax.solvers.loop import select
from capjax.typing import Array, Flag, Float, T


def by_entry(flag: Flag) -> Array:
    """Give a flag a last axis, so that it holds for each entry of its run's vector."""
    return cast(Array, flag)[..., None]


def when(flag: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """Return `compute()` where the flag holds. If it holds in no run, that is not called."""
    if not isinstance(flag, np.ndarray):
        return jax.lax.cond(flag, compute, lambda: otherwise)
    if not (count := np.count_nonzero(flag)):
        return otherwise
    return compute() if count == flag.size else select(flag, compute(), otherwise)


def repeated(improve: Callable[[Array], Array], start: Array, count: int) -> Array:
    """Apply a function `count` times. The host stops once that changes nothing."""
    if not isinstance(start, np.ndarray):
        return jax.lax.fori_loop(0, count, lambda _, value: improve(value), start)
    for _ in range(count):
        start, last = improve(start), start
        if (start == last).all():
            break
    return start


def triangle_of(columns: Float[Array, "rows width"]) -> Array:
    """Return the R of a QR factorisation."""
    if isinstance(columns, np.ndarray):
        return np.asarray(np.linalg.qr(columns, mode="r"))
    return one_at_a_time(lambda columns: jnp.linalg.qr(columns, mode="r"))(columns)


def svd_of_each(matrices: Float[Array, "count dim dim"]) -> tuple[Array, ...]:
    """Return the singular value decomposition of each matrix. One that is not finite gets NaN."""
    if not isinstance(matrices, np.ndarray):
        return jax.vmap(one_at_a_time(lambda matrix: tuple(jnp.linalg.svd(matrix))))(matrices)
    if (finite := np.isfinite(matrices).all(axis=(-2, -1))).all():
        return np.linalg.svd(matrices)
    found = np.linalg.svd(select(finite, matrices, np.zeros_like(matrices)))
    return select(finite, found, jax.tree.map(lambda part: part * np.nan, found))
