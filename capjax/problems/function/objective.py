"""A smooth function of a vector: its value, its derivatives, and Newton's steps on it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from capjax.runtime.compiling import compiled
from capjax.solvers.active_set import ActiveSet
from capjax.solvers.control import Control
from capjax.solvers.external.driver import FlatFunction
from capjax.solvers.feasible_set import FeasibleSet
from capjax.solvers.loop import iterate
from capjax.solvers.newton import Marquardt, Newton, Objective, QuadraticModel
from capjax.solvers.preconditioner import Preconditioner
from capjax.solvers.solution import Solution
from capjax.typing import Array, Float, Integer, Matrix, Scalar, Vector

ROUND = 50  # The most steps of Newton's method under one preconditioner.
_TANGENT_NUMBERS = 2**22

Summands = Callable[[Vector], Array]


class SmoothFunction(NamedTuple):
    """The sum of `function(x, data)`, to be maximised over a feasible set."""

    function: FlatFunction
    data: object
    feasible: FeasibleSet
    start: Vector  # The user's, which shows the size that each parameter was expected to have.
    # Whether it is in the units of a log-likelihood. If not, a tiny one is magnified.
    likelihood: bool = False

    def value(self, x: Vector) -> float:
        return float(_value(self.function, self.data, x))

    def inset(self, x: Vector) -> Vector:
        """Move a point on a bound to where the function is evaluated for it."""
        return np.clip(x, *self.feasible.interior)


@compiled(static=1)
def _value(function: FlatFunction, data: object, x: Vector) -> Scalar:
    return jnp.sum(function(x, data))


def _map_axes(linear: Summands, size: int, data: object) -> Array:
    """Apply a linear map to each unit vector, a few at a time if the data are long."""
    longest = max([1, *(len(leaf) for leaf in jax.tree.leaves(data) if jnp.ndim(leaf))])
    batch = max(1, _TANGENT_NUMBERS // longest)
    if batch >= size:
        return jax.vmap(linear)(jnp.eye(size))
    return jax.lax.map(linear, jnp.eye(size), batch_size=batch)


def _observed(terms: Summands, data: object, z: Vector) -> QuadraticModel:
    (value, gradient), linear = jax.linearize(jax.value_and_grad(lambda z: terms(z).sum()), z)
    hessian = _map_axes(lambda tangent: linear(tangent)[1], z.size, data)
    return QuadraticModel(value, gradient, -(hessian + hessian.T) / 2)


@compiled(static=1)
def quadratic_model(function: FlatFunction, data: object, x: Vector) -> QuadraticModel:
    """Return the sum of the terms, its gradient and minus its Hessian."""
    return _observed(lambda x: function(x, data), data, x)


def term_slopes(
    terms: Summands, data: object, z: Vector
) -> tuple[Array, Float[Array, "dim terms"]]:
    """Return the terms and their derivatives."""
    # Reverse mode twice over, since forward mode cannot pass through a `custom_vjp`.
    values, pull = jax.vjp(lambda z: terms(z).ravel(), z)
    push = jax.vjp(lambda weights: pull(weights)[0], jnp.ones_like(values))[1]
    return values, _map_axes(lambda tangent: push(tangent)[0], z.size, data)


def _outer(terms: Summands, data: object, z: Vector) -> QuadraticModel:
    values, scores = term_slopes(terms, data, z)
    return QuadraticModel(values.sum(), scores.sum(axis=1), scores @ scores.T)


def newton_round(
    function: FlatFunction,
    method: str,
    control: Control,
    data: object,
    preconditioner: Preconditioner,
    budget: Integer | int,
) -> Solution:
    """Take at most `budget` steps of "newton", "marquardt" or "bhhh" in z, from zero. Pure JAX.

    The `state` is the active set. The gradient and the information are those in z, on its face.
    """
    spare = ~preconditioner.basis.any(axis=0)
    model_of = _outer if method == "bhhh" else _observed
    derive = partial(model_of, lambda z: function(preconditioner.point(z), data), data)

    def scale(information: Matrix) -> Vector:
        return jnp.full(len(information), jnp.maximum(abs(jnp.diag(information)).max(), 1.0))

    def evaluate(z: Vector) -> QuadraticModel:
        model = jax.tree.map(lambda part: preconditioner.factor * part, derive(z))
        padding = jnp.diag(jnp.where(spare, scale(model.information), preconditioner.damping))
        return model._replace(information=model.information + padding)

    objective = Objective(evaluate, lambda z, step: jnp.abs(step).max(), scale, radius=2.0)
    newton = (Marquardt if method == "marquardt" else Newton)(objective, control)
    solver = ActiveSet(
        newton, preconditioner.inequalities, preconditioner.report, budget, 2 * ROUND
    )
    end = iterate(solver, jnp.zeros_like(preconditioner.origin), control)
    model = end.state.newton.model
    return end._replace(
        value=model.value / preconditioner.factor,
        gradient=model.gradient,
        information=model.information,
        direction=end.state.newton.direction,
        state=end.state.active,
    )


run_round = compiled(static=3)(newton_round)
