"""What can be proved of a traced expression: its terms, its range, and that it keeps its digits."""

import itertools
import math
import operator
from collections.abc import Mapping

from capjax.families.links import ANY, POSITIVE, ValueRange
from capjax.runtime.graphs import Node, constant, node, ordered, rewritten
from capjax.runtime.snapshots import Slot

Summands = dict[Node, float]
"""A sum, as the multiplier of each of its terms."""

ONE = constant(1.0)
_ZERO: ValueRange = (0.0, 0.0)

# Operations whose result has a small relative error whenever their arguments have.
_KEEP_DIGITS = {"mul", "div", "neg", "exp", "expm1", "log1p", "pow", "power", "integer_pow", "sqrt"}
_KEEP_DIGITS |= {"times_log", "select_n", "input", "slot", "constant"}


def combined(*parts: tuple[float, Summands]) -> Summands:
    """Return a linear combination of sums."""
    total: Summands = {}
    for factor, terms in parts:
        for term, multiplier in terms.items():
            total[term] = total.get(term, 0.0) + factor * multiplier
    return {term: multiplier for term, multiplier in total.items() if multiplier}


def arithmetic(op: str, *args: Node) -> Node:
    """Return the node for "add", "sub", "mul" or "neg" of real numbers."""
    return node(op, args, getattr(operator, op))


def summed(terms: Summands) -> Node:
    """Return the node that adds the terms up."""
    total = constant(0.0)
    for term, multiplier in terms.items():
        part = arithmetic("mul", constant(abs(multiplier)), term)
        total = arithmetic("add" if multiplier > 0 else "sub", total, part)
    return total


class Sums:
    """Splits nodes into their terms. Ask in the order of a graph, and no recursion runs deep."""

    def __init__(self) -> None:
        self._known: dict[Node, Summands] = {}

    def terms(self, root: Node) -> Summands:
        """Split a node into its terms. A node that is no sum is its own only term."""
        if root not in self._known:
            self._known[root] = self._split(root)
        return self._known[root]

    def _split(self, one: Node) -> Summands:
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


class Ranges:
    """Interval arithmetic, from the ranges of the inputs."""

    def __init__(self, known: Mapping[Node, ValueRange]) -> None:
        self._known = dict(known)

    def of(self, root: Node) -> ValueRange:
        """Return limits that the value never passes."""
        if root not in self._known:
            for one in ordered(root):
                if one not in self._known:
                    self._known[one] = _range(one, [self._known[arg] for arg in one.args])
        return self._known[root]

    def is_positive(self, root: Node) -> bool:
        """Say whether the value is never below zero."""
        return self.of(root)[0] >= 0

    def keeps_digits(self, root: Node) -> bool:
        """Say whether nothing can cancel, so that the value stays accurate as it nears zero."""
        root = rewritten(root, lambda old, new: constant(0.0) if self.of(old) == _ZERO else new)
        exact: dict[Node, bool] = {}
        for one in ordered(root):
            values = one.args[1:] if one.op == "select_n" else one.args
            is_safe = one.op in _KEEP_DIGITS or self._adds_like_signs(one)
            exact[one] = is_safe and all(exact[value] for value in values)
        return exact[root]

    def _adds_like_signs(self, one: Node) -> bool:
        if one.op not in ("add", "sub"):
            return False
        first, second = map(self.of, one.args)
        second = _negated(second) if one.op == "sub" else second
        return min(first[0], second[0]) >= 0 or max(first[1], second[1]) <= 0


def _negated(a: ValueRange) -> ValueRange:
    return -a[1], -a[0]


def _product(a: ValueRange, b: ValueRange) -> ValueRange:
    corners = [x * y if x and y else 0.0 for x, y in itertools.product(a, b)]
    return min(corners), max(corners)


def _range(one: Node, args: list[ValueRange]) -> ValueRange:
    found = ANY
    match one.op, args:
        case "constant", _:
            found = float(one.value), float(one.value)
        case "slot", _ if isinstance(one.key, Slot) and one.key.is_positive:
            found = POSITIVE
        case "add", (a, b):
            found = a[0] + b[0], a[1] + b[1]
        case "sub", (a, b):
            found = a[0] - b[1], a[1] - b[0]
        case "neg", (a,):
            found = _negated(a)
        case "mul" | "times_log", (a, b):
            found = _product(a, b)
        case "div", (a, b) if b[0] >= 0 and b[1] > 0:
            found = _product(a, (1 / b[1], 1 / b[0] if b[0] else math.inf))
        case "max", (a, b):
            found = max(a[0], b[0]), max(a[1], b[1])
        case "min", (a, b):
            found = min(a[0], b[0]), min(a[1], b[1])
        case "select_n", (_, *branches):
            found = min(low for low, _ in branches), max(high for _, high in branches)
        case "log1p" | "expm1", (a,):
            found = 0.0 if a[0] >= 0 else -math.inf, 0.0 if a[1] <= 0 else math.inf
        case "pow" | "power" | "integer_pow" | "floor" | "broadcast_in_dim", (a, *_) if a[0] >= 0:
            found = POSITIVE
        case ("log_rising" | "log_gamma_ratio", (_, (0, 0))) | ("log_gamma_positive", ((1, 1),)):
            found = _ZERO
        case "logistic", _:
            found = 0.0, 1.0
        case "one_minus_exp", (a,) if a[1] <= 0:
            found = 0.0, 1.0
        case "exp" | "sqrt" | "abs" | "square", _:
            found = POSITIVE
    return ANY if any(map(math.isnan, found)) else found
