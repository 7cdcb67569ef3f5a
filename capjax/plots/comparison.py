"""The forest plot of a comparison."""

import numpy as np
import pandas as pd

from capjax.plots.axes import Axes, axes_for, literal


def forest(table: pd.DataFrame, n_observed: float, level: float, ax: Axes | None = None) -> Axes:
    """A line for each row's `low` to `high`, with its `estimate` and `weight`.

    What is infinite ends in an arrow at the edge. Rows that are not `ranked` are grey.
    """
    if ax is None:  # A new figure makes room for long names.
        ax = axes_for(None)
        needed = 4.5 + 0.085 * max(len(str(name)) for name in table.index)
        ax.figure.set(figwidth=max(ax.figure.bbox.width / ax.figure.dpi, needed))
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
    ax.axvline(n_observed, color="0.3", linestyle=":", label="Observed units")
    remarks = [
        (f"weight {weight:.2f}" if ranked else "not ranked") + ", N infinite" * bool(np.isinf(size))
        for weight, ranked, size in table[["weight", "ranked", "estimate"]].to_numpy()
    ]
    labels = map("{}\n{}".format, map(literal, table.index), remarks)
    ax.set_yticks(range(len(table)), list(labels))
    ax.set(
        xscale="log" if wide else "linear",
        xlabel=f"Population size, with each candidate's {100 * level:.4g}% interval",
        ylim=(len(table) - 0.5, -0.5),
    )
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    return ax
