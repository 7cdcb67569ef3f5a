"""The rows of a study of several lists, from any of the layouts in which a table holds them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from capjax.errors import InputError, listing, warn
from capjax.remedies import argument, column_setting, either, reading, setting
from capjax.tables.columns import Cleaned, Column, numbers
from capjax.tables.designs import read_as_declared
from capjax.tables.formulas import Side
from capjax.tables.frames import FREQUENCIES, as_frame, column_name, describe_rows
from capjax.tables.gaps.stages import Outcomes, are_material, are_starved, leaving_out
from capjax.tables.histories.codes import Histories, codes_of
from capjax.tables.merging import distinct_rows
from capjax.tables.rows import WEIGHTS, Condition, ObservedRows, Rows, check_weights, select
from capjax.tables.sources import ByRow, Source
from capjax.tables.text.cells import Label
from capjax.typing import Array, Float, Index, Mask

Lists: TypeAlias = str | Iterable[str] | Mapping[str, Sequence[str]]
Weights: TypeAlias = ByRow | Sequence[str]

GROUP = "group"  # The column that tells apart several columns of counts.
_EXACT = 2**53  # A float holds the digits of a whole number below this.


class HistoryTable(NamedTuple):
    """A frame with a column for each list, whose values have not yet been checked."""

    frame: pd.DataFrame
    lists: tuple[str, ...]
    values: Float[np.ndarray, "rows lists"]  # NaN where a cell is no number.
    weights: Source | None
    text_column: str | None = None  # The column of history strings, if the lists came from one.

    @property
    def others(self) -> list[str]:
        """The columns that may be covariates."""
        taken = {*self.lists, self.text_column, *(self.weights.columns if self.weights else ())}
        return [name for name in self.frame if name not in taken]

    def check_values(self, rows: Mask) -> None:
        """Refuse anything but zeros and ones in these rows."""
        bad = ~np.isin(self.values, (0, 1)) & rows[:, None]
        if not bad.any():
            return
        at_fault = np.asarray(bad.any(axis=1))
        if self.text_column is None:
            names = np.array(self.lists)[bad.any(axis=0)].tolist()
            cells = self.frame[list(self.lists)].to_numpy(dtype=object)[bad]
            rule = "hold 0 or 1"
            remedy = "Write 1 for a unit on the list, and 0 for any other, also in blank cells."
        else:
            names = [self.text_column]
            cells = self.frame[self.text_column].to_numpy(dtype=object)[at_fault]
            rule = f"hold histories of {len(self.lists)} zeros and ones"
            remedy = f"Correct them. {_for_a_log()}"
        shown = ("a blank" if pd.isna(cell) else repr(cell) for cell in pd.unique(cells).tolist())
        raise InputError(
            f"{listing(map(repr, names))} must {rule}, and not {listing(shown, 3)}, as in "
            f"{describe_rows(self.frame.index, at_fault)}. {remedy}"
        )


def history_table(data: object, lists: Lists, weights: Weights) -> HistoryTable:
    """Read the arguments of `estimate_from_lists`."""
    frame = as_frame(data)
    if weights is None:
        weights = _declared_frequencies(frame)
    if isinstance(weights, list | tuple) and len(weights) == 1 and isinstance(weights[0], str):
        (weights,) = weights
    if isinstance(weights, list | tuple) and weights and all(isinstance(w, str) for w in weights):
        frame, weights = _stacked(frame, [column_name(name, frame.columns) for name in weights])
    source = None if weights is None else Source.of(frame, weights, "the weights")
    columns, names = _named(lists, frame)
    if len(columns) == 1:
        table = _from_strings(frame, columns[0], names, source)
    else:
        values = np.column_stack([_indicator(frame[name]) for name in columns])
        table = HistoryTable(frame, tuple(columns), values, source)
    if len(set(table.lists)) < max(len(table.lists), 2):
        raise InputError(
            f"{argument('lists')} must give at least two lists, each once, not "
            f"{listing(names or columns)}. For a single register with counts, use "
            f"{either('cj.estimate_popsize', 'capjax estimate')}."
        )
    if source and source.column in table.lists:
        raise InputError(f"{source.text!r} cannot be both a list and the weights.")
    return table


def _declared_frequencies(frame: pd.DataFrame) -> list[str] | None:
    """Return the columns that a file of MARK gives as frequencies, if the frame came from one."""
    names, are_certain = frame.attrs.get(FREQUENCIES, ((), True))
    names = [name for name in names if name in frame]
    if names and not are_certain:
        every = either(f"weights={names}", setting("weights", ",".join(names)))
        raise InputError(
            f"In a file of MARK without group labels, {listing(map(repr, names), 30)} may be the "
            f"frequencies of groups, or a frequency and covariates. Pass {every} for groups, or "
            f"{column_setting('weights', names[0])} if the others are covariates."
        )
    return names or None


def _named(lists: Lists, frame: pd.DataFrame) -> tuple[list[str], list[str] | None]:
    """Return the columns that hold the histories, and any names for the places of a string."""
    names = None
    if isinstance(lists, Mapping) and len(lists) == 1:
        (given,) = lists.values()
        names = list(map(str, given)) if types.is_list_like(given) else [str(given)]
    columns = list(lists) if types.is_list_like(lists) else [lists]
    if lists is None or not columns or (isinstance(lists, Mapping) and names is None):
        raise InputError(
            '`lists` must name a column for each list, as ["A", "B", "C"]; or one column of '
            'history strings, as "history" or {"history": ["A", "B", "C"]}.'
        )
    return [column_name(str(name), frame.columns) for name in columns], names


def _indicator(series: pd.Series) -> np.ndarray:
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=float, na_value=np.nan)
    codes, distinct = pd.factorize(series.to_numpy(dtype=object))
    cells = [cell.code if isinstance(cell, Label) else cell for cell in distinct]
    values = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(dtype=float)
    return np.append(values, np.nan)[codes]


def _from_strings(
    frame: pd.DataFrame, column: str, names: list[str] | None, weights: Source | None
) -> HistoryTable:
    texts = frame[column]
    if texts.dtype.kind in "biuf":
        texts = _with_leading_zeros(texts, len(names) if names else None)
    codes, distinct = pd.factorize(texts)
    distinct = ["".join(str(text).split()) for text in distinct]
    is_history = [bool(text) and set(text) <= {"0", "1"} for text in distinct]
    if not any(is_history):
        raise InputError(
            f'Column {column!r} holds no history such as "0110". Name a column for each list in '
            f"{argument('lists')}. {_for_a_log()}"
        )
    lengths = np.append(np.where(is_history, list(map(len, distinct)), 0), 0)
    usual = int(np.bincount(lengths[codes])[1:].argmax()) + 1
    names = names or [f"L{j + 1}" for j in range(usual)]
    if taken := [name for name in names if name in frame]:
        raise InputError(
            f"The data already have a column {taken[0]!r}. Give the lists other names, as in "
            + either(f'lists={{"{column}": ["A", "B", ...]}}.', f"--lists {column}=A,B,C.")
        )
    values = np.full((len(lengths), len(names)), np.nan)
    for row in np.flatnonzero(lengths == len(names)):
        values[row] = list(map(int, distinct[row]))
    values = values[codes]
    frame = frame.assign(**dict(zip(names, values.T, strict=True)))
    return HistoryTable(frame, tuple(names), values, weights, column)


def _with_leading_zeros(series: pd.Series, width: int | None) -> pd.Series:
    """Spell histories that were read as numbers. The longest shows how many zeros were lost."""
    if series.dtype.kind == "f" and (series.abs() >= _EXACT).any():
        raise InputError(
            f"The histories in {series.name!r} were read as numbers, and have lost digits. Read "
            f"them as text, {either('as cj.read_table does', 'with --text')}."
        )
    texts = series.astype(object).map(lambda v: str(v).removesuffix(".0"), na_action="ignore")
    if width is None and (width := int(texts.fillna("").str.len().max())) > 1:
        warn(
            f"The histories in {series.name!r} were read as numbers, so each was given leading "
            f"zeros up to {width} places, as the longest has. If there are more lists, read the "
            f"column as text, with {reading('text')}."
        )
    return texts.map(lambda text: text.zfill(width), na_action="ignore")


def _stacked(frame: pd.DataFrame, counts: list[str]) -> tuple[pd.DataFrame, str]:
    """Turn a column of counts for each group, as in MARK's files, into a row for each group."""
    if GROUP in frame or len(set(counts)) < len(counts):
        raise InputError(
            f"Several columns of counts become the levels of {GROUP!r}. Name each once, and rename "
            "any column that has that name already."
        )
    name = " + ".join(counts)
    rest = frame.drop(columns=counts)
    parts = [rest.assign(**{GROUP: c, name: numbers(frame, c, "The weights")}) for c in counts]
    stacked = pd.concat(parts)
    stacked[GROUP] = pd.Categorical(stacked[GROUP], counts)
    return stacked, name


