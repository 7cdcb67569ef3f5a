"""The population of each part of the data, with analytic or bootstrap intervals."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from capjax.errors import InputError
from capjax.inference.intervals import Interval
from capjax.popsize.size import PopulationSize
from capjax.tables.frames import column
from capjax.tables.model_frame import ModelFrame

if TYPE_CHECKING:
    from capjax.popsize.result import PopsizeResult

_MOST_FACTOR_LEVELS = 50


class Strata(NamedTuple):
    """Named sets of rows, which may overlap."""

    index: pd.Index
    members: Any
    """A sparse (strata, rows) matrix with a one for each member."""


def strata(
    fit: PopsizeResult, by: Any = None, *, interval: str = "lognormal", level: float = 0.95
) -> pd.DataFrame:
    """The `n_observed`, `estimate`, `se`, `low` and `high` of the population in each stratum.

    The sums for N and its variance run over the stratum's rows, with the covariance of the whole
    fit. A level whose estimate is infinite leaves the strata without it finite.

    Args:
        by: A column, which need not be in the model; a list of columns, for their crossing; a label
            for each row; a pandas query or a boolean mask; or a dict of named queries or masks,
            which may overlap. None gives each level of each factor in the model.
        interval: "lognormal", "normal" or "normal_mvue".
        level: The confidence level.

    >>> fit = cj.estimate_popsize("contacts ~ sex", cj.datasets.register())
    >>> list(fit.strata("sex").index), list(fit.strata({"young": "age < 30"}).index)
    (['female', 'male'], ['young'])
    """
    groups = as_strata(fit._layout.sample, by)
    sizes = sizes_of(fit, groups)
    limits = [size.interval(interval, level) for size in sizes]
    return as_table(groups, sizes, [size.se for size in sizes], limits)


def sizes_of(fit: PopsizeResult, groups: Strata) -> list[PopulationSize]:
    """Each stratum's size. The sums are sparse, so an infinite row touches only its own strata."""
    from scipy import sparse

    layout = fit._layout
    cells, weights = layout.cells, layout.sample.weights
    rows = np.flatnonzero(weights > 0)
    entries = weights[rows], (rows, layout.cell_of_row[rows])
    held = groups.members @ sparse.csr_array(entries, shape=(len(weights), len(cells.y)))
    known = np.isfinite(fit._odds)
    pairs = zip(cells.designs, fit._odds_slopes, strict=True)
    gradient = held @ np.vstack([design * np.where(known, s, 0.0) for design, s in pairs]).T
    estimate = held @ (1 + fit._odds)
    variance = ((gradient @ fit._covariance()) * gradient).sum(axis=1)
    se = np.sqrt(np.maximum(variance, 0.0) + held @ (fit._odds * (1 + fit._odds)))
    columns = estimate, np.where(np.isfinite(estimate), se, estimate), groups.members @ fit._units
    return [PopulationSize(float(e), float(s), round(n)) for e, s, n in zip(*columns, strict=True)]


def as_table(
    groups: Strata, sizes: list[PopulationSize], se: Iterable[float], limits: list[Interval]
) -> pd.DataFrame:
    """The frame that `strata` returns."""
    low, high = zip(*limits, strict=True)
    columns = {
        "n_observed": [size.n_observed for size in sizes],
        "estimate": [size.estimate for size in sizes],
        "se": list(se),
    }
    return pd.DataFrame({**columns, "low": low, "high": high}, index=groups.index)


def as_strata(sample: ModelFrame, by: Any) -> Strata:
    """Read the argument `by` of `strata`."""
    from scipy import sparse

    frame = sample.frame
    if by is None:
        parts = {name: _partition([frame[name]]) for name in _factors(sample)}
        labels = [(name, label) for name, part in parts.items() for label in part.index]
        index = pd.MultiIndex.from_tuples(labels, names=["column", "level"])
        return Strata(index, sparse.vstack([part.members for part in parts.values()], "csr"))
    if isinstance(by, Mapping):
        return _named_masks(sample, by)
    if isinstance(by, str):
        if by in frame.columns or by.isidentifier():
            return _partition([column(frame, by)])
        return _named_masks(sample, {by: by})
    if isinstance(by, list | tuple) and all(isinstance(name, str) for name in by):
        if not by:
            raise InputError("`by` is empty. Name a column.")
        if len(set(by)) == len(by) and (by[0] in frame.columns or len(by) != len(frame)):
            return _partition([column(frame, name) for name in by])
    if np.ndim(by) == 0:
        return _partition([column(frame, by)])
    values = sample.align(by, "`by`")
    if pd.api.types.infer_dtype(values) == "boolean":
        return _named_masks(sample, {"selected": by})
    return _partition([values.rename("stratum") if values.name is None else values])


def _factors(sample: ModelFrame) -> list[str]:
    """The columns of the model that are text, categories, flags, or numbers coded by `C()`."""
    names = [
        name
        for design in sample.designs.values()
        for name in design.side.columns
        if name in design.levels
        or (distinct := sample.frame[name].nunique()) <= 2
        or (
            name not in design.side.bare
            and distinct <= _MOST_FACTOR_LEVELS
            and _coded(design, name)
        )
    ]
    if not names:
        raise InputError("The model has no factor to stratify by. Give a column or a mask as `by`.")
    return list(dict.fromkeys(names))


def _coded(design: Any, name: str) -> bool:
    return any(f"{call}({name}" in term for term in design.terms for call in ("C", "factor"))


def _partition(columns: list[pd.Series]) -> Strata:
    """The combinations that occur. Missing values make a stratum, so that the strata sum to N."""
    from scipy import sparse

    keys = [values.reset_index(drop=True) for values in columns]
    grouped = keys[0].groupby(keys, observed=True, dropna=False)
    index, codes = grouped.size().index, grouped.ngroup().to_numpy()
    entries = np.ones(len(codes)), (codes, np.arange(len(codes)))
    return Strata(index, sparse.csr_array(entries, shape=(len(index), len(codes))))


def _named_masks(sample: ModelFrame, masks: Mapping[Any, Any]) -> Strata:
    from scipy import sparse

    if not masks:
        raise InputError("`by` is empty. Name a column.")
    rows = [sparse.csr_array(_mask(sample, *item)[None], dtype=float) for item in masks.items()]
    index = pd.Index(list(masks), name="stratum", tupleize_cols=False)
    return Strata(index, sparse.vstack(rows, "csr"))


def _mask(sample: ModelFrame, name: Any, source: Any) -> np.ndarray:
    if isinstance(source, str):
        try:
            source = sample.frame.eval(source, local_dict={}, global_dict={}, engine="python")
        except Exception as error:  # pandas passes on whatever the user's expression raises.
            raise InputError(
                f"Cannot evaluate the stratum {source!r}: {error}. Give a column, a list of "
                'columns to cross, or a pandas query such as "age > 40".'
            ) from error
    values = sample.align(source, f"the stratum {name!r}")
    if pd.api.types.infer_dtype(values) != "boolean":
        raise InputError(f'The stratum {name!r} must be a boolean mask or a query like "age > 40".')
    mask = values.to_numpy(dtype=bool, na_value=False)
    if not mask.any():
        raise InputError(f"The stratum {name!r} has no rows, so nothing estimates its size.")
    return mask
