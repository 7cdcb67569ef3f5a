"""Plain text, Markdown, HTML and LaTeX. Each shows a user's text as it was written."""

import html
import math
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

TextRow = Sequence[str]

_WIDTH = 88
# Controls, line ends, overrides of direction and broken characters. Joiners belong to many scripts.
_STEERING = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
# Besides CommonMark's own: mathematics, citations, superscripts, attributes, and -- as a dash.
_MARKDOWN_SPECIAL = re.compile(r"[\\`*_\[\]|#~$@^{}]|-(?=-)")
_LATEX_SPECIAL = str.maketrans(
    {
        **{character: f"\\{character}" for character in "#$%&_{}"},
        **{character: f"{{{character}}}" for character in "[]*"},  # Or \\ would read them.
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        '"': r"\texttt{\char34}",
        "\N{LESS-THAN OR EQUAL TO}": r"\ensuremath{\leq}",
        "\N{GREATER-THAN OR EQUAL TO}": r"\ensuremath{\geq}",
        **dict.fromkeys("\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", r"\,"),  # pdfLaTeX lacks them.
        **dict.fromkeys("\u200b\u200e\u200f\u2060", "{}"),  # It lacks these invisible marks too.
        "\N{MINUS SIGN}": r"\ensuremath{-}",
    }
)
_LIGATURE = re.compile(r"([-,])(?=\1)")
_NEGATIVE = re.compile(r"^-(?=[\d.,]+(e[-+]\d+)?$)")
_WIDEST_LABEL = 40  # In characters. Longer texts are wrapped.
_WIDEST_FACT = 56
_LINES_AT_ONCE = 36  # A tabular cannot break across pages.
_SHRINK = r"\noindent\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"


class Language(NamedTuple):
    """How the parts of a report are written. `title`, `heading` and `note` get escaped text."""

    escaped: Callable[[str], str]
    table: Callable[[TextRow | None, Sequence[TextRow]], str]  # From the header and the rows.
    title: Callable[[str], str]
    heading: Callable[[str], str]
    note: Callable[[str], str]


def printable(text: str) -> str:
    """Put a text on one line, and escape each character that would steer a terminal."""
    return _STEERING.sub(lambda match: repr(match[0])[1:-1], text)


