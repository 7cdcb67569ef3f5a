"""Scores, leverages, and the change in a fit when one unit is left out, for any model.

Each is the value of one unit, so a row with a frequency weight gets what each of its units would
get as a row of its own. A prior weight multiplies the unit's term.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from capjax.inference.fit import Fit
from capjax.inference.matrices import solve_each
from capjax.problems.design import predictor_covariances
from capjax.tolerances import UNIT_LEVERAGE
from capjax.typing import Array, Float, Index, PerRow


@dataclass(frozen=True, eq=False)
class Influence:
    """The influence of one unit in each row. Every field has the data's index.

    Attributes:
        leverage: The diagonal of the hat matrix; a frame if there are several predictors. Over all
            units it sums to the number of coefficients. NaN for `mle`, which has no predictors.
        cooks_distance: How far the coefficients move without the unit, in standard errors squared
            and per coefficient: r^2 h / (k (1 - h)^2) for the Pearson residual r (Cook, 1977).
        dfbeta: The coefficients, less their values one scoring step after the unit is left out.
    """

    leverage: pd.Series | pd.DataFrame
    cooks_distance: pd.Series
    dfbeta: pd.DataFrame


class Deletions(NamedTuple):
    """The Newton step back to the fit from the fit without a unit, for one unit of some rows.

    With the unit's Jacobian J, score u and weight W, and the inverse information V, that step is
    V J' (I - W J V J')^-1 u. It is NaN for a unit without which the information would be singular.
    """

    steps: Float[Array, "n free"]
    changes: Float[Array, "n m"]  # What the step does to the unit's own predictors.
    distance: Array  # The step's squared length in the information.


def unit_scores(fit: Fit) -> Float[Array, "rows free"]:
    """Return the gradient of the term of one unit in each row."""
    return fit.scores * fit.rows.unit_weight[:, None]


def leverages(fit: Fit) -> Float[Array, "rows m"]:
    """Return the diagonal of J V J' W, with the expected information."""
    jacobian = fit.derivatives("expected").jacobian
    weight = fit.derivatives("expected").working_weight
    covariances = predictor_covariances(jacobian, fit.inverse_information("expected"))
    by_cell = np.einsum("cab,cba->ca", covariances, weight)
    by_cell = np.where(weight.any(axis=2), by_cell, 0.0)
    return by_cell[fit.cell_of_row] * fit.rows.unit_weight[:, None]


def one_minus(leverage: Array) -> Array:
    """Return 1 - leverage, or NaN for a unit that determines its own fitted value."""
    return np.where(leverage < UNIT_LEVERAGE, 1 - leverage, np.nan)


def deletions(fit: Fit, information: str, rows: Index | slice = slice(None)) -> Deletions:
    """Estimate the effect of leaving out a unit by one "observed" or "expected" Newton step."""
    derivatives = fit.derivatives(information)
    cell = fit.cell_of_row[rows]
    unit_weight = fit.rows.unit_weight[rows]
    inverse = fit.inverse_information(information)
    covariances = predictor_covariances(derivatives.jacobian, inverse)[cell]
    score = derivatives.score[cell] * unit_weight[:, None]
    if derivatives.weight is not None:
        own = derivatives.weight[cell] * unit_weight[:, None, None]
        score = solve_each(np.eye(score.shape[1]) - own @ covariances, score, 1 - UNIT_LEVERAGE)
    changes = np.einsum("rab,rb->ra", covariances, score)
    steps = derivatives.chain(score, cell) @ inverse
    return Deletions(steps, changes, (changes * score).sum(axis=1))


def influence(fit: Fit, predictors: Sequence[str] = ()) -> Influence:
    """Measure influence by one scoring step or, without `predictors`, by one Newton step."""
    found = deletions(fit, "expected" if predictors else "observed")
    leverage = leverages(fit) if predictors else np.full(len(found.distance), np.nan)
    rank = fit.dim - fit.diagnosis.flat.shape[1]
    dfbeta = np.where(fit.diagnosis.is_flat(fit.basis), np.nan, found.steps @ fit.basis.T)
    return Influence(
        by_row(fit, leverage, "leverage", predictors),
        by_row(fit, found.distance / (fit.dispersion * rank or np.nan), "cooks_distance"),
        pd.DataFrame(dfbeta, index=fit.rows.index, columns=fit.coordinates.index),
    )


def by_row(fit: Fit, values: PerRow, name: str, columns: Sequence[str] = ()) -> pd.Series:
    """Label values with the data's index, as a Series or, for several columns, a frame."""
    if values.size == len(fit.rows.index):
        return pd.Series(values.ravel(), index=fit.rows.index, name=name, copy=True)
    return pd.DataFrame(values, index=fit.rows.index, columns=columns)
