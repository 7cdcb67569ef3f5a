"""Sums over counts: the mass of a window, expectations, and a normalising constant."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from capjax.families.special import one_minus_exp
from capjax.typing import Array, Number, T

Count = Array | float  # A fixed count is passed as a float, so that it can be folded while tracing.
LogPmf = Callable[[Count], Array]
"""A function from a count to its log-probability. It is a pytree, so JAX can differentiate it."""

Params = tuple[Array, ...]
LogTerm = Callable[[Params, Count], Array]

UNNORMALIZED_LIMIT = 100_000  # The constant is summed at every step of a fit.
MOMENT_LIMIT = 10_000_000  # Moments are summed once, after it.
TABLE_LIMIT = 4_000_000  # A table of probabilities is also held in memory.
_MASS_EXPONENT = 0.4  # A sum of probabilities within eps to this power, 5e-7, of one is complete.


class Window(NamedTuple):
    """The counts from `low` to `high`, both included."""

    low: int = 0
    high: float = math.inf

    def holds(self, y: Array) -> Array:
        """Whether each count lies in the window."""
        return (y >= self.low) & (y <= self.high)

    def __str__(self) -> str:
        return f"y >= {self.low}" if math.isinf(self.high) else f"{self.low} <= y <= {self.high}"


def at_count(log_pmf: LogPmf, y: int) -> Array:
    """The log-probability of a fixed count."""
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


def expectation(
    function: Callable[[Array], T], log_pmf: LogPmf, window: Window, limit: Number
) -> T:
    """The mean of `function(y)` under a pmf on a window; NaN if its tail outlasts `limit`.

    The sum ends once nearly all the mass is in and the terms, with room for a fourth moment, no
    longer register. Asking for the mass carries it across any gap between two modes.
    """
    low = jnp.asarray(window.low, dtype=float)
    eps = jnp.finfo(low.dtype).eps

    def add(state: tuple) -> tuple:
        y, _, mass, total = state
        p = jnp.exp(log_pmf(y))
        total = jax.tree.map(lambda t, f: t + jnp.where(p > 0, p * f, 0.0), total, function(y))
        mass = mass + p
        unfinished = (mass < 1 - eps**_MASS_EXPONENT) | (p * (1 + y) ** 2 > eps)
        return y + 1, unfinished & (y < window.high), mass, total

    zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function, low))
    start = (low, jnp.bool_(True), jnp.zeros_like(low), zeros)
    _, _, mass, total = jax.lax.while_loop(lambda s: s[1] & (s[0] <= limit), add, start)
    return jax.tree.map(lambda t: jnp.where(mass > 1 - eps**_MASS_EXPONENT, t, jnp.nan), total)


def normalize(rule: LogTerm, params: Params) -> LogPmf:
    """The log-pmf proportional to `exp(rule(params, y))`."""
    zero = rule(params, np.float64(0))
    rest = _log_sum_of_positive(rule, params)
    return Partial(_normalized, Partial(rule, params), jnp.logaddexp(zero, rest), rest - zero)


def _normalized(log_term: LogPmf, log_total: Array, log_odds_seen: Array, y: Array) -> Array:
    return jnp.where(y == 0, -jax.nn.softplus(log_odds_seen), log_term(y) - log_total)


def _sum_of_positive(rule: LogTerm, params: Params) -> tuple[Array, Params]:
    """The log of the sum of the terms y >= 1, and its gradient. NaN if the sum does not end."""
    tiny = jnp.finfo(params[0].dtype).eps / 100

    def add(state: tuple) -> tuple:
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

    # A trial step can make the terms grow for ever. One look at the limit saves the sum.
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
def _log_sum_of_positive(rule: LogTerm, params: Params) -> Array:
    return _sum_of_positive(rule, params)[0]


@_log_sum_of_positive.defjvp
def _(rule: LogTerm, primals: tuple[Params], tangents: tuple[Params]) -> tuple[Array, Array]:
    # Reverse mode cannot pass through a loop of unknown length, so the loop sums the gradient too.
    value, gradient = _sum_of_positive(rule, primals[0])
    return value, jax.tree.reduce(jnp.add, jax.tree.map(jnp.multiply, gradient, tangents[0]))
