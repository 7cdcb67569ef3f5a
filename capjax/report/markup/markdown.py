"""Markdown with pipe tables, as GitHub, pandoc and Quarto read it."""

import html
import re
from collections.abc import Iterable, Sequence

from capjax.report.markup.text import Row, column_widths, printable

# Besides CommonMark's own: mathematics, citations, superscripts, attributes, and -- as a dash.
_SPECIAL = re.compile(r"[\\`*_\[\]|#~$@^{}]|-(?=-)")


def escaped(text: str) -> str:
    """Text that is shown as written, anywhere but at the start of a line."""
    return _SPECIAL.sub(r"\\\g<0>", html.escape(printable(text), quote=False))


def table(heading: str, header: Row | None, rows: Sequence[Row]) -> str:
    """A pipe table must have a header, so a list of facts gets an empty one."""
    if not (header or rows):
        return ""
    cells = [list(map(escaped, row)) for row in [header or [""] * len(rows[0]), *rows]]
    widths = [max(width, 3) for width in column_widths(cells)]
    align = str.rjust if header else str.ljust
    dashes = ["-" * (width - 1) for width in widths]
    rule = [f"{line}:" if header and i else f":{line}" for i, line in enumerate(dashes)]
    lines = [
        f"| {' | '.join([row[0].ljust(widths[0]), *map(align, row[1:], widths[1:])])} |"
        for row in [cells[0], rule, *cells[1:]]
    ]
    return "\n".join([f"### {escaped(heading)}", "", *lines] if heading else lines)


def report(title: str, tables: Iterable[str], notes: Iterable[str]) -> str:
    """A section of the second level."""
    paragraphs = (f"*Note:* {escaped(note)}" for note in notes)
    return "\n\n".join([f"## {escaped(title)}", *tables, *paragraphs])
