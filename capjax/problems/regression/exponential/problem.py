"""Fitting a classical family: in natural units, from a good start, and up to a finite edge."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from capjax.families.exponential import ExponentialFamily
from capjax.problems.regression.data import PaddedData
from capjax.problems.regression.exponential.pilot import CLOSING, approach, pilot_sample
from capjax.problems.regression.exponential.starts import (
    finite_edges,
    inner_means,
    natural_units,
    starts,
    units_at,
)
from capjax.problems.regression.exponential.terms import step_length
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import Fitted, fit_best, fit_from
from capjax.problems.solve import fit_layout
from capjax.runtime.compiling import aligned_zeros, padded
from capjax.solvers.control import Control
from capjax.solvers.status import Status
from capjax.tables.matrices import ModelMatrices

_BARRIERS = (1e-1, 1e-3, 1e-5, 1e-7, 1e-9)
_AT_AN_EDGE = (Status.BOUNDARY, Status.SINGULAR, Status.STALLED, Status.SADDLE)


def unit_free(spec: RegressionSpec) -> RegressionSpec:
    """The recipe with steps measured free of units.

    A step of length one can end exactly at an edge, so no halving of the radius may give one.
    """
    return replace(spec, length=step_length, radius=1.8)


def may_be_at_edge(spec: RegressionSpec, fit: Fitted) -> bool:
    """Whether a fit ended as one does that meets the end of a parameter's range."""
    status = Status.from_code(fit.status)
    return status in _AT_AN_EDGE or (status is Status.MAX_ITER and spec.control.max_iter is None)


class Outcome(NamedTuple):
    """A fit in the engine's weights, and the cells whose means it holds at a finite edge."""

    fit: Fitted
    pinned: np.ndarray | None = None


@dataclass(frozen=True)
class Problem:
    """A classical family with what the engine must add to the user's cells."""

    spec: RegressionSpec
    theta: float | None = None
    """The fixed value of a second parameter, 1 / alpha. None has it estimated, if there is one."""
    precision: float = 1.0
    """The factor from the user's weights to the engine's."""

    @property
    def family(self) -> ExponentialFamily:
        """The family, with its link."""
        assert isinstance(self.spec.family, ExponentialFamily)
        return self.spec.family

    @property
    def estimates_theta(self) -> bool:
        """Whether log(alpha) follows the coefficients of the mean."""
        return len(self.family.parameters) > 1 and self.theta is None

    def for_engine(self, data: PaddedData) -> PaddedData:
        """The cells with the engine's weights, and with a constant predictor for alpha.

        A fixed alpha is an offset, so that one compiled program serves every value.
        """
        cells, used = data.cells, data.used
        if self.precision != 1:
            weight = np.multiply(cells.weight, self.precision, out=aligned_zeros(len(cells.y)))
            cells = cells._replace(weight=weight)
        if len(self.family.parameters) > 1:
            ones, capacity = np.ones(data.count), len(cells.y)
            cells = cells._replace(
                designs=(*cells.designs, padded(ones[None] * self.estimates_theta, 1, capacity)),
                offsets=(*cells.offsets, padded(-math.log(self.theta or 1.0) * ones, capacity)),
            )
            used = np.append(used, self.estimates_theta)
        return PaddedData(cells, data.count, used)

    def solve(self, data: PaddedData, start: np.ndarray) -> Outcome:
        """Maximise by Newton's method from `start`, and if that fails, from the usual starts."""
        data = self.for_engine(data)
        fit = fit_best(
            self.spec, data, itertools.chain([start], starts(self.family, data.trimmed()))
        )
        return self.finish(data, fit)

    def finish(self, data: PaddedData, fit: Fitted) -> Outcome:
        """Take a converged fit's last, tiny step; carry one that met a finite edge along it."""
        if fit.status == Status.CONVERGED.code:
            return Outcome(fit._replace(x=fit.x + fit.direction))
        if may_be_at_edge(self.spec, fit):
            return self._along_edge(data, fit) or Outcome(fit)
        return Outcome(fit)

    def _along_edge(self, data: PaddedData, stopped: Fitted) -> Outcome | None:
        """The maximum where some means reach the end of their range at a finite predictor.

        Step halving stops at the first such edge, which need not be the best. As the score is
        linear in y, moving the responses that lie at an end slightly inward adds a log barrier.
        The means that keep following it as it fades are those at the edge.
        """
        family, cells = self.family, data.trimmed()
        ends = [end for end, _ in finite_edges(family)]
        if not (np.isin(cells.y, ends) & (cells.weight > 0)).any():
            return None
        spec, inward = replace(self.spec, control=Control()), inner_means(family, cells)
        x, gaps, n_iter = next(starts(family, cells)), [], stopped.n_iter
        for share in _BARRIERS:
            y = padded(cells.y + share * (inward - cells.y), len(data.cells.y))
            fit = fit_from(spec, data._replace(cells=data.cells._replace(y=y)), x)
            x, n_iter = fit.x, n_iter + fit.n_iter
            gaps.append(abs(units_at(family, cells, x).mean - cells.y))
        pinned = (inward != cells.y) & (cells.weight > 0) & (gaps[-2] > 3 * gaps[-1])
        if not pinned.any():
            fit = fit_from(spec, data, x)
            return Outcome(fit) if fit.status == Status.CONVERGED.code else None
        value = fit_from(spec, data, x).value
        if not value >= stopped.value - 1e-6 * (1 + abs(value)):
            return None
        status = np.int32(Status.BOUNDARY.code)
        fit = fit._replace(value=value, status=status, n_iter=n_iter, trace=stopped.trace)
        return Outcome(fit, pinned)


def fit_classical(
    problem: Problem, layout: ModelMatrices, method: Any, start: Any
) -> tuple[Problem, ModelMatrices, Outcome]:
    """Fit by the user's method. The problem and the layout come back in natural units."""
    pilot = pilot_sample(layout.data)
    cells = problem.for_engine(pilot or layout.data).trimmed()
    x = next(starts(problem.family, cells))
    units = natural_units(problem.family, cells, x)
    problem, rank = replace(problem, precision=units.weight), layout.rank
    if units.design != 1:
        layout, x[:rank] = _stretched(layout, units.design), x[:rank] / units.design
        pilot = pilot_sample(layout.data)

    if start is not None or not (isinstance(method, str) and method.casefold() == "newton"):
        held = replace(problem, theta=problem.theta or 1.0)
        data = held.for_engine(layout.data)
        start = layout.basis @ x[:rank] if start is None else start
        fit = fit_layout(problem.spec, replace(layout, data=data), method, start)
        if not problem.estimates_theta:
            return problem, layout, problem.finish(data, fit)
        x[:rank] = fit.x
    elif pilot is not None and problem.spec.control == Control():
        data, pilot = problem.for_engine(layout.data), problem.for_engine(pilot)
        near = approach(problem.spec, data, pilot, x)
        if near is not None:
            x, problem = near, replace(problem, spec=replace(problem.spec, control=CLOSING))
    return problem, layout, problem.solve(layout.data, x)


def _stretched(layout: ModelMatrices, factor: float) -> ModelMatrices:
    """The layout with its columns multiplied by `factor`. The old one's design is overwritten."""
    (basis,), (design,) = layout.bases, layout.data.cells.designs
    design[: basis.rank, : layout.data.count] *= factor
    basis = replace(
        basis,
        matrix=basis.matrix * factor,
        whitening=basis.whitening * factor,
        inverse=basis.inverse / factor,
    )
    return replace(layout, bases=(basis,))
