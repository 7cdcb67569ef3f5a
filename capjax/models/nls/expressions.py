"""Nonlinear formulas as trees of JAX operations. They are read as R reads them, and never run.

A tree is made of tuples, so equal formulas are equal and share their compiled programs.
"""

import ast
import functools
import inspect
import math
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special
from jax.typing import ArrayLike

from capjax.errors import InputError, suggestion
from capjax.runtime.tracing import require_numbers
from capjax.tables.formulas.syntax import read, refusing_depth, split

Operation = Callable[..., Any]
_ALLOWED = "A formula holds numbers, names, arithmetic, comparisons and calls of functions."


@jax.custom_jvp
def _at_limits(value: Array) -> Array:
    """Return the value, with slope zero where a value of zero or infinity left it undefined.

    So (x / c)^b at x = 0 and 1 / (1 + exp(800 b)) have their true derivatives, not 0 * inf.
    """
    return value


def _flattened(value: Array, slope: Array) -> Array:
    return jnp.where(jnp.isinf(value) | (value == 0) & jnp.isnan(slope), 0, slope)


@_at_limits.defjvp
def _at_limits_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _at_limits(primals[0]), _at_limits(_flattened(primals[0], tangents[0]))


def exp(x: ArrayLike) -> Array:
    """Return the exponential, differentiable where it overflows or underflows."""
    return _at_limits(jnp.exp(x))


def power(base: ArrayLike, exponent: ArrayLike) -> Array:
    """Return a power, differentiable where a row of data makes the base zero."""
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
    """Combine two conditions. As in R, one false side settles it, even if the other is NaN."""
    return jnp.where(b == 0, 0.0, _where(a, _where(b, 1.0, 0.0), 0.0))


def _or(a: ArrayLike, b: ArrayLike) -> Array:
    return _not(_and(_not(a), _not(b)))


def _quotient(a: ArrayLike, b: ArrayLike) -> Array:
    return jnp.where(b == 0, jnp.sign(a) * jnp.inf, jnp.floor_divide(a, b))


def _folded(pairwise: Operation) -> Operation:
    return lambda a, b, *rest: functools.reduce(pairwise, (a, b, *rest))


