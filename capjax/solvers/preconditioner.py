"""An affine reparametrisation under which an objective has curvature near one.

It is an argument of the compiled programs. So one program serves every scaling, every set of fixed
parameters and every point of a profile. On the host its arrays may have a leading axis of members.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from capjax.solvers.active_set import LinearInequalities
from capjax.solvers.feasible_set import FeasibleSet, unit_rows
from capjax.solvers.linear import dot
from capjax.solvers.solution import Solution
from capjax.typing import Array, Basis, Index, Matrix, Scalar, Vector


class Preconditioner(NamedTuple):
    """The parameters as x = origin + basis @ z, and the objective times `factor`."""

    origin: Vector
    basis: Matrix  # Zero columns stand in for the directions that are not free.
    factor: Scalar
    dual: Matrix  # From a gradient in z to the gradient in x, within the free space.
    lower: Vector
    upper: Vector
    inequalities: LinearInequalities  # The feasible set's inequalities, in z.
    damping: Vector  # Added to the diagonal of the information, where a slope has no curvature.

    @classmethod
    def about(
        cls,
        origin: Vector,
        basis: Basis,
        factor: float,
        feasible: FeasibleSet,
        damping: Array | float = 0.0,
    ) -> "Preconditioner":
        """Build coordinates about a feasible point, on the host."""
        dim, free = basis.shape
        slack = np.maximum(feasible.slack(origin), 0.0)
        normals, floors = unit_rows(feasible.inequalities.matrix, basis, -slack)

        def filled(columns: Array) -> Array:
            return np.concatenate([columns, np.zeros((*columns.shape[:-1], dim - free))], axis=-1)

        return cls(
            origin,
            filled(basis),
            np.array(factor, dtype=float),
            filled(np.linalg.pinv(basis.T, rtol=1e-30)),
            *feasible.interior,
            LinearInequalities(filled(normals), floors),
            filled(damping + np.zeros(free)),
        )

    def of(self, runs: Index) -> "Preconditioner":
        """Select some members, unless all share this one."""
        return jax.tree.map(lambda values: values[runs], self) if self.factor.ndim else self

    def step(self, z: Vector) -> Vector:
        """Convert a step in z to one in x."""
        return (self.basis @ z[..., None])[..., 0]

    def points(self, z: Array) -> Array:
        """Convert a point z, or each row of points, to x. Rounding never takes it past a bound."""
        return z.__array_namespace__().clip(self.origin + self.step(z), self.lower, self.upper)

    def point(self, z: Vector) -> Vector:
        """Convert z to x as `points` does, but with the derivative kept on a bound."""
        x = self.origin + self.basis @ z
        constant = jax.lax.stop_gradient(x)
        return jnp.clip(constant, self.lower, self.upper) + (x - constant)

    def report(self, value: Scalar, gradient: Vector) -> tuple[Scalar, Vector]:
        """Convert a value and a gradient to the user's units."""
        return value / self.factor, dot(self.dual, gradient[..., None, :]) / self.factor[..., None]

    def restore(self, solution: Solution) -> Solution:
        """Convert a solution in z to one in x, on the host."""
        return solution.trimmed().relocated(self.points)
