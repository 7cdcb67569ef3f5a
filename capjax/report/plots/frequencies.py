"""Plots of frequency tables: observed against fitted, and the ratios of neighbours."""

import numpy as np
import pandas as pd
import scipy

from capjax.report.plots.axes import GUIDE, Axes, axes_for, finish, headroom, legend, plain_numbers

_COUNT = "Times seen"


def marginal(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw `observed` and `fitted` by count, on a log scale that shows the rare counts too."""
    ax = axes_for(ax)
    seen = table[table["observed"] > 0]
    ax.plot(seen.index, seen["observed"], "o", markersize=5, label="Observed")
    ax.plot(table.index, table["fitted"], ".-", color="C1", markersize=4, label="Fitted")
    ax.set_yscale("log")
    ax.set_ylim(max(ax.get_ylim()[0], 0.01), 10 * seen["observed"].max())
    plain_numbers(ax.yaxis)
    plain_numbers(ax.xaxis, whole=True)
    legend(ax, loc="upper right")
    return finish(ax, "Observed and fitted frequencies", _COUNT, "Units (log scale)")


def rootogram(table: pd.DataFrame, ax: Axes | None = None, level: float = 0.95) -> Axes:
    """Hang the observed bars from the fitted curve. They end at zero where the model is right.

    The root of a Poisson count has a standard deviation near 1 / 2, which gives the band.
    """
    ax = axes_for(ax)
    observed = np.sqrt(table["observed"])
    fitted = np.sqrt(table["fitted"])
    seen = observed > 0
    ax.use_sticky_edges = False
    margin = scipy.special.ndtri((1 + level) / 2) / 2
    label = f"Where bars should end ({100 * level:.4g}%)"
    ax.axhspan(-margin, margin, color="0.9", zorder=0, label=label)
    bottom = (fitted - observed)[seen]
    ax.bar(table.index[seen], observed[seen], bottom=bottom, alpha=0.7, label="Observed")
    ax.plot(table.index, fitted, ".-", color="C1", markersize=4, label="Fitted")
    ax.axhline(0, **GUIDE)
    plain_numbers(ax.xaxis, whole=True)
    legend(ax, loc="upper right", reverse=True)
    return finish(ax, "Hanging rootogram", _COUNT, "Square root of the number of units")


def mark_ends(ax: Axes, cut_off: int | None, top_class: int | None) -> Axes:
    """Say on the axis of counts where the fit ends, and which count stands for larger ones too."""
    notes = [f"fitted up to {cut_off}"] if cut_off else []
    notes += [f"{top_class} is {top_class} or more"] if top_class else []
    if notes:
        ax.set_xlabel(f"{_COUNT} ({'; '.join(notes)})")
    return ax


def ratios(table: pd.DataFrame, chosen: str, ax: Axes | None = None) -> Axes:
    """Draw `log_ratio` with the error bars that `weight` implies, and the lines `M0` and `M1`."""
    ax = axes_for(ax)
    seen = table[table["weight"] > 0]
    table = table[table.index <= seen.index.max()]
    error = 1 / np.sqrt(seen["weight"])
    label = "Observed, with one standard error"
    ax.errorbar(seen.index, seen["log_ratio"], error, fmt="o", ecolor="0.75", ms=4, label=label)
    for model, meaning, color in (("M0", "no excess ones", "C1"), ("M1", "excess ones", "C2")):
        if table[model].notna().all():
            label = f"{model}: {meaning}" + " (chosen)" * (model == chosen)
            ax.plot(table[model], "-" if model == chosen else "--", color=color, label=label)
    plain_numbers(ax.xaxis, whole=True)
    headroom(ax, 0.1)
    legend(ax, loc="upper left")
    ylabel = "log(seen k + 1 times / seen k times)"
    return finish(ax, "Ratios of neighbouring frequencies", "k (zero is extrapolated)", ylabel)
