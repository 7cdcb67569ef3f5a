"""Any smooth function of a flat vector, seen through well-scaled coordinates.

The coordinates are arguments of the compiled programs. So one program serves every scaling, every
set of fixed parameters and every point of a profile.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from capjax.runtime.compiling import compiled
from capjax.solvers.active_set import ActiveSet, LinearInequalities
from capjax.solvers.control import Control
from capjax.solvers.feasible_set import FeasibleSet, unit_rows
from capjax.solvers.loop import Solution, iterate
from capjax.solvers.marquardt import Marquardt
from capjax.solvers.newton import Newton, Objective, QuadraticModel

Function = Callable[[Any, Any], Any]
"""Of a flat vector and the data: a number, or terms to be summed. Equal ones compile once."""

ROUND = 50
"""The most steps of Newton's method in one set of coordinates."""
_TANGENT_NUMBERS = 2**22


class Preconditioner(NamedTuple):
    """The parameters as `origin + basis @ z`, and the objective times `weight`."""

    origin: Any
    basis: Any
    """Square: zero columns stand in for the directions that are not free."""
    weight: Any
    dual: Any
    """From a gradient in z to the gradient in the parameters, within the free space."""
    lower: Any
    upper: Any
    walls: LinearInequalities
    ridge: Any
    """Added to the diagonal of the information, where a slope has no curvature to end it."""

    def point(self, z: Array) -> Array:
        """The parameters. Rounding never takes them past a bound."""
        x = self.origin + self.basis @ z
        held = jax.lax.stop_gradient(x)
        return jnp.clip(held, self.lower, self.upper) + (x - held)

    def points(self, z: Any) -> np.ndarray:
        """On the host: the parameters for a point, or for each row of points."""
        return np.clip(self.origin + z @ self.basis.T, self.lower, self.upper)

    def report(self, value: Any, gradient: Any) -> tuple[Any, Any]:
        """A value and a gradient in the user's units."""
        return value / self.weight, self.dual @ gradient / self.weight


@dataclass(frozen=True, eq=False)
class Problem:
    """Maximise the sum of `function(x, data)` over a region.

    Args:
        likelihood: Whether the objective is in the units of a log-likelihood. If not, a tiny one
            is magnified.
        rows: How many rows the data have: the first axis of the arrays that minibatches cut.
    """

    function: Function
    data: Any
    region: FeasibleSet
    likelihood: bool = False
    rows: int = 0

    def value(self, x: np.ndarray) -> float:
        """The objective at a point."""
        return float(_value(self.function, self.data, x))

    def chart(
        self, origin: np.ndarray, basis: np.ndarray, weight: float, ridge: Any = 0.0
    ) -> Preconditioner:
        """Coordinates about an allowed point."""
        region, free = self.region, basis.shape[1]
        spare = (0, 0), (0, len(origin) - free)
        room = np.maximum(region.slack(origin), 0.0)
        normals, floors = unit_rows(region.inequalities.matrix, basis, -room)
        dual = np.linalg.pinv(basis.T, rtol=1e-30)
        basis, dual, normals = (np.pad(matrix, spare) for matrix in (basis, dual, normals))
        walls = LinearInequalities(normals, floors)
        ridge = np.pad(np.broadcast_to(ridge, free), spare[1])
        return Preconditioner(
            origin, basis, np.float64(weight), dual, *region.interior, walls, ridge
        )


@compiled(static=1)
def _value(function: Function, data: Any, x: Array) -> Array:
    return jnp.sum(function(x, data))


def take_rows(data: Any, count: int, rows: Any) -> Any:
    """These rows of every array that has `count` of them."""
    return jax.tree.map(lambda a: a[rows] if a.shape[:1] == (count,) else a, data)


def map_axes(linear: Callable[[Array], Array], size: int, data: Any) -> Array:
    """A linear map of each unit vector, a few at a time if the data are long."""
    longest = max([1, *(len(leaf) for leaf in jax.tree.leaves(data) if jnp.ndim(leaf))])
    batch = max(1, _TANGENT_NUMBERS // longest)
    if batch >= size:
        return jax.vmap(linear)(jnp.eye(size))
    return jax.lax.map(linear, jnp.eye(size), batch_size=batch)


def observed(terms: Callable[[Array], Array], data: Any, z: Array) -> QuadraticModel:
    """The sum of the terms, its gradient and minus its Hessian."""
    (value, gradient), linear = jax.linearize(jax.value_and_grad(lambda z: terms(z).sum()), z)
    hessian = map_axes(lambda tangent: linear(tangent)[1], z.size, data)
    return QuadraticModel(value, gradient, -(hessian + hessian.T) / 2)


def term_slopes(terms: Callable[[Array], Array], data: Any, z: Array) -> tuple[Array, Array]:
    """The terms, and their derivatives as a (coordinates, terms) array."""
    # Reverse mode twice over, since forward mode cannot pass through a `custom_vjp`.
    values, pull = jax.vjp(lambda z: terms(z).ravel(), z)
    push = jax.vjp(lambda weights: pull(weights)[0], jnp.ones_like(values))[1]
    return values, map_axes(lambda tangent: push(tangent)[0], z.size, data)


def _outer(terms: Callable[[Array], Array], data: Any, z: Array) -> QuadraticModel:
    values, scores = term_slopes(terms, data, z)
    return QuadraticModel(values.sum(), scores.sum(axis=1), scores @ scores.T)


def ascend(
    function: Function, method: str, control: Control, data: Any, chart: Preconditioner, budget: Any
) -> Solution:
    """At most `budget` steps of "newton", "marquardt" or "bhhh" from the origin. Pure JAX."""
    spare = ~chart.basis.any(axis=0)
    derive = partial(
        _outer if method == "bhhh" else observed, lambda z: function(chart.point(z), data), data
    )

    def scale(information: Array) -> Array:
        return jnp.full(len(information), jnp.maximum(abs(jnp.diag(information)).max(), 1.0))

    def evaluate(z: Array) -> QuadraticModel:
        local = jax.tree.map(lambda part: chart.weight * part, derive(z))
        padding = jnp.diag(jnp.where(spare, scale(local.information), chart.ridge))
        return local._replace(information=local.information + padding)

    objective = Objective(evaluate, lambda z, step: abs(step).max(), scale, radius=2.0)
    newton = (Marquardt if method == "marquardt" else Newton)(objective, control)
    solver = ActiveSet(newton, chart.walls, chart.report, budget, max_iter=2 * ROUND)
    return iterate(solver, jnp.zeros_like(chart.origin), control)


climb = compiled(static=3)(ascend)
