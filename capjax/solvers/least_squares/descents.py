"""The two ways to shorten a Gauss-Newton step: damp it, or halve it.

Both keep one number between passes, a limit on the step. Lengths are in scaled parameters.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from capjax.solvers.least_squares.linearization import Linearization, ScaledSVD
from capjax.typing import Flag, Scalar, Vector

_SECULAR_STEPS = 12


@dataclass(frozen=True)
class LevenbergMarquardt:
    """The best step of the linear model within a trust region (Moré, 1978).

    The limit is the region's radius. It starts small, as a share of the scaled start, because a
    long first step is what most often throws a parameter to where it has no effect.
    """

    first: float = 0.1

    def first_limit(self, linear: Linearization, x: Vector) -> Scalar:
        """Take a share of the scaled start or, if that is zero, of the residuals."""
        size = jnp.linalg.norm(jnp.where(linear.free, linear.largest_norms * x, 0))
        return self.first * jnp.where(size > 0, size, jnp.sqrt(linear.rss))

    def step(self, linear: Linearization, limit: Scalar) -> Vector:
        """Return -(J'J + damping D^2)^-1 J'r, with the least damping that meets the radius."""
        svd = linear.damped
        step = svd.values * svd.projected / _damped_squares(svd, limit)
        return svd.directions @ step / svd.scale

    def next_limit(self, limit: Scalar, length: Scalar, ratio: Scalar, accepted: Flag) -> Scalar:
        """Shrink the radius after a poor step, and widen it after a good one."""
        shrunk = jnp.minimum(limit, 10 * length) / 2
        kept = jnp.where(ratio > 0.75, jnp.maximum(limit, 1.5 * length), limit)
        return jnp.where(accepted, jnp.where(ratio < 0.25, shrunk, kept), length / 4)


def _damped_squares(svd: ScaledSVD, radius: Scalar) -> Vector:
    """Find values^2 + damping by Newton's method on 1 / length, which is concave in damping."""
    squares = jnp.where(svd.values > 0, svd.values**2, 1)
    slopes = svd.values * svd.projected

    def refine(_: int, damping: Scalar) -> Scalar:
        step = slopes / (squares + damping)
        length = jnp.linalg.norm(step)
        rise = (length / radius - 1) / jnp.sum((step / length) ** 2 / (squares + damping))
        return damping + jnp.where(length > radius, rise, 0)

    return squares + jax.lax.fori_loop(0, _SECULAR_STEPS, refine, jnp.zeros_like(radius))


@dataclass(frozen=True)
class GaussNewton:
    """The Gauss-Newton step times the limit, halved until the sum falls (Hartley, 1961)."""

    first: float = 1.0

    def first_limit(self, linear: Linearization, x: Vector) -> Scalar:
        """Return the multiple that every step tries first."""
        return jnp.asarray(self.first, x.dtype)

    def step(self, linear: Linearization, limit: Scalar) -> Vector:
        """Return a multiple of the least-squares solution of the linear model."""
        return limit * linear.normalized.whitening @ linear.normalized.projected

    def next_limit(self, limit: Scalar, length: Scalar, ratio: Scalar, accepted: Flag) -> Scalar:
        """Halve the step after a rejection, and otherwise restore the whole."""
        return jnp.where(accepted, self.first, limit / 2)


Descent = LevenbergMarquardt | GaussNewton
