"""The rows that a model uses: those that its subset selects and that have no gap.

A model that counts units keeps the incomplete rows too, and weights the complete ones for them.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from capjax.errors import InputError, choose, listing, warn
from capjax.remedies import argument, either, setting
from capjax.tables.columns import Cleaned, Column, taken
from capjax.tables.formulas import Expression, Uses, clauses, evaluate, parse_condition
from capjax.tables.frames import column, describe_rows, per_row, refuse_rows
from capjax.tables.gaps.stages import Outcomes, calibrated
from capjax.tables.gaps.weights import Gaps
from capjax.tables.text.cells import quoted
from capjax.typing import Array, Mask, PerRow

WEIGHTS = "the weights"
_LEAST_TOTAL = 30  # Fewer units may be half complete by chance.


@dataclass(frozen=True, kw_only=True, eq=False)
class Rows:
    """Validated rows. Every array but `kept` has one value for each row of `frame`."""

    frame: pd.DataFrame  # The rows that were kept, with all their columns and their index.
    kept: Mask  # Which rows of the user's data were kept.
    weights: PerRow  # In the likelihood: the user's, times any for `gaps`.
    # Whether a row stands for `weights` units, and not for one of that weight.
    is_frequency: bool = False
    n_missing: int = 0
    has_weights: bool = False  # Whether the user gave any, even if all are one.
    subset: tuple[Uses, ...] = ()  # The clauses of the condition that selected the rows.
    with_incomplete: "ObservedRows | None" = None  # Only if units count, and some have gaps.
    gaps: Gaps | None = None

    @property
    def index(self) -> pd.Index:
        """The user's labels of the rows."""
        return self.frame.index

    @property
    def observed(self) -> "Rows":
        """The rows of all the observed units."""
        return self.with_incomplete or self

    @property
    def is_complete(self) -> Mask:
        """Which of the `observed` rows are these."""
        return self.kept[self.observed.kept]

    @cached_property
    def frequency(self) -> PerRow:
        """How many identical, independent units each row stands for."""
        if self.with_incomplete:
            return self.observed.frequency[self.is_complete]
        return self.weights if self.is_frequency else (self.weights > 0).astype(float)

    @property
    def n_units(self) -> float:
        """The sample size, incomplete units included if they count."""
        return float(self.observed.frequency.sum())

    @property
    def unit_weight(self) -> PerRow:
        """The multiplier of one unit's log-likelihood: its prior weight, times any for gaps."""
        if self.gaps:
            return self.weights / self.frequency.clip(min=1)
        return (self.weights > 0).astype(float) if self.is_frequency else self.weights

    @property
    def own_weight(self) -> PerRow:
        """The `unit_weight` without any weight for gaps."""
        return self.observed.unit_weight[self.is_complete] if self.gaps else self.unit_weight

    @property
    def represented(self) -> PerRow:
        """The `frequency`, with the incomplete units that each row stands for."""
        return self.frequency * self.gaps.weights[self.is_complete] if self.gaps else self.frequency

    @property
    def has_prior_weights(self) -> bool:
        """Whether the user lets some unit count other than once."""
        return bool((self.observed.weights != self.observed.frequency).any())

    def incomplete_units(self) -> str:
        """Word how many of the observed units have a gap, as "300 (15.0%)"."""
        count = self.n_units - self.frequency.sum()
        return f"{count:,.0f} ({count / self.n_units:.1%})"

    def calibrated(self, outcomes: Outcomes) -> Self:
        """Weight these rows so that they stand for all the `observed` ones."""
        observed = self.with_incomplete
        assert observed is not None
        gaps = calibrated(observed.frequency, observed.weights, outcomes, observed.columns)
        return replace(self, weights=self.weights * gaps.weights[self.is_complete], gaps=gaps)

    def responses(self) -> tuple[Array | None, ...]:
        """Return the arrays that two fits must share to be compared, as far as they are known."""
        return ()

    def factors(self) -> list[str]:
        """Return the model's columns that are text, categories, flags, or coded by `C()`."""
        return []

    def align(self, source: object, what: str) -> pd.Series:
        """Read a column, or an array over the kept rows or all the user's, in the kept rows."""
        if isinstance(source, str):
            return column(self.frame, source)
        if not isinstance(source, pd.Series) and np.shape(source)[:1] == self.kept.shape:  # type: ignore[call-overload]
            source = np.asarray(source)[self.kept]
        return per_row(self.frame, source, what)


