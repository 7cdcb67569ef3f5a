"""The odds of being unseen behind each observed unit, their limit at a boundary, and their sum."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from capjax.families import derivatives
from capjax.families.family import Family
from capjax.families.rowwise import each_unit, rowwise
from capjax.families.special import one_minus_exp
from capjax.families.support import Window, at_count
from capjax.families.traced.cancelling import cancelled
from capjax.problems.regression.data import GroupedData
from capjax.problems.regression.likelihood import (
    RegressionSpec,
    fitted_weight,
    unit_predictors,
    weighted,
)
from capjax.problems.regression.problem import RegressionProblem
from capjax.runtime.loops import in_any_member, one_at_a_time
from capjax.solvers.linear import generic_vector, solve_symmetric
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


def odds_and_slopes(family: Family, y: PerCell, eta: Sequence[PerCell]) -> tuple[PerCell, Eta]:
    """Compute each row's `odds` and their slopes in the linear predictors, on the host.

    With one window for both, the log-odds are the likelihood's own formula at y = 0. The program
    that fitted the family then serves, unless that formula needs its zero folded in to be finite.
    """
    if family.counting_window == family.fit_window and not family.distribution.root.log_zero:
        log_odds, scores, _ = rowwise(derivatives.observed, family, np.zeros(len(y)), eta)
        with np.errstate(all="ignore"):
            value = np.where(family.counting_window.holds(y), np.exp(log_odds), 0.0)
            slopes = tuple(value * score for score in scores)
        if not (np.isnan(slopes) & np.isfinite(eta)).any():
            return value, slopes
    return rowwise(_odds_and_slopes, family, y, eta)


def odds_on_host(family: Family, cells: GroupedData, x: Vector) -> tuple[PerCell, Eta]:
    """Compute `odds_and_slopes` of each cell."""
    return odds_and_slopes(family.given(cells.row), cells.y, cells.predictors(x))


def limiting_odds(family: Family, cells: GroupedData, solution: Solution) -> tuple[PerCell, Eta]:
    """Compute each cell's odds in the limit that the fit was heading for, and their slopes."""
    here, slopes = odds_on_host(family, cells, solution.x)
    if solution.ended(*FLAT):
        beyond = odds_on_host(family, cells, solution.x + solution.direction)[0]
        flat = _flat_step(cells, solution)
        with np.errstate(invalid="ignore"):
            change = np.multiply(slopes, cells.changes(flat)).sum(axis=0)
            here = _in_the_limit(family, cells, solution, flat, _Probes(here, beyond, change))
    return here if np.isfinite(solution.value) else np.full_like(here, np.nan), slopes


def size_on_host(problem: RegressionProblem, solution: Solution) -> Scalar:
    """Return N, which is infinite if any odds are, and NaN if the fit does not determine it."""
    family, cells = problem.family, problem.cells
    return _total(family, cells, solution, limiting_odds(family, cells, solution)[0])


def traced_size(problem: RegressionProblem, solution: Solution) -> Scalar:
    """Compute `size_on_host` in compiled code."""
    family, cells = problem.family, problem.data.cells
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

    limit = jax.lax.cond(in_any_member(solution.ended(*FLAT)), in_the_limit, lambda: here)
    return _total(family, cells, solution, limit)


def traced_inference(
    problem: RegressionProblem, solution: Solution
) -> tuple[Scalar, Scalar, Matrix]:
    """Compute N, its standard error and the covariance of x, in compiled code."""
    cells, information = problem.data.cells, solution.information
    here, pull_back = jax.vjp(partial(_odds_at, problem.spec, cells), solution.x)
    (gradient,) = pull_back(cells.weight)
    ridge = 50 * jnp.finfo(here.dtype).eps * jnp.maximum(jnp.diag(information).max(), 1.0)
    covariance = one_at_a_time(jnp.linalg.inv)(information + ridge * jnp.eye(len(information)))
    variance = gradient @ covariance @ gradient + weighted(cells.weight, here * (1 + here)).sum()
    size = traced_size(problem, solution)
    return size, jnp.where(jnp.isfinite(size), jnp.sqrt(variance), size), covariance


def can_determine(family: Family, y: Array, weight: Array) -> Flag:
    """Say whether a count is in the fit window, or all are too high to stand for unseen units."""
    present = weight > 0
    all_above = present.any() & ~(present & (y <= family.counting_window.high)).any()
    return (present & family.fit_window.holds(y)).any() | all_above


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
    ridge = xp.maximum(1e3 * eps * xp.abs(information).max(), eps**0.5)
    flat = xp.asarray(generic_vector(len(x)), dtype=x.dtype)
    for _ in range(2):  # Inverse iteration.
        flat = ridge * solve_symmetric(information + ridge * xp.eye(len(x)), flat)
    changes = xp.where(cells.weight > 0, xp.stack(cells.changes(flat)), 0.0)
    longest = abs(changes).max(initial=abs(flat).max() / 10)
    return flat / longest


def _in_the_limit(
    family: Family, cells: GroupedData, solution: Solution, step: Vector, odds: _Probes
) -> PerCell:
    """Decide whether each cell's odds tend to infinity, are undetermined, or have arrived.

    If omega reaches one, say, then lam is free, and so are the odds. And with no count above the
    lowest, every family fits perfectly as its rate vanishes, wherever else the fit may have gone.
    """
    here, beyond, change = odds
    xp = here.__array_namespace__()
    growing = (here > 1) & (beyond > _DIVERGING_FACTOR * here)
    free = xp.abs(change) > _FREE_SHARE * (here + _FREE_SHARE)
    recaptured = ((fitted_weight(family, cells) > 0) & (cells.y > family.fit_window.low)).any()
    unbounded = ~recaptured & family.counting_window.holds(cells.y)
    infinite = solution.ended(Status.BOUNDARY) & (growing | free)
    flat = cells.largest_change(step) > FLAT_SHARE
    infinite |= solution.ended(*FLAT) & (unbounded | flat & (here > _INFINITE))
    undetermined = solution.ended(Status.SINGULAR) & (xp.abs(change) > _CONSTANT * (1 + here))
    return xp.where(infinite, xp.inf, xp.where(undetermined, xp.nan, here))


def _total(family: Family, cells: GroupedData, solution: Solution, odds: PerCell) -> Scalar:
    xp = odds.__array_namespace__()
    odds = xp.where(cells.weight > 0, odds, 0.0)
    total = xp.where(xp.isinf(odds).any(), xp.inf, (cells.weight * (1 + odds)).sum())
    known = solution.ended(*CONCLUSIVE) & can_determine(family, cells.y, cells.weight)
    return xp.where(known, total, xp.nan)
