"""R's operators on NumPy's and pandas' values.

A condition is boolean. Where a gap leaves it undecided it is NA, in pandas' nullable type.
"""

import ast
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from capjax.errors import InputError
from capjax.tables.columns import numerals
from capjax.tables.text import dates
from capjax.tables.text.spellings import naturally, respelled

Value = Any  # A number, a text, a vector with a value for each row, or a list of constants.
Learnt = dict[str, Value]  # What one call has learnt from the fitted rows, such as its knots.
_NO_VECTOR = "A basis or a list of lists cannot be computed with. Make it a term."


def is_factor(value: Value) -> bool:
    """Say whether a value has levels."""
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def cells(value: Value) -> np.ndarray:
    """Return a value as an array of one dimension or none. A factor gives its levels' values.

    No operation takes a matrix, so none can broadcast its operands into something larger.
    """
    if isinstance(getattr(value, "dtype", None), pd.BooleanDtype):
        return value.to_numpy(dtype=float, na_value=np.nan)
    if isinstance(value, dict):
        raise InputError(_NO_VECTOR)
    array = np.array(value, dtype=object) if isinstance(value, list | str) else np.asarray(value)
    if array.dtype == object and pd.api.types.infer_dtype(array.ravel()) != "string":
        has_text = any(isinstance(cell, str) for cell in array.ravel())
        array = array if has_text else np.array(array.tolist())
    if array.ndim > 1:
        raise InputError(_NO_VECTOR)
    return array


def is_text(array: np.ndarray) -> bool:
    """Say whether `cells` are words."""
    return array.dtype.kind in "OU"


def as_text(array: np.ndarray) -> np.ndarray:
    """Spell numbers and conditions as R does. One that is undefined stays so."""
    if is_text(array):
        return array.astype(object)
    distinct, position = np.unique(array, return_inverse=True)
    spell = (lambda value: str(value).upper()) if array.dtype == bool else "{:.15g}".format
    texts = [None if np.isnan(value) else spell(value) for value in distinct.tolist()]
    return np.array(texts, dtype=object)[position].reshape(array.shape)


def number(value: Value) -> Value:
    """Return a value for arithmetic, in which a condition counts as 0 or 1."""
    array = cells(value)
    if is_factor(value) or array.dtype.kind not in "biuf":
        name = getattr(value, "name", None) or array.ravel()[:1].tolist()[0]
        kind = "a date" if array.dtype.kind in "mM" else "text or a factor"
        raise InputError(f"{name!r} is {kind}, where a number is needed.")
    return (array * 1 if array.dtype == bool else array)[()]


def truth(value: Value) -> np.ndarray:
    """Return 1 where a value is not zero, 0 where it is, and NaN where it is undefined."""
    return np.sign(np.abs(np.asarray(number(value), dtype=float)))


def condition(holds: Value, undecided: Value = False) -> Value:
    """Return the outcome of a test."""
    holds, undecided = map(np.array, np.broadcast_arrays(holds, undecided))
    if not undecided.any():
        return holds[()]
    return pd.Series(pd.arrays.BooleanArray(holds, undecided)) if holds.ndim else np.nan


def _arithmetic(function: Callable[..., Value], *operands: Value) -> Value:
    """Keep whole numbers whole, as they may name levels, unless they would overflow."""
    if function is np.subtract and all(cells(one).dtype.kind == "M" for one in operands):
        return function(*map(cells, operands))
    given = list(map(number, operands))
    exact = function(*(one * 1.0 for one in given))
    are_whole = all(one.dtype.kind in "iu" for one in given)
    return function(*given) if are_whole and np.all(abs(exact) < 2**53) else exact


def _dividing(function: Callable[..., Value], a: Value, b: Value) -> Value:
    """Divide as floats by a zero, for which NumPy's whole numbers would give zero."""
    return function(number(a) * 1.0 if np.any(number(b) == 0) else number(a), number(b))


def _alike(a: Value, b: Value) -> tuple[np.ndarray, np.ndarray]:
    """Return two operands as arrays of one kind, so that they can be compared."""
    left, right = _as_kind_of(a, b), _as_kind_of(b, a)
    if len({is_text(left), is_text(right)}) > 1 and not pd.isna(right).all():
        raise InputError(
            "It compares text with a number. Put quotes around a level of text, and none around "
            "a number."
        )
    return left, right


def _as_kind_of(value: Value, other: Value) -> np.ndarray:
    """Read text as the dates or numbers that it meets, or spell it as the levels it meets."""
    array = cells(value)
    if not is_text(array):
        return array
    if is_factor(other):
        levels = other.dtype.categories.tolist()
        return np.array(respelled(array.ravel(), levels), dtype=object).reshape(array.shape)
    if cells(other).dtype.kind == "M":
        return _moments(array)
    if is_factor(value) and not is_text(cells(other)):
        return array if (found := numerals(pd.Categorical(value))) is None else found
    return array


