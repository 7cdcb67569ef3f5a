"""The rows that a model uses, and the one set of rules for their weights and counts."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from capjax.errors import InputError, choose
from capjax.families.family import Family
from capjax.families.support import Window
from capjax.remedies import setting
from capjax.tables.formulas import Uses
from capjax.tables.frames import column, describe_rows, per_row
from capjax.typing import Array, Mask, PerRow

_SEEN = Window(1)


@dataclass(frozen=True, kw_only=True, eq=False)
class Rows:
    """Validated rows. Every array but `kept` has one value for each row of `frame`."""

    frame: pd.DataFrame  # The rows that were kept, with all their columns and their index.
    kept: Mask  # Which rows of the user's data those are.
    weights: PerRow
    # Whether a row stands for `weights` units, and not for one of that weight.
    is_frequency: bool = False
    n_missing: int = 0
    has_weights: bool = False  # Whether the user gave any, even if all are one.
    subset: tuple[Uses, ...] = ()  # The clauses of the condition that selected the rows.

    @property
    def index(self) -> pd.Index:
        """The user's labels."""
        return self.frame.index

    @cached_property
    def frequency(self) -> PerRow:
        """How many identical, independent units each row stands for."""
        return self.weights if self.is_frequency else (self.weights > 0).astype(float)

    @property
    def n_units(self) -> float:
        """The sample size."""
        return float(self.frequency.sum())

    @property
    def unit_weight(self) -> PerRow:
        """What the term of one unit is multiplied by: its prior weight, or else one."""
        return (self.weights > 0).astype(float) if self.is_frequency else self.weights

    @property
    def has_prior_weights(self) -> bool:
        """Whether some unit counts other than once."""
        return bool((self.weights != self.frequency).any())

    def responses(self) -> tuple[Array | None, ...]:
        """What two fits must share to be compared, as far as it is known."""
        return ()

    def factors(self) -> list[str]:
        """The columns of the model that are text, categories, flags, or numbers coded by `C()`."""
        return []

    def align(self, source: object, what: str) -> pd.Series:
        """A column name, or an array over the kept rows or over all the user's, for kept rows."""
        if isinstance(source, str):
            return column(self.frame, source)
        if not isinstance(source, pd.Series) and np.shape(source)[:1] == self.kept.shape:  # type: ignore[call-overload]
            source = np.asarray(source)[self.kept]
        return per_row(self.frame, source, what)


def is_frequency(weight_type: str) -> bool:
    """Read the argument `weight_type`."""
    return choose("weight_type", weight_type, ("frequency", "prior")) == "frequency"


def check_weights(weights: PerRow, index: pd.Index, *, whole: bool, remedy: str = "") -> None:
    """Refuse weights that are not finite, negative, all zero or, for frequencies, fractional."""
    if (bad := ~np.isfinite(weights) | (weights < 0)).any():
        raise InputError(
            f"Found negative or infinite values of the weights in "
            f"{describe_rows(index, bad, weights)}. Correct them, or leave those rows out."
        )
    if not weights.any():
        raise InputError("All the weights are zero.")
    if whole and (fractional := weights != np.floor(weights)).any():
        raise InputError(
            f"Frequency weights count units and must be whole numbers, but are fractional in "
            f"{describe_rows(index, fractional, weights)}. {remedy}".strip()
        )


def check_counts(
    name: str,
    y: PerRow,
    index: pd.Index,
    present: Mask,
    family: Family | None = None,
    window: Window = _SEEN,
    remedy: str = "",
) -> None:
    """Refuse counts that are not whole numbers that can occur, in the rows that count.

    The family has been given the data of the rows.
    """
    low = window.low
    high = np.minimum(
        window.high, family.distribution.support(family.row).high if family else math.inf
    )
    top = f"{high:g}" if np.ndim(high) == 0 else "the row's own limit"
    most = f"the most that {family.name if family else 'the model'} allows"
    if np.ndim(high) and (bad := (high != np.floor(high)) & present).any():
        raise InputError(
            f"The limit of {name!r}, {most}, is not a whole number in "
            f"{describe_rows(index, bad, high)}. Check the occasions."
        )
    quoted = name if name.isidentifier() or name.startswith(("`", "I(")) else f"`{name}`"
    meaning = "A count is the number of times that a unit was seen."
    subset = setting("subset", f"{quoted} > 0")
    unseen = f"Units that were never seen cannot be in the data: pass {subset}."
    for bad, what, usual in (
        (y < 0, "is negative", meaning),
        (y != np.floor(y), "is not a whole number", meaning),
        ((y == 0) & (low > 0), "is zero", unseen),
        (y < low, f"is below {low:g}", ""),
        (y > high, f"is above {top}, {most},", "Check the occasions."),
    ):
        if (bad := bad & present).any():
            where = describe_rows(index, bad, y)
            raise InputError(f"The count {name!r} {what} in {where}. {remedy or usual}")
