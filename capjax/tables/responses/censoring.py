"""Counts whose top class is typed as text, such as "25+"."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing
from capjax.remedies import argument, setting
from capjax.tables.columns import plain
from capjax.tables.formulas import Columns, Side, split
from capjax.tables.frames import in_other_case
from capjax.tables.text.cells import tidy, to_number, top_class
from capjax.typing import Mask


def typed_top(response: Side, columns: Columns, kept: Mask) -> int | None:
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
    name = name if name in frame.columns else in_other_case(name, frame.columns) or ""
    if name not in frame.columns or pd.api.types.is_numeric_dtype(frame[name]):
        return False
    values = plain(frame[name])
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
