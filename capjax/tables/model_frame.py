"""From formulas and a table to a response and designs, with incomplete rows dropped once."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from capjax.errors import InputError, suggestion
from capjax.tables import formulas as formula_text
from capjax.tables.censoring import typed_counts
from capjax.tables.designs import Columns, FormulaDesign, least_columns, make_design, mentions
from capjax.tables.frames import as_frame, describe_rows, describe_text, numbers, plain
from capjax.tables.levels import MOST_COEFFICIENTS, check_levels, check_spellings
from capjax.tables.rows import Rows, check_weights, complete_rows, selected_rows
from capjax.typing import Array, Design, Mask, PerRow, Row

ByRow: TypeAlias = str | ArrayLike | pd.Series | None  # A column name, or a value for each row.
Offsets: TypeAlias = ByRow | Mapping[str, ByRow]  # The first parameter's, or a dict by parameter.


@dataclass(frozen=True, kw_only=True, eq=False)
class ModelFrame(Rows):
    """The rows of a model with linear predictors."""

    response: str
    y: PerRow
    formulas: Mapping[str, str]  # The right-hand side for each parameter.
    designs: Mapping[str, FormulaDesign]
    offsets: Mapping[str, PerRow]  # Only for the parameters that have one.
    # The names of those that came from columns, and so can be found in new data.
    offset_columns: Mapping[str, str]
    weight_column: str | None
    exposure: PerRow | None = None  # Its log is a further offset of the first parameter.
    exposure_column: str | None = None
    row: Row = field(default_factory=dict)  # What the family reads by name.
    row_columns: Mapping[str, str] = field(default_factory=dict)
    top_class: int | None = None  # The 25 of a response that was typed "25+".

    @property
    def total_offsets(self) -> Mapping[str, PerRow]:
        """With the exposure."""
        if self.exposure is None:
            return self.offsets
        first = next(iter(self.designs))
        return {**self.offsets, first: self.offsets.get(first, 0.0) + np.log(self.exposure)}

    def responses(self) -> tuple[Array | None, ...]:
        return self.y, self.weights, None


def prepare(
    formula: str,
    data: object,
    parameters: tuple[str, ...],
    *,
    formulas: Mapping[str, str] | None = None,
    weights: ByRow = None,
    is_frequency: bool = False,
    offset: Offsets = None,
    exposure: ByRow = None,
    row_sources: Mapping[str, object] | None = None,
    may_be_censored: bool = False,
    subset: ByRow = None,
    dropped_means: str = "",
) -> tuple[ModelFrame, list[Design]]:
    """The rows, and the design matrix of each parameter.

    `dropped_means` is a sentence for the warning about incomplete rows.
    """
    row_sources = row_sources or {}
    sources = [weights, exposure, *row_sources.values()]
    frame = _with_index_columns(as_frame(data), [formula, *(formulas or {}).values(), *sources])
    offsets = dict(offset) if isinstance(offset, Mapping) else {parameters[0]: offset}
    offsets = {name: source for name, source in offsets.items() if source is not None}
    response_text, texts = _formula_texts(formula, formulas or {}, parameters)
    response, sides = _parsed(response_text, texts, frame, [*sources, *offsets.values()])

    read = dict.fromkeys(name for side in (response, *sides.values()) for name in side.columns)
    columns = {name: plain(frame[name]) for name in read}
    offset_labels = {p: f"the offset of {p}" for p in offsets}
    row_labels = {name: f"the row datum {name}" for name in row_sources}
    require_row_columns(frame, row_sources)
    given = {offset_labels[p]: source for p, source in offsets.items()}
    given |= {row_labels[name]: source for name, source in row_sources.items()}  # type: ignore[misc]
    given |= {"the exposure": exposure, "the weights": weights}
    extras: dict[str, Array] = {
        label: numbers(frame, source, f"T{label[1:]}")
        for label, source in given.items()
        if source is not None
    }
    selected = selected_rows(frame, subset)
    kept, n_missing = complete_rows(frame, selected, {**columns, **extras}, dropped_means)
    counts, top = typed_counts(response, columns, kept) if may_be_censored else ({}, None)
    frame = frame.copy(deep=False) if kept.all() else frame[kept]
    columns = {name: _rows(values, kept) for name, values in columns.items()}
    extras = {name: _rows(values, kept) for name, values in extras.items()}
    for label in (*offset_labels.values(), *row_labels.values()):
        if (bad := np.isinf(extras[label])).any():
            raise InputError(
                f"Found infinite values of {label} in "
                f"{describe_rows(frame.index, bad, extras[label])}. Correct them, or use `subset=`."
            )
    if exposure is not None:
        check_exposure(extras["the exposure"], frame.index)
    if weights is not None:
        remedy = 'Otherwise pass weight_type="prior".'
        check_weights(extras["the weights"], frame.index, whole=is_frequency, remedy=remedy)

    y = _response(response, response_text, {**columns, **counts}, frame.index)
    built = _designs(sides, columns, frame)
    ones = np.broadcast_to(1.0, len(y))
    rows = ModelFrame(
        frame=frame,
        kept=kept,
        response=response_text,
        y=y,
        weights=ones if weights is None else np.array(extras["the weights"]),
        formulas=texts,
        designs={name: design for name, (design, _) in built.items()},
        offsets={name: np.array(extras[label]) for name, label in offset_labels.items()},
        offset_columns={name: s for name, s in offsets.items() if isinstance(s, str)},
        weight_column=weights if isinstance(weights, str) else None,
        exposure=None if exposure is None else np.array(extras["the exposure"]),
        exposure_column=exposure if isinstance(exposure, str) else None,
        row={name: np.array(extras[label]) for name, label in row_labels.items()},
        row_columns={name: s for name, s in row_sources.items() if isinstance(s, str)},
        top_class=top,
        is_frequency=is_frequency,
        n_missing=n_missing,
    )
    return rows, [matrix for _, matrix in built.values()]


def require_row_columns(frame: pd.DataFrame, sources: Mapping[str, object]) -> None:
    """Refuse a row datum that has no column."""
    for name, source in sources.items():
        if source is None or (isinstance(source, str) and source not in frame.columns):
            raise InputError(
                f"The family reads each row's {name}, but the data have no column {source!r}. "
                f"{suggestion(source, frame.columns)} Name one with columns={{{name!r}: ...}}."
            )


def check_exposure(exposure: PerRow, index: pd.Index) -> None:
    """Refuse an exposure that has no log."""
    if (bad := ~((exposure > 0) & (exposure < np.inf))).any():
        raise InputError(
            f"The exposure must be positive and finite, but is not in "
            f"{describe_rows(index, bad, exposure)}. Give the time at risk itself, and not its log."
        )


def _with_index_columns(frame: pd.DataFrame, texts: list[object]) -> pd.DataFrame:
    """Make a column of each named level of the index that is mentioned, as after `groupby`."""
    mentioned = " ".join(text for text in texts if isinstance(text, str))
    for name in frame.index.names:
        if isinstance(name, str) and name not in frame.columns and mentions(mentioned, name):
            frame = frame.copy(deep=False)
            frame[name] = frame.index.get_level_values(name)
    return frame


def _parsed(
    response_text: str, texts: Mapping[str, str], frame: pd.DataFrame, sources: list[object]
) -> tuple[formula_text.Side, dict[str, formula_text.Side]]:
    """The response and each parameter's terms. A dot leaves out the response and `sources`."""
    names = tuple(frame.columns.tolist())
    response = formula_text.parse(response_text, names)
    reserved = {*response.columns, *(source for source in sources if isinstance(source, str))}
    dot = tuple(name for name in names if name not in reserved)
    return response, {name: formula_text.parse(text, names, dot) for name, text in texts.items()}


