"""`nls_arrays`: a nonlinear regression as one pure JAX function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike, DTypeLike

from capjax.errors import InputError
from capjax.runtime.tracing import require_numbers
from capjax.solvers.control import Control, as_control
from capjax.solvers.least_squares.linearization import SumOfSquares
from capjax.solvers.least_squares.solver import least_squares
from capjax.solvers.methods import LEAST_SQUARES, as_method
from capjax.solvers.status import Status
from capjax.typing import Array


class NLSArrayFit(NamedTuple):
    """What `nls_arrays` returns: a pytree of arrays."""

    params: Any
    """In the form of `start`."""
    bse: Any
    """In that form too: zero at a bound, and NaN unless the fit converged."""
    cov: Array
    """In the order of `jax.flatten_util.ravel_pytree(start)`, which sorts a dict's keys."""
    rss: Array
    sigma: Array
    status: Array
    """An integer code for `cj.Status.from_code`."""
    n_iter: Array

    @property
    def converged(self) -> Array:
        """Whether the fit reached a verified minimum."""
        return self.status == Status.CONVERGED.code


def nls_arrays(
    model: Callable[..., ArrayLike],
    data: object,
    y: ArrayLike,
    start: object,
    *,
    weights: ArrayLike | None = None,
    lower: object = None,
    upper: object = None,
    method: str = "levenberg-marquardt",
    control: Control | None = None,
) -> NLSArrayFit:
    """Minimise the sum of w (y - model(params, data))^2. Usable under `jax.jit` and `jax.vmap`.

    It runs in its caller's floating-point mode: **wrap it in `jax.enable_x64(True)`** for results
    that match `nls`. It never warns and tries no other start; check `converged`.

    Args:
        data: Any pytree, handed to `model` as it is.
        y: The response, of any shape. Where the weight is zero it may be NaN.
        start: Any pytree of numbers.
        lower, upper: Bounds in the form of `start`, or one number for all. Equal ones fix.
        method: "levenberg-marquardt" (or "lm") or "gauss-newton".

    >>> x, rates = np.arange(5.0), np.array([0.1, 0.2, 0.3])
    >>> def fit(y):
    ...     return cj.nls_arrays(lambda b, x: jnp.exp(b * x), x, y, 0.0).params
    >>> with jax.enable_x64(True):
    ...     print(jax.jit(jax.vmap(fit))(np.exp(rates[:, None] * x)))
    [0.1 0.2 0.3]
    """
    control = as_control(control)
    method = str(as_method(method, control, LEAST_SQUARES))
    dtype = jnp.result_type(float)
    x, unflatten = _flat(start, dtype)
    limits = [_limit(side, far, x, dtype) for side, far in ((lower, -jnp.inf), (upper, jnp.inf))]
    y = jnp.asarray(y, dtype)
    weights = jnp.broadcast_to(jnp.asarray(1 if weights is None else weights, dtype), y.shape)

    def whiten(errors: Array) -> Array:
        return jnp.where(weights > 0, jnp.sqrt(weights) * errors, 0).ravel()

    def residuals(x: Array) -> Array:
        mean = model(unflatten(x), data)
        require_numbers("The model", mean)
        mean = jnp.asarray(mean, dtype)
        if mean.shape not in ((), y.shape):
            raise InputError(f"The model returns the shape {mean.shape}, but y has {y.shape}.")
        return whiten(mean - y)

    size = jnp.linalg.norm(whiten(y))
    squares = SumOfSquares.of(residuals, limits[0], limits[1], size)
    end = least_squares(squares, x, method, control)
    valid = jnp.isfinite(size) & (weights >= 0).all() & (limits[0] <= limits[1]).all()
    status = jnp.where(valid, end.status, Status.INVALID_DATA.code)
    linear = end.state.linear
    rss = -2 * end.value
    df_resid = (weights > 0).sum() - (linear.normalized.values > 0).sum()
    sigma = jnp.sqrt(rss / jnp.where(df_resid > 0, df_resid, jnp.nan))
    root = jnp.where(linear.free[:, None], sigma * linear.normalized.whitening, 0)
    cov = jnp.where(status == Status.CONVERGED.code, root @ root.T, jnp.nan)
    bse = unflatten(jnp.sqrt(jnp.diag(cov)))
    return NLSArrayFit(unflatten(end.x), bse, cov, rss, sigma, status, jnp.asarray(end.n_iter))


def _flat(tree: object, dtype: DTypeLike) -> tuple[Array, Callable[..., object]]:
    return ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree))


def _limit(side: object, far: float, x: Array, dtype: DTypeLike) -> Array:
    flat = _flat(far if side is None else side, dtype)[0]
    if flat.size != x.size and not (side is None or jnp.isscalar(side)):
        raise InputError(
            f"A bound must be one number, or have all {x.size} entries of `start`; use jnp.inf "
            "for no limit."
        )
    return jnp.broadcast_to(flat, x.shape)
