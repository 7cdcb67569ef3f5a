"""The functions, operators and constants of nonlinear formulas, with the values they have in R."""

import ast
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special
from jax.typing import ArrayLike

Operation = Callable[..., Any]


@jax.custom_jvp
def _at_limits(value: Array) -> Array:
    """The identity, with the slope zero where a value of zero or infinity has left it undefined.

    So (x / c)^b at x = 0 and 1 / (1 + exp(800 b)) have their true derivatives, not 0 * inf.
    """
    return value


def _flattened(value: Array, slope: Array) -> Array:
    return jnp.where(jnp.isinf(value) | (value == 0) & jnp.isnan(slope), 0, slope)


@_at_limits.defjvp
def _at_limits_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _at_limits(primals[0]), _at_limits(_flattened(primals[0], tangents[0]))


def exp(x: ArrayLike) -> Array:
    """The exponential, differentiable where it overflows or underflows."""
    return _at_limits(jnp.exp(x))


def power(base: ArrayLike, exponent: ArrayLike) -> Array:
    """A power, differentiable where a row of data makes the base zero."""
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 100:
        return jnp.asarray(base) ** int(exponent)
    return _at_limits(jnp.power(base, exponent))


def _log(x: ArrayLike, base: ArrayLike | None = None) -> Array:
    return jnp.log(x) if base is None else jnp.log(x) / jnp.log(base)


def _where(condition: ArrayLike, yes: ArrayLike, no: ArrayLike) -> Array:
    return jnp.where(jnp.isnan(condition), jnp.nan, jnp.where(condition, yes, no))


def _unary(function: Operation) -> Operation:
    return lambda x: function(x)


def _comparison(test: Operation) -> Operation:
    return lambda a, b: jnp.where(
        jnp.isnan(a) | jnp.isnan(b), jnp.nan, jnp.where(test(a, b), 1.0, 0.0)
    )


def _not(a: ArrayLike) -> Array:
    return _where(a, 0.0, 1.0)


def _and(a: ArrayLike, b: ArrayLike) -> Array:
    """As in R, one false side settles it, even if the other is undefined."""
    return jnp.where(b == 0, 0.0, _where(a, _where(b, 1.0, 0.0), 0.0))


def _or(a: ArrayLike, b: ArrayLike) -> Array:
    return _not(_and(_not(a), _not(b)))


def _quotient(a: ArrayLike, b: ArrayLike) -> Array:
    return jnp.where(b == 0, jnp.sign(a) * jnp.inf, jnp.floor_divide(a, b))


def _folded(pairwise: Operation) -> Operation:
    return lambda a, b, *rest: functools.reduce(pairwise, (a, b, *rest))


_TRIGONOMETRY = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_PLAIN = ("abs", "sign", "floor", "ceil", "expm1", "log1p", "log2", "log10", *_TRIGONOMETRY)
FUNCTIONS: dict[str, Operation] = {
    **{name: _unary(getattr(jnp, name)) for name in _PLAIN},
    **{
        a + name: _unary(getattr(jnp, f"arc{name}")) for name in _TRIGONOMETRY for a in ("a", "arc")
    },
    **{name: _unary(getattr(special, name)) for name in ("erf", "erfc", "gamma", "digamma")},
    "lgamma": _unary(special.gammaln),
    "expit": _unary(special.expit),
    "logit": _unary(special.logit),
    "pmin": _folded(jnp.minimum),
    "pmax": _folded(jnp.maximum),
    **dict.fromkeys(("atan", "arctan"), _unary(jnp.arctan)),
    "atan2": lambda y, x: jnp.arctan2(y, x),
    "where": _where,
    "power": power,
    "exp": exp,
    "log": _log,
    "sqrt": lambda x: _at_limits(jnp.sqrt(x)),
    "pnorm": _unary(special.ndtr),
    "qnorm": _unary(special.ndtri),
    "dnorm": lambda x: jnp.exp(-x * x / 2) / math.sqrt(2 * math.pi),
    "I": lambda x: x,
}
_SYNONYMS = {
    "gammaln": "lgamma",
    "plogis": "expit",
    "qlogis": "logit",
    "minimum": "pmin",
    "maximum": "pmax",
    "arctan2": "atan2",
    "ifelse": "where",
    "pow": "power",
    "ceiling": "ceil",
    "as.numeric": "I",
}
FUNCTIONS |= {synonym: FUNCTIONS[name] for synonym, name in _SYNONYMS.items()}
AT_LIMITS: dict[str, Operation] = {"exp": exp, "pow": power, "sqrt": FUNCTIONS["sqrt"]}
"""The same forms in place of JAX's primitives, for a model that is written as a function."""
CONSTANTS = {"pi": math.pi, "Inf": math.inf, "TRUE": 1.0, "FALSE": 0.0}
OPERATORS: dict[type, Operation] = {
    ast.Lt: _comparison(operator.lt),
    ast.LtE: _comparison(operator.le),
    ast.Gt: _comparison(operator.gt),
    ast.GtE: _comparison(operator.ge),
    ast.Eq: _comparison(operator.eq),
    ast.NotEq: _comparison(operator.ne),
    **dict.fromkeys((ast.BitOr, ast.Or), _or),
    **dict.fromkeys((ast.BitAnd, ast.And), _and),
    ast.Not: _not,
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: jnp.divide,
    ast.Mod: jnp.mod,
    ast.FloorDiv: _quotient,
    ast.Pow: power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
