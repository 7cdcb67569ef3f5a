"""The left side of a formula: numbers, counts with a top class, or successes and failures."""

import ast
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing
from capjax.remedies import argument, setting
from capjax.tables.columns import as_numbers, numerals, plain
from capjax.tables.designs import build_numbers
from capjax.tables.formulas import NamedColumns, Side, parse_values, split
from capjax.tables.formulas.syntax import read
from capjax.tables.frames import in_other_case, refuse_rows
from capjax.tables.text.cells import tidy, to_number, top_class
from capjax.typing import Mask, PerRow


def response_side(text: str, columns: Collection[str], *, may_be_pair: bool = False) -> Side:
    """Parse a response. R adds up `a + b`, where others fit two responses, so that is refused."""
    tree = read(text)
    is_sum = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add)
    if is_sum or not (side := parse_values(text, columns, may_be_pair=may_be_pair)).columns:
        raise InputError(
            f"The response {text!r} must be one column of numbers. Put a sum in I(...)."
        )
    return side


def read_response(
    side: Side, text: str, columns: NamedColumns, index: pd.Index, top: int | None = None
) -> tuple[PerRow, PerRow | None]:
    """Return the response and None; or for a pair, the share of successes and the trials.

    Counts may be held as a factor. A level such as "25+" stands for `top`, if that is given.
    """
    columns = {name: columns[name] for name in side.columns}
    for name, values in columns.items():
        if name in side.bare and top is not None:
            columns[name] = censored_counts(values, top)
        elif name in side.bare:
            columns[name] = as_numbers(values, f"The response {name!r}")
        elif isinstance(values, pd.Categorical) and name not in side.compared:
            columns[name] = values if (found := numerals(values)) is None else found
    matrix = build_numbers(side, columns, index)[1]
    if len(matrix) == 1:
        return matrix[0], None
    for (label,), counts in zip(side.terms, matrix, strict=True):
        fault = f"In {text!r}, {label!r} is negative"
        remedy = "Give the successes, and then the failures."
        refuse_rows(index, counts < 0, fault, remedy, counts)
    trials = matrix.sum(axis=0)
    if not trials.any():
        raise InputError(f"In {text!r}, no row has a success or a failure.")
    return matrix[0] / np.where(trials > 0, trials, 1.0), trials


def typed_top(response: Side, columns: NamedColumns, kept: Mask) -> int | None:
    """Return the least count of the response's top class, if it has one and else only numbers.

    A class that no kept row is in still shows how the counts were recorded.
    """
    for name in response.bare:
        if isinstance(values := columns[name], pd.Categorical):
            used = _texts(values[kept].remove_unused_categories())
            tops = _tops(used) or _tops(_texts(values))
            exact = {text: to_number(text, ".") for text in used if text not in tops}
            if tops and None not in exact.values():
                return _one_top(name, tops, exact)
    return None


def censored_counts(values: pd.Categorical, top: int) -> np.ndarray:
    """Return the counts, with `top` for the top class."""
    counts = [top if top_class(text) else to_number(text, ".") for text in _texts(values)]
    return np.array([*counts, None], dtype=np.float64)[values.codes]


def _texts(values: pd.Categorical) -> list[str]:
    return [tidy(str(level)) for level in values.categories.tolist()]


def _tops(texts: Iterable[str]) -> dict[str, int]:
    return {text: top for text in texts if (top := top_class(text)) is not None}


def has_top_class(formula: str, frame: pd.DataFrame) -> bool:
    """Say whether the response of a formula is a column with a typed top class."""
    name = split(formula)[0].strip("`")
    found = name if name in frame.columns else in_other_case(name, frame.columns)
    if found is None or pd.api.types.is_numeric_dtype(frame[found]):
        return False
    values = plain(frame[found])
    return isinstance(values, pd.Categorical) and bool(_tops(_texts(values)))


def _one_top(name: str, tops: dict[str, int], exact: dict) -> int:
    top = min(tops.values())
    labels = listing(map(repr, tops))
    if max(tops.values()) > top:
        raise InputError(
            f"The count {name!r} has the top classes {labels}, but a fit takes one. Give all "
            f"of them as numbers, and pass {setting('censored_at', top)}."
        )
    if overlapping := [text for text, count in exact.items() if count >= top]:
        raise InputError(
            f"The count {name!r} has the class {labels} and also {listing(overlapping)}, so it is "
            "not clear where that class begins. Give it as a number, and say so with "
            f"{argument('censored_at')}."
        )
    return top
