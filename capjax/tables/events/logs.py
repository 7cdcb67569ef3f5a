"""An event log, with a row for each sighting, as a count or a capture history for each unit."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy

from capjax.errors import InputError, choose, listing, warn
from capjax.remedies import argument, either, setting
from capjax.tables.columns import tidied
from capjax.tables.events.identifiers import (
    check_identifiers,
    check_retyped,
    one_spelling,
    placeholders,
)
from capjax.tables.frames import as_frame, code_notes, column_name, describe_rows, note_codes
from capjax.tables.text import dates
from capjax.tables.text.spellings import naturally, respelled

_MOST_LISTS = 1000


def count_sightings(
    events: Any,
    unit: str | Sequence[str],
    *,
    occasion: str | None = None,
    covariates: str | Iterable[str] | None = None,
    varying: str = "error",
    name: str = "count",
) -> pd.DataFrame:
    """Count how often each unit appears in a log of sightings, for `estimate_popsize`.

    The result is indexed by the identifier, in order of first appearance. A covariate that is
    missing in some of a unit's rows is taken from the others. Sightings whose identifier is
    missing, or is a placeholder such as "?", are left out with a warning. Spaces in identifiers do
    not matter. Those that differ only in case or leading zeros are refused, unless the column is a
    category.

    Args:
        events: A pandas or polars frame, or a dict of arrays, with a row for each sighting.
        unit: The column that identifies a unit, or several that do so together.
        occasion: A column such as the day. Sightings of a unit on one occasion then count once.
        covariates: The columns to carry over. None takes those with one value for each unit, or
            all of them if `varying` says which value to take.
        varying: What to do where a unit has several values of a covariate: "error", or take the
            "first" or the "last" in the order of the rows.
        name: The name of the column of counts.

    >>> log = {"tag": ["a", "b", "a"], "day": [1, 1, 2], "sex": ["f", "m", "f"]}
    >>> cj.count_sightings(log, "tag")
         count sex
    tag
    a        2   f
    b        1   m
    """
    return read_log(events, unit, occasion, covariates, varying).counts(name)


class Log(NamedTuple):
    """The sightings that have an identifier and an occasion, grouped by unit."""

    frame: pd.DataFrame
    groups: DataFrameGroupBy
    keys: list[str]
    occasion: str | None
    covariates: list[str]
    are_named: bool  # Whether the user chose the covariates.
    varying: str

    def with_covariates(self, units: pd.DataFrame) -> pd.DataFrame:
        """Add each unit's covariates to a frame that has a row for each unit."""
        unit = self.groups.ngroup().to_numpy()
        for covariate in self.covariates:
            values = self.frame[covariate]
            several = values.groupby(unit).nunique().to_numpy() > 1
            if several.any():
                values = tidied(values).astype(values.dtype)  # It may be a spelling, or a gap.
                several = values.groupby(unit).nunique().to_numpy() > 1
            if self.varying == "error" and several.any():
                self._report_varying(covariate, several)
            else:
                by_unit = values.groupby(unit)
                taken = by_unit.last() if self.varying == "last" else by_unit.first()
                units[covariate] = taken.set_axis(units.index)
        notes = code_notes(self.frame).items()
        note_codes(units, {name: why for name, why in notes if name in self.covariates})
        return units

    def _report_varying(self, covariate: str, several: np.ndarray) -> None:
        """Report a covariate that varies, unless it does so for most units, as a date does."""
        sizes = self.groups.size()
        rows = describe_rows(self.frame.index, several[self.groups.ngroup().to_numpy()])
        message = (
            f"Column {covariate!r} has more than one value for a unit, in {rows}. Correct it, or "
            f'take the "first" or the "last" with {setting("varying")}.'
        )
        who = f"The units are {listing(sizes.index[several])}."
        if self.are_named:
            raise InputError(f"{message} {who}")
        if 2 * several.sum() < (sizes > 1).sum():
            warn(f"{message} It was left out.", cells=who)

    def by_first_row(self, units: pd.DataFrame) -> pd.DataFrame:
        """Label each unit by the row of its first sighting, so that no message names it."""
        return units.set_axis(self.groups.head(1).index)

    def counts(self, name: str) -> pd.DataFrame:
        """Return the frame of `count_sightings`."""
        if name in self.covariates or name in self.keys:
            raise InputError(
                f"The log already has a column {name!r}. Give the counts another name with "
                "`name=`. If its rows are already units, it needs no counting."
            )
        groups = self.groups
        counts = groups.size() if self.occasion is None else groups[self.occasion].nunique()
        return self.with_covariates(counts.to_frame(name))


