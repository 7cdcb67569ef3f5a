"""One unit's means, variance and tail probabilities, as sums over the support, for `rowwise`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from capjax.families.derivatives import pmf_and_score, push_forward
from capjax.families.family import Family
from capjax.families.support import MOMENT_LIMIT, LogPmf, Window, at_count, expectation, log_mass
from capjax.typing import Array, Eta, Number

FAR_TAIL = 1e-6  # Below this, one minus a cumulative probability has lost too many digits.


class Moments(NamedTuple):
    """The mean and variance of a response in the fit window, and d mean / d eta."""

    mean: Array
    variance: Array
    slopes: Eta


def moments(family: Family, y: Array, eta: Eta) -> Moments:
    """The slopes come from the identity d E(y) / d eta = cov(y, score)."""
    window = family.fit_window
    log_f, score_at = pmf_and_score(family, eta)
    limit = _limit(log_f, window)
    excess = expectation(lambda y: y - window.low, log_f, window, limit)

    def products(y: Array) -> tuple[Array, Eta]:
        deviation = y - window.low - excess
        return deviation**2, tuple(deviation * score for score in score_at(y))

    return Moments(window.low + excess, *expectation(products, log_f, window, limit))


def _limit(log_f: LogPmf, window: Window) -> Number:
    """Zero for a law that still rises halfway to the limit, whose sum would take many minutes."""
    half = MOMENT_LIMIT // 2
    if window.high < half:
        return window.high
    return jnp.where(at_count(log_f, half) > at_count(log_f, half - 1), 0, MOMENT_LIMIT)


def chance_seen(family: Family, y: Array, eta: Eta) -> Array:
    """1 - q(0)."""
    return jnp.exp(log_mass(family.log_pmf(eta), Window(1), family.distribution.exact_zero))


def population_moments(family: Family, y: Array, eta: Eta) -> tuple[Eta, list[Eta]]:
    """The mean count of any unit and its chance of being seen, and their slopes in each eta."""

    def both(eta: Eta) -> Eta:
        seen = Window(1)
        chance = chance_seen(family, y, eta)
        log_f = family.log_pmf(eta, seen)
        mean_seen = expectation(lambda y: y, log_f, seen, _limit(log_f, seen))
        return chance * mean_seen, chance

    return push_forward(both, eta)


class Position(NamedTuple):
    """Where a count lies in its fitted law."""

    below: Array  # The probability of a smaller count.
    log_at: Array
    above: Array  # In the far upper tail: the probability of a larger count, over that of this one.


def position(family: Family, y: Array, eta: Eta) -> Position:
    """The position of a count in the fit window, accurate however extreme it is."""
    window = family.fit_window
    log_f = family.log_pmf(eta, window)
    below = expectation(lambda count: 1.0 * (count < y), log_f, window, MOMENT_LIMIT)
    log_at = log_f(y)

    def add(state: tuple) -> tuple:
        count, _, total = state
        term = jnp.exp(log_f(count) - log_at)
        return count + 1, term > 1e-12 * (1 + total), total + term

    last = min(window.high, MOMENT_LIMIT)
    start = (y + 1, below > 1 - FAR_TAIL, jnp.zeros_like(y))
    _, _, above = jax.lax.while_loop(lambda state: state[1] & (state[0] <= last), add, start)
    return Position(below, log_at, above)
