"""Evaluating a JAX function with some of its primitives replaced."""

from collections.abc import Callable, Mapping, Sequence

import jax
from jax.extend.core import ClosedJaxpr, Literal

Rules = Mapping[str, Callable[..., jax.Array]]
"""For the name of a primitive, a function of the same arguments and the same value."""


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
        if primitive.name in rules:
            outputs = [rules[primitive.name](*inputs)]
        elif primitive.name == "jit":
            outputs = _evaluate(rules, equation.params["jaxpr"], inputs)
        else:
            found = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
            outputs = found if primitive.multiple_results else [found]
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)
