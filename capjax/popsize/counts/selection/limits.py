"""Each candidate's own interval, for the table and the plot of a comparison."""

import math

import pandas as pd

from capjax.errors import InputError, choose, listing
from capjax.inference.intervals import Interval, tail_share
from capjax.popsize.size import FROM_SE, PopulationSize, name_interval
from capjax.remedies import bootstrap
from capjax.report.summary import span


def own_limits(size: PopulationSize, interval: str, level: float) -> Interval:
    """NaN for a candidate that has no profile, which must not hide the others'."""
    interval = choose("interval", interval, (*FROM_SE, "profile"))
    tail_share(level)
    try:
        return size.interval(interval, level)
    except InputError:
        return math.nan, math.nan


def limits_column(table: pd.DataFrame, interval: str, level: float) -> dict[str, list[str]]:
    """The column of a summary, under its heading."""
    return {name_interval(interval, level): list(map(span, table[["low", "high"]].to_numpy()))}


def choice_note() -> str:
    """Say why no candidate's own interval is the one to quote."""
    return (
        f"Each model's own interval assumes that it is right, and is too short. {bootstrap()} "
        "gives the one to quote, which allows for the choice."
    )


def covariance_fact(kind: str) -> dict[str, str]:
    """A line for the summary, unless this is the default."""
    return {} if kind == "observed" else {"Covariance": kind}


def lacking_notes(table: pd.DataFrame, interval: str) -> list[str]:
    """One, if some candidates have an estimate and no profile."""
    lacking = table.index[table["low"].isna() & table["se"].notna()]
    if interval.casefold() != "profile" or lacking.empty:
        return []
    return [
        f"There is no profile interval for {listing(lacking, 10)}. It needs a finished fit to all "
        "counts, without prior weights."
    ]
