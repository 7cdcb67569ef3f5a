"""The files that the command writes. Each appears whole or not at all, and destroys no data."""

import csv
import os
import re
import stat
from collections.abc import Collection, Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, NamedTuple

import pandas as pd

from capjax.errors import InputError, warn
from capjax.report.frames import with_texts
from capjax.report.markup import inert
from capjax.runtime.atomic import written_atomically

_OF_A_TABLE = (
    *(".csv", ".tsv", ".tab", ".inp", ".xls", ".xlsx", ".ods", ".parquet", ".feather", ".arrow"),
    *(".dta", ".sav", ".zsav", ".rda", ".rdata", ".rds", ".gz", ".bz2", ".xz", ".zst", ".zip"),
)
_OF_A_FORMAT = (
    *_OF_A_TABLE,
    *(".json", ".md", ".tex", ".html", ".htm", ".pdf", ".doc", ".docx", ".rtf", ".png"),
)
_STDIN, _STDOUT, _STDERR = 0, 1, 2
_ENDS = 1 << 16  # The bytes at either end of a file in which its mark is sought.


class Output(NamedTuple):
    """A kind of file that the command writes. It may replace only an earlier one of its kind."""

    name: str
    mark: bytes | None  # A pattern that such a file holds.


_BEGINNING = rb"\A(<!(?i:doctype)|\\documentclass|# Population size|[^\n]+\n=+\n)"
REPORT = Output(
    "a report", rb'(?s)%b.*How this report was made|\A\{\s+"estimate":.*"version":' % _BEGINNING
)
REPLICATES = Output("replicates", rb'\A"replicate","estimate"')
STRATA = Output("strata", rb'\A"by",.*"n_observed","estimate"')
PLOT = Output("a plot", rb"[Mm]atplotlib|\A\xff\xd8|\AII\*")  # JPEG and TIFF name no maker.
DATA = Output("data", None)


def check_targets(targets: Iterable[tuple[str, Output]], inputs: Iterable[str] = ()) -> None:
    """Refuse, before any work is done, a file that could not or should not be written."""
    read = {_identity(_STDIN if name == "-" else name) for name in inputs} - {None}
    if _identity(_STDOUT) in read:
        raise InputError(
            "Standard output goes to an input, which would spoil it. Send it elsewhere."
        )
    taken = set()
    for name, kind in targets:
        path = Path(os.path.realpath(name))
        if _identity(name) in read:
            fault = "is an input"
        elif _is_stream(name):
            continue
        else:
            fault = "is named for two outputs" if path in taken else _fault(path, kind)
        if fault:
            raise InputError(f"Cannot write {name!r}: it {fault}. Choose another name.")
        taken.add(path)


def _fault(path: Path, kind: Output) -> str:
    if path.is_dir():
        return "is a folder"
    if not path.parent.is_dir():
        return "is in a folder that does not exist"
    if not all(os.access(one, os.W_OK) for one in (path, path.parent) if one.exists()):
        return "is not writable"
    if kind is REPORT and path.suffix.lower() in _OF_A_TABLE:
        return "has the suffix of a table, where a report has .txt, .json, .md, .tex or .html"
    if not path.exists() or not (size := path.stat().st_size):
        return ""
    with path.open("rb") as file:
        ends = file.read(_ENDS)
        file.seek(max(len(ends), size - _ENDS))
        ends += file.read()
    if kind.mark is None:
        return "exists"
    return "" if re.search(kind.mark, ends) else f"exists, and does not hold {kind.name} of capjax"


def _identity(file: str | int) -> tuple[int, int] | None:
    """Return what tells a regular file from all others, under whatever name or descriptor."""
    try:
        found = os.stat(file)
    except OSError:
        return None
    return (found.st_dev, found.st_ino) if stat.S_ISREG(found.st_mode) else None


def warn_of_suffix(name: str, content: str, suffixes: Collection[str], remedy: str) -> None:
    """Say so if a file's name promises a format that it will not have."""
    suffix = Path(name).suffix.lower()
    if suffix in _OF_A_FORMAT and suffix not in suffixes:
        warn(f"{name!r} will hold {content}, which its suffix does not say. {remedy}.")


def _descriptor(name: str) -> int | None:
    """Return the standard stream that was redirected to this file, if any."""
    own = _identity(name)
    return next((fd for fd in (_STDOUT, _STDERR) if own and _identity(fd) == own), None)


def _is_stream(name: str) -> bool:
    """Say whether this is a pipe, a device or a log, which is written to and never replaced."""
    path = Path(name)
    is_open = path.parent == Path("/dev/fd") or _descriptor(name) is not None
    return is_open or path.is_fifo() or path.is_char_device()


def replacing(name: str) -> AbstractContextManager[IO[bytes]]:
    """Open a new file that takes the place of `name` once the block has succeeded."""
    if (descriptor := _descriptor(name)) is not None:
        return open(descriptor, "wb", closefd=False)
    if _is_stream(name):
        return open(name, "ab")
    return written_atomically(Path(os.path.realpath(name)))


def write_csv(frame: pd.DataFrame, name: str) -> None:
    """Write a table in which a spreadsheet will find no formula to run."""
    warn_of_suffix(name, "CSV", [".csv"], "End its name in .csv")
    frame = with_texts(frame, inert)
    with replacing(name) as file:
        frame.to_csv(file, index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
