"""The linear solve inside a Newton step, damped where the information is not positive definite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Solved(NamedTuple):
    """A Newton step, and what the factorisation revealed."""

    step: Array
    definite: Array
    """The information is positive semi-definite to rounding, so no damping was needed."""
    regular: Array
    """It is also clearly nonsingular."""
    flattest: Array
    """A unit vector along which the information is least, if it is singular."""
    rounding: Array
    """The part of the step's promised gain that rounding in the information could explain."""


def solve_damped(information: Array, gradient: Array, scale: Array) -> Solved:
    """Solve (information + damping * diag(scale)) step = gradient.

    The damping starts at the level of rounding and grows tenfold until Cholesky succeeds.
    """
    floor = 50 * jnp.finfo(gradient.dtype).eps
    root = jnp.sqrt(scale)
    scaled = information / jnp.outer(root, root)
    identity = jnp.eye(gradient.size, dtype=gradient.dtype)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        damping = 10 * state[0]
        return damping, jax.lax.linalg.cholesky(scaled + damping * identity, symmetrize_input=False)

    damping, factor = jax.lax.while_loop(
        lambda state: jnp.isnan(state[1][-1, -1]) & (state[0] < 1e30),
        attempt,
        (jnp.asarray(floor / 10, gradient.dtype), identity * jnp.nan),
    )
    # One step of inverse iteration, from a vector that no design is likely to be orthogonal to.
    probe = np.sin(np.arange(1.0, gradient.size + 1)).astype(gradient.dtype)
    solution = jnp.stack([gradient / root, probe], axis=1)
    for transpose in (False, True):
        solution = jax.lax.linalg.triangular_solve(
            factor, solution, left_side=True, lower=True, transpose_a=transpose
        )
    step, flattest = solution.T
    definite = damping < 2 * floor
    regular = definite & (jnp.linalg.norm(flattest) * floor < 1e-2)
    flattest = flattest / root
    unit = flattest / jnp.linalg.norm(flattest)
    return Solved(step / root, definite, regular, unit, floor * (step @ step))
