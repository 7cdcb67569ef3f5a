"""Delimited text, as a frame. Rows are numbered from one, as a spreadsheet would show them."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from capjax.errors import InputError, listing, warn
from capjax.files.cells import converted, names_identifier, usual_decimal
from capjax.files.layout import LEADING_ROWS, LeadingRows, Shape, find_names, named_table
from capjax.files.limits import MOST_COLUMNS, check_cells, check_lines, check_width
from capjax.files.options import ReadOptions
from capjax.remedies import setting
from capjax.tables.frames import in_other_case
from capjax.tables.text.cells import is_number, tidy

_COMMENT = re.compile(r"[ \t]*(#(?![A-Z/0]+[!?]|N/A)|```)")  # But not a spreadsheet's #REF!.
_TAG = re.compile(r"^#[^\s#,;|]*\d", re.MULTILINE)  # Such as #17, which may begin every row.
_SAMPLE = 1 << 14  # The characters from which the separator is found.


class _Row(NamedTuple):
    number: int
    cells: list[str]
    lines: list[str]  # As they stand in the file. A quoted cell may span several.
    is_comment: bool


def read_delimited(text: str, options: ReadOptions) -> pd.DataFrame:
    """Return the table in a text, with each row labelled by its number."""
    check_lines(text)
    if declared := re.match(r'"?sep=([ -~\t])"?[ ,;\t]*(?=\n)', text):
        text = text[declared.end() :]
    sep = options.sep or (declared[1] if declared else _separator(text))
    top, rows = _leading(_rows(text, sep, options.skip_rows), sep, options)
    last, names = _names(top, rows, sep, options)
    below = [cells for n, cells in rows.items() if n > last]
    columns = [[cells[j] for cells in below if j < len(cells)] for j in range(len(names))]
    decimal = options.decimal or usual_decimal(columns, sep)

    above = sum(len(row.lines) for row in top if row.number <= last)
    content = "".join(text.split("\n", above)[above:]).rstrip("\n").encode() + b"\n"
    rest = (row for row in _rows(text, sep, options.skip_rows) if row.number > last)
    is_regular = _is_regular(content, sep, len(names))
    comments, wide = ([], {}) if is_regular else _survey(rest, Shape(rows), names, sep, options)

    plain = _plain_columns(content, columns, sep, decimal) if options.missing is None else set()
    plain -= {j for j in plain for name in options.text if in_other_case(name, [names[j]])}
    body = _parsed(content, sep, decimal, len(names), plain, last)
    # As floats, the identifiers 3.1 and 3.10 would be one, and long ones would be rounded.
    if inexact := {j for j in plain if names_identifier(names[j]) and body[j].dtype.kind == "f"}:
        body = _parsed(content, sep, decimal, len(names), plain - inexact, last)
    body = named_table(body, names, [*comments, *options.skip_rows])
    for number in body.index.intersection(list(wide)):
        raise InputError(
            f"Row {number:,} has {wide[number]} cells, but the table has {len(names)} columns. Put "
            f"quotes around a value that holds {sep!r}, or name the separator with "
            f"{setting('sep')}, or leave the row out with {setting('skip_rows')}."
        )
    return converted(body, options, decimal)


def _separator(text: str) -> str:
    """Find the separator. Words have spaces too, so a space needs numbers or a comment."""
    import clevercsv  # It takes a sixth of a second, which other formats need not wait for.

    every = (match[0] for match in re.finditer(r".+", text) if match[0].strip())
    rows = (line for line in every if not _COMMENT.match(line) or _TAG.match(line))
    lines = list(itertools.islice(rows, 100))
    spaced = sum(" " in line and any(map(is_number, line.split()[:50])) for line in lines)
    candidates = [*"\t;|,", *" " * (2 * spaced >= len(lines) or text.startswith("#"))]
    dialect = clevercsv.Sniffer().sniff("\n".join(lines)[:_SAMPLE], delimiters=candidates)
    return (dialect and dialect.delimiter) or ","


def _rows(text: str, sep: str, skipped: Collection[int]) -> Iterator[_Row]:
    """Yield every row. One that the user skips counts as a comment without cells."""
    lines, copies = itertools.tee(match[0] for match in re.finditer(r".*\n|.+", text))
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    are_tagged = "#" in text and 2 * len(_TAG.findall(text)) >= max(4, text.count("\n"))
    number = read = 0
    try:
        for number, cells in enumerate(reader, 1):
            own, read = list(itertools.islice(copies, reader.line_num - read)), reader.line_num
            is_comment = bool(_COMMENT.match(own[0])) and not (are_tagged and _TAG.match(own[0]))
            is_skipped = number in skipped
            yield _Row(number, [] if is_skipped else cells, own, is_comment or is_skipped)
    except csv.Error as error:
        raise InputError(
            f"A cell in row {number + 1:,} is longer than {csv.field_size_limit():,} characters. "
            f"Look for a quotation mark that is never closed, or check {setting('sep')}."
        ) from error


def _leading(
    every: Iterator[_Row], sep: str, options: ReadOptions
) -> tuple[list[_Row], LeadingRows]:
    """Return the first rows, and the tidy cells of those that are no comments or hold the names."""
    top, rows = [], {}
    for row in every:
        top.append(row)
        cells = [] if row.is_comment else list(map(tidy, row.cells))
        if filled := max((j + 1 for j, cell in enumerate(cells) if cell), default=0):
            check_width(row.number, filled)
            rows[row.number] = cells[: filled if sep == " " else MOST_COLUMNS]
        if len(rows) == LEADING_ROWS:
            break
    if not rows:
        raise InputError("The file is empty.")
    shape, first, header = Shape(rows), min(rows), options.header_row
    width = len(rows[first])
    notes = {r.number: _as_names(r.lines[0], sep, width) for r in top if r.is_comment and r.cells}
    if header is None and options.names is None and shape.is_data(rows[first]):
        fitting = [n for n in notes if n < first and len(notes[n]) == width]
        fitting = [n for n in fitting if shape.may_name(notes[n])]
        header = max(fitting, key=lambda n: (":" not in notes[n][0], n), default=None)
    return top, dict(sorted((rows | {header: notes[header]}).items())) if header in notes else rows


def _as_names(line: str, sep: str, width: int) -> list[str]:
    """Return what follows the "#", or the whole line if the mark is a name or part of one."""
    line = line.strip()
    bare = line.lstrip("#").strip().removeprefix(sep)
    bare = line if line.startswith("# of ") or (sep != " " and f"{sep}#" in line) else bare
    readings = [_split(bare, sep), _split(line, sep), bare.split() if sep == "\t" else []]
    return next((cells for cells in readings if len(cells) == width), readings[0])


def _split(line: str, sep: str) -> list[str]:
    return list(map(tidy, next(csv.reader([line], delimiter=sep, skipinitialspace=True), [])))


def _names(
    top: Sequence[_Row], rows: LeadingRows, sep: str, options: ReadOptions
) -> tuple[int, list[str]]:
    """Return the last row above the data and the names. Only quotes show R's unnamed row names."""
    width = len(rows[max(rows)])
    header = max((n for n in rows if len(rows[n]) != width), default=0)
    below = {n: cells for n, cells in rows.items() if n > header}
    is_short = len(rows.get(header, ())) == width - 1 and any(row[-1] for row in below.values())
    is_first = header and all(len(rows[n]) < width for n in rows if n < header)
    if not (is_short and is_first) or options.names or options.header_row not in (None, header):
        return find_names(rows, options)
    if Shape(below).may_name(below[min(below)]):  # The short row is a title.
        return find_names(rows, options)
    is_quoted = top[min(below) - 1].lines[0].startswith('"')
    if is_quoted and len({cells[0] for cells in below.values()}) == len(below):
        return header, ["", *rows[header]]
    raise InputError(
        f"Row {header} has one name too few. The rows may begin with row names, as R writes them, "
        f"or the last name may be lost. Give all the {setting('names')} and the "
        f"{setting('header_row')}. If {sep!r} is no separator, name another with {setting('sep')}."
    )


