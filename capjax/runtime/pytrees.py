"""Records that pass through `jit`, with their numbers traced and the rest compiled in."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Generic, Self

import jax
import jax.numpy as jnp
import numpy as np

from capjax.typing import Array, T


class Pytree:
    """A pytree whose children are the fields named in `dynamic`.

    Such a field is a dict of numbers, another `Pytree`, a class with `tree_flatten`, or a tuple of
    those. While it holds anything else, such as a plain function, it is static too.
    """

    dynamic: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, lambda self: self._flattened, cls._unflattened)

    @cached_property
    def _flattened(self) -> tuple[Sequence[object], tuple[Self, tuple[str, ...]]]:
        names = tuple(name for name in self.dynamic if not _is_static(getattr(self, name)))
        children = [getattr(self, name) for name in names]
        return children, (self._with_fields(dict.fromkeys(names)), names)

    @classmethod
    def _unflattened(cls, static: tuple[Self, tuple[str, ...]], children: Sequence[object]) -> Self:
        record, names = static
        return record._with_fields(dict(zip(names, children, strict=True)))

    def _with_fields(self, fields: dict[str, object]) -> Self:
        record = object.__new__(type(self))
        vars(record).update(self.__getstate__(), **fields)
        return record

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_flattened"}


def _is_static(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_static, value))
    return not (isinstance(value, dict | Pytree) or hasattr(value, "tree_flatten"))


def by_value(tree: object) -> Hashable:
    """Return a key that is equal for two pytrees only if their structure and their numbers are."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(np.asarray(leaf).tobytes() for leaf in leaves)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[T]):
    """A pytree as one vector of floats: each separate result of a loop costs kernels to compile."""

    values: Array
    like: tuple[jax.ShapeDtypeStruct, ...] = field(metadata={"static": True})
    structure: jax.tree_util.PyTreeDef = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: T) -> "Packed[T]":
        """Pack a pytree, whose integers must be below 2^53."""
        leaves, structure = jax.tree.flatten(tree)
        values = jnp.concat([jnp.ravel(leaf).astype(float) for leaf in leaves])
        like = tuple(jax.ShapeDtypeStruct(jnp.shape(v), jnp.result_type(v)) for v in leaves)
        return cls(values, like, structure)

    def unpacked(self) -> T:
        """Rebuild the pytree on the host, with any leading axes that the values have gained."""
        ends = np.cumsum([math.prod(leaf.shape) for leaf in self.like])
        pairs = zip(np.split(self.values, ends[:-1], axis=-1), self.like, strict=True)
        leading = self.values.shape[:-1]
        leaves = [part.reshape(leading + leaf.shape).astype(leaf.dtype) for part, leaf in pairs]
        return jax.tree.unflatten(self.structure, leaves)
