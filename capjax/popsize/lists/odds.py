"""The odds of being unseen in the limit that a fit was heading for.

A log-linear model's limit is exact, and comes with its face. A function's is read from the fit:
odds that change along a flat direction are infinite if they have grown large, and otherwise
undetermined.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from capjax.popsize.lists.problem import LOST_IN_ROUNDING, HistoryProblem, PerPattern, Sample
from capjax.problems.protocol import Diagnosis
from capjax.resampling.refits import Statistic
from capjax.solvers.linear import solve_symmetric
from capjax.solvers.solution import Solution
from capjax.solvers.status import CONCLUSIVE, FLAT, Status
from capjax.tolerances import DIVERGED, FLAT_SHARE
from capjax.typing import Array, Float, Matrix, PerCell, Scalar, Vector

_GROWN = 100.0  # Odds beyond this that still grow at a boundary have no limit.
_AT_A_BOUND = 1e15  # Only a chance of capture that a bound holds at zero gives odds like these.
_VANISHED = 1e-7  # At a flat end, odds below this were on their way to zero.
_LOOSE_VARIANCE = 100.0  # Of log N. Beyond it, a replicate's N may lie along a flat direction.
_RIDGE = 1e-10  # Of the largest information, to keep that variance finite.


class Odds(NamedTuple):
    """The unseen units behind an observed one."""

    value: PerPattern  # Infinite where they diverge, and NaN where they are not determined.
    gradients: Float[Array, "patterns free"]


def limiting_odds(problem: HistoryProblem, solution: Solution, diagnosis: Diagnosis) -> Odds:
    """Find each pattern's odds in the limit, on the host."""
    log_odds, slopes = problem.log_odds(solution.x)
    with np.errstate(all="ignore"):
        odds: Array = np.exp(log_odds)
        slopes = np.where(np.isfinite(log_odds), slopes, 0.0).T
        if diagnosis.status in FLAT:
            along_flat = np.linalg.norm(slopes @ diagnosis.basis @ diagnosis.flat, axis=1)
            is_free = along_flat / (1 + 1 / odds) > FLAT_SHARE  # The change in log(1 + odds).
            grows = solution.ended(Status.BOUNDARY) & (slopes @ solution.direction > 0)
            diverges = odds > np.where(grows, _GROWN, DIVERGED)
            odds = np.where(is_free, np.where(diverges, np.inf, np.nan), odds)
            odds = np.where(odds < _VANISHED, 0.0, odds)
        odds = exactly(problem.sample, np.where(odds > _AT_A_BOUND, np.inf, odds))
    odds = odds if np.isfinite(solution.value) else np.full_like(odds, np.nan)
    finite = np.where(np.isfinite(odds), odds, 0.0)
    return Odds(odds, finite[:, None] * np.where(finite[:, None] > 0, slopes, 0) @ diagnosis.basis)


def exactly(sample: Sample, odds: PerPattern) -> PerPattern:
    """Replace the odds by their limit, where the face gives one."""
    if sample.face is None:
        return odds
    xp = odds.__array_namespace__()
    return xp.where(sample.face.log_odds == 0, odds, xp.exp(sample.face.log_odds))


def total_unseen(weight: Array, odds: Array) -> Scalar:
    """Sum the unseen units. One infinite cell decides, even beside one that is not determined."""
    xp = odds.__array_namespace__()
    odds = xp.where(weight > 0, odds, 0.0)
    return xp.where(xp.isinf(odds).any(), xp.inf, weight @ odds)


def _on_host(problem: HistoryProblem, solution: Solution) -> Array:
    assert problem.weight is not None
    odds = limiting_odds(problem, solution, problem.diagnose(solution)).value
    unseen = total_unseen(problem.weight, odds[problem.sample.pattern])
    return np.array([0.0, problem.weight.sum(), unseen])


def _odds_and_gradient(problem: HistoryProblem, x: Vector) -> tuple[PerCell, Vector]:
    """Trace each cell's odds, and the gradient of N in the coordinates of the solver."""
    sample, weight, about = problem.sample, problem.weight, problem.preconditioner
    assert weight is not None
    assert about is not None

    def odds_at(x: Vector) -> Array:
        odds = exactly(sample, jnp.exp(problem.terms(x, sample).log_odds))
        return jnp.where(weight > 0, odds[sample.pattern], 0.0)

    odds, pull_back = jax.vjp(odds_at, jnp.clip(x, about.lower, about.upper))
    return odds, pull_back(weight)[0] @ about.basis


def _traced(problem: HistoryProblem, solution: Solution) -> Array:
    assert problem.weight is not None
    odds, gradient = _odds_and_gradient(problem, solution.x)
    n, unseen = problem.weight.sum(), total_unseen(problem.weight, odds)
    is_settled = solution.ended(Status.CONVERGED)
    if problem.sample.face is None:
        variance = _variance(solution.information, gradient / (n + unseen))
        is_loose = ~(jnp.abs(variance) < _LOOSE_VARIANCE)
        limit = jnp.where(is_loose, DIVERGED, math.exp(LOST_IN_ROUNDING))
        diverges = odds.max() > jnp.where(solution.ended(*FLAT), limit, _AT_A_BOUND)
        vanishes = solution.ended(*FLAT) & (odds.max() < _VANISHED)
        unseen = jnp.select([diverges, vanishes], [jnp.inf, 0.0], unseen)
        is_settled = diverges | solution.ended(*CONCLUSIVE) & ~is_loose & (odds.max() < DIVERGED)
    return jnp.stack([jnp.where(is_settled, 0.0, jnp.nan), n, unseen])


def _ordinary_size(problem: HistoryProblem, solution: Solution) -> Array:
    weight, about, feasible = problem.weight, problem.preconditioner, problem.feasible
    assert weight is not None
    assert about is not None
    odds, gradient = _odds_and_gradient(problem, solution.x)
    size = weight @ (1 + odds)
    variance = about.factor * _variance(solution.information, gradient)
    variance += weight @ (odds * (1 + odds))
    is_free = feasible.lower < feasible.upper
    is_inside = (feasible.lower < solution.x) & (solution.x < feasible.upper)
    has_full_rank = about.basis.any(axis=0).sum() == is_free.sum()
    is_ordinary = solution.ended(Status.CONVERGED) & has_full_rank & (is_inside == is_free).all()
    is_ordinary &= variance < _LOOSE_VARIANCE * size**2
    return jnp.stack([weight.sum(), size, jnp.where(is_ordinary, jnp.sqrt(variance), jnp.nan)])


def _variance(information: Matrix, gradient: Vector) -> Scalar:
    ridge = _RIDGE * jnp.maximum(jnp.diag(information).max(), 1.0) * jnp.eye(len(gradient))
    return gradient @ solve_symmetric(information + ridge, gradient)


SEEN_AND_UNSEEN = Statistic(_traced, _on_host)
"""Zero if a replicate's fit is settled, and its numbers of seen and unseen units."""

ORDINARY_SIZE = Statistic(_ordinary_size, lambda *_: np.array([0.0, np.nan, np.nan]))
"""The units seen, N and its standard error, which is NaN unless the maximum is interior."""
