"""Profile-likelihood intervals for the coefficients of any model."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from capjax.errors import ConvergenceWarning, warn
from capjax.inference.fit import Fit
from capjax.inference.intervals import critical_value
from capjax.resampling.refits import diverging_signs
from capjax.solvers.status import CONCLUSIVE, Status
from capjax.tolerances import NEGLIGIBLE_GAIN
from capjax.typing import Array, Vector

_STRIDE = 0.25  # The longest step: this share of a standard error, or of the distance come.
_IDLE_STRIDE = 3.0  # The share while the deviance is still negligible, as it is on a plateau.
_FARTHEST_LIMIT = 1e6  # Standard errors. A limit beyond is infinite.
_LEVEL = 1e-3  # A deviance has levelled if it changes by less over half as far again.
_RESOLUTION = 1e-10  # The precision of a limit, in standard errors.


def profile_intervals(fit: Fit, level: float) -> Array:
    """Find each coefficient's two limits, where the root deviance reaches the critical value.

    Under a robust covariance the deviance is divided by the ratio of the robust variance to the
    model's, so that it is again chi-squared.
    """
    fit.require("has no profile likelihood")
    critical = critical_value(level, fit.t_df)
    model = fit.dispersion * fit.inverse_information(fit.problem.information_kind)
    variances = ((fit.basis @ model) * fit.basis).sum(axis=1)
    inflation = np.ones(len(variances))
    if fit.is_robust or fit.rows.gaps:
        with np.errstate(invalid="ignore"):
            inflation = fit.standard_errors(fit.basis) ** 2 / variances
        if (unknown := ~(inflation > 0) & fit.basis.any(axis=1)).any():
            warn(
                f"{unknown.sum()} of the coefficients have no {fit.cov_kind} standard error, so "
                "their profile intervals take the likelihood to be right."
            )
    inflation = np.where(inflation > 0, inflation, 1.0)
    limits = np.empty((len(inflation), 2))
    for j, dispersion in enumerate(fit.dispersion * inflation):
        limits[j] = [_Profile(fit, j, side, dispersion, model).limit(critical) for side in (-1, 1)]
    return limits


class _ProfilePoint(NamedTuple):
    """The maximum with the coefficient held at one value."""

    x: Vector
    slope: Vector  # dx / d coefficient, from which the next start is extrapolated.
    deviance: float
    conclusive: bool = True


class _Profile:
    """One side of one coefficient's profile, by its distance from the estimate.

    The path is followed in short steps, so that an interval ends at the first crossing and not
    beyond a mirror image of the fit. Once the deviance has levelled off it is taken as constant:
    further out other parameters approach infinity, and rounding alone would make it climb again.
    """

    def __init__(self, fit: Fit, j: int, side: int, dispersion: float, covariance: Array) -> None:
        self._fit = fit
        self._j = j
        self._side = side
        self._dispersion = dispersion
        self._name = fit.coordinates.index[j]
        self._centre = float(fit.coefficients[j])
        gradient = fit.basis[j]
        flat = fit.diagnosis.is_flat(gradient[None])[0]
        response = np.nan_to_num(gradient if flat else covariance @ gradient)
        variance = float(gradient @ response)
        self._unit = math.sqrt(variance * (1 if flat else dispersion / (fit.dispersion or 1)))
        slope = fit.diagnosis.basis @ response / (variance or 1.0)
        self._points = {0.0: _ProfilePoint(fit.solution.x, slope, 0.0)}
        self._found_higher = False

    def limit(self, critical: float) -> float:
        """Find the first crossing, or else the coefficient's bound or the end of the domain."""
        fit, j = self._fit, self._j
        lower, upper = fit.coordinates.bounds(j)
        bound = upper if self._side > 0 else lower
        room = abs(bound - self._centre)
        if math.isnan(self._dispersion):  # A saturated model leaves nothing to estimate it from.
            return math.nan
        if not (room and self._dispersion and fit.coordinates.matrix[j].any()):
            return self._centre
        if diverging_signs(fit.coordinates.matrix, fit.diagnosis.direction)[j] == self._side:
            return bound
        unit = self._unit or self._unit_at_bound(room)

        def excess(distance: float) -> float:
            return math.sqrt(max(self._at(distance).deviance, 0.0)) - critical

        def beyond(distance: float) -> float:
            return float(np.nan_to_num(excess(distance), nan=critical))

        inner = 0.0
        stride = _STRIDE * unit
        while inner < min(room, _FARTHEST_LIMIT * unit) and not self._has_levelled(inner):
            outer = min(inner + stride, room)
            if not math.isfinite(gap := excess(outer)):
                if (stride := (outer - inner) / 4) < _RESOLUTION * unit:
                    return self._checked(inner)
            elif gap >= 0:
                crossing = scipy.optimize.brentq(beyond, inner, outer, xtol=_RESOLUTION * unit)
                return self._checked(crossing)
            else:
                idle = abs(self._at(outer).deviance) < NEGLIGIBLE_GAIN
                longest = (_IDLE_STRIDE if idle else _STRIDE) * max(outer, unit)
                inner, stride = outer, min(longest, 4 * (outer - inner))
        return bound

    def _value(self, distance: float) -> float:
        return self._centre + self._side * distance

    def _unit_at_bound(self, room: float) -> float:
        """Find a distance to stand in for the standard error, which a bound leaves undefined."""
        unit = 1e-6 * min(abs(self._centre) or 1.0, room)
        for _ in range(16):
            if unit > room / 10 or not self._at(unit).deviance < 10 * NEGLIGIBLE_GAIN:
                break
            unit *= 10
        return unit

    def _has_levelled(self, distance: float) -> bool:
        since = max(d for d in self._points if d <= distance / 1.5)
        recent = [p.deviance for d, p in self._points.items() if since <= d <= distance]
        return min(recent) > NEGLIGIBLE_GAIN and bool(np.ptp(recent) < _LEVEL * max(recent))

    def _at(self, distance: float) -> _ProfilePoint:
        """Refit from the nearest point within. The deviance is NaN where the model is undefined."""
        if distance in self._points:
            return self._points[distance]
        fit = self._fit
        known = max(d for d in self._points if d < distance)
        last = self._points[known]
        row = fit.coordinates.matrix[self._j]
        value = float(np.clip(self._value(distance), *fit.coordinates.bounds(self._j)))
        step = value - row @ last.x
        end = fit.problem.restricted(row, value).refit([last.x + step * last.slope, last.x])
        deviance = float(2 * (fit.solution.value - end.value) / self._dispersion)
        point = _ProfilePoint(last.x, last.slope, deviance, bool(end.ended(*CONCLUSIVE)))
        # From a boundary each refit would start further out than the last.
        if step and not end.ended(Status.BOUNDARY):
            point = point._replace(x=end.x, slope=(end.x - last.x) / step)
        if math.isfinite(deviance):
            self._points[distance] = point
        if deviance < -10 * NEGLIGIBLE_GAIN and not self._found_higher:
            self._found_higher = True
            warn(
                f"The profile found a better fit at {self._name} = {value:.6g}, so the estimate is "
                "only a local minimum of the deviance. Fit again from there.",
                ConvergenceWarning,
            )
        return point

    def _checked(self, distance: float) -> float:
        if not self._at(distance).conclusive:
            warn(
                f"The refit at the profile limit {self._value(distance):.6g} of {self._name} did "
                "not converge, so the interval may be too narrow. Use the bootstrap, or a simpler "
                "model.",
                ConvergenceWarning,
            )
        return self._value(distance)