_TRIGONOMETRY = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_PLAIN = ("abs", "sign", "floor", "ceil", "expm1", "log1p", "log2", "log10", *_TRIGONOMETRY)
_SPECIAL = ("erf", "erfc", "gamma", "digamma", "expit", "logit")
FUNCTIONS: dict[str, Operation] = {
    **{name: _unary(getattr(jnp, name)) for name in _PLAIN},
    **{
        a + name: _unary(getattr(jnp, f"arc{name}")) for name in _TRIGONOMETRY for a in ("a", "arc")
    },
    **{name: _unary(getattr(special, name)) for name in _SPECIAL},
    "lgamma": _unary(special.gammaln),
    "pmin": _folded(jnp.minimum),
    "pmax": _folded(jnp.maximum),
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
"""The forms that replace these primitives of JAX in a model that is written as a function."""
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


class Level(NamedTuple):
    """The indicator of one level of a text column, from `column == "level"`."""

    column: str
    level: str


class Call(NamedTuple):
    """A function or an operator, applied."""

    function: Operation
    arguments: tuple["Expression", ...]


Expression = float | str | Level | Call  # A number, a name, an indicator or a call.


class Formula(NamedTuple):
    """A parsed formula. Without a left-hand side, the response is zero."""

    response: Expression
    mean: Expression
    response_text: str


def parse_formula(text: str, functions: Mapping[str, Operation]) -> Formula:
    """Parse `response ~ mean`. `functions` adds to the usual ones."""
    try:
        left, right = split(text)
    except InputError:
        message = f'The formula {text!r} needs one "~", as in "y ~ a * exp(b * x)".'
        raise InputError(message) from None
    return Formula(parse(left or "0", functions), parse(right, functions), left or "0")


def parse(text: str, functions: Mapping[str, Operation]) -> Expression:
    """Parse an expression. Names may hold dots, be Python keywords or stand in backticks."""
    with refusing_depth(text):
        tree = _Reader(text, {**FUNCTIONS, **functions}).node(read(text))
        variables(tree)  # A sum too long to walk is refused here, and not in the fit.
    return tree


class _Reader(NamedTuple):
    text: str
    functions: Mapping[str, Operation]

    def node(self, part: ast.expr) -> Expression:
        match part:
            case ast.Constant(int() | float() as value):
                return float(value)
            case ast.Name(name):
                return name.strip("`")
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as value)):
                return -float(value)
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                return _applied(op, self.node(operand))
            case ast.BinOp(left, op, right) | ast.BoolOp(op, [left, right]) if (
                type(op) in OPERATORS
            ):
                return _applied(op, self.node(left), self.node(right))
            case ast.Compare(left, ops, rest) if all(type(op) in OPERATORS for op in ops):
                tests = map(self._comparison, [left, *rest], ops, rest)
                return functools.reduce(functools.partial(_applied, ast.And()), tests)
            case ast.Call(ast.Name(name)):
                return self._call(name.strip("`"), part)
            case ast.Subscript():
                raise InputError(
                    f"Cannot use indexing in {self.text!r}. For a parameter by group, write "
                    "where(group == 'a', b1, b2)."
                )
        raise InputError(f"Cannot use part of {self.text!r}. {_ALLOWED}")

    def _comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Expression:
        match (left, right) if isinstance(left, ast.Name) else (right, left):
            case ast.Name(name), ast.Constant(str(level)) if isinstance(op, ast.Eq | ast.NotEq):
                return _applied(op, Level(name.strip("`"), level), 1.0)
        return _applied(op, self.node(left), self.node(right))

    def _call(self, name: str, call: ast.Call) -> Call:
        name = name if name in self.functions else re.sub(r"^(np|jnp|numpy|math)\.", "", name)
        if name not in self.functions:
            hint = suggestion(f"p{name}" if name in ("min", "max") else name, self.functions)
            raise InputError(
                f"Unknown function {name!r} in {self.text!r}. {hint} Pass a function of your own "
                f'as functions={{"{name}": ...}}.'
            )
        function = self.functions[name]
        positional = [self.node(argument) for argument in call.args]
        named = {str(k.arg).strip("`"): self.node(k.value) for k in call.keywords}
        try:
            bound = inspect.signature(function).bind(*positional, **named)
            if bound.kwargs:
                raise TypeError(f"give {next(iter(bound.kwargs))!r} by position")
        except TypeError as error:
            usage = ", ".join(inspect.signature(function).parameters)
            raise InputError(f"In {self.text!r}, {name} takes ({usage}): {error}.") from None
        return Call(function, bound.args)


def _applied(operator: ast.AST, *operands: Expression) -> Expression:
    return Call(OPERATORS[type(operator)], operands)


def walk(node: Expression) -> Iterator[Expression]:
    """Yield a node and all below it, from left to right."""
    yield node
    if isinstance(node, Call):
        for argument in node.arguments:
            yield from walk(argument)


def variables(node: Expression) -> tuple[str | Level, ...]:
    """Return the names and indicators in a tree, in order of first use."""
    return tuple(dict.fromkeys(n for n in walk(node) if isinstance(n, str | Level)))


def substituted(
    node: Expression, names: Mapping[str, str], functions: Mapping[int, Operation]
) -> Expression:
    """Give some of a tree's columns other names, and replace some functions, known by their id."""
    if isinstance(node, Call):
        arguments = tuple(substituted(argument, names, functions) for argument in node.arguments)
        return Call(functions.get(id(node.function), node.function), arguments)
    if isinstance(node, Level):
        return node._replace(column=names.get(node.column, node.column))
    return names.get(node, node) if isinstance(node, str) else node


def is_rowwise(node: Expression, also: Iterable[Operation] = ()) -> bool:
    """Say whether a tree calls only the usual functions, which treat each row alone, or `also`."""
    known = {id(function) for function in (*FUNCTIONS.values(), *OPERATORS.values(), *also)}
    return all(id(part.function) in known for part in walk(node) if isinstance(part, Call))


def column_behind(variable: str | Level) -> str:
    """Return the column that a name or an indicator reads."""
    return variable.column if isinstance(variable, Level) else variable


def evaluate(node: Expression, values: Mapping[Any, Any]) -> Any:
    """Evaluate a tree in JAX. A name in `values` hides a constant."""
    if isinstance(node, Call):
        value = node.function(*(evaluate(argument, values) for argument in node.arguments))
        name = getattr(node.function, "__name__", "<lambda>").replace("<lambda>", "in `functions`")
        require_numbers(f"The function {name}", value)
        return value
    if isinstance(node, float):
        return node
    return values[node] if node in values else CONSTANTS[str(node)]
