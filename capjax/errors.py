"""The exception and the warnings that capjax raises, and the checks that many modules share."""

import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE = os.path.dirname(__file__) + os.sep


class InputError(ValueError):
    """Something in the data or the arguments cannot be used. The message gives the remedy."""


class CapjaxWarning(UserWarning):
    """The base of capjax's warnings, so that one filter can address them all."""


class ConvergenceWarning(CapjaxWarning):
    """A fit or a bootstrap stopped short of a verified maximum."""


class BoundaryWarning(CapjaxWarning):
    """The likelihood is highest at the edge of the parameter space."""


class DataWarning(CapjaxWarning):
    """The input was usable, but rows were dropped or something in it is doubtful."""


Withheld = list[tuple[str, type[Warning], str]]  # The arguments of each call of `warn`.
_WITHHELD: ContextVar[Withheld | None] = ContextVar("withheld", default=None)


@contextmanager
def withholding_warnings() -> Iterator[Withheld]:
    """Collect this thread's own warnings. `catch_warnings` would swallow those of all threads."""
    withheld: Withheld = []
    token = _WITHHELD.set(withheld)
    try:
        yield withheld
    finally:
        _WITHHELD.reset(token)


def warn(message: str, category: type[Warning] = DataWarning, *, cells: str = "") -> None:
    """Warn, pointing at the user's line however deep inside capjax the cause was found.

    `cells` is a further sentence that quotes the data. It may name a person, so no report holds it.
    """
    if (withheld := _WITHHELD.get()) is not None:
        withheld.append((message, category, cells))
        return
    warning = category(f"{message} {cells}".strip())
    warning.public = message  # type: ignore[attr-defined]
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") in ("contextlib", "functools")
    ):
        frame = frame.f_back
        level = level + 1
    warnings.warn(warning, stacklevel=level)


def warn_of(sentences: Iterable[str]) -> tuple[str, ...]:
    """Warn with each sentence, and give them back for a result to keep."""
    kept = tuple(sentences)
    for sentence in kept:
        warn(sentence)
    return kept


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items with commas, and count the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the nearest of the known names, or else lists them all."""
    by_folded = {str(option).casefold(): str(option) for option in known}
    typed = str(name).casefold()
    close = difflib.get_close_matches(typed, by_folded, n=10)
    likeness = {option: difflib.SequenceMatcher(None, option, typed).ratio() for option in close}
    nearest = [by_folded[o] for o in by_folded if close and likeness.get(o) == likeness[close[0]]]
    if nearest:
        return f"Did you mean {' or '.join(map(repr, nearest))}?"
    return f"Choose from {listing(map(repr, by_folded.values()), 30)}."


def choose(what: str, name: object, known: Iterable[str]) -> str:
    """Return the member of `known` that `name` spells, in any letter case."""
    by_folded = {option.casefold(): option for option in known}
    if isinstance(name, str) and name.casefold() in by_folded:
        return by_folded[name.casefold()]
    raise InputError(f"Unknown {what} {name!r}. {suggestion(name, by_folded.values())}")


def whole_number(what: str, value: object, low: int = 1, high: int | None = None) -> int:
    """Return `value` as an int, or refuse it if it is no whole number within the limits."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0:
        number = int(value)  # type: ignore[call-overload]
        if number >= low and (high is None or number <= high):
            return number
    limits = f"of at least {low:,}" if high is None else f"from {low:,} to {high:,}"
    raise InputError(f"{what} must be a whole number {limits}, not {value!r}.")
