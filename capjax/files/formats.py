"""The files of other programs, each read by a library that is imported when it is needed."""

import io
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from capjax.errors import InputError, choose, listing, warn
from capjax.files.cells import converted, usual_decimal
from capjax.files.layout import LEADING_ROWS, Shape, find_names, named_table
from capjax.files.limits import check_expansion, check_width, check_workbook
from capjax.files.options import ReadOptions
from capjax.files.r_objects import read_r
from capjax.files.typed import SavedTable
from capjax.remedies import setting
from capjax.tables.text.cells import tidy

_NOTES = re.compile(
    r"notes?|read ?_?me|about|info(rmation)?|meta ?data|code ?book|(data )?dictionary|legend|key"
    r"|cover( sheet)?|contents|description|documentation|instructions|sources?|comments|variables",
    re.IGNORECASE,
)


class Format(NamedTuple):
    """A kind of file: how it is known, and how its tables are read."""

    name: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    package: str
    reader: Callable[[io.BytesIO, ReadOptions], Mapping[str, SavedTable]]
    remedy: str = "Save it again, without a password, or export it as CSV."

    def read(self, content: bytes, options: ReadOptions) -> SavedTable:
        """Return the table named `sheet`, or else the only one that is no by-product."""
        try:
            found = self.reader(io.BytesIO(content), options)
        except InputError:
            raise
        except ImportError as error:
            raise InputError(
                f"Reading {self.name} files needs the package {self.package}. Install it, or "
                "capjax's extra 'files'."
            ) from error
        except Exception as error:  # Each library has its own errors for a damaged file.
            reason = str(error) or type(error).__name__
            raise InputError(
                f"This is not a readable {self.name} file ({reason}). {self.remedy}"
            ) from error
        tables = {name: table for name, table in found.items() if table.frame.size}
        sheet = options.sheet
        if not tables or sheet in found.keys() - tables.keys():
            raise InputError(f"Found no table with rows in the {self.name} file. {self.remedy}")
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


def _stata(file: io.BytesIO, _: ReadOptions) -> Mapping[str, SavedTable]:
    with pd.read_stata(file, convert_categoricals=False, iterator=True) as reader:
        frame = reader.read()
        sets = reader.value_labels()
        # Columns may share a set of labels, and pandas has no public way to say which they use.
        uses = zip(frame.columns, reader._lbllist, strict=True)
    return {"": SavedTable(frame, {name: sets[key] for name, key in uses if key in sets})}


def _spss(file: io.BytesIO, _: ReadOptions) -> Mapping[str, SavedTable]:
    import pyreadstat

    about: Any
    frame, about = pyreadstat.read_sav(file, user_missing=True)
    for name, ranges in about.missing_ranges.items():
        for limits in ranges:
            frame[name] = frame[name].mask(frame[name].between(limits["lo"], limits["hi"]))
    return {"": SavedTable(frame, about.variable_value_labels)}


def _parquet(file: io.BytesIO, _: ReadOptions) -> Mapping[str, SavedTable]:
    """Read text as dictionaries, so that its size is known before it is written out."""
    from pyarrow import parquet

    about = parquet.read_metadata(file)
    stored = sum(about.row_group(j).total_byte_size for j in range(about.num_row_groups))
    check_expansion(len(file.getbuffer()), stored, "read it with pandas")
    batches = parquet.ParquetFile(file, read_dictionary=about.schema.names).iter_batches()
    return _from_batches(file, batches, about.schema.to_arrow_schema())


def _feather(file: io.BytesIO, _: ReadOptions) -> Mapping[str, SavedTable]:
    from pyarrow import ipc

    reader = ipc.open_file(file)
    return _from_batches(
        file, map(reader.get_batch, range(reader.num_record_batches)), reader.schema
    )


