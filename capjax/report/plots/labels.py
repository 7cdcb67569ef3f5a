"""Texts on a plot: the user's as they are written, and all of them short enough to read."""

import math
import textwrap
from collections import Counter
from collections.abc import Iterable

_ZERO_WIDTH_SPACE = "\N{ZERO WIDTH SPACE}"
_ELLIPSIS = "\N{HORIZONTAL ELLIPSIS}"


def literal(text: object) -> str:
    """Text that matplotlib shows as written.

    Otherwise it reads what lies between two dollar signs as mathematics, and leaves a label
    that starts with an underscore out of the legend.
    """
    escaped = str(text).replace("$", r"\$")
    return _ZERO_WIDTH_SPACE + escaped if escaped.startswith("_") else escaped


def fitted(names: Iterable[object], width: int, most_lines: int) -> list[str]:
    """The names in lines of `width` characters. One that needs more lines loses its middle.

    Names that would then be alike are numbered by their position.
    """
    whole = [str(name) for name in names]
    short = [_shortened(name, width, most_lines) for name in whole]
    alike = Counter(dict(zip(whole, short, strict=True)).values())
    return [literal(text + f" ({i})" * (alike[text] > 1)) for i, text in enumerate(short, 1)]


def _shortened(name: str, width: int, most_lines: int) -> str:
    keep = min(len(name), width * most_lines)
    while True:
        ends = name[: keep - keep // 3], name[len(name) - keep // 3 :]
        lines = textwrap.wrap(_ELLIPSIS.join(ends) if keep < len(name) else name, width)
        if len(lines) <= most_lines:
            return "\n".join(lines)
        keep -= 1


def units_text(size: float) -> str:
    """A number of units, to the nearest one or to three digits."""
    if not math.isfinite(size):
        return "not available" if math.isnan(size) else "infinity"
    return f"{size:,.0f}" if abs(size) < 1e10 else f"{size:.3g}"


def limits_text(limits: tuple[float, float]) -> str:
    """An interval of such numbers."""
    return " to ".join(map(units_text, limits))
