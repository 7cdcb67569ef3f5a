"""Links: the maps from a linear predictor to a parameter."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from numbers import Real
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from capjax.errors import InputError, choose
from capjax.families.special import one_minus_exp
from capjax.remedies import either
from capjax.runtime.pytrees import Pytree
from capjax.typing import Array

__all__ = ["Link", "power"]

ValueRange = tuple[float, float]
ANY: ValueRange = (-math.inf, math.inf)
POSITIVE: ValueRange = (0.0, math.inf)


@dataclass(frozen=True)
class Link(Pytree):
    """How a parameter depends on its linear predictor eta.

    Args:
        name: Shown in summaries.
        inverse: The parameter as a smooth, monotone JAX function of eta. Nothing else is needed:
            derivatives come from autodiff.
        start: A value of eta at which the parameter is ordinary; fits begin there.
        bounds: eta is held within these limits, beyond which the parameter would round to the
            edge of its range and make the log-likelihood NaN.
        image: The limits of the parameter, such as (0, 1). They bound `fixed` values, and let a
            formula's log-gammas take their cheapest form.
        forward: eta as a NumPy function of the parameter. Without it, a root is searched for.
        exponent: The a of a link eta = parameter ** a. Such a predictor has units, so steps are
            measured relative to it.
        log_odds: log(p / (1 - p)) as a JAX function of eta, for a binomial GLM whose probabilities
            round to 0 or 1.
        trusted: True promises that the functions capture no value that changes, which spares each
            fit the tracing of them.

    >>> softplus = cj.Link("softplus", jax.nn.softplus)
    >>> round(float(softplus(0.0)), 4)
    0.6931
    """

    name: str
    inverse: Callable[[Array], Array]
    _: KW_ONLY
    start: float = 0.0
    bounds: ValueRange = ANY
    image: ValueRange = ANY
    forward: Callable[[Array], Array] | None = field(default=None, compare=False)
    exponent: float | None = None
    log_odds: Callable[[Array], Array] | None = None
    trusted: bool = False

    dynamic: ClassVar = ("inverse", "log_odds")

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not callable(self.inverse):
            raise InputError('A link takes a name and a function: cj.Link("log", jnp.exp).')

    def __call__(self, eta: Array) -> Array:
        """Return the parameter at the predictor `eta`."""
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

    def forward(self, values: Array) -> Array:
        return self.sign * np.log(values / self.factor)


@dataclass(frozen=True)
class _Power:
    exponent: float

    def __call__(self, eta: Array) -> Array:
        return jnp.where(eta >= 0, eta, jnp.nan) ** (1 / self.exponent)

    def forward(self, values: Array) -> Array:
        return np.where(values < 0, np.nan, values) ** self.exponent


def _identity(eta: Array) -> Array:
    return eta


def _logistic(eta: Array) -> Array:
    return jax.nn.sigmoid(eta)


def _softplus(eta: Array) -> Array:
    return jax.nn.softplus(eta)


def _normal_cdf(eta: Array) -> Array:
    return jax.lax.erfc(-eta / math.sqrt(2)) / 2


def _gumbel_cdf(eta: Array) -> Array:
    return one_minus_exp(-jnp.exp(eta))


def _logit(p: Array) -> Array:
    return scipy.special.logit(p)


def _probit(p: Array) -> Array:
    return scipy.special.ndtri(p)


def _cloglog(p: Array) -> Array:
    return np.log(-np.log1p(-p))


def _normal_log_odds(eta: Array) -> Array:
    return jax.scipy.special.log_ndtr(eta, 8) - jax.scipy.special.log_ndtr(-eta, 8)


def _gumbel_log_odds(eta: Array) -> Array:
    hazard = jnp.exp(jnp.clip(eta, -40.0, 300.0))
    return jnp.where(eta <= -40, eta, hazard + jnp.log(one_minus_exp(-hazard)))


_trusted = partial(Link, trusted=True)
_probability = partial(_trusted, image=(0.0, 1.0))


def _exponential(name: str, inverse: _Exponential, bounds: ValueRange) -> Link:
    return _trusted(name, inverse, bounds=bounds, image=POSITIVE, forward=inverse.forward)


def _power(name: str, exponent: float) -> Link:
    inverse = _Power(exponent)
    return _trusted(
        name, inverse, start=1.0, image=POSITIVE, forward=inverse.forward, exponent=exponent
    )


def power(exponent: float) -> Link:
    """Make the link eta = parameter ** exponent, for a positive parameter. Zero gives the log.

    >>> float(cj.links.power(0.5)(3.0))
    9.0
    """
    if not (isinstance(exponent, Real) and math.isfinite(exponent)):
        raise InputError(f"The exponent of a power link must be a finite number, not {exponent!r}.")
    if exponent == 0:
        return _NAMED["log"]
    return _power(f"power({exponent:g})", float(exponent))


_WIDE = (-100.0, 100.0)
# Beyond this rate, rounding in the -lam that two Poisson terms share outweighs their ratio's slope.
_TWO_POINT = (-100.0, 15.0)
_NAMED = {
    link.name: link
    for link in (
        _exponential("log", _Exponential(), _WIDE),
        _exponential("neglog", _Exponential(sign=-1.0), _WIDE),
        _exponential("loghalf", _Exponential(2.0), _TWO_POINT),
        _exponential("logthird", _Exponential(3.0), _TWO_POINT),
        _probability("logit", _logistic, bounds=(-100.0, 35.0), forward=_logit, log_odds=_identity),
        _probability(
            "probit", _normal_cdf, bounds=(-14.0, 8.0), forward=_probit, log_odds=_normal_log_odds
        ),
        _probability(
            "cloglog",
            _gumbel_cdf,
            bounds=(-100.0, 3.55),
            forward=_cloglog,
            log_odds=_gumbel_log_odds,
        ),
        _trusted("identity", _identity, start=0.5, forward=_identity, exponent=1.0),
        _power("sqrt", 0.5),
        _trusted("reciprocal", jnp.reciprocal, start=2.0, forward=np.reciprocal, exponent=-1.0),
    )
}
SOFTPLUS = _trusted("softplus", _softplus, bounds=(-100.0, math.inf), image=POSITIVE)
"""Like the log link near zero, and like the identity far from it."""


def as_link(link: str | Link) -> Link:
    """Look up a link by its name. A link object is returned as it is."""
    if isinstance(link, str) and link.casefold() == "power":
        remedy = either("pass cj.links.power(0.25)", "give cj.links.power(0.25) in a family's file")
        raise InputError(f"A power link needs its exponent: {remedy}.")
    return link if isinstance(link, Link) else _NAMED[choose("link", link, _NAMED)]


def predictor_of(link: Link, values: Array) -> np.ndarray:
    """Invert a link on the host. The eta is not finite for a value that none gives."""
    values = np.asarray(values, dtype=np.float64)
    if link.forward is not None:
        with np.errstate(all="ignore"):
            return np.asarray(link.forward(values))
    half = np.geomspace(1e-12, 1e12, 2048)
    grid = np.concatenate([-half[::-1], half])
    with jax.enable_x64(True):
        at = jax.vmap(link)
        table = np.asarray(at(jnp.asarray(grid)))
        known, first = np.unique(table[np.isfinite(table)], return_index=True)
        grid = grid[np.isfinite(table)][first]
        eta = np.interp(values, known, grid, left=np.nan, right=np.nan)
        for _ in range(3):  # Newton's method, from within a few per cent.
            value, slope = jax.jvp(at, (eta,), (np.ones_like(eta),))
            eta = eta - np.nan_to_num((value - values) / slope, posinf=0.0, neginf=0.0)
    return eta


def log_odds(link: Link, eta: Array) -> Array:
    """Return log(p / (1 - p)) for the probability p at `eta`."""
    return link.log_odds(eta) if link.log_odds else jnp.log(link(eta)) - jnp.log1p(-link(eta))