def _for_a_log() -> str:
    return f"For a log of sightings, use {either('cj.capture_histories', '--id and --occasion')}."


@dataclass(frozen=True, kw_only=True, eq=False)
class HistoryRows(Rows):
    """The rows that hold units. Rows with the same covariates make up a pattern."""

    lists: tuple[str, ...]
    histories: Histories
    covariates: Mapping[str, Column]  # The columns that the model reads.
    pattern: Index
    first_of_pattern: Index
    side: Side | None = None  # The terms of the model, if it is a formula.

    def counts(self) -> np.ndarray:
        """Count the units with each history but the empty one, in the order of their codes."""
        histories = np.asarray(
            self.with_incomplete.outcome if self.with_incomplete else self.histories
        )
        return np.bincount(codes_of(histories) - 1, self.observed.weights, 2 ** len(self.lists) - 1)

    def responses(self) -> tuple[Array | None, ...]:
        return self.histories[:, np.argsort(self.lists)], self.weights

    def factors(self) -> list[str]:
        pairs = self.covariates.items()
        return [n for n, v in pairs if isinstance(v, pd.Categorical) or len(np.unique(v)) <= 2]


def history_rows(
    table: HistoryTable, covariates: Sequence[str], subset: ByRow, side: Side | None = None
) -> HistoryRows:
    """Return the rows that hold units."""
    data = Cleaned(table.frame)
    condition = Condition.of(subset, data)
    read_as_declared(data, [side] if side else [])
    weights = np.ones(len(table.frame)) if table.weights is None else table.weights.read(data)
    is_empty = (table.values == 0).all(axis=1)
    # A full table has a row for the unseen, with a count that is zero or missing.
    present = (weights != 0) & ~(is_empty & np.isnan(weights))
    if not present.any():
        raise InputError("All the weights are zero.")
    frame, kept, n_missing, columns, values, observed = select(
        data, condition, covariates, {WEIGHTS: weights}, counts_units=True, among=present
    )
    table.check_values(observed)
    if (bad := is_empty & observed).any():
        raise InputError(
            "A history of all zeros cannot be observed, but is in "
            f"{describe_rows(table.frame.index, bad)}. Those units are on none of the lists named: "
            f"add their list, or leave them out with {setting('subset')}."
        )
    check_weights(values[WEIGHTS], frame.index, whole=True)
    keys = [pd.factorize(one)[0] if one.dtype.kind in "OM" else one for one in columns.values()]
    pattern, first = distinct_rows(keys, len(frame))
    rows = HistoryRows(
        frame=frame,
        kept=kept,
        weights=values[WEIGHTS],
        is_frequency=True,
        n_missing=n_missing,
        has_weights=table.weights is not None,
        subset=condition.clauses,
        lists=table.lists,
        histories=table.values[kept] == 1,
        covariates=columns,
        pattern=pattern,
        first_of_pattern=first,
        side=side,
    )
    if not n_missing:
        return rows
    read = {name: data[name] for name in covariates}
    found = ObservedRows.of(rows, data, observed, weights, table.values[observed] == 1, read)
    return replace(rows, with_incomplete=found)


def with_gaps(rows: HistoryRows) -> HistoryRows:
    """Weight the complete rows to match all in their histories. Rare ones join their neighbours."""
    observed = rows.with_incomplete
    if observed is None:
        return rows
    histories, n_lists = observed.outcome, observed.outcome.sum(axis=1)
    kind, first = distinct_rows(list(histories.T), len(histories))
    units = np.bincount(kind, observed.weights)
    donors = np.bincount(kind, observed.weights * observed.complete)
    if (bad := are_starved(donors, units - donors) & are_material(units, units.sum())).any():
        names, lists = observed.lacking(bad[kind]), np.array(rows.lists)
        places = listing(f"on {' and '.join(lists[one])} alone" for one in histories[first[bad]])
        raise InputError(
            f"The gaps in {listing(map(repr, names))} leave N undetermined. Next to no unit "
            f"{places} is complete, and units on other lists cannot stand for those. "
            + leaving_out(names)
        )
    rank = np.argsort(np.lexsort([*histories[first].T, n_lists[first]]))[kind]
    return rows.calibrated(Outcomes(rank, "the history", is_lowest=n_lists == 1))
