"""Plots of population sizes: strata with their intervals, and bootstrap replicates."""

import math

import numpy as np
import pandas as pd

from capjax.errors import InputError
from capjax.report.plots.axes import (
    Axes,
    axes_for,
    finish,
    headroom,
    legend,
    name_rows,
    plain_numbers,
)
from capjax.report.plots.labels import fitted, limits_text, units_text
from capjax.typing import Array

_MOST_STRATA = 100
_MOST_WRAPPED = 16  # More strata than this have one line each.
_LEGEND_INCHES = 0.5
_BARS = 0.72  # The share of a histogram's height that is not its legend's.


def strata(table: pd.DataFrame, interval: str, ax: Axes | None = None) -> Axes:
    """Each stratum's `n_observed`, `estimate`, `low` and `high`. `interval` names the limits."""
    if len(table) > _MOST_STRATA:
        raise InputError(
            f"{len(table):,} strata are too many to read; the limit is {_MOST_STRATA}. Merge "
            "them into fewer groups."
        )
    is_own_figure = ax is None
    ax = axes_for(ax)
    place = np.arange(len(table))
    shown = table[["n_observed", "estimate", "low", "high"]].to_numpy(dtype=float)
    finite = shown[np.isfinite(shown) & (shown > 0)]
    wide = finite.max() > 30 * finite.min()
    edge = finite.max() * (2.0 if wide else 1.15)
    observed, estimate, low, high = np.minimum(shown, edge).T
    ax.hlines(place, low, high, label=interval)
    ax.plot(np.where(estimate < edge, estimate, np.nan), place, "o", label="Estimate")
    ax.plot(observed, place, "|", color="C1", markersize=10, markeredgewidth=2, label="Observed")
    if (open_ended := high == edge).any():
        ax.plot(high[open_ended], place[open_ended], ">", color="C3", label="No upper limit")
    if wide:
        ax.set_xscale("log")
    else:
        ax.set_xlim(left=0)
    strata = [_stratum(table.index, label) for label in table.index]
    width, most_lines = (32, 4) if len(table) <= _MOST_WRAPPED else (48, 1)
    name_rows(ax, fitted(strata, width, most_lines), is_own_figure=is_own_figure)
    ax.set_ylim(len(table) - 0.5, -0.5)
    headroom(ax, min(_LEGEND_INCHES * ax.figure.dpi / ax.bbox.height, 0.4))
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    plain_numbers(ax.xaxis)
    legend(ax, loc="upper center", ncols=2, borderaxespad=0)
    names = "" if table.index.names[0] in ("column", "stratum") else table.index.names
    ylabel = ", ".join(str(name) for name in names if name is not None)
    xlabel = "Population size" + " (log scale)" * bool(wide)
    return finish(ax, "Population by stratum", xlabel, ylabel)


def _stratum(index: pd.Index, label: object) -> str:
    if isinstance(label, tuple):
        return (": " if list(index.names) == ["column", "level"] else ", ").join(map(str, label))
    return str(label)


def histogram(
    replicates: Array,
    estimate: float,
    limits: tuple[float, float],
    labels: tuple[str, str],
    ax: Axes | None = None,
) -> Axes:
    """The finite replicates, with a count of the rest. `labels` are the title and the limits'."""
    ax = axes_for(ax)
    finite = replicates[np.isfinite(replicates)]
    marks = [value for value in (estimate, *limits) if math.isfinite(value) and value > 0]
    wide, beyond = False, 0
    if finite.size:
        low, high = np.quantile(finite, [0.0, 0.995], method="higher")
        low, high = min([low, *marks]), max([high, *marks])
        if math.isclose(low, high):
            low, high = low - 0.5 - 1e-6 * low, high + 0.5 + 1e-6 * high
        wide = bool(low > 0 and high > 8 * low)
        bins = int(np.clip(finite.size**0.5, 8, 60))
        edges = (np.geomspace if wide else np.linspace)(low, high, bins + 1)
        ax.hist(finite, edges.tolist(), alpha=0.75)
        beyond = int(((finite < low) | (finite > high)).sum())
    if wide:
        ax.set_xscale("log")
    if math.isfinite(estimate):
        ax.axvline(estimate, ymax=_BARS, color="C1", label=f"Estimate: {units_text(estimate)}")
    for limit in filter(math.isfinite, limits):
        ax.axvline(limit, ymax=_BARS, color="0.2", linestyle="--", linewidth=1)
    span = limits_text(limits)
    ax.plot([], [], color="0.2", linestyle="--", linewidth=1, label=f"{labels[1]}: {span}")
    for count, what in (
        (np.isinf(replicates).sum(), "infinite"),
        (np.isnan(replicates).sum(), "failed"),
        (beyond, "beyond the axis"),
    ):
        if count:
            text = f"Not shown: {count:,} {what} ({count / len(replicates):.1%})"
            ax.plot([], [], " ", label=text)
    headroom(ax, 1 - _BARS)
    plain_numbers(ax.xaxis)
    legend(ax, loc="upper right")
    return finish(ax, labels[0], "Population size" + " (log scale)" * wide, "Replicates")
