"""The two kinds of result: that of a classical family, and that of any law of counts."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from capjax.inference.summary import number
from capjax.models.glm.bootstrap import Refits
from capjax.models.glm.result import GLMResult
from capjax.problems.regression.data import PaddedData, pad
from capjax.problems.regression.exponential import terms as glm_units
from capjax.problems.regression.exponential.diagnosis import is_poisson, judge_classical
from capjax.problems.regression.exponential.problem import Outcome, Problem
from capjax.problems.regression.exponential.starts import finite_edges, starts, units_at
from capjax.problems.regression.exponential.terms import Moments, Unit
from capjax.problems.regression.problem import Fitted
from capjax.problems.regression.saturated import saturated
from capjax.runtime.rowwise import rowwise
from capjax.solvers.control import Control
from capjax.solvers.loop import Trace
from capjax.tables.matrices import ModelMatrices


class CountResult(GLMResult):
    """The fit of a distribution or truncated family, whose moments are sums over its support."""

    def _in_likelihood(self, function: Callable[..., Any]) -> Any:
        values = super()._in_likelihood(function)
        values[self._layout.cells.weight == 0] = 0.0
        return values

    def _moments_at(self, eta: tuple[np.ndarray, ...]) -> Moments:
        family = glm_units.unclamped(self.family)
        return rowwise(glm_units.moments, family, np.zeros(len(eta[0])), eta)

    @cached_property
    def _unit_deviances(self) -> np.ndarray:
        cells = self._layout.cells
        best, present = np.zeros(len(cells.y)), cells.weight > 0
        # The supremum may lie at an end of a parameter's range, which only a log link can approach.
        logs = self.family.with_links(dict.fromkeys(glm_units.with_power_links(self.family), "log"))
        suprema = [saturated(family, cells.y[present]) for family in {self.family, logs}]
        best[present] = np.fmax.reduce(suprema)
        return 2 * np.maximum(best - self._in_likelihood(glm_units.log_likelihood), 0.0)


class ClassicalResult(GLMResult):
    """The fit of a Poisson, binomial, Gaussian, gamma or negative binomial model.

    Attributes:
        theta: The negative binomial's, whose variance is mu + mu^2 / theta. Otherwise None.
        theta_se: If theta was estimated, its standard error with the means held fixed.
    """

    cov_kind = "expected"

    def __init__(
        self, problem: Problem, layout: ModelMatrices, outcome: Outcome, scale: Any
    ) -> None:
        self._problem, self._joint = problem, outcome.fit
        self._held, self.theta, self.theta_se = problem, problem.theta, None
        if problem.estimates_theta:
            theta, curvature = math.exp(-self._joint.x[-1]), self._joint.information[-1, -1]
            self._held = replace(problem, theta=theta)
            self.theta, self.theta_se = math.inf, math.nan
            if not is_poisson(problem, layout, self._joint):
                spread = problem.precision / curvature if curvature > 0 else math.nan
                self.theta, self.theta_se = theta, theta * math.sqrt(spread)
        fit = self._in_user_weights(outcome.fit, layout.rank)
        verdict = judge_classical(problem, layout, outcome)
        super().__init__(problem.spec, layout, fit, verdict, scale)
        if (trace := self._estimate.trace) is not None and problem.family.discrete:
            complete = Trace(trace.x, trace.value + self.llf - self._estimate.value)
            self._estimate = replace(self._estimate, trace=complete)

    @property
    def llf(self) -> float:
        """The log-likelihood, constants included. A free dispersion is deviance / n, as in R."""
        family, sample = self._problem.family, self._layout.sample
        deviance, present = math.nan if family.discrete else self.deviance, sample.weights > 0
        if deviance == 0:
            return math.inf
        kernel = self._estimate.value
        return float(family.complete(kernel, deviance, sample.y[present], sample.weights[present]))

    @property
    def n_free(self) -> int:
        """The rank, and one more for an estimated theta or a Gaussian or gamma dispersion."""
        return self.rank + (self._problem.estimates_theta or not self._problem.family.discrete)

    @cached_property
    def null_deviance(self) -> float:
        """The deviance with only an intercept and the offset."""
        cells = self._layout.cells
        size = np.linalg.norm(cells.designs[0]) / math.sqrt(cells.designs[0].size)
        data = pad(cells._replace(designs=(np.full((1, len(cells.y)), size),)))
        cells = self._held.for_engine(data).trimmed()
        fit = self._refit(data, next(starts(self._held.family, cells)))
        return float(self._weighted(units_at(self._held.family, cells, fit.x).deviance).sum())

    def _in_user_weights(self, fit: Fitted, rank: int) -> Fitted:
        """The part of a fit that concerns the mean, with the engine's weights undone."""
        precision, trace = self._problem.precision, fit.trace
        return fit._replace(
            x=fit.x[:rank],
            value=fit.value / precision,
            gradient=fit.gradient[:rank] / precision,
            information=fit.information[:rank, :rank] / precision,
            direction=fit.direction[:rank],
            trace=trace and Trace(trace.x[:, :rank], trace.value / precision),
        )

    def _refit(self, data: PaddedData, start: np.ndarray) -> Fitted:
        problem = replace(self._held, spec=replace(self._spec, control=Control()))
        return self._in_user_weights(problem.solve(data, start).fit, len(start))

    def _refits(self) -> Refits:
        problem, basis = self._problem, self._estimate.basis
        data, edge = problem.for_engine(self._layout.data), bool(finite_edges(problem.family))
        return Refits(data, self._joint.x, basis, problem.precision, edge)

    def _completed(self, eta: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        theta = self._held.theta
        return eta if theta is None else (*eta, np.full(len(eta[0]), -math.log(theta)))

    @cached_property
    def _at_fit(self) -> Unit:
        cells = self._layout.cells
        eta = self._completed(cells.predictors(self._fit.x))
        return rowwise(glm_units.unit, self.family, cells.y, eta)

    def _moments_at(self, eta: tuple[np.ndarray, ...]) -> Moments:
        at = rowwise(glm_units.unit, self.family, np.ones(len(eta[0])), self._completed(eta))
        return Moments(at.mean, at.variance, (at.slope,))

    @cached_property
    def _moments(self) -> Moments:
        return Moments(self._at_fit.mean, self._at_fit.variance, (self._at_fit.slope,))

    @cached_property
    def _unit_scores(self) -> np.ndarray:
        return np.where(self._layout.cells.weight > 0, self._at_fit.score, 0.0)[:, None]

    @cached_property
    def _unit_weights(self) -> np.ndarray:
        return np.where(self._layout.cells.weight > 0, self._at_fit.weight, 0.0)[:, None, None]

    @property
    def _unit_deviances(self) -> np.ndarray:
        return self._at_fit.deviance

    def _facts(self) -> dict[str, object]:
        facts = super()._facts()
        if self.theta is not None:
            known = "fixed" if self.theta_se is None else f"se {number(self.theta_se)}"
            facts["Theta"] = f"{number(self.theta)} ({known})"
        return facts
