"""Where a maximisation ended: the one record that every solver and every problem returns."""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from capjax.solvers.status import Status
from capjax.typing import Array, Flag, Integer, Matrix, Scalar, Vector


class Trace(NamedTuple):
    """One row for the start and one for each step. Compiled code pads it with NaN."""

    x: Float[Array, "steps dim"]
    value: Array


class Solution(NamedTuple):
    """The last accepted point. A field that a method cannot supply is an empty array.

    Attributes:
        value: The objective, without any penalty. A sum of squares enters as -rss / 2.
        status: The code of a `Status`.
        state: What the method knew at the end. Only the problem that ran it reads this.
        information: Minus the Hessian of `value`, or the method's stand-in for it.
        direction: The next Newton step. At a boundary it points outward; on a ridge, along it.
        aliased: A generic direction of x on which the data have no bearing; zero if there is none.
        penalty: What a penalty added to `value`.
        n_finishing: How many of the steps verified the work of another method.
        stopped: Whether one of the user's own rules ended the iteration.
    """

    x: Vector
    value: Scalar
    gradient: Vector
    status: Integer | int
    n_iter: Integer | int
    trace: Trace | None = None
    state: Any = None
    information: Matrix = np.zeros((0, 0))
    direction: Vector = np.zeros(0)
    aliased: Vector = np.zeros(0)
    penalty: Scalar | float = 0.0
    n_finishing: int = 0
    stopped: bool = False

    def ended(self, *statuses: Status) -> Flag:
        """Whether the status is one of these."""
        return has_status(self.status, *statuses)

    def with_status(self, status: Status) -> "Solution":
        """The same point under another verdict."""
        return self._replace(status=status.code)

    def polished(self) -> "Solution":
        """A converged solution after its last Newton step, which squares the remaining error."""
        step = self.x.__array_namespace__().where(self.ended(Status.CONVERGED), self.direction, 0.0)
        return self._replace(x=self.x + step, direction=self.direction - step)

    def trimmed(self) -> "Solution":
        """On the host: without the rows of the trace that were never filled."""
        if self.trace is None:
            return self
        return self._replace(trace=Trace(*(part[: self.n_iter + 1] for part in self.trace)))

    def after(self, earlier: "Solution") -> "Solution":
        """On the host: with the steps of the run at whose end this one began."""
        trace = self.trace
        if trace is not None and earlier.trace is not None:
            pairs = zip(earlier.trace, trace, strict=True)
            trace = Trace(*(np.concatenate([first, second[1:]]) for first, second in pairs))
        return self._replace(n_iter=earlier.n_iter + self.n_iter, trace=trace)


def has_status(codes: Array | int, *statuses: Status) -> Flag:
    """Whether each code is that of one of the statuses, traced or not."""
    return functools.reduce(operator.or_, (codes == np.int32(status.code) for status in statuses))
