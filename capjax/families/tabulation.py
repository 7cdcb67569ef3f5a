"""Tables of probabilities on the host, which run as far into each row's tail as it needs."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from capjax.families.family import Family
from capjax.families.support import TABLE_LIMIT, Window
from capjax.runtime.compiling import compiled
from capjax.typing import Array, Eta, Float

_ROWS = 1024
_COUNTS = 16
MASS_ERROR = 1e-6  # What rounding may leave of a sum of millions of probabilities.
_VANISHED = 1e-12  # A sum has ended when its last run of terms adds less than this share.
EXTINCT = 1e-20  # A probability that no sample of any size will meet.


@compiled(static=2)
def _tile(family: Family, given: Window, eta: Eta, y: Array) -> tuple[Array, Eta]:
    """q(y) / q(given) for each row's own run of counts, and the rows' parameters."""

    def row(eta: Eta, y: Array) -> tuple[Array, Eta]:
        return jnp.exp(jax.vmap(family.log_pmf(eta, given))(y)), family.params(eta)

    return jax.vmap(row, in_axes=(0, 1), out_axes=(1, 0))(eta, y)


def probabilities(
    family: Family, eta: np.ndarray, given: Window, first: np.ndarray, runs: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """q(y) / q(given) for `runs` runs of 16 counts from each row's `first`, and the parameters.

    `eta` has a column for each row. The table has shape (counts, rows).
    """
    rows = eta.shape[1]
    row = np.tile(np.arange(rows), runs)
    low = first[row] + _COUNTS * np.repeat(np.arange(runs), rows)
    tiles = []
    for start in range(0, len(row), _ROWS):
        index = np.minimum(start + np.arange(_ROWS), len(row) - 1)
        y = low[index] + np.arange(_COUNTS, dtype=float)[:, None]
        tiles.append(_tile(family, given, tuple(eta[:, row[index]]), y))
    table = np.hstack([table for table, _ in tiles])[:, : len(row)]
    params = np.hstack([params for _, params in tiles])[:, :rows]
    return table.reshape(_COUNTS, runs, rows).swapaxes(0, 1).reshape(-1, rows), params


class PmfBlock(NamedTuple):
    """The next counts of the rows whose tables go on."""

    rows: np.ndarray
    first: np.ndarray
    table: Float[np.ndarray, "counts rows"]
    left: Float[np.ndarray, "counts rows"]  # For each count, the mass at and above it.


def tabulate(
    family: Family, eta: np.ndarray, given: Window, first: np.ndarray, mass: np.ndarray, tail: float
) -> Iterator[PmfBlock]:
    """Tabulate each row upward from `first`, where `mass` remains, until only `tail` is left.

    A row also ends when its terms have died out and rounding explains the mass that is missing.
    """
    rows = np.arange(eta.shape[1])
    while rows.size:
        runs = max(1, _ROWS // rows.size)
        table, _ = probabilities(family, eta[:, rows], given, first, runs)
        after = mass - np.cumsum(table, axis=0)
        with np.errstate(invalid="ignore"):  # Above a window that ends, q(y) / q(given) may be inf.
            left = after + table
        yield PmfBlock(rows, first, table, left)
        first = first + len(table)
        mass = after[-1]
        extinct = (mass < MASS_ERROR) & (table[-_COUNTS:].sum(axis=0) < EXTINCT)
        going = (mass > tail) & ~extinct & (first < TABLE_LIMIT)
        rows, first, mass = rows[going], first[going], mass[going]


class Mass(NamedTuple):
    """Sums of probabilities, whether each ran until its terms vanished, and the parameters."""

    value: np.ndarray
    finished: np.ndarray
    params: np.ndarray


def total_mass(family: Family, eta: np.ndarray, given: Window) -> Mass:
    """Sum each row's probabilities without assuming that they come to one."""
    rows = eta.shape[1]
    total = np.zeros(rows)
    first = np.full(rows, float(given.low))
    runs = max(4, _ROWS // rows)
    while True:
        table, params = probabilities(family, eta, given, first, runs)
        total, first = total + table.sum(axis=0), first + len(table)
        finished = (total > 0) & (table[-_COUNTS:].sum(axis=0) < _VANISHED * total)
        settled = finished & (total > 1 - MASS_ERROR) | ~(total < 1.001)
        if settled.all() or first[0] > TABLE_LIMIT / rows:
            return Mass(total, finished, params)
