"""One unit's means, variance and tail probabilities, as sums over the support, for `rowwise`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from capjax.families.derivatives import Eta, expectation, push_forward
from capjax.families.family import Family
from capjax.families.support import Window, log_mass
from capjax.families.tabulation import MOST_COUNT

FAR_TAIL = 1e-6
"""Below this, one minus a cumulative probability has lost too many digits."""


class Moments(NamedTuple):
    """What a fit says of one unit's count."""

    mean_observed: Any
    """The mean given that the count is in the fit window."""
    variance_observed: Any
    mean_population: Any
    p_seen: Any


def moments_and_slopes(family: Family, y: Array, eta: Eta) -> tuple[Moments, list[Moments]]:
    """The moments, and their derivatives in each linear predictor."""

    def moments(eta: Eta) -> Moments:
        window, seen = family.fit_window, Window(1)
        log_f = family.log_pmf(eta, window)
        excess = expectation(lambda y: y - window.low, log_f, window, MOST_COUNT)
        variance = expectation(lambda y: (y - window.low - excess) ** 2, log_f, window, MOST_COUNT)
        mean = mean_seen = window.low + excess
        if window != seen:
            mean_seen = expectation(lambda y: y, family.log_pmf(eta, seen), seen, MOST_COUNT)
        p_seen = jnp.exp(log_mass(family.log_pmf(eta), seen, family.distribution.exact_zero))
        return Moments(mean, variance, p_seen * mean_seen, p_seen)

    return push_forward(moments, eta)


def unit_log_likelihood(family: Family, y: Array, eta: Eta) -> Array:
    """The log-likelihood."""
    return family.log_likelihood(y, eta)


def params_and_slopes(family: Family, y: Array, eta: Eta) -> tuple[Eta, list[Eta]]:
    """The parameters on their own scale, and their derivatives in each linear predictor."""
    return push_forward(family.params, eta)


class Position(NamedTuple):
    """Where a count lies in its fitted law."""

    below: Any
    """The probability of a smaller count."""
    log_at: Any
    above: Any
    """In the far upper tail: the probability of a larger count, over that of this one."""


def position(family: Family, y: Array, eta: Eta) -> Position:
    """The position of a count in the fit window, accurate however extreme it is."""
    window = family.fit_window
    log_f = family.log_pmf(eta, window)
    below = expectation(lambda count: 1.0 * (count < y), log_f, window, MOST_COUNT)
    log_at = log_f(y)

    def add(state: Any) -> Any:
        count, _, total = state
        term = jnp.exp(log_f(count) - log_at)
        return count + 1, term > 1e-12 * (1 + total), total + term

    last = min(window.high, MOST_COUNT)
    start = (y + 1, below > 1 - FAR_TAIL, jnp.zeros_like(y))
    _, _, above = jax.lax.while_loop(lambda state: state[1] & (state[0] <= last), add, start)
    return Position(below, log_at, above)
