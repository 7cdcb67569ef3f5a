"""R's data frames, matrices, tables and vectors, each as the frame that `as.data.frame` gives.

rdata parses the file. Its own conversion drops the attributes that give text its shape, and
fails on a workspace that also holds something it does not know.
"""

import io
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from capjax.files.footers import is_total
from capjax.files.value_labels import Table, as_label
from capjax.tables.labels import note_codes
from capjax.tables.text import to_number

_ATOMIC = ("LGL", "INT", "REAL", "CPLX", "STR")


@dataclass(frozen=True)
class _Object:
    """A node of rdata's parse tree."""

    node: Any
    rdata: Any

    @property
    def kind(self) -> str:
        return self.node.info.type.name

    def child(self, node: Any) -> "_Object":
        return _Object(node.referenced_object or node, self.rdata)

    def converted(self, node: Any) -> Any:
        return self.rdata.conversion.convert(node, default_encoding="utf-8")

    def pairs(self, node: Any) -> Iterator[tuple[str, "_Object"]]:
        while node is not None and node.info.type.name == "LIST":
            yield str(self.converted(node.tag)), self.child(node.value[0])
            node = node.value[1]

    def attribute(self, name: str) -> "_Object | None":
        return dict(self.pairs(self.node.attributes)).get(name)

    def listed(self, name: str) -> list[Any]:
        """The values of an attribute that is a vector, or none."""
        found = self.attribute(name)
        return found.values().tolist() if found and found.kind in _ATOMIC else []

    def items(self) -> list[tuple[str, "_Object"]]:
        """The members of a list, with their names or with blanks."""
        names = self.listed("names") or [""] * len(self.node.value)
        return [(name, self.child(v)) for name, v in zip(names, self.node.value, strict=True)]

    def values(self) -> pd.Series:
        """The cells of a vector or an array, column by column."""
        cells = self.node.value
        if self.kind == "STR":
            text = self.rdata.conversion.convert_char
            return pd.Series([text(cell, default_encoding="utf-8") for cell in cells], dtype=object)
        if self.kind == "VEC":
            return pd.Series([self.converted(cell) for cell in cells], dtype=object)
        if self.kind in ("INT", "LGL"):
            dtype = "Int32" if self.kind == "INT" else "boolean"
            return pd.Series(np.ma.getdata(cells), dtype=dtype).mask(np.ma.getmaskarray(cells))
        return pd.Series(cells)


def read_r(rdata: Any, file: io.BytesIO) -> Mapping[str, Table]:
    """The tables in an .rds or .rda file, by name."""
    content = file.getvalue()
    is_workspace = content.startswith(b"RD")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Of classes that rdata does not know.
        parsed = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
        root = _Object(parsed.object, rdata)
        objects = root.pairs(root.node) if is_workspace else [("x", root)]
        visible = ((name, item) for name, item in objects if not name.startswith("."))
        return dict(found for name, item in visible for found in _tables(name, item))


def _tables(name: str, item: _Object) -> Iterator[tuple[str, Table]]:
    classes = item.listed("class")
    if item.kind == "VEC" and ("data.frame" in classes or _has_columns(item)):
        table = _from_columns(dict(_columns(item)), is_main=bool(classes))
        yield name, replace(table, totals=_totals(item.listed("row.names")))
    elif item.kind == "VEC" and not classes:
        for j, (key, member) in enumerate(item.items(), 1):
            for inner, table in _tables(key or f"x{j}", member):
                yield f"{name}${inner}".removeprefix("x$"), replace(table, is_main=False)
    elif item.kind in _ATOMIC and len(item.node.value) > 1:
        yield name, _from_array(name, item)


def _has_columns(item: _Object) -> bool:
    """Whether this is a plain list of named vectors of one length."""
    members = [member for _, member in item.items()]
    if item.listed("class") or not item.listed("names"):
        return False
    if any(member.kind not in _ATOMIC or member.listed("dim") for member in members):
        return False
    lengths = {len(member.node.value) for member in members}
    return len(lengths) == 1 and min(lengths) > 1


def _from_array(name: str, item: _Object) -> Table:
    shape = item.listed("dim")
    if {"table", "ftable"} & set(item.listed("class")) or len(shape) > 2:
        return _long_form(item, shape)
    keys = item.listed("names") or _dimensions(item, shape or [0])[0][1]
    if len(shape) == 2:
        table = Table(_matrix(item, shape), is_main=False, is_typed=item.kind != "STR")
    else:
        table = _from_columns({name: item}, is_main=False)
        if keys:
            _add_keys(table.frame, "name", keys)
    return replace(table, totals=_totals(keys))


def _totals(keys: list[Any]) -> list[int]:
    """The last row, if its name says that it is a total."""
    return [len(keys)] if len(keys) > 2 and is_total(keys[-1]) else []


