"""What a nonlinear regression's plots show."""

import numpy as np
import pandas as pd

from capjax.errors import InputError, choose, listing
from capjax.models.nls.expressions import column_behind
from capjax.models.nls.fit import CurveFit, predict, residuals
from capjax.report.plots import nonlinear, units
from capjax.report.plots.axes import Axes
from capjax.tables.columns import numbers

_MOST_CURVES = 10
_CURVE_POINTS = 256
_RESIDUAL = "Studentised residual"


def draw(fit: CurveFit, kind: str, x: str | None, level: float, ax: Axes | None) -> Axes:
    """Draw one of the plots of `NLSResult.plot`. Rows of weight zero are left out."""
    kind = choose("plot", kind, ("fit", "residuals", "qq", "lag"))
    if kind == "fit":
        return _fit(fit, x, level, ax)
    present = fit.rows.weights > 0
    values = residuals(fit, "studentized")[present]
    if not np.isfinite(values).any():
        raise InputError("The fit leaves no residuals to plot.")
    if kind == "qq":
        return units.qq(values, _RESIDUAL, ax, level)
    if kind == "lag":
        labels = "Residuals against the row before", "Residual of the row before", _RESIDUAL
        return nonlinear.residuals(values[:-1], values[1:], labels, ax)
    along = fit.linearized[0] if x is None else numbers(fit.rows.frame, x, "`x`")
    labels = "Residuals", x or "Fitted value", _RESIDUAL
    return nonlinear.residuals(along[present], values, labels, ax)


def _fit(fit: CurveFit, x: str | None, level: float, ax: Axes | None) -> Axes:
    data = fit.rows
    frame, y = data.frame[data.weights > 0], data.y[data.weights > 0]
    inputs = list(dict.fromkeys(map(column_behind, fit.model.inputs)))
    if x is None and not inputs:
        raise InputError("The model reads no column. Name one for the horizontal axis: x=...")
    x = max(inputs, key=lambda name: frame[name].nunique()) if x is None else x
    along = numbers(frame, x, "`x`")
    others = [name for name in inputs if name != x]
    groups = frame.groupby(others, observed=True).indices if others else {(): np.arange(len(y))}
    if len(groups) > _MOST_CURVES:
        raise InputError(
            f"One curve for each setting of {listing(others)} would make {len(groups):,}. Use "
            'plot("residuals"), or draw the result of predict() at values of your choice.'
        )
    curves = []
    for rows in groups.values():
        finite = along[rows][np.isfinite(along[rows])]
        grid = np.linspace(finite.min(), finite.max(), _CURVE_POINTS)
        new = frame.iloc[np.full(_CURVE_POINTS, rows[0])][others].reset_index(drop=True)
        new[x] = grid
        mean, single = (predict(fit, new, k, level, 1.0) for k in nonlinear.BANDS)
        label = ", ".join(f"{name} = {frame[name].iloc[rows[0]]}" for name in others)
        points = pd.Series(y[rows], along[rows])
        curves.append(nonlinear.Bands(label, points, mean.set_index(grid), single.set_index(grid)))
    weighted = bool((data.weights[data.weights > 0] != 1).any())
    return nonlinear.fitted(curves, (x, data.response), level, weighted, ax)
