"""The probabilities of single counts and of all below or above them, under a fitted law."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from capjax.families.family import Family, is_costly, support_of
from capjax.families.series import MOMENT_LIMIT, RECURSION_LIMIT, TAIL_START
from capjax.families.tabulation import EXTINCT, MASS_ERROR, TABLE_LIMIT, of_rows, smooth_tail
from capjax.inference.sums.interpolation import Values, interpolated
from capjax.inference.sums.terms import Predictors, blocks, terms, up_to_first
from capjax.tables.merging import distinct_rows
from capjax.typing import Array, Eta, Index, Mask, PerRow

FAR_TAIL = 1e-6  # Below this, one minus a cumulative probability has lost too many digits.
_NEGLIGIBLE = 1e-12  # The share of a far tail at which its terms end.
_MOST_PROBABILITIES = 2**22  # In one block of all rows.
# A long run of far counts is taken from so many of them, if a polynomial of this degree meets all.
_SAMPLED, _DEGREE, _MISFIT = 18, 12, 1e-8
_FAR_COUNT = 4096  # Beyond this, a quantile in a smooth tail is interpolated.
_QUIET_TERMS = 16  # A law may have gaps, so it takes a run of extinct terms to end a table.


class Position(NamedTuple):
    """Where a count lies in its fitted law."""

    below: Array  # The probability of a smaller count.
    log_at: Array
    above: Array  # In the far upper tail: the probability of a larger count, over that of this one.


def position(family: Family, y: PerRow, eta: Eta) -> Position:
    """Return the position of each row's count in the fit window, however extreme it is."""
    predictors = np.array(eta, dtype=float)
    log_at = terms(family, predictors, y[None])[0, 0]
    with np.errstate(all="ignore"):
        below = _below(family, y, predictors)
        return Position(below, log_at, _above(family, y, predictors, log_at, below > 1 - FAR_TAIL))


def expected_units(family: Family, eta: Predictors, units: PerRow, seen: Mask) -> np.ndarray:
    """Sum `units` times q(y) / q(S) over the rows, for the positive counts below `len(seen)`.

    A row's table ends where its terms die out, but for the counts that are marked as `seen`.
    """
    found, mass = np.zeros(len(seen)), np.zeros(len(units))
    last = len(seen) - 1
    last = min(last, RECURSION_LIMIT) if family.distribution.is_recursive else last
    going, quiet = np.ones(len(units), dtype=bool), np.zeros(len(units))
    for rows, y, _ in blocks(1, last, going, _MOST_PROBABILITIES):
        p = _probabilities(of_rows(family, rows), eta[:, rows], y[:, 0])
        found[y[:, 0].astype(np.intp)] = p @ units[rows]
        mass[rows] += p.sum(axis=0)
        quiet[rows] = np.where(p.sum(axis=0) >= EXTINCT, 0, quiet[rows] + len(p))
        going[rows] = (mass[rows] < 1 - MASS_ERROR) | (quiet[rows] < _QUIET_TERMS)
    for count in np.flatnonzero(seen & (found < _NEGLIGIBLE)):
        found[count] = _probabilities(family, eta, np.array([count], dtype=float))[0] @ units
    return found


def quantiles(family: Family, eta: Predictors, row: Index, share: Array) -> Array:
    """Return the lowest count at which the law of each `row` has passed its `share` of the mass.

    It is NaN if the probabilities end, or the table does, with more than rounding left.
    """
    support = support_of(family, family.fit_window)
    last = np.minimum(support.high, RECURSION_LIMIT if support.recursive else TABLE_LIMIT)
    found, waiting = np.full(len(row), np.nan), np.arange(len(row))
    mass, top = np.zeros(eta.shape[1]), np.zeros(eta.shape[1])
    going = np.bincount(row, minlength=len(mass)) > 0
    for rows, y, wanted in blocks(support.low, last, going):
        with np.errstate(over="ignore"):
            p = np.exp(terms(of_rows(family, rows), eta[:, rows], y, wanted)[0])
        is_defined = np.logical_and.accumulate(np.isfinite(p))
        p = np.where(is_defined, p, 0.0)
        sums = mass[rows] + p.cumsum(axis=0)
        mass[rows] = sums[-1]
        top[rows] = np.maximum(top[rows], np.where(p > EXTINCT, y, 0.0).max(axis=0))
        passed = share[waiting] < mass[row[waiting]]
        done, waiting = waiting[passed], waiting[~passed]
        column = np.searchsorted(rows, row[done])
        in_line = (sums.clip(max=1.0) + 2 * np.arange(len(rows))).T.ravel()
        place = np.searchsorted(in_line, share[done] + 2 * column, "right") - len(y) * column
        found[done] = y[0, 0] + place.clip(max=len(y) - 1)
        if support.may_be_heavy and y[0, 0] <= _FAR_COUNT < y[-1, 0] + 1:
            found[waiting] = _in_smooth_tails(family, eta, row[waiting], share[waiting])
            waiting = waiting[np.isnan(found[waiting])]
        has_ended = (mass[rows] > 1 - MASS_ERROR) & (y[-1] - top[rows] >= _QUIET_TERMS)
        going[rows[has_ended | ~is_defined[-1]]] = False
        going &= np.bincount(row[waiting], minlength=len(mass)) > 0
    found[waiting] = np.where(mass > 1 - MASS_ERROR, top, np.nan)[row[waiting]]
    return found


