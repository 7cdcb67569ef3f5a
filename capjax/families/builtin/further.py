"""Count distributions beyond the classical three."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import jax.numpy as jnp

from capjax.errors import whole_number
from capjax.families.builtin.quadrature import log_chance_unseen, log_poisson_lognormal
from capjax.families.distribution import Distribution, distribution
from capjax.families.links import as_link
from capjax.families.special import log_factorial, log_rising, one_minus_exp
from capjax.typing import Array, Number

_shipped = partial(distribution, light_tail=True, trusted=True)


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
    return log_chance_unseen(jnp.log(lam) - sigma**2 / 2, sigma)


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
    return log_poisson_lognormal(y, jnp.log(lam) - sigma**2 / 2, sigma)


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
    """`poisson_mixture` with a share of 40%.

    A class with a low rate looks like extra ones, which take one parameter fewer than a mixture
    and give a far lower N. This law lets that explanation compete on equal terms.
    """
    return _log_mixture(y, lam, excess, 0.4)
