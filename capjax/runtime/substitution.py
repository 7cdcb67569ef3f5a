"""Evaluating a JAX function with some of its primitives replaced, or with its indexes checked."""

import contextlib
from collections.abc import Callable, Mapping, Sequence

import jax
from jax.experimental import checkify
from jax.extend.core import ClosedJaxpr, Literal

from capjax.errors import InputError
from capjax.runtime.compiling import compiled
from capjax.runtime.graphs import name_of
from capjax.typing import Array

Rules = Mapping[str, Callable[..., Array]]
"""For the name of a primitive, or of a function such as `xlogy`, another with the same values."""

INDEXING = frozenset({"gather", "dynamic_slice", "scatter", "scatter-add"})


def substitute(rules: Rules, function: Callable[..., object], *args: object) -> jax.Array:
    """`function(*args)` under the rules. They reach into `jit`, but not into loops or `cond`."""
    (result,) = _evaluate(rules, jax.make_jaxpr(function)(*args), jax.tree.leaves(args))
    return result


def _evaluate(rules: Rules, closed: ClosedJaxpr, args: Sequence[jax.Array]) -> list[jax.Array]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(atoms: Sequence) -> list:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        primitive = equation.primitive
        inputs = read(equation.invars)
        if (name := name_of(equation)) in rules:
            outputs: list = [rules[name](*inputs)]
        elif primitive.name == "jit":
            outputs = _evaluate(rules, equation.params["jaxpr"], inputs)
        else:
            found = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
            outputs = found if primitive.multiple_results else [found]
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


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
