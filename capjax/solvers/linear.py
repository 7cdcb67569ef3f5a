"""The linear solve inside a Newton step, damped where the information is not positive definite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from capjax.typing import Flag, Matrix, Scalar, Vector

_LEAST_DAMPING = 50  # Times eps: the rounding in a Cholesky factor of a unit-diagonal matrix.
_REGULAR_MARGIN = 100  # A regular matrix has its least eigenvalue this far above that damping.


class NewtonStep(NamedTuple):
    """A Newton step, and what the factorisation revealed."""

    step: Vector
    # The information is positive semi-definite to rounding, so it needed no damping.
    definite: Flag
    regular: Flag  # It is also clearly nonsingular.
    flattest: Vector  # A unit vector along which the information is least, if it is singular.
    rounding: Scalar  # The part of gradient @ step that rounding in the information could explain.


def generic_vector(size: int) -> np.ndarray:
    """A fixed vector that no design is likely to be orthogonal to, to start inverse iteration."""
    return np.sin(np.arange(1.0, size + 1))


def solve_damped(information: Matrix, gradient: Vector, scale: Vector) -> NewtonStep:
    """Solve (information + damping * diag(scale)) step = gradient.

    The damping starts at the level of rounding and grows tenfold until Cholesky succeeds.
    """
    floor = _LEAST_DAMPING * jnp.finfo(gradient.dtype).eps
    root = jnp.sqrt(scale)
    scaled = jnp.divide(information, jnp.outer(root, root))
    identity = jnp.eye(gradient.size, dtype=gradient.dtype)

    def attempt(state: tuple[Scalar, Matrix]) -> tuple[Scalar, Matrix]:
        damping = 10 * state[0]
        return damping, jax.lax.linalg.cholesky(scaled + identity * damping, symmetrize_input=False)

    start: tuple[Scalar, Matrix] = jnp.asarray(floor / 10, gradient.dtype), identity * jnp.nan
    damping, factor = jax.lax.while_loop(
        lambda state: jnp.isnan(state[1][-1, -1]) & (state[0] < 1e30), attempt, start
    )
    # The second column is one step of inverse iteration.
    probe = generic_vector(gradient.size).astype(gradient.dtype)
    solution = jnp.stack([gradient / root, probe], axis=1)
    for transpose in (False, True):
        solution = jax.lax.linalg.triangular_solve(
            factor, solution, left_side=True, lower=True, transpose_a=transpose
        )
    step, flattest = solution.T
    definite = damping < 2 * floor
    regular = definite & (jnp.linalg.norm(flattest) * floor < 1 / _REGULAR_MARGIN)
    flattest = flattest / root
    flattest = flattest / jnp.linalg.norm(flattest)
    return NewtonStep(step / root, definite, regular, flattest, floor * (step @ step))
