"""The functions and constants that a formula may use. It sees nothing of the caller's scope."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import scipy

from capjax.errors import InputError, whole_number
from capjax.tables.formulas import factors
from capjax.tables.formulas.coding import CONTRASTS, by_name, transformed
from capjax.tables.formulas.values import (
    Learnt,
    Value,
    among,
    as_text,
    cells,
    condition,
    is_factor,
    is_text,
    number,
    truth,
)
from capjax.tables.levels import MOST_COEFFICIENTS

Function = Callable[..., Value]
MOST_ENTRIES = 1_000_000_000
LONGEST_RUN = 1_000_000
_HIGHEST_SPLINE = 20  # The time to build one grows with the square of its degree.


def _real(value: Value) -> Value:
    return number(value) * 1.0


def _log(x: Value, base: Value = None) -> Value:
    if base is None or (np.ndim(base) == 0 and base in (2, 10)):
        return {None: np.log, 2: np.log2, 10: np.log10}[base](_real(x))
    return np.log(_real(x)) / np.log(_real(base))


def _round(x: Value, digits: Value = 0) -> Value:
    """Round to the nearer neighbour as the two are stored, and to the even one in a tie."""
    scale = 10.0 ** whole_number("The digits", digits, -300, 300)
    if not digits:
        return np.round(number(x))
    x = np.asarray(_real(x))
    below = np.floor(x * scale)
    low, high = below / scale, np.ceil(x * scale) / scale
    return np.where((x - low < high - x) | (x - low == high - x) & (below % 2 == 0), low, high)[()]


def _parallel(pairwise: Function, /, *values: Value, na_rm: bool = False) -> Value:
    return reduce(pairwise, map(number, values))


def _overall(reduction: Function, /, *values: Value, na_rm: bool = False) -> Value:
    """Reduce all values to one. Refuse R's `max(x, 0)`, whose writer may want one for each row."""
    if len(values) > 1 and any(isinstance(value, pd.Series | np.ndarray) for value in values):
        raise InputError("That is one number for all rows. Use pmin, pmax or + for each row.")
    return _statistic(reduction, np.hstack([*map(number, values)]), na_rm=na_rm)


def _statistic(reduction: Function, /, x: Value, *, na_rm: bool = False) -> Value:
    array = np.asarray(_real(x))
    return reduction(array[~np.isnan(array)] if na_rm else array)


def _quantile(x: Value, probs: Value = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = False) -> Value:
    """Return quantiles. Several are a list, which is never taken for a value in each row."""
    whole_number("The number of quantiles", np.size(cells(probs)), 1, MOST_COEFFICIENTS + 1)
    return _statistic(lambda array: np.quantile(array, number(probs)), x, na_rm=na_rm).tolist()


def ifelse(test: Value, yes: Value, no: Value) -> Value:
    """Choose in each row. Text in either branch makes text of both."""
    test, branches = truth(test), [cells(yes), cells(no)]
    if any(map(is_text, branches)):
        return np.where(np.isnan(test), None, np.where(test == 1, *map(as_text, branches)))  # type: ignore[call-overload]
    chosen = np.where(test == 1, *branches)
    if chosen.dtype == bool:
        return condition(chosen, np.isnan(test))
    return np.where(np.isnan(test), np.nan, chosen) if np.isnan(test).any() else chosen


def _as_numeric(x: Value) -> Value:
    if is_factor(x):
        raise InputError(
            "In R that is the position of each level, which is seldom meant. Make the column "
            "numeric in the data."
        )
    return _real(x)


def _combined(*values: Value) -> list[Any]:
    parts = [np.ravel(cells(value)) for value in values]
    whole_number("Its length", sum(map(len, parts)), 1, LONGEST_RUN)
    return np.hstack([*map(as_text, parts)] if any(map(is_text, parts)) else parts).tolist()


def _sequence(start: Value, to: Value, by: Value = None) -> list[Any]:
    start, to = number(start).item(), number(to).item()
    by = (1 if to >= start else -1) if by is None else number(by).item()
    steps = math.floor((to - start) / by + 1e-10)
    return (start + by * np.arange(1 + whole_number("Its length", steps, 0, LONGEST_RUN))).tolist()


def _range(*values: Value) -> list[Any]:
    """Serve as R's `range` for a vector, and as Python's for whole numbers."""
    if not all(isinstance(value, int | np.integer) for value in values):
        return [_overall(end, *values) for end in (np.min, np.max)]
    whole_number("Its length", len(range(*values)), 0, LONGEST_RUN)
    return list(range(*values))


def _basis(name: str, state: Learnt, /, x: Value, *args: Value, **options: Value) -> Value:
    """Expand x into the columns of a spline or a polynomial, unless they would be too many."""
    if args and np.ndim(args[0]):
        raise InputError("It takes one column, and then a number of columns to make of it.")
    given = {key: _whole(value) for key, value in by_name(name, *args, **options).items()}
    x, degree = np.asarray(_real(x)), given.get("degree", 3 if name == "bs" else 1)
    width = max(np.size(cells(given.get("knots", 0))), given.get("df") or 0, degree)
    if width > MOST_COEFFICIENTS or width * x.size > MOST_ENTRIES:
        raise too_large(int(width), x.size)
    if name == "bs":
        whole_number("The degree", degree, 0, _HIGHEST_SPLINE)
    # Beyond the distinct values, orthogonal polynomials would be rounding, scaled up.
    if name == "poly" and not (given.get("raw") or state) and degree >= (most := len(np.unique(x))):
        raise InputError(f"The degree must be below the number of distinct values, {most}.")
    return transformed(name, state, x, **given)


