"""A user's function of parameters and data, checked and in the form that a problem compiles."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import jax
from jax.extend.core import ClosedJaxpr
from jax.tree_util import keystr

from capjax.errors import InputError
from capjax.families.traced import forms
from capjax.runtime.graphs import describe_jaxpr
from capjax.runtime.internals import primitives_in, remembering
from capjax.runtime.programs import Owner, Programs, Weak, programs_of
from capjax.runtime.tracing import (
    INDEXING,
    Rules,
    check_indexes,
    check_traceable,
    describe_own_derivatives,
    explaining_derivatives,
    substitute,
)
from capjax.solvers.external.driver import FlatFunction
from capjax.typing import Array, Vector


@dataclass(frozen=True)
class Checked(Owner):
    """A checked `function(x, data)`. It equals another only while both compute the same thing."""

    function: FlatFunction
    sources: tuple[Weak, ...] = ()  # The user's functions within it.
    # The paths of the arrays in the data that serve as indexes, and so become integers.
    indexes: frozenset[str] = frozenset()
    # The primitives that are replaced by forms with better derivatives.
    rules: tuple[tuple[str, Callable[..., Array]], ...] = ()
    fingerprint: str = ""  # Of the traced program, with the values that it closes over.

    def __call__(self, x: Vector, data: object) -> Array:
        if self.indexes:
            data = jax.tree.map_with_path(
                lambda path, leaf: leaf.astype(int) if keystr(path) in self.indexes else leaf, data
            )
        with remembering(self.fingerprint):
            if self.rules:
                return substitute(dict(self.rules), lambda *args: self.function(*args), x, data)
            return self.function(x, data)

    def programs(self) -> Programs:
        keepers = [source.code for source in self.sources] or [Checked]
        return programs_of((self.sources, self.fingerprint), *keepers)

    def past_zeros(self) -> Self:
        """Return the slower form in which a row of probability one, as 0 log(0), adds nothing."""
        return replace(self, rules=(*self.rules, *forms.PAST_ZEROS.items()))

    def refreshed(self, x: Vector, data: object, same: Callable[[Self], bool]) -> Self:
        """Trace the function again, for work after a fit. `same` must confirm any change."""
        with jax.enable_x64(True):
            afresh = replace(self, rules=(), fingerprint="")
            jaxpr = jax.make_jaxpr(lambda *args: afresh(*args))(x, data)
        now = replace(self, fingerprint=_fingerprint(jaxpr))
        if now != self and not same(now):
            raise InputError(
                "A variable that the function uses has changed since the fit. Fit again, or pass "
                "such values in `data`."
            )
        return now


def checked(
    name: str, function: Checked, x: Vector, data: object, rules: Rules = forms.INCOMPLETE
) -> tuple[Checked, tuple[int, ...]]:
    """Trace a function, and return it with its fingerprint and the shape of what it gives."""
    found = with_indexes(function, x, data)
    jaxpr, values = check_traceable(name, lambda *args: found(*args), x, data)
    if values.dtype.kind != "f":
        raise InputError(f"{name} must return real numbers, not {values.dtype}.")
    primitives = primitives_in(jaxpr)
    needed = tuple(rule for rule in rules.items() if rule[0] in primitives)
    found = replace(found, rules=needed, fingerprint=_fingerprint(jaxpr))
    if primitives & INDEXING:
        check_indexes(name, replace(found, rules=()), x, data)
    return found, values.shape


def with_indexes(function: Checked, x: Vector, data: object) -> Checked:
    """Find the columns of whole numbers that the function indexes by, and pass them as integers."""

    def fails(indexes: frozenset[str]) -> bool:
        try:
            with jax.enable_x64(True):
                jax.eval_shape(lambda *args: replace(function, indexes=indexes)(*args), x, data)
        except Exception as error:  # Any other fault is explained when the function is checked.
            return bool(re.search("integer (or boolean )?type", str(error)))
        return False

    if not fails(frozenset()):
        return function
    leaves = jax.tree.leaves_with_path(data)
    indexes = frozenset(keystr(path) for path, leaf in leaves if not (leaf % 1 > 0).any())
    if fails(indexes):
        raise InputError(
            "The function indexes an array by values that are not whole numbers. Code the groups "
            "from zero, as pd.factorize does, or convert a computed index with .astype(int)."
        )
    for path in sorted(indexes):
        indexes = indexes if fails(indexes - {path}) else indexes - {path}
    return replace(function, indexes=indexes)


def _fingerprint(jaxpr: ClosedJaxpr) -> str:
    with jax.enable_x64(True), remembering(), explaining_derivatives():
        return describe_jaxpr(jaxpr, addresses=False) + describe_own_derivatives(jaxpr, 1)


def accepts(function: Callable[..., object], count: int) -> bool:
    """Say whether a function can be called with so many arguments, as far as can be seen."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # It has no signature to inspect.
        pass
    return True