@dataclass(frozen=True, kw_only=True, eq=False)
class ObservedRows(Rows):
    """The rows of all observed units, some of which lack a value that the model reads."""

    complete: Mask
    outcome: Array  # Each row's count, which may be NaN, or its history.
    columns: Mapping[str, Column]  # What the model reads besides. A factor is a Categorical.
    model_factors: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        rows: Rows,
        data: Cleaned,
        kept: Mask,
        weights: PerRow,
        outcome: Array,
        columns: Mapping[str, Column],
        coded: Iterable[str] = (),
    ) -> Self:
        """Take the `kept` rows of the data, of which `rows` are the complete ones.

        `weights` and `columns` have a value for every row of the data. `coded` names any further
        columns whose numbers are levels.
        """
        frame, weights, complete = data.frame[kept], weights[kept], rows.kept[kept]
        check_weights(weights, frame.index, whole=rows.is_frequency)
        _refuse_margins(frame.index, weights, complete, rows.has_weights and rows.is_frequency)
        factors = {*rows.factors(), *coded}
        own = {n: pd.Categorical(v[kept]) if n in factors else v[kept] for n, v in columns.items()}
        return cls(
            frame=frame,
            kept=kept,
            weights=weights,
            is_frequency=rows.is_frequency,
            complete=complete,
            outcome=outcome,
            columns=own,
            model_factors=tuple(rows.factors()),
        )

    def factors(self) -> list[str]:
        return list(self.model_factors)

    def lacking(self, rows: Mask) -> list[str]:
        """Name the columns that have gaps in these rows."""
        return [name for name, values in self.columns.items() if pd.isna(values[rows]).any()]


def _refuse_margins(index: pd.Index, weights: PerRow, complete: Mask, is_table: bool) -> None:
    """Refuse the totals of a frequency table, if blank labels make them look incomplete."""
    margins, inner = weights[~complete], weights[complete]
    if is_table and len(margins) < np.count_nonzero(inner) and margins.sum() == inner.sum():
        refuse_rows(
            index,
            ~complete & (margins.sum() >= _LEAST_TOTAL),
            "Blank cells stand beside frequencies that add up to those of all other rows,",
            f"If those are totals, leave them out with {setting('subset')}. If they are units, "
            "give each a row of its own.",
        )


def is_frequency(weight_type: str) -> bool:
    """Read the argument `weight_type`."""
    return choose("weight_type", weight_type, ("frequency", "prior")) == "frequency"


def check_weights(weights: PerRow, index: pd.Index, *, whole: bool, remedy: str = "") -> None:
    """Refuse weights that are not finite, negative, all zero or, for frequencies, fractional."""
    bad = ~np.isfinite(weights) | (weights < 0)
    fault = "Found negative or infinite values of the weights"
    refuse_rows(index, bad, fault, "Correct them, or leave those rows out.", weights)
    if not weights.any():
        raise InputError("All the weights are zero.")
    if whole:
        fault = "Frequency weights count units and must be whole numbers, but are fractional"
        refuse_rows(index, weights != np.floor(weights), fault, remedy, weights)


