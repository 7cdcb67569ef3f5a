"""Columns that a nonlinear formula names in another letter case."""

from collections.abc import Collection

from capjax.models.nls.expressions import Formula, Level, column_behind, renamed, variables
from capjax.models.nls.operations import CONSTANTS
from capjax.models.nls.self_start import starters
from capjax.tables.frames import column_name, in_other_case

_SYMBOL = 2  # In names up to this long, such as k and Km, the letter case carries meaning.


def with_columns_found(
    formula: Formula, parameters: Collection[str], columns: Collection[str]
) -> Formula:
    """The formula in the data's spelling, wherever a name cannot be a parameter without a start."""
    known = {*parameters, *columns, *CONSTANTS}
    found = {
        name: column_name(name, columns)
        for name in dict.fromkeys(_data_names(formula, parameters, columns))
        if name not in known and in_other_case(name, columns) not in (None, *parameters)
    }
    return formula._replace(
        response=renamed(formula.response, found), mean=renamed(formula.mean, found)
    )


def _data_names(
    formula: Formula, parameters: Collection[str], columns: Collection[str]
) -> list[str]:
    """The response, what is compared with text, and the inputs of self-starting models.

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
