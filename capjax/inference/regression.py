"""What the models with linear predictors share: population sizes and GLMs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
import pandas as pd

from capjax.errors import warn, warn_of
from capjax.families import derivatives
from capjax.families.exponential import ExponentialFamily
from capjax.families.family import Family, unclamped
from capjax.families.rowwise import rowwise
from capjax.families.validation import check_mass
from capjax.inference.diagnosis import Vocabulary
from capjax.inference.fit import Coordinates, Fit
from capjax.inference.influence import by_row
from capjax.inference.matrices import solve_each
from capjax.inference.result import LikelihoodResult
from capjax.inference.sums.moments import Moments, moments
from capjax.inference.sums.tails import position
from capjax.problems.design import cell_gradients
from capjax.problems.protocol import RowDerivatives
from capjax.problems.regression.data import GroupedData
from capjax.problems.regression.likelihood import fitted_weight
from capjax.problems.regression.problem import RegressionProblem
from capjax.problems.regression.saturated import saturated
from capjax.remedies import another_start
from capjax.solvers.solution import Solution
from capjax.solvers.status import FLAT, Status
from capjax.tables.counts import examined, refuse_impossible
from capjax.tables.matrices import ModelMatrices, describe_aliasing
from capjax.tables.model_frame import ModelFrame
from capjax.tables.places import describe_place
from capjax.typing import Array, Eta, Index, Mask, PerCell, PerRow

Quantity = tuple[str, PerCell, Sequence[Array | float]]
"""A name, a value for each cell, and its derivative in each linear predictor."""


@dataclass(frozen=True, kw_only=True, eq=False)
class RegressionFit(Fit[RegressionProblem, ModelFrame]):
    """A fitted family with a design for each parameter."""

    matrices: ModelMatrices
    fixed_theta: float | None = None  # A negative binomial GLM's, if the user gave it.

    @classmethod
    def of(cls, problem: RegressionProblem, solution: Solution, matrices: ModelMatrices) -> Self:
        """Diagnose a solution, and warn of aliased columns. The message is still to be worded."""
        if np.isfinite(solution.value):
            some = problem.cells.take(examined(matrices.cells.weight > 0))
            x = solution.x / 2 if solution.ended(*FLAT) else solution.x  # A limit has few digits.
            check_mass(problem.family.given(some.row), np.array(some.predictors(x)))
        elif not problem.family.distribution.trusted:
            refuse_impossible(matrices.rows, problem.family)
        return cls(
            problem=problem,
            solution=solution,
            diagnosis=problem.diagnose(solution),
            coordinates=Coordinates(matrices.index, matrices.basis),
            rows=matrices.rows,
            matrices=matrices,
            notes=warn_of(describe_aliasing(matrices)),
        )

    @property
    def family(self) -> Family:
        return self.problem.family

    @property
    def predictors(self) -> list[str]:
        """The parameters that have a design."""
        return list(self.rows.designs)

    @cached_property
    def cells(self) -> GroupedData:
        """The cells, with the user's weights."""
        return self.matrices.cells

    @property
    def support(self) -> str:
        top = self.family.censored_at
        return f"the counts {self.family.fit_window}" + f", censored at {top}" * (top is not None)

    @property
    def cell_of_row(self) -> Index:
        return self.matrices.cell_of_row

    @property
    def in_likelihood(self) -> Mask:
        """The rows that have weight and a count in the fit window."""
        return self.family.fit_window.holds(self.rows.y) & (self.rows.weights > 0)

    @property
    def vocabulary(self) -> Vocabulary:
        last = "The estimates are those of the last step, and not reliable."
        unfinished: dict[Status, str] = {s: f"{s.message} {last}" for s in Status}
        del unfinished[Status.CONVERGED]
        unfinished[Status.INVALID_START] = (
            "At the start some parameter lies outside its range, so the likelihood is undefined. "
            f"Give {another_start()}, or choose a link such as log."
        )
        names = [f"{parameter} {term}" for parameter, term in self.matrices.index]
        return Vocabulary("likelihood", names, unfinished)

    @cached_property
    def sums(self) -> tuple[Moments, Array]:
        """Each cell's moments and expected information, with the links held to their bounds."""
        return moments(self.family.given(self.cells.row), self.eta(self.cells))

    @cached_property
    def moments(self) -> Moments:
        """The moments of each cell's response."""
        return self.moments_at(self.cells) if self._is_clamped(self.cells) else self.sums[0]

    @cached_property
    def unit_deviances(self) -> PerCell:
        """The deviance of one unit in each cell; zero outside the likelihood."""
        return self.deviances_at(self.eta(self.cells))

    @property
    def deviance(self) -> float:
        """The total deviance. It reuses the fit's value, so nothing is compiled."""
        weight = fitted_weight(self.family, self.cells)
        best = weight[weight > 0] @ self._saturated
        return float(np.maximum(2 * (best - self.solution.value), 0.0))

    def eta(self, cells: GroupedData) -> Eta:
        """Return the fitted predictors of all the family's parameters, for these cells."""
        return cells.predictors(self.solution.x)

    def moments_at(self, cells: GroupedData) -> Moments:
        """Return the moments of a response in the fit window, as sums over the support."""
        family = unclamped(self.family) if self._is_clamped(cells) else self.family
        return moments(family.given(cells.row), self.eta(cells))[0]

    def derivatives(self, information: str) -> RowDerivatives:
        """Take the expected information from the sums that give the moments, if it needs any."""
        if information != "expected" or isinstance(self.family, ExponentialFamily):
            return super().derivatives(information)
        fitted = fitted_weight(self.family, self.problem.cells) > 0
        weight = np.where(fitted[:, None, None], self.sums[1], 0.0)
        return super().derivatives("observed")._replace(weight=weight)

    @property
    def has_variance(self) -> bool:
        """Whether no fitted count has a tail so heavy that its variance is infinite."""
        return not np.isinf(self.moments.variance[self.cells.weight > 0]).any()

    def deviances_at(self, eta: Eta) -> PerCell:
        """Return twice the shortfall of each cell's log-likelihood from the best for its y."""
        fitted = fitted_weight(self.family, self.cells) > 0
        cells = self.cells.take(fitted)
        family = self.family.given(cells.row)
        value = rowwise(derivatives.observed, family, cells.y, [e[fitted] for e in eta])[0]
        shortfall = np.zeros(len(fitted))
        shortfall[fitted] = self._saturated - value
        return 2 * np.maximum(shortfall, 0.0)

    def per_unit(self, by_cell: Array) -> Array:
        """Spread values from cells to rows, times one unit's prior weight, which may be zero."""
        weight = self.rows.own_weight
        return (weight * np.where(weight > 0, by_cell[self.cell_of_row].T, 0.0)).T

    def describe_place(self, cells: Mask) -> str:
        return describe_place(self.rows, cells[self.cell_of_row])

    @cached_property
    def _saturated(self) -> PerCell:
        """The best log-likelihood of each cell that is in the likelihood."""
        return saturated(self.family, self.cells.take(fitted_weight(self.family, self.cells) > 0))

    def _is_clamped(self, cells: GroupedData) -> bool:
        """Say whether any predictor lies beyond the bounds of its link."""
        pairs = zip(self.family.links, self.eta(cells), strict=False)
        return any(((eta < link.bounds[0]) | (eta > link.bounds[1])).any() for link, eta in pairs)