def _whole(value: Value) -> Value:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def too_large(columns: int, rows: int, culprit: str = "") -> InputError:
    """Return the error for a design beyond the limits."""
    most = f", most of them for {culprit!r}" if culprit else ""
    return InputError(
        f"The formula needs at least {columns:,} columns for {rows:,} rows{most}. The limits are "
        f"{MOST_COEFFICIENTS:,} coefficients and {MOST_ENTRIES:.0e} entries. Drop that term or "
        "group its levels."
    )


def _centred(name: str, state: Learnt, /, x: Value, *args: Value, **options: Value) -> Value:
    if any(cells(given).ndim for given in (*args, *options.values())):
        raise InputError("It takes one column, and one number for a centre or a scale.")
    return transformed(name, state, _real(x), *args, **options)


def _by_row(function: Function, arguments: int, /, *values: Value) -> Value:
    """Apply one of NumPy's functions. A further argument would be its `out`, and be overwritten."""
    if len(values) != arguments:
        raise InputError(f"The function takes only {arguments} of those arguments.")
    return function(*map(_real, values))


def _clip(x: Value, a_min: Value = None, a_max: Value = None) -> Value:
    return np.clip(number(x), *(None if end is None else number(end) for end in (a_min, a_max)))


_PLAIN = (
    "sqrt exp exp2 expm1 log2 log10 log1p sin cos tan sinh cosh tanh floor ceil trunc sign "
    "arcsin arccos arctan arcsinh arccosh arctanh"
)
_OF_NUMPY = (
    f"{_PLAIN} log abs absolute square cbrt reciprocal rint power minimum maximum mod floor_divide "
    "add subtract multiply divide arctan2 hypot logaddexp heaviside deg2rad radians isnan isfinite "
    "isinf logical_and logical_or logical_xor logical_not"
)
_NUMPY: dict[str, Function] = {
    **{n: partial(_by_row, getattr(np, n), getattr(np, n).nin) for n in _OF_NUMPY.split()},
    **{n: partial(_statistic, getattr(np, n)) for n in ("mean", "median", "min", "max", "sum")},
    "std": lambda x, ddof=0: np.std(_real(x), ddof=ddof),
    "var": lambda x, ddof=0: np.var(_real(x), ddof=ddof),
    "quantile": lambda x, q: _quantile(x, q),
    "percentile": lambda x, q: _quantile(x, number(q) / 100),
    "round": lambda x, decimals=0: np.round(number(x), decimals),
    "clip": _clip,
    "where": ifelse,
    "isin": among,
}
_OF_ONE: dict[str, Function] = {
    **{name: getattr(np, name) for name in _PLAIN.split()},
    "ceiling": np.ceil,
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")},
    "plogis": lambda x: scipy.special.expit(x),
    "qlogis": lambda x: scipy.special.logit(x),
    "pnorm": lambda x: scipy.special.ndtr(x),
    "qnorm": lambda x: scipy.special.ndtri(x),
}
CODING = dict.fromkeys(("C", "factor", "as.factor"), factors.factor) | {"relevel": factors.relevel}
"""The functions that declare their first argument to be a factor."""
STATEFUL: dict[str, Function] = {
    **CODING,
    "cut": factors.cut,
    **{name: partial(_basis, name) for name in ("poly", "bs", "cr", "cc")},
    **{name: partial(_centred, name) for name in ("scale", "center")},
}
"""The functions that learn from the fitted rows. Each keeps that in its first argument."""
FUNCTIONS: dict[str, Function] = {
    **STATEFUL,
    **CONTRASTS,
    **{f"np.{name}": function for name, function in _NUMPY.items()},
    **{name: partial(_by_row, function, 1) for name, function in _OF_ONE.items()},
    "I": lambda x: x,
    "abs": lambda x: abs(number(x)),
    "log": _log,
    "round": _round,
    "pmin": partial(_parallel, np.minimum),
    "pmax": partial(_parallel, np.maximum),
    "ifelse": ifelse,
    "is.na": lambda x: pd.isna(cells(x)),
    "xor": lambda x, y: condition(truth(x) != truth(y), np.isnan(truth(x) + truth(y))),
    "as.numeric": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "as.character": lambda x: as_text(cells(x)),
    **{name: partial(_overall, getattr(np, name)) for name in ("min", "max", "sum")},
    **{name: partial(_statistic, getattr(np, name)) for name in ("mean", "median")},
    "sd": partial(_statistic, partial(np.std, ddof=1)),
    "var": partial(_statistic, partial(np.var, ddof=1)),
    "quantile": _quantile,
    **dict.fromkeys(("length", "len"), lambda x: np.size(cells(x))),
    "c": _combined,
    "seq": _sequence,
    "range": _range,
    "list": lambda x: _combined(x),
}
"""Every function that an expression may call. Each only computes, and takes only data."""
CONSTANTS: dict[str, Value] = {
    **CONTRASTS,  # As in `C(g, Sum)`.
    **{name: name for name in ("int", "float", "bool", "str")},  # As in `x.astype(int)`.
    **dict.fromkeys(("pi", "np.pi"), math.pi),
    **dict.fromkeys(("Inf", "inf", "np.inf"), math.inf),
    **dict.fromkeys(("NA", "np.nan"), math.nan),
    "np.e": math.e,
    **dict.fromkeys(("TRUE", "True"), True),
    **dict.fromkeys(("FALSE", "False"), False),
    **dict.fromkeys(("NULL", "None"), None),
}
