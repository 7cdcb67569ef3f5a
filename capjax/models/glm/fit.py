"""The `Fit` of a generalized linear model: its dispersion, its theta, and its resamples."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from capjax.errors import warn
from capjax.families.rowwise import rowwise
from capjax.families.support import Window
from capjax.inference.bootstrap.fingerprints import describe_regression, describe_scheme, settings
from capjax.inference.bootstrap.result import resampled_cases
from capjax.inference.diagnosis import explained
from capjax.inference.fit import CONTINUOUS
from capjax.inference.regression import RegressionFit, pearson_residuals
from capjax.inference.sums.moments import Moments
from capjax.problems.causes import PoissonLimit
from capjax.problems.design import intercept
from capjax.problems.regression.data import GroupedData, pad
from capjax.problems.regression.exponential.problem import ExponentialProblem
from capjax.problems.regression.exponential.working import Working, working
from capjax.problems.regression.problem import RegressionProblem
from capjax.resampling.rows import RowSampler, for_batches, may_lose_rank
from capjax.resampling.runs.fingerprint import Fingerprint
from capjax.resampling.runs.run import Run
from capjax.solvers.solution import Solution
from capjax.tables.matrices import ModelMatrices
from capjax.typing import Eta, PerCell

SATURATED = (
    "The model is saturated: it has a coefficient for every row and no residual degrees of "
    "freedom, so its fit cannot be tested and no dispersion can be estimated."
)


@dataclass(frozen=True, kw_only=True, eq=False)
class ExponentialFit(RegressionFit):
    """The fit of an exponential family. As in MASS, inference takes an estimated theta as known."""

    problem: ExponentialProblem
    # The problem and the solution in which theta is free, if it was estimated.
    joint: tuple[ExponentialProblem, Solution] | None = None

    @classmethod
    def of(cls, problem: RegressionProblem, solution: Solution, matrices: ModelMatrices) -> Self:
        assert isinstance(problem, ExponentialProblem)
        fit = replace(super().of(problem, solution, matrices), cov_kind="expected")
        if not problem.estimates_theta:
            return fit
        basis, direction = fit.diagnosis.basis[:-1], fit.diagnosis.direction[:-1]
        return replace(
            fit,
            problem=problem.with_theta(math.exp(-solution.x[-1])),
            solution=solution.relocated(lambda x: x[..., :-1]),
            diagnosis=fit.diagnosis._replace(basis=basis, direction=direction),
            joint=(problem, solution),
        )

    @property
    def support(self) -> str:
        family = self.problem.family
        if not family.discrete:
            return CONTINUOUS
        return f"the counts {Window()}" if family.high > 1 else "shares of successes"

    @property
    def theta(self) -> tuple[float | None, float | None]:
        """Theta and, if it was estimated, its standard error with the means held fixed."""
        if self.joint is None:
            return self.fixed_theta, None
        if any(isinstance(cause, PoissonLimit) for cause in self.diagnosis.causes):
            return math.inf, math.nan
        _, solution = self.joint
        theta = math.exp(-solution.x[-1])
        curvature = solution.information[-1, -1]
        return theta, theta / math.sqrt(curvature) if curvature > 0 else math.nan

    @cached_property
    def llf(self) -> float:
        """The log-likelihood with its constants. A free dispersion is deviance / n, as in R."""
        family, rows = self.problem.family, self.rows
        deviance = math.nan if family.discrete else self.deviance
        if deviance == 0:
            return math.inf
        trials, copies = rows.unit_weight, rows.frequency
        if rows.trials is not None:  # As in R, a weight then repeats the binomial coefficient.
            trials, copies = rows.trials, rows.given_weights
        held = (values[rows.weights > 0] for values in (rows.y, trials, copies))
        return float(family.complete(float(self.solution.value), deviance, *held))

    @cached_property
    def moments(self) -> Moments:
        return Moments(self._working.mean, self._working.variance, (self._working.slope,))

    @cached_property
    def unit_deviances(self) -> PerCell:
        return self._working.deviance

    @property
    def deviance(self) -> float:
        """The sum over the units. A difference of two totals would cancel at a small dispersion."""
        return float(self.rows.frequency @ self.per_unit(self.unit_deviances))

    def eta(self, cells: GroupedData) -> Eta:
        """Append the constant log(alpha) of a negative binomial to the fitted predictor."""
        further = (np.full(len(cells.y), offset[0]) for offset in self.problem.cells.offsets[1:])
        return (*super().eta(cells), *further)

    @property
    def has_variance(self) -> bool:
        return True

    def moments_at(self, cells: GroupedData) -> Moments:
        """Derive the moments without a sum over the support, as the score is linear in y."""
        at = rowwise(working, self.problem.family, np.ones(len(cells.y)), self.eta(cells))
        return Moments(at.mean, at.variance, (at.slope,))

    def deviances_at(self, eta: Eta) -> PerCell:
        """Compare each cell's mean with its response, which is the best mean for it."""
        return rowwise(working, self.problem.family, self.cells.y, eta).deviance

    @cached_property
    def _working(self) -> Working:
        return rowwise(working, self.problem.family, self.cells.y, self.eta(self.cells))