def working_weights(fit: RegressionFit) -> pd.Series | pd.DataFrame:
    """Return the covariance of one unit's scores in each row, a column for each pair."""
    weight = fit.derivatives("expected").working_weight
    values = fit.per_unit(weight.reshape(len(weight), -1))
    return by_row(fit, values, "working_weight", pd.MultiIndex.from_product([fit.predictors] * 2))


def working_residuals(fit: RegressionFit) -> PerRow:
    """Return W^-1 u for each row, or zero outside the likelihood and where the score is zero."""
    score = fit.derivatives("expected").score
    weight = fit.derivatives("expected").working_weight
    by_cell = np.where(score.any(axis=1, keepdims=True), solve_each(weight, score), 0.0)
    return np.where(fit.in_likelihood[:, None], by_cell[fit.cell_of_row], 0.0)


def pearson_residuals(fit: RegressionFit) -> PerRow:
    """Return (y - mu) sqrt(w / variance), which is zero for a response that is certain."""
    mean, variance, _ = fit.moments
    error = fit.cells.y - mean
    with np.errstate(all="ignore"):
        by_cell = np.where(error == 0, 0.0, error / np.sqrt(variance))
    if not fit.has_variance:
        by_cell[np.isinf(variance)] = np.nan
        warn(
            f"The fitted {fit.family.name} has so heavy a tail that some counts have no finite "
            "variance, and their Pearson residuals are NaN. Use another kind of residual."
        )
    weight = fit.rows.own_weight
    return np.sqrt(weight) * np.where(weight > 0, by_cell[fit.cell_of_row], 0.0)


def deviance_residuals(fit: RegressionFit) -> PerRow:
    """Return the signed root of each unit's share of the deviance.

    The sign is that of y less its mean; or less its median, if the mean is infinite.
    """
    cells = fit.cells
    is_low = cells.y < fit.moments.mean
    if (heavy := np.isposinf(fit.moments.mean) & (cells.weight > 0)).any():
        cells = cells.take(heavy)
        at = position(fit.family.given(cells.row), cells.y, fit.eta(cells))
        is_low[heavy] = at.below + np.exp(at.log_at) / 2 < 0.5
    return np.where(is_low, -1, 1)[fit.cell_of_row] * np.sqrt(fit.per_unit(fit.unit_deviances))


