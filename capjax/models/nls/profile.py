"""The least sum of squares at each value of one parameter."""

import math
from typing import NamedTuple

import numpy as np

from capjax.errors import ConvergenceWarning, warn
from capjax.models.nls.model import Model
from capjax.problems.squares.problem import Limits, Settings, solve
from capjax.solvers.control import Control
from capjax.solvers.least_squares.descents import DEFAULT

_STRIDE = 0.25
"""The longest step: this share of a standard error, or of the distance already come."""


class Visit(NamedTuple):
    """A point of the profile."""

    x: np.ndarray
    slope: np.ndarray
    """How the parameters move with the one that is held."""
    rise: float


class Profile:
    """The rise in the sum of squares over sigma squared, on one side of the estimate.

    The path is followed in short steps and the greatest rise so far is reported, so an interval
    ends at the first crossing, and not beyond a mirror image of the fit. Once the rise has levelled
    off it is taken as constant: further out the other parameters approach infinity, and rounding
    alone would make it climb again.
    """

    def __init__(
        self, model: Model, j: int, origin: Visit, se: float, rss: float, variance: float
    ) -> None:
        self._model, self._j, self._se, self._rss, self._variance = model, j, se, rss, variance
        self._settings = Settings(model.curve, DEFAULT, Control())
        self._rows, self._centre = model.data.rows(model.curve), origin.x[j]
        self._visits = {0.0: origin}
        self._level, self._warned = math.inf, False

    def __call__(self, value: float) -> float:
        """The greatest rise on the way to `value`, or NaN if the model is undefined there."""
        distance = abs(value - self._centre)
        here = max(d for d in self._visits if d <= distance)
        while here < min(distance, self._level):
            there = min(distance, here + _STRIDE * max(here, self._se))
            held = self._centre + math.copysign(there, value - self._centre)
            visit = self._visit(self._visits[here], value if there == distance else held)
            if not math.isfinite(visit.rise):
                return math.nan
            self._visits[here := there] = visit
            since = max(d for d in self._visits if d <= here / 1.5)
            if np.ptp(self._rises(since, here)) < 1e-3 * visit.rise:
                self._level = here
        return max(self._rises(0.0, distance))

    def _rises(self, low: float, high: float) -> list[float]:
        return [visit.rise for d, visit in self._visits.items() if low <= d <= high]

    def _visit(self, last: Visit, value: float) -> Visit:
        j, limits = self._j, Limits(*(np.array(side) for side in self._model.limits))
        limits.lower[j] = limits.upper[j] = value
        step = value - last.x[j]
        starts = last.x + last.slope * step, last.x
        fits = [solve(self._settings, self._rows, limits, start) for start in starts]
        best = min(fits, key=lambda fit: np.nan_to_num(fit.rss, nan=np.inf))
        rise = (float(best.rss) - self._rss) / self._variance
        if rise < -1e-3 and not self._warned:
            self._warned = True
            warn(
                f"The profile found a lower sum of squares at {self._model.parameters.index[j]} = "
                f"{value:.6g}, so the fit is only a local minimum. Fit again with `search`.",
                ConvergenceWarning,
            )
        return Visit(best.x, (best.x - last.x) / step if step else last.slope, rise)
