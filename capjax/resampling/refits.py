"""The one runner of replicates: batches, and an ordinary fit for the few that need one."""

import bisect
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax.tree_util import Partial

from capjax.problems.protocol import Problem, WarmStart
from capjax.resampling.runs.run import Run
from capjax.runtime.batching import Batcher, Footprint, Plan, selected
from capjax.solvers.solution import has_status
from capjax.solvers.status import BELOW_TARGET, CONCLUSIVE, FLAT, Status
from capjax.tolerances import DIVERGING_SHARE, FLAT_SHARE, value_margin
from capjax.typing import Array, Bool, Float, Index, Int, Mask, Number, PerReplicate, Starts, Vector

_RESULT_BYTES = 128  # For each coefficient of a replicate: its start, its end, and their copies.
_RANGE_OF_FITS = 16
_TYPICAL_FALL = 0.5  # Of the log-likelihood, one standard error from its peak.


class Batch(NamedTuple):
    """The inputs of some replicates."""

    # From one draw to its problem, and whether that holds the whole draw. It carries the arrays
    # that all replicates share.
    apply: Partial
    draws: object  # A pytree with the replicates on the first axis, as `start` is.
    start: WarmStart
    used: Mask  # The entries of a replicate's x that are not padding.
    # From a replicate's number to its batch for the host, if `apply` may not hold a whole draw.
    whole: Callable[[int], "Batch"] | None = None


class Sampler(Protocol):
    """A reproducible stream of problems. Replicate i depends only on the seed and on i."""

    @property
    def plan(self) -> Plan:
        """The result of `plan_refits`. On the host, `apply` gets all of a call's draws at once."""

    def inputs(self, low: int, high: int) -> Batch:
        """Prepare the replicates from `low` up to `high`, on the host."""

    def replay(self, i: int) -> tuple[Problem, Starts]:
        """Draw replicate i on the host from the same random bits, and give starts to refit it."""


S = TypeVar("S", bound=Sampler)


def plan_refits(run: Run, footprint: Footprint, dim: int) -> Plan:
    """Plan a run's refits, from what one draw and its refit take, and the length of x."""
    return run.plan(footprint._replace(host=footprint.host + _RESULT_BYTES * (1 + dim)))


class Statistic(NamedTuple):
    """What is computed from a replicate's solution. NaN, in its first entry, marks a failure."""

    batched: Callable[..., Array]  # Of one traced solution, or of several in NumPy.
    alone: Callable[..., Array]  # Of an ordinary fit.


class Replicates(NamedTuple):
    """The refits. None is ever redrawn, clipped or dropped.

    Checkpoints store these fields by name, so none may be in the coordinates of a solver.
    """

    coefficients: Float[Array, "replicates coefficients"]  # Where each fit stopped.
    value: PerReplicate  # The objective. Quasi-Newton steps leave it NaN.
    status: Index
    statistic: Float[Array, "replicates ..."]
    # The sign of each coefficient that tends to infinity, and otherwise zero.
    diverging: Int[np.ndarray, "replicates coefficients"]
    # The coefficients of which the replicate says nothing.
    undetermined: Bool[np.ndarray, "replicates coefficients"]

    def estimates(self, *, in_the_limit: bool = True) -> np.ndarray:
        """Return the coefficients: NaN if failed or undetermined, and infinite if they diverge."""
        values = self.coefficients
        if in_the_limit:
            values = np.where(self.diverging != 0, np.copysign(np.inf, self.diverging), values)
        failed = ~has_status(self.status, *CONCLUSIVE)
        return np.where(self.undetermined | failed[:, None], np.nan, values)


class _Refit(NamedTuple):
    """What a batch returns of each replicate."""

    x: Array
    direction: Array
    aliased: Array
    value: Array
    height: Array
    status: Array
    statistic: Array


def _refit(shared: tuple[Partial, Partial | None], member: tuple[object, WarmStart]) -> _Refit:
    apply, statistic = shared
    draw, start = member
    problem, complete = apply(draw)
    end = problem.solve(start)
    xp = start.x.__array_namespace__()
    status = xp.where(complete, end.status, Status.INVALID_DATA.code)
    found = xp.zeros(status.shape) if statistic is None else statistic(problem, end)
    return _Refit(end.x, end.direction, end.aliased, end.value, end.height, status, found)


