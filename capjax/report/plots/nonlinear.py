"""Plots of a nonlinear regression: the curve with its bands, and the residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from capjax.report.plots.axes import GUIDE, Axes, axes_for, finish, legend, wrapped
from capjax.typing import Array

BANDS = ("confidence", "prediction")
_MANY_POINTS = 2000


class Bands(NamedTuple):
    """One curve and its data, each indexed by the position on the horizontal axis."""

    label: str
    points: pd.Series
    confidence: pd.DataFrame  # Columns `fit`, `low` and `high`.
    prediction: pd.DataFrame


def fitted(
    curves: Sequence[Bands],
    labels: tuple[str, str],
    level: float,
    weighted: bool,
    ax: Axes | None = None,
) -> Axes:
    """Draw data and curves, with pointwise bands for the mean and for a new observation."""
    ax = axes_for(ax)
    share = f"{100 * level:.4g}%"
    names = f"{share} confidence", f"{share} prediction" + " at weight 1" * weighted
    titles = wrapped((curve.label or "Fit" for curve in curves), 36, 2)
    for i, curve in enumerate(curves):
        colour = f"C{i}"
        grid = curve.confidence.index
        _dots(ax, curve.points.index.to_numpy(), curve.points.to_numpy(), colour)
        ax.plot(grid, curve.confidence["fit"], color=colour, label=titles[i])
        for band, name, alpha in zip(curve[2:], names, (0.3, 0.1), strict=True):
            area = ax.fill_between(grid, band["low"], band["high"], color=colour, alpha=alpha, lw=0)
            area.set_label(name if curve is curves[-1] else None)
    legend(ax)
    return finish(ax, "Fitted curve", *labels)


def residuals(
    x: Array, values: Array, labels: tuple[str, str, str], ax: Axes | None = None
) -> Axes:
    """Draw scaled residuals, with lines at zero and at two to either side."""
    ax = axes_for(ax)
    _dots(ax, x, values, "C0")
    for height in (-2, 0, 2):
        ax.axhline(height, **{**GUIDE, "linestyle": ":" if height else "--"})
    return finish(ax, *labels)


def _dots(ax: Axes, x: Array, y: Array, colour: str) -> None:
    many = len(x) > _MANY_POINTS
    size, alpha = (2, 0.3) if many else (4, 0.7)
    ax.plot(x, y, "o", color=colour, markersize=size, alpha=alpha, mew=0, rasterized=many)
