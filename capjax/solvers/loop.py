"""The one iteration loop: counting, the user's stopping rules and the trace.

A pass of the loop may try a point and reject it. Halving a step is therefore a pass of this loop
and not a loop inside it: the objective is compiled once, and under `vmap` no member of a batch
waits for another's line search.
"""

from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp

from capjax.solvers.control import Control
from capjax.solvers.solution import Solution, Trace
from capjax.solvers.status import RUNNING, Status
from capjax.typing import Flag, Integer, Scalar, Vector

State = TypeVar("State")
Rule = tuple[Flag, Status]  # A condition, and the status with which it ends the iteration.


class StepInfo(NamedTuple):
    """Where one pass of a solver leaves it."""

    x: Vector
    value: Scalar
    gradient: Vector
    accepted: Flag  # Whether `x` is a new point. The first pass accepts the start.
    status: Integer  # `RUNNING`, or the code of the solver's own verdict.
    near_maximum: Flag  # Whether `x` counts as converged, should a tolerance of the user's be met.


class Solver(Protocol[State]):
    """A kind of step."""

    @property
    def max_iter(self) -> int:
        """The iteration limit when the user sets none."""

    def init(self, x: Vector) -> State:
        """The state before the first pass. It should not evaluate the objective."""

    def step(self, x: Vector, state: State) -> tuple[State, StepInfo]:
        """One pass. A solver must end its own run of rejections with a status."""


def first_true(*rules: Rule, otherwise: Integer | int = RUNNING) -> Integer:
    """The code of the first status whose condition holds."""
    code = jnp.asarray(otherwise, dtype=jnp.int32)
    for condition, status in reversed(rules):
        code = jnp.where(condition, status.code, code)
    return code


def iterate(solver: Solver[State], x: Vector, control: Control) -> Solution:
    """Run a solver from `x` until it, or a rule of `control`, gives a status. Never raises."""
    limit = solver.max_iter if control.max_iter is None else control.max_iter

    def advance(carry: tuple) -> tuple:
        old = Solution(*carry)
        state, new = solver.step(old.x, old.state)
        n_iter = old.n_iter + new.accepted
        rules = [*_tolerance_rules(old, new, control), (n_iter >= limit, Status.MAX_ITER)]
        status = jnp.where(new.status == RUNNING, first_true(*rules), new.status)
        trace = old.trace
        if trace is not None:
            row = jnp.maximum(n_iter, 0)
            trace = jax.tree.map(lambda t, v: t.at[row].set(v), trace, Trace(new.x, new.value))
        return new.x, new.value, new.gradient, status, n_iter, trace, state

    def blank(*shape: int) -> jax.Array:
        return jnp.full(shape, jnp.nan, x.dtype)

    trace = Trace(blank(limit + 1, x.size), blank(limit + 1)) if control.trace else None
    # Accepting the start brings the count from -1 to 0.
    start = x, blank(), blank(x.size), jnp.int32(RUNNING), jnp.int32(-1), trace, solver.init(x)
    end = jax.lax.while_loop(lambda carry: Solution(*carry).status == RUNNING, advance, start)
    solution = Solution(*end)
    return solution._replace(n_iter=jnp.maximum(solution.n_iter, 0))


def _tolerance_rules(old: Solution, new: StepInfo, control: Control) -> list[Rule]:
    change = jnp.abs(new.value - old.value)
    rules = []
    for size, tolerance, status in (
        (jnp.linalg.norm(new.gradient), control.gtol, Status.SMALL_GRADIENT),
        (change, control.atol, Status.SMALL_CHANGE),
        (change / jnp.abs(new.value), control.rtol, Status.SMALL_RELATIVE_CHANGE),
    ):
        if tolerance > 0:
            met = new.accepted & (size < tolerance)
            rules += [(met & new.near_maximum, Status.CONVERGED), (met, status)]
    return rules
