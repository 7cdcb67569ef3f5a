"""A summary's tables and notes, and the way its numbers are written."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from capjax.report.markup import HTML, LATEX, MARKDOWN, TEXT, Language


@dataclass(frozen=True)
class Table:
    """Rows of text under a heading. The first column holds labels."""

    heading: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None = None

    @classmethod
    def of_facts(cls, heading: str, facts: Mapping[str, object]) -> "Table":
        """Make a table with one labelled value on each line."""
        return cls(heading, [(label, str(value)) for label, value in facts.items()])

    @classmethod
    def of_frame(cls, heading: str, frame: pd.DataFrame) -> "Table":
        """Make a table from a frame of texts or numbers, with the index as its labels."""
        rows = [
            (str(label), *(number(v) if isinstance(v, float) else str(v) for v in values))
            for label, *values in frame.itertuples()
        ]
        return cls(heading, rows, ("", *map(str, frame.columns)))


@dataclass(frozen=True, repr=False)
class Summary:
    """A report. Print it, display it in a notebook, or take it in the language of your paper.

    Names and levels from the data are escaped in each, so they appear as they are written.

    Attributes:
        title: The heading of the report.
        notes: What qualifies the numbers, each with its next step.
    """

    title: str
    tables: Sequence[Table]
    notes: Sequence[str] = ()

    def as_text(self) -> str:
        """Return the report as plain text."""
        return "\n\n".join(self._parts(TEXT))

    def as_html(self) -> str:
        """Return the report as an HTML fragment."""
        return f"<div>{''.join(self._parts(HTML))}</div>"

    def as_markdown(self) -> str:
        """Return the report as Markdown, with the pipe tables of GitHub, pandoc and Quarto."""
        return "\n\n".join(self._parts(MARKDOWN))

    def as_latex(self) -> str:
        """Return the report as a LaTeX fragment, which needs the packages booktabs and graphicx.

        Scripts other than Latin need LuaLaTeX or XeLaTeX, and a font that has them.
        """
        return "\n\n".join(self._parts(LATEX))

    def _parts(self, language: Language) -> Iterator[str]:
        escaped = language.escaped
        yield language.title(escaped(self.title))
        for table in self.tables:
            if table.header or table.rows:
                heading = table.heading and language.heading(escaped(table.heading))
                yield heading + language.table(table.header, table.rows)
        yield from (language.note(escaped(note)) for note in self.notes)

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def number(value: float) -> str:
    """Write a number with four decimals, or four significant digits if it is tiny or huge."""
    if math.isnan(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e7 else f"{value:.3e}"


def amount(value: float) -> str:
    """Write a population size or a likelihood with two decimals, and separate the thousands."""
    if math.isnan(value):
        return "not available"
    if math.isinf(value):
        return "infinite" if value > 0 else "minus infinity"
    return f"{value:,.2f}" if abs(value) < 1e15 else f"{value:.3e}"


def span(interval: tuple[float, float]) -> str:
    """Write the limits of an interval as amounts."""
    if all(map(math.isnan, interval)):
        return amount(math.nan)
    return f"{amount(interval[0])} to {amount(interval[1])}"


def p_value(value: float) -> str:
    """Write a p-value to four decimals."""
    return "-" if math.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"
