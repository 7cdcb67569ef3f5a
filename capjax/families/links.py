"""Links: the maps from a linear predictor to a parameter."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import jax
import jax.numpy as jnp
from jax import Array

from capjax.errors import InputError, choose
from capjax.families.special import one_minus_exp

__all__ = ["Link", "power"]


@dataclass(frozen=True)
class Link:
    """How a parameter depends on its linear predictor eta.

    Args:
        name: Shown in summaries.
        inverse: The parameter as a smooth, monotone JAX function of eta. Nothing else is needed:
            derivatives come from autodiff.
        start: A value of eta at which the parameter is ordinary; fits begin there.
        bounds: eta is held within these limits, beyond which the parameter would round to the
            edge of its range and make the log-likelihood NaN.

    >>> softplus = cj.Link("softplus", jax.nn.softplus)
    >>> round(float(softplus(0.0)), 4)
    0.6931
    """

    name: str
    inverse: Callable[[Array], Array]
    _: KW_ONLY
    start: float = 0.0
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not callable(self.inverse):
            raise InputError('A link takes a name and a function: cj.Link("log", jnp.exp).')

    def __call__(self, eta: Array) -> Array:
        """The parameter at the predictor `eta`."""
        low, high = self.bounds
        if (low, high) != (-math.inf, math.inf):
            eta = jnp.where(eta < low, low, jnp.where(eta > high, high, eta))
        return self.inverse(eta)

    def __repr__(self) -> str:
        return f"Link({self.name!r})"


@dataclass(frozen=True)
class _Exponential:
    factor: float = 1.0
    sign: float = 1.0

    def __call__(self, eta: Array) -> Array:
        return self.factor * jnp.exp(self.sign * eta)


@dataclass(frozen=True)
class _Power:
    exponent: float

    def __call__(self, eta: Array) -> Array:
        return jnp.where(eta > 0, eta, jnp.nan) ** (1 / self.exponent)


def _identity(eta: Array) -> Array:
    return eta


def _normal_cdf(eta: Array) -> Array:
    return jax.lax.erfc(-eta / math.sqrt(2)) / 2


def _gumbel_cdf(eta: Array) -> Array:
    return one_minus_exp(-jnp.exp(eta))


def power(exponent: float) -> Link:
    """The link eta = parameter ** exponent, for a positive parameter. Zero gives the log link.

    >>> float(cj.links.power(0.5)(3.0))
    9.0
    """
    if exponent == 0:
        return _NAMED["log"]
    return Link(f"power({exponent:g})", _Power(float(exponent)), start=1.0)


_WIDE = (-100.0, 100.0)
_NAMED = {
    link.name: link
    for link in (
        Link("log", _Exponential(), bounds=_WIDE),
        Link("neglog", _Exponential(sign=-1.0), bounds=_WIDE),
        Link("loghalf", _Exponential(2.0), bounds=_WIDE),
        Link("logthird", _Exponential(3.0), bounds=_WIDE),
        Link("logit", jax.nn.sigmoid, bounds=(-100.0, 35.0)),
        Link("probit", _normal_cdf, bounds=(-14.0, 8.0)),
        Link("cloglog", _gumbel_cdf, bounds=(-100.0, 3.55)),
        Link("identity", _identity, start=0.5),
        Link("sqrt", _Power(0.5), start=1.0),
        Link("reciprocal", jnp.reciprocal, start=2.0),
    )
}


def as_link(link: str | Link) -> Link:
    """The link with this name, or the link itself."""
    return link if isinstance(link, Link) else _NAMED[choose("link", link, _NAMED)]
