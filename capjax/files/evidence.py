"""Whether a row holds column names or data, judged by its likeness to the rows below it."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Literal

from capjax.tables.text import is_blank, is_number, is_placeholder, top_class

Verdict = Literal["names", "data", "doubtful"]
_Sign = Literal["name", "data", "odd", "none"]

_USUAL_NAME = re.compile(
    r"\b(id|names?|tag|ring|band|unit|code|key|label|person|individual|animal|subject|patient|case"
    r"|species|site|source|list|date|sex)\b",
    re.IGNORECASE,
)


def judge(row: Sequence[str], below: Sequence[Sequence[str]]) -> Verdict:
    """What the row seems to be. Rows that equal it may be repeated names, and are passed over."""
    others = [cells for cells in below if list(cells) != list(row)]
    if not others:
        return "names"
    signs = Counter(
        _sign(cell, [cells[j] for cells in others if j < len(cells) and not is_blank(cells[j])])
        for j, cell in enumerate(row)
        if not is_blank(cell)
    )
    if signs["name"]:
        return "names" if signs["name"] >= signs["data"] or _has_series(row) else "doubtful"
    if any(_USUAL_NAME.search(cell.replace("_", " ")) for cell in row) and not signs["data"]:
        return "names"
    if signs["data"] or len(others) < len(below):
        return "data"
    return "names" if signs["odd"] else "doubtful"


def _sign(cell: str, column: list[str]) -> _Sign:
    if not column:
        return "none"
    if 2 * sum(map(is_number, column)) >= len(column):
        if is_number(cell):
            return "data"
        return "none" if is_placeholder(cell) or top_class(cell) else "name"
    if cell in column:
        return "data"
    if not _has_digit(cell) and sum(map(_has_digit, column)) > 0.9 * len(column):
        return "none" if is_placeholder(cell) else "name"
    if _has_digit(cell) and any(_are_alike(cell, other) for other in column):
        return "data"
    for trait in (len, str.isupper, str.istitle):
        shared = set(map(trait, column))
        if len(column) >= 10 and len(shared) == 1 and trait(cell) not in shared:
            return "odd"
    # A level would come again where nearly every other value does.
    singles = sum(n == 1 for n in Counter(column).values())
    return "odd" if singles <= 0.01 * len(column) else "none"


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _are_alike(cell: str, other: str) -> bool:
    """Whether two codes have one form: "P7" and "P12", or "AB12" and "XY34", but not "t1", "a1"."""
    if re.sub(r"\d+", "9", cell) == re.sub(r"\d+", "9", other):
        return True
    if len(cell) != len(other) or sum(map(str.isdigit, cell)) < 2:
        return False
    if all(re.fullmatch("[0-9a-f-]{6,}|[0-9A-Z-]{6,}", text) for text in (cell, other)):
        return True  # Random keys mix their digits and letters.
    pairs = zip(cell, other, strict=True)
    return all(a.isdigit() == b.isdigit() and a.isupper() == b.isupper() for a, b in pairs)


def _has_series(row: Sequence[str]) -> bool:
    """Whether the row holds rising numbers, such as years that name columns."""
    numbers = [int(cell) for cell in row if cell.isdecimal() and len(cell) < 10]
    return len(numbers) > 1 and numbers == sorted(set(numbers))
