"""Tables of probabilities on the host, which run as far into each row's tail as it needs.

`eta` has a column for each row, and a family that reads row data has been given their vectors.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
import scipy

from capjax.families import series
from capjax.families.family import Family, support_of
from capjax.families.rowwise import each_unit
from capjax.families.series import PER_DOUBLING, RECURSION_LIMIT, TAIL_END, TAIL_NODES, TAIL_START
from capjax.families.support import Window
from capjax.runtime.compiling import compiled
from capjax.typing import Array, Eta, Float, Index

_ROWS = 1024
_COUNTS = 16
TABLE_LIMIT = 4_000_000  # A table of probabilities is held in memory.
MASS_ERROR = 1e-6  # What rounding may leave of a sum of millions of probabilities.
_VANISHED = 1e-12  # A sum has ended when its last run of terms adds less than this share.
EXTINCT = 1e-20  # A probability that no sample of any size will meet.

_UNKNOWN = 0.02  # A sum with this error shows nothing.
_TINY = 1e-300


def of_rows(family: Family, rows: Index | list[int]) -> Family:
    """Return the family with the data of these rows alone."""
    return family.given({name: values[rows] for name, values in family.row.items()})


@compiled(static=1)
def _tile(given: Window, family: Family, eta: Eta, y: Array) -> tuple[Array, Eta]:
    """Return log(q(y) / q(given)) for counts by rows, and the rows' parameters."""

    def unit(family: Family, y: Array, eta: Eta) -> tuple[Array, Eta]:
        return family.log_pmf(eta, given)(y), family.params(eta)

    return jax.vmap(lambda y: each_unit(unit, family, y, eta), out_axes=(0, None))(y)


def log_probabilities(
    family: Family, eta: np.ndarray, given: Window, first: Array, runs: int = 1
) -> tuple[Float[np.ndarray, "counts rows"], Float[np.ndarray, "m rows"]]:
    """Tabulate log(q(y) / q(given)), 16 * `runs` counts from `first`, and give the parameters."""
    rows = eta.shape[1]
    row = np.tile(np.arange(rows), runs)
    low = first[row] + _COUNTS * np.repeat(np.arange(runs), rows)
    tiles: list[tuple[Array, Eta]] = [(np.zeros((_COUNTS, 0)), tuple(eta[:, :0]))]
    for start in range(0, len(row), _ROWS):
        index = np.minimum(start + np.arange(_ROWS), len(row) - 1)
        y = low[index] + np.arange(_COUNTS, dtype=float)[:, None]
        tiles.append(_tile(given, of_rows(family, row[index]), tuple(eta[:, row[index]]), y))
    table = np.hstack([table for table, _ in tiles])[:, : len(row)]
    params = np.hstack([params for _, params in tiles])[:, :rows]
    return table.reshape(_COUNTS, runs, rows).swapaxes(0, 1).reshape(runs * _COUNTS, rows), params


def probabilities(
    family: Family, eta: np.ndarray, given: Window, first: Array, runs: int = 1
) -> Float[np.ndarray, "counts rows"]:
    """Tabulate q(y) / q(given), as `log_probabilities` does its logs."""
    with np.errstate(over="ignore"):
        return np.exp(log_probabilities(family, eta, given, first, runs)[0])


