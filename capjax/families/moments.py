"""One unit's means, variance and tail probabilities, as sums over the support, for `rowwise`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from capjax.families.derivatives import pmf_and_score, push_forward
from capjax.families.family import Family, support_of
from capjax.families.series import MOMENT_LIMIT, expectation, reachable
from capjax.families.support import Window, log_mass
from capjax.typing import Array, Eta

FAR_TAIL = 1e-6  # Below this, one minus a cumulative probability has lost too many digits.


class Moments(NamedTuple):
    """The mean and variance of a response in the fit window, and d mean / d eta."""

    mean: Array
    variance: Array
    slopes: Eta


def moments(family: Family, y: Array, eta: Eta) -> Moments:
    """Sum a unit's moments. The slopes come from the identity d E(y) / d eta = cov(y, score)."""
    support = support_of(family, family.fit_window)
    log_f, score_at = pmf_and_score(family, eta)
    limit = reachable(log_f, support, MOMENT_LIMIT)
    excess = expectation(lambda y: y - support.low, log_f, support, limit)

    def products(y: Array) -> tuple[Array, Eta]:
        deviation = y - support.low - excess
        return deviation**2, tuple(deviation * score for score in score_at(y))

    variance, slopes = expectation(products, log_f, support, limit)
    return Moments(support.low + excess, jnp.where(excess == jnp.inf, excess, variance), slopes)


def chance_seen(family: Family, y: Array, eta: Eta) -> Array:
    """Return 1 - q(0)."""
    return jnp.exp(log_mass(family.log_pmf(eta), Window(1), family.distribution.is_exact_at_zero))


def population_moments(family: Family, y: Array, eta: Eta) -> tuple[Eta, list[Eta]]:
    """Return any unit's mean count and its chance of being seen, and their slopes in each eta."""

    def both(eta: Eta) -> Eta:
        seen = support_of(family, Window(1))
        chance = chance_seen(family, y, eta)
        log_f = family.log_pmf(eta, Window(1))
        mean_seen = expectation(lambda y: y, log_f, seen, reachable(log_f, seen, MOMENT_LIMIT))
        return chance * mean_seen, chance

    return push_forward(both, eta)


class Position(NamedTuple):
    """Where a count lies in its fitted law."""

    below: Array  # The probability of a smaller count.
    log_at: Array
    above: Array  # In the far upper tail: the probability of a larger count, over that of this one.


def position(family: Family, y: Array, eta: Eta) -> Position:
    """Return the position of a count in the fit window, accurate however extreme it is."""
    support = support_of(family, family.fit_window)
    log_f = family.log_pmf(eta, family.fit_window)
    lowest = jnp.full_like(y, support.low)
    _, below = jax.lax.while_loop(
        lambda state: state[0] < y,
        lambda state: (state[0] + 1, state[1] + jnp.exp(log_f(state[0]))),
        (lowest, jnp.zeros_like(y)),
    )
    log_at = log_f(y)

    def add(state: tuple) -> tuple:
        count, _, total = state
        term = jnp.exp(log_f(count) - log_at)
        return count + 1, term > 1e-12 * (1 + total), total + jnp.nan_to_num(term)

    last = support.within(Window(0, MOMENT_LIMIT)).high
    start = (y + 1, below > 1 - FAR_TAIL, jnp.zeros_like(y))
    _, _, above = jax.lax.while_loop(lambda state: state[1] & (state[0] <= last), add, start)
    return Position(below, log_at, above)
