"""The `Problem` of a curve fitted by least squares."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from capjax.problems.design import DenseDesign
from capjax.problems.function.problem import FunctionProblem
from capjax.problems.protocol import STATIC, Diagnosis, Problem, RowDerivatives, WarmStart
from capjax.problems.squares.diagnosis import RUNAWAY, UNFINISHED, diagnose
from capjax.problems.squares.residuals import CurveData, HostSquares, residuals, traced_squares
from capjax.runtime.compiling import compiled, padded
from capjax.runtime.planner import PLANNER, Cost
from capjax.solvers.control import Control
from capjax.solvers.external.driver import FlatFunction, take_rows
from capjax.solvers.feasible_set import FeasibleSet
from capjax.solvers.least_squares.linearization import with_jacobian
from capjax.solvers.least_squares.solver import least_squares, least_squares_on_host
from capjax.solvers.linear import generic_vector
from capjax.solvers.methods import LEAST_SQUARES, Method
from capjax.solvers.solution import Solution
from capjax.solvers.status import UNSTARTED, Status
from capjax.typing import Array, Basis, Float, PerRow, Starts, Vector

_SHRINKAGES = (10, 100, 1000, 10_000)
_USUAL_PASSES = 10  # Of the solver, from a fair start.
# Seconds of a pass on the host: for NumPy's calls, for each run, and for each derivative of a row.
_A_PASS, _A_RUN, _A_DERIVATIVE = 1e-3, 6e-6, 7e-9


@compiled(static=2)
def mean_and_slopes(
    curve: FlatFunction, count: int, columns: tuple[PerRow, ...], x: Vector
) -> tuple[PerRow, Float[Array, "rows dim"]]:
    """Return the mean of each of `count` rows, and its Jacobian."""
    return with_jacobian(lambda x: jnp.broadcast_to(curve(x, columns), (count,)), x)


@compiled(static=1)
def second_derivatives(
    curve: FlatFunction, data: CurveData, x: Vector
) -> Float[Array, "rows dim dim"]:
    """Return the second derivatives of the whitened mean."""
    return jax.jacfwd(jax.jacfwd(partial(residuals, curve, data)))(x)


@dataclass(frozen=True)
class LogDensities:
    """Minus half of each squared residual: the objective for the general methods.

    Those differentiate in reverse, so the Jacobian is formed in forward mode and handed over.
    """

    curve: FlatFunction

    def __call__(self, x: Vector, data: CurveData) -> PerRow:
        return -(_residuals_by_jacobian(self.curve, data, x) ** 2) / 2


_residuals_by_jacobian = jax.custom_jvp(residuals, nondiff_argnums=(0,))


@_residuals_by_jacobian.defjvp
def _residuals_jvp(curve: FlatFunction, primals: tuple, tangents: tuple) -> tuple[PerRow, PerRow]:
    data, x = primals
    values, jacobian = with_jacobian(partial(residuals, curve, data), x)
    return values, jacobian @ tangents[1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SquaresProblem(Problem):
    """Maximise -rss / 2 for the mean `curve(x, columns)`. Equal bounds fix a parameter."""

    curve: FlatFunction = field(metadata=STATIC)
    data: CurveData
    lower: Vector
    upper: Vector
    start: Vector  # The user's, or the estimate from which replicates start.
    size: Vector  # How large each parameter was expected to be; zero if that is unknown.
    n_rows: int  # How many rows are not padding.

    methods: ClassVar[tuple[str, ...]] = LEAST_SQUARES
    information_kind: ClassVar[str] = "expected"

    def descend(self, x: Vector, method: str, control: Control) -> Solution:
        """Run a least-squares method once: in pure JAX, or in NumPy from each row of `x`."""
        parts = self.curve, self.data, self.lower, self.upper
        if x.ndim == 1:
            return least_squares(traced_squares(*parts), x, method, control)
        return least_squares_on_host(HostSquares(*parts, len(x)), np.asarray(x), method, control)

    def cost(self, purpose: Hashable, passes: int = _USUAL_PASSES) -> Cost:
        """Estimate the cost of each of many fits. Those of one `purpose` share a program."""
        rows, dim = len(self.data.y), len(self.start)
        each = _A_RUN * (1 + dim * dim / 8) + _A_DERIVATIVE * rows * (dim + 1) * (dim + 2) / 2
        return Cost((purpose, self.curve, rows), passes * each)

    def solve(self, start: WarmStart) -> Solution:
        """Solve a batch. The direction holds the sign of each parameter that ran off."""
        xp = start.x.__array_namespace__()
        end = self.descend(start.x, self.methods[0], Control())
        ran_off = end.ended_by_run(*UNFINISHED) & (xp.abs(end.x) > RUNAWAY * self.size)
        status = xp.where(ran_off.any(axis=-1), Status.BOUNDARY.code, end.status)
        direction = xp.sign(end.x) * ran_off
        return end._replace(status=status, direction=direction, aliased=0 * direction, state=None)

    def maximize(self, starts: Starts, method: str, control: Control) -> Solution:
        """Fit from the first start, and after a failure from smaller values.

        The commonest bad start is a rate far too large for the units of the data, so that the curve
        overflows or is flat across them.
        """
        (x, *_) = starts or [self.start]
        (first,) = self._ends([x], method, control)
        if first.ended(*UNSTARTED, *UNFINISHED) and control.max_iter is None:
            for factor in _SHRINKAGES:
                (end,) = self._ends([x / factor], method, control)
                if end.ended(Status.CONVERGED) and not end.value < first.value:
                    return end._replace(state=end.state._replace(shrinkage=factor))
        return first

    def refit(self, starts: Starts) -> Solution:
        """Keep the best fit from all the starts, as a sum of squares often has several minima."""
        ends = self._ends(starts, self.methods[0], Control())
        if not any(end.ended(Status.CONVERGED) for end in ends):
            ends.append(self.maximize(starts[-1:], self.methods[0], Control()))
        return max(ends, key=lambda end: float(np.nan_to_num(end.value, nan=-np.inf)))

    def explore(self, starts: Starts, method: Method, control: Control) -> Iterator[Solution]:
        """Run a general method, which sees the sum as any other function, without its padding."""
        data = self.data
        if data.decorrelation is None:
            data = take_rows(data, len(data.y), np.arange(self.n_rows))  # type: ignore[assignment]
        everywhere = FeasibleSet.everywhere(len(self.start))
        feasible = replace(everywhere, lower=self.lower, upper=self.upper)
        (x, *_) = starts or [self.start]
        general = FunctionProblem(LogDensities(self.curve), data, feasible, x, n_rows=len(data.y))
        if isinstance(method, str) and method in general.methods:
            yield general.maximize([x], method, control)
        else:
            yield from general.explore([x], method, control)

    def reweighted(self, weight: PerRow) -> Self:
        """Weight the rows. On the host the weights need no padding."""
        return replace(self, data=self.data._replace(root_weights=self._filled(weight) ** 0.5))

    def perturbed(self, errors: PerRow) -> Self:
        """Add these errors to the whitened response."""
        return replace(self, data=self.data._replace(errors=self._filled(errors)))

    def restricted(self, row: Vector, value: float) -> Self:
        """Hold one parameter at a value. The row must pick out that one alone."""
        lower, upper = (np.where(row != 0, value / row.sum(), b) for b in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def rows(self, x: Vector, basis: Basis, information: str) -> RowDerivatives:
        """Differentiate the whitened mean, the one predictor, whose score is the residual."""
        mean, slopes = self.mean_and_slopes(x)
        jacobian = self.data.whiten(in_basis(slopes, basis))
        score = self.data.whiten(self.data.y - mean)
        ones = np.ones(len(score))
        found = RowDerivatives(
            (DenseDesign(jacobian.T),), score[:, None], ones[:, None, None], ones
        )
        if information == "observed":
            return found._replace(curvature=-self.second_derivatives(x, basis).T @ score)
        return found

    def diagnose(self, solution: Solution) -> Diagnosis:
        movable = self.lower < self.upper
        present = self.data.root_weights > 0
        return diagnose(solution, self.mean_and_slopes, self.start, self.size, movable, present)

    def mean_and_slopes(self, x: Vector) -> tuple[PerRow, Float[Array, "rows dim"]]:
        """Return the mean of each row, padding included, and its Jacobian."""
        return mean_and_slopes(self.curve, len(self.data.y), self.data.columns, x)

    def second_derivatives(self, x: Vector, basis: Basis) -> Float[Array, "rows free free"]:
        """Return the second derivatives of the whitened mean, along the columns of `basis`."""
        return in_basis(in_basis(second_derivatives(self.curve, self.data, x), basis).mT, basis)

    def _filled(self, values: PerRow) -> PerRow:
        if not isinstance(values, np.ndarray):
            return values
        return padded(values, *values.shape[:-1], len(self.data.y))

    def _ends(self, starts: Starts, method: str, control: Control) -> list[Solution]:
        """Descend from each start: in NumPy, until such fits have paid for the compiled loop."""
        cost = self.cost((method, control), passes=1)
        cost = cost._replace(each=_A_PASS + len(starts) * cost.each)
        if PLANNER.compiles(cost, _USUAL_PASSES):
            ends = [_descend(method, control, self, x) for x in starts]
            PLANNER.record(cost, 1, "compiled")
        else:
            ends = list(self.descend(np.array(starts), method, control).unstacked())
            PLANNER.record(cost, 1 + max(int(end.n_iter) for end in ends), "host")
        return [end.trimmed()._replace(direction=_along_ridge(end)) for end in ends]


def _along_ridge(end: Solution) -> Vector:
    """Find a step along a singular end's ridge that changes no parameter by over half its size."""
    if not end.ended(Status.SINGULAR):
        return np.zeros_like(end.x)
    linear = end.state.linear
    svd = linear.normalized
    ridge = linear.free * (svd.directions @ (generic_vector(len(end.x)) * (svd.values == 0)))
    ridge /= svd.scale
    longest = np.abs(ridge / np.where(end.x == 0, 1.0, end.x)).max()
    return ridge / (2 * longest or 1.0)


def in_basis(slopes: Array, basis: Basis) -> Array:
    """Project derivatives on the columns of `basis`. A fixed parameter's may be undefined."""
    return np.where(basis.any(axis=1), slopes, 0.0) @ basis


@compiled(static=2)
def _descend(method: str, control: Control, problem: SquaresProblem, x: Vector) -> Solution:
    return problem.descend(x, method, control)
