"""What a fit's arguments do to its family: row data, held parameters, a cut-off and censoring."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import jax
import numpy as np

from capjax.errors import InputError, listing, suggestion, whole_number
from capjax.families.distribution import Distribution
from capjax.families.family import Family
from capjax.families.links import Link
from capjax.families.support import Window
from capjax.remedies import argument, either

MOST_TERMS = 10_000  # Every unit's likelihood sums over the counts up to a cut-off or a top class.


def configured(
    family: Family,
    columns: Mapping[str, object] | None = None,
    fixed: Mapping[str, float] | None = None,
    max_count: int | None = None,
    censored_at: int | None = None,
) -> Family:
    """Apply these arguments of `estimate_popsize` to a family."""
    if columns is not None:
        family = replace(family, distribution=_with_columns(family.distribution, columns))
    if fixed is not None:
        family = _with_fixed(family, fixed)
    if max_count is not None:
        family = _with_cut_off(family, max_count)
    if censored_at is not None:
        family = replace(family, censored_at=_top("censored_at", censored_at, family))
    if family.censored_at is not None:
        ends = [w.high for w in (family.fit_window, family.counting_window) if w.high < math.inf]
        if max(ends, default=0) >= family.censored_at:
            raise InputError(
                f"{family.name} needs exact counts up to {max(ends):g}, but they are censored at "
                f"{family.censored_at}. Choose a {argument('max_count')} below that, or a "
                "family without one."
            )
    return family


def row_sources(family: Family, columns: Mapping[str, object] | None) -> dict[str, object]:
    """Give each row datum its column name or values; by default, the column of its own name."""
    given = {**dict(family.distribution.columns), **(columns or {})}
    return {name: given.get(name, name) for name in family.reads}


def require_free(family: Family, given: Mapping[str, object], what: str) -> None:
    """Refuse a per-parameter argument that names anything but a parameter with a predictor."""
    family.distribution.require_parameters(given, what)
    if held := [name for name in given if name in family.fixed]:
        raise InputError(
            f"{held[0]!r} is fixed, so it has no predictor. Leave it out of {argument(what)}."
        )


def _with_columns(distribution: Distribution, columns: Mapping[str, object]) -> Distribution:
    known = distribution.reads
    if not isinstance(columns, Mapping):
        example = next(iter(known), "occasions")
        raise InputError(
            f"`columns` must be a dict, such as {{{example!r}: 'T'}}, not {columns!r}."
        )
    for name in columns:
        if name not in known:
            none = "They are keyword-only arguments without a default: def f(y, p, *, T)."
            raise InputError(
                f"{argument('columns')} names {name!r}, which is no row datum of "
                f"{distribution.name}. " + (suggestion(name, known) if known else none)
            )
    named = {name: source for name, source in columns.items() if isinstance(source, str)}
    return replace(distribution, columns=tuple((dict(distribution.columns) | named).items()))


def _with_fixed(family: Family, fixed: Mapping[str, float]) -> Family:
    distribution = family.distribution
    distribution.require_parameters(fixed, "fixed")
    links = dict(zip(distribution.parameters, distribution.links, strict=True))
    values = {name: _held_value(name, value, links[name]) for name, value in fixed.items()}
    family = replace(family, fixed={**family.fixed, **values})
    if not family.parameters:
        at_values = "For N at given values, fit it and call popsize_for(params=...)."
        raise InputError(
            f"{argument('fixed')} holds {listing(family.fixed)}, which leaves {family.name} "
            f"nothing to estimate. {either(at_values, 'Leave a parameter free.')}"
        )
    return family


def _held_value(name: str, value: object, link: Link) -> np.ndarray:
    """Check a fixed value. At an end of its range, hold it as near as the link's bounds allow."""
    low, high = link.image
    if not (isinstance(value, Real) and low <= float(value) <= high and math.isfinite(value)):
        raise InputError(
            f"{argument('fixed')} must give {name} a finite number from {low:g} to {high:g}, on "
            f"its own scale and not on that of the link; {value!r} is not. For a value that "
            'differs by row, give it the formula "~ 0" and an offset.'
        )
    held = float(value)
    if held in link.image and np.isfinite(link.bounds).all():
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            ends = [float(link(np.array(eta))) for eta in link.bounds]
        held = min(max(held, min(ends)), max(ends))
    return np.float64(held)  # type: ignore[return-value]


def _with_cut_off(family: Family, max_count: int) -> Family:
    top = _top("max_count", max_count, family)
    fit, counting = (
        Window(w.low, min(w.high, top)) for w in (family.fit_window, family.counting_window)
    )
    if (fit, counting) == (family.fit_window, family.counting_window):
        return family
    return replace(family, fit_window=fit, counting_window=counting, max_count=top)


def _top(name: str, value: object, family: Family) -> int:
    """Check a cut-off or a top class, which must leave at least two classes of counts."""
    what = f"For {family.name}, {argument(name)}"
    return whole_number(what, value, family.fit_window.low + 1, MOST_TERMS)
