"""The command's output: reports on standard output, and each warning once on standard error."""

import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TextIO

from capjax.errors import CapjaxWarning
from capjax.report.markup import printable

if TYPE_CHECKING:
    from capjax.report.summary import Summary


class ShownNotes:
    """The notes that a reader has seen. A text is a repeat only if one of them holds all of it."""

    def __init__(self) -> None:
        self.notes: list[str] = []

    def not_shown(self, texts: Iterable[str]) -> list[str]:
        """Return the texts that repeat no note."""
        return [text for text in texts if not any(text in note for note in self.notes)]

    def add(self, summary: "Summary") -> "Summary":
        """Record a summary's notes, and return it without those that were shown before."""
        fresh = self.not_shown(summary.notes)
        self.notes += fresh
        return replace(summary, notes=fresh)


class Console:
    """Holds each warning until it is known whether a report repeats it."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        """The warnings that were raised, without repeats."""
        self._public: dict[str, str] = {}
        self._n_flushed = 0
        self._shown = ShownNotes()

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Catch the warnings of a block, and show at its end those that no report has held."""
        with warnings.catch_warnings():
            warnings.simplefilter("always", CapjaxWarning)
            warnings.showwarning = self._collect
            try:
                yield
            finally:
                self.flush()

    def _collect(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in self.warnings:
            self.warnings.append(str(message))
            self._public[str(message)] = getattr(message, "public", str(message))

    @property
    def public_warnings(self) -> list[str]:
        """Return the warnings without the cells that they quote, which may name people."""
        return list(dict.fromkeys(self._public.get(text, text) for text in self.warnings))

    def restate(self, replacements: Mapping[str, str]) -> None:
        """Put other texts in the place of some warnings."""
        self.warnings = [replacements.get(text, text) for text in self.warnings]

    def flush(self) -> None:
        """Show the warnings that no printed report has held."""
        for text in self._shown.not_shown(self.warnings[self._n_flushed :]):
            self.say(f"warning: {text}")
        self._n_flushed = len(self.warnings)

    def report(self, summaries: Iterable["Summary"]) -> None:
        """Print summaries, after the warnings that none of them holds."""
        fresh = list(map(self._shown.add, summaries))
        self.flush()
        for summary in fresh:
            self.print(f"{summary}\n")

    def print(self, text: str) -> None:
        """Write to standard output."""
        _write(text, sys.stdout)

    def say(self, message: str) -> None:
        """Write one line to standard error. Characters that would steer a terminal are escaped."""
        line = re.sub(r"\s*\n\s*", " ", message)
        _write(f"capjax: {printable(line)}", sys.stderr)


def _write(text: str, stream: TextIO) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
