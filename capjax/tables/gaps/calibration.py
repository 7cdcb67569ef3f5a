"""Calibration: weights that give some units, the donors, the totals of others too, the takers.

A donor gets the weight 1 + exp(a'h), where h holds the indicator of its class and some columns z.
The equations for a are convex (Deville and Särndal, 1992). Each class's own has a closed form, so
only the slopes of z are iterated, and every class keeps its total exactly.

Units are merged into groups of equal h. The masses of the groups have a leading axis of samples.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import scipy

from capjax.solvers.bfgs import BFGS
from capjax.solvers.control import Control
from capjax.solvers.linear import dot
from capjax.solvers.loop import iterate_each
from capjax.solvers.newton import Newton, Objective, QuadraticModel
from capjax.solvers.status import Status
from capjax.typing import Array, Float, Index, Matrix, Vector

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Masses = Float[Array, "samples groups"]

# A ridge on the slopes gives the equations a solution where a level has no gap, or no donor. A
# total is then missed by the ridge times the slope, in units. That of a replicate pulls toward the
# slopes of the data, and is firmer, as a resample often empties a thin level.
_RIDGE, _RIDGE_OF_REPLICATES = 1e-3, 0.25
_CONTROL = Control(xtol=1e-4)
_TOLERANCE = 0.05  # What a replicate may miss a total by, in the standard errors of that total.


class Groups(NamedTuple):
    """Units with equal h, in the order of their classes."""

    classes: Index
    columns: "Array | csr_array"  # A row for each group.

    def predicted(self, slopes: Array) -> np.ndarray:
        """Compute z'a for each sample's slopes."""
        return np.ascontiguousarray(slopes @ self.columns.T)


class _Demand(NamedTuple):
    """The donors of each sample, with the totals that their excess weights must reach."""

    donors: Masses
    by_class: Float[Array, "samples classes"]
    by_column: Float[Array, "samples columns"]


@dataclass(frozen=True, eq=False)
class Calibration:
    """The solution for the data. Every class has a donor."""

    donors: Groups
    takers: Groups
    slopes: Vector
    excess: Array  # Each donor's weight, less one.
    missed: Vector  # How far each column's total falls short.
    covariance: Matrix  # Of a replicate's slopes.
    tolerance: float  # Of those, in their own standard errors.

    @classmethod
    def of(cls, donors: Groups, takers: Groups, masses: Array) -> Self:
        """Solve the equations. `masses` has those of the donors, and then those of the takers."""
        zeros = np.zeros(donors.columns.shape[1])
        tolerance = _TOLERANCE * float(masses.sum() / masses[len(donors.classes) :].sum()) ** 0.5
        return cls(donors, takers, zeros, zeros, zeros, zeros, tolerance).solved(masses)

    def solved(self, masses: Array) -> Self:
        """Go on from these slopes to the solution for the data."""
        demand = self._demand(masses[None])
        slopes = self._by_newton(demand, _RIDGE)
        excess = self._excess(demand, slopes)
        given = excess * demand.donors
        covariance = np.linalg.inv(self._information(given[0], _RIDGE_OF_REPLICATES))
        missed = demand.by_column - given @ self.donors.columns
        return replace(
            self, slopes=slopes[0], excess=excess[0], missed=missed[0], covariance=covariance
        )

    def again(self, masses: Masses) -> Masses:
        """Find the excess weights of each resample, by quasi-Newton steps wherever those serve."""
        demand = self._demand(masses)
        slopes = np.tile(self.slopes, (len(masses), 1))
        if not self.slopes.size:
            return self._excess(demand, slopes)
        end = iterate_each(self._quasi_newton, demand, slopes, Control())
        with np.errstate(all="ignore"):
            excess = np.asarray(self._scaled(demand, self._near(end.x)))
        if (hard := ~end.ended(Status.CONVERGED)).any():
            own = _Demand(*(values[hard] for values in demand))
            excess[hard] = self._excess(own, self._by_newton(own, _RIDGE_OF_REPLICATES))
        return excess

    def regression(self, weight: Array) -> "Regression":
        """Prepare least squares on h, with these weights of the donors."""
        in_class = np.add.reduceat(weight, self._starts)
        mean = self._by_class(weight / np.where(in_class > 0, in_class, 1.0)[self.donors.classes])
        inverse = np.linalg.inv(self._information(weight, _RIDGE))
        return Regression(self.donors, self.takers, weight, mean, inverse)

    @cached_property
    def _starts(self) -> Index:
        return np.flatnonzero(np.diff(self.donors.classes, prepend=-1))

    @cached_property
    def _lengths(self) -> Index:
        return np.bincount(self.donors.classes)

    def _by_class(self, weight: Array) -> "csr_array":
        """Return the matrix that sums the donors of each class, with these weights."""
        edges = np.append(self._starts, len(weight))
        return scipy.sparse.csr_array((weight, np.arange(len(weight)), edges))

    def _demand(self, masses: Masses) -> _Demand:
        """Total the takers. Those whose class has lost its donors join the nearest lower one."""
        donors, takers = np.split(masses, [len(self.donors.classes)], axis=1)
        count = len(self._starts)
        has_donors = np.add.reduceat(donors, self._starts, axis=1) > 0
        heir = np.maximum.accumulate(np.where(has_donors, np.arange(count), -1), axis=1)
        heir = np.where(heir < 0, has_donors.argmax(axis=1)[:, None], heir)
        classes, starts = np.unique(self.takers.classes, return_index=True)
        place = heir[:, classes] + count * np.arange(len(masses))[:, None]
        totals = np.add.reduceat(takers, starts, axis=1)
        by_class = np.bincount(place.ravel(), totals.ravel(), has_donors.size)
        return _Demand(donors, by_class.reshape(-1, count), takers @ self.takers.columns)

    def _scaled(self, demand: _Demand, tilt: Masses) -> Masses:
        """Scale a multiple of the excess weights to the total of each class."""
        return tilt * self._scales(demand, tilt * demand.donors)

    def _scales(self, demand: _Demand, given: Masses) -> Masses:
        totals = np.add.reduceat(given, self._starts, axis=1)
        return self._to_groups(demand.by_class / np.where(demand.by_class > 0, totals, 1.0))

    def _to_groups(self, by_class: Array) -> Masses:
        return np.repeat(by_class, self._lengths, axis=-1)

    def _near(self, slopes: Array) -> Masses:
        """Compute a multiple of the excess weights, for slopes near those of the data."""
        if not (moved := slopes - self.slopes).any():
            return self._own_tilt
        tilt = self.donors.predicted(moved)
        return np.multiply(np.exp(tilt, out=tilt), self._own_tilt, out=tilt)

    @cached_property
    def _own_tilt(self) -> Array:
        logs = self.donors.predicted(self.slopes)
        return np.exp(logs - self._to_groups(np.maximum.reduceat(logs, self._starts)))

    def _tilt(self, demand: _Demand, slopes: Array) -> tuple[Masses, Array]:
        """Return exp(z'a) over its greatest value in each class, and the logs of those."""
        logs = np.where(demand.donors > 0, self.donors.predicted(slopes), -1e300)
        tops = np.maximum.reduceat(logs, self._starts, axis=1)
        return np.exp(logs - self._to_groups(tops)), tops

    def _excess(self, demand: _Demand, slopes: Array) -> Masses:
        """Compute the excess weights at any slopes. A sample without a donor has none."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(self._scaled(demand, self._tilt(demand, slopes)[0]), posinf=0.0)

    def _gradient(self, demand: _Demand, slopes: Array, given: Masses, ridge: float) -> Array:
        """Compute the shortfall of each total. That of the data is allowed to a resample too."""
        pull = self.missed + ridge * (slopes - self.slopes)
        return demand.by_column - given @ self.donors.columns - pull

    def _information(self, given: Array, ridge: float) -> Matrix:
        """Sum the products of the columns within the classes, each donor by what it gives."""
        columns = self.donors.columns
        in_class = np.add.reduceat(given, self._starts)
        sums = self._by_class(given / np.sqrt(in_class.clip(min=1e-300))[self.donors.classes])
        sums = sums @ columns
        products = columns.T @ (columns * given[:, None]) - sums.T @ sums
        return np.asarray(products + ridge * np.eye(columns.shape[1]))

    def _quasi_newton(self, demand: _Demand) -> BFGS:
        def gradient(slopes: Array) -> Array:
            given = self._near(slopes) * demand.donors
            given *= self._scales(demand, given)
            return self._gradient(demand, slopes, given, _RIDGE_OF_REPLICATES)

        covariance = np.tile(self.covariance, (len(demand.donors), 1, 1))
        return BFGS(gradient, covariance, np.array(self.tolerance))

    def _by_newton(self, demand: _Demand, ridge: float) -> Array:
        """Maximise the dual: a'(the takers' totals), less each class's log-sum of its tilts."""
        start = np.tile(self.slopes, (len(demand.donors), 1))
        if not start.size:
            return start

        def solver_of(own: _Demand) -> Newton:
            def evaluate(slopes: Array) -> QuadraticModel:
                tilt, tops = self._tilt(own, slopes)
                sums = np.add.reduceat(tilt * own.donors, self._starts, axis=1)
                logs = np.where(sums > 0, np.log(sums) + tops, 0.0)
                moved = slopes - self.slopes
                value = dot(slopes, own.by_column - self.missed) - dot(own.by_class, logs)
                given = self._scaled(own, tilt) * own.donors
                return QuadraticModel(
                    value - ridge * dot(moved, moved) / 2,
                    self._gradient(own, slopes, given, ridge),
                    np.array([self._information(one, ridge) for one in given]),
                )

            def length(_: Array, step: Array) -> Array:
                return np.abs(step).max(axis=-1)

            return Newton(Objective(evaluate, length, np.linalg.diagonal, radius=2.0), _CONTROL)

        return iterate_each(solver_of, demand, start, _CONTROL).x


class Regression(NamedTuple):
    """Weighted least squares on h. The classes' indicators are swept out by their means."""

    donors: Groups
    takers: Groups
    weight: Array
    mean: "csr_array"
    inverse: Matrix

    def fitted(self, values: Float[Array, "donors n"]) -> Float[Array, "groups n"]:
        """Predict the donors' groups, and then the takers', from the mean of each of the former."""
        donors, takers = self.donors, self.takers
        centred = values - (self.mean @ values)[donors.classes]
        slopes = self.inverse @ (donors.columns.T @ (self.weight[:, None] * centred))
        own = donors.columns @ slopes
        levels = self.mean @ (values - own)
        others = takers.columns @ slopes + levels[takers.classes]
        return np.vstack([own + levels[donors.classes], others])
