"""The three classical count distributions."""

import jax.numpy as jnp

from capjax.families.distribution import distribution
from capjax.families.special import log_factorial, log_rising
from capjax.typing import Array


@distribution(lam="log", exact_zero=True, light_tail=True, trusted=True)
def poisson(y: Array, lam: Array) -> Array:
    """Poisson with mean `lam`: p(y) = exp(-lam) lam^y / y!."""
    return y * jnp.log(lam) - lam - log_factorial(y)


@distribution(lam="log", exact_zero=True, light_tail=True, trusted=True)
def geom(y: Array, lam: Array) -> Array:
    """Geometric with mean `lam`: p(y) = lam^y / (1 + lam)^(y + 1)."""
    return y * jnp.log(lam) - (y + 1) * jnp.log1p(lam)


@distribution(
    lam="log",
    alpha="log",
    limits={"alpha": "poisson"},
    exact_zero=True,
    light_tail=True,
    trusted=True,
)
def negbin(y: Array, lam: Array, alpha: Array) -> Array:
    """Negative binomial with mean `lam` and variance lam (1 + alpha lam)."""
    size = 1 / alpha
    log_odds = jnp.log(alpha) + jnp.log(lam)
    choices = log_rising(size, y) - log_factorial(y)
    return choices + y * log_odds - (y + size) * jnp.log1p(alpha * lam)
