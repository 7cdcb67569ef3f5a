"""From a formula or a function, with its data and start values, to a model that can be fitted."""

import contextlib
import inspect
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from capjax.errors import InputError, listing, suggestion, warn
from capjax.families.traced import forms
from capjax.models.functions import Checked, accepts, checked, with_indexes
from capjax.models.nls.curve import Curve, ModelData
from capjax.models.nls.expressions import (
    AT_LIMITS,
    CONSTANTS,
    Call,
    Expression,
    Formula,
    Level,
    Operation,
    column_behind,
    is_rowwise,
    parse_formula,
    substituted,
    variables,
)
from capjax.models.nls.observations import (
    CURVE_CAPACITY,
    Observations,
    capacity,
    computed,
    observe,
)
from capjax.models.nls.self_start import CATALOGUE, SelfStarting, starters
from capjax.models.parameters import Parameters, as_parameters
from capjax.problems.squares.problem import SquaresProblem
from capjax.runtime.programs import Weak
from capjax.runtime.tracing import check_traceable, require_numbers
from capjax.tables.columns import numbers
from capjax.tables.frames import column, column_name, in_other_case
from capjax.typing import Array, PerRow, Vector

_SYMBOL = 2  # In names up to this long, such as k and Km, the letter case carries meaning.


@dataclass(frozen=True)
class CurveModel:
    """A curve, its data and its parameters."""

    text: str
    curve: Curve | Checked
    inputs: tuple[str | Level, ...]
    # Whether the curve is a formula of known functions, each of which treats a row alone.
    rowwise: bool
    data: Observations
    parameters: Parameters
    functions: tuple[Operation, ...] = ()  # The user's, which the curve holds only weakly.

    def problem(self, least: int = CURVE_CAPACITY) -> SquaresProblem:
        """Build the problem, padded to at least this many rows if the curve allows that."""
        count = len(self.data.y)
        data = self.data.padded(self.inputs, capacity(self.rowwise, count, least))
        feasible, start = self.parameters.feasible, self.parameters.start
        bounds = feasible.lower, feasible.upper
        return SquaresProblem(self.curve, data, *bounds, start, np.abs(start), count)


def named_functions(functions: object) -> dict[str, Operation]:
    """Collect the user's functions by name, from a dict, a list or one alone."""
    if not isinstance(functions, Mapping):
        listed = functions if isinstance(functions, list | tuple) else [functions]
        functions = {getattr(f, "__name__", ""): f for f in listed if f is not None}
    if not all(isinstance(name, str) and name and callable(f) for name, f in functions.items()):
        raise InputError('`functions` must be a dict such as {"plateau": plateau}.')
    return dict(functions)


def from_formula(
    text: str,
    frame: pd.DataFrame,
    start: object,
    *,
    functions: Mapping[str, Operation],
    fixed: object,
    bounds: object,
    **rows: Any,
) -> CurveModel:
    """Build a model. Names with a start or in a self-starting call are its parameters."""
    formula = parse_formula(text, {**CATALOGUE, **functions})
    given = _scalars(start)
    if isinstance(fixed, Mapping):
        given |= {n: v for n, v in fixed.items() if n in variables(formula.mean) and n not in given}
    started = [name for call in starters(formula.mean) for name in _started_by(call, frame)]
    names = list(dict.fromkeys([*filter(None, started), *given]))
    formula = with_columns_found(formula, names, frame.columns)
    inputs = _inputs(formula, names, frame)
    data = observe(frame, inputs, formula.response, formula.response_text, **rows)
    for call in starters(formula.mean):
        given = _self_started(call, names, given, data) | given
    parameters = as_parameters({name: given[name] for name in names}, fixed, bounds)
    rowwise = is_rowwise(formula.mean, CATALOGUE.values())
    own = {id(f): f for f in functions.values() if f not in CATALOGUE.values()}
    weak = {key: Weak(function) for key, function in own.items()}
    curve = Curve(substituted(formula.mean, {}, weak), inputs, parameters.structure)
    model = CurveModel(text.strip(), curve, inputs, rowwise, data, parameters, (*own.values(),))
    return model if rowwise else _checked(model)


