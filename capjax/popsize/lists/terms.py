"""The log-probabilities of a sample of histories, and their derivatives.

On the host x and a sample's cells may have a leading axis, for several replicates at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from capjax.problems.function.members import each_member
from capjax.problems.function.objective import Derivatives, derivatives_of, squared, term_slopes
from capjax.runtime.compiling import compiled, round_up
from capjax.solvers.linear import dot
from capjax.solvers.newton import QuadraticModel
from capjax.typing import Array, Basis, Bool, Float, Index, PerCell, Scalar, T, Vector

PerPattern = Float[Array, "patterns"]
Slopes = Float[Array, "free patterns"]


class Face(NamedTuple):
    """What is known exactly of a log-linear fit before it is made."""

    possible: Bool[Array, "patterns histories"]  # The histories whose probability stays positive.
    # The limit of each pattern's log-odds of being unseen: 0 if finite, else inf, -inf or NaN.
    log_odds: PerPattern


class Sample(NamedTuple):
    """A problem's data, without its weights."""

    tables: Mapping[str, Array]  # The model's own arrays, with the patterns on the first axis.
    face: Face | None
    pattern: Index
    history: Array  # Each cell's, as the model encodes it.


class Terms(NamedTuple):
    """Log-probabilities. Those of one pattern may share an unknown constant."""

    history: PerCell
    seen: PerPattern  # Of being on some list,
    unseen: PerPattern  # and on none.

    @property
    def log_odds(self) -> PerPattern:
        """The log-odds of being unseen."""
        return self.unseen - self.seen

    def given_seen(self, pattern: Index) -> PerCell:
        """Return the log-likelihood of one unit in each cell."""
        return self.history - at_cells(self.seen, pattern)

    def total(self, pattern: Index, weight: PerCell) -> Scalar:
        """Return the log-likelihood of so many units in each cell."""
        xp = self.history.__array_namespace__()
        return xp.where(weight > 0, weight * self.given_seen(pattern), 0.0).sum(axis=-1)


Pure = Callable[[Vector, Sample], Terms]


class HistoryTerms(ABC):
    """How a model computes its `Terms`, for NumPy's arrays and traced ones. It is hashable."""

    @abstractmethod
    def __call__(self, x: Vector, sample: Sample) -> Terms:
        """Evaluate the log-probabilities."""

    @abstractmethod
    def along(
        self,
        x: Vector,
        basis: Basis,
        sample: Sample,
        weight: PerCell,
        on_odds: PerCell | None = None,
    ) -> QuadraticModel:
        """Return `Terms.total`, with its derivatives in the coordinates of these columns.

        The derivatives include those of each cell's log-odds, times `on_odds`.
        """

    @abstractmethod
    def odds_slopes(self, x: Vector, basis: Basis, sample: Sample) -> tuple[PerPattern, Slopes]:
        """Return the log-odds of being unseen and their derivatives, for one x."""


@dataclass(frozen=True)
class LinearTerms(HistoryTerms):
    """Log-probabilities that are the table "design" times x. On the host nothing is compiled.

    A row of it serves a class of histories, whose number is given by the table "log_sizes". The
    derivatives of an exponential family are the moments of its design.
    """

    def __call__(self, x: Vector, sample: Sample) -> Terms:
        return self._with_chances(x, sample)[0]

    def along(
        self,
        x: Vector,
        basis: Basis,
        sample: Sample,
        weight: PerCell,
        on_odds: PerCell | None = None,
    ) -> QuadraticModel:
        xp = x.__array_namespace__()
        terms, chances = self._with_chances(x, sample)
        mean, centred = _centred(sample.tables["design"], basis, chances)
        *members, n_patterns, n_histories = chances.shape
        centred = centred.reshape(*members, basis.shape[-1], n_patterns * n_histories)
        own = at_cells(centred, (sample.pattern * n_histories + sample.history)[..., None, :])
        gradient, units = dot(own, weight[..., None, :]), weight
        if on_odds is not None:
            gradient -= dot(at_cells(mean, sample.pattern[..., None, :]), on_odds[..., None, :])
            units = weight + on_odds
        expected = _by_pattern(sample.pattern, units, n_patterns)[..., None] * chances
        information = (centred * xp.reshape(expected, (*members, 1, -1))) @ centred.mT
        return QuadraticModel(terms.total(sample.pattern, weight), gradient, information)

    def odds_slopes(self, x: Vector, basis: Basis, sample: Sample) -> tuple[PerPattern, Slopes]:
        terms, chances = self._with_chances(x, sample)
        return terms.log_odds, -((chances[:, None] @ sample.tables["design"])[:, 0] @ basis).T

    @np.errstate(all="ignore")
    def _with_chances(self, x: Vector, sample: Sample) -> tuple[Terms, Array]:
        """Give the terms, and the chance of each history among the seen of each pattern."""
        assert sample.face is not None
        xp, design = x.__array_namespace__(), sample.tables["design"]
        flat = x @ design.reshape(-1, design.shape[-1]).T
        eta = flat.reshape(x.shape[:-1] + design.shape[:2]) + sample.tables["log_sizes"]
        eta = xp.where(sample.face.possible, eta, -xp.inf)
        highest = eta.max(axis=-1, keepdims=True)
        chances = xp.exp(eta - highest)
        mass = chances.sum(axis=-1, keepdims=True)
        seen = (highest + xp.log(mass))[..., 0]
        history = at_cells(flat, sample.pattern * design.shape[1] + sample.history)
        return Terms(history, seen, xp.zeros_like(seen)), chances / mass