def link_quantities(
    fit: RegressionFit, cells: GroupedData, labels: Iterable[str]
) -> list[Quantity]:
    """Return each linear predictor, offset included."""
    return list(zip(labels, fit.eta(cells), np.eye(len(fit.predictors)).tolist(), strict=False))


def parameter_quantities(fit: RegressionFit, cells: GroupedData) -> list[Quantity]:
    """Return each parameter on its own scale, the fixed ones last."""
    family = unclamped(fit.family)
    values, slopes = rowwise(derivatives.params_and_slopes, family, cells.y, fit.eta(cells))
    own = np.eye(len(fit.predictors))
    names = enumerate(fit.predictors)
    free: list[Quantity] = [(p, values[m], [slopes[m] * o for o in own[m]]) for m, p in names]
    held = family.fixed.items()
    return free + [(p, np.full(len(cells.y), value), [0.0] * len(own)) for p, value in held]


def predictions(
    fit: RegressionFit, cells: GroupedData, quantities: Iterable[Quantity], *, se: bool
) -> Mapping[str, PerCell]:
    """Return a column for each quantity and, with `se`, one for its standard error."""
    columns = {}
    for name, values, slopes in quantities:
        columns[name] = values
        if se:
            errors = fit.standard_errors(cell_gradients(cells.designs, slopes))
            columns[f"{name}_se"] = np.where(np.isinf(values), np.inf, errors)
    return columns


F = TypeVar("F", bound=RegressionFit, covariant=True)


class RegressionResult(LikelihoodResult[F]):
    """The result of a fitted family with a design for each parameter."""

    @property
    def family(self) -> Family:
        """The fitted family, with its links."""
        return self._fit.family

    @property
    def n_missing(self) -> int:
        """The rows that have a gap. A population size counts their units; a GLM drops them."""
        return self._fit.rows.n_missing

    @property
    def deviance(self) -> float:
        """Twice the distance of the log-likelihood from a perfect fit, at dispersion one."""
        return self._fit.deviance

    @property
    def working_weights(self) -> pd.Series | pd.DataFrame:
        """The IRLS weight of one unit in each row: the variance of its score in the predictors.

        With several parameters it is a frame with a column for each pair of them.
        """
        return working_weights(self._fit)

    def _heading(self, parameter: str) -> str:
        parameter = parameter or self.family.parameters[0]
        link = self.family.links[self.family.parameters.index(parameter)]
        return f"Coefficients of {parameter} ({link.name} link)"

    def _model_facts(self) -> dict[str, object]:
        """Return the formulas, offsets and weights, for the top of the summary."""
        rows = self._fit.rows
        first, *others = rows.formulas
        lines = [f"{rows.response} ~ {rows.formulas[first]}"]
        if first != self.family.distribution.parameters[0]:
            lines, others = [f"{rows.response} ~ 1"], [first, *others]
        lines += [f"{name} ~ {rows.formulas[name]}" for name in others]
        facts: dict[str, object] = {"Formula": "; ".join(lines), "Family": self.family.name}
        if rows.offsets:
            sources = (f"{rows.offset_columns.get(p, 'an array')} for {p}" for p in rows.offsets)
            facts["Offset"] = ", ".join(sources)
        facts |= _option_facts(rows, self.family)
        if rows.gaps:
            facts["Incomplete units"] = rows.incomplete_units()
        elif rows.n_missing:
            facts["Rows dropped"] = f"{rows.n_missing:,} (missing values)"
        if (rows.given_weights != 1).any() and (rows.weight_column or rows.trials is None):
            kind = "frequency" if rows.is_frequency else "prior"
            facts["Weights"] = f"{rows.weight_column or 'an array'} ({kind})"
        return facts


def _option_facts(rows: ModelFrame, family: Family) -> dict[str, str]:
    """Describe any exposure, row data, fixed parameters, cut-off and top class."""
    facts = {}
    if rows.exposure is not None:
        facts["Exposure"] = rows.exposure_column or "an array"
    if rows.row:
        sources = (f"{rows.row_columns.get(name, 'given values')} for {name}" for name in rows.row)
        facts["Row data"] = ", ".join(sources)
    if family.fixed:
        facts["Fixed"] = ", ".join(f"{name} = {value:.6g}" for name, value in family.fixed.items())
    if family.max_count is not None:
        above = rows.frequency @ (rows.y > family.max_count)
        facts["Cut-off"] = f"{family.max_count:,}" + f" ({above:,.0f} units above it)" * bool(above)
    if family.censored_at is not None:
        top = rows.frequency @ (rows.y == family.censored_at)
        facts["Top class"] = f"{family.censored_at:,} or more ({top:,.0f} units)"
    return facts
