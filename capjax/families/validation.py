"""Checks of a user's function, made once and before any fit, with errors in the user's terms."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from capjax.errors import DataWarning, InputError, warn
from capjax.families.catalogue import is_builtin
from capjax.families.family import Family
from capjax.families.support import Window
from capjax.families.tabulation import total_mass
from capjax.problems.regression.problem import start_predictors

_FIXES = (
    (
        jax.errors.TracerBoolConversionError,
        "`if`, `and`, `or`, `min` or `max`",
        "jnp.where(condition, a, b), jnp.minimum or jnp.maximum",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "NumPy or SciPy",
        "jax.numpy and jax.scipy, such as jnp.log for np.log",
    ),
    (
        jax.errors.TracerIntegerConversionError,
        "`range`, `math.factorial` or list indexing",
        "jax.scipy.special.gammaln(y + 1) for log(y!), or a sum over a fixed jnp.arange",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "`math`, `float` or `int`",
        "jnp.log for math.log, jax.scipy.special.gammaln for math.lgamma, and so on",
    ),
)


def check_traceable(name: str, function: Callable[..., Any], *args: Any) -> Any:
    """Trace a user's function in float64, and return the shapes of what it gives.

    Raises an `InputError` that shows the fix if JAX cannot trace it. Warns if it closes over a
    float32 array, whose lost digits nothing can restore.
    """
    try:
        with jax.enable_x64(True):
            jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    except tuple(error for error, _, _ in _FIXES) as error:
        used, fix = next((used, fix) for kind, used, fix in _FIXES if isinstance(error, kind))
        raise InputError(
            f"{name} uses {used} on a value that JAX traces to differentiate it. Use {fix}."
        ) from error
    if any(getattr(constant, "dtype", None) == np.float32 for constant in jaxpr.consts):
        warn(
            f"{name} closes over a float32 array, which holds only 7 digits. Make it with NumPy in "
            "float64, as np.array(values), and not with jnp outside the function.",
            DataWarning,
        )
    return shapes


@lru_cache(maxsize=256)
def check_distribution(family: Family) -> None:
    """Refuse a log-probability that cannot be traced, or that does not sum to one."""
    declared = family.distribution.root
    if is_builtin(declared):
        return
    params = (np.float64(0.5),) * len(declared.parameters)
    name = f"The log-probability {declared.name}"
    shape = check_traceable(name, lambda p, y: declared.rule(p, y), params, np.float64(1))
    if getattr(shape, "shape", None) != ():
        raise InputError(f"{name} must return one number for one count, not {shape}.")
    check_mass(family, np.array(list(start_predictors(family))[:1]).T)


def check_mass(family: Family, eta: np.ndarray) -> None:
    """Refuse a user's distribution whose mass is not one at these predictors, one column a row."""
    declared = family.distribution.root
    if is_builtin(declared) or not declared.normalized:
        return
    mass = total_mass(family, eta, Window())
    wrong = np.flatnonzero(
        np.abs(mass.value - 1) > 1e-6 + np.where(mass.finished, 0, 1 - np.minimum(mass.value, 1))
    )
    if wrong.size:
        at = ", ".join(
            f"{n} = {v[wrong[0]]:.4g}" for n, v in zip(family.parameters, mass.params, strict=True)
        )
        raise InputError(
            f"The probabilities of {declared.name} sum to {mass.value[wrong[0]]:.7g} at {at}, not "
            "to one. Return the log-probability of the whole population, zero included and with "
            "its constants, or declare @cj.distribution(..., normalized=False)."
        )
