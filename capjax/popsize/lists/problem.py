"""The likelihood of histories given that they are seen, as a `Problem`."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from capjax.popsize.lists.terms import (
    HistoryTerms,
    PerPattern,
    Sample,
    Slopes,
    at_cells,
    with_spare_patterns,
)
from capjax.problems.function.objective import Surface, shapes_of
from capjax.problems.function.problem import FunctionProblem
from capjax.problems.function.steps import Along
from capjax.problems.protocol import STATIC, RowDerivatives, WarmStart
from capjax.solvers.newton import QuadraticModel
from capjax.solvers.solution import Solution
from capjax.solvers.status import UNSTARTED, Status
from capjax.typing import Basis, Index, PerCell, Scalar, Vector

LOST_IN_ROUNDING = math.log(1e8)  # Log-odds at which 1 - P(0) may have under eight digits left.


@dataclass(frozen=True)
class Conditional:
    """The log-likelihood of each cell, as a problem's function."""

    terms: HistoryTerms

    def __call__(self, x: Vector, sample: Any) -> PerCell:
        return self.terms(x, sample).given_seen(sample.pattern)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Likelihood(Surface):
    """The conditional log-likelihood of weighted cells."""

    terms: HistoryTerms = field(metadata=STATIC)
    sample: Sample
    weight: PerCell

    def value(self, x: Vector) -> Scalar:
        with np.errstate(all="ignore"):
            return self.terms(x, self.sample).total(self.sample.pattern, self.weight)

    def along(self, x: Vector, basis: Basis) -> QuadraticModel:
        return self.terms.along(x, basis, self.sample, self.weight)

    def loop_key(self) -> Hashable:
        if self.sample.face is not None:  # A log-linear fit does not crawl.
            return None
        return type(self), self.terms, shapes_of(self.sample)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class HistoryProblem(FunctionProblem):
    """A problem whose function is a `Conditional`, and whose data are a `Sample`.

    On the way to an infinite N, P(0) tends to one. A mixture, or log(1 - p), then loses the digits
    of 1 - P(0), and the solver climbs their rounding. Such an end is a boundary.
    """

    @property
    def terms(self) -> HistoryTerms:
        assert isinstance(self.function, Conditional)
        return self.function.terms

    @property
    def sample(self) -> Sample:
        assert isinstance(self.data, Sample)
        return self.data

    @property
    def surface(self) -> Surface:
        assert self.weight is not None
        return Likelihood(self.terms, self.sample, self.weight)

    def members(self, runs: Index) -> Along:
        cells = self.sample._replace(tables={}), self.weight
        sample, weight = jax.tree.map(lambda values: values[runs], cells)
        return Likelihood(self.terms, sample._replace(tables=self.sample.tables), weight).along

    def solve(self, start: WarmStart) -> Solution:
        end = super().solve(start)
        if self.sample.face is not None:
            return end
        log_odds = at_cells(self.terms(end.x, self.sample).log_odds, self.sample.pattern)
        is_lost = log_odds.max(axis=-1) > LOST_IN_ROUNDING
        is_lost &= ~end.ended(Status.CONVERGED, *UNSTARTED)
        xp = end.x.__array_namespace__()
        return end._replace(status=xp.where(is_lost, Status.BOUNDARY.code, end.status))

    def rows(self, x: Vector, basis: Basis, information: str) -> RowDerivatives:
        """Differentiate each cell's term, by a program that similar numbers of patterns share."""
        tables, face = with_spare_patterns((self.sample.tables, self.sample.face))
        spare = replace(self, data=self.sample._replace(tables=tables, face=face))
        return FunctionProblem.rows(spare, x, basis, information)

    def log_odds(self, x: Vector) -> tuple[PerPattern, Slopes]:
        """Compute the log-odds of being unseen and their gradients, from the host."""
        return self.terms.odds_slopes(self.smooth.inset(x), np.eye(len(x)), self.sample)
