"""The `Fit` of a population: each cell's odds of being unseen, and the size of any set of units."""

from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np

from capjax.errors import InputError
from capjax.inference.regression import RegressionFit
from capjax.popsize.counts.odds import limiting_odds, population_size
from capjax.popsize.sampling.variance import Sampling
from capjax.popsize.size import PopulationSize, SizedFit, size_from
from capjax.problems.design import cell_gradients, predictor_covariances, project
from capjax.problems.regression.data import GroupedData
from capjax.problems.regression.problem import RegressionProblem
from capjax.resampling.refits import Statistic
from capjax.tables.model_frame import ModelFrame
from capjax.typing import Array, Eta, Float, Mask, Matrix, PerCell

SIZE = Statistic(population_size, population_size)


@dataclass(frozen=True, kw_only=True, eq=False)
class PopulationFit(RegressionFit, SizedFit[RegressionProblem, ModelFrame]):
    """A fitted truncated family."""

    @cached_property
    def odds_and_slopes(self) -> tuple[PerCell, Eta]:
        """For each cell, the unseen units behind an observed one, and their slopes in eta."""
        return limiting_odds(self.family, self.cells, self.solution)

    @property
    def odds(self) -> PerCell:
        """Each cell's odds of being unseen: infinite if they diverge, NaN if undetermined."""
        return self.odds_and_slopes[0]

    @property
    def odds_gradients(self) -> Float[Array, "cells free"]:
        """The gradient of each cell's odds, or zero where they are not finite."""
        odds, slopes = self.odds_and_slopes
        return cell_gradients(self.cells.designs, list(np.where(np.isfinite(odds), slopes, 0.0)))

    @property
    def outside_cells(self) -> float:
        """The incomplete units that count as themselves, which N has besides those of the cells."""
        gaps = self.rows.gaps
        return float(self.rows.observed.weights @ (gaps.weights * gaps.is_apart)) if gaps else 0.0

    @cached_property
    def sampling(self) -> Sampling:
        """The design of the study."""
        return Sampling(self)

    @cached_property
    def size(self) -> PopulationSize:
        """N and its standard error."""
        if not self.sampling.is_simple:
            return self.sampling.whole
        size = size_of(self.cells, *self.odds_and_slopes, self.covariance, self.rows.n_units)
        return replace(size, is_bounded=not self.is_held[self.cells.weight > 0].any())

    @property
    def is_held(self) -> Mask:
        """The cells whose odds only a penalty keeps finite."""
        return np.isfinite(self.odds) & ~np.isfinite(self.unpenalised.odds)

    @property
    def unpenalised(self) -> "PopulationFit":
        """The fit without its penalties. Its message is not worded."""
        return self._without_penalty if self.problem.spec.is_penalised else self

    @cached_property
    def _without_penalty(self) -> "PopulationFit":
        problem = replace(self.problem, spec=self.problem.spec.unpenalised())
        solution = problem.refit([])
        return replace(
            self, problem=problem, solution=solution, diagnosis=problem.diagnose(solution)
        )

    @property
    def model_covariance(self) -> Matrix:
        """A covariance that takes the likelihood to be right."""
        return self.inverse_information("observed") if self.is_robust else self.covariance

    @cached_property
    def predictor_covariances(self) -> Float[Array, "cells m m"]:
        """The covariance of each cell's predictors, under the `model_covariance`."""
        return predictor_covariances(self.cells.designs, self.model_covariance)

    @property
    def log_odds_slopes(self) -> Float[Array, "cells m"]:
        """The slopes of each cell's log-odds in eta; zero if it stands for no unseen unit."""
        odds, slopes = self.odds_and_slopes
        is_regular = (odds > 0) & np.isfinite(odds)
        return np.where(is_regular, slopes, 0.0).T / np.where(is_regular, odds, 1.0)[:, None]

    @property
    def log_odds_variances(self) -> PerCell:
        """The variance of each cell's log-odds, by the delta method."""
        slopes = self.log_odds_slopes
        return np.einsum("ca,cab,cb->c", slopes, self.predictor_covariances, slopes).clip(min=0)

    def odds_of(self, cells: GroupedData) -> tuple[PerCell, Eta]:
        """Return the odds of other cells with their slopes, in the limit that the fit reached."""
        others = cells._replace(weight=np.zeros(len(cells.y)))
        both = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), self.cells, others)
        found = limiting_odds(self.family, both, self.solution)
        return jax.tree.map(lambda values: values[len(self.cells.y) :], found)

    def require_units(self, what: str, remedy: str) -> None:
        """Refuse prior weights, for a method that counts units."""
        if self.rows.has_prior_weights:
            raise InputError(f"{what} counts units, so cannot use prior weights. {remedy}")


def size_gradient(cells: GroupedData, slopes: Eta) -> Array:
    """Return the gradient of N in x."""
    weighted_slopes = [cells.weight * np.where(cells.weight > 0, s, 0.0) for s in slopes]
    return project(cells.designs, weighted_slopes)


def size_of(
    cells: GroupedData,
    odds: PerCell,
    slopes: Eta,
    covariance: Matrix,
    n: float,
    each: PerCell | float = 1.0,
) -> PopulationSize:
    """Estimate the population that weighted cells stand for. A unit has the prior weight `each`."""
    gradient = size_gradient(cells, tuple(np.where(np.isfinite(odds), s, 0.0) for s in slopes))
    return size_from(cells.weight, odds, gradient, covariance, n, each)
