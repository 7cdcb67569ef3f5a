"""A difference of two cdfs, taken between their upper tails where those are the smaller.

Far out both cdfs round to one, whatever the parameters are, so no solver can keep to points that
have their digits. Their complements lose none, and can be read off the expression.
"""

from collections.abc import Callable

import jax.numpy as jnp

from capjax.families.traced import forms
from capjax.families.traced.algebra import ONE, Summands, arithmetic, summed
from capjax.runtime.graphs import Node, constant, node
from capjax.typing import Array


def difference(a: Node, b: Node, terms: Callable[[Node], Summands]) -> Node | None:
    """Return a - b in that form, if both have a known complement."""
    first, second = (_rest(1.0, side, terms) for side in (a, b))
    return first and second and node("by_tails", (a, b, first, second), _by_tails)


def _rest(whole: float, part: Node, terms: Callable[[Node], Summands]) -> Node | None:
    """Return `whole - part` without a subtraction that cancels, or None if there is no such way."""
    varying = {term: times for term, times in terms(part).items() if term is not ONE}
    whole -= terms(part).get(ONE, 0.0)
    if not whole and all(times < 0 for times in varying.values()):
        return summed({term: -times for term, times in varying.items()})
    match list(varying.items()):
        case [(term, times)] if term is not part:
            rest = _rest(whole / times, term, terms)
            return rest and summed({rest: times})
    match part.op, part.args:
        case "select_n", (which, *branches):
            known = [_rest(whole, branch, terms) for branch in branches]
            plain = [arithmetic("sub", constant(whole), branch) for branch in branches]
            rests = [one or other for one, other in zip(known, plain, strict=True)]
            return part.on([which, *rests]) if any(known) else None
        case "exp", (x,) if whole == 1:
            return arithmetic("neg", node("expm1", (x,), jnp.expm1))
        case "expm1", (x,) if whole == -1:
            return arithmetic("neg", node("exp", (x,), jnp.exp))
        case "logistic" | "ndtr", (x,) if whole == 1:  # JAX 0.10 writes the latter out.
            return part.on([arithmetic("neg", x)])
        case "pow" | "power", (x, a) if whole == 1 and (rest := _rest(1.0, x, terms)):
            return node("rest_of_power", (rest, a), _rest_of_power)
    return None


def _by_tails(a: Array, b: Array, rest_of_a: Array, rest_of_b: Array) -> Array:
    return jnp.where(b > 0.5, rest_of_b - rest_of_a, a - b)


def _rest_of_power(rest: Array, a: Array) -> Array:
    """Return 1 - (1 - rest)^a."""
    log = jnp.log1p(-jnp.where(rest < 1, rest, 0.0))
    return jnp.where(rest < 1, -jnp.expm1(a * log), 1 - forms.power(1 - rest, a))
