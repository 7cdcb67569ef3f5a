"""The files of other programs, each read by a library that is imported when it is needed."""

import importlib
import io
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd

from capjax.errors import InputError, choose, listing


@dataclass(frozen=True)
class Format:
    """A kind of file: how it is known, and how its tables are read."""

    name: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    library: str
    # Takes the library and the file, and gives the file's objects by name.
    reader: Callable[[Any, io.BytesIO], Mapping[Any, Any]]
    has_header: bool = True  # False if the tables are bare grids of cells.

    def read(self, content: bytes, sheet: str | None) -> pd.DataFrame:
        """The table named `sheet`, or the only one."""
        with self._explained():
            found = self.reader(importlib.import_module(self.library), io.BytesIO(content))
        tables = {str(k): v for k, v in found.items() if isinstance(v, pd.DataFrame) and v.size}
        if not tables:
            raise InputError(f"The {self.name} file holds no table with rows.")
        if sheet is not None:
            return tables[sheet if sheet in tables else choose("sheet", sheet, tables)]
        if len(tables) > 1:
            raise InputError(
                f"The {self.name} file holds the tables {listing(map(repr, tables), 20)}. Choose "
                "one with `sheet=`."
            )
        return next(iter(tables.values()))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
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


def _excel(_: Any, file: io.BytesIO) -> Mapping[Any, Any]:
    return pd.read_excel(
        file, sheet_name=None, header=None, dtype=object, na_filter=False, engine="calamine"
    )


def _r(rdata: Any, file: io.BytesIO) -> Mapping[Any, Any]:
    saved = file.getvalue().startswith(b"RD")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of classes, such as tibbles, that are frames beneath.
        if saved:
            return rdata.read_rda(file, default_encoding="utf-8")
        return {"": rdata.read_rds(file, default_encoding="utf-8")}


def _spss(pyreadstat: Any, file: io.BytesIO) -> Mapping[Any, Any]:
    return {"": pyreadstat.read_sav(file, apply_value_formats=True)[0]}


_FORMATS = (
    Format("Excel", (), (b"PK\3\4", b"\xd0\xcf\x11\xe0"), "python_calamine", _excel, False),
    Format("Parquet", (".parquet",), (b"PAR1",), "pyarrow", lambda _, f: {"": pd.read_parquet(f)}),
    Format("Arrow", (".feather",), (b"ARROW1",), "pyarrow", lambda _, f: {"": pd.read_feather(f)}),
    Format("R", (".rda", ".rdata", ".rds"), (b"RDX2\n", b"RDX3\n", b"X\n\0\0"), "rdata", _r),
    Format("Stata", (".dta",), (b"<stata_dta>",), "pandas", lambda _, f: {"": pd.read_stata(f)}),
    Format("SPSS", (".sav", ".zsav"), (b"$FL2", b"$FL3"), "pyreadstat", _spss),
)


def format_of(content: bytes, suffix: str) -> Format | None:
    """The format by the file's first bytes, else by its suffix. None means text.

    A workbook is known by its bytes alone, since many programs give text the suffix .xls.
    """
    by_content = (form for form in _FORMATS if content.startswith(form.signatures))
    by_suffix = (form for form in _FORMATS if suffix.lower() in form.suffixes)
    return next(by_content, None) or next(by_suffix, None)
