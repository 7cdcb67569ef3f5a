"""Each stratum's size in the replicates of a comparison, from units that the seed draws again."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capjax.engine.cells import Cells
from capjax.engine.resampling import Resampler
from capjax.engine.rowwise import rowwise
from capjax.engine.unseen import odds_and_slopes
from capjax.families.family import Family
from capjax.popsize.strata_replicates import _UNITS_AT_ONCE, _in_the_limit, _Origins


class Contender(NamedTuple):
    """A candidate's part in every replicate."""

    family: Family
    patterns: Cells
    x: np.ndarray
    totals: np.ndarray
    shares: np.ndarray
    """Its weight in each replicate: one or zero, unless replicates are averages."""


def blended_sizes(
    contenders: Sequence[Contender], source: Resampler, origins: _Origins
) -> np.ndarray:
    """(replicates, strata): each unit contributes what the replicate's winner says it does."""
    total, sizes = len(contenders[0].totals), []
    step = int(np.clip(_UNITS_AT_ONCE // min(source.likely_cells, source.size.mean), 1, 256))
    for low in range(0, total, step):
        tally = source.tally(low, min(low + step, total))
        member, cell = np.nonzero(tally.counts)
        pattern, y, counts = tally.pattern[cell], tally.y[cell], tally.counts[member, cell]
        odds = [_odds(one, pattern, y, low + member) for one in contenders]
        pool, weight = origins.pool_of(pattern, y), contenders[0].patterns.weight[pattern]
        edges = np.searchsorted(member, np.arange(len(tally.counts) + 1))
        for i, own in enumerate(map(slice, edges[:-1], edges[1:]), low):
            each = weight[own] * sum(
                one.shares[i] * (1 + _in_the_limit(values[own], one.totals[i]))
                for one, values in zip(contenders, odds, strict=True)
                if one.shares[i] > 0
            )
            seed = np.random.SeedSequence(source.seed, spawn_key=(3, i))
            sizes.append(origins.totals(pool[own], counts[own].astype(np.int64), each, seed))
    return np.array(sizes)


def _odds(one: Contender, pattern: np.ndarray, y: np.ndarray, replicate: np.ndarray) -> np.ndarray:
    cells = one.patterns.take(pattern)
    x = cells.split(np.nan_to_num(one.x[replicate]))
    parts = zip(x, cells.designs, cells.offsets, strict=True)
    eta = [np.einsum("uk,ku->u", part, design) + offset for part, design, offset in parts]
    return rowwise(odds_and_slopes, one.family, y, eta)[0]
