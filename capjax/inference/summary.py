"""A summary that renders as text in a terminal and as HTML in a notebook."""

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

_WIDTH = 88


@dataclass(frozen=True)
class Table:
    """Rows of text under a heading. The first column holds labels."""

    heading: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None = None

    @classmethod
    def of_facts(cls, heading: str, facts: Mapping[str, object]) -> "Table":
        """One labelled value on each line."""
        return cls(heading, [(label, str(value)) for label, value in facts.items()])

    @classmethod
    def of_frame(cls, heading: str, frame: pd.DataFrame) -> "Table":
        """A frame of texts or numbers, labelled by its index."""
        rows = [
            (str(label), *(number(v) if isinstance(v, float) else str(v) for v in values))
            for label, *values in frame.itertuples()
        ]
        return cls(heading, rows, ("", *map(str, frame.columns)))

    def text(self) -> str:
        """Aligned columns. Characters that would steer a terminal are escaped."""
        rows = [self.header, *self.rows] if self.header else self.rows
        cells = [[_printable(cell) for cell in row] for row in rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        align = str.rjust if self.header else str.ljust
        lines = [
            "  ".join(["", row[0].ljust(widths[0]), *map(align, row[1:], widths[1:])]).rstrip()
            for row in cells
        ]
        return "\n".join([_printable(self.heading), *lines] if self.heading else lines)

    def html(self) -> str:
        """A table in which every text is escaped."""
        side = "right" if self.header else "left"

        def line(row: Sequence[str], tag: str) -> str:
            cells = (
                f'<{tag} style="text-align:{side if i else "left"}">{_escaped(cell)}</{tag}>'
                for i, cell in enumerate(row)
            )
            return f"<tr>{''.join(cells)}</tr>"

        heading = f"<p><b>{_escaped(self.heading)}</b></p>" if self.heading else ""
        header = f"<thead>{line(self.header, 'th')}</thead>" if self.header else ""
        body = "".join(line(row, "td") for row in self.rows)
        return f"{heading}<table>{header}<tbody>{body}</tbody></table>"


@dataclass(frozen=True, repr=False)
class Summary:
    """A report. Print it, display it in a notebook, or take `as_text()` or `as_html()`."""

    title: str
    tables: Sequence[Table]
    notes: Sequence[str] = ()

    def as_text(self) -> str:
        """The report as plain text."""
        title = _printable(self.title)
        notes = [textwrap.fill(f"Note: {_printable(note)}", _WIDTH) for note in self.notes]
        tables = [table.text() for table in self.tables]
        return "\n\n".join([f"{title}\n{'=' * len(title)}", *tables, *notes])

    def as_html(self) -> str:
        """The report as an HTML fragment."""
        tables = "".join(table.html() for table in self.tables)
        notes = "".join(f"<p><i>Note:</i> {_escaped(note)}</p>" for note in self.notes)
        return f"<div><h4>{_escaped(self.title)}</h4>{tables}{notes}</div>"

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _escaped(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")  # Two dollars would start MathJax.


def number(value: float) -> str:
    """Four decimals, or four significant digits where that would hide them."""
    if math.isnan(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e7 else f"{value:.3e}"


def amount(value: float) -> str:
    """A population size or a likelihood: two decimals, with thousands separated."""
    if math.isnan(value):
        return "not available"
    if math.isinf(value):
        return "infinite" if value > 0 else "minus infinity"
    return f"{value:,.2f}" if abs(value) < 1e15 else f"{value:.3e}"


def span(interval: tuple[float, float]) -> str:
    """An interval of amounts."""
    return f"{amount(interval[0])} to {amount(interval[1])}"


def p_value(value: float) -> str:
    """A p-value to four decimals."""
    return "-" if math.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"
