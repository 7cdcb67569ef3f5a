"""Twelve published count laws as they are printed, each with an exact form and its limits.

An exact form gives the probabilities of 0 to `top` in mpmath's numbers, and shares no code with the
JAX form. A limiting family is fitted by SciPy.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.stats as jst
import mpmath as mp
import numpy as np
from jax.scipy.special import betaln, gammaln, logsumexp, xlogy
from scipy import special, stats

import capjax as cj

TRIALS = 6
MOST_COUNT = 40  # Simulated counts end here.


@cj.distribution(mu="log", r="log")
def negative_binomial(y: Any, mu: Any, r: Any) -> Any:
    """Greenwood and Yule (1920)."""
    choices = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
    return choices + r * jnp.log(r / (r + mu)) + y * jnp.log(mu / (r + mu))


@cj.distribution(mu="log", phi="log")
def inverse_gaussian(y: Any, mu: Any, phi: Any) -> Any:
    """The Poisson-inverse Gaussian, by the recursion of Willmot (1987)."""
    s = jnp.sqrt(1 + 2 * phi * mu)

    def advance(k: Any, state: Any) -> Any:
        log_p, ratio = state
        following = 2 * phi * mu * (1 - 1.5 / (k + 1)) + mu**2 / (k * (k + 1) * ratio)
        return log_p + jnp.log(ratio), following / s**2

    return jax.lax.fori_loop(1, y.astype(int) + 1, advance, ((1 - s) / phi, mu / s))[0]


@cj.distribution(a="log", b="log", highest=TRIALS)
def beta_binomial(y: Any, a: Any, b: Any) -> Any:
    """Skellam (1948)."""
    return jst.betabinom.logpmf(y, TRIALS, a, b)


@cj.distribution(theta="log", lam="logit")
def generalized_poisson(y: Any, theta: Any, lam: Any) -> Any:
    """Consul and Jain (1973)."""
    return jnp.log(theta) + (y - 1) * jnp.log(theta + lam * y) - theta - lam * y - gammaln(y + 1)


@cj.distribution(a="log", rho="log")
def waring(y: Any, a: Any, rho: Any) -> Any:
    """Irwin (1963)."""
    return betaln(a + y, rho + 1) - betaln(a, rho)


@cj.distribution(lam="log", phi="log")
def neyman_a(y: Any, lam: Any, phi: Any) -> Any:
    """Neyman (1939), by its finite sum over Stirling numbers of the second kind."""
    k = np.arange(len(_LOG_STIRLING))
    row = jnp.asarray(_LOG_STIRLING)[jnp.minimum(y.astype(int), k[-1])]
    moment = logsumexp(row + k * (jnp.log(lam) - phi))
    return -lam + lam * jnp.exp(-phi) + y * jnp.log(phi) - gammaln(y + 1) + moment


@cj.distribution(theta="log", p="logit")
def polya_aeppli(y: Any, theta: Any, p: Any) -> Any:
    """Pólya (1930), by the recursion of Evans (1953)."""

    def advance(k: Any, state: Any) -> Any:
        before, last = state
        following = (theta * (1 - p) + 2 * p * k) * last - p**2 * (k - 1) * before
        return last, following / (k + 1)

    return jnp.log(jax.lax.fori_loop(0, y.astype(int), advance, (0 * p, jnp.exp(-theta)))[1])


@cj.distribution(a="log", b="log")
def hermite(y: Any, a: Any, b: Any) -> Any:
    """Kemp and Kemp (1965)."""
    j = np.arange(100.0)
    rest = jnp.maximum(y - 2 * j, 0)
    terms = xlogy(rest, a) + j * jnp.log(b) - gammaln(rest + 1) - gammaln(j + 1)
    return -a - b + logsumexp(jnp.where(2 * j <= y, terms, -jnp.inf))


@cj.distribution(q="logit", beta="log")
def discrete_weibull(y: Any, q: Any, beta: Any) -> Any:
    """Nakagawa and Osaki (1975)."""
    return jnp.log(q ** (y**beta) - q ** ((y + 1) ** beta))


@cj.distribution(sigma="log", alpha="log")
def discrete_lomax(y: Any, sigma: Any, alpha: Any) -> Any:
    """The discrete generalised Pareto law of Prieto, Gómez-Déniz and Sarabia (2014)."""
    return jnp.log((1 + y / sigma) ** -alpha - (1 + (y + 1) / sigma) ** -alpha)


@cj.distribution(p="logit", alpha="log")
def generalized_exponential(y: Any, p: Any, alpha: Any) -> Any:
    """The discrete one of Nekoukhou, Alamatsaz and Bidram (2013)."""
    return jnp.log((1 - p ** (y + 1)) ** alpha - (1 - p**y) ** alpha)


@cj.distribution(a="log", k="log", rho="log")
def generalized_waring(y: Any, a: Any, k: Any, rho: Any) -> Any:
    """Irwin (1968)."""
    constant = gammaln(a + rho) + gammaln(k + rho) - gammaln(rho) - gammaln(a) - gammaln(k)
    return constant + gammaln(a + y) + gammaln(k + y) - gammaln(a + k + rho + y) - gammaln(y + 1)


def _log_stirling(size: int) -> np.ndarray:
    table = np.full((size, size), -np.inf)
    table[0, 0] = 0.0
    for n in range(1, size):
        table[n, 1:] = np.logaddexp(
            np.log(np.arange(1, size)) + table[n - 1, 1:], table[n - 1, :-1]
        )
    return table


_LOG_STIRLING = _log_stirling(128)

Exact = Callable[..., list]


def _each(pmf: Callable[..., Any]) -> Exact:
    return lambda top, *params: [pmf(y, *params) for y in range(top + 1)]


def _by_survival(survival: Callable[..., Any]) -> Exact:
    return _each(lambda y, *params: survival(y, *params) - survival(y + 1, *params))


def _compound(cluster: Callable[..., Any], rate: Callable[..., Any]) -> Exact:
    """Panjer's recursion, from the rate of the clusters of each size and that of all of them."""

    def pmf(top: int, *params: Any) -> list:
        rates = [k * cluster(k, *params) for k in range(1, top + 1)]
        found = [mp.exp(-rate(*params))]
        for y in range(1, top + 1):
            found.append(mp.fdot(rates[:y], found[::-1]) / y)
        return found

    return pmf


