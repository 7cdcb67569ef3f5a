"""A user's function of parameters and data, checked and in the form that a problem compiles."""

import contextlib
import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jax.extend.core import ClosedJaxpr
from jax.tree_util import keystr

from capjax.errors import InputError
from capjax.families.traced import incomplete
from capjax.runtime.compiling import compiled
from capjax.runtime.substitution import Rules, substitute
from capjax.runtime.tracing import check_traceable
from capjax.solvers.external.driver import Function
from capjax.typing import Array, Vector


@dataclass(frozen=True)
class Checked:
    """`function(x, data)`. It equals another only while both compute the same thing."""

    function: Function
    # The paths of the arrays in the data that serve as indexes, and so become integers.
    indexes: frozenset[str] = frozenset()
    # The primitives that are replaced by forms with better derivatives.
    rules: tuple[tuple[str, Callable[..., jax.Array]], ...] = ()
    fingerprint: str = ""  # Of the traced program, with the values that it closes over.

    def __call__(self, x: Vector, data: object) -> Array:
        if self.indexes:
            data = jax.tree.map_with_path(
                lambda path, leaf: leaf.astype(int) if keystr(path) in self.indexes else leaf, data
            )
        if self.rules:
            return substitute(dict(self.rules), lambda *args: self.function(*args), x, data)
        return self.function(x, data)

    def refreshed(self, x: Vector, data: object, same: Callable[[Self], bool]) -> Self:
        """Itself as it is now, for work after a fit. If it has changed, `same` must confirm it."""
        with jax.enable_x64(True):
            jaxpr = jax.make_jaxpr(lambda *args: replace(self, rules=())(*args))(x, data)
        now = replace(self, fingerprint=_fingerprint(jaxpr))
        if now != self and not same(now):
            raise InputError(
                "A variable that the function uses has changed since the fit. Fit again, or pass "
                "such values in `data`."
            )
        return now


def checked(
    name: str, function: Function, x: Vector, data: object, rules: Rules = incomplete.RULES
) -> tuple[Checked, tuple[int, ...]]:
    """Trace a function, and return it with the shape of what it gives."""
    found = with_indexes(Checked(function), x, data)
    jaxpr, shape = check_traceable(name, lambda *args: found(*args), x, data)
    if shape is None or jaxpr.out_avals[0].dtype.kind != "f":
        raise InputError(f"{name} must return real numbers, not {jaxpr.out_avals[0].dtype}.")
    primitives = set(re.findall(r"= (\w+)", str(jaxpr)))
    needed = tuple(rule for rule in rules.items() if rule[0] in primitives)
    found = replace(found, rules=needed, fingerprint=_fingerprint(jaxpr))
    if primitives & {"gather", "dynamic_slice"}:
        check_indexes(name, replace(found, rules=()), x, data)
    return found, shape


def with_indexes(function: Checked, x: Vector, data: object) -> Checked:
    """Columns come as floats. Those of whole numbers that the function indexes by must not."""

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


def check_indexes(name: str, function: Checked, x: Vector, data: object) -> None:
    """Refuse an index that is out of range, which JAX would replace by the nearest in silence."""
    error = None
    with contextlib.suppress(NotImplementedError, TypeError, ValueError):  # It has its own limits.
        error = _index_error(function, x, data).get()
    if error:
        raise InputError(
            f"{name} uses an index that is out of range, where JAX would take the nearest: "
            f"{error.split(': ', 1)[-1].split('. ')[0]}. Count groups from zero, and give `start` "
            "a value for each. If the nearest is meant, say so with jnp.clip on the index."
        )


@compiled(static=1)
def _index_error(function: Checked, x: Vector, data: object) -> checkify.Error:
    return checkify.checkify(lambda: jnp.sum(function(x, data)), checkify.index_checks)()[0]


def _fingerprint(jaxpr: ClosedJaxpr) -> str:
    digest = hashlib.blake2b(re.sub(r"0x[0-9a-f]+", "", str(jaxpr.jaxpr)).encode())
    for constant in jaxpr.consts:
        typed = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if typed else constant).tobytes())
    return digest.hexdigest()
