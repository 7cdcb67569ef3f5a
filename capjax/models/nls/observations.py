"""The rows of a nonlinear regression: checked, with missing values dropped once, and padded."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy

from capjax.errors import InputError, suggestion
from capjax.models.nls.expressions import (
    CONSTANTS,
    Expression,
    Level,
    column_behind,
    evaluate,
    is_rowwise,
    variables,
)
from capjax.problems.squares.residuals import CurveData
from capjax.runtime.compiling import compiled, round_up
from capjax.tables.columns import Cleaned, numbers, plain
from capjax.tables.frames import column, describe_rows
from capjax.tables.rows import Condition, Rows, check_weights, select
from capjax.tables.sources import ByRow
from capjax.tables.text.marks import may_be_mark
from capjax.tables.text.spellings import respelled
from capjax.typing import Array, Float, Mask, PerRow

CURVE_CAPACITY = 256  # All data up to this long share one compiled program for each formula.
TIGHT_CAPACITY = 16  # Many fits at once are worth a program of their own size.


@dataclass(frozen=True, kw_only=True, eq=False)
class Observations(Rows):
    """The rows of a nonlinear regression, with the columns that it reads."""

    columns: Mapping[Any, PerRow]
    response: str
    y: PerRow
    decorrelation: Float[Array, "rows rows"] | None

    @property
    def unit_weight(self) -> PerRow:
        """A weight of one for each row, since its own is part of the whitened residual."""
        return self.frequency

    @property
    def count(self) -> int:
        """The rows that have weight."""
        return int(np.count_nonzero(self.weights))

    def responses(self) -> tuple[Array | None, ...]:
        return self.y, self.weights, self.decorrelation

    def padded(self, inputs: Iterable[str | Level], size: int) -> CurveData:
        """Return the arrays for compiled code, with `size` rows."""
        spare = (0, size - len(self.y))
        return CurveData(
            tuple(stretched(self.columns[name], size) for name in inputs),
            stretched(self.y, size),
            np.pad(np.sqrt(self.weights), spare),
            None if self.decorrelation is None else np.pad(self.decorrelation, spare),
        )

    def whiten(self, values: Array) -> Array:
        return self.padded((), len(self.y)).whiten(values)


def capacity(rowwise: bool, count: int, least: int = CURVE_CAPACITY) -> int:
    """Return the padded length of `count` rows. Only a curve that treats rows alone is padded."""
    return round_up(count, least=least, steps=2) if rowwise else count


def stretched(values: PerRow, size: int) -> PerRow:
    """Copy values, and lengthen them by repeating the last."""
    return np.concatenate([values, np.full(size - len(values), values[-1])])


@compiled(static=1)
def _column_of(node: Expression, values: tuple[PerRow, ...]) -> PerRow:
    return jnp.asarray(evaluate(node, dict(zip(variables(node), values, strict=True))))


def computed(node: Expression, columns: Mapping[Any, PerRow], count: int) -> PerRow:
    """Return the value in each row of an expression that has no parameters."""
    if node in columns or isinstance(node, float):
        return columns[node] if node in columns else np.full(count, node)
    known: dict[Any, Any] = {**CONSTANTS, **columns}
    size = capacity(is_rowwise(node), count)
    values = tuple(stretched(np.broadcast_to(known[name], count), size) for name in variables(node))
    return np.broadcast_to(_column_of(node, values), size)[:count].astype(np.float64)


def read_columns(
    frame: pd.DataFrame, names: Iterable[str | Level], *, new: bool = False
) -> dict[str | Level, PerRow]:
    """Read each input as float64, with NaN where it is missing. New data may lack a level."""
    return {
        name: _indicator(frame, name, new)
        if isinstance(name, Level)
        else numbers(frame, column(frame, name), f"Column {name!r}")
        for name in names
    }


def _indicator(frame: pd.DataFrame, name: Level, new: bool) -> np.ndarray:
    series = column(frame, name.column)
    values = plain(series, reports=not new, literal=may_be_mark(name.level))
    if not isinstance(values, pd.Categorical):
        raise InputError(
            f"Column {name.column!r} holds numbers. Compare it with a number, without quotes."
        )
    levels = values.categories.astype(str)
    (level,) = respelled([name.level], levels)
    if not new and level not in levels:
        hint = suggestion(name.level, levels)
        raise InputError(f"Column {name.column!r} never holds {name.level!r}. {hint}")
    return np.append(levels == level, np.nan)[values.codes]


def observe(
    frame: pd.DataFrame,
    inputs: Iterable[str | Level],
    response: Expression | np.ndarray,
    label: str,
    *,
    weights: ByRow,
    correlation: object,
    subset: ByRow,
) -> Observations:
    """Read what a model needs. `response` is an expression, or a value for each row."""
    needed = () if isinstance(response, np.ndarray) else variables(response)
    needed = tuple(name for name in needed if name in frame.columns or name not in CONSTANTS)
    columns = read_columns(frame, dict.fromkeys([*needed, *inputs]))
    extras = {} if weights is None else {"the weights": numbers(frame, weights, "The weights")}
    watched = {column_behind(name): values for name, values in columns.items()}
    watched |= extras | ({"the response": response} if isinstance(response, np.ndarray) else {})
    data = Cleaned(frame)
    frame, kept, n_missing, *_ = select(
        data, Condition.of(subset, data), (), watched, counts_units=False
    )
    count = int(kept.sum())
    columns = {name: values[kept] for name, values in columns.items()}
    prior = extras["the weights"][kept] if extras else np.ones(count)
    check_weights(prior, frame.index, whole=False)
    y = response[kept] if isinstance(response, np.ndarray) else computed(response, columns, count)
    if (bad := ~np.isfinite(y)).any():
        raise InputError(
            f"The response {label!r} is not finite in {describe_rows(frame.index, bad, y)}. "
            "Correct them, or use `subset=`."
        )
    decorrelation = None if correlation is None else _decorrelation(correlation, kept, prior)
    return Observations(
        frame=frame,
        kept=kept,
        weights=prior,
        n_missing=n_missing,
        columns=columns,
        response=label,
        y=y,
        decorrelation=decorrelation,
    )


def _decorrelation(correlation: object, kept: Mask, weights: PerRow) -> np.ndarray:
    try:
        matrix = np.array(correlation, dtype=np.float64)
    except (TypeError, ValueError):
        matrix = np.array([])
    if matrix.shape == kept.shape * 2:
        matrix = matrix[kept][:, kept]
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
    return scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)
