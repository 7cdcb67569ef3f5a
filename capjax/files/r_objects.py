"""R's data frames, matrices, tables and vectors, each as the frame that `as.data.frame` gives."""

import io
import threading
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from capjax.errors import InputError
from capjax.files.layout import is_total
from capjax.files.options import ReadOptions
from capjax.files.typed import SavedTable, as_label
from capjax.remedies import setting
from capjax.tables.frames import note_codes
from capjax.tables.text.cells import to_number

Attributes = Mapping[str, Any]

_FILTERING = threading.Lock()


def read_r(file: io.BytesIO, options: ReadOptions) -> Mapping[str, SavedTable]:
    """Return the tables in an .rds or .rda file, by name."""
    import rdata

    if not file.getvalue().startswith((b"RD", b"X\n", b"A\n")):  # rdata would unpack it freely.
        raise ValueError("it does not begin as R's files do")
    is_workspace = file.getvalue().startswith(b"RD")
    with _FILTERING, warnings.catch_warnings():  # The filters are global, so they are kept narrow.
        warnings.filterwarnings("ignore", module="rdata")  # Of classes that it does not know.
        warnings.filterwarnings("error", "Exception while decoding")
        parsed = rdata.parser.parse_data(file.getvalue(), extension=".rds")
        _mend(parsed.object)
        encoding = options.encoding or parsed.extra.encoding or "utf-8"
        try:
            found = rdata.conversion.convert(parsed, _CLASSES, default_encoding=encoding)
        except UserWarning as error:
            raise InputError(
                f"The file's text is not {encoding}. Name its {setting('encoding')}."
            ) from error
    objects = found.items() if is_workspace else [("x", found)]
    return dict(pair for name, one in objects if name[0] != "." for pair in _tables(str(name), one))


def _mend(node: Any) -> None:
    """Mend what rdata fails on: functions, and a list with one name twice, as in `table(a, b)`."""
    kind = node.info.type
    if kind.name == "CLO":
        node.info.type = type(kind).NILVALUE
    pair = node.attributes
    while kind.name == "VEC" and pair is not None and pair.tag is not None:
        if (pair.tag.referenced_object or pair.tag).value.value == b"names":
            taken: set[bytes] = set()
            for j, name in enumerate(pair.value[0].value, 1):
                if not name.value or name.value in taken:
                    name.value = (name.value or b"dim_") + b"%d" % j
                taken.add(name.value)
        pair = pair.value[1]
    members = node.value if kind.name in ("VEC", "LIST") else ()
    for child in filter(None, [node.attributes, *members]):
        _mend(child)


def _tables(name: str, item: Any) -> Iterator[tuple[str, SavedTable]]:
    """Yield the tables in an object. Bare text gives an empty one, as rdata loses its shape."""
    if isinstance(item, dict):
        shapes = [getattr(member, "shape", ()) for member in item.values()]
        if len(set(shapes)) == 1 and len(shapes[0]) == 1 and shapes[0] > (1,):
            yield name, replace(_frame(item, {}), is_main=False)
            return
        for key, member in item.items():
            for inner, table in _tables(str(key), member):
                yield f"{name}${inner}".removeprefix("x$"), replace(table, is_main=False)
    elif isinstance(item, pd.Series) or (_is_numeric(item) and item.size > 1):
        yield name, _from_array(name, item)
    else:
        yield name, item if isinstance(item, SavedTable) else SavedTable(pd.DataFrame())


def _is_numeric(item: Any) -> bool:
    return getattr(item, "dtype", np.dtype(object)).kind in "biuf"


def _frame(columns: Attributes, attributes: Attributes) -> SavedTable:
    found: dict[str, pd.Series] = {}
    for name, item in columns.items():
        if isinstance(item, SavedTable) or len(getattr(item, "shape", ())) == 2:
            inner = (item if isinstance(item, SavedTable) else _from_array("", item)).frame
            prefix = f"{name}." if inner.shape[1] > 1 else ""
            found |= {prefix + c if prefix else str(name): cells for c, cells in inner.items()}
        elif not isinstance(item, dict):  # As POSIXlt is, with an entry for each part of a date.
            found[str(name)] = _vector(item)
    labels = {name: cells.attrs["labels"] for name, cells in found.items() if cells.attrs}
    return SavedTable(pd.DataFrame(found), labels, totals=_totals(attributes.get("row.names", ())))


def _vector(item: Any) -> pd.Series:
    if isinstance(item, np.ma.MaskedArray):
        return pd.Series(item.data).convert_dtypes().mask(np.ma.getmaskarray(item))
    return item if isinstance(item, pd.Series) else pd.Series(getattr(item, "values", item))


