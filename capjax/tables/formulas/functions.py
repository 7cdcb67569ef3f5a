"""The functions and constants that a formula may use. It sees nothing of the caller's scope."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy
from formulaic.transforms import TRANSFORMS

from capjax.errors import InputError, whole_number
from capjax.tables.formulas import factors
from capjax.tables.formulas.values import (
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


def _of_one(function: Function) -> Function:
    """A second argument would be NumPy's `out`, and overwrite a column."""
    return lambda x: function(_real(x))


def _log(x: Value, base: Value = None) -> Value:
    if base is None or (np.ndim(base) == 0 and base in (2, 10)):
        return {None: np.log, 2: np.log2, 10: np.log10}[base](_real(x))
    return np.log(_real(x)) / np.log(_real(base))


def _round(x: Value, digits: Value = 0) -> Value:
    """To the nearer neighbour as the two are stored, and to the even one between equals."""
    scale = 10.0 ** whole_number("The digits", digits, -300, 300)
    if not digits:
        return np.round(number(x))
    x = np.asarray(_real(x))
    below = np.floor(x * scale)
    low, high = below / scale, np.ceil(x * scale) / scale
    return np.where((x - low < high - x) | (x - low == high - x) & (below % 2 == 0), low, high)[()]


def _parallel(pairwise: Function) -> Function:
    return lambda *values, na_rm=False: functools.reduce(pairwise, map(number, values))


def _overall(reduction: Function) -> Function:
    """R's `max(x, 0)` is one number, though whoever writes it may want one for each row."""

    def reduced(*values: Value, na_rm: bool = False) -> Value:
        if len(values) > 1 and any(isinstance(value, pd.Series | np.ndarray) for value in values):
            raise InputError("That is one number for all rows. Use pmin, pmax or + for each row.")
        return _statistic(reduction)(np.hstack([*map(number, values)]), na_rm=na_rm)

    return reduced


def _statistic(reduction: Function) -> Function:
    def reduced(x: Value, *, na_rm: bool = False) -> Value:
        array = np.asarray(_real(x))
        return reduction(array[~np.isnan(array)] if na_rm else array)

    return reduced


def _quantile(x: Value, probs: Value = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = False) -> Value:
    """Several quantiles are a list, which is never taken for a value in each row."""
    whole_number("The number of quantiles", np.size(cells(probs)), 1, MOST_COEFFICIENTS + 1)
    return _statistic(lambda array: np.quantile(array, number(probs)))(x, na_rm=na_rm).tolist()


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
    """R's of a vector, and Python's of whole numbers."""
    if not all(isinstance(value, int | np.integer) for value in values):
        return [_overall(end)(*values) for end in (np.min, np.max)]
    whole_number("Its length", len(range(*values)), 0, LONGEST_RUN)
    return list(range(*values))


def _basis(transform: Function) -> Function:
    """One of formulaic's expansions of x into columns, refused unbuilt if they are too many."""

    def expand(x: Value, *args: Value, _state: factors.State, **options: Value) -> Value:
        if args and np.ndim(args[0]):
            raise InputError("It takes one column, and then a number of columns to make of it.")
        given = inspect.signature(transform).bind_partial(x, *args, **options).arguments
        given = {name: _whole(value) for name, value in list(given.items())[1:]}
        sizes = [given.get(name) for name in ("df", "degree")]
        width = max([np.size(cells(given.get("knots", 0))), *filter(None, sizes)])
        if width > MOST_COEFFICIENTS or width * np.size(x) > MOST_ENTRIES:
            raise too_large(int(width), np.size(x))
        if transform is TRANSFORMS["bs"]:
            whole_number("The degree", given.get("degree", 3), 0, _HIGHEST_SPLINE)
        return transform(np.asarray(_real(x)), **given, _state=_state)

    return expand


def _polynomials(x: Value, degree: int = 1, raw: bool = False, *, _state: factors.State) -> Value:
    """Beyond the distinct values, orthogonal polynomials would be rounding, scaled up."""
    if not (raw or _state) and degree >= (distinct := len(np.unique(x))):
        raise InputError(f"The degree must be below the number of distinct values, {distinct}.")
    return TRANSFORMS["poly"](x, degree, raw, _state=_state)


def _whole(value: Value) -> Value:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def too_large(columns: int, rows: int, culprit: str = "") -> InputError:
    """The refusal of a design beyond the limits."""
    most = f", most of them for {culprit!r}" if culprit else ""
    return InputError(
        f"The formula needs at least {columns:,} columns for {rows:,} rows{most}. The limits are "
        f"{MOST_COEFFICIENTS:,} coefficients and {MOST_ENTRIES:.0e} entries. Drop that term or "
        "group its levels."
    )


