"""The population of each part of the data, with analytic or bootstrap intervals."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from capjax.errors import InputError, warn
from capjax.inference.intervals import Interval
from capjax.popsize.sampling.variance import Sampling, Sets
from capjax.popsize.size import PopulationSize, SizedFit
from capjax.remedies import either
from capjax.report.frames import Publishable
from capjax.tables import formulas
from capjax.tables.columns import Cleaned, tidied
from capjax.tables.frames import column
from capjax.tables.merging import distinct_rows
from capjax.tables.rows import Condition, ObservedRows, Rows
from capjax.typing import Index, Mask

# Empty crossings are listed while the table stays within this many rows, or this many for each
# crossing that occurs.
_MOST_CROSSINGS = 5000
_MOST_PER_SEEN = 5
_EXPECTED_BY_CHANCE = 10  # A mask that should hold so many gaps does not hold none by chance.


class Strata(NamedTuple):
    """Named sets of observed rows, which may overlap."""

    index: pd.Index
    sets: Sets


def strata(fit: SizedFit, by: object, interval: str, level: float) -> pd.DataFrame:
    """See `SizeResult.strata`."""
    groups, sizes = strata_with_sizes(fit, by)
    limits = [size.interval(interval, level) for size in sizes]
    return as_table(groups, sizes, [size.se for size in sizes], limits)


def strata_with_sizes(fit: SizedFit, by: object) -> tuple[Strata, list[PopulationSize]]:
    """Return the strata that `by` names, and their sizes."""
    groups = as_strata(fit.rows.observed, by)
    if fit.rows.gaps and fit.rows.gaps.is_apart.any() and groups.sets.is_partial.any():
        raise InputError(
            "These strata rest on a column with gaps, which next to no unit with some counts has. "
            "So nothing says where those units belong. Split by a column without gaps."
        )
    return groups, unless_empty(Sampling(fit).sizes(groups.sets))


def unless_empty(sizes: Iterable[PopulationSize]) -> list[PopulationSize]:
    """Take the estimate from each stratum in which nobody was seen: its sum of zero is none."""
    return [size if size.n_observed else PopulationSize(math.nan, math.nan, 0) for size in sizes]


def strata_cov(fit: SizedFit, by: object) -> pd.DataFrame:
    """See `SizeResult.strata_cov`."""
    groups, sizes = strata_with_sizes(fit, by)
    covariance = Sampling(fit).covariance_of(groups.sets)
    se = np.array([size.se for size in sizes])
    lacking = np.flatnonzero(~np.isfinite(se))
    covariance[lacking] = covariance[:, lacking] = np.nan
    covariance[lacking, lacking] = se[lacking]
    return pd.DataFrame(covariance, groups.index, groups.index, copy=False)


def as_table(
    groups: Strata, sizes: list[PopulationSize], se: Iterable[float], limits: list[Interval]
) -> pd.DataFrame:
    """Build the frame that `strata` returns."""
    low, high = zip(*limits, strict=True)
    columns = {name: [getattr(size, name) for size in sizes] for name in ("n_observed", "estimate")}
    return Publishable({**columns, "se": list(se), "low": low, "high": high}, index=groups.index)


def as_strata(model: Rows, by: Any) -> Strata:
    """Read the argument `by` of `strata`."""
    frame = model.frame
    if by is None:
        if not (factors := model.factors()):
            remedy = either("Give a column or a mask as `by`", "Name a column with --strata")
            raise InputError(f"The model has no factor to stratify by. {remedy}.")
        return _stacked({name: _partition(model, [frame[name]]) for name in factors})
    if isinstance(by, Mapping):
        return _named_masks(model, by)
    if isinstance(by, str):
        if by in frame.columns or by.isidentifier():
            return _partition(model, [column(frame, by)])
        return _of_formula(model, by) or _named_masks(model, {by: by})
    if isinstance(by, list | tuple) and all(isinstance(name, str) for name in by):
        if not by:
            raise InputError(f"{either('`by`', '--strata')} is empty. Name a column.")
        if len(set(by)) == len(by) and (by[0] in frame.columns or len(by) != len(frame)):
            return _partition(model, [column(frame, name) for name in by])
    if np.ndim(by) == 0:
        return _partition(model, [column(frame, by)])
    values = model.align(by, "`by`")
    if pd.api.types.infer_dtype(values) == "boolean":
        return _named_masks(model, {"selected": by})
    return _partition(model, [values.rename("stratum") if values.name is None else values])


def _of_formula(model: Rows, text: str) -> Strata | None:
    """Split by each level of each term of a formula. Return None if the text is a condition."""
    frame = model.frame
    terms = []
    if not text.lstrip().startswith("~"):
        return None
    with contextlib.suppress(InputError):
        side = formulas.parse(formulas.split(text)[1], tuple(frame.columns), ())
        terms = [[side.coded_column(label) or label for label in t] for t in side.terms if t]
    if not terms or not all(name in frame.columns for names in terms for name in names):
        return None
    if len(side.columns) == 1 and not side.expressions and frame[terms[0][0]].dtype.kind == "b":
        warn(
            f'{text!r} was read as a condition, in which ~ means "not". For every level, as in R, '
            f"pass {terms[0][0]!r}."
        )
        return None
    parts = {":".join(names): _partition(model, [frame[name] for name in names]) for names in terms}
    return _stacked(parts) if len(parts) > 1 else next(iter(parts.values()))


def _stacked(parts: Mapping[str, Strata]) -> Strata:
    labels = [(name, label) for name, part in parts.items() for label in part.index]
    index = pd.MultiIndex.from_tuples(labels, names=["column", "level"])
    return Strata(index, _joined([part.sets for part in parts.values()]))


def _joined(parts: list[Sets]) -> Sets:
    members, is_partial = zip(*parts, strict=True)
    return Sets(scipy.sparse.vstack(members, "csr"), np.concatenate(is_partial))


def _stood_for(model: Rows) -> Mask:
    """Mark the incomplete rows, whose strata the complete ones can speak for."""
    return ~model.complete if isinstance(model, ObservedRows) else np.zeros(len(model.frame), bool)


def _partition(model: Rows, columns: list[pd.Series]) -> Strata:
    """Split by the crossing of the columns, so that the strata sum to N.

    Gaps make a stratum, unless only incomplete rows have them. Those are shared among the levels.
    """
    keys = [tidied(values) for values in columns]
    gaps = [key.isna().to_numpy() for key in keys]
    may_hide = _stood_for(model) | (model.weights == 0)
    hidden = [own for own in gaps if may_hide[own].all() and (own & _stood_for(model)).any()]
    known = np.flatnonzero(~np.any([np.zeros(len(may_hide), bool), *hidden], axis=0))
    codes = [key.factorize()[0][known] for key in keys]
    seen, first = distinct_rows(codes, len(known))
    crossings = _crossings([one[first] for one in codes])
    labels = [
        key.take(known[np.append(first, first[more])]).astype(values.dtype).reset_index(drop=True)
        for key, values, more in zip(keys, columns, crossings, strict=True)
    ]
    grouped = labels[0].groupby(labels, observed=True, dropna=False)
    index = grouped.size().index
    entries = np.ones(len(known)), (grouped.ngroup().to_numpy()[seen], known)
    members = scipy.sparse.csr_array(entries, shape=(len(index), len(may_hide)))
    return Strata(index, Sets(members, np.full(len(index), bool(hidden))))


def _crossings(codes: list[Index]) -> list[Index]:
    """Return, for each column, the rows from which to take its values in every crossing.

    The rows are distinct, and a gap has the code -1. A column that another determines is not
    crossed with it, as a district lies in only one region.
    """
    whole = np.flatnonzero(np.min(codes, axis=0) >= 0)
    firsts = [whole[np.unique(one[whole], return_index=True)[1]] for one in codes]
    follows: dict[int, int] = {}
    for coarse, fine in itertools.permutations(range(len(codes)), 2):
        pairs = distinct_rows([codes[coarse][whole], codes[fine][whole]], len(whole))[1]
        if len(pairs) == len(firsts[fine]) and coarse not in follows and fine not in follows:
            follows[coarse] = fine
    free = {i: rows for i, rows in enumerate(firsts) if i not in follows}
    if math.prod(map(len, free.values())) > max(_MOST_CROSSINGS, _MOST_PER_SEEN * len(codes[0])):
        return [np.zeros(0, np.intp)] * len(codes)
    rows = dict(zip(free, map(np.ravel, np.meshgrid(*free.values())), strict=True))
    for coarse, fine in reversed(follows.items()):
        rows[coarse] = rows[fine]
    return [rows[i] for i in range(len(codes))]


def _named_masks(model: Rows, masks: Mapping[object, object]) -> Strata:
    if not masks:
        raise InputError("`by` is empty. Name a column.")
    data = Cleaned(model.frame)
    sets = [_mask(model, data, name, source) for name, source in masks.items()]
    index = pd.Index(list(masks), name="stratum", tupleize_cols=False)
    return Strata(index, _joined(sets))


def _mask(model: Rows, data: Cleaned, name: object, source: object) -> Sets:
    what = f"the stratum {name!r}"
    given = source if isinstance(source, str) else model.align(source, what).array
    condition = Condition.of(given, data, what)
    mask, undecided = condition.outcome(data)
    condition.refuse_undecided(data, undecided & (model.weights > 0) & ~_stood_for(model))
    if not mask.any():
        raise InputError(f"The stratum {name!r} has no rows, so nothing estimates its size.")
    is_partial = (undecided & _stood_for(model)).any()
    if isinstance(model, ObservedRows) and not (is_partial or isinstance(source, str)):
        _refuse_hidden_gaps(model, mask, what)
    return Sets(scipy.sparse.csr_array(mask[None], dtype=float), np.array([is_partial]))


def _refuse_hidden_gaps(model: ObservedRows, mask: Mask, what: str) -> None:
    """Refuse a mask that puts every gap of a column on one side, as `people.age > 40` does."""
    for name in model.lacking(~model.complete):
        gaps = np.asarray(pd.isna(model.columns[name]))
        for side in (mask, ~mask):
            if not side[gaps].any() and side[~gaps].mean() * gaps.sum() > _EXPECTED_BY_CHANCE:
                raise InputError(
                    f"The mask of {what} is the same wherever {name!r} is missing, so it may have "
                    "taken those gaps for an answer. Give the condition as text, such as "
                    '"age > 40", so that the units with a gap can be shared out.'
                )
