"""A traced expression as a sum of terms with constant multipliers, and back."""

import itertools
import math
import operator

from capjax.runtime.graphs import Node, constant, node

Terms = dict[Node, float]
"""A sum, as the multiplier of each of its terms."""

ONE = constant(1.0)


def combined(*parts: tuple[float, Terms]) -> Terms:
    """A linear combination of sums."""
    total: Terms = {}
    for factor, terms in parts:
        for term, multiplier in terms.items():
            total[term] = total.get(term, 0.0) + factor * multiplier
    return {term: multiplier for term, multiplier in total.items() if multiplier}


def arithmetic(op: str, *args: Node) -> Node:
    """The node for "add", "sub", "mul" or "neg" of real numbers."""
    return node(op, args, getattr(operator, op))


def summed(terms: Terms) -> Node:
    """The node that adds the terms up."""
    total = constant(0.0)
    for term, multiplier in terms.items():
        part = arithmetic("mul", constant(abs(multiplier)), term)
        total = arithmetic("add" if multiplier > 0 else "sub", total, part)
    return total


class Sums:
    """Splits nodes into their terms. Ask in the order of a graph, and no recursion runs deep."""

    def __init__(self) -> None:
        self._known: dict[Node, Terms] = {}

    def terms(self, root: Node) -> Terms:
        """A node as a sum. One that is no sum is its own only term."""
        if root not in self._known:
            self._known[root] = self._split(root)
        return self._known[root]

    def _split(self, one: Node) -> Terms:
        if not one.is_real or not all(math.isfinite(a.value or 0) for a in (one, *one.args)):
            return {one: 1.0}
        if one.op == "constant":
            return combined((one.value, {ONE: 1.0}))
        if signs := {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}.get(one.op):
            return combined(*zip(signs, map(self.terms, one.args), strict=True))
        for factor, other in itertools.permutations(one.args) if one.op == "mul" else ():
            if factor.value is not None:
                return combined((factor.value, self.terms(other)))
        return {one: 1.0}
