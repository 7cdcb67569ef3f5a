"""The observed and fitted overlaps of several lists, above a grid that shows each history."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from capjax.report.plots.axes import (
    Axes,
    axes_for,
    finish,
    legend,
    make_room,
    plain_numbers,
    wrapped,
)

_MOST_NAMED = 12  # Lists whose names all fit beside the grid.


def overlaps(table: pd.DataFrame, lists: Sequence[str], most: int, ax: Axes | None = None) -> Axes:
    """Draw the `most` largest rows of `observed` and `fitted`. The index spells the histories."""
    ax = axes_for(ax)
    largest = np.argsort(-table[["observed", "fitted"]].max(axis=1).to_numpy(), kind="stable")
    shown = table.iloc[np.sort(largest[:most])]
    places = np.arange(len(shown))
    ax.bar(places, shown["observed"], width=0.7, alpha=0.6, label="Observed")
    ax.plot(places, shown["fitted"], "D", color="C1", markersize=4, label="Fitted", clip_on=False)
    ax.set_yscale("function", functions=(lambda y: np.sqrt(np.maximum(y, 0)), np.square))
    top = shown[["observed", "fitted"]].to_numpy().max()
    ax.set(xticks=[], xlim=(-0.7, len(shown) - 0.3), ylim=(0, 1.25 * top))
    plain_numbers(ax.yaxis)
    ax.set_yticks(_round_squares(top))
    legend(ax, loc="upper right", reverse=True)
    _grid(ax, np.array([[mark == "1" for mark in text] for text in shown.index]), lists)
    part = f" (the largest {len(shown)} of {len(table):,})" * (len(shown) < len(table))
    return finish(ax, f"Units on just these lists{part}", "", "Units (square-root scale)")


def _round_squares(top: float) -> list[float]:
    """Return round numbers that lie about evenly on a square-root scale."""
    rounded = {float(f"{value:.0e}") for value in top * np.linspace(0, 1, 6) ** 2}
    return sorted(value for value in rounded if value % 1 == 0 and value <= 1.25 * top)


def _grid(ax: Axes, histories: np.ndarray, lists: Sequence[str]) -> None:
    """Draw a grid below the bars, in which a dark dot marks each list of a history."""
    grid = _below(ax, min(0.07 * len(lists), 0.9))
    place, row = np.indices(histories.shape).reshape(2, -1)
    size = min(30, 900 / len(histories), 3000 / len(lists) ** 2 + 4)
    grid.scatter(place, row, size, np.where(histories.ravel(), "0.15", "0.88"), linewidths=0)
    named = range(0, len(lists), -(-len(lists) // _MOST_NAMED))
    grid.set_yticks(named, wrapped((lists[j] for j in named), 32, 1), fontsize="small")
    grid.set(xticks=[], xlim=ax.get_xlim(), ylim=(len(lists) - 0.5, -0.5), frame_on=False)
    grid.tick_params(length=0)
    make_room(grid)


def _below(ax: Axes, height: float) -> Axes:
    """Add axes below `ax`, `height` times as high, that share its place in the layout."""
    place = ax.get_subplotspec()
    if place is None:
        return ax.inset_axes((0, -height - 0.02, 1, height))
    rows = place.subgridspec(2, 1, height_ratios=(1, height), hspace=0.03)
    ax.set_subplotspec(rows[0])
    return ax.figure.add_subplot(rows[1])
