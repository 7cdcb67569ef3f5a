"""A family: a distribution, the counts it is fitted to, and the counts that scale up to N.

Four modifiers turn any distribution into another, or into a family.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from capjax.errors import InputError
from capjax.families.distribution import Distribution
from capjax.families.links import Link, as_link
from capjax.families.special import one_minus_exp
from capjax.families.support import LogPmf, Support, Window, at_count, censored, log_mass
from capjax.runtime.pytrees import Pytree
from capjax.typing import Array, Row

_MANY_TERMS = 12  # A likelihood that sums more probabilities than this is costly.


@dataclass(frozen=True, repr=False)
class Family(Pytree):
    """A distribution q with a fit window S and a counting window C.

    The likelihood of a count in S is q(y) / q(S). A unit whose count is in C stands for
    q(0) / q(C) unseen ones. Make a family with `zero_truncated` or `zero_one_truncated`, or look
    one up with `get_family`.

    Every method takes one unit's linear predictors, `eta`: a scalar for each parameter.

    Attributes:
        fixed: The values of the distribution's parameters that are held. They have no predictor.
        censored_at: The count that stands for itself and all larger ones, or None.
        max_count: The cut-off at which both windows end, or None.
    """

    distribution: Distribution
    fit_window: Window
    counting_window: Window
    _: KW_ONLY
    fixed: Row = field(default_factory=dict, hash=False)
    censored_at: int | None = None
    max_count: int | None = None
    row: Row = field(default_factory=dict, compare=False)

    dynamic: ClassVar = ("distribution", "fixed", "row")

    @property
    def name(self) -> str:
        """The name that summaries show."""
        return self.distribution.name

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters, in the order of their coefficients."""
        return tuple(name for name in self.distribution.parameters if name not in self.fixed)

    @property
    def links(self) -> tuple[Link, ...]:
        """The link of each parameter."""
        pairs = zip(self.distribution.parameters, self.distribution.links, strict=True)
        return tuple(link for name, link in pairs if name not in self.fixed)

    @property
    def reads(self) -> tuple[str, ...]:
        """The names of the data that each row must bring."""
        return self.distribution.reads

    def given(self, row: Row) -> Self:
        """Give the family one row's data, which are the distribution's keyword-only arguments."""
        return replace(self, row=dict(row)) if row else self

    def with_links(self, links: Mapping[str, str | Link]) -> Self:
        """Return a copy with other links for some of the parameters."""
        return replace(self, distribution=self.distribution.with_links(links))

    def params(self, eta: Sequence[Array]) -> tuple[Array, ...]:
        """Return the parameters on their own scale."""
        return tuple(link(value) for link, value in zip(self.links, eta, strict=True))

    def log_pmf(self, eta: Sequence[Array], window: Window | None = None) -> LogPmf:
        """Return the function y -> log q(y), or y -> log(q(y) / q(window)) for y in the window."""
        known = jax.lax.stop_gradient({**self.fixed, **self.row})
        log_q = self.distribution.at(self.params(eta), known)
        if self.censored_at is not None:
            log_q = censored(log_q, self.censored_at, self.distribution.is_exact_at_zero)
        if window is None or (window.low <= 0 and window.high == math.inf):
            return log_q
        if math.isfinite(window.high):  # Cancel what the terms share before it swamps their ratios.
            log_q = Partial(_conditional, log_q, at_count(log_q, window.low))
        return Partial(
            _conditional, log_q, log_mass(log_q, window, self.distribution.is_exact_at_zero)
        )

    def log_likelihood(self, y: Array, eta: Sequence[Array]) -> Array:
        """Return log(q(y) / q(S)), for a count in the fit window."""
        return self.log_pmf(eta, self.fit_window)(y)

    def log_odds_unseen(self, eta: Sequence[Array]) -> Array:
        """Return log(q(0) / q(C)): the log of the number of unseen units behind a counted one."""
        return at_count(self.log_pmf(eta, self.counting_window), 0)

    def __repr__(self) -> str:
        return repr(self.distribution)


def support_of(family: Family, window: Window) -> Support:
    """Return the counts in a window that one row can show."""
    shown = Window(window.low, min(window.high, family.censored_at or math.inf))
    return family.distribution.support(family.row).within(shown)


def n_terms(family: Family) -> int:
    """Estimate how many probabilities the likelihood of one unit sums."""
    return family.max_count or family.censored_at or 1


def is_costly(family: Family) -> bool:
    """Say whether one unit's likelihood is so dear that padding should be kept short."""
    distribution = family.distribution
    return distribution.costly or distribution.findings.costly or n_terms(family) > _MANY_TERMS


def is_users(family: Family) -> bool:
    """Say whether it is a user's law, which nobody has promised to be stable or unchanging."""
    return not family.distribution.root.trusted


def may_have_peaks(family: Family) -> bool:
    """Say whether it is such a law with several parameters, whose peaks nobody has counted."""
    return is_users(family) and len(family.parameters) > 1


def start_predictors(family: Family) -> Iterator[np.ndarray]:
    """Yield constant predictors to start from: an ordinary one, the declared, and further ones.

    No two parameters start equal, which would hold a mixture at a saddle point.
    """
    size = len(family.links)
    ordinary = np.array([link.start for link in family.links]) - 0.1 * np.arange(size)
    yield ordinary
    for start in map(dict, family.distribution.starts):
        yield np.array([start.get(*pair) for pair in zip(family.parameters, ordinary, strict=True)])
    for distance, m in itertools.product((2.0, -2.0, 5.0, -5.0), range(size)):
        yield ordinary + distance * np.eye(size)[m]


def unclamped(family: Family) -> Family:
    """Let the family's links go on beyond their bounds, as a prediction must."""
    pairs = zip(family.parameters, family.links, strict=True)
    return family.with_links({p: replace(link, bounds=(-np.inf, np.inf)) for p, link in pairs})


def with_power_links(family: Family) -> list[str]:
    """Name the parameters whose predictors have units."""
    pairs = zip(family.parameters, family.links, strict=True)
    return [name for name, link in pairs if link.exponent is not None]


def _conditional(log_q: LogPmf, log_window: Array, y: Array) -> Array:
    return log_q(y) - log_window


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
