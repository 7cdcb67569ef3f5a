"""An event log, with a row for each sighting, as a capture history for each unit."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing, warn
from capjax.remedies import either
from capjax.tables.events.counting import read_log
from capjax.tables.frames import describe_rows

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
            categories, or else its values in ascending order, with "t2" before "t10".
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
    log = read_log(events, unit, occasion, covariates, varying)
    seen = log.frame[log.occasion]
    lists = _in_order(seen) if order is None else pd.Index(list(order))
    if len(lists) > _MOST_LISTS:
        raise InputError(
            f"Column {seen.name!r} has {len(lists):,} different values. Name the column of lists, "
            "or group times into a few occasions."
        )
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
        return seen.cat.categories
    distinct = pd.Index(seen.unique())
    if distinct.dtype.kind == "O":
        return pd.Index(sorted(distinct, key=_naturally))
    distinct = distinct.sort_values()
    steps = np.diff(distinct) if distinct.dtype.kind in "iuf" else np.zeros(0)
    if 1 in steps and (gaps := np.flatnonzero(steps > 1)).size:
        warn(
            f"Column {seen.name!r} jumps from {distinct[gaps[0]]:g} to {distinct[gaps[0] + 1]:g}. "
            "If an occasion between caught nobody, give them all in "
            f"{either('`order=`', '--lists')}."
        )
    return distinct


def _naturally(value: object) -> list[str | int]:
    parts = re.split(r"(\d+)", str(value).casefold())
    return [int(part) if j % 2 else part for j, part in enumerate(parts)]


def _name(value: object, column: str) -> str:
    text = str(value).removesuffix(".0").removesuffix(" 00:00:00")
    return column + text if text[:1].isdigit() else text
