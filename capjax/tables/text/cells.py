"""What a cell of text spells: a number, a top class, a label with a code, or no value."""

import math
import re
import unicodedata

MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"})
_MISSING_NUMBERS = frozenset({"na", "n.a.", "none", ".", "..", "-", "--", "\N{EN DASH}", "?"})
_UNSEEN = dict.fromkeys(map(ord, "\0\N{ZERO WIDTH SPACE}\N{WORD JOINER}\ufeff\N{SOFT HYPHEN}"))
_SPACES = dict.fromkeys(map(ord, "\xa0\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"), " ")
_SIGNS = {0x2212: "-", 0x2013: "-", 0x2019: "'"}
_NUMERALS = {
    decimal: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}([{group}' ])\d{{3}}(?:\1\d{{3}})*)(?:[{decimal}]\d*)?"
        rf"|[{decimal}]\d+)(?:e[-+]?\d+)?|[-+]?inf(?:inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for decimal, group in (".,", ",.")
}
_TOP_CLASS = re.compile(
    r"(?:>=|\N{GREATER-THAN OR EQUAL TO}|(?P<above>>))\s*(?P<after>\d+)"
    r"|(?P<before>\d+)\s*(?:\+|(?:or|and) (?:more|over|above))",
    re.IGNORECASE | re.ASCII,
)
_PLACEHOLDER = re.compile(
    r"[-.?_*/#\N{EN DASH}\N{EM DASH} ]+|[(\[<]?(?:n[./]a|n[./]d|none|null|missing|blank|unk|tb[cd]"
    r"|un(?:known|identified|marked|tagged|ringed|banded|readable)|illegible|anon(?:ymous)?|refused"
    r"|no[ _-]?(?:id|tag|ring|band|mark|name|data|answer)|don'?t know"
    r"|not[ _](?:known|available|applicable|recorded|given|stated))[.?)\]>]?|#[a-z/0]+[!?]",
    re.IGNORECASE,
)
TOTAL_WORDS = r"(grand |sub-? ?)?(tot(a|aa|á)l[est]?|(ins)?gesamt|summe|suma|razem|ogółem)"
"""A pattern for the name of a total, and below one for the words that may mean the same."""
WHOLE_WORDS = rf"({TOTAL_WORDS}|sum|all|overall|both|combined|ensemble)"
EXACT_DIGITS = 15  # Of a float, and so of a spreadsheet.
_COUNTING = "zero one two three four five six seven eight nine ten eleven twelve"
_NUMBER_WORDS = {word: n for n, word in enumerate(_COUNTING.split())} | {
    "never": 0,
    "none": 0,
    "once": 1,
    "twice": 2,
    "thrice": 3,
}
_OPEN_ENDED = re.compile(r"[+<>≤≥]|\b(or|and|than|least|most|over|under|plus)\b|^\d+\. \D")


def tidy(cell: str) -> str:
    """Remove what the eye cannot see: outer spaces, and other encodings of the same letter."""
    if cell.isascii():
        return cell.strip("\0 \t\n\r\f\v")
    return unicodedata.normalize("NFC", cell).translate(_UNSEEN | _SPACES).strip()


def quoted(name: str) -> str:
    """Spell a column's name as a formula or a condition must, in backticks if it needs them."""
    return name if name.isidentifier() else f"`{name}`"


def to_number(cell: str, decimal: str) -> float | None:
    """Return the number that a tidy cell spells with this decimal mark, if any.

    "3-" and "(3)" are none. They may be negative, but as often mean "3 or more" and "doubtful".

    >>> to_number("1.234,5", ","), to_number("1.234,5", "."), to_number("3-", ".")
    (1234.5, None, None)
    """
    if not cell.isascii():
        if any(unicodedata.category(c) == "No" for c in cell):  # NFKC would flatten an exponent.
            return None
        cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    match = _NUMERALS[decimal].fullmatch(cell)
    if match is None:
        return None
    return float((cell.replace(match[1], "") if match[1] else cell).replace(decimal, "."))


def is_number(cell: str) -> bool:
    """Say whether a tidy cell is a number with either decimal mark."""
    return any(to_number(cell, decimal) is not None for decimal in ".,")


def top_class(cell: str) -> int | None:
    """Return the least count of a class without an upper end, if a tidy cell names one.

    >>> [top_class(cell) for cell in ("25+", ">=25", ">24", "25 or more", "25")]
    [25, 25, 25, 25, None]
    """
    match = _TOP_CLASS.fullmatch(cell)
    return match and int(match["after"] or match["before"]) + bool(match["above"])


def is_blank(cell: str) -> bool:
    """Say whether a tidy cell stands for no value when it is among numbers."""
    return cell in MISSING or cell.casefold() in _MISSING_NUMBERS


def is_placeholder(cell: str) -> bool:
    """Say whether a tidy cell declares, in signs or in words, that there is no value."""
    return cell in MISSING or _PLACEHOLDER.fullmatch(cell) is not None


class Label(str):
    """A declared level. It carries its code, if any, through any selection, join or renaming."""

    code: float

    def __new__(cls, text: str, code: float = math.nan) -> "Label":
        label = super().__new__(cls, text)
        label.code = code
        return label


def spells(label: str, code: float) -> bool:
    """Say whether a label means no more than its code, as "Twice" and "2 visits" mean 2."""
    text = label.casefold()
    words = re.findall(r"-?\d+(?:\.\d+)?|[a-z]+", text)
    said = {_NUMBER_WORDS.get(word) if word.isalpha() else float(word) for word in words}
    return said - {None} == {code} and not _OPEN_ENDED.search(text)
