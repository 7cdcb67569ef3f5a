"""The profile empirical likelihood of N for counts (Liu, Li and Qin, 2017)."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import jax
import numpy as np

from capjax.errors import InputError
from capjax.families.derivatives import Derivatives, observed, with_curvature
from capjax.families.family import Family
from capjax.families.rowwise import each_unit, rowwise
from capjax.families.support import Window
from capjax.families.traced.cancelling import cancelled
from capjax.inference.hypotheses import warn_if_robust
from capjax.inference.intervals import Interval
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.odds import likelihood_gives_odds
from capjax.popsize.empirical import masses, size_term
from capjax.popsize.profile import Point, SizeProfile
from capjax.popsize.size import PopulationSize
from capjax.problems.design import project, weighted_gram
from capjax.problems.regression.costs import cost_of_fits
from capjax.problems.regression.data import GroupedData, PaddedData, pad, standard_shape, unpadded
from capjax.problems.regression.likelihood import (
    Evaluate,
    RegressionSpec,
    Term,
    fitted_weight,
    in_present_cells,
)
from capjax.problems.regression.maximize import default_starts
from capjax.problems.regression.objective import objective
from capjax.remedies import bootstrap_call
from capjax.runtime.compiling import compiled, round_up
from capjax.runtime.planner import PLANNER
from capjax.solvers.control import Control
from capjax.solvers.loop import iterate_each
from capjax.solvers.newton import Newton, QuadraticModel
from capjax.typing import Array, Eta, Index, Mask, PerCell, Scalar, Vector

_CONTROL = Control(xtol=1e-7, max_iter=200)
POINTS = 25  # About so many give an interval.
FITS_A_POINT = 3  # A point costs as much, with the odds and the root for t.


def profile_point(spec: RegressionSpec, data: PaddedData, unseen: Scalar, start: Vector) -> Point:
    """Maximise over the coefficients, for a population with this many unseen units.

    A traced start is one sample's. In NumPy the weights and the other two have the samples first.
    """
    spec = spec.unpenalised()
    weight = fitted_weight(spec.family, data.cells)  # The other units count as themselves.
    cells = data.cells if isinstance(start, np.ndarray) else data

    def solver_of(own: tuple[PerCell, Scalar]) -> Newton:
        weight, unseen = own
        profiled = replace(spec, terms=(*spec.terms, _Masses(unseen)))
        return Newton(objective(profiled, cells.reweighted(weight)), _CONTROL)

    end = iterate_each(solver_of, (weight, unseen), start, _CONTROL)
    value, slope = size_term(weight.sum(axis=-1), unseen)
    log_odds = _of_cells(spec.family, data.cells.reweighted(weight), end.x)[0]
    slope += unseen * masses(weight, log_odds, unseen).tilt
    return Point(end.value + value, slope, end.x, cast(Array, end.status))


def _log_odds(family: Family, y: Array, eta: Eta) -> Derivatives:
    def log_odds(eta: Eta) -> Array:
        return cancelled(lambda: family.log_odds_unseen(eta))

    return with_curvature(jax.value_and_grad(log_odds), eta)


def _log_odds_on_host(family: Family, y: PerCell, eta: Eta) -> Derivatives:
    if likelihood_gives_odds(family):
        found = rowwise(observed, family, np.zeros(len(y)), eta)
        if not (np.isnan(found[1]) & np.isfinite(eta)).any():
            return found
    return rowwise(_log_odds, family, y, eta)


def _of_cells(family: Family, cells: GroupedData, x: Vector) -> Derivatives:
    """Compute each cell's log-odds, with their gradient and minus their Hessian in eta."""
    if isinstance(x, np.ndarray):
        return in_present_cells(_log_odds_on_host, family, cells, x, cells.weight > 0)
    return each_unit(_log_odds, family.given(cells.row), cells.y, cells.predictors(x))


