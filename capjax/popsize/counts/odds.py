"""The odds of being unseen behind each observed unit, their limit at a boundary, and their sum."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from capjax.families import derivatives
from capjax.families.family import Family, is_users
from capjax.families.rowwise import each_unit, rowwise
from capjax.families.special import one_minus_exp
from capjax.families.support import Window, at_count
from capjax.families.traced.cancelling import cancelled
from capjax.problems.design import project
from capjax.problems.regression.data import GroupedData
from capjax.problems.regression.likelihood import (
    RegressionSpec,
    fitted_weight,
    in_present_cells,
    unit_predictors,
    weighted,
)
from capjax.problems.regression.problem import RegressionProblem
from capjax.runtime.loops import if_any, one_at_a_time
from capjax.solvers.linear import dot, generic_vector, solve_symmetric, times
from capjax.solvers.solution import Solution
from capjax.solvers.status import CONCLUSIVE, FLAT, Status
from capjax.tolerances import FLAT_SHARE
from capjax.typing import Array, Eta, Flag, Matrix, PerCell, Scalar, Vector

_DIVERGING_FACTOR = 1.01
"""A finite limit has been reached to ten digits when a fit stops at a boundary, so odds that grow
by this factor in one more step have none."""
_INFINITE = 1e7  # Odds this large belong, if their predictor is flat, to one that ran ahead.
_FREE_SHARE = 1e-2  # At a boundary, odds are free if a flat unit step moves them by this share.
_CONSTANT = 1e-5  # On a ridge, they are determined if it moves less than this.


def odds(family: Family, y: Array, eta: Eta, *, staged: bool = False) -> Array:
    """Return the unseen units that a unit with the count y stands for."""

    def if_counted() -> Array:
        if family.counting_window == Window(1) and family.distribution.is_exact_at_zero:
            log_zero = at_count(family.log_pmf(eta), 0)  # This form saves a slow logarithm.
            return jnp.exp(log_zero) / one_minus_exp(log_zero)
        return jnp.exp(family.log_odds_unseen(eta))

    return jnp.where(family.counting_window.holds(y), cancelled(if_counted, staged=staged), 0.0)


def _odds_and_slopes(family: Family, y: Array, eta: Eta) -> tuple[Array, Eta]:
    return jax.value_and_grad(lambda eta: odds(family, y, eta))(eta)


def likelihood_gives_odds(family: Family) -> bool:
    """Say whether the log-odds are the likelihood's own formula at y = 0, so its program serves.

    That takes one window for both. A user who declares `log_zero` may have no other that is right.
    """
    has_own_zero = is_users(family) and family.distribution.root.log_zero
    return family.counting_window == family.fit_window and not has_own_zero


def odds_and_slopes(family: Family, y: PerCell, eta: Sequence[PerCell]) -> tuple[PerCell, Eta]:
    """Compute each row's `odds` and their slopes in the linear predictors, on the host."""
    if likelihood_gives_odds(family):
        log_odds, scores, _ = rowwise(derivatives.observed, family, np.zeros(len(y)), eta)
        with np.errstate(all="ignore"):
            value = np.where(family.counting_window.holds(y), np.exp(log_odds), 0.0)
            slopes = tuple(value * score for score in scores)
        if not (np.isnan(slopes) & np.isfinite(eta)).any():
            return value, slopes
    return rowwise(_odds_and_slopes, family, y, eta)  # A formula may need its zero folded in.


def odds_on_host(family: Family, cells: GroupedData, x: Vector) -> tuple[PerCell, Eta]:
    """Compute `odds_and_slopes` of each cell. Of several runs, each skips the cells it lacks."""
    if x.ndim > 1:
        return in_present_cells(odds_and_slopes, family, cells, x, cells.weight > 0)
    return odds_and_slopes(family.given(cells.row), cells.y, cells.predictors(x))


def limiting_odds(family: Family, cells: GroupedData, solution: Solution) -> tuple[PerCell, Eta]:
    """Compute each cell's odds in the limit that the fit was heading for, and their slopes."""
    here, slopes = odds_on_host(family, cells, solution.x)
    if (is_flat := solution.ended_by_run(*FLAT)).any():
        of_flat = cells.reweighted(cells.weight * is_flat)
        beyond = odds_on_host(family, of_flat, solution.x + solution.direction)[0]
        with np.errstate(invalid="ignore"):
            flat = _flat_step(cells, solution)
            change = np.multiply(slopes, cells.changes(flat)).sum(axis=0)
            here = _in_the_limit(family, cells, solution, flat, _Probes(here, beyond, change))
    has_value = np.isfinite(solution.value) | solution.ended(Status.CONVERGED)
    return np.where(has_value[..., None], here, np.nan), slopes


def population_size(problem: RegressionProblem, solution: Solution) -> Scalar:
    """Return N, which is infinite if any odds are, and NaN if the fit does not determine it.

    The solution is traced, or is that of one or several runs on the host.
    """
    family = problem.family
    if isinstance(solution.x, np.ndarray):
        cells = problem.cells
        if solution.x.ndim > 1:  # A run that failed or gave up needs no odds.
            cells = cells.reweighted(cells.weight * solution.ended_by_run(*CONCLUSIVE))
        return _total(family, cells, solution, limiting_odds(family, cells, solution)[0])
    cells = problem.data.cells
    if not solution.information.size:  # Quasi-Newton steps end at a maximum or not at all.
        found = _odds_at(problem.spec.near_a_maximum(), cells, solution.x)
        return cells.weight @ jnp.where(cells.weight > 0, 1 + found, 0.0)
    odds_at = partial(_odds_at, problem.spec, cells)
    here = odds_at(solution.x)

    def in_the_limit() -> PerCell:
        flat = _flat_step(cells, solution)
        _, change = jax.jvp(odds_at, (solution.x,), (flat,))
        beyond = odds_at(solution.x + solution.direction)
        return _in_the_limit(family, cells, solution, flat, _Probes(here, beyond, change))

    return _total(family, cells, solution, if_any(solution.ended(*FLAT), in_the_limit, here))


