"""Following a ridge to its limit by its profile, where Newton's method cannot.

On a curved ridge Newton's steps crawl, and near a limit they climb the rounding of a formula that
cancels. So one parameter is moved on in steps that double, and the others are maximised at each.
The path ends when its gains have died away, or at the last point that has its digits.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capjax.problems.function.curvature import CurvatureProbe
from capjax.solvers.solution import Solution
from capjax.solvers.status import CONCLUSIVE
from capjax.tolerances import NEAR_LIMIT, NO_RISE
from capjax.typing import Vector

MOST_NOISE = 1e-5  # A rounded term that no longer moves shows as little more than this.
_CLEAR_OF_NOISE = 30.0  # A step's gain is real while it is this many times the rounding error.
_MOST_CANDIDATES = 3
_MOST_STEPS = 80
_MOST_SHORTENINGS = 3
_ARRIVED = 1e-3  # A parameter was heading for an end of its range if this share of the way is left.

Climb = Callable[[CurvatureProbe, Vector], Solution]


class Followed(NamedTuple):
    """The highest point of a path, at which one parameter is still held."""

    end: Solution
    step: Vector | None  # The last one, if the path led to a limit and not over a peak.
    left: float = 0.0  # About what is still to gain there.


@np.errstate(all="ignore")
def follow(
    probe: CurvatureProbe, maximize: Climb, last: Vector, reached: Vector
) -> Followed | None:
    """Retrace the way to a point that Newton's method reached, from the start or the last round."""
    best = None
    start = probe.smooth.inset(probe.smooth.start)
    origins = [start] if np.array_equal(start, last) else [start, last]
    ways = ((one, *heading) for one in origins for heading in _headings(probe, one, reached))
    for origin, j, edge in ways:
        length = _first_step(float(origin[j]), float(reached[j]), edge)
        found = _path(probe, maximize, origin, j, length, edge)
        if found and found.step is not None:
            return found
        if found and (best is None or found.end.value > best.end.value):
            best = found
    return best


def _headings(
    probe: CurvatureProbe, origin: Vector, reached: Vector
) -> Iterator[tuple[int, float]]:
    """Give the parameters that grew or fell by the largest factor, each with where it was going."""
    lower, upper = probe.smooth.feasible.box
    bound = np.where(reached > origin, upper, lower)
    edge = np.where((np.abs(reached) < np.abs(origin)) & np.isinf(bound), 0.0, bound)
    shrinkage = np.abs(origin - edge) / np.abs(reached - edge)
    growth = np.where(np.isinf(edge), np.abs(reached) / np.maximum(np.abs(origin), 1.0), 0.0)
    factor = np.where(shrinkage > 1 / _ARRIVED, np.minimum(shrinkage, growth.max() / 2 + 1), growth)
    free = probe.smooth.feasible.face().own
    for j in free[np.argsort(-factor[free])][:_MOST_CANDIDATES]:
        if factor[j] >= 1 and reached[j] != origin[j]:
            yield int(j), float(edge[j])


def _first_step(origin: float, reached: float, edge: float) -> float:
    if math.isfinite(edge):
        return (edge - origin) / 2
    return math.copysign(min(max(abs(origin), 1.0), abs(reached - origin) / 4), edge)


def _path(
    probe: CurvatureProbe, maximize: Climb, origin: Vector, j: int, length: float, edge: float
) -> Followed | None:
    factor = probe.factor_at(probe.smooth.start)
    here = _held(probe, maximize, j, origin, origin)
    if here is None or probe.noise(here.x) * factor > MOST_NOISE:
        return None
    step = np.eye(len(origin))[j] * length
    gains: list[float] = []
    shortenings = 0
    while shortenings <= _MOST_SHORTENINGS:
        if len(gains) == _MOST_STEPS:
            return None
        ahead = _held(probe, maximize, j, here.x, here.x + step * length / step[j])
        gain = factor * float(ahead.value - here.value) if ahead else math.nan
        noise = factor * probe.noise(ahead.x) if ahead else math.nan
        if ahead is None or not noise < min(MOST_NOISE, max(NO_RISE, abs(gain) / _CLEAR_OF_NOISE)):
            shortenings, length = shortenings + 1, length / 2
            continue
        if gain < -max(NO_RISE, _CLEAR_OF_NOISE * noise):
            return Followed(here, None)
        gains.append(gain)
        step, here = ahead.x - here.x, ahead.after(here)
        if gain < NO_RISE and gain < max(gains):
            break
        length = length / 2 if shortenings or math.isfinite(edge) else 2 * length
    if not gains or gains[-1] >= min(NEAR_LIMIT, max(gains) / 2):
        return Followed(here, None)
    distance = here.x[j] - (edge if math.isfinite(edge) else 0.0)  # As if the gap fell as 1 / x.
    return Followed(here, step, max(gains[-1] * abs(float(distance / step[j])), NO_RISE))


def _held(
    probe: CurvatureProbe, maximize: Climb, j: int, last: Vector, line: Vector
) -> Solution | None:
    """Maximise with parameter j as it is on the line, from there or from a nearer guess."""
    smooth = probe.smooth
    feasible = smooth.feasible.constrained(np.eye(len(last))[j], line[j], line[j])
    ratio = last[j] / line[j]
    # The others may go on in step with it, or near their own limits as its reciprocal does.
    guesses = [last + (line - last) * share for share in (1.0, ratio / 2, 0.0)]
    guesses = [x for x in guesses if np.isfinite(x).all()]  # Zero has no reciprocal.
    sizes = np.diag(np.where(last == 0, 1.0, np.abs(last)))
    inside = (feasible.nearest(np.where(np.arange(len(x)) == j, line, x), sizes) for x in guesses)
    starts = [smooth.inset(x) for x in inside if x is not None]
    values = np.nan_to_num([smooth.value(x) for x in starts], nan=-np.inf, posinf=-np.inf)
    if not values.size or not values.max() > -1e300:
        return None
    end = maximize(CurvatureProbe(replace(smooth, feasible=feasible)), starts[values.argmax()])
    return end if end.ended(*CONCLUSIVE) else None
