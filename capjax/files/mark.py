"""The input files of program MARK, whose statements end at a semicolon and may span lines."""

import re
from dataclasses import replace

import pandas as pd

from capjax.errors import InputError, listing, warn
from capjax.files.cells import converted
from capjax.files.options import ReadOptions
from capjax.remedies import setting
from capjax.tables.frames import FREQUENCIES

_COMMENT = re.compile(r"/\*.*?(\*/|\Z)", re.DOTALL)
_HISTORY = re.compile(r"[0-9A-Za-z.]{2,}(\s+[-+.\d][-+.\deE]*)+")
_LABEL = re.compile(r"glabel\s*\(\s*(\d+)\s*\)\s*=\s*(.*)", re.IGNORECASE | re.DOTALL)
_OTHER = re.compile(r"(proc\s|time\s+interval).*|", re.IGNORECASE | re.DOTALL)


def read_mark(text: str, options: ReadOptions) -> pd.DataFrame | None:
    """Return the histories and their numbers, by line; or None if this is no such file."""
    start = _COMMENT.sub("", text[: 1 << 16])
    statements = [one.strip() for one in start.split(";")[:-1]]
    known = sum(bool(_HISTORY.fullmatch(one) or _LABEL.fullmatch(one)) for one in statements)
    # In a table that semicolons separate, a line goes on after one.
    ends = [line.rstrip()[-1] for line in start.split("\n") if ";" in line]
    is_table = 2 * ends.count(";") <= len(ends)
    if options.sep not in (None, " ") or is_table or 2 * known <= len(statements):
        return None
    lines, rows, labels, line = [], [], {}, 1
    for piece in _COMMENT.sub(lambda match: " " + "\n" * match[0].count("\n"), text).split(";"):
        statement, number = piece.strip(), line + piece.count("\n") - piece.lstrip().count("\n")
        line += piece.count("\n")
        if label := _LABEL.fullmatch(statement):
            labels[int(label[1])] = " ".join(label[2].split())
        elif number not in options.skip_rows and not _OTHER.fullmatch(statement):
            lines.append(number)
            rows.append(statement.split())
            if not _HISTORY.fullmatch(statement) or len(rows[-1]) != len(rows[0]):
                raise InputError(
                    f"In this file of MARK, line {number:,} is no history with as many numbers as "
                    "the first. Look for a missing semicolon there."
                )
    width = len(rows[0]) if rows else 1
    own = (
        ["frequency"] if width == 2 else [labels.get(j, f"column_{j + 1}") for j in range(1, width)]
    )
    names = options.names or ["history", *own]
    if len(set(names)) != width or len(names) != width:
        raise InputError(f"The file has {width} columns. Give each a name with {setting('names')}.")
    if options.names is None:
        warn(
            "The file was read as capture histories for program MARK, which have no row of names. "
            f"Its columns are called {listing(map(repr, names))}. Choose others with "
            f"{setting('names')}."
        )
    body = pd.DataFrame(rows, lines, names, dtype=object)
    frame = converted(body, replace(options, text=[*options.text, names[0]]), ".")
    frame.attrs[FREQUENCIES] = names[1 : 1 + max(labels, default=width)], bool(labels) or width == 2
    return frame
