"""What a user's function returns, checked before any arithmetic is done with it."""

from typing import Any

import jax

from capjax.errors import InputError


def require_numbers(name: str, value: object, *, named: bool = False) -> None:
    """Refuse all but real numbers that make one array; or, if `named`, any pytree of them."""
    if value is None:
        raise InputError(f"{name} returned None. It needs a `return`.")
    kind = type(value).__name__
    leaves = jax.tree.leaves(
        value, lambda node: node is None or not (named or isinstance(node, list | tuple))
    )
    fault = next(filter(None, map(_fault, leaves)), "")
    if not leaves:
        fault = f"an empty {kind}"
    elif fault and leaves[0] is not value:
        fault = f"a {kind} that holds {fault}"
    elif not (fault or named) and _shape(value) is None:
        fault = f"a {kind} of arrays of different shapes"
    if fault:
        raise InputError(f"{name} must return real numbers, not {fault}.")


def _fault(leaf: Any) -> str:
    if isinstance(leaf, str):
        return f"the text {leaf[:40]!r}"
    if isinstance(leaf, int | float):
        return ""
    if not hasattr(leaf, "dtype"):
        return "None" if leaf is None else f"an object of type {type(leaf).__name__}"
    if leaf.dtype.kind not in "fiub":
        return f"{leaf.dtype} values"
    return "an empty array" if 0 in leaf.shape else ""


def _shape(value: object) -> tuple[int, ...] | None:
    """That of the array that nested lists would make, or None if they are ragged."""
    if not isinstance(value, list | tuple):
        return getattr(value, "shape", ())
    shapes = set(map(_shape, value))
    shape = shapes.pop() if len(shapes) == 1 else None
    return None if shape is None else (len(value), *shape)
