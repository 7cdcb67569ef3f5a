"""The distributions that come with capjax, declared as a user would declare them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from capjax.errors import whole_number
from capjax.families.distribution import Distribution, distribution
from capjax.families.links import as_link
from capjax.families.special import log_factorial, log_rising, one_minus_exp
from capjax.typing import Array, Number

_shipped = partial(distribution, light_tail=True, trusted=True)
_FALL = 32.0  # An integral ends where the log of its integrand has fallen this far.


@_shipped(lam="log", exact_zero=True)
def poisson(y: Array, lam: Array) -> Array:
    """Poisson with mean `lam`: p(y) = exp(-lam) lam^y / y!."""
    return y * jnp.log(lam) - lam - log_factorial(y)


@_shipped(lam="log", exact_zero=True)
def geom(y: Array, lam: Array) -> Array:
    """Geometric with mean `lam`: p(y) = lam^y / (1 + lam)^(y + 1)."""
    return y * jnp.log(lam) - (y + 1) * jnp.log1p(lam)


@_shipped(lam="log", alpha="log", limits={"alpha": "poisson"}, exact_zero=True)
def negbin(y: Array, lam: Array, alpha: Array) -> Array:
    """Negative binomial with mean `lam` and variance lam (1 + alpha lam)."""
    size = 1 / alpha
    log_odds = jnp.log(alpha) + jnp.log(lam)
    choices = log_rising(size, y) - log_factorial(y)
    return choices + y * log_odds - (y + size) * jnp.log1p(alpha * lam)


@dataclass(frozen=True)
class _BinomialRule:
    """The binomial log-probability. Equal rules share their compiled programs."""

    occasions: int | None = None  # None if each row has its own.

    def __call__(self, params: Sequence[Array], y: Array, **row: Array) -> Array:
        (p,) = params
        misses = (self.occasions or row["occasions"]) - y
        choices = log_rising(misses + 1, y) - log_factorial(y)
        return choices + y * jnp.log(p) + misses * jnp.log1p(-p)


def binomial(occasions: int | str) -> Distribution:
    """Binomial: a unit is seen with the chance `p` on each of T known occasions.

    p(y) = C(T, y) p^y (1 - p)^(T - y), the model of Huggins (1989) without time effects.
    `occasions` is T, or the name of the column that holds each row's own.

    >>> cj.zero_truncated(cj.binomial(8)), cj.binomial("nights")
    (ztbinomial8(p='logit'), binomial(nights)(p='logit'))
    """
    declare = partial(
        Distribution, parameters=("p",), links=(as_link("logit"),), exact_zero=True, trusted=True
    )
    if isinstance(occasions, str):
        return declare(
            f"binomial({occasions})",
            rule=_BinomialRule(),
            highest="occasions",
            reads=("occasions",),
            columns=(("occasions", occasions),),
        )
    most = whole_number("The number of occasions", occasions)
    return declare(f"binomial{most}", rule=_BinomialRule(most), highest=most)


@_shipped(lam="log", nu="log", normalized=False, limits={"nu": "geom"})
def com_poisson(y: Array, lam: Array, nu: Array) -> Array:
    """Conway-Maxwell-Poisson: p(y) is proportional to lam^y / (y!)^nu (Shmueli and others, 2005).

    It is Poisson at nu = 1, less dispersed above that, and geometric at nu = 0.
    """
    return y * jnp.log(lam) - nu * log_factorial(y)


@_shipped(lam="log", delta="logit", exact_zero=True, limits={"delta": "poisson"})
def generalized_poisson(y: Array, lam: Array, delta: Array) -> Array:
    """Generalised Poisson with mean `lam` and variance lam / (1 - delta)^2 (Consul and Jain, 1973).

    p(y) = t (t + delta y)^(y - 1) exp(-t - delta y) / y!, where t = lam (1 - delta).
    """
    t = lam * (1 - delta)
    return y * (jnp.log(t) - delta) + (y - 1) * jnp.log1p(delta * y / t) - t - log_factorial(y)


@_shipped(theta="log", exact_zero=True)
def poisson_lindley(y: Array, theta: Array) -> Array:
    """Poisson-Lindley: p(y) = theta^2 (y + theta + 2) / (1 + theta)^(y + 3) (Sankaran, 1970).

    Its mean, (theta + 2) / (theta (theta + 1)), falls as `theta` grows.
    """
    return jnp.log1p((y + 1) / (1 + theta)) - 2 * jnp.log1p(1 / theta) - y * jnp.log1p(theta)


_SIGMA = replace(as_link("log"), bounds=(-100.0, 2.0))  # As far as the quadrature is accurate.


def _lognormal_zero(lam: Array, sigma: Array) -> Array:
    return _log_chance_unseen(jnp.log(lam) - sigma**2 / 2, sigma)


@_shipped(
    lam="log",
    sigma=_SIGMA,
    costly=True,
    exact_zero=True,
    log_zero=_lognormal_zero,
    limits={"sigma": "poisson"},
)
def poisson_lognormal(y: Array, lam: Array, sigma: Array) -> Array:
    """Poisson whose log rate is normal with standard deviation `sigma` (Bulmer, 1974).

    The mean is `lam`, and the variance lam + lam^2 (exp(sigma^2) - 1). `sigma` stops at 7.4.
    """
    return _log_poisson_lognormal(y, jnp.log(lam) - sigma**2 / 2, sigma)


def _log_mixture(y: Array, lam: Array, excess: Array, share: Number) -> Array:
    second = jnp.log(share) + y * jnp.log1p(excess) - lam * excess
    return y * jnp.log(lam) - lam - log_factorial(y) + jnp.logaddexp(jnp.log1p(-share), second)


def _mixture_zero(lam: Array, excess: Array, share: Number) -> Array:
    return jnp.log1p(-share * one_minus_exp(-lam * excess)) - lam


@_shipped(
    lam="log",
    excess="log",
    share=replace(as_link("logit"), start=-2.0),  # Without heterogeneity, it then tends to zero.
    exact_zero=True,
    log_zero=_mixture_zero,
    limits={"excess": "poisson", "share": "poisson"},
    starts=[
        {"lam": lam, "excess": excess, "share": share}
        for lam, (excess, share) in itertools.product((-1.0, 1.5), ((1, 0), (1, -4), (2.5, -2)))
    ],
)
def poisson_mixture(y: Array, lam: Array, excess: Array, share: Array) -> Array:
    """Two Poisson classes: a `share` of the units has the rate lam (1 + excess), the rest `lam`.

    Covariates of `lam` scale both rates (Pledger, 2000). Each fit tries seven starts.
    """
    return _log_mixture(y, lam, excess, share)


@_shipped(
    lam="log",
    excess="log",
    exact_zero=True,
    log_zero=partial(_mixture_zero, share=0.4),
    limits={"excess": "poisson"},
    starts=[{"lam": -0.5, "excess": 0.5}, {"lam": -2.0, "excess": 3.0}],
)
def poisson_mixture40(y: Array, lam: Array, excess: Array) -> Array:
    """Two Poisson classes, as in `poisson_mixture`, with the share held at 40%.

    A class with a low rate looks like extra ones, which take one parameter fewer than a mixture
    and give a far lower N. This law lets that explanation compete on equal terms.
    """
    return _log_mixture(y, lam, excess, 0.4)


def _log_poisson_lognormal(y: Number, mu: Array, sigma: Array) -> Array:
    """Integrate p(y) over the rate exp(mu + sigma z), for a normal z, and return its log.

    The rule is the trapezoidal one, over the range that has mass. Gauss-Hermite nodes suit this
    integrand badly, as it is lopsided for low counts and narrow for high ones.
    """
    mode, below, above = _extent(y, mu, sigma)
    z, log_weight = _nodes(mode - below, mode + above, 64)
    log_rate = mu + sigma * z
    peak = _peak(y, mu, sigma, mode)
    terms = jnp.exp(log_weight + y * log_rate - jnp.exp(log_rate) - peak)
    return jnp.log(terms.sum()) + peak - log_factorial(y)


def _log_chance_unseen(mu: Array, sigma: Array) -> Array:
    """Return log p(0). Where that is roughly over 0.7, integrate 1 - p(0), to keep its digits."""
    rare = mu < -0.6 - jnp.sqrt(sigma**2 + 1.6) / 2
    mode, below, above = _extent(rare.astype(float), mu, sigma)
    # The chance of being seen is at most the rate and at most one. Either bounds the range above.
    log_chance = jax.lax.stop_gradient(jnp.minimum(mu + sigma * mode, 0.0)) - 1
    top = jnp.minimum(mode + 9, jnp.sqrt(2 * (_FALL - log_chance) + mode**2))
    z, log_weight = _nodes(mode - below, jnp.where(rare, top, mode + above), 160)
    rate = jnp.exp(mu + sigma * z)
    peak = _peak(0.0, mu, sigma, mode)
    terms = jnp.exp(log_weight - jnp.where(rare, 0.0, rate + peak))
    total = terms @ jnp.where(rare, one_minus_exp(-jnp.minimum(rate, 400.0)), 1.0)
    return jnp.where(rare, jnp.log1p(-jnp.where(rare, total, 0.0)), jnp.log(total) + peak)


def _peak(y: Number, mu: Array, sigma: Array, mode: Array) -> Array:
    """Return the log of the integrand at its mode, by which its terms are divided."""
    log_rate = mu + sigma * mode
    return jax.lax.stop_gradient(y * log_rate - jnp.exp(log_rate) - mode**2 / 2)


def _nodes(low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """Return even steps in z, and the logs of their normal probabilities."""
    step = (high - low) / (count - 1)
    z = low + step * np.arange(count)
    return z, jnp.log(step / math.sqrt(2 * math.pi)) - z**2 / 2


def _extent(y: Number, mu: Array, sigma: Array) -> tuple[Array, Array, Array]:
    """Return the integrand's mode, and bounds on how far below and above it the range ends.

    At a distance t, its log has fallen by r (exp(sigma t) - 1 - sigma t) + t^2 / 2, where r is the
    rate at the mode. The nodes do not affect the integral, so they are not differentiated.
    """
    y, mu, sigma = jax.lax.stop_gradient((y, mu, sigma))
    # w = sigma^2 r solves w + log(w) = target: Newton's method for Lambert's function.
    target = 2 * jnp.log(sigma) + mu + sigma**2 * y
    soft = jnp.maximum(target, 0.0) + jnp.log1p(jnp.exp(-jnp.abs(target)))
    rough = soft * (1 - jnp.log1p(soft) / (2 + soft))  # Within 2% (Winitzki, 2003).
    log_w = jnp.where(target < -30, target, jnp.log(rough))
    for _ in range(2):
        log_w -= (jnp.exp(log_w) + log_w - target) / (jnp.exp(log_w) + 1)
    w = jnp.exp(log_w)
    fall = _FALL * sigma**2 / w
    below = (fall + jnp.sqrt(fall * (fall + 8))) / (2 * sigma)
    above = jnp.log1p(fall + jnp.sqrt(2 * fall)) / sigma
    normal = math.sqrt(2 * _FALL)
    mode = sigma * y - w / sigma
    return mode, jnp.minimum(below, normal), jnp.minimum(above, normal / jnp.sqrt(1 + w))
