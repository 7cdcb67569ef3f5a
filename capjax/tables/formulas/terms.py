"""One side of a formula as a list of terms, by the algebra of Wilkinson and Rogers (1973)."""

import ast
import itertools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from capjax.errors import InputError
from capjax.remedies import argument
from capjax.tables.formulas.functions import CODING
from capjax.tables.formulas.names import Resolver, Uses, column_of, uses
from capjax.tables.formulas.syntax import COLON, read, refusing_depth
from capjax.tables.levels import MOST_COEFFICIENTS

FormulaTerm = tuple[str, ...]
"""The labels of the variables that are multiplied. The intercept has none."""

_MOST_TERMS = 4 * MOST_COEFFICIENTS  # On the way, as some may be subtracted again.


@dataclass(frozen=True)
class Side:
    """The terms on one side of a formula. A variable is a bare column or an expression."""

    terms: tuple[FormulaTerm, ...]
    columns: tuple[str, ...]  # The columns of the data that it reads.
    bare: frozenset[str]  # The columns that are variables as they stand.
    expressions: Mapping[str, ast.expr] = field(default_factory=dict)  # Other variables, by label.

    def coded_column(self, label: str) -> str | None:
        """Return the column that a variable such as `C(x)` turns into a factor, if any."""
        node = inner = self.expressions.get(label)
        while isinstance(inner, ast.Call) and getattr(inner.func, "id", "") in CODING:
            inner = inner.args[0] if inner.args else None
        return None if inner is None or inner is node else column_of(inner)

    @cached_property
    def coded(self) -> frozenset[str]:
        """The columns that some variable declares to be factors."""
        return frozenset(filter(None, map(self.coded_column, self.expressions)))

    @cached_property
    def uses(self) -> list[Uses]:
        """What each variable does with the columns that it reads."""
        return [Uses(computed=set(self.bare)), *map(uses, self.expressions.values())]

    @cached_property
    def compared(self) -> frozenset[str]:
        """The columns that occur only in variables that match, as `I(town == "Leeds")` does."""
        direct = [use for use in self.uses if not use.matched]
        return frozenset(n for n in self.columns if not any(use.reads(n) for use in direct))

    @cached_property
    def vouched(self) -> frozenset[str]:
        """The columns that stand alone in `I()`, by which a user says that they are as meant."""
        return frozenset(name for use in self.uses for name in use.vouched)


def parse(text: str, columns: Collection[str], dot: Sequence[str]) -> Side:
    """Read the right side of a formula. `dot` lists the columns that `.` stands for."""
    expansion = _Expansion(columns, dot)
    with refusing_depth(text):
        terms = expansion.terms(read(text or "1"))
    return expansion.side([()] * expansion.has_intercept + sorted(terms, key=len))


def parse_values(text: str, columns: Collection[str], *, may_be_pair: bool = False) -> Side:
    """Read a response or an offset, in which operators are arithmetic. `cbind` gives two terms."""
    expansion = _Expansion(columns, ())
    match parts := [read(text)]:
        case [ast.Call(ast.Name("cbind"), [_, _] as pair, [])] if may_be_pair:
            parts = pair
    with refusing_depth(text):
        return expansion.side([(expansion.variable(part),) for part in parts])


def mentions(text: str, name: str) -> bool:
    """Say whether a text has the name as a whole word, in any letter case."""
    return re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text, re.IGNORECASE) is not None