def _is_regular(content: bytes, sep: str, width: int) -> bool:
    """Prove quickly that each line is a row of `width` cells, which spares most files a survey."""
    has_marks = b"#" in content or b"`" in content
    if sep == " " or (has_marks and re.search(rb"\n[ \t]*[#`]", b"\n" + content)):
        return False
    skeleton = content.translate(None, bytes(set(range(256)) - set(f'{sep}\n"'.encode())))
    skeleton = re.sub(rb'"[^"\n]+"', b"", skeleton.replace(b'""', b""))
    return skeleton == f"{sep * (width - 1)}\n".encode() * content.count(b"\n")


def _survey(
    rows: Iterator[_Row], shape: Shape, names: Sequence[str], sep: str, options: ReadOptions
) -> tuple[list[int], dict[int, int]]:
    """Return the comments, and the widths of rows that are too wide. Refuse to lose any data."""
    width = len(names)

    def fits(line: str) -> bool:
        cells = _split(line.replace('"', ""), sep)
        return len(cells) == width and not shape.names(cells)

    comments, wide, short, widest, number, size = [], {}, [], width, 0, 0
    for number, cells, lines, is_comment in rows:
        widest, size = max(widest, len(cells)), size + len(lines[0])
        if is_comment:
            comments.append(number)
            line = lines[0].strip().lstrip("#")
            has_number = width > 1 and any(map(is_number, _split(line, sep)))
            if cells and fits(line) and (line[:1] not in " `" or has_number):
                raise InputError(
                    f"Row {number:,} begins with '#' like a comment, but looks like data. If so, "
                    f"put its first cell in quotes. If not, name it in {setting('skip_rows')}."
                )
        elif len(lines) > 1 and fits(lines[0]) and any(map(fits, lines[1:])):
            spanning = {name for name, cell in zip(names, cells, strict=False) if "\n" in cell}
            if spanning.isdisjoint(options.text):
                raise InputError(
                    f"In row {number:,}, a quotation mark takes in what look like further rows. "
                    f"Remove it. If the cell does span lines, name its column in {setting('text')}."
                )
        elif len(cells) > width and any(map(tidy, cells[width:])):
            wide[number] = len(cells)
        elif len(cells) < width and sum(map(bool, cells)) > 1:
            short.append(number)
    check_cells(number, widest, size)  # The parser pads every later row to the widest.
    if short:
        warn(
            f"Row {listing(short)} has fewer than {width} cells. The last ones were taken as "
            "missing; if another was lost, values are in the wrong columns."
        )
    return comments, wide


