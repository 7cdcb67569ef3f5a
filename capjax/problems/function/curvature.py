"""The shape of an objective near a point, in coordinates that owe nothing to the user's units.

A Hessian formed in raw parameters squares their condition number. Here weak directions are
differentiated again on their own, which does not. A curvature is then believed only if values of
the objective bear it out; that tells a weak direction from a ridge or a plateau.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capjax.solvers.control import Control
from capjax.solvers.preconditioner import Problem, climb

_RESOLVED = 1e-6
"""An eigenvalue this far below the largest still has ten digits."""
_ALIASED = 1e-23
_SPANS = (1e-1, 1e-2, 1e-3, 1.0, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)


class Derivatives(NamedTuple):
    """A value, its gradient and minus its Hessian, on the host."""

    value: float
    gradient: np.ndarray
    information: np.ndarray


class LocalCurvature(NamedTuple):
    """The objective, times `weight`, in the coordinates of the columns of `basis`."""

    x: np.ndarray
    value: float
    """Without the weight."""
    weight: float
    basis: np.ndarray
    """A firm column has curvature one. Any other is about as long as the parameters it moves."""
    span: np.ndarray
    """How far along each column the curvature was borne out; zero if it is not firm."""
    gradient: np.ndarray
    information: np.ndarray

    @property
    def gain(self) -> float:
        """Twice the rise that a Newton step in the firm columns promises."""
        return float(np.sum(self.gradient[self.span > 0] ** 2))

    @property
    def peaked(self) -> np.ndarray:
        """The columns along which the objective falls on both sides, as its curvature says."""
        return (self.span > 4 * math.sqrt(self.gain)) & (np.diag(self.information) > 0)

    @property
    def levelled(self) -> bool:
        """Whether the slope has vanished in every column, though some have no peak."""
        still = self.gain < 1e-6 and (np.abs(self.gradient[self.span == 0]) < 1e-4).all()
        return bool(still and not self.peaked.all())

    @property
    def reach(self) -> float:
        """A long way along a firm column: for a likelihood, about one row's standard error."""
        return math.sqrt(max(abs(self.value) * self.weight, self.gain, 1.0))

    @property
    def ridge(self) -> np.ndarray:
        """A little curvature for each column that is not firm, so that its slope is followed."""
        return np.where(self.span > 0, 0.0, 1e-6 * np.abs(np.nan_to_num(self.gradient)))

    @property
    def strides(self) -> np.ndarray:
        """The basis in which a step of one is long."""
        return self.basis * np.where(self.span > 0, self.reach, 1.0)


