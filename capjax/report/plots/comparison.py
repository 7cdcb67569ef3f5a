"""The forest plot of a comparison."""

import numpy as np
import pandas as pd

from capjax.report.plots.axes import (
    Axes,
    axes_for,
    finish,
    legend,
    name_rows,
    plain_numbers,
    pyplot,
)
from capjax.report.plots.labels import fitted


def forest(table: pd.DataFrame, n_observed: float, interval: str, ax: Axes | None = None) -> Axes:
    """A line for each row's `low` to `high`, which `interval` names, with its `estimate`.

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
    labels = list(map("{}\n{}".format, fitted(table.index, 36, 3), remarks))
    name_rows(ax, labels, is_own_figure=is_own_figure)
    ax.set(xscale="log" if wide else "linear", ylim=(len(table) - 0.5, -0.5))
    plain_numbers(ax.xaxis)
    legend(ax, handles=[key, observed], loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    return finish(ax, "", "Population size" + " (log scale)" * bool(wide), "")
