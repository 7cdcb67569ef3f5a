"""The numbers that come with each row but are no terms: weights, offsets, exposures, row data."""

import re
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from capjax.errors import InputError, suggestion
from capjax.remedies import setting
from capjax.tables.columns import Cleaned, as_numbers, numbers, plain
from capjax.tables.formulas import Expression, Side, evaluate, parse_values
from capjax.tables.frames import column_name, in_other_case, refuse_rows
from capjax.typing import PerRow

ByRow: TypeAlias = str | ArrayLike | pd.Series | None  # A column name, or a value for each row.

_EXPRESSION = re.compile(r"[-+*/^(`%\[]|^[\d.]+$")


class Source(NamedTuple):
    """An argument that gives each row a number: an array, a column or an expression."""

    what: str
    given: object
    column: str | None = None
    side: Side | None = None  # Of an expression, which has been checked but not run.

    @classmethod
    def of(cls, frame: pd.DataFrame, source: object, what: str) -> "Source":
        """Read an argument. A column of that name comes before an expression."""
        what = what[0].upper() + what[1:]
        if not isinstance(source, str):
            return cls(what, source)
        if _EXPRESSION.search(source) and not _is_column(source, frame):
            return cls(what, source, side=parse_values(source, frame.columns))
        return cls(what, source, column_name(source, frame.columns))

    @property
    def text(self) -> str | None:
        """The column's name or the expression, by which new data can give the values."""
        return str(self.given) if self.side else self.column

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the data that the argument reads."""
        return self.side.columns if self.side else (self.column,) if self.column else ()

    def read(self, data: Cleaned) -> PerRow:
        """Return the argument's value in every row of the data, which is NaN in a gap."""
        if self.column:
            return as_numbers(data[self.column], f"{self.what} (column {self.column!r})")
        if self.side is None:
            return numbers(data.frame, self.given, self.what)
        (tree,) = self.side.expressions.values() or [None]
        if tree is None:  # A name in backticks.
            return as_numbers(data[self.columns[0]], self.what)
        return as_numbers(plain(evaluate(Expression(tree, self.columns), data)), self.what)


def _is_column(name: str, frame: pd.DataFrame) -> bool:
    return name in frame.columns or in_other_case(name, frame.columns) is not None


def row_columns(frame: pd.DataFrame, sources: Mapping[str, object]) -> Mapping[str, object]:
    """Return the sources of a family's row data, and refuse any that names no column."""
    for name, source in sources.items():
        if source is None or (isinstance(source, str) and not _is_column(source, frame)):
            raise InputError(
                f"The family reads each row's {name}, but the data have no column {source!r}. "
                f"{suggestion(source, frame.columns)} Name one with "
                f"{setting('columns', {name: ...})}."
            )
    return sources


def check_exposure(exposure: PerRow, index: pd.Index) -> None:
    """Refuse an exposure that has no log."""
    bad = ~((exposure > 0) & (exposure < np.inf))
    fault = "The exposure must be positive and finite, but is not"
    refuse_rows(index, bad, fault, "Give the time at risk itself, and not its log.", exposure)
