"""From `start`, `fixed`, `bounds` and `constraints` to a named flat vector and its feasible set."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import jax
import numpy as np
import pandas as pd

from capjax.errors import InputError, listing, suggestion
from capjax.inference.fit import Coordinates
from capjax.solvers.feasible_set import FeasibleSet
from capjax.typing import Array, Mask, Vector

MOST_PARAMETERS = 5000


@dataclass(frozen=True)
class Structure:
    """The form of `start`. It is hashable, so it can be part of a compiled function."""

    tree: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    # `list` or `pd.Series` if `start` was one; a function gets an array or a dict for those.
    kind: type | None = None

    def leaves(self, x: Vector) -> list[Array]:
        """Return the arrays that a flat vector holds."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes])
        return [
            x[end - np.prod(shape, dtype=int) : end].reshape(shape) if shape else x[end - 1]
            for end, shape in zip(ends, self.shapes, strict=True)
        ]

    def build(self, leaves: Sequence[Array | float]) -> Any:
        return _with_dicts(self.tree.unflatten(leaves), OrderedDict, dict)

    def unflatten(self, x: Vector) -> Any:
        """Put a flat vector, traced or not, in the form that the user's function gets."""
        return self.build(self.leaves(x))

    def labelled(self, x: Vector) -> Any:
        """Put a flat vector in the form of `start`, as floats and fresh NumPy arrays."""
        tree = self.build([np.array(v) if np.ndim(v) else float(v) for v in self.leaves(x)])
        return tree.tolist() if self.kind is list else self.kind(tree) if self.kind else tree


@dataclass(frozen=True, eq=False)
class Parameters:
    """A model's parameters as one vector, in the order in which `start` lists them."""

    structure: Structure
    # Names such as "mu", "beta[0]" and "layer.w[0,1]"; positions for a bare vector.
    index: pd.Index
    start: Vector  # Inside the feasible set: a start outside it is moved to a point nearby.
    # `feasible.face()` is the free space that fixed parameters and equalities leave.
    feasible: FeasibleSet

    @property
    def coordinates(self) -> Coordinates:
        """The coordinates of a problem, whose x is the parameters themselves."""
        return Coordinates(self.index, np.eye(len(self.index)), *self.feasible.box)

    @property
    def names(self) -> list[str]:
        """The parameters as a sentence names them."""
        return [f"params[{n}]" if isinstance(n, int) else n for n in self.index.tolist()]

    @property
    def fixed(self) -> Mask:
        """Which parameters are held at one value."""
        return self.feasible.lower == self.feasible.upper


def as_parameters(
    start: Any, fixed: Any = None, bounds: Any = None, constraints: Any = None
) -> Parameters:
    """Check and flatten what the user said about the parameters.

    Args:
        start: A dict, a Series, an array or any pytree of numbers.
        fixed: Names or positions, a boolean mask, or a dict of values. The name of an array or of
            a subtree covers all that it holds.
        bounds: A dict of `(low, high)` by name, with None for no limit; a pair for each
            parameter; or a `scipy.optimize.Bounds`.
        constraints: One `scipy.optimize.LinearConstraint` or several, on the flat vector.
    """
    structure, index, x = flatten(start)
    lower, upper = _bounds(bounds, index)
    for positions, value in _fixed(fixed, index):
        x[positions] = x[positions] if value is None else _numbers(value, positions, "fixed")
        if (outside := positions[(x < lower)[positions] | (x > upper)[positions]]).size:
            raise InputError(f"{listing(index[outside])} is fixed outside its `bounds`.")
        lower[positions] = upper[positions] = x[positions]
    if (bad := ~np.isfinite(x)).any():
        raise InputError(f"`start` must be finite, and is not for {listing(index[bad])}.")
    feasible = _constrained(FeasibleSet.everywhere(len(x)), constraints, index)
    feasible = replace(feasible, lower=lower, upper=upper)
    if (inside := feasible.moved_inside(x)) is not None:
        return Parameters(structure, index, inside, feasible)
    raise InputError(
        "No point satisfies `fixed`, `bounds` and `constraints` together. Remove or relax one."
    )


def flatten(start: Any, what: str = "`start`") -> tuple[Structure, pd.Index, np.ndarray]:
    """Return the form, the names and the float64 values of a pytree of numbers."""
    kind: type | None = None
    if isinstance(start, pd.Series):
        start, kind = (start.to_numpy(), None) if _unnamed(start) else (dict(start), pd.Series)
    elif isinstance(start, list) and all(np.isscalar(value) for value in start):
        start = np.array(start)
        kind = list
    paths, tree = jax.tree.flatten_with_path(_with_dicts(start, Mapping, OrderedDict))
    names: list[str | int] = []
    leaves = [np.asarray(leaf) for _, leaf in paths]
    for (path, given), leaf in zip(paths, leaves, strict=True):
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        if leaf.dtype.kind not in "fiu":
            place = f" for {stem}" if stem else ""
            raise InputError(f"{what} must hold real numbers, not {given!r}{place}.")
        places = (f"[{','.join(map(str, at))}]" if at else "" for at in np.ndindex(leaf.shape))
        names += [stem + place for place in places] if stem or leaf.ndim > 1 else range(leaf.size)
    if not 0 < len(names) <= MOST_PARAMETERS:
        raise InputError(
            f"{what} must hold from 1 to {MOST_PARAMETERS:,} numbers, not {len(names):,}: a fit "
            "is verified by its full Hessian."
        )
    x = np.concatenate([leaf.ravel() for leaf in leaves], dtype=np.float64)
    return Structure(tree, tuple(leaf.shape for leaf in leaves), kind), pd.Index(names), x


