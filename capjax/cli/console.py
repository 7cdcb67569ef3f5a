"""What the command says: reports on standard output, and each warning once on standard error."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TextIO

from capjax.errors import CapjaxWarning

if TYPE_CHECKING:
    from capjax.inference.summary import Summary

_OPTIONS = (
    "sep|decimal|encoding|sheet|header_row|skip_rows|names|missing|text|varying|subset|offset|"
    "weights|weight_type|penalty|method|start|formulas|links|devices|batch_size|criterion|kind|"
    "exposure|columns|fixed|max_count|censored_at|checkpoint|lists|heterogeneity"
)


def as_flags(message: str) -> str:
    """A message of the library, with its keyword arguments spelled as the command's options.

    >>> as_flags('Pass weight_type="prior" or `subset=`.')
    'Pass --weight-type prior or --subset.'
    """

    def flag(match: re.Match[str]) -> str:
        name = "--" + (match[1] or match[2]).replace("_", "-")
        value = match[4]
        return name if value is None else f"{name} {value if value.isalnum() else repr(value)}"

    message = re.sub(rf'`({_OPTIONS})=?`|\b({_OPTIONS})=(["\'])(.*?)\3', flag, message)
    message = re.sub(r"columns=\{'(\w+)': \.\.\.\}", r"--columns \1=COLUMN", message)
    message = re.sub(r"\bcensored_at=(\d+)", r"--censored-at \1", message)
    message = re.sub(r"\bmax_count=(\d+)", r"--max-count \1", message)
    message = re.sub(r'popsize\.interval\("(\w+)"\)', r"--interval \1", message)
    message = message.replace('cj.compare(formula, data, "broad")', "--family broad")
    message = message.replace("cj.capture_histories", "--id and --occasion")
    message = message.replace("cj.compare_lists", "a search")
    message = message.replace('interval("bca")', "--interval bca").replace("`order=`", "--lists")
    message = message.replace("strata()", "--strata")
    message = message.replace("influence()", "--plot dfpopsize=FILE")
    message = re.sub(r", as with data\[.*?\.lower\(\)", " in the file", message)
    return message.replace("bootstrap()", "--bootstrap").replace("`by`", "--strata")


def _gist(message: str) -> str:
    """What a warning shares with the note that repeats it in a report."""
    return "Interrupted" if message.startswith("Interrupted") else message[-50:]


class Console:
    """Holds each warning until it is known whether a report repeats it."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        """All that were raised, without repeats."""
        self._pending: list[str] = []
        self._noted: set[str] = set()

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Catch the warnings of a block, and show at its end those that are still unsaid."""
        with warnings.catch_warnings():
            warnings.simplefilter("always", CapjaxWarning)
            warnings.showwarning = self._collect
            try:
                yield
            finally:
                self.flush()

    def _collect(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := as_flags(str(message))) not in self.warnings:
            self.warnings.append(text)
            self._pending.append(text)

    def flush(self) -> None:
        """Show the warnings that no printed report has held."""
        for text in self._pending:
            if _gist(text) not in self._noted:
                self.say(f"warning: {text}")
        self._pending.clear()

    def report(self, summary: "Summary") -> None:
        """Print a summary, less the notes that an earlier one had."""
        notes = [n for n in map(as_flags, summary.notes) if _gist(n) not in self._noted]
        self._noted.update(map(_gist, notes))
        self.flush()
        self.print(f"{replace(summary, notes=notes)}\n")

    def print(self, text: str) -> None:
        """Write to standard output."""
        _write(text, sys.stdout)

    def say(self, message: str) -> None:
        """Write one line to standard error. Characters that would steer a terminal are escaped."""
        line = re.sub(r"\s*\n\s*", " ", as_flags(message))
        printable = "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
        _write(f"capjax: {printable}", sys.stderr)


def _write(text: str, stream: TextIO) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
