"""What every plot needs: axes to draw on, with room for their labels."""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from capjax.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
else:  # Annotations must not import matplotlib.
    Axes = Axis = object

GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 1}
"""The style of a line that shows what to expect."""

_INCHES_A_CHARACTER = 0.085
_INCHES_A_LINE = 0.17
_INCHES_BESIDE = 4.8  # The data, beside the names of the rows.
_INCHES_ABOVE = 1.2  # The title, the legend and the other axis.
_TITLE_WIDTH = 48  # In characters.
_ELLIPSIS = "\N{HORIZONTAL ELLIPSIS}"


def pyplot() -> ModuleType:
    """Import `matplotlib.pyplot`, or say how to install it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install 'capjax[plot]'"
        ) from error
    return plt


def axes_for(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure if it is None."""
    plt = pyplot()
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, plt.Axes):
        raise InputError(
            f"ax must be one matplotlib Axes, not {type(ax).__name__}. "
            "Make one with `fig, ax = plt.subplots()`, or leave it out."
        )
    return ax


def finish(ax: Axes, title: str, xlabel: str, ylabel: str) -> Axes:
    """Label the axes with these texts as written, and take away the frame that has no scale."""
    ax.set_title(wrapped([title], _TITLE_WIDTH, 2)[0])
    ax.set_xlabel(wrapped([xlabel], _TITLE_WIDTH + 12, 2)[0])
    ax.set_ylabel(wrapped([ylabel], _TITLE_WIDTH, 2)[0])
    make_room(ax)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, **options: Any) -> None:
    """Add a small legend that hides as little as it can."""
    ax.legend(**{"fontsize": "small", "framealpha": 0.8, "edgecolor": "0.85", **options})


def headroom(ax: Axes, share: float) -> None:
    """Leave this share of the height empty at the top, for a legend."""
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(ax.get_ylim())
    ax.set_ylim(*scale.inverted().transform([low, low + (high - low) / (1 - share)]))


def plain_numbers(axis: Axis, *, whole: bool = False) -> None:
    """Label ticks as 12,000 on any scale. Call this once the limits of the axis are set."""
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    size = max(-low, high)
    digits = max(9, 3 + int(np.log10(size / (high - low))))  # Enough to tell the ticks apart.
    axis.set_major_formatter(ticker.StrMethodFormatter(f"{{x:z,.{digits}g}}"))
    axis.set_minor_formatter(ticker.NullFormatter())
    # matplotlib counts the room for short labels, and these may be long.
    length = min(len(f"{size:,.0f}") + max(0, 2 - int(np.log10(high - low))), digits + 6)
    room = axis.get_tick_space() * (min(1, 5 / (length + 2)) if axis is axis.axes.xaxis else 1)
    most = int(np.clip(room, 3, 7))
    if axis.get_scale() == "log" and high > 10 * low:
        decades = np.log10(high / low)
        multiples = (1, 2, 5) if 3 * decades < most else (1, 3) if decades < 2 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=multiples, numticks=most + 1))
    elif axis.get_scale() != "symlog":
        locator = ticker.MaxNLocator(
            most, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=2 - whole
        )
        axis.set_major_locator(locator)


def name_rows(ax: Axes, labels: Sequence[str], *, is_own_figure: bool) -> None:
    """Label the rows 0, 1, ... from the top. A figure of our own grows to hold them."""
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    if not is_own_figure:
        return
    longest = max(len(line) for label in labels for line in label.split("\n"))
    lines_a_row = max(label.count("\n") for label in labels) + 1.5
    width = _INCHES_BESIDE + _INCHES_A_CHARACTER * longest
    height = _INCHES_ABOVE + _INCHES_A_LINE * lines_a_row * (len(labels) + 1)
    figure = ax.figure.figure
    figure.set_size_inches(*np.maximum(figure.get_size_inches(), (width, height)))


def make_room(ax: Axes) -> None:
    """Widen the left margin for the axis' labels, in a figure that has no layout to do so."""
    figure = ax.figure.figure
    if figure.get_layout_engine() is not None:
        return
    box = ax.yaxis.get_tightbbox()
    if box is not None and box.x0 < 0:
        left = figure.subplotpars.left - box.x0 / figure.bbox.width + 0.01
        figure.subplots_adjust(left=min(left, 0.7 * figure.subplotpars.right))


def wrapped(names: Iterable[object], width: int, most_lines: int) -> list[str]:
    """Wrap names to lines of `width` characters, and escape them to be shown as written.

    A name that needs more lines loses its middle. Any that are then alike get their position too.
    """
    whole = [str(name) for name in names]
    short = [_shortened(name, width, most_lines) for name in whole]
    alike = Counter(dict(zip(whole, short, strict=True)).values())
    texts = (text + f" ({i})" * (alike[text] > 1) for i, text in enumerate(short, 1))
    # Dollar signs would start mathematics, and a legend omits a label that starts with "_".
    return [re.sub("^_", "\N{ZERO WIDTH SPACE}_", text).replace("$", r"\$") for text in texts]


def _shortened(name: str, width: int, most_lines: int) -> str:
    keep = min(len(name), width * most_lines)
    while True:
        ends = name[: keep - keep // 3], name[len(name) - keep // 3 :]
        lines = textwrap.wrap(_ELLIPSIS.join(ends) if keep < len(name) else name, width)
        if len(lines) <= most_lines:
            return "\n".join(lines)
        keep -= 1


def units_text(size: float) -> str:
    """Write a number of units to the nearest one, or to three digits if it is huge."""
    if not math.isfinite(size):
        return "not available" if math.isnan(size) else "infinity"
    return f"{size:,.0f}" if abs(size) < 1e10 else f"{size:.3g}"


def limits_text(limits: tuple[float, float]) -> str:
    """Write the limits of an interval as numbers of units."""
    return " to ".join(map(units_text, limits))