def _moments(texts: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(texts.ravel())
    first, *others = dates.readings(distinct.tolist()) or [pd.to_datetime(distinct).to_numpy()]
    if any((other != first).any() for other in others):
        raise InputError("The day could be the month. Write the year first, as in '2024-01-31'.")
    return np.append(first, np.datetime64("NaT"))[codes].reshape(texts.shape)


def _by_level(test: Callable[..., Value], factor: Value, constant: Value) -> Value:
    """Test each level of a factor once, and not each row."""
    values = factor.array
    each = pd.Categorical.from_codes([*range(len(values.categories)), -1], dtype=values.dtype)
    found = truth(test(each, constant))
    return condition((found == 1)[values.codes], np.isnan(found)[values.codes])


def _is_column_of_levels(value: Value) -> bool:
    return is_factor(value) and isinstance(value, pd.Series)


def _equality(test: Callable[..., Value], a: Value, b: Value) -> Value:
    if _is_column_of_levels(a) and isinstance(b, str):
        return _by_level(partial(_equality, test), a, b)
    left, right = _alike(a, b)
    return condition(test(left, right), pd.isna(left) | pd.isna(right))


def _inequality(test: Callable[..., Value], a: Value, b: Value) -> Value:
    """Compare by order. Text is refused unless all the orders in which one might read it agree."""
    left, right = _alike(a, b)
    undecided = pd.isna(left) | pd.isna(right)
    ordered = [v.dtype.categories for v in (a, b) if is_factor(v) and v.dtype.ordered]
    if not ordered and not is_text(left):
        return condition(test(left, right), undecided)
    codes, distinct = pd.factorize(np.append(left, right))
    if ordered and (ranks := ordered[0].get_indexer(distinct)).min() < 0:
        raise InputError(f"{distinct[ranks.argmin()]!r} is no level of the ordered factor.")
    texts = distinct.tolist()
    orders = [ranks] if ordered else dates.readings(texts) or _orders_of_text(texts)
    first, *others = (
        test(order[codes[: left.size]].reshape(left.shape), order[codes[left.size :]])
        for order in orders
    )
    if any(((other != first) & ~undecided).any() for other in others):
        raise InputError(
            "The order of these texts is unclear. Compare with ==, != or %in%, or write dates with "
            "the year first."
        )
    return condition(first.reshape(undecided.shape), undecided)


def _orders_of_text(texts: list[str]) -> list[np.ndarray]:
    """Return the ranks by code point, as in pandas, and as people would sort them."""
    if dates.look_like_dates(texts) and not all(text[:4].isdigit() for text in texts):
        raise InputError("Some of these dates cannot be read. Write them as '2024-01-31'.")
    by_key = (sorted(range(len(texts)), key=lambda j: key(texts[j])) for key in (str, naturally))
    return [np.argsort(order) for order in by_key]


def among(a: Value, b: Value) -> Value:
    """Test whether each value is one of some others. A gap is undecided unless NA is among them."""
    if _is_column_of_levels(a):
        return _by_level(among, a, b)
    left, right = _alike(a, b)
    holds = pd.Index(left.ravel()).isin(right.ravel()).reshape(left.shape)
    gaps = pd.isna(left)
    return condition(holds | gaps, gaps & ~pd.isna(right).any())


def _not(a: Value) -> Value:
    if cells(a).dtype == bool:
        return ~cells(a)[()]
    return condition(truth(a) == 0, np.isnan(truth(a)))


def _or(a: Value, b: Value) -> Value:
    if cells(a).dtype == cells(b).dtype == bool:
        return cells(a) | cells(b)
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
_ORDERS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
OPERATORS: dict[type, Callable[..., Value]] = {
    **{kind: partial(_arithmetic, function) for kind, function in _ARITHMETIC.items()},
    **{kind: partial(_inequality, test) for kind, test in _ORDERS.items()},
    ast.Eq: partial(_equality, operator.eq),
    ast.NotEq: partial(_equality, operator.ne),
    ast.Mod: partial(_dividing, np.mod),
    ast.FloorDiv: partial(_dividing, np.floor_divide),
    ast.In: among,
    ast.NotIn: lambda a, b: _not(among(a, b)),
    ast.Not: _not,
    ast.Invert: _not,
    ast.BitOr: _or,
    ast.BitAnd: lambda a, b: _not(_or(_not(a), _not(b))),
}
