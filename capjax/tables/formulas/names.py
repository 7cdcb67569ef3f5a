"""What each name in an expression stands for: a column, a function or a constant."""

import ast
from collections.abc import Collection

from capjax.errors import InputError, suggestion
from capjax.remedies import setting
from capjax.tables.formulas.functions import CONSTANTS, FUNCTIONS
from capjax.tables.formulas.syntax import COLON, Braced
from capjax.tables.frames import column_name, in_other_case
from capjax.tables.text import quoted

_INSTEAD = {
    "offset": "Give an offset as the argument {offset}, not inside the formula.",
    "cbind": "cbind(successes, failures) is the response of a binomial `glm`, and nothing else.",
    "is.na": "Rows with a missing value are dropped before is.na could see them. Make a column "
    "that marks them, and fill their values.",
    "ns": "For a natural cubic spline, write cr(x, df=4, constraints='center').",
}
_ABBREVIATED = {"T": "TRUE", "F": "FALSE"}


class Resolver(ast.NodeTransformer):
    """Rewrites a tree so that it spells each column as the data do, and notes those it reads."""

    def __init__(self, columns: Collection[str]) -> None:
        self._columns = columns
        self._found: dict[str, str] = {}  # By the name as it was typed.
        self.read: list[str] = []

    def column(self, typed: str) -> str:
        """The column that a name means."""
        if typed not in self._found:
            self._found[typed] = column_name(typed, self._columns)
        self.read.append(self._found[typed])
        return self._found[typed]

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id.startswith("`"):
            return ast.Name(f"`{self.column(node.id[1:-1])}`")
        parts = node.id.split(".")
        heads = [".".join(parts[:end]) for end in range(len(parts), 0, -1)]
        head = next((one for one in heads if one in self._columns), None)
        head = head or next((one for one in heads if one in CONSTANTS), None)
        head = head or next((one for one in heads if in_other_case(one, self._columns)), node.id)
        name = self.column(head) if head in self._columns or head not in CONSTANTS else head
        found: ast.expr = ast.Name(quoted(name))
        for attribute in parts[head.count(".") + 1 :]:
            found = ast.Attribute(found, attribute)
        return found

    def visit_Call(self, node: ast.Call) -> ast.expr:
        for keyword in node.keywords:
            if isinstance(value := keyword.value, ast.Name) and value.id not in self._columns:
                value.id = _ABBREVIATED.get(value.id, value.id)
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return ast.Call(node.func, [ast.Constant(self.column(name))], [])
            case ast.Call(ast.Name(name)) if name in FUNCTIONS:
                function: ast.expr = ast.Name("C" if name == "as.factor" else name)
            case ast.Call(ast.Name(name)) if not self._has_methods(name.partition(".")[0], name):
                hint = suggestion(name, sorted(FUNCTIONS))
                raise InputError(
                    _INSTEAD.get(name, "").format(offset=setting("offset"))
                    or f"Unknown function {name!r} in a formula. {hint}"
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

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) > 1:
            raise InputError("Join two comparisons with &, as in `1 < x & x < 3`.")
        return self.generic_visit(node)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        raise InputError("Join conditions with a single & or |, which works on each row.")

    def visit_Braced(self, node: Braced) -> ast.expr:
        return self.visit(node.body)

    def _has_methods(self, first: str, name: str) -> bool:
        """Whether a dotted name can be a method, as in `x.mean()` and `np.tanh(x)`."""
        owners = (column.casefold().partition(".")[0] for column in self._columns)
        return first != name and (first in CONSTANTS or first.casefold() in owners)


def column_of(node: ast.expr) -> str | None:
    """The name that a resolved node looks up, without its backticks."""
    match node:
        case ast.Name(name):
            return name[1:-1] if name.startswith("`") else name
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return name
    return None
