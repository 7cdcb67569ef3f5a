"""The search of all hierarchical models, by branch and bound."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from capjax.popsize.criteria import price
from capjax.popsize.lists.search import hierarchy
from capjax.popsize.lists.search.choice import (
    Search,
    Tried,
    best_admissible,
    gathered,
    is_admissible_in,
    scores_of,
)
from capjax.popsize.lists.search.fits import ModelFits, ModelFitter, Tables, TermArray
from capjax.popsize.lists.search.hierarchy import Model, as_array
from capjax.resampling.runs.run import Run
from capjax.solvers.status import Status
from capjax.typing import Array, Index, Int, Mask, Number

_SLACK = 1e-4  # A bound must lose by this much, which covers a tie and the bound's own rounding.


@dataclass(frozen=True, eq=False)
class Exhaustive(Search):
    """All models compete, but one is fitted only if a bound lets it beat the best so far.

    There are two lower bounds on its deviance: `least_deviances`, which is close where it exists,
    and that of any model which contains it. So the models are visited from the largest down.
    """

    terms: TermArray
    coefficients: Array
    filled: Mask  # The histories that hold units in the original data.

    @classmethod
    def of(cls, table: np.ndarray, models: list[Model], criterion: str, max_order: int) -> Self:
        """Fit every model to the original data."""
        terms, rows = as_array(models), np.zeros(len(models), dtype=np.intp)
        fits, x = ModelFitter(Run.of(1, 0), len(table), len(models)).fit(terms, table[None], rows)
        best = best_admissible(models, scores_of(models, fits, criterion, table.sum()), table)
        tried = Tried(models, fits, best)
        return cls(len(table).bit_length(), criterion, max_order, tried, terms, x, table > 0)

    def workload(self, average: bool) -> tuple[int, int]:
        count = len(self.tried.models)
        return count if average else math.isqrt(count), count

    def best_models(self, fitter: ModelFitter, tables: Tables, reach: float) -> list[Tried]:
        if not len(tables):
            return []
        sizes = (self.terms != hierarchy.PADDING).sum(axis=1)
        penalties = sizes[:, None] * price(self.criterion, tables.sum(axis=1))
        found = _Incumbents(self, fitter, tables, penalties, reach + _SLACK)
        found.visit(np.full((1, len(tables)), self.tried.best or 0))

        affordable = np.flatnonzero((penalties < found.to_beat).any(axis=1))
        own = self.terms[affordable], self.coefficients[affordable], self.filled
        least = fitter.least_deviances(*own, tables)
        found.bounds[affordable] = np.fmax(found.bounds[affordable], least)
        # A good incumbent spares most fits: take the best bound, and add terms while that helps.
        likeliest = np.nan_to_num(least + penalties[affordable], nan=np.inf).argmin(axis=0)
        found.visit(affordable[likeliest][None])
        while found.visit(self._containing[found.model].T):
            pass

        for size in np.unique(sizes)[::-1]:
            level = np.flatnonzero(sizes == size)
            found.bounds[level] = found.bounds[self._containing[level]].max(axis=1)
            found.visit(np.repeat(level[:, None], len(tables), axis=1))
        return [found.outcome(row) for row in range(len(tables))]

    @functools.cached_property
    def _containing(self) -> Index:
        return hierarchy.containing(self.tried.models)


class _Incumbents:
    """The best admissible model of each table, among those that have been fitted to it."""

    def __init__(
        self,
        search: Exhaustive,
        fitter: ModelFitter,
        tables: Tables,
        penalties: Array,
        slack: float,
    ) -> None:
        self._search = search
        self._fitter = fitter
        self._tables = tables
        self._penalties = penalties
        self._slack = slack
        self._is_fitted = np.zeros(penalties.shape, dtype=bool)
        self._near: list[dict[int, tuple]] = [{} for _ in tables]
        self.bounds = np.zeros(penalties.shape)  # On the deviance of each model in each table.
        self.model = np.zeros(len(tables), dtype=np.intp)
        self.to_beat = np.full(len(tables), np.inf)  # Its criterion, with the slack.

    def visit(self, models_by_table: Int[Array, "models tables"]) -> bool:
        """Fit the models that could still win, and say whether there were any."""
        at = models_by_table, np.arange(len(self._tables))
        may_win = ~self._is_fitted[at] & (self.bounds[at] + self._penalties[at] < self.to_beat)
        models, rows = models_by_table[may_win], np.nonzero(may_win)[1]
        fits, _ = self._fitter.fit(self._search.terms[models], self._tables, rows)
        self._is_fitted[models, rows] = True
        self.bounds[models, rows] = fits.deviance
        scores = fits.deviance + self._penalties[models, rows]
        for i in sorted(np.flatnonzero(scores < self.to_beat[rows]), key=scores.__getitem__):
            fit = ModelFits(*(field[i] for field in fits))
            self._consider(int(models[i]), rows[i], scores[i], fit)
        return bool(may_win.any())

    def _consider(self, model: int, row: int, score: Number, fit: ModelFits) -> None:
        if score < self.to_beat[row]:
            self._near[row][model] = fit
        # A fit that did not converge is seldom admissible, so its check can wait for the end.
        is_ahead = score + self._slack < self.to_beat[row] and fit.status == Status.CONVERGED.code
        if is_ahead and is_admissible_in(self._search.tried.models[model], self._tables[row]):
            self.model[row], self.to_beat[row] = model, score + self._slack

    def outcome(self, row: int) -> Tried:
        """Choose among the models that came near the incumbent of their time."""
        numbers = sorted(self._near[row])
        models = [self._search.tried.models[number] for number in numbers]
        fits = gathered(self._near[row], numbers)
        scores = fits.deviance + self._penalties[numbers, row]
        return Tried(models, fits, best_admissible(models, scores, self._tables[row]))
