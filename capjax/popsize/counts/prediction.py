"""What a fit says of its own rows or of new ones: predictions, and the N that they stand for."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from capjax.errors import InputError, choose
from capjax.families.family import Family
from capjax.families.support import Window
from capjax.inference.regression import Quantity, link_quantities, parameter_quantities, predictions
from capjax.inference.sums.moments import moments
from capjax.popsize.counts.fit import PopulationFit, size_gradient, size_of
from capjax.popsize.counts.odds import odds_and_slopes, odds_on_host
from capjax.popsize.size import PopulationSize
from capjax.problems.regression.data import GroupedData
from capjax.tables.columns import numbers, plain
from capjax.tables.counts import check_counts
from capjax.tables.frames import as_frame
from capjax.tables.new_data import NewData
from capjax.tables.response import read_response, typed_top
from capjax.tables.rows import check_weights
from capjax.tables.sources import ByRow
from capjax.typing import Eta, Mask, PerCell, PerRow, Row

PREDICTIONS = ("link", "parameters", "mean_observed", "mean_population", "p_seen", "contribution")


def predict(
    fit: PopulationFit, new: NewData, kind: str | None, se: bool
) -> pd.DataFrame | pd.Series:
    """Compute the predictions that `PopsizeResult.predict` describes."""
    if isinstance(new.data, str):
        raise InputError(f"The first argument of predict is new data. Write kind={new.data!r}.")
    kinds: tuple[str, ...] = (
        PREDICTIONS if kind is None else (choose("prediction", kind, PREDICTIONS),)
    )
    cells, index, pick = fit.cells, fit.rows.index, fit.cell_of_row
    if new.is_given:
        cells, index = fit.matrices.cells_for(new)
        pick = np.arange(len(index))
        if "contribution" in kinds:
            y = _new_counts(
                fit, as_frame(new.data), cells.row, required=kind is not None, checked=pick < 0
            )
            cells, kinds = (cells, kinds[:-1]) if y is None else (cells._replace(y=y), kinds)
    columns = predictions(fit, cells, _quantities(fit, cells, kinds), se=se)
    frame = pd.DataFrame({name: values[pick] for name, values in columns.items()}, index=index)
    return frame[kinds[0]] if list(frame) == list(kinds) else frame


def _quantities(fit: PopulationFit, cells: GroupedData, kinds: Sequence[str]) -> Iterator[Quantity]:
    if "link" in kinds:
        yield from link_quantities(fit, cells, [f"eta_{name}" for name in fit.predictors])
    if "parameters" in kinds:
        yield from parameter_quantities(fit, cells)
    if "mean_observed" in kinds:
        mean, _, slopes = fit.moments if cells is fit.cells else fit.moments_at(cells)
        yield "mean_observed", mean, slopes
    if "mean_population" in kinds:
        yield "mean_population", *mean_of_any_unit(fit, cells)
    if "p_seen" in kinds:
        yield "p_seen", *chance_of_any_unit(fit, cells)
    if "contribution" in kinds:
        odds, slopes = fit.odds_of(cells)
        yield "contribution", 1 + odds, slopes


def mean_of_any_unit(fit: PopulationFit, cells: GroupedData) -> tuple[PerCell, Eta]:
    """Return each cell's mean count, zeros included, and its slope in each predictor."""
    family = of_all_seen(fit, cells)
    is_summed = cells is fit.cells and family == fit.family
    mean, _, slopes = (fit.sums if is_summed else moments(family, fit.eta(cells)))[0]
    chance, of_chance = chance_of_any_unit(fit, cells)
    with np.errstate(invalid="ignore"):
        pairs = zip(slopes, of_chance, strict=True)
        return chance * mean, tuple(chance * own + other * mean for own, other in pairs)


def chance_of_any_unit(fit: PopulationFit, cells: GroupedData) -> tuple[PerCell, Eta]:
    """Return each cell's chance of being seen, and its slope in each predictor."""
    odds, slopes = odds_and_slopes(of_all_seen(fit, cells), np.ones(len(cells.y)), fit.eta(cells))
    chance = 1 / (1 + odds)
    with np.errstate(invalid="ignore"):
        return chance, tuple(np.where(chance > 0, -own * chance * chance, 0.0) for own in slopes)


