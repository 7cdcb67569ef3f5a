"""The arithmetic of nonlinear formulas. Text is parsed to a tree; no part of it is ever run.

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

Operation = Callable[..., Any]


class Level(NamedTuple):
    """The indicator of one level of a text column, from `column == "level"`."""

    column: str
    level: str


class Call(NamedTuple):
    """A function or an operator, applied."""

    function: Operation
    arguments: tuple["Node", ...]


Node = float | str | Level | Call  # A number, a name, an indicator or a call.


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
    return jnp.where(condition, yes, no)


def _unary(function: Operation) -> Operation:
    return lambda x: function(x)


def _indicator(test: Operation) -> Operation:
    return lambda *values: jnp.where(test(*values), 1.0, 0.0)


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
}
FUNCTIONS |= {synonym: FUNCTIONS[name] for synonym, name in _SYNONYMS.items()}
AT_LIMITS: dict[str, Operation] = {"exp": exp, "pow": power, "sqrt": FUNCTIONS["sqrt"]}
"""The same forms in place of JAX's primitives, for a model that is written as a function."""
CONSTANTS = {"pi": math.pi}
_OPERATORS: dict[type, Operation] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: jnp.divide,
    ast.Mod: jnp.mod,
    ast.Pow: power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: _indicator(jnp.logical_not),
    ast.And: _indicator(jnp.logical_and),
    ast.Or: _indicator(jnp.logical_or),
    ast.Lt: _indicator(operator.lt),
    ast.LtE: _indicator(operator.le),
    ast.Gt: _indicator(operator.gt),
    ast.GtE: _indicator(operator.ge),
    ast.Eq: _indicator(operator.eq),
    ast.NotEq: _indicator(operator.ne),
}
_TOKEN = re.compile(
    r"""(?P<kept>"[^"]*"|'[^']*'|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|!=|\b(?:and|or|not)\b(?!\.))
    | `(?P<quoted>[^`]+)` | (?P<name>[^\W\d][\w.]*) | (?P<sign>&&?|\|\|?|%%|[!^]|\s)""",
    re.VERBOSE,
)
# As words, R's logical operators bind less tightly than comparisons, as they do in R.
_SIGNS = {"&": " and ", "|": " or ", "!": " not ", "^": "**", "%": "%"}
_ALLOWED = "A formula holds numbers, names, arithmetic, comparisons and calls of functions."


class Formula(NamedTuple):
    """A parsed formula. Without a left-hand side, the response is zero."""

    response: Node
    mean: Node
    response_text: str


def parse_formula(text: str, functions: Mapping[str, Operation]) -> Formula:
    """Parse `response ~ mean`. `functions` adds to the usual ones."""
    sides = re.split(r"~(?=(?:[^`]*`[^`]*`)*[^`]*$)", text)
    if len(sides) != 2:
        raise InputError(f'The formula {text!r} needs one "~", as in "y ~ a * exp(b * x)".')
    left, right = (side.strip() for side in sides)
    return Formula(parse(left or "0", functions), parse(right, functions), left or "0")


def parse(text: str, functions: Mapping[str, Operation]) -> Node:
    """The tree of an expression. Names may hold dots, be Python keywords or stand in backticks."""
    names: dict[str, str] = {}

    def rewritten(token: re.Match[str]) -> str:
        if name := token["quoted"] or token["name"]:
            names[alias := f"n{len(names)}"] = name
            return f" {alias} "
        return token["kept"] or _SIGNS.get(token["sign"][0], " ")

    try:
        tree = ast.parse(_TOKEN.sub(rewritten, text).strip(), mode="eval")
        return _Reader(text, names, {**FUNCTIONS, **functions}).read(tree.body)
    except InputError:
        raise
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise InputError(
            f"Cannot read {text!r}. Check its brackets, write every product with *, and put names "
            "that hold spaces in backticks."
        ) from None


