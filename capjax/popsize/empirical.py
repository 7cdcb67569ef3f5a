"""The parts of the empirical likelihood of N that counts and lists share.

Liu, Li and Qin (2017) put a mass p on each observed unit and maximise

    log(N! / m!) + m log(sum of p q(0)) + sum of log q(y) + sum of log p,        m = N - n.

By duality the masses reduce to one number t. With each unit's odds o = q(0) / (1 - q(0)), what is
left is the truncated log-likelihood, a function of N alone, and the minimum over t of

    m t - sum of log(1 + o (1 - exp(-t))).
"""

import jax
import jax.numpy as jnp

from capjax.families.special import log_rising
from capjax.typing import Array, PerCell, Scalar

LEAST_LOG_ODDS = -200.0  # Odds that underflow to zero would leave t undefined.


def size_term(n: Scalar, unseen: Scalar) -> tuple[Scalar, Scalar]:
    """Return the part of the likelihood that depends on N alone, and its slope in log(m)."""

    def of_size(m: Array) -> Array:
        return log_rising(m + 1, n) - n * jnp.log(n + m) - m * jnp.log1p(n / m)

    return jax.jvp(of_size, (unseen,), (unseen,))


def best_tilt(weight: PerCell, odds: PerCell, unseen: Scalar) -> Scalar:
    """Find the t at which the sum of o / (exp(t) + o (exp(t) - 1)) is m.

    The reciprocal of that sum is concave in exp(t), so Newton's method climbs to the root from
    where the largest term alone would reach m.
    """
    present = weight > 0
    odds = jnp.where(present, odds, 1.0)
    start = jnp.where(present, jnp.log1p(weight / unseen) - jnp.log1p(1 / odds), -jnp.inf)

    def step(state: tuple) -> tuple:
        tilt, _, count = state
        inverse = jnp.where(present, 1 / (jnp.exp(tilt) + jnp.expm1(tilt) * odds), 0.0)
        terms = weight * odds * inverse
        excess = terms.sum() / unseen - 1
        fall = terms @ (inverse * (1 + odds) * jnp.exp(tilt))
        return tilt + jnp.log1p(excess * terms.sum() / fall), excess, count + 1

    state = (start.max(), jnp.ones_like(unseen), jnp.int32(0))
    return jax.lax.while_loop(lambda s: (abs(s[1]) > 1e-9) & (s[2] < 100), step, state)[0]
