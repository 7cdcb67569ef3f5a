"""Links: the maps from a linear predictor to a parameter."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from capjax.errors import InputError, choose
from capjax.families.special import one_minus_exp
from capjax.typing import Array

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


def _logistic(eta: Array) -> Array:
    return jax.nn.sigmoid(eta)


def _normal_cdf(eta: Array) -> Array:
    return jax.lax.erfc(-eta / math.sqrt(2)) / 2


def _gumbel_cdf(eta: Array) -> Array:
    return one_minus_exp(-jnp.exp(eta))


def power(exponent: float) -> Link:
    """The link eta = parameter ** exponent, for a positive parameter. Zero gives the log link.

    >>> float(cj.links.power(0.5)(3.0))
    9.0
    """
    if not (isinstance(exponent, Real) and math.isfinite(exponent)):
        raise InputError(f"The exponent of a power link must be a finite number, not {exponent!r}.")
    if exponent == 0:
        return _NAMED["log"]
    return Link(f"power({exponent:g})", _Power(float(exponent)), start=1.0)


_WIDE = (-100.0, 100.0)
# Beyond this rate, rounding in the -lam that two Poisson terms share outweighs their ratio's slope.
_TWO_POINT = (-100.0, 15.0)
_NAMED = {
    link.name: link
    for link in (
        Link("log", _Exponential(), bounds=_WIDE),
        Link("neglog", _Exponential(sign=-1.0), bounds=_WIDE),
        Link("loghalf", _Exponential(2.0), bounds=_TWO_POINT),
        Link("logthird", _Exponential(3.0), bounds=_TWO_POINT),
        Link("logit", _logistic, bounds=(-100.0, 35.0)),
        Link("probit", _normal_cdf, bounds=(-14.0, 8.0)),
        Link("cloglog", _gumbel_cdf, bounds=(-100.0, 3.55)),
        Link("identity", _identity, start=0.5),
        Link("sqrt", _Power(0.5), start=1.0),
        Link("reciprocal", jnp.reciprocal, start=2.0),
    )
}


def as_link(link: str | Link) -> Link:
    """The link with this name, or the link itself."""
    if isinstance(link, str) and link.casefold() == "power":
        raise InputError("A power link needs its exponent: pass cj.links.power(0.25).")
    return link if isinstance(link, Link) else _NAMED[choose("link", link, _NAMED)]


def exponent_of(link: Link) -> float | None:
    """The a of a link eta = parameter ** a, whose predictor has units. None for other links."""
    if isinstance(link.inverse, _Power):
        return link.inverse.exponent
    return 1.0 if link.inverse is _identity else -1.0 if link.inverse is jnp.reciprocal else None


def predictor_of(link: Link, values: Array) -> np.ndarray:
    """The eta that gives each value, on the host; not finite where there is none.

    For a user's link it is interpolated, which is enough for a start.
    """
    inverse = link.inverse
    exponent = exponent_of(link)
    with np.errstate(all="ignore"):
        if exponent is not None:
            return np.where(isinstance(inverse, _Power) & (values < 0), np.nan, values) ** exponent
        if isinstance(inverse, _Exponential):
            return inverse.sign * np.log(values / inverse.factor)
        if inverse is _gumbel_cdf:
            return np.log(-np.log1p(-values))
        if inverse is _normal_cdf or inverse is _logistic:
            quantile = scipy.special.ndtri if inverse is _normal_cdf else scipy.special.logit
            return quantile(values)
    half = np.geomspace(1e-12, 1e12, 2048)
    grid = np.concatenate([-half[::-1], half])
    with jax.enable_x64(True):
        table = np.asarray(jax.vmap(link)(jnp.asarray(grid)))
    known, first = np.unique(table[np.isfinite(table)], return_index=True)
    return np.interp(values, known, grid[np.isfinite(table)][first], left=np.nan, right=np.nan)


def log_odds(link: Link, eta: Array) -> Array:
    """log(p / (1 - p)) for the probability p at `eta`, accurate where p rounds to 0 or 1."""
    if link.inverse is _logistic:
        return eta
    if link.inverse is _normal_cdf:
        return jax.scipy.special.log_ndtr(eta, 8) - jax.scipy.special.log_ndtr(-eta, 8)
    if link.inverse is _gumbel_cdf:
        hazard = jnp.exp(jnp.clip(eta, -40.0, 300.0))
        return jnp.where(eta <= -40, eta, hazard + jnp.log(one_minus_exp(-hazard)))
    return jnp.log(link(eta)) - jnp.log1p(-link(eta))
