"""The numbers that come with each row but are no terms: weights, offsets, exposures, row data."""

import re
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from capjax.errors import InputError, suggestion
from capjax.remedies import setting
from capjax.tables.designs import Draft, FormulaDesign
from capjax.tables.formulas import Columns, Side, parse_values
from capjax.tables.frames import column_name, describe_rows, in_other_case, numbers
from capjax.typing import PerRow

ByRow: TypeAlias = str | ArrayLike | pd.Series | None  # A column name, or a value for each row.

_OPERATOR = re.compile(r"[-+*/^(`%]")


class Source(NamedTuple):
    """An array or a column, with its `values`; or an expression, with its `side`."""

    text: str | None
    values: PerRow | None = None
    side: Side | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame, source: object, what: str, *, may_compute: bool) -> "Source":
        """Read an argument. A column of that name comes before an expression."""
        what = what[0].upper() + what[1:]
        if not isinstance(source, str):
            return cls(None, numbers(frame, source, what))
        if may_compute and _OPERATOR.search(source) and not _is_column(source, frame):
            return cls(source, side=parse_values(source, frame.columns))
        name = column_name(source, frame.columns)
        return cls(name, numbers(frame, name, what))

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that it reads."""
        return self.side.columns if self.side else (self.text,) if self.text else ()

    def compute(
        self, columns: Columns, index: pd.Index, frequency: PerRow | None = None
    ) -> tuple[FormulaDesign, PerRow]:
        """How an expression is computed, and its values in complete rows."""
        assert self.side is not None
        draft = Draft.of(self.side, columns, index, frequency)
        if not draft.is_one_number:
            raise InputError(f"{self.text!r} must give one number for each row.")
        design, matrix = draft.built()
        return design, matrix[0]


def read_sources(
    frame: pd.DataFrame, computable: Mapping[str, object], others: Mapping[str, object]
) -> dict[str, Source]:
    """Those that were given, by what they are. Only the `computable` may be expressions."""
    return {
        what: Source.of(frame, source, what, may_compute=what in computable)
        for what, source in {**computable, **others}.items()
        if source is not None
    }


def _is_column(name: str, frame: pd.DataFrame) -> bool:
    return name in frame.columns or in_other_case(name, frame.columns) is not None


def row_columns(frame: pd.DataFrame, sources: Mapping[str, object]) -> Mapping[str, object]:
    """The sources of a family's row data, once each is known to be there."""
    for name, source in sources.items():
        if source is None or (isinstance(source, str) and not _is_column(source, frame)):
            raise InputError(
                f"The family reads each row's {name}, but the data have no column {source!r}. "
                f"{suggestion(source, frame.columns)} Name one with "
                f"{setting('columns', {name: ...})}."
            )
    return sources


def check_finite(values: PerRow, index: pd.Index, what: str) -> None:
    """Refuse infinite values."""
    if (bad := np.isinf(values)).any():
        raise InputError(
            f"Found infinite values of {what} in {describe_rows(index, bad, values)}. Correct "
            f"them, or use {setting('subset')}."
        )


def check_exposure(exposure: PerRow, index: pd.Index) -> None:
    """Refuse an exposure that has no log."""
    if (bad := ~((exposure > 0) & (exposure < np.inf))).any():
        raise InputError(
            f"The exposure must be positive and finite, but is not in "
            f"{describe_rows(index, bad, exposure)}. Give the time at risk itself, and not its log."
        )
