"""Hierarchical models. A term is the bits of its lists, which a history holds if it has all."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from capjax.solvers.cones import Cone
from capjax.tables.histories.classes import HistoryClasses
from capjax.tables.histories.codes import members
from capjax.tables.histories.design import HistoryDesign
from capjax.tables.text.cells import quoted
from capjax.typing import Array, Bool, Int, Mask

Model = tuple[int, ...]
"""Its terms, by their number of lists and then in the order of the lists. The intercept is 0."""

PADDING = -1  # A term that no history holds.


def main_effects(n_lists: int) -> Model:
    """Return the model of independent lists."""
    return (0, *(1 << j for j in range(n_lists)))


def all_models(n_lists: int, max_order: int, most: int) -> list[Model] | None:
    """List the models, those with fewer terms first. Return None if there are more than `most`."""

    def extended(model: Model, order: int) -> Iterator[Model]:
        allowed = [t for t in _terms_of(n_lists, order) if _may_join(t, model)]
        if order > max_order or not allowed:
            yield model
            return
        for count in range(len(allowed) + 1):
            for chosen in itertools.combinations(allowed, count):
                yield from extended(model + chosen, order + 1)

    if max_order > 1 and 2 ** len(_terms_of(n_lists, 2)) > most:
        return None
    models = list(itertools.islice(extended(main_effects(n_lists), 2), most + 1))
    return sorted(models, key=len) if len(models) <= most else None


def neighbours(model: Model, n_lists: int, max_order: int) -> list[Model]:
    """List the model among those with one interaction less or more, fewer terms first."""
    wider = {t | 1 << j for t in model for j in range(n_lists)} - set(model)
    allowed = (t for t in ordered(wider) if t.bit_count() <= max_order and _may_join(t, model))
    return [*_within(model), model, *(ordered([*model, term]) for term in allowed)]


def containing(models: Sequence[Model]) -> Int[np.ndarray, "models most"]:
    """Locate the models that have one term more than each, and pad with its own position."""
    position = {model: i for i, model in enumerate(models)}
    found = [[i] for i in range(len(models))]
    for i, model in enumerate(models):
        for smaller in _within(model):
            found[position[smaller]].append(i)
    most = max(map(len, found))
    return np.array([own + own[:1] * (most - len(own)) for own in found])


def ordered(terms: Iterable[int]) -> Model:
    """Sort terms into the order of a model."""
    return tuple(sorted(terms, key=lambda term: (term.bit_count(), _bits(term))))


def name_of(model: Model, lists: Sequence[str]) -> str:
    """Write the shortest formula, such as "A*B + C"."""
    highest = sorted(_highest(model), key=lambda term: -term.bit_count())
    return " + ".join("*".join(map(quoted, members(term, lists))) for term in highest)


def design_of(model: Model, lists: Sequence[str]) -> HistoryDesign:
    """Build the design that the model's formula would have."""
    values = np.pad(holds(np.array(model[1:]), 2 ** len(lists) - 1), ((0, 0), (1, 0)))
    names = tuple(":".join(members(term, lists)) for term in model[1:])
    nonnegative, classes = np.zeros(len(names), dtype=bool), HistoryClasses.of(len(lists))
    return HistoryDesign(values[:, None].astype(float), names, nonnegative, classes)


def as_array(models: Sequence[Model]) -> Int[np.ndarray, "models terms"]:
    """Stack the models, with `PADDING` after each."""
    return np.array(list(itertools.zip_longest(*models, fillvalue=PADDING)), dtype=np.int32).T


class Reduced(NamedTuple):
    """A design without the terms whose lists share no unit, and the histories that hold those."""

    design: Bool[Array, "terms histories"]  # False in all that was removed.
    has_units: Mask  # For each term.
    is_possible: Mask  # For each history but the empty one.


def holds(terms: Array, n_histories: int) -> Bool[Array, "terms histories"]:
    """Build the design on the histories from 1 upward, for one model or for several."""
    codes = np.arange(1, n_histories + 1, dtype=np.int32)
    return codes & terms[..., None] == terms[..., None]


def reduced(terms: Array, filled: Mask) -> Reduced:
    """Take the first step of the check of Chan, Silverman and Vincent (2021), in NumPy or JAX."""
    design = holds(terms, filled.shape[-1])
    has_units = (design & filled[..., None, :]).sum(axis=-1) > 0
    is_possible = (design & ~has_units[..., None]).sum(axis=-2) == 0
    return Reduced(design & is_possible[..., None, :], has_units, is_possible)


def is_admissible(model: Model, filled: Mask) -> bool:
    """Say whether the reduced model has one finite maximum, if just these histories hold units."""
    design, has_units, is_possible = reduced(np.array(model), filled)
    rows = np.asarray(design)[has_units].T.astype(float)
    return not Cone.of(rows[filled], rows[is_possible & ~filled]).span.size


def limit_of_log_unseen(model: Model, filled: Mask) -> float:
    """Return zero if the intercept, log(N - n), is finite, and otherwise inf, -inf or NaN."""
    rows = np.asarray(holds(np.array(model), len(filled))).T.astype(float)
    return float(Cone.of(rows[filled], rows[~filled]).limits(np.eye(1, len(model)))[0])


@functools.cache
def _terms_of(n_lists: int, order: int) -> tuple[int, ...]:
    return tuple(map(sum, itertools.combinations([1 << j for j in range(n_lists)], order)))


@functools.cache
def _bits(term: int) -> tuple[int, ...]:
    return tuple(1 << j for j in range(term.bit_length()) if term >> j & 1)


def _may_join(term: int, model: Model) -> bool:
    return all(term - bit in model for bit in _bits(term))


def _within(model: Model) -> list[Model]:
    """List the models with one interaction less."""
    return [tuple(t for t in model if t != top) for top in _highest(model) if top.bit_count() > 1]


def _highest(model: Model) -> list[int]:
    within = {term - bit for term in model for bit in _bits(term)}
    return [term for term in model if term not in within]
