"""The `Fit` of a model of capture histories."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from capjax.inference.matrices import invert
from capjax.popsize.estimator import VERDICTS, verdicts
from capjax.popsize.lists.model import Cells, HistoryModel, SparseLimit
from capjax.popsize.lists.odds import Odds, limiting_odds
from capjax.popsize.lists.problem import HistoryProblem
from capjax.popsize.lists.terms import PerPattern
from capjax.popsize.sampling.variance import Sampling
from capjax.popsize.size import PopulationSize, SizedFit, size_from
from capjax.problems.protocol import Diagnosis
from capjax.problems.solve import solve
from capjax.solvers.control import Control
from capjax.solvers.status import CONCLUSIVE, FLAT, Status
from capjax.tables.histories.codes import Histories
from capjax.tables.histories.rows import HistoryRows
from capjax.tables.merging import distinct_rows
from capjax.tolerances import SAME_VALUE
from capjax.typing import Array, Coefficients, Float, Index, Matrix, PerCell

_MOST_AT_ONCE = 2**22  # Probabilities.
_FAR_OUT = 30.0  # A reported x lowers the log-probability of each vanishing history by this much,
_FARTHEST = 1e4  # unless that would cost the other coefficients their digits.


@dataclass(frozen=True, kw_only=True, eq=False)
class ListsFit(SizedFit[HistoryProblem, HistoryRows]):
    """A fitted model of histories. At a boundary, x lies far out toward the limit."""

    model: HistoryModel
    cells: Cells
    row_cells: Index
    limit: SparseLimit
    pattern_odds: Odds

    @classmethod
    def of(cls, model: HistoryModel, rows: HistoryRows, control: Control) -> Self:
        """Maximise the likelihood of the rows. The message is still to be worded."""
        row_cells, first = distinct_rows([rows.pattern, *rows.histories.T], len(rows.weights))
        cells = Cells(
            rows.pattern[first], rows.histories[first], np.bincount(row_cells, rows.weights)
        )
        limit = model.limit(cells)
        problem = model.problem(cells, limit, model.start)
        with np.errstate(all="ignore"):
            solution = solve(problem, [], "newton", control)
            diagnosis = problem.diagnose(solution)
        odds = limiting_odds(problem, solution, diagnosis)
        distance = min(_FAR_OUT, _FARTHEST / max(float(np.abs(limit.outward).max()), 1.0))
        x = solution.x + distance * limit.outward
        return cls(
            problem=model.problem(cells, limit, x) if limit.span.size else problem,
            solution=solution._replace(x=x),
            diagnosis=_in_the_limit(diagnosis, limit, odds.value),
            coordinates=model.coordinates,
            rows=rows,
            model=model,
            cells=cells,
            row_cells=row_cells,
            limit=limit,
            pattern_odds=Odds(
                odds.value, np.pad(odds.gradients, ((0, 0), (0, limit.span.shape[1])))
            ),
        )

    @property
    def cell_of_row(self) -> Index:
        return self.row_cells

    @property
    def support(self) -> str:
        return f"the histories of {self.model.n_lists} lists"

    @cached_property
    def estimates(self) -> Coefficients:
        limits = self.model.coefficient_limits(self.limit)
        return np.where(limits == 0, self.coefficients + 0.0, limits)

    @property
    def odds(self) -> PerCell:
        return self.pattern_odds.value[self.cells.pattern]

    @property
    def odds_gradients(self) -> Float[Array, "cells free"]:
        return self.pattern_odds.gradients[self.cells.pattern]

    @cached_property
    def pattern_units(self) -> PerPattern:
        """The observed units of each pattern."""
        return np.bincount(self.cells.pattern, self.cells.weight, self.model.n_patterns)

    @cached_property
    def sampling(self) -> Sampling:
        """The design of the study."""
        return Sampling(self)

    @cached_property
    def size(self) -> PopulationSize:
        if not self.sampling.is_simple:
            return self.sampling.whole
        units, (odds, gradients) = self.pattern_units, self.pattern_odds
        return size_from(units, odds, units @ gradients, self.covariance, self.rows.n_units)

    @property
    def verdict(self) -> str:
        """One of `VERDICTS`."""
        unseen = np.array(self.size.estimate - self.size.n_observed)
        return VERDICTS[int(verdicts(unseen, np.array(self.status in CONCLUSIVE)))]

    def inverse_information(self, kind: str) -> Matrix:
        information = None
        if kind == "expected":
            x, basis = self.problem.smooth.inset(self.solution.x), self.diagnosis.basis
            information = self.model.expected_information(x, basis, self.pattern_units)
        if information is None:
            return super().inverse_information("observed")
        return invert(information, self.diagnosis.flat)

    def probabilities(self, histories: Histories) -> Float[np.ndarray, "patterns histories"]:
        """Compute the chance of each history, given that a unit is seen."""
        face, patterns = self.limit.face, np.arange(self.model.n_patterns)
        x = self.problem.smooth.inset(self.solution.x)
        values, terms = self.model.table(x, face, histories, patterns)
        values -= terms.seen[:, None]
        if face is not None:
            values[~face.possible[:, self.model.encode(histories)]] = -np.inf
        return np.exp(values)

    def expected_units(self, histories: Histories) -> Array:
        """Compute the fitted number of units with each history."""
        step = max(1, _MOST_AT_ONCE // self.model.n_patterns)
        blocks = (histories[low : low + step] for low in range(0, len(histories), step))
        return np.concatenate([self.pattern_units @ self.probabilities(one) for one in blocks])

    def refreshed(self) -> Self:
        """Return the fit for further work, if what a user's function closes over is the same."""
        x = self.problem.smooth.inset(self.solution.x)

        def problem_of(model: HistoryModel) -> HistoryProblem:
            return model.problem(self.cells, self.limit, self.problem.start)

        def same(model: HistoryModel) -> bool:
            value = problem_of(model).smooth.value(x)
            return bool(np.isclose(value, self.solution.value, SAME_VALUE, 0.0, equal_nan=True))

        model = self.model.refreshed(x, same)
        return (
            self if model is self.model else replace(self, model=model, problem=problem_of(model))
        )


def _in_the_limit(diagnosis: Diagnosis, limit: SparseLimit, odds: PerPattern) -> Diagnosis:
    """Add the directions that the fit held as flat ones, and let N decide the status."""
    status, added = diagnosis.status, limit.span.shape[1]
    if added and status in CONCLUSIVE:
        status = Status.BOUNDARY if limit.outward.any() else Status.SINGULAR
    if status in CONCLUSIVE and np.isinf(odds).any():
        status = Status.BOUNDARY
    elif status in FLAT and np.isnan(odds).any():
        status = Status.SINGULAR
    return diagnosis._replace(
        status=status,
        basis=np.hstack([diagnosis.basis, limit.span]),
        information=np.pad(diagnosis.information, (0, added)),
        flat=scipy.linalg.block_diag(diagnosis.flat, np.eye(added)),
        direction=diagnosis.direction + limit.outward,
    )
