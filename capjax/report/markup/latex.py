"""LaTeX that needs only the packages booktabs and graphicx."""

import math
import re
from collections.abc import Iterable, Sequence

from capjax.report.markup.text import Row, column_widths, printable

_ESCAPES = str.maketrans(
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


def escaped(text: str) -> str:
    """Text that is typeset as written. Scripts other than Latin need LuaLaTeX or XeLaTeX."""
    return _LIGATURE.sub(r"\1{}", printable(text).translate(_ESCAPES))


def table(heading: str, header: Row | None, rows: Sequence[Row]) -> str:
    """Long texts are wrapped, and a table that is still wider than the line is scaled down."""
    if not (header or rows):
        return ""
    widths = column_widths([header, *rows] if header else rows)
    columns = ["l", *("r" if header else "l") * (len(widths) - 1)]
    texts, room = (0, _WIDEST_LABEL) if header else (len(widths) - 1, _WIDEST_FACT)
    is_wrapped = widths[texts] > room
    if is_wrapped:
        columns[texts] = f"p{{{room / 2:g}em}}"

    def line(row: Row) -> str:
        cells = [_NEGATIVE.sub("$-$", escaped(cell)) for cell in row]
        if is_wrapped:
            cells[texts] = rf"\raggedright {cells[texts]}"
        return " & ".join(cells) + (r" \tabularnewline" if is_wrapped else r" \\")

    top = [_SHRINK, rf"\begin{{tabular}}{{@{{}}{''.join(columns)}@{{}}}}", r"\toprule"]
    top += [line(header), r"\midrule"] if header else []
    step = math.ceil(_LINES_AT_ONCE / math.ceil(max(widths[texts], 1) / room))
    lines = [rf"\subsubsection*{{{escaped(heading)}}}"] if heading else []
    for first in range(0, max(len(rows), 1), step):
        body = map(line, rows[first : first + step])
        lines += [*top, *body, r"\bottomrule", r"\end{tabular}}\par\medskip"]
    return "\n".join(lines)


def report(title: str, tables: Iterable[str], notes: Iterable[str]) -> str:
    """An unnumbered subsection."""
    paragraphs = (rf"\noindent\emph{{Note:}} {escaped(note)}\par\smallskip" for note in notes)
    return "\n\n".join([rf"\subsection*{{{escaped(title)}}}", *tables, *paragraphs])


def document(title: str, parts: Iterable[str]) -> str:
    """A whole article, for pdfLaTeX, LuaLaTeX or XeLaTeX."""
    preamble = [
        r"\documentclass{article}",
        r"\usepackage[margin=1in]{geometry}",
        r"\usepackage{booktabs,graphicx}",
        r"\usepackage{iftex}",
        r"\ifPDFTeX\usepackage[T1]{fontenc}\fi",
        r"\begin{document}",
        r"\raggedright",
        rf"\section*{{{escaped(title)}}}",
    ]
    return "\n\n".join(["\n".join(preamble), *parts, r"\end{document}"])
