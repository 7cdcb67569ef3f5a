"""What any search of a table ends with: its best admissible model, or the verdict without one."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capjax.popsize.criteria import price, winner
from capjax.popsize.lists.search import hierarchy
from capjax.popsize.lists.search.fits import Fitted, ModelFitter, Tables
from capjax.popsize.lists.search.hierarchy import Model, as_array, main_effects
from capjax.typing import Array, Number, T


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


def winners(chooser: Search, fitter: ModelFitter, tables: Tables) -> Winners:
    """Where the main effects are not admissible no model is, and their own limit is the outcome."""
    simplest = main_effects(chooser.n_lists)
    models = [simplest] * len(tables)
    unseen, is_settled = np.zeros(len(tables)), np.ones(len(tables), dtype=bool)
    can_choose = np.array([table.any() and is_admissible_in(simplest, table) for table in tables])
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


def scores_of(models: Sequence[Model], fits: Fitted, criterion: str, n_units: Number) -> Array:
    """The criterion of each, less a constant."""
    return fits.deviance + price(criterion, n_units) * np.array(list(map(len, models)))


def gathered(known: dict[T, tuple], models: Sequence[T]) -> Fitted:
    """The fits of some models, from the fields of each."""
    return Fitted(*map(np.array, zip(*(known[model] for model in models), strict=True)))


def best_admissible(models: Sequence[Model], scores: Array, table: Array) -> int | None:
    """Only a model that would win is checked. A tie goes to the first.

    A model that contains one that is not admissible is not admissible either.
    """
    if not is_admissible_in(main_effects(len(table).bit_length()), table):
        return None
    left = np.array(scores)
    failed: list[set[int]] = []
    while np.isfinite(left).any():
        terms = set(model := models[best := int(winner(left, 0.0))])
        if not any(other <= terms for other in failed):
            if is_admissible_in(model, table):
                return best
            failed.append(terms)
        left[best] = np.inf
    return None


def is_admissible_in(model: Model, table: Array) -> bool:
    """Tables with the same empty cells share one check."""
    return _is_admissible_with(model, np.packbits(table > 0).tobytes(), len(table))


@functools.lru_cache(maxsize=4096)
def _is_admissible_with(model: Model, filled: bytes, count: int) -> bool:
    bits = np.unpackbits(np.frombuffer(filled, np.uint8), count=count)
    return hierarchy.is_admissible(model, bits.astype(bool))
