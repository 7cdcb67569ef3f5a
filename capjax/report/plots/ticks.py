"""Ticks whose labels are distinct and apart, on any range and at any size of the axes.

This module imports matplotlib, so a plot imports it only when it is drawn.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis
from matplotlib.scale import SymmetricalLogTransform
from matplotlib.textpath import text_to_path

from capjax.typing import Array

_STEPS = [1, 2, 5, 10]
_MOST_TICKS = 10
_MOST_BINS = 7  # On a linear scale.
_LONGEST_PLAIN = 1e10
_SHORTEST_PLAIN = 1e-5


def tick_labels(values: Sequence[float] | Array) -> list[str]:
    """Such as 12,000 or 0.25, with the fewest digits that miss no value by 0.1% of a step."""
    values = np.asarray(values, dtype=float)
    sizes = np.abs(values[values != 0])
    step = np.diff(np.unique(values)).min(initial=sizes.max(initial=1.0))
    is_plain = ((sizes < _LONGEST_PLAIN) & (sizes >= _SHORTEST_PLAIN)).all()
    for digits in range(1, 16):
        rounded = [float(f"{value:.{digits}g}") for value in values]
        if np.allclose(rounded, values, rtol=1e-13, atol=step / 1000):
            break
    texts = (_plain(value) if is_plain or not value else _powered(value) for value in rounded)
    return [text.replace("-", "\N{MINUS SIGN}") for text in texts]


def _plain(value: float) -> str:
    if 0 < abs(value) < 1:
        return np.format_float_positional(value)
    return f"{value:z,}".removesuffix(".0")


def _powered(value: float) -> str:
    return np.format_float_scientific(value, trim="-", exp_digits=1).replace("+", "")


class PlainFormatter(ticker.Formatter):
    """Labels the ticks in view together, by `tick_labels`."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return tick_labels([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        return tick_labels(values)


class SpacedLocator(ticker.Locator):
    """The densest round ticks whose labels fit, found whenever the axes are drawn."""

    def __init__(self, *, whole: bool) -> None:
        self._whole = whole

    def __call__(self) -> Sequence[float]:
        axis = self.axis
        assert isinstance(axis, Axis)
        low, high = sorted(axis.get_view_interval())
        sparsest: list[float] = []
        for candidate in self._candidates(axis, low, high):
            ticks = [tick for tick in candidate if low <= tick <= high]
            if 1 < len(ticks) <= _MOST_TICKS and _fit(axis, ticks):
                return ticks
            if len(ticks) > 1 or not sparsest:
                sparsest = ticks
        return sorted({*sparsest[:1], *sparsest[-1:]})

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        is_log = isinstance(self.axis, Axis) and self.axis.get_scale() == "log"
        if is_log and not min(v0, v1) > 0:
            return (max(v0, v1) / 10, max(v0, v1)) if max(v0, v1) > 0 else (1, 10)
        return super().nonsingular(v0, v1)

    def _candidates(self, axis: Axis, low: float, high: float) -> Iterator[Sequence[float]]:
        """From the densest to the sparsest."""
        if axis.get_scale() == "log" and high > 4 * low > 0:
            powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
            for multiples in ((1, 2, 5), (1, 3)):
                yield [float(f"{m}e{power}") for power in powers for m in multiples]
            for stride in range(1, len(powers)):
                yield [float(f"1e{power}") for power in powers if power % stride == 0]
            return
        transform = axis.get_transform()
        if isinstance(transform, SymmetricalLogTransform):
            first = math.ceil(math.log10(transform.linthresh))
            last = math.ceil(math.log10(max(-low, high)))
            for start, stride in itertools.product((first, first + 1), range(1, 4)):
                yield _mirrored([float(f"1e{power}") for power in range(start, last + 1, stride)])
        for bins in range(_MOST_BINS, 0, -1):
            locator = ticker.MaxNLocator(bins, steps=_STEPS, integer=self._whole, min_n_ticks=1)
            yield locator.tick_values(low, high)


def _mirrored(ticks: list[float]) -> list[float]:
    return [*(-tick for tick in reversed(ticks)), 0.0, *ticks]


def _fit(axis: Axis, ticks: Sequence[float]) -> bool:
    """Whether neighbouring labels are at least the size of the type apart."""
    font = axis.majorTicks[0].label1.get_fontproperties()
    size = font.get_size_in_points()
    is_horizontal = axis is axis.axes.xaxis
    box = axis.axes.bbox
    length = (box.width if is_horizontal else box.height) * 72 / axis.axes.figure.dpi
    *places, first, last = axis.get_transform().transform([*ticks, *axis.get_view_interval()])
    distances = np.abs(np.diff(places) / (last - first)) * length
    extents = [
        text_to_path.get_text_width_height_descent(text, font, False)[0] if is_horizontal else size
        for text in tick_labels(ticks)
    ]
    needed = [(a + b) / 2 + size for a, b in itertools.pairwise(extents)]
    return bool((distances >= needed).all())
