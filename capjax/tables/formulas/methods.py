"""The methods of pandas that an expression may use. Each only computes, and takes only data."""

import ast
import operator
import re
from functools import partial

import numpy as np
import pandas as pd

from capjax.errors import InputError
from capjax.tables.formulas.functions import FUNCTIONS, Function, ifelse
from capjax.tables.formulas.values import (
    OPERATORS,
    Value,
    among,
    as_text,
    cells,
    condition,
    is_text,
    number,
)
from capjax.tables.levels import MOST_COEFFICIENTS
from capjax.tables.text.spellings import respelled

_MOST_CHOICES = 8  # In a regular expression. The time to match it grows as a power of their number.


def method_of(node: ast.Attribute) -> tuple[ast.expr, str]:
    """Return the owner of an attribute, and its name with any accessor, as in "str.lower"."""
    match node.value:
        case ast.Attribute(owner, "str" | "dt" as accessor):
            return owner, f"{accessor}.{node.attr}"
    return node.value, node.attr


def _is_present(x: Value) -> Value:
    return pd.notna(cells(x))


def _filled(x: Value, value: Value) -> Value:
    filled = ifelse(_is_present(x), x, value)
    is_condition = pd.api.types.is_bool_dtype(x) and isinstance(value, bool)
    return filled == 1 if is_condition else filled


def _between(x: Value, left: Value, right: Value, inclusive: str = "both") -> Value:
    if inclusive not in ("both", "left", "right", "neither"):
        raise InputError("`inclusive` is 'both', 'left', 'right' or 'neither'.")
    above = OPERATORS[ast.GtE if inclusive in ("both", "left") else ast.Gt](x, left)
    below = OPERATORS[ast.LtE if inclusive in ("both", "right") else ast.Lt](x, right)
    return OPERATORS[ast.BitAnd](above, below)


def _astype(x: Value, dtype: Value) -> Value:
    kind = str(dtype).removesuffix("64").removesuffix("32")
    if kind not in ("int", "float", "bool", "str", "category"):
        raise InputError("The type is one of int, float, bool, str and 'category'.")
    if kind in ("str", "category"):
        return as_text(cells(x)) if kind == "str" else pd.Series(cells(x), dtype=kind)
    values = cells(x).astype(float)
    if kind == "bool":
        return condition(values != 0, np.isnan(values))
    if kind == "int":
        return values.astype(np.int64) if (abs(values) < 2**53).all() else np.trunc(values)
    return values


def _mapped(x: Value, to: Value, *, keeps_others: bool) -> Value:
    if not isinstance(to, dict):
        raise InputError("It takes a dict, such as {'a': 1, 'b': 2}.")
    codes, distinct = pd.factorize(cells(x))
    to = dict(zip(respelled(to, distinct.tolist()), to.values(), strict=True))
    found = [to.get(value, value if keeps_others else np.nan) for value in distinct.tolist()]
    return cells([*found, np.nan])[codes]


def _of_text(name: str, x: Value, *args: Value, na: Value = None, **options: Value) -> Value:
    """Apply one of pandas' string methods to each distinct text. A gap gives a gap, or `na`."""
    if not is_text(texts := cells(x)):
        raise InputError(f".str.{name} needs a column of text.")
    args = tuple(tuple(arg) if isinstance(arg, list) else arg for arg in args)
    if name in ("contains", "match", "fullmatch") and options.get("regex", True):
        _check_pattern(args[0] if args else options.get("pat"))
    codes, distinct = pd.factorize(texts)
    found = cells(getattr(pd.Series(distinct, dtype=object).str, name)(*args, **options))
    if found.dtype == bool:
        return condition(np.append(found, bool(na))[codes], (codes < 0) & (na is None))
    return np.append(found, np.nan)[codes]


