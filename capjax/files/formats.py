"""The files of other programs, each read by a library that is imported when it is needed."""

import importlib
import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd

from capjax.errors import InputError, choose, listing, warn
from capjax.files.r_objects import read_r
from capjax.files.sheets import read_sheets
from capjax.files.value_labels import Table
from capjax.remedies import setting


@dataclass(frozen=True)
class Format:
    """A kind of file: how it is known, and how its tables are read."""

    name: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    library: str
    # Takes the library and the file, and gives the file's objects by name.
    reader: Callable[[Any, io.BytesIO], Mapping[str, Table]]
    has_header: bool = True  # False if the tables are bare grids of cells.

    def read(self, content: bytes, sheet: str | None) -> Table:
        """The table named `sheet`, or the only one, or the only one that is no by-product."""
        with self._explained():
            found = self.reader(importlib.import_module(self.library), io.BytesIO(content))
        tables = {name: table for name, table in found.items() if table.frame.size}
        if not tables:
            raise InputError(f"The {self.name} file holds no table with rows.")
        if sheet is not None:
            return tables[sheet if sheet in tables else choose("sheet", sheet, tables)]
        main = [name for name, table in tables.items() if table.is_main] or list(tables)
        if len(main) > 1:
            raise InputError(
                f"The {self.name} file holds the tables {listing(map(repr, tables), 20)}. Choose "
                f"one with {setting('sheet')}."
            )
        if others := [repr(name) for name in tables if name not in main]:
            warn(
                f"Read {main[0]!r} from the {self.name} file, and passed over {listing(others)}. "
                f"Choose with {setting('sheet')}."
            )
        return tables[main[0]]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except ImportError as error:
            raise InputError(
                f"Reading {self.name} files needs the package {self.library.replace('_', '-')}. "
                "Install it, or capjax's extra 'files'."
            ) from error
        except Exception as error:  # Each library has its own errors for a damaged file.
            raise InputError(
                f"This is not a readable {self.name} file ({error or type(error).__name__}). Save "
                "it again, without a password, or export it as CSV."
            ) from error


def _stata(_: Any, file: io.BytesIO) -> Mapping[str, Table]:
    with pd.read_stata(file, convert_categoricals=False, iterator=True) as reader:
        frame = reader.read()
        sets = reader.value_labels()
        # Columns may share a set of labels, and pandas has no public way to say which they use.
        uses = zip(frame.columns, reader._lbllist, strict=True)
    return {"": Table(frame, {name: sets[key] for name, key in uses if key in sets})}


def _spss(pyreadstat: Any, file: io.BytesIO) -> Mapping[str, Table]:
    frame, about = pyreadstat.read_sav(file, user_missing=True)
    for name, ranges in about.missing_ranges.items():
        for limits in ranges:
            frame[name] = frame[name].mask(frame[name].between(limits["lo"], limits["hi"]))
    return {"": Table(frame, about.variable_value_labels)}


def _parquet(_: Any, file: io.BytesIO) -> Mapping[str, Table]:
    return {"": Table(pd.read_parquet(file))}


def _feather(_: Any, file: io.BytesIO) -> Mapping[str, Table]:
    return {"": Table(pd.read_feather(file))}


_FORMATS = (
    Format("Excel", (), (b"PK\3\4", b"\xd0\xcf\x11\xe0"), "python_calamine", read_sheets, False),
    Format("Parquet", (".parquet",), (b"PAR1",), "pyarrow", _parquet),
    Format("Arrow", (".feather",), (b"ARROW1",), "pyarrow", _feather),
    Format("R", (".rda", ".rdata", ".rds"), (b"RDX2\n", b"RDX3\n", b"X\n\0\0"), "rdata", read_r),
    Format("Stata", (".dta",), (b"<stata_dta>",), "pandas", _stata),
    Format("SPSS", (".sav", ".zsav"), (b"$FL2", b"$FL3"), "pyreadstat", _spss),
)


def format_of(content: bytes, suffix: str) -> Format | None:
    """The format by the file's first bytes, else by its suffix. None means text.

    A workbook is known by its bytes alone, since many programs give text the suffix .xls.
    """
    by_content = (form for form in _FORMATS if content.startswith(form.signatures))
    by_suffix = (form for form in _FORMATS if suffix.lower() in form.suffixes)
    return next(by_content, None) or next(by_suffix, None)
