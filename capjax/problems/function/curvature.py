"""The shape of an objective near a point, in coordinates that owe nothing to the user's units.

A Hessian formed in raw parameters squares their condition number. Here weak directions are
differentiated again on their own, which does not. A curvature is then believed only if second
differences of the objective confirm it; that tells a weak direction from a ridge or a plateau.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capjax.problems.function.objective import SmoothFunction
from capjax.solvers.linear import generic_vector
from capjax.typing import Array, Basis, Mask, Matrix, Scalar, Vector

_RESOLVED = 1e-6  # An eigenvalue this far below the largest still has ten digits.
_ZERO_CURVATURE = 1e-23  # With a unit diagonal, this is rounding even when measured apart.
_SPANS = (1e-1, 1e-2, 1e-3, 1.0, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
_PEAK_WIDTH = 4.0  # A peak keeps its curvature over this many Newton steps; an asymptote, over one.
_LEVEL_GAIN = 1e-6  # At a supremum: the gain that may remain in the identified columns,
_LEVEL_SLOPE = 1e-4  # and the slope in a weak one, per multiple of the parameters that it moves.
_SLOPE_ERROR = 1e-3  # A gradient that is wrong by less moves the estimate by as many errors.
_NOISE_STEP = 1e-5  # Of each parameter, but at most ten times this of its standard error.
_SUM_ROUNDING = 1e-13
_LARGEST_VALUE = 20  # A log2. Larger objectives are scaled down, so that rounding stays below 1e-9.


class LocalCurvature(NamedTuple):
    """The objective times `factor`, in the coordinates of the columns of `basis`."""

    x: Vector
    value: float  # Without the factor.
    factor: float
    basis: Basis  # An identified column has curvature one. A weak one is as long as its parameters.
    span: Array  # How far along each column the curvature was confirmed; zero if it is weak.
    gradient: Array
    information: Matrix

    @property
    def gain(self) -> float:
        """The squared Newton decrement in the identified columns."""
        return float(np.sum(self.gradient[self.span > 0] ** 2))

    @property
    def curved(self) -> Mask:
        """The columns whose curvature holds well beyond the Newton step."""
        return self.span > _PEAK_WIDTH * math.sqrt(self.gain)

    @property
    def concave(self) -> Mask:
        """The columns along which the objective has a peak here."""
        return self.curved & (np.diag(self.information) > 0)

    @property
    def levelled(self) -> bool:
        """Whether the slope has vanished in every column, though some have no peak."""
        weak = np.abs(self.gradient[self.span == 0]) < _LEVEL_SLOPE
        return bool(self.gain < _LEVEL_GAIN and weak.all() and not self.concave.all())

    @property
    def long_step(self) -> float:
        """sqrt(max(|value| factor, gain, 1)): for a likelihood, about one row's standard error."""
        return math.sqrt(max(abs(self.value) * self.factor, self.gain, 1.0))

    @property
    def damping(self) -> Array:
        """A little curvature for each weak column, so that its slope is followed."""
        return np.where(self.span > 0, 0.0, 1e-6 * np.abs(np.nan_to_num(self.gradient)))

    @property
    def scaled_basis(self) -> Basis:
        """The basis in which a step of one is long."""
        return self.basis * np.where(self.span > 0, self.long_step, 1.0)


