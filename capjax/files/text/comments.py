"""Lines of text that are not rows: those after "#", and the comments of program MARK."""

import csv
import re
from collections.abc import Iterator, Mapping

from capjax.errors import listing, warn

_HASH = re.compile(rb"\n[ \t]*(#(?![A-Z/0]+[!?]|N/A)[^\n]*)")  # But not a spreadsheet's #REF!.
_TAG = re.compile(rb"#[^\s#]")
_NUMBERED_TAG = re.compile(rb"#[A-Za-z]*\d")
_MARK_COMMENT = re.compile(rb"/\*.*?\*/", re.DOTALL)
_MARK_RECORD = re.compile(rb"\s*[0-9A-Za-z.]{2,}(?:[ \t]+[-+.\d][-+.\deE]*)+\s*;\s*")


def split_comments(content: bytes) -> tuple[bytes, dict[int, str]]:
    """The text with its comment lines emptied, so that the others keep their numbers; and those."""
    lines = list(_hash_lines(content)) if b"#" in content else []
    if not lines:
        return content, {}
    others = len(re.findall(rb"(?m)^[ \t]*[^#\s]", content))
    top = re.match(rb"(?:[ \t]*(?:#.*)?\n)*", content).end()  # type: ignore[union-attr]
    # Where most rows begin with the mark, it is part of their first cell.
    tags = {
        line
        for line in lines
        if (_TAG if line[1] >= top else _NUMBERED_TAG).match(content, line[1])
    }
    if len(tags) >= max(2, others):
        lines = [line for line in lines if line not in tags]
    starts = [0, *(end for _, _, end in lines)]
    ends = [*(start for _, start, _ in lines), len(content)]
    rest = b"".join(content[start:end] for start, end in zip(starts, ends, strict=True))
    return rest, {row: content[start:end].decode().strip() for row, start, end in lines}


def _hash_lines(content: bytes) -> Iterator[tuple[int, int, int]]:
    """The row, the start and the end of each line that begins with "#" outside a quoted cell."""
    text = b"\n" + content
    row = position = quotes = 0
    for match in _HASH.finditer(text):
        between = text[position : match.start(1)]
        quotes += between.count(b'"')
        row += between.count(b"\n")
        position = match.start(1)
        if quotes % 2 == 0:
            position = match.end()
            yield row, match.start(1) - 1, match.end() - 1


def as_names(comment: str, sep: str, width: int) -> list[str]:
    """What follows the "#", or the whole line if the mark is itself a name or part of one."""
    bare = comment.lstrip("#").strip().removeprefix(sep)
    if comment.startswith("# of ") or (sep != " " and f"{sep}#" in comment):
        bare = comment
    readings = [_cells(bare, sep), _cells(comment, sep), bare.split() if sep == "\t" else []]
    return next((cells for cells in readings if len(cells) == width), readings[0])


def report_rows(comments: Mapping[int, str], sep: str, width: int) -> None:
    """Warn of comments among the data that could be rows."""

    def could_be_row(line: str) -> bool:
        is_prose = line[1:2] in " #" and (width == 1 or not any(map(str.isdigit, line)))
        return len(_cells(line[1:].strip(), sep)) == width and not is_prose

    if rows := [n for n, line in comments.items() if could_be_row(line)]:
        warn(
            f"Left out row {listing(rows)}, which begins with '#', as a comment. If it is data, "
            "put quotes around its first cell."
        )


def _cells(line: str, sep: str) -> list[str]:
    start = line[: csv.field_size_limit()]
    return next(csv.reader([start], delimiter=sep, skipinitialspace=True), [])


def mark_records(content: bytes) -> bytes | None:
    """The histories and their numbers as plain rows, if this is an input file of program MARK."""
    if b";" not in content[: 1 << 16] or content.count(b"/*") != content.count(b"*/"):
        return None
    end = content.rfind(b"*/") + 2 if b"/*" in content else 0
    bare = _MARK_COMMENT.sub(lambda m: b"\n" * m[0].count(b"\n"), content[:end]) + content[end:]
    first = re.search(rb"\S[^\n]*", bare)
    if not first or not _MARK_RECORD.fullmatch(first[0]):
        return None
    lines = bare.split(b"\n")
    if not all(_MARK_RECORD.fullmatch(line) for line in lines if line.strip()):
        return None
    return b"\n".join(b" ".join(line.replace(b";", b" ").split()) for line in lines)
