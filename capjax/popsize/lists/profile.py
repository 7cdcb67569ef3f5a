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
from capjax.popsize.empirical import Masses, masses, size_term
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
from capjax.typing import Array, Basis, Index, Scalar, Vector


def profile(fit: ListsFit) -> SizeProfile:
    """Return the profile likelihood of a fit that gives an N."""
    fit.require_usable("has no profile")
    if fit.clusters is None:
        warn_if_robust("The profile likelihood of N", "the log-normal interval", fit)
    model = fit.model
    limit = model.limit(fit.cells, counting_unseen=True)
    near = fit.solution.x if fit.verdict == "finite" else model.start
    starts = [near] if limit.face else [near, ordinary_start(fit)]
    problem = model.problem(fit.cells, limit, near)
    is_regular = fit.converged or limit.face is not None
    maximize = partial(_maximized, problem)
    return SizeProfile(
        model.name, maximize, np.array(starts), fit.size, is_regular, fit.sampling.inflation
    )


def with_profile(fit: ListsFit) -> PopulationSize:
    """Return the fit's size, which then offers the profile among its intervals."""
    return replace(fit.size, _profile=partial(_interval, fit))


def _interval(fit: ListsFit, level: float) -> Interval:
    """Return NaN if N is not identified, as every other interval does."""
    if fit.verdict == "unidentified":
        return math.nan, math.nan
    return profile(fit.refreshed()).interval(level)


def _maximized(plain: HistoryProblem, _: Index, unseen: Array, start: Array) -> Point:
    return Point.stacked(map(partial(_point, plain), unseen, start))


def _point(plain: HistoryProblem, unseen: Scalar, start: Vector) -> Point:
    assert plain.weight is not None
    surface = _Empirical(plain.terms, plain.sample, plain.weight, np.asarray(unseen))
    smooth = replace(plain.smooth, surface=surface)
    with np.errstate(all="ignore"):
        end = _by_steps_alone(smooth, start) if plain.sample.face else None
        end = end or refit(smooth, [start])
        tilt = surface.masses(plain.terms(smooth.inset(end.x), plain.sample).log_odds).tilt
    value, slope = size_term(plain.weight.sum(), surface.unseen)
    point = end.value + value, slope + surface.unseen * tilt, end.x, end.status
    return Point(*map(np.asarray, point))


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
    """The part of the empirical likelihood that depends on the coefficients."""

    unseen: Scalar

    def masses(self, log_odds: PerPattern) -> Masses:
        return masses(self.weight, log_odds[self.sample.pattern], self.unseen)

    def value(self, x: Vector) -> Scalar:
        terms = self.terms(x, self.sample)
        return terms.total(self.sample.pattern, self.weight) + self.masses(terms.log_odds).value

    def along(self, x: Vector, basis: Basis) -> QuadraticModel:
        sample, xp = self.sample, x.__array_namespace__()
        log_odds, slopes = self.terms.odds_slopes(x, basis, sample)
        found = self.masses(log_odds)
        slopes = xp.where(found.slope != 0, slopes[:, sample.pattern], 0.0)
        value, gradient, information = self.terms.along(x, basis, sample, self.weight, found.slope)
        cross = slopes @ found.cross
        information += (slopes * found.curvature) @ slopes.T + xp.outer(cross, cross)
        return QuadraticModel(value + found.value, gradient, information)
