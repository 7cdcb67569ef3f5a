"""The classical families of generalized linear models, as log-densities in their mean.

Each is an exponential dispersion model (Jorgensen, 1987): with prior weight w and dispersion phi,

    log f(y) = w * kernel(y, mu) / phi + constant(y, w, phi),

and the slope of the kernel in mu is (y - mu) / V(mu). Fits use the kernel alone. The variance
function V, the working weight and the deviance all come from its derivatives.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from capjax.families import links
from capjax.families.builtin import negbin
from capjax.families.distribution import distribution
from capjax.families.family import Family
from capjax.families.special import log_factorial
from capjax.families.support import Window
from capjax.typing import Array, Number, PerRow

Completion = Callable[[float, float, PerRow, PerRow, PerRow], Number]
"""The log-likelihood from the weighted sum of kernels, the deviance, y, the prior weights w and
the frequencies f."""

_EVERYWHERE = Window(-math.inf)  # type: ignore[arg-type]


@dataclass(frozen=True, repr=False, kw_only=True)
class ExponentialFamily(Family):
    """A family whose first parameter is the mean, and whose score is linear in y."""

    fit_window: Window = _EVERYWHERE
    counting_window: Window = _EVERYWHERE
    complete: Completion
    low: float = 0.0
    high: float = math.inf  # The mean lies strictly between `low` and `high`.
    # If so, the dispersion is one, and y may lie at an end of the range of the mean.
    discrete: bool = True

    def mean(self, eta: Sequence[Array]) -> Array:
        return self.links[0].inverse(eta[0])

    def kernel(self, y: Array, mu: Array, eta: Sequence[Array]) -> Array:
        """Return the kernel at the mean `mu`, with any further parameter taken from `eta`."""
        return self.distribution.at((mu, *self.params(eta)[1:]))(y)

    def variance(self, mu: Array, eta: Sequence[Array]) -> Array:
        """Return V(mu): the reciprocal of the kernel's mixed derivative in y and mu."""
        return 1 / jax.grad(jax.grad(self.kernel, 1), 0)(mu, mu, eta)


@dataclass(frozen=True, repr=False, kw_only=True)
class _Proportion(ExponentialFamily):
    """A binomial that works from the log-odds, since 1 - mu rounds to zero too early."""

    def mean(self, eta: Sequence[Array]) -> Array:
        return jnp.exp(jax.nn.log_sigmoid(links.log_odds(self.links[0], eta[0])))

    def log_likelihood(self, y: Array, eta: Sequence[Array]) -> Array:
        log_odds = links.log_odds(self.links[0], eta[0])
        return y * jax.nn.log_sigmoid(log_odds) + (1 - y) * jax.nn.log_sigmoid(-log_odds)


@distribution(mu="log", trusted=True)
def poisson(y: Array, mu: Array) -> Array:
    """Return the Poisson kernel, whose variance is mu."""
    return y * jnp.log(mu) - mu


@distribution(mu="log", alpha="log", trusted=True)
def negative_binomial(y: Array, mu: Array, alpha: Array) -> Array:
    """Return the negative binomial kernel, whose variance is mu + alpha mu^2."""
    return negbin.at((mu, alpha))(y) + log_factorial(y)


@distribution(mu="logit", trusted=True)
def binomial(y: Array, mu: Array) -> Array:
    """Return the kernel of a share y of successes, whose weight is the number of trials."""
    return y * jnp.log(mu) + (1 - y) * jnp.log1p(-mu)


@distribution(mu="identity", trusted=True)
def gaussian(y: Array, mu: Array) -> Array:
    """Return the normal kernel, whose variance is phi."""
    return -((y - mu) ** 2) / 2


@distribution(mu="reciprocal", trusted=True)
def gamma(y: Array, mu: Array) -> Array:
    """Return the gamma kernel, whose variance is phi mu^2."""
    return -y / mu - jnp.log(mu)


def _log_factorial(n: PerRow) -> PerRow:
    return scipy.special.gammaln(n + 1)


def _complete_counts(kernel: float, deviance: float, y: PerRow, w: PerRow, f: PerRow) -> Number:
    return kernel - (f * w) @ _log_factorial(y)


def _complete_binomial(kernel: float, deviance: float, y: PerRow, w: PerRow, f: PerRow) -> Number:
    return kernel + f @ (_log_factorial(w) - _log_factorial(w * y) - _log_factorial(w - w * y))


def _complete_gaussian(kernel: float, deviance: float, y: PerRow, w: PerRow, f: PerRow) -> Number:
    """Follow R: a row has the variance phi / w, and phi is the deviance over the rows."""
    return -f @ (np.log(2 * math.pi * deviance / (f.sum() * w)) + 1) / 2


def _complete_gamma(kernel: float, deviance: float, y: PerRow, w: PerRow, f: PerRow) -> Number:
    """Follow R: a row counts w times, and phi is the deviance over the sum of the weights."""
    w = f * w
    shape = float(w.sum()) / deviance
    if shape < 1e4:
        peak = shape * (math.log(shape) - 1) - math.lgamma(shape)
    else:  # Stirling's series, where the terms above would cancel.
        peak = math.log(shape / (2 * math.pi)) / 2 - 1 / (12 * shape)
    return w.sum() * (peak - 0.5) - w @ np.log(y)


EXPONENTIAL_FAMILIES = {
    family.name: family
    for family in (
        ExponentialFamily(poisson, complete=_complete_counts),
        ExponentialFamily(negative_binomial, complete=_complete_counts),
        _Proportion(binomial, complete=_complete_binomial, high=1.0),
        ExponentialFamily(gaussian, complete=_complete_gaussian, low=-math.inf, discrete=False),
        ExponentialFamily(gamma, complete=_complete_gamma, discrete=False),
    )
}