def _centring(transform: Function) -> Function:
    def centre(x: Value, *args: Value, _state: factors.State, **options: Value) -> Value:
        if any(cells(given).ndim for given in (*args, *options.values())):
            raise InputError("It takes one column, and one number for a centre or a scale.")
        return transform(_real(x), *args, **options, _state=_state)

    return centre


def _ufunc(function: np.ufunc) -> Function:
    """A further argument would be NumPy's `out`, and overwrite a column."""

    def applied(*values: Value) -> Value:
        if len(values) != function.nin:
            raise InputError(
                f"np.{function.__name__} takes only {function.nin} of those arguments."
            )
        return function(*map(_real, values))

    return applied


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
    **{name: _ufunc(getattr(np, name)) for name in _OF_NUMPY.split()},
    **{name: _statistic(getattr(np, name)) for name in ("mean", "median", "min", "max", "sum")},
    "std": lambda x, ddof=0: np.std(_real(x), ddof=ddof),
    "var": lambda x, ddof=0: np.var(_real(x), ddof=ddof),
    "quantile": lambda x, q: _quantile(x, q),
    "percentile": lambda x, q: _quantile(x, number(q) / 100),
    "round": lambda x, decimals=0: np.round(number(x), decimals),
    "clip": _clip,
    "where": ifelse,
    "isin": among,
}
_RENAMED: dict[str, Function] = {
    "ceiling": np.ceil,
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")},
    "exp10": lambda x: 10**x,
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
    "poly": _basis(_polynomials),
    **{name: _basis(TRANSFORMS[name]) for name in ("bs", "cr", "cs", "cc")},
    **{name: _centring(TRANSFORMS[name]) for name in ("scale", "center", "standardize")},
}
"""Those that learn from the fitted rows, into the dict `_state`."""
_CONTRASTS: dict[str, Function] = {
    **{name: TRANSFORMS[name] for name in ("Treatment", "Poly", "Sum", "Helmert", "Diff")},
    **{
        f"contr.{name}": getattr(TRANSFORMS["contr"], name)
        for name in ("treatment", "SAS", "sum", "poly", "helmert", "diff", "custom")
    },
}
FUNCTIONS: dict[str, Function] = {
    **STATEFUL,
    **_CONTRASTS,
    **{f"np.{name}": function for name, function in _NUMPY.items()},
    **{name: _of_one(getattr(np, name)) for name in _PLAIN.split()},
    **{name: _of_one(function) for name, function in _RENAMED.items()},
    "I": lambda x: x,
    "abs": lambda x: abs(number(x)),
    "log": _log,
    "round": _round,
    "pmin": _parallel(np.minimum),
    "pmax": _parallel(np.maximum),
    "ifelse": ifelse,
    "is.na": lambda x: pd.isna(cells(x)),
    "xor": lambda x, y: condition(truth(x) != truth(y), np.isnan(truth(x) + truth(y))),
    "as.numeric": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "as.character": lambda x: as_text(cells(x)),
    **{name: _overall(getattr(np, name)) for name in ("min", "max", "sum")},
    **{name: _statistic(getattr(np, name)) for name in ("mean", "median")},
    "sd": _statistic(functools.partial(np.std, ddof=1)),
    "var": _statistic(functools.partial(np.var, ddof=1)),
    "quantile": _quantile,
    **dict.fromkeys(("length", "len"), lambda x: np.size(cells(x))),
    "c": _combined,
    "seq": _sequence,
    "range": _range,
    "list": lambda x: _combined(x),
}
"""Every function that an expression may call. Each only computes, and takes only data."""
CONSTANTS: dict[str, Value] = {
    **_CONTRASTS,  # As in `C(g, Sum)`.
    **{name: name for name in ("int", "float", "bool", "str")},  # As in `x.astype(int)`.
    **dict.fromkeys(("pi", "np.pi"), math.pi),
    **dict.fromkeys(("Inf", "inf", "np.inf"), math.inf),
    **dict.fromkeys(("NA", "np.nan"), math.nan),
    "np.e": math.e,
    **dict.fromkeys(("TRUE", "True"), True),
    **dict.fromkeys(("FALSE", "False"), False),
    **dict.fromkeys(("NULL", "None"), None),
}
