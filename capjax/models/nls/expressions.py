"""The grammar of nonlinear formulas, which is R's. Text is parsed to a tree, and never run.

A tree is made of tuples, so equal formulas are equal and share their compiled programs.
"""

import ast
import inspect
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from capjax.errors import InputError, suggestion
from capjax.inference.returned import require_numbers
from capjax.models.nls.operations import BINARY, COMPARISONS, CONSTANTS, FUNCTIONS, UNARY, Operation

_TOKEN = re.compile(
    r"""\s+ | \#.* | (?P<text>"[^"]*"|'[^']*') | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?
    | (?P<sign>\b(?:and|or|not)\b(?!\.) | &&? | \|\|? | \*\* | %(?:/|in)?% | [<>=!]= | <-(?=\s))
    | `(?P<quoted>[^`]+)` | (?P<name>[^\W\d][\w.]*) | (?P<mark>.)""",
    re.VERBOSE,
)
_SPELLINGS = {"and": "&", "&&": "&", "or": "|", "||": "|", "not": "!", "**": "^"}
# How tightly each operator binds. A single % is Python's, so it binds as it does there.
_BINDING = {"|": 1, "&": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5}
_BINDING |= {"*": 6, "/": 6, "%": 6, "%%": 7, "%/%": 7, "^": 9}
_UNARY_BINDING = {"!": 3, "-": 8, "+": 8}
_DEEPEST = 200  # Brackets and operators within each other.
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
    sides = re.split(r"~(?=(?:[^`]*`[^`]*`)*[^`]*$)", text)
    if len(sides) != 2:
        raise InputError(f'The formula {text!r} needs one "~", as in "y ~ a * exp(b * x)".')
    left, right = (side.strip() for side in sides)
    return Formula(parse(left or "0", functions), parse(right, functions), left or "0")


def parse(text: str, functions: Mapping[str, Operation]) -> Node:
    """The tree of an expression. Names may hold dots, be Python keywords or stand in backticks."""
    parser = _Parser(text, {**FUNCTIONS, **functions})
    try:
        tree = parser.expression(0, 0)
        variables(tree)  # A sum too long to walk is refused here, and not in the fit.
    except (SyntaxError, RecursionError):
        raise parser.unreadable() from None
    parser.expect("")
    return tree


class _Token(NamedTuple):
    kind: str
    text: str

    @property
    def sign(self) -> str | None:
        """The operator or bracket, if it is one. The empty sign ends the text."""
        return _SPELLINGS.get(self.text, self.text) if self.kind in ("sign", "mark") else None


class _Parser:
    """Precedence climbing over the tokens of one expression, which it holds last to first."""

    def __init__(self, text: str, functions: Mapping[str, Operation]) -> None:
        self._text = text
        self._functions = functions
        found = [_Token(m.lastgroup, m[m.lastgroup]) for m in _TOKEN.finditer(text) if m.lastgroup]
        self._tokens = [_Token("sign", "")] * 3 + found[::-1]

    def expression(self, least: int, depth: int) -> Node:
        """As far as the operators bind more tightly than `least`."""
        if depth > _DEEPEST:
            raise self.unreadable()
        left = (least < _BINDING["=="] and self._level_test()) or self._operand(depth)
        middle = None  # The right side of a comparison, from which a chain goes on.
        while (binding := _BINDING.get(sign := self._tokens[-1].sign or "", 0)) > least:
            self._tokens.pop()
            right = self.expression(binding - (sign == "^"), depth + 1)
            if sign in COMPARISONS and middle is not None:
                left = Call(BINARY["&"], (left, Call(BINARY[sign], (middle, right))))
            else:
                left = Call(BINARY[sign], (left, right))
            middle = right if sign in COMPARISONS else None
        return left

    def expect(self, sign: str) -> None:
        """Pass this sign, or say what stands in its place."""
        token = self._tokens.pop()
        if token.sign == "[":
            raise InputError(
                f"Cannot use indexing in {self._text!r}. For a parameter by group, write "
                "where(group == 'a', b1, b2)."
            )
        if token.sign != sign:
            raise self._misplaced(token)

    def unreadable(self) -> InputError:
        """The error for text that is no expression."""
        return InputError(
            f"Cannot read {self._text!r}. Check its brackets, write every product with *, and put "
            "names that hold spaces in backticks."
        )

    def _misplaced(self, token: _Token) -> InputError:
        if token.kind == "text" or token.sign not in (None, "", "(", ")"):
            return InputError(f"Cannot use part of {self._text!r}: {token.text}. {_ALLOWED}")
        return self.unreadable()

    def _operand(self, depth: int) -> Node:
        token = self._tokens.pop()
        if token.kind == "number":
            return float(token.text)
        if token.kind in ("name", "quoted"):
            return self._call(token.text, depth) if self._tokens[-1].sign == "(" else token.text
        if token.sign in UNARY:
            inner = self.expression(_UNARY_BINDING[token.sign], depth + 1)
            is_literal = token.sign == "-" and isinstance(inner, float)
            return UNARY["-"](inner) if is_literal else Call(UNARY[token.sign], (inner,))
        if token.sign != "(":
            raise self._misplaced(token)
        inner = self.expression(0, depth + 1)
        self.expect(")")
        return inner

    def _level_test(self) -> Call | None:
        """`column == "level"`, in either order, if that comes next."""
        last, test, first = self._tokens[-3:]
        name, level = (last, first) if first.kind == "text" else (first, last)
        if test.sign not in ("==", "!=") or level.kind != "text":
            return None
        following = _BINDING.get(self._tokens[-4].sign or "", 0)
        if name.kind not in ("name", "quoted") or following >= _BINDING["=="]:
            raise self._misplaced(level)
        del self._tokens[-3:]
        return Call(BINARY[test.text], (Level(name.text, ast.literal_eval(level.text)), 1.0))

    def _call(self, name: str, depth: int) -> Call:
        name = name if name in self._functions else re.sub(r"^(np|jnp|numpy|math)\.", "", name)
        if name not in self._functions:
            hint = suggestion(f"p{name}" if name in ("min", "max") else name, self._functions)
            raise InputError(
                f"Unknown function {name!r} in {self._text!r}. {hint} Pass a function of your own "
                f'as functions={{"{name}": ...}}.'
            )
        function = self._functions[name]
        positional, named = self._arguments(depth)
        try:
            bound = inspect.signature(function).bind(*positional, **named)
            if bound.kwargs:
                raise TypeError(f"give {next(iter(bound.kwargs))!r} by position")
        except TypeError as error:
            usage = ", ".join(inspect.signature(function).parameters)
            raise InputError(f"In {self._text!r}, {name} takes ({usage}): {error}.") from None
        return Call(function, bound.args)

    def _arguments(self, depth: int) -> tuple[list[Node], dict[str, Node]]:
        positional: list[Node] = []
        named: dict[str, Node] = {}
        self.expect("(")
        while self._tokens[-1].sign != ")":
            equals, name = self._tokens[-2:]
            if equals.sign == "=" and name.text not in named:
                del self._tokens[-2:]
                named[name.text] = self.expression(0, depth + 1)
            else:
                positional.append(self.expression(0, depth + 1))
            if self._tokens[-1].sign != ")":
                self.expect(",")
        self.expect(")")
        return positional, named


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
    known = {
        id(function) for function in (*FUNCTIONS.values(), *BINARY.values(), *UNARY.values(), *also)
    }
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
