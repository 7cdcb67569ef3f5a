"""What every plot needs: axes to draw on, and labels that show the user's text as written."""

from __future__ import annotations

from types import ModuleType
from typing import TYPE_CHECKING

from capjax.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
