"""Plots of population sizes: strata, candidates, bootstrap replicates and the profile."""

import math

import numpy as np
import pandas as pd

from capjax.report.frames import row_labels
from capjax.report.plots.axes import (
    Axes,
    axes_for,
    finish,
    headroom,
    legend,
    limits_text,
    name_rows,
    plain_numbers,
    pyplot,
    units_text,
    wrapped,
)
from capjax.typing import Array

_MOST_NAMED = 100
_NAMED_OF_MANY = 30
_MOST_WRAPPED = 16  # More strata than this have one line each.
_LEGEND_INCHES = 0.5
_BARS = 0.72  # The share of a histogram's height that is not its legend's.


def strata(table: pd.DataFrame, interval: str, ax: Axes | None = None) -> Axes:
    """Draw each stratum's `n_observed`, `estimate`, and the `interval` from `low` to `high`.

    Too many to name are ranked by their estimate, and some at even steps are named and stand out.
    """
    is_own_figure = ax is None
    ax = axes_for(ax)
    names = "" if table.index.names[0] in ("column", "stratum") else table.index.names
    ylabel = ", ".join(str(name) for name in names if name is not None)
    title, count = "Population by stratum", len(table)
    if count > _MOST_NAMED and table["estimate"].notna().any():
        table = table.dropna(subset="estimate")
    named = np.arange(len(table))
    if len(table) > _MOST_NAMED:
        table = table.sort_values("estimate", ascending=False, kind="stable")
        named = np.linspace(0, len(table) - 1, _NAMED_OF_MANY).round().astype(int)
        title = f"Population of {len(table):,} strata, by rank"
    wide = _draw_strata(ax, table, named, interval)
    if len(table) < count:
        ax.plot([], [], " ", label=f"Not shown: {count - len(table):,} with no estimate")
    lacking = table["estimate"].isna().to_numpy()[named]
    width, most_lines = (32, 4) if len(named) <= _MOST_WRAPPED else (48, 1)
    labels = wrapped(row_labels(table.index[named]), width, most_lines)
    name_rows(ax, labels, is_own_figure=is_own_figure)
    for row in np.flatnonzero(lacking).tolist():
        ax.text(
            0.02, row, "no estimate", transform=ax.get_yaxis_transform(), va="center", color="0.4"
        )
    headroom(ax, min(_LEGEND_INCHES * ax.figure.dpi / ax.bbox.height, 0.4))
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    legend(ax, loc="upper center", ncols=2, borderaxespad=0)
    return _finish(ax, title, ylabel, is_log=wide)


def _draw_strata(ax: Axes, table: pd.DataFrame, named: Array, interval: str) -> bool:
    """Draw the `named` rows at 0, 1, ... and the rest between. Return whether to take logs."""
    shown = table[["n_observed", "estimate", "low", "high"]].to_numpy(dtype=float)
    finite = shown[np.isfinite(shown) & (shown > 0)]
    least, most = (finite.min(), finite.max()) if finite.size else (1.0, 1.0)
    wide = most > 30 * least
    edge = most * (2.0 if wide else 1.15)
    place = np.interp(np.arange(len(table)), named, np.arange(len(named)))
    observed, estimate, low, high = np.minimum(shown, edge).T
    observed[observed == 0] = estimate[estimate == edge] = np.nan
    if len(named) < len(table):
        thickness = np.clip(300 / len(table), 0.3, 1.0)
        ax.hlines(place, low, high, color="C0", alpha=0.35, linewidth=thickness, zorder=1)
        ax.plot(estimate, place, ".", color="C0", markersize=2)
        ax.plot(observed, place, ".", color="C1", markersize=2, alpha=0.6)
    ax.hlines(place[named], low[named], high[named], label=interval)
    ax.plot(estimate[named], place[named], "o", label="Estimate")
    ax.plot(observed[named], place[named], "|", color="C1", ms=10, mew=2, label="Observed")
    if (open_ended := high == edge).any():
        ax.plot(high[open_ended], place[open_ended], ">", color="C3", label="No upper limit")
    if not wide:
        ax.set_xlim(left=0)
    return bool(wide)


def _finish(ax: Axes, title: str, ylabel: str, *, is_log: bool) -> Axes:
    """Scale and label the horizontal axis as one of population sizes."""
    if is_log:
        ax.set_xscale("log")
    plain_numbers(ax.xaxis)
    return finish(ax, title, "Population size" + " (log scale)" * bool(is_log), ylabel)


def histogram(
    replicates: Array,
    estimate: float,
    limits: tuple[float, float],
    labels: tuple[str, str],
    ax: Axes | None = None,
) -> Axes:
    """Draw the finite replicates, and count the rest. `labels` name the plot and the limits."""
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
    legend(ax, loc="upper right")
    return _finish(ax, labels[0], "Replicates", is_log=wide)


def forest(table: pd.DataFrame, n_observed: float, interval: str, ax: Axes | None = None) -> Axes:
    """Draw each candidate's `estimate`, and the `interval` from its `low` to its `high`.

    What is infinite ends in an arrow at the edge. Rows that are not `ranked` are grey.
    """
    is_own_figure = ax is None
    ax = axes_for(ax)
    values = table[["low", "estimate", "high"]].to_numpy()
    most = values[np.isfinite(values)].max(initial=n_observed)
    wide = most > 20 * n_observed
    edge = most * (2 if wide else 1.1)
    for row, (low, estimate, high) in enumerate(values):
        ranked = table["ranked"].iloc[row]
        colour = "C0" if ranked else "0.5"
        ax.plot([low, min(high, edge)], [row, row], color=colour)
        if np.isinf(high):
            ax.plot(edge, row, ">", color=colour)
        if np.isfinite(estimate):
            ax.plot(estimate, row, "o", color=colour, markerfacecolor=colour if ranked else "white")
    key = pyplot().Line2D([], [], marker="o", color="C0", label=f"Estimate and its own {interval}")
    observed = ax.axvline(n_observed, color="0.3", linestyle=":", label="Observed units")
    remarks = [
        (f"weight {weight:.2f}" if ranked else "not ranked") + ", N infinite" * bool(np.isinf(size))
        for weight, ranked, size in table[["weight", "ranked", "estimate"]].to_numpy()
    ]
    labels = list(map("{}\n{}".format, wrapped(table.index, 36, 3), remarks))
    name_rows(ax, labels, is_own_figure=is_own_figure)
    legend(ax, handles=[key, observed], loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    return _finish(ax, "", "", is_log=wide)


def deviance_curve(
    curve: pd.Series,
    interval: tuple[float, float],
    threshold: float,
    level: float,
    ax: Axes | None = None,
) -> Axes:
    """Draw a deviance by population size, and shade where it is below `threshold`."""
    ax = axes_for(ax)
    first, last = curve.index[0], curve.index[-1]
    ax.plot(curve.index, curve.to_numpy(), color="C0")
    ax.axhline(threshold, color="0.3", linestyle=":")
    label = f"{100 * level:.4g}% interval: {limits_text(interval)}"
    ax.axvspan(interval[0], min(interval[1], last), color="C0", alpha=0.12, lw=0, label=label)
    ax.set_ylim(-0.03 * threshold, 1.7 * threshold)
    ax.margins(x=0)
    legend(ax, loc="upper center")
    ylabel = "Twice the fall in the log-likelihood"
    return _finish(ax, "Profile likelihood of N", ylabel, is_log=last > 10 * first)
