"""The design of a log-linear model: its terms, for every class of histories of every pattern."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from capjax.errors import InputError, choose, listing, warn
from capjax.remedies import argument, column_setting, either
from capjax.tables import formulas
from capjax.tables.designs import FormulaDesign, build_designs
from capjax.tables.formulas import Side
from capjax.tables.formulas.terms import FormulaTerm
from capjax.tables.histories.classes import HistoryClasses
from capjax.tables.histories.codes import Histories, spelled
from capjax.tables.histories.rows import HistoryRows, HistoryTable
from capjax.tables.scaling import orthonormalize
from capjax.typing import Array, Float, Mask

N_LISTS = "n_lists"
MOST_CELLS = 2**25  # Each pass of Newton's method reads them once for each coefficient.
_MOST_CLASSES = 2**22
_MOST_DOUBLINGS = 32  # Beyond 2^32, a term's values at the usual histories are lost in rounding.
_ROWS_AT_ONCE = 2**15

HETEROGENEITY: Mapping[str, Callable[[Array, int], Mapping[str, Array]]] = {
    "chao": lambda k, most: {f"chao{j}": np.maximum(k - j + 1, 0) for j in range(3, most + 1)},
    "darroch": lambda k, _: {"darroch": k**2 / 2},
    "poisson2": lambda k, _: {"poisson2": 2**k - 1},
    "gamma3.5": lambda k, _: {"gamma3.5": -np.log1p(k / 3.5)},
}
"""The terms of each kind, for a unit on k of the lists."""


class HistoryDesign(NamedTuple):
    """Independent columns that are zero at the empty history."""

    values: Float[np.ndarray, "columns patterns classes"]
    names: tuple[str, ...]
    nonnegative: Mask
    classes: HistoryClasses


def parse_terms(formula: str, table: HistoryTable) -> tuple[Side, list[str]]:
    """Return a formula's terms, and the covariates that they read. A dot stands for the lists."""
    response, text = formulas.split(formula)
    if response:
        raise InputError(
            f'The formula takes no response: write "~ {text}". If {response!r} counts the units, '
            f"pass {column_setting('weights', response)}."
        )
    known = dict.fromkeys([*table.lists, *table.others, N_LISTS])
    side = formulas.parse(text, known, table.lists)
    if N_LISTS in side.columns and N_LISTS in table.frame:
        own = table.frame[N_LISTS].to_numpy() == table.values.sum(axis=1)
        if not (own | np.isnan(table.values).any(axis=1)).all():
            raise InputError(
                f"In a formula, {N_LISTS} is the number of the lists that a unit is on, but the "
                "data have other values under that name. Rename the column."
            )
    return side, [name for name in side.columns if name not in (*table.lists, N_LISTS)]


def history_design(side: Side, rows: HistoryRows, heterogeneity: str | None) -> HistoryDesign:
    """Build the design. Terms that are the same for all histories cancel, as the intercept does."""
    n_lists = len(rows.lists)
    implied = _implied_margin(side, rows.lists)
    terms = dict.fromkeys(((), *side.terms, *implied))  # The intercept cancels, given or not.
    design = _learnt(replace(side, terms=tuple(sorted(terms, key=len))), rows)
    named = (j for j, name in enumerate(rows.lists) if name in design.side.columns)
    classes = HistoryClasses.of(n_lists, named)
    _check_size(rows, classes, len(design.names))
    k = classes.n_on().astype(float)
    values = _values(design, rows, classes)
    varies = np.asarray(values.any(axis=(1, 2)))
    _check_covariates(design, varies, rows)
    columns = dict(zip(design.names, values, strict=True))
    columns = {name: columns[name] for name in itertools.compress(design.names, varies)}
    if implied:
        del columns[N_LISTS]
    if not columns:
        raise InputError(
            f'The formula has no term of the lists. Write "~ ." for a coefficient for each list, '
            f'or "~ {N_LISTS}" for one that they share.'
        )
    added = _heterogeneity_terms(heterogeneity, k, n_lists)
    if taken := [name for name in added if name in columns]:
        raise InputError(f"Two coefficients would be named {taken[0]!r}. Rename that column.")
    columns |= {name: np.broadcast_to(term, values.shape[1:]) for name, term in added.items()}
    nonnegative = np.array([name in added and name.startswith("chao") for name in columns])
    whole = HistoryDesign(np.array(list(columns.values())), tuple(columns), nonnegative, classes)
    return _without_aliased(whole)


def missing_main_effects(design: HistoryDesign) -> Iterator[str]:
    """Yield a warning if n_lists is not in the span, as that fixes some chance of capture."""
    k = np.broadcast_to(design.classes.n_on(), design.values.shape[1:])
    columns = np.concatenate([design.values, k[None]]).reshape(-1, k.size)
    if not orthonormalize(columns, np.ones(k.size)).aliased.size:
        yield (
            "The formula leaves some list without a main effect, which fixes its chance of capture "
            f"at one half. Name every list, as a dot does, or add {N_LISTS}."
        )


