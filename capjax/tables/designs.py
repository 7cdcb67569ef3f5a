"""Design matrices, which remember enough to be built again for new data."""

import ast
import itertools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from capjax.errors import InputError, listing
from capjax.remedies import setting
from capjax.tables.columns import Column, holds_dates, numerals, plain
from capjax.tables.formulas import Columns, Side
from capjax.tables.formulas.evaluation import Memory, learn, recall
from capjax.tables.formulas.functions import MOST_ENTRIES, too_large
from capjax.tables.formulas.values import Value, is_factor, unwrapped
from capjax.tables.frames import column, describe_rows
from capjax.tables.levels import MOST_COEFFICIENTS, MOST_LEVELS, refuse_identifier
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
    # formulaic's record of how the variables are coded and crossed, unless they need neither.
    spec: ModelSpec | None = field(default=None, repr=False)

    def build(self, frame: pd.DataFrame) -> np.ndarray:
        """The (columns, rows) matrix for new data, whose levels must be known."""
        columns = {name: self._like_training(frame, name) for name in self.side.columns}
        for name, values in columns.items():
            if (missing := np.asarray(pd.isna(values))).any():
                raise InputError(
                    f"Column {name!r} is missing in {describe_rows(frame.index, missing)}. Fill "
                    "or drop those rows."
                )
        variables = _bare(self.side, columns)
        for label, tree in self.side.expressions.items():
            variables[label] = recall(tree, columns, len(frame), self.memories[label])
        variables |= {label: _as_factor(variables[label]) for label in self.flags}
        _check_defined(variables, frame.index)
        if self.spec is None:
            matrix = _main_effects(self.side, variables, len(frame))[0]
        else:
            matrix = _with_formulaic(self.spec, variables, len(frame))[0]
        return _finite(matrix, self.names, frame.index)

    def factors(self, frame: pd.DataFrame) -> list[str]:
        """See `Rows.factors`."""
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
        values = plain(series)
        if (dtype := self.levels.get(name)) is None:
            if isinstance(values, pd.Categorical) and (values := numerals(values)) is None:
                raise InputError(
                    f"Column {series.name!r} was numeric in the fit, but is text here."
                )
            return values
        levels = dtype.categories
        if not isinstance(values, pd.Categorical):
            is_text = levels.inferred_type == "string"
            values = plain(series.astype("string")) if is_text else pd.Categorical(values)
        given = respelled(values.categories.tolist(), levels.tolist())
        texts = np.array([*given, None], dtype=object)[values.codes]
        codes = levels.get_indexer(pd.Index(texts))
        if (unseen := (codes < 0) & pd.notna(texts)).any():
            raise InputError(
                f"Column {series.name!r} has levels that the fit never saw: "
                f"{listing(map(repr, pd.unique(texts[unseen])))}. "
                f"It knows {listing(map(repr, levels))}."
            )
        return pd.Categorical.from_codes(codes, dtype=dtype)


class Draft(NamedTuple):
    """A design whose variables are known, and so its size, but whose columns are not yet built."""

    design: FormulaDesign
    variables: Variables
    index: pd.Index
    n_columns: int

    @classmethod
    def of(
        cls, side: Side, columns: Columns, index: pd.Index, frequency: PerRow | None = None
    ) -> "Draft":
        """That of complete rows, each of which may stand for several units."""
        columns = {name: columns[name] for name in side.columns}
        levels = {n: v.dtype for n, v in columns.items() if isinstance(v, pd.Categorical)}
        variables = _bare(side, columns)
        memories = {}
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
        design = FormulaDesign(side, (), {}, levels, memories)
        return cls(design, variables, index, _count_columns(side, variables, len(index)))

    def with_flags_coded(self) -> "Draft":
        """Make a factor of each condition that R would give a column for either value.

        That is where a term lacks its margin, as in `0 + flag` and `x:flag`. Elsewhere the number
        0 or 1 gives the same fit as a factor, under a shorter name.
        """
        side, variables = self.design.side, self.variables
        terms = set(map(frozenset, side.terms))
        if any(len(term) == 1 and is_factor(variables[min(term)]) for term in terms):
            terms.add(frozenset())  # A factor's levels span the intercept.
        flags = frozenset(
            label
            for term in side.terms
            for label in term
            if getattr(variables[label], "dtype", None) == np.bool_
            and frozenset(term) - {label} not in terms
        )
        if not flags:
            return self
        variables = {**variables, **{label: _as_factor(variables[label]) for label in flags}}
        n_columns = _count_columns(side, variables, len(self.index))
        return Draft(replace(self.design, flags=flags), variables, self.index, n_columns)

    @property
    def is_one_number(self) -> bool:
        """Whether it gives each row one number, and codes no factor."""
        return self.n_columns == 1 and not any(map(is_factor, self.variables.values()))

    def built(self) -> tuple[FormulaDesign, np.ndarray]:
        """The design, and its (columns, rows) matrix."""
        side, rows = self.design.side, len(self.index)
        spec = None
        if _is_main_effects(side, self.variables):
            matrix, groups = _main_effects(side, self.variables, rows)
        else:
            matrix, spec = _with_formulaic(_unfitted(side), self.variables, rows)
            groups = [list(part.columns) for part in spec.structure or ()]
        names = tuple(itertools.chain(*groups))
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(
                f"Two coefficients would be named {repeated[0]!r}. Rename that column."
            )
        edges = itertools.pairwise(itertools.accumulate(map(len, groups), initial=0))
        labels = (":".join(term) or "1" for term in side.terms)
        terms = {label: tuple(range(*pair)) for label, pair in zip(labels, edges, strict=True)}
        design = replace(self.design, names=names, terms=terms, spec=spec)
        return design, _finite(matrix, names, self.index)


