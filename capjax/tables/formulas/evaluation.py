"""The value of an expression in each row, and what it must remember in order to suit new rows.

Whatever an expression learns from all rows is kept: the knots of a spline, the levels of a factor,
and any summary such as `mean(x)` or `x.max()`.
"""

import ast
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from capjax.errors import InputError, warn
from capjax.tables.columns import Cleaned, Column
from capjax.tables.formulas.coding import is_basis
from capjax.tables.formulas.functions import CODING, CONSTANTS, FUNCTIONS, LONGEST_RUN, STATEFUL
from capjax.tables.formulas.methods import ACROSS_ROWS, METHODS, PROPERTIES, SUBSCRIPTS, method_of
from capjax.tables.formulas.names import Expression, column_of, uses
from capjax.tables.formulas.values import OPERATORS, Learnt, Value, cells, is_factor, is_text
from capjax.typing import Index, PerRow

NamedColumns = Mapping[str, Column]

_MOST_UNITS = 10_000_000  # Up to here, a frequency table is written out for what a term learns.
_MOST_COLUMNS = 100  # Among the arguments of one call.


@dataclass
class Memory:
    """What one variable has learnt from the fitted rows."""

    summaries: dict[str, Value] = field(default_factory=dict)  # By the text of the call.
    states: dict[str, Learnt] = field(default_factory=dict)
    needs_all_rows: bool = False  # As `x.rank()` does.

    @property
    def sees_repeats(self) -> bool:
        """Say whether repeating a row could change what was learnt. It changes no levels."""
        return self.needs_all_rows or bool(self.summaries) or any(map(_beyond_levels, self.states))


def _beyond_levels(call: str) -> bool:
    return call.partition("(")[0] not in {*CODING, ""}


def evaluate(expression: Expression, data: Cleaned) -> pd.Series:
    """Return an expression's value in every row of the data, which may have gaps."""
    tree, rows = expression.tree, len(data.frame)
    constants = uses(tree).constants
    columns = {name: data.beside(name, constants) for name in expression.columns}
    with _explained(tree):
        value = _Evaluator(columns, rows, Memory()).value(tree)
        if (array := cells(value)).shape not in ((), (rows,)):
            raise InputError("It must have one value for each row.")
        return value if isinstance(value, pd.Series) else pd.Series(np.broadcast_to(array, rows))


def learn(
    tree: ast.expr, columns: NamedColumns, rows: int, frequency: PerRow | None = None
) -> tuple[Value, Memory]:
    """Evaluate a variable in the fitted rows, learning from each as often as `frequency` says."""
    memory = Memory()
    value = _Evaluator(columns, rows, memory).variable(tree)
    if frequency is None or not memory.sees_repeats or (frequency == 1).all():
        return value, memory
    if memory.needs_all_rows:
        raise InputError(
            f"{ast.unparse(tree)!r} depends on the other rows, so in a frequency table it would "
            "not mean what it does for the units. Make it a column."
        )
    units = _written_out(ast.unparse(tree), frequency)
    memory = Memory()
    by_unit = {name: columns[name][units] for name in _reads(tree, columns)}
    _Evaluator(by_unit, len(units), memory).variable(tree)
    # A row of no units keeps its level.
    memory.states = {call: state for call, state in memory.states.items() if _beyond_levels(call)}
    return _Evaluator(columns, rows, memory, extends=True).variable(tree), memory


def recall(tree: ast.expr, columns: NamedColumns, rows: int, memory: Memory) -> Value:
    """Evaluate a variable in new rows, with what it has learnt."""
    if memory.needs_all_rows:
        raise InputError(
            f"{ast.unparse(tree)!r} depends on all the rows, so it would mean something else for "
            "new data. Make it a column."
        )
    return _Evaluator(columns, rows, memory).variable(tree)


def _written_out(label: str, frequency: PerRow) -> Index:
    """Return the row of each unit."""
    if (total := frequency.sum()) > _MOST_UNITS:
        warn(
            f"{label!r} took its knots or moments from {_MOST_UNITS:,} of the {total:,.0f} units, "
            "in proportion to their rows. State them in the formula to fix them exactly."
        )
        frequency = np.ceil(frequency * (_MOST_UNITS / total))
    return np.repeat(np.arange(len(frequency)), frequency.astype(np.int64))


def _reads(tree: ast.expr, columns: NamedColumns) -> set[str]:
    names = map(column_of, ast.walk(tree))
    return {name for name in names if name is not None and name in columns}


@contextmanager
def _explained(tree: ast.expr) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:  # NumPy and pandas raise what they please.
        # Python would name our own function, and count the arguments that we gave it.
        reason = re.sub(r"^\S+\(\) takes .* given$", "It has too many arguments.", str(error))
        reason = re.sub(r"^\S+\(\)", "The call", reason.replace("() missing", "() lacks"))
        raise InputError(f"Cannot evaluate {ast.unparse(tree)[:200]!r}. {reason}") from error


