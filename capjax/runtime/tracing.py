"""Tracing a user's function as it is now, with JAX's errors put in the user's terms."""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from capjax.errors import InputError, warn
from capjax.runtime import graphs
from capjax.runtime.internals import all_equations, is_library_call, remembering

_FIXES = {
    jax.errors.TracerBoolConversionError: (
        "`if`, `and`, `or`, `min` or `max`",
        "jnp.where(condition, a, b), jnp.minimum or jnp.maximum",
    ),
    jax.errors.TracerArrayConversionError: (
        "NumPy or SciPy",
        "jax.numpy and jax.scipy, such as jnp.log for np.log",
    ),
    jax.errors.TracerIntegerConversionError: (
        "`range`, `math.factorial` or list indexing",
        "jax.scipy.special.gammaln(y + 1) for log(y!), jax.lax.fori_loop(0, y.astype(int), ...) "
        "for a loop up to y, and a jnp array for a list",
    ),
    jax.errors.ConcretizationTypeError: (
        "`math`, `float`, `int` or `jnp.arange`",
        "jnp.log for math.log, jax.scipy.special.gammaln for math.lgamma, .astype(int) for int, "
        "and a mask over a fixed jnp.arange",
    ),
}
_TYPE_SLIPS = {
    "^(not|and|or|xor) does not accept dtype float": (
        "applies ~, & or | to floats, which is what the columns of a frame become. Compare first, "
        'as in data["seen"] == 1.'
    ),
    "^Only integer scalar arrays": (
        "gives a traced value to `math.factorial`, `math.comb` or `range`. Use "
        "jax.scipy.special.gammaln(y + 1) for log(y!), and jax.lax.fori_loop(0, y.astype(int), "
        "...) for a loop up to y."
    ),
    "fori_loop must have equal types|Indexer must have integer": (
        "uses a float as an index or as the bound of a loop. Counts and data come as floats: "
        "convert them with .astype(int)."
    ),
}
_NO_DERIVATIVE = re.compile(
    "Differentiation rule for|do not support JVP|Reverse-mode differentiation does not work"
    "|can't apply forward-mode autodiff|gradient with respect to .* not supported"
)


def check_traceable(
    name: str, function: Callable[..., object], *args: object
) -> tuple[ClosedJaxpr, Any]:
    """Trace a user's function in float64. Returns its jaxpr, and the shapes of what it gives.

    Raises an `InputError` that shows the fix if JAX cannot trace it. Warns if it closes over a
    float32 array, whose lost digits nothing can restore.
    """
    with explaining_tracing(name), jax.enable_x64(True), remembering():
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    warn_of_float32(name, jaxpr.consts)
    return jaxpr, shapes


def describe_own_derivatives(closed: ClosedJaxpr, n_parameters: int) -> str:
    """Digest what any derivative rules of the user's compute, since a jaxpr does not show that."""
    own = {one.primitive.name for one in all_equations(closed) if not is_library_call(one)}
    if not own & {"custom_jvp_call", "custom_vjp_call"}:
        return ""
    derive = jax.jacrev if "custom_vjp_call" in own else jax.jacfwd
    slopes = derive(lambda *args: jaxpr_as_fun(closed)(*args)[0].sum(), range(n_parameters))
    return graphs.describe_jaxpr(jax.make_jaxpr(slopes)(*closed.in_avals))


def warn_of_float32(name: str, captured: Iterable[object]) -> None:
    """In float64 mode, warn of a captured array that has already been rounded."""
    if any(getattr(value, "dtype", None) == np.float32 for value in captured):
        warn(
            f"{name} closes over a float32 array, which holds only 7 digits. Make it with NumPy in "
            "float64, as np.array(values), and not with jnp outside the function."
        )


@contextlib.contextmanager
def explaining_tracing(name: str) -> Iterator[None]:
    """Turn JAX's refusal to trace a function into an `InputError` that shows the fix."""
    try:
        yield
    except tuple(_FIXES) as error:
        used, fix = next(words for kind, words in _FIXES.items() if isinstance(error, kind))
        raise InputError(
            f"{name} uses {used} on a value that JAX traces to differentiate it. Use {fix}."
        ) from error
    except TypeError as error:
        for symptom, explanation in _TYPE_SLIPS.items():
            if re.search(symptom, str(error)):
                raise InputError(f"{name} {explanation}") from error
        raise


@contextlib.contextmanager
def explaining_derivatives() -> Iterator[None]:
    """Turn JAX's refusal to differentiate an operation into an `InputError` with the ways out."""
    try:
        yield
    except (NotImplementedError, TypeError, ValueError) as error:
        if not _NO_DERIVATIVE.search(str(error)):
            raise
        raise InputError(
            f"JAX cannot differentiate the function: {str(error).splitlines()[0]} Hold the "
            "parameters that pass through that operation with `fixed`, give a loop a fixed length "
            "with jax.lax.scan, or supply the derivative with jax.custom_jvp."
        ) from error
