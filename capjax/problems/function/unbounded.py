"""Whether an objective rises without limit, from its values as one parameter moves at a time.

Each step of a path doubles the distance come, or halves the distance left. The gains of a bounded
function must then die away, while those of a logarithm stay equal and those of a power grow.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from capjax.problems.causes import Unbounded
from capjax.problems.function.objective import SmoothFunction
from capjax.solvers.solution import Solution
from capjax.solvers.status import Status
from capjax.typing import Array, Number, Vector

UNBOUNDED = 1e50  # An objective that has grown by this factor has no maximum.
_FIRST_STEP = 2.0**-6  # Of the size of a parameter.
_ALONG_AXIS = 200  # How often a path doubles, which takes it beyond any real maximum.
_MOST_AXES = 20  # Of the parameters that moved furthest. A message names fewer.
_RESOLVED = 1e-13  # A distance from an edge that is a smaller share of it has too few digits.
_BISECTIONS = 64
_FEWEST_GAINS = 6
_SUSTAINED = 0.5  # The last gains have not died away if they are this share of the one midway.


@np.errstate(all="ignore")
def unbounded(smooth: SmoothFunction, solution: Solution) -> Unbounded | None:
    """Find the parameters along each of which the objective rises without limit, if any."""
    limits = (_poles if solution.ended(Status.CONVERGED) else _axis_limits)(smooth, solution.x)
    return None if np.isnan(limits).all() else Unbounded(limits)


def _axis_limits(smooth: SmoothFunction, end: Vector) -> Array:
    """Follow each axis from the end, and from the start too, as a fit may have left no room."""
    face = smooth.feasible.face()
    start = smooth.inset(smooth.start)
    end = smooth.inset(end) if np.isfinite(end).all() else start
    limits = np.full(len(end), np.nan)
    moved = np.abs(end - start) / np.maximum(np.abs(start), 1.0)
    tried = np.argsort(-moved[face.own])[:_MOST_AXES]
    for axis, j in zip(face.basis.T[tried], face.own[tried], strict=True):
        origins = _Line(smooth, end, axis, j).at(start[j]), end, start
        lines = [_Line(smooth, origin, axis, j) for origin in origins]
        heading = -1.0 if end[j] < start[j] else 1.0
        found = (line.limit(side, end[j]) for side in (heading, -heading) for line in lines)
        limits[j] = next((limit for limit in found if limit is not None), np.nan)
    return limits


def _poles(smooth: SmoothFunction, end: Vector) -> Array:
    """Find the bounds that a fit ended on, and toward which the objective rises without limit."""
    face = smooth.feasible.face()
    lower, upper = smooth.feasible.box
    inward = np.where(end == lower, 1.0, np.where(end == upper, -1.0, 0.0))
    inward *= _FIRST_STEP * np.minimum(upper - lower, np.where(end == 0, 1.0, np.abs(end)))
    limits = np.full(len(end), np.nan)
    for axis, j in zip(face.basis.T, face.own, strict=True):
        origin = smooth.inset(end + inward[j] * axis)
        if inward[j] and _Line(smooth, origin, axis, j).rises_toward(end[j]):
            limits[j] = end[j]
    return limits


@dataclass(frozen=True)
class _Line:
    """The points on which parameter j moves from an origin, with any that equalities tie to it."""

    smooth: SmoothFunction
    origin: Vector
    axis: Vector
    j: int

    def at(self, value: Number) -> Vector:
        """Return the point at which the parameter has exactly this value."""
        point = self.origin + (value - self.origin[self.j]) * self.axis
        return np.where(np.arange(len(point)) == self.j, value, point)

    def limit(self, side: float, reached: Number) -> float | None:
        """Find where the parameter tends, to one side, as the objective rises without limit."""
        here = self.origin[self.j]
        for edge in self._edges(side, reached):
            if side * (edge - here) > 0 and self.rises_toward(edge):
                return float(edge)
        return None

    def rises_toward(self, edge: Number) -> bool:
        """Say whether the objective rises without limit on the way to a value or to infinity."""
        if math.isinf(edge):
            values = self._outward(float(edge))
        else:
            gap = float(self.origin[self.j] - edge)
            gaps = np.ldexp(gap, -np.arange(_ALONG_AXIS + max(math.frexp(gap)[1], 0)))
            values = edge + gaps[np.abs(gaps) > _RESOLVED * np.abs(edge)]
        return _keeps_rising(self.smooth, map(self.at, values))

    def _edges(self, side: float, reached: Number) -> Iterator[Number]:
        """Yield where a pole may be: at zero, the domain's end, a bound, or where the fit rests."""
        yield 0.0
        yield self._end_of_domain(side)
        yield self.smooth.feasible.box[int(side > 0)][self.j]
        yield reached

    def _outward(self, side: float) -> Array:
        here = self.origin[self.j]
        first = _FIRST_STEP * math.copysign(float(here) or 1.0, side)
        steps = np.ldexp(first, np.arange(_ALONG_AXIS - min(math.frexp(first)[1], 0)))
        return here + np.append(0.0, steps)

    def _end_of_domain(self, side: float) -> float:
        """Find where the objective, rising all the way, ceases to be finite; NaN if it does not."""
        inside, height = math.nan, -math.inf
        for outside in self._outward(side):
            if not height < (height := _value(self.smooth, self.at(outside))) < math.inf:
                break
            inside = outside
        if math.isfinite(height) or math.isnan(inside):
            return math.nan
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            is_finite = math.isfinite(_value(self.smooth, self.at(middle)))
            inside, outside = (middle, outside) if is_finite else (inside, middle)
        return outside


def _value(smooth: SmoothFunction, point: Vector) -> float:
    return smooth.value(point) if smooth.feasible.holds(point) else math.nan


def _keeps_rising(smooth: SmoothFunction, path: Iterable[Vector]) -> bool:
    """Say whether every step gains, to the end of the path or to overflow, and the gains last."""
    values: list[float] = []
    for point in path:
        value = _value(smooth, point)
        if not math.isfinite(value) and values and values[-1] > UNBOUNDED * (1 + abs(values[0])):
            return True
        if value == math.inf:
            break
        if not value > (values[-1] if values else -math.inf):
            return False
        values.append(value)
    gains = np.diff(values)
    if len(gains) < _FEWEST_GAINS:
        return False
    # Rounding noise can pass for steady gains, but not for a rise that matters.
    least = 1.0 if smooth.likelihood else min(abs(values[0]), 1.0)
    midway = gains[len(gains) // 2 - 1]
    return bool(gains.sum() > least and gains[-3:].min() >= _SUSTAINED * midway)
