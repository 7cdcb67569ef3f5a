"""The quick route of a simulation: one model of counts, fitted to many samples at once."""

import math
from dataclasses import replace

import numpy as np
from jax.tree_util import Partial

from capjax.errors import InputError
from capjax.inference.intervals import Interval, critical_value
from capjax.inference.matrices import invert
from capjax.popsize.counts.fit import SIZE, size_of
from capjax.popsize.counts.odds import limiting_odds, population_size, size_and_errors
from capjax.popsize.counts.profile import FITS_A_POINT, POINTS, count_profile, profile_point
from capjax.popsize.profile import Point, Profiles
from capjax.popsize.simulation.loop import Analysis, SampleResults
from capjax.popsize.size import PopulationSize
from capjax.problems.protocol import WarmStart
from capjax.problems.regression.data import GroupedData, pad
from capjax.problems.regression.diagnosis import flat_directions
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import RegressionProblem
from capjax.resampling.cells import CellSampler
from capjax.resampling.refits import Batch, Refitter, Replicates, Statistic
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler
from capjax.runtime.batching import Batcher, selected
from capjax.solvers.solution import Solution, has_status
from capjax.solvers.status import Status
from capjax.typing import Array, Float, Index, Scalar, Vector


def _batched(problem: RegressionProblem, solution: Solution) -> Array:
    size, se, _ = size_and_errors(problem, solution)
    return size.__array_namespace__().stack([size, se, problem.data.weight.sum(axis=-1)], axis=-1)


def _alone(problem: RegressionProblem, solution: Solution) -> Array:
    cells = problem.cells
    covariance = invert(solution.information, flat_directions(solution))
    size = size_of(cells, *limiting_odds(problem.family, cells, solution), covariance, 0)
    estimate = population_size(problem, solution)
    return np.array([estimate, np.nan if np.isnan(estimate) else size.se, cells.weight.sum()])


def _profile_point(apply: Partial, member: tuple[object, Scalar, Vector]) -> Point:
    draw, unseen, start = member
    problem, complete = apply(draw)
    start = start.__array_namespace__().where(complete, start, np.nan)
    return profile_point(problem.spec, problem.data, unseen, start)


class CountBatches:
    """Finds the estimates and intervals of a range of samples. Their law indexes `patterns`."""

    def __init__(
        self,
        spec: RegressionSpec,
        patterns: GroupedData,
        source: Resampler,
        analysis: Analysis,
        run: Run,
    ) -> None:
        self._spec = spec
        self._kinds = analysis.kinds
        self._level = analysis.level
        law = source.law
        share = np.bincount(law.pattern, law.probability, len(patterns.y))
        typical = patterns._replace(y=np.full(len(share), spec.family.fit_window.low), weight=share)
        problem = RegressionProblem(spec, pad(typical))
        self._starts = list(problem.default_starts())[: 1 + len(spec.family.distribution.starts)]
        start = WarmStart(self._starts[0])
        fits = 1 + POINTS * FITS_A_POINT * ("profile" in self._kinds)
        self._sampler = CellSampler(spec, patterns, source, start, run, fits=fits)
        statistic = Statistic(_batched, _alone)
        identity = np.eye(len(start.x))  # So the coefficients of a refit are its x.
        self._refitter = Refitter(problem, identity, self._sampler, run, statistic)
        self._plain = None  # Tells in which samples only a penalty keeps N finite.
        if spec.is_penalised:
            plain = replace(problem, spec=spec.unpenalised())
            sampler = CellSampler(plain.spec, patterns, source, start, run)
            self._plain = Refitter(plain, identity, sampler, run, SIZE)
        self.plan = self._refitter.plan
        self._points = Batcher(_profile_point, self.plan._replace(cost=None))  # Counted already.

    def __call__(self, low: int, high: int) -> tuple[SampleResults, Index]:
        batch = self._sampler.inputs(low, high)
        found = self._refitter.refit(batch, low)
        estimate, se, seen = found.statistic.T
        fitted = np.flatnonzero(~np.isnan(estimate))
        is_bounded = np.isfinite(self._plain(low, high).statistic if self._plain else estimate)
        sizes = [PopulationSize(estimate[i], se[i], seen[i], is_bounded[i]) for i in fitted]
        limits = np.full((high - low, len(self._kinds), 2), np.nan)
        for j, kind in enumerate(self._kinds if sizes else ()):
            if kind == "profile":
                limits[fitted, j] = self._profile_limits(batch, low, found, fitted)
            else:
                limits[fitted, j] = [size.interval(kind, self._level) for size in sizes]
        status = np.where(seen > 0, found.status, Status.INVALID_DATA.code)
        winner = np.where(np.isnan(estimate), -1, 0)
        return SampleResults(seen, estimate, se, status, winner, limits), fitted[:0]

    def _profile_limits(
        self, batch: Batch, low: int, found: Replicates, fitted: Index
    ) -> Float[np.ndarray, "samples 2"]:
        """Profile the fitted samples together, and alone any that the batch could not hold."""

        def maximize(rows: Index, unseen: Array, start: Array) -> Point:
            draws = selected(batch.draws, fitted[rows])
            return self._points(batch.apply, (draws, unseen, start))

        starts = np.zeros((1 + len(self._starts), len(fitted), len(batch.used)))
        starts[..., batch.used] = np.broadcast_arrays(found.coefficients[fitted], *self._starts)
        is_interior = has_status(found.status, Status.CONVERGED) & (not self._spec.is_penalised)
        is_regular = is_interior[fitted] & (len(self._starts) == 1)
        estimate, se, seen = found.statistic[fitted].T
        profiles = Profiles(maximize, starts, is_regular, seen, estimate, se)
        limits = np.column_stack(profiles.interval(critical_value(self._level)))
        for row in np.flatnonzero(np.isnan(limits[:, 0])).tolist():
            i = int(fitted[row])
            size = PopulationSize(*found.statistic[i].tolist())
            x = found.coefficients[i]
            limits[row] = self._profile_alone(low + i, x, size, bool(is_interior[i]))
        return limits

    def _profile_alone(
        self, sample: int, x: Vector, size: PopulationSize, is_interior: bool
    ) -> Interval:
        found = count_profile(self._spec, self._sampler.cells(sample), x, size, is_interior)
        try:
            return found.interval(self._level)
        except InputError:  # One sample without a profile is a miss, not the end of the study.
            return math.nan, math.nan
