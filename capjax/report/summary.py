"""A summary's tables and notes, and the way its numbers are written."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from capjax.report.markup import HTML, LATEX, MARKDOWN, TEXT, Language

_LEVEL = re.compile(r"\[.*?\](?=:|$)", re.DOTALL)  # As in district[T.Leeds]:year, or b[12].
_LONGEST_TERM = 20
_SHOWN_OF_A_TERM = 5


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

    def abridged(self, whole: str) -> "Table":
        """Keep only the first coefficients of each long term. `whole` says where the rest are."""
        terms = [_LEVEL.sub("[...]", row[0]) for row in self.rows]
        lengths, seen = Counter(terms), Counter[str]()
        rows = []
        for term, row in zip(terms, self.rows, strict=True):
            seen[term] += 1
            if lengths[term] <= _LONGEST_TERM or seen[term] <= _SHOWN_OF_A_TERM:
                rows.append(row)
            elif seen[term] == _SHOWN_OF_A_TERM + 1:
                more = lengths[term] - _SHOWN_OF_A_TERM
                rows.append((f"{term}: {more:,} more", *[""] * (len(row) - 1)))
        if len(rows) == len(self.rows):
            return self
        return Table(f"{self.heading}, abridged from {whole}", rows, self.header)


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


def span(interval: tuple[float, float], write: Callable[[float], str] = amount) -> str:
    """Write the limits of an interval."""
    if all(map(math.isnan, interval)):
        return write(math.nan)
    return f"{write(interval[0])} to {write(interval[1])}"


def p_value(value: float) -> str:
    """Write a p-value to four decimals."""
    return "-" if math.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"
