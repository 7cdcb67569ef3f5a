"""`Fit`: a solved problem with its labels, which every function of inference takes."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from capjax.errors import InputError
from capjax.inference.matrices import invert
from capjax.problems.protocol import Diagnosis, Problem, RowDerivatives
from capjax.solvers.solution import Solution
from capjax.solvers.status import CONCLUSIVE, Status
from capjax.tables.frames import describe_rows
from capjax.tables.rows import Rows
from capjax.typing import Array, Coefficients, Float, Index, Mask, Matrix

P = TypeVar("P", bound=Problem, covariant=True)
R = TypeVar("R", bound=Rows, covariant=True)

MODEL_BASED = ("observed", "expected", "bhhh")
"""The covariances that take the likelihood to be right."""
CONTINUOUS = "a continuous response"  # The `support` of any density.


def flat_names(index: pd.Index) -> list[str]:
    """Join the levels of each coefficient's label into one text."""
    return [": ".join(map(str, np.atleast_1d(name))) for name in index]


class Coordinates(NamedTuple):
    """The coefficients as `matrix @ x`, with their labels and their bounds."""

    index: pd.Index  # type: ignore[assignment]
    matrix: Float[Array, "coefficients dim"]
    lower: Coefficients | float = -np.inf
    upper: Coefficients | float = np.inf

    @property
    def names(self) -> list[str]:
        return flat_names(self.index)

    def bounds(self, j: int) -> tuple[float, float]:
        """Return the lower and the upper bound of coefficient j."""
        lower, upper = (np.broadcast_to(side, len(self.index)) for side in (self.lower, self.upper))
        return float(lower[j]), float(upper[j])


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit(Generic[P, R]):
    """A solved problem. Its gradients and covariances are in the diagnosis's free coordinates."""

    problem: P
    solution: Solution
    diagnosis: Diagnosis
    coordinates: Coordinates
    rows: R
    message: str = ""
    notes: tuple[str, ...] = ()  # What a summary should say besides `message`.
    dispersion: float = 1.0  # The variance of the score over the information.
    # The degrees of freedom of t quantiles, if the dispersion is estimated.
    t_df: float | None = None
    quasi: bool = False  # Whether the reported log-likelihood leaves `dispersion` out of account.
    cov_kind: str = "observed"  # Empty if the objective is no likelihood.
    # The covariance of `cov_kind`, unless that kind is the model's default.
    chosen_covariance: Matrix | None = None
    # Under the covariance "cluster", a number from zero for each of `rows.observed`.
    clusters: Index | None = None

    @property
    def n_clusters(self) -> int:
        """The number of `clusters`, or zero without any."""
        return 0 if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def status(self) -> Status:
        return self.diagnosis.status

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def is_robust(self) -> bool:
        """Whether the covariance allows for a likelihood that is wrong."""
        return self.cov_kind not in MODEL_BASED

    @property
    def coefficients(self) -> Coefficients:
        return self.coordinates.matrix @ self.solution.x

    @property
    def estimates(self) -> Coefficients:
        """The coefficients as they are reported: infinite or NaN where that is known exactly."""
        return self.coefficients

    @cached_property
    def basis(self) -> Float[Array, "coefficients free"]:
        """The gradient of each coefficient."""
        return self.coordinates.matrix @ self.diagnosis.basis

    @property
    def dim(self) -> int:
        """The number of free coordinates. AIC may count others too, such as a dispersion."""
        return self.diagnosis.basis.shape[1]

    @property
    def support(self) -> str:
        """In words, the values of a response that the likelihood covers. Empty if unknown."""
        return ""

    @property
    def scale_rule(self) -> str:
        """In words, where the likelihood takes its variance from, if the user has a choice."""
        return ""

    @property
    def cell_of_row(self) -> Index:
        """The problem's cell that each row belongs to."""
        return np.arange(len(self.rows.weights))

    @cached_property
    def covariance(self) -> Matrix:
        """The covariance behind every standard error."""
        if self.chosen_covariance is not None:
            return self.chosen_covariance
        return self.model_based(self.dispersion * self.inverse_information(self.cov_kind))

    def model_based(self, inverse: Matrix) -> Matrix:
        """Add to an inverse information the variance that comes from the weights for gaps."""
        return inverse + inverse @ self._variance_of_gaps @ inverse if self.rows.gaps else inverse

    @cached_property
    def added_by_gaps(self) -> float:
        """The coefficients that an information criterion charges for, beyond those that there are.

        Weights for gaps let a model gain more by chance: tr(V J) in all, where J is the variance
        of the score (Lumley and Scott, 2015).
        """
        if self.rows.gaps is None:
            return 0.0
        inverse = self.inverse_information("observed")
        return float(np.nan_to_num(np.trace(inverse @ self._variance_of_gaps)))

    @cached_property
    def scores(self) -> Float[Array, "rows free"]:
        """The gradient of each row's term, for one unit of weight."""
        derivatives, cell = self.derivatives(self.problem.information_kind), self.cell_of_row
        present = self.rows.weights[:, None] > 0
        return derivatives.chain(np.where(present, derivatives.score[cell], 0.0), cell)

    @cached_property
    def _variance_of_gaps(self) -> Matrix:
        assert self.rows.gaps is not None
        weights, errors = self.rows.observed.weights, self.rows.gaps.errors(self.scores)
        return sum(((one.T * weights) @ one for one in errors), np.zeros((self.dim, self.dim)))

    def inverse_information(self, kind: str) -> Matrix:
        """Invert the "observed" or "expected" information, at dispersion one."""
        if not self.cov_kind:
            raise InputError("Standard errors need a likelihood: use cj.mle, or see `hessian`.")
        known = kind == self.problem.information_kind
        information = self.diagnosis.information if known else self.derivatives(kind).information()
        return invert(information, self.diagnosis.flat)

    def derivatives(self, information: str) -> RowDerivatives:
        """Return `Problem.rows` at the estimate, which is computed only once."""
        if information not in self._derivatives:
            found = self.problem.rows(self.solution.x, self.diagnosis.basis, information)
            self._derivatives[information] = found
        return self._derivatives[information]

    def standard_errors(self, gradients: Float[Array, "n free"]) -> np.ndarray:
        """Apply the delta method. A quantity that is not identified gets NaN."""
        variance = ((gradients @ self.covariance) * gradients).sum(axis=1)
        return np.where(self.diagnosis.is_flat(gradients), np.nan, np.sqrt(variance.clip(min=0)))

    def require(self, otherwise: str, allowed: Collection[Status] = CONCLUSIVE) -> None:
        """Refuse an unfinished fit. `otherwise` is a phrase such as "cannot be bootstrapped"."""
        if self.status not in allowed:
            raise InputError(f"A fit with the status {self.status} {otherwise}. {self.message}")

    def describe_cells(self, cells: Mask) -> str:
        """Name the user's rows that lie in these cells."""
        return describe_rows(self.rows.index, cells[self.cell_of_row])

    def describe_place(self, cells: Mask) -> str:
        """Name these cells by their levels of factors if the model has any, or else by rows."""
        return self.describe_cells(cells)

    @cached_property
    def _derivatives(self) -> dict[str, RowDerivatives]:
        return {}
