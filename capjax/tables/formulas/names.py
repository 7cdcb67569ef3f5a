"""What each name in an expression stands for, and how it is used. Anything unlisted is refused."""

import ast
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

from capjax.errors import InputError, suggestion
from capjax.remedies import setting
from capjax.tables.formulas.functions import CONSTANTS, FUNCTIONS
from capjax.tables.formulas.methods import METHODS, OF_GAPS, PROPERTIES, SUBSCRIPTS, method_of
from capjax.tables.formulas.syntax import COLON, Braced, read, refusing_depth
from capjax.tables.frames import column_name, in_other_case
from capjax.tables.text.cells import quoted

_INSTEAD = {
    "offset": "Give an offset as the argument {offset}, not inside the formula.",
    "cbind": "cbind(successes, failures) is the response of a binomial `glm`, and nothing else.",
    "Q": "Put the name in backticks, as in `body mass`.",
    "ns": "For a natural cubic spline, write cr(x, df=4, constraints='center').",
}
_ABBREVIATED = {"T": "TRUE", "F": "FALSE"}
_OTHERWISE = "Anything else must be computed beforehand, as a column."


class Expression(NamedTuple):
    """A tree that has been checked, and the columns that it reads."""

    tree: ast.expr
    columns: tuple[str, ...]


def parse_condition(text: str, columns: Collection[str]) -> Expression:
    """Read a subset or a stratum. Unlike a term, it sees the rows that have gaps."""
    with refusing_depth(text):
        return Resolver(dict.fromkeys(columns), sees_gaps=True).expression(read(text))


class Resolver(ast.NodeTransformer):
    """Rewrites a tree so that it spells each column as the data do, and refuses unlisted calls."""

    def __init__(self, columns: Collection[str], *, sees_gaps: bool = False) -> None:
        self._columns = columns
        self._sees_gaps = sees_gaps
        self._found: dict[str, str] = {}  # By the name as it was typed.
        self._read: list[str] = []

    def expression(self, node: ast.expr) -> Expression:
        """Resolve and check a whole expression."""
        self._read = []
        tree = self.visit(node)
        self._check(tree)
        return Expression(tree, tuple(dict.fromkeys(self._read)))

    def column(self, typed: str) -> str:
        """Return the column that a name means."""
        if typed not in self._found:
            self._found[typed] = column_name(typed, self._columns)
        self._read.append(self._found[typed])
        return self._found[typed]

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """Read a name as a constant, or as the longest column that begins it, with attributes."""
        if node.id.startswith("`"):
            return ast.Name(f"`{self.column(node.id[1:-1])}`")
        if node.id in CONSTANTS and node.id not in self._columns:
            return ast.Name(node.id)
        parts = node.id.split(".")
        head = self._column_at_start(node.id) or node.id
        found: ast.expr = ast.Name(quoted(self.column(head)))
        return reduce(ast.Attribute, parts[head.count(".") + 1 :], found)

    def _column_at_start(self, name: str) -> str | None:
        parts = name.split(".")
        heads = [".".join(parts[:end]) for end in range(min(len(parts), 50), 0, -1)]
        exact = (head for head in heads if head in self._columns)
        return next(exact, None) or next(
            (h for h in heads if in_other_case(h, self._columns)), None
        )

    def visit_Call(self, node: ast.Call) -> ast.expr:
        for keyword in node.keywords:
            if isinstance(value := keyword.value, ast.Name) and value.id not in self._columns:
                value.id = _ABBREVIATED.get(value.id, value.id)
        match node:
            case ast.Call(ast.Name(name)) if name in FUNCTIONS:
                function: ast.expr = ast.Name("C" if name == "as.factor" else name)
            case ast.Call(ast.Name(name)) if self._column_at_start(name) in (None, name):
                raise InputError(
                    _INSTEAD.get(name, "").format(offset=setting("offset"))
                    or f"Unknown function {name!r}. {_nearest(name, FUNCTIONS)}"
                )
            case _:
                function = self.visit(node.func)
        return ast.Call(
            function, *([*map(self.visit, part)] for part in (node.args, node.keywords))
        )

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, COLON):
            return ast.Call(ast.Name("seq"), [left, right], [])
        return ast.BinOp(left, node.op, right)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """Read comparisons as pandas does: they may be chained, and == [...] is membership."""
        shared = (part for operand in node.comparators[:-1] for part in ast.walk(operand))
        if any(isinstance(part, ast.Compare) for part in shared):  # Nested chains would double.
            raise InputError("Join these comparisons with &, as in `1 < x & x < 3`.")
        first, *rest = map(self.visit, [node.left, *node.comparators])
        tests: list[ast.expr] = []
        for left, op, right in zip([first, *rest], node.ops, rest, strict=False):
            if isinstance(op, ast.Eq | ast.NotEq) and isinstance(right, ast.List):
                op = ast.In() if isinstance(op, ast.Eq) else ast.NotIn()
            is_reversed = isinstance(left, ast.List | ast.Constant) and column_of(right)
            if isinstance(op, ast.In | ast.NotIn) and is_reversed:  # As in `'east' in region`.
                left, right = right, left
            tests.append(ast.Compare(left, [op], [right]))
        return reduce(lambda a, b: ast.BinOp(a, ast.BitAnd(), b), tests)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        raise InputError("Join conditions with a single & or |, which works on each row.")

    def visit_Braced(self, node: Braced) -> ast.expr:
        return self.visit(node.body)

    def _check(self, node: ast.AST) -> None:
        """Refuse any call, attribute or subscript of a resolved tree that is not listed."""
        parts = list(ast.iter_child_nodes(node))
        name = ""
        match node:
            case ast.Call(ast.Name(name)) if name in FUNCTIONS:
                pass
            case ast.Call(ast.Attribute() as method):
                parts[0], name = _listed(method, METHODS)
            case ast.Call(function):
                raise InputError(f"{ast.unparse(function)!r} is no function.")
            case ast.Attribute():
                parts = [_listed(node, PROPERTIES)[0]]
            case ast.Subscript(ast.Attribute(owner, accessor)) if accessor in SUBSCRIPTS:
                parts[0] = owner
            case ast.Subscript(owner):
                raise InputError(
                    f"R counts from one and Python from zero, so {ast.unparse(node)!r} could mean "
                    f"two things. For the first value, write {ast.unparse(owner)}.iloc[0]."
                )
            case ast.keyword(str(keyword)) if keyword.startswith(("_", ".")):
                raise InputError(f"No function takes the argument {keyword!r}.")
        if name in ("is.na", *OF_GAPS) and not self._sees_gaps:
            raise InputError(
                f"A term is computed from the complete rows, so {name} would find no gap. A model "
                "of N counts the other units too. To model the gaps themselves, make a column "
                "that marks them, and fill their values."
            )
        for part in parts:
            self._check(part)


