"""The families that have a name."""

from dataclasses import replace

from capjax.errors import InputError, choose
from capjax.families.counts import geom, negbin, poisson
from capjax.families.distribution import Distribution
from capjax.families.family import Family
from capjax.families.modifiers import one_hurdle, one_inflated, zero_one_truncated, zero_truncated
from capjax.families.support import Window

DISTRIBUTIONS = (poisson, geom, negbin)


def _variants(base: Distribution) -> tuple[Family, ...]:
    return (
        zero_truncated(base),
        zero_one_truncated(base),
        zero_truncated(one_inflated(base)),
        one_inflated(zero_truncated(base)),
        zero_truncated(one_hurdle(base)),
        one_hurdle(zero_truncated(base)),
    )


def _two_point(name: str, link: str, fit: Window, counting: Window) -> Family:
    """A Poisson fitted to two counts. The link makes it a logistic regression."""
    return Family(replace(poisson.with_links({"lam": link}), name=name), fit, counting)


FAMILIES = {
    family.name: family
    for family in (
        *(variant for base in DISTRIBUTIONS for variant in _variants(base)),
        _two_point("chao", "loghalf", Window(1, 2), Window(1, 2)),
        _two_point("zelterman", "loghalf", Window(1, 2), Window(1)),
        _two_point("oichao", "logthird", Window(2, 3), Window(2, 3)),
    )
}


def get_family(family: str | Family) -> Family:
    """The family with this name, in any letter case. A family object is returned as it is.

    >>> cj.get_family("Hurdleztgeom")
    hurdleztgeom(lam='log', pi='logit')
    """
    if isinstance(family, Family):
        return family
    if isinstance(family, Distribution):
        raise InputError(
            f"{family.name} is a distribution of all counts, but zeros are never observed. "
            f"Pass family=cj.zero_truncated({family.name})."
        )
    if callable(family):
        raise InputError(
            "A bare function is not a family. Decorate it with @cj.distribution(...) and pass "
            "family=cj.zero_truncated(...) of the result."
        )
    return FAMILIES[choose("family", family, FAMILIES)]


def is_builtin(distribution: Distribution) -> bool:
    """Whether the log-probability beneath the modifiers is one of capjax's own, hence tested."""
    return any(distribution.root.rule == known.rule for known in DISTRIBUTIONS)
