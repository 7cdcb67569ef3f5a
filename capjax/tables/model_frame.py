"""The rows that a model uses: one subset and one rule for missing values, for all its formulas."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from capjax.errors import DataWarning, InputError, listing, warn
from capjax.tables import formulas as formula_text
from capjax.tables.designs import Columns, Design, least_columns, make_design, mentions
from capjax.tables.frames import (
    as_frame,
    column,
    describe_rows,
    describe_text,
    numbers,
    per_row,
    plain,
)
from capjax.tables.levels import MOST_COEFFICIENTS, check_levels, check_spellings


@dataclass(frozen=True)
class ModelFrame:
    """Validated rows. Every array has one value for each row of `frame`."""

    frame: pd.DataFrame
    """The rows that were kept, with all their columns and their index."""
    kept: np.ndarray
    """Which rows of the user's data those are."""
    response: str
    y: np.ndarray
    weights: np.ndarray
    formulas: Mapping[str, str]
    """The right-hand side for each parameter."""
    designs: Mapping[str, Design]
    offsets: Mapping[str, np.ndarray]
    """Only for the parameters that have one."""
    offset_columns: Mapping[str, str]
    """The names of the offsets that came from columns, and so can be found in new data."""
    weight_column: str | None
    n_missing: int

    def align(self, source: Any, what: str) -> pd.Series:
        """A column name, or an array over the kept rows or over all the user's, for kept rows."""
        if isinstance(source, str):
            return column(self.frame, source)
        if not isinstance(source, pd.Series) and np.shape(source) == self.kept.shape:
            source = np.asarray(source)[self.kept]
        return per_row(self.frame, source, what)


def prepare(
    formula: str,
    data: Any,
    parameters: tuple[str, ...],
    *,
    formulas: Mapping[str, str] | None = None,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    dropped_means: str = "",
) -> tuple[ModelFrame, list[np.ndarray]]:
    """The sample, and the (columns, rows) design matrix of each parameter.

    `dropped_means` is a sentence for the warning about incomplete rows.
    """
    frame = _with_index_columns(as_frame(data), [formula, *(formulas or {}).values(), weights])
    offsets = dict(offset) if isinstance(offset, Mapping) else {parameters[0]: offset}
    offsets = {name: source for name, source in offsets.items() if source is not None}
    response_text, texts = _formula_texts(formula, formulas or {}, parameters)
    response, sides = _parsed(response_text, texts, frame, [weights, *offsets.values()])

    read = dict.fromkeys(name for side in (response, *sides.values()) for name in side.columns)
    columns = {name: plain(frame[name]) for name in read}
    extras = {
        f"the offset of {p}": numbers(frame, s, f"The offset of {p}") for p, s in offsets.items()
    }
    if weights is not None:
        extras["the weights"] = numbers(frame, weights, "The weights")
    kept, n_missing = complete_rows(
        frame, selected_rows(frame, subset), {**columns, **extras}, dropped_means
    )
    frame = frame.copy(deep=False) if kept.all() else frame[kept]
    columns = {name: _rows(values, kept) for name, values in columns.items()}
    extras = {name: _rows(values, kept) for name, values in extras.items()}
    check_extras(extras, frame.index)

    y = _response(response, response_text, columns, frame.index)
    built, ones = _designs(sides, columns, frame), np.broadcast_to(1.0, len(y))
    sample = ModelFrame(
        frame=frame,
        kept=kept,
        response=response_text,
        y=y,
        weights=ones if weights is None else np.array(extras["the weights"]),
        formulas=texts,
        designs={name: design for name, (design, _) in built.items()},
        offsets={name: np.array(extras[f"the offset of {name}"]) for name in offsets},
        offset_columns={name: s for name, s in offsets.items() if isinstance(s, str)},
        weight_column=weights if isinstance(weights, str) else None,
        n_missing=n_missing,
    )
    return sample, [matrix for _, matrix in built.values()]


