"""From a formula or a function, with its data and start values, to a model that can be fitted."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from capjax.errors import DataWarning, InputError, listing, suggestion, warn
from capjax.families.validation import check_traceable
from capjax.models.nls.catalogue import CATALOGUE
from capjax.models.nls.expressions import (
    CONSTANTS,
    Call,
    Formula,
    Function,
    Node,
    is_rowwise,
    parse_formula,
    variables,
    walk,
)
from capjax.models.nls.observations import Observations, computed, observe
from capjax.models.nls.self_start import SelfStarting
from capjax.models.parameters import Parameters, as_parameters
from capjax.problems.squares.problem import Columns, Curve, Limits
from capjax.tables.frames import column, numbers


@dataclass(frozen=True)
class Model:
    """A curve, its data and its parameters."""

    text: str
    curve: Curve
    data: Observations
    parameters: Parameters

    @property
    def limits(self) -> Limits:
        """The bounds, which are equal for a fixed parameter."""
        return Limits(self.parameters.region.lower, self.parameters.region.upper)


def named_functions(functions: Any) -> dict[str, Function]:
    """The user's functions by name, from a dict, a list or one alone."""
    if not isinstance(functions, Mapping):
        listed = functions if isinstance(functions, list | tuple) else [functions]
        functions = {getattr(f, "__name__", ""): f for f in listed if f is not None}
    if not all(isinstance(name, str) and name and callable(f) for name, f in functions.items()):
        raise InputError('`functions` must be a dict such as {"plateau": plateau}.')
    return dict(functions)


def from_formula(
    text: str,
    frame: pd.DataFrame,
    start: Any,
    *,
    functions: Mapping[str, Function],
    fixed: Any,
    bounds: Any,
    **rows: Any,
) -> Model:
    """Names with a start value or in a self-starting call are parameters; the rest are data."""
    formula = parse_formula(text, {**CATALOGUE, **functions})
    given = _scalars(start)
    if isinstance(fixed, Mapping):
        given |= {n: fixed[n] for n in variables(formula.mean) if n in fixed and n not in given}
    calls = [node for node in walk(formula.mean) if isinstance(node, Call)]
    starters = [call for call in calls if isinstance(call.function, SelfStarting)]
    started = [name for call in starters for name in _started_by(call, frame) if name is not None]
    names = list(dict.fromkeys([*started, *given]))
    inputs = _inputs(formula, names, frame)
    data = observe(frame, inputs, formula.response, formula.response_text, **rows)
    for call in starters:
        given = _self_started(call, names, given, data) | given
    parameters = as_parameters({name: given[name] for name in names}, fixed, bounds)
    rowwise = is_rowwise(formula.mean, CATALOGUE.values())
    curve = Curve(formula.mean, inputs, parameters.structure, rowwise)
    model = Model(text.strip(), curve, data, parameters)
    return model if rowwise else _checked(model)


def _scalars(start: Any) -> dict[Any, Any]:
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
    """The name in the place of each of a self-starting model's parameters, if it is a name."""
    own = call.function.parameters  # type: ignore[attr-defined]
    places = call.arguments[call.function.n_inputs :]  # type: ignore[attr-defined]
    return [
        node if isinstance(node, str) and (node == name or node not in frame.columns) else None
        for name, node in zip(own, places, strict=False)
    ]


def _inputs(formula: Formula, names: list[str], frame: pd.DataFrame) -> tuple[Any, ...]:
    """The columns that the mean reads, once every name is accounted for."""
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
    call: Call, names: list[str], given: Mapping[str, Any], data: Observations
) -> dict[str, float]:
    starter: SelfStarting = call.function  # type: ignore[assignment]
    places = _started_by(call, data.frame)
    if not (wanted := [name for name in places if name is not None and name not in given]):
        return {}
    inputs: tuple[Node, ...] = call.arguments[: starter.n_inputs]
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
    function: Callable[[Any, Any], Any],
    frame: pd.DataFrame,
    start: Any,
    *,
    response: Any,
    fixed: Any,
    bounds: Any,
    **rows: Any,
) -> Model:
    """Only the columns that the function reads are needed, or checked for missing values."""
    name = getattr(function, "__name__", type(function).__name__)
    _check_signature(name, function)
    if start is None:
        raise InputError('A model function needs `start`, such as {"a": 1.0, "b": 0.1}.')
    if response is None and "y" not in frame.columns:
        raise InputError(
            'Name the column that the model predicts: response="...". The default is "y", and '
            f"the columns are {listing(map(repr, frame.columns), 10)}."
        )
    source = "y" if response is None else response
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
        warn(advice, DataWarning)
    curve = Curve(function, inputs, parameters.structure, rowwise=False)
    return Model(f"{label} ~ {name}", curve, observe(frame, inputs, y, label, **rows), parameters)


def _check_signature(name: str, function: Callable[..., Any]) -> None:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        raise InputError(
            f"A model function takes (params, data), but {name} takes "
            f"{inspect.signature(function)}. Or call it in a formula: "
            'cj.nls("y ~ f(x, a, b)", data, start, functions={"f": ...}).'
        ) from None


def _columns_read(
    function: Callable[[Any, Any], Any], frame: pd.DataFrame, parameters: Parameters
) -> tuple[Any, ...]:
    numeric = [name for name in frame.columns if _is_numeric(frame[name])]
    read: dict[Any, None] = {}

    def call(x: Any, values: list[Any]) -> Any:
        data = Columns(dict(zip(numeric, values, strict=True)), read.setdefault)
        try:
            return function(parameters.structure.unflatten(x), data)
        except KeyError as error:
            raise InputError(
                f"The model reads params[{error}], but `start` has {listing(parameters.index, 20)}."
            ) from error

    blank = jax.ShapeDtypeStruct((len(frame),), np.float64)
    _check_shape(
        check_traceable("The model", call, parameters.start, [blank] * len(numeric)), frame
    )
    return tuple(read)


def _is_numeric(series: pd.Series) -> bool:
    try:
        numbers(series.to_frame(), series, "")
    except InputError:
        return False
    return True


def _checked(model: Model) -> Model:
    columns = model.data.rows(model.curve).columns
    shape = check_traceable(
        "The model", lambda *a: model.curve(*a), model.parameters.start, columns
    )
    _check_shape(shape, model.data.frame)
    return model


def _check_shape(result: Any, frame: pd.DataFrame) -> None:
    if (shape := getattr(result, "shape", None)) not in ((), (len(frame),)):
        what = type(result).__name__ if shape is None else f"an array of shape {shape}"
        raise InputError(
            f"The model must return one mean for each of the {len(frame):,} rows, not {what}."
        )
