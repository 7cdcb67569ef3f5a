"""Cancelling the logs and exponentials that meet when links, a law and its modifiers are composed.

A law takes the log of what its link has exponentiated, and truncation exponentiates what the law
has logged. XLA keeps all of these, and they are most of the cost of a likelihood. So these are
replaced before it is differentiated, for positive u and negative a and b:

    0 x                   by    0
    log(exp(a))           by    a
    exp(a + log(u))       by    u exp(a)
    1 - exp(a + b)        by    (1 - exp(a)) + exp(a) (1 - exp(b)),  where a is such a log
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from capjax.families.traced.algebra import ONE, Ranges, Summands, Sums, arithmetic, summed
from capjax.runtime import graphs
from capjax.runtime.graphs import Node, constant, node
from capjax.typing import Array

_MOST_FACTORS = 4
"""No such product overflows below exp(177), and a log link keeps its parameter within exp(100).
Where another link goes further, the likelihood is not finite, and a solver shortens its step."""


def cancelled(function: Callable[[], Array], *, staged: bool = False) -> Array:
    """Compute `function()`, a traced scalar, by fewer operations.

    If `staged`, each exponential is stored. A CPU runs two short loops sooner than one long chain
    of operations that each wait for the last. But XLA then shares none of them with another call.
    """
    leaves: dict[Node, object] = {}
    scope = object()  # Keeps these nodes apart from those of any other graph.

    def leaf(value: Any, aval: Any) -> Node:
        if not isinstance(value, jax.core.Tracer) and graphs.is_real(aval):
            return constant(float(value))
        found = node("input", key=(scope, id(value)), is_real=graphs.is_real(aval))
        leaves[found] = value
        return found

    (root,) = graphs.from_jaxpr(jax.make_jaxpr(function)(), [], leaf, scope)
    root = graphs.rewritten(root, _Canceller().rule)
    if staged:
        root = graphs.rewritten(root, _with_exp_stored)
    return jnp.asarray(graphs.evaluate(root, leaves), dtype=float)


@jax.custom_jvp
def _stored(x: Array) -> Array:
    return jax.lax.optimization_barrier(x)


_stored.defjvps(lambda tangent, *_: tangent)


def _with_exp_stored(old: Node, new: Node) -> Node:
    return node("stored", (new,), _stored) if new.op == "exp" and new.is_real else new


def _divided(a: Node, b: Node) -> Node:
    return node("div", (a, b), jnp.divide)


def _known_log(u: Node) -> Node | None:
    """Return log(u), if u is made of exponentials and constants."""
    if u.op == "exp":
        return u.args[0]
    if u.op == "constant" and u.value > 0:
        return constant(math.log(u.value))
    if u.op not in ("mul", "div"):
        return None
    first, second = map(_known_log, u.args)
    return first and second and arithmetic("add" if u.op == "mul" else "sub", first, second)


class _Canceller:
    def __init__(self) -> None:
        self._terms = Sums().terms
        self._ranges = Ranges({})

    def rule(self, old: Node, new: Node) -> Node:
        self._terms(new)
        match new.op if new.is_real else None:
            case "log":
                return _known_log(*new.args) or new
            case "exp":
                return self._exp(new)
            case "one_minus_exp":
                return self._one_minus_exp(new)
        return new

    def _logged(self, term: Node, multiplier: float) -> Node | None:
        """Return the positive u of a term that is a small whole multiple of log(u)."""
        if term.op not in ("log", "log1p") or abs(multiplier) not in range(_MOST_FACTORS + 1):
            return None
        u = term.args[0] if term.op == "log" else arithmetic("add", ONE, *term.args)
        return u if self._ranges.is_positive(u) else None

    def _exp(self, one: Node) -> Node:
        terms = self._terms(*one.args)
        factors = {term: u for term in terms if (u := self._logged(term, terms[term]))}
        if not 0 < sum(abs(terms[term]) for term in factors) <= _MOST_FACTORS:
            return one
        rest = {term: m for term, m in terms.items() if term not in factors}
        product = one.on([summed(rest)]) if rest else ONE
        for term, u in factors.items():
            for _ in range(int(abs(terms[term]))):
                product = arithmetic("mul", product, u) if terms[term] > 0 else _divided(product, u)
        return product

    def _one_minus_exp(self, one: Node) -> Node:
        terms = self._terms(*one.args)
        if not all(self._ranges.is_positive(summed({term: -m})) for term, m in terms.items()):
            return one
        return self._complement(one, terms)

    def _complement(self, one: Node, terms: Summands) -> Node:
        """Return 1 - exp(sum), for terms that are all negative."""
        for term, multiplier in terms.items():
            if term.op == "log1p" and abs(multiplier) == 1 and (u := self._logged(term, 1)):
                (t,) = term.args
                kept = u if multiplier > 0 else _divided(ONE, u)
                lost = arithmetic("neg", t) if multiplier > 0 else arithmetic("mul", t, kept)
                rest = self._complement(one, {k: m for k, m in terms.items() if k is not term})
                return arithmetic("add", lost, arithmetic("mul", kept, rest))
        return one.on([summed(terms)]) if terms else constant(0.0)
