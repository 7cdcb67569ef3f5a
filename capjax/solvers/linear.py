"""The linear solve inside a Newton step, damped where the information is not positive definite.

It serves traced arrays and NumPy's. Those may have leading axes, for several problems at once.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from capjax.runtime.loops import one_at_a_time, while_loop
from capjax.typing import Array, Flag, Float, Integer, Matrix, Scalar, Vector

RowVectors = Float[Array, "rows dim"]

_LEAST_DAMPING = 50  # Times eps: the rounding in factoring a unit-diagonal matrix.
_MOST_DAMPING = 1e30
_REGULAR_MARGIN = 100  # A regular matrix has its least eigenvalue this far above the least damping.
_MOST_ELIMINATED = 16  # Up to this size, a batch is solved sooner than LAPACK is called for each.


class NewtonStep(NamedTuple):
    """A Newton step, and what the factorisation revealed."""

    step: Vector
    # The information is positive semi-definite to rounding, so it needed no damping.
    definite: Flag
    regular: Flag  # It is also clearly nonsingular.
    flattest: Vector  # A unit vector along which the information is least, if it is singular.
    rounding: Scalar  # The part of gradient @ step that rounding in the information could explain.


def generic_vector(size: int) -> np.ndarray:
    """Return a fixed vector to which no design is likely to be orthogonal."""
    return np.sin(np.arange(1.0, size + 1))


def dot(a: Vector, b: Vector) -> Scalar:
    """Take the inner product along the last axis, in a form that XLA fuses with its neighbours."""
    return (a * b).sum(axis=-1)


def times(matrix: Matrix, vector: Vector) -> Vector:
    """Multiply each run's matrix by its vector."""
    return dot(matrix, vector[..., None, :])


def norm(a: Vector) -> Scalar:
    return dot(a, a) ** 0.5


def solve_damped(information: Matrix, gradient: Vector, scale: Vector) -> NewtonStep:
    """Solve (information + damping * diag(scale)) step = gradient.

    The damping starts at the level of rounding and grows tenfold until the matrix is definite.
    """
    xp = gradient.__array_namespace__()
    size = gradient.shape[-1]
    floor = _LEAST_DAMPING * float(np.finfo(gradient.dtype).eps)
    root = xp.sqrt(scale)
    scaled = information / (root[..., None] * root[..., None, :])
    identity = xp.eye(size, dtype=gradient.dtype)
    # The second row is for one step of inverse iteration.
    probe = xp.zeros_like(gradient) + generic_vector(size).astype(gradient.dtype)
    right = xp.stack([gradient / root, probe], axis=-2)

    def has_failed(state: tuple[Scalar, RowVectors]) -> Flag:
        damping, solution = state
        return xp.isnan(solution[..., 1, :1]).any(axis=-1) & (damping < _MOST_DAMPING)

    def attempt(state: tuple[Scalar, RowVectors]) -> tuple[Scalar, RowVectors]:
        failed, solution = has_failed(state), state[1]
        damping = xp.where(failed, 10 * state[0], state[0])
        if xp is not np:
            return damping, solve_definite(scaled + identity * damping[..., None, None], right)
        own = scaled[failed]  # NumPy can leave out the runs that have their step.
        if damping.max() > 2 * floor:
            damping[failed] = np.maximum(damping[failed], _least_damping(own, floor))
        damped = own + identity * damping[failed][:, None, None]
        solution[failed] = solve_definite(damped, right[failed])
        return damping, solution

    start = xp.full(gradient.shape[:-1], floor / 10, gradient.dtype), xp.full_like(right, xp.nan)
    damping, solution = while_loop(lambda state: has_failed(state).any(), attempt, start)
    step, flattest = solution[..., 0, :], solution[..., 1, :]
    definite = damping < 2 * floor
    regular = definite & (norm(flattest) * floor < 1 / _REGULAR_MARGIN)
    flattest = flattest / root
    flattest = flattest / norm(flattest)[..., None]
    return NewtonStep(step / root, definite, regular, flattest, floor * dot(step, step))


def _least_damping(matrices: Matrix, floor: float) -> Vector:
    """Find the tenfold multiple of the floor that outweighs each matrix's negative eigenvalues."""
    lowest = np.linalg.eigvalsh(np.nan_to_num(matrices, posinf=0.0, neginf=0.0))[:, 0]
    return floor * 10 ** np.ceil(np.log10(np.maximum(-lowest / floor, 1.0)))


def solve_definite(matrix: Matrix, right: RowVectors) -> RowVectors:
    """Solve for each row of `right`. All are NaN unless the matrix is positive definite."""
    *runs, size, _ = matrix.shape
    is_small = size <= _MOST_ELIMINATED
    if not isinstance(matrix, np.ndarray):
        return _by_elimination(matrix, right, 0.0) if is_small else _by_cholesky(matrix, right)
    if not size or (is_small and math.prod(runs) > size):
        return _by_elimination(matrix, right, 0.0)
    solutions = [_by_lapack(matrix[run], right[run]) for run in np.ndindex(*runs)]
    return np.reshape(solutions, right.shape)


def solve_symmetric(matrix: Matrix, right: Vector) -> Vector:
    """Solve with a matrix that rounding may have left slightly indefinite."""
    if isinstance(matrix, np.ndarray):
        return np.linalg.solve(matrix, right[..., None])[..., 0]
    if len(matrix) <= _MOST_ELIMINATED:
        return _by_elimination(matrix, right[None], least_pivot=-np.inf)[0]
    return one_at_a_time(jnp.linalg.solve)(matrix, right)


@one_at_a_time
def _by_cholesky(matrix: Matrix, right: RowVectors) -> RowVectors:
    factor = jax.lax.linalg.cholesky(jnp.asarray(matrix), symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), right.T).T


def _by_lapack(matrix: Matrix, right: RowVectors) -> RowVectors:
    _, solution, failure = scipy.linalg.lapack.dposv(matrix, right.T, lower=True)
    return np.full_like(right, np.nan) if failure else solution.T


def _by_elimination(matrix: Matrix, right: RowVectors, least_pivot: float) -> RowVectors:
    """Solve by Gauss-Jordan elimination, whose pivots are a Cholesky factor's, squared."""
    xp = matrix.__array_namespace__()
    size = matrix.shape[-1]

    def eliminate(j: Integer | int, rows: RowVectors) -> RowVectors:
        pivot = rows[..., j, j]
        column = rows[..., j] / xp.where(pivot > least_pivot, pivot, xp.nan)[..., None]
        rest = rows - column[..., None] * rows[..., j, :][..., None, :]
        return xp.where(xp.arange(size) == j, column[..., None], rest)

    rows = xp.concat([matrix, right], axis=-2)
    if xp is np:
        rows = np.asfortranarray(rows)  # NumPy's inner loops then go along the runs.
    if xp is np or not size:
        for j in range(size):
            rows = eliminate(j, rows)
    else:
        rows = jax.lax.fori_loop(0, size, eliminate, rows)
    return rows[..., size:, :]
