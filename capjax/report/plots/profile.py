"""The plot of a profile likelihood."""

import pandas as pd

from capjax.report.plots.axes import Axes, axes_for, finish, legend, plain_numbers
from capjax.report.plots.labels import limits_text


def deviance_curve(
    curve: pd.Series,
    interval: tuple[float, float],
    threshold: float,
    level: float,
    ax: Axes | None = None,
) -> Axes:
    """A deviance by population size, with the interval in which it is below `threshold`."""
    ax = axes_for(ax)
    first, last = curve.index[0], curve.index[-1]
    ax.plot(curve.index, curve.to_numpy(), color="C0")
    ax.axhline(threshold, color="0.3", linestyle=":")
    label = f"{100 * level:.4g}% interval: {limits_text(interval)}"
    ax.axvspan(interval[0], min(interval[1], last), color="C0", alpha=0.12, lw=0, label=label)
    wide = bool(last > 10 * first)
    ax.set(xscale="log" if wide else "linear", ylim=(-0.03 * threshold, 1.7 * threshold))
    ax.margins(x=0)
    plain_numbers(ax.xaxis)
    legend(ax, loc="upper center")
    xlabel = "Population size" + " (log scale)" * wide
    return finish(ax, "Profile likelihood of N", xlabel, "Twice the fall in the log-likelihood")
