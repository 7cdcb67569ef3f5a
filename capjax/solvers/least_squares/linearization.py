"""A sum of squares near one point, reduced to matrices as small as the number of parameters.

Nothing here forms J'J, which would square the condition number, and all derivatives are taken in
forward mode, where the unused branch of a `where` cannot spoil them.

The code serves traced arrays and NumPy's. Those have a leading axis, for several runs at once.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from capjax.solvers.least_squares.runs import by_entry, svd_of_each, triangle_of
from capjax.solvers.linear import dot, norm, times
from capjax.typing import Array, Flag, Float, Mask, Matrix, PerRow, Scalar, Vector

_RANK_EXPONENT = 0.75  # With unit columns, a singular value below eps to this power is zero.
_STALEST_EXPONENT = -0.5  # Moré's scale of a column exceeds its norm by at most eps to this power.


class SumOfSquares(NamedTuple):
    """Residuals within bounds. A parameter whose bounds are equal is fixed."""

    with_jacobian: Callable[[Vector], tuple[PerRow, Float[Array, "rows dim"]]]
    # The function of that name, at the point at which the Jacobian was last taken.
    second_order_term: Callable[[Vector], Matrix]
    lower: Vector
    upper: Vector
    response_norm: Scalar  # Sets the rounding error of the residuals.

    @classmethod
    def of(
        cls, residuals: Callable[[Vector], PerRow], lower: Vector, upper: Vector, norm: Scalar
    ) -> "SumOfSquares":
        """Differentiate traced residuals."""
        first, second = partial(with_jacobian, residuals), partial(second_order_term, residuals)
        return cls(first, second, lower, upper, norm)


class ScaledSVD(NamedTuple):
    """J / scale = U diag(values) directions', with negligible values set to zero."""

    scale: Vector
    values: Vector
    directions: Matrix
    projected: Vector  # -U'r, or zero where the value is.

    @property
    def whitening(self) -> Matrix:
        """The matrix B with orthonormal JB, apart from zero columns where the rank is short."""
        xp = self.values.__array_namespace__()
        kept = self.values > 0
        inverse = xp.where(kept, 1 / xp.where(kept, self.values, 1), 0)
        return self.directions * inverse[..., None, :] / self.scale[..., None]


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
        xp = x.__array_namespace__()
        zero = xp.zeros(x.shape[:-1], x.dtype)
        zeros = xp.zeros_like(x)
        square = xp.zeros(x.shape + x.shape[-1:], x.dtype)
        svd = ScaledSVD(zeros + 1, zeros, square, zeros)
        return cls(zero, square, zeros, zero > 0, zeros > 0, zeros, svd, svd, zero)

    @property
    def slope(self) -> Vector:
        """Half the gradient of the sum of squares, J'r."""
        return times(self.factor.mT, self.rotated)

    @property
    def projected_norm(self) -> Scalar:
        """The norm of the residuals' projection on the columns of J, which is zero at a minimum."""
        return norm(self.normalized.projected)

    @property
    def rounding(self) -> Scalar:
        """The change in the sum of squares that rounding could explain."""
        return self.noise * (2 * self.rss**0.5 + self.noise)

    @property
    def regular(self) -> Flag:
        """Whether the free parameters are all identified."""
        return (self.normalized.values > 0).sum(axis=-1) == self.free.sum(axis=-1)

    def predicted_reduction(self, step: Vector) -> Scalar:
        """Return |r|^2 - |r + J step|^2."""
        change = times(self.factor, step)
        return -dot(change, 2 * self.rotated + change)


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
    xp, dim = x.__array_namespace__(), x.shape[-1]
    movable = squares.lower < squares.upper
    residuals, jacobian = squares.with_jacobian(x)
    both = xp.concat([xp.where(movable, jacobian, 0), residuals[..., None]], axis=-1)
    if (missing := dim - residuals.shape[-1]) > 0:
        both = xp.concat([both, xp.zeros((*x.shape[:-1], missing, dim + 1), x.dtype)], axis=-2)
    triangle = triangle_of(both)[..., :dim, :]
    rss = xp.vecdot(residuals, residuals)
    finite = xp.isfinite(rss + xp.square(triangle).sum(axis=(-2, -1)))
    triangle = xp.where(finite[..., None, None], triangle, 0)
    factor = triangle[..., :-1]
    rotated = triangle[..., -1]

    slope = times(factor.mT, rotated)
    pressed = (x <= squares.lower) & (slope > 0) | (x >= squares.upper) & (slope < 0)
    free = movable & ~pressed
    eps = float(xp.finfo(x.dtype).eps)
    norms = norm(factor.mT)
    largest_norms = xp.maximum(largest_norms, norms)
    effects = norms * xp.abs(x)
    underflow = 1e3 * float(xp.finfo(x.dtype).tiny) ** 0.5
    noise = 2 * eps * (squares.response_norm + xp.sqrt(rss) + effects.sum(axis=-1)) + underflow
    faded = (norms <= eps**_RANK_EXPONENT * largest_norms) & (effects <= 100 * noise[..., None])

    # The two scalings, on a first axis.
    scales = xp.asarray([norms, xp.minimum(largest_norms, norms * eps**_STALEST_EXPONENT)])
    scales = xp.where(norms > 0, scales, 1)
    tolerances = xp.asarray([eps**_RANK_EXPONENT, 10 * eps], x.dtype).reshape(2, *[1] * x.ndim)
    is_held = normals.any(axis=(-2, -1))
    used = (free & ~faded)[..., None, :]
    scaled = xp.where(used, factor, 0) / scales[..., None, :]
    if xp is not np or is_held.any():
        scaled = _without(scaled, xp.where(used, normals, 0) / scales[..., None, :])
        tolerances = xp.where(by_entry(is_held), tolerances[0], tolerances)
    left, values, right = svd_of_each(scaled)
    kept = values > tolerances * values[..., :1]
    projected = xp.where(kept, -times(left.mT, rotated), 0)
    normalized, damped = map(ScaledSVD, scales, xp.where(kept, values, 0), right.mT, projected)
    return Linearization(
        rss, factor, rotated, finite, free, largest_norms, normalized, damped, noise
    )


def _without(matrix: Matrix, normals: Float[Array, "kinks dim"]) -> Matrix:
    """Take the normals out of the rows of a matrix, by Gram-Schmidt."""
    xp = matrix.__array_namespace__()
    for i in range(normals.shape[-2]):
        normal = normals[..., i : i + 1, :]
        square = dot(normal, normal)[..., None]
        projector = normal.mT * normal / xp.where(square > 0, square, 1)
        matrix = matrix - matrix @ projector
        normals = normals - normals @ projector
    return matrix


def second_order_term(function: Callable[[Vector], PerRow], x: Vector) -> Matrix:
    """Sum each residual times its Hessian, which is what J'J lacks of half the whole Hessian."""

    def row(axis: Vector) -> Vector:
        (residuals, _), (_, change) = jax.jvp(partial(with_jacobian, function), (x,), (axis,))
        return residuals @ change

    return jax.lax.map(row, jnp.eye(x.size, dtype=x.dtype))
