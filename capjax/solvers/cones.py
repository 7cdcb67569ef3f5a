"""A polyhedral cone, and the sign that a linear function takes on it.

The directions in which a log-linear likelihood never falls form such a cone. Each question about it
is a linear programme, which Farkas's lemma turns into non-negative least squares. SciPy solves a
small one of those in microseconds, so every replicate of a bootstrap can have its own.
"""

from typing import NamedTuple

import numpy as np
import scipy

from capjax.typing import Array, Basis, Float, Mask, Vector

LinearForms = Float[np.ndarray, "rows dim"]

_ZERO = 1e-9  # Beside entries near one, this much is rounding.
_CANCELLED = 1e-12  # A sum of unit vectors has vanished if this share of their weight is left.
_CLEARLY_NEGATIVE = 1e-3  # A share of the most negative row. The rest get their own direction.
_STEPS_A_ROW = 30  # SciPy's default of three can run out at a degenerate vertex.


class Cone(NamedTuple):
    """The directions d with `equalities @ d = 0` and `inequalities @ d <= 0`."""

    span: Basis  # Orthonormal. It has no column if the cone is the origin alone.
    strict: Mask  # The inequalities that some direction makes negative.
    interior: Vector  # A direction that takes each of those to -1 or below.
    normals: LinearForms  # The rows of the strict inequalities, in the coordinates of `span`.

    @classmethod
    def of(cls, equalities: LinearForms, inequalities: LinearForms) -> "Cone":
        """Build the cone of these restrictions, whose columns should be well scaled."""
        free = null_space(equalities)
        rows = inequalities @ free
        strict, interior = _strict_rows(rows)
        span = free @ null_space(rows[~strict])
        return cls(span, strict, free @ interior, inequalities[strict] @ span)

    def limits(self, functions: LinearForms) -> Array:
        """Return the limit to which the cone carries each linear function.

        That is 0 if no direction changes it, inf if some raise it and none lowers it, -inf in the
        opposite case, and NaN if it can go either way.
        """
        slopes = functions @ self.span
        moved = _lengths(slopes) > _ZERO * _lengths(functions)
        limits = np.zeros(len(functions))
        if moved.any():
            # A function of one sign has that sign in the interior.
            signs = np.where(functions[moved] @ self.interior > 0, 1.0, -1.0)
            falling = _unit(slopes[moved]) * -signs[:, None]
            distinct, which = np.unique(falling.round(12), axis=0, return_inverse=True)
            normals = _unit(self.normals)
            never_rises = np.array([_distance(normals, row) < _ZERO for row in distinct])
            limits[moved] = np.where(never_rises[which], signs * np.inf, np.nan)
        return limits


def null_space(rows: LinearForms) -> Basis:
    """Return orthonormal columns at right angles to these rows."""
    count, dim = rows.shape
    if not (count and dim):
        return np.eye(dim)
    _, values, vectors = np.linalg.svd(rows, full_matrices=count < dim)
    return vectors[int((values > _ZERO * max(values[0], 1.0)).sum()) :].T


def _strict_rows(rows: LinearForms) -> tuple[Mask, Vector]:
    """Find the rows that some z with `rows @ z <= 0` makes negative, and one z for them all.

    No row can be negative if a combination with positive weights vanishes. Otherwise the shortest
    combination with weights of at least one, negated, is such a z. The rows that it makes negative
    no longer restrict anything, as a large multiple of it can be added to any later z.
    """
    undecided = np.flatnonzero(_lengths(rows) > _ZERO)
    strict = np.zeros(len(rows), dtype=bool)
    found = []
    while undecided.size:
        normals = _unit(rows[undecided])
        weights = 1 + _weights(normals, -normals.sum(axis=0))
        z = -weights @ normals
        if np.linalg.norm(z) <= _CANCELLED * weights.sum():
            break
        slopes = normals @ z
        if not (negative := slopes < min(_CLEARLY_NEGATIVE * slopes.min(), 0.0)).any():
            break
        found.append((rows[undecided[negative]], z))
        strict[undecided[negative]] = True
        undecided = undecided[~negative]
    interior = np.zeros(rows.shape[1])
    for own, z in reversed(found):
        interior += z * ((1 + own @ interior) / -(own @ z)).max(initial=0.0)
    return strict, interior


def _weights(rows: LinearForms, target: Vector) -> Array:
    """Find the non-negative combination of the rows that comes nearest to the target."""
    if not len(rows):
        return np.zeros(0)
    return scipy.optimize.nnls(rows.T, target, maxiter=_STEPS_A_ROW * len(rows))[0]


def _distance(rows: LinearForms, target: Vector) -> float:
    return float(np.linalg.norm(_weights(rows, target) @ rows - target))


def _lengths(rows: LinearForms) -> np.ndarray:
    return np.linalg.norm(rows, axis=1)


def _unit(rows: LinearForms) -> LinearForms:
    return rows / _lengths(rows)[:, None]
