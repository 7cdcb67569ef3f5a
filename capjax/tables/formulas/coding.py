"""All that capjax takes from formulaic: bases, contrasts, and the columns of crossed terms.

No other module imports it. Two of its keywords are spelled as private: `_state` and `_ordering`.
"""

import inspect
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from capjax.errors import InputError
from capjax.tables.formulas.values import Learnt, Value, is_factor

Crossing: TypeAlias = ModelSpec
"""A record of how variables are coded and multiplied, by which new rows get the same columns."""

CONTRASTS = {
    **{name: TRANSFORMS[name] for name in ("Treatment", "Poly", "Sum", "Helmert", "Diff")},
    **{
        f"contr.{name}": getattr(TRANSFORMS["contr"], name)
        for name in ("treatment", "SAS", "sum", "poly", "helmert", "diff", "custom")
    },
}


def transformed(name: str, state: Learnt, x: Value, /, *args: Value, **options: Value) -> Value:
    """Apply a transform such as "bs", which learns into an empty `state` and else reads it."""
    return TRANSFORMS[name](x, *args, **options, _state=state)


def by_name(name: str, /, *args: Value, **options: Value) -> dict[str, Value]:
    """Return a transform's arguments after the column, each under its name."""
    given = inspect.signature(TRANSFORMS[name]).bind_partial(None, *args, **options).arguments
    return dict(list(given.items())[1:])


def is_basis(value: Value) -> bool:
    """Say whether a value is several columns: a matrix, or the dict that a spline gives."""
    return isinstance(value, FactorValues) or np.ndim(value) > 1


def has_contrasts(value: Value) -> bool:
    """Say whether a value is a factor for which the formula names contrasts."""
    return is_factor(value) and value.attrs.get("contrasts") is not None


def crossing_of(terms: Iterable[tuple[str, ...]]) -> Crossing:
    """Return the crossing of these products of variables, in the order given."""
    intercept = Term([Factor("1", eval_method="literal")])
    products = [
        Term(Factor(label, eval_method="lookup") for label in term) if term else intercept
        for term in terms
    ]
    formula = SimpleFormula(products, _ordering="none")
    return ModelSpec(formula=formula, na_action="ignore", output="numpy")


def crossed(
    crossing: Crossing, variables: Mapping[str, Value], rows: int
) -> tuple[np.ndarray, list[list[str]], Crossing]:
    """Return the (columns, rows) matrix, each term's column names, and the crossing as learnt."""
    context = dict(variables)
    for label, value in variables.items():
        if has_contrasts(value):
            context[label] = TRANSFORMS["C"](value, value.attrs["contrasts"])
    try:
        with np.errstate(all="ignore"):
            matrix = crossing.get_model_matrix(pd.DataFrame(index=range(rows)), context=context)
        values = np.ascontiguousarray(np.asarray(matrix, dtype=np.float64).T)
    except (FormulaicError, ValueError, TypeError) as error:
        raise InputError(f"Cannot code the terms `{crossing.formula}`: {error}") from error
    learnt = matrix.model_spec
    return values, [list(part.columns) for part in learnt.structure or ()], learnt
