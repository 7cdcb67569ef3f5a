"""A distribution: a log-probability and a link for each of its parameters."""

import inspect
import math
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike

from capjax.errors import InputError, suggestion
from capjax.families.links import Link, as_link
from capjax.families.support import LogPmf, normalize
from capjax.typing import Array


@dataclass(frozen=True)
class _Declared:
    """A decorated function. Its name now belongs to the distribution, so pickle needs a detour."""

    function: Callable[..., Array]

    def __call__(self, params: Sequence[Array], y: Array) -> Array:
        return self.function(y, *params)

    def __reduce__(self) -> tuple:
        module = getattr(self.function, "__module__", None) or ""
        name = getattr(self.function, "__qualname__", "")
        if module.startswith("capjax.") and name.isidentifier():
            return _declared_in_capjax, (f"{module}:{name}",)
        return _Declared, (self.function,)


def _declared_in_capjax(name: str) -> Callable[..., Any]:
    found = pkgutil.resolve_name(name)
    return found.rule if isinstance(found, Distribution) else _Declared(found)


@dataclass(frozen=True, repr=False)
class Distribution:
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
    highest: float = math.inf  # The largest count that can occur.

    def at(self, params: Sequence[Array]) -> LogPmf:
        """The log-pmf at these parameters, with whatever does not depend on y computed once."""
        if self.base is not None:
            return self.rule(self.base.at(params[:-1]), params[-1], self.exact_zero)
        if self.normalized:
            return Partial(self.rule, tuple(params))
        return normalize(self.rule, tuple(params))

    def __call__(self, y: ArrayLike, *args: ArrayLike, **kwargs: ArrayLike) -> Array:
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        signature = inspect.Signature([inspect.Parameter(name, kind) for name in self.parameters])
        values = [jnp.asarray(v, dtype=float) for v in (y, *signature.bind(*args, **kwargs).args)]
        return jnp.vectorize(lambda y, *params: self.at(params)(y))(*values)

    def with_links(self, links: Mapping[str, str | Link]) -> Self:
        """The same distribution with other links for some of its parameters."""
        self.require_parameters(links, "links")
        pairs = zip(self.parameters, self.links, strict=True)
        return replace(self, links=tuple(as_link(links.get(name, link)) for name, link in pairs))

    def require_parameters(self, given: Mapping[str, object], argument: str) -> None:
        """Refuse a per-parameter argument that names something else."""
        if not isinstance(given, Mapping):
            raise InputError(
                f"`{argument}` must be a dict keyed by parameter, such as "
                f"{{{self.parameters[-1]!r}: ...}}, not {given!r}."
            )
        for name in given:
            if name not in self.parameters:
                raise InputError(
                    f"`{argument}` names {name!r}, which is no parameter of {self.name}. "
                    + suggestion(name, self.parameters)
                )

    @property
    def root(self) -> "Distribution":
        """The declared distribution beneath any modifiers."""
        return self if self.base is None else self.base.root

    def __repr__(self) -> str:
        pairs = zip(self.parameters, self.links, strict=True)
        return f"{self.name}({', '.join(f'{name}={link.name!r}' for name, link in pairs)})"


def distribution(
    *,
    normalized: bool = True,
    exact_zero: bool = False,
    costly: bool = False,
    starts: Sequence[Mapping[str, float]] = (),
    limits: Mapping[str, str] | None = None,
    **links: str | Link,
) -> Callable[[Callable[..., Array]], Distribution]:
    """Turn a log-probability `f(y, parameter, ...)`, written in JAX, into a distribution.

    The function gives the log-probability of one count in the whole population, zero included.
    The first parameter takes the main formula.

    Args:
        normalized: False lets the engine find the constant by summing over y, for counts up to
            100,000.
        exact_zero: True promises that log p(0) keeps its relative accuracy as it nears zero, as
            `-lam` does and a difference of large logs does not. The engine then skips a guard.
        costly: True if one probability is itself a long sum or an integral. A table of few cells is
            then fitted by a program of its own size, which is one more to compile.
        starts: For a likelihood with several peaks: further points that every fit and replicate
            starts from, as values of the linear predictors, such as `[{"lam": -2}, {"lam": 2}]`.
        limits: The distribution that is left when a parameter reaches zero, for the warning about
            that boundary: `{"alpha": "poisson"}`.
        **links: The link of each parameter, by name or as a `Link`.

    >>> @cj.distribution(theta="log")
    ... def lindley(y, theta):
    ...     return 2 * jnp.log(theta) + jnp.log(y + theta + 2) - (y + 3) * jnp.log1p(theta)
    >>> cj.zero_truncated(lindley)
    ztlindley(theta='log')
    """

    def declare(function: Callable[..., Array]) -> Distribution:
        name = getattr(function, "__name__", "distribution").strip("<>")
        arguments = list(inspect.signature(function).parameters.values())[1:]
        parameters = tuple(a.name for a in arguments if a.default is a.empty or a.name in links)
        if not parameters or set(parameters) != set(links):
            example = ", ".join(f'{parameter}="log"' for parameter in parameters or ("lam",))
            raise InputError(
                f"{name} takes the count and then the parameters {list(parameters)}, but links "
                f"were given for {list(links)}. Give one each: @cj.distribution({example})."
            )
        leading = tuple(a.name for a in arguments if a.kind is not a.KEYWORD_ONLY)
        if leading[: len(parameters)] != parameters:
            raise InputError(f"The parameters of {name} must be positional and follow the count.")
        declared = Distribution(
            name,
            parameters,
            tuple(as_link(links[parameter]) for parameter in parameters),
            _Declared(function),
            normalized=normalized,
            exact_zero=exact_zero or not normalized,
            costly=costly or not normalized,
        )
        for start in starts:
            declared.require_parameters(start, "starts")
        declared.require_parameters(limits or {}, "limits")
        points = tuple(tuple((key, float(eta)) for key, eta in start.items()) for start in starts)
        declared = replace(declared, starts=points, limits=tuple((limits or {}).items()))
        object.__setattr__(declared, "__doc__", function.__doc__)
        return declared

    return declare