@dataclass(frozen=True)
class CurvatureProbe:
    """Measures one objective."""

    smooth: SmoothFunction

    def factor_at(self, x: Vector) -> float:
        """Find the power of two that gives an objective of tiny variation a likelihood's size."""
        if self.smooth.likelihood:
            return 1.0
        free = self.smooth.feasible.face().basis
        gradient, information = self._derivatives(x, free, 1.0)
        curvature = np.abs(np.diag(information))
        sizes = np.abs(free * x[:, None]).max(axis=0, initial=0.0)
        with np.errstate(all="ignore"):
            rises = np.append(curvature * sizes**2, gradient**2 / curvature)
        variation = rises[np.isfinite(rises)].max(initial=0.0)
        variation = max(variation, min(abs(self.smooth.value(x)), 1e6 * variation))
        return 2.0 ** -math.floor(math.log2(variation)) if 1e-200 < variation < 1 else 1.0

    def measure(self, x: Vector, factor: float, active: Mask | None = None) -> LocalCurvature:
        """Measure the curvature on the face of an active set, where the objective is finite."""
        value = self.smooth.value(x)
        if abs(value) * factor > 2.0**_LARGEST_VALUE:
            factor = 2.0 ** (_LARGEST_VALUE - math.ceil(math.log2(abs(value))))
        free = self.smooth.feasible.face(active).basis
        gradient, information = self._derivatives(x, free, factor)
        curvature = np.abs(np.diag(information))
        units = np.where(curvature > 0, curvature, 1.0) ** -0.5
        spans = self._spans(x, value, factor, free * units, np.diag(information))
        # An axis that nears an asymptote stays apart, or whitening would mix it into the others.
        slopes = np.abs(gradient * units)
        asymptote = (spans < _PEAK_WIDTH * slopes) & (np.maximum(spans, slopes) < _SPANS[0])
        identified = (spans > 0) & ~asymptote

        scaled = (information * np.outer(units, units))[identified][:, identified]
        basis, signs = self._whitened(x, factor, (free * units)[:, identified], scaled)
        spans = self._spans(x, value, factor, basis, signs)
        strong = basis[:, spans > 0]
        weak = np.hstack([basis[:, spans == 0], free[:, ~identified]])
        weak = weak / relative_lengths(weak, strong, self._sizes(x))
        basis = np.hstack([strong, weak])
        spans = np.append(spans[spans > 0], np.zeros(weak.shape[1]))
        return LocalCurvature(x, value, factor, basis, spans, *self._derivatives(x, basis, factor))

    def noise(self, x: Vector) -> float:
        """Measure the rounding error, as what the derivatives fail to predict of nearby values.

        That also shows a term which rounding holds still. Each side is judged alone, as beside a
        corner one of them is right. The rounding of any sum is left out.
        """
        smooth = self.smooth
        x = smooth.inset(x)
        free = smooth.feasible.face()
        basis = free.basis * np.where(x == 0, 1.0, x)[free.own]
        gradient, information = self._derivatives(x, basis, 1.0)
        with np.errstate(all="ignore"):
            step = np.fmin(_NOISE_STEP, 10 * _NOISE_STEP * np.abs(np.diag(information)) ** -0.5)
            step = step * (1 + generic_vector(len(step)) / 2)
            value, slope, bend = smooth.value(x), gradient @ step, step @ information @ step
            errors = [
                [
                    smooth.value(x + k * basis @ step) - value - k * (slope - k * bend / 2)
                    for k in side
                ]
                for side in ((1, 2, 3), (-1, -2, -3))
            ]
            error = np.fmin.reduce(np.abs(errors).max(axis=1)) - _SUM_ROUNDING * abs(value)
        return float(np.nan_to_num(error, posinf=0.0))

    def contradicted(self, local: LocalCurvature) -> Mask:
        """Mark the columns in which no central difference agrees with the gradient."""

        def agrees(column: Vector, slope: Scalar, size: float) -> bool:
            points = local.x + size * column, local.x - size * column
            if not all(map(self.smooth.feasible.holds, points)):
                return True
            above, below = map(self.smooth.value, points)
            return not np.abs(local.factor * (above - below) / (2 * size) - slope) > _SLOPE_ERROR

        pairs = zip(local.basis.T, local.gradient, strict=True)
        sizes = sorted(_SPANS, key=lambda size: abs(math.log(size / 1e-3)))
        return np.array([not any(agrees(*pair, size) for size in sizes) for pair in pairs], bool)

    def _derivatives(self, x: Vector, basis: Basis, factor: float) -> tuple[Array, Matrix]:
        """Return the gradient and the information along the columns; NaN if any is not finite."""
        with np.errstate(all="ignore"):
            model = self.smooth.surface.along(self.smooth.inset(x), basis)
            value, gradient, information = (factor * part for part in model)
        if all(np.isfinite(part).all() for part in (value, gradient, information)):
            return gradient, information
        return np.full_like(gradient, np.nan), np.full_like(information, np.nan)

    def _sizes(self, x: Vector) -> Vector:
        """Return each parameter's size. One on a bound of zero keeps the size of its start.

        If it started there too, its size is one.
        """
        start = np.where(np.abs(self.smooth.start) > 1e-99, np.abs(self.smooth.start), 1.0)
        bounded = (np.array(self.smooth.feasible.box) == 0).any(axis=0)
        return np.where(bounded & (np.abs(x) <= 1e-10 * start + 1e-99), start, np.abs(x))

    def _whitened(
        self, x: Vector, factor: float, weak: Basis, information: Matrix
    ) -> tuple[Basis, Array]:
        """Rescale columns to a curvature of one, minus one or mere rounding, and say which."""
        strong = weak[:, :0]
        signs = np.zeros(0)
        while weak.size and np.isfinite(information).all():
            values, vectors = np.linalg.eigh(information)
            clear = np.abs(values) > max(_RESOLVED * np.abs(values).max(), _ZERO_CURVATURE)
            if not clear.any():
                break
            strong = np.hstack([strong, weak @ vectors[:, clear] / np.abs(values[clear]) ** 0.5])
            weak = weak @ vectors[:, ~clear]
            signs = np.append(signs, np.sign(values[clear]))
            if weak.size:  # What is left of them, given the strong columns: a Schur complement.
                whole = self._derivatives(x, np.hstack([strong, weak]), factor)[1]
                cross = np.nan_to_num(whole[: len(signs), len(signs) :])
                weak = weak - (strong * signs) @ cross
                information = whole[len(signs) :, len(signs) :] - (cross.T * signs) @ cross
        return np.hstack([strong, weak]), np.append(signs, np.zeros(weak.shape[1]))

    def _spans(self, x: Vector, value: float, factor: float, basis: Basis, signs: Array) -> Array:
        """Find for each column the first of `_SPANS` at which a second difference has its sign."""
        rounding = 1e3 * np.finfo(float).eps * abs(value) * factor

        def second_difference(step: Vector) -> float:
            for shift in (0, 1, -1):  # Beside a bound, all three points lie on one side.
                points = [x + (shift + k) * step for k in (-1, 0, 1)]
                if all(map(self.smooth.feasible.holds, points)):
                    break
            a, b, c = (value if (p == x).all() else self.smooth.value(p) for p in points)
            return factor * (2 * b - a - c)

        def span(column: Vector, sign: float) -> float:
            tried = (s for s in _SPANS if s * s > rounding and abs(sign) == 1)
            confirmed = (s for s in tried if 0.5 < sign * second_difference(s * column) / s**2 < 2)
            return next(confirmed, 0)

        return np.array([span(c, s) for c, s in zip(basis.T, np.sign(signs), strict=True)], float)


def relative_lengths(columns: Basis, identified: Basis, sizes: Vector) -> Array:
    """Return the most that each column moves a parameter, over its size or standard error."""
    sizes = np.maximum(sizes, np.linalg.norm(identified, axis=1))
    return (np.abs(columns) / np.where(sizes > 0, sizes, 1.0)[:, None]).max(axis=0)
