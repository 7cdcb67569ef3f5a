"""Design matrices, which remember enough to be built again for new data."""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing
from capjax.remedies import setting
from capjax.tables.columns import Cleaned, Column, holds_dates, numerals, plain
from capjax.tables.formulas import NamedColumns, Side
from capjax.tables.formulas.coding import Crossing, crossed, crossing_of, has_contrasts, is_basis
from capjax.tables.formulas.evaluation import Memory, learn, recall
from capjax.tables.formulas.functions import MOST_ENTRIES, too_large
from capjax.tables.formulas.values import Value, is_factor
from capjax.tables.frames import column, is_declared_factor, refuse_rows
from capjax.tables.levels import (
    MOST_COEFFICIENTS,
    MOST_LEVELS,
    check_levels,
    check_slope,
    refuse_identifier,
)
from capjax.tables.text.marks import marks_among
from capjax.tables.text.spellings import respelled
from capjax.typing import PerRow

Variables = Mapping[str, Value]
"""The value of each column or expression in the terms, by its label."""


@dataclass(frozen=True)
class FormulaDesign:
    """How one side of a formula becomes columns."""

    side: Side
    names: tuple[str, ...]
    terms: Mapping[str, tuple[int, ...]]  # The positions of each term's columns.
    levels: Mapping[str, pd.CategoricalDtype]  # Of each text or categorical column that was read.
    memories: Mapping[str, Memory] = field(default_factory=dict, repr=False)  # By expression.
    flags: frozenset[str] = frozenset()  # The conditions that are coded as factors.
    crossing: "Crossing | None" = field(default=None, repr=False)  # None for plain main effects.

    def build(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the (columns, rows) matrix for new data, whose levels must be known."""
        columns = {name: self._like_training(frame, name) for name in self.side.columns}
        for name, values in columns.items():
            fault = f"Column {name!r} is missing"
            refuse_rows(frame.index, pd.isna(values), fault, "Fill or drop those rows.")
        variables = _bare(self.side, columns)
        for label, tree in self.side.expressions.items():
            variables[label] = recall(tree, columns, len(frame), self.memories[label])
        variables |= {label: _as_factor(variables[label]) for label in self.flags}
        _check_defined(variables, frame.index)
        if self.crossing is None:
            matrix = _main_effects(self.side, variables, len(frame))[0]
        else:
            matrix = crossed(self.crossing, variables, len(frame))[0]
        return _finite(matrix, self.names, frame.index)

    def factors(self, frame: pd.DataFrame) -> list[str]:
        """Return the columns that are text, categories, flags, or numbers coded by `C()`."""
        side = self.side
        return [
            name
            for name in side.columns
            if name in self.levels
            or (distinct := frame[name].nunique()) <= 2
            or (name not in side.bare and distinct <= MOST_LEVELS and name in side.coded)
        ]

    def _like_training(self, frame: pd.DataFrame, name: str) -> Column:
        series = column(frame, name)
        dtype = self.levels.get(name)
        values = plain(series, literal=dtype is not None)
        if dtype is None:
            if isinstance(values, pd.Categorical) and (values := numerals(values)) is None:
                raise InputError(
                    f"Column {series.name!r} was numeric in the fit, but is text here."
                )
            return values
        levels = dtype.categories
        if not isinstance(values, pd.Categorical):
            is_text = levels.inferred_type == "string"
            values = (
                plain(series.astype("string"), literal=True) if is_text else pd.Categorical(values)
            )
        given = respelled(values.categories.tolist(), levels.tolist())
        marks = set(marks_among(map(str, [*levels, *given]))).difference(levels)
        given = [None if text in marks else text for text in given]
        texts = np.array([*given, None], dtype=object)[values.codes]
        codes = levels.get_indexer(pd.Index(texts))
        if (unseen := (codes < 0) & pd.notna(texts)).any():
            raise InputError(
                f"Column {series.name!r} has levels that the fit never saw: "
                f"{listing(map(repr, pd.unique(texts[unseen])))}. "
                f"It knows {listing(map(repr, levels))}."
            )
        return pd.Categorical.from_codes(codes, dtype=dtype)


def read_as_declared(data: Cleaned, sides: Iterable[Side], counts: Collection[str] = ()) -> None:
    """Clean the columns in which a model decides what a mark such as "?" means.

    It is a level under `C()` and where a term names it, and is a gap in any column of counts.
    `relevel` only chooses a baseline.
    """
    literal: set[str] = set()
    for side in sides:
        coded = {side.coded_column(v) for v in side.expressions if not v.startswith("relevel(")}
        for name in (name for name in side.columns if name in data.frame):
            named = {value for use in side.uses if use.reads(name) for value in use.constants}
            if name in coded or data.has_mark_among(name, named):
                literal.add(name)
    for name in sorted(literal.union(counts)):
        data.read(name, literal=name in literal, is_count=name in counts)


def build_designs(
    sides: Mapping[str, Side], columns: NamedColumns, frame: pd.DataFrame, frequency: PerRow | None
) -> dict[str, tuple[FormulaDesign, np.ndarray]]:
    """Return the design and the (columns, rows) matrix of each side, for rows without gaps.

    A row may stand for `frequency` units. No matrix is built until the whole model is known to fit.
    """
    for name, values in columns.items():
        uses = [side for side in sides.values() if name in side.columns]
        if isinstance(values, pd.Categorical) and uses:
            declared = is_declared_factor(frame[name]) or any(name in side.coded for side in uses)
            if not all(name in side.compared for side in uses):
                check_levels(name, values, declared=declared)
        elif any(name in side.bare for side in uses):
            check_slope(frame[name])
    drafts, size = {}, 0
    for name, side in sides.items():
        design, variables = _learnt(side, columns, frame.index, frequency)
        flags = _flags_to_code(side, variables)
        variables |= {label: _as_factor(variables[label]) for label in flags}
        drafts[name] = replace(design, flags=flags), variables
        size += _count_columns(side, variables, len(frame))
    if size > MOST_COEFFICIENTS:
        raise InputError(
            f"The model has {size:,} coefficients; the limit is {MOST_COEFFICIENTS:,}. Drop a term "
            "or group its levels."
        )
    return {name: _built(*draft, frame.index) for name, draft in drafts.items()}


def build_numbers(
    side: Side, columns: NamedColumns, index: pd.Index, frequency: PerRow | None = None
) -> tuple[FormulaDesign, np.ndarray]:
    """Return the design and the matrix of a response or an offset, whose terms are numbers."""
    design, variables = _learnt(side, columns, index, frequency)
    for label, value in variables.items():
        if is_factor(value) or _width(value) != 1:
            raise InputError(f"{label!r} must give one number for each row.")
    return _built(design, variables, index)


def _learnt(
    side: Side, columns: NamedColumns, index: pd.Index, frequency: PerRow | None
) -> tuple[FormulaDesign, dict[str, Value]]:
    """Evaluate the variables, and return them after a design that has no columns yet."""
    columns = {name: columns[name] for name in side.columns}
    levels = {n: v.dtype for n, v in columns.items() if isinstance(v, pd.Categorical)}
    variables, memories = _bare(side, columns), {}
    widths = 0  # Of the bases so far, which take their room before any column is built.
    if len(side.expressions) > _most_columns(len(index)):
        raise too_large(len(side.expressions), len(index))
    for label, tree in side.expressions.items():
        variables[label], memories[label] = learn(tree, columns, len(index), frequency)
        if is_factor(variables[label]):
            refuse_identifier(label, _width(variables[label]), len(index))
        elif (widths := widths + _width(variables[label])) > _most_columns(len(index)):
            raise too_large(widths, len(index))
    _check_defined(variables, index)
    return FormulaDesign(side, (), {}, levels, memories), variables


def _flags_to_code(side: Side, variables: Variables) -> frozenset[str]:
    """Return the conditions that R would give a column for either value.

    That happens where a term lacks its margin, as in `0 + flag` and `x:flag`. Elsewhere the number
    0 or 1 gives the same fit as a factor, under a shorter name.
    """
    terms = set(map(frozenset, side.terms))
    if any(len(term) == 1 and is_factor(variables[min(term)]) for term in terms):
        terms.add(frozenset())  # A factor's levels span the intercept.
    flags = {name for name, value in variables.items() if getattr(value, "dtype", None) == np.bool_}
    return frozenset(flag for term in terms for flag in term & flags if term - {flag} not in terms)


def _built(
    design: FormulaDesign, variables: Variables, index: pd.Index
) -> tuple[FormulaDesign, np.ndarray]:
    side, crossing = design.side, None
    if _is_main_effects(side, variables):
        matrix, groups = _main_effects(side, variables, len(index))
    else:
        matrix, groups, crossing = crossed(crossing_of(side.terms), variables, len(index))
    names = tuple(itertools.chain(*groups))
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Two coefficients would be named {repeated[0]!r}. Rename that column.")
    edges = itertools.pairwise(itertools.accumulate(map(len, groups), initial=0))
    labels = (":".join(term) or "1" for term in side.terms)
    terms = {label: tuple(range(*pair)) for label, pair in zip(labels, edges, strict=True)}
    design = replace(design, names=names, terms=terms, crossing=crossing)
    return design, _finite(matrix, names, index)


def _bare(side: Side, columns: NamedColumns) -> dict[str, Value]:
    """Return the columns that are variables as they stand, which dates cannot be."""
    variables = {name: columns[name] for name in side.bare}
    for name, values in variables.items():
        if values.dtype.kind == "M":
            raise holds_dates(f"Column {name!r}")
    return {n: pd.Series(v, copy=False) if is_factor(v) else v for n, v in variables.items()}


def _as_factor(flag: Value) -> pd.Series:
    """Code a condition as a factor. New data may hold it as 0 or 1; other values get no level."""
    codes = np.select([np.asarray(flag) == 0, np.asarray(flag) == 1], [0, 1], -1)
    return pd.Series(pd.Categorical.from_codes(codes, [False, True]))


def _width(value: Value) -> int:
    """Count the levels of a factor, or the columns of a basis."""
    if is_factor(value):
        return len(value.dtype.categories)
    return len(value) if isinstance(value, dict) else math.prod(value.shape[1:])


def _most_columns(rows: int) -> int:
    return min(MOST_COEFFICIENTS, MOST_ENTRIES // max(rows, 1))


def _count_columns(side: Side, variables: Variables, rows: int) -> int:
    """Count the columns, or refuse too many. A term spans each subset of its factors once."""
    most = _most_columns(rows)
    widths = {label: _width(value) for label, value in variables.items()}
    factors = {label for label, value in variables.items() if is_factor(value)}
    spans = {
        term: math.prod(max(widths[v], 2 * (v in factors)) for v in term) for term in side.terms
    }
    widest = max(spans, key=spans.__getitem__, default=())
    total = spans.get(widest, 0)
    counted: set[frozenset[str]] = set()
    if total <= most:
        total = 0
        for term in side.terms:
            choices = [((v,), ()) if v in factors else ((v,),) for v in term]
            parts = {frozenset(sum(choice, ())) for choice in itertools.product(*choices)} - counted
            total += sum(math.prod(widths[v] - (v in factors) for v in part) for part in parts)
            counted |= parts
            if total > most:
                break
    if total > most:
        raise too_large(total, rows, ":".join(widest) if 2 * spans[widest] > total else "")
    return total


def _is_main_effects(side: Side, variables: Variables) -> bool:
    """Say whether the terms are so plain that they need none of formulaic's milliseconds."""
    are_plain = not any(has_contrasts(value) or is_basis(value) for value in variables.values())
    has_baseline = () in side.terms or not any(map(is_factor, variables.values()))
    return are_plain and has_baseline and all(len(term) <= 1 for term in side.terms)


def _main_effects(
    side: Side, variables: Variables, rows: int
) -> tuple[np.ndarray, list[list[str]]]:
    groups: list[list[str]] = []
    values: list[Column | float] = []
    for term in side.terms:
        source: Value = variables[term[0]] if term else 1.0
        if is_factor(source):
            levels, codes = source.array.categories, source.array.codes
            groups.append([f"{term[0]}[T.{level}]" for level in levels[1:]])
            values += [codes == code for code in range(1, len(levels))]
        else:
            groups.append(list(term) or ["Intercept"])
            values.append(source)
    matrix = np.empty((len(values), rows))
    for row, value in zip(matrix, values, strict=True):
        row[:] = value
    return matrix, groups


def _check_defined(variables: Variables, index: pd.Index) -> None:
    """Refuse a row without a level, which would be coded as the baseline."""
    remedy = f"Give it one for every value, or leave those rows out with {setting('subset')}."
    for label, value in variables.items():
        if is_factor(value):
            refuse_rows(index, value.array.isna(), f"{label!r} has no level", remedy)


def _finite(matrix: np.ndarray, names: tuple[str, ...], index: pd.Index) -> np.ndarray:
    remedy = f"Correct those rows, or leave them out with {setting('subset')}."
    for name, row in zip(names, matrix, strict=True):
        refuse_rows(index, ~np.isfinite(row), f"{name!r} is infinite or undefined", remedy, row)
    return matrix
