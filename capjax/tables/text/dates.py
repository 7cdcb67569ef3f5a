"""Dates that are held as text, put in the order of time.

A spelling such as 01/02/2024 has several readings. Whoever needs an order takes it only if all
the readings agree.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from dateutil import parser

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th|\.)?"
_TIME = r"(?:,?[ T]\d{1,2}:\d\d.*)?"
_YEAR = r"\d{4}|\d\d"
_NUMERIC = re.compile(rf"(\d{{1,2}})([-./]) ?(\d{{1,2}})\2 ?({_YEAR})({_TIME})")
_YEAR_FIRST = re.compile(rf"(\d{{4}})([-./])(\d{{1,2}})\2(\d{{1,2}})({_TIME})")
_UNMISTAKABLE = re.compile(
    rf"\d{{4}}[-/]\d\d|\d{{1,2}}[-/]\d{{4}}|{_MONTH}[- ]\d{{4}}|(?:{_WEEKDAY},? )?"
    rf"(?:{_DAY}[-/ ]?{_MONTH},?[-/ ]?|{_MONTH}[- ]{_DAY},?[- ])(?:{_YEAR}){_TIME}",
    re.IGNORECASE,
)
_WITHOUT_YEAR = re.compile(
    rf"{_WEEKDAY}|(?:{_DAY}[-/ ]?)?{_MONTH}|{_MONTH}[- ]{_DAY}|\d\d?/\d\d?|\d\d?\.\d\d?\.",
    re.IGNORECASE,
)
_IN_ANY_LANGUAGE = re.compile(rf"(?:{_DAY}[-/ ]?(?:de )?[^\W\d]+\.?[-/ ]?(?:de )?\d{{4}}){_TIME}")
_ORDERS = ("ymd", "mdy", "dmy")
_LEAP_YEAR = pd.Timestamp("2000-01-01").to_pydatetime()


def readings(texts: Sequence[str]) -> list[np.ndarray]:
    """Return the moments that the texts spell, once for each way in which all of them are dates.

    >>> len(readings(["01/02/2024"])), len(readings(["01/02/2024", "13/02/2024"])), readings(["a"])
    (2, 1, [])
    """
    if not len(texts) or not all(map(_has_year, texts)):
        return []
    spellings = {tuple(_in_iso(text, order) for text in texts): order for order in _ORDERS}
    found = {}
    for spelled, order in spellings.items():
        moments = pd.to_datetime(list(spelled), format="mixed", errors="coerce", utc=True)
        if not moments.hasnans:
            found[order] = moments.tz_localize(None).to_numpy()
    # Nearly any date with a short year can be read year first, but then mostly spans decades.
    if "ymd" in found and np.ptp(found["ymd"]) > min(map(np.ptp, found.values())):
        del found["ymd"]
    return list(found.values())


def _has_year(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in (_YEAR_FIRST, _NUMERIC, _UNMISTAKABLE))


def _in_iso(text: str, order: str) -> str:
    """Put a numeric date's year first, given the order of its parts. A month above 12 gives ""."""
    if match := _YEAR_FIRST.fullmatch(text):
        year, _, month, day, time = match.groups()
    elif match := _NUMERIC.fullmatch(text):
        day, mark, month, year, time = match.groups()
        if order == "mdy" and mark != ".":
            day, month = month, day
        elif order == "ymd" and len(day) == len(year):
            day, year = year, day
        year = year if len(year) == 4 else ("19" if year >= "69" else "20") + year
    else:
        return text
    return f"{year}-{month:0>2}-{day:0>2}{time}" if int(month) <= 12 else ""


def readings_within_a_year(texts: Sequence[str]) -> list[np.ndarray]:
    """Return each reading of months, weekdays or days without a year, as days since the first.

    The first follows the longest pause, so that December comes before January in a winter's study.
    """
    if not all(map(_WITHOUT_YEAR.fullmatch, texts)):
        return []
    period = 7 if all(re.fullmatch(_WEEKDAY, text, re.IGNORECASE) for text in texts) else 366
    found = []
    for is_day_first in (True, False):
        try:
            moments = [_in_a_leap_year(text, is_day_first) for text in texts]
        except ValueError:
            continue
        days = np.array(moments) - (2 if period == 7 else 0)  # That year's third day is a Monday.
        starts = np.unique(days % period)
        pauses = np.diff(starts, prepend=starts[-1] - period)
        is_plain = pauses[0] >= 0.9 * pauses.max()  # Months differ in length.
        found.append((days - starts[0 if is_plain else pauses.argmax()]) % period)
    return found


def _in_a_leap_year(text: str, is_day_first: bool) -> int:
    if match := re.fullmatch(r"(\d+)([./])(\d+)\.?", text):
        day, month = (match[1], match[3]) if is_day_first or "." in text else (match[3], match[1])
        return (_LEAP_YEAR.replace(month=int(month), day=int(day)) - _LEAP_YEAR).days
    return (parser.parse(text, default=_LEAP_YEAR) - _LEAP_YEAR).days


def look_like_dates(texts: Sequence[str]) -> bool:
    """Say whether most texts have the form of a date with a year, readable or not."""
    forms = (_YEAR_FIRST, _NUMERIC, _IN_ANY_LANGUAGE)
    return 2 * sum(any(form.fullmatch(text) for form in forms) for text in texts) > len(texts)


def agreed_ranks(orders: Sequence[np.ndarray]) -> np.ndarray | None:
    """Return each text's place in time, from zero, if there are readings and they all agree."""
    ranks = [np.unique(order, return_inverse=True)[1] for order in orders]
    return ranks[0] if ranks and all((one == ranks[0]).all() for one in ranks) else None