def _in_smooth_tails(family: Family, eta: Predictors, row: Index, share: Array) -> Array:
    """Invert the rows' tails where they are smooth, and give NaN where not."""
    tails = {one: smooth_tail(family, eta, family.fit_window, one) for one in set(row.tolist())}
    pairs = zip(map(tails.get, row.tolist()), share.tolist(), strict=True)
    return np.array([tail.count_above(1 - own) if tail else np.nan for tail, own in pairs])


def _log_probabilities(counts: Array, family: Family, eta: Predictors) -> Values:
    return terms(family, eta, counts[:, None])[0]


def _probabilities(family: Family, eta: Predictors, counts: Array) -> Values:
    """Tabulate some counts in all rows. A formula may be NaN where its mass has ended."""
    is_dear = is_costly(family) and counts[0] >= TAIL_START and len(counts) > 4 * _SAMPLED
    if not is_dear or (logs := _smooth_logs(family, eta, counts)) is None:
        logs = interpolated(partial(_log_probabilities, counts), family, eta)
    with np.errstate(over="ignore"):
        return np.where(np.isnan(logs), 0.0, np.exp(logs))


def _smooth_logs(family: Family, eta: Predictors, counts: Array) -> Values | None:
    """Fill in a run of log-probabilities from a few of them, or return None if they are rough."""
    some = np.rint((1 + chebyshev.chebpts2(_SAMPLED)) / 2 * (len(counts) - 1)).astype(np.intp)
    known = interpolated(partial(_log_probabilities, counts[some]), family, eta)
    basis = chebyshev.chebvander(np.linspace(-1, 1, len(counts)), _DEGREE)
    with np.errstate(invalid="ignore"):
        logs = basis @ (np.linalg.pinv(basis[some]) @ known)
        return logs if (abs(logs[some] - known) < _MISFIT).all() else None


def _below(family: Family, y: PerRow, eta: Predictors) -> PerRow:
    """Sum the probabilities below each count. Rows with one law share one table."""
    pattern, first = distinct_rows([*eta, *family.row.values()], len(y))
    last, mass = np.zeros(len(first)), np.zeros(len(first))
    np.maximum.at(last, pattern, y - 1)
    below, going = np.zeros(len(y)), np.ones(len(first), dtype=bool)
    waiting = np.arange(len(y))
    for rows, counts, wanted in blocks(family.fit_window.low, last, going):
        own = first[rows]
        p = np.exp(terms(of_rows(family, own), eta[:, own], counts, wanted)[0])
        sums = mass[rows] + p.cumsum(axis=0)
        waiting = waiting[going[pattern[waiting]] & (y[waiting] > counts[0, 0])]
        place = np.minimum(y[waiting] - counts[0, 0], len(p)).astype(np.intp) - 1
        below[waiting] = sums[place, np.searchsorted(rows, pattern[waiting])]
        mass[rows] = sums[-1]
        going[rows] = mass[rows] <= 1 - FAR_TAIL  # Beyond that, the upper tail is what counts.
    return below


def _above(family: Family, y: PerRow, eta: Predictors, log_at: PerRow, going: Mask) -> PerRow:
    """Sum the probabilities above the counts of some rows, over those of the counts."""
    last = np.minimum(support_of(family, family.fit_window).high, MOMENT_LIMIT)
    total = np.zeros(len(y))
    for rows, counts, wanted in blocks(y + 1, last, going):
        ratio = np.exp(terms(of_rows(family, rows), eta[:, rows], counts, wanted)[0] - log_at[rows])
        ends = ~(ratio > _NEGLIGIBLE * (1 + total[rows] + ratio.cumsum(axis=0)))
        total[rows] += np.where(up_to_first(ends), np.nan_to_num(ratio), 0.0).sum(axis=0)
        going[rows] = ~ends.any(axis=0)
    return total
