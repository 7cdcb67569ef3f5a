"""The incomplete gamma and beta functions, twice differentiable in their shape parameters.

JAX has only the first derivative of the one in its shape, and none of the other. Censored gamma,
chi-squared, t and beta likelihoods need both.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

_OFFSETS = np.array([-2.0, -1.0, 1.0, 2.0])
_WEIGHTS = np.array([1.0, -8.0, 8.0, -1.0]) / 12
_STEP = 1e-3  # Of min(a, sqrt(a)), the scale of change in a shape a. It leaves about ten digits.


def _differenced(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """`function(*shapes, x)`, with central differences of fourth order for the shapes."""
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


RULES = {
    "igamma": _differenced(jax.lax.igamma),
    "igammac": _differenced(jax.lax.igammac),
    "regularized_incomplete_beta": _differenced(jax.lax.betainc),
}
