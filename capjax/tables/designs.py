"""Design matrices, which remember enough to be built again for new data."""

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import TypeAlias

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError

from capjax.errors import InputError, listing
from capjax.tables.formulas import CONTEXT, Side, coded_column
from capjax.tables.frames import column, describe_rows, plain
from capjax.tables.levels import MOST_COEFFICIENTS, refuse_identifier
from capjax.typing import Array

Column: TypeAlias = Array | pd.Categorical
Columns = Mapping[str, Column]
MOST_ENTRIES = 1_000_000_000


@dataclass(frozen=True)
class FormulaDesign:
    """How one side of a formula becomes columns."""

    side: Side
    names: tuple[str, ...]
    terms: Mapping[str, tuple[int, ...]]  # The positions of each term's columns.
    levels: Mapping[str, pd.Index]  # The levels of each text or categorical column that was read.
    # formulaic's record of the transforms, unless the terms are plain columns.
    spec: ModelSpec | None = field(default=None, repr=False)
    # With a `spec`: the first row of the data, and its row of the design.
    reference_row: tuple[Columns, np.ndarray] | None = field(default=None, repr=False)

    def build(self, frame: pd.DataFrame) -> np.ndarray:
        """The (columns, rows) matrix for new data, whose levels must be known."""
        columns = {name: self._like_training(column(frame, name)) for name in self.side.columns}
        for name, values in columns.items():
            if (missing := np.asarray(pd.isna(values))).any():
                raise InputError(
                    f"Column {name!r} is missing in {describe_rows(frame.index, missing)}. Fill "
                    "or drop those rows."
                )
        if self.spec is None:
            matrix = _main_effects(self.side, columns, len(frame))[0]
        else:
            matrix = self._transformed(self.spec, columns, len(frame))
        return _finite(matrix, self.names, frame.index)

    def _transformed(self, spec: ModelSpec, columns: Columns, rows: int) -> np.ndarray:
        """New rows go beside a known one, which shows whether a term depends on other rows."""
        assert self.reference_row is not None
        known, expected = self.reference_row
        joined = {name: _joined(known[name], values) for name, values in columns.items()}
        matrix = _with_formulaic(spec, joined, rows + 1)[0]
        if (moved := ~np.isclose(matrix[:, 0], expected, rtol=1e-9, atol=1e-12)).any():
            raise InputError(
                f"{self.names[moved.argmax()]!r} depends on all the rows, so it would mean "
                "something else for new data. Use center(x) or scale(x), or make it a column."
            )
        return matrix[:, 1:]

    def _like_training(self, series: pd.Series) -> Column:
        values = plain(series)
        levels = self.levels.get(str(series.name))
        if levels is None:
            if not isinstance(values, pd.Categorical):
                return values
            if pd.api.types.is_numeric_dtype(values.categories):
                return values.astype(np.float64)
            raise InputError(f"Column {series.name!r} was numeric in the fit, but is text here.")
        if levels.inferred_type == "string" and not isinstance(values, pd.Categorical):
            values = plain(series.astype("string"))
        texts = np.asarray(values, dtype=object)
        codes = levels.get_indexer(pd.Index(texts))
        if (unseen := (codes < 0) & pd.notna(texts)).any():
            raise InputError(
                f"Column {series.name!r} has levels that the fit never saw: "
                f"{listing(map(repr, pd.unique(texts[unseen])))}. "
                f"It knows {listing(map(repr, levels))}."
            )
        return pd.Categorical.from_codes(codes, levels)


def _joined(first: Column, rest: Column) -> Column:
    if isinstance(first, pd.Categorical) and isinstance(rest, pd.Categorical):
        return pd.Categorical.from_codes(np.append(first.codes, rest.codes), dtype=first.dtype)
    return np.append(first, rest)


def make_design(side: Side, columns: Columns, index: pd.Index) -> tuple[FormulaDesign, np.ndarray]:
    """The design of complete rows, and its (columns, rows) matrix."""
    columns = {name: columns[name] for name in side.columns}
    levels = {n: v.categories for n, v in columns.items() if isinstance(v, pd.Categorical)}
    least_columns(side, columns, len(index))
    spec = reference_row = None
    if _is_main_effects(side, columns):
        matrix, terms = _main_effects(side, columns, len(index))
        names = tuple(name for group in terms.values() for name in group)
        positions = {term: tuple(map(names.index, group)) for term, group in terms.items()}
    else:
        unfitted = ModelSpec(formula=side.terms, na_action="ignore", output="numpy")
        matrix, spec = _with_formulaic(unfitted, columns, len(index))
        names = tuple(spec.column_names)
        positions = {str(term): tuple(where) for term, where in spec.term_indices.items()}
        first = {name: values[:1].copy() for name, values in columns.items()}
        reference_row = first, matrix[:, 0].copy()
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two coefficients would be named {repeated!r}. Rename that column.")
    design = FormulaDesign(side, names, positions, levels, spec, reference_row)
    return design, _finite(matrix, names, index)


