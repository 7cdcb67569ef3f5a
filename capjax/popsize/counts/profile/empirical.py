"""The empirical likelihood of N, maximised over the coefficients at one N.

Liu, Li and Qin (2017) put a mass p on each observed unit and maximise

    log(N! / m!) + m log(sum of p q(0)) + sum of log q(y) + sum of log p,        m = N - n.

By duality the masses reduce to one number t. With each unit's odds o = q(0) / (1 - q(0)), what is
left is the truncated log-likelihood, a function of N alone, and the minimum over t of

    m t - sum of log(1 + o (1 - exp(-t))).
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp

from capjax.families.derivatives import push_forward
from capjax.families.family import Family
from capjax.families.rowwise import each_unit
from capjax.families.special import log_rising
from capjax.families.traced.cancelling import cancelled
from capjax.popsize.counts.profile.search import Point
from capjax.problems.design import project, weighted_gram
from capjax.problems.regression.data import GroupedData, PaddedData
from capjax.problems.regression.likelihood import (
    RegressionSpec,
    Term,
    fitted_weight,
    weighted,
)
from capjax.problems.regression.objective import objective
from capjax.solvers.control import Control
from capjax.solvers.newton import Newton, QuadraticModel
from capjax.typing import Array, Eta, PerCell, Scalar, Vector

LEAST_LOG_ODDS = -200.0  # Odds that underflow to zero would leave t undefined.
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


def size_term(n: Scalar, unseen: Scalar) -> tuple[Scalar, Scalar]:
    """Return the part of the likelihood that depends on N alone, and its slope in log(m)."""

    def of_size(m: Array) -> Array:
        return log_rising(m + 1, n) - n * jnp.log(n + m) - m * jnp.log1p(n / m)

    return jax.jvp(of_size, (unseen,), (unseen,))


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


def best_tilt(weight: PerCell, odds: PerCell, unseen: Scalar) -> Scalar:
    """Find the t at which the sum of o / (exp(t) + o (exp(t) - 1)) is m.

    The reciprocal of that sum is concave in exp(t), so Newton's method climbs to the root from
    where the largest term alone would reach m.
    """
    present = weight > 0
    odds = jnp.where(present, odds, 1.0)
    start = jnp.where(present, jnp.log1p(weight / unseen) - jnp.log1p(1 / odds), -jnp.inf)

    def step(state: tuple) -> tuple:
        tilt, _, count = state
        inverse = jnp.where(present, 1 / (jnp.exp(tilt) + jnp.expm1(tilt) * odds), 0.0)
        terms = weight * odds * inverse
        excess = terms.sum() / unseen - 1
        fall = terms @ (inverse * (1 + odds) * jnp.exp(tilt))
        return tilt + jnp.log1p(excess * terms.sum() / fall), excess, count + 1

    state = (start.max(), jnp.ones_like(unseen), jnp.int32(0))
    return jax.lax.while_loop(lambda s: (abs(s[1]) > 1e-9) & (s[2] < 100), step, state)[0]
