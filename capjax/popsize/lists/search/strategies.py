"""The search for each table's best admissible model: among all of them, or step by step."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capjax.popsize.lists.search import hierarchy
from capjax.popsize.lists.search.fits import Fitted, ModelFitter, Tables, Terms
from capjax.popsize.lists.search.hierarchy import Model, as_array, main_effects
from capjax.popsize.selection.criteria import price, winner
from capjax.runs.run import Run
from capjax.solvers.status import Status
from capjax.typing import Array, Index, Int, Mask, Number, T

MOST_MODELS = 50_000  # Beyond this many, the search is stepwise.
_SLACK = 1e-4  # A bound must lose by this much, which covers a tie and the bound's own rounding.


class Tried(NamedTuple):
    """The models that the search of one table fitted."""

    models: Sequence[Model]
    fits: Fitted
    best: int | None  # None if no model is admissible.


class Winners(NamedTuple):
    """The outcome for each of some tables."""

    models: list[Model]
    unseen: Array  # NaN if they are not identified.
    is_settled: np.ndarray


@dataclass(frozen=True, eq=False)
class Search:
    """A way of choosing, with what it `tried` in the original data."""

    n_lists: int
    criterion: str
    max_order: int
    tried: Tried

    def best_models(self, fitter: ModelFitter, tables: Tables) -> list[Tried]:
        """For tables in which the main effects are admissible. Losers may be left out."""
        raise NotImplementedError

    def remarks(self) -> list[str]:
        """What a summary should say of it."""
        return []


def search(table: np.ndarray, criterion: str, max_order: int) -> Search:
    """Search the original data."""
    n_lists = len(table).bit_length()
    fitter = ModelFitter(Run.of(1, 0), len(table))
    models = hierarchy.all_models(n_lists, max_order, MOST_MODELS)
    if models is None:
        (tried,) = _stepwise(fitter, table[None], criterion, max_order)
        return Stepwise(n_lists, criterion, max_order, tried)
    terms = as_array(models)
    fits, coefficients = fitter.fit(terms, table[None], np.zeros(len(models), dtype=np.intp))
    best = _best(models, _scores(models, fits, criterion, table.sum()), table)
    tried = Tried(models, fits, best)
    return Exhaustive(n_lists, criterion, max_order, tried, terms, coefficients, table > 0)


def winners(chooser: Search, fitter: ModelFitter, tables: Tables) -> Winners:
    """Where the main effects are not admissible no model is, and their own limit is the outcome."""
    simplest = main_effects(chooser.n_lists)
    models = [simplest] * len(tables)
    unseen, is_settled = np.zeros(len(tables)), np.ones(len(tables), dtype=bool)
    can_choose = np.array([table.any() and _is_admissible(simplest, table) for table in tables])
    rows = np.flatnonzero(can_choose)
    for row, tried in zip(rows, chooser.best_models(fitter, tables[rows]), strict=True):
        assert tried.best is not None
        models[row] = tried.models[tried.best]
        unseen[row] = np.exp(tried.fits.log_unseen[tried.best])
        is_settled[row] = tried.fits.is_settled[tried.best]
    if (rows := np.flatnonzero(~can_choose)).size:
        fits, _ = fitter.fit(as_array([simplest] * len(rows)), tables, rows)
        limits = np.array([hierarchy.limit_of_log_unseen(simplest, t > 0) for t in tables[rows]])
        unseen[rows], is_settled[rows] = in_the_limit(fits, limits)
    return Winners(models, unseen, is_settled)


def in_the_limit(fits: Fitted, limits: Array) -> tuple[np.ndarray, np.ndarray]:
    """The unseen units given each intercept's limit, and whether they are known."""
    log_unseen = np.where(fits.is_settled, fits.log_unseen, np.nan)
    is_known = np.array(fits.is_settled | (limits != 0))
    return np.exp(np.where(limits == 0, log_unseen, limits)), is_known


def _scores(models: Sequence[Model], fits: Fitted, criterion: str, n_units: Number) -> Array:
    """The criterion of each, less a constant."""
    return fits.deviance + price(criterion, n_units) * np.array(list(map(len, models)))


@dataclass(frozen=True, eq=False)
class Exhaustive(Search):
    """All models compete, but one is fitted only if a bound lets it beat the best so far.

    There are two lower bounds on its deviance: `least_deviances`, which is close where it exists,
    and that of any model which contains it. So the models are visited from the largest down.
    """

    terms: Terms
    coefficients: Array
    filled: Mask  # The histories that hold units in the original data.

    def best_models(self, fitter: ModelFitter, tables: Tables) -> list[Tried]:
        if not len(tables):
            return []
        sizes = (self.terms != hierarchy.PADDING).sum(axis=1)
        charges = sizes[:, None] * price(self.criterion, tables.sum(axis=1))
        race = _Race(self, fitter, tables, charges)
        race.enter(np.full((1, len(tables)), self.tried.best or 0))

        affordable = np.flatnonzero((charges < race.to_beat).any(axis=1))
        own = self.terms[affordable], self.coefficients[affordable], self.filled
        least = fitter.least_deviances(*own, tables)
        race.bounds[affordable] = np.fmax(race.bounds[affordable], least)
        # A strong leader spares most fits: take the best bound, and add terms while that helps.
        likeliest = np.nan_to_num(least + charges[affordable], nan=np.inf).argmin(axis=0)
        race.enter(affordable[likeliest][None])
        while race.enter(self._containing[race.leader].T):
            pass

        for size in np.unique(sizes)[::-1]:
            level = np.flatnonzero(sizes == size)
            race.bounds[level] = race.bounds[self._containing[level]].max(axis=1)
            race.enter(np.repeat(level[:, None], len(tables), axis=1))
        return [race.outcome(row) for row in range(len(tables))]

    @functools.cached_property
    def _containing(self) -> Index:
        return hierarchy.containing(self.tried.models)


