"""The profile likelihood of N for capture histories.

It is the empirical likelihood of `popsize.empirical`. Without covariates that is the full
multinomial likelihood, log(N! / m!) + m log P(0) + sum of log P(h), less a constant.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from capjax.inference.hypotheses import warn_if_robust
from capjax.inference.intervals import Interval
from capjax.popsize.empirical import LEAST_LOG_ODDS, best_tilt, size_term
from capjax.popsize.lists.fit import ListsFit
from capjax.popsize.lists.problem import HistoryProblem, Sample, TermsFunction
from capjax.popsize.lists.refits import ordinary_start
from capjax.popsize.profile import Point, SizeProfile
from capjax.popsize.size import PopulationSize
from capjax.problems.function.problem import FunctionProblem
from capjax.runtime.compiling import compiled
from capjax.typing import Array, Index, PerCell, Scalar, Vector

Data = tuple[Sample, PerCell, Scalar]  # With the weights, and the number unseen.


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
    terms, data = plain.terms, (plain.sample, plain.weight, np.asarray(unseen[0]))
    problem = FunctionProblem(_Empirical(terms), data, plain.feasible, plain.start, likelihood=True)
    with np.errstate(all="ignore"):
        end = problem.refit([start[0]])
    value, slope = _of_size(terms, problem.smooth.inset(end.x), data)
    return Point(
        *(np.asarray(part)[None] for part in (end.value + value, slope, end.x, end.status))
    )


def _at(terms: TermsFunction, x: Vector, data: Data) -> tuple[Scalar, PerCell, Scalar]:
    """Return the conditional log-likelihood, each cell's odds, and the best t."""
    sample, weight, unseen = data
    found = terms(x, sample)
    odds = jnp.exp(jnp.maximum(found.log_odds, LEAST_LOG_ODDS))[sample.pattern]
    tilt = best_tilt(weight, jax.lax.stop_gradient(odds), unseen)
    return weight @ found.given_seen(sample.pattern), odds, tilt


@dataclass(frozen=True)
class _Empirical:
    """The part of the empirical likelihood that depends on the coefficients.

    The best t is a constant to autodiff. The gain of a Newton step in t, which is zero, restores
    the curvature that this would lose.
    """

    terms: TermsFunction

    def __call__(self, x: Vector, data: Any) -> Scalar:
        _, weight, unseen = data
        conditional, odds, tilt = _at(self.terms, x, data)
        masses = unseen * tilt - weight @ jnp.log1p(-jnp.expm1(-tilt) * odds)
        tilted = odds / (jnp.exp(tilt) + jnp.expm1(tilt) * odds)
        slope = unseen - weight @ tilted
        curvature = jax.lax.stop_gradient(weight @ (tilted * (1 + tilted)))
        return conditional + masses - slope**2 / (2 * curvature)


@compiled(static=1)
def _of_size(terms: TermsFunction, x: Vector, data: Any) -> tuple[Scalar, Scalar]:
    """Return the part that depends on N alone, and the slope of the whole in log(m)."""
    _, weight, unseen = data
    value, slope = size_term(weight.sum(), unseen)
    return value, slope + unseen * _at(terms, x, data)[2]