def _scalars(start: object) -> dict[str, float]:
    if start is not None and not isinstance(start, Mapping | pd.Series):
        raise InputError('With a formula, `start` must name each parameter: {"a": 1.0, "b": 0.1}.')
    given = {} if start is None else dict(start)
    if several := [name for name, value in given.items() if np.ndim(value)]:
        raise InputError(
            f"`start` must give one number for {listing(several)}. To try a range or a grid of "
            "values, pass it in `search=`."
        )
    return given


def _started_by(call: Call, frame: pd.DataFrame) -> list[str | None]:
    """List the name in each place of a self-starting model's parameters, or None for no name."""
    own = call.function.parameters  # type: ignore[attr-defined]
    places = call.arguments[call.function.n_inputs :]  # type: ignore[attr-defined]
    return [
        node if isinstance(node, str) and (node == name or node not in frame.columns) else None
        for name, node in zip(own, places, strict=False)
    ]


def _inputs(formula: Formula, names: list[str], frame: pd.DataFrame) -> tuple[str | Level, ...]:
    """Return the columns that the mean reads, once every name is accounted for."""
    used = variables(formula.mean)
    if unused := [name for name in names if name not in used]:
        others = [name for name in used if isinstance(name, str) and name not in frame.columns]
        raise InputError(
            f"A start value is given for {unused[0]!r}, which is not on the right of the formula. "
            + suggestion(unused[0], others)
        )
    if both := [name for name in variables(formula.response) if name in names]:
        raise InputError(f"The response may hold only data, but {both[0]!r} is a parameter.")
    rest = [name for name in used if name not in names]
    rest = [name for name in rest if name in frame.columns or name not in CONSTANTS]
    if unknown := [name for name in rest if isinstance(name, str) and name not in frame.columns]:
        example = ", ".join(f'"{name}": 1.0' for name in unknown[:3])
        raise InputError(
            f"The formula uses {listing(map(repr, unknown))}, with neither a start value nor a "
            f"column. For a parameter, add {{{example}}} to `start`. For a column: "
            + suggestion(unknown[0], frame.columns)
        )
    if not names:
        raise InputError("The formula has no parameters. Name them in `start`.")
    return tuple(rest)


def _self_started(
    call: Call, names: list[str], given: Mapping[str, float], data: Observations
) -> dict[str, float]:
    starter: SelfStarting = call.function  # type: ignore[assignment]
    places = _started_by(call, data.frame)
    if not (wanted := [name for name in places if name is not None and name not in given]):
        return {}
    inputs: tuple[Expression, ...] = call.arguments[: starter.n_inputs]
    if any(name in names for node in inputs for name in variables(node)):
        raise InputError(
            f"{starter.__name__} cannot start itself, since its input holds a parameter. Write the "
            f"data first and then {listing(starter.parameters)}, or give `start` for "
            f"{listing(wanted)}."
        )
    values = np.array([*(computed(node, data.columns, len(data.y)) for node in inputs), data.y])
    found = starter.start(*values[:, (data.weights > 0) & np.isfinite(values).all(axis=0)])
    return {n: value for n, value in zip(places, found.values(), strict=False) if n is not None}


def from_function(
    function: Operation,
    frame: pd.DataFrame,
    start: object,
    *,
    response: object,
    fixed: object,
    bounds: object,
    **rows: Any,
) -> CurveModel:
    """Build a model. Only the columns that the function reads are checked for missing values."""
    name = getattr(function, "__name__", type(function).__name__)
    if not accepts(function, 2):
        raise InputError(
            f"A model function takes (params, data), but {name} takes "
            f"{inspect.signature(function)}. Or call it in a formula: "
            'cj.nls("y ~ f(x, a, b)", data, start, functions={"f": ...}).'
        )
    if start is None:
        raise InputError('A model function needs `start`, such as {"a": 1.0, "b": 0.1}.')
    if response is None and "y" not in frame.columns:
        raise InputError(
            'Name the column that the model predicts: response="...". The default is "y", and '
            f"the columns are {listing(map(repr, frame.columns), 10)}."
        )
    source = "y" if response is None else response
    source = column_name(source, frame.columns) if isinstance(source, str) else source
    label = source if isinstance(source, str) else str(getattr(source, "name", "response"))
    y = numbers(frame, column(frame, source) if isinstance(source, str) else source, "The response")
    parameters = as_parameters(start, fixed, bounds)
    inputs = _columns_read(function, frame, parameters)
    if isinstance(source, str) and source in inputs:
        advice = (
            f"{name} reads the response {source!r}. It must return the mean, not the residuals; "
            "to minimise the squares of what it returns, pass response=0."
        )
        if response is None:
            raise InputError(advice)
        warn(advice)
    curve = Curve(Weak(function), inputs, parameters.structure)
    data = observe(frame, inputs, y, label, **rows)
    text = f"{label} ~ {name}"
    return _checked(CurveModel(text, curve, inputs, False, data, parameters, (function,)))


