"""The `Problem` of an exponential family: scaled weights, its own starts, and means at an end."""

import itertools
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import numpy as np

from capjax.families.exponential import ExponentialFamily
from capjax.problems.design import DenseDesign
from capjax.problems.protocol import STATIC, Diagnosis, RowDerivatives, WarmStart
from capjax.problems.regression.data import PaddedData
from capjax.problems.regression.diagnosis import is_blocked
from capjax.problems.regression.exponential.diagnosis import diagnose
from capjax.problems.regression.exponential.starts import (
    CLOSING,
    approach,
    finite_ends,
    glm_starts,
    inner_means,
    natural_scaling,
    pilot_sample,
)
from capjax.problems.regression.exponential.working import working_at
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.maximize import fit_from, search
from capjax.problems.regression.problem import RegressionProblem
from capjax.runtime.compiling import padded
from capjax.solvers.control import Control
from capjax.solvers.methods import Method
from capjax.solvers.solution import Solution
from capjax.solvers.status import Status
from capjax.typing import Basis, Mask, PerCell, Starts, Vector

_BARRIERS = (1e-1, 1e-3, 1e-5, 1e-7, 1e-9)
_FOLLOWING = 3.0  # A mean is at its end if its distance shrinks by this with the last barrier.
_BARRIER_LOSS = 1e-6  # The relative loss of log-likelihood that the last barrier may leave.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ExponentialProblem(RegressionProblem):
    """A generalized linear model. A negative binomial has a constant predictor for log(alpha)."""

    # The factor from the user's weights to those in `data`. Solutions on the host are in the
    # user's.
    precision: float = 1.0
    guess: Vector | None = None  # The best of the default starts, if it is known.
    # Whether a finite predictor gives a mean at an end of its range.
    reaches_end: bool = field(default=False, metadata=STATIC)

    @classmethod
    def of(cls, spec: RegressionSpec, data: PaddedData, theta: float | None) -> tuple[Self, float]:
        """Build the problem of cells with one design, and the factor to multiply that design by.

        `theta` is the fixed value of 1 / alpha. None has it estimated, if the family has one.
        """
        problem = cls(spec, data)
        if len(spec.family.parameters) > 1:
            problem = problem.with_theta(theta)
        cells = (pilot_sample(problem.data) or problem.data).trimmed()
        guess = next(glm_starts(problem.family, cells))
        scaling = natural_scaling(problem.family, cells, guess)
        guess[: cells.widths[0]] /= scaling.design
        reaches_end = bool(finite_ends(problem.family))
        problem = replace(problem, precision=scaling.weight, guess=guess, reaches_end=reaches_end)
        if scaling.weight != 1:
            problem = problem.reweighted(problem.cells.weight)
        return problem, scaling.design

    @property
    def family(self) -> ExponentialFamily:
        assert isinstance(self.spec.family, ExponentialFamily)
        return self.spec.family

    @property
    def estimates_theta(self) -> bool:
        """Whether x ends in log(alpha)."""
        return len(self.family.parameters) > 1 and bool(self.data.used[-1])

    def with_data(self, data: PaddedData) -> Self:
        """Return the same model of other cells, whose weights are already scaled."""
        return replace(self, data=data, guess=None)

    def with_theta(self, theta: float | None) -> Self:
        """Free theta, or hold it as an offset, so that one compiled program serves every value."""
        cells, count, used = self.data
        ones = padded(np.ones(count), len(cells.y))
        designs = cells.designs[0], DenseDesign(ones[None] * (theta is None))
        offsets = cells.offsets[0], -math.log(theta or 1.0) * ones
        cells = cells._replace(designs=designs, offsets=offsets)
        used = np.append(used[: cells.widths[0]], theta is None)
        return self.with_data(PaddedData(cells, count, used))

    def default_starts(self) -> Iterator[Vector]:
        known = [] if self.guess is None else [self.guess]
        return itertools.chain(known, glm_starts(self.family, self.cells))

    def solve(self, start: WarmStart) -> Solution:
        """Report a boundary as a stall if it may be an end of the range, which needs the host."""
        end = super().solve(start)
        blocked = end.ended(Status.BOUNDARY) & self.reaches_end
        xp = end.x.__array_namespace__()
        return end._replace(status=xp.where(blocked, Status.STALLED.code, end.status))

    def maximize(self, starts: Starts, method: str, control: Control) -> Solution:
        """Bring long data near the maximum by a pilot sample, and then maximise as usual."""
        pilot = None if starts or control != Control() else pilot_sample(self.data)
        if pilot is not None:
            near = approach(self.spec, self.data, pilot, next(self.default_starts()))
            if near is not None:
                starts = [near]
                control = CLOSING
        end = super().maximize(starts, method, control)
        return self._finished(end._replace(stopped=control.max_iter is not None), control)

    def refit(self, starts: Starts) -> Solution:
        return self._finished(super().refit(starts), Control())

    def explore(self, starts: Starts, method: Method, control: Control) -> Iterator[Solution]:
        """Hold theta at one, as only Newton's method estimates it."""
        if not self.estimates_theta:
            ends = super().explore(starts, method, control)
            yield from (end.rescaled(1 / self.precision) for end in ends)
            return
        for end in self.with_theta(1.0).explore([x[:-1] for x in starts], method, control):
            yield end.relocated(lambda x: np.insert(x, x.shape[-1], 0.0, axis=-1))

    def reweighted(self, weight: PerCell) -> Self:
        return super().reweighted(weight * self.precision)

    def rows(self, x: Vector, basis: Basis, information: str) -> RowDerivatives:
        """Differentiate in the mean's predictor alone, always with the expected weights."""
        cells = self.cells
        at = working_at(self.family, cells, x)
        score, weight = (np.where(cells.weight > 0, v, 0.0)[:, None] for v in (at.score, at.weight))
        total = cells.weight / self.precision
        return RowDerivatives(cells.designs[:1], score, weight[..., None], total)

    def diagnose(self, solution: Solution) -> Diagnosis:
        return diagnose(self.family, self.cells, solution, pinned=solution.state)

    def _search_defaults(self, spec: RegressionSpec, enough: Collection[Status]) -> Solution:
        return search(spec, self.data, self.default_starts(), enough)

    def _finished(self, end: Solution, control: Control) -> Solution:
        """Take a converged fit's last step, or carry a blocked one along the end of the range."""
        end = end._replace(state=None)
        if is_blocked(end) and self.reaches_end and control.max_iter != 0:
            end = self._by_barrier(end) or end
        return end.polished().rescaled(1 / self.precision)

    def _by_barrier(self, blocked: Solution) -> Solution | None:
        """Find the maximum where some means reach the end of their range at a finite predictor.

        Step halving stops at the first such end, which need not be the best. As the score is
        linear in y, moving the responses that lie at an end slightly inward adds a log barrier.
        The means that keep following it as it fades are pinned, and become the `state`.
        """
        family, cells, data = self.family, self.cells, self.data
        ends = [end for end, _ in finite_ends(family)]
        if not (np.isin(cells.y, ends) & (cells.weight > 0)).any():
            return None
        spec = replace(self.spec, control=Control(), check_rank=False)
        inward = inner_means(family, cells)
        end = blocked._replace(x=next(glm_starts(family, cells)))
        gaps = []
        for share in _BARRIERS:
            y = padded(cells.y + share * (inward - cells.y), len(data.cells.y))
            end = fit_from(spec, data._replace(cells=data.cells._replace(y=y)), end.x).after(end)
            gaps.append(np.abs(working_at(family, cells, end.x).mean - cells.y))
        pinned: Mask = (inward != cells.y) & (cells.weight > 0) & (gaps[-2] > _FOLLOWING * gaps[-1])
        plain = fit_from(spec, data, end.x)
        if not pinned.any():
            return plain if plain.ended(Status.CONVERGED) else None
        if not plain.value >= blocked.value - _BARRIER_LOSS * (1 + np.abs(plain.value)):
            return None
        end = end.with_status(Status.BOUNDARY)
        return end._replace(value=plain.value, trace=blocked.trace, state=pinned)
