"""What a model of capture histories supplies, and the `Problem` that it makes of a sample."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from capjax.inference.fit import Coordinates
from capjax.popsize.lists.problem import Conditional, HistoryProblem
from capjax.popsize.lists.terms import Face, HistoryTerms, PerPattern, Sample, Terms
from capjax.resampling.runs.fingerprint import Fingerprint
from capjax.runtime.compiling import padded, round_up
from capjax.solvers.cones import Cone
from capjax.solvers.feasible_set import FeasibleSet
from capjax.tables.histories.classes import HistoryClasses
from capjax.tables.histories.codes import Histories
from capjax.typing import Array, Basis, Coefficients, Float, Index, Mask, PerCell, Vector

_FEWEST_CELLS = 32  # Up to five lists then share their compiled programs.
_CELLS_AT_ONCE = 2**16
_LIFTED = -1e8  # A bound that no fit reaches. An infinite one would change the program's shape.


class Cells(NamedTuple):
    """On the host: the distinct pairs of a pattern and a history that hold units."""

    pattern: Index
    histories: Histories
    weight: PerCell


class SparseLimit(NamedTuple):
    """The directions in which the likelihood of a sample never falls, if they are known.

    On the face they change nothing. So a fit holds them fixed, and has a finite maximum.
    """

    face: Face | None
    span: Basis
    outward: Vector  # A step that lowers every vanishing log-probability by at least one.
    lifted: Mask  # The entries of x that leave their lower bound behind.
    cones: tuple[Cone, ...] = ()

    def feasible(self, whole: FeasibleSet, anchor: Vector) -> FeasibleSet:
        """Keep the points that differ from `anchor` in none of those directions."""
        held = self.span.T @ anchor
        lower = np.where(self.lifted, _LIFTED, whole.lower)
        return replace(whole, lower=lower).constrained(self.span.T, held, held)


@dataclass(frozen=True, kw_only=True, eq=False)
class HistoryModel:
    """A law for the history of a unit of each pattern."""

    name: str  # As a summary and a message call it.
    classes: HistoryClasses
    n_patterns: int
    terms: HistoryTerms
    tables: Mapping[str, Array]
    coordinates: Coordinates
    feasible: FeasibleSet
    start: Vector

    @property
    def n_lists(self) -> int:
        return self.classes.n_lists

    def encode(self, histories: Histories) -> Array:
        """Convert 0/1 histories to the array that `terms` expects."""
        raise NotImplementedError

    def describe(self, cells: Cells) -> Fingerprint:
        """Identify the model to a checkpoint."""
        raise NotImplementedError

    def expected_information(self, x: Vector, basis: Basis, units: PerPattern) -> Array | None:
        """Return the information of so many seen units, or None if it equals the observed one."""
        raise NotImplementedError

    def limit(self, cells: Cells, *, counting_unseen: bool = False) -> SparseLimit:
        """Find the limit of these cells. With `counting_unseen`, the empty history has units."""
        dim = len(self.start)
        return SparseLimit(None, np.zeros((dim, 0)), np.zeros(dim), np.zeros(dim, dtype=bool))

    def coefficient_limits(self, limit: SparseLimit) -> Coefficients:
        """Return zero for a coefficient that is finite, and otherwise inf, -inf or NaN."""
        return np.zeros(len(self.coordinates.index))

    def refreshed(self, x: Vector, same: Callable[[Self], bool]) -> Self:
        """Trace the model's function again if it has changed. `same` must then confirm the fit."""
        return self

    def sample(self, cells: Cells, face: Face | None) -> Sample:
        """Encode the cells, and pad them with copies of the last."""
        count = len(cells.pattern)
        take = np.minimum(np.arange(capacity_for(count)), count - 1)
        return Sample(self.tables, face, cells.pattern[take], self.encode(cells.histories[take]))

    def problem(self, cells: Cells, limit: SparseLimit, anchor: Vector) -> HistoryProblem:
        """Build the conditional likelihood, on the face of the limit."""
        sample = self.sample(cells, limit.face)
        return HistoryProblem(
            Conditional(self.terms),
            sample,
            limit.feasible(self.feasible, anchor),
            anchor,
            likelihood=True,
            n_rows=len(sample.pattern),
            weight=padded(cells.weight, len(sample.pattern)),
        )

    def table(
        self, x: Vector, face: Face | None, histories: Histories, patterns: Index
    ) -> tuple[Float[np.ndarray, "patterns histories"], Terms]:
        """Compute log P(history | pattern) up to a constant, and terms with the same constant."""
        size = len(patterns) * len(histories)
        step = min(round_up(size), _CELLS_AT_ONCE)
        parts = []
        for low in range(0, size, step):
            row, column = np.divmod(np.arange(low, low + step).clip(max=size - 1), len(histories))
            sample = self.sample(Cells(patterns[row], histories[column], np.ones(step)), face)
            terms = self.terms(x, sample)
            parts.append(terms.history[:step])
        return np.concatenate(parts)[:size].reshape(len(patterns), -1), terms


def capacity_for(count: int) -> int:
    """Return the padded number of cells."""
    return round_up(count, least=_FEWEST_CELLS, steps=1 if count <= 256 else 4)
