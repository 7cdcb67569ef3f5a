"""The profile empirical likelihood of N."""

from typing import Any

from capjax.inference.intervals import Interval


def profile_of(fit: Any, level: float) -> Interval:
    raise NotImplementedError
