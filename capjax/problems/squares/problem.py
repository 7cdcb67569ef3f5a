"""The `Problem` of a curve fitted by least squares."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from capjax.problems.design import DenseDesign
from capjax.problems.function.problem import FunctionProblem
from capjax.problems.protocol import STATIC, Diagnosis, Problem, RowDerivatives, WarmStart
from capjax.problems.squares.diagnosis import RUNAWAY, UNFINISHED, diagnose
from capjax.runtime.compiling import compiled, padded
from capjax.solvers.control import Control
from capjax.solvers.external.driver import FlatFunction, take_rows
from capjax.solvers.feasible_set import FeasibleSet
from capjax.solvers.least_squares.linearization import SumOfSquares, with_jacobian
from capjax.solvers.least_squares.solver import least_squares
from capjax.solvers.linear import generic_vector
from capjax.solvers.methods import LEAST_SQUARES, Method
from capjax.solvers.solution import Solution
from capjax.solvers.status import UNSTARTED, Status
from capjax.typing import Array, Basis, Float, PerRow, Starts, Vector

_SHRINKAGES = (10, 100, 1000, 10_000)


class CurveData(NamedTuple):
    """The rows of a fit. Rows of padding repeat the last, with weight zero."""

    columns: tuple[PerRow, ...]
    y: PerRow
    root_weights: PerRow
    # The inverse of the Cholesky factor of the errors' correlation matrix.
    decorrelation: Float[Array, "rows rows"] | None = None
    errors: PerRow | None = None  # Added to the whitened response, as a bootstrap does.

    def whiten(self, values: Float[Array, "rows ..."]) -> Array:
        """Make errors independent and of equal variance, and zero where the weight is."""
        xp = values.__array_namespace__()
        scaled = (xp.where(self.root_weights > 0, values.T, 0) * self.root_weights).T
        return scaled if self.decorrelation is None else self.decorrelation @ scaled


def residuals(curve: FlatFunction, data: CurveData, x: Vector) -> PerRow:
    """Return the whitened residuals, as mean less response."""
    whitened = data.whiten(curve(x, data.columns) - data.y)
    return whitened if data.errors is None else whitened - data.errors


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
        """Run a least-squares method once. Pure JAX."""
        norm = jnp.linalg.norm(self.data.whiten(self.data.y))
        squares = SumOfSquares(
            partial(residuals, self.curve, self.data), self.lower, self.upper, norm
        )
        return least_squares(squares, x, method, control)

    def solve(self, start: WarmStart) -> Solution:
        """Solve in compiled code. The direction holds the sign of each parameter that ran off."""
        end = self.descend(start.x, self.methods[0], Control())
        ran_off = end.ended(*UNFINISHED) & (jnp.abs(end.x) > RUNAWAY * self.size)
        status = jnp.where(ran_off.any(), Status.BOUNDARY.code, end.status)
        direction = jnp.sign(end.x) * ran_off
        return end._replace(status=status, direction=direction, aliased=0 * direction, state=None)

    def maximize(self, starts: Starts, method: str, control: Control) -> Solution:
        """Fit from the first start, and after a failure from smaller values.

        The commonest bad start is a rate far too large for the units of the data, so that the curve
        overflows or is flat across them.
        """
        (x, *_) = starts or [self.start]
        first = self._run(x, method, control)
        if first.ended(*UNSTARTED, *UNFINISHED) and control.max_iter is None:
            for factor in _SHRINKAGES:
                end = self._run(x / factor, method, control)
                if end.ended(Status.CONVERGED) and not end.value < first.value:
                    return end._replace(state=end.state._replace(shrinkage=factor))
        return first

    def refit(self, starts: Starts) -> Solution:
        """Keep the best fit from all the starts, as a sum of squares often has several minima."""
        ends = [self._run(x, self.methods[0], Control()) for x in starts]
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
        return padded(values, len(self.data.y)) if isinstance(values, np.ndarray) else values

    def _run(self, x: Vector, method: str, control: Control) -> Solution:
        end = _descend(method, control, self, x).trimmed()
        if not end.ended(Status.SINGULAR):
            return end._replace(direction=np.zeros_like(x))
        # A step along the ridge, which changes no parameter by more than half its size.
        linear = end.state.linear
        svd = linear.normalized
        ridge = linear.free * (svd.directions @ (generic_vector(len(x)) * (svd.values == 0)))
        ridge /= svd.scale
        longest = np.abs(ridge / np.where(end.x == 0, 1.0, end.x)).max()
        return end._replace(direction=ridge / (2 * longest or 1.0))


def in_basis(slopes: Array, basis: Basis) -> Array:
    """Project derivatives on the columns of `basis`. A fixed parameter's may be undefined."""
    return np.where(basis.any(axis=1), slopes, 0.0) @ basis


@compiled(static=2)
def _descend(method: str, control: Control, problem: SquaresProblem, x: Vector) -> Solution:
    return problem.descend(x, method, control)
