"""The data of a generalized linear model: arrays in place of a formula, and a valid response."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing, warn
from capjax.families.exponential import ExponentialFamily
from capjax.families.family import Family
from capjax.families.links import predictor_of
from capjax.families.support import Window
from capjax.tables.columns import numbers
from capjax.tables.counts import censor, check_family_on
from capjax.tables.designs import FormulaDesign
from capjax.tables.formulas import Side
from capjax.tables.frames import describe_rows
from capjax.tables.levels import MOST_COEFFICIENTS
from capjax.tables.model_frame import ModelFrame, Offsets
from capjax.tables.rows import check_weights
from capjax.tables.sources import ByRow, row_columns
from capjax.typing import Mask, PerRow, Transposed

_WHOLE = 1e-6  # A share typed with seven digits, times its trials, is this close to a count.
_LEAVE = "Leave those rows out with `subset=`, or choose another family."


def named_columns(matrix: object, names: Sequence[str] | None = None) -> pd.DataFrame:
    """Wrap a matrix in a float64 frame without a copy. The default names are x0, x1, ..."""
    try:
        values = np.asarray(matrix, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A design matrix must hold only numbers ({error}). For factors, give a formula."
        ) from error
    if values.ndim != 2 or not values.size or (names and values.shape[1] != len(names)):
        columns = f" and the columns {listing(names)}" if names else ""
        raise InputError(
            f"A design matrix must have a row for each response{columns}, not the shape "
            f"{values.shape}. For one column, pass x[:, None]."
        )
    index = matrix.index if isinstance(matrix, pd.DataFrame) else None
    names = names or [str(n) for n in getattr(matrix, "columns", ())]
    names = names or [f"x{j}" for j in range(values.shape[1])]
    if len(set(names)) < len(names) or len(names) > MOST_COEFFICIENTS:
        raise InputError(
            f"A design matrix takes at most {MOST_COEFFICIENTS:,} columns, each with its own name."
        )
    return pd.DataFrame(values, index=index, columns=names, copy=False)


def from_arrays(
    y: object,
    matrix: object,
    parameters: tuple[str, ...],
    weights: ByRow,
    is_frequency: bool,
    offset: Offsets,
    exposure: ByRow,
    row_sources: Mapping[str, object],
) -> tuple[ModelFrame, list[Transposed]]:
    """Build what `prepare` gives for a formula, without a copy of the matrix.

    Further parameters get an intercept each.
    """
    frame = named_columns(matrix)
    first = parameters[0]
    if isinstance(y, pd.Series) and not isinstance(matrix, pd.DataFrame) and len(y) == len(frame):
        frame.index = y.index
    values = frame.to_numpy()
    rows = len(frame)
    with np.errstate(all="ignore"):
        for j in np.flatnonzero(~np.isfinite(np.ones(rows) @ values)):
            _finite(frame, values[:, j], f"Column {frame.columns[j]!r}")
    given = offset if isinstance(offset, Mapping) else {first: offset}
    given = {name: source for name, source in given.items() if source is not None}
    offsets = {p: _finite(frame, source, f"The offset of {p}") for p, source in given.items()}
    prior = np.broadcast_to(1.0, rows)
    if weights is not None:
        prior = _finite(frame, weights, "`weights`")
        check_weights(prior, frame.index, whole=is_frequency)
    sources = row_columns(frame, row_sources)
    row = {n: _finite(frame, source, f"The row datum {n}") for n, source in sources.items()}
    designs = {p: _design(tuple(frame.columns) if p == first else ()) for p in parameters}
    terms = " + ".join(["0", *frame.columns[:6], *["..."] * (frame.shape[1] > 6)])
    model = ModelFrame(
        frame=frame,
        kept=np.ones(rows, dtype=bool),
        response=str(getattr(y, "name", None) or "y"),
        y=_finite(frame, y, "The response"),
        weights=prior,
        formulas={p: terms if p == first else "1" for p in parameters},
        designs=designs,
        offsets=offsets,
        offset_columns={},
        weight_column=None,
        exposure=None if exposure is None else _finite(frame, exposure, "The exposure"),
        row=row,
        is_frequency=is_frequency,
    )
    return model.at_risk(), [values.T, *(np.ones((1, rows)) for _ in parameters[1:])]


def _design(columns: tuple[str, ...]) -> FormulaDesign:
    """Describe a design of these columns as they are or, if there are none, an intercept."""
    side = Side(tuple((name,) for name in columns) or ((),), columns, frozenset(columns))
    positions = {name: (j,) for j, name in enumerate(columns or ("1",))}
    return FormulaDesign(side, columns or ("Intercept",), positions, {})


def _finite(frame: pd.DataFrame, source: object, what: str) -> np.ndarray:
    values = np.array(numbers(frame, source, what))
    if not (finite := np.isfinite(values)).all():
        raise InputError(
            f"{what} is missing or infinite in {describe_rows(frame.index, ~finite, values)}. "
            "Leave those rows out, or give a formula, which drops incomplete rows."
        )
    return values


def checked_counts(rows: ModelFrame, family: Family) -> tuple[ModelFrame, Family]:
    """Check and censor the counts, and take the weight from rows above a cut-off."""
    window = family.fit_window
    remedy = f"The family {family.name} needs whole numbers with {window}. {_LEAVE}"
    allowed = window if family.max_count is None else Window(window.low)
    rows, family = censor(rows, family, allowed, remedy)
    if family.max_count is not None:
        rows = replace(rows, weights=rows.weights * (rows.y <= family.max_count))
        if not rows.weights.any():
            raise InputError(f"Every count is above max_count={family.max_count}. Raise it.")
    check_family_on(rows, family, needs_unseen=False)
    return rows, family


def without_certain_rows(rows: ModelFrame, design: Transposed, family: Family) -> ModelFrame:
    """Take the weight from each row whose mean is fixed at its response, at an end of the range.

    It has probability one whatever the coefficients, and its slopes are 0 / 0.
    """
    if not family.distribution.trusted or family.links[0].exponent is None:
        return rows
    ends = (family.low, family.high) if isinstance(family, ExponentialFamily) else (0,)
    offset = rows.total_offsets.get(family.parameters[0], 0.0)
    is_fixed = ~design.any(axis=0) & (predictor_of(family.links[0], rows.y) == offset)
    is_certain = is_fixed & np.isin(rows.y, ends)
    return replace(rows, weights=rows.weights * ~is_certain) if is_certain.any() else rows


def check_response(rows: ModelFrame, family: ExponentialFamily) -> None:
    """Refuse a response that the family cannot give, in the rows that have weight."""
    y = rows.y
    present = rows.weights > 0

    def describe(bad: Mask) -> str:
        return describe_rows(rows.frame.index, bad & present, y)

    bad, allowed, remedy = _outside(y, family)
    if (bad & present).any():
        raise InputError(
            f"The family {family.name} needs {allowed}, which {rows.response!r} breaks in "
            f"{describe(bad)}. {remedy}"
        )
    if family.discrete and (y != np.rint(y)).any():
        totals = y * rows.unit_weight
        bad = present & (y != np.rint(y)) & (abs(totals - np.rint(totals)) > _WHOLE * totals)
        if bad.any():
            warn(
                f"The family {family.name} models counts, but {rows.response!r} times its weight "
                f"is not a whole number in {describe(bad)}. For a share or a rate, pass the trials "
                'or the exposure as `weights`. Otherwise rely only on scale="pearson" or a '
                "sandwich covariance."
            )


def _outside(y: PerRow, family: ExponentialFamily) -> tuple[Mask, str, str]:
    """Mark the responses that the family cannot give, and word its range and a remedy."""
    if not family.discrete:
        return y <= family.low, f"y > {family.low:g}", _LEAVE
    if math.isinf(family.high):
        return y < family.low, f"y >= {family.low:g}", _LEAVE
    remedy = (
        'For grouped data write "cbind(successes, failures) ~ ...", or "I(successes / trials) '
        '~ ..." with weights="trials".'
    )
    return (y < family.low) | (y > family.high), "0 <= y <= 1", remedy