def read_log(
    events: object,
    unit: str | Sequence[str],
    occasion: str | None,
    covariates: str | Iterable[str] | None,
    varying: str,
) -> Log:
    """Read the arguments of `count_sightings`."""
    varying = choose(f"rule for {argument('varying')}", varying, ("error", "first", "last"))
    frame = as_frame(events)
    known = dict.fromkeys([*frame.columns, *filter(None, frame.index.names)])
    keys = _columns(unit, known)
    if not keys:
        raise InputError("`unit` must name the column that identifies a unit.")
    occasion = None if occasion is None else column_name(occasion, known)
    roles = keys if occasion is None else [*keys, occasion]
    others = [c for c in frame if c not in roles]
    chosen = others if covariates is None else _columns(covariates, known)
    frame = frame.reset_index([c for c in dict.fromkeys([*roles, *chosen]) if c not in frame])
    frame = _identified(frame, roles, keys)
    groups = frame.groupby([frame[key] for key in keys], sort=False, observed=True)
    return Log(frame, groups, keys, occasion, chosen, covariates is not None, varying)


def _columns(given: Any, known: Collection[str]) -> list[str]:
    names = given if pd.api.types.is_list_like(given) else [given]
    return [column_name(name, known) for name in names]


def _identified(frame: pd.DataFrame, roles: list[str], keys: list[str]) -> pd.DataFrame:
    """Return the rows that have an identifier and an occasion, each in one spelling."""
    unknown = np.zeros(len(frame), dtype=bool)
    frame = frame.copy(deep=False)
    for role in roles:
        frame[role] = one_spelling(frame[role]) if role in keys else _occasions(frame[role])
        codes, distinct = pd.factorize(frame[role])
        texts = distinct.tolist() if distinct.dtype.kind == "O" else []
        blank = [code for code, text in enumerate(texts) if not str(text).strip()]
        unknown |= np.isin(codes, [-1, *blank])
    lacking = " or ".join(map(repr, roles))
    if unknown.all():
        raise InputError(f"Every sighting lacks {lacking}.")
    if unknown.any():
        warn(f"Left out the sightings without {lacking}, in {describe_rows(frame.index, unknown)}.")
    frame = frame[~unknown]
    if len(keys) == 1:  # In one of several columns, "none" may well tell units apart.
        frame = _without_placeholders(frame, keys[0])
    for key in keys:
        check_identifiers(frame[key], alone=len(keys) == 1)
    return frame


def _occasions(seen: pd.Series) -> pd.Series:
    """Return one spelling of each list or date, as for the levels of a factor."""
    if seen.dtype.kind != "O" or isinstance(seen.dtype, pd.CategoricalDtype):
        return seen
    seen = tidied(one_spelling(seen), literal=True)
    if isinstance(seen.dtype, pd.CategoricalDtype):
        check_retyped(seen.name, list(filter(None, seen.cat.categories)), "occasions")
    return seen.astype(object)


def _without_placeholders(frame: pd.DataFrame, key: str) -> pd.DataFrame:
    if not (marks := placeholders(frame[key])):
        return frame
    unknown = frame[key].isin(marks).to_numpy()
    if unknown.all():
        raise InputError(f"Every sighting lacks {key!r}.")
    warn(
        f"Left out the sightings whose {key!r} is {listing(map(repr, marks))}, taking that for no "
        f"identifier, in {describe_rows(frame.index, unknown)}. If it is one unit, rename it."
    )
    return frame[~unknown]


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
