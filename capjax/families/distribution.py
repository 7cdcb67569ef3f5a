"""A distribution: a log-probability and a link for each of its parameters."""

import inspect
import math
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from capjax.errors import InputError, suggestion, whole_number
from capjax.families.links import Link, as_link
from capjax.families.series import normalize
from capjax.families.support import Count, LogPmf, Support
from capjax.remedies import argument
from capjax.runtime.pytrees import Pytree
from capjax.typing import Array, Row

_NOTHING: Row = MappingProxyType({})


@dataclass(frozen=True)
class Declared:
    """A user's function, called as a rule: with the parameters together, and then the count."""

    function: Callable[..., Array]
    takes_count: bool = True

    def __call__(self, params: Sequence[Array], y: Array, /, **row: Array) -> Array:
        return self.function(*[y] * self.takes_count, *params, **row)

    def __reduce__(self) -> tuple:
        """Pickle a built-in function by its name, which the decorator gave to the distribution."""
        module = getattr(self.function, "__module__", None) or ""
        name = getattr(self.function, "__qualname__", "")
        if module.startswith("capjax.") and name.isidentifier() and self.takes_count:
            return _declared_in_capjax, (f"{module}:{name}",)
        return Declared, (self.function, self.takes_count)


def _declared_in_capjax(name: str) -> Callable[..., Any]:
    found = pkgutil.resolve_name(name)
    return found.rule if isinstance(found, Distribution) else Declared(found)


class TracedFacts(NamedTuple):
    """What tracing has shown of a rule."""

    exact_zero: bool = False
    recursive: bool = False  # Whether it has a loop of unknown length, such as one up to y.
    costly: bool = False  # Whether it has any loop, a long sum, or an incomplete gamma or beta.
    indexes: bool = False  # Whether it looks anything up in an array.


@dataclass(frozen=True, repr=False)
class Distribution(Pytree):
    """The law of one count in the whole population. Make one with `distribution`.

    Calling it gives the log-probability, in the caller's floating-point mode:

    >>> round(float(cj.poisson(2, lam=1.0)), 4)
    -1.6931
    """

    name: str = field(compare=False)
    parameters: tuple[str, ...]
    links: tuple[Link, ...]
    # The declared log-probability, or a modifier's map from `base`'s pmf to the new one.
    rule: Callable[..., Any]
    _: KW_ONLY
    base: "Distribution | None" = None
    normalized: bool = True
    exact_zero: bool = False
    # Pairs of a parameter and the name of the model that is left when it reaches zero.
    limits: tuple[tuple[str, str], ...] = field(default=(), compare=False)
    # Further starts that every fit tries, each as pairs of a parameter and a linear predictor.
    starts: tuple[tuple[tuple[str, float], ...], ...] = ()
    costly: bool = False
    # The largest count that can occur, or the row datum that gives it.
    highest: float | str = math.inf
    log_zero: Callable[..., Array] | None = None  # A rule for the count zero alone.
    light_tail: bool = False
    trusted: bool = False
    findings: TracedFacts = field(default=TracedFacts(), compare=False)
    reads: tuple[str, ...] = ()  # The row data that the rule needs.
    # Pairs of a row datum and its column, where that has another name.
    columns: tuple[tuple[str, str], ...] = field(default=(), compare=False)

    dynamic: ClassVar = ("links", "rule", "base", "log_zero")

    def at(self, params: Sequence[Array], known: Row = _NOTHING) -> LogPmf:
        """Return the log-pmf at these parameters, with whatever does not depend on y computed once.

        `known` holds the row's data, and any parameters that `params` leaves out.
        """
        if self.base is not None:
            if (name := self.parameters[-1]) in known:
                return self.rule(self.base.at(params, known), known[name], self.is_exact_at_zero)
            return self.rule(self.base.at(params[:-1], known), params[-1], self.is_exact_at_zero)
        if missing := [name for name in self.reads if name not in known]:
            raise InputError(f"{self.name} needs each row's {missing[0]!r}. Pass it by that name.")
        term = _Term(self, dict(known))
        if self.normalized:
            return Partial(term.__call__, tuple(params))
        return normalize(term, tuple(params), self.support(known))

    def support(self, row: Row = _NOTHING) -> Support:
        """Return the counts that can occur in this row."""
        highest = row[self.highest] if isinstance(self.highest, str) else self.highest
        return Support(0, highest, self.light_tail, self.is_recursive)

    @property
    def is_exact_at_zero(self) -> bool:
        """Whether log p(0) is declared or proved to stay accurate as it nears zero."""
        return self.exact_zero or self.findings.exact_zero

    @property
    def is_recursive(self) -> bool:
        """Whether the cost of a probability may grow with the count."""
        return self.findings.recursive

    def __call__(self, y: ArrayLike, *args: ArrayLike, **kwargs: ArrayLike) -> Array:
        names = [name for name in self.reads if name in kwargs]
        row = [kwargs.pop(name) for name in names]
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        signature = inspect.Signature([inspect.Parameter(name, kind) for name in self.parameters])
        given = (y, *row, *signature.bind(*args, **kwargs).args)

        def at(y: Array, *values: Array) -> Array:
            return self.at(values[len(row) :], dict(zip(names, values, strict=False)))(y)

        return jnp.vectorize(at)(*(jnp.asarray(value, dtype=float) for value in given))

    def with_links(self, links: Mapping[str, str | Link]) -> Self:
        """Return a copy with other links for some of the parameters."""
        self.require_parameters(links, "links")
        pairs = zip(self.parameters, self.links, strict=True)
        chosen = tuple(as_link(links.get(name, link)) for name, link in pairs)
        base = self.base and self.base.with_links(
            dict(zip(self.base.parameters, chosen, strict=False))
        )
        return replace(self, links=chosen, base=base)

    def require_parameters(self, given: Mapping[str, object], what: str) -> None:
        """Refuse a per-parameter argument that names something else."""
        if not isinstance(given, Mapping):
            raise InputError(
                f"`{what}` must be a dict keyed by parameter, such as "
                f"{{{self.parameters[-1]!r}: ...}}, not {given!r}."
            )
        for name in given:
            if name not in self.parameters:
                raise InputError(
                    f"{argument(what)} names {name!r}, which is no parameter of {self.name}. "
                    + suggestion(name, self.parameters)
                )

    @property
    def root(self) -> "Distribution":
        """The declared distribution beneath any modifiers."""
        return self if self.base is None else self.base.root

    def __repr__(self) -> str:
        pairs = zip(self.parameters, self.links, strict=True)
        return f"{self.name}({', '.join(f'{name}={link.name!r}' for name, link in pairs)})"


