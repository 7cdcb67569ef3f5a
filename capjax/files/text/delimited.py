"""Delimited text, split into rows and cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator

import pandas as pd

from capjax.errors import InputError, listing, warn
from capjax.files.headers import LEADING_ROWS, first_row
from capjax.files.limits import MOST_COLUMNS, check_cells, check_lines, check_width
from capjax.files.options import ReadOptions
from capjax.files.text.comments import as_names, mark_records, report_rows, split_comments
from capjax.remedies import setting
from capjax.tables.text import is_number, tidy

_SEPARATORS = "\t;|,"  # In order of preference: a comma has the most other uses.


class DelimitedText:
    """The rows of UTF-8 text, numbered from one as a spreadsheet would show them."""

    def __init__(self, content: bytes, options: ReadOptions) -> None:
        sep = options.sep
        check_lines(content)
        declared = re.match(rb'"?sep=([ -~\t])"?[ ,;\t]*(?=\n)', content)
        if declared:
            content = content[declared.end() :]
            sep = sep or declared[1].decode()
        if content.lstrip(b"\n").startswith(b"```"):
            content = re.sub(rb"(?m)^```.*$", b"", content)
        records = mark_records(content) if sep in (None, " ") else None
        self.is_mark = records is not None
        """Whether this is an input file of program MARK, which has no row of names."""
        self._content = records or content
        self.sep = " " if records else sep or ""
        self._read_comments(options)
        self.leading = self._leading()
        """The tidy cells of the first rows that are not empty."""

    def _read_comments(self, options: ReadOptions) -> None:
        """Empty the lines of comment, but keep one that holds the names. It also settles `sep`."""
        self._content, comments = split_comments(self._content)
        self.sep = self.sep or self._likeliest_separator(comments.values())
        comments = {n: line for n, line in comments.items() if n not in options.skip_rows}
        if not comments or not (rows := self._leading()):
            return
        width = Counter(map(len, rows.values())).most_common(1)[0][0]
        first, header = min(rows), options.header_row
        below = {n: line for n, line in comments.items() if n > first and n != header}
        report_rows(below, self.sep, width)
        lacks_names = len(rows[first]) == width and first_row(rows) != "names"
        if header is None and options.names is None and lacks_names:
            above = (n for n in comments if n < first)
            fitting = [n for n in above if len(as_names(comments[n], self.sep, width)) == width]
            header = max(fitting, key=lambda n: (":" not in comments[n], n), default=None)
        if header is not None and header in comments:
            names = io.StringIO()
            cells = as_names(comments[header], self.sep, width)
            csv.writer(names, delimiter=self.sep, lineterminator="").writerow(cells)
            lines = self._content.split(b"\n", header)
            lines[header - 1] = names.getvalue().encode()
            self._content = b"\n".join(lines)

    def _records(self, sep: str) -> Iterator[tuple[int, list[str], int]]:
        """The number, the cells and the last line of each row."""
        lines = io.TextIOWrapper(io.BytesIO(self._content), encoding="utf-8", newline="")
        reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
        number = 0
        try:
            for number, cells in enumerate(reader, 1):
                yield number, cells, reader.line_num
        except csv.Error as error:
            raise InputError(
                f"A cell in row {number + 1:,} is longer than {csv.field_size_limit():,} "
                "characters. Look for a quotation mark that is never closed, or check "
                f"{setting('sep')}."
            ) from error

    def _leading(self) -> dict[int, list[str]]:
        rows: dict[int, list[str]] = {}
        for number, cells, _ in self._records(self.sep):
            if not any(cells := list(map(tidy, cells))):
                continue
            filled = max(j for j, cell in enumerate(cells) if cell) + 1
            check_width(number, filled)
            rows[number] = cells[: filled if self.sep == " " else MOST_COLUMNS]
            if len(rows) == LEADING_ROWS:
                break
        return rows

    def _likeliest_separator(self, comments: Collection[str]) -> str:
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
        is_named = any(len(line.lstrip("#").split()) == len(last) for line in comments)
        if len(widths) == 1 and len(last) > 1 and (is_named or any(map(is_number, last))):
            return " "
        return best if support(best) else ","

    def body(
        self, after: int, width: int, *, skip: Collection[int], plain: Collection[int], decimal: str
    ) -> pd.DataFrame:
        """The rows below row `after`, as text, except that `plain` columns may come as numbers."""
        content = self._below(after)
        lines = content.count(b"\n") + (not content.endswith(b"\n"))
        is_regular = self._is_regular(content, width)
        if not is_regular:  # The parser pads every later row to the width of a wide one.
            check_cells(lines, max(width, self._widest(content)), len(content))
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
        if len(frame) != lines or not is_regular:
            self._check_widths(after, width, skip)
        return frame.set_axis(pd.RangeIndex(after + 1, after + 1 + len(frame)))

    def has_padded_number(self) -> bool:
        """Whether any cell is a number such as 007, whose zeros the fast parser would lose."""
        edge = re.escape(self.sep.encode()) + rb'\n" '
        return bool(re.search(rb"0(?<![^%b]0)\d+(?![^%b])" % (edge, edge), self._content))

    def quotes_first_cell(self, after: int) -> bool:
        """Whether the row below this one begins with a quotation mark."""
        return self._below(after).startswith(b'"')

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

    def _widest(self, content: bytes) -> int:
        """The most cells in a line."""
        sep = self.sep.encode()
        content = re.sub(rb"  +", b" ", content) if sep == b" " else content
        skeleton = content.translate(None, bytes(set(range(256)) - set(sep + b'\n"')))
        return 1 + max(map(len, re.sub(rb'"[^"]*"', b"", skeleton).split(b"\n")))

    def _check_widths(self, after: int, width: int, skip: Collection[int]) -> None:
        short, merged = [], []
        for number, cells, _ in self._records(self.sep):
            if number <= after or number in skip:
                continue
            if any(map(tidy, cells[width:])):
                raise InputError(
                    f"Row {number:,} has {len(cells)} cells, but the table has {width} "
                    f"column{'s' * (width > 1)}. Put quotes around a value that holds "
                    f"{self.sep!r}, or name the separator with {setting('sep')}, or leave the row "
                    f"out with {setting('skip_rows')}. If all rows begin with row names, give all "
                    f"the {setting('names')}."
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
