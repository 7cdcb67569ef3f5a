"""The four modifiers. Each turns any distribution into another, or into a family."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax.numpy as jnp
from jax.tree_util import Partial

from capjax.errors import InputError
from capjax.families.distribution import Distribution
from capjax.families.family import Family
from capjax.families.links import as_link
from capjax.families.special import one_minus_exp
from capjax.families.support import LogPmf, Window, at_count, log_mass
from capjax.typing import Array

Modifiable = TypeVar("Modifiable", Distribution, Family)


def zero_truncated(base: Distribution) -> Family:
    """Make the family for a register that holds every unit seen at least once.

    >>> cj.zero_truncated(cj.one_inflated(cj.poisson)) == cj.get_family("ztoipoisson")
    True
    """
    return _truncated(base, "zt", Window(1))


def zero_one_truncated(base: Distribution) -> Family:
    """Make the family that is fitted to counts of two or more, if the ones are not trusted.

    Units seen once count as themselves and stand for no unseen unit.

    >>> cj.zero_one_truncated(cj.geom)
    zotgeom(lam='log')
    """
    return _truncated(base, "zot", Window(2))


def one_inflated(base: Modifiable) -> Modifiable:
    """Move a share `omega` of the units to the count one.

    On a distribution the share is of the whole population: q(y) = omega [y = 1] + (1 - omega) p(y).
    On a zero-truncated family it is of the observed units, and q(0) stays p(0).

    >>> cj.one_inflated(cj.zero_truncated(cj.geom))
    oiztgeom(lam='log', omega='logit')
    """
    rule = _inflate_observed if isinstance(base, Family) else _inflate
    return _modified(base, "oi", "omega", rule, vanishes=True)


def one_hurdle(base: Modifiable) -> Modifiable:
    """Give the count one a probability `pi` of its own; the other counts share the rest.

    On a distribution, `pi` is a share of the whole population, and on a zero-truncated family, of
    the observed units. The names are singleRcapture's, which read the other way round:
    `zero_truncated(one_hurdle(p))` is `hurdlezt*` and `one_hurdle(zero_truncated(p))` is
    `zthurdle*`.

    >>> cj.one_hurdle(cj.zero_truncated(cj.poisson))
    zthurdlepoisson(lam='log', pi='logit')
    """
    rule = _hurdle_observed if isinstance(base, Family) else _hurdle
    return _modified(base, "hurdle", "pi", rule, vanishes=False)


def _prefixed(prefix: str, name: str) -> str:
    for inner in ("zt", "hurdle"):
        if {prefix, inner} == {"zt", "hurdle"} and name.startswith(inner):
            return inner + prefix + name.removeprefix(inner)
    return prefix + name


def _renamed(base: Distribution, prefix: str) -> Distribution:
    if not isinstance(base, Distribution):
        raise InputError(
            f"Expected a distribution that includes zero, such as cj.poisson, not {base!r}. "
            "Decorate your own log-probability with @cj.distribution(...), and truncate it once."
        )
    limits = tuple((parameter, _prefixed(prefix, name)) for parameter, name in base.limits)
    return replace(base, name=_prefixed(prefix, base.name), limits=limits)


def _truncated(base: Distribution, prefix: str, window: Window) -> Family:
    return Family(_renamed(base, prefix), window, window)


def _modified(
    base: Modifiable, prefix: str, parameter: str, rule: Callable[..., LogPmf], *, vanishes: bool
) -> Modifiable:
    if isinstance(base, Family):
        if base.fit_window != Window(1):
            raise InputError(
                f"{base.name} is fitted to {base.fit_window}, which cannot identify {parameter}. "
                "Apply the modifier to a distribution or to a zero-truncated family."
            )
        modified = _extended(base.distribution, prefix, parameter, rule, vanishes)
        return replace(base, distribution=modified)
    return _extended(base, prefix, parameter, rule, vanishes)


def _extended(
    base: Distribution, prefix: str, parameter: str, rule: Callable[..., LogPmf], vanishes: bool
) -> Distribution:
    renamed = _renamed(base, prefix)
    if parameter in base.parameters:
        raise InputError(f"{base.name} already has a parameter {parameter!r}. Rename that one.")
    return replace(
        renamed,
        parameters=(*base.parameters, parameter),
        links=(*base.links, as_link("logit")),
        rule=rule,
        base=base,
        limits=(*renamed.limits, (parameter, base.name)) if vanishes else renamed.limits,
    )


def _spliced(log_p: LogPmf, zero: Array, one: Array, shift: Array, y: Array) -> Array:
    """Evaluate a log-pmf that has its own values at zero and one, and is a multiple of p above."""
    if isinstance(y, float):  # A fixed count needs one branch only, which shortens the program.
        return zero if y == 0 else one if y == 1 else log_p(y) + shift
    return jnp.where(y == 0, zero, jnp.where(y == 1, one, log_p(y) + shift))


def _inflate(log_p: LogPmf, omega: Array, exact_zero: bool) -> LogPmf:
    rest = jnp.log1p(-omega)
    one = jnp.log(omega + (1 - omega) * jnp.exp(at_count(log_p, 1)))
    return Partial(_spliced, log_p, at_count(log_p, 0) + rest, one, rest)


def _inflate_observed(log_p: LogPmf, omega: Array, exact_zero: bool) -> LogPmf:
    seen = jnp.exp(log_mass(log_p, Window(1), exact_zero))
    one = jnp.log(omega * seen + (1 - omega) * jnp.exp(at_count(log_p, 1)))
    return Partial(_spliced, log_p, at_count(log_p, 0), one, jnp.log1p(-omega))


def _without_one(log_p: LogPmf, exact_zero: bool) -> tuple[Array, Array, Array]:
    """Return the logs of 1 - p(1) and, given y != 1, of the chances of y = 0 and of y >= 2."""
    total = jnp.log(one_minus_exp(at_count(log_p, 1)))
    many = log_mass(log_p, Window(2), exact_zero) - total
    share = jnp.exp(many)
    small = share < 0.5
    zero = jnp.where(small, jnp.log1p(-jnp.where(small, share, 0.0)), at_count(log_p, 0) - total)
    return total, zero, many


def _hurdle(log_p: LogPmf, pi: Array, exact_zero: bool) -> LogPmf:
    total, zero, _ = _without_one(log_p, exact_zero)
    rest = jnp.log1p(-pi)
    return Partial(_spliced, log_p, zero + rest, jnp.log(pi), rest - total)


def _hurdle_observed(log_p: LogPmf, pi: Array, exact_zero: bool) -> LogPmf:
    total, zero, many = _without_one(log_p, exact_zero)
    return Partial(_spliced, log_p, zero, jnp.log(pi) + many, jnp.log1p(-pi) - total)
