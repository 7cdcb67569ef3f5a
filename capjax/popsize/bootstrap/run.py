"""Running the bootstrap of a population-size fit."""

import math
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from capjax.errors import InputError, choose, whole_number
from capjax.inference.covariance import invert
from capjax.popsize.bootstrap.result import PopsizeBootstrap
from capjax.popsize.odds import odds_and_slopes
from capjax.popsize.schemes import KINDS, Patterns, patterns_of, resampler
from capjax.problems.regression.diagnosis import covering_levels
from capjax.problems.regression.problem import CONCLUSIVE, default_starts
from capjax.resampling.cells import Refit, WarmStart
from capjax.resampling.run import Replicates
from capjax.runtime.devices import Devices, local_mesh
from capjax.runtime.progress import MOST_REPLICATES, as_seed, run_with_progress
from capjax.runtime.rowwise import rowwise

if TYPE_CHECKING:
    from capjax.popsize.result import PopsizeResult

_ERROR_IN_N = 1e-6
_MOST_EXAMINED = 200_000


def bootstrap(
    fit: "PopsizeResult",
    replicates: int,
    kind: str,
    seed: int | None,
    batch_size: int | None,
    devices: Devices,
    progress: bool | None,
) -> PopsizeBootstrap:
    """See `PopsizeResult.bootstrap`."""
    total = whole_number("The number of replicates", replicates, 1, MOST_REPLICATES)
    kind = choose("bootstrap", kind, KINDS)
    if fit.status not in CONCLUSIVE or math.isnan(fit.popsize.estimate):
        raise InputError(
            f"A fit with the status {fit.status} cannot be bootstrapped. {fit.message}"
        )
    mesh, seed, patterns = local_mesh(devices), as_seed(seed), patterns_of(fit)
    source = resampler(fit, patterns, kind, seed)
    task = Replicates(fit._spec, patterns.cells, anchor_of(fit), source, mesh, batch_size)
    refits = run_with_progress(task, total, task.batcher.call_size, mesh, progress)
    return PopsizeBootstrap(
        fit,
        refits.population,
        refits.x,
        kind=kind,
        seed=seed,
        requested=total,
        causes=_causes(fit, patterns, refits),
    )._announce()


def anchor_of(fit: "PopsizeResult", *, nearby: bool = True) -> WarmStart:
    """Where replicates start, and whether they are `nearby` enough for quasi-Newton steps."""
    cells = fit._layout.cells
    if not fit.converged:  # The likelihood is too flat at a boundary to start from there.
        return WarmStart(next(default_starts(fit.family, cells)))
    covariance = invert(fit._fit.information)
    blocks = [cells.split(part.T)[m] for m, part in enumerate(cells.split(covariance))]
    spread = max(
        ((v @ d) * d).sum(axis=0).max() for v, d in zip(blocks, cells.designs, strict=True)
    )
    plain = fit._spec.penalty is None and not fit.family.distribution.starts
    if not (nearby and plain and spread < 2):  # The variance of the least certain predictor.
        return WarmStart(fit._fit.x)
    slope = fit._size_gradient(cells, fit._odds_slopes)
    relative_se = math.sqrt(slope @ covariance @ slope) / fit.popsize.estimate
    return WarmStart(fit._fit.x, covariance, np.float64(_ERROR_IN_N / max(relative_se, 1e-3)))


def _causes(fit: "PopsizeResult", patterns: Patterns, refits: Refit) -> dict[str, float]:
    """The levels whose unseen units diverge, with their shares of the first infinite replicates."""
    size, family = len(patterns.cells.y), fit.family
    infinite = np.flatnonzero(np.isinf(refits.population))[: min(1000, 1 + _MOST_EXAMINED // size)]
    if not infinite.size:
        return {}
    eta = [values.ravel() for values in patterns.cells.predictors(refits.x[infinite])]
    counted = np.full(len(eta[0]), float(family.counting_window.low))
    huge = rowwise(odds_and_slopes, family, counted, eta)[0].reshape(-1, size) > 1e5
    tally: Counter[str] = Counter()
    for key, count in Counter(map(bytes, huge)).most_common(30):
        diverging = np.frombuffer(key, dtype=bool)[patterns.of_row]
        if not diverging.all():
            tally.update(dict.fromkeys(covering_levels(fit._layout.sample, diverging)[0], count))
    return {name: count / len(infinite) for name, count in tally.most_common()}
