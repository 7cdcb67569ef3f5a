"""The design of a log-linear model: its terms, for every history of every pattern."""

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
from capjax.tables.histories.codes import all_histories, spelled
from capjax.tables.histories.rows import HistoryRows, HistoryTable
from capjax.tables.scaling import orthonormalize
from capjax.typing import Array, Float, Mask

N_LISTS = "n_lists"
_MOST_CELLS = 2**25  # Each pass of Newton's method reads them once for each coefficient.

HETEROGENEITY: Mapping[str, Callable[[Array, int], Mapping[str, Array]]] = {
    "chao": lambda k, most: {f"chao{j}": np.maximum(k - j + 1, 0) for j in range(3, most + 1)},
    "darroch": lambda k, _: {"darroch": k**2 / 2},
    "poisson2": lambda k, _: {"poisson2": 2**k - 1},
    "gamma3.5": lambda k, _: {"gamma3.5": -np.log1p(k / 3.5)},
}
"""The terms of each kind, for a unit on k of the lists."""


class HistoryDesign(NamedTuple):
    """Independent columns that are zero at the empty history."""

    values: Float[np.ndarray, "columns patterns histories"]
    names: tuple[str, ...]
    nonnegative: Mask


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
    _check_size(rows, len(design.names))
    histories = all_histories(n_lists)
    k = histories.sum(axis=1).astype(float)
    values = design.build(_every_history(rows, histories))
    values = values.reshape(len(values), len(rows.first_of_pattern), len(histories))
    values -= values[..., :1].copy()
    varies = np.asarray(values.any(axis=(1, 2)))
    _check_covariates(design, varies, rows)
    columns = dict(zip(np.array(design.names)[varies].tolist(), values[varies], strict=True))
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
    whole = HistoryDesign(np.array(list(columns.values())), tuple(columns), nonnegative)
    return _without_aliased(whole)


def missing_main_effects(design: HistoryDesign, n_lists: int) -> Iterator[str]:
    """Yield a warning if n_lists is not in the span, as that fixes some chance of capture."""
    k = np.broadcast_to(all_histories(n_lists).sum(axis=1), design.values.shape[1:])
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
    columns = {**rows.covariates, **own}
    return build_designs({"": side}, columns, rows.frame.assign(**own), rows.weights)[""][0]


def _list_columns(lists: tuple[str, ...], histories: Array) -> dict[str, Array]:
    values = histories.astype(float)
    return {**dict(zip(lists, values.T, strict=True)), N_LISTS: values.sum(axis=1)}


def _every_history(rows: HistoryRows, histories: np.ndarray) -> pd.DataFrame:
    """Return a row for each pattern and history, labelled by the history for messages."""
    row = np.repeat(rows.first_of_pattern, len(histories))
    code = np.tile(np.arange(len(histories)), len(rows.first_of_pattern))
    columns = {name: values[row] for name, values in rows.covariates.items()}
    labels = pd.Categorical.from_codes(code, [f"history {text}" for text in spelled(histories)])
    return pd.DataFrame(columns | _list_columns(rows.lists, histories[code]), index=labels)


def _check_size(rows: HistoryRows, n_columns: int) -> None:
    n_patterns = len(rows.first_of_pattern)
    if n_columns * n_patterns * 2 ** len(rows.lists) > _MOST_CELLS:
        each = f" for each of {n_patterns:,} sets of covariates" * (n_patterns > 1)
        raise InputError(
            f"A formula needs all {2 ** len(rows.lists):,} histories of the {len(rows.lists)} "
            f"lists{each}, which is too many. Write the model as a function log_prob(params, "
            f"history, row){either('', ' for --log-prob')}, or pool some "
            f"lists{', or round the covariates' * (n_patterns > 1)}."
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
    return HistoryDesign(design.values[kept], tuple(names[kept].tolist()), design.nonnegative[kept])
