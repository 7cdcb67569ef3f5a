"""The refits of a population-size model to a stream of samples, and where they start."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capjax.popsize.counts.fit import SIZE, PopulationFit, size_gradient
from capjax.popsize.counts.odds import odds_on_host
from capjax.popsize.counts.schemes import Patterns
from capjax.popsize.estimator import in_the_limit
from capjax.problems.design import predictor_covariances
from capjax.problems.protocol import WarmStart
from capjax.problems.regression.costs import cost_of_fits
from capjax.problems.regression.objective import objective
from capjax.resampling.cells import CellSampler, replicate_cells
from capjax.resampling.jackknife import FEWEST_GROUPS, MOST_SAMPLES
from capjax.resampling.refits import Refitter, Replicates, retreated
from capjax.resampling.rows import may_lose_rank
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler
from capjax.solvers.control import Control
from capjax.solvers.linear import solve_definite
from capjax.typing import Array, Float, Index, PerReplicate, Vector

_CONTROL = Control(xtol=1e-4, max_iter=100)  # The last step is then taken, and leaves about 1e-8.
_ERROR_IN_N = 1e-6  # The relative error that quasi-Newton steps may leave.
_WELL_DETERMINED = 2.0  # The variance of a predictor up to which quasi-Newton steps are reliable.
_JACKKNIFE_SECONDS = 5.0
_CELLS_AT_ONCE = 2**17
_LONGEST_RETREAT = 60  # In steps that move a predictor by one.


class Candidate(NamedTuple):
    """One model's part in every sample."""

    fit: PopulationFit
    patterns: Patterns
    refits: Replicates
    # Its weight in each sample: one or zero, unless estimates are averages.
    shares: PerReplicate

    def x(self, samples: Index) -> Float[Array, "samples dim"]:
        """Return the ends of these refits, in the coordinates of `patterns`."""
        return self.refits.coefficients[samples] @ self.fit.matrices.inverse.T


def refitter(
    fit: PopulationFit, patterns: Patterns, source: Resampler, run: Run, *, competes: bool = False
) -> Refitter[CellSampler]:
    """Prepare the refits that give N for each sample of the source.

    A model that `competes` shares its draws, and needs the likelihood, which only Newton's method
    gives.
    """
    drawn_whole = fit.rows.unit_weight
    if fit.clusters is not None:
        drawn_whole = np.bincount(fit.clusters[fit.rows.is_complete], fit.rows.weights)
    check_rank = may_lose_rank(fit.family, fit.cells, drawn_whole)
    spec = replace(fit.problem.spec, control=_CONTROL, check_rank=check_rank)
    spec = replace(spec, tries_declared=not source.keeps_peaks)
    start = WarmStart(fit.solution.x if fit.converged else _away_from_boundary(fit))
    if source.is_long and not competes:
        start = _for_quasi_newton(fit, patterns, source) or start
    sampler = CellSampler(spec, patterns.cells, source, start, run, shared=competes)
    return Refitter(fit.problem, fit.coordinates.matrix, sampler, run, SIZE)


def affordable(fits: Iterable[PopulationFit]) -> int:
    """Count the samples of a jackknife in which these models can all be refitted within seconds."""
    each = sum(cost_of_fits(f.problem.spec, len(f.cells.y), f.cells.widths, ()).each for f in fits)
    return int(np.clip(_JACKKNIFE_SECONDS / each, FEWEST_GROUPS, MOST_SAMPLES))


def _away_from_boundary(fit: PopulationFit) -> Vector:
    """Find a start for refits, as the likelihood is too flat at a boundary to start there.

    If it is flat in one direction only, go back along that until it has fallen as far as it does
    in a typical replicate. Otherwise start as a fit of new data would.
    """
    spec, direction = fit.problem.spec, fit.diagnosis.direction
    is_simple = fit.diagnosis.flat.shape[1] == 1 and direction.any()
    if is_simple and not spec.is_penalised and not fit.family.distribution.starts:
        step = direction / fit.cells.largest_change(direction).max()
        evaluate = np.errstate(all="ignore")(objective(spec, fit.cells).evaluate)
        path = fit.solution.x - np.arange(1, _LONGEST_RETREAT)[:, None] * step
        found = retreated(path, fit.solution.value, lambda x: evaluate(x[None]).value[0])
        if found is not None:
            return found
    return next(fit.problem.default_starts())


def _for_quasi_newton(
    fit: PopulationFit, patterns: Patterns, source: Resampler
) -> WarmStart | None:
    """Start from the inverse information of a typical replicate, unless the fit is too weak."""
    spec, x = fit.problem.spec, fit.solution.x
    if not fit.converged or not spec.has_cheap_gradients or fit.family.distribution.starts:
        return None
    observed = fit.inverse_information("observed")
    variances = predictor_covariances(fit.cells.designs, observed).diagonal(0, 1, 2)
    if not variances.max() < _WELL_DETERMINED:
        return None
    gradient = size_gradient(fit.cells, fit.odds_and_slopes[1])
    relative_se = math.sqrt(gradient @ observed @ gradient) / fit.size.estimate
    typical = replicate_cells(patterns.cells, source.typical())
    information = objective(spec, typical).evaluate(x[None]).information[0]
    covariance = solve_definite(information, np.eye(len(x)))
    covariance = covariance if np.isfinite(covariance).all() else observed
    return WarmStart(x, covariance, np.array(_ERROR_IN_N / max(relative_se, 1e-3)))


def contributions(candidates: Sequence[Candidate], rows: Index) -> Iterator[Array]:
    """Say what a unit of each of these rows stands for, under the refits of each sample."""
    total, step = len(candidates[0].shares), max(1, _CELLS_AT_ONCE // len(rows))
    for low in range(0, total, step):
        each = np.zeros((min(step, total - low), len(rows)))
        for one in candidates:
            if (samples := np.flatnonzero(one.shares[low : low + step] > 0)).size:
                each[samples] += one.shares[low + samples, None] * (
                    1 + _odds(one, rows, low + samples)
                )
        yield from each


def _odds(candidate: Candidate, rows: Index, samples: Index) -> Float[Array, "samples rows"]:
    """Compute the odds of these rows under the coefficients of each sample."""
    fit = candidate.fit
    cells = fit.cells.take(fit.cell_of_row[rows])
    cells = cells.reweighted(np.ones((len(samples), len(rows))))
    odds = odds_on_host(fit.family, cells, np.nan_to_num(candidate.x(samples)))[0]
    return np.array(list(map(in_the_limit, odds, candidate.refits.statistic[samples])))
