"""Forms of log and power whose derivatives survive a zero that no parameter moves.

Such a zero is the mean of a row that can only show zero, or a cdf below the lowest count. The
slope there is infinite, and autodiff multiplies it by the zero's own slope, which gives NaN.
"""

import jax
import jax.numpy as jnp

from capjax.runtime.substitution import Rules
from capjax.typing import Array


def times_log(c: Array | float, log: Array) -> Array:
    """Return c times a log, where zero times the log of zero is zero."""
    if isinstance(c, float):
        return c * log if c else jnp.zeros_like(log)
    return c * jnp.where((c == 0) & ~jnp.isfinite(log), 0.0, log)


def log_of_mass(x: Array) -> Array:
    """Return log(x), with derivatives that stay finite down to x = 0.

    They are those of log(c x) at a constant c = 1 / x, since 1 / x^2 overflows long before.
    """
    positive = jnp.where(x == 0, 1.0, x)
    value, scale = jax.lax.stop_gradient((jnp.log(x), 1 / positive))
    return value + jnp.log(positive * scale)


def power(x: Array, a: Array) -> Array:
    """Return x^a, which is taken to be constant where x is zero."""
    at_zero = jax.lax.stop_gradient(jnp.where(a > 0, 0.0, jnp.where(a == 0, 1.0, jnp.inf)))
    return jnp.where(x == 0, at_zero, jnp.where(x == 0, 1.0, x) ** a)


def _log1p(x: Array) -> Array:
    return jnp.where(x == -1, -jnp.inf, jnp.log1p(jnp.where(x == -1, 0.0, x)))


def _product(a: Array, b: Array) -> Array:
    return jnp.where((b == 0) & jnp.isinf(a), 0, a) * jnp.where((a == 0) & jnp.isinf(b), 0, b)


RULES: Rules = {
    "log": log_of_mass,
    "log1p": _log1p,
    "pow": power,
    "mul": _product,
    "xlogy": lambda c, x: times_log(c, log_of_mass(x)),
    "xlog1py": lambda c, x: times_log(c, _log1p(x)),
}
