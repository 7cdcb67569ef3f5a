"""Nonlinear formulas as trees of JAX operations. They are read as R reads them, and never run.

A tree is made of tuples, so equal formulas are equal and share their compiled programs.
"""

import ast
import functools
import inspect
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from capjax.errors import InputError, suggestion
from capjax.models.nls.operations import CONSTANTS, FUNCTIONS, OPERATORS, Operation
from capjax.runtime.returned import require_numbers
from capjax.tables.formulas.syntax import read, refusing_depth, split

_ALLOWED = "A formula holds numbers, names, arithmetic, comparisons and calls of functions."


class Level(NamedTuple):
    """The indicator of one level of a text column, from `column == "level"`."""

    column: str
    level: str


class Call(NamedTuple):
    """A function or an operator, applied."""

    function: Operation
    arguments: tuple["Node", ...]


Node = float | str | Level | Call  # A number, a name, an indicator or a call.


class Formula(NamedTuple):
    """A parsed formula. Without a left-hand side, the response is zero."""

    response: Node
    mean: Node
    response_text: str


def parse_formula(text: str, functions: Mapping[str, Operation]) -> Formula:
    """Parse `response ~ mean`. `functions` adds to the usual ones."""
    try:
        left, right = split(text)
    except InputError:
        message = f'The formula {text!r} needs one "~", as in "y ~ a * exp(b * x)".'
        raise InputError(message) from None
    return Formula(parse(left or "0", functions), parse(right, functions), left or "0")


def parse(text: str, functions: Mapping[str, Operation]) -> Node:
    """The tree of an expression. Names may hold dots, be Python keywords or stand in backticks."""
    with refusing_depth(text):
        tree = _Reader(text, {**FUNCTIONS, **functions}).node(read(text))
        variables(tree)  # A sum too long to walk is refused here, and not in the fit.
    return tree


class _Reader(NamedTuple):
    text: str
    functions: Mapping[str, Operation]

    def node(self, part: ast.expr) -> Node:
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

    def _comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Node:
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


def _applied(operator: ast.AST, *operands: Node) -> Node:
    return Call(OPERATORS[type(operator)], operands)


def walk(node: Node) -> Iterator[Node]:
    """A node and all below it, from left to right."""
    yield node
    if isinstance(node, Call):
        for argument in node.arguments:
            yield from walk(argument)


def variables(node: Node) -> tuple[str | Level, ...]:
    """The names and indicators in a tree, in order of first use."""
    return tuple(dict.fromkeys(n for n in walk(node) if isinstance(n, str | Level)))


def renamed(node: Node, names: Mapping[str, str]) -> Node:
    """The tree with other names for some of its columns."""
    if isinstance(node, Call):
        return Call(node.function, tuple(renamed(argument, names) for argument in node.arguments))
    if isinstance(node, Level):
        return node._replace(column=names.get(node.column, node.column))
    return names.get(node, node) if isinstance(node, str) else node


def is_rowwise(node: Node, also: Iterable[Operation] = ()) -> bool:
    """Whether only the usual functions, which treat each row alone, or those in `also` occur."""
    known = {id(function) for function in (*FUNCTIONS.values(), *OPERATORS.values(), *also)}
    return all(id(part.function) in known for part in walk(node) if isinstance(part, Call))


def column_behind(variable: str | Level) -> str:
    """The column that a name or an indicator reads."""
    return variable.column if isinstance(variable, Level) else variable


def evaluate(node: Node, values: Mapping[Any, Any]) -> Any:
    """The value of a tree, in JAX. A name in `values` hides a constant."""
    if isinstance(node, Call):
        value = node.function(*(evaluate(argument, values) for argument in node.arguments))
        name = getattr(node.function, "__name__", "<lambda>").replace("<lambda>", "in `functions`")
        require_numbers(f"The function {name}", value)
        return value
    if isinstance(node, float):
        return node
    return values[node] if node in values else CONSTANTS[str(node)]