class _Reader(NamedTuple):
    text: str
    names: Mapping[str, str]
    functions: Mapping[str, Operation]

    def read(self, node: ast.expr) -> Node:
        match node:
            case ast.Constant(value=int() | float() as value):
                return float(value)
            case ast.Name(id=alias) if alias in self.names:
                return self.names[alias]
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
                return -float(value)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return Call(_OPERATORS[type(op)], (self.read(operand),))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return Call(_OPERATORS[type(op)], (self.read(left), self.read(right)))
            case ast.BoolOp(op=op, values=values):
                return _joined(type(op), map(self.read, values))
            case ast.Compare(left=left, ops=ops, comparators=rest):
                return _joined(ast.And, map(self._comparison, [left, *rest], ops, rest))
            case ast.Call(func=ast.Name(id=alias)) if alias in self.names:
                return self._call(self.names[alias], node)
            case ast.Subscript():
                raise InputError(
                    f"Cannot use indexing in {self.text!r}. For a parameter by group, write "
                    "where(group == 'a', b1, b2)."
                )
        raise InputError(f"Cannot use part of {self.text!r}. {_ALLOWED}")

    def _comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Node:
        match (left, right) if isinstance(left, ast.Name) else (right, left):
            case ast.Name(id=alias), ast.Constant(value=str(level)) if type(op) in (
                ast.Eq,
                ast.NotEq,
            ):
                return Call(_OPERATORS[type(op)], (Level(self.names[alias], level), 1.0))
        return Call(_OPERATORS[type(op)], (self.read(left), self.read(right)))

    def _call(self, name: str, node: ast.Call) -> Call:
        name = name if name in self.functions else re.sub(r"^(np|jnp|numpy|math)\.", "", name)
        if name not in self.functions:
            hint = suggestion(f"p{name}" if name in ("min", "max") else name, self.functions)
            raise InputError(
                f"Unknown function {name!r} in {self.text!r}. {hint} Pass a function of your own "
                f'as functions={{"{name}": ...}}.'
            )
        function = self.functions[name]
        positional = [self.read(argument) for argument in node.args]
        named = {self.names.get(k.arg or "", ""): self.read(k.value) for k in node.keywords}
        try:
            bound = inspect.signature(function).bind(*positional, **named)
            if bound.kwargs:
                raise TypeError(f"give {next(iter(bound.kwargs))!r} by position")
        except TypeError as error:
            usage = ", ".join(inspect.signature(function).parameters)
            raise InputError(f"In {self.text!r}, {name} takes ({usage}): {error}.") from None
        return Call(function, bound.args)


def _joined(op: type, nodes: Iterator[Node]) -> Node:
    return functools.reduce(lambda a, b: Call(_OPERATORS[op], (a, b)), nodes)


def walk(node: Node) -> Iterator[Node]:
    """A node and all below it, from left to right."""
    yield node
    if isinstance(node, Call):
        for argument in node.arguments:
            yield from walk(argument)


def variables(node: Node) -> tuple[str | Level, ...]:
    """The names and indicators in a tree, in order of first use."""
    return tuple(dict.fromkeys(n for n in walk(node) if isinstance(n, str | Level)))


def is_rowwise(node: Node, also: Iterable[Operation] = ()) -> bool:
    """Whether only the usual functions, which treat each row alone, or those in `also` occur."""
    known = {id(function) for function in (*FUNCTIONS.values(), *_OPERATORS.values(), *also)}
    return all(id(part.function) in known for part in walk(node) if isinstance(part, Call))


def column_behind(variable: str | Level) -> str:
    """The column that a name or an indicator reads."""
    return variable.column if isinstance(variable, Level) else variable


def evaluate(node: Node, values: Mapping[Any, Any]) -> Any:
    """The value of a tree, in JAX. A name in `values` hides a constant."""
    if isinstance(node, Call):
        return node.function(*(evaluate(argument, values) for argument in node.arguments))
    if isinstance(node, float):
        return node
    return values[node] if node in values else CONSTANTS[str(node)]
