"""The mean of a nonlinear regression, as a function of a flat vector and a tuple of columns."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from capjax.errors import InputError, suggestion
from capjax.models.nls.expressions import Expression, Level, evaluate
from capjax.models.parameters import Structure
from capjax.runtime.programs import Owner, Programs, programs_of
from capjax.typing import Array, PerRow, Vector


@jax.tree_util.register_pytree_node_class
class ModelData(Mapping[str | Level, PerRow]):
    """The data as a model function gets them. `notice` is told each name that is read.

    It is a pytree, so that the function may itself be jitted.
    """

    def __init__(
        self, columns: Mapping[str | Level, PerRow], notice: Callable[..., object] = id
    ) -> None:
        self._columns = columns
        self._notice = notice

    def tree_flatten(self) -> tuple[tuple, tuple]:
        """Hand JAX the columns, without counting them as read."""
        return tuple(self._columns.values()), (tuple(self._columns), self._notice)

    @classmethod
    def tree_unflatten(cls, static: tuple, values: tuple) -> "ModelData":
        names, notice = static
        return cls(dict(zip(names, values, strict=True)), notice)

    def __getitem__(self, name: str | Level) -> PerRow:
        if name not in self._columns:
            raise InputError(
                f"The model reads data[{name!r}], but no numeric column has that name. "
                f"{suggestion(name, self._columns)}"
            )
        self._notice(name)
        return self._columns[name]

    def __getattr__(self, name: str) -> PerRow:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __iter__(self) -> Iterator[str | Level]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


@dataclass(frozen=True)
class Curve(Owner):
    """The mean as a function of a flat vector and of the columns that `inputs` names."""

    mean: (
        Expression | Callable[..., ArrayLike]
    )  # A formula's tree, or a function `f(params, data)`.
    inputs: tuple[str | Level, ...]
    structure: Structure

    def __call__(self, x: Vector, columns: tuple[PerRow, ...]) -> Array:
        """Return the mean of each row, or one mean for all."""
        params = self.structure.unflatten(x)
        data = dict(zip(self.inputs, columns, strict=True))
        if callable(self.mean):
            return jnp.asarray(self.mean(params, ModelData(data)), x.dtype)
        return jnp.asarray(evaluate(self.mean, {**data, **params}), x.dtype)

    def programs(self) -> Programs:
        """Return those of a plain formula, which stay until others take their room."""
        return programs_of(self, Curve)
