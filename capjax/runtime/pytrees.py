"""Frozen dataclasses that pass through `jit` with their numbers traced and the rest compiled in."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import ClassVar, Self

import jax
import numpy as np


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
    """A key that is equal for two pytrees only if their structure and their numbers are."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(np.asarray(leaf).tobytes() for leaf in leaves)
