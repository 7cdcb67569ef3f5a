"""`Gaps`: the weights of the complete rows, and what finding them does to any weighted sum.

Each column with gaps is a stage. Of the rows that reach it, those that have its value are
calibrated to all, and go on. A weighted sum of the complete rows is then close to a plain sum over
all observed units, of each one's regression on h and its weighted residual (Robins, Rotnitzky and
Zhao, 1994). Every variance is taken from that form.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import scipy

from capjax.tables.gaps.calibration import Calibration, Regression
from capjax.typing import Array, Float, Index, Mask, PerRow

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_LONG = 8192
_LIKELY = 0.01  # A lesser chance of lying in some level may be the error of a regression.

OfComplete = Float[Array, "complete n"]
OfObserved = Float[Array, "observed n"]


class Stage(NamedTuple):
    """The calibration for one column."""

    calibration: Calibration
    # Each row's group: the donors' are first, then the takers', and last one for all other rows.
    group: Index

    @property
    def n_groups(self) -> int:
        return len(self.calibration.donors.classes) + len(self.calibration.takers.classes) + 1

    def factors(self, excess: Array) -> Array:
        """Return what the stage multiplies each row's weight by. Samples may lead the excess."""
        by_group = np.zeros((*excess.shape[:-1], self.n_groups))
        by_group[..., : excess.shape[-1]], by_group[..., -1] = 1 + excess, 1.0
        return by_group.take(self.group, axis=-1)


class _Linearized(NamedTuple):
    """One stage's part in the expansion of a weighted sum."""

    group: Index
    gain: PerRow  # The weight of each row before the stage, less that after it.
    mean: "csr_array"  # From the rows to the donors' groups.
    regression: Regression

    def fitted(self, values: OfObserved) -> OfObserved:
        by_group = self.regression.fitted(self.mean @ values)
        return np.vstack([by_group, np.zeros(values.shape[1])])[self.group]


@dataclass(frozen=True, eq=False)
class Gaps:
    """The arrays have a value for each observed row. Without stages, every row is complete."""

    mass: PerRow  # The user's weights, scaled to a sum of n.
    is_complete: Mask
    stages: tuple[Stage, ...] = ()
    missing: Mapping[str, float] | None = None  # The units that lack each column.
    lacks_outcomes: bool = False  # If so, the first stage is that of the counts.

    @cached_property
    def weights(self) -> PerRow:
        """The units that one of each row stands for: none, if others stand for it."""
        factors = (stage.factors(stage.calibration.excess) for stage in self.stages)
        return np.prod([np.ones(len(self.mass)), *factors], axis=0)

    @property
    def with_outcome(self) -> PerRow:
        """The weights by which the rows whose count is known stand for all."""
        if not self.lacks_outcomes:
            return np.ones(len(self.mass))
        return self.stages[0].factors(self.stages[0].calibration.excess)

    @property
    def is_apart(self) -> Mask:
        """The incomplete rows that no others stand for, as their counts are outside the model."""
        return ~self.is_complete & (self.weights > 0)

    def keys(self) -> list[Array]:
        """Return vectors that all agree only in rows that are treated alike."""
        return [self.is_complete, *(stage.group for stage in self.stages)]

    def merged(self, kind: Index, first: Index) -> Self:
        """Merge the rows of each kind, which agree in `keys`."""
        stages = tuple(stage._replace(group=stage.group[first]) for stage in self.stages)
        mass = np.bincount(kind, self.mass)
        return replace(self, mass=mass, is_complete=self.is_complete[first], stages=stages)

    def again(self, masses: Float[Array, "samples observed"]) -> Float[Array, "samples observed"]:
        """Find the weights of each resample, and return its masses times those."""
        for stage, sums in zip(self.stages, self._sums, strict=True):
            excess = stage.calibration.again(mapped(sums, masses))
            masses = masses * stage.factors(excess)
        return masses

    def shared(self, values: OfComplete) -> OfObserved:
        """Share out a weighted sum among all units, so that any set of them has its own part."""
        own = self.padded(values)
        if not self._linearized:
            return own
        moved = np.sum([one.gain[:, None] * one.fitted(own) for one in self._linearized], axis=0)
        takes = self.weights == 0
        moved[takes] -= self.mass @ moved / (self.mass @ takes)  # What the ridge left unmatched.
        return self.weights[:, None] * own + moved

    def imputed(self, values: OfComplete) -> OfObserved:
        """Give each row that others stand for the regression of their values."""
        own = self.padded(values)
        found = own.copy()
        for one in self._linearized:
            takes = one.gain > 0
            found[takes] = one.fitted(own)[takes]
        return found

    def errors(self, values: OfComplete) -> Iterator[OfObserved]:
        """Yield each stage's residuals. Their squares sum to the variance that the gaps add."""
        own = self.padded(values)
        for one in self._linearized:
            yield np.sqrt(self.weights * np.abs(one.gain))[:, None] * (own - one.fitted(own))

    def may_be(self, rows: Mask) -> PerRow:
        """Return the mass of these complete rows, and of the incomplete ones that may be such."""
        return self.mass * (self.imputed(rows[:, None].astype(float))[:, 0] > _LIKELY)

    def padded(self, values: OfComplete) -> OfObserved:
        """Give the incomplete rows zeros."""
        if len(values) == len(self.mass):
            return values
        padded = np.zeros((len(self.mass), values.shape[1]))
        padded[self.is_complete] = values
        return padded

    @cached_property
    def _sums(self) -> list["csr_array"]:
        return [summing(stage.group, stage.n_groups)[:-1] for stage in self.stages]

    @cached_property
    def _linearized(self) -> list[_Linearized]:
        found, before = [], np.ones(len(self.mass))
        for stage in self.stages:
            calibration, factor = stage.calibration, stage.factors(stage.calibration.excess)
            weight = self.mass * self.weights * (1 - 1 / factor.clip(min=1))
            totals = np.bincount(stage.group, weight, stage.n_groups)
            shares = weight / np.where(totals > 0, totals, 1.0)[stage.group]
            donors = slice(len(calibration.excess))
            mean = summing(stage.group, stage.n_groups, shares)[donors]
            regression = calibration.regression(totals[donors])
            found.append(_Linearized(stage.group, before * (1 - factor), mean, regression))
            before = before * factor
        return found


def mapped(matrix: "csr_array", samples: Float[Array, "samples n"]) -> np.ndarray:
    """Multiply each sample by a sparse matrix. SciPy would transpose them twice, which is slow."""
    if (np.diff(matrix.indptr) == 1).all():
        gathered = np.asarray(samples).take(matrix.indices, axis=1)
        return gathered if (matrix.data == 1).all() else gathered * matrix.data
    if samples.shape[1] > _LONG:
        return np.array([matrix @ one for one in samples])
    return np.ascontiguousarray(samples @ matrix.T)


def summing(group: Index, count: int, weight: Array | None = None) -> "csr_array":
    """Return the sparse matrix that sums some rows, with any weights, into `count` groups."""
    entries = np.ones(len(group)) if weight is None else weight, (group, np.arange(len(group)))
    return scipy.sparse.csr_array(entries, shape=(count, len(group)))
