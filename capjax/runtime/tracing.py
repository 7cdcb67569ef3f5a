"""Tracing a user's function as it is now, with its faults and JAX's errors put in plain terms."""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.experimental import checkify
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from capjax.errors import InputError, warn
from capjax.runtime import graphs
from capjax.runtime.compiling import compiled
from capjax.runtime.internals import (
    all_equations,
    interpret,
    is_library_call,
    operation_of,
    remembering,
)
from capjax.typing import Array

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
Rules = Mapping[str, Callable[..., Array]]
"""For the name of a primitive, or of a function such as `xlogy`, another with the same values."""

INDEXING = frozenset({"gather", "dynamic_slice", "scatter", "scatter-add"})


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
    """Warn of a captured float32 array, whose lost digits float64 cannot restore."""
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


def substitute(rules: Rules, function: Callable[..., object], *args: object) -> Array:
    """Call a function under the rules. They reach into `jit`, but not into loops or `cond`."""

    def apply(name: str, equation: JaxprEqn, values: list[Array]) -> list[Array]:
        return [rules[name](*values)] if name in rules else operation_of(equation)(*values)

    closed = jax.make_jaxpr(function)(*args)
    return interpret(closed, jax.tree.leaves(args), lambda value, _: value, apply)[0]


def check_indexes(name: str, function: Callable[..., Array], *args: object) -> None:
    """Refuse an index that is out of range, which JAX would replace by the nearest in silence."""
    error = None
    with contextlib.suppress(
        NotImplementedError, TypeError, ValueError
    ):  # Beyond checkify's reach.
        error = _index_error(function, *args).get()
    if error:
        raise InputError(
            f"{name} uses an index that is out of range, where JAX would take the nearest: "
            f"{error.split(': ', 1)[-1].split('. ')[0]}. Count groups from zero, and give the "
            "array a value for each. If the nearest is meant, say so with jnp.clip on the index."
        )


@compiled(static=1)
def _index_error(function: Callable[..., Array], *args: object) -> checkify.Error:
    return checkify.checkify(lambda: function(*args).sum(), checkify.index_checks)()[0]


def require_numbers(name: str, value: object, *, named: bool = False) -> None:
    """Refuse all but real numbers that make one array; or, if `named`, any pytree of them."""
    if value is None:
        raise InputError(f"{name} returned None. It needs a `return`.")
    kind = type(value).__name__
    leaves = jax.tree.leaves(
        value, lambda node: node is None or not (named or isinstance(node, list | tuple))
    )
    fault = next(filter(None, map(_fault, leaves)), "")
    if not leaves:
        fault = f"an empty {kind}"
    elif fault and leaves[0] is not value:
        fault = f"a {kind} that holds {fault}"
    elif not (fault or named) and _shape(value) is None:
        fault = f"a {kind} of arrays of different shapes"
    if fault:
        raise InputError(f"{name} must return real numbers, not {fault}.")


def _fault(leaf: Any) -> str:
    if isinstance(leaf, str):
        return f"the text {leaf[:40]!r}"
    if isinstance(leaf, int | float):
        return ""
    if not hasattr(leaf, "dtype"):
        return "None" if leaf is None else f"an object of type {type(leaf).__name__}"
    if leaf.dtype.kind not in "fiub":
        return f"{leaf.dtype} values"
    return "an empty array" if 0 in leaf.shape else ""


def _shape(value: object) -> tuple[int, ...] | None:
    """Return the shape of the array that nested lists would make, or None if they are ragged."""
    if not isinstance(value, list | tuple):
        return getattr(value, "shape", ())
    shapes = set(map(_shape, value))
    shape = shapes.pop() if len(shapes) == 1 else None
    return None if shape is None else (len(value), *shape)
