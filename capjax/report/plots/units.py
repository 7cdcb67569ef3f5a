"""Plots with a point for each unit: residuals and influence.

Equal points are drawn once, larger for more units, so that weights look like repeated rows.
"""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from capjax.errors import InputError
from capjax.report.plots.axes import (
    GUIDE,
    Axes,
    axes_for,
    finish,
    headroom,
    legend,
    plain_numbers,
    wrapped,
)
from capjax.tables.frames import name_row
from capjax.typing import Array

_MOST_POINTS = 20_000
_BINS = 15
_NAMED = 3
_CHANGE = "N minus N without the unit"


def qq(values: Array, what: str, ax: Axes | None = None, level: float = 0.95) -> Axes:
    """Draw sorted values against normal quantiles, in the pointwise band of a normal sample."""
    ax = axes_for(ax)
    values = np.sort(values[np.isfinite(values)])
    count = len(values)
    # Every tail point, and a thin middle.
    spread = scipy.special.ndtr(np.linspace(-6, 6, 4000)) * count
    rank = np.unique(spread.astype(np.intp).clip(max=count - 1))[:count]
    expected = scipy.special.ndtri((rank + 0.5) / count)
    tails = [[(1 - level) / 2], [(1 + level) / 2]]
    band = scipy.special.ndtri(scipy.special.betaincinv(rank + 1, count - rank, tails))
    label = f"Normal sample ({100 * level:.4g}%)"
    ax.fill_between(expected, *band, color="0.88", linewidth=0, label=label)
    ax.plot(expected, expected, **GUIDE)
    ax.plot(expected, values[rank], ".", markersize=4)
    legend(ax, loc="upper left")
    return finish(ax, "Normal Q-Q plot", "Standard normal quantile", what)


