"""Log-linear models, and the exact limit of their likelihood in a sparse table.

P(h) is proportional to exp(x(h)'b). The likelihood never falls along a direction d for which x(h)'d
is the same for all histories that a pattern holds, and no greater for its others. Histories for
which some d makes it smaller vanish, and -x(h)'d is the change in the log-odds of being unseen.
All of this depends only on which cells are empty.

The design has a row for each class of histories that share their x(h), and not for each history.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
import pandas as pd

from capjax.inference.fit import Coordinates
from capjax.popsize.lists.model import Cells, HistoryModel, SparseLimit
from capjax.popsize.lists.problem import HistoryProblem
from capjax.popsize.lists.terms import Face, LinearTerms, PerPattern
from capjax.resampling.runs.fingerprint import Fingerprint, checksums
from capjax.runtime.compiling import padded
from capjax.solvers.cones import Cone, LinearForms, null_space
from capjax.solvers.feasible_set import FeasibleSet
from capjax.tables.histories.codes import Histories, all_histories
from capjax.tables.histories.design import MOST_CELLS, HistoryDesign
from capjax.tables.scaling import orthonormalize
from capjax.typing import Array, Basis, Coefficients, Float, Index, Mask, Vector

_WIDTH_STEP = 8  # Formulas of about one length share the compiled loop of a large job.
_FEW_PATTERNS = 256  # Of long data, so many are tried first.
_ROUNDING = 1e-13  # In a unit vector. An entry this small would tie a coordinate to the others.


def _cones(filled: LinearForms, empty: LinearForms, bounds: LinearForms) -> tuple[Cone, ...]:
    """Find the cone of all directions, and any smaller one that leaves fewer bounds."""
    whole = least = Cone.of(filled, np.vstack([empty, bounds]))
    for bound in bounds[whole.strict[len(empty) :]]:
        held = Cone.of(np.vstack([filled, bound]), np.vstack([empty, bounds]))
        if np.array_equal(held.strict[: len(empty)], whole.strict[: len(empty)]):
            filled, least = np.vstack([filled, bound]), held
    return (whole,) if least is whole else (whole, least)


def _limits(cones: Sequence[Cone], functions: LinearForms) -> Array:
    """Find the limits of linear functions. One that the cones disagree on can stop anywhere."""
    limits = np.array([cone.limits(functions) for cone in cones])
    return np.where(limits[0] == limits[-1], limits[0], np.nan)


@dataclass(frozen=True, kw_only=True, eq=False)
class LogLinear(HistoryModel):
    """A log-linear model. In x its free columns are orthonormal, and the bounded ones unchanged."""

    @classmethod
    def of(cls, name: str, design: HistoryDesign) -> Self:
        """Build the model of a design, with the padding of x held at zero."""
        width, n_patterns, _ = design.values.shape
        dim = _WIDTH_STEP * -(-width // _WIDTH_STEP)
        free = np.flatnonzero(~design.nonnegative)
        columns = design.values[free].reshape(len(free), -1)
        matrix = np.eye(width, dim)
        matrix[np.ix_(free, free)] = orthonormalize(columns, np.ones(columns.shape[1])).matrix
        lowest = np.where(design.nonnegative, 0.0, -np.inf)
        box = padded(lowest, dim), padded(np.full(width, np.inf), dim)
        return cls(
            name=name,
            classes=design.classes,
            n_patterns=n_patterns,
            terms=LinearTerms(),
            tables={
                "design": np.tensordot(design.values, matrix, (0, 0)),
                "log_sizes": design.classes.log_sizes[None],
            },
            coordinates=Coordinates(pd.Index(design.names), matrix, lowest),
            feasible=FeasibleSet(*box, np.zeros((0, dim)), np.zeros(0), np.zeros(0)),
            start=np.zeros(dim),
        )

    @property
    def design(self) -> Float[np.ndarray, "patterns classes width"]:
        """The design without its padding."""
        return np.asarray(self.tables["design"])[..., : self._width]

    @property
    def whole_face(self) -> Face:
        """The face on which no history vanishes."""
        possible = np.zeros(self.tables["design"].shape[:2], dtype=bool)
        possible[:, 1:] = True
        return Face(possible, np.zeros(self.n_patterns))

    def encode(self, histories: Histories) -> Index:
        return self.classes.encode(histories)

    def describe(self, cells: Cells) -> Fingerprint:
        design = self.design
        if self._width * self.n_patterns * 2**self.n_lists <= MOST_CELLS:  # As checkpoints have it.
            design = design[:, self.encode(all_histories(self.n_lists))]
        columns = np.linalg.solve(self._matrix.T, design.reshape(-1, self._width).T)
        return {"the terms": checksums(columns, 1e-8)}

    def expected_information(self, x: Vector, basis: Basis, units: PerPattern) -> None:
        return None

    def limit(self, cells: Cells, *, counting_unseen: bool = False) -> SparseLimit:
        patterns, first, place = np.unique(cells.pattern, return_index=True, return_inverse=True)
        if len(patterns) > 2 * _FEW_PATTERNS:  # More cells can only narrow the cone.
            some = place % (len(patterns) // _FEW_PATTERNS) == 0
            fewer = jax.tree.map(lambda values: values[some], cells)
            found = self.limit(fewer, counting_unseen=counting_unseen)
            if not found.span.size:
                return found
        codes = self.encode(cells.histories)
        held = self.design[patterns, codes[first]]

        def rises(these: Mask) -> LinearForms:
            row, code = np.nonzero(these)
            return self.design[patterns[row], code] - held[row]

        filled = np.zeros((len(patterns), self.classes.count), dtype=bool)
        filled[place, codes] = True
        filled[:, 0] = counting_unseen
        level = rises(filled)
        empty = ~filled & bool(null_space(level).size)  # They matter only if a direction is left.
        empty[:, 0] = False
        bounded = np.flatnonzero(np.isfinite(self.coordinates.lower))
        cones = _cones(level, rises(empty), -np.eye(self._width)[bounded])
        cone = cones[0]
        vanishing, leaves_bound = np.split(cone.strict, [empty.sum()])

        possible, log_odds = self.whole_face
        row, code = np.nonzero(empty)
        possible[patterns[row[vanishing]], code[vanishing]] = False
        log_odds[patterns] = _limits(cones, -held)
        dim = len(self.start)
        span = np.where(np.abs(cone.span) < _ROUNDING, 0.0, cone.span)
        span = padded(span, dim, span.shape[1])
        lifted = np.isin(np.arange(dim), bounded[leaves_bound])
        return SparseLimit(
            Face(possible, log_odds), span, padded(cone.interior, dim), lifted, cones
        )

    def problem(self, cells: Cells, limit: SparseLimit, anchor: Vector) -> HistoryProblem:
        """Hold on its bound each term of Chao's that no unit has, as it can only lower the fit.

        With many lists its histories are too rare for the solver to see that.
        """
        is_zero = ~self.tables["design"][cells.pattern, self.encode(cells.histories)].any(axis=0)
        idle = is_zero & (self.feasible.lower == 0) & ~limit.lifted
        feasible = replace(self.feasible, upper=np.where(idle, 0.0, self.feasible.upper))
        return HistoryModel.problem(replace(self, feasible=feasible), cells, limit, anchor)

    def never_identifies(self) -> bool:
        """Say whether N would be unidentified even if every history held units."""
        seen = self.design[:, 1:]
        return bool(null_space((seen - seen[:, :1]).reshape(-1, self._width)).size)

    def coefficient_limits(self, limit: SparseLimit) -> Coefficients:
        return _limits(limit.cones, self._matrix)

    @property
    def _width(self) -> int:
        return len(self.coordinates.index)

    @property
    def _matrix(self) -> np.ndarray:
        return np.asarray(self.coordinates.matrix)[:, : self._width]