@dataclass(frozen=True)
class Surveyor:
    """Measures one problem, with the compiled program that `method` and `control` climb by."""

    problem: Problem
    method: str
    control: Control
    start: np.ndarray

    def weight_at(self, x: np.ndarray, free: np.ndarray) -> float:
        """The power of two that gives an objective of tiny variation the size of a likelihood."""
        if self.problem.likelihood:
            return 1.0
        local = self.measure(x, free, 1.0)
        curvature = np.abs(np.diag(local.information))
        sizes = np.abs(free * x[:, None]).max(axis=0, initial=0.0)
        with np.errstate(all="ignore"):
            rises = np.append(curvature * sizes**2, local.gradient**2 / curvature)
        variation = rises[np.isfinite(rises)].max(initial=0.0)
        variation = max(variation, min(abs(float(local.value)), 1e6 * variation))
        return 2.0 ** -math.floor(math.log2(variation)) if 1e-200 < variation < 1 else 1.0

    def measure(self, x: np.ndarray, basis: np.ndarray, weight: float) -> Derivatives:
        """The derivatives along the columns of `basis`; NaN if any is not finite."""
        problem, size = self.problem, basis.shape[1]
        chart = problem.chart(x, basis, weight)
        chart = chart._replace(walls=chart.walls._replace(normals=0 * chart.walls.normals))
        end = climb(problem.function, self.method, self.control, problem.data, chart, 0)
        value, gradient, information = end.memory.inner.local[:3]
        known = 1.0 if np.isfinite(value) else np.nan
        return Derivatives(value, known * gradient[:size], known * information[:size, :size])

    def survey(self, x: np.ndarray, free: np.ndarray, weight: float) -> LocalCurvature:
        """Survey the span of the columns `free`, at a point where the objective is finite."""
        value = self.problem.value(x)
        if abs(value) * weight > 2.0**20:
            weight = 2.0 ** (20 - math.ceil(math.log2(abs(value))))
        local = self.measure(x, free, weight)
        curvature = np.abs(np.diag(local.information))
        units = np.where(curvature > 0, curvature, 1.0) ** -0.5
        spans = self._spans(x, value, weight, free * units, np.diag(local.information))
        firm = spans > 0
        scaled = (local.information * np.outer(units, units))[np.ix_(firm, firm)]
        basis, signs = self._whitened(x, weight, (free * units)[:, firm], scaled)
        spans = self._spans(x, value, weight, basis, signs)
        steady = basis[:, spans > 0]
        sizes = np.maximum(self._sizes(x), np.linalg.norm(steady, axis=1))
        soft = np.hstack([basis[:, spans == 0], free[:, ~firm]])
        soft = soft / (np.abs(soft) / np.where(sizes > 0, sizes, 1.0)[:, None]).max(axis=0)
        basis, spans = np.hstack([steady, soft]), np.append(spans[spans > 0], [0.0] * soft.shape[1])
        local = self.measure(x, basis, weight)
        return LocalCurvature(x, value, weight, basis, spans, local.gradient, local.information)

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        """How large each parameter is. One on a bound of zero keeps the size of its start."""
        start = np.abs(self.start)
        bounded = (np.array(self.problem.region.box) == 0).any(axis=0)
        return np.where(bounded & (np.abs(x) <= 1e-10 * start + 1e-99), start, np.abs(x))

    def _whitened(
        self, x: np.ndarray, weight: float, weak: np.ndarray, information: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Columns whose curvature is one, minus one or lost in rounding, and which it is."""
        strong, signs = weak[:, :0], np.zeros(0)
        while weak.size and np.isfinite(information).all():
            values, vectors = np.linalg.eigh(information)
            clear = np.abs(values) > max(_RESOLVED * np.abs(values).max(), _ALIASED)
            if not clear.any():
                break
            strong = np.hstack([strong, weak @ vectors[:, clear] / np.abs(values[clear]) ** 0.5])
            weak, signs = weak @ vectors[:, ~clear], np.append(signs, np.sign(values[clear]))
            if weak.size:
                whole = self.measure(x, np.hstack([strong, weak]), weight).information
                cross = np.nan_to_num(whole[: len(signs), len(signs) :])
                weak = weak - (strong * signs) @ cross
                information = whole[len(signs) :, len(signs) :] - (cross.T * signs) @ cross
        return np.hstack([strong, weak]), np.append(signs, np.zeros(weak.shape[1]))

    def _spans(
        self, x: np.ndarray, value: float, weight: float, basis: np.ndarray, signs: np.ndarray
    ) -> np.ndarray:
        """For each column, the first of `_SPANS` at which a second difference matches its sign."""
        noise = 1e3 * np.finfo(float).eps * abs(value) * weight

        def inside(point: np.ndarray) -> bool:
            return bool((self.problem.region.slack(point) >= 0).all())

        def bend(step: np.ndarray) -> float:
            for shift in (0, 1, -1):  # Beside a wall, all three points lie on one side.
                points = [x + (shift + k) * step for k in (-1, 0, 1)]
                if all(map(inside, points)):
                    break
            a, b, c = (value if (p == x).all() else self.problem.value(p) for p in points)
            return weight * (2 * b - a - c)

        def span(column: np.ndarray, sign: float) -> float:
            tried = (s for s in _SPANS if s * s > noise and abs(sign) == 1)
            return next((s for s in tried if 0.5 < sign * bend(s * column) / s**2 < 2), 0.0)

        return np.array([span(c, s) for c, s in zip(basis.T, np.sign(signs), strict=True)])