def against(
    x: Array,
    y: Array,
    units: Array,
    labels: tuple[str, str, str],
    guide: float | None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a scatter with its running mean. `labels` name the plot and its two axes."""
    ax = axes_for(ax)
    points = _merged(x, y, units)
    _scatter(ax, points)
    reached = points["units"].cumsum().groupby(points["x"]).transform("max")
    bins = np.ceil(_BINS * reached / points["units"].sum())
    sums = points[["x", "y"]].mul(points["units"], axis=0).groupby(bins).sum()
    means = sums.div(points["units"].groupby(bins).sum(), axis=0)
    ax.plot(means["x"], means["y"], ".-", color="C1", linewidth=1.2, label="Local mean")
    if guide is not None:
        ax.axhline(guide, **GUIDE)
    headroom(ax, 0.2)
    legend(ax, loc="upper right")
    return finish(ax, *labels)


def by_row(
    values: pd.Series, what: str, guide: tuple[float, str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a value for each row in order, and label the largest by their index."""
    ax = axes_for(ax)
    y = values.to_numpy()
    shown = np.flatnonzero(np.isfinite(y))
    if len(shown) > _MOST_POINTS:  # The smallest would be hidden behind these.
        largest = shown[np.argsort(y[shown])[-_MOST_POINTS // 2 :]]
        shown = np.union1d(largest, shown[:: 2 * len(shown) // _MOST_POINTS])
    # One line with gaps, as matplotlib takes a second to make 20,000 of them.
    stems = np.outer(y[shown], [0, 1, np.nan]).ravel()
    width = float(np.clip(200 / max(len(shown), 1), 0.7, 4))
    ax.plot(np.repeat(shown, 3), stems, color="C0", linewidth=width, solid_capstyle="butt")
    if guide is not None:
        ax.axhline(guide[0], **{**GUIDE, "color": "C1", "zorder": 3}, label=guide[1])
        legend(ax, loc="upper right")
    ax.margins(y=0.2)
    ax.set_ylim(bottom=0)
    _name_extremes(ax, shown, y[shown], values.index[shown])
    plain_numbers(ax.xaxis, whole=True)
    return finish(ax, f"{what} by row", "Position in the data", what)


def dfpopsize(contribution: Array, change: pd.Series, units: Array, ax: Axes | None = None) -> Axes:
    """Draw the change in N without a unit, against what the unit contributes to N."""
    ax = axes_for(ax)
    y = change.to_numpy()
    points = _merged(contribution, y, units)
    _scatter(ax, points)
    ends = points["x"].min(), points["x"].max()
    ax.plot(ends, ends, **{**GUIDE, "color": "C1"}, label="If the coefficients did not move")
    ax.axhline(0, **GUIDE)
    ax.margins(0.08, 0.12)
    _name_extremes(ax, contribution, np.where(units > 0, y, np.nan), change.index)
    _mark_infinite(ax, contribution, change)
    plain_numbers(ax.xaxis)
    plain_numbers(ax.yaxis)
    legend(ax)
    return finish(ax, "Influence on N", "The unit's contribution to N", _CHANGE)


def dfpopsize_box(change: pd.Series, units: Array, ax: Axes | None = None) -> Axes:
    """Draw a box plot of the change in N without a unit. Whiskers span 1.5 quartile ranges."""
    y = change.to_numpy()
    points = _merged(np.ones(len(y)), y, units)
    if points.empty:
        raise InputError("No unit has a finite dfpopsize, so there is no box to draw.")
    ax = axes_for(ax)
    values, weights = points["y"].to_numpy(), points["units"].to_numpy()
    q1, median, q3 = np.quantile(values, [0.25, 0.5, 0.75], weights=weights, method="inverted_cdf")
    near = (values >= q1 - 1.5 * (q3 - q1)) & (values <= q3 + 1.5 * (q3 - q1))
    box = {"q1": q1, "med": median, "q3": q3, "fliers": values[~near]}
    box |= {"whislo": values[near].min(), "whishi": values[near].max()}
    ax.bxp([box], widths=0.4, flierprops={"markersize": 4, "markeredgecolor": "C0", "alpha": 0.6})
    width = max(abs(box["whislo"]), abs(box["whishi"]))
    if stretched := abs(values).max() > 15 * width > 0:
        # From exactly a power of ten, rounding would put a tick close beside zero.
        ax.set_yscale("symlog", linthresh=1.001 * 10 ** np.floor(np.log10(width)))
    ax.set_xticks([])
    ax.margins(y=0.1)
    plain_numbers(ax.yaxis)
    _name_extremes(ax, np.ones(len(y)), np.where(units > 0, y, np.nan), change.index)
    if _mark_infinite(ax, np.ones(len(y)), change):
        headroom(ax, 0.1)
        legend(ax, loc="upper right")
    return finish(ax, "Influence on N", "", _CHANGE + " (log-scale tails)" * bool(stretched))


def _merged(x: Array, y: Array, units: Array) -> pd.DataFrame:
    """Return the distinct finite points in order, with their units."""
    points = pd.DataFrame({"x": x, "y": y, "units": units})
    points = points[np.isfinite(points).all(axis=1) & (points["units"] > 0)]
    return points.round({"x": 9, "y": 9}).groupby(["x", "y"], as_index=False).sum()


def _scatter(ax: Axes, points: pd.DataFrame) -> None:
    if len(points) > _MOST_POINTS:
        order = np.argsort(points["y"].to_numpy())
        ends = _MOST_POINTS // 4
        thinned = np.arange(0, len(order), 2 * len(order) // _MOST_POINTS)
        points = points.iloc[np.unique(np.concatenate([order[:ends], thinned, order[-ends:]]))]
    crowded = len(points) > 500
    most = points["units"].max()
    growth = np.sqrt((points["units"] - 1) / max(most - 1, 50))
    area = (6 if crowded else 16) + 200 * growth * (not crowded or most > 10)
    label = f"Larger dots hold more units (up to {most:,.0f})" if most > 10 else None
    style: dict[str, Any] = {"alpha": 0.35 if crowded else 0.6, "lw": 0, "rasterized": crowded}
    ax.scatter(points["x"], points["y"], area, **style)
    if label:
        ax.plot([], [], "o", color="C0", alpha=0.6, markeredgewidth=0, label=label)


def _name_extremes(ax: Axes, x: Array, y: Array, index: pd.Index) -> None:
    """Label the rows furthest from zero, but none on top of another."""
    known = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    ax.autoscale_view()
    places = (ax.transScale + ax.transLimits).transform(np.column_stack([x, y])[known])
    size = np.abs(y[known])
    named = 0
    floor = size.max(initial=0.0) / 4
    while named < _NAMED and size.max(initial=0.0) > floor:
        top = int(size.argmax())
        if np.isclose(np.abs(y[known]), size[top], rtol=1e-9, atol=0).sum() > _NAMED:
            break  # To name one of many equal rows would single it out for nothing.
        row = known[top]
        right = places[top, 0] > 0.8
        offset: dict[str, Any] = {"xytext": (-5 if right else 5, 2), "textcoords": "offset points"}
        text = wrapped([name_row(index, row)], 28, 1)[0]
        ax.annotate(text, (x[row], y[row]), ha="right" if right else "left", size="small", **offset)
        size = np.where((abs(places - places[top]) < (0.4, 0.05)).all(axis=1), 0.0, size)
        named += 1


def _mark_infinite(ax: Axes, x: Array, change: pd.Series) -> bool:
    """Put the rows without which N is infinite on the lower edge."""
    infinite = np.isinf(change.to_numpy())
    if infinite.any():
        rows = change.index[infinite]
        which = name_row(rows, 0) if len(rows) == 1 else f"any of {len(rows)} rows"
        style: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False, "c": "C3"}
        label = wrapped([f"N is infinite without {which}"], 48, 1)[0]
        ax.plot(x[infinite], np.full(len(rows), 0.02), "v", label=label, **style)
    return bool(infinite.any())
