"""The compiled side of `nls`: a curve, the rows that it is fitted to, and what is derived."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from capjax.errors import InputError, suggestion
from capjax.models.nls.expressions import Level, Node, evaluate, variables
from capjax.models.parameters import Structure
from capjax.runtime.compiling import compiled
from capjax.solvers.control import Control
from capjax.solvers.least_squares.linearization import Linearization, Squares, with_jacobian
from capjax.solvers.least_squares.solver import least_squares
from capjax.solvers.loop import Trace


@jax.tree_util.register_pytree_node_class
class Columns(Mapping[Any, Any]):
    """The data as a model function gets them. `notice` is told each name that is read.

    It is a pytree, so that the function may itself be jitted.
    """

    def __init__(self, columns: Mapping[Any, Any], notice: Callable[[Any], Any] = id) -> None:
        self._columns, self._notice = columns, notice

    def tree_flatten(self) -> tuple[Any, Any]:
        """The columns, without counting them as read."""
        return tuple(self._columns.values()), (tuple(self._columns), self._notice)

    @classmethod
    def tree_unflatten(cls, static: Any, values: Any) -> "Columns":
        """The inverse of `tree_flatten`."""
        names, notice = static
        return cls(dict(zip(names, values, strict=True)), notice)

    def __getitem__(self, name: Any) -> Any:
        if name not in self._columns:
            raise InputError(
                f"The model reads data[{name!r}], but no numeric column has that name. "
                f"{suggestion(name, self._columns)}"
            )
        self._notice(name)
        return self._columns[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __iter__(self) -> Iterator[Any]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


@dataclass(frozen=True)
class Curve:
    """The mean of the response, from a flat vector of parameters and a tuple of columns."""

    mean: Node | Callable[[Any, Any], Any]
    """A formula's tree, or a function `f(params, data)`."""
    inputs: tuple[str | Level, ...]
    structure: Structure
    rowwise: bool
    """Whether each row's mean is known to depend on that row alone, so that rows can be added."""

    def __call__(self, x: Array, columns: tuple[Array, ...]) -> Array:
        """One value for each row, or one for all."""
        params, data = self.structure.unflatten(x), dict(zip(self.inputs, columns, strict=True))
        if callable(self.mean):
            return jnp.asarray(self.mean(params, Columns(data)), x.dtype)
        return jnp.asarray(evaluate(self.mean, {**data, **params}), x.dtype)


class Rows(NamedTuple):
    """The data of a fit. Rows of padding repeat the last, with weight zero."""

    columns: tuple[Any, ...]
    y: Any
    root_weights: Any
    decorrelation: Any = None
    """The inverse of the Cholesky factor of the errors' correlation matrix."""

    def whiten(self, errors: Array) -> Array:
        """Errors made independent and of equal variance. A row of weight zero gives zero."""
        scaled = jnp.where(self.root_weights > 0, self.root_weights * errors, 0)
        return scaled if self.decorrelation is None else self.decorrelation @ scaled


class Limits(NamedTuple):
    """The bounds of each parameter."""

    lower: Any
    upper: Any


class Settings(NamedTuple):
    """What is compiled into a fit."""

    curve: Curve
    method: str
    control: Control


class Fit(NamedTuple):
    """Where the solver stopped."""

    x: Any
    rss: Any
    status: Any
    n_iter: Any
    tangent: Linearization
    cornered: Any
    """Whether the minimum lies where the curve has a corner."""
    trace: Trace | None


def misfit(curve: Curve, rows: Rows, x: Array) -> Array:
    """The whitened residuals, as mean less response."""
    return rows.whiten(curve(x, rows.columns) - rows.y)


def minimize(settings: Settings, rows: Rows, limits: Limits, start: Array, errors: Any = 0) -> Fit:
    """Fit the curve, with `errors` added to the whitened response."""
    curve, method, control = settings
    size = jnp.linalg.norm(rows.whiten(rows.y))
    problem = Squares(lambda x: misfit(curve, rows, x) - errors, *limits, size)
    end = least_squares(problem, start, method, control)
    tangent, cornered = end.memory.point.tangent, end.memory.corner.released
    return Fit(end.x, end.value, end.status, end.n_iter, tangent, cornered, end.trace)


solve = compiled(static=1)(minimize)


@compiled(static=1)
def column_of(node: Node, values: tuple[Array, ...]) -> Array:
    """An expression in the data alone, from the values of its variables in order."""
    return jnp.asarray(evaluate(node, dict(zip(variables(node), values, strict=True))))


@compiled(static=2)
def mean_and_slopes(
    curve: Curve, count: int, columns: tuple[Array, ...], x: Array
) -> tuple[Array, Array]:
    """The mean of each of `count` rows, and its (rows, parameters) Jacobian."""
    return with_jacobian(lambda x: jnp.broadcast_to(curve(x, columns), (count,)), x)


@compiled(static=1)
def accelerations(curve: Curve, rows: Rows, x: Array) -> Array:
    """The (rows, parameters, parameters) second derivatives of the whitened mean."""
    return jax.jacfwd(jax.jacfwd(partial(misfit, curve, rows)))(x)


@dataclass(frozen=True)
class LogDensities:
    """Minus half of each squared residual: the objective for the methods of `mle`.

    Those differentiate in reverse, so the Jacobian is formed in forward mode and handed over.
    """

    curve: Curve

    def __call__(self, x: Array, rows: Rows) -> Array:
        """One term for each row."""
        return -(_misfit_by_jacobian(self.curve, rows, x) ** 2) / 2


_misfit_by_jacobian = jax.custom_jvp(misfit, nondiff_argnums=(0,))


@_misfit_by_jacobian.defjvp
def _misfit_jvp(curve: Curve, primals: Any, tangents: Any) -> tuple[Array, Array]:
    rows, x = primals
    values, jacobian = with_jacobian(partial(misfit, curve, rows), x)
    return values, jacobian @ tangents[1]
