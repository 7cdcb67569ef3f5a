"""Special functions for count distributions, accurate at the extremes and cheap to differentiate.

XLA evaluates `gammaln`, `digamma` and `expm1` several times slower than `exp` and `log`, and a
difference of two `gammaln` values loses every digit when the argument is large.

The long formulas are jitted so that each is traced and differentiated once, whatever uses it.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from capjax.typing import Array

# Stirling's series is exact to rounding above 8, and a recurrence carries an argument there.
_SHIFT = 8.0
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_STIRLING_SLOPE = tuple(-(2 * k + 1) * term for k, term in enumerate(_STIRLING))
_EXPM1 = tuple(1 / math.factorial(k) for k in range(1, 10))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11))  # To rounding, within pi/2.
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(11))


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _floats(x: ArrayLike) -> Array:
    return jnp.asarray(x, dtype=float)


@jax.custom_jvp
def one_minus_exp(x: Array) -> Array:
    """Return 1 - exp(x) for x <= 0, without cancellation near zero."""
    return jnp.where(x > -0.06, -x * _polynomial(_EXPM1, x), 1 - jnp.exp(x))


one_minus_exp.defjvps(lambda tangent, _, x: -jnp.exp(x) * tangent)


def stirling_remainder(z: Array) -> Array:
    """Return what Stirling's formula leaves of log(z!), for z >= 8. Traced or not."""
    inverse = 1 / z
    return inverse * _polynomial(_STIRLING, inverse * inverse)


def stirling_slope(z: Array) -> Array:
    """Return the derivative of `stirling_remainder`."""
    inverse = 1 / z
    square = inverse * inverse
    return square * _polynomial(_STIRLING_SLOPE, square)


@jax.jit
def _digamma_remainder(x: Array) -> Array:
    """Return digamma(x) - log(x + 8), pairing the terms 1/(x + j) and 1/(x + 7 - j)."""
    t = x * (x + 7)
    pairs = (2 * t + 6) / (t * (t + 6)) + (2 * t + 22) / ((t + 10) * (t + 12))
    return stirling_slope(x + _SHIFT) - 1 / (x + _SHIFT) / 2 - (2 * x + 7) * pairs


@jax.custom_jvp
@jax.jit
def _log_rising(x: Array, n: Array) -> Array:
    low, high = x * (x + 7), (x + n) * (x + n + 7)
    outer = low * (low + 6) / (high * (high + 6))
    inner = (low + 10) * (low + 12) / ((high + 10) * (high + 12))
    s = x + _SHIFT
    stirling = (s - 0.5) * jnp.log1p(n / s) + n * (jnp.log(s + n) - 1)
    value = stirling + jnp.log(outer * inner) + stirling_remainder(s + n) - stirling_remainder(s)
    return jnp.where(n == 0, 0.0, value)


_log_rising.defjvps(
    lambda tangent, _, x, n: (
        tangent * (jnp.log1p(n / (x + _SHIFT)) + _digamma_remainder(x + n) - _digamma_remainder(x))
    ),
    lambda tangent, _, x, n: tangent * _digamma(x + n),
)


def log_rising(x: ArrayLike, n: ArrayLike) -> Array:
    """Return the log rising factorial, log Gamma(x + n) - log Gamma(x), for x > 0 and n >= 0.

    It keeps its accuracy, and that of its derivatives, for x from 1e-60 to 1e60. Use it in place
    of a difference of `gammaln` values, as in the negative binomial.

    >>> round(float(cj.log_rising(3.0, 2)), 4)  # log(3 * 4)
    2.4849
    """
    x = _floats(x)
    if isinstance(n, int | float) and n in range(5):  # The engine asks for fixed low counts.
        return jnp.log(math.prod((x + j for j in range(int(n))), start=jnp.ones_like(x)))
    return _log_rising(x, _floats(n))


