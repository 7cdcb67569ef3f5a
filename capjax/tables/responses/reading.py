"""The left side of a formula: numbers, counts with a top class, or successes and failures."""

import ast
from collections.abc import Collection

import numpy as np
import pandas as pd

from capjax.errors import InputError
from capjax.tables.columns import as_numbers, numerals
from capjax.tables.designs import Draft
from capjax.tables.formulas import Columns, Side, parse_values
from capjax.tables.formulas.syntax import read
from capjax.tables.frames import describe_rows
from capjax.tables.responses.censoring import censored_counts
from capjax.typing import PerRow


def response_side(text: str, columns: Collection[str], *, may_be_pair: bool = False) -> Side:
    """R adds up `a + b`, where other packages fit two responses, so that is refused."""
    match read(text):
        case ast.BinOp(op=ast.Add()):
            raise _not_one_column(text)
    side = parse_values(text, columns, may_be_pair=may_be_pair)
    if not side.columns:
        raise _not_one_column(text)
    return side


def read_response(
    side: Side, text: str, columns: Columns, index: pd.Index, top: int | None = None
) -> tuple[PerRow, PerRow | None]:
    """Return the response and None; or for a pair, the share of successes and the trials.

    Counts may be held as a factor. A level such as "25+" stands for `top`, if that is given.
    """
    columns = {name: columns[name] for name in side.columns}
    for name, values in columns.items():
        if name in side.bare and top is not None:
            columns[name] = censored_counts(values, top)
        elif name in side.bare:
            columns[name] = as_numbers(values, f"The response {name!r}")
        elif isinstance(values, pd.Categorical) and name not in side.compared:
            columns[name] = values if (found := numerals(values)) is None else found
    if len(side.terms) == 1:
        draft = Draft.of(side, columns, index)
        if not draft.is_one_number:
            raise _not_one_column(text)
        return draft.built()[1][0], None
    matrix = Draft.of(side, columns, index).built()[1]
    if len(matrix) != 2:
        raise InputError(f"Each part of {text!r} must be one column of numbers.")
    for (label,), counts in zip(side.terms, matrix, strict=True):
        if (bad := counts < 0).any():
            raise InputError(
                f"In {text!r}, {label!r} is negative in {describe_rows(index, bad, counts)}. "
                "Give the successes, and then the failures."
            )
    trials = matrix.sum(axis=0)
    if not trials.any():
        raise InputError(f"In {text!r}, no row has a success or a failure.")
    return matrix[0] / np.where(trials > 0, trials, 1.0), trials


def _not_one_column(text: str) -> InputError:
    return InputError(f"The response {text!r} must be one column of numbers. Put a sum in I(...).")
