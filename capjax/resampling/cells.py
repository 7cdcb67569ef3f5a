"""One replicate's refit, as pure JAX functions that a batch maps over."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from capjax.families import derivatives
from capjax.families.family import Family
from capjax.popsize.odds import fitted_population, odds_at
from capjax.problems.regression.data import GroupedData, PaddedData, reduce_blocks
from capjax.problems.regression.likelihood import RegressionSpec, fitted_weight, project, weighted
from capjax.problems.regression.problem import maximize
from capjax.resampling.walker import AliasTable, pick
from capjax.solvers.bfgs import BFGS
from capjax.solvers.control import Control
from capjax.solvers.loop import iterate
from capjax.solvers.status import Status

_FARTHEST = 6.0
"""How far quasi-Newton steps are trusted to move a linear predictor."""


class Refit(NamedTuple):
    """What is kept of a replicate. A NaN `population` asks the host to fit it with more care."""

    x: Any
    population: Any
    value: Any
    status: Any


class WarmStart(NamedTuple):
    """The original fit, from which every replicate starts."""

    x: Any
    covariance: Any = None
    """If given, replicates take quasi-Newton steps from it, and report no likelihood."""
    tolerance: Any = None
    """For those steps: the error that may remain, in standard errors."""


def refit(spec: RegressionSpec, data: PaddedData, anchor: WarmStart) -> Refit:
    """Fit one replicate's cells."""
    if anchor.covariance is not None:
        return _refit_nearby(spec.family, data, anchor)
    # The last step is taken unchecked; by quadratic convergence, it leaves an error near 1e-8.
    fit = maximize(replace(spec, control=Control(xtol=1e-4, max_iter=100)), data, anchor.x)
    fit = fit._replace(x=fit.x + jnp.where(fit.status == Status.CONVERGED.code, fit.direction, 0.0))
    return Refit(fit.x, fitted_population(spec.family, data.cells, fit), fit.value, fit.status)


def _refit_nearby(family: Family, data: PaddedData, anchor: WarmStart) -> Refit:
    # Near an interior maximum p(0) is not within rounding of one, so its guard can go.
    family = replace(family, distribution=replace(family.distribution, exact_zero=True))

    def gradient(x: Array, cells: GroupedData) -> Array:
        _, scores = jax.vmap(partial(derivatives.score, family))(cells.y, cells.predictors(x))
        return project(cells.designs, weighted(fitted_weight(family, cells), scores))

    solver = BFGS(
        lambda x: reduce_blocks(partial(gradient, x), data), anchor.covariance, anchor.tolerance
    )
    end = iterate(solver, anchor.x, Control())
    total = data.cells.weight @ jnp.where(
        data.cells.weight > 0, 1 + odds_at(family, data.cells, end.x), 0.0
    )
    # Far from the anchor, a vanishing gradient could also mean a plateau.
    moves = [abs(change) for change in data.cells.changes(end.x - anchor.x)]
    near = ~jnp.any(jax.tree.reduce(jnp.maximum, moves) > _FARTHEST)
    converged = near & (end.status == Status.CONVERGED.code)
    return Refit(end.x, jnp.where(converged, total, jnp.nan), end.value, end.status)


def refit_weights(
    spec: RegressionSpec, shared: tuple[PaddedData, WarmStart], weight: Array
) -> Refit:
    """Refit shared cells under one replicate's weights."""
    data, anchor = shared
    return refit(spec, data._replace(cells=data.cells._replace(weight=weight)), anchor)


def refit_units(
    settings: tuple[RegressionSpec, int],
    shared: tuple[PaddedData, WarmStart, AliasTable],
    stream: tuple[Array, Array],
) -> Refit:
    """Draw one replicate unit by unit, into a fixed capacity, and refit it.

    A replicate that overflows the capacity, or has a unit in a tail, is left to the host.
    """
    (spec, capacity), (patterns, anchor, table), (seed, size) = settings, shared, stream
    pattern, y = table.draw(seed, capacity)
    real = jnp.arange(capacity) < size
    cells = jax.tree.map(partial(_spread, pattern), patterns.cells)
    cells = cells._replace(y=abs(y).astype(float), weight=jnp.where(real, cells.weight, 0.0))
    result = refit(spec, PaddedData(cells, jnp.minimum(size, capacity), patterns.used), anchor)
    whole = (size <= capacity) & ~(real & (y < 0)).any()
    return result._replace(population=jnp.where(whole, result.population, jnp.nan))


def _spread(pattern: Array, values: Array) -> Array:
    """Each unit's values, from those of the patterns; or from one that all patterns share."""
    *rows, count = values.shape
    if count == 1:
        return jnp.broadcast_to(values, (*rows, len(pattern)))
    first = jnp.arange(0, values.size, count, dtype=pattern.dtype).reshape(*rows, 1)
    return pick(values.ravel(), first + pattern)