class _Race:
    """The best admissible model of each table, among those that have been fitted to it."""

    def __init__(
        self, search: Exhaustive, fitter: ModelFitter, tables: Tables, charges: Array
    ) -> None:
        self._search = search
        self._fitter = fitter
        self._tables = tables
        self._charges = charges
        self._is_fitted = np.zeros(charges.shape, dtype=bool)
        self._contenders: list[dict[int, tuple]] = [{} for _ in tables]
        self.bounds = np.zeros(charges.shape)  # On the deviance of each model in each table.
        self.leader = np.zeros(len(tables), dtype=np.intp)
        self.to_beat = np.full(len(tables), np.inf)  # The leader's criterion, with the slack.

    def enter(self, entrants: Int[Array, "entrants tables"]) -> bool:
        """Fit the models that could still win, and say whether there were any."""
        at = entrants, np.arange(len(self._tables))
        may_win = ~self._is_fitted[at] & (self.bounds[at] + self._charges[at] < self.to_beat)
        models, rows = entrants[may_win], np.nonzero(may_win)[1]
        fits, _ = self._fitter.fit(self._search.terms[models], self._tables, rows)
        self._is_fitted[models, rows] = True
        self.bounds[models, rows] = fits.deviance
        scores = fits.deviance + self._charges[models, rows]
        for i in sorted(np.flatnonzero(scores < self.to_beat[rows]), key=scores.__getitem__):
            fit = Fitted(*(field[i] for field in fits))
            self._consider(int(models[i]), rows[i], scores[i], fit)
        return bool(may_win.any())

    def _consider(self, model: int, row: int, score: Number, fit: Fitted) -> None:
        if score < self.to_beat[row]:
            self._contenders[row][model] = fit
        # A fit that did not converge is seldom admissible, so its check can wait for the end.
        is_ahead = score + _SLACK < self.to_beat[row] and fit.status == Status.CONVERGED.code
        if is_ahead and _is_admissible(self._search.tried.models[model], self._tables[row]):
            self.leader[row], self.to_beat[row] = model, score + _SLACK

    def outcome(self, row: int) -> Tried:
        """The best of all that have led."""
        numbers = sorted(self._contenders[row])
        models = [self._search.tried.models[number] for number in numbers]
        fits = _gathered(self._contenders[row], numbers)
        scores = fits.deviance + self._charges[numbers, row]
        return Tried(models, fits, _best(models, scores, self._tables[row]))


class Stepwise(Search):
    """From the main effects, add or drop the one interaction that helps most, until none does."""

    def best_models(self, fitter: ModelFitter, tables: Tables) -> list[Tried]:
        return _stepwise(fitter, tables, self.criterion, self.max_order)

    def remarks(self) -> list[str]:
        return [
            f"There are over {MOST_MODELS:,} models, so the search was stepwise: from the main "
            "effects, it added or dropped one interaction at a time. It may have missed the best."
        ]


def _stepwise(fitter: ModelFitter, tables: Tables, criterion: str, max_order: int) -> list[Tried]:
    """All tables take their steps together."""
    n_lists = tables.shape[1].bit_length()
    around = functools.cache(lambda model: hierarchy.neighbours(model, n_lists, max_order))
    known: list[dict[Model, tuple]] = [{} for _ in tables]
    current: list[Model | None] = [main_effects(n_lists)] * len(tables)
    moving = list(range(len(tables)))
    while moving:
        pairs = [(row, m) for row in moving for m in around(current[row]) if m not in known[row]]
        if pairs:
            rows, models = zip(*pairs, strict=True)
            fits, _ = fitter.fit(as_array(models), tables, np.array(rows))
            for row, model, *fit in zip(rows, models, *(f.tolist() for f in fits), strict=True):
                known[row][model] = tuple(fit)
        for row in moving[:]:
            near = around(current[row])
            scores = _scores(near, _gathered(known[row], near), criterion, tables[row].sum())
            best = _best(near, scores, tables[row])
            if best is None or near[best] == current[row]:
                moving.remove(row)
            current[row] = None if best is None else near[best]
    ends = ((sorted(own, key=len), own, end) for own, end in zip(known, current, strict=True))
    return [Tried(ms, _gathered(own, ms), ms.index(end) if end else None) for ms, own, end in ends]


def _gathered(known: dict[T, tuple], models: Sequence[T]) -> Fitted:
    return Fitted(*map(np.array, zip(*(known[model] for model in models), strict=True)))


def _best(models: Sequence[Model], scores: Array, table: Array) -> int | None:
    """Only a model that would win is checked. A tie goes to the first.

    A model that contains one that is not admissible is not admissible either.
    """
    if not _is_admissible(main_effects(len(table).bit_length()), table):
        return None
    left = np.array(scores)
    failed: list[set[int]] = []
    while np.isfinite(left).any():
        terms = set(model := models[best := int(winner(left, 0.0))])
        if not any(other <= terms for other in failed):
            if _is_admissible(model, table):
                return best
            failed.append(terms)
        left[best] = np.inf
    return None


def _is_admissible(model: Model, table: Array) -> bool:
    return _is_admissible_with(model, np.packbits(table > 0).tobytes(), len(table))


@functools.lru_cache(maxsize=4096)
def _is_admissible_with(model: Model, filled: bytes, count: int) -> bool:
    bits = np.unpackbits(np.frombuffer(filled, np.uint8), count=count)
    return hierarchy.is_admissible(model, bits.astype(bool))
