"""What an expression does with each column, which decides the checks that the column gets."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass, field

from capjax.tables.formulas.names import column_of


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
            case ast.expr() if name := column_of(node):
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
