"""Sets of counts, and the probability of a window or of a censored top class."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from capjax.families.special import one_minus_exp
from capjax.typing import Array, Number

Count = Array | float  # A fixed count is passed as a float, so that it can be folded while tracing.
LogPmf = Callable[[Count], Array]
"""A function from a count to its log-probability. It is a pytree, so JAX can differentiate it."""

_UNROLLED = 3  # Up to this many counts are summed one by one, each folded into the formula.
_AHEAD = 8  # The terms of a top class that are summed before the rest is taken to be geometric.
_ROUNDING = 400  # Times eps: the error in one minus a sum of probabilities.
_FLOOR = -1e30  # Stands for the log of zero in a sum, whose derivative would otherwise be NaN.


class Window(NamedTuple):
    """The counts from `low` to `high`, both included."""

    low: int = 0
    high: float = math.inf

    def holds(self, y: Array) -> Array:
        """Say whether each count lies in the window."""
        return (y >= self.low) & (y <= self.high)

    def __str__(self) -> str:
        return f"y >= {self.low}" if math.isinf(self.high) else f"{self.low} <= y <= {self.high}"


class Support(NamedTuple):
    """The counts that a sum must cover, and how it may visit them."""

    low: int
    high: Number  # It is traced if each row has its own.
    light_tail: bool
    recursive: bool  # If so, a probability far out is too dear to ask for.

    @property
    def is_finite(self) -> bool:
        """Whether there is a largest count."""
        return not (isinstance(self.high, float) and math.isinf(self.high))

    @property
    def may_be_heavy(self) -> bool:
        """Whether a sum should be ready to integrate a tail."""
        return not (self.is_finite or self.light_tail or self.recursive)

    def within(self, window: Window) -> "Support":
        """Return the part of the support that lies in a window."""
        least = (
            min if isinstance(self.high, int | float) else self.high.__array_namespace__().minimum
        )
        return self._replace(low=window.low, high=least(self.high, window.high))


def at_count(log_pmf: LogPmf, y: int) -> Array:
    """Return the log-probability of a fixed count."""
    return log_pmf(np.float64(y))


def log_mass(log_pmf: LogPmf, window: Window, exact_zero: bool) -> Array:
    """Return the log of the probability of a window.

    An upper tail is one minus the terms below it. Where that difference has cancelled, the
    tail's first terms agree with it to rounding, and their sum takes its place.
    """
    if math.isfinite(window.high):
        return _log_sum(log_pmf, range(window.low, int(window.high) + 1))
    if window.low == 0:
        return jnp.zeros(())
    positive = one_minus_exp(at_count(log_pmf, 0))
    if window.low == 1 and exact_zero:
        return jnp.log(positive)
    complement = positive - sum(jnp.exp(at_count(log_pmf, y)) for y in range(1, window.low))
    logs = [at_count(log_pmf, y) for y in range(window.low, window.low + 3)]
    logs = logs if exact_zero else list(map(_floored, logs))
    series = sum(map(jnp.exp, logs))
    eps = jnp.finfo(complement.dtype).eps
    if exact_zero:
        return jnp.log(jnp.where(complement - series > 8 * eps * positive, complement, series))
    # Terms that fall slowly are no substitute, however few digits the difference may have.
    is_whole = jnp.exp(_log_geometric_rest(logs)) < eps**0.5 * series
    has_cancelled = is_whole & ~(complement - series > _ROUNDING * eps)
    return jnp.log(jnp.where(has_cancelled, series, complement))


def _log_geometric_rest(logs: Array | list[Array]) -> Array:
    """Sum the terms after these, as if they went on falling in the ratio of the last two."""
    log_ratio = jnp.minimum(logs[-1] - logs[-2], -1e-3)
    return logs[-1] + log_ratio - jnp.log(one_minus_exp(log_ratio))


def _log_sum(log_pmf: LogPmf, counts: range) -> Array:
    if len(counts) > _UNROLLED:  # In a loop, a batch of units has its vector lanes to itself.
        return jax.nn.logsumexp(_floored(jax.lax.map(log_pmf, _as_array(counts))))
    total = at_count(log_pmf, counts[0])
    for y in counts[1:]:
        total = jnp.logaddexp(total, at_count(log_pmf, y))
    return total


def _log_terms(log_pmf: LogPmf, counts: range) -> Array:
    return _floored(jax.vmap(log_pmf)(_as_array(counts)))


def _as_array(counts: range) -> Array:
    return jnp.asarray(np.array(counts), dtype=float)


def _floored(logs: Array) -> Array:
    return jnp.where(logs < _FLOOR, _FLOOR, logs)


def censored(log_pmf: LogPmf, top: int, exact_zero: bool) -> LogPmf:
    """Return the law of min(y, top)."""
    return Partial(_Censored(top), log_pmf, _log_upper_tail(log_pmf, top, exact_zero))


class _Censored(NamedTuple):
    top: int

    def __call__(self, log_pmf: LogPmf, log_tail: Array, y: Count) -> Array:
        if isinstance(y, float) and y < self.top:
            return log_pmf(y)
        return jnp.where(y < self.top, log_pmf(y), jnp.where(y == self.top, log_tail, -jnp.inf))


def _log_upper_tail(log_pmf: LogPmf, first: int, exact_zero: bool) -> Array:
    """Return log P(y >= first), as in `log_mass`, but the series ends in a geometric remainder."""
    below, ahead = jnp.split(_log_terms(log_pmf, range(1, first + _AHEAD)), [first - 1])
    positive = one_minus_exp(at_count(log_pmf, 0))
    complement = positive - jnp.exp(below).sum()
    partial = jax.nn.logsumexp(ahead)
    series = jnp.logaddexp(partial, _log_geometric_rest(ahead))
    rounding = _ROUNDING * jnp.finfo(complement.dtype).eps * (positive if exact_zero else 1)
    cancelled = (jnp.abs(complement - jnp.exp(series)) < rounding) | (
        complement < jnp.exp(partial) / 2
    )
    return jnp.where(cancelled, series, jnp.log(jnp.where(cancelled, 1.0, complement)))