def _listed(node: ast.Attribute, known: Collection[str]) -> tuple[ast.expr, str]:
    owner, name = method_of(node)
    if name not in known:
        hint = f"Write {name}()." if name in METHODS else _nearest(name, known)
        raise InputError(f"Unknown method {name!r}. {hint}")
    return owner, name


def _nearest(name: str, known: Collection[str]) -> str:
    hint = suggestion(name, sorted(known))
    listed = f"The manual's page on formulas lists the known ones. {_OTHERWISE}"
    return f"{hint} {listed}" if hint.startswith("Did you mean") else listed


def column_of(node: ast.AST) -> str | None:
    """Return the name that a resolved node looks up, without its backticks."""
    if not isinstance(node, ast.Name):
        return None
    return node.id[1:-1] if node.id.startswith("`") else node.id


@dataclass
class Uses:
    """The columns of a checked expression, by the innermost comparison around each mention."""

    matched: set[str] = field(default_factory=set)  # As in `town == "Leeds"`.
    ordered: set[str] = field(default_factory=set)  # As in `age >= 65`.
    computed: set[str] = field(default_factory=set)  # Outside any comparison.
    vouched: set[str] = field(default_factory=set)  # Alone in `I()`, which says "as meant".
    constants: set[object] = field(default_factory=set)

    def reads(self, name: str) -> bool:
        """Say whether the expression mentions a column at all."""
        return name in self.computed or name in self.ordered or name in self.matched


def uses(tree: ast.expr) -> Uses:
    """Sort the mentions of columns in a tree.

    >>> found = uses(ast.parse("age * (log(t) > -9) * (sex == 'f')", mode="eval").body)
    >>> found.computed, found.ordered, found.matched, found.constants == {-9, "f"}
    ({'age'}, {'t'}, {'sex'}, True)
    """
    found = Uses()
    pending: list[tuple[ast.AST, set[str]]] = [(tree, found.computed)]
    while pending:
        node, kind = pending.pop()
        parts = list(ast.iter_child_nodes(node))
        match node:
            case ast.Name() if name := column_of(node):
                kind.add(name)
                continue
            case ast.Constant(value):
                found.constants.add(value)
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
                found.constants.add(-number)
                continue
            case ast.Call(ast.Name(function), arguments):
                parts = parts[1:]  # A column may share the name of the function.
                if function == "I":
                    found.vouched.update(filter(None, map(column_of, arguments)))
            case ast.Compare(ops=[ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE()]) | ast.Call(
                ast.Attribute(attr="lt" | "le" | "gt" | "ge" | "between")
            ):
                kind = found.ordered
            case ast.Compare() | ast.Attribute(attr="eq" | "ne" | "isin" | "str"):
                kind = found.matched
        pending.extend((part, kind) for part in parts)
    return found


def clauses(tree: ast.expr) -> Iterator[Uses]:
    """Yield the uses of each part of a condition that "and", "or" and "not" join."""
    pending = [tree]
    while pending:
        match node := pending.pop():
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr(), right):
                pending += [left, right]
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                pending.append(operand)
            case _:
                yield uses(node)
