"""A family as its functions are now, which is what a fit keeps and compiles."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax

from capjax.families.distribution import Distribution, TracedFacts
from capjax.families.family import Family
from capjax.families.links import ANY, POSITIVE, Link, ValueRange
from capjax.families.traced import forms
from capjax.families.traced.algebra import Ranges
from capjax.families.traced.rewriting import stabilized
from capjax.runtime import graphs
from capjax.runtime.snapshots import Snapshot, original, snapshot
from capjax.runtime.tracing import INDEXING

_COSTLY = {"scan", "reduce_sum", "cumsum", "dot_general", "zeta", *forms.INCOMPLETE}
F = TypeVar("F", bound=Family)


def frozen(family: F) -> F:
    """Replace the user's functions by snapshots, traced in the caller's floating-point mode."""
    links = tuple(map(_frozen_link, family.distribution.links))
    return replace(family, distribution=_frozen(family.distribution, links))


def current(family: F) -> F:
    """Replace the user's functions by snapshots, traced in float64."""
    with jax.enable_x64(True):
        return frozen(family)


def _frozen_link(link: Link) -> Link:
    if link.trusted:
        return link

    def taken(function: Any) -> Snapshot:
        return snapshot(f"The link {link.name}", function, function, (1.0,), {})

    log_odds = link.log_odds and taken(original(link.log_odds))
    return replace(link, inverse=taken(original(link.inverse)), log_odds=log_odds)


def _frozen(distribution: Distribution, links: tuple[Link, ...]) -> Distribution:
    if distribution.base is not None:
        base = _frozen(distribution.base, links[:-1])
        return replace(distribution, links=links, base=base, findings=base.findings)
    if distribution.trusted:
        return replace(distribution, links=links)
    row = dict.fromkeys(distribution.reads, 1.0)
    by_row = [POSITIVE if name == distribution.highest else ANY for name in sorted(row)]
    is_by_row = isinstance(distribution.highest, str)
    counts = POSITIVE if is_by_row else (0.0, float(distribution.highest))
    ranges = [*(link.image for link in links), counts, *by_row]
    highest = len(links) + 1 + by_row.index(POSITIVE) if is_by_row else None
    rewrite = partial(stabilized, ranges, len(links), highest)

    def taken(rule: Any) -> Snapshot:
        name = f"The log-probability {distribution.name}"
        code = getattr(rule, "function", rule)
        return snapshot(name, rule, code, ((1.0,) * len(links), 1.0), row, rewrite)

    rule = taken(original(distribution.rule))
    log_zero = distribution.log_zero and taken(original(distribution.log_zero))
    findings = _findings(rule, log_zero or rule, ranges, len(links))
    return replace(distribution, links=links, rule=rule, log_zero=log_zero, findings=findings)


def _findings(
    rule: Snapshot, at_zero: Snapshot, ranges: Sequence[ValueRange], y_index: int
) -> TracedFacts:
    """Read `TracedFacts` off the graphs, given each input's range and the index of y among them."""
    assert rule.graph is not None
    assert at_zero.graph is not None
    known = dict(zip(at_zero.graph.inputs, ranges, strict=True))
    exact_zero = Ranges(known).keeps_digits(at_zero.graph.at({y_index: 0.0}))
    outputs = {rule.graph.output, at_zero.graph.output}
    nodes = [one for output in outputs for one in graphs.ordered(output)]
    recursive = any(map(graphs.has_open_loop, nodes))
    costly = recursive or any(one.op in _COSTLY for one in nodes)
    return TracedFacts(exact_zero, recursive, costly, any(one.op in INDEXING for one in nodes))
