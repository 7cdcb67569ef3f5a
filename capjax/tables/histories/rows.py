"""The validated rows of a study of several lists."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from capjax.errors import InputError
from capjax.remedies import setting
from capjax.tables.columns import Cleaned, Column
from capjax.tables.formulas import Side
from capjax.tables.frames import describe_rows
from capjax.tables.histories.codes import Histories, codes_of
from capjax.tables.histories.layouts import HistoryTable
from capjax.tables.merging import distinct_rows
from capjax.tables.rows import Rows, check_weights
from capjax.tables.selection import WEIGHTS, Condition, select
from capjax.tables.sources import ByRow
from capjax.typing import Array, Index


@dataclass(frozen=True, kw_only=True, eq=False)
class HistoryRows(Rows):
    """Each row holds at least one unit. A pattern is the rows that have the same covariates."""

    lists: tuple[str, ...]
    histories: Histories
    covariates: Mapping[str, Column]  # Those that the model reads.
    pattern: Index
    first_of_pattern: Index
    side: Side | None = None  # The terms of the model, if it is a formula.

    def counts(self) -> np.ndarray:
        """The units with each history but the empty one, in the order of `all_histories`."""
        return np.bincount(codes_of(self.histories) - 1, self.weights, 2 ** len(self.lists) - 1)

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
    weights = np.ones(len(table.frame)) if table.weights is None else table.weights.read(data)
    is_empty = (table.values == 0).all(axis=1)
    # A full table has a row for the unseen, with a count that is zero or missing.
    present = (weights != 0) & ~(is_empty & np.isnan(weights))
    if not present.any():
        raise InputError("All the weights are zero.")
    frame, kept, n_missing, columns, values = select(
        data, condition, covariates, {WEIGHTS: weights}, counts_units=True, among=present
    )
    table.check_values(kept)
    if (bad := is_empty & kept).any():
        raise InputError(
            "A history of all zeros cannot be observed, but is in "
            f"{describe_rows(table.frame.index, bad)}. Those units are on none of the lists named: "
            f"add their list, or leave them out with {setting('subset')}."
        )
    check_weights(values[WEIGHTS], frame.index, whole=True)
    keys = [pd.factorize(one)[0] if one.dtype.kind in "OM" else one for one in columns.values()]
    pattern, first = distinct_rows(keys, len(frame))
    return HistoryRows(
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