def _centred(design: Array, basis: Basis, chances: Array) -> tuple[Slopes, Array]:
    """Return each pattern's mean of the design along each column, and the design less that."""
    rises = basis.mT @ design.reshape(-1, design.shape[-1]).T
    rises = rises.reshape(rises.shape[:-1] + design.shape[:2])
    mean = rises.__array_namespace__().einsum("...kph,...ph->...kp", rises, chances)
    rises -= mean[..., None]
    return mean, rises


def _by_pattern(pattern: Index, values: PerCell, count: int) -> PerPattern:
    if count == 1:
        return values.sum(axis=-1, keepdims=True)
    if not isinstance(values, np.ndarray):
        return jnp.bincount(pattern, values, length=count)
    size = values[..., 0].size * count
    places = np.arange(0, size, count).reshape(*values.shape[:-1], 1) + pattern
    return np.bincount(places.ravel(), values.ravel(), size).reshape(*values.shape[:-1], count)


@dataclass(frozen=True)
class TracedTerms(HistoryTerms):
    """Terms from a JAX function of x and a sample, whose tables are padded to a few lengths."""

    function: Pure

    def __call__(self, x: Vector, sample: Sample) -> Terms:
        history, *rest = self._run(_terms, sample, x)
        return Terms(history, *(part[..., : n_patterns_of(sample.tables)] for part in rest))

    def along(
        self,
        x: Vector,
        basis: Basis,
        sample: Sample,
        weight: PerCell,
        on_odds: PerCell | None = None,
    ) -> QuadraticModel:
        if not isinstance(x, np.ndarray):
            return self._run(_derivatives, sample, x, basis, weight, on_odds).along(basis)
        columns = np.broadcast_to(squared(basis), (*x.shape, x.shape[-1]))
        on_odds = np.zeros_like(weight) if on_odds is None else on_odds  # One program for both.
        return self._run(_derivatives, sample, x, columns, weight, on_odds).along(basis)

    def odds_slopes(self, x: Vector, basis: Basis, sample: Sample) -> tuple[PerPattern, Slopes]:
        log_odds, slopes = self._run(_odds_slopes, sample, x, squared(basis))
        count = n_patterns_of(sample.tables)
        return log_odds[:count], slopes[: basis.shape[1], :count]

    def _run(self, work: Callable[..., T], sample: Sample, x: Vector, *others: object) -> T:
        """Trace the work, or run its compiled program, for one member or for several."""
        setting, own = (work, self.function), (sample._replace(tables={}), x, *others)
        if not isinstance(x, np.ndarray):
            return _joined(setting, sample.tables, own)
        tables = with_spare_patterns(sample.tables)
        if x.ndim == 1:
            return _single(setting, tables, own)
        return each_member(_joined, setting, tables, own, sample.history[0].size * x.shape[-1])


def _joined(setting: tuple[Callable[..., T], Pure], tables: Mapping[str, Array], own: tuple) -> T:
    (work, function), (sample, *others) = setting, own
    return work(function, sample._replace(tables=tables), *others)


_single = compiled(static=1)(_joined)


def _terms(function: Pure, sample: Sample, x: Vector) -> Terms:
    return function(x, sample)


def _derivatives(
    function: Pure,
    sample: Sample,
    x: Vector,
    basis: Basis,
    weight: PerCell,
    on_odds: PerCell | None,
) -> Derivatives:
    def total(x: Vector) -> Scalar:
        terms = function(x, sample)
        if on_odds is None:
            return terms.total(sample.pattern, weight)
        odds = jnp.where(on_odds != 0, on_odds * terms.log_odds[sample.pattern], 0.0).sum()
        return terms.total(sample.pattern, weight) + (odds - jax.lax.stop_gradient(odds))

    return derivatives_of(total, sample, x, basis)


def _odds_slopes(function: Pure, sample: Sample, x: Vector, basis: Basis) -> tuple[Array, Slopes]:
    return term_slopes(lambda x: function(x, sample).log_odds, sample, x, basis)


def at_cells(values: Array, places: Index) -> Array:
    """Index the last axis. Each replicate on the leading axes has its own places."""
    if places.size == places.shape[-1] and places.ndim <= values.ndim:
        return values[..., places.ravel()]
    return np.take_along_axis(values, np.asarray(places), axis=-1)


def n_patterns_of(tables: Mapping[str, Array]) -> int:
    """Count the patterns. A model without tables has one."""
    return max(map(len, tables.values()), default=1)


def with_spare_patterns(tables: T, *, closely: bool = False) -> T:
    """Repeat the last pattern of each array, so that similar numbers share compiled programs.

    Many replicates should be padded `closely`, as they pay for every spare pattern.
    """

    def filled(values: Array) -> Array:
        count = round_up(len(values), steps=8 if closely else 1 if len(values) <= 256 else 4)
        return values if count == len(values) else values.take(np.arange(count), 0, mode="clip")

    return jax.tree.map(filled, tables)