class _Expansion:
    def __init__(self, columns: Collection[str], dot: Sequence[str]) -> None:
        self._resolver = Resolver(dict.fromkeys(columns))
        self._dot = dot
        self._variables: dict[str, tuple[ast.expr | None, list[str]]] = {}  # With their columns.
        self.has_intercept = True

    def side(self, terms: Sequence[FormulaTerm]) -> Side:
        used = {label: self._variables[label] for term in terms for label in term}
        expressions = {label: tree for label, (tree, _) in used.items() if tree is not None}
        if "1" in used.keys() - expressions.keys():
            raise InputError("A column named '1' would be taken for the intercept. Rename it.")
        columns = dict.fromkeys(name for _, names in used.values() for name in names)
        bare = frozenset(used.keys() - expressions.keys())
        return Side(tuple(terms), tuple(columns), bare, expressions)

    def variable(self, node: ast.expr) -> str:
        """Check a column or an expression, and return its label."""
        if isinstance(node, ast.Name) and (name := column_of(node)):
            label = self._resolver.column(name)
            return self._registered(label, None, [label])
        tree, columns = self._resolver.expression(node)
        return self._registered(ast.unparse(tree), tree, list(columns))

    def _registered(self, label: str, tree: ast.expr | None, columns: list[str]) -> str:
        if self._variables.setdefault(label, (tree, columns))[1] != columns:
            raise InputError(f"{label!r} is both a column and an expression. Rename the column.")
        return label

    def terms(self, node: ast.expr, *, adding: bool = True) -> list[FormulaTerm]:
        """Expand a node into terms. As in R, a 0 or a 1 anywhere settles the intercept."""
        summands = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            summands.append((node.right, isinstance(node.op, ast.Add)))
            node = node.left
        total: dict[frozenset[str], FormulaTerm] = {}
        for summand, is_added in [(node, True), *reversed(summands)]:
            while isinstance(summand, ast.UnaryOp) and isinstance(summand.op, ast.USub | ast.UAdd):
                is_added ^= isinstance(summand.op, ast.USub)
                summand = summand.operand
            for term in self._of_summand(summand, adding == is_added):
                if is_added:
                    total.setdefault(frozenset(term), term)
                else:
                    total.pop(frozenset(term), None)
        return _distinct(total.values())

    def _of_summand(self, node: ast.expr, adding: bool) -> list[FormulaTerm]:
        match node:
            case ast.Constant(0 | 1 as value):
                self.has_intercept = (value == 1) == adding
                return []
            case ast.Constant(value):
                raise InputError(
                    f"{value!r} is no term. Put arithmetic in I(...), as in I(x / 2), and a "
                    "column's name in backticks."
                )
            case ast.Name("."):
                return _distinct((self._registered(name, None, [name]),) for name in self._dot)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self.terms(node, adding=adding)
            case ast.BinOp(op=ast.BitOr()):
                raise InputError(
                    "A bar among terms has no meaning here. Give each parameter its own entry in "
                    f"{argument('formulas')}; there are no random effects. "
                    "For 'or', write I(a | b)."
                )
            case ast.BinOp(base, ast.Pow(), order):
                return self._power(base, order, adding)
            case ast.BinOp(left, ast.Mult() | ast.Div() | COLON() as op, right):
                return self._crossed(left, op, right, adding)
            case ast.Compare(left, [ast.In() as op], [ast.Name() | ast.BinOp() as right]):
                return self._crossed(left, op, right, adding)
        return [(self.variable(node),)]

    def _crossed(
        self, left: ast.expr, op: ast.AST, right: ast.expr, adding: bool
    ) -> list[FormulaTerm]:
        if isinstance(op, COLON) and any(isinstance(one, ast.Constant) for one in (left, right)):
            raise InputError("A number cannot be crossed. For a multiple, write I(2 * x).")
        first, second = self.terms(left, adding=adding), self.terms(right, adding=adding)
        match op:
            case ast.Mult():
                return _distinct([*first, *second, *_products(first, second)])
            case ast.Div():
                return _distinct([*first, *_products([sum(first, ())], second)])
            case ast.In():
                return _products(first, [sum(second, ())])
        return _products(first, second)

    def _power(self, node: ast.expr, order: ast.expr, adding: bool) -> list[FormulaTerm]:
        if not (isinstance(order, ast.Constant) and isinstance(order.value, int) and order.value):
            raise InputError(
                "Among terms, ^ crosses them up to a whole order, as in (a + b)^2. For a power, "
                "write I(x^0.5)."
            )
        base = self.terms(node, adding=adding)
        if len(base) == 1 and order.value > 1 and ast.unparse(node) != ".":
            name = ast.unparse(node) if len(base[0]) == 1 else f"({' * '.join(base[0])})"
            raise InputError(
                f"Among terms, ^ crosses them, so {name}^{order.value} would be just {name}. For a "
                f"power, write I({name}^{order.value})."
            )
        terms = base
        for _ in range(min(order.value, len(base)) - 1):
            terms = _products(terms, base)
        return terms


def _products(first: Iterable[FormulaTerm], second: Iterable[FormulaTerm]) -> list[FormulaTerm]:
    return _distinct(tuple(dict.fromkeys(a + b)) for a, b in itertools.product(first, second))


def _distinct(terms: Iterable[FormulaTerm]) -> list[FormulaTerm]:
    found: dict[frozenset[str], FormulaTerm] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
        if len(found) > _MOST_TERMS:
            raise InputError(
                f"The formula expands to over {_MOST_TERMS:,} terms, and a model may have "
                f"{MOST_COEFFICIENTS:,} coefficients. Cross fewer columns, or to a lower order."
            )
    return list(found.values())
