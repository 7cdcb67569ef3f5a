"""The profile likelihood of N for capture histories.

It is the empirical likelihood of `popsize.empirical`. Without covariates that is the full
multinomial likelihood, log(N! / m!) + m log P(0) + sum of log P(h), less a constant.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np

from capjax.inference.hypotheses import warn_if_robust
from capjax.inference.intervals import Interval
from capjax.popsize.empirical import LEAST_LOG_ODDS, best_tilt, size_term
from capjax.popsize.lists.fit import ListsFit
from capjax.popsize.lists.problem import HistoryProblem, Likelihood
from capjax.popsize.lists.refits import ordinary_start
from capjax.popsize.lists.terms import PerPattern
from capjax.popsize.profile import Point, SizeProfile
from capjax.popsize.size import PopulationSize
from capjax.problems.function.objective import SmoothFunction
from capjax.problems.function.rounds import one_round, refit
from capjax.problems.function.steps import ROUND
from capjax.solvers.control import Control
from capjax.solvers.newton import QuadraticModel
from capjax.solvers.preconditioner import Preconditioner
from capjax.solvers.solution import Solution
from capjax.solvers.status import Status
from capjax.typing import Array, Basis, Index, PerCell, Scalar, Vector


def profile(fit: ListsFit) -> SizeProfile:
    """Return the profile likelihood of a fit that gives an N."""
    fit.require_usable("has no profile")
    warn_if_robust("The profile likelihood of N", "the log-normal interval", fit)
    model = fit.model
    limit = model.limit(fit.cells, counting_unseen=True)
    near = fit.solution.x if fit.verdict == "finite" else model.start
    starts = [near] if limit.face else [near, ordinary_start(fit)]
    problem = model.problem(fit.cells, limit, near)
    is_regular = fit.converged or limit.face is not None
    maximize = partial(_maximized, problem)
    return SizeProfile(model.name, maximize, np.array(starts), fit.size, is_regular)


def with_profile(fit: ListsFit) -> PopulationSize:
    """Return the fit's size, which then offers the profile among its intervals."""
    return replace(fit.size, _profile=partial(_interval, fit))


def _interval(fit: ListsFit, level: float) -> Interval:
    """Return NaN if N is not identified, as every other interval does."""
    if fit.verdict == "unidentified":
        return math.nan, math.nan
    return profile(fit.refreshed()).interval(level)


def _maximized(plain: HistoryProblem, _: Index, unseen: Array, start: Array) -> Point:
    assert plain.weight is not None
    surface = _Empirical(plain.terms, plain.sample, plain.weight, np.asarray(unseen[0]))
    smooth = replace(plain.smooth, surface=surface)
    with np.errstate(all="ignore"):
        end = _by_steps_alone(smooth, start[0]) if plain.sample.face else None
        end = end or refit(smooth, [start[0]])
        tilt = surface.masses(plain.terms(smooth.inset(end.x), plain.sample).log_odds)[2]
    value, slope = size_term(plain.weight.sum(), surface.unseen)
    point = end.value + value, slope + surface.unseen * tilt, end.x, end.status
    return Point(*(np.asarray(part)[None] for part in point))


def _by_steps_alone(smooth: SmoothFunction, start: Vector) -> Solution | None:
    """Maximise a log-linear model, which is well scaled and keeps its digits, without probes."""
    if (x := smooth.feasible.moved_inside(start)) is None:
        return None
    about = Preconditioner.about(x, smooth.feasible.face().basis, 1.0, smooth.feasible)
    end = one_round(smooth.surface, about, "newton", Control(), ROUND)
    return end if end.ended(Status.CONVERGED) else None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Empirical(Likelihood):
    """The part of the empirical likelihood that depends on the coefficients.

    The masses' term depends on them only through the log-odds. As it is a minimum over t, its
    curvature in those is a Schur complement.
    """

    unseen: Scalar

    def masses(self, log_odds: PerPattern) -> tuple[Scalar, PerCell, Scalar]:
        """Return the masses' term, each cell's odds, and the best t."""
        xp = log_odds.__array_namespace__()
        odds = xp.exp(xp.maximum(log_odds, LEAST_LOG_ODDS))[self.sample.pattern]
        tilt = best_tilt(self.weight, odds, self.unseen)
        return self.unseen * tilt - self.weight @ xp.log1p(-xp.expm1(-tilt) * odds), odds, tilt

    def value(self, x: Vector) -> Scalar:
        terms = self.terms(x, self.sample)
        return terms.total(self.sample.pattern, self.weight) + self.masses(terms.log_odds)[0]

    def along(self, x: Vector, basis: Basis) -> QuadraticModel:
        sample, weight, xp = self.sample, self.weight, x.__array_namespace__()
        log_odds, slopes = self.terms.odds_slopes(x, basis, sample)
        masses, odds, tilt = self.masses(log_odds)
        tilted = odds / (xp.exp(tilt) + xp.expm1(tilt) * odds)
        share, rest = xp.expm1(tilt) * tilted, 1 / (1 - xp.expm1(-tilt) * odds)
        is_moved = log_odds[sample.pattern] > LEAST_LOG_ODDS
        slopes = xp.where(is_moved, slopes[:, sample.pattern], 0.0)
        model = self.terms.along(x, basis, sample, weight, -weight * share * is_moved)
        cross = slopes @ (weight * tilted * rest)
        information = (slopes * (weight * share * rest)) @ slopes.T
        information += xp.outer(cross, cross) / (weight @ (tilted * (1 + tilted)))
        return QuadraticModel(model.value + masses, model.gradient, model.information + information)
