"""`check_gradient`: derivatives against finite differences."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from capjax.errors import InputError, listing
from capjax.models.functions import accepts
from capjax.models.mle.inputs import as_arrays, flattened
from capjax.models.parameters import as_parameters
from capjax.problems.function.objective import Summed
from capjax.runtime.compiling import compiled
from capjax.runtime.tracing import explaining_derivatives, require_numbers
from capjax.solvers.external.driver import FlatFunction
from capjax.typing import Array, Vector

_STEPS = 4.0 ** -np.arange(-12, 26)


@dataclass(frozen=True, repr=False)
class GradientCheck:
    """Derivatives beside their finite differences. It is true if all agree.

    Attributes:
        table: For each parameter, the `analytic` and `numeric` derivative, their
            `relative_difference`, and whether they agree (`ok`).
        hessian: The same columns for each pair of parameters, if second derivatives were checked.
    """

    table: pd.DataFrame
    hessian: pd.DataFrame | None = None

    @property
    def ok(self) -> bool:
        """Whether every derivative agrees."""
        return bool(self._all["ok"].all())

    @property
    def max_relative_difference(self) -> float:
        """The largest relative difference."""
        return float(self._all["relative_difference"].max(skipna=False))

    @property
    def _all(self) -> pd.DataFrame:
        return self.table if self.hessian is None else pd.concat([self.table, self.hessian])

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        wrong = listing(self._all.index[~self._all["ok"]])
        verdict = f"The derivatives differ for {wrong}." if wrong else "The derivatives agree."
        return f"{verdict}\n{self._all.to_string()}"


def check_gradient(
    function: Callable[..., object],
    params: object,
    data: object = None,
    *,
    gradient: Callable[..., object] | None = None,
    hessian: Callable[..., object] | bool = False,
    rtol: float = 1e-6,
) -> GradientCheck:
    """Compare derivatives with central differences, to test a `custom_jvp` or a formula.

    The differences are extrapolated from many step sizes and the steadiest is kept (Ridders,
    1982), so the units of the parameters do not matter. The relative difference of a and n is
    `2 (a - n) / (|a| + |n|)`, in absolute value.

    Args:
        function: `function(params)` or `function(params, data)`. Several values are summed.
        params: Where to compare: a dict, an array or any pytree.
        data: As for `mle`.
        gradient: A function of the same arguments that gives the derivatives in the structure of
            `params`, or as a vector, or with a row for each value. None checks JAX's own.
        hessian: True to check JAX's second derivatives too, or a function that gives the matrix.
        rtol: The relative difference that is allowed, beyond the error of the differences.

    >>> check = cj.check_gradient(jnp.sin, 1.0, gradient=lambda x: -jnp.cos(x))
    >>> check.ok, check.max_relative_difference
    (False, 2.0)
    """
    parameters = as_parameters(params)
    arrays, frame = as_arrays(data)
    flat, _ = flattened("The function", function, parameters, arrays, frame)
    x = parameters.start
    index = parameters.index

    def supplied(name: str, given: Callable[..., object], x: Vector) -> object:
        extra = () if arrays is None and accepts(given, 1) else (arrays,)
        with jax.enable_x64(True):
            value = given(parameters.structure.unflatten(jax.numpy.asarray(x)), *extra)
        value = np.asarray(value) if isinstance(value, pd.DataFrame) else value
        require_numbers(name, value, named=given is gradient)
        return value

    def slopes(x: Array) -> Array:
        if gradient is None:
            with explaining_derivatives():
                return _gradient(flat, arrays, x)
        given = supplied("`gradient`", gradient, x)
        return _as_gradient(given, parameters.structure.unflatten(x), len(x))

    if not np.isfinite(_terms(flat, arrays, x)).all():
        raise InputError("The function is not finite at `params`. Check it at another point.")
    numeric = _differences(lambda x: _terms(flat, arrays, x)[None], x)
    table = _compared(slopes(x), *numeric, index, rtol)
    if hessian is False:
        return GradientCheck(table)
    if hessian is True:
        with explaining_derivatives():
            matrix = -Summed(flat, arrays).in_parameters(x).information
    else:
        matrix = np.asarray(supplied("`hessian`", hessian, x))
    if matrix.size != len(x) ** 2:
        raise InputError(f"`hessian` must give a {len(x)} by {len(x)} matrix, not {matrix.shape}.")
    pairs = pd.MultiIndex.from_product([index, index])
    numeric = _differences(lambda x: slopes(x)[:, None], x)
    return GradientCheck(table, _compared(matrix, *numeric, pairs, rtol))


@compiled(static=1)
def _terms(function: FlatFunction, data: object, x: Array) -> Array:
    return function(x, data).ravel()


@compiled(static=1)
def _gradient(function: FlatFunction, data: object, x: Array) -> Array:
    return jax.grad(lambda x: function(x, data).sum())(x)


def _as_gradient(given: object, params: object, size: int) -> Array:
    """Flatten a supplied gradient to a vector, summed over any leading axis of rows."""

    def summed(like: Any, value: Any) -> Array:
        if isinstance(like, dict):
            return np.concatenate([summed(like[key], value[key]) for key in like])
        if isinstance(like, list | tuple):
            return np.concatenate([summed(*pair) for pair in zip(like, value, strict=True)])
        return np.asarray(value, dtype=np.float64).reshape(-1, np.size(like)).sum(axis=0)

    try:
        if hasattr(given, "shape"):
            return summed(np.zeros(size), given)
        if isinstance(params, dict) and not isinstance(given, dict):
            params = list(params.values())
        return summed(params, given)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"`gradient` must give {size} derivatives, as a vector or in the structure of `params`."
        ) from error


def _differences(terms: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Differentiate the row sums of `terms(x)`. Give (outputs, parameters) values and errors."""
    centre = terms(x)
    best = []
    rounding = 4 * np.finfo(float).eps * np.abs(centre).sum(axis=1)
    for axis, size in zip(np.eye(len(x)), np.where(x == 0, 1.0, np.abs(x)), strict=True):
        steps = np.ldexp(_STEPS, np.frexp(size)[1])
        with np.errstate(all="ignore"):
            rises = [(terms(x + h * axis) - terms(x - h * axis)).sum(axis=1) for h in steps]
            central = np.array(rises) / (2 * steps[:, None])
            refined = (16 * central[1:] - central[:-1]) / 15
            change = np.abs(np.diff(refined, axis=0))
            error = np.maximum(change[:-1], change[1:]) + rounding / steps[2:-1, None]
        pairs = zip(refined[1:-1].T, error.T, strict=True)
        best.append(np.transpose([_steadiest(*pair) for pair in pairs]))
    values, errors = np.transpose(best, (1, 2, 0))
    return values, errors


def _steadiest(values: Array, errors: Array) -> tuple[float, float]:
    """Lengthen the step while that sharpens the estimate without contradicting it.

    A long step can land on a plateau, where differences are steady and wrong.
    """
    value, error = np.nan, np.inf
    for longer, bound in zip(values[::-1].tolist(), errors[::-1].tolist(), strict=True):
        if bound < error and not abs(longer - value) > 1e3 * error:
            value, error = longer, bound
    return value, error


def _compared(
    analytic: Array, numeric: Array, error: Array, index: pd.Index, rtol: float
) -> pd.DataFrame:
    analytic, numeric, error = analytic.ravel(), numeric.ravel(), error.ravel()
    gap = np.abs(analytic - numeric)
    size = (np.abs(analytic) + np.abs(numeric)) / 2
    with np.errstate(all="ignore"):
        relative = np.where(gap == 0, 0.0, gap / size)
    ok = np.isfinite(gap + error) & (gap <= rtol * size + 10 * error)
    columns = {"analytic": analytic, "numeric": numeric, "relative_difference": relative, "ok": ok}
    return pd.DataFrame(columns, index=index)
