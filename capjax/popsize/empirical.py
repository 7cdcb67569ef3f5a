"""The parts of the empirical likelihood of N that counts and lists share.

Liu, Li and Qin (2017) put a mass p on each observed unit and maximise

    log(N! / m!) + m log(sum of p q(0)) + sum of log q(y) + sum of log p,        m = N - n.

By duality the masses reduce to one number t. With each unit's odds o = q(0) / (1 - q(0)), what is
left is the truncated log-likelihood, a function of N alone, and the minimum over t of

    m t - sum of log(1 + o (1 - exp(-t))).

The code serves traced arrays and NumPy's. Those may have leading axes, for several samples at once.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy

from capjax.families.special import stirling_remainder, stirling_slope
from capjax.runtime.loops import while_loop
from capjax.typing import Array, PerCell, Scalar

_LEAST_LOG_ODDS = -200.0  # Odds that underflow to zero would leave t undefined.
_LARGE = 8.0  # From here on, Stirling's series is exact to rounding.


def size_term(n: Scalar, unseen: Scalar) -> tuple[Scalar, Scalar]:
    """Return the part of the likelihood that depends on N alone, and its slope in log(m)."""
    (high, rising), (low, falling) = _beyond_powers(n + unseen), _beyond_powers(unseen)
    return high - low - n, unseen * (rising - falling)


def _beyond_powers(z: Array) -> tuple[Array, Array]:
    """Return log(z! e^z / z^z) and its slope, which keep their digits for any z > 0."""
    xp = z.__array_namespace__()
    special = scipy.special if xp is np else jax.scipy.special
    small, large = xp.minimum(z, _LARGE), xp.maximum(z, _LARGE)
    exact = special.gammaln(small + 1) + small * (1 - xp.log(small))
    value = xp.where(z < _LARGE, exact, xp.log(2 * np.pi * large) / 2 + stirling_remainder(large))
    slope = special.digamma(small + 1) - xp.log(small)
    return value, xp.where(z < _LARGE, slope, 0.5 / large + stirling_slope(large))


class Masses(NamedTuple):
    """The masses' term at its best t, and its derivatives in each cell's log-odds.

    As it is a minimum over t, minus its Hessian is diag(curvature) + cross cross'.
    """

    value: Scalar
    tilt: Scalar
    slope: PerCell
    curvature: PerCell
    cross: PerCell


def masses(weight: PerCell, log_odds: PerCell, unseen: Scalar) -> Masses:
    """Evaluate the masses' term. A cell without weight, or without odds, has no derivatives."""
    xp = log_odds.__array_namespace__()
    moves = (weight > 0) & (log_odds > _LEAST_LOG_ODDS)
    odds = xp.exp(xp.maximum(xp.where(weight > 0, log_odds, -xp.inf), _LEAST_LOG_ODDS))
    tilt = _best_tilt(weight, odds, unseen)
    gained = -xp.expm1(-tilt) * odds
    rest = 1 / (1 + gained)
    fall = odds * xp.exp(-tilt) * rest
    in_tilt = (weight * fall * (1 + fall)).sum(axis=-1, keepdims=True)
    value = unseen * tilt[..., 0] - (weight * xp.log1p(gained)).sum(axis=-1)
    share, cross = (moves * weight * rest * part for part in (gained, fall / xp.sqrt(in_tilt)))
    return Masses(value, tilt[..., 0], -share, share * rest, cross)


def _best_tilt(weight: PerCell, odds: PerCell, unseen: Scalar) -> Scalar:
    """Find the t at which the sum of o / (exp(t) + o (exp(t) - 1)) is m, with a last axis of one.

    The reciprocal of that sum is concave in exp(t), so Newton's method climbs to the root from
    where the largest term alone would reach m.
    """
    xp = odds.__array_namespace__()
    present, unseen = weight > 0, xp.asarray(unseen)[..., None]
    start = xp.where(present, xp.log1p(weight / unseen) - xp.log1p(1 / odds), -xp.inf)

    def step(state: tuple) -> tuple:
        tilt, _, count = state
        inverse = xp.where(present, 1 / (xp.exp(tilt) + xp.expm1(tilt) * odds), 0.0)
        terms = weight * odds * inverse
        total = terms.sum(axis=-1, keepdims=True)
        excess = total / unseen - 1
        fall = (terms * inverse * (1 + odds)).sum(axis=-1, keepdims=True) * xp.exp(tilt)
        return tilt + xp.log1p(excess * total / fall), excess, count + 1

    tilt = start.max(axis=-1, keepdims=True)
    state = tilt, xp.ones_like(tilt), xp.zeros((), np.int32)
    return while_loop(lambda s: (abs(s[1]) > 1e-9).any() & (s[2] < 100), step, state)[0]
