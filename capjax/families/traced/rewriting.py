"""Textbook formulas turned into forms that are quick and keep their digits in the limit.

A law reaches its limiting family as some parameter r grows without bound. Its formula then
subtracts terms of the size r log r, and rounding hides the difference. So these are replaced:

    log Gamma(r + y) - log Gamma(r)      by    log_rising(r, y)
    log Gamma(x + 1) - log(x)            by    log Gamma(x)
    log(r / (r + mu))                    by    -log1p(mu / r)
    c log(r) - c log(r + mu)             by    -c log1p(mu / r)
    log(1 + x)                           by    log1p(x)
    F(y + 1) - F(y)                    by    the difference of their upper tails, far out

`betaln`, `xlogy` and `xlog1py` are first written out, which reaches `jax.scipy.stats` too. Every
other log-gamma gets capjax's own form, whose derivatives are far cheaper than XLA's.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from capjax.families import special
from capjax.families.links import ValueRange
from capjax.families.traced import forms, tails
from capjax.families.traced.algebra import ONE, Ranges, Summands, Sums, combined, summed
from capjax.runtime import graphs
from capjax.runtime.graphs import Node, node
from capjax.runtime.snapshots import Capture
from capjax.typing import Array, Number


def _log_gamma_positive(x: Array | float) -> Array | float:
    return math.lgamma(x) if isinstance(x, float) and x else special.log_gamma_positive(x)


_FUNCTIONS: Mapping[str, Callable[..., Number]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    "div": jnp.divide,
    "log": jnp.log,
    "log_of_mass": forms.log_of_mass,
    "power": forms.power,
    "log1p": jnp.log1p,
    "lgamma": special.log_gamma,
    "log_gamma_positive": _log_gamma_positive,
    "log_rising": special.log_rising,
    "log_gamma_ratio": special.log_gamma_ratio,
    "times_log": forms.times_log,
}


def stabilized(
    ranges: Sequence[ValueRange],
    n_parameters: int,
    highest: int | None,
    root: Node,
    inputs: Sequence[Node],
    capture: Capture,
) -> Node:
    """Rewrite a log-probability whose inputs are its parameters, y and the row data.

    `ranges` are those of all the inputs, and `highest` is the position of one that y never exceeds.
    """
    known = dict(zip(inputs, ranges, strict=True))
    root = _with_betaln_named(root, capture)
    y = inputs[n_parameters]
    slack = {} if highest is None else {inputs[highest]: 1.0, y: -1.0}
    return _Rewriter(Ranges(known), set(inputs[:n_parameters]), y, slack).rewrite(root)


def _apply(op: str, *args: Node) -> Node:
    return node(op, args, _FUNCTIONS[op])


@functools.cache
def _betaln(dtype: np.dtype) -> ClosedJaxpr:
    return jax.make_jaxpr(jax.scipy.special.betaln)(dtype.type(1), dtype.type(1))


def _with_betaln_named(root: Node, capture: Capture) -> Node:
    """Name each `betaln` by the graph that its arguments give, as JAX 0.10 leaves no call."""
    calls = {}
    for one in graphs.ordered(root):
        if one.op == "min" and one.is_real:
            (call,) = graphs.from_jaxpr(_betaln(jnp.result_type(float)), one.args, capture)
            calls[call] = one.args
    done: dict[Node, Node] = {}

    def rule(old: Node, new: Node) -> Node:
        args = [done.get(arg, arg) for arg in calls.get(old, ())]
        done[old] = node("betaln", args, jax.scipy.special.betaln) if args else new
        return done[old]

    return graphs.rewritten(root, rule)


class _Rewriter:
    """The rules, with what they need to know of each node."""

    def __init__(self, ranges: Ranges, parameters: set[Node], y: Node, slack: Summands) -> None:
        self._y = y
        self._slack = slack  # A sum that is known to be positive.
        self._ranges = ranges
        self._varying = parameters
        self._terms = Sums().terms

    def rewrite(self, root: Node) -> Node:
        """Write out the functions, pair the terms of each whole sum, and choose each log's form."""
        root = graphs.rewritten(root, lambda _, new: self._written_out(new))
        whole = {root}
        for one in graphs.ordered(root):
            if self._varying.intersection(one.args):
                self._varying.add(one)
            if one in self._terms(one):
                whole.update(one.args)
        root = graphs.rewritten(root, lambda old, new: self._paired(new) if old in whole else new)
        return graphs.rewritten(root, lambda _, new: self._final_form(new))

    def _is_positive(self, one: Node) -> bool:
        without_slack = summed(combined((1, self._terms(one)), (-1, self._slack)))
        return self._ranges.is_positive(one) or self._ranges.is_positive(without_slack)

    def _written_out(self, one: Node) -> Node:
        self._terms(one)  # In this order, no recursion runs deep.
        match one.op, one.args:
            case "betaln", (a, b):
                gammas = [
                    _shaped_as(one, "lgamma", x) for x in (a, b, _shaped_as(one, "add", a, b))
                ]
                return _shaped_as(one, "sub", _shaped_as(one, "add", *gammas[:2]), gammas[2])
            case op, args if op in forms.INCOMPLETE:
                return node(op, args, forms.INCOMPLETE[op], is_real=one.is_real)
            case "xlogy", (c, x) if not one.is_real:  # The terms of a sum over clusters, from none.
                return _shaped_as(one, "times_log", c, _shaped_as(one, "log_of_mass", x))
            case _ if not one.is_real:
                return one
            case "pow", (x, a) if a.value is None:
                return _apply("power", x, a)
            case "sub", (a, b) if a.value is None and b.value is None:
                return tails.difference(a, b, self._terms) or one
            case "floor" | "round", (x,) if x is self._y:
                return x
            case "xlogy", (c, x):
                return _apply("times_log", c, self._log(x))
            case "xlog1py", (c, x):
                return _apply("times_log", c, self._log1p(x))
            case "log", (x,):
                return self._log(x)
            case "log1p", (x,):
                return self._log1p(x)
        return one

    def _excess(self, larger: Node, smaller: Node) -> Node | None:
        """Return `larger - smaller`, if that is simply the further terms of `larger`."""
        own, shared = self._terms(larger), self._terms(smaller)
        if not shared or any(own.get(term) != multiplier for term, multiplier in shared.items()):
            return None
        rest = combined((1, own), (-1, shared))
        excess = summed(rest)
        return excess if len(rest) == 1 or self._is_positive(excess) else None

    def _log_ratio(self, a: Node, b: Node) -> Node | None:
        """Return log(a / b), if one of them is the other plus something."""
        if (excess := self._excess(a, b)) is not None:
            return self._log1p(_apply("div", excess, b))
        if (excess := self._excess(b, a)) is not None:
            return _apply("neg", self._log1p(_apply("div", excess, a)))
        return None

    def _log(self, x: Node) -> Node:
        if x.op == "div" and (found := self._log_ratio(*x.args)) is not None:
            return found
        excess = self._excess(x, ONE)
        return _apply("log", x) if excess is None else self._log1p(excess)

    def _log1p(self, x: Node) -> Node:
        """Return log1p(x). For x = -a / b, use that 1 - a / b is (b - a) / b."""
        match list(self._terms(x).items()):
            case [(Node(op="div", args=(a, b)), -1)] if rest := self._excess(b, a):
                return _apply("neg", _apply("log1p", _apply("div", a, rest)))
        return _apply("log1p", x)

    def _paired(self, one: Node) -> Node:
        terms = self._terms(one)
        if len(terms) < 2:
            return one
        paired = self._with_logs_paired(self._with_gammas_paired(self._lowered(terms)))
        return one if paired is terms else summed(paired)

    def _lowered(self, terms: Summands) -> Summands:
        """Apply Gamma(x + 1) / x = Gamma(x), which spares a cancellation between the two."""
        for gamma, log in itertools.permutations(terms, 2):
            is_quotient = (gamma.op, log.op) == ("lgamma", "log") and terms[gamma] == -terms[log]
            if is_quotient and self._excess(gamma.args[0], log.args[0]) is ONE:
                change = {gamma: -1.0, log: 1.0, _apply("lgamma", *log.args): 1.0}
                return self._lowered(combined((1, terms), (terms[gamma], change)))
        return terms

    def _with_gammas_paired(self, terms: Summands) -> Summands:
        """Join log-gammas of opposite sign, those that share the most parameters first."""
        while True:
            gammas = [term for term in terms if term.op == "lgamma"]
            pairs = [(a, b) for a in gammas for b in gammas if terms[a] > 0 > terms[b]]
            best = max(pairs, key=self._likeness, default=None)
            if best is None or not any(self._likeness(best)[:2]):
                return terms
            top, bottom = best
            times = min(terms[top], -terms[bottom])
            ratio = self._gamma_ratio(top.args[0], bottom.args[0])
            terms = combined((1, terms), (times, {top: -1, bottom: 1}), (times, ratio))

    def _likeness(self, pair: tuple[Node, Node]) -> tuple[int, bool, int]:
        """Rank a pair: by shared varying terms, then by differing in y alone, then by the rest."""
        top, bottom = (self._terms(one.args[0]) for one in pair)
        a, b = ({t for t in terms.items() if self._varies(t[0])} for terms in (top, bottom))
        return len(a & b), set(combined((1, top), (-1, bottom))) == {self._y}, -len(a ^ b)

    def _varies(self, term: Node) -> bool:
        return term in self._varying or any(map(self._varying.__contains__, graphs.ordered(term)))

    def _gamma_ratio(self, top: Node, bottom: Node) -> Summands:
        """Return log Gamma(top) - log Gamma(bottom)."""
        for sign, larger, smaller in ((1.0, top, bottom), (-1.0, bottom, top)):
            rise = summed(combined((1, self._terms(larger)), (-1, self._terms(smaller))))
            if self._is_positive(rise):  # From the smaller, so that their sum does not cancel.
                op = "log_rising" if self._is_positive(smaller) else "log_gamma_ratio"
                return {_apply(op, smaller, rise): sign}
        rise = summed(combined((1, self._terms(top)), (-1, self._terms(bottom))))
        are_positive = self._is_positive(top) and self._is_positive(bottom)
        return {_apply("log_rising" if are_positive else "log_gamma_ratio", bottom, rise): 1.0}

    def _with_logs_paired(self, terms: Summands) -> Summands:
        """Join, in c log(a) + d log(b), the part of c that is minus a part of d."""
        while True:
            logs = {term: found for term in terms if (found := self._log_term(term, terms[term]))}
            for first, second in itertools.combinations(logs, 2):
                if joined := self._joined_logs(*logs[first], *logs[second]):
                    rest = {t: m for t, m in terms.items() if t is not first and t is not second}
                    terms = combined((1, rest), (1, joined))
                    break
            else:
                return terms

    def _log_term(self, term: Node, multiplier: float) -> tuple[Summands, Node] | None:
        """Return the c and a of a term c log(a)."""
        factors = term.args if term.op in ("mul", "times_log") else (ONE, term)
        for c, log in itertools.permutations(factors):
            if log.op == "log":
                return combined((multiplier, self._terms(c))), log.args[0]
        return None

    def _joined_logs(self, c: Summands, a: Node, d: Summands, b: Node) -> Summands:
        shared = {term: m for term, m in c.items() if d.get(term) == -m and self._varies(term)}
        if not shared or (ratio := self._log_ratio(a, b)) is None:
            return {}
        parts = (
            (shared, ratio),
            (combined((1, c), (-1, shared)), _apply("log", a)),
            (combined((1, d), (1, shared)), _apply("log", b)),
        )
        return {_apply("times_log", summed(factor), log): 1.0 for factor, log in parts if factor}

    def _final_form(self, one: Node) -> Node:
        if one.op == "log" and not self._is_positive(one.args[0]):  # As a difference of two cdfs.
            return _shaped_as(one, "log_of_mass", *one.args)
        for c, log in itertools.permutations(one.args) if one.op == "mul" else ():
            if c is self._y and log.op == "log_of_mass":
                return _shaped_as(one, "times_log", c, log)
        if one.op != "lgamma":
            return one
        is_positive = self._is_positive(one.args[0])
        return _shaped_as(one, "log_gamma_positive" if is_positive else "lgamma", *one.args)


def _shaped_as(other: Node, op: str, *args: Node) -> Node:
    """Make an elementwise operation whose value has the shape of another node's."""
    return node(op, args, _FUNCTIONS[op], is_real=other.is_real)
