"""A smooth function of a vector: its value and its derivatives, each from one small program."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from capjax.problems.protocol import STATIC
from capjax.runtime.compiling import compiled, padded
from capjax.solvers.external.driver import FlatFunction
from capjax.solvers.feasible_set import FeasibleSet
from capjax.solvers.newton import QuadraticModel
from capjax.typing import Array, Basis, Float, Matrix, Scalar, Vector

_TANGENT_NUMBERS = 2**22
_REMEMBERED = 64

Summands = Callable[[Vector], Array]


class Surface(ABC):
    """An objective with its data. It serves NumPy's arrays and traced ones."""

    @abstractmethod
    def value(self, x: Vector) -> Scalar:
        """Evaluate the objective, on the host."""

    @abstractmethod
    def along(self, x: Vector, basis: Basis) -> QuadraticModel:
        """Return the value, and the derivatives in the coordinates of these columns."""

    def loop_key(self) -> Hashable:
        """Identify the compiled loop that a fit could use, if any. The surface is then a pytree."""
        return None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Summed(Surface):
    """The sum of `function(x, data)`, with derivatives from autodiff."""

    function: FlatFunction = field(metadata=STATIC)
    data: object

    def value(self, x: Vector) -> Scalar:
        return _value(self.function, self.data, x)

    def along(self, x: Vector, basis: Basis) -> QuadraticModel:
        if not isinstance(x, np.ndarray):
            return _derivatives(self.function, self.data, x, basis).along(basis)
        return _on_host(self.function, self.data, x, squared(basis)).along(basis)

    def loop_key(self) -> Hashable:
        return self.function, shapes_of(self.data)

    def in_parameters(self, x: Vector) -> QuadraticModel:
        """Differentiate in x itself, so that one parameter's NaN stays out of the others."""
        value, gradient, bends = _on_host(self.function, self.data, x, np.eye(len(x)))
        return QuadraticModel(value, gradient, -(bends + bends.T) / 2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class OuterProducts(Summed):
    """A sum whose information is the outer products of its terms' gradients."""

    def along(self, x: Vector, basis: Basis) -> QuadraticModel:
        work = _outer_on_host if isinstance(x, np.ndarray) else _outer
        return work(self.function, self.data, x, basis)


@dataclass(frozen=True, eq=False)
class SmoothFunction:
    """A surface that is to be maximised over a feasible set."""

    surface: Surface
    feasible: FeasibleSet
    start: Vector  # The user's, which shows the size that each parameter was expected to have.
    # Whether it is in the units of a log-likelihood. If not, a tiny one is magnified.
    likelihood: bool = False

    def value(self, x: Vector) -> float:
        return self._remembered(np.asarray(x, dtype=float).tobytes())

    @cached_property
    def _remembered(self) -> Callable[[bytes], float]:
        """The value at a point's bytes. A round and its probes come back to the same points."""
        surface = self.surface
        return lru_cache(_REMEMBERED)(lambda x: float(surface.value(np.frombuffer(x))))

    def inset(self, x: Vector) -> Vector:
        """Move a point on a bound to where the function is evaluated for it."""
        return np.clip(x, *self.feasible.interior)


class Derivatives(NamedTuple):
    """A value, its gradient in x, and the change of that along each column of a basis."""

    value: Scalar
    gradient: Vector
    bends: Matrix

    def along(self, basis: Basis) -> QuadraticModel:
        """Change to the coordinates of the basis, which may lack the last columns."""
        hessian = self.bends[..., : basis.shape[-1], :] @ basis
        gradient = (self.gradient[..., None, :] @ basis)[..., 0, :]
        return QuadraticModel(self.value, gradient, -(hessian + hessian.mT) / 2)


def derivatives_of(
    total: Callable[[Vector], Scalar], data: object, x: Vector, basis: Basis
) -> Derivatives:
    """Differentiate twice. The basis is an argument, so one program serves every scaling."""
    (value, gradient), linear = jax.linearize(jax.value_and_grad(total), x)
    return Derivatives(value, gradient, _map_columns(lambda step: linear(step)[1], basis, data))


def term_slopes(
    terms: Summands, data: object, x: Vector, basis: Basis
) -> tuple[Array, Float[Array, "free terms"]]:
    """Return the terms and their derivatives along each column."""
    # Reverse mode twice over, since forward mode cannot pass through a `custom_vjp`.
    values, pull = jax.vjp(lambda x: terms(x).ravel(), x)
    push = jax.vjp(lambda weights: pull(weights)[0], jnp.ones_like(values))[1]
    return values, _map_columns(lambda step: push(step)[0], basis, data)


def shapes_of(tree: object) -> Hashable:
    """List the shapes of a pytree's arrays."""
    return tuple(map(np.shape, jax.tree.leaves(tree)))


def longest(tree: object) -> int:
    """Return the length of a pytree's longest array."""
    return max([1, *(len(leaf) for leaf in jax.tree.leaves(tree) if np.ndim(leaf))])


def squared(basis: Basis) -> Matrix:
    """Fill a basis up with zero columns, so that its width compiles nothing."""
    dim = basis.shape[-2]
    return basis if basis.shape[-1] == dim else padded(basis, dim, dim)


def _map_columns(linear: Summands, basis: Basis, data: object) -> Array:
    """Apply a linear map to each column, a few at a time if the data are long."""
    batch = max(1, _TANGENT_NUMBERS // longest(data))
    if batch >= basis.shape[1]:
        return jax.vmap(linear)(basis.T)
    return jax.lax.map(linear, basis.T, batch_size=batch)


@compiled(static=1)
def _value(function: FlatFunction, data: object, x: Vector) -> Scalar:
    return jnp.sum(function(x, data))


def _derivatives(function: FlatFunction, data: object, x: Vector, basis: Basis) -> Derivatives:
    return derivatives_of(lambda x: function(x, data).sum(), data, x, basis)


def _outer(function: FlatFunction, data: object, x: Vector, basis: Basis) -> QuadraticModel:
    values, scores = term_slopes(lambda x: function(x, data), data, x, basis)
    return QuadraticModel(values.sum(), scores.sum(axis=1), scores @ scores.T)


_on_host, _outer_on_host = compiled(static=1)(_derivatives), compiled(static=1)(_outer)