def inert(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if text.lstrip()[:1] in tuple("=+-@") or text[:1].isspace() else text


def _aligned(rows: list[list[str]], style: str, *, holds_numbers: bool) -> str:
    """Lay out cells as they are spelled. A pipe table takes its first row as the header."""
    from tabulate import tabulate  # It takes 50 ms to import, which a fit need not wait for.

    return tabulate(
        rows,
        "firstrow" if style == "pipe" else (),
        style,
        disable_numparse=True,
        preserve_whitespace=True,
        colglobalalign="right" if holds_numbers else "left",
        colalign=["left"],
    )


def _text_table(header: TextRow | None, rows: Sequence[TextRow]) -> str:
    cells = [list(map(printable, row)) for row in ([header, *rows] if header else rows)]
    return textwrap.indent(_aligned(cells, "plain", holds_numbers=bool(header)), "  ")


def _text_note(note: str) -> str:
    """End lines only at spaces, so that an option such as --max-count stays whole."""
    return textwrap.fill(f"Note: {note}", _WIDTH, break_on_hyphens=False, break_long_words=False)


def _markdown(text: str) -> str:
    """Escape a text for any place but the start of a line."""
    return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", html.escape(printable(text), quote=False))


def _markdown_table(header: TextRow | None, rows: Sequence[TextRow]) -> str:
    """Write a pipe table. It must have a header, so a list of facts gets an empty one."""
    cells = [list(map(_markdown, row)) for row in [header or [""] * len(rows[0]), *rows]]
    return _aligned(cells, "pipe", holds_numbers=bool(header))


def _html(text: str) -> str:
    """Escape a text. Two bare dollar signs would start MathJax."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def _html_table(header: TextRow | None, rows: Sequence[TextRow]) -> str:
    """State each cell's alignment. tabulate omits "left", which a notebook would then set right."""
    side = "right" if header else "left"

    def line(row: TextRow, tag: str) -> str:
        cells = (
            f'<{tag} style="text-align:{side if i else "left"}">{_html(cell)}</{tag}>'
            for i, cell in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    head = f"<thead>{line(header, 'th')}</thead>" if header else ""
    return f"<table>{head}<tbody>{''.join(line(row, 'td') for row in rows)}</tbody></table>"


def _latex(text: str) -> str:
    return _LIGATURE.sub(r"\1{}", printable(text).translate(_LATEX_SPECIAL))


def _latex_table(header: TextRow | None, rows: Sequence[TextRow]) -> str:
    """Wrap long texts, split a long table, and scale down one that is wider than the line."""
    every = [header, *rows] if header else rows
    columns = ["l", *("r" if header else "l") * (len(every[0]) - 1)]
    texts, room = (0, _WIDEST_LABEL) if header else (-1, _WIDEST_FACT)
    width = max(len(row[texts]) for row in every)
    if is_wrapped := width > room:
        columns[texts] = f"p{{{room / 2:g}em}}"

    def line(row: TextRow) -> str:
        cells = [_NEGATIVE.sub("$-$", _latex(cell)) for cell in row]
        if is_wrapped:
            cells[texts] = rf"\raggedright {cells[texts]}"
        return " & ".join(cells) + (r" \tabularnewline" if is_wrapped else r" \\")

    top = [_SHRINK, rf"\begin{{tabular}}{{@{{}}{''.join(columns)}@{{}}}}", r"\toprule"]
    top += [line(header), r"\midrule"] if header else []
    step = math.ceil(_LINES_AT_ONCE / math.ceil(max(width, 1) / room))
    lines = []
    for first in range(0, max(len(rows), 1), step):
        body = map(line, rows[first : first + step])
        lines += [*top, *body, r"\bottomrule", r"\end{tabular}}\par\medskip"]
    return "\n".join(lines)


TEXT = Language(printable, _text_table, lambda t: f"{t}\n{'=' * len(t)}", "{}\n".format, _text_note)
MARKDOWN = Language(
    _markdown, _markdown_table, "## {}".format, "### {}\n\n".format, "*Note:* {}".format
)
HTML = Language(
    _html,
    _html_table,
    "<h4>{}</h4>".format,
    "<p><b>{}</b></p>".format,
    "<p><i>Note:</i> {}</p>".format,
)
LATEX = Language(
    _latex,
    _latex_table,
    r"\subsection*{{{}}}".format,
    "\\subsubsection*{{{}}}\n".format,
    r"\noindent\emph{{Note:}} {}\par\smallskip".format,
)


def latex_document(title: str, parts: Iterable[str]) -> str:
    """Return a whole article, for pdfLaTeX, LuaLaTeX or XeLaTeX."""
    preamble = [
        r"\documentclass{article}",
        r"\usepackage[margin=1in]{geometry}",
        r"\usepackage{booktabs,graphicx}",
        r"\usepackage{iftex}",
        r"\ifPDFTeX\usepackage[T1]{fontenc}\fi",
        r"\begin{document}",
        r"\raggedright",
        rf"\section*{{{_latex(title)}}}",
    ]
    return "\n\n".join(["\n".join(preamble), *parts, r"\end{document}"])


def html_page(title: str, style: str, parts: Iterable[str]) -> str:
    """Return a whole document, which may load nothing from elsewhere and run no script."""
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    lines = [
        "<!DOCTYPE html>",
        '<html lang="en">',
        '<head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        f"<title>{html.escape(title)}</title><style>{style}</style></head>",
        f"<body><h1>{_html(title)}</h1>",
        *parts,
        "</body></html>",
    ]
    return "\n".join(lines)
