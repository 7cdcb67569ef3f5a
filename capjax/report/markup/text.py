"""Plain text, for a terminal."""

import re
import textwrap
from collections.abc import Iterable, Sequence

Row = Sequence[str]

_WIDTH = 88
# Controls, line ends, overrides of direction and broken characters. Joiners belong to many scripts.
_STEERING = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """The text on one line, with each character that would steer a terminal as its escape."""
    return _STEERING.sub(lambda match: repr(match[0])[1:-1], text)


def column_widths(rows: Iterable[Row]) -> list[int]:
    """The characters in the longest cell of each column."""
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def table(heading: str, header: Row | None, rows: Sequence[Row]) -> str:
    """Aligned columns."""
    cells = [list(map(printable, row)) for row in ([header, *rows] if header else rows)]
    widths = column_widths(cells)
    align = str.rjust if header else str.ljust
    lines = [
        "  ".join(["", row[0].ljust(widths[0]), *map(align, row[1:], widths[1:])]).rstrip()
        for row in cells
    ]
    return "\n".join([printable(heading), *lines] if heading else lines)


def report(title: str, tables: Iterable[str], notes: Iterable[str]) -> str:
    """Lines end only at spaces, so that an option such as --max-count stays whole."""
    title = printable(title)
    paragraphs = (
        textwrap.fill(
            f"Note: {printable(note)}", _WIDTH, break_on_hyphens=False, break_long_words=False
        )
        for note in notes
    )
    return "\n\n".join([f"{title}\n{'=' * len(title)}", *tables, *paragraphs])
