"""An affine reparametrisation under which an objective has curvature near one.

It is an argument of the compiled programs. So one program serves every scaling, every set of fixed
parameters and every point of a profile.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from capjax.solvers.active_set import LinearInequalities
from capjax.solvers.feasible_set import FeasibleSet, unit_rows
from capjax.solvers.solution import Solution
from capjax.typing import Array, Basis, Matrix, Scalar, Vector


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
        free = basis.shape[1]
        spare = (0, 0), (0, len(origin) - free)
        slack = np.maximum(feasible.slack(origin), 0.0)
        normals, floors = unit_rows(feasible.inequalities.matrix, basis, -slack)
        return cls(
            origin,
            np.pad(basis, spare),
            np.array(factor, dtype=float),
            np.pad(np.linalg.pinv(basis.T, rtol=1e-30), spare),
            *feasible.interior,
            LinearInequalities(np.pad(normals, spare), floors),
            np.pad(np.broadcast_to(damping, free), spare[1]),
        )

    def point(self, z: Vector) -> Vector:
        """Convert z to x, differentiably. Rounding never takes it past a bound."""
        x = self.origin + self.basis @ z
        constant = jax.lax.stop_gradient(x)
        return jnp.clip(constant, self.lower, self.upper) + (x - constant)

    def points(self, z: Array) -> np.ndarray:
        """Convert a point z, or each row of points, to x on the host."""
        return np.clip(self.origin + z @ self.basis.T, self.lower, self.upper)

    def report(self, value: Scalar, gradient: Vector) -> tuple[Scalar, Vector]:
        """Convert a value and a gradient to the user's units."""
        return value / self.factor, self.dual @ gradient / self.factor

    def restore(self, solution: Solution) -> Solution:
        """Convert a solution in z to one in x, on the host."""
        return solution.trimmed().relocated(self.points)