def df_resid(fit: RegressionFit) -> int:
    return round(fit.rows.n_units) - fit.matrices.rank


def pearson_chi2(fit: RegressionFit) -> float:
    return float(fit.rows.frequency @ pearson_residuals(fit) ** 2)


def completed(fit: RegressionFit, scale: float | str, theta: float | None) -> RegressionFit:
    """Give a fit its labels, its message and its dispersion, which is `scale` or Pearson's."""
    df = df_resid(fit)
    estimated = isinstance(scale, str)
    if isinstance(scale, str):
        scale = pearson_chi2(fit) / df if df > 0 else math.nan
    if df <= 0:
        warn(SATURATED)
    continuous = isinstance(fit, ExponentialFit) and not fit.problem.family.discrete
    index = fit.coordinates.index
    index = index if len(fit.predictors) > 1 else index.get_level_values("term")
    fit = replace(
        fit,
        coordinates=fit.coordinates._replace(index=index),
        notes=fit.notes + (SATURATED,) * (df <= 0),
        dispersion=scale,
        t_df=df if estimated else None,
        quasi=not estimated if continuous else estimated or scale != 1,
        fixed_theta=theta and float(theta),
    )
    return explained(fit, fit.vocabulary)


def null_deviance(fit: RegressionFit) -> float:
    """Return the deviance with only the offsets, and an intercept for each predictor."""
    cells = fit.problem.cells
    sizes = (math.sqrt(d.squared_norms().mean() / (d.width or 1)) for d in cells.designs)
    pairs = zip(sizes, cells.widths, strict=True)
    constant = (intercept(len(cells.y), size, present=width > 0) for size, width in pairs)
    cells = cells._replace(designs=tuple(constant))
    end = fit.problem.with_data(pad(cells, fit.problem.data.shape)).refit([])
    return float(fit.rows.frequency @ fit.per_unit(fit.deviances_at(cells.predictors(end.x))))


def describe_glm(fit: RegressionFit) -> Fingerprint:
    """Identify a GLM's bootstrap to a checkpoint."""
    return {
        **describe_scheme("a GLM", "case"),
        **describe_regression(fit),
        "a given theta": settings([fit.fixed_theta or 0.0]),
    }


def case_sampler(fit: RegressionFit, run: Run) -> RowSampler:
    """Resample the clusters or the units, with their prior weights. Theta is free again."""
    joint = fit.joint if isinstance(fit, ExponentialFit) else None
    problem, solution = joint or (fit.problem, fit.solution)
    check_rank = fit.clusters is not None  # A level may lie within one cluster, however large.
    check_rank = check_rank or may_lose_rank(fit.family, fit.cells, fit.rows.unit_weight)
    batched, bare, bytes_each, cost = for_batches(problem, "cases", check_rank=check_rank)
    draws = resampled_cases(fit, run.seed, len(fit.cells.y))
    capacity = batched.data.shape[0]
    used = batched.data.used
    return RowSampler(
        problem, batched, solution.x, draws, run, capacity, bytes_each, used, cost=cost, bare=bare
    )
