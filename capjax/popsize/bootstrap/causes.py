"""Why replicates are infinite, read from the law that each of them was fitted to."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from capjax.errors import listing
from capjax.families import derivatives
from capjax.families.family import Family
from capjax.families.rowwise import rowwise
from capjax.families.tabulation import of_rows
from capjax.popsize.fit import PopulationFit
from capjax.popsize.odds import DIVERGED, odds_and_slopes
from capjax.popsize.reasons import Extent, Reason, advice, culprit, missing_counts, remedy
from capjax.popsize.schemes import Patterns
from capjax.resampling.run import Replicates
from capjax.tables.places import covering_levels
from capjax.typing import Array

_MOST_EXAMINED = 200_000
_ASKED = 4  # Of the diverging patterns of a replicate, so many show its reason.
_NO_CHANCE = 1e-5  # A law that gives some counts less than this was fitted to a sample without any.
_NEAR = 1e-4  # A parameter this near 0 or 1 has reached it, and one above the inverse, infinity.
_MAIN_SHARE = 0.05  # Rarer causes are not worded.


class Cause(NamedTuple):
    """A reason, and the level in which it holds if its extent is "levels"."""

    reason: Reason
    level: str = ""


def causes_of(fit: PopulationFit, patterns: Patterns, refits: Replicates) -> dict[Cause, float]:
    """The causes, with their shares of the first infinite replicates. One may have several."""
    size = len(patterns.cells.y)
    infinite = np.flatnonzero(np.isinf(refits.statistic))[: min(1000, 1 + _MOST_EXAMINED // size)]
    if not infinite.size:
        return {}
    predictors = np.array(patterns.cells.predictors(refits.x[infinite]))

    def laws(replicate: Array, pattern: Array) -> tuple[Family, list[Array]]:
        replicate, pattern = (index.ravel() for index in np.broadcast_arrays(replicate, pattern))
        family = of_rows(fit.family.given(patterns.cells.row), pattern)
        return family, list(predictors[:, replicate, pattern])

    every = np.arange(len(infinite))[:, None]
    family, eta = laws(every, np.arange(size))
    counted = np.full(len(eta[0]), float(family.counting_window.low))
    huge = odds_and_slopes(family, counted, eta)[0].reshape(-1, size) > DIVERGED
    # Where another parameter explains the lowest count, the odds are free and need not be large.
    if (free := ~huge.any(axis=1)).any():
        huge[free] = _ends_at(*laws(every[free], np.arange(size)))[0].reshape(-1, size)
    order = np.argsort(~huge, axis=1, kind="stable")
    spread = np.linspace(0, np.maximum(huge.sum(axis=1) - 1, 0), _ASKED, axis=1).astype(int)
    asked = np.take_along_axis(order, spread, axis=1)
    reasons = _reasons(*laws(every, asked), huge[every, asked])
    found = zip(map(bytes, huge), reasons, strict=True)
    kinds = Counter(found).most_common(30)
    sets = [np.frombuffer(key, bool)[patterns.of_row] for (key, _), _ in kinds]
    covers = covering_levels(fit.rows, [rows & ~rows.all() for rows in sets])
    tally: Counter[Cause] = Counter()
    for ((_, reason), count), (names, rest) in zip(kinds, covers, strict=True):
        extent: Extent = "levels" if names else "rows" if rest.any() else "everywhere"
        tally.update({Cause(reason._replace(extent=extent), n): count for n in names or [""]})
    return {cause: count / len(infinite) for cause, count in tally.most_common()}


def _ends_at(family: Family, eta: list[Array]) -> Array:
    """Whether each law ends at the lowest fitted count, and whether it ends by the next."""
    y = np.full(len(eta[0]), float(family.fit_window.low))
    chances = [np.exp(rowwise(derivatives.observed, family, y + k, eta)[0]) for k in (0, 1)]
    ends = 1 - np.cumsum(chances, axis=0) < _NO_CHANCE
    ends[1] &= y + 1 < min(family.fit_window.high, family.censored_at or np.inf)
    return ends


def _reasons(family: Family, eta: list[Array], huge: Array) -> list[Reason]:
    """For each replicate, what its law says of the patterns whose odds are `huge`."""
    ends = _ends_at(family, eta).reshape(2, *huge.shape)
    all_end = np.asarray((ends | ~huge).all(axis=2) & huge.any(axis=1))
    sparse = all_end[0] | all_end[1]
    highest = family.fit_window.low + all_end.argmax(axis=0)
    reached = {} if sparse.all() else _limits_reached(family, eta, huge)
    return [
        Reason("everywhere", int(highest[i]))
        if sparse[i]
        else Reason("everywhere", 0, *culprit(family, (k for k, v in reached.items() if v[i])))
        for i in range(len(huge))
    ]


def _limits_reached(family: Family, eta: list[Array], huge: Array) -> dict[tuple[str, str], Array]:
    """For each parameter and limit, the replicates in which it got there in a `huge` pattern."""
    values = rowwise(derivatives.params_and_slopes, family, np.ones(len(eta[0])), eta)[0]
    return {
        (name, limit): np.asarray((there.reshape(huge.shape) & huge).any(axis=1))
        for name, value in zip(family.parameters, values, strict=True)
        for limit, there in (
            ("infinity", value > 1 / _NEAR),
            ("0", np.abs(value) < _NEAR),
            ("1", np.abs(1 - value) < _NEAR),
        )
    }


def level_shares(causes: Mapping[Cause, float]) -> dict[str, float]:
    """The share of the infinite replicates in which each level is at fault, for any reason."""
    shares: dict[str, float] = {}
    for cause, share in causes.items():
        if cause.level:
            shares[cause.level] = shares.get(cause.level, 0.0) + share
    return dict(sorted(shares.items(), key=lambda pair: -pair[1]))


def worded(fit: PopulationFit, causes: Mapping[Cause, float]) -> str:
    """The main causes and their remedies."""
    main = {cause: share for cause, share in causes.items() if share >= _MAIN_SHARE}
    places: dict[str, list[str]] = {}
    for (reason, level), share in main.items():
        place = {"levels": level, "rows": "some rows"}.get(reason.extent, "the whole sample")
        places.setdefault(_what(fit, reason), []).append(f"in {place} ({share:.0%} of them)")
    named = [f"{what} {listing(where, 3)}" for what, where in places.items() if what]
    remedies = advice(fit, (remedy(fit, cause.reason) for cause in main or causes))
    return f"The cause is {'; or '.join(named)}. {remedies}" if named else remedies


def _what(fit: PopulationFit, reason: Reason) -> str:
    if not reason.highest:
        return reason.parameter and f"{reason.parameter} tending to {reason.limit}"
    counts = missing_counts(fit, reason.highest)
    return "too few recaptures" if counts == "more than once" else f"too few units seen {counts}"
