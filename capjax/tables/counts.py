"""Checks of a model's counts against its family, and of the arguments that the family takes."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from capjax.errors import InputError
from capjax.families import validation
from capjax.families.exponential import ExponentialFamily
from capjax.families.family import Family
from capjax.families.links import predictor_of
from capjax.families.options import configured, require_free
from capjax.families.support import Window
from capjax.families.tabulation import of_rows
from capjax.remedies import argument, setting
from capjax.tables import formulas as formula_text
from capjax.tables.frames import describe_rows, refuse_rows
from capjax.tables.model_frame import ModelFrame, Offsets
from capjax.typing import Index, Mask, PerRow

_EXAMINED = 8
_MEANS = np.array([0.25, 0.5])  # Any family allows these.
_SEEN = Window(1)


def check_arguments(
    family: Family, formulas: Mapping[str, str] | None, offset: Offsets, exposure: object
) -> None:
    """Refuse terms, offsets and an exposure that the family has no predictor for."""
    require_free(family, {} if formulas is None else formulas, "formulas")
    first = family.distribution.parameters[0]
    if offset is not None:
        require_free(family, offset if isinstance(offset, Mapping) else {first: offset}, "offset")
    if exposure is not None:
        require_free(family, {first: exposure}, "exposure")
        if (link := family.links[0]).exponent is not None:
            raise InputError(
                "The log of an exposure multiplies a rate only under a link such as log, but "
                f"{first} has the link {link.name}. Change the link, or give an "
                f"{argument('offset')}."
            )
        if isinstance(family, ExponentialFamily) and np.diff(predictor_of(link, _MEANS)) < 0:
            raise _backward_exposure(family)


def _backward_exposure(family: Family) -> InputError:
    first = family.parameters[0]
    return InputError(
        f"The log of an exposure is added to the predictor of {first}, but the mean of "
        f"{family.name} does not rise with that. Choose a family whose first parameter is a rate, "
        f"or write one that takes the time at risk as a row datum. If the mean falls with it, "
        f"minus the log of the time will do as {argument('offset')}."
    )


def free_formulas(
    family: Family, formula: str, formulas: Mapping[str, str] | None
) -> tuple[str, Mapping[str, str] | None]:
    """Move the next parameter's terms to the main formula, if the first parameter is fixed."""
    first = family.distribution.parameters[0]
    if first not in family.fixed:
        return formula, formulas
    response, terms = formula_text.split(formula)
    if terms not in ("0", "1"):
        raise InputError(
            f'The main formula is that of {first!r}, which is fixed. Write "{response} ~ 1", and '
            f"give other parameters their terms in {argument('formulas')}."
        )
    others = dict(formulas or {})
    terms = others.pop(family.parameters[0], "1").rpartition("~")[2]
    return f"{response} ~ {terms}", others


def censor(
    rows: ModelFrame, family: Family, window: Window, remedy: str = ""
) -> tuple[ModelFrame, Family]:
    """Check the counts against `window`, and gather those of the top class, typed or declared."""
    if rows.top_class is not None:
        if (family.censored_at or 0) > rows.top_class:
            raise InputError(
                f"The data say only '{rows.top_class} or more', so they cannot be censored at "
                f"{family.censored_at}. Leave {argument('censored_at')} out."
            )
        family = configured(family, censored_at=family.censored_at or rows.top_class)
    present = rows.weights > 0
    check_counts(rows.response, rows.y, rows.index, present, family.given(rows.row), window, remedy)
    return replace(rows, y=np.minimum(rows.y, family.censored_at or math.inf)), family


def examined(present: Mask) -> Index:
    """Return the positions of a few of these rows, spread over all of them."""
    found = np.flatnonzero(present)
    return found[np.linspace(0, len(found) - 1, _EXAMINED).astype(int)]


def check_family_on(rows: ModelFrame, family: Family, *, needs_unseen: bool) -> None:
    """Refuse a user's distribution that is no law of a count, or a law that an exposure lowers."""
    if rows.exposure is not None:
        first = of_rows(family.given(rows.row), examined(rows.weights > 0)[:1])
        if not validation.has_rising_mean(first):
            raise _backward_exposure(family)
    if family.distribution.trusted:
        return
    fitted = (rows.weights > 0) & family.fit_window.holds(rows.y)
    family = family.given(rows.row)
    some = examined(rows.weights > 0)[: _EXAMINED if family.reads else 2]
    validation.check_row_indexes(of_rows(family, np.flatnonzero(rows.weights > 0)))
    validation.check_zero(of_rows(family, some), len(some), needs_unseen=needs_unseen)
    validation.check_mass(of_rows(family, some), validation.at_start(family, len(some)))
    validation.check_reach(family, np.where(fitted, rows.y, 0.0))


def refuse_impossible(rows: ModelFrame, family: Family) -> None:
    """Refuse the counts that the family cannot give, after a fit that could not start."""
    fitted = np.flatnonzero((rows.weights > 0) & family.fit_window.holds(rows.y))
    bad = np.zeros(len(rows.y), dtype=bool)
    bad[fitted] = validation.impossible_counts(
        of_rows(family.given(rows.row), fitted), rows.y[fitted]
    )
    if bad.any():
        raise InputError(
            f"{family.distribution.root.name} gives no finite log-probability to the count "
            f"{rows.response!r} in {describe_rows(rows.index, bad, rows.y)}. Check those rows. If "
            "the formula overflows there, work with logs throughout, as with gammaln."
        )


def check_counts(
    name: str,
    y: PerRow,
    index: pd.Index,
    present: Mask,
    family: Family | None = None,
    window: Window = _SEEN,
    remedy: str = "",
) -> None:
    """Refuse counts that are not whole numbers that can occur, in the rows that count.

    The family has been given the data of the rows.
    """
    low = window.low
    high = np.minimum(
        window.high, family.distribution.support(family.row).high if family else math.inf
    )
    top = f"{high:g}" if np.ndim(high) == 0 else "the row's own limit"
    most = f"the most that {family.name if family else 'the model'} allows"
    if np.ndim(high):
        fault = f"The limit of {name!r}, {most}, is not a whole number"
        refuse_rows(index, (high != np.floor(high)) & present, fault, "Check the occasions.", high)
    quoted = name if name.isidentifier() or name.startswith(("`", "I(")) else f"`{name}`"
    meaning = "A count is the number of times that a unit was seen."
    subset = setting("subset", f"{quoted} > 0")
    unseen = f"Units that were never seen cannot be in the data: pass {subset}."
    for bad, what, usual in (
        (y < 0, "is negative", meaning),
        (y != np.floor(y), "is not a whole number", meaning),
        ((y == 0) & (low > 0), "is zero", unseen),
        (y < low, f"is below {low:g}", ""),
        (y > high, f"is above {top}, {most},", "Check the occasions."),
    ):
        refuse_rows(index, bad & present, f"The count {name!r} {what}", remedy or usual, y)
