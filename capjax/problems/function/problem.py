"""The `Problem` of any smooth function of a vector."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from capjax.errors import InputError
from capjax.problems.causes import (
    Active,
    Cause,
    Levelling,
    LostDigits,
    Ridge,
    Undefined,
    WrongGradient,
)
from capjax.problems.design import DenseDesign
from capjax.problems.function.curvature import CurvatureProbe
from capjax.problems.function.members import each_member
from capjax.problems.function.objective import (
    OuterProducts,
    SmoothFunction,
    Summed,
    Surface,
    term_slopes,
)
from capjax.problems.function.rounds import MOST_STEPS, maximize, one_round, refit
from capjax.problems.function.steps import ROUND, Along, Round
from capjax.problems.function.unbounded import unbounded
from capjax.problems.protocol import STATIC, Diagnosis, Problem, RowDerivatives, WarmStart
from capjax.runtime.compiling import compiled
from capjax.runtime.loops import one_at_a_time
from capjax.solvers.active_set import TOUCHING
from capjax.solvers.control import Control
from capjax.solvers.external.driver import FlatFunction, run_external, take_rows
from capjax.solvers.feasible_set import FeasibleSet
from capjax.solvers.least_squares.linearization import with_jacobian
from capjax.solvers.linear import dot, generic_vector, norm, times
from capjax.solvers.methods import SCIPY_GLOBAL, Method
from capjax.solvers.newton import QuadraticModel
from capjax.solvers.preconditioner import Preconditioner
from capjax.solvers.solution import Solution
from capjax.solvers.status import FLAT, Status
from capjax.tolerances import DIVERGING_SHARE, FLAT_SHARE, SINGULAR_RATIO
from capjax.typing import Array, Basis, Index, Mask, PerRow, Starts, Transposed, Vector

_WIDTHS = (5.0, 0.5, 0.05)  # How far a global method looks, in sizes of a parameter.
_LEAST_JOURNEY = 0.1  # In standard errors. A replicate that diverges has come several.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class FunctionProblem(Problem):
    """Maximise the sum of `function(x, data)`.

    For `solve` on the host, the weights have a leading axis of members.
    """

    function: FlatFunction = field(metadata=STATIC)
    data: object
    feasible: FeasibleSet
    start: Vector  # This and the next are a `SmoothFunction`'s.
    likelihood: bool = field(default=False, metadata=STATIC)
    # The length of the arrays in the data that resamples and minibatches cut.
    n_rows: int = field(default=0, metadata=STATIC)
    # Whether the function gives its values by row, on the first axis, and not their sum.
    per_row: bool = field(default=True, metadata=STATIC)
    weight: PerRow | None = None  # How often each row counts. None is once.
    validation: object = None  # Data of the same form, which `control.patience` watches.
    preconditioner: Preconditioner | None = None  # For `solve`, which starts at its origin.
    n_left_out: int = field(default=0, metadata=STATIC)  # In the jackknife of a sum.

    methods: ClassVar[tuple[str, ...]] = ("newton", "marquardt")
    information_kind: ClassVar[str] = "observed"

    @property
    def summed(self) -> Summed:
        """The function and its data, with the weights in them."""
        function, data = self.function, self.data
        if self.weight is not None and self.per_row:
            function = _Weighted(function)
            data = (data, self.weight)
        elif self.weight is not None:
            xp = self.weight.__array_namespace__()
            ends = xp.cumsum(self.weight)
            units = xp.arange(self.n_rows - self.n_left_out)
            data = take_rows(data, self.n_rows, xp.searchsorted(ends, units + 0.5))
        return Summed(function, data)

    @property
    def surface(self) -> Surface:
        """The objective, as Newton's method evaluates it."""
        return self.summed

    @property
    def smooth(self) -> SmoothFunction:
        """The objective over the feasible set."""
        return SmoothFunction(self.surface, self.feasible, self.start, self.likelihood)

    def members(self, runs: Index) -> Along:
        """Return `Surface.along` for some of the members, whose x has a row for each."""
        assert self.weight is not None
        problem, weights = replace(self, weight=None, preconditioner=None), self.weight[runs]
        numbers = self.n_rows * len(self.start)
        return lambda x, basis: each_member(_along, None, (problem, basis), (weights, x), numbers)

    def about(self, x: Vector) -> Self:
        """Prepare to `solve` from x, in every direction that the equalities leave free."""
        smooth = self.smooth
        local = CurvatureProbe(smooth).measure(smooth.inset(x), 1.0)
        about = Preconditioner.about(local.x, local.scaled_basis, local.factor, self.feasible)
        return replace(self, preconditioner=about, validation=None)

    def solve(self, start: WarmStart) -> Solution:
        """Solve one traced problem, or all the members on the host.

        The direction holds the sign of each parameter that diverges.
        """
        about, xp = self.preconditioner, start.x.__array_namespace__()
        assert about is not None
        steps = Round("newton", Control(xtol=1e-6), 2 * ROUND)
        end = (
            steps.of_members(self.members, about, len(start.x))
            if xp is np
            else steps.traced(self.surface, about)
        )
        # On a ridge, rounding can pass for divergence. A full fit then decides.
        has_stayed = xp.abs(dot(end.x, end.direction)) < _LEAST_JOURNEY * norm(end.direction)
        is_doubtful = end.ended(Status.BOUNDARY) & has_stayed
        end = end._replace(status=xp.where(is_doubtful, Status.STALLED.code, end.status))
        units = norm(about.basis)
        x = about.points(end.polished().x)
        for bound in (self.feasible.lower, self.feasible.upper):
            x = xp.where(xp.abs(x - bound) < TOUCHING * units, bound, x)

        step = about.step(end.direction) / xp.where(units > 0, units, xp.inf)
        unbounded = abs(xp.where(step > 0, about.upper, about.lower)) >= np.finfo(float).max
        moving = xp.abs(step) > DIVERGING_SHARE * xp.abs(step).max(axis=-1, keepdims=True)
        moving &= end.ended_by_run(Status.BOUNDARY)
        aliased = ~moving & (xp.abs(about.step(_null_direction(end))) > FLAT_SHARE * units)
        direction = xp.sign(step) * (moving & unbounded)
        return end._replace(x=x, direction=direction, aliased=1.0 * aliased, state=None)

    def maximize(self, starts: Starts, method: str, control: Control) -> Solution:
        return maximize(self.smooth, starts, method, control)

    def refit(self, starts: Starts) -> Solution:
        return refit(self.smooth, starts)

    def explore(self, starts: Starts, method: Method, control: Control) -> Iterator[Solution]:
        """Run another method. A global one searches ever nearer, as a formula may fail far off."""
        smooth, summed = self.smooth, self.summed
        face = self.feasible.face()
        (x, *_) = starts or [self.start]
        if not (face.basis.size and np.isfinite(smooth.value(x))):
            yield self.maximize([x], "newton", control)
            return
        probe = CurvatureProbe(smooth)
        local = probe.measure(x, probe.factor_at(x))
        bases = [local.scaled_basis]
        if method == "bhhh":
            outer = OuterProducts(summed.function, summed.data)
            yield _bhhh(
                replace(smooth, surface=outer), local.x, local.scaled_basis, local.factor, control
            )
            return
        if method in SCIPY_GLOBAL:  # Its box has the parameters themselves as its axes.
            sizes = np.maximum(np.abs(x), np.linalg.norm(local.scaled_basis, axis=1))
            bases = [face.basis * width * sizes[face.own] for width in _WIDTHS]
        held_out = self.validation
        if held_out is not None and self.weight is not None:
            held_out = held_out, np.ones(())
        for basis in bases:
            about = Preconditioner.about(x, basis, local.factor / local.long_step**2, self.feasible)
            yield run_external(
                summed.function, summed.data, about, method, control, self.n_rows, held_out
            )

    def reweighted(self, weight: PerRow) -> Self:
        """Weight the rows. For a sum, weights are counts that add up to `n_rows - n_left_out`."""
        return replace(self, weight=weight)

    def restricted(self, row: Vector, value: float) -> Self:
        return replace(self, feasible=self.feasible.constrained(row, value, value))

    def rows(self, x: Vector, basis: Basis, information: str) -> RowDerivatives:
        """Differentiate each row's log-likelihood, as its one predictor, which has no weight."""
        if information == "expected":
            raise InputError('This model has no expected information. Use "observed" or "bhhh".')
        if not self.per_row:
            raise InputError("Scores need a log-likelihood with one value for each row, not a sum.")
        gradients = _row_gradients(self.function, self.data, self.smooth.inset(x), basis)
        total = np.ones(self.n_rows) if self.weight is None else self.weight
        gradients = np.where(total > 0, gradients, 0.0)
        return RowDerivatives((DenseDesign(gradients),), np.ones((self.n_rows, 1)), None, total)

    def diagnose(self, solution: Solution) -> Diagnosis:
        basis, active, flat, contradicted, left = solution.state
        status = Status.from_code(solution.status)
        causes: list[Cause] = [Active(active)] if active.any() else []
        direction = np.zeros_like(solution.x)
        rising = None if left else unbounded(self.smooth, solution)
        if rising and solution.stopped and status is not Status.CONVERGED:
            # The user's rule may have cut short the way to a local maximum.
            rising = unbounded(self.smooth, self.maximize([solution.x], "newton", Control()))
        if rising:
            causes.append(rising)
            # A true saddle stays one, since a local maximum may lie to its other side.
            peaks = status is Status.SADDLE and np.linalg.eigvalsh(solution.information)[-1] > 0
            status = status if peaks else Status.NONFINITE_VALUE
        elif status is Status.BOUNDARY:
            causes += [Levelling(_moved_by(basis, flat)), *LostDigits.if_any(left)]
            relative = solution.direction / np.linalg.norm(basis, axis=1).clip(1e-300)
            direction = np.sign(relative) * (abs(relative) > DIVERGING_SHARE * abs(relative).max())
        elif status is Status.SINGULAR:
            causes.append(Ridge())
        elif contradicted.any():
            causes.append(WrongGradient(_moved_by(basis, contradicted)))
        elif status in (Status.NONFINITE_GRADIENT, Status.INVALID_START) and self.per_row:
            causes += self._undefined(solution.x)
        directions = np.eye(len(flat))[:, flat]
        return Diagnosis(status, basis, solution.information, directions, direction, tuple(causes))

    def _undefined(self, x: Vector) -> list[Cause]:
        """Find the rows at fault. Forward mode keeps one row's NaN out of the others."""
        try:
            values, slopes = _row_jacobian(self.function, self.data, self.smooth.inset(x))
        except TypeError:  # A custom_vjp has no forward mode.
            return []
        counted = True if self.weight is None else self.weight > 0
        movable = self.feasible.lower < self.feasible.upper
        found = Undefined.of(~np.isfinite(values) & counted, ~np.isfinite(slopes) & movable)
        return [found] if found.cells.any() else []