def size_and_errors(
    problem: RegressionProblem, solution: Solution
) -> tuple[Scalar, Scalar, Matrix]:
    """Compute N, its standard error and the covariance of x, for the members of a batch."""
    cells, information = problem.data.cells, solution.information
    xp = information.__array_namespace__()
    if xp is np:
        here, slopes = odds_on_host(problem.family, cells, solution.x)
        gradient = project(cells.designs, weighted(cells.weight, slopes))
    else:
        here, pull_back = jax.vjp(partial(_odds_at, problem.spec, cells), solution.x)
        (gradient,) = pull_back(cells.weight)
    largest = information.max(axis=(-2, -1), keepdims=True, initial=1.0)
    ridge = 50 * xp.finfo(here.dtype).eps * largest * xp.eye(information.shape[-1])
    covariance = (np.linalg.inv if xp is np else one_at_a_time(jnp.linalg.inv))(information + ridge)
    variance = dot(gradient, times(covariance, gradient))
    variance += weighted(cells.weight, here * (1 + here)).sum(axis=-1)
    size = population_size(problem, solution)
    return size, xp.where(xp.isfinite(size), xp.sqrt(variance), size), covariance


def can_determine(family: Family, y: Array, weight: Array) -> Flag:
    """Say whether a count is in the fit window, or all are too high to stand for unseen units."""
    present = weight > 0
    all_above = present.any(-1) & ~(present & (y <= family.counting_window.high)).any(-1)
    return (present & family.fit_window.holds(y)).any(-1) | all_above


def _odds_at(spec: RegressionSpec, cells: GroupedData, x: Vector) -> PerCell:
    eta = unit_predictors(spec, cells, x, cells.weight)
    return each_unit(partial(odds, staged=True), spec.family.given(cells.row), cells.y, eta)


class _Probes(NamedTuple):
    """The odds at the fit and a step beyond it, and their derivative along the `_flat_step`.

    A ridge may be curved, so that a whole step along it would change even odds that it holds fixed.
    """

    here: PerCell
    beyond: PerCell
    change: PerCell


def _flat_step(cells: GroupedData, solution: Solution) -> Vector:
    """Find a step that moves a predictor by one in a flat direction."""
    x, information = solution.x, solution.information
    xp = x.__array_namespace__()
    eps = xp.finfo(x.dtype).eps
    largest = xp.abs(information).max(axis=(-2, -1), keepdims=True)
    ridge = xp.maximum(1e3 * eps * largest, eps**0.5)
    flat = xp.zeros_like(x) + generic_vector(x.shape[-1]).astype(x.dtype)
    for _ in range(2):  # Inverse iteration.
        flat = ridge[..., 0] * solve_symmetric(information + ridge * xp.eye(x.shape[-1]), flat)
    changes = xp.where(cells.weight > 0, cells.largest_change(flat), 0.0)
    longest = xp.maximum(changes.max(axis=-1, initial=0.0), abs(flat).max(axis=-1) / 10)
    return flat / longest[..., None]


def _in_the_limit(
    family: Family, cells: GroupedData, solution: Solution, step: Vector, odds: _Probes
) -> PerCell:
    """Decide whether each cell's odds tend to infinity, are undetermined, or have arrived.

    If omega reaches one, say, then lam is free, and so are the odds. And with no count above the
    lowest, every family fits perfectly as its rate vanishes, wherever else the fit may have gone.
    """
    here, beyond, change = odds
    xp = here.__array_namespace__()
    on_boundary = solution.ended_by_run(Status.BOUNDARY)
    on_ridge = solution.ended_by_run(Status.SINGULAR)
    is_flat = solution.ended_by_run(*FLAT)
    growing = (here > 1) & (beyond > _DIVERGING_FACTOR * here)
    free = xp.abs(change) > _FREE_SHARE * (here + _FREE_SHARE)
    recaptured = (fitted_weight(family, cells) > 0) & (cells.y > family.fit_window.low)
    unbounded = ~recaptured.any(axis=-1, keepdims=True) & family.counting_window.holds(cells.y)
    flat = cells.largest_change(step) > FLAT_SHARE
    infinite = on_boundary & (growing | free) | is_flat & (unbounded | flat & (here > _INFINITE))
    undetermined = on_ridge & (xp.abs(change) > _CONSTANT * (1 + here))
    return xp.where(infinite, xp.inf, xp.where(undetermined, xp.nan, here))


def _total(family: Family, cells: GroupedData, solution: Solution, odds: PerCell) -> Scalar:
    xp = odds.__array_namespace__()
    odds = xp.where(cells.weight > 0, odds, 0.0)
    total = xp.where(xp.isinf(odds).any(axis=-1), xp.inf, dot(cells.weight, 1 + odds))
    known = solution.ended(*CONCLUSIVE) & can_determine(family, cells.y, cells.weight)
    return xp.where(known, total, xp.nan)