def _negative_binomial(y: int, mu: Any, r: Any) -> Any:
    return mp.rf(r, y) / mp.factorial(y) * (r / (r + mu)) ** r * (mu / (r + mu)) ** y


def _inverse_gaussian_cluster(k: int, mu: Any, phi: Any) -> Any:
    spread = 1 + 2 * phi * mu
    return -mp.sqrt(spread) / phi * mp.binomial(0.5, k) * (1 / spread - 1) ** k


def _generalized_waring(y: int, a: Any, k: Any, rho: Any) -> Any:
    return mp.rf(k, y) / mp.factorial(y) * mp.beta(a + y, k + rho) / mp.beta(a, rho)


def _log_ratio_law(y: np.ndarray, t: float) -> np.ndarray:
    """The generalised exponential as alpha tends to zero, given a count of one or more."""
    p = special.expit(t)
    with np.errstate(divide="ignore"):
        return np.log(np.log1p(p**y * (1 - p) / (1 - p**y)) / -np.log1p(-p))


class Limit(NamedTuple):
    """A family with one parameter on the whole line. One whose N is infinite starts at one."""

    log_pmf: Callable[[np.ndarray, float], np.ndarray]
    is_finite: bool | None = True


POISSON = Limit(lambda y, t: stats.poisson.logpmf(y, math.exp(t)))
GEOMETRIC = Limit(lambda y, t: stats.geom.logpmf(y + 1, special.expit(t)))
BINOMIAL = Limit(lambda y, t: stats.binom.logpmf(y, TRIALS, special.expit(t)))
LOGARITHMIC = Limit(lambda y, t: stats.logser.logpmf(y, special.expit(t)), False)
BOREL = Limit(lambda y, t: stats.poisson.logpmf(y - 1, special.expit(t) * y) - np.log(y), False)


class Law(NamedTuple):
    """A law, its exact probabilities, its limiting families, and ordinary true parameters."""

    declared: Any
    exact: Exact
    limits: Sequence[Limit]
    truth: Sequence[float]


LAWS = [
    Law(negative_binomial, _each(_negative_binomial), [POISSON, LOGARITHMIC], [1.0, 2.0]),
    Law(
        inverse_gaussian,
        _compound(_inverse_gaussian_cluster, lambda m, f: (mp.sqrt(1 + 2 * f * m) - 1) / f),
        [POISSON],
        [1.0, 0.6],
    ),
    Law(
        beta_binomial,
        _each(
            lambda y, a, b: mp.binomial(TRIALS, y) * mp.beta(a + y, b + TRIALS - y) / mp.beta(a, b)
        ),
        [BINOMIAL],
        [1.0, 4.0],
    ),
    Law(
        generalized_poisson,
        _each(lambda y, t, m: t * (t + m * y) ** (y - 1) * mp.exp(-t - m * y) / mp.factorial(y)),
        [POISSON, BOREL],
        [0.8, 0.2],
    ),
    Law(
        waring, _each(lambda y, a, rho: _generalized_waring(y, a, 1, rho)), [GEOMETRIC], [4.0, 5.0]
    ),
    Law(
        neyman_a,
        _compound(
            lambda k, lam, phi: lam * mp.exp(-phi) * phi**k / mp.factorial(k),
            lambda lam, phi: -lam * mp.expm1(-phi),
        ),
        [POISSON._replace(is_finite=None)],  # Ever rarer clusters tend to it too.
        [1.5, 0.8],
    ),
    Law(
        polya_aeppli,
        _compound(lambda k, theta, p: theta * (1 - p) * p ** (k - 1), lambda theta, p: theta),
        [POISSON, Limit(lambda y, t: stats.geom.logpmf(y, special.expit(t)), False)],
        [0.9, 0.25],
    ),
    Law(
        hermite,
        _compound(lambda k, a, b: {1: a, 2: b}.get(k, 0), lambda a, b: a + b),
        [POISSON],
        [0.8, 0.3],
    ),
    Law(discrete_weibull, _by_survival(lambda y, q, b: q ** (y**b)), [GEOMETRIC], [0.6, 1.1]),
    Law(discrete_lomax, _by_survival(lambda y, s, a: (1 + y / s) ** -a), [GEOMETRIC], [6.0, 5.0]),
    Law(
        generalized_exponential,
        _by_survival(lambda y, p, alpha: 1 - (1 - p**y) ** alpha),
        [GEOMETRIC, Limit(_log_ratio_law, False)],
        [0.45, 1.3],
    ),
    Law(
        generalized_waring,
        _each(_generalized_waring),
        [POISSON, GEOMETRIC, LOGARITHMIC],
        [3.0, 2.0, 7.0],
    ),
]