def _null_direction(end: Solution) -> Vector:
    """Find a generic direction in which a flat end has no information; zero for any other end."""
    xp, is_flat = end.x.__array_namespace__(), end.ended_by_run(*FLAT)
    if xp is np and not is_flat.any():
        return np.zeros_like(end.x)
    eigh = np.linalg.eigh if xp is np else one_at_a_time(jnp.linalg.eigh)
    values, vectors = eigh(end.information)
    is_null = is_flat & (values < SINGULAR_RATIO * values[..., -1:])
    return times(vectors, generic_vector(values.shape[-1]) * is_null)


def _along(
    _: None, shared: tuple[FunctionProblem, Basis], own: tuple[PerRow, Vector]
) -> QuadraticModel:
    (problem, basis), (weight, x) = shared, own
    return problem.reweighted(weight).surface.along(x, basis)


def _moved_by(basis: Basis, columns: Mask) -> Mask:
    return np.linalg.norm(basis[:, columns], axis=1) > FLAT_SHARE * np.linalg.norm(basis, axis=1)


def _bhhh(
    smooth: SmoothFunction, x: Vector, basis: Basis, factor: float, control: Control
) -> Solution:
    """Run BHHH, which converges only linearly, to a tolerance that leaves the rest to Newton."""
    settings = replace(control, xtol=max(control.xtol, 1e-6))
    limit = MOST_STEPS if control.max_iter is None else control.max_iter
    path = Solution(x, np.array(np.nan), x, Status.MAX_ITER.code, 0)
    while True:
        about = Preconditioner.about(path.x, basis, factor, smooth.feasible)
        end = one_round(smooth.surface, about, "bhhh", settings, limit - int(path.n_iter))
        path = end.after(path)
        if not path.ended(Status.MAX_ITER) or path.n_iter >= limit:
            return path


def _by_row(function: FlatFunction, x: Vector, data: object) -> PerRow:
    values = function(x, data)
    return values.reshape(len(values), -1).sum(axis=1)


@dataclass(frozen=True)
class _Weighted:
    function: FlatFunction

    def __call__(self, x: Vector, weighted: tuple[object, PerRow]) -> PerRow:
        data, weight = weighted
        return jnp.where(weight > 0, weight * _by_row(self.function, x, data), 0.0)


@compiled(static=1)
def _row_gradients(function: FlatFunction, data: object, x: Vector, basis: Basis) -> Transposed:
    return term_slopes(lambda x: _by_row(function, x, data), data, x, basis)[1]


@compiled(static=1)
def _row_jacobian(function: FlatFunction, data: object, x: Vector) -> tuple[PerRow, Array]:
    return with_jacobian(lambda x: _by_row(function, x, data), x)