def _runs(family: Family, rows: int) -> int:
    """Count the runs that fill a tile, or fewer for a recursion, whose cost grows with y."""
    return max(1, min(_ROWS // rows, 8 if family.distribution.is_recursive else _ROWS))


def _table_limit(family: Family) -> int:
    return RECURSION_LIMIT if family.distribution.is_recursive else TABLE_LIMIT


class PmfBlock(NamedTuple):
    """The next counts of the rows whose tables go on."""

    rows: np.ndarray
    first: np.ndarray
    table: Float[np.ndarray, "counts rows"]
    left: Float[np.ndarray, "counts rows"]  # For each count, the mass at and above it.


def tabulate(
    family: Family,
    eta: np.ndarray,
    given: Window,
    first: np.ndarray,
    mass: np.ndarray,
    tail: float,
    end: np.ndarray | float = np.inf,
) -> Iterator[PmfBlock]:
    """Tabulate each row upward from `first`, where `mass` remains, until only `tail` is left.

    A row also stops once it has passed its `end`, or when its terms have died out and rounding
    explains the mass that is missing.
    """
    rows = np.arange(eta.shape[1])
    end = np.broadcast_to(np.minimum(end, _table_limit(family)), rows.shape)
    while rows.size:
        runs = _runs(family, rows.size)
        table = probabilities(of_rows(family, rows), eta[:, rows], given, first, runs)
        with np.errstate(invalid="ignore"):  # Above a window that ends, q(y) / q(given) may be inf.
            after = mass - np.cumsum(table, axis=0)
            left = after + table
        yield PmfBlock(rows, first, table, left)
        first = first + len(table)
        mass = after[-1]
        extinct = (mass < MASS_ERROR) & (table[-_COUNTS:].sum(axis=0) < EXTINCT)
        going = (mass > tail) & ~extinct & (first < end[rows])
        rows, first, mass = rows[going], first[going], mass[going]


@dataclass(frozen=True, eq=False)
class SmoothTail:
    """The probabilities of one row from `TAIL_START` on, known at the `TAIL_NODES`."""

    p: np.ndarray

    @property
    def remainder(self) -> float:
        """The mass beyond the last node."""
        return float(series.remainder(self.p[-1 - PER_DOUBLING], self.p[-1]))

    @property
    def error(self) -> float:
        """How far the remainder may be off, as the power of y still drifts."""
        if not self.remainder:
            return 0.0
        earlier, power = -np.diff(np.log2(self.p[-1 - 2 * PER_DOUBLING :: PER_DOUBLING])) - 1
        return self.remainder * (series.REMAINDER_ERROR + 3 * abs(power - earlier) / power**2)

    @property
    def mass(self) -> float:
        """The probability of the whole tail, by the rule of a compiled sum."""
        return float(series.TAIL_WEIGHTS @ self.p) + self.remainder

    def count_above(self, mass: float) -> float:
        """Return the largest count that has this much mass at and above it, up to 2^53."""
        log_counts, log_masses = self._survival
        place = np.interp(-math.log(max(mass, _TINY)), -log_masses, log_counts)
        return max(TAIL_START, float(math.floor(math.exp(place))))

    @cached_property
    def _survival(self) -> tuple[np.ndarray, np.ndarray]:
        """The logs of some counts and of the mass at and above each, which are nearly linear."""
        backward = scipy.integrate.cumulative_simpson(self.p[::-1], x=-TAIL_NODES[::-1], initial=0)
        above = np.maximum.accumulate(backward)[::-1] + self.p / 2 + self.remainder
        log_masses = np.log(np.maximum(above, _TINY))
        log_counts = np.log(np.append(TAIL_NODES, 2.0**53))
        power = self.p[-1] * TAIL_END / self.remainder if self.remainder else 1.0
        furthest = log_masses[-1] - power * (log_counts[-1] - log_counts[-2])
        return log_counts, np.append(log_masses, furthest)


def smooth_tail(family: Family, eta: np.ndarray, given: Window, row: int) -> SmoothTail | None:
    """Return the tail of one row, or None if it cannot be integrated."""
    if not support_of(family, given).may_be_heavy:
        return None
    counts = np.append(TAIL_NODES, series.PROBES)
    rows = [row] * len(counts)
    logs = log_probabilities(of_rows(family, rows), eta[:, rows], given, counts)[0][0]
    with np.errstate(all="ignore"):
        tail = SmoothTail(np.exp(logs[: len(TAIL_NODES)]))
        is_smooth = series.is_smooth(logs[len(TAIL_NODES) :])
        return tail if is_smooth and np.isfinite(tail.mass) else None


class Mass(NamedTuple):
    """For each row, the sum of its probabilities."""

    value: np.ndarray
    error: np.ndarray  # What rounding or an extrapolated tail may account for.
    finished: np.ndarray  # Whether the sum ran until its terms vanished.
    undefined: np.ndarray  # The count whose probability is NaN and so ended the sum, or infinity.

    @property
    def is_wrong(self) -> np.ndarray:
        """Whether each sum is certainly not one."""
        return (self.value > 1 + self.error) | self.finished & (self.value < 1 - self.error)

    @property
    def is_one(self) -> np.ndarray:
        """Whether each sum is one, within an error small enough to tell."""
        return (abs(self.value - 1) <= self.error) & (self.error < _UNKNOWN)


def total_mass(family: Family, eta: np.ndarray) -> Mass:
    """Sum each row's probabilities without assuming that they come to one."""
    size = eta.shape[1]
    mass = Mass(
        np.zeros(size), np.full(size, MASS_ERROR), np.zeros(size, bool), np.full(size, np.inf)
    )
    head = np.zeros(size)
    rows = np.arange(size)
    first = 0
    while rows.size and first <= min(_table_limit(family), TABLE_LIMIT / size):
        runs = max(4, _runs(family, rows.size))
        table = probabilities(
            of_rows(family, rows), eta[:, rows], Window(), first + 0.0 * rows, runs
        )
        defined = np.logical_and.accumulate(np.isfinite(table), axis=0)
        table = np.where(defined, table, 0.0)
        length = defined.sum(axis=0)
        latest = np.arange(len(table))[:, None] >= length - _COUNTS
        mass.value[rows] += table.sum(axis=0)
        mass.finished[rows] = (table * latest).sum(axis=0) < _VANISHED * mass.value[rows]
        mass.undefined[rows] = np.where(defined[-1], np.inf, first + length)
        head[rows] += table[: max(0, int(TAIL_START) - first)].sum(axis=0)
        if first < TAIL_START <= first + len(table):
            _add_smooth_tails(family, eta, rows[~mass.finished[rows]], head, mass)
        first += len(table)
        is_integrated = mass.error > MASS_ERROR
        settled = mass.finished & mass.is_one | is_integrated | (mass.value > 1.001)
        rows = rows[~settled[rows] & defined[-1]]
    return mass


def _add_smooth_tails(
    family: Family, eta: np.ndarray, rows: Index, head: np.ndarray, mass: Mass
) -> None:
    """Finish the sums of those rows whose tails can be integrated."""
    for row in rows.tolist():
        if (tail := smooth_tail(family, eta, Window(), row)) is not None:
            mass.value[row] = head[row] + tail.mass
            mass.error[row] = 2 * MASS_ERROR + tail.error
            mass.finished[row] = tail.error < _UNKNOWN
