"""A sum of squares near one point, reduced to matrices as small as the number of parameters.

Nothing here forms J'J, which would square the condition number, and all derivatives are taken in
forward mode, where the unused branch of a `where` cannot spoil them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

RANK_EXPONENT = 0.75
"""A singular value counts as zero below eps to this power, when the columns have unit length."""
_STALEST_EXPONENT = -0.5


class Squares(NamedTuple):
    """A least-squares problem. A parameter whose bounds are equal is fixed."""

    residuals: Callable[[Array], Array]
    lower: Array
    upper: Array
    size: Array
    """The norm of the response, which sets the rounding error of the residuals."""


class ScaledSVD(NamedTuple):
    """The SVD of a Jacobian whose columns were divided by `scale`. Negligible values are zero."""

    scale: Array
    values: Array
    directions: Array
    """The right singular vectors, as columns."""
    pull: Array
    """Minus the residuals, along each left singular vector that is kept."""

    @property
    def inverse(self) -> Array:
        """The reciprocal of each singular value that is kept."""
        return jnp.where(self.values > 0, 1 / jnp.where(self.values > 0, self.values, 1), 0)

    @property
    def whitening(self) -> Array:
        """Columns that each move the residuals by one unit, at right angles to each other."""
        return self.directions * self.inverse / self.scale[:, None]


class Linearization(NamedTuple):
    """The residuals' tangent plane at a point: with J = Q R, the factor R and Q'r."""

    rss: Array
    factor: Array
    rotated: Array
    finite: Array
    free: Array
    """The parameters that are neither fixed, held, nor pressed against a bound."""
    peak: Array
    """The greatest length that each column of the Jacobian has had."""
    unit: ScaledSVD
    """With columns of unit length. It decides the rank, whatever path led here."""
    damped: ScaledSVD
    """With columns scaled by `peak`, so that a parameter whose effect fades cannot run away."""
    noise: Array
    """The rounding error in the residuals, as a norm."""

    @classmethod
    def blank(cls, x: Array) -> "Linearization":
        """Zeros of the right shapes."""
        zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        square = jnp.zeros((x.size, x.size), x.dtype)
        spectrum = ScaledSVD(zeros + 1, zeros, square, zeros)
        return cls(zero, square, zeros, zero > 0, zeros > 0, zeros, spectrum, spectrum, zero)

    @property
    def slope(self) -> Array:
        """Half the gradient of the sum of squares."""
        return self.rotated @ self.factor

    @property
    def offset(self) -> Array:
        """The length of the residuals' projection on the plane, which is zero at a minimum."""
        return jnp.linalg.norm(self.unit.pull)

    @property
    def rounding(self) -> Array:
        """The change in the sum of squares that rounding could explain."""
        return self.noise * (2 * jnp.sqrt(self.rss) + self.noise)

    @property
    def regular(self) -> Array:
        """Whether the free parameters are all identified."""
        return (self.unit.values > 0).sum() == self.free.sum()

    def promise(self, step: Array) -> Array:
        """The fall in the sum of squares over a step, were the residuals linear."""
        change = self.factor @ step
        return -change @ (2 * self.rotated + change)


def with_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """A vector function's value and its (outputs, inputs) Jacobian, from one evaluation."""
    identity = jnp.eye(x.size, dtype=x.dtype)
    return jax.vmap(lambda way: jax.jvp(function, (x,), (way,)), out_axes=(None, 1))(identity)


def tangent_at(problem: Squares, x: Array, held: Array, peak: Array) -> Linearization:
    """Evaluate the problem at `x`. Where that is not finite, the factors are zero."""
    residuals, jacobian = with_jacobian(problem.residuals, x)
    jacobian = jnp.where(problem.lower < problem.upper, jacobian, 0)
    both = jnp.column_stack([jacobian, residuals])
    both = jnp.pad(both, ((0, max(0, x.size - len(both))), (0, 0)))
    triangle = jnp.linalg.qr(both, mode="r")[: x.size]
    rss = residuals @ residuals
    finite = jnp.isfinite(rss + jnp.square(triangle).sum())
    triangle = jnp.where(finite, triangle, 0)
    factor, rotated = triangle[:, :-1], triangle[:, -1]

    slope = rotated @ factor
    pressed = (x <= problem.lower) & (slope > 0) | (x >= problem.upper) & (slope < 0)
    free = (problem.lower < problem.upper) & ~pressed & ~held
    eps = float(jnp.finfo(x.dtype).eps)
    lengths = jnp.linalg.norm(factor, axis=0)
    peak, effects = jnp.maximum(peak, lengths), lengths * jnp.abs(x)
    underflow = 1e3 * float(jnp.finfo(x.dtype).tiny) ** 0.5
    noise = 2 * eps * (problem.size + jnp.sqrt(rss) + effects.sum()) + underflow
    faded = (lengths <= eps**RANK_EXPONENT * peak) & (effects <= 100 * noise)
    scales = jnp.stack([lengths, jnp.minimum(peak, lengths * eps**_STALEST_EXPONENT)])
    spectra = jax.vmap(_spectrum, (None, None, 0, 0))(
        jnp.where(free & ~faded, factor, 0),
        rotated,
        jnp.where(lengths > 0, scales, 1),
        jnp.array([eps**RANK_EXPONENT, 10 * eps], x.dtype),
    )
    unit, damped = (ScaledSVD(*(part[i] for part in spectra)) for i in range(2))
    return Linearization(rss, factor, rotated, finite, free, peak, unit, damped, noise)


def _spectrum(factor: Array, rotated: Array, scale: Array, tolerance: Array) -> ScaledSVD:
    left, values, right = jnp.linalg.svd(factor / scale)
    kept = values > tolerance * values[0]
    return ScaledSVD(
        scale, jnp.where(kept, values, 0), right.T, jnp.where(kept, -rotated @ left, 0)
    )


def bending_at(problem: Squares, x: Array) -> Array:
    """The term of half the Hessian that J'J leaves out: each residual times its own Hessian."""

    def row(way: Array) -> Array:
        (residuals, _), (_, change) = jax.jvp(
            lambda x: with_jacobian(problem.residuals, x), (x,), (way,)
        )
        return residuals @ change

    bending = jax.lax.map(row, jnp.eye(x.size, dtype=x.dtype))
    return jnp.where(jnp.isfinite(bending), bending, 0)