def _factor(codes: Any, attributes: Attributes) -> pd.Series:
    levels = [text and as_label(str(text)) for text in attributes["levels"].tolist()]
    categories = pd.Index(levels, dtype=object).dropna().drop_duplicates()
    place = np.append(-1, categories.get_indexer(levels))[_vector(codes).fillna(0).to_numpy(int)]
    return pd.Series(pd.Categorical.from_codes(place, categories, "ordered" in attributes["class"]))


def _labelled(item: Any, attributes: Attributes) -> pd.Series:
    """Apply the value labels and missing codes that haven keeps in a vector's attributes."""
    values = _vector(item)
    values = values.mask(values.isin(list(attributes.get("na_values", ()))))
    if "na_range" in attributes:
        values = values.mask(values.between(*attributes["na_range"]))
    if hasattr(labels := attributes.get("labels", ()), "to_series"):  # Only numbers keep names.
        values.attrs["labels"] = {code: text for text, code in labels.to_series().items()}
    return values


def _long_integers(item: Any, _: Attributes) -> pd.Series:
    whole = np.asarray(item).view(np.int64)  # R keeps them in the bits of a float.
    return pd.Series(whole, dtype="Int64").mask(whole == np.iinfo(np.int64).min)


def _totals(keys: Any) -> list[int]:
    """Return the last row, if its name says that it is a total."""
    return [len(keys)] if len(keys) > 2 and is_total(keys[-1]) else []


def _dimensions(item: Any) -> list[tuple[str, list[str]]]:
    """Return the title and the keys of each dimension, either of which may be empty."""
    names = list(map(str, getattr(item, "dims", [""] * item.ndim)))
    keys = {str(name): own.values.tolist() for name, own in getattr(item, "coords", {}).items()}
    return [("" if name.startswith("dim_") else name, keys.get(name, [])) for name in names]


def _from_array(name: str, item: Any) -> SavedTable:
    """Read a vector or a matrix. Keep row names only if they have a title or it has one column."""
    if item.ndim > 2:
        return _long_form(item, {})
    (title, keys), *others = _dimensions(item)
    names = others[0][1] or [""] * item.shape[1] if others else [name]
    names = [f"{n or 'V'}{j + 1}" if not n or n in names[:j] else n for j, n in enumerate(names)]
    columns = {n: _vector(item[:, j] if others else item) for j, n in enumerate(names)}
    table = _frame(columns, {"row.names": keys})
    if keys and (title or len(names) == 1):
        _add_keys(table.frame, title or "name", keys)
    return replace(table, is_main=False)


def _long_form(item: Any, _: Attributes) -> SavedTable:
    """Return a row for each cell of a table, with a column for each dimension and one for Freq."""
    frame = pd.DataFrame({"Freq": np.ravel(item, order="F")})
    positions = np.unravel_index(np.arange(len(frame)), item.shape, order="F")
    margins = np.zeros(len(frame), dtype=bool)
    for j, (name, keys) in reversed(list(enumerate(_dimensions(item)))):
        keys = keys or [str(k + 1) for k in range(item.shape[j])]
        _add_keys(frame, name or f"Var{j + 1}", keys, positions[j])
        margins |= np.isin(positions[j] + 1, _totals(keys))
    return SavedTable(frame, is_main=False, totals=(np.flatnonzero(margins) + 1).tolist())


def _add_keys(frame: pd.DataFrame, name: str, keys: list[Any], rows: Any = slice(None)) -> None:
    """Put the names along a dimension first: as numbers if they all are, and else as a factor."""
    name = name if name not in frame else f"{name}_key"
    keys = [*keys[:-1], None] if _totals(keys) else keys
    known = [key for key in dict.fromkeys(keys) if isinstance(key, str)]
    numbers = [to_number(key, ".") for key in known]
    if None not in numbers and len(set(numbers)) == len(known):
        frame.insert(0, name, pd.to_numeric(pd.Series(keys, dtype=object)).to_numpy()[rows])
        note_codes(frame, {name: "its values are the names along an R table or vector"})
    else:
        frame.insert(0, name, pd.Categorical(keys, known)[rows])


_CLASSES: dict[Any, Any] = {
    "data.frame": _frame,
    "factor": _factor,
    "table": _long_form,
    "haven_labelled": _labelled,
    "integer64": _long_integers,
    **dict.fromkeys(("ftable", "lm", "glm"), lambda *_: None),  # None of them is a table of data.
}