def _columns(frame: _Object) -> Iterator[tuple[str, _Object]]:
    """The columns of a data frame, and of any that it holds, each under a name of its own."""
    taken: set[str] = set()
    for j, (name, item) in enumerate(frame.items(), 1):
        name = f"{name or 'V'}{j}" if not name or name in taken else name
        taken.add(name)
        if "data.frame" in item.listed("class"):
            yield from ((f"{name}.{inner}", member) for inner, member in _columns(item))
        else:
            yield name, item


def _from_columns(items: Mapping[str, _Object], *, is_main: bool) -> Table:
    columns: dict[str, pd.Series] = {}
    labels = {}
    for name, item in items.items():
        if len(shape := item.listed("dim")) == 2 and shape[1] > 1:
            columns |= dict(_matrix(item, shape).add_prefix(f"{name}.").items())
            continue
        if "POSIXlt" in item.listed("class"):  # A list of the parts of dates, not of rows.
            continue
        columns[name] = _vector(item)
        if (codes := item.attribute("labels")) and codes.kind in _ATOMIC and codes.listed("names"):
            labels[name] = dict(zip(item.listed("labels"), codes.listed("names"), strict=True))
    return Table(pd.DataFrame(columns), labels, is_main)


def _vector(item: _Object) -> pd.Series:
    values, classes = item.values(), item.listed("class")
    if "factor" in classes:
        texts = item.listed("levels")
        levels = pd.Series(
            [text if text is None else as_label(text) for text in texts], dtype=object
        )
        categories = pd.Index(levels.dropna().drop_duplicates(), dtype=object)
        codes = np.append(-1, categories.get_indexer(levels))[values.fillna(0).to_numpy(int)]
        return pd.Series(pd.Categorical.from_codes(codes, categories, "ordered" in classes))
    if "integer64" in classes:  # Long integers, kept in the bits of a float.
        whole = values.to_numpy(np.float64).view(np.int64)
        return pd.Series(whole, dtype="Int64").mask(whole == np.iinfo(np.int64).min)
    if codes := item.listed("na_values"):
        values = values.mask(values.isin(codes))
    if limits := item.listed("na_range"):
        values = values.mask(values.between(*limits))
    return values


def _dimensions(item: _Object, shape: list[int]) -> list[tuple[str, list[str]]]:
    """The name and the keys of each dimension, either of which may be empty."""
    found = item.attribute("dimnames")
    if found is None or found.kind != "VEC":
        return [("", [])] * len(shape)
    return [(name, v.values().tolist() if v.kind == "STR" else []) for name, v in found.items()]


def _matrix(item: _Object, shape: list[int]) -> pd.DataFrame:
    """Row names are dropped, as a data frame's are, unless they have a title or are half of it."""
    (title, keys), (_, names) = _dimensions(item, shape)
    cells, rows = item.values(), shape[0]
    columns: dict[str, pd.Series] = {}
    for j, name in enumerate(names or [""] * shape[1]):
        name = f"{name or 'V'}{j + 1}" if not name or name in columns else name
        columns[name] = cells.iloc[j * rows : (j + 1) * rows].reset_index(drop=True)
    frame = pd.DataFrame(columns)
    if keys and (title or shape[1] == 1):
        _add_keys(frame, title or "name", keys)
    return frame


def _long_form(item: _Object, shape: list[int]) -> Table:
    """A row for each cell of a table, with a column for each dimension and the column Freq."""
    dimensions, counts = _dimensions(item, shape), item.values()
    if (rows := item.attribute("row.vars")) and (columns := item.attribute("col.vars")):
        flat = [*rows.items()[::-1], *columns.items()[::-1]]
        dimensions = [(name, keys.values().tolist()) for name, keys in flat]
        shape = [len(keys) for _, keys in dimensions]
    frame = pd.DataFrame({"Freq": counts})
    positions = np.unravel_index(np.arange(len(counts)), shape, order="F")
    margins = np.zeros(len(counts), dtype=bool)
    for j in reversed(range(len(shape))):
        name, keys = dimensions[j]
        keys = keys or [str(k + 1) for k in range(shape[j])]
        _add_keys(frame, name or f"Var{j + 1}", keys, positions[j])
        margins |= np.isin(positions[j] + 1, _totals(keys))
    return Table(frame, is_main=False, totals=(np.flatnonzero(margins) + 1).tolist())


def _add_keys(frame: pd.DataFrame, name: str, keys: list[Any], rows: Any = slice(None)) -> None:
    """Put the names along a dimension first: as numbers if they all are, and else as a factor."""
    name = name if name not in frame else f"{name}_key"
    if _totals(keys):
        keys = [*keys[:-1], None]
    known = [key for key in dict.fromkeys(keys) if key is not None]
    numbers = [to_number(key, ".") for key in known]
    if None not in numbers and len(set(numbers)) == len(known):
        frame.insert(0, name, pd.to_numeric(pd.Series(keys, dtype=object)).to_numpy()[rows])
        note_codes(frame, {name: "its values are the names along an R table or vector"})
    else:
        frame.insert(0, name, pd.Categorical(keys, known)[rows])