@dataclass(frozen=True, eq=False)
class _Term(Pytree):
    """The declared log-probability of one row, as a function of its free parameters and y."""

    declared: Distribution
    known: dict[str, Array]

    dynamic: ClassVar = ("declared", "known")

    def __call__(self, params: Sequence[Array], y: Count) -> Array:
        if self.declared.is_recursive:
            return _in_forward_mode(y if isinstance(y, float) else None, self, y, tuple(params))
        return self.value(params, y)

    def value(self, params: Sequence[Array], y: Count) -> Array:
        """Return the log-probability of y, which is minus infinity beyond the highest count."""
        declared, known = self.declared, self.known
        free = iter(params)
        values = tuple(known[p] if p in known else next(free) for p in declared.parameters)
        row = {name: known[name] for name in declared.reads}
        if isinstance(y, float) and y == 0:
            return (declared.log_zero or declared.rule)(values, y, **row)
        support = declared.support(known)
        if not support.is_finite:
            return declared.rule(values, y, **row)
        # The formula may be NaN beyond the end, which would reach its derivatives through `where`.
        possible = y <= support.high
        inside = y if possible is np.True_ else jnp.minimum(y, support.high)
        return jnp.where(possible, declared.rule(values, inside, **row), -jnp.inf)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_forward_mode(
    count: float | None, term: _Term, y: Count, params: tuple[Array, ...]
) -> Array:
    """Evaluate a term by forward mode, as reverse mode cannot pass a loop of unknown length."""
    return term.value(params, y if count is None else count)


