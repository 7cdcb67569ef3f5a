"""Why replicates are infinite, read from the law that each of them was fitted to."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from capjax.errors import listing
from capjax.families import derivatives
from capjax.families.family import Family
from capjax.families.rowwise import rowwise
from capjax.families.tabulation import of_rows
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.messages import Extent, Reason, advice, culprit, missing_counts, remedy
from capjax.popsize.counts.odds import odds_and_slopes
from capjax.popsize.counts.refits import Candidate
from capjax.popsize.counts.schemes import Patterns
from capjax.tables.places import covering_levels
from capjax.tolerances import DIVERGED
from capjax.typing import Array

_FEWEST_EXAMINED = 10  # Replicates.
_MOST_EXAMINED = 200_000  # Replicates times patterns, whose laws are computed.
_MOST_PLACED = 20_000_000  # Replicates times rows, whose levels are looked up.
_ASKED = 4  # Of the diverging patterns of a replicate, so many show its reason.
_NO_CHANCE = 1e-5  # A law that gives some counts less than this was fitted to a sample without any.
_NEAR = 1e-4  # A parameter this near 0 or 1 has reached it, and one above the inverse, infinity.
_MAIN_SHARE = 0.05  # Rarer causes are not named.


class Causes(NamedTuple):
    """Why some replicates are infinite, in shares of them."""

    total: int  # How many they are.
    reasons: Mapping[Reason, float]  # Each replicate has one. The commonest is first.
    levels: Mapping[tuple[Reason, str], float]  # A replicate may have several levels at fault.

    @classmethod
    def joined(cls, parts: Iterable["Causes"], total: int) -> "Causes":
        """Pool the causes of several candidates, as shares of `total` replicates."""
        reasons: Counter[Reason] = Counter()
        levels: Counter[tuple[Reason, str]] = Counter()
        for part in parts:
            scale = part.total / max(total, 1)
            reasons.update({key: scale * share for key, share in part.reasons.items()})
            levels.update({key: scale * share for key, share in part.levels.items()})
        return cls(total, dict(reasons.most_common()), dict(levels.most_common()))

    def by_level(self) -> dict[str, float]:
        """Return the share in which each level is at fault, for any reason."""
        shares: dict[str, float] = {}
        for (_, level), share in self.levels.items():
            shares[level] = shares.get(level, 0.0) + share
        return dict(sorted(shares.items(), key=lambda pair: -pair[1]))


def causes_of(candidate: Candidate) -> Causes:
    """Find why a candidate's N is infinite, from at most its first 1,000 infinite replicates."""
    fit, patterns, refits, shares = candidate
    size = len(patterns.cells.y)
    every_infinite = np.flatnonzero(np.isinf(refits.statistic) & (shares > 0))
    affordable = min(_MOST_EXAMINED // size, _MOST_PLACED // len(patterns.of_row))
    infinite = every_infinite[: np.clip(affordable, _FEWEST_EXAMINED, 1000)]
    if not infinite.size:
        return Causes(0, {}, {})
    predictors = np.array(patterns.cells.predictors(candidate.x(infinite)))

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
    return Causes(len(every_infinite), *_placed(fit, patterns, huge, reasons))


def _placed(
    fit: PopulationFit, patterns: Patterns, huge: Array, reasons: list[Reason]
) -> tuple[dict[Reason, float], dict[tuple[Reason, str], float]]:
    """Find the reasons and levels of `Causes` from the patterns that diverge in each replicate."""
    kinds = Counter(zip(map(bytes, huge), reasons, strict=True)).most_common()
    sets = [np.frombuffer(key, bool)[patterns.of_row] for (key, _), _ in kinds]
    covers = covering_levels(fit.rows, [rows & ~rows.all() for rows in sets])
    by_reason: Counter[Reason] = Counter()
    by_level: Counter[tuple[Reason, str]] = Counter()
    for ((_, reason), count), (names, rest) in zip(kinds, covers, strict=True):
        extent: Extent = "levels" if names else "rows" if rest.any() else "everywhere"
        by_reason[reason._replace(extent=extent)] += count
        by_level.update({(reason._replace(extent=extent), name): count for name in names})
    total = by_reason.total()
    return (
        {key: count / total for key, count in by_reason.most_common()},
        {key: count / total for key, count in by_level.most_common()},
    )


def _ends_at(family: Family, eta: list[Array]) -> Array:
    """Say whether each law ends at the lowest fitted count, and whether it ends by the next."""
    y = np.full(len(eta[0]), float(family.fit_window.low))
    chances = [np.exp(rowwise(derivatives.observed, family, y + k, eta)[0]) for k in (0, 1)]
    ends = 1 - np.cumsum(chances, axis=0) < _NO_CHANCE
    ends[1] &= y + 1 < min(family.fit_window.high, family.censored_at or np.inf)
    return ends


def _reasons(family: Family, eta: list[Array], huge: Array) -> list[Reason]:
    """Read from each replicate's law why the odds of some patterns are `huge`."""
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
    """Mark the replicates in which each parameter reached each limit in a `huge` pattern."""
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


def worded(fit: PopulationFit, causes: Causes) -> str:
    """Word all the causes, the main one first, and the remedies for the main ones."""
    main = [reason for reason, share in causes.reasons.items() if share >= _MAIN_SHARE]
    remedies = advice(fit, (remedy(fit, reason) for reason in main or causes.reasons))
    named = named_causes(fit, causes)
    return f"The cause is {named}. {remedies}" if named else remedies


def named_causes(fit: PopulationFit, causes: Causes, *, brief: bool = False) -> str:
    """Word what follows "The cause is", if any is known. `brief` gives the main one alone."""
    named: dict[str, float] = {}
    for reason, share in causes.reasons.items():
        if (what := _what(fit, reason)) and (share >= _MAIN_SHARE or not named):
            named[f"{what} in {_where(causes, reason, brief=brief)}"] = share
    if brief or not named:
        return next(iter(named), "")
    rest = 1 - sum(named.values())
    others = [f"in the rest ({rest:.0%}), rarer causes"] if rest >= 0.005 else []
    return "; or ".join([*named, *others])


def _where(causes: Causes, reason: Reason, *, brief: bool) -> str:
    """Name the place of a reason, or its commonest levels, with its share."""
    levels = [(level, share) for (own, level), share in causes.levels.items() if own == reason]
    whole = f"{causes.reasons[reason]:.0%} of them"
    elsewhere = "some rows" if reason.extent == "rows" else "the whole sample"
    first = levels[0][0] if levels else elsewhere
    if brief:
        return first
    if len(levels) <= 1:
        return f"{first} ({whole})"
    return f"{listing((f'{level} ({share:.0%})' for level, share in levels), 3)}: in all, {whole}"


def _what(fit: PopulationFit, reason: Reason) -> str:
    if not reason.highest:
        return reason.parameter and f"{reason.parameter} tending to {reason.limit}"
    counts = missing_counts(fit, reason.highest)
    return "too few recaptures" if counts == "more than once" else f"too few units seen {counts}"
