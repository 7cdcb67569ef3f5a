"""From formulas and a table to a response and designs, in one pass."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from capjax.errors import InputError
from capjax.remedies import argument, setting
from capjax.tables import formulas as formula_text
from capjax.tables.columns import Cleaned, taken
from capjax.tables.designs import FormulaDesign, build_designs, build_numbers, read_as_declared
from capjax.tables.formulas import Side
from capjax.tables.frames import IDENTIFIERS, SHARED_COLUMNS, as_frame, refuse_rows
from capjax.tables.response import read_response, response_side, typed_top
from capjax.tables.rows import WEIGHTS, Condition, ObservedRows, Rows, check_weights, select
from capjax.tables.sources import ByRow, Source, check_exposure, row_columns
from capjax.typing import Array, Mask, PerRow, Row, Transposed

Offsets: TypeAlias = ByRow | Mapping[str, ByRow]  # The first parameter's, or a dict by parameter.

_EXPOSURE = "the exposure"
_NO_TERMS = Side((), (), frozenset())


@dataclass(frozen=True, kw_only=True, eq=False)
class ModelFrame(Rows):
    """The rows of a model with linear predictors."""

    response: str
    y: PerRow
    formulas: Mapping[str, str]  # The right-hand side for each parameter.
    designs: Mapping[str, FormulaDesign]
    offsets: Mapping[str, PerRow]  # Only for the parameters that have one.
    # The column or expression of each offset, by which new data can give it.
    offset_columns: Mapping[str, str]
    weight_column: str | None
    exposure: PerRow | None = None  # Its log is a further offset of the first parameter.
    exposure_column: str | None = None
    # How each offset or exposure that is an expression is computed, by its text.
    computed: Mapping[str, FormulaDesign] = field(default_factory=dict)
    row: Row = field(default_factory=dict)  # What the family reads by name.
    row_columns: Mapping[str, str] = field(default_factory=dict)
    response_side: Side = _NO_TERMS  # How the response is computed, if it came from a formula.
    top_class: int | None = None  # The 25 of a response that was typed "25+".
    # Of a response cbind(successes, failures): then y is a share, and the weights include these.
    trials: PerRow | None = None

    @property
    def total_offsets(self) -> Mapping[str, PerRow]:
        """The offset of each parameter, with the log of the exposure added to the first."""
        if self.exposure is None:
            return self.offsets
        first = next(iter(self.designs))
        return {**self.offsets, first: self.offsets.get(first, 0.0) + np.log(self.exposure)}

    @property
    def given_weights(self) -> PerRow:
        """The weights as the user gave them, before they were multiplied by anything."""
        if self.gaps:
            return self.observed.weights[self.is_complete]
        if self.trials is None:
            return self.weights
        return self.weights / np.where(self.trials > 0, self.trials, 1.0)

    @cached_property
    def frequency(self) -> PerRow:
        is_own = self.is_frequency and not self.with_incomplete
        return self.given_weights if is_own else super().frequency

    @property
    def unit_weight(self) -> PerRow:
        if self.is_frequency and self.trials is not None:
            return super().unit_weight * self.trials
        return super().unit_weight

    def at_risk(self) -> Self:
        """Check the exposure. A zero count in no time is certain, so its row loses its weight."""
        if self.exposure is None:
            return self
        is_certain = (self.exposure == 0) & (self.y == 0)
        exposure = np.where(is_certain, np.finfo(float).tiny, self.exposure)
        check_exposure(exposure, self.index)
        return replace(self, exposure=exposure, weights=self.weights * ~is_certain)

    def responses(self) -> tuple[Array | None, ...]:
        return self.y, self.weights, None

    def factors(self) -> list[str]:
        names = (name for design in self.designs.values() for name in design.factors(self.frame))
        return list(dict.fromkeys(names))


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
    may_be_pair: bool = False,
    subset: ByRow = None,
    counts_units: bool = False,
) -> tuple[ModelFrame, list[Transposed]]:
    """Return the rows, and the design matrix of each parameter. See `select` for `counts_units`."""
    offsets = dict(offset) if isinstance(offset, Mapping) else {parameters[0]: offset}
    offset_labels = {p: f"the offset of {p}" for p, given in offsets.items() if given is not None}
    row_labels = {name: f"the row datum {name}" for name in row_sources or {}}
    given_frame = as_frame(data)
    table = Cleaned(given_frame)

    # Read every text, so that none runs unless all are sound.
    given = {label: offsets[p] for p, label in offset_labels.items()} | {_EXPOSURE: exposure}
    given |= {row_labels[n]: s for n, s in row_columns(table.frame, row_sources or {}).items()}
    given |= {WEIGHTS: weights}
    sources = {
        k: Source.of(table.frame, source, k) for k, source in given.items() if source is not None
    }
    response_text, texts = _formula_texts(formula, formulas or {}, parameters)
    response = response_side(response_text, table.frame.columns, may_be_pair=may_be_pair)
    sides = _sides(texts, given_frame, table.frame.columns, [response, *sources.values()])
    condition = Condition.of(subset, table)

    # Clean the columns that they read, and select the rows. An offset's or an exposure's
    # expression may learn from those rows, as a term does, so it waits for them.
    read_as_declared(table, sides.values(), response.bare)
    learners = (*offset_labels.values(), _EXPOSURE)
    waiting = {k: source for k, source in sources.items() if source.side and k in learners}
    readers: list[Side | Source] = [response, *sides.values(), *waiting.values()]
    names = [name for reader in readers for name in reader.columns]
    names += (shared := given_frame.attrs.get(SHARED_COLUMNS, {}))
    read = {k: source.read(table) for k, source in sources.items() if k not in waiting}
    frame, kept, n_missing, columns, known, observed = select(
        table, condition, names, read, counts_units=counts_units
    )

    # Check the values, evaluate the expressions, and build the designs.
    weight = known.get(WEIGHTS, np.broadcast_to(1.0, len(frame)))
    if weights is not None:
        remedy = f"Otherwise pass {setting('weight_type', 'prior')}."
        check_weights(weight, frame.index, whole=is_frequency, remedy=remedy)
    frequency = weight if is_frequency and weights is not None else None
    computed = {}
    for label, source in waiting.items():
        assert source.side is not None
        design, (known[label],) = build_numbers(source.side, columns, frame.index, frequency)
        computed[str(source.text)] = design
    for label in (*offset_labels.values(), *row_labels.values()):
        fault = f"Found infinite values of {label}"
        remedy = f"Correct them, or use {setting('subset')}."
        refuse_rows(frame.index, np.isinf(known[label]), fault, remedy, known[label])
    top = typed_top(response, table, observed) if may_be_censored else None
    y, trials = read_response(response, response_text, columns, frame.index, top)
    built = build_designs(sides, columns, frame, frequency)

    named = {label: source.text for label, source in sources.items() if source.text}
    rows = ModelFrame(
        frame=frame,
        kept=kept,
        response=response_text,
        response_side=response,
        y=y,
        weights=weight if trials is None else weight * trials,
        formulas=texts,
        designs={name: design for name, (design, _) in built.items()},
        offsets={name: known[label] for name, label in offset_labels.items()},
        offset_columns={p: named[label] for p, label in offset_labels.items() if label in named},
        weight_column=named.get(WEIGHTS),
        exposure=known.get(_EXPOSURE),
        exposure_column=named.get(_EXPOSURE),
        computed=computed,
        row={name: known[label] for name, label in row_labels.items()},
        row_columns={n: named[label] for n, label in row_labels.items() if label in named},
        top_class=top,
        trials=trials,
        is_frequency=is_frequency,
        n_missing=n_missing,
        has_weights=weights is not None,
        subset=condition.clauses,
    )
    if n_missing and counts_units:
        every = read.pop(WEIGHTS, np.ones(len(observed)))
        others = {name: table[name] for name in names if name not in response.columns}
        others |= {sources[label].column or label: values for label, values in read.items()}
        counts = _counts(rows, table, observed)
        coded = [name for name, is_factor in shared.items() if is_factor]
        found = ObservedRows.of(rows, table, observed, every, counts, others, coded)
        rows = replace(rows, with_incomplete=found)
    return rows.at_risk(), [matrix for _, matrix in built.values()]


def _counts(rows: ModelFrame, table: Cleaned, observed: Mask) -> PerRow:
    """Read the response of the observed rows, which is NaN where it is missing."""
    side, counts = rows.response_side, np.full(len(observed), np.nan)
    known = observed & ~np.any([pd.isna(table[name]) for name in side.columns], axis=0)
    columns = {name: taken(table[name], known) for name in side.columns}
    index = table.frame.index[known]
    counts[known] = read_response(side, rows.response, columns, index, rows.top_class)[0]
    return counts[observed]


def _sides(
    texts: Mapping[str, str], frame: pd.DataFrame, names: pd.Index, others: list[Side | Source]
) -> dict[str, Side]:
    """Parse each parameter's terms. A dot leaves out the index, and what `others` read."""
    reserved = {name for other in others for name in other.columns}
    reserved.update(frame.attrs.get(IDENTIFIERS, ()))
    dot = [name for name in frame.columns if name not in reserved]
    return {name: formula_text.parse(text, names, dot) for name, text in texts.items()}


def _formula_texts(
    formula: str, formulas: Mapping[str, str], parameters: tuple[str, ...]
) -> tuple[str, dict[str, str]]:
    response, first = formula_text.split(formula)
    if not response:
        raise InputError(f'The formula {formula!r} needs a response, as in "y ~ x".')
    if parameters[0] in formulas:
        raise InputError(
            f"The main formula is that of {parameters[0]!r}; leave it out of "
            f"{argument('formulas')}."
        )
    texts = {parameters[0]: first}
    for name in parameters[1:]:
        text = formulas.get(name, "~ 1")
        left, texts[name] = formula_text.split(f"~ {text}" if "~" not in str(text) else text)
        if left not in ("", name, response):
            raise InputError(f'The formula of {name!r} takes no response: write "~ {texts[name]}".')
    return response, texts