def _implied_margin(side: Side, lists: tuple[str, ...]) -> tuple[FormulaTerm, ...]:
    """Return the term n_lists if the main effects imply it, so that n_lists:sex gets a baseline."""
    is_lacking = N_LISTS in side.bare and (N_LISTS,) not in side.terms
    return ((N_LISTS,),) if is_lacking and all((name,) in side.terms for name in lists) else ()


def _learnt(side: Side, rows: HistoryRows) -> FormulaDesign:
    """Learn levels, knots and scales from the units that were seen."""
    own = _list_columns(rows.lists, rows.histories)
    own = {name: values for name, values in own.items() if name in side.columns}
    columns = {**rows.covariates, **own}
    return build_designs({"": side}, columns, rows.frame.assign(**own), rows.weights)[""][0]


def _list_columns(lists: tuple[str, ...], histories: Array) -> dict[str, Array]:
    values = histories.astype(float)
    return {**dict(zip(lists, values.T, strict=True)), N_LISTS: values.sum(axis=1)}


def _values(design: FormulaDesign, rows: HistoryRows, classes: HistoryClasses) -> np.ndarray:
    """Evaluate the terms for each pattern and class, less their values at the empty history."""
    size = len(rows.first_of_pattern) * classes.count
    values = np.empty((len(design.names), size))
    for low in range(0, size, _ROWS_AT_ONCE):
        pattern, own = np.divmod(np.arange(low, min(low + _ROWS_AT_ONCE, size)), classes.count)
        histories, row = classes.examples(own), rows.first_of_pattern[pattern]
        columns = {name: column[row] for name, column in rows.covariates.items()}
        frame = pd.DataFrame(columns | _list_columns(rows.lists, histories), copy=False)
        values[:, low : low + _ROWS_AT_ONCE] = _built(design, frame, histories)
    by_pattern = values.reshape(len(values), -1, classes.count)
    by_pattern -= by_pattern[..., :1].copy()
    return by_pattern


def _built(design: FormulaDesign, frame: pd.DataFrame, histories: Histories) -> np.ndarray:
    """Build the design of some histories. They are spelled out only for a message."""
    try:
        return design.build(frame)
    except InputError:
        labelled = frame.set_axis([f"history {text}" for text in spelled(histories)])
    return design.build(labelled)


def _check_size(rows: HistoryRows, classes: HistoryClasses, n_columns: int) -> None:
    n_patterns, n_named = len(rows.first_of_pattern), len(classes.named)
    if n_columns * n_patterns * classes.count <= MOST_CELLS and classes.count <= _MOST_CLASSES:
        return
    kinds = "histories" if n_named == len(rows.lists) else "kinds of history"
    each = f" for each of {n_patterns:,} sets of covariates" * (n_patterns > 1)
    raise InputError(
        f"A formula that names {n_named} of the {len(rows.lists)} lists needs {classes.count:,} "
        f"{kinds}{each}, which is too many. Write the model as a function log_prob(params, "
        f"history, row){either('', ' for --log-prob')}, or let {N_LISTS} stand for some lists, or "
        f"pool some{', or round the covariates' * (n_patterns > 1)}."
    )


def _check_covariates(design: FormulaDesign, varies: Mask, rows: HistoryRows) -> None:
    """Refuse a covariate that occurs only in terms that cancel, as a main effect does."""
    side = design.side
    pairs = zip(side.terms, design.terms.values(), strict=True)
    labels = [label for term, where in pairs if varies[list(where)].any() for label in term]
    for name, values in rows.covariates.items():
        is_used = any(label == name or formulas.mentions(label, name) for label in labels)
        if not is_used and len(pd.unique(values)) > 1:
            raise InputError(
                f"{name!r} alone is the same for all of a unit's histories, and cancels. Cross it "
                f"with lists: {N_LISTS}:{name} for one effect on all, or {rows.lists[0]}:{name}. "
                f"If it is a list, add it to {argument('lists')}."
            )


def _heterogeneity_terms(kind: str | None, k: Array, n_lists: int) -> Mapping[str, Array]:
    if kind is None:
        return {}
    kind = choose("heterogeneity", kind, HETEROGENEITY)
    if n_lists < 3:
        raise InputError("Two lists cannot show heterogeneity. Leave it out, or add covariates.")
    if kind == "poisson2" and n_lists > _MOST_DOUBLINGS:
        raise InputError(
            f'The term 2^k of "poisson2" spans too wide a range for {n_lists} lists; the limit is '
            f'{_MOST_DOUBLINGS}. Choose "darroch", "gamma3.5" or "chao".'
        )
    return HETEROGENEITY[kind](k, n_lists)


def _without_aliased(design: HistoryDesign) -> HistoryDesign:
    columns = design.values.reshape(len(design.names), -1)
    aliased = orthonormalize(columns, np.ones(columns.shape[1])).aliased
    if not aliased.size:
        return design
    names = np.array(design.names)
    warn(
        f"Left out {listing(map(repr, names[aliased].tolist()))}, which earlier terms already "
        "account for."
    )
    kept = np.delete(np.arange(len(names)), aliased)
    values, nonnegative = design.values[kept], design.nonnegative[kept]
    return HistoryDesign(values, tuple(names[kept].tolist()), nonnegative, design.classes)
