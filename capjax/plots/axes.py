"""What every plot needs: axes to draw on, and labels that show the user's text as written."""

from types import ModuleType
from typing import TYPE_CHECKING, Any

from capjax.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
else:  # Annotations must not import matplotlib.
    Axes = Axis = object

GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 1}
"""The style of a line that shows what to expect."""

_ZERO_WIDTH_SPACE = "\N{ZERO WIDTH SPACE}"


def pyplot() -> ModuleType:
    """`matplotlib.pyplot`, imported on first use."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install 'capjax[plot]'"
        ) from error
    return plt


def axes_for(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure if it is None."""
    plt = pyplot()
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, plt.Axes):
        raise InputError(
            f"ax must be one matplotlib Axes, not {type(ax).__name__}. "
            "Make one with `fig, ax = plt.subplots()`, or leave it out."
        )
    return ax


def literal(text: object) -> str:
    """Text that matplotlib shows as written.

    Otherwise it reads what lies between two dollar signs as mathematics, and leaves a label
    that starts with an underscore out of the legend.
    """
    escaped = str(text).replace("$", r"\$")
    return _ZERO_WIDTH_SPACE + escaped if escaped.startswith("_") else escaped


def finish(ax: Axes, title: str, xlabel: str, ylabel: str) -> Axes:
    """Label the axes, and take away the frame that carries no scale."""
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, **options: Any) -> None:
    """A small legend that hides as little as it can."""
    ax.legend(**{"fontsize": "small", "framealpha": 0.8, "edgecolor": "0.85", **options})


def headroom(ax: Axes, share: float) -> None:
    """Leave this share of the height empty at the top, for a legend."""
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(ax.get_ylim())
    ax.set_ylim(*scale.inverted().transform([low, low + (high - low) / (1 - share)]))


def plain_numbers(axis: Axis) -> None:
    """Label ticks as 12,000 and not as powers of ten, on a linear or a logarithmic scale."""
    from matplotlib import ticker

    axis.set_major_formatter(ticker.FuncFormatter(_plain_number))
    axis.set_minor_formatter(ticker.NullFormatter())
    if axis.get_scale() == "linear":
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    if axis.get_scale() != "log":
        return
    low, high = sorted(axis.get_view_interval())
    if high < 4 * low:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    elif high < 1000 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 50 * low else (1, 3)))


def whole_ticks(axis: Axis) -> None:
    """Put ticks at whole numbers only."""
    from matplotlib import ticker

    axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _plain_number(value: float, position: object) -> str:
    text = f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.6g}"
    return text.replace("-", "\N{MINUS SIGN}")
