"""One row's mean, variance, score, weight and deviance, all derived from its log-density."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from capjax.families.exponential import ExponentialFamily
from capjax.families.rowwise import rowwise
from capjax.problems.regression.data import GroupedData
from capjax.typing import Array, Eta, Vector

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(5)


class Working(NamedTuple):
    """The working values of a row of weight and dispersion one, or vectors of them over cells."""

    mean: Array
    variance: Array
    slope: Array  # d mean / d eta.
    score: Array
    weight: Array  # The working weight, slope^2 / variance.
    deviance: Array


def working(family: ExponentialFamily, y: Array, eta: Eta) -> Working:
    """Derive one row's working values. Its score is linear in y, at the rate slope / variance."""

    def at(y: Array, first: Array) -> Array:
        return family.log_likelihood(y, (first, *eta[1:]))

    mean, slope = jax.value_and_grad(lambda first: family.mean((first, *eta[1:])))(eta[0])
    score, per_y = jax.value_and_grad(jax.grad(at, 1))(y, eta[0])
    variance = jnp.where(per_y == 0, family.variance(mean, eta), slope / per_y)
    return Working(mean, variance, slope, score, slope * per_y, _deviance(family, y, mean, eta))


def working_at(family: ExponentialFamily, cells: GroupedData, x: Vector) -> Working:
    return rowwise(working, family, cells.y, cells.predictors(x))


def _deviance(family: ExponentialFamily, y: Array, mean: Array, eta: Eta) -> Array:
    """Return twice the kernel's rise from the mean to y.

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
