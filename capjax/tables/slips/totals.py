"""A level that is the sum of others, so that their units are in the data twice."""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd
import scipy

from capjax.errors import InputError, listing
from capjax.remedies import setting
from capjax.tables.columns import tidied
from capjax.tables.formulas import Uses, mentions
from capjax.tables.rows import Rows
from capjax.tables.slips.frequencies import may_be_table
from capjax.tables.text.cells import TOTAL_WORDS, WHOLE_WORDS, quoted
from capjax.typing import Array

_MOST_LEVELS = 500
_TOTAL = re.compile(rf"\b({TOTAL_WORDS}|sum|all|overall)\b", re.IGNORECASE)
_MAY_BE_TOTAL = re.compile(rf"\b{WHOLE_WORDS}\b", re.IGNORECASE)
_NEARLY = 0.05  # A printed total may be rounded, or hold units that no level does.
_CHANCE = 1e-4


def check_totals(
    rows: Rows, outcome: Array, factors: Collection[str], ignored: Collection[str | None]
) -> list[str]:
    """Refuse a total in any column of a frequency table, or in a factor of other data.

    Return a warning for a level that is called a total and exceeds the others, yet is no sum.
    """
    if not may_be_table(rows.frame):
        return []
    doubts = []
    is_table = bool((rows.weights != 1).any())
    cell = pd.factorize(outcome)[0]
    for name in rows.frame.columns if is_table else dict.fromkeys(factors):
        try:
            level, distinct = pd.factorize(rows.frame[name], use_na_sentinel=False)
        except (TypeError, NotImplementedError):  # Lists, in a column that the model does not use.
            continue
        if name in ignored or not 2 < len(distinct) <= _MOST_LEVELS:
            continue
        merged, labels = pd.factorize(tidied(pd.Series(distinct)), use_na_sentinel=False)
        table = scipy.sparse.coo_array((rows.weights, (merged[level], cell))).toarray()
        found = _totals(labels.tolist(), table, is_table)
        if totals := [label for label in found if not _is_meant(rows.subset, name, label)]:
            without = " & ".join(_without(quoted(name), label) for label in totals)
            raise InputError(
                f"In {name!r}, {listing(map(repr, totals))} is the total of other levels, so N "
                f"would count their units twice. Leave it out with {setting('subset', without)}. "
                f"If it is a level of its own, pass {setting('subset', f'{quoted(name)}.notna()')}."
            )
        largest = table.sum(axis=1).argmax()
        label = labels.tolist()[largest]
        is_named = re.fullmatch(TOTAL_WORDS, str(label).strip(" :*"), re.IGNORECASE)
        exceeds = len(labels) > 2 and (2 * table[largest] >= table.sum(axis=0)).all()
        if is_table and is_named and exceeds and not _is_meant(rows.subset, name, label):
            doubts.append(
                f"In {name!r}, {label!r} may include the other levels, whose units N would then "
                f"count twice. If so, pass {setting('subset', _without(quoted(name), label))}."
            )
    return doubts


def _totals(labels: list[object], table: np.ndarray, is_table: bool) -> list[object]:
    """Return the levels that are totals, given the units of each level by outcome.

    Subtotals are taken out as they are found, after which a grand total is the sum of the rest.
    """
    found = []
    while (total := _smallest_total(labels, table, is_table)) is not None:
        found.append(labels.pop(total))
        table = np.delete(table, total, axis=0)
    return found


def _smallest_total(labels: list[object], table: np.ndarray, is_table: bool) -> int | None:
    sizes = table.sum(axis=1)
    is_named = np.array([is_table and bool(_MAY_BE_TOTAL.search(str(one))) for one in labels])
    for j, parts, tries in _near_sums(sizes, np.where(is_named, _NEARLY, 0.0)):
        own = table[j]
        excess = own - table[parts].sum(axis=0)
        if is_named[j] and abs(excess).sum() <= _NEARLY * sizes[j]:
            if _TOTAL.search(str(labels[j])) or excess.min() >= 0:  # "Both" is often a level.
                return j
        # A fair coin splits 2 m units evenly with a chance near 1 / sqrt(1 + pi m).
        elif not excess.any() and tries * np.exp(-np.log1p(np.pi * own).sum() / 2) < _CHANCE:
            return j
    return None


def _near_sums(sizes: Array, slack: Array) -> Iterator[tuple[int, np.ndarray, int]]:
    """Yield each level that is about as large as all the others, or as a run of them beside it.

    With it come those others, and the number of such sums that were tried.
    """
    place = np.arange(len(sizes))
    edges = np.append(0, np.cumsum(sizes))
    before, after = edges[:-1, None] - edges[:-1], edges[1:] - edges[1:, None]
    runs = np.where(place < place[:, None], before, after)  # From beside level j, to level k.
    is_near = abs(runs - sizes[:, None]) <= (slack * sizes)[:, None]
    is_whole = abs(edges[-1] - 2 * sizes) <= slack * sizes
    candidates = np.flatnonzero(is_whole | is_near.any(axis=1))
    for j in map(int, candidates[np.argsort(sizes[candidates])]):
        sets = [(place != j, 1)] * int(is_whole[j])
        for k in map(int, np.flatnonzero(is_near[j])):
            run = (min(j, k) <= place) & (place <= max(j, k)) & (place != j)
            sets.append((run, len(sizes)))
        yield from ((j, parts, tries) for parts, tries in sets if (sizes[parts] > 0).sum() > 1)


def _is_meant(subset: tuple[Uses, ...], name: str, label: object) -> bool:
    """Say whether a clause reads the column and names this level, or names no value at all."""
    return any(
        not clause.constants
        or label in clause.constants
        or any(mentions(str(value), str(label)) for value in clause.constants)
        for clause in subset
        if clause.reads(name)
    )


def _without(name: str, label: object) -> str:
    return f"{name}.notna()" if pd.isna(label) else f"{name} != {label!r}"
