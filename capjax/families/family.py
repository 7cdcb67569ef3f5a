"""A family: a distribution, the counts it is fitted to, and the counts that scale up to N."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import ClassVar, Self

import jax
import numpy as np
from jax.tree_util import Partial

from capjax.families.distribution import Distribution
from capjax.families.links import Link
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