def of_all_seen(fit: PopulationFit, cells: GroupedData) -> Family:
    """Open both windows to all positive counts. Most families have them so, and compile nothing."""
    family = fit.family.given(cells.row)
    return replace(family, fit_window=Window(1), counting_window=Window(1), max_count=None)


def popsize_for(fit: PopulationFit, new: NewData, params: object, weights: ByRow) -> PopulationSize:
    """Estimate N for other rows, coefficients or weights than the fit's own."""
    cells, _ = fit.matrices.cells_for(new)
    is_own = new.data is None and weights is None
    if is_own and params is None:
        return fit.size
    if new.data is not None:
        frame = as_frame(new.data)
        cells = cells._replace(weight=_new_weights(fit, frame, weights))
        y = _new_counts(fit, frame, cells.row, required=True, checked=cells.weight > 0)
        assert y is not None
        cells = cells._replace(y=y)
    elif weights is not None:
        given = fit.rows.align(weights, "`weights`").to_numpy()
        cells = cells._replace(weight=_new_weights(fit, fit.rows.frame, given))
    cells = cells.take(cells.weight > 0)
    n = float(cells.weight.sum()) if fit.rows.is_frequency else len(cells.y)
    n, each = fit.rows.n_units if is_own else n, 1.0 if fit.rows.is_frequency else cells.weight
    covariance, each = fit.sampling.covariance_in_sizes, each * fit.sampling.seen_together
    if params is None:
        size = size_of(cells, *fit.odds_of(cells), covariance, n, each)
        if not fit.problem.spec.is_penalised or math.isinf(size.estimate):
            return size
        plain = fit.unpenalised.odds_of(cells)[0]
        return replace(size, is_bounded=bool(np.isfinite(plain[cells.weight > 0]).all()))
    x = fit.matrices.coordinates(params, "`params`", fit.coefficients)
    odds, slopes = odds_on_host(fit.family, cells, x)
    size = size_of(cells, odds, slopes, covariance, n, each)
    if math.isfinite(size.se) and fit.diagnosis.is_flat(size_gradient(cells, slopes)[None])[0]:
        size = replace(size, se=math.nan)
    return replace(size, estimate=size.estimate + is_own * fit.outside_cells)


def _new_counts(
    fit: PopulationFit, frame: pd.DataFrame, row: Row, *, required: bool, checked: Mask
) -> PerRow | None:
    """Read the counts of new rows, or use ones if any count gives the same contribution.

    `checked` marks the rows that must be observed units if the counts are there at all.
    """
    response, window = fit.rows.response, fit.family.counting_window
    side = fit.rows.response_side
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
    columns = {name: plain(frame[name]) for name in side.columns}
    top = typed_top(side, columns, np.ones(len(frame), bool))
    if top is not None and top <= window.high < math.inf:
        raise InputError(
            f"Only units with {window} stand for unseen ones, and '{top} or more' does not say "
            "whether a unit is among them. Give the new data exact counts."
        )
    y, _ = read_response(side, response, columns, frame.index, top)
    remedy = "The new data must be observed units. Leave those rows out."
    check_counts(response, y, frame.index, checked, fit.family.given(row), remedy=remedy)
    return np.minimum(y, fit.family.censored_at or math.inf)


def _new_weights(fit: PopulationFit, frame: pd.DataFrame, source: ByRow) -> PerRow:
    rows = fit.rows
    if source is None and rows.weight_column in frame.columns:
        source = rows.weight_column
    if source is None and (rows.given_weights != 1).any():
        raise InputError(
            "The fit had weights; give those of the new data with `weights=`, or pass weights=1."
        )
    values = numbers(frame, 1.0 if source is None else source, "The weights")
    check_weights(values, frame.index, whole=fit.rows.is_frequency)
    return values
