"""The validated rows of a study of several lists."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from capjax.errors import InputError
from capjax.remedies import column_setting, setting
from capjax.tables.formulas import Column
from capjax.tables.frames import describe_rows, plain
from capjax.tables.histories.codes import Histories, codes_of
from capjax.tables.histories.layouts import HistoryTable
from capjax.tables.merging import distinct_rows
from capjax.tables.model_frame import kept_values
from capjax.tables.rows import Rows, check_weights, complete_rows, selected_rows
from capjax.tables.slips.frequencies import may_be_table, may_hold_frequencies, names_frequencies
from capjax.tables.sources import ByRow
from capjax.typing import Array, Index

_WEIGHTS = "the weights"
_FIRST_OF_MARK = "column_2"  # As `read_table` names it.
_MEASURES = ("weight", "size", "len")  # Beside repeated histories, these describe an animal.


@dataclass(frozen=True, kw_only=True, eq=False)
class HistoryRows(Rows):
    """Each row holds at least one unit. A pattern is the rows that have the same covariates."""

    lists: tuple[str, ...]
    histories: Histories
    covariates: Mapping[str, Column]  # Those that the model reads.
    pattern: Index
    first_of_pattern: Index

    def counts(self) -> np.ndarray:
        """The units with each history but the empty one, in the order of `all_histories`."""
        return np.bincount(codes_of(self.histories) - 1, self.weights, 2 ** len(self.lists) - 1)

    def responses(self) -> tuple[Array | None, ...]:
        return self.histories[:, np.argsort(self.lists)], self.weights

    def factors(self) -> list[str]:
        pairs = self.covariates.items()
        return [n for n, v in pairs if isinstance(v, pd.Categorical) or len(np.unique(v)) <= 2]


def history_rows(
    table: HistoryTable, covariates: Sequence[str], subset: ByRow, dropped_means: str
) -> HistoryRows:
    """The rows that hold units. `dropped_means` is as for `complete_rows`."""
    frame = table.frame
    weights = np.ones(len(frame)) if table.weights is None else table.weights.values
    assert weights is not None
    is_empty = (table.values == 0).all(axis=1)
    # A full table has a row for the unseen, with a count that is zero or missing.
    selected = selected_rows(frame, subset) & (weights != 0) & ~(is_empty & np.isnan(weights))
    if not selected.any():
        raise InputError("All the weights are zero.")
    table.check_values(selected)
    if (bad := is_empty & selected).any():
        raise InputError(
            "A history of all zeros cannot be observed, but is in "
            f"{describe_rows(frame.index, bad)}. Those units are on none of the lists named: add "
            f"their list, or leave them out with {setting('subset')}."
        )
    columns = {name: plain(frame[name]) for name in covariates}
    kept, n_missing = complete_rows(frame, selected, {**columns, _WEIGHTS: weights}, dropped_means)
    check_weights(weights[kept], frame.index[kept], whole=True)
    columns = {name: kept_values(values, kept) for name, values in columns.items()}
    keys = [getattr(values, "codes", values) for values in columns.values()]
    pattern, first = distinct_rows(keys, int(kept.sum()))
    return HistoryRows(
        frame=frame[kept],
        kept=kept,
        weights=np.array(weights[kept]),
        is_frequency=True,
        n_missing=n_missing,
        lists=table.lists,
        histories=table.values[kept] == 1,
        covariates=columns,
        pattern=pattern,
        first_of_pattern=first,
    )


def unused_counts(table: HistoryTable, rows: HistoryRows) -> Iterator[str]:
    """Units often share a history. The rows of a table of counts do not, within a group."""
    count = len(rows.frame)
    if table.weights is not None or not may_be_table(rows.frame):
        return
    are_distinct = len(distinct_rows(list(rows.histories.T), count)[1]) == count
    is_whole_table = are_distinct and count >= 2 ** (len(rows.lists) - 1)
    unread = (table.frame[name] for name in table.others if name not in rows.covariates)
    names = [str(series.name) for series in unread if may_hold_frequencies(series)]
    named = [name for name in names if names_frequencies(name) or name == _FIRST_OF_MARK]
    named = [name for name in named if are_distinct or name.casefold() not in _MEASURES]
    if likely := named or names * is_whole_table:
        yield (
            f"The data look like a table of counts, but each of the {count:,} rows was taken for "
            f"one unit. If {likely[0]!r} holds the numbers of units, pass "
            f"{column_setting('weights', likely[0])}."
        )
