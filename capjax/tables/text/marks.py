"""The texts in a column that mark a missing value, judged beside its other texts."""

import itertools
import re
from collections.abc import Collection, Iterable

from capjax.tables.text.cells import MISSING, Label, is_number, is_placeholder, tidy, top_class

_NO_ANSWER = (
    r"n[./]a\.?|d/?k|(?:do|does|did) ?n[o'\N{RIGHT SINGLE QUOTATION MARK}]?t (?:know|answer|say)"
    r"|no(?:n-?| )(?:answer|response|reply|data|information)|unanswered"
    r"|not (?:stated|answered|asked|ascertained|available|given|known|provided|recorded|reported)"
    r"|(?:prefers?|preferred|rather) not to (?:say|answer)|missing (?:data|value)"
    r"|(?:refused|declined) to (?:say|answer|state)|\?+|keine angabe|wei(?:ß|ss) nicht"
)
# These may be what became of a claim, of a person or of a number, as the other levels show.
_OUTCOME = r"refused|refusal|declined|missing"
_OTHER_OUTCOME = re.compile(
    r"\b(?:accepted|granted|approved|allowed|agreed|consented|completed|interview(?:ed)?|found"
    r"|present|dead|alive|killed|wounded|detained|disappeared|increased)\b",
    re.IGNORECASE,
)
_WORDS = rf"(?:{_NO_ANSWER}|{_OUTCOME})"
# A label may begin with its code, and may join several reasons.
_LABEL = r"(?:[(\[]?-?\d+[.:)\]]? *[-=]? *)?[(\[<]?(?:{})[.)\]>]?"
_CERTAIN = re.compile(
    _LABEL.format(rf"{_NO_ANSWER}|{_WORDS}(?:(?: ?[/,;] ?| or )(?:{_WORDS}|na))+"), re.IGNORECASE
)
_DOUBTFUL = re.compile(_LABEL.format(_OUTCOME), re.IGNORECASE)
_DENIAL = re.compile(r"(?:un|non?[- ]?|not )([a-z]{4,})", re.IGNORECASE)
_DASH = re.compile(r"[-._\N{EN DASH}\N{EM DASH}]+")
_LONG_CODE = re.compile(r"(?:-9+|-?99+)[89](?:\.0+)?")
_SHORT_CODE = re.compile(r"(?:-[1-9]|-?(?:9+[6-9]|88+|77+))(?:\.0+)?")
_PLAINLY_VALUE = re.compile(r"[A-Za-z]-?\d|\d[.,]0*[1-9]")  # Most columns of many texts are such.
_REGIONS = {"APAC", "EMEA"}


def may_be_mark(text: str) -> bool:
    """Say whether a tidy text that is no number would mark a gap in some column of words."""
    patterns = _CERTAIN, _DOUBTFUL, _DASH
    return text in MISSING or text == "na" or any(one.fullmatch(text) for one in patterns)


def marks_among(texts: Iterable[str]) -> list[str]:
    """Return those of a column's distinct texts that mark a gap. A `Label` never does.

    "none" is a level, and so is "unknown" unless it is among numbers.

    >>> marks_among(["north", "south", "?", "-99", "Refused", "none", "unknown"])
    ['?', '-99', 'Refused']
    >>> marks_among(["+", "-", "?"]), marks_among(["NA", "ZA"]), marks_among(["1", "2", "unknown"])
    (['?'], [], ['unknown'])
    """
    texts = list(texts)
    suspects = {
        text: tidy(text)
        for text in itertools.filterfalse(_PLAINLY_VALUE.search, texts)
        if not isinstance(text, Label) and _is_suspect(tidy(text))
    }
    others = [tidy(text) for text in texts if text not in suspects] if suspects else []
    return [text for text, cell in suspects.items() if _is_mark(cell, others)]


def _is_suspect(cell: str) -> bool:
    if cell[-1:].isdigit():
        return _SHORT_CODE.fullmatch(cell) is not None
    return may_be_mark(cell) or (is_placeholder(cell) and cell.casefold() != "none")


def _is_mark(cell: str, others: Collection[str]) -> bool:
    if cell in ("NA", "na", "DK", "dk"):
        return not _are_codes_like(cell, others)
    if cell in MISSING or _CERTAIN.fullmatch(cell):
        return not _is_opposed(cell, others)
    if _LONG_CODE.fullmatch(cell) or cell.startswith("#"):  # Among numbers, #DIV/0! is a slip.
        return bool(others) and not any(map(is_number, others))
    if _SHORT_CODE.fullmatch(cell):
        return bool(others) and not any(
            re.search(r"\d", other) or is_number(other) for other in others
        )
    numbers = sum(map(is_number, others))
    if numbers and 2 * (numbers + any(map(top_class, others))) > len(others):
        return True
    if len(others) < 2:  # It is the opposite of the only other level, as "-" is of "x".
        return False
    if _DASH.fullmatch(cell):
        return not any(re.fullmatch(r"\W+|1\+", other) for other in others)
    return bool(_DOUBTFUL.fullmatch(cell)) and not any(map(_OTHER_OUTCOME.search, others))


def _are_codes_like(cell: str, others: Collection[str]) -> bool:
    """Say whether NA or DK is a place, as it is not beside YES and NO."""
    shape = "[A-Z]{2,5}" if cell.isupper() else "[a-z]{2}"
    telling = [other for other in others if other.upper() != "NO"]  # A country, or an answer.
    codes = [other for other in telling if re.fullmatch(shape, other)]
    has_place = any(len(code) == 2 or code in _REGIONS for code in codes)
    return not telling or (has_place and 2 * len(codes) >= len(telling))


def _is_opposed(cell: str, others: Collection[str]) -> bool:
    """Say whether a level denies what another affirms, as "no response" does "partial response"."""
    if not (denied := _DENIAL.fullmatch(cell)):
        return False
    affirmed = re.compile(rf"\b{denied[1]}$", re.IGNORECASE)
    return any(map(affirmed.search, others))
