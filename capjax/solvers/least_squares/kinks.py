"""Minima where the model has a kink, as a broken line has when its knot meets a data point.

There no step helps, and yet the gradient is not zero. Across a kink the gradient jumps, and the
jump is the kink's normal. Steps are kept orthogonal to it until they converge, and are then set
free again. If no step helps even then, the point is a minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp

from capjax.solvers.least_squares.linearization import Linearization
from capjax.typing import Array, Flag, Float, Integer, Vector

_MOST_AT_ONCE = 2
_MOST_VISITS = 20
_SHARP = 1e3
"""Where the sum of squares is smooth, a step changes its scaled slope by about the scaled length
of that step. At a kink the change is at least this many times more."""
_SMOOTH_SHARE = 1e-6  # A component of a jump this far below the largest is the smooth part.


class Kinks(NamedTuple):
    """The state of the search along kinks."""

    # The jump of J'r at the last trial that was clearly worse; zero if the sum is smooth there.
    jump: Vector
    # The normals of the kinks that steps now follow, the latest first. Spare rows are zero.
    normals: Float[Array, "kinks dim"]
    released: Flag  # The steps converged along the kinks, and no free step has helped since.
    visits: Integer

    @classmethod
    def none(cls, x: Vector) -> "Kinks":
        normals = jnp.zeros((_MOST_AT_ONCE, x.size), x.dtype)
        return cls(jnp.zeros_like(x), normals, jnp.bool_(False), jnp.int32(0))

    def measured(
        self, old: Linearization, new: Linearization, step: Vector, worse: Flag
    ) -> "Kinks":
        """Record the jump of the gradient over this step, if the step was clearly `worse`."""
        scale = old.normalized.scale
        change = jnp.where(new.finite & old.free, new.slope - old.slope, 0)
        size = jnp.abs(change) / scale
        smooth = jnp.maximum(jnp.linalg.norm(scale * step), jnp.sqrt(old.rounding))
        sharp = (size.max() > _SHARP * smooth) & (size > _SMOOTH_SHARE * size.max())
        return self._replace(jump=jnp.where(worse, jnp.where(sharp, change, 0), self.jump))

    def updated(self, fell: Flag, stationary: Flag, stuck: Flag) -> tuple["Kinks", Flag]:
        """Follow a kink when stuck, and leave it when stationary. Either calls for a restart."""
        sharp = self.jump.any()
        released = self.released & ~fell & (sharp | ~stuck)
        room = ~self.normals[-1].any() & (self.visits < _MOST_VISITS)
        follow = stuck & sharp & room & ~(stationary | released)
        release = stationary & self.normals.any()
        extended = jnp.vstack([self.jump, self.normals[:-1]])
        normals = jnp.where(follow, extended, jnp.where(release, 0, self.normals))
        jump = jnp.where(follow, 0, self.jump)
        return Kinks(jump, normals, released | release, self.visits + follow), follow | release