def _with_index_columns(frame: pd.DataFrame, texts: list[Any]) -> pd.DataFrame:
    """Make a column of each named level of the index that is mentioned, as after `groupby`."""
    mentioned = " ".join(text for text in texts if isinstance(text, str))
    for name in frame.index.names:
        if isinstance(name, str) and name not in frame.columns and mentions(mentioned, name):
            frame = frame.copy(deep=False)
            frame[name] = frame.index.get_level_values(name)
    return frame


def _parsed(
    response_text: str, texts: Mapping[str, str], frame: pd.DataFrame, sources: list[Any]
) -> tuple[formula_text.Side, dict[str, formula_text.Side]]:
    """The response and each parameter's terms. A dot leaves out the response and `sources`."""
    names = tuple(frame.columns.tolist())
    response = formula_text.parse(response_text, names)
    reserved = {*response.columns, *(source for source in sources if isinstance(source, str))}
    dot = tuple(name for name in names if name not in reserved)
    return response, {name: formula_text.parse(text, names, dot) for name, text in texts.items()}


def _designs(
    sides: Mapping[str, formula_text.Side], columns: Columns, frame: pd.DataFrame
) -> dict[str, tuple[Design, np.ndarray]]:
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


def selected_rows(frame: pd.DataFrame, subset: Any) -> np.ndarray:
    """The mask of a `subset=` argument."""
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if isinstance(subset, str):
        try:
            subset = frame.eval(subset, local_dict={}, global_dict={}, engine="python")
        except Exception as error:  # pandas passes on whatever the user's expression raises.
            raise InputError(
                f"Cannot evaluate subset={subset!r}: {error}. Write a pandas query on the columns, "
                'such as "y > 0", or pass a boolean mask.'
            ) from error
    if isinstance(subset, pd.DataFrame):
        raise InputError('`subset` must be a condition, such as "y == 1" with two equals signs.')
    mask = per_row(frame, subset, "`subset`")
    if pd.api.types.infer_dtype(mask) != "boolean":
        raise InputError('`subset` must be a condition such as "y > 0", or a boolean mask.')
    selected = mask.to_numpy(dtype=bool, na_value=False)
    if not selected.any():
        raise InputError("`subset` selects no rows.")
    return selected


def complete_rows(
    frame: pd.DataFrame, selected: np.ndarray, values: Columns, dropped_means: str
) -> tuple[np.ndarray, int]:
    """The selected rows without a missing value, and how many were dropped, with a warning."""
    kept, gaps = selected.copy(), []
    for name, entries in values.items():
        missing = np.asarray(pd.isna(entries)) & selected
        if missing.any():
            gaps.append(f"{name} ({missing.sum():,})")
            kept &= ~missing
    if not kept.any():
        raise InputError(f"No row is complete. Values are missing in {listing(gaps)}.")
    dropped = selected & ~kept
    if gaps:
        warn(
            f"Dropped {describe_rows(frame.index, dropped)}. Values are missing in "
            f"{listing(gaps)}. {dropped_means}".strip(),
            DataWarning,
        )
    return kept, int(dropped.sum())


def _rows(values: Any, kept: np.ndarray) -> Any:
    values = values if kept.all() else values[kept]
    if isinstance(values, pd.Categorical):
        present = np.bincount(values.codes, minlength=len(values.categories)) > 0
        return values if present.all() else values.remove_unused_categories()
    return values


def check_extras(extras: Mapping[str, np.ndarray], index: pd.Index) -> None:
    """Refuse infinite offsets, and weights that are infinite, negative or all zero."""
    for name, values in extras.items():
        is_weight = name == "the weights"
        if (bad := np.isinf(values) | (is_weight and values < 0)).any():
            raise InputError(
                f"Found {'negative or ' * is_weight}infinite values of {name} in "
                f"{describe_rows(index, bad, values)}. Correct them, or use `subset=`."
            )
        if is_weight and not values.any():
            raise InputError("All the weights are zero.")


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
