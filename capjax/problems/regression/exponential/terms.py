"""What a generalized linear model needs to know of one row, all derived from its log-density."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from capjax.families import derivatives
from capjax.families.derivatives import Eta
from capjax.families.exponential import ExponentialFamily
from capjax.families.family import Family
from capjax.families.links import exponent_of
from capjax.problems.regression.data import GroupedData

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(5)
_LARGEST_COUNT = 1e7


class Unit(NamedTuple):
    """One row of weight one and dispersion one, at given predictors."""

    mean: Any
    variance: Any
    slope: Any
    """The derivative of the mean in its predictor."""
    score: Any
    weight: Any
    """The working weight, slope^2 / variance."""
    deviance: Any


def unit(family: ExponentialFamily, y: Array, eta: Eta) -> Unit:
    """Everything about one row, for `rowwise`."""

    def at(y: Array, first: Array) -> Array:
        return family.log_likelihood(y, (first, *eta[1:]))

    mean, slope = jax.value_and_grad(lambda first: family.mean((first, *eta[1:])))(eta[0])
    score, per_y = jax.value_and_grad(jax.grad(at, 1))(y, eta[0])
    variance = jnp.where(per_y == 0, family.variance(mean, eta), slope / per_y)
    return Unit(mean, variance, slope, score, slope * per_y, _deviance(family, y, mean, eta))


def _deviance(family: ExponentialFamily, y: Array, mean: Array, eta: Eta) -> Array:
    """Twice the kernel's rise from the mean to y.

    Close to y the difference of two kernels cancels. There V hardly varies, so the same rise, the
    integral of (y - t) / V(t), is exact by quadrature.
    """
    certain = (y == family.low) | (y == family.high)
    rise = jnp.where(certain, 0.0, family.kernel(y, y, eta)) - family.log_likelihood(y, eta)
    along = (_NODES + 1) / 2
    variance = jax.vmap(family.variance, (0, None))(mean + along * (y - mean), eta)
    integral = (y - mean) ** 2 * (_NODE_WEIGHTS / 2 * (1 - along) / variance).sum()
    close = ~certain & (variance.max() < 1.1 * variance.min())
    return 2 * jnp.maximum(jnp.where(close, integral, rise), 0.0)


class Moments(NamedTuple):
    """The law of an observed response."""

    mean: Any
    variance: Any
    slopes: Any
    """The derivative of the mean in each predictor."""


def moments(family: Family, y: Array, eta: Eta) -> Moments:
    """The moments of any family by sums over its support, for `rowwise`."""
    window = family.fit_window
    log_f, tangents = derivatives.push_forward(lambda eta: family.log_pmf(eta, window), eta)
    mean = derivatives.expectation(lambda y: y, log_f, window, _LARGEST_COUNT)

    def about_mean(y: Array) -> tuple[Array, Eta]:
        scores = (jax.jvp(lambda f: f(y), (log_f,), (t,))[1] for t in tangents)
        return (y - mean) ** 2, tuple((y - mean) * score for score in scores)

    return Moments(mean, *derivatives.expectation(about_mean, log_f, window, _LARGEST_COUNT))


def params_and_slopes(family: Family, y: Array, eta: Eta) -> tuple[Eta, Any]:
    """The parameters, and the derivative of each in each predictor, for `rowwise`."""
    return family.params(eta), jax.jacfwd(family.params)(eta)


def log_likelihood(family: Family, y: Array, eta: Eta) -> Array:
    """One row's log-likelihood, for `rowwise`."""
    return family.log_likelihood(y, eta)


def unclamped(family: Family) -> Family:
    """The family with links that go on beyond their bounds, as a prediction must."""
    pairs = zip(family.parameters, family.links, strict=True)
    return family.with_links({p: replace(link, bounds=(-np.inf, np.inf)) for p, link in pairs})


def with_power_links(family: Family) -> list[str]:
    """The parameters whose predictors have units."""
    pairs = zip(family.parameters, family.links, strict=True)
    return [name for name, link in pairs if exponent_of(link) is not None]


def step_length(family: Family, cells: GroupedData, x: Array, step: Array) -> Array:
    """The size of a step in each cell, free of the units of the response.

    The predictor of a power link has units, so it is compared with its distance from zero, unless
    it may cross zero. Other predictors are pure numbers.
    """
    length = jnp.linalg.norm(step) / (1 + jnp.linalg.norm(x))
    positive = isinstance(family, ExponentialFamily) and family.low == 0
    for link, eta, change in zip(
        family.links, cells.predictors(x), cells.changes(step), strict=True
    ):
        exponent = exponent_of(link)
        if exponent is None:
            length = jnp.maximum(length, abs(change) / jnp.maximum(1, abs(eta) / 100))
        elif positive or exponent != 1:
            length = jnp.maximum(length, abs(change / eta))
    return length