class Refitter(Generic[S]):
    """Refits the problems of a sampler.

    Args:
        problem: The problem of the original data.
        matrix: The map from its x to the coefficients.
    """

    def __init__(
        self,
        problem: Problem,
        matrix: Float[Array, "coefficients dim"],
        sampler: S,
        run: Run,
        statistic: Statistic | None = None,
    ) -> None:
        self._problem = problem
        self._matrix = matrix
        self.sampler = sampler
        self._run = run
        self._statistic = statistic
        self._batched = statistic and Partial(statistic.batched)
        self.plan = sampler.plan
        self._batcher = Batcher(_refit, self.plan)

    def __call__(self, low: int, high: int) -> Replicates:
        """Refit the replicates from `low` up to `high`."""
        return self.refit(self.sampler.inputs(low, high), low)

    def run(self, *, batched: bool = True) -> Replicates:
        """Refit all the replicates of the run."""
        refit, step = (self, self.plan.size) if batched else (self.one_by_one, _RANGE_OF_FITS)
        found = self._run.map(lambda *ends: refit(*ends)._asdict(), step, self.plan.host_bytes)
        return Replicates(**found)

    def refit(self, batch: Batch, low: int) -> Replicates:
        """Refit a batch that begins with the one numbered `low`.

        A refit that cannot reach its start's `target` may end early, as `BELOW_TARGET`.
        """
        return self._refit_by(self._batcher, batch, low)

    def _refit_by(self, batcher: Batcher[_Refit], batch: Batch, low: int) -> Replicates:
        found = batcher((batch.apply, self._batched), (batch.draws, batch.start))
        self._try_rival_starts(batcher, batch, found)
        x = found.x[:, batch.used]
        aliased = found.aliased[:, batch.used]
        at_boundary = has_status(found.status, Status.BOUNDARY)
        direction = found.direction[:, batch.used] * at_boundary[:, None]
        if self._statistic is None:
            x += direction  # The last step of the coefficients that stay finite.
        diverging = diverging_signs(self._matrix, direction)
        lost = _loads(self._matrix, aliased, FLAT_SHARE)
        ends = found.value, found.status, found.statistic
        replicates = Replicates(x @ self._matrix.T, *ends, diverging, lost)
        unresolved = ~has_status(found.status, *CONCLUSIVE)
        if self._statistic is None:
            unresolved |= has_status(found.status, Status.SINGULAR) & ~aliased.any(axis=1)
        else:
            unresolved |= np.isnan(found.statistic.reshape(len(x), -1)[:, 0])
        unresolved &= ~has_status(found.status, BELOW_TARGET)
        for i in np.flatnonzero(unresolved).tolist():
            if batch.whole and found.status[i] == Status.INVALID_DATA.code:
                redone = self._on_host(batch.whole(low + i), batch.start, i, low)
            else:
                redone = self.one_by_one(low + i, low + i + 1)
                redone.undetermined[0] |= replicates.undetermined[i]
            for field, value in zip(replicates, redone, strict=True):
                field[i] = value[0]
        return replicates

    def _on_host(self, whole: Batch, starts: WarmStart, i: int, low: int) -> Replicates:
        """Refit a draw that compiled code could not hold, by the host's steps for any draw."""
        target = jax.tree.map(lambda each: each[i : i + 1], starts.target)
        batcher = Batcher(_refit, self.plan._replace(cost=None, on_host=True))
        whole = whole._replace(start=whole.start._replace(target=target))
        return self._refit_by(batcher, whole, low + i)

    def one_by_one(self, low: int, high: int) -> Replicates:
        """Refit each of these replicates as the original data were fitted."""
        found = []
        for problem, starts in map(self.sampler.replay, range(low, high)):
            end = problem.refit(starts)
            diagnosis = problem.diagnose(end)
            statistic = np.array(self._statistic.alone(problem, end) if self._statistic else 0.0)
            if diagnosis.status not in CONCLUSIVE:
                statistic.flat[0] = np.nan
            diverging = diverging_signs(self._matrix, diagnosis.direction)
            # A flat coefficient that does not diverge is lost, unless a constraint holds it.
            free = diagnosis.status is Status.SINGULAR or diagnosis.direction.any()
            lost = free & diagnosis.is_flat(self._matrix @ diagnosis.basis) & (diverging == 0)
            ends = end.value, diagnosis.status.code, statistic
            found.append((self._matrix @ end.x, *ends, diverging, lost))
        return Replicates(*map(np.array, zip(*found, strict=True)))

    def _try_rival_starts(self, batcher: Batcher[_Refit], batch: Batch, found: _Refit) -> None:
        """Replace each boundary by any higher end that an ordinary fit would have found."""
        flat = np.flatnonzero(has_status(found.status, *FLAT))
        if not flat.size:
            return
        doubtful, starts = self._problem.rival_starts(found.x[flat][:, batch.used])
        if not (chosen := flat[doubtful]).size:
            return
        x = np.zeros((len(starts), len(chosen), len(batch.used)))
        x[..., batch.used] = np.array(starts)[:, None]
        repeated = np.tile(chosen, len(starts))
        draws, start = selected((batch.draws, batch.start), repeated)
        start = start._replace(x=x.reshape(-1, len(batch.used)))
        rivals = batcher((batch.apply, self._batched), (draws, start))
        for places in np.arange(len(start.x)).reshape(len(starts), -1):
            old = found.height[chosen]
            higher = rivals.height[places] > old + value_margin(old)
            higher &= ~has_status(found.status[chosen], Status.CONVERGED)  # A fit would stop there.
            for field, values in zip(found, rivals, strict=True):
                field[chosen[higher]] = values[places[higher]]


def retreated(path: Array, peak: Number, value: Callable[[Vector], Number]) -> Vector | None:
    """Find the first point at which the likelihood has fallen as far as it typically does."""

    def fall(x: Vector) -> float:
        return float(peak - value(x))

    first = bisect.bisect(list(path), False, key=lambda x: not fall(x) < _TYPICAL_FALL)
    return path[first] if first < len(path) and math.isfinite(fall(path[first])) else None


def diverging_signs(matrix: Array, direction: Array) -> np.ndarray:
    """Return the sign of each coefficient that a direction of x carries to infinity, or zero."""
    moving = _loads(matrix, direction, DIVERGING_SHARE)
    return np.where(moving, np.sign(direction @ matrix.T), 0).astype(np.int8)


def _loads(matrix: Array, direction: Array, share: float) -> np.ndarray:
    """Mark the coefficients that a direction of x moves by this share of the most it could."""
    most = np.linalg.norm(matrix, axis=1) * np.linalg.norm(direction, axis=-1, keepdims=True)
    return np.abs(direction @ matrix.T) > share * most