class Condition(NamedTuple):
    """A subset or a stratum: an expression that has been checked but not run, or a mask."""

    what: str
    source: object
    expression: Expression | None = None

    @classmethod
    def of(cls, source: object, data: Cleaned, what: str = "") -> "Condition":
        """Read the argument `subset`, or whichever `what` names."""
        what = what or argument("subset")
        if not isinstance(source, str):
            return cls(what, source)
        try:
            return cls(what, source, parse_condition(source, data.names))
        except InputError as error:
            raise InputError(f"Cannot use {source[:200]!r} as {what}. {error}") from error

    @property
    def clauses(self) -> tuple[Uses, ...]:
        """What each clause of the condition does with the columns. A mask has no clauses."""
        return tuple(clauses(self.expression.tree)) if self.expression else ()

    def outcome(self, data: Cleaned) -> tuple[Mask, Mask]:
        """Return the rows in which the condition holds, and those that a gap leaves undecided."""
        rows = len(data.frame)
        if self.source is None:
            return np.ones(rows, dtype=bool), np.zeros(rows, dtype=bool)
        if self.expression is None:
            values = per_row(data.frame, self.source, self.what)
        else:
            values = evaluate(self.expression, data)
        if pd.api.types.infer_dtype(values) != "boolean":
            raise InputError(
                f'{self.what[0].upper()}{self.what[1:]} must be a condition such as "y > 0"'
                + either(", or a boolean mask.", ".")
            )
        return values.to_numpy(dtype=bool, na_value=False), values.isna().to_numpy()

    def refuse_undecided(self, data: Cleaned, undecided: Mask) -> None:
        """Refuse to guess on which side of the condition some units are."""
        if not (undecided := _unless_empty(data.frame, undecided)).any():
            return
        read = self.expression.columns if self.expression else ()
        remedy = "Give it a value in those rows."
        if gaps := [name for name in read if pd.isna(data[name][undecided]).any()]:
            name = quoted(gaps[0])
            remedy = (
                f"Values are missing in {listing(map(repr, gaps))}. To leave those units out, "
                f"write {name}.notna() & (...); to keep them, {name}.isna() | (...)."
            )
        raise InputError(
            f"Cannot tell whether {self.what} holds in "
            f"{describe_rows(data.frame.index, undecided)}. {remedy}"
        )


class SelectedRows(NamedTuple):
    """The rows that are kept, with their cleaned columns and their other values."""

    frame: pd.DataFrame
    kept: Mask
    n_missing: int
    columns: dict[str, Column]
    values: dict[str, Array]
    observed: Mask  # The rows of the data that count, complete or not.


def select(
    data: Cleaned,
    subset: Condition,
    names: Iterable[str],
    values: Mapping[str, Array],
    *,
    counts_units: bool,
    among: Mask | bool = True,
) -> SelectedRows:
    """Keep the rows of the subset that have a value in each named column and in all `values`.

    A model that `counts_units` counts the other rows of the subset too. It could not, if their
    weight were missing or their subset undecided, so those are refused.
    """
    frame = data.frame
    selected, undecided = (mask & among for mask in subset.outcome(data))
    columns = {name: data[name] for name in names}
    gaps = {
        name: np.asarray(pd.isna(one)) & selected for name, one in {**columns, **values}.items()
    }
    if counts_units:
        subset.refuse_undecided(data, undecided)
        if WEIGHTS in gaps and (bad := _unless_empty(frame, gaps[WEIGHTS])).any():
            raise InputError(
                f"The weights are missing in {describe_rows(frame.index, bad)}, so the number of "
                f"units is unknown. Write 0 for none, or leave them out with {setting('subset')}."
            )
    if not selected.any():
        raise InputError(f"{subset.what} selects no rows.")
    gaps = {name: rows for name, rows in (gaps | {subset.what: undecided}).items() if rows.any()}
    dropped = np.any([np.zeros_like(selected), *gaps.values()], axis=0)
    kept = selected & ~dropped
    places = listing(f"{name} ({rows.sum():,})" for name, rows in gaps.items())
    if not kept.any():
        raise InputError(f"No row is complete. Values are missing in {places}.")
    observed = kept
    if gaps and counts_units:
        observed = kept | _holding_units(frame, dropped & selected)
        observed &= kept | (values.get(WEIGHTS, 1) != 0) & ~gaps.get(WEIGHTS, np.False_)
        dropped = observed & ~kept
    elif gaps:
        warn(f"Dropped {describe_rows(frame.index, dropped)}. Values are missing in {places}.")
    return SelectedRows(
        frame if kept.all() else frame[kept],
        kept,
        int(dropped.sum()),
        {name: taken(one, kept) for name, one in columns.items()},
        {label: np.array(one[kept]) for label, one in values.items()},
        observed,
    )


def _holding_units(frame: pd.DataFrame, rows: Mask) -> Mask:
    """Leave out the rows without any value, unless every column has gaps in other rows too."""
    is_known = frame.notna().to_numpy()
    has_value = is_known.any(axis=1)
    are_blank_lines = frame.shape[1] > 1 and is_known[has_value].all(axis=0).any()
    return rows & has_value if are_blank_lines else rows


def _unless_empty(frame: pd.DataFrame, rows: Mask) -> Mask:
    """Return these rows, without those that have no value at all and so hold no unit."""
    return rows & frame.notna().any(axis=1).to_numpy() if rows.any() else rows
