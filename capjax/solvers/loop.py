"""The one iteration loop: counting, the user's stopping rules and the trace.

A solver's turn may try a point and reject it. Halving a step is therefore a turn of this loop
and not a loop inside it: the objective is compiled once, and under `vmap` no member of a batch
waits for another's line search.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from capjax.solvers.control import Control
from capjax.solvers.status import RUNNING, Status


class StepInfo(NamedTuple):
    """Where one turn of a solver leaves it."""

    x: Array
    value: Array
    gradient: Array
    memory: Any
    moved: Array
    """Whether `x` is a newly accepted point. The first turn accepts the start."""
    status: Array
    """`RUNNING`, or the code of the solver's own verdict."""
    settled: Array
    """Whether `x` may count as a maximum, should one of the user's tolerances stop the loop."""


class Solver(Protocol):
    """A kind of step."""

    @property
    def max_iter(self) -> int:
        """The iteration limit when the user sets none."""

    def init(self, x: Array) -> Any:
        """The memory before the first turn. It should not evaluate the objective."""

    def step(self, x: Array, memory: Any) -> StepInfo:
        """One turn. A solver must end its own run of rejections with a status."""


class Trace(NamedTuple):
    """One row for the start and one for each step; rows beyond `n_iter` are NaN."""

    x: Array
    value: Array


class Solution(NamedTuple):
    """The last accepted point, with the solver's final memory."""

    x: Array
    value: Array
    gradient: Array
    status: Array
    n_iter: Array
    memory: Any
    trace: Trace | None


def first_true(verdicts: Sequence[tuple[Any, Status]], otherwise: Any = RUNNING) -> Array:
    """The code of the first status whose condition holds."""
    code = jnp.asarray(otherwise, dtype=jnp.int32)
    for condition, status in reversed(verdicts):
        code = jnp.where(condition, status.code, code)
    return code


def iterate(solver: Solver, x: Array, control: Control) -> Solution:
    """Run a solver from `x` until it, or a rule of `control`, gives a status. Never raises."""
    limit = solver.max_iter if control.max_iter is None else control.max_iter

    def turn(state: Solution) -> Solution:
        new = solver.step(state.x, state.memory)
        n_iter = state.n_iter + new.moved
        verdicts = [*_tolerances(state, new, control), (n_iter >= limit, Status.MAX_ITER)]
        status = jnp.where(new.status == RUNNING, first_true(verdicts), new.status)
        trace = state.trace
        if trace is not None:
            row = jnp.maximum(n_iter, 0)
            trace = Trace(trace.x.at[row].set(new.x), trace.value.at[row].set(new.value))
        return Solution(new.x, new.value, new.gradient, status, n_iter, new.memory, trace)

    def blank(*shape: int) -> Array:
        return jnp.full(shape, jnp.nan, x.dtype)

    trace = Trace(blank(limit + 1, x.size), blank(limit + 1)) if control.trace else None
    running, uncounted = jnp.int32(RUNNING), jnp.int32(-1)
    start = Solution(x, blank(), blank(x.size), running, uncounted, solver.init(x), trace)
    end = jax.lax.while_loop(lambda state: state.status == RUNNING, turn, start)
    return end._replace(n_iter=jnp.maximum(end.n_iter, 0))


def _tolerances(old: Solution, new: StepInfo, control: Control) -> list[tuple[Any, Status]]:
    change = jnp.abs(new.value - old.value)
    verdicts = []
    for size, tolerance, status in (
        (jnp.linalg.norm(new.gradient), control.gtol, Status.SMALL_GRADIENT),
        (change, control.atol, Status.SMALL_CHANGE),
        (change / jnp.abs(new.value), control.rtol, Status.SMALL_RELATIVE_CHANGE),
    ):
        if tolerance > 0:
            met = new.moved & (size < tolerance)
            verdicts += [(met & new.settled, Status.CONVERGED), (met, status)]
    return verdicts