@dataclass(frozen=True)
class _Masses(Term):
    """The masses' term, minimised over t."""

    unseen: Scalar

    def evaluate(self, family: Family, data: PaddedData, x: Vector) -> QuadraticModel:
        return self._model(family, data.cells, data.used, x)

    def on_host(self, family: Family, cells: GroupedData) -> Evaluate:
        return partial(self._model, family, cells, None)

    def _model(
        self, family: Family, cells: GroupedData, used: Mask | None, x: Vector
    ) -> QuadraticModel:
        """Chain the term's derivatives from the log-odds to x."""
        log_odds, *derivatives = _of_cells(family, cells, x)
        found = masses(cells.weight, log_odds, self.unseen)
        where = partial(x.__array_namespace__().where, found.slope != 0)
        first, second = jax.tree.map(lambda values: where(values, 0.0), derivatives)
        curvature = [
            [found.curvature * a * b + found.slope * w for b, w in zip(first, row, strict=True)]
            for a, row in zip(first, second, strict=True)
        ]
        gradient, cross = (
            project(cells.designs, [factor * a for a in first])
            for factor in (found.slope, found.cross)
        )
        information = weighted_gram(cells.designs, curvature, used)
        information += cross[..., None] * cross[..., None, :]
        return QuadraticModel(found.value, gradient, information)


_point = compiled()(profile_point)


def _maximized(
    spec: RegressionSpec, cells: GroupedData, _: Index, unseen: Array, start: Array
) -> Point:
    """Find some points of a profile, on the route that the planner gives them."""
    count = len(cells.y)
    capacity = round_up(count, least=128 if count <= 128 else 1024, steps=4 if count > 4096 else 1)
    widths = standard_shape(count, cells.widths)[1]
    cost = cost_of_fits(spec, count, cells.widths, (profile_point, capacity, *widths), FITS_A_POINT)
    if not PLANNER.takes_loop(cost, POINTS):
        with np.errstate(all="ignore"):
            runs = cells.reweighted(np.tile(cells.weight, (len(start), 1)))
            return profile_point(spec, unpadded(runs), unseen, start)
    data = pad(cells, (capacity, widths))
    found = Point.stacked(map(partial(_point, spec, data), unseen, data.expand(start)))
    return found._replace(x=data.shrink(found.x))


def count_profile(
    spec: RegressionSpec,
    cells: GroupedData,
    x: Vector,
    size: PopulationSize,
    interior: bool,
    inflation: float = 1.0,
) -> SizeProfile:
    """Build the profile likelihood of N for a model of counts.

    Args:
        cells: Frequency-weighted cells with orthonormal columns.
        x: The coefficients of the fit, and `size` its estimate.
        interior: Whether that fit converged. If not, each N is also tried from afresh.
        inflation: As in `SizeProfile`.
    """
    family = spec.family
    spec = RegressionSpec(family, terms=spec.unpenalised().terms)  # No setting compiles again.
    cells = cells.take(family.fit_window.holds(cells.y))  # The rest count as themselves.
    fresh = default_starts(family, cells, 1 + len(family.distribution.starts))
    starts = np.array([x, *fresh])
    is_regular = interior and not family.distribution.starts
    return SizeProfile(
        family.name, partial(_maximized, spec, cells), starts, size, is_regular, inflation
    )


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
    if fit.clusters is None:
        warn_if_robust("The profile likelihood of N", "the log-normal interval", fit)
    interior = fit.converged and not fit.problem.spec.is_penalised
    return count_profile(
        fit.problem.spec, fit.cells, fit.solution.x, fit.size, interior, fit.sampling.inflation
    )


def with_profile(fit: PopulationFit) -> PopulationSize:
    """Return the fit's size, which then offers the profile among its intervals."""
    return replace(fit.size, _profile=partial(profile_interval, fit))


def profile_interval(fit: PopulationFit, level: float) -> Interval:
    return profile(fit).interval(level)
