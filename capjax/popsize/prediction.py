"""What a fit says of its own rows or of new ones: predictions, and the N that they stand for."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from capjax.errors import InputError, choose
from capjax.families.moments import moments_and_slopes, params_and_slopes
from capjax.families.support import Window
from capjax.popsize.odds import odds_and_slopes
from capjax.popsize.size import PopulationSize
from capjax.problems.regression.data import GroupedData
from capjax.runtime.rowwise import rowwise
from capjax.tables import formulas
from capjax.tables.designs import make_design
from capjax.tables.frames import as_frame, describe_rows, numbers, plain

if TYPE_CHECKING:
    from capjax.popsize.result import PopsizeResult

_MOMENTS = ("mean_observed", "mean_population", "p_seen")
KINDS = ("link", "parameters", *_MOMENTS, "contribution")

Quantity = tuple[str, np.ndarray, Sequence[Any]]
"""A name, a value for each row, and its derivative in each linear predictor."""


def predict(
    fit: PopsizeResult,
    data: Any = None,
    kind: str | None = None,
    *,
    se: bool = False,
    offset: Any = None,
) -> pd.DataFrame | pd.Series:
    """Predictions for each row of the fit, or of new `data`.

    Args:
        data: New rows. An offset that came from a column is read from the same column.
        kind: None gives a frame of all of these. The last four give a Series, unless `se` is set.
            "link": each linear predictor with its offset, as `eta_lam` and so on.
            "parameters": each parameter, as `lam` and so on.
            "mean_observed": the mean count of a unit in the fit window.
            "mean_population": the mean count of any unit, seen or not.
            "p_seen": the chance of being seen, 1 - q(0).
            "contribution": the members of the population that one observed unit stands for.
            Where that depends on the count, new data without counts get none.
        se: Add a column `<name>_se` for each, by the delta method with the fit's covariance.
        offset: The offset of new data, as in `estimate_popsize`.

    >>> fit = cj.estimate_popsize("y ~ 1", {"y": [1, 1, 2, 1, 3, 2, 1, 4]})
    >>> fit.predict().head(1).round(3)
       eta_lam    lam  mean_observed  mean_population  p_seen  contribution
    0    0.353  1.423          1.875            1.423   0.759         1.317
    """
    if isinstance(data, str):
        raise InputError(f"The first argument of predict is new data. Write kind={data!r}.")
    kinds: tuple[str, ...] = KINDS if kind is None else (choose("prediction", kind, KINDS),)
    layout = fit._layout
    if data is None and offset is None:
        cells, index, expand = layout.cells, layout.sample.frame.index, layout.cell_of_row
    else:
        cells, index = layout.rows(data, offset)
        expand = np.arange(len(index))
        if "contribution" in kinds:
            y = _new_counts(fit, as_frame(data), required=kind is not None, checked=False)
            cells, kinds = (cells, kinds[:-1]) if y is None else (cells._replace(y=y), kinds)
    columns = {}
    for name, values, slopes in _quantities(fit, cells, kinds):
        columns[name] = values[expand]
        if se:
            gradient = np.vstack([d * s for d, s in zip(cells.designs, slopes, strict=True)]).T
            columns[f"{name}_se"] = np.where(np.isinf(values), np.inf, fit._se_of(gradient))[expand]
    frame = pd.DataFrame(columns, index=index)
    return frame[kinds[0]] if list(frame) == list(kinds) else frame


def _quantities(fit: PopsizeResult, cells: GroupedData, kinds: Sequence[str]) -> Iterator[Quantity]:
    family, names, eta = fit.family, fit.family.parameters, cells.predictors(fit._fit.x)
    if "link" in kinds:
        yield from zip([f"eta_{name}" for name in names], eta, np.eye(len(names)), strict=True)
    if "parameters" in kinds:
        values, slopes = rowwise(params_and_slopes, family, cells.y, eta)
        yield from zip(names, values, zip(*slopes, strict=True), strict=True)
    if wanted := [name for name in _MOMENTS if name in kinds]:
        values, slopes = rowwise(moments_and_slopes, family, cells.y, eta)
        for name in wanted:
            yield name, getattr(values, name), [getattr(slope, name) for slope in slopes]
    if "contribution" in kinds:
        odds, slopes = fit._odds_of(cells)
        yield "contribution", 1 + odds, slopes


def popsize_for(
    fit: PopsizeResult,
    data: Any = None,
    *,
    params: Any = None,
    weights: Any = None,
    offset: Any = None,
) -> PopulationSize:
    """The population behind other observed units, or under other coefficients, without a refit.

    The standard error uses the fit's covariance, which `with_cov` can replace.

    Args:
        data: Observed units in place of the fit's own. They need their counts only if the
            family's counting window leaves some counts out.
        params: Coefficients in place of the estimates: a whole vector, or any of them by name,
            as a Series like `fit.params` or as `{"lam": {"Intercept": 0.0}}`.
        weights: A column name or an array. By default, the fit's weight column.
        offset: The offset of new data. By default, the fit's offset columns.

    >>> fit = cj.estimate_popsize("y ~ 1", {"y": [1, 2, 3], "n": [50, 20, 5]}, weights="n")
    >>> round(fit.popsize_for(params=[np.log(np.log(2))]).estimate, 6)
    150.0
    """
    layout, sample = fit._layout, fit._layout.sample
    cells, _ = layout.rows(data, offset)
    if data is not None:
        frame = as_frame(data)
        cells = cells._replace(weight=_new_weights(fit, frame, weights))
        cells = cells._replace(y=_new_counts(fit, frame, required=True, checked=cells.weight > 0))
    elif weights is not None:
        given = sample.align(weights, "`weights`").to_numpy()
        cells = cells._replace(weight=_new_weights(fit, sample.frame, given))
    cells = cells.take(cells.weight > 0)
    n = len(cells.y) if fit._prior else float(cells.weight.sum())
    if params is None:
        return fit._size_of(cells, *fit._odds_of(cells), n)
    eta = cells.predictors(layout.coordinates(params, "`params`", fit.params))
    odds, slopes = rowwise(odds_and_slopes, fit.family, cells.y, eta)
    size = fit._size_of(cells, odds, slopes, n)
    if math.isfinite(size.se) and fit._unidentified(fit._size_gradient(cells, slopes)[None])[0]:
        return replace(size, se=math.nan)
    return size


def _new_counts(
    fit: PopsizeResult, frame: pd.DataFrame, *, required: bool, checked: Any
) -> np.ndarray | None:
    """The counts of new rows, or ones where any count would give the same contribution.

    `checked` marks the rows that must be observed units if the counts are there at all.
    """
    response, window = fit._layout.sample.response, fit.family.counting_window
    known = tuple(name for name in fit._layout.sample.frame.columns if isinstance(name, str))
    side = formulas.parse(response, known)
    available = set(side.columns) <= set(frame.columns)
    if window == Window(1) and not (available and np.any(checked)):
        return np.ones(len(frame))
    if not available:
        if required:
            raise InputError(
                f"Under {fit.family.name} only units with {window} stand for unseen ones, so the "
                f"new data need the count {response!r}."
            )
        return None
    columns = {name: numbers(frame, name, "The count") for name in side.bare}
    columns |= {name: plain(frame[name]) for name in side.columns if name not in columns}
    y = make_design(side, columns, frame.index)[1][0]
    if (bad := checked & ((y < 1) | (y != np.floor(y)))).any():
        raise InputError(
            f"The new data must be observed units, but {response!r} is not a positive whole "
            f"number in {describe_rows(frame.index, bad, y)}. Leave those rows out."
        )
    return y


def _new_weights(fit: PopsizeResult, frame: pd.DataFrame, source: Any) -> np.ndarray:
    sample = fit._layout.sample
    if source is None and sample.weight_column in frame.columns:
        source = sample.weight_column
    if source is None and (sample.weights != 1).any():
        raise InputError(
            "The fit had weights; give those of the new data with `weights=`, or pass weights=1."
        )
    values = numbers(frame, 1.0 if source is None else source, "The weights")
    bad = ~np.isfinite(values) | (values < 0) | (not fit._prior and values != np.floor(values))
    if bad.any():
        raise InputError(
            f"The weights must be {'finite' if fit._prior else 'whole'} numbers of at least zero, "
            f"but are not in {describe_rows(frame.index, bad, values)}."
        )
    if not values.any():
        raise InputError("All the weights are zero.")
    return values
