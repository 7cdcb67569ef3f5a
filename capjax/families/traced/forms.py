"""Forms of JAX's functions with the same values, and derivatives where JAX's own have none.

`PAST_ZEROS` survive a zero that no parameter moves, such as the mean of a row that can only show
zero, or a cdf below the lowest count. The slope there is infinite, and autodiff multiplies it by
the zero's own slope, which gives NaN.

`INCOMPLETE` makes the incomplete gamma and beta functions twice differentiable in their shapes, as
censored gamma, chi-squared, t and beta likelihoods need.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from capjax.runtime.tracing import Rules
from capjax.typing import Array

_OFFSETS = np.array([-2.0, -1.0, 1.0, 2.0])
_WEIGHTS = np.array([1.0, -8.0, 8.0, -1.0]) / 12
_STEP = 1e-3  # Of min(a, sqrt(a)), the scale of change in a shape a. It leaves about ten digits.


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


PAST_ZEROS: Rules = {
    "log": log_of_mass,
    "log1p": _log1p,
    "pow": power,
    "mul": _product,
    "xlogy": lambda c, x: times_log(c, log_of_mass(x)),
    "xlog1py": lambda c, x: times_log(c, _log1p(x)),
}


def _differenced(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Wrap `function(*shapes, x)`, with central differences of fourth order for the shapes."""
    wrapped = jax.custom_jvp(function)

    def slope(i: int, args: tuple[jax.Array, ...]) -> jax.Array:
        if i == len(args) - 1:
            return jax.jvp(lambda x: function(*args[:i], x), args[i:], (jnp.ones_like(args[i]),))[1]
        step = jax.lax.stop_gradient(_STEP * jnp.minimum(args[i], jnp.sqrt(args[i])))
        shifted = jax.vmap(lambda k: wrapped(*args[:i], args[i] + k * step, *args[i + 1 :]))
        values = shifted(_OFFSETS)
        return jnp.tensordot(_WEIGHTS, values, 1) / step

    def jvp(args: tuple[jax.Array, ...], tangents: tuple) -> tuple[jax.Array, jax.Array]:
        moving = [(i, t) for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
        value = wrapped(*args)
        return value, sum((slope(i, args) * t for i, t in moving), start=jnp.zeros_like(value))

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return lambda *args: wrapped(*jnp.broadcast_arrays(*args))


INCOMPLETE = {
    "igamma": _differenced(jax.lax.igamma),
    "igammac": _differenced(jax.lax.igammac),
    "regularized_incomplete_beta": _differenced(jax.lax.betainc),
}