@dataclass
class _Evaluator:
    columns: NamedColumns
    rows: int
    memory: Memory
    extends: bool = False  # Whether a spline goes on beyond its knots, as rows of no units may.
    listed: int = 0  # The values in the lists that calls have made so far.

    def variable(self, tree: ast.expr) -> Value:
        """Return numbers, a basis or a factor, with a value in each row."""
        with _explained(tree):
            value = self.value(tree)
            if isinstance(tree, ast.Constant):
                return np.full(self.rows, float(value))
            if not self._is_by_row(value):
                raise InputError("A variable must have one value for each row.")
            if is_basis(value) or "contrasts" in getattr(value, "attrs", ()):
                return value
            if is_factor(value) or is_text(array := cells(value)):
                return STATEFUL["factor"](self.memory.states.setdefault("", {}), value)
            if array.dtype.kind in "mM":
                raise InputError("It gives dates. Take a number from them, as with .dt.year.")
            return array

    def _is_by_row(self, value: Value) -> bool:
        if isinstance(value, dict):
            return bool(value) and all(map(self._is_by_row, value.values()))
        return getattr(value, "shape", ())[:1] == (self.rows,)

    def value(self, node: ast.expr) -> Value:
        """Return the value of a node that `Resolver` has checked."""
        if (name := column_of(node)) is not None:
            if name not in self.columns:
                return CONSTANTS[name]
            return pd.Series(self.columns[name], name=name, copy=True)
        match node:
            case ast.Constant(value):
                return value
            case ast.UnaryOp(op, operand):
                return OPERATORS[type(op)](self.value(operand))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return OPERATORS[type(op)](self.value(left), self.value(right))
            case ast.List(items) | ast.Tuple(items):
                return self._values(items)
            case ast.Dict(keys, values):
                return dict(zip(self._values(keys), self._values(values), strict=True))  # type: ignore[arg-type]
            case ast.Slice(lower, upper, step):
                return slice(*(bound and self.value(bound) for bound in (lower, upper, step)))
        return self._remembered(node)

    def _values(self, nodes: Iterable[ast.expr]) -> list[Value]:
        """Return the values of a call's arguments or a list's items, unless they grow too large."""
        values, room = [], _MOST_COLUMNS * max(self.rows, 10_000)
        for node in nodes:
            values.append(self.value(node))
            if (room := room - _size(values[-1])) < 0:
                raise InputError("It would hold too many values at once. Make it a column.")
        return values

    def _remembered(self, node: ast.expr) -> Value:
        """Return a call's value. One that summarises the rows is computed only once."""
        text = ast.unparse(node)
        if text in self.memory.summaries:
            return self.memory.summaries[text]
        value = self._called(node, text)
        self.listed += len(value) if isinstance(value, list) else 0
        if self.listed > 2 * LONGEST_RUN:
            raise InputError(f"Its lists may hold {2 * LONGEST_RUN:,} values in all.")
        is_data = np.isscalar(value) or isinstance(value, np.ndarray | pd.Series | list)
        if is_data and not self._is_by_row(value) and _reads(node, self.columns):
            self.memory.summaries[text] = value
        return value

    def _called(self, node: ast.expr, text: str) -> Value:
        match node:
            case ast.Attribute():
                owner, name = method_of(node)
                return PROPERTIES[name](self.value(owner))
            case ast.Subscript(ast.Attribute(owner, name), index):
                return SUBSCRIPTS[name](self.value(owner), self.value(index))
            case ast.Call(ast.Attribute() as method, given, keywords):
                owner, name = method_of(method)
                function, given = METHODS[name], [owner, *given]
            case ast.Call(ast.Name(name), given, keywords):
                function = FUNCTIONS[name]
        values = self._values([*given, *(keyword.value for keyword in keywords)])
        args, named = values[: len(given)], values[len(given) :]
        options = {str(k.arg).replace(".", "_"): v for k, v in zip(keywords, named, strict=True)}
        self.memory.needs_all_rows |= name in ACROSS_ROWS
        if name in CODING and args and column_of(given[0]):
            args[0] = _whole(args[0])
        if name == "bs" and self.extends:
            options.setdefault("extrapolation", "extend")
        if name in STATEFUL:
            args.insert(0, self.memory.states.setdefault(text, {}))
        return function(*args, **options)


def _size(value: Value) -> int:
    """Count the entries of the arrays in a value. Constants are limited where they are made."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return sum(_size(item) for item in value if type(item) not in (int, float, str))
    return getattr(value, "size", 0)


def _whole(values: pd.Series) -> pd.Series:
    """Return whole numbers as integers, so that a level is named 1 and not 1.0."""
    is_whole = values.dtype.kind == "f" and (values.abs() < 2**53).all() and (values % 1 == 0).all()
    return values.astype(np.int64) if is_whole else values
