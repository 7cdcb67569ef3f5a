"""An event log, with a row for each sighting, as a capture history for each unit."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing, warn
from capjax.remedies import either
from capjax.tables.events.counting import Log, read_log
from capjax.tables.frames import describe_rows
from capjax.tables.text import dates
from capjax.tables.text.spellings import naturally, respelled

_MOST_LISTS = 1000


def capture_histories(
    events: object,
    unit: str | Sequence[str],
    occasion: str,
    *,
    order: Iterable[object] | None = None,
    covariates: str | Iterable[str] | None = None,
    varying: str = "error",
) -> pd.DataFrame:
    """Turn a log of (identifier, list) rows into a 0/1 column for each list.

    The result has a row for each unit, as that of `count_sightings` has, and `attrs["lists"]` names
    its lists in order. A list that is called by a number takes the column's name too, as `day3`.

    Args:
        events: A pandas or polars frame, or a dict of arrays, with a row for each sighting.
        unit: The column that identifies a unit, or several that do so together.
        occasion: The column that names the list or the occasion. Repeats on one count once.
        order: All the lists, including any that caught nobody. By default they are the column's
            categories, or else its values in ascending order: dates by time, and "t2" before "t10".
        covariates: As in `count_sightings`, and so is `varying`.

    >>> log = {"id": [7, 7, 8], "source": ["police", "clinic", "police"]}
    >>> cj.capture_histories(log, "id", "source")
        clinic  police
    id
    7        1       1
    8        0       1
    """
    if occasion is None:
        raise InputError("`occasion` must name the column that holds each sighting's list.")
    return histories_in(read_log(events, unit, occasion, covariates, varying), order)


def histories_in(log: Log, order: Iterable[object] | None) -> pd.DataFrame:
    """Return the frame of `capture_histories`."""
    seen = log.frame[log.occasion]
    distinct = seen.unique().tolist()
    given = None if order is None else respelled(order, distinct)
    if (count := len(distinct if given is None else given)) > _MOST_LISTS:
        raise InputError(
            f"Column {seen.name!r} has {count:,} different values. Name the column of lists, or "
            "group times into a few occasions."
        )
    lists = _in_order(seen) if given is None else pd.Index(given)
    names = [_name(value, str(seen.name)) for value in lists]
    if taken := [n for n in names if n in (*log.keys, *log.covariates) or names.count(n) > 1]:
        raise InputError(f"Two columns would be named {taken[0]!r}. Rename one, or that list.")
    place = lists.get_indexer(pd.Index(seen.to_numpy()))
    if (unknown := place < 0).any():
        raise InputError(
            f"{either('`order`', '--lists')} lacks "
            f"{listing(map(repr, seen[unknown].unique().tolist()))}, in "
            f"{describe_rows(seen.index, unknown)}. Add them, or leave those rows out."
        )
    index = log.groups.size().index
    indicators = np.zeros((len(index), len(names)), dtype=np.int64)
    indicators[log.groups.ngroup().to_numpy(), place] = 1
    units = log.with_covariates(pd.DataFrame(indicators, index, names))
    units.attrs["lists"] = names
    return units


def _in_order(seen: pd.Series) -> pd.Index:
    if isinstance(seen.dtype, pd.CategoricalDtype):
        levels = seen.cat.categories  # Nobody has chosen their order if it is the alphabet's.
        is_default = levels.inferred_type == "string" and levels.is_monotonic_increasing
        return pd.Index(_in_time(levels.tolist(), seen.name)) if is_default else levels
    distinct = pd.Index(seen.unique())
    if distinct.dtype.kind == "O":
        return pd.Index(_in_time(sorted(distinct, key=naturally), seen.name))
    distinct = distinct.sort_values()
    steps = np.diff(distinct) if distinct.dtype.kind in "iuf" else np.zeros(0)
    if 1 in steps and (gaps := np.flatnonzero(steps > 1)).size:
        warn(
            f"Column {seen.name!r} jumps from {distinct[gaps[0]]:g} to {distinct[gaps[0] + 1]:g}. "
            "If an occasion between caught nobody, give them all in "
            f"{either('`order=`', '--lists')}."
        )
    return distinct


def _in_time(values: list[object], column: object) -> list[object]:
    """Put dates in the order of time. Others keep their order, within the year they end in."""
    texts = list(map(str, values))
    orders = dates.readings(texts) or dates.readings_within_a_year(texts)
    if (ranks := dates.agreed_ranks(orders)) is not None:
        return [values[j] for j in np.argsort(ranks, kind="stable")]
    if orders or dates.look_like_dates(texts):
        fault = "the day could be the month" if orders else "not all of them can be read"
        raise InputError(
            f"Column {column!r} holds dates such as {listing(map(repr, texts), 3)}, whose order is "
            f"unclear, as {fault}. Write them as 2024-01-31, or give them in the order of time in "
            f"{either('`order=`', '--lists')}."
        )
    if all(re.fullmatch(r".*\D(19|20)\d\d", text) for text in texts):  # As in "Q4 2023".
        return sorted(values, key=lambda value: str(value)[-4:])
    return values


def _name(value: object, column: str) -> str:
    text = str(value).removesuffix(".0").removesuffix(" 00:00:00")
    return column + text if text[:1].isdigit() else text
