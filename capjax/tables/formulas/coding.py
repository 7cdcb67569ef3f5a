"""All that capjax takes from formulaic: bases, contrasts, and the columns of crossed terms.

No other module imports it, and this one waits until a formula needs it, since main effects do not.
Two of its keywords are spelled as private: `_state` and `_ordering`.
"""

import inspect
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from capjax.errors import InputError
from capjax.tables.formulas.values import Learnt, Value, is_factor

if TYPE_CHECKING:
    from formulaic import ModelSpec

Crossing: TypeAlias = "ModelSpec"
"""A record of how variables are coded and multiplied, by which new rows get the same columns."""


def _transform(name: str) -> Value:
    """Look up a transform, or a member of one such as "contr.sum"."""
    import formulaic  # Threads that began at different submodules could deadlock.

    owner, _, member = name.partition(".")
    found = formulaic.transforms.TRANSFORMS[owner]
    return getattr(found, member) if member else found


@dataclass(frozen=True)
class _NamedContrasts:
    """A kind of contrasts, which a formula may pass as it is or call with options."""

    name: str

    def __call__(self, *args: Value, **options: Value) -> Value:
        return _transform(self.name)(*args, **options)


_CONTR = ("treatment", "SAS", "sum", "poly", "helmert", "diff", "custom")
CONTRASTS = {
    name: _NamedContrasts(name)
    for name in ("Treatment", "Poly", "Sum", "Helmert", "Diff", *(f"contr.{c}" for c in _CONTR))
}


def transformed(name: str, state: Learnt, x: Value, /, *args: Value, **options: Value) -> Value:
    """Apply a transform such as "bs", which learns into an empty `state` and else reads it."""
    return _transform(name)(x, *args, **options, _state=state)


def by_name(name: str, /, *args: Value, **options: Value) -> dict[str, Value]:
    """Return a transform's arguments after the column, each under its name."""
    given = inspect.signature(_transform(name)).bind_partial(None, *args, **options).arguments
    return dict(list(given.items())[1:])


def is_basis(value: Value) -> bool:
    """Say whether a value is several columns: a matrix, or the dict that a spline gives."""
    formulaic = sys.modules.get("formulaic")
    return isinstance(value, getattr(formulaic, "FactorValues", ())) or np.ndim(value) > 1


def has_contrasts(value: Value) -> bool:
    """Say whether a value is a factor for which the formula names contrasts."""
    return is_factor(value) and value.attrs.get("contrasts") is not None


def crossing_of(terms: Iterable[tuple[str, ...]]) -> Crossing:
    """Return the crossing of these products of variables, in the order given."""
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser.types import Factor, Term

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
    import formulaic

    context = dict(variables)
    for label, value in variables.items():
        if has_contrasts(value):
            given = value.attrs["contrasts"]
            contrasts = _transform(given.name) if isinstance(given, _NamedContrasts) else given
            context[label] = _transform("C")(value, contrasts)
    try:
        with np.errstate(all="ignore"):
            matrix = crossing.get_model_matrix(pd.DataFrame(index=range(rows)), context=context)
        values = np.ascontiguousarray(np.asarray(matrix, dtype=np.float64).T)
    except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
        raise InputError(f"Cannot code the terms `{crossing.formula}`: {error}") from error
    learnt = matrix.model_spec
    return values, [list(part.columns) for part in learnt.structure or ()], learnt
