"""R's grammar of expressions, read into Python's syntax tree.

Python's own spellings are read too: `**`, `%`, `//`, `~`, `and`, `in`, lists, methods, subscripts.
"""

import ast
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from capjax.errors import InputError
from capjax.typing import T

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<comment>\#.*)
    | (?P<number>(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?(?![\w.])
    | (?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    | (?P<words>not\s+in(?=[\s(\[]))
    | (?P<name>`[^`]+`|\w[\w.]*|\.[\w.]+)
    | (?P<sign>%%|%/%|%in%|\*\*|//|[<>=!]=|&&|\|\||<-(?=\s)|\S)
    )""",
    re.VERBOSE,
)
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SPECIAL, _COLON, _SIGN, _POWER = range(1, 11)
COLON = ast.MatMult
"""Stands for R's colon, which Python lacks: an interaction of terms, or a run of numbers."""
_INFIX: dict[str, tuple[int, Any]] = {
    **dict.fromkeys(("|", "or"), (_OR, ast.BitOr)),
    **dict.fromkeys(("&", "and"), (_AND, ast.BitAnd)),
    "||": (_OR, ast.Or),
    "&&": (_AND, ast.And),
    "==": (_COMPARISON, ast.Eq),
    "!=": (_COMPARISON, ast.NotEq),
    "<": (_COMPARISON, ast.Lt),
    "<=": (_COMPARISON, ast.LtE),
    ">": (_COMPARISON, ast.Gt),
    ">=": (_COMPARISON, ast.GtE),
    "in": (_COMPARISON, ast.In),
    "not in": (_COMPARISON, ast.NotIn),
    "+": (_SUM, ast.Add),
    "-": (_SUM, ast.Sub),
    "*": (_PRODUCT, ast.Mult),
    "/": (_PRODUCT, ast.Div),
    "%": (_PRODUCT, ast.Mod),
    "//": (_PRODUCT, ast.FloorDiv),
    "%%": (_SPECIAL, ast.Mod),
    "%/%": (_SPECIAL, ast.FloorDiv),
    "%in%": (_SPECIAL, ast.In),
    ":": (_COLON, COLON),
    **dict.fromkeys(("^", "**"), (_POWER, ast.Pow)),
}
_PREFIX: dict[str, tuple[int, type]] = {
    "!": (_NOT, ast.Not),
    "-": (_SIGN, ast.USub),
    "+": (_SIGN, ast.UAdd),
    "~": (_SIGN, ast.Invert),
}
_ADVICE = {
    "=": "Compare with ==, which has two equals signs.",
    "<-": "To compare with a negative number, put a space before its sign.",
    "@": "An expression sees only the columns. Write the value itself.",
    "$": "Name a column by itself, without its table.",
    "`": "A backtick is never closed.",
    **dict.fromkeys("'\"", "A quotation mark is never closed."),
}
_USUAL_ADVICE = (
    "Check its brackets, write every product with *, and put names that hold spaces in backticks."
)


class Braced(ast.Expression):
    """`{x + z}`, which protects arithmetic among terms as `I(x + z)` does."""


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def _tokens(text: str) -> list[_Token]:
    found = ((match, str(match.lastgroup)) for match in _TOKEN.finditer(text))
    return [
        _Token(kind, "not in" if kind == "words" else match[kind], match.start(kind))
        for match, kind in found
        if kind != "comment"
    ]


def split(formula: object) -> tuple[str, str]:
    """Return the text to the left and to the right of the tilde. The left may be empty."""
    if not isinstance(formula, str):
        raise InputError(f'A formula is text such as "y ~ x + z", not {formula!r}.')
    depth = 0
    tildes = []
    for _, text, start in _tokens(formula):
        depth += (text in ("(", "[", "{")) - (text in (")", "]", "}"))
        tildes += [start] * (text == "~" and depth == 0)
    if len(tildes) != 1:
        raise InputError(f'The formula {formula!r} needs one tilde, as in "y ~ x" or "~ x".')
    return formula[: tildes[0]].strip(), formula[tildes[0] + 1 :].strip()


def read(text: str) -> ast.expr:
    """Parse an expression into a tree. A name keeps its dots and its backticks.

    >>> ast.unparse(read("k == 2 | 2 * x %% 3 > -x^2"))
    '(k == 2) | (2 * (x % 3) > -x ** 2)'
    """
    parser = _Parser(text)
    with refusing_depth(text):
        tree = parser.expression()
    parser.expect("")
    return tree


@contextmanager
def refusing_depth(text: str) -> Iterator[None]:
    """Refuse a text whose tree is too deep for the block to walk."""
    try:
        yield
    except RecursionError:
        raise InputError(
            f"Cannot read {text[:60]!r}: its operations are nested too deeply. Compute that part "
            "as a column."
        ) from None


class _Parser:
    """Precedence climbing: an operand takes the operators that bind more tightly than a floor."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._ahead = [_Token("end", "", len(text))] * 2 + _tokens(text)[::-1]

    def expression(self, floor: int = 0) -> ast.expr:
        left = self._operand()
        previous = None
        while (entry := _INFIX.get(self._ahead[-1].text)) and entry[0] > floor:
            level, operator = entry
            self._ahead.pop()
            right = self.expression(level - (level == _POWER))  # A power groups to the right.
            if isinstance(left, ast.Compare) and level == previous == _COMPARISON:
                left = ast.Compare(left.left, [*left.ops, operator()], [*left.comparators, right])
            elif issubclass(operator, ast.cmpop):
                left = ast.Compare(left, [operator()], [right])
            elif issubclass(operator, ast.boolop):
                left = ast.BoolOp(operator(), [left, right])
            else:
                left = ast.BinOp(left, operator(), right)
            previous = level
        return left

    def expect(self, text: str) -> None:
        if not self._takes(text):
            raise self._error()

    def _takes(self, text: str) -> bool:
        if found := self._ahead[-1].text == text:
            self._ahead.pop()
        return found

    def _operand(self) -> ast.expr:
        following, token = self._ahead[-2:]
        is_not = token.text == "not" and (
            following.kind not in ("sign", "end") or following.text in ("(", "~")
        )
        if entry := _PREFIX.get("!" if is_not else token.text):
            self._ahead.pop()
            return ast.UnaryOp(entry[1](), self.expression(entry[0]))
        node = self._atom()
        while True:
            token = self._ahead[-1]
            if self._takes("("):
                node = self._call(node)
            elif self._takes("["):
                node = ast.Subscript(node, self._subscript())
            elif token.kind == "name" and token.text.startswith("."):
                for attribute in self._ahead.pop().text[1:].split("."):
                    node = ast.Attribute(node, attribute)
            else:
                return node

    def _atom(self) -> ast.expr:
        kind, text, _ = self._ahead[-1]
        if kind in ("end", "words") or (kind == "sign" and text not in ".([{"):
            raise self._error()
        self._ahead.pop()
        if kind == "number":
            return ast.Constant(int(text) if text.isdecimal() and len(text) < 19 else float(text))
        if kind == "text":
            return self._literal(text)
        if text == "[":
            return ast.List(self._items(self.expression, "]"))
        if text == "{":
            return self._braces()
        if text != "(":
            return ast.Name(text)
        inner = self.expression()
        if self._takes(","):
            return ast.Tuple([inner, *self._items(self.expression, ")")])
        self.expect(")")
        return inner

    def _literal(self, text: str) -> ast.expr:
        try:
            return ast.Constant(ast.literal_eval(text))
        except (SyntaxError, ValueError):
            raise self._error(f"Check the backslashes and line ends in {text}.") from None

    def _braces(self) -> ast.expr:
        if self._ahead[-2].text != ":":
            inner = self.expression()
            self.expect("}")
            return Braced(inner)  # type: ignore[return-value]

        def entry() -> tuple[ast.expr, ast.expr]:
            key = self._atom()
            self.expect(":")
            return key, self.expression()

        keys, values = zip(*self._items(entry, "}"), strict=True)
        return ast.Dict(list(keys), list(values))

    def _subscript(self) -> ast.expr:
        """Read a subscript as Python's, which counts from zero and may be a slice."""

        def bound() -> ast.expr | None:
            return None if self._ahead[-1].text in (":", "]") else self.expression(_COLON)

        is_slice = ":" in (token.text for token in self._ahead[-3:])
        index = bound() if is_slice else self.expression()
        if is_slice and self._takes(":"):
            index = ast.Slice(index, bound(), bound() if self._takes(":") else None)
        self.expect("]")
        assert index is not None
        return index

    def _call(self, function: ast.expr) -> ast.Call:
        def argument() -> ast.expr | ast.keyword:
            if self._ahead[-1].kind != "name" or self._ahead[-2].text != "=":
                return self.expression()
            name = self._ahead.pop().text
            self._ahead.pop()
            return ast.keyword(name, self.expression())

        arguments = self._items(argument, ")")
        named = [one for one in arguments if isinstance(one, ast.keyword)]
        if len({one.arg for one in named}) < len(named):
            raise InputError(f"Cannot use part of {self._text!r}: it names an argument twice.")
        return ast.Call(function, [one for one in arguments if isinstance(one, ast.expr)], named)

    def _items(self, item: Callable[[], T], closing: str) -> list[T]:
        items = []
        while not self._takes(closing):
            items.append(item())
            if self._ahead[-1].text != closing:
                self.expect(",")
        return items

    def _error(self, advice: str = _USUAL_ADVICE) -> InputError:
        token = self._ahead[-1]
        if token.kind == "sign" and token.text not in (*_INFIX, *"()[]{},"):
            advice = _ADVICE.get(token.text, "That is no operator.")
            return InputError(f"Cannot use part of {self._text[:200]!r}: {token.text}. {advice}")
        place = f"at {self._text[token.start :][:20]!r}" if token.text else "at its end"
        return InputError(f"Cannot read the formula {self._text[:200]!r} {place}. {advice}")
