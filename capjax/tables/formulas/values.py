"""R's operators on NumPy's and pandas' values.

A condition is boolean, unless it is undefined in some row. It is then 0, 1 or NaN, as R's NA.
"""

import ast
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from capjax.errors import InputError

Value = Any  # A number, a text, a vector with a value for each row, or a list of constants.


def unwrapped(value: Value) -> Value:
    """Without formulaic's record of how it is to be coded."""
    return getattr(value, "__wrapped__", value)


def is_factor(value: Value) -> bool:
    """Whether it has levels."""
    return isinstance(getattr(unwrapped(value), "dtype", None), pd.CategoricalDtype)


def cells(value: Value) -> np.ndarray:
    """As an array. A factor gives its levels' own values."""
    array = np.asarray(unwrapped(value))
    if array.dtype == object and pd.api.types.infer_dtype(array.ravel()) != "string":
        return np.array(array.tolist())
    return array


def is_text(array: np.ndarray) -> bool:
    """Whether `cells` are words."""
    return array.dtype.kind in "OU"


def as_text(array: np.ndarray) -> np.ndarray:
    """Numbers and conditions as R spells them. One that is undefined stays so."""
    if is_text(array):
        return array.astype(object)
    distinct, position = np.unique(array, return_inverse=True)
    spell = (lambda value: str(value).upper()) if array.dtype == bool else "{:.15g}".format
    texts = [None if np.isnan(value) else spell(value) for value in distinct.tolist()]
    return np.array(texts, dtype=object)[position].reshape(array.shape)


def number(value: Value) -> Value:
    """For arithmetic, in which a condition counts as 0 or 1."""
    value = unwrapped(value)
    array = np.asarray(value)
    if is_factor(value) or array.dtype.kind not in "biuf":
        name = getattr(value, "name", None) or array.ravel()[:1].tolist()[0]
        raise InputError(f"{name!r} is text or a factor, where a number is needed.")
    if array.dtype == bool:
        return value * 1 if isinstance(value, pd.Series) else array * 1
    return array if isinstance(value, list | tuple | range) else value


def truth(value: Value) -> np.ndarray:
    """1 where it is not zero, 0 where it is, and NaN where it is undefined."""
    return np.sign(np.abs(np.asarray(number(value), dtype=float)))


def condition(holds: Value, undefined: Value = False) -> Value:
    """The outcome of a test."""
    outcome = np.where(undefined, np.nan, holds) if np.any(undefined) else np.asarray(holds)
    return pd.Series(outcome, copy=False) if outcome.ndim == 1 else outcome[()]


def _arithmetic(function: Callable[..., Value], *operands: Value) -> Value:
    """Whole numbers stay whole, which names a factor's levels, unless they would overflow."""
    exact = function(*(number(operand) * 1.0 for operand in operands))
    are_whole = all(np.asarray(number(operand)).dtype.kind in "iu" for operand in operands)
    return function(*map(number, operands)) if are_whole and np.all(abs(exact) < 2**53) else exact


def _dividing(function: Callable[..., Value], a: Value, b: Value) -> Value:
    """NumPy's whole numbers give zero for a division by zero."""
    return function(number(a) * 1.0 if np.any(number(b) == 0) else number(a), number(b))


def _comparison(test: Callable[..., Value], a: Value, b: Value) -> Value:
    a, b = unwrapped(a), unwrapped(b)
    left, right = _alike(a, b)
    if test not in (operator.eq, operator.ne) and (is_text(left) or is_factor(a) or is_factor(b)):
        if not any(is_factor(value) and value.dtype.ordered for value in (a, b)):
            raise InputError("Text and factors have no order. Compare with ==, != or %in%.")
        return test(a, b)
    return condition(test(left, right), pd.isna(left) | pd.isna(right))


def _alike(a: Value, b: Value) -> tuple[np.ndarray, np.ndarray]:
    left, right = cells(a), cells(b)
    if is_text(left) != is_text(right):
        raise InputError(
            "It compares text with a number. Put quotes around a level of text, and none around "
            "a number."
        )
    return left, right


def _among(a: Value, b: Value) -> Value:
    left, right = _alike(a, b)
    return condition(pd.Index(left.ravel()).isin(right.ravel()).reshape(left.shape))


def _not(a: Value) -> Value:
    return condition(truth(a) == 0, np.isnan(truth(a)))


def _or(a: Value, b: Value) -> Value:
    a, b = truth(a), truth(b)
    holds = (a == 1) | (b == 1)
    return condition(holds, np.isnan(a + b) & ~holds)


_ARITHMETIC = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.float_power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_TESTS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
OPERATORS: dict[type, Callable[..., Value]] = {
    **{kind: partial(_arithmetic, function) for kind, function in _ARITHMETIC.items()},
    **{kind: partial(_comparison, test) for kind, test in _TESTS.items()},
    ast.Mod: partial(_dividing, np.mod),
    ast.FloorDiv: partial(_dividing, np.floor_divide),
    ast.In: _among,
    ast.Not: _not,
    ast.Invert: _not,
    ast.BitOr: _or,
    ast.BitAnd: lambda a, b: _not(_or(_not(a), _not(b))),
}
