"""The profile empirical likelihood of N for counts (Liu, Li and Qin, 2017)."""

import math
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from capjax.errors import InputError
from capjax.families.derivatives import push_forward
from capjax.families.family import Family
from capjax.families.rowwise import each_unit
from capjax.families.support import Window
from capjax.families.traced.cancelling import cancelled
from capjax.inference.hypotheses import warn_if_robust
from capjax.inference.intervals import Interval
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.empirical import LEAST_LOG_ODDS, best_tilt, size_term
from capjax.popsize.profile import Point, SizeProfile
from capjax.popsize.size import PopulationSize
from capjax.problems.design import project, weighted_gram
from capjax.problems.regression.data import GroupedData, PaddedData, pad, standard_shape
from capjax.problems.regression.likelihood import (
    RegressionSpec,
    Term,
    fitted_weight,
    weighted,
)
from capjax.problems.regression.maximize import default_starts
from capjax.problems.regression.objective import objective
from capjax.remedies import bootstrap_call
from capjax.runtime.compiling import compiled, round_up
from capjax.solvers.control import Control
from capjax.solvers.newton import Newton, QuadraticModel
from capjax.typing import Array, Eta, Index, Scalar, Vector

_CONTROL = Control(xtol=1e-7, max_iter=200)


def profile_point(spec: RegressionSpec, data: PaddedData, unseen: Scalar, start: Vector) -> Point:
    """Maximise over the coefficients, for a population with this many unseen units. Pure JAX."""
    family = spec.family
    # The units outside the fit window count as themselves.
    data = data._replace(cells=data.cells._replace(weight=fitted_weight(family, data.cells)))
    spec = spec.unpenalised()
    spec = replace(spec, terms=(*spec.terms, _Masses(unseen)))
    end = Newton(objective(spec, data), _CONTROL).solve(start)
    value, slope = size_term(data.cells.weight.sum(), unseen)
    tilt = _tilt(family, data.cells, unseen, end.x)
    return Point(end.value + value, slope + unseen * tilt, end.x, jnp.asarray(end.status))


def _odds(family: Family, y: Array, eta: Eta) -> Array:
    return jnp.exp(jnp.maximum(cancelled(lambda: family.log_odds_unseen(eta)), LEAST_LOG_ODDS))


@dataclass(frozen=True)
class _Masses(Term):
    """The masses' term, minimised over t. Its curvature in x is a Schur complement."""

    unseen: Scalar

    def evaluate(self, family: Family, data: PaddedData, x: Vector) -> QuadraticModel:
        cells = data.cells
        tilt = _tilt(family, data.cells, self.unseen, x)

        def unit(family: Family, y: Array, eta: Eta) -> tuple[Array, Eta, tuple[Eta, ...]]:
            def term(arguments: Eta) -> Array:
                *eta, t = arguments
                return -jnp.log1p(-jnp.expm1(-t) * _odds(family, y, tuple(eta)))

            (value, first), slopes = push_forward(jax.value_and_grad(term), (*eta, tilt))
            return value, first, tuple(second for _, second in slopes)

        units = each_unit(unit, family.given(cells.row), cells.y, cells.predictors(x))
        value, first, second = weighted(cells.weight, units)
        cross = project(cells.designs, second[-1][:-1])
        information = cross[:, None] * (cross / second[-1][-1].sum())
        return QuadraticModel(
            self.unseen * tilt + value.sum(),
            project(cells.designs, first[:-1]),
            information - weighted_gram(cells.designs, second, data.used),
        )


def _tilt(family: Family, cells: GroupedData, unseen: Scalar, x: Vector) -> Array:
    odds = each_unit(_odds, family.given(cells.row), cells.y, cells.predictors(x))
    return best_tilt(cells.weight, odds, unseen)


_point = compiled()(profile_point)


def _maximized(
    spec: RegressionSpec, data: PaddedData, _: Index, unseen: Array, start: Array
) -> Point:
    found = _point(spec, data, unseen[0], start[0])
    return Point(*(part[None] for part in found))


def count_profile(
    spec: RegressionSpec, cells: GroupedData, x: Vector, size: PopulationSize, interior: bool
) -> SizeProfile:
    """Build the profile likelihood of N for a model of counts.

    Args:
        cells: Frequency-weighted cells with orthonormal columns.
        x: The coefficients of the fit, and `size` its estimate.
        interior: Whether that fit converged. If not, each N is also tried from afresh.
    """
    family = spec.family
    spec = RegressionSpec(family, terms=spec.unpenalised().terms)  # No setting compiles again.
    cells = cells.take(family.fit_window.holds(cells.y))  # The rest count as themselves.
    count = len(cells.y)
    least = 128 if count <= 128 else 1024
    capacity = round_up(count, least=least, steps=4 if count > 4096 else 1)
    data = pad(cells, (capacity, standard_shape(count, cells.widths)[1]))
    fresh = default_starts(family, cells, 1 + len(family.distribution.starts))
    starts = data.expand(np.array([x, *fresh]))
    is_regular = interior and not family.distribution.starts
    return SizeProfile(family.name, partial(_maximized, spec, data), starts, size, is_regular)


def has_profile(family: Family) -> bool:
    """Say whether the family models all counts up to any cut-off, as the profile needs."""
    return family.fit_window == family.counting_window == Window(1, family.max_count or math.inf)


def profile(fit: PopulationFit) -> SizeProfile:
    """Build the profile likelihood of a fit's N. It takes no account of a penalty."""
    if not has_profile(fit.family):
        raise InputError(
            f"The profile likelihood needs a model of all counts y >= 1, but {fit.family.name} is "
            f"fitted to {fit.family.fit_window}. Use {bootstrap_call('semiparametric')}."
        )
    fit.require_units("The profile likelihood", "Use the bootstrap.")
    fit.require("has no profile")
    warn_if_robust("The profile likelihood of N", "the log-normal interval", fit)
    interior = fit.converged and not fit.problem.spec.is_penalised
    return count_profile(fit.problem.spec, fit.cells, fit.solution.x, fit.size, interior)


def with_profile(fit: PopulationFit) -> PopulationSize:
    """Return the fit's size, which then offers the profile among its intervals."""
    return replace(fit.size, _profile=partial(profile_interval, fit))


def profile_interval(fit: PopulationFit, level: float) -> Interval:
    return profile(fit).interval(level)
