"""The Poisson-lognormal integral, by the trapezoidal rule over the range where it has mass.

The rate is exp(mu + sigma z) for a standard normal z. Gauss-Hermite nodes suit this integrand
badly, as it is lopsided for low counts and narrow for high ones.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from capjax.families.special import log_factorial, one_minus_exp
from capjax.typing import Array, Number

_FALL = 32.0  # The range ends where the log of the integrand has fallen this far.


def log_poisson_lognormal(y: Number, mu: Array, sigma: Array) -> Array:
    """log p(y)."""
    mode, below, above = _extent(y, mu, sigma)
    z, log_weight = _nodes(mode - below, mode + above, 64)
    log_rate = mu + sigma * z
    return jax.nn.logsumexp(log_weight + y * log_rate - jnp.exp(log_rate)) - log_factorial(y)


def log_chance_unseen(mu: Array, sigma: Array) -> Array:
    """log p(0), which keeps its relative accuracy as p(0) nears one."""
    value = log_poisson_lognormal(0.0, mu, sigma)
    mode, below, _ = _extent(1.0, mu, sigma)
    # The chance of being seen is at most the rate and at most one. Either bounds the range above.
    log_chance = jax.lax.stop_gradient(jnp.minimum(mu + sigma * mode, 0.0)) - 1
    top = jnp.minimum(mode + 9, jnp.sqrt(2 * (_FALL - log_chance) + mode**2))
    z, log_weight = _nodes(mode - below, top, 160)
    seen = jnp.exp(log_weight) @ one_minus_exp(-jnp.exp(jnp.minimum(mu + sigma * z, 6.0)))
    rare = value > -0.1
    return jnp.where(rare, jnp.log1p(-jnp.where(rare, seen, 0.0)), value)


def _nodes(low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """Even steps in z, and the logs of their normal probabilities."""
    step = (high - low) / (count - 1)
    z = low + step * np.arange(count)
    return z, jnp.log(step / math.sqrt(2 * math.pi)) - z**2 / 2


def _extent(y: Number, mu: Array, sigma: Array) -> tuple[Array, Array, Array]:
    """The integrand's mode, and bounds on how far below and above it the range ends.

    At a distance t, its log has fallen by r (exp(sigma t) - 1 - sigma t) + t^2 / 2, where r is the
    rate at the mode. The nodes do not affect the integral, so they are not differentiated.
    """
    y, mu, sigma = jax.lax.stop_gradient((y, mu, sigma))
    # w = sigma^2 r solves w + log(w) = target: Newton's method for Lambert's function.
    target = 2 * jnp.log(sigma) + mu + sigma**2 * y
    log_w = jnp.where(target < 1, target, jnp.log(jnp.maximum(target, 1.0)))
    for _ in range(5):
        log_w -= (jnp.exp(log_w) + log_w - target) / (jnp.exp(log_w) + 1)
    w = jnp.exp(log_w)
    fall = _FALL * sigma**2 / w
    below = (fall + jnp.sqrt(fall * (fall + 8))) / (2 * sigma)
    above = jnp.log1p(fall + jnp.sqrt(2 * fall)) / sigma
    normal = math.sqrt(2 * _FALL)
    mode = sigma * y - w / sigma
    return mode, jnp.minimum(below, normal), jnp.minimum(above, normal / jnp.sqrt(1 + w))