def _check_pattern(pattern: Value) -> None:
    """Refuse a regular expression that could take for ever to match."""
    bare = re.sub(r"\\.|\[\^?\]?[^\]]*\]", "a", str(pattern))
    if re.search(r"\)[*+{]|\(\?[^:]", bare) or len(re.findall("[*+?{(]", bare)) > _MOST_CHOICES:
        raise InputError(
            f"A pattern may have {_MOST_CHOICES} groups and repeats, and may not repeat a group. "
            "Simplify it, or pass regex=False."
        )


def _of_dates(name: str, x: Value) -> Value:
    values = getattr(pd.Series(cells(x)).dt, name)
    return values if values.hasnans else values.astype(np.int64)


def _summary(name: str, x: Value, *args: Value, **options: Value) -> Value:
    """Summarise as pandas does, passing over gaps."""
    if any(cells(given).size > MOST_COEFFICIENTS for given in (*args, *options.values())):
        raise InputError(f"{name} takes no column as an argument.")
    found = getattr(pd.Series(cells(x)), name)(*args, **options)
    if name == "quantile" and np.ndim(found):
        return found.tolist()
    return found.to_numpy() if isinstance(found, pd.Timestamp) else found


def _position(x: Value, index: Value) -> Value:
    if not isinstance(index, int | np.integer | slice):
        raise InputError("iloc takes one whole number, or a slice.")
    return pd.Series(x).iloc[index]


def _characters(x: Value, index: Value) -> Value:
    if isinstance(index, slice):
        return _of_text("slice", x, index.start, index.stop, index.step)
    return _of_text("get", x, operator.index(index))


_AS_OPERATORS = {
    **{"eq": ast.Eq, "ne": ast.NotEq, "lt": ast.Lt, "le": ast.LtE, "gt": ast.Gt, "ge": ast.GtE},
    **{"add": ast.Add, "sub": ast.Sub, "mul": ast.Mult, "div": ast.Div, "pow": ast.Pow},
    **{"mod": ast.Mod, "floordiv": ast.FloorDiv},
}
_OF_TEXT = (
    "startswith endswith contains match fullmatch lower upper title strip lstrip rstrip len slice "
    "isdigit isalpha"
)
_SUMMARIES = "mean median std var min max sum quantile count nunique"
_OF_DATES = "year quarter month day dayofweek weekday dayofyear hour days"

OF_GAPS: dict[str, Function] = {
    "isna": FUNCTIONS["is.na"],
    "isnull": FUNCTIONS["is.na"],
    "notna": _is_present,
    "notnull": _is_present,
    "fillna": _filled,
}
"""The methods that look for missing values, which only a condition ever meets."""
ACROSS_ROWS: dict[str, Function] = {n: partial(_summary, n) for n in ("rank", "duplicated")}
"""The methods whose value in one row depends on all the others, and so cannot be kept."""
METHODS: dict[str, Function] = {
    **OF_GAPS,
    **ACROSS_ROWS,
    **{name: partial(_summary, name) for name in _SUMMARIES.split()},
    **{name: OPERATORS[kind] for name, kind in _AS_OPERATORS.items()},
    **{f"str.{name}": partial(_of_text, name) for name in _OF_TEXT.split()},
    "abs": FUNCTIONS["abs"],
    "round": FUNCTIONS["np.round"],
    "clip": lambda x, lower=None, upper=None: FUNCTIONS["np.clip"](x, lower, upper),
    "isin": lambda x, values: among(x, values),
    "between": _between,
    "where": lambda x, cond, other=np.nan: ifelse(cond, x, other),
    "mask": lambda x, cond, other=np.nan: ifelse(cond, other, x),
    "map": lambda x, arg: _mapped(x, arg, keeps_others=False),
    "replace": lambda x, old, value=None: _mapped(
        x, old if value is None else {old: value}, keeps_others=True
    ),
    "astype": _astype,
}
PROPERTIES: dict[str, Function] = {
    **{f"dt.{name}": partial(_of_dates, name) for name in _OF_DATES.split()},
    "values": number,
}
SUBSCRIPTS: dict[str, Function] = {"iloc": _position, "str": _characters}
