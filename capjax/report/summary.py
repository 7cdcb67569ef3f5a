"""A summary's tables and notes, and the way its numbers are written."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType

import pandas as pd

from capjax.report.markup import html, latex, markdown, text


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
        """Aligned columns."""
        return text.table(self.heading, self.header, self.rows)

    def html(self) -> str:
        """An HTML table."""
        return html.table(self.heading, self.header, self.rows)


@dataclass(frozen=True, repr=False)
class Summary:
    """A report. Print it, display it in a notebook, or take it in the language of your paper.

    Names and levels from the data are escaped in each, so they appear as they are written.

    Attributes:
        title: Its heading.
        notes: What qualifies the numbers, each with its next step.
    """

    title: str
    tables: Sequence[Table]
    notes: Sequence[str] = ()

    def as_text(self) -> str:
        """The report as plain text."""
        return self._in(text)

    def as_html(self) -> str:
        """The report as an HTML fragment."""
        return self._in(html)

    def as_markdown(self) -> str:
        """The report as Markdown, with the pipe tables of GitHub, pandoc and Quarto."""
        return self._in(markdown)

    def as_latex(self) -> str:
        """The report as a LaTeX fragment, which needs the packages booktabs and graphicx.

        Scripts other than Latin need LuaLaTeX or XeLaTeX, and a font that has them.
        """
        return self._in(latex)

    def _in(self, language: ModuleType) -> str:
        tables = (language.table(table.heading, table.header, table.rows) for table in self.tables)
        return language.report(self.title, tables, self.notes)

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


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
    if all(map(math.isnan, interval)):
        return amount(math.nan)
    return f"{amount(interval[0])} to {amount(interval[1])}"


def p_value(value: float) -> str:
    """A p-value to four decimals."""
    return "-" if math.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"