def _bare(side: Side, columns: Columns) -> dict[str, Value]:
    """Return the columns that are variables as they stand, which dates cannot be."""
    for name in side.bare:
        if columns[name].dtype.kind == "M":
            raise holds_dates(f"Column {name!r}")
    return {name: columns[name] for name in side.bare}


def _as_factor(flag: Value) -> pd.Categorical:
    """In new data a flag may be 0 or 1. Any other value has no level."""
    values = np.asarray(flag)
    return pd.Categorical.from_codes(
        np.select([values == 0, values == 1], [0, 1], -1), [False, True]
    )


def _width(value: Value) -> int:
    """The levels of a factor, or the columns of a basis."""
    value = unwrapped(value)
    if is_factor(value):
        return len(value.dtype.categories)
    return len(value) if isinstance(value, dict) else math.prod(value.shape[1:])


def _most_columns(rows: int) -> int:
    return min(MOST_COEFFICIENTS, MOST_ENTRIES // max(rows, 1))


def _count_columns(side: Side, variables: Variables, rows: int) -> int:
    """A term spans the crossing of each subset of its factors, and shared ones count once."""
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
    """Whether the terms are single columns, which need none of formulaic's milliseconds."""
    are_plain = all(
        isinstance(value, pd.Categorical | pd.Series | np.ndarray)
        and value.ndim == 1
        and unwrapped(value) is value
        for value in variables.values()
    )
    has_baseline = () in side.terms or not any(map(is_factor, variables.values()))
    return are_plain and has_baseline and all(len(term) <= 1 for term in side.terms)


def _main_effects(
    side: Side, variables: Variables, rows: int
) -> tuple[np.ndarray, list[list[str]]]:
    groups: list[list[str]] = []
    values: list[Column | float] = []
    for term in side.terms:
        source = variables[term[0]] if term else 1.0
        if isinstance(source, pd.Categorical):
            groups.append([f"{term[0]}[T.{level}]" for level in source.categories[1:]])
            values += [source.codes == code for code in range(1, len(source.categories))]
        else:
            groups.append(list(term) or ["Intercept"])
            values.append(source)
    matrix = np.empty((len(values), rows))
    for row, value in zip(matrix, values, strict=True):
        row[:] = value
    return matrix, groups


def _unfitted(side: Side) -> ModelSpec:
    def factor(label: str) -> Factor:
        is_number = label == "1" or isinstance(side.expressions.get(label), ast.Constant)
        return Factor(label, eval_method="literal" if is_number else "lookup")

    terms = [Term(map(factor, term or ("1",))) for term in side.terms]
    formula = SimpleFormula(terms, _ordering="none")
    return ModelSpec(formula=formula, na_action="ignore", output="numpy")


def _with_formulaic(
    spec: ModelSpec, variables: Variables, rows: int
) -> tuple[np.ndarray, ModelSpec]:
    def as_series(value: Value) -> Value:
        return pd.Series(value, copy=False) if isinstance(value, pd.Categorical) else value

    context = {label: as_series(value) for label, value in variables.items()}
    try:
        with np.errstate(all="ignore"):
            matrix = spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=context)
        return np.ascontiguousarray(np.asarray(matrix, dtype=np.float64).T), matrix.model_spec
    except (FormulaicError, ValueError, TypeError) as error:
        raise InputError(f"Cannot code the terms `{spec.formula}`: {error}") from error


def _check_defined(variables: Variables, index: pd.Index) -> None:
    """A row without a level would be coded as the baseline."""
    for label, value in variables.items():
        if is_factor(value) and (bad := np.asarray(pd.isna(unwrapped(value)))).any():
            raise InputError(
                f"{label!r} has no level in {describe_rows(index, bad)}. Give it one for every "
                f"value, or leave those rows out with {setting('subset')}."
            )


def _finite(matrix: np.ndarray, names: tuple[str, ...], index: pd.Index) -> np.ndarray:
    for name, values in zip(names, matrix, strict=True):
        if not (finite := np.isfinite(values)).all():
            raise InputError(
                f"{name!r} is infinite or undefined in {describe_rows(index, ~finite, values)}. "
                f"Correct those rows, or leave them out with {setting('subset')}."
            )
    return matrix
