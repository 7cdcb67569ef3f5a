"""Tables as users hold them, brought to a pandas frame; and the names of its columns and rows."""

from collections.abc import Collection, Iterable, Mapping
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing, suggestion, warn
from capjax.tables.text.cells import Label

if TYPE_CHECKING:  # Reading a file should not wait for JAX.
    from capjax.typing import Array, Mask

FILE_ROW = "row of the file"
"""The name of an index that numbers rows as a spreadsheet does, and not from zero."""
FREQUENCIES = "capjax_frequencies"
"""In a frame's `attrs`: the columns in which a file of MARK counts units, and if that is sure."""
IDENTIFIERS = "capjax_identifiers"
"""In a frame's `attrs`: the columns that identify its units, which a formula's dot leaves out."""
SHARED_COLUMNS = "capjax_shared_columns"
"""In a frame's `attrs`: what the candidates of a comparison read, and whether each is a factor."""
_CODES = "capjax_codes"  # In a frame's `attrs`: why each of some numeric columns may be codes.


def as_frame(data: object) -> pd.DataFrame:
    """Convert a pandas, polars or Arrow table, a dict of arrays or a list of rows to a frame."""
    frame = _converted(data)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            "`data` must be a pandas or polars DataFrame or a dict of arrays, not "
            f"{type(data).__name__}. To read a file, use cj.read_table(path)."
        )
    if frame.columns.nlevels > 1:
        raise InputError("The columns have several levels of names. Give each column one name.")
    if frame.columns.inferred_type != "string":
        frame = frame.copy(deep=False)
        frame.columns = frame.columns.map(str)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise InputError(
            f"More than one column is named {listing(map(repr, repeated))}. Rename them."
        )
    if not len(frame):
        raise InputError("The data have no rows.")
    return frame


def _converted(data: Any) -> Any:
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if isinstance(data, Mapping):
        return _from_columns(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_columns({name: data[name] for name in data.dtype.names})
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame(data)
    import narwhals  # Reading a file should not wait for it.

    try:
        table = narwhals.from_native(data, pass_through=True)
    except narwhals.exceptions.DuplicateError:  # `as_frame` refuses those, and names them.
        table = data
    table = table.collect() if isinstance(table, narwhals.LazyFrame) else table
    if isinstance(table, narwhals.DataFrame) and find_spec("pyarrow") is None:  # For to_pandas.
        return _from_columns({series.name: series.to_numpy() for series in table.iter_columns()})
    return table.to_pandas() if hasattr(table, "to_pandas") else data


def _from_columns(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {name: _vector(values) for name, values in data.items()}
    try:
        frame = pd.DataFrame(columns, copy=False)
    except (TypeError, ValueError) as error:
        shapes = listing(f"{name} {_shape(values)}" for name, values in columns.items())
        raise InputError(f"The columns must be vectors of one length, but are {shapes}.") from error
    for name, values in columns.items():
        if isinstance(values, pd.Series) and len(values) != len(frame):
            raise InputError(
                f"The index of column {name!r} does not match those of the others. Pass "
                "`.to_numpy()` to match by position."
            )
    return frame


def _vector(values: Any) -> Any:
    """Convert another library's array to one that pandas takes. A masked entry becomes missing."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), None, values.data)  # type: ignore[call-overload]
    if not hasattr(values, "__array__") or hasattr(values, "isna"):
        return values
    array = np.asarray(values)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())


def _shape(values: Any) -> tuple[int, ...]:
    return getattr(values, "shape", None) or np.array(values, dtype=object).shape


def in_other_case(name: object, columns: Iterable[str]) -> str | None:
    """Return the column that spells this name in another letter case, if there is just one."""
    matches = [other for other in columns if _folded(other) == _folded(name)]
    return matches[0] if len(matches) == 1 else None


def _folded(name: object) -> str:
    """Fold a name for matching. The "#" before a file's first name is dropped as a comment mark."""
    return str(name).casefold().removeprefix("#").lstrip()


def column_name(name: object, columns: Collection[str]) -> str:
    """Return the column that a name means, with a warning if it is in another letter case."""
    if name in columns:
        return name  # type: ignore[return-value]
    if (found := in_other_case(name, columns)) is None:
        raise InputError(f"The data have no column {name!r}. {suggestion(name, columns)}")
    warn(f"The data have no column {name!r}, so {found!r} was taken for it.")
    return found


def column(frame: pd.DataFrame, name: object) -> pd.Series:
    """Return the values of the column that a name means."""
    return frame[column_name(name, frame.columns)]


def is_declared_factor(series: pd.Series) -> bool:
    """Say whether the user has made a column a factor, whatever its cells look like."""
    if series.dtype == np.dtype(object):
        return any(isinstance(cell, Label) for cell in series.dropna().head(100))
    return isinstance(series.dtype, pd.CategoricalDtype)


def per_row(frame: pd.DataFrame, source: Any, what: str) -> pd.Series:
    """Return an array or a scalar as one value for each row. A Series is matched by its index."""
    if isinstance(source, pd.DataFrame) and source.shape[1] == 1:
        source = source.iloc[:, 0]
    if isinstance(source, pd.Series):
        if source.index.equals(frame.index):
            return source
        if source.index.is_unique and frame.index.isin(source.index).all():
            return source.reindex(frame.index)
        raise InputError(
            f"The index of {what} does not match that of the data. Pass a column name, or "
            "`.to_numpy()` to match by position."
        )
    try:
        values = np.asarray(_vector(source))
    except ValueError:  # Nested lists of different lengths.
        values = np.empty((len(source), 0))
    if values.shape == (len(frame), 1):  # As R's one-column matrices are.
        values = values[:, 0]
    if values.ndim == 0:
        values = np.full(len(frame), values)
    if values.shape != (len(frame),):
        raise InputError(
            f"{what} must have one value for each of the {len(frame):,} rows, not the shape "
            f"{values.shape}."
        )
    return pd.Series(values, copy=False)


def describe_rows(index: pd.Index, bad: "Mask", values: "Array | None" = None) -> str:
    """Say how many rows a mask selects, and name the first few with their values."""
    where = np.flatnonzero(bad)
    first = (f"{index[i]}" + ("" if values is None else f" ({values[i]:g})") for i in where[:5])
    more = f" and {len(where) - 5:,} more" if len(where) > 5 else ""
    numbering = " (numbered as in a spreadsheet)" * (index.name == FILE_ROW)
    return f"{len(where):,} row{'s' * (len(where) != 1)}: {', '.join(first)}{more}{numbering}"


def refuse_rows(
    index: pd.Index, bad: "Mask", fault: str, remedy: str = "", values: "Array | None" = None
) -> None:
    """Raise an error that names the rows with a fault, if there are any."""
    if bad.any():
        raise InputError(f"{fault} in {describe_rows(index, bad, values)}. {remedy}".strip())


def name_row(index: pd.Index, position: int) -> str:
    """Name the row at a position, as in "row 7"."""
    return f"row {index[position]}" + " of the file" * (index.name == FILE_ROW)


def note_codes(frame: pd.DataFrame, reasons: dict[str, str]) -> None:
    """Record that these numeric columns may be codes. Only a formula shows whether it matters."""
    if reasons:
        frame.attrs[_CODES] = frame.attrs.get(_CODES, {}) | reasons


def code_notes(data: pd.DataFrame | pd.Series) -> dict[str, str]:
    """Return why each of some numeric columns may be codes, as `note_codes` recorded it."""
    return data.attrs.get(_CODES, {})
