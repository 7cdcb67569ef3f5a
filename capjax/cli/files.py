"""The files that the command writes. Each appears whole or not at all."""

import csv
import os
from collections.abc import Collection, Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO

import pandas as pd

from capjax.errors import InputError, warn
from capjax.runtime.atomic import written_atomically

_OF_A_FORMAT = (
    *(".csv", ".tsv", ".xls", ".xlsx", ".parquet", ".dta", ".sav", ".rda", ".rds", ".json"),
    *(".md", ".tex", ".html", ".htm", ".pdf", ".doc", ".docx", ".rtf", ".png", ".gz", ".zip"),
)


def check_targets(targets: Iterable[str], inputs: Iterable[str] = ()) -> None:
    """Refuse, before any work is done, a file that could not or should not be written."""
    taken = {os.path.realpath(name): "is an input" for name in inputs}
    for name in targets:
        path = Path(os.path.realpath(name))
        if _is_stream(name):
            continue
        if path.is_dir():
            fault = "is a folder"
        elif not path.parent.is_dir():
            fault = "is in a folder that does not exist"
        elif not all(os.access(p, os.W_OK) for p in (path, path.parent) if p.exists()):
            fault = "is not writable"
        else:
            fault = taken.get(str(path), "")
        if fault:
            raise InputError(f"Cannot write {name!r}: it {fault}. Choose another name.")
        taken[str(path)] = "is named for two outputs"


def warn_of_suffix(name: str, content: str, suffixes: Collection[str], remedy: str) -> None:
    """Say so if a file's name promises a format that it will not have."""
    suffix = Path(name).suffix.lower()
    if suffix in _OF_A_FORMAT and suffix not in suffixes:
        warn(f"{name!r} will hold {content}, which its suffix does not say. {remedy}.")


def _is_stream(name: str) -> bool:
    """Whether this is a pipe or a device, which must be written to and never replaced."""
    path = Path(name)
    return path.is_fifo() or path.is_char_device()


def replacing(name: str) -> AbstractContextManager[IO[bytes]]:
    """A new file that takes the place of `name` once the block has succeeded."""
    if _is_stream(name):
        return open(name, "wb")
    return written_atomically(Path(os.path.realpath(name)))


def write_csv(frame: pd.DataFrame, name: str) -> None:
    """Write a table in which a spreadsheet will find no formula to run."""
    warn_of_suffix(name, "CSV", [".csv"], "End its name in .csv")
    texts = {c: frame[c].map(_inert) for c in frame if not pd.api.types.is_numeric_dtype(frame[c])}
    frame = frame.assign(**texts).rename(columns=_inert)
    with replacing(name) as file:
        frame.to_csv(file, index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


def _inert(cell: object) -> object:
    """Text that begins as a formula does gets a leading apostrophe."""
    risky = isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1].isspace())
    return f"'{cell}" if risky else cell
