"""A user's function and data, as a function of a flat vector and a pytree of arrays."""

import difflib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from capjax.errors import InputError, suggestion, warn
from capjax.models.functions import Checked, accepts, checked
from capjax.models.parameters import Parameters, Structure
from capjax.runtime.compiling import aligned_zeros
from capjax.runtime.programs import Weak
from capjax.runtime.tracing import require_numbers
from capjax.tables.columns import as_numbers, numbers, plain
from capjax.tables.frames import as_frame
from capjax.tables.rows import Rows, check_weights
from capjax.typing import Array, Vector


def as_arrays(data: object) -> tuple[object, pd.DataFrame | None]:
    """Copy the data to a pytree of 64-bit arrays, and give the frame they came from, if any.

    A frame becomes a dict of its numeric columns in float64. In other data, integers and booleans
    stay so, for use as indices and masks.
    """
    records = isinstance(data, np.ndarray) and data.dtype.names
    if isinstance(data, pd.DataFrame) or hasattr(data, "columns") or records:
        frame = as_frame(data)
        columns = {name: _column(series) for name, series in frame.items()}
        return {name: values for name, values in columns.items() if values is not None}, frame
    return jax.tree.map(_array, data, is_leaf=_is_vector), None


def _column(series: pd.Series) -> np.ndarray | None:
    values = None if series.dtype.kind in "mMc" else plain(series)
    if isinstance(values, pd.Categorical) and values.categories.dtype.kind not in "fiub":
        return None
    return (
        None
        if values is None or values.dtype.kind == "M"
        else _copied(as_numbers(values, ""), np.float64)
    )


def _is_vector(node: object) -> bool:
    return isinstance(node, list) and all(np.isscalar(v) or _is_vector(v) for v in node)


def _array(leaf: object) -> np.ndarray:
    nullable = isinstance(leaf, pd.Series) and not isinstance(leaf.dtype, np.dtype)
    values = np.asarray(_column(leaf) if nullable else leaf)
    if values.dtype.kind not in "fiub":
        raise InputError(
            f"`data` must be a frame or hold arrays of numbers, not {str(leaf)[:40]!r}. To read a "
            "file, use cj.read_table(path)."
        )
    if values.ndim and not len(values):
        raise InputError("The data have no rows.")
    return _copied(values, {"f": np.float64, "b": np.bool_}.get(values.dtype.kind, np.int64))


def _copied(values: np.ndarray, dtype: type) -> np.ndarray:
    """Copy an array to where JAX can read it in place, as a fit passes it at every step."""
    if dtype is np.bool_:
        return values.copy()
    copy: np.ndarray = aligned_zeros(*values.shape).view(dtype)
    copy[...] = values
    return copy


@dataclass(frozen=True)
class Flattened:
    """A user's function of a pytree, as a function of a flat vector and the data."""

    function: Callable[..., Any]
    structure: Structure
    # The leaves that are wholly fixed. They are not differentiated, since that may fail.
    frozen: tuple[bool, ...]
    row_axis: int = 0  # The axis of the function's values that runs over the rows.

    def __call__(self, x: Vector, data: object) -> Array:
        leaves = zip(self.structure.leaves(x), self.frozen, strict=True)
        params = self.structure.build([jax.lax.stop_gradient(v) if f else v for v, f in leaves])
        arguments = (params,) if data is None and accepts(self.function, 1) else (params, data)
        values = self.function(*arguments)
        require_numbers("The function", values)
        values = jnp.asarray(values)
        return jnp.moveaxis(values, self.row_axis, 0) if self.row_axis else values


def flattened(
    name: str,
    function: object,
    parameters: Parameters,
    data: object,
    frame: pd.DataFrame | None,
    *,
    adapt: Callable[[Weak], Callable[..., Any]] = lambda function: function,
) -> tuple[Checked, tuple[int, ...]]:
    """Check a user's function, and return it with the shape of what it gives, rows first.

    The caller must keep the function alive. `adapt` makes it one of `(params, data)`.
    """
    if not callable(function):
        raise InputError(f"{name} must be a function, not {str(function)[:40]!r}.")
    frozen = tuple(bool(part.all()) for part in parameters.structure.leaves(parameters.fixed))
    source = Weak(function)
    flat = Flattened(adapt(source), parameters.structure, frozen)
    try:
        found, shape = checked(name, Checked(flat, (source,)), parameters.start, data)
    except KeyError as error:
        raise _no_key(error.args[0], parameters, data, frame) from error
    if axis := _row_axis(name, shape, data):
        return checked(
            name, Checked(replace(flat, row_axis=axis), (source,)), parameters.start, data
        )
    return found, shape


def _no_key(
    key: object, parameters: Parameters, data: object, frame: pd.DataFrame | None
) -> InputError:
    if frame is not None and key in frame.columns and isinstance(data, dict) and key not in data:
        remedy = "Code it first, as with pd.get_dummies."
        return InputError(f"Column {key!r} does not hold numbers. {remedy}")
    trees = {"`start`": parameters.structure.unflatten(parameters.start), "the data": data}
    dicts = {what: tree for what, tree in trees.items() if isinstance(tree, dict)}
    where = {name: what for what, tree in dicts.items() for name in tree if name not in (key, "")}
    near = difflib.get_close_matches(str(key).casefold(), map(str, where), n=1)
    what = where.get(near[0]) if near else "the dict that it is looked up in"
    return InputError(f"There is no {key!r} in {what}. {suggestion(key, where)}")


def _row_axis(name: str, shape: tuple[int, ...], data: object) -> int:
    """Find the first axis of the values that is as long as an array of the data."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(data) if leaf.ndim]
    if len(shape) < 2:
        return 0
    if shape[0] == shape[1] > 1 and shape[:1] in shapes and all(s[:2] != shape[:2] for s in shapes):
        raise InputError(
            f"{name} has the shape {shape}: a column was broadcast against a row. Flatten the "
            "column with .ravel(), so that there is one value for each row."
        )
    lengths = {s[0] for s in shapes if s[0] > 1}
    if matching := [axis for axis, length in enumerate(shape) if length in lengths]:
        return matching[0]
    if 1 < shape[0] < max(shape):
        warn(
            f"{name} has the shape {shape}, and its first axis is taken for the {shape[0]} "
            "independent rows. If they are on another axis, transpose it."
        )
    return 0 if shape[0] > 1 else int(np.argmax(shape))


def rows_of(
    shape: tuple[int, ...], data: object, frame: pd.DataFrame | None, weights: object
) -> Rows:
    """Make a row for each term; for a single sum, for each entry of the data's longest array."""
    lengths = [len(leaf) for leaf in jax.tree.leaves(data) if leaf.ndim]
    count = shape[0] if shape else max(lengths, default=0)
    if frame is None or len(frame) != count:
        named = data.items() if isinstance(data, dict) else ()
        columns = {name: v for name, v in named if getattr(v, "shape", None) == (count,)}
        frame = pd.DataFrame(columns, index=pd.RangeIndex(count), copy=False)
    values = np.broadcast_to(1.0, count)
    if weights is not None:
        if not shape:
            raise InputError(
                "`weights` need a log-likelihood with a value for each row, not a sum."
            )
        values = np.array(numbers(frame, weights, "The weights"))
        remedy = "To weigh a row otherwise, multiply its term in the function."
        check_weights(values, frame.index, whole=True, remedy=remedy)
    return Rows(frame=frame, kept=np.ones(count, dtype=bool), weights=values, is_frequency=True)
