"""Delimited text, split into rows and cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator

import pandas as pd

from capjax.errors import InputError, listing, warn
from capjax.files.headers import LEADING_ROWS
from capjax.tables.text import is_number, tidy

_SEPARATORS = "\t;|,"  # In order of preference: a comma has the most other uses.


class DelimitedText:
    """The rows of UTF-8 text, numbered from one as a spreadsheet would show them."""

    def __init__(self, content: bytes, sep: str | None) -> None:
        declared = re.match(rb'"?sep=([ -~\t])"?[ ,;\t]*(?=\n)', content)
        if declared:
            content = content[declared.end() :]
            sep = sep or declared[1].decode()
        if content.lstrip(b"\n").startswith(b"```"):
            content = re.sub(rb"(?m)^```.*$", b"", content)
        self._content = content
        self.sep = sep or self._likeliest_separator()
        self.leading = self._leading(self.sep)
        """The tidy cells of the first rows that are not empty."""

    def _records(self, sep: str) -> Iterator[tuple[int, list[str], int]]:
        """The number, the cells and the last line of each row."""
        lines = io.TextIOWrapper(io.BytesIO(self._content), encoding="utf-8", newline="")
        reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
        number = 0
        try:
            for number, cells in enumerate(reader, 1):
                yield number, cells, reader.line_num
        except csv.Error as error:
            raise _open_quote(number + 1) from error

    def _leading(self, sep: str) -> dict[int, list[str]]:
        rows = ((number, list(map(tidy, cells))) for number, cells, _ in self._records(sep))
        return dict(itertools.islice((row for row in rows if any(row[1])), LEADING_ROWS))

    def _likeliest_separator(self) -> str:
        """The one that splits the most rows, and the most of them into as many cells."""
        lines = [line for line in self._content[: 1 << 20].splitlines()[:200] if line.strip()]
        unquoted = [re.sub(rb'"[^"]*"', b"_", line) for line in lines]

        def support(sep: str) -> int:
            counts = Counter(n for line in unquoted if (n := line.count(sep.encode())))
            return counts.total() + max(counts.values(), default=0)

        best = max(_SEPARATORS, key=support)
        if support(best) > len(lines) or (unquoted and best.encode() in unquoted[-1]):
            return best
        widths = {len(line.split()) for line in unquoted[len(lines) // 2 :]}
        last = lines[-1].decode(errors="ignore").split() if lines else []
        if len(widths) == 1 and len(last) > 1 and any(map(is_number, last)):
            return " "
        return best if support(best) else ","

    def has_row_names(self, header: int) -> bool:
        """Whether each row begins with a quoted label that has no column name, as R writes it."""
        below = [cells for number, cells in self.leading.items() if number > header]
        widths, labels = {len(cells) for cells in below}, {cells[0] for cells in below}
        return (
            widths == {len(self.leading[header]) + 1}
            and len(labels) == len(below)
            and any(cells[-1] for cells in below)
            and self._below(header).startswith(b'"')
        )

    def body(
        self, after: int, width: int, *, skip: Collection[int], plain: Collection[int], decimal: str
    ) -> pd.DataFrame:
        """The rows below row `after`, as text, except that `plain` columns may come as numbers."""
        content = self._below(after)
        lines = content.count(b"\n") + (not content.endswith(b"\n"))
        options = {
            "sep": self.sep,
            "decimal": "." if decimal == self.sep else decimal,
            "dtype": {j: object for j in range(width) if j not in plain},
            "keep_default_na": False,
            "na_values": [""],
            "skip_blank_lines": False,
            "skipinitialspace": True,
            "low_memory": False,
            "usecols": range(width),  # So that empty cells past the last name are let through.
        }
        names = self.sep.join(map(str, range(width))).encode()
        try:
            lines_read = io.BytesIO(names + b"\n" + content)
            frame = pd.read_csv(
                lines_read, names=range(width), header=0, index_col=False, **options
            )
        except pd.errors.ParserError as error:
            row = re.search(r"row (\d+)", str(error))
            raise _open_quote(after + (int(row[1]) if row else 1)) from error
        if len(frame) != lines or not self._is_regular(content, width):
            self._check_widths(after, width, skip)
        return frame.set_axis(pd.RangeIndex(after + 1, after + 1 + len(frame)))

    def _below(self, row: int) -> bytes:
        line = next((line for n, _, line in self._records(self.sep) if n == row), 0) if row else 0
        return b"".join(self._content.split(b"\n", line)[line:])

    def _is_regular(self, content: bytes, width: int) -> bool:
        """A quick proof that each line has `width` cells, to spare most files a second pass."""
        if self.sep == " ":
            return False
        sep = self.sep.encode()
        skeleton = content.translate(None, bytes(set(range(256)) - set(sep + b'\n"')))
        skeleton = skeleton.replace(b'""', b"").rstrip(b"\n") + b"\n"
        return not skeleton.replace(b"\n", b"\n\n").replace(sep * (width - 1) + b"\n\n", b"")

    def _check_widths(self, after: int, width: int, skip: Collection[int]) -> None:
        short, merged = [], []
        for number, cells, _ in self._records(self.sep):
            if number <= after or number in skip:
                continue
            if any(map(tidy, cells[width:])):
                raise InputError(
                    f"Row {number:,} has {len(cells)} cells, but the table has {width} "
                    f"column{'s' * (width > 1)}. Put quotes around a value that holds "
                    f"{self.sep!r}, or name the separator with `sep=`, or leave the row out with "
                    "`skip_rows=`."
                )
            if len(cells) < width and sum(map(bool, cells)) > 1:
                short.append(number)
            if any("\n" in cell and cell.count(self.sep) >= width - 1 for cell in cells):
                merged.append(number)
        if short:
            warn(
                f"Row {listing(short)} has fewer than {width} cells. The last ones were taken as "
                "missing; if another was lost, values are in the wrong columns."
            )
        if merged:
            warn(
                f"In row {listing(merged)}, a quoted cell holds what look like further rows. "
                "Check for a stray quotation mark."
            )


def _open_quote(row: int) -> InputError:
    return InputError(f"A quotation mark in row {row:,} is never closed. Close it or remove it.")