def _plain_columns(
    content: bytes, columns: list[list[str]], sep: str, mark: str | None
) -> set[int]:
    """Return the columns whose first cells pandas reads as we would, many times faster."""
    numeral = re.compile(rf"-?(0|[1-9]\d{{0,11}})([{mark}]\d+)?([eE][-+]?\d+)?")
    edge = re.escape(sep.encode()) + rb'\n" '
    shows_zeros = any(re.fullmatch(r"0\d+", cell) for cells in columns for cell in cells)
    if not shows_zeros and re.search(rb"0(?<![^%b]0)\d+(?![^%b])" % (edge, edge), content):
        return set()  # Some column has a code such as 007 further down.
    filled = (set(cells) - {"", "NA"} for cells in columns)
    return {j for j, own in enumerate(filled) if mark and own and all(map(numeral.fullmatch, own))}


def _parsed(
    content: bytes, sep: str, decimal: str | None, width: int, plain: set[int], above: int
) -> pd.DataFrame:
    """Return the cells as text, except in the `plain` columns, which may come as numbers."""
    try:
        frame = pd.read_csv(
            io.BytesIO(sep.join(map(str, range(width))).encode() + b"\n" + content),
            sep=sep,
            decimal="," if decimal == "," != sep else ".",
            header=0,
            names=range(width),
            usecols=range(width),  # So that empty cells past the last name are let through.
            index_col=False,
            dtype={j: object for j in range(width) if j not in plain},
            keep_default_na=False,
            # The first column keeps its NA as text for now, so that no such row seems empty.
            na_values={j: ["", "NA"] if j and j in plain else [""] for j in range(width)},
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        row = above + int((re.findall(r"row (\d+)", str(error)) or [1])[0])
        raise InputError(f"A quotation mark in row {row:,} is never closed. Remove it.") from error
    return frame.set_axis(pd.RangeIndex(above + 1, above + 1 + len(frame)))
