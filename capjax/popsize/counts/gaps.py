"""Gaps in a register of counts: which counts the model can still be fitted to, and the weights."""

import math
from dataclasses import replace

import numpy as np

from capjax.errors import InputError, listing
from capjax.families.family import Family
from capjax.families.options import configured
from capjax.families.support import Window
from capjax.tables.counts import check_counts
from capjax.tables.gaps.stages import Outcomes, are_material, are_starved, leaving_out
from capjax.tables.model_frame import ModelFrame
from capjax.tables.rows import ObservedRows
from capjax.typing import Array, Mask


def with_gaps(rows: ModelFrame, family: Family) -> tuple[ModelFrame, Family]:
    """Weight the complete rows, and close the windows to counts that have next to none of them.

    Units with other counts cannot stand for those. Outside both windows they count as themselves.
    """
    observed = rows.observed
    if not isinstance(observed, ObservedRows):
        return rows, family
    has_count = ~np.isnan(observed.outcome) & (observed.weights > 0)
    check_counts(rows.response, observed.outcome, observed.index, has_count)
    y = np.minimum(observed.outcome, family.censored_at or math.inf)
    counts, found = np.unique(y[has_count], return_inverse=True)
    rank = np.full(len(y), -1)
    rank[has_count] = found
    units = np.bincount(found, observed.frequency[has_count])
    donors = np.bincount(found, (observed.frequency * observed.complete)[has_count])
    takers = units - donors

    below = _starved_end(donors, takers)
    above = len(counts) - _starved_end(donors[::-1], takers[::-1])
    is_apart = (np.arange(len(counts)) < below) | (np.arange(len(counts)) >= above)
    is_used = family.fit_window.holds(counts) | family.counting_window.holds(counts)
    is_lost = are_starved(donors, takers) & ~is_apart
    bad = is_lost & is_used & are_material(takers, units.sum())
    is_fitted = family.fit_window.holds(counts)
    if (is_apart & is_used).any() and (is_fitted & ~is_apart).sum() < 2:
        bad |= is_apart & is_used
    if bad.any():
        raise _undetermined(observed, counts[bad])
    if (is_used[:below]).any():
        family = _from(family, int(counts[below - 1]) + 1)
    if (is_used[above:]).any():
        family = configured(family, max_count=int(counts[above]) - 1)
    is_apart |= is_lost & ~is_used
    outcomes = Outcomes(rank, rows.response, is_apart[rank] & has_count)
    return rows.calibrated(outcomes), family


def _starved_end(donors: Array, takers: Array) -> int:
    """Count the first classes that together are starved of donors, the last one of them too."""
    ends: Mask = are_starved(donors.cumsum(), takers.cumsum()) & (takers > donors)
    return int(np.flatnonzero(ends).max(initial=-1)) + 1


def _from(family: Family, low: int) -> Family:
    """Start both windows at this count, as the `zot` families do at two."""
    windows = family.fit_window, family.counting_window
    fit, counting = (Window(max(low, window.low), window.high) for window in windows)
    return replace(family, fit_window=fit, counting_window=counting)


def _undetermined(observed: ObservedRows, counts: Array) -> InputError:
    names = observed.lacking(np.isin(observed.outcome, counts))
    return InputError(
        f"The gaps in {listing(map(repr, names))} leave N undetermined. Next to no unit with a "
        f"count of {listing(f'{count:g}' for count in counts)} is complete, and units with other "
        f"counts cannot stand for those. {leaving_out(names)}"
    )
