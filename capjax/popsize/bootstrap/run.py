"""Running the bootstrap of a population-size fit."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from capjax.errors import choose
from capjax.families.rowwise import rowwise
from capjax.families.tabulation import of_rows
from capjax.inference.influence import predictor_covariances
from capjax.popsize.bootstrap.result import PopsizeBootstrap
from capjax.popsize.fit import SIZE, PopulationFit, size_gradient
from capjax.popsize.odds import DIVERGED, odds_and_slopes
from capjax.popsize.schemes import KINDS, Patterns, patterns_of, resampler
from capjax.problems.protocol import WarmStart
from capjax.resampling.cells import CellSampler
from capjax.resampling.rows import may_lose_rank
from capjax.resampling.run import Refitter, Replicates
from capjax.resampling.streams import Resampler
from capjax.runtime.progress import Run
from capjax.solvers.control import Control
from capjax.solvers.status import CONCLUSIVE
from capjax.tables.places import covering_levels

_CONTROL = Control(xtol=1e-4, max_iter=100)  # The last step is then taken, and leaves about 1e-8.
_ERROR_IN_N = 1e-6  # The relative error that quasi-Newton steps may leave.
_WELL_DETERMINED = 2.0  # The variance of a predictor up to which quasi-Newton steps are reliable.
_MOST_EXAMINED = 200_000


def bootstrap(fit: PopulationFit, kind: str, run: Run) -> PopsizeBootstrap:
    """See `PopsizeResult.bootstrap`."""
    kind = choose("bootstrap", kind, KINDS)
    fit.require("cannot be bootstrapped", CONCLUSIVE if fit.is_usable else ())
    patterns = patterns_of(fit)
    task = refitter(fit, patterns, resampler(fit, patterns, kind, run.seed), run)
    found = run.map(task, task.batcher.call_size)
    causes = _causes(fit, patterns, found)
    return PopsizeBootstrap(fit, found.statistic, found, kind, run, causes)._announce()


def refitter(
    fit: PopulationFit, patterns: Patterns, source: Resampler, run: Run, *, with_llf: bool = False
) -> Refitter:
    """Gives N for each sample of the source. Only Newton's method gives the likelihood too."""
    check_rank = may_lose_rank(fit.family, fit.cells, fit.rows.unit_weight)
    spec = replace(fit.problem.spec, control=_CONTROL, check_rank=check_rank)
    start = _warm_start(fit, quasi_newton=source.by_unit and not with_llf)
    sampler = CellSampler(spec, patterns.cells, source, start, run.mesh)
    return Refitter(fit.problem, fit.coordinates.matrix, sampler, run, SIZE)


def _warm_start(fit: PopulationFit, *, quasi_newton: bool) -> WarmStart:
    if not fit.converged:  # The likelihood is too flat at a boundary to start from there.
        return WarmStart(next(fit.problem.default_starts()))
    if not quasi_newton or fit.problem.spec.penalty or fit.family.distribution.starts:
        return WarmStart(fit.solution.x)
    covariance = fit.inverse_information("observed")
    variances = predictor_covariances(fit.cells.designs, covariance).diagonal(0, 1, 2)
    if not variances.max() < _WELL_DETERMINED:
        return WarmStart(fit.solution.x)
    gradient = size_gradient(fit.cells, fit.odds_and_slopes[1])
    relative_se = math.sqrt(gradient @ covariance @ gradient) / fit.size.estimate
    return WarmStart(fit.solution.x, covariance, np.array(_ERROR_IN_N / max(relative_se, 1e-3)))


def _causes(fit: PopulationFit, patterns: Patterns, refits: Replicates) -> dict[str, float]:
    """The levels whose unseen units diverge, with their shares of the first infinite replicates."""
    size = len(patterns.cells.y)
    infinite = np.flatnonzero(np.isinf(refits.statistic))[: min(1000, 1 + _MOST_EXAMINED // size)]
    if not infinite.size:
        return {}
    eta = [values.ravel() for values in patterns.cells.predictors(refits.x[infinite])]
    family = of_rows(fit.family.given(patterns.cells.row), np.tile(np.arange(size), len(infinite)))
    counted = np.full(len(eta[0]), float(family.counting_window.low))
    huge = rowwise(odds_and_slopes, family, counted, eta)[0].reshape(-1, size) > DIVERGED
    tally: Counter[str] = Counter()
    for key, count in Counter(map(bytes, huge)).most_common(30):
        diverging = np.frombuffer(key, dtype=bool)[patterns.of_row]
        if not diverging.all():
            tally.update(dict.fromkeys(covering_levels(fit.rows, diverging)[0], count))
    return {name: count / len(infinite) for name, count in tally.most_common()}
