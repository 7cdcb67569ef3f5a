"""Counts whose top class is typed as text, such as "25+"."""

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing
from capjax.tables.designs import Columns
from capjax.tables.formulas import Side, split
from capjax.tables.frames import plain
from capjax.tables.text import tidy, to_number, top_class


def with_top_class(response: Side, columns: Columns) -> tuple[Columns, int | None]:
    """The columns with such a response as numbers, and the count at which it is censored."""
    for name in response.bare:
        if isinstance(values := columns[name], pd.Categorical):
            texts = [tidy(str(level)) for level in values.categories.tolist()]
            tops = {text: top for text in texts if (top := top_class(text)) is not None}
            exact = {text: to_number(text, ".") for text in texts if text not in tops}
            if tops and None not in exact.values():
                top = _one_top(name, tops, exact)
                counts = np.array([exact.get(text, top) for text in texts], dtype=np.float64)
                return {**columns, name: np.append(counts, np.nan)[values.codes]}, top
    return columns, None


def has_top_class(formula: str, frame: pd.DataFrame) -> bool:
    """Whether the response of a formula is a column with a typed top class."""
    name = split(formula)[0].strip("`")
    if name not in frame.columns or pd.api.types.is_numeric_dtype(frame[name]):
        return False
    values = plain(frame[name])
    levels = values.categories.tolist() if isinstance(values, pd.Categorical) else []
    return any(top_class(tidy(str(level))) is not None for level in levels)


def _one_top(name: str, tops: dict[str, int], exact: dict) -> int:
    top = min(tops.values())
    labels = listing(map(repr, tops))
    if max(tops.values()) > top:
        raise InputError(
            f"The count {name!r} has the top classes {labels}, but a fit takes one. Give all "
            f"of them as numbers, and pass censored_at={top}."
        )
    if overlapping := [text for text, count in exact.items() if count >= top]:
        raise InputError(
            f"The count {name!r} has the class {labels} and also {listing(overlapping)}, so it is "
            "not clear where that class begins. Give it as a number, and say so with `censored_at`."
        )
    return top