def _from_batches(
    file: io.BytesIO, batches: Iterable[Any], schema: Any
) -> Mapping[str, SavedTable]:
    import pyarrow as pa
    from pyarrow import compute

    kept, size = [], 0
    for batch in batches:
        size += batch.nbytes
        for cells, field in zip(batch.columns, schema, strict=True):
            if pa.types.is_dictionary(cells.type) and not pa.types.is_dictionary(field.type):
                lengths = compute.binary_length(cells.dictionary).take(cells.indices)
                size += compute.sum(lengths, min_count=0).as_py()
        check_expansion(len(file.getbuffer()), size, "read it with pandas")
        kept.append(batch.cast(schema))
    table = pa.Table.from_batches(kept, schema)
    frame = table.to_pandas()
    for name, cells in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(cells.type) and cells.null_count and name in frame:
            frame[name] = pd.array(cells.to_pylist())  # As floats, long ones would be rounded.
    return {"": SavedTable(frame)}


def _sheets(file: io.BytesIO, _: ReadOptions) -> Mapping[str, SavedTable]:
    """Return each sheet as a bare grid of cells."""
    check_workbook(file.getvalue())
    grids = pd.read_excel(
        file, sheet_name=None, header=None, dtype=object, na_filter=False, engine="calamine"
    )
    return {
        str(name): SavedTable(
            grid, is_main=not _NOTES.fullmatch(str(name).strip()) and _is_table(grid)
        )
        for name, grid in grids.items()
    }


def _leading(grid: pd.DataFrame) -> dict[int, list[str]]:
    check_width(1, grid.shape[1])
    top = grid.head(LEADING_ROWS).map(lambda cell: tidy(str(cell)))
    return {n + 1: cells for n, *cells in top.itertuples() if any(cells)}


def _is_table(grid: pd.DataFrame) -> bool:
    """Say whether several rows hold numbers, codes or recurring words, and no prose."""
    rows = _leading(grid.head(100).iloc[:, :100])
    short = {n: [cell if len(cell.split()) <= 2 else "" for cell in rows[n]] for n in rows}
    return bool(rows) and sum(map(bool, map(Shape(short).values, short.values()))) > 1


def from_grid(grid: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Return the table on a sheet, with each row labelled by its number."""
    if not (rows := {n: row for n, row in _leading(grid).items() if n not in options.skip_rows}):
        raise InputError("The sheet is empty.")
    last, names = find_names(rows, options)
    body = grid.set_axis(grid.index + 1).iloc[last:]
    typed = ([tidy(c) for c in body[j].head(LEADING_ROWS) if isinstance(c, str)] for j in body)
    decimal = options.decimal or usual_decimal(typed, ";")
    body = named_table(body.where(body != ""), names, options.skip_rows)
    return converted(body, options, decimal)


_OF_R = (b"RDX2\n", b"RDX3\n", b"X\n\0\0")
_SAVE_ALONE = "In R, save the table alone, as with saveRDS(as.data.frame(x), 'x.rds')."
WORKBOOK = Format("Excel", (), (b"PK\3\4", b"\xd0\xcf\x11\xe0"), "python-calamine", _sheets)
_FORMATS = (
    WORKBOOK,
    Format("Parquet", (".parquet",), (b"PAR1",), "pyarrow", _parquet),
    Format("Arrow", (".feather",), (b"ARROW1",), "pyarrow", _feather),
    Format("R", (".rda", ".rdata", ".rds"), _OF_R, "rdata", read_r, _SAVE_ALONE),
    Format("Stata", (".dta",), (b"<stata_dta>",), "pandas", _stata),
    Format("SPSS", (".sav", ".zsav"), (b"$FL2", b"$FL3"), "pyreadstat", _spss),
)


def format_of(content: bytes, suffix: str) -> Format | None:
    """Return the format by the file's first bytes, else by its suffix. None means text.

    A workbook is known by its bytes alone, since many programs give text the suffix .xls.
    """
    by_content = (form for form in _FORMATS if content.startswith(form.signatures))
    by_suffix = (form for form in _FORMATS if suffix.lower() in form.suffixes)
    return next(by_content, None) or next(by_suffix, None)
