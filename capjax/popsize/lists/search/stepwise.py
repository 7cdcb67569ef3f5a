"""The search of too many models to list, one interaction at a time."""

import functools
from typing import Self

import numpy as np

from capjax.popsize.lists.search import hierarchy
from capjax.popsize.lists.search.choice import (
    Search,
    Tried,
    best_admissible,
    gathered,
    scores_of,
)
from capjax.popsize.lists.search.fits import ModelFitter, Tables
from capjax.popsize.lists.search.hierarchy import Model, as_array, main_effects
from capjax.resampling.runs.run import Run

MOST_MODELS = 50_000  # Beyond this many, the search is stepwise.
_USUAL_STEPS = 5  # Each tries about one model for each pair of lists.


class Stepwise(Search):
    """From the main effects, add or drop the one interaction that helps most, until none does."""

    @classmethod
    def of(cls, table: np.ndarray, criterion: str, max_order: int) -> Self:
        """Search the original data."""
        n_lists = len(table).bit_length()
        fitter = ModelFitter(Run.of(1, 0), len(table), _USUAL_STEPS * n_lists * (n_lists - 1) // 2)
        (tried,) = _steps(fitter, table[None], criterion, max_order)
        return cls(n_lists, criterion, max_order, tried)

    def best_models(self, fitter: ModelFitter, tables: Tables, reach: float) -> list[Tried]:
        return _steps(fitter, tables, self.criterion, self.max_order)

    def remarks(self) -> list[str]:
        return [
            f"There are over {MOST_MODELS:,} models, so the search was stepwise: from the main "
            "effects, it added or dropped one interaction at a time. It may have missed the best."
        ]


def _steps(fitter: ModelFitter, tables: Tables, criterion: str, max_order: int) -> list[Tried]:
    """Search the tables, which all take their steps together."""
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
            scores = scores_of(near, gathered(known[row], near), criterion, tables[row].sum())
            best = best_admissible(near, scores, tables[row])
            if best is None or near[best] == current[row]:
                moving.remove(row)
            current[row] = None if best is None else near[best]
    ends = ((sorted(own, key=len), own, end) for own, end in zip(known, current, strict=True))
    return [Tried(ms, gathered(own, ms), ms.index(end) if end else None) for ms, own, end in ends]
