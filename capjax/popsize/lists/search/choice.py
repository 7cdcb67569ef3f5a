"""What any search of a table ends with: its best admissible model, or the verdict without one."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capjax.popsize.criteria import averaged, price, winner
from capjax.popsize.lists.search import hierarchy
from capjax.popsize.lists.search.fits import ModelFits, ModelFitter, Tables
from capjax.popsize.lists.search.hierarchy import Model, as_array, main_effects
from capjax.solvers.status import Status
from capjax.typing import Array, Number, T

_NO_WEIGHT = 46.0  # A model that loses by this much has under 1e-10 of the winner's weight.


class Tried(NamedTuple):
    """The models that the search of one table fitted."""

    models: Sequence[Model]
    fits: ModelFits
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

    @property
    def winner(self) -> Model:
        """The best admissible model of the original data, or else the main effects."""
        return self.tried.models[self.tried.best or 0]

    def best_models(self, fitter: ModelFitter, tables: Tables, reach: float) -> list[Tried]:
        """Search tables in which the main effects are admissible.

        A model that loses by more than `reach` may be left out.
        """
        raise NotImplementedError

    def workload(self, average: bool) -> tuple[int, int]:
        """Estimate how many models the search of another table fits, and how many it bounds."""
        return len(self.tried.models), 0

    def remarks(self) -> list[str]:
        """Return what a summary should say of this search."""
        return []


def winners(search: Search, fitter: ModelFitter, tables: Tables, average: bool) -> Winners:
    """Search each table. If the main effects are not admissible no model is, and they decide."""
    simplest = main_effects(search.n_lists)
    models = [simplest] * len(tables)
    unseen, is_settled = np.zeros(len(tables)), np.ones(len(tables), dtype=bool)
    can_choose = np.array([table.any() and is_admissible_in(simplest, table) for table in tables])
    rows = np.flatnonzero(can_choose)
    searched = search.best_models(fitter, tables[rows], _NO_WEIGHT if average else 0.0)
    for row, tried in zip(rows, searched, strict=True):
        assert tried.best is not None
        models[row] = tried.models[tried.best]
        unseen[row] = np.exp(tried.fits.log_unseen[tried.best])
        if average:
            unseen[row] = mean_unseen(tried, search.criterion, tables[row])
        is_settled[row] = tried.fits.is_settled[tried.best]
    if (rows := np.flatnonzero(~can_choose)).size:
        fits, _ = fitter.fit(as_array([simplest] * len(rows)), tables, rows)
        limits = np.array([hierarchy.limit_of_log_unseen(simplest, t > 0) for t in tables[rows]])
        unseen[rows], is_settled[rows] = limiting_unseen(fits, limits)
    return Winners(models, unseen, is_settled)


def mean_unseen(tried: Tried, criterion: str, table: Array) -> float:
    """Average the unseen units of the admissible models, by their Akaike weights."""
    ranked = admissible(tried, table) & tried.fits.is_settled
    scores = scores_of(tried.models, tried.fits, criterion, table.sum())[ranked]
    return float(averaged(scores, np.exp(tried.fits.log_unseen[ranked]))) if len(scores) else np.nan


def admissible(tried: Tried, table: Array) -> np.ndarray:
    """Mark the admissible models, with few exact checks.

    A model within an admissible one is admissible, and one that contains another that is not, is
    not. So the checks begin with the largest fits that converged, and the smallest that did not.
    """
    terms = as_array(tried.models)
    distinct, place = np.unique(terms, return_inverse=True)
    has = np.zeros((len(terms), len(distinct)), dtype=bool)
    np.put_along_axis(has, place.reshape(terms.shape), terms != hierarchy.PADDING, axis=1)
    sizes = has.sum(axis=1)
    found, left = np.zeros(len(terms), dtype=bool), np.ones(len(terms), dtype=bool)
    has_converged = tried.fits.status == Status.CONVERGED.code
    for i in np.argsort(np.where(has_converged, -sizes, sizes)).tolist():
        if left[i]:
            shared = has[:, has[i]].sum(axis=1)
            is_admissible = is_admissible_in(tried.models[i], table)
            decided = shared == (sizes if is_admissible else sizes[i])
            found |= decided & is_admissible
            left &= ~decided
    return found


def limiting_unseen(fits: ModelFits, limits: Array) -> tuple[np.ndarray, np.ndarray]:
    """Return the unseen units given each intercept's limit, and whether they are known."""
    log_unseen = np.where(fits.is_settled, fits.log_unseen, np.nan)
    is_known = np.array(fits.is_settled | (limits != 0))
    return np.exp(np.where(limits == 0, log_unseen, limits)), is_known


def scores_of(models: Sequence[Model], fits: ModelFits, criterion: str, n_units: Number) -> Array:
    """Compute each model's criterion, less a constant."""
    return fits.deviance + price(criterion, n_units) * np.array(list(map(len, models)))


def gathered(known: dict[T, tuple], models: Sequence[T]) -> ModelFits:
    """Stack the fits of some models, from the fields of each."""
    return ModelFits(*map(np.array, zip(*(known[model] for model in models), strict=True)))


def best_admissible(models: Sequence[Model], scores: Array, table: Array) -> int | None:
    """Find the winner, checking only a model that would win. A tie goes to the first.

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
    """Check a model in a table. Tables with the same empty cells share one check."""
    return _is_admissible_with(model, np.packbits(table > 0).tobytes(), len(table))


@functools.lru_cache(maxsize=4096)
def _is_admissible_with(model: Model, filled: bytes, count: int) -> bool:
    bits = np.unpackbits(np.frombuffer(filled, np.uint8), count=count)
    return hierarchy.is_admissible(model, bits.astype(bool))
