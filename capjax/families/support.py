"""Masses of sets of counts, and the constant of an unnormalised distribution."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from capjax.families.special import one_minus_exp

LogPmf = Callable[[Any], Array]
"""A function from a count to its log-probability. It is a pytree, so JAX can differentiate it."""

Params = tuple[Array, ...]
UNNORMALIZED_LIMIT = 100_000


class Window(NamedTuple):
    """The counts from `low` to `high`, both included."""

    low: int = 0
    high: float = math.inf

    def holds(self, y: Any) -> Any:
        """Whether each count lies in the window."""
        return (y >= self.low) & (y <= self.high)

    def __str__(self) -> str:
        return f"y >= {self.low}" if math.isinf(self.high) else f"{self.low} <= y <= {self.high}"


def at_count(log_pmf: LogPmf, y: int) -> Array:
    """The log-probability of a fixed count, passed so that it can be folded while tracing."""
    return log_pmf(np.float64(y))


def log_mass(log_pmf: LogPmf, window: Window, exact_zero: bool) -> Array:
    """The log of the probability of a window.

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
    series = sum(jnp.exp(at_count(log_pmf, window.low + j)) for j in range(3))
    rounding = jnp.finfo(complement.dtype).eps * (8 * positive if exact_zero else 400)
    return jnp.log(jnp.where(complement - series > rounding, complement, series))


def _log_sum(log_pmf: LogPmf, counts: range) -> Array:
    total = at_count(log_pmf, counts[0])
    for y in counts[1:]:
        total = jnp.logaddexp(total, at_count(log_pmf, y))
    return total


def normalize(rule: Callable[[Params, Any], Array], params: Params) -> LogPmf:
    """The log-pmf proportional to `exp(rule(params, y))`."""
    zero, rest = rule(params, np.float64(0)), _log_sum_of_positive(rule, params)
    return Partial(_normalized, Partial(rule, params), jnp.logaddexp(zero, rest), rest - zero)


def _normalized(log_term: LogPmf, log_total: Array, log_odds_seen: Array, y: Array) -> Array:
    return jnp.where(y == 0, -jax.nn.softplus(log_odds_seen), log_term(y) - log_total)


def _sum_of_positive(rule: Callable[[Params, Any], Array], params: Params) -> tuple[Array, Params]:
    """The log of the sum of the terms y >= 1, and its gradient. NaN if the sum does not end."""
    tiny = jnp.finfo(params[0].dtype).eps / 100

    def add(state: tuple[Any, ...]) -> tuple[Any, ...]:
        y, _, peak, total, slopes = state
        log_term, gradient = jax.value_and_grad(rule)(params, y)
        new_peak = jax.lax.stop_gradient(jnp.maximum(peak, log_term))
        shrink, term = jnp.exp(peak - new_peak), jnp.exp(log_term - new_peak)
        total = total * shrink + term
        slopes = tuple(
            slope * shrink + jnp.where(term > 0, term * g, 0.0)
            for slope, g in zip(slopes, gradient, strict=True)
        )
        return y + 1, (term * y > tiny * total) | (y < 4), new_peak, total, slopes

    # A trial step can make the terms grow for ever. One look at the limit saves the walk there.
    limit = np.float64(UNNORMALIZED_LIMIT)
    ends = ~(rule(params, limit) > rule(params, limit - 1))
    zero = jnp.zeros_like(params[0])
    start = (zero + 1, ends, zero + jnp.finfo(zero.dtype).min, zero, (zero,) * len(params))
    _, unfinished, peak, total, slopes = jax.lax.while_loop(
        lambda state: state[1] & (state[0] < limit), add, start
    )
    value = jnp.where(ends & ~unfinished, peak + jnp.log(total), jnp.nan)
    return value, tuple(slope / total for slope in slopes)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_sum_of_positive(rule: Callable[[Params, Any], Array], params: Params) -> Array:
    return _sum_of_positive(rule, params)[0]


@_log_sum_of_positive.defjvp
def _(rule: Any, primals: tuple[Params], tangents: tuple[Params]) -> tuple[Array, Any]:
    # Reverse mode cannot pass through a loop of unknown length, so the loop sums the gradient too.
    value, gradient = _sum_of_positive(rule, primals[0])
    return value, sum(g * t for g, t in zip(gradient, tangents[0], strict=True))
