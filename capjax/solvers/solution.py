"""Where a maximisation ended: the one record that every solver and every problem returns."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from capjax.solvers.status import Status
from capjax.typing import Array, Flag, Float, Integer, Mask, Matrix, Number, Scalar, Vector


class Trace(NamedTuple):
    """One row for the start and one for each step. Compiled code pads it with NaN."""

    x: Float[Array, "steps dim"]
    value: Array


class Solution(NamedTuple):
    """The last accepted point. A field that a method cannot supply is an empty array."""

    x: Vector
    value: Scalar  # The objective, without any penalty. A sum of squares enters as -rss / 2.
    gradient: Vector
    status: Integer | int  # The code of a `Status`.
    n_iter: Integer | int
    trace: Trace | None = None
    state: Any = None  # What the method knew at the end. Only the problem that ran it reads this.
    # Minus the Hessian of `value`, or the method's stand-in for it.
    information: Matrix = np.zeros((0, 0))
    # The next Newton step. At a boundary it points outward; on a ridge, along it.
    direction: Vector = np.zeros(0)
    # A generic direction of x on which the data have no bearing; zero if there is none.
    aliased: Vector = np.zeros(0)
    penalty: Number = 0.0  # What a penalty added to `value`.
    n_finishing: int = 0  # How many of the steps verified the work of another method.
    stopped: bool = False  # Whether one of the user's own rules ended the iteration.

    @property
    def height(self) -> Scalar:
        """The quantity that was maximised: the value and the penalty."""
        return self.value + self.penalty

    @property
    def gain(self) -> Scalar:
        """The rise that the next Newton step promises. Toward a boundary, about as much is left."""
        return (self.gradient * self.direction).sum(axis=-1)

    def ended(self, *statuses: Status) -> Flag:
        return has_status(self.status, *statuses)

    def ended_by_run(self, *statuses: Status) -> Mask:
        """Return `ended` with a last axis of one, to broadcast against each run's vectors."""
        return has_status(self.status, *statuses)[..., None]

    def with_status(self, status: Status) -> "Solution":
        return self._replace(status=status.code)

    def relocated(self, convert: Callable[[Array], Array]) -> "Solution":
        """Convert x and the trace to other coordinates, by a function of the last axis."""
        trace = self.trace and Trace(convert(self.trace.x), self.trace.value)
        return self._replace(x=convert(self.x), trace=trace)

    def rescaled(self, factor: float) -> "Solution":
        """Return the solution for the objective times `factor`."""
        trace = self.trace and Trace(self.trace.x, factor * self.trace.value)
        scaled = {
            name: factor * getattr(self, name) for name in ("value", "gradient", "information")
        }
        return self._replace(trace=trace, **scaled)

    def polished(self) -> "Solution":
        """Take a converged solution's last Newton step, which squares the remaining error."""
        xp = self.x.__array_namespace__()
        step = xp.where(self.ended_by_run(Status.CONVERGED), self.direction, 0.0)
        return self._replace(x=self.x + step, direction=self.direction - step)

    def mapped(self, function: Callable[[Array], Array]) -> "Solution":
        """Apply a function to each array that a solver has filled in."""
        unset = self._field_defaults
        own = {name: part for name, part in self._asdict().items() if part is not unset.get(name)}
        return self._replace(**jax.tree.map(function, own))

    def unstacked(self) -> Iterator["Solution"]:
        """Yield the solution of each run, from a host solution that has the runs first."""
        return (self.mapped(operator.itemgetter(run)) for run in range(len(self.x)))

    def trimmed(self) -> "Solution":
        """Drop the rows of the trace that were never filled, on the host."""
        if self.trace is None:
            return self
        return self._replace(trace=Trace(*(part[: self.n_iter + 1] for part in self.trace)))

    def after(self, earlier: "Solution") -> "Solution":
        """Prepend the steps of the run at whose end this one began, on the host."""
        trace = self.trace
        if trace is not None and earlier.trace is not None:
            pairs = zip(earlier.trace, trace, strict=True)
            trace = Trace(*(np.concatenate([first, second[1:]]) for first, second in pairs))
        return self._replace(n_iter=earlier.n_iter + self.n_iter, trace=trace)


def has_status(codes: Array | int, *statuses: Status) -> Mask:
    """Say whether each code is that of one of the statuses, traced or not."""
    matches: list[Any] = [codes == np.int32(status.code) for status in statuses]
    return functools.reduce(operator.or_, matches)
