"""The families that have a name."""

import contextlib
import re
from collections.abc import Iterable
from dataclasses import replace

from capjax.errors import InputError, suggestion
from capjax.families import builtin
from capjax.families.builtin import geom, negbin, poisson
from capjax.families.distribution import Distribution
from capjax.families.family import (
    Family,
    one_hurdle,
    one_inflated,
    zero_one_truncated,
    zero_truncated,
)
from capjax.families.links import SOFTPLUS
from capjax.families.support import Window
from capjax.remedies import broad_comparison, either
from capjax.typing import T

DISTRIBUTIONS = (poisson, geom, negbin)
FURTHER_DISTRIBUTIONS = (
    builtin.com_poisson,
    builtin.generalized_poisson,
    builtin.poisson_lindley,
    builtin.poisson_lognormal,
    builtin.poisson_mixture,
)
_BINOMIAL = re.compile(r"(ztoi|oizt|hurdlezt|zthurdle|zot|zt|)binomial(\d*)")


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
    """Make the family of a Poisson fitted to two counts, which is a logistic regression."""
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
"""The 21 classical families, under singleRcapture's names."""

FURTHER_FAMILIES = {
    family.name: family for base in FURTHER_DISTRIBUTIONS for family in _variants(base)
} | {"ztpoisson_mixture40": zero_truncated(builtin.poisson_mixture40)}

_KNOWN = FAMILIES | FURTHER_FAMILIES
BROAD = (
    *(_KNOWN[name] for name in ("ztpoisson", "ztgeom", "ztnegbin", "oiztpoisson", "oiztgeom")),
    # With no count above two, log(lam) grows in proportion to nu. A log link would bend that ridge.
    _KNOWN["ztcom_poisson"].with_links({"nu": SOFTPLUS}),
    *(_KNOWN[f"ztpoisson_{name}"] for name in ("lognormal", "mixture40", "mixture")),
)
"""The candidates that "broad" stands for. Between equal fits, the earlier is taken."""


def names_broad(name: object) -> bool:
    return isinstance(name, str) and name.casefold() == "broad"


def includes_broad(families: Iterable[Family]) -> bool:
    """Say whether the families include every member of the broad set."""
    return {family.name for family in families}.issuperset(family.name for family in BROAD)


def expand_broad(candidates: Iterable[T]) -> list[T | Family]:
    """Replace "broad" by each member of the broad set that is not listed already."""
    given = list(candidates)
    listed = {_plain(getattr(one, "name", one)) for one in given if isinstance(one, str | Family)}
    members = [family for family in BROAD if _plain(family.name) not in listed]
    expanded: list[T | Family] = []
    for one in given:
        expanded += members if names_broad(one) else [one]
    return expanded


def get_family(family: str | Family) -> Family:
    """Look up a family by its name, in any letter case. A family object is returned as it is.

    Underscores, hyphens and spaces are optional. A binomial's name ends in its number of occasions,
    or in the column that holds them: "ztbinomial(nights)".

    >>> cj.get_family("Hurdleztgeom")
    hurdleztgeom(lam='log', pi='logit')
    >>> cj.get_family("zt-COM-Poisson"), cj.get_family("ztbinomial(8)")
    (ztcom_poisson(lam='log', nu='log'), ztbinomial8(p='logit'))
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
    return named_family(family)


def truncated_family(model: str | Family | Distribution) -> Family:
    """Look up a family as `get_family` does, but truncate a distribution or its name at zero."""
    if isinstance(model, Distribution):
        return zero_truncated(model)
    if isinstance(model, str) and model.casefold() not in FAMILIES:
        with contextlib.suppress(InputError):
            return named_family(f"zt{model}")
    return get_family(model)


def _plain(name: object) -> str:
    return re.sub(r"[\s_()-]", "", str(name).casefold())


def named_family(name: object, also: Iterable[str] = ()) -> Family:
    """Look up a family by name. If there is none, the error may also suggest one of `also`."""
    known = dict(_KNOWN)
    plain = _plain(name)
    if names_broad(name):
        raise InputError(f"{name!r} is a set of families. Rank them with {broad_comparison()}.")
    by_row = re.fullmatch(r"([\w -]*?)binomial\((.*[^\d\s].*)\)", str(name), re.IGNORECASE)
    if by_row and not by_row[2].replace(".", "").strip("-").isdecimal():
        for family in _variants(builtin.binomial(by_row[2].strip())):
            if family.name.startswith(f"{_plain(by_row[1])}binomial"):
                return family
    if match := _BINOMIAL.fullmatch(plain):
        if match[1] and not match[2]:
            raise InputError(
                f'A binomial needs its number of occasions: write "{match[1]}binomial(8)"'
                + either(", or pass family=cj.zero_truncated(cj.binomial(8)).", ".")
            )
        known |= {family.name: family for family in _variants(builtin.binomial(int(match[2] or 8)))}
    for family in known.values():
        if family.name.replace("_", "") == plain:
            return family
    raise InputError(f"Unknown family {name!r}. {suggestion(name, [*also, *known])}")
