"""A user's function and data, in the form that the engine compiles."""

import hashlib
import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from capjax.errors import InputError, suggestion
from capjax.families.validation import check_traceable
from capjax.models.parameters import Parameters, Structure
from capjax.tables.frames import as_frame, plain


class _Columns(dict[Any, Any]):
    """A dict that explains a missing key."""

    def __init__(self, values: Mapping[Any, Any], what: str, others: tuple[Any, ...] = ()) -> None:
        super().__init__(values)
        self.what, self.others = what, others

    def __missing__(self, key: Any) -> NoReturn:
        if key in self.others:
            raise InputError(
                f"Column {key!r} does not hold numbers. Code it first, as with pd.get_dummies."
            )
        raise InputError(f"There is no {key!r} in {self.what}. {suggestion(key, self)}")


def as_arrays(data: Any) -> tuple[Any, pd.DataFrame | None]:
    """The data as a pytree of fresh 64-bit arrays, and the frame that they came from, if any.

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
    return None if values is None else np.array(values, dtype=np.float64)


def _is_vector(node: Any) -> bool:
    return isinstance(node, list) and all(np.isscalar(v) or _is_vector(v) for v in node)


def _array(leaf: Any) -> np.ndarray:
    nullable = isinstance(leaf, pd.Series) and not isinstance(leaf.dtype, np.dtype)
    values = np.asarray(_column(leaf) if nullable else leaf)
    if values.dtype.kind not in "fiub":
        raise InputError(
            f"`data` must be a frame or hold arrays of numbers, not {str(leaf)[:40]!r}. To read a "
            "file, use cj.read_table(path)."
        )
    if values.ndim and not len(values):
        raise InputError("The data have no rows.")
    return np.array(values, dtype={"f": np.float64, "b": np.bool_}.get(values.dtype.kind, np.int64))


@dataclass(frozen=True)
class Flattened:
    """A user's function of a pytree, as a function of a flat vector and the data."""

    function: Callable[..., Any]
    structure: Structure
    frozen: tuple[bool, ...]
    """The leaves that are wholly fixed. They are not differentiated, since that may fail."""
    fingerprint: str = ""
    """Of all that the function computed with when last traced, the values it closes over too."""

    def __call__(self, x: Any, data: Any, wrap: Callable[[Any, str], Any] | None = None) -> Any:
        leaves = zip(self.structure.leaves(x), self.frozen, strict=True)
        params = self.structure.build([jax.lax.stop_gradient(v) if f else v for v, f in leaves])
        if wrap is not None:
            params, data = wrap(params, "`start`"), wrap(data, "the data")
        if data is None and not takes_data(self.function):
            return jnp.asarray(self.function(params))
        return jnp.asarray(self.function(params, data))

    def __hash__(self) -> int:
        return hash((id(self._identity), self.structure, self.frozen, self.fingerprint))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Flattened) and (
            self._identity is other._identity
            and (self.structure, self.frozen, self.fingerprint)
            == (other.structure, other.frozen, other.fingerprint)
        )

    @property
    def _identity(self) -> Any:
        """Callable objects need not be hashable, and a bound method is new at each mention."""
        return getattr(self.function, "__func__", self.function)

    def current(self, x: np.ndarray, data: Any) -> Self:
        """Itself, but unequal to any version that was compiled before a global variable changed."""
        with jax.enable_x64(True):
            traced = jax.make_jaxpr(lambda x, data: self(x, data))(x, data)
            digest = hashlib.blake2b(re.sub(r"0x[0-9a-f]+", "", str(traced.jaxpr)).encode())
            for constant in traced.consts:
                typed = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
                values = jax.random.key_data(constant) if typed else constant
                digest.update(np.asarray(values).tobytes())
        return replace(self, fingerprint=digest.hexdigest())


def takes_data(function: Callable[..., Any]) -> bool:
    """Whether a second argument is required."""
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return True
    except ValueError:  # It has no signature to inspect.
        return False
    return False


def flattened(
    name: str, function: Any, parameters: Parameters, data: Any, frame: pd.DataFrame | None = None
) -> tuple[Flattened, tuple[int, ...]]:
    """Check a user's function, and return it with the shape of what it gives."""
    if not callable(function):
        raise InputError(f"{name} must be a function, not {str(function)[:40]!r}.")
    structure = parameters.structure
    flat = Flattened(
        function, structure, tuple(bool(f.all()) for f in structure.leaves(parameters.fixed))
    )

    def explaining(tree: Any, what: str) -> Any:
        others = tuple(frame.columns) if frame is not None and what == "the data" else ()
        return _Columns(tree, what, others) if type(tree) is dict else tree

    def checked(x: Any, data: Any) -> Any:
        try:
            return flat(x, data)
        except KeyError:
            return flat(x, data, explaining)
        except (TypeError, ValueError) as error:
            if "None is not a valid value" in str(error):
                raise InputError(f"{name} returned None. It needs a `return`.") from error
            raise

    shape = check_traceable(name, checked, parameters.start, data)
    if shape.dtype.kind != "f":
        raise InputError(f"{name} must return real numbers, not {shape.dtype}.")
    return flat.current(parameters.start, data), shape.shape


def count_rows(shape: tuple[int, ...], data: Any) -> int:
    """The number of terms; for a single sum, the length of the longest array in the data."""
    lengths = [len(leaf) for leaf in jax.tree.leaves(data) if leaf.ndim]
    return shape[0] if shape else max(lengths, default=0)