def _designs(
    sides: Mapping[str, formula_text.Side], columns: Columns, frame: pd.DataFrame
) -> dict[str, tuple[FormulaDesign, np.ndarray]]:
    """Check the factors and the size of the model, and only then build its matrices."""
    for name, values in columns.items():
        uses = [side for side in sides.values() if name in side.columns]
        if isinstance(values, pd.Categorical) and uses:
            declared = frame[name].dtype == "category" or any(name in side.coded for side in uses)
            if all(name in side.compared for side in uses):
                check_spellings(name, values.categories)
            else:
                check_levels(name, values, declared=declared)
    size = sum(least_columns(side, columns, len(frame)) for side in sides.values())
    if size <= MOST_COEFFICIENTS:
        built = {name: make_design(side, columns, frame.index) for name, side in sides.items()}
        size = sum(len(design.names) for design, _ in built.values())
    if size > MOST_COEFFICIENTS:
        raise InputError(
            f"The model has {size:,} coefficients; the limit is {MOST_COEFFICIENTS:,}. Drop a term "
            "or group its levels."
        )
    return built


def _formula_texts(
    formula: str, formulas: Mapping[str, str], parameters: tuple[str, ...]
) -> tuple[str, dict[str, str]]:
    response, first = formula_text.split(formula)
    if not response:
        raise InputError(f'The formula {formula!r} needs a response, as in "y ~ x".')
    if parameters[0] in formulas:
        raise InputError(
            f"The main formula is that of {parameters[0]!r}; leave it out of `formulas`."
        )
    texts = {parameters[0]: first}
    for name in parameters[1:]:
        text = formulas.get(name, "~ 1")
        left, texts[name] = formula_text.split(f"~ {text}" if "~" not in str(text) else text)
        if left not in ("", name, response):
            raise InputError(f'The formula of {name!r} takes no response: write "~ {texts[name]}".')
    return response, texts


def _rows(values: Array | pd.Categorical, kept: Mask) -> Array | pd.Categorical:
    values = values if kept.all() else values[kept]
    if isinstance(values, pd.Categorical):
        present = np.bincount(values.codes, minlength=len(values.categories)) > 0
        return values if present.all() else values.remove_unused_categories()
    return values


def _response(side: formula_text.Side, text: str, columns: Columns, index: pd.Index) -> np.ndarray:
    columns = dict(columns)
    for name in side.bare:
        if isinstance(values := columns[name], pd.Categorical):
            if not pd.api.types.is_numeric_dtype(values.categories):
                raise InputError(f"The response {name!r} must be numbers. {describe_text(values)}")
            columns[name] = values.astype(np.float64)
    matrix = make_design(side, columns, index)[1]
    if len(matrix) != 1 or not side.columns:
        raise InputError(f"The response {text!r} must be one column. Wrap arithmetic in I(...).")
    return matrix[0]