def log_factorial(n: ArrayLike) -> Array:
    """Return log(n!), for n >= 0.

    >>> round(float(cj.log_factorial(4)), 4)
    3.1781
    """
    if isinstance(n, int | float):
        return _floats(math.lgamma(n + 1))
    return log_gamma_positive(_floats(n) + 1)


def _reflected(x: Array) -> Array:
    """Return the positive argument in Gamma(x) Gamma(1 - x) = pi / sin(pi x)."""
    return jnp.where(x > 0, x, 1 - x)


def _sine(x: Array) -> Array:
    """Return sin(pi x), but for its sign. It is exactly zero at a whole number."""
    angle = math.pi * (x - jnp.floor(x + 0.5))
    return angle * _polynomial(_SINE, angle * angle)


@jax.custom_jvp
@jax.jit
def _cotangent(x: Array) -> Array:
    """Return pi cot(pi x), which the reflection takes from digamma; zero for x > 0 or a pole."""
    angle = math.pi * (x - jnp.floor(x + 0.5))
    cotangent = _polynomial(_COSINE, angle * angle) / _sine(x)
    return jnp.where((x < 0) & (angle != 0), math.pi * cotangent, 0.0)


_cotangent.defjvps(
    lambda tangent, value, x: (
        -tangent * jnp.where((x < 0) & (x != jnp.floor(x)), math.pi**2 + value**2, 0.0)
    )
)


@jax.custom_jvp
@jax.jit
def log_gamma_positive(x: Array) -> Array:
    """Return log Gamma(x) for x >= 0."""
    t, s = x * (x + 7), x + _SHIFT
    stirling = (s - 0.5) * jnp.log(s) - s + math.log(2 * math.pi) / 2 + stirling_remainder(s)
    recurrence = jnp.log(t * (t + 6)) + jnp.log((t + 10) * (t + 12))
    return jnp.where((x == 1) | (x == 2), 0.0, stirling - recurrence)


log_gamma_positive.defjvps(lambda tangent, _, x: tangent * _digamma(x))


def _digamma(x: Array) -> Array:
    return jnp.log(x + _SHIFT) + _digamma_remainder(x)


@jax.custom_jvp
@jax.jit
def log_gamma(x: Array) -> Array:
    """Return log |Gamma(x)|. At a pole its slope stays finite, for a zero weight to cancel."""
    positive = _reflected(x)
    value = log_gamma_positive(positive)
    return jnp.where(x > 0, value, jnp.log(math.pi / jnp.abs(_sine(x))) - value)


log_gamma.defjvps(lambda tangent, _, x: tangent * (_digamma(_reflected(x)) - _cotangent(x)))


@jax.custom_jvp
@jax.jit
def _log_gamma_ratio(x: Array, n: Array) -> Array:
    regular = (x > 0) & (x + n > 0)
    return jnp.where(regular, _log_rising(x, n), log_gamma(x + n) - log_gamma(x))


@jax.jit
def _digamma_ratio(x: Array, n: Array) -> Array:
    """Return digamma(x + n) - digamma(x)."""
    low, high = _reflected(x), _reflected(x + n)
    rise = jnp.where((x > 0) & (x + n > 0), n, high - low)
    slope = jnp.log1p(rise / (low + _SHIFT)) + _digamma_remainder(high) - _digamma_remainder(low)
    return slope - _cotangent(x + n) + _cotangent(x)


_log_gamma_ratio.defjvps(
    lambda tangent, _, x, n: tangent * _digamma_ratio(x, n),
    lambda tangent, _, x, n: tangent * (_digamma(_reflected(x + n)) - _cotangent(x + n)),
)


def log_gamma_ratio(x: Array | float, n: Array | float) -> Array:
    """Return `log_rising(x, n)` for arguments of any sign."""
    if isinstance(n, float) and n in range(5):
        return jnp.log(jnp.abs(math.prod((x + j for j in range(int(n))), start=_floats(1))))
    return _log_gamma_ratio(_floats(x), _floats(n))
