"""A curve, the rows that it is fitted to, and the derivatives of its residuals."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from capjax.runtime.compiling import compiled
from capjax.solvers.external.driver import Function
from capjax.solvers.least_squares.linearization import with_jacobian
from capjax.typing import Array, Float, PerRow, Vector


class CurveData(NamedTuple):
    """The rows of a fit. Rows of padding repeat the last, with weight zero."""

    columns: tuple[PerRow, ...]
    y: PerRow
    root_weights: PerRow
    # The inverse of the Cholesky factor of the errors' correlation matrix.
    decorrelation: Float[Array, "rows rows"] | None = None
    errors: PerRow | None = None  # Added to the whitened response, as a bootstrap does.

    def whiten(self, values: Float[Array, "rows ..."]) -> Array:
        """Errors made independent and of equal variance, and zero where the weight is."""
        xp = values.__array_namespace__()
        scaled = (xp.where(self.root_weights > 0, values.T, 0) * self.root_weights).T
        return scaled if self.decorrelation is None else self.decorrelation @ scaled


def residuals(curve: Function, data: CurveData, x: Vector) -> PerRow:
    """The whitened residuals, as mean less response."""
    whitened = data.whiten(curve(x, data.columns) - data.y)
    return whitened if data.errors is None else whitened - data.errors


@compiled(static=2)
def mean_and_slopes(
    curve: Function, count: int, columns: tuple[PerRow, ...], x: Vector
) -> tuple[PerRow, Float[Array, "rows dim"]]:
    """The mean of each of `count` rows, and its Jacobian."""
    return with_jacobian(lambda x: jnp.broadcast_to(curve(x, columns), (count,)), x)


@compiled(static=1)
def second_derivatives(curve: Function, data: CurveData, x: Vector) -> Float[Array, "rows dim dim"]:
    """Those of the whitened mean."""
    return jax.jacfwd(jax.jacfwd(partial(residuals, curve, data)))(x)


@dataclass(frozen=True)
class LogDensities:
    """Minus half of each squared residual: the objective for the general methods.

    Those differentiate in reverse, so the Jacobian is formed in forward mode and handed over.
    """

    curve: Function

    def __call__(self, x: Vector, data: CurveData) -> PerRow:
        """One term for each row."""
        return -(_residuals_by_jacobian(self.curve, data, x) ** 2) / 2


_residuals_by_jacobian = jax.custom_jvp(residuals, nondiff_argnums=(0,))


@_residuals_by_jacobian.defjvp
def _residuals_jvp(curve: Function, primals: tuple, tangents: tuple) -> tuple[PerRow, PerRow]:
    data, x = primals
    values, jacobian = with_jacobian(partial(residuals, curve, data), x)
    return values, jacobian @ tangents[1]