def _columns_read(
    function: Operation, frame: pd.DataFrame, parameters: Parameters
) -> tuple[str, ...]:
    numeric = {}
    for name in frame.columns:
        with contextlib.suppress(InputError):
            numeric[name] = numbers(frame, name, "")
    read: dict[str, None] = {}

    def call(x: Vector, values: tuple[PerRow, ...]) -> Array:
        data = ModelData(dict(zip(numeric, values, strict=True)), read.setdefault)
        try:
            mean = function(parameters.structure.unflatten(x), data)
        except KeyError as error:
            raise InputError(
                f"The model reads params[{error}], but `start` has {listing(parameters.index, 20)}."
            ) from error
        require_numbers("The model", mean)
        if not (hasattr(mean, "shape") or np.isscalar(mean)):
            kind = type(mean).__name__
            raise InputError(f"The model must return one mean for each row, not {kind}.")
        return jnp.asarray(mean)

    values = tuple(numeric.values())
    traceable = with_indexes(Checked(call), parameters.start, values)
    check_traceable("The model", lambda *args: traceable(*args), parameters.start, values)
    return tuple(read)


def _checked(model: CurveModel) -> CurveModel:
    columns = model.problem().data.columns
    rules = {**forms.INCOMPLETE, **AT_LIMITS}
    unchecked = Checked(model.curve, tuple(map(Weak, model.functions)))
    curve, shape = checked("The model", unchecked, model.parameters.start, columns, rules)
    if shape not in ((), (rows := len(model.data.y),)):
        raise InputError(
            f"The model must return one mean for each of the {rows:,} rows, not an array of shape "
            f"{shape}."
        )
    return replace(model, curve=curve)


def with_columns_found(
    formula: Formula, parameters: Collection[str], columns: Collection[str]
) -> Formula:
    """Respell a formula as the data do, wherever a name cannot be a parameter without a start."""
    known = {*parameters, *columns, *CONSTANTS}
    found = {
        name: column_name(name, columns)
        for name in dict.fromkeys(_data_names(formula, parameters, columns))
        if name not in known and in_other_case(name, columns) not in (None, *parameters)
    }
    return formula._replace(
        response=substituted(formula.response, found, {}), mean=substituted(formula.mean, found, {})
    )


def _data_names(
    formula: Formula, parameters: Collection[str], columns: Collection[str]
) -> list[str]:
    """List the response, what is compared with text, and the inputs of self-starting models.

    A mean must read some column. If it spells none as the data do, its names without a start are
    data too, unless there are several and one is a mere symbol.
    """
    used = variables(formula.mean)
    response = list(map(column_behind, variables(formula.response)))
    names = [name.column for name in used if isinstance(name, Level)]
    for call in starters(formula.mean):
        inputs = call.arguments[: call.function.n_inputs]  # type: ignore[attr-defined]
        names += [node for node in inputs if isinstance(node, str)]
    rest = [n for n in map(column_behind, used) if n not in parameters and n not in CONSTANTS]
    spelled = any(name in columns or in_other_case(name, response) for name in rest)
    if not spelled and (len(rest) == 1 or all(len(name) > _SYMBOL for name in rest)):
        names += rest
    return [*response, *names]
