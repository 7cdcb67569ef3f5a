"""Formulas as an R user expects them. Everything that touches formulaic's parser is here."""

import ast
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from capjax.errors import InputError, suggestion
from capjax.tables.frames import no_column
from capjax.tables.levels import MOST_COEFFICIENTS, refuse_identifier


def _factor(values: Any, *args: Any, **options: Any) -> Any:
    """formulaic's `C`, but for the refusal of more levels than could be fitted."""
    values = getattr(values, "__wrapped__", values)
    if (levels := pd.Series(values).nunique()) > MOST_COEFFICIENTS:
        refuse_identifier("C(...)", levels, len(values))
    return TRANSFORMS["C"](values, *args, **options)


def _relevel(values: Any, ref: Any) -> Any:
    return _factor(values, TRANSFORMS["contr"].treatment(ref))


CONTEXT: Mapping[str, Any] = {
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "sin", "cos", "floor", "pi")},
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "C": _factor,
    "factor": _factor,
    "relevel": _relevel,
    "TRUE": True,
    "FALSE": False,
}
"""What a formula may use beyond formulaic's own names. It sees nothing of the caller's scope."""

_QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")
_DOTTED = re.compile(r"[^\W\d]\w*(?:\.\w+)+")
_BUILTINS = {"abs", "min", "max", "round", "float", "int", "str", "bool", "list", "range", "len"}
_CODING = re.compile(r"(?:(?:C|factor|relevel)\(\s*)+(?:`([^`]+)`|([\w.]+))\s*[,)]")
_COMPARISON = re.compile(r"[=!]=|\.isin\(|\.str\b")


@dataclass(frozen=True)
class Side:
    """The terms on one side of a formula."""

    terms: SimpleFormula
    columns: tuple[str, ...]  # The columns of the data that it reads.
    bare: frozenset[str]  # Those that stand alone as a factor of some term, and not inside a call.
    coded: frozenset[str] = frozenset()  # Those that a call such as `C(x)` declares to be factors.
    # Those that are only compared with something, as in `I(town == "Leeds")`.
    compared: frozenset[str] = frozenset()


def coded_column(expression: str) -> str | None:
    """The name that an expression such as `C(x)` turns into a factor, if any."""
    match = _CODING.match(expression)
    return match and (match[1] or match[2])


def split(formula: Any) -> tuple[str, str]:
    """The text to the left and to the right of the tilde. The left may be empty."""
    if not isinstance(formula, str):
        raise InputError(f'A formula is text such as "y ~ x + z", not {formula!r}.')
    masked = _QUOTED.sub(lambda match: "_" * len(match[0]), formula)
    depth = np.cumsum([(c in "([{") - (c in ")]}") for c in masked])
    tildes = [i for i, c in enumerate(masked) if c == "~" and depth[i] == 0]
    if len(tildes) != 1:
        raise InputError(f'The formula {formula!r} needs one tilde, as in "y ~ x" or "~ x".')
    return formula[: tildes[0]].strip(), formula[tildes[0] + 1 :].strip()


@lru_cache(maxsize=512)
def parse(text: str, columns: tuple[str, ...], dot: tuple[str, ...] | None = None) -> Side:
    """Parse one side of a formula. `dot` lists what `.` stands for; None marks a response."""
    prepared = _as_python(text, columns)
    parser = DefaultFormulaParser(include_intercept=dot is not None)
    context = {"__formulaic_variables_available__": list(dot or ())}
    try:
        terms = Formula(prepared, _parser=parser, _context=context)
    except (FormulaicError, SyntaxError, KeyError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"Cannot read the formula {text!r}: {reason}") from error
    if not isinstance(terms, SimpleFormula):
        raise InputError(f"Cannot use {text!r}: give each parameter its own entry in `formulas`.")
    factors = [factor for term in terms for factor in term.factors]
    if "1" in columns and ("`1`" in text or ("1" in (dot or ()) and re.search(r"\B\.\B", text))):
        raise InputError("A column named '1' would be taken for the intercept. Rename it.")
    uses = [(name, factor.expr) for factor in factors for name in _columns_of(factor, columns)]
    read = tuple(dict.fromkeys(name for name, _ in uses))
    bare = frozenset(f.expr for f in factors if f.eval_method is Factor.EvalMethod.LOOKUP)
    coded = frozenset(name for name, use in uses if coded_column(use) == name)
    direct = {name for name, use in uses if use in bare or not _COMPARISON.search(use)}
    return Side(terms, read, bare, coded, frozenset(read) - direct)


def _as_python(text: str, columns: Iterable[str]) -> str:
    """Rewrite what R spells differently: `^` inside a call, `%%`, `as.factor`, dotted names."""
    known = set(columns)
    depth = [False]
    pieces = []
    for i, piece in enumerate(_QUOTED.split(text)):
        if i % 2:
            pieces.append(piece)
            continue
        piece = _DOTTED.sub(
            lambda m: f"`{m[0]}`" if m[0] in known else "C" if m[0] == "as.factor" else m[0], piece
        )
        piece = piece.replace("%%", "%")
        if re.search(r"\boffset\s*\(", piece):
            raise InputError("Give an offset as the argument `offset=`, not inside the formula.")
        for j, c in enumerate(piece):
            if c in "({":
                depth.append(depth[-1] or c == "{" or bool(re.search(r"\w\s*$", piece[:j])))
            elif c in ")}" and len(depth) > 1:
                depth.pop()
            pieces.append("**" if c == "^" and depth[-1] else c)
    return "".join(pieces)


def _columns_of(factor: Factor, columns: tuple[str, ...]) -> list[str]:
    if factor.eval_method is Factor.EvalMethod.LITERAL:
        return []
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return [_known(factor.expr, columns)]
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        quoted[f"_quoted{len(quoted)}"] = match[0][1:-1]
        return f"_quoted{len(quoted) - 1}"

    nodes = list(ast.walk(ast.parse(_QUOTED.sub(alias, factor.expr), mode="eval")))
    if any(_adds_conditions(node) for node in nodes):
        raise InputError(
            f"In {factor.expr!r}, Python would read the sum of two conditions as 'or'. Write "
            "`1 * (x > 0)` for a condition that counts as a number."
        )
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = {*CONTEXT, *TRANSFORMS, *_BUILTINS}
    quotes = [c.args[0] for c in calls if getattr(c.func, "id", "") == "Q" and c.args]
    found = [str(quote.value) for quote in quotes if isinstance(quote, ast.Constant)]
    for node in nodes:
        if not isinstance(node, ast.Name):
            continue
        name = quoted.get(node.id, node.id)
        if any(call.func is node for call in calls):
            if name not in functions:
                hint = suggestion(name, sorted(functions))
                raise InputError(f"Unknown function {name!r} in a formula. {hint}")
        elif name in columns or name not in functions:
            found.append(name)
    if hidden := set(found) & {getattr(call.func, "id", "") for call in calls}:
        raise InputError(f"The column {hidden.pop()!r} hides the function of that name. Rename it.")
    return [_known(name, columns) for name in found]


def _adds_conditions(node: ast.AST) -> bool:
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)):
        return False
    return isinstance(node.left, ast.Compare) and isinstance(node.right, ast.Compare)


def _known(name: str, columns: tuple[str, ...]) -> str:
    if name not in columns:
        raise no_column(name, columns)
    return name