def _unnamed(series: pd.Series) -> bool:
    return series.index.equals(pd.RangeIndex(len(series)))


def _with_dicts(tree: Any, old: type, new: type) -> Any:
    """Swap one kind of mapping for another. JAX sorts the keys of a dict, but of no OrderedDict."""

    def swapped(node: Any) -> Any:
        if not isinstance(node, old):
            return node
        return new((key, _with_dicts(value, old, new)) for key, value in node.items())  # type: ignore[attr-defined]

    return jax.tree.map(swapped, tree, is_leaf=lambda node: isinstance(node, old))


def positions_of(name: object, index: pd.Index, what: str) -> np.ndarray:
    """Return the parameters that a name or a position covers."""
    labels = [str(label) for label in index]
    if isinstance(name, Integral) and not isinstance(name, bool):
        if not -len(index) <= int(name) < len(index):
            raise InputError(
                f"`{what}` has position {name}, but there are {len(index)} parameters."
            )
        return np.array([int(name) % len(index)])
    found = [i for i, label in enumerate(labels) if label == name]
    within = f"{name}[", f"{name}."
    found = found or [i for i, label in enumerate(labels) if label.startswith(within)]
    if not found:
        hint = suggestion(name, index)
        raise InputError(f"`{what}` names {name!r}, which is no parameter. {hint}")
    return np.array(found)


def _numbers(value: object, positions: np.ndarray, what: str) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray(value, dtype=np.float64).ravel(), positions.shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"`{what}` has {value!r} where it needs a number, or one for each of "
            f"{len(positions)} parameters."
        ) from error


def _fixed(fixed: Any, index: pd.Index) -> list[tuple[np.ndarray, object]]:
    if isinstance(fixed, Mapping):
        return [(positions_of(name, index, "fixed"), value) for name, value in fixed.items()]
    names = [] if fixed is None else [fixed] if np.isscalar(fixed) else list(fixed)
    if names and np.asarray(names).dtype == bool:
        if len(names) != len(index):
            raise InputError(f"As a mask, `fixed` needs {len(index)} entries, not {len(names)}.")
        return [(np.flatnonzero(np.asarray(names)), None)]
    return [(positions_of(name, index, "fixed"), None) for name in names]


def _bounds(bounds: Any, index: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    everything = np.arange(len(index))
    if bounds is None:
        pairs = []
    elif hasattr(bounds, "lb"):
        pairs = [(everything, (bounds.lb, bounds.ub))]
    elif isinstance(bounds, Mapping):
        pairs = [(positions_of(name, index, "bounds"), pair) for name, pair in bounds.items()]
    elif hasattr(bounds, "__len__") and len(bounds) == len(index):
        pairs = list(zip(everything[:, None], bounds, strict=True))
    else:
        raise InputError(
            '`bounds` must be a dict such as {"sigma": (0, None)}, a scipy.optimize.Bounds, or a '
            f"pair for each of the {len(index)} parameters."
        )
    lower, upper = np.full(len(index), -np.inf), np.full(len(index), np.inf)
    for positions, pair in pairs:
        if pair is not None and not (hasattr(pair, "__len__") and len(pair) == 2):
            raise InputError(f"Each of `bounds` must be a pair (low, high), not {pair!r}.")
        for side, limit in zip((lower, upper), () if pair is None else pair, strict=False):
            if limit is not None:
                side[positions] = _numbers(limit, positions, "bounds")
    if (bad := ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).any():
        raise InputError(f"The `bounds` of {listing(index[bad])} leave no value. Give (low, high).")
    return lower, upper


def _constrained(feasible: FeasibleSet, constraints: Any, index: pd.Index) -> FeasibleSet:
    several = isinstance(constraints, list | tuple)
    for given in constraints if several else [] if constraints is None else [constraints]:
        if not all(hasattr(given, part) for part in ("A", "lb", "ub")):
            raise InputError(
                "`constraints` must be scipy.optimize.LinearConstraint(A, low, high), or a list of "
                f"them, not {type(given).__name__}. Express others by a change of parameters."
            )
        dense = given.A.toarray() if hasattr(given.A, "toarray") else given.A
        matrix = np.array(dense, dtype=np.float64, ndmin=2)
        if matrix.shape[1] != len(index) or not np.isfinite(matrix).all():
            raise InputError(
                f"A constraint needs a finite column for each of {listing(index, 20)}, in that "
                f"order, but its matrix has the shape {matrix.shape}."
            )
        low, high = (np.broadcast_to(side, len(matrix)) for side in (given.lb, given.ub))
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise InputError("The limits of a constraint leave no value. Give the lower one first.")
        feasible = feasible.constrained(matrix, low, high)
    return feasible
