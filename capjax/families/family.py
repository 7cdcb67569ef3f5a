"""A family: a distribution, the counts it is fitted to, and the counts that scale up to N."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jax.tree_util import Partial

from capjax.families.distribution import Distribution
from capjax.families.links import Link, exponent_of
from capjax.families.support import LogPmf, Window, at_count, log_mass
from capjax.typing import Array


@dataclass(frozen=True, repr=False)
class Family:
    """A distribution q with a fit window S and a counting window C.

    The likelihood of a count in S is q(y) / q(S). A unit whose count is in C stands for
    q(0) / q(C) unseen ones. Make a family with `zero_truncated` or `zero_one_truncated`, or look
    one up with `get_family`.

    Every method takes one unit's linear predictors, `eta`: a scalar for each parameter.
    """

    distribution: Distribution
    fit_window: Window
    counting_window: Window

    @property
    def name(self) -> str:
        """The name that summaries show."""
        return self.distribution.name

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, in the order of their coefficients."""
        return self.distribution.parameters

    @property
    def links(self) -> tuple[Link, ...]:
        """The link of each parameter."""
        return self.distribution.links

    def with_links(self, links: Mapping[str, str | Link]) -> Self:
        """The same family with other links for some of its parameters."""
        return replace(self, distribution=self.distribution.with_links(links))

    def params(self, eta: Sequence[Array]) -> tuple[Array, ...]:
        """The parameters on their own scale."""
        return tuple(link(value) for link, value in zip(self.links, eta, strict=True))

    def log_pmf(self, eta: Sequence[Array], window: Window | None = None) -> LogPmf:
        """The function y -> log q(y), or y -> log(q(y) / q(window)) for y in the window."""
        log_q = self.distribution.at(self.params(eta))
        if window is None or (window.low <= 0 and window.high == math.inf):
            return log_q
        if math.isfinite(window.high):  # Cancel what the terms share before it swamps their ratios.
            log_q = Partial(_conditional, log_q, at_count(log_q, window.low))
        return Partial(_conditional, log_q, log_mass(log_q, window, self.distribution.exact_zero))

    def log_likelihood(self, y: Array, eta: Sequence[Array]) -> Array:
        """log(q(y) / q(S)), for a count in the fit window."""
        return self.log_pmf(eta, self.fit_window)(y)

    def log_odds_unseen(self, eta: Sequence[Array]) -> Array:
        """log(q(0) / q(C)): the log of the number of unseen units behind a counted one."""
        return at_count(self.log_pmf(eta, self.counting_window), 0)

    def __repr__(self) -> str:
        return repr(self.distribution)


def start_predictors(family: Family) -> Iterator[np.ndarray]:
    """Constant linear predictors to start from: an ordinary one, the declared, and further ones.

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
    """The family with links that go on beyond their bounds, as a prediction must."""
    pairs = zip(family.parameters, family.links, strict=True)
    return family.with_links({p: replace(link, bounds=(-np.inf, np.inf)) for p, link in pairs})


def with_power_links(family: Family) -> list[str]:
    """The parameters whose predictors have units."""
    pairs = zip(family.parameters, family.links, strict=True)
    return [name for name, link in pairs if exponent_of(link) is not None]


def _conditional(log_q: LogPmf, log_window: Array, y: Array) -> Array:
    return log_q(y) - log_window
