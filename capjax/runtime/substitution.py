"""Evaluating a JAX function with some of its primitives replaced, or with its indexes checked."""

import contextlib
from collections.abc import Callable, Mapping

import jax
from jax.experimental import checkify
from jax.extend.core import JaxprEqn

from capjax.errors import InputError
from capjax.runtime.compiling import compiled
from capjax.runtime.internals import interpret, operation_of
from capjax.typing import Array

Rules = Mapping[str, Callable[..., Array]]
"""For the name of a primitive, or of a function such as `xlogy`, another with the same values."""

INDEXING = frozenset({"gather", "dynamic_slice", "scatter", "scatter-add"})


def substitute(rules: Rules, function: Callable[..., object], *args: object) -> Array:
    """`function(*args)` under the rules. They reach into `jit`, but not into loops or `cond`."""

    def apply(name: str, equation: JaxprEqn, values: list[Array]) -> list[Array]:
        return [rules[name](*values)] if name in rules else operation_of(equation)(*values)

    closed = jax.make_jaxpr(function)(*args)
    return interpret(closed, jax.tree.leaves(args), lambda value, _: value, apply)[0]


def check_indexes(name: str, function: Callable[..., Array], *args: object) -> None:
    """Refuse an index that is out of range, which JAX would replace by the nearest in silence."""
    error = None
    with contextlib.suppress(NotImplementedError, TypeError, ValueError):  # It has its own limits.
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
