"""The rows of a nonlinear regression: checked, with missing values dropped once, and padded."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from capjax.errors import InputError, suggestion
from capjax.models.nls.expressions import (
    CONSTANTS,
    Level,
    Node,
    column_behind,
    is_rowwise,
    variables,
)
from capjax.problems.squares.problem import Curve, Rows, column_of, mean_and_slopes
from capjax.runtime.compiling import round_up
from capjax.tables.frames import column, describe_rows, numbers, plain
from capjax.tables.model_frame import check_extras, complete_rows, selected_rows

_SHARED_CAPACITY = 256
"""All data up to this long share one compiled program for each formula."""


@dataclass(frozen=True)
class Observations:
    """Validated rows. Every array has one value for each row of `frame`."""

    frame: pd.DataFrame
    kept: np.ndarray
    """Which rows of the user's data those are."""
    columns: Mapping[Any, np.ndarray]
    response: str
    y: np.ndarray
    weights: np.ndarray
    decorrelation: np.ndarray | None
    n_missing: int

    @property
    def count(self) -> int:
        """The rows that have weight."""
        return int(np.count_nonzero(self.weights))

    def rows(self, curve: Curve, least: int = _SHARED_CAPACITY) -> Rows:
        """The arrays for compiled code, padded to a standard length if the curve allows."""
        size = capacity(curve.rowwise, len(self.y), least)
        spare = (0, size - len(self.y))
        return Rows(
            tuple(stretched(self.columns[name], size) for name in curve.inputs),
            stretched(self.y, size),
            np.pad(np.sqrt(self.weights), spare),
            None if self.decorrelation is None else np.pad(self.decorrelation, spare),
        )

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """`Rows.whiten` on the host, for a vector or for each column of a matrix."""
        scaled = (np.where(self.weights > 0, values.T, 0.0) * np.sqrt(self.weights)).T
        return scaled if self.decorrelation is None else self.decorrelation @ scaled


def capacity(rowwise: bool, count: int, least: int = _SHARED_CAPACITY) -> int:
    """The length to which `count` rows are padded."""
    return round_up(count, least=least, steps=2) if rowwise else count


def stretched(values: np.ndarray, size: int) -> np.ndarray:
    """A fresh copy, lengthened by repeating the last value."""
    return np.concatenate([values, np.full(size - len(values), values[-1])])


def linearized(
    curve: Curve, columns: Mapping[Any, np.ndarray], count: int, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each of `count` rows at `x`, and its Jacobian."""
    size = capacity(curve.rowwise, count)
    inputs = tuple(stretched(columns[name], size) for name in curve.inputs)
    mean, slopes = mean_and_slopes(curve, size, inputs, x)
    return mean[:count], slopes[:count]


def computed(node: Node, columns: Mapping[Any, np.ndarray], count: int) -> np.ndarray:
    """The value in each row of an expression that has no parameters."""
    if node in columns or isinstance(node, float):
        return columns[node] if node in columns else np.full(count, node)
    known: dict[Any, Any] = {**CONSTANTS, **columns}
    size = capacity(is_rowwise(node), count)
    values = tuple(stretched(np.broadcast_to(known[name], count), size) for name in variables(node))
    return np.broadcast_to(column_of(node, values), size)[:count].astype(np.float64)


def read_columns(frame: pd.DataFrame, names: Iterable[Any], *, new: bool = False) -> dict[Any, Any]:
    """Each input as float64, with NaN where it is missing. New data need not have every level."""
    return {
        name: _indicator(frame, name, new)
        if isinstance(name, Level)
        else numbers(frame, column(frame, name), f"Column {name!r}")
        for name in names
    }


def _indicator(frame: pd.DataFrame, name: Level, new: bool) -> np.ndarray:
    values = plain(column(frame, name.column))
    if not isinstance(values, pd.Categorical):
        raise InputError(
            f"Column {name.column!r} holds numbers. Compare it with a number, without quotes."
        )
    levels = values.categories.astype(str)
    if not new and name.level not in levels:
        raise InputError(
            f"Column {name.column!r} never holds {name.level!r}. {suggestion(name.level, levels)}"
        )
    return np.append(levels == name.level, np.nan)[values.codes]


def observe(
    frame: pd.DataFrame,
    inputs: Iterable[Any],
    response: Node | np.ndarray,
    label: str,
    *,
    weights: Any,
    correlation: Any,
    subset: Any,
) -> Observations:
    """Read what a model needs. `response` is an expression, or a value for each row."""
    given = isinstance(response, np.ndarray)
    needed = () if isinstance(response, np.ndarray) else variables(response)
    needed = tuple(name for name in needed if name in frame.columns or name not in CONSTANTS)
    columns = read_columns(frame, dict.fromkeys([*needed, *inputs]))
    extras = {} if weights is None else {"the weights": numbers(frame, weights, "The weights")}
    watched = {column_behind(name): values for name, values in columns.items()}
    watched |= extras | ({"the response": response} if given else {})
    kept, n_missing = complete_rows(frame, selected_rows(frame, subset), watched, "")
    frame, count = frame[kept], int(kept.sum())
    columns = {name: values[kept] for name, values in columns.items()}
    extras = {name: values[kept] for name, values in extras.items()}
    check_extras(extras, frame.index)
    y = response[kept] if isinstance(response, np.ndarray) else computed(response, columns, count)
    if (bad := ~np.isfinite(y)).any():
        raise InputError(
            f"The response {label!r} is not finite in {describe_rows(frame.index, bad, y)}. "
            "Correct them, or use `subset=`."
        )
    weights = extras.get("the weights", np.ones(count))
    decorrelation = None if correlation is None else _decorrelation(correlation, kept, weights)
    return Observations(frame, kept, columns, label, y, weights, decorrelation, n_missing)


def _decorrelation(correlation: Any, kept: np.ndarray, weights: np.ndarray) -> np.ndarray:
    from scipy import linalg

    try:
        matrix = np.array(correlation, dtype=np.float64)
    except (TypeError, ValueError):
        matrix = np.array([])
    if matrix.shape == kept.shape * 2:
        matrix = matrix[np.ix_(kept, kept)]
    if matrix.shape != weights.shape * 2 or not np.isfinite(matrix).all():
        raise InputError(
            f"`correlation` must be a finite {len(kept):,} by {len(kept):,} matrix, with a row and "
            "a column for each row of the data."
        )
    if not weights.all():
        raise InputError("With `correlation`, every weight must be positive. Use `subset=`.")
    if not np.allclose(matrix, matrix.T) or not np.allclose(np.diag(matrix), 1):
        raise InputError(
            "`correlation` must be symmetric, with ones on its diagonal. Give unequal variances "
            "as weights=1 / variances."
        )
    try:
        root = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError("`correlation` must be positive definite.") from None
    return linalg.solve_triangular(root, np.eye(len(root)), lower=True)
