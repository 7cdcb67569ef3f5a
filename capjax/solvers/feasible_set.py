"""Where the parameters may lie: bounds and linear constraints, and their algebra on the host."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import jax
import numpy as np
import scipy

from capjax.typing import Array, Basis, Float, Index, Mask, Vector

_INFEASIBLE = 1e-13  # The residual of least-distance programming vanishes if no point is feasible.
_ROUNDING = 1e-12  # A difference this small beside its terms is an exact zero.
_NO_SLACK = 1e-14  # Likewise for the slack of an inequality, which has been through fewer sums.
_INSET = 1e-100  # Too small to matter, yet 1 / x^2 is still finite.


class FreeSpace(NamedTuple):
    """The solutions of linear equations: `offset + basis @ x[own]` for any `x`."""

    offset: Vector
    basis: Basis
    own: Index  # The parameters that serve as coordinates. The equations determine the others.
    consistent: bool

    def settle(self, x: Vector) -> Array:
        """Return the solution that shares its `own` parameters with `x`."""
        return self.offset + self.basis @ x[self.own]


def free_space(matrix: Vector, values: Array) -> FreeSpace:
    """Solve `matrix @ x = values` by elimination, which mixes no unrelated parameters."""
    size = matrix.shape[1]
    work = np.column_stack([matrix, values])
    pivots = {}
    for i in np.argsort(np.count_nonzero(matrix, axis=1), kind="stable"):
        j = int(np.abs(work[i, :size]).argmax())
        if work[i, j] == 0:
            continue
        row = work[i] / work[i, j]
        involved = work[:, j] != 0
        taken = np.outer(work[involved, j], row)
        left = work[involved] - taken
        work[involved] = np.where(np.abs(left) <= _ROUNDING * np.abs(taken), 0.0, left)
        work[i], pivots[j] = row, int(i)
    columns, rows = list(pivots), list(pivots.values())
    own = np.delete(np.arange(size), columns)
    offset = np.zeros(size)
    basis = np.eye(size)[:, own]
    offset[columns] = work[rows, size]
    basis[columns] = -work[rows][:, own]
    return FreeSpace(offset, basis, own, not np.delete(work[:, size], rows).any())


class Inequalities(NamedTuple):
    """`matrix @ x >= floor`, with a row for each finite side of a restriction."""

    matrix: Float[Array, "inequalities dim"]
    floor: Array
    source: Index  # The row of `FeasibleSet.rows` that each comes from.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """`lower <= x <= upper` and `low <= matrix @ x <= high`. Equal limits make an equality."""

    lower: Vector
    upper: Vector
    matrix: Float[Array, "constraints dim"]
    low: Array
    high: Array

    @classmethod
    def everywhere(cls, size: int) -> Self:
        """Build the set that leaves `size` parameters unrestricted."""
        far = np.full(size, np.inf)
        none = np.zeros(0)
        return cls(-far, far, np.zeros((0, size)), none, none)

    def constrained(self, matrix: Array, low: Array | float, high: Array | float) -> Self:
        """Return the part in which `low <= matrix @ x <= high`."""
        low, high = np.append(self.low, low), np.append(self.high, high)
        return replace(self, matrix=np.vstack([self.matrix, matrix]), low=low, high=high)

    @cached_property
    def rows(self) -> tuple[Array, Array, Array]:
        """Every restriction as a row with two limits: the bounds, then the constraints."""
        matrix = np.vstack([np.eye(len(self.lower)), self.matrix])
        return matrix, np.append(self.lower, self.low), np.append(self.upper, self.high)

    @cached_property
    def inequalities(self) -> Inequalities:
        """The restrictions that leave room to move."""
        matrix, low, high = self.rows
        below, above = (np.flatnonzero(np.isfinite(side) & (low < high)) for side in (low, high))
        floor = np.append(low[below], -high[above])
        source = np.append(below, above)
        return Inequalities(np.vstack([matrix[below], -matrix[above]]), floor, source)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The bounds, tightened by any constraint that involves a single parameter."""
        lower, upper = self.lower.copy(), self.upper.copy()
        for row, low, high in zip(self.matrix, self.low, self.high, strict=True):
            if len(involved := np.flatnonzero(row)) == 1:
                j = involved[0]
                least, most = sorted([low / row[j], high / row[j]])
                lower[j], upper[j] = max(lower[j], least), min(upper[j], most)
        return lower + 0.0, upper + 0.0

    @cached_property
    def interior(self) -> tuple[Array, Array]:
        """The box moved inward by `_INSET`, so that 0 * log(p) at p = 0 takes its limit."""
        lower, upper = self.box
        above = np.maximum(np.nextafter(lower, upper), lower + _INSET)
        below = np.minimum(np.nextafter(upper, lower), upper - _INSET)
        has_interior = above < below
        return np.where(has_interior, above, lower), np.where(has_interior, below, upper)

    def face(self, active: Mask | None = None) -> FreeSpace:
        """Solve the equalities, together with the inequalities that the mask `active` marks."""
        if active is None or not active.any():
            return self._whole_face
        return self._face(active)

    @cached_property
    def _whole_face(self) -> FreeSpace:
        return self._face(np.zeros(len(self.inequalities.floor), dtype=bool))

    def _face(self, active: Mask) -> FreeSpace:
        (matrix, low, high), inequalities = self.rows, self.inequalities
        equal = low == high
        equations = np.vstack([matrix[equal], inequalities.matrix[active]])
        return free_space(equations, np.append(low[equal], inequalities.floor[active]))

    def holds(self, x: Vector) -> bool:
        """Say whether a point meets every inequality, to rounding."""
        return not len(self.inequalities.floor) or bool((self.slack(x) >= 0).all())

    def slack(self, x: Vector) -> Array:
        """Return the room that each inequality leaves; zero if that is within rounding."""
        matrix, floor, _ = self.inequalities
        room = matrix @ x - floor
        return np.where(np.abs(room) <= _NO_SLACK * (np.abs(matrix) @ np.abs(x)), 0.0, room)

    def nearest(self, x: Vector, metric: Basis, margin: float = 0.0) -> Array | None:
        """Find the feasible `x + metric @ z` with the shortest `z`, or None if there is none.

        An inequality that `x` breaks is met with `margin` to spare, in the units of `z`.
        """
        matrix, low, high = self.rows
        face = self.face()
        equal = low == high
        if not face.consistent:
            return None
        if equal.any():
            rows, gaps = unit_rows(matrix[equal], metric, low[equal] - matrix[equal] @ x)
            x = x + metric @ np.linalg.lstsq(rows, gaps)[0]
            x = face.settle(x)
            metric = metric @ np.linalg.qr(free_space(rows, 0 * gaps).basis)[0]
            metric = face.basis @ metric[face.own]
        if self.holds(x):
            return np.clip(x, self.lower, self.upper)
        rows, needed = unit_rows(self.inequalities.matrix, metric, -self.slack(x))
        step = _least_distance(rows, needed + margin * (needed > 0))
        return None if step is None else np.clip(x + metric @ step, self.lower, self.upper)

    def moved_inside(self, x: Vector) -> Vector | None:
        """Keep a feasible `x`, and move any other a little inside, as a bound may be a pole."""
        metric = np.diag(np.where(x == 0, 1.0, np.abs(x)))
        points = (self.nearest(x, metric, margin) for margin in (0.05, 1e-4, 0.0))
        return next((point for point in points if point is not None), None)


def unit_rows(matrix: Vector, basis: Basis, values: Array) -> tuple[Array, Array]:
    """Express restrictions in the coordinates of `basis`, with rows of length one or zero."""
    rows = matrix @ basis
    rows = np.where(np.abs(rows) <= _ROUNDING * (np.abs(matrix) @ np.abs(basis)), 0.0, rows)
    norms = np.linalg.norm(rows, axis=1)
    norms = np.where(norms > 0, norms, 1.0)
    return rows / norms[:, None], values / norms


def _least_distance(rows: Array, needed: Array) -> Array | None:
    """Find the shortest z with `rows @ z >= needed`, by way of non-negative least squares."""
    system = np.vstack([rows.T, needed / needed.max()])
    target = np.eye(len(system))[-1]
    residual = system @ scipy.optimize.nnls(system, target)[0] - target
    return None if -residual[-1] < _INFEASIBLE else -residual[:-1] / residual[-1] * needed.max()
