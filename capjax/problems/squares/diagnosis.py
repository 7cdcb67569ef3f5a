"""How a least-squares fit ended, and coordinates in which J'J is the identity or zero."""

from collections.abc import Callable

import numpy as np

from capjax.problems.causes import Active, Cause, Kink, Ridge, Runaway, Shrunk, Undefined
from capjax.problems.protocol import Diagnosis
from capjax.solvers.least_squares.linearization import Linearization
from capjax.solvers.solution import Solution
from capjax.solvers.status import UNSTARTED, Status
from capjax.tolerances import FLAT_SHARE
from capjax.typing import Array, Basis, Mask, Vector

UNFINISHED = (Status.STALLED, Status.MAX_ITER, Status.SINGULAR)
RUNAWAY = 100.0  # An unfinished fit has run off if a parameter has grown by this factor.
_NEARLY_SINGULAR = 1e-5  # Where two terms merge, the fit stalls with about this singular value.
_REMOVABLE_SHARE = 1e-8  # The share of rss that the other directions could still remove.
_RANK_RATIO = 1e-12  # Of the singular values of unit columns: a loss of rank that is exact.


def diagnose(
    solution: Solution,
    mean_and_slopes: Callable[[Vector], tuple[Array, Array]],
    start: Vector,
    size: Vector,
    movable: Mask,
    present: Mask,
) -> Diagnosis:
    """Say how a fit ended. `movable` marks the free parameters, and `present` the weighted rows."""
    linear, at_kink, shrinkage = solution.state
    x = solution.x
    status, rank = _rank(linear, Status.from_code(solution.status))
    basis = _whitening(linear, rank)
    free = basis.shape[1]
    direction = np.zeros_like(x)
    causes: list[Cause] = [Shrunk(int(shrinkage))] if shrinkage != 1 else []
    if status in UNSTARTED:
        mean, slopes = mean_and_slopes(x)
        bad = ~np.isfinite(slopes) & movable & present[:, None]
        causes.append(Undefined.of(~np.isfinite(mean) & present, bad))
    elif status is Status.CONVERGED:
        causes += [Active(pressed)] if (pressed := movable & ~linear.free).any() else []
        causes += [Kink()] if at_kink else []
    elif status in UNFINISHED and not solution.stopped:
        unit = basis * linear.normalized.scale[:, None]
        flat = np.linalg.norm(unit[:, rank:], axis=1) > FLAT_SHARE * np.linalg.norm(unit, axis=1)
        loose = flat | (np.linalg.norm(basis, axis=1) * np.sqrt(linear.rss) > np.abs(x) / 10)
        ran_off = loose & (size > 0) & (np.abs(x) > RUNAWAY * size)
        if ran_off.any() and not _is_aliased(mean_and_slopes(start)[1][:, movable]):
            status = Status.BOUNDARY
            direction = np.sign(x) * ran_off
            causes.append(Runaway(ran_off))
        elif status is Status.SINGULAR:
            causes.append(Ridge())
    information = np.diag(np.arange(free) < rank) * (np.nan if status in UNSTARTED else 1.0)
    return Diagnosis(status, basis, information, np.eye(free)[:, rank:], direction, tuple(causes))


def _rank(linear: Linearization, status: Status) -> tuple[Status, int]:
    """Find the rank. Where two terms of a model merge, the fit stalls just short of losing one."""
    svd = linear.normalized
    strong = svd.values > _NEARLY_SINGULAR * svd.values[0]
    level = np.sum(svd.projected[strong] ** 2) < _REMOVABLE_SHARE * linear.rss
    if status is Status.STALLED and level and strong.sum() < linear.free.sum():
        return Status.SINGULAR, int(strong.sum())
    return status, int(np.count_nonzero(svd.values))


def _whitening(linear: Linearization, rank: int) -> Basis:
    """Return columns that each move the whitened mean by one unit, then any that do not."""
    free, svd = linear.free, linear.normalized
    values = svd.values[:rank]
    strong = svd.directions[free, :rank]
    flat = np.linalg.qr(strong, mode="complete")[0][:, rank:]
    basis = np.zeros((len(free), free.sum()))
    basis[free] = np.hstack([strong / values, flat / values.min(initial=1.0)])
    return basis / svd.scale[:, None]


def _is_aliased(slopes: Array) -> bool:
    """Say whether slopes lack rank. At the start, that is due to the model and not the path."""
    with np.errstate(all="ignore"):
        slopes = slopes / np.linalg.norm(slopes, axis=0)
    slopes = slopes[:, np.isfinite(slopes).all(axis=0)]
    return bool(slopes.size and np.linalg.matrix_rank(slopes, rtol=_RANK_RATIO) < slopes.shape[1])
