"""Minima where the model has a kink, as a broken line has when its knot meets a data point.

There no step helps, and yet the gradient is not zero. Across a kink the gradient jumps, and the
jump is the kink's normal. Steps are kept orthogonal to it until they converge, and are then set
free again. If no step helps even then, the point is a minimum.
"""

from typing import NamedTuple

import numpy as np

from capjax.solvers.least_squares.linearization import Linearization
from capjax.solvers.least_squares.runs import by_entry
from capjax.solvers.linear import norm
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
        xp, (*runs, dim) = x.__array_namespace__(), x.shape
        normals = xp.zeros((*runs, _MOST_AT_ONCE, dim), x.dtype)
        return cls(xp.zeros_like(x), normals, xp.zeros(runs, bool), xp.zeros(runs, np.int32))

    def measured(self, old: Linearization, new: Linearization, step: Vector) -> "Kinks":
        """Record the jump of the gradient over a step that was clearly worse."""
        xp = step.__array_namespace__()
        scale = old.normalized.scale
        change = xp.where(by_entry(new.finite) & old.free, new.slope - old.slope, 0)
        size = xp.abs(change) / scale
        largest = size.max(axis=-1, keepdims=True)
        smooth = xp.maximum(norm(scale * step), xp.sqrt(old.rounding))
        sharp = (largest > _SHARP * smooth[..., None]) & (size > _SMOOTH_SHARE * largest)
        return self._replace(jump=xp.where(sharp, change, 0))

    def updated(self, fell: Flag, stationary: Flag, stuck: Flag) -> tuple["Kinks", Flag]:
        """Follow a kink when stuck, and leave it when stationary. Either calls for a restart."""
        xp = self.jump.__array_namespace__()
        sharp = self.jump.any(axis=-1)
        released = self.released & ~fell & (sharp | ~stuck)
        followed = xp.any(self.normals, axis=-1)
        room = ~followed[..., -1] & (self.visits < _MOST_VISITS)
        follow = stuck & sharp & room & ~(stationary | released)
        release = stationary & followed.any(axis=-1)
        extended = xp.concat([self.jump[..., None, :], self.normals[..., :-1, :]], axis=-2)
        kept = xp.where(release[..., None, None], 0, self.normals)
        normals = xp.where(follow[..., None, None], extended, kept)
        jump = xp.where(follow[..., None], 0, self.jump)
        return Kinks(jump, normals, released | release, self.visits + follow), follow | release