@_in_forward_mode.defjvp
def _(count: float | None, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    term, y = jax.lax.stop_gradient(primals[:2])

    def twice(params: tuple[Array, ...]) -> tuple[Array, Array]:
        return (term.value(params, y if count is None else count),) * 2

    gradient, value = jax.jacfwd(twice, has_aux=True)(primals[2])
    return value, jax.tree.reduce(jnp.add, jax.tree.map(jnp.multiply, gradient, tangents[2]))


def distribution(
    *,
    normalized: bool = True,
    exact_zero: bool = False,
    costly: bool = False,
    starts: Sequence[Mapping[str, float]] = (),
    limits: Mapping[str, str] | None = None,
    highest: int | str | None = None,
    log_zero: Callable[..., Array] | None = None,
    light_tail: bool = False,
    trusted: bool = False,
    **links: str | Link,
) -> Callable[[Callable[..., Array]], Distribution]:
    """Turn a log-probability `f(y, parameter, ...)`, written in JAX, into a distribution.

    The function gives the log-probability of one count in the whole population, zero included.
    The first parameter takes the main formula. Keyword-only arguments without a default are each
    row's own data.

    Args:
        normalized: False lets the engine find the constant by summing over y.
        exact_zero: True promises that log p(0) keeps its relative accuracy as it nears zero, as
            `-lam` does and a difference of large logs does not. The engine then skips a guard. It
            sees this for itself in most formulas.
        costly: True if one probability is itself a long sum or an integral. The engine then pads
            less, and merges a replicate's equal units. It sees this for itself, unless the function
            is `trusted`.
        starts: For a likelihood with several peaks: further points that every fit and replicate
            starts from, as values of the linear predictors, such as `[{"lam": -2}, {"lam": 2}]`.
        limits: The distribution that is left when a parameter reaches zero, for the warning about
            that boundary: `{"alpha": "poisson"}`.
        highest: The largest count that can occur, or the name of the row datum that gives it. The
            function is never asked for a larger one.
        log_zero: A more accurate log p(0), as a function of the parameters and the row data.
        light_tail: True has a fit's sums over y visit every count. Otherwise a smooth tail beyond
            1,024 is integrated, which a heavy one needs, and which takes longer to compile.
        trusted: True promises that the function is right, is in a stable form, and captures no
            value that changes. Fits then neither check nor rewrite it.
        **links: The link of each parameter, by name or as a `Link`.

    >>> @cj.distribution(theta="log")
    ... def lindley(y, theta):
    ...     return 2 * jnp.log(theta) + jnp.log(y + theta + 2) - (y + 3) * jnp.log1p(theta)
    >>> cj.zero_truncated(lindley)
    ztlindley(theta='log')
    """

    def declare(function: Callable[..., Array]) -> Distribution:
        name = getattr(function, "__name__", "distribution").strip("<>")
        parameters, reads = _arguments(name, function, list(links))
        if isinstance(highest, str) and highest not in reads:
            raise InputError(
                f"`highest` names {highest!r}, which is no row datum of {name}. Make it a "
                f"keyword-only argument: def {name}(y, {', '.join(parameters)}, *, {highest})."
            )
        is_number = highest is not None and not isinstance(highest, str)
        declared = Distribution(
            name,
            parameters,
            tuple(as_link(links[parameter]) for parameter in parameters),
            Declared(function),
            normalized=normalized,
            exact_zero=exact_zero or not normalized,
            costly=costly or not normalized,
            highest=whole_number("`highest`", highest) if is_number else highest or math.inf,
            log_zero=log_zero and Declared(log_zero, takes_count=False),
            light_tail=light_tail,
            trusted=trusted,
            reads=reads,
        )
        for start in starts:
            declared.require_parameters(start, "starts")
        declared.require_parameters(limits or {}, "limits")
        points = tuple(tuple((key, float(eta)) for key, eta in start.items()) for start in starts)
        declared = replace(declared, starts=points, limits=tuple((limits or {}).items()))
        object.__setattr__(declared, "__doc__", function.__doc__)
        return declared

    return declare


def _arguments(
    name: str, function: Callable[..., Array], links: Sequence[str]
) -> tuple[tuple[str, ...], ...]:
    """Return the names of the parameters, and those of the row data."""
    arguments = list(inspect.signature(function).parameters.values())[1:]
    leading = [a for a in arguments if a.kind is not a.KEYWORD_ONLY]
    keywords = [a for a in arguments if a.kind is a.KEYWORD_ONLY]
    parameters = tuple(a.name for a in leading if a.default is a.empty or a.name in links)
    is_leading = tuple(a.name for a in leading[: len(parameters)]) == parameters
    if not is_leading or any(a.name in links for a in keywords):
        raise InputError(f"The parameters of {name} must be positional and follow the count.")
    if taken := set(parameters) & set(inspect.signature(distribution).parameters) - {"links"}:
        raise InputError(f"{min(taken)!r} is an option of cj.distribution. Rename that parameter.")
    if not parameters or set(parameters) != set(links):
        example = ", ".join(f'{parameter}="log"' for parameter in parameters or ("lam",))
        raise InputError(
            f"{name} takes the count and then the parameters {list(parameters)}, but links were "
            f"given for {list(links)}. Give one each: @cj.distribution({example}). Data that "
            "each row brings are keyword-only arguments, after a *."
        )
    return parameters, tuple(a.name for a in keywords if a.default is a.empty)
