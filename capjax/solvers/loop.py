"""The one iteration loop: counting, the user's stopping rules and the trace.

A pass of the loop may try a point and reject it. Halving a step is therefore a pass of this loop
and not a loop inside it: the objective is compiled once, and under `vmap` no member of a batch
waits for another's line search.

`iterate` is compiled whole. `iterate_on_host` makes the same passes in NumPy, for a solver that
allows it, so that only its objective need be compiled.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from capjax.runtime.loops import regrouping_while_loop
from capjax.solvers.control import Control
from capjax.solvers.linear import norm
from capjax.solvers.solution import Solution, Trace
from capjax.solvers.status import RUNNING, Status
from capjax.typing import Array, Flag, Float, Index, Integer, Scalar, T, Vector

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
        """Return the state before the first pass. It should not evaluate the objective."""

    def step(self, x: Vector, state: State) -> tuple[State, StepInfo]:
        """Make one pass. A solver must end its own run of rejections with a status."""


def first_true(*rules: Rule, otherwise: Integer | int = RUNNING) -> Integer:
    """Return the code of the first status whose condition holds."""
    xp = np if all(isinstance(rule[0], np.ndarray | np.bool_) for rule in rules) else jax.numpy
    code = xp.asarray(otherwise, dtype=np.int32)
    for condition, status in reversed(rules):
        code = xp.where(condition, np.int32(status.code), code)
    return code


def select(flag: Flag, chosen: T, other: T) -> T:
    """Apply `where` for each array of a pytree, whose leading axes are those of the flag."""
    xp = flag.__array_namespace__()

    def one(a: Array, b: Array) -> Array:
        return xp.where(flag.reshape(flag.shape + (1,) * (b.ndim - flag.ndim)), a, b)

    return jax.tree.map(one, chosen, other)


class _LoopState(NamedTuple):
    """The fields of a `Solution` that the loop carries."""

    x: Vector
    value: Scalar
    gradient: Vector
    status: Integer
    n_iter: Integer
    trace: Trace | None
    state: object

    def finished(self) -> Solution:
        return Solution(*self._replace(n_iter=self.n_iter.clip(min=0)))


def iterate(solver: Solver[State], x: Vector, control: Control) -> Solution:
    """Run a solver from `x` until it, or a rule of `control`, gives a status. Never raises."""
    start = _start(solver, jax.numpy.asarray(x), control)
    advance = partial(_advance, solver, control)
    return regrouping_while_loop(lambda now: now.status == RUNNING, advance, start).finished()


def iterate_on_host(
    solver_of: Callable[[Index], Solver[State]], x: Float[np.ndarray, "runs dim"], control: Control
) -> Solution:
    """Iterate several runs at once in NumPy. `solver_of` gives the solver of those still going."""
    runs = np.arange(len(x))
    with np.errstate(all="ignore"):
        solver = solver_of(runs)
        now = _start(solver, x, control)
        ends = jax.tree.map(np.array, now)
        while runs.size:
            now = _advance(solver, control, now)
            if not (going := now.status == RUNNING).all():
                for end, values in zip(jax.tree.leaves(ends), jax.tree.leaves(now), strict=True):
                    end[runs] = values
                runs, now = jax.tree.map(itemgetter(going), (runs, now))
                solver = solver_of(runs) if runs.size else solver
    return ends.finished()


def iterate_each(
    solver_of: Callable[[T], Solver[State]], own: T, x: Vector, control: Control
) -> Solution:
    """Iterate one traced run, or several in NumPy, each by the solver of its `own` arrays."""
    if not isinstance(x, np.ndarray):
        return iterate(solver_of(own), x, control)
    return iterate_on_host(lambda runs: solver_of(jax.tree.map(itemgetter(runs), own)), x, control)


def _limit(solver: Solver[State], control: Control) -> int:
    return solver.max_iter if control.max_iter is None else control.max_iter


def _start(solver: Solver[State], x: Vector, control: Control) -> _LoopState:
    xp = x.__array_namespace__()
    *runs, dim = x.shape

    def blank(*shape: int) -> Array:
        return xp.full((*runs, *shape), xp.nan, x.dtype)

    rows = _limit(solver, control) + 1
    trace = Trace(blank(rows, dim), blank(rows)) if control.trace else None
    status = xp.full(runs, RUNNING, np.int32)
    n_iter = xp.full(runs, -1, np.int32)  # Accepting the start brings it to zero.
    return _LoopState(x, blank(), blank(dim), status, n_iter, trace, solver.init(x))


def _advance(solver: Solver[State], control: Control, old: _LoopState) -> _LoopState:
    xp = old.x.__array_namespace__()
    state, new = solver.step(old.x, old.state)  # type: ignore[arg-type]
    n_iter = old.n_iter + new.accepted
    exhausted = n_iter >= _limit(solver, control)
    rules = [*_tolerance_rules(old, new, control), (exhausted, Status.MAX_ITER)]
    status = xp.where(new.status == RUNNING, first_true(*rules), new.status)
    trace = old.trace
    if trace is not None:
        is_current = xp.arange(trace.value.shape[-1]) == n_iter.clip(min=0)[..., None]
        trace = select(is_current, Trace(new.x[..., None, :], new.value[..., None]), trace)
    return _LoopState(new.x, new.value, new.gradient, status, n_iter, trace, state)


def _tolerance_rules(old: _LoopState, new: StepInfo, control: Control) -> list[Rule]:
    xp = old.x.__array_namespace__()
    change = xp.abs(new.value - old.value)
    rules = []
    for size, tolerance, status in (
        (norm(new.gradient), control.gtol, Status.SMALL_GRADIENT),
        (change, control.atol, Status.SMALL_CHANGE),
        (change / xp.abs(new.value), control.rtol, Status.SMALL_RELATIVE_CHANGE),
    ):
        if tolerance > 0:
            met = new.accepted & (size < tolerance)
            rules += [(met & new.near_maximum, Status.CONVERGED), (met, status)]
    return rules
