"""The odds of being unseen in the limit that a fit was heading for.

A log-linear model's limit is exact, and comes with its face. A function's is read from the fit:
odds that change along a flat direction are infinite if they have grown large, and otherwise
undetermined.
"""

import math
from typing import NamedTuple

import numpy as np

from capjax.popsize.lists.problem import LOST_IN_ROUNDING, HistoryProblem
from capjax.popsize.lists.terms import PerPattern, Sample, at_cells
from capjax.problems.protocol import Diagnosis
from capjax.resampling.refits import Statistic
from capjax.solvers.linear import dot, solve_symmetric, times
from capjax.solvers.solution import Solution
from capjax.solvers.status import CONCLUSIVE, FLAT, Status
from capjax.tolerances import DIVERGED, FLAT_SHARE
from capjax.typing import Array, Float, PerCell, Scalar, Vector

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
    return xp.where(xp.isinf(odds).any(axis=-1), xp.inf, dot(weight, odds))


def _on_host(problem: HistoryProblem, solution: Solution) -> Array:
    assert problem.weight is not None
    odds = limiting_odds(problem, solution, problem.diagnose(solution)).value
    unseen = total_unseen(problem.weight, odds[problem.sample.pattern])
    return np.array([0.0, problem.weight.sum(), unseen])


def _cell_odds(problem: HistoryProblem, x: Vector) -> PerCell:
    """Compute the odds of each cell that holds units."""
    sample, weight, about = problem.sample, problem.weight, problem.preconditioner
    assert weight is not None
    assert about is not None
    xp = x.__array_namespace__()
    odds = xp.exp(problem.terms(xp.clip(x, about.lower, about.upper), sample).log_odds)
    return xp.where(weight > 0, at_cells(exactly(sample, odds), sample.pattern), 0.0)


def _variance(problem: HistoryProblem, solution: Solution, on_odds: PerCell) -> Scalar:
    """Find the variance of a weighted sum of the cells' log-odds, over the solver's factor."""
    about, information = problem.preconditioner, solution.information
    assert about is not None
    xp = information.__array_namespace__()
    x = xp.clip(solution.x, about.lower, about.upper)
    none = xp.zeros_like(on_odds)
    gradient = problem.terms.along(x, about.basis, problem.sample, none, on_odds).gradient
    largest = xp.maximum(information.diagonal(axis1=-2, axis2=-1).max(axis=-1), 1.0)
    information = information + _RIDGE * largest[..., None, None] * xp.eye(x.shape[-1])
    if xp is not np:
        return gradient @ solve_symmetric(information, gradient)
    values, vectors = np.linalg.eigh(information)  # One singular matrix would stop `solve`.
    return dot(times(vectors.mT, gradient) ** 2, 1 / values)


def _seen_and_unseen(problem: HistoryProblem, solution: Solution) -> Array:
    weight, xp = problem.weight, solution.x.__array_namespace__()
    assert weight is not None
    odds = _cell_odds(problem, solution.x)
    n, unseen = weight.sum(axis=-1), total_unseen(weight, odds)
    is_settled = solution.ended(Status.CONVERGED)
    if problem.sample.face is None:
        variance = _variance(problem, solution, weight * odds / (n + unseen)[..., None])
        is_loose, largest = ~(xp.abs(variance) < _LOOSE_VARIANCE), odds.max(axis=-1)
        limit = xp.where(is_loose, DIVERGED, math.exp(LOST_IN_ROUNDING))
        diverges = largest > xp.where(solution.ended(*FLAT), limit, _AT_A_BOUND)
        vanishes = solution.ended(*FLAT) & (largest < _VANISHED)
        unseen = xp.where(diverges, xp.inf, xp.where(vanishes, 0.0, unseen))
        is_settled = diverges | solution.ended(*CONCLUSIVE) & ~is_loose & (largest < DIVERGED)
    return xp.stack([xp.where(is_settled, 0.0, xp.nan), n, unseen], axis=-1)


def _ordinary_size(problem: HistoryProblem, solution: Solution) -> Array:
    weight, about, feasible = problem.weight, problem.preconditioner, problem.feasible
    assert weight is not None
    assert about is not None
    xp, odds = solution.x.__array_namespace__(), _cell_odds(problem, solution.x)
    size = dot(weight, 1 + odds)
    variance = about.factor * _variance(problem, solution, weight * odds)
    variance += dot(weight, odds * (1 + odds))
    is_free = feasible.lower < feasible.upper
    is_inside = (feasible.lower < solution.x) & (solution.x < feasible.upper)
    has_full_rank = about.basis.any(axis=-2).sum(axis=-1) == is_free.sum()
    is_ordinary = solution.ended(Status.CONVERGED) & (is_inside == is_free).all(axis=-1)
    is_ordinary &= has_full_rank & (variance < _LOOSE_VARIANCE * size**2)
    se = xp.where(is_ordinary, xp.sqrt(variance), xp.nan)
    return xp.stack([weight.sum(axis=-1), size, se], axis=-1)


SEEN_AND_UNSEEN = Statistic(_seen_and_unseen, _on_host)
"""Zero if a replicate's fit is settled, and its numbers of seen and unseen units."""

ORDINARY_SIZE = Statistic(_ordinary_size, lambda *_: np.array([0.0, np.nan, np.nan]))
"""The units seen, N and its standard error, which is NaN unless the maximum is interior."""
