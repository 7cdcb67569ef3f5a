"""The likelihood of histories given that they are seen, as a `Problem`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from capjax.problems.function.objective import term_slopes
from capjax.problems.function.problem import FunctionProblem
from capjax.problems.protocol import WarmStart
from capjax.runtime.compiling import compiled
from capjax.solvers.solution import Solution
from capjax.solvers.status import UNSTARTED, Status
from capjax.typing import Array, Bool, Float, Index, PerCell, Vector

PerPattern = Float[Array, "patterns"]

LOST_IN_ROUNDING = math.log(1e8)  # Log-odds at which 1 - P(0) may have under eight digits left.


class Face(NamedTuple):
    """What is known exactly of a log-linear fit before it is made."""

    possible: Bool[Array, "patterns histories"]  # The histories whose probability stays positive.
    # The limit of each pattern's log-odds of being unseen: 0 if finite, else inf, -inf or NaN.
    log_odds: PerPattern


class Sample(NamedTuple):
    """A problem's data, without its weights."""

    tables: Mapping[str, Array]  # The model's own arrays, with the patterns on the first axis.
    face: Face | None
    pattern: Index
    history: Array  # Each cell's, as the model encodes it.


class Terms(NamedTuple):
    """Log-probabilities. Those of one pattern may share an unknown constant."""

    history: PerCell
    seen: PerPattern  # Of being on some list,
    unseen: PerPattern  # and on none.

    @property
    def log_odds(self) -> PerPattern:
        """The log-odds of being unseen."""
        return self.unseen - self.seen

    def given_seen(self, pattern: Index) -> PerCell:
        """Return the log-likelihood of one unit in each cell."""
        return self.history - self.seen[pattern]


TermsFunction = Callable[[Vector, Sample], Terms]


@dataclass(frozen=True)
class Conditional:
    """The log-likelihood of each cell, as a problem's function."""

    terms: TermsFunction

    def __call__(self, x: Vector, sample: Any) -> PerCell:
        return self.terms(x, sample).given_seen(sample.pattern)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class HistoryProblem(FunctionProblem):
    """A problem whose function is a `Conditional`, and whose data are a `Sample`.

    On the way to an infinite N, P(0) tends to one. A mixture, or log(1 - p), then loses the digits
    of 1 - P(0), and the solver climbs their rounding. Such an end is a boundary.
    """

    @property
    def terms(self) -> TermsFunction:
        assert isinstance(self.function, Conditional)
        return self.function.terms

    @property
    def sample(self) -> Sample:
        assert isinstance(self.data, Sample)
        return self.data

    def solve(self, start: WarmStart) -> Solution:
        end = super().solve(start)
        if self.sample.face is not None:
            return end
        log_odds = self.terms(end.x, self.sample).log_odds[self.sample.pattern]
        is_lost = (log_odds.max() > LOST_IN_ROUNDING) & ~end.ended(Status.CONVERGED, *UNSTARTED)
        return end._replace(status=jnp.where(is_lost, Status.BOUNDARY.code, end.status))

    def log_odds(self, x: Vector) -> tuple[PerPattern, Float[Array, "dim patterns"]]:
        """Compute the log-odds of being unseen and their gradients, from the host."""
        return _log_odds(self.terms, self.sample, self.smooth.inset(x))


@compiled(static=1)
def _log_odds(terms: TermsFunction, sample: Sample, x: Vector) -> tuple[PerPattern, Array]:
    return term_slopes(lambda x: terms(x, sample).log_odds, sample, x)
