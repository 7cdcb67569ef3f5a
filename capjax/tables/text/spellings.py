"""Texts that are one level, typed in several ways."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np

from capjax.tables.text import dates
from capjax.tables.text.cells import tidy

_IDLE = re.compile(r"(?<!\d) | (?!\d)|(?<=[^\W\d])\.$")  # But the space of "1 23" has a meaning.
_CAPITAL_INSIDE = re.compile(r"[a-z][A-Z]")
_PADDED = re.compile(r"^(\D*)0+(?=\d+$)")
_SHORT_WORDS = ("no", "ja", "si", "sí")


def folded(text: str) -> str:
    """Return a text without its case, its spacing and a final full stop."""
    return _unspaced(text).casefold()


def _unspaced(text: str) -> str:
    if text.isascii() and text.isalnum():
        return text
    return _IDLE.sub("", " ".join(unicodedata.normalize("NFKC", tidy(text)).split()))


def unpadded(text: str) -> str:
    """Return a code without the zeros that pad its number.

    >>> unpadded("007"), unpadded("P-010"), unpadded("3.01")
    ('7', 'P-10', '3.01')
    """
    match = _PADDED.match(text)
    return match[1] + text[match.end() :] if match and not text.startswith(".") else text


def case_matters(texts: Collection[str]) -> bool:
    """Say whether many texts have a capital after a small letter, as generated keys do."""
    first, last = min(map(str.lower, texts)), max(map(str.lower, texts))
    # A prefix that all share, as in caseID7, says nothing.
    shared = next((j for j, c in enumerate(first) if last[j : j + 1] != c), 0)
    mixed = sum(_CAPITAL_INSIDE.search(text, shared) is not None for text in texts)
    return mixed >= max(2, len(texts) / 10)


def _level_keys(texts: Sequence[str]) -> list[str]:
    """Return equal keys for the spellings of one level. In AA, Aa and aa, case has a meaning."""
    if (times := dates.agreed_ranks(dates.readings(texts))) is not None:
        return list(map(str, times))
    unspaced = list(map(_unspaced, texts))
    lower = [text.casefold() for text in unspaced]
    if len(set(lower)) == len(set(unspaced)) or case_matters(unspaced):
        return unspaced
    return [
        own if sum(map(str.isalpha, own)) <= 2 and key not in _SHORT_WORDS else key
        for own, key in zip(unspaced, lower, strict=True)
    ]


def as_levels(texts: Sequence[str], counts: Sequence[int]) -> tuple[list[str], np.ndarray]:
    """Return the levels that these distinct texts spell, and the position of each text's level.

    A level takes its commonest spelling, and the levels are in the order of their code points.

    >>> as_levels(["male", "Male ", "female"], [5, 1, 4])
    (['female', 'male'], array([1, 1, 0]))
    """
    texts = [text if (trimmed := tidy(text)) == text else trimmed for text in texts]
    keys = _level_keys(texts)
    usual = {key: text for _, text, key in sorted(zip(counts, texts, keys, strict=True))}
    order = sorted(usual, key=usual.__getitem__)
    position = {key: j for j, key in enumerate(order)}
    return [usual[key] for key in order], np.array([position[key] for key in keys], dtype=np.intp)


def respelled(texts: Iterable[object], levels: Collection[object]) -> list[object]:
    """Return the texts, with each that is just another spelling of one level spelled as that is."""
    texts, known = list(texts), set(levels)
    strange = [text for text in dict.fromkeys(texts) if isinstance(text, str) and text not in known]
    if not strange:
        return texts
    words = [level for level in levels if isinstance(level, str)]
    keys = _level_keys([*words, *strange])
    twins: dict[object, list[str]] = {}
    for level, key in zip(words, keys, strict=False):
        twins.setdefault(key, []).append(level)
    found = (twins.get(key, []) for key in keys[len(words) :])
    meant = {text: own[0] for text, own in zip(strange, found, strict=True) if len(own) == 1}
    return [meant.get(text, text) if isinstance(text, str) else text for text in texts]


def look_alikes(levels: Iterable[object], key: Callable[[str], str]) -> list[str]:
    """Name each group of levels that have one key."""
    spellings: dict[str, list[object]] = {}
    for level in levels:
        spellings.setdefault(key(str(level)), []).append(level)
    return [" and ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]


def naturally(value: object) -> list[str | int]:
    """Return a key that sorts without regard to case, and puts "t2" before "t10"."""
    parts = re.split(r"(\d{1,99})", str(value).casefold())
    return [int(part) if j % 2 else part for j, part in enumerate(parts)]
