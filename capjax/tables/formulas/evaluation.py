"""The value of an expression in each row, and what it must remember in order to suit new rows.

Whatever an expression learns from all rows is kept: the knots of a spline, the levels of a factor,
and any summary such as `mean(x)` or `x.max()`.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from capjax.errors import InputError, warn
from capjax.tables.formulas.functions import (
    CODING,
    CONSTANTS,
    FOREIGN,
    FUNCTIONS,
    STATEFUL,
    Function,
)
from capjax.tables.formulas.names import column_of
from capjax.tables.formulas.values import OPERATORS, Value, cells, is_factor, is_text, unwrapped
from capjax.typing import Array, Index, PerRow

Column: TypeAlias = Array | pd.Categorical
Columns = Mapping[str, Column]

_MOST_UNITS = 10_000_000  # Up to here, a frequency table is written out for what a term learns.
_PROBES = 16


@dataclass
class Memory:
    """What one variable has learnt from the fitted rows."""

    summaries: dict[str, Value] = field(default_factory=dict)  # By the text of the call.
    states: dict[str, dict[str, Any]] = field(default_factory=dict)
    # Whether it has called a method or a function that may look at other rows.
    is_foreign: bool = False
    # If so: a few of the fitted rows, and its values in them.
    probe: tuple[Columns, np.ndarray] | None = None

    @property
    def sees_repeats(self) -> bool:
        """Whether repeating a row could change it. A factor's levels would stay as they are."""
        return self.is_foreign or bool(self.summaries) or any(map(_beyond_levels, self.states))


def _beyond_levels(call: str) -> bool:
    return call.partition("(")[0] not in {*CODING, ""}


def learn(
    tree: ast.expr, columns: Columns, rows: int, frequency: PerRow | None = None
) -> tuple[Value, Memory]:
    """The variable in the fitted rows. It learns from each as often as its `frequency` says."""
    memory = Memory()
    value = _Evaluator(tree, columns, rows, memory).variable()
    if frequency is not None and memory.sees_repeats and (frequency != 1).any():
        units = _written_out(ast.unparse(tree), frequency)
        memory = Memory()
        by_unit = _Evaluator(tree, columns, rows, memory, units).variable()
        # A row of no units keeps its level.
        memory.states = {call: s for call, s in memory.states.items() if _beyond_levels(call)}
        value = _Evaluator(tree, columns, rows, memory, extends=True).variable()
        if memory.is_foreign and not _agree(_by_row(by_unit), _by_row(value)[units]):
            raise InputError(
                f"{ast.unparse(tree)!r} depends on the other rows, so in a frequency table it "
                "would not mean what it does for the units. Make it a column."
            )
    if memory.is_foreign:
        chosen = _probe_rows(_by_row(value))
        read = {name: columns[name][chosen] for name in _reads(tree, columns)}
        memory.probe = read, _by_row(value)[chosen]
    return value, memory


def recall(tree: ast.expr, columns: Columns, rows: int, memory: Memory) -> Value:
    """The variable in new rows. Known rows show whether it depends on the others."""
    if memory.probe is not None:
        known, expected = memory.probe
        joined = {name: _joined(values, columns[name]) for name, values in known.items()}
        found = _by_row(_Evaluator(tree, joined, len(expected) + rows, memory).variable())
        alone = _by_row(_Evaluator(tree, columns, rows, memory).variable())
        if not _agree(found, np.concatenate([expected, alone])):
            raise InputError(
                f"{ast.unparse(tree)!r} depends on all the rows, so it would mean something else "
                "for new data. Make it a column."
            )
    return _Evaluator(tree, columns, rows, memory).variable()


def _written_out(label: str, frequency: PerRow) -> Index:
    """The row of each unit."""
    if (total := frequency.sum()) > _MOST_UNITS:
        warn(
            f"{label!r} took its knots or moments from {_MOST_UNITS:,} of the {total:,.0f} units, "
            "in proportion to their rows. State them in the formula to fix them exactly."
        )
        frequency = np.ceil(frequency * (_MOST_UNITS / total))
    return np.repeat(np.arange(len(frequency)), frequency.astype(np.int64))


def _reads(tree: ast.expr, columns: Columns) -> set[str]:
    names = (column_of(node) for node in ast.walk(tree) if isinstance(node, ast.expr))
    return {name for name in names if name is not None and name in columns}


def _by_row(value: Value) -> np.ndarray:
    """Any variable as a (rows, columns) array."""
    value = unwrapped(value)
    parts = value.values() if isinstance(value, dict) else [value]
    return np.column_stack([*map(cells, parts)])


