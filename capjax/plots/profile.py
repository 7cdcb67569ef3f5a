"""The plot of a profile likelihood."""

import math

import pandas as pd

from capjax.plots.axes import Axes, axes_for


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
    low, high = (f"{limit:,.0f}" if math.isfinite(limit) else "infinite" for limit in interval)
    ax.plot(curve.index, curve.to_numpy(), color="C0")
    ax.axhline(threshold, color="0.3", linestyle=":")
    label = f"{100 * level:.4g}% interval: {low} to {high}"
    ax.axvspan(interval[0], min(interval[1], last), color="C0", alpha=0.12, lw=0, label=label)
    ax.set(
        xscale="log" if last > 10 * first else "linear",
        xlabel="Population size",
        ylabel="Twice the fall in the profile log-likelihood",
        ylim=(-0.03 * threshold, 1.7 * threshold),
    )
    ax.margins(x=0)
    ax.legend(loc="upper center")
    return ax