def _is_main_effects(side: Side, columns: Columns) -> bool:
    """Whether the terms are bare columns, which need none of formulaic's milliseconds."""
    labels = [term.factors[0].expr if len(term.factors) == 1 else None for term in side.terms]
    has_factor = any(isinstance(values, pd.Categorical) for values in columns.values())
    simple = all(label == "1" or label in side.bare for label in labels)
    return simple and ("1" in labels or not has_factor)


def _main_effects(
    side: Side, columns: Columns, rows: int
) -> tuple[np.ndarray, dict[str, list[str]]]:
    terms: dict[str, list[str]] = {}
    values: list[Column | float] = []
    for label in (term.factors[0].expr for term in side.terms):
        source = columns.get(label) if label in side.bare else None
        if isinstance(source, pd.Categorical):
            terms[label] = [f"{label}[T.{level}]" for level in source.categories[1:]]
            values += [source.codes == code for code in range(1, len(source.categories))]
        else:
            terms[label] = ["Intercept" if source is None else label]
            values.append(1.0 if source is None else source)
    matrix = np.empty((len(values), rows))
    for row, value in zip(matrix, values, strict=True):
        row[:] = value
    return matrix, terms


def _with_formulaic(spec: ModelSpec, columns: Columns, rows: int) -> tuple[np.ndarray, ModelSpec]:
    expressions = [factor.expr for term in spec.formula for factor in term.factors]
    coded = set(map(coded_column, expressions))
    sums = [expression for expression in expressions if re.search("[-+]", expression)]
    prepared = dict(columns)
    for name, values in columns.items():
        if name in coded:
            prepared[name] = _whole(values)
        elif values.dtype == np.bool_ and any(mentions(text, name) for text in sums):
            prepared[name] = values.astype(np.float64)  # Or True + True would be True.
    frame = pd.DataFrame(prepared, index=pd.RangeIndex(rows), copy=False)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(frame, context=CONTEXT)
        return np.ascontiguousarray(np.asarray(matrix, dtype=np.float64).T), matrix.model_spec
    except DataMismatchWarning as error:
        unseen = re.sub(r"np\.\w+\((.*?)\)", r"\1", "".join(re.findall("{(.*)}", str(error))))
        raise InputError(
            f"A factor in `{spec.formula}` has levels that the fit never saw, or that its "
            f"`levels=` leaves out: {unseen}."
        ) from error
    except (FormulaicError, ValueError, TypeError) as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        reason = str(error)
        if "same shape" in reason:
            reason = "each term must have one value for each row."
        raise InputError(f"Cannot evaluate the terms `{spec.formula}`: {reason}") from error


def mentions(expression: str, name: str) -> bool:
    """Whether the name occurs as a whole word."""
    return re.search(rf"(?<!\w){re.escape(name)}(?!\w)", expression) is not None


def _whole(values: Column) -> Column:
    """Whole numbers as integers, so that a level is named 1 and not 1.0."""
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f":
        return values
    if (np.abs(values) < 2**53).all() and (values % 1 == 0).all():
        return values.astype(np.int64)
    return values


def least_columns(side: Side, columns: Columns, rows: int) -> int:
    """A lower bound on the columns, from the numbers of levels. Too many are refused unbuilt."""

    @cache
    def width(expression: str) -> int:
        if expression in side.bare:
            values = columns[expression]
            return len(values.categories) if isinstance(values, pd.Categorical) else 1
        if (name := coded_column(expression)) and name in columns:
            levels = len(pd.unique(columns[name]))
            refuse_identifier(expression, levels, rows)
            return levels
        degree = re.search(r"^(?:poly|bs|cr|cc|cs|hashed)\(.*?,\s*(?:\w+\s*=\s*)?(\d+)", expression)
        return int(degree[1]) if degree else 1

    widths = {str(term): math.prod(width(f.expr) for f in term.factors) for term in side.terms}
    least = sum(max(1, math.prod(max(1, width(f.expr) - 1) for f in t.factors)) for t in side.terms)
    if least > MOST_COEFFICIENTS or least * rows > MOST_ENTRIES:
        raise InputError(
            f"The formula needs at least {least:,} columns for {rows:,} rows, most of them for "
            f"{max(widths, key=widths.__getitem__)!r}. The limits are {MOST_COEFFICIENTS:,} "
            f"coefficients and {MOST_ENTRIES:.0e} entries. Drop that term or group its levels."
        )
    return least


def _finite(matrix: np.ndarray, names: tuple[str, ...], index: pd.Index) -> np.ndarray:
    for name, values in zip(names, matrix, strict=True):
        if not (finite := np.isfinite(values)).all():
            raise InputError(
                f"{name!r} is infinite or undefined in {describe_rows(index, ~finite, values)}. "
                "Correct those rows, or leave them out with `subset=`."
            )
    return matrix
