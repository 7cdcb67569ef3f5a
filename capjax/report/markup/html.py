"""HTML, for a notebook or a page."""

import html
from collections.abc import Iterable, Sequence

from capjax.report.markup.text import Row, printable


def escaped(text: str) -> str:
    """Text that a browser shows as written. Two bare dollar signs would start MathJax."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def table(heading: str, header: Row | None, rows: Sequence[Row]) -> str:
    """A table under a paragraph in bold."""
    side = "right" if header else "left"

    def line(row: Row, tag: str) -> str:
        cells = (
            f'<{tag} style="text-align:{side if i else "left"}">{escaped(cell)}</{tag}>'
            for i, cell in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    above = f"<p><b>{escaped(heading)}</b></p>" if heading else ""
    head = f"<thead>{line(header, 'th')}</thead>" if header else ""
    body = "".join(line(row, "td") for row in rows)
    return f"{above}<table>{head}<tbody>{body}</tbody></table>"


def report(title: str, tables: Iterable[str], notes: Iterable[str]) -> str:
    """One `div`."""
    paragraphs = "".join(f"<p><i>Note:</i> {escaped(note)}</p>" for note in notes)
    return f"<div><h4>{escaped(title)}</h4>{''.join(tables)}{paragraphs}</div>"


def page(title: str, style: str, parts: Iterable[str]) -> str:
    """A whole document that may load nothing from elsewhere, and run no script."""
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    lines = [
        "<!DOCTYPE html>",
        '<html lang="en">',
        '<head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        f"<title>{html.escape(title)}</title><style>{style}</style></head>",
        f"<body><h1>{escaped(title)}</h1>",
        *parts,
        "</body></html>",
    ]
    return "\n".join(lines)
