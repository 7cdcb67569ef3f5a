"""A sum of squares near one point, reduced to matrices as small as the number of parameters.

Nothing here forms J'J, which would square the condition number, and all derivatives are taken in
forward mode, where the unused branch of a `where` cannot spoil them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from capjax.runtime.loops import one_at_a_time
from capjax.typing import Array, Flag, Float, Mask, Matrix, PerRow, Scalar, Vector

_RANK_EXPONENT = 0.75  # With unit columns, a singular value below eps to this power is zero.
_STALEST_EXPONENT = -0.5  # Moré's scale of a column exceeds its norm by at most eps to this power.


class SumOfSquares(NamedTuple):
    """Residuals within bounds. A parameter whose bounds are equal is fixed."""

    residuals: Callable[[Vector], PerRow]
    lower: Vector
    upper: Vector
    response_norm: Scalar  # Sets the rounding error of the residuals.


class ScaledSVD(NamedTuple):
    """J / scale = U diag(values) directions', with negligible values set to zero."""

    scale: Vector
    values: Vector
    directions: Matrix
    projected: Vector  # -U'r, or zero where the value is.

    @property
    def whitening(self) -> Matrix:
        """The matrix B with orthonormal JB, apart from zero columns where the rank is short."""
        kept = self.values > 0
        inverse = jnp.where(kept, 1 / jnp.where(kept, self.values, 1), 0)
        return self.directions * inverse / self.scale[:, None]


class Linearization(NamedTuple):
    """The residuals r near a point. With the Jacobian QR, `factor` is R and `rotated` is Q'r."""

    rss: Scalar
    factor: Matrix
    rotated: Vector
    finite: Flag
    free: Mask  # The parameters that are neither fixed nor pressed against a bound.
    largest_norms: Vector  # The greatest norm that each column of J has had (Moré's scaling).
    normalized: ScaledSVD  # With unit columns. It decides the rank, whatever path led here.
    # Scaled by `largest_norms`, so that a parameter whose effect fades cannot run away.
    damped: ScaledSVD
    noise: Scalar  # The rounding error in the residuals, as a norm.

    @classmethod
    def blank(cls, x: Vector) -> "Linearization":
        zero = jnp.zeros((), x.dtype)
        zeros = jnp.zeros_like(x)
        square = jnp.zeros((x.size, x.size), x.dtype)
        svd = ScaledSVD(zeros + 1, zeros, square, zeros)
        return cls(zero, square, zeros, zero > 0, zeros > 0, zeros, svd, svd, zero)

    @property
    def slope(self) -> Vector:
        """Half the gradient of the sum of squares, J'r."""
        return self.rotated @ self.factor

    @property
    def projected_norm(self) -> Scalar:
        """The norm of the residuals' projection on the columns of J, which is zero at a minimum."""
        return jnp.linalg.norm(self.normalized.projected)

    @property
    def rounding(self) -> Scalar:
        """The change in the sum of squares that rounding could explain."""
        return self.noise * (2 * jnp.sqrt(self.rss) + self.noise)

    @property
    def regular(self) -> Flag:
        """Whether the free parameters are all identified."""
        return (self.normalized.values > 0).sum() == self.free.sum()

    def predicted_reduction(self, step: Vector) -> Scalar:
        """Return |r|^2 - |r + J step|^2."""
        change = self.factor @ step
        return -change @ (2 * self.rotated + change)


def with_jacobian(
    function: Callable[[Vector], PerRow], x: Vector
) -> tuple[PerRow, Float[Array, "rows dim"]]:
    """Return a vector function's value and its Jacobian, from one evaluation."""
    identity = jnp.eye(x.size, dtype=x.dtype)
    return jax.vmap(lambda axis: jax.jvp(function, (x,), (axis,)), out_axes=(None, 1))(identity)


def linearize(
    squares: SumOfSquares, x: Vector, normals: Float[Array, "kinks dim"], largest_norms: Vector
) -> Linearization:
    """Evaluate at `x`, for steps orthogonal to `normals`. If that is not finite, R is zero."""
    residuals, jacobian = with_jacobian(squares.residuals, x)
    jacobian = jnp.where(squares.lower < squares.upper, jacobian, 0)
    both = jnp.column_stack([jacobian, residuals])
    both = jnp.pad(both, ((0, max(0, x.size - len(both))), (0, 0)))
    triangle = one_at_a_time(lambda columns: jnp.linalg.qr(columns, mode="r"))(both)[: x.size]
    rss = residuals @ residuals
    finite = jnp.isfinite(rss + jnp.square(triangle).sum())
    triangle = jnp.where(finite, triangle, 0)
    factor = triangle[:, :-1]
    rotated = triangle[:, -1]

    slope = rotated @ factor
    pressed = (x <= squares.lower) & (slope > 0) | (x >= squares.upper) & (slope < 0)
    free = (squares.lower < squares.upper) & ~pressed
    eps = float(jnp.finfo(x.dtype).eps)
    norms = jnp.linalg.norm(factor, axis=0)
    largest_norms = jnp.maximum(largest_norms, norms)
    effects = norms * jnp.abs(x)
    underflow = 1e3 * float(jnp.finfo(x.dtype).tiny) ** 0.5
    noise = 2 * eps * (squares.response_norm + jnp.sqrt(rss) + effects.sum()) + underflow
    faded = (norms <= eps**_RANK_EXPONENT * largest_norms) & (effects <= 100 * noise)

    scales = jnp.stack([norms, jnp.minimum(largest_norms, norms * eps**_STALEST_EXPONENT)])
    tolerances = jnp.array([eps**_RANK_EXPONENT, 10 * eps], x.dtype)
    svds = jax.vmap(_scaled_svd, (None, None, None, 0, 0))(
        jnp.where(free & ~faded, factor, 0),
        rotated,
        jnp.where(free & ~faded, normals, 0),
        jnp.where(norms > 0, scales, 1),
        jnp.where(normals.any(), tolerances[0], tolerances),
    )
    normalized, damped = (ScaledSVD(*(part[i] for part in svds)) for i in range(2))
    return Linearization(
        rss, factor, rotated, finite, free, largest_norms, normalized, damped, noise
    )


def _scaled_svd(
    factor: Matrix, rotated: Vector, normals: Array, scale: Vector, tolerance: Scalar
) -> ScaledSVD:
    """Return the SVD of factor / scale, once Gram-Schmidt has taken the normals out of its rows."""
    scaled = factor / scale
    normals = normals / scale
    for i in range(len(normals)):
        square = normals[i] @ normals[i]
        projector = jnp.outer(normals[i], normals[i]) / jnp.where(square > 0, square, 1)
        scaled -= scaled @ projector
        normals -= normals @ projector
    left, values, right = one_at_a_time(jnp.linalg.svd)(scaled)
    kept = values > tolerance * values[0]
    projected = jnp.where(kept, -rotated @ left, 0)
    return ScaledSVD(scale, jnp.where(kept, values, 0), right.T, projected)


def second_order_term(squares: SumOfSquares, x: Vector) -> Matrix:
    """Sum each residual times its Hessian, which is what J'J lacks of half the whole Hessian."""

    def row(axis: Vector) -> Vector:
        both = partial(with_jacobian, squares.residuals)
        (residuals, _), (_, change) = jax.jvp(both, (x,), (axis,))
        return residuals @ change

    term = jax.lax.map(row, jnp.eye(x.size, dtype=x.dtype))
    return jnp.where(jnp.isfinite(term), term, 0)