def _probe_rows(values: np.ndarray) -> Index:
    """Some but not all rows, last first, with those where the variable is most extreme."""
    spread = np.linspace(0, len(values) - 1, min(_PROBES, len(values) // 2)).astype(int)
    ends = [] if is_text(values) else [values.argmin(axis=0)[0], values.argmax(axis=0)[0]]
    return np.unique([*spread, *ends, 0])[::-1]


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    if is_text(a) or is_text(b):
        return bool((a == b).all())
    return np.allclose(a, b, rtol=1e-9, atol=1e-12 * np.abs(b * 1.0).max(), equal_nan=True)


def _joined(first: Column, rest: Column) -> Column:
    if isinstance(first, pd.Categorical) and isinstance(rest, pd.Categorical):
        return pd.Categorical.from_codes(np.append(first.codes, rest.codes), dtype=first.dtype)
    return np.append(first, rest)


@dataclass
class _Evaluator:
    tree: ast.expr
    columns: Columns
    rows: int
    memory: Memory
    units: Index | None = None  # The rows to take, with repeats. None is each one once.
    extends: bool = False  # Whether a spline goes on beyond its knots, as rows of no units may.

    def variable(self) -> Value:
        """Numbers, a basis or a factor, with a value in each row."""
        try:
            with np.errstate(all="ignore"):
                value = self._value(self.tree)
                if isinstance(self.tree, ast.Constant):
                    value = np.full(self._size, float(value))
                if not self._is_by_row(value):
                    raise InputError("A variable must have one value for each row.")
                is_coded = hasattr(value, "__formulaic_metadata__")
                if not is_coded and (is_factor(value) or is_text(cells(value))):
                    value = STATEFUL["factor"](value, _state=self.memory.states.setdefault("", {}))
        except Exception as error:  # Methods and NumPy's functions raise what they please.
            reason = str(error).replace("<lambda>()", "it")
            raise InputError(f"Cannot evaluate {ast.unparse(self.tree)!r}. {reason}") from error
        return value

    @property
    def _size(self) -> int:
        return self.rows if self.units is None else len(self.units)

    def _is_by_row(self, value: Value) -> bool:
        value = unwrapped(value)
        if isinstance(value, dict):
            return bool(value) and all(map(self._is_by_row, value.values()))
        return getattr(value, "shape", ())[:1] == (self._size,)

    def _value(self, node: ast.expr) -> Value:
        if (name := column_of(node)) is not None:
            return self._column(name) if name in self.columns else CONSTANTS[name]
        match node:
            case ast.Constant(value):
                return value
            case ast.UnaryOp(op, operand):
                return OPERATORS[type(op)](self._value(operand))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return OPERATORS[type(op)](self._value(left), self._value(right))
            case ast.List(items) | ast.Tuple(items):
                return [*map(self._value, items)]
            case ast.Dict(keys, values):
                return {self._value(k): self._value(v) for k, v in zip(keys, values, strict=True)}  # type: ignore[arg-type]
            case ast.Slice(lower, upper, step):
                return slice(*(bound and self._value(bound) for bound in (lower, upper, step)))
        return self._remembered(node)

    def _column(self, name: str) -> pd.Series:
        """A copy, which no function can harm the data through."""
        values = self.columns[name]
        return pd.Series(values if self.units is None else values[self.units], name=name, copy=True)

    def _remembered(self, node: ast.expr) -> Value:
        """A call, an attribute or a subscript. If it summarises the rows, it does so only once."""
        text = ast.unparse(node)
        if text in self.memory.summaries:
            return self.memory.summaries[text]
        value = self._called(node, text)
        is_data = np.isscalar(value) or isinstance(value, np.ndarray | pd.Series | list | tuple)
        is_summary = is_data and not self._is_by_row(value) and _reads(node, self.columns)
        if is_summary and self.memory.probe is None:
            self.memory.summaries[text] = value
        return value

    def _called(self, node: ast.expr, text: str) -> Value:
        match node:
            case ast.Attribute(owner, name):
                return getattr(self._with_methods(owner), name)
            case ast.Subscript(owner, index):
                self.memory.is_foreign = True
                return self._with_methods(owner)[self._value(index)]
        assert isinstance(node, ast.Call)
        args = [*map(self._value, node.args)]
        options = {str(k.arg).replace(".", "_"): self._value(k.value) for k in node.keywords}
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        function = FUNCTIONS[name] if name else self._foreign(node.func, len(args))
        self.memory.is_foreign |= name in FOREIGN
        if name in CODING and args and column_of(node.args[0]):
            args[0] = _whole(args[0])
        if name == "bs" and self.extends:
            options.setdefault("extrapolation", "extend")
        if name in STATEFUL:
            options["_state"] = self.memory.states.setdefault(text, {})
        return function(*args, **options)

    def _with_methods(self, node: ast.expr) -> Value:
        value = self._value(node)
        is_vector = type(value) is np.ndarray and value.shape == (self._size,)
        return pd.Series(value) if is_vector else value

    def _foreign(self, node: ast.expr, n_args: int) -> Function:
        """A method, or a function of NumPy's."""
        function = self._value(node)
        if function is np.where:
            return FUNCTIONS["ifelse"]
        if not isinstance(function, np.ufunc):
            self.memory.is_foreign = True
        elif n_args > function.nin:
            raise InputError(
                f"np.{function.__name__} takes only {function.nin} of those arguments."
            )
        return function


def _whole(values: pd.Series) -> pd.Series:
    """Whole numbers as integers, so that a level is named 1 and not 1.0."""
    is_whole = values.dtype.kind == "f" and (values.abs() < 2**53).all() and (values % 1 == 0).all()
    return values.astype(np.int64) if is_whole else values
