"""Counts whose top class is typed as text, such as "25+"."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing
from capjax.remedies import argument, setting
from capjax.tables.formulas import Columns, Side, split
from capjax.tables.frames import in_other_case, plain
from capjax.tables.text import tidy, to_number, top_class
from capjax.typing import Mask


def typed_counts(response: Side, columns: Columns, kept: Mask) -> tuple[Columns, int | None]:
    """Such a response as numbers in the kept rows, by its name; and the least count of the class.

    A class that no kept row is in still shows how the counts were recorded.
    """
    for name in response.bare:
        if isinstance(values := columns[name], pd.Categorical):
            texts = [tidy(str(level)) for level in values.categories.tolist()]
            codes = values.codes[kept]
            used = [texts[code] for code in np.unique(codes[codes >= 0])]
            tops = _tops(used) or _tops(texts)
            exact = {text: to_number(text, ".") for text in used if text not in tops}
            if tops and None not in exact.values():
                top = _one_top(name, tops, exact)
                counts = np.array([exact.get(text, top) for text in texts], dtype=np.float64)
                return {name: np.append(counts, np.nan)[codes]}, top
    return {}, None


def _tops(texts: Iterable[str]) -> dict[str, int]:
    return {text: top for text in texts if (top := top_class(text)) is not None}


def has_top_class(formula: str, frame: pd.DataFrame) -> bool:
    """Whether the response of a formula is a column with a typed top class."""
    name = split(formula)[0].strip("`")
    name = name if name in frame.columns else in_other_case(name, frame.columns) or ""
    if name not in frame.columns or pd.api.types.is_numeric_dtype(frame[name]):
        return False
    values = plain(frame[name])
    levels = values.categories.tolist() if isinstance(values, pd.Categorical) else []
    return bool(_tops(tidy(str(level)) for level in levels))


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
