"""Slips that leave a table valid but make N wrong.

Each check asks how often clean data would look like this. If that is all but never, it refuses the
data, and says how to declare that they are meant. If it is merely seldom, it returns a warning.
"""

from capjax.families.support import Window
from capjax.tables.histories.codes import codes_of
from capjax.tables.histories.rows import HistoryRows, HistoryTable
from capjax.tables.model_frame import ModelFrame
from capjax.tables.slips.codes import bounded_by_subset, check_codes, check_wild_counts
from capjax.tables.slips.frequencies import (
    check_running_sums,
    check_swapped,
    check_unweighted_counts,
    check_unweighted_histories,
)
from capjax.tables.slips.totals import check_totals

__all__ = ["check_covariates", "check_histories", "check_units"]


def check_units(rows: ModelFrame, fitted: Window, *, has_top: bool) -> list[str]:
    """Check a register, whose counts in the window `fitted` enter the likelihood.

    `has_top` says that the user gave a cut-off or a top class, and so knows the largest counts.
    """
    check_running_sums(rows, rows.y, rows.weight_column)
    check_swapped(rows)
    doubts = check_unweighted_counts(rows)
    factors = [name for design in rows.designs.values() for name in design.levels]
    roles = (rows.weight_column, *rows.response_side.columns)
    doubts += check_totals(rows, rows.y, factors, ignored=roles)
    check_covariates(rows)
    is_meant = has_top or rows.response_side.vouched
    return doubts if is_meant else [*doubts, *check_wild_counts(rows, fitted)]


def check_covariates(rows: ModelFrame) -> None:
    """Check the columns that a formula, an offset, an exposure or the subset reads as numbers."""
    sides = [design.side for design in (*rows.designs.values(), *rows.computed.values())]
    bounded = bounded_by_subset(rows, but=(rows.weight_column, *rows.response_side.columns))
    check_codes(rows, sides, [rows.exposure_column, *rows.offset_columns.values(), *bounded])


def check_histories(table: HistoryTable, rows: HistoryRows) -> list[str]:
    """Check a study of several lists."""
    outcome = codes_of(rows.histories[:, :62])  # More lists would overflow, and tell no more.
    weights = table.weights and table.weights.column
    check_running_sums(rows, outcome, weights)
    doubts = check_unweighted_histories(table, rows, outcome)
    factors = rows.factors()
    doubts += check_totals(
        rows, outcome, factors, ignored=(weights, table.text_column, *rows.lists)
    )
    check_codes(rows, [rows.side] if rows.side else [], bounded_by_subset(rows, but=[weights]))
    return doubts
