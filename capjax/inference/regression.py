"""Results of models whose parameters have linear predictors: population sizes and GLMs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from capjax.errors import DataWarning, warn
from capjax.families import derivatives
from capjax.families.family import Family
from capjax.inference import covariance
from capjax.inference.covariance import Leverages, Scores
from capjax.inference.result import Estimate, LikelihoodResult
from capjax.problems.regression.data import GroupedData, PaddedData, pad
from capjax.problems.regression.diagnosis import flat_directions
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import CONCLUSIVE, Fitted, fit_best, fit_from
from capjax.runtime.rowwise import rowwise
from capjax.solvers.control import Control
from capjax.solvers.loop import Trace
from capjax.solvers.status import Status
from capjax.tables.matrices import ModelMatrices, describe_aliasing


def _unit_working_weight(family: Family, y: Array, eta: derivatives.Eta) -> derivatives.Matrix:
    return derivatives.working_weight(family, eta, derivatives.reach(y))


class RegressionResult(LikelihoodResult):
    """A fitted family with a design for each parameter.

    Args:
        units: How many independent units each row stands for: its frequency weight, or else one.
    """

    def __init__(
        self,
        spec: RegressionSpec,
        layout: ModelMatrices,
        fit: Fitted,
        units: np.ndarray,
        *,
        message: str,
        notes: Sequence[str] = (),
    ) -> None:
        self._spec, self._layout, self._fit, self._units = spec, layout, fit, units
        self.nobs = float(units.sum())
        aliasing = describe_aliasing(layout)
        for sentence in aliasing:
            warn(sentence, DataWarning)
        trace = fit.trace and Trace(fit.trace.x @ layout.basis.T, fit.trace.value)
        super().__init__(
            Estimate(
                index=self._coefficient_index(),
                coefficients=layout.basis @ fit.x,
                basis=layout.basis,
                information=fit.information,
                flat=self._flat_directions(),
                value=float(fit.value),
                status=Status.from_code(fit.status),
                message=message,
                n_iter=int(fit.n_iter),
                trace=trace,
                notes=(*aliasing, *notes),
            )
        )

    @property
    def family(self) -> Family:
        """The fitted family, with its links."""
        return self._spec.family

    @property
    def n_missing(self) -> int:
        """The number of rows that were dropped for missing values."""
        return self._layout.sample.n_missing

    def _in_likelihood(self, function: Callable[..., Any]) -> Any:
        """A `rowwise` function of each cell at the fit, with zeros outside the fit window."""
        cells = self._layout.cells
        inside = self.family.fit_window.holds(cells.y)
        values = rowwise(
            function, self.family, cells.y[inside], cells.take(inside).predictors(self._fit.x)
        )
        stacked = np.moveaxis(np.array(values), -1, 0)
        result = np.zeros((len(inside), *stacked.shape[1:]))
        result[inside] = stacked
        return result

    @cached_property
    def _unit_scores(self) -> np.ndarray:
        """(cells, parameters): the derivatives of one unit's log-likelihood in its predictors."""
        return self._in_likelihood(_unit_score)

    @cached_property
    def _unit_weights(self) -> np.ndarray:
        """(cells, parameters, parameters): the working weight of one unit."""
        return self._in_likelihood(_unit_working_weight)

    @property
    def _weight_each(self) -> np.ndarray:
        """The weight of one unit in each row: its prior weight, or else one."""
        weights = self._layout.sample.weights
        return np.divide(weights, self._units, out=np.zeros(len(weights)), where=self._units > 0)

    @property
    def _owner(self) -> np.ndarray:
        """The parameter that each internal coordinate belongs to."""
        return np.repeat(np.arange(len(self._layout.bases)), [b.rank for b in self._layout.bases])

    def _information(self, kind: str) -> np.ndarray:
        if kind == "observed":
            return self._fit.information
        cells = self._layout.cells
        weights = self._unit_weights * cells.weight[:, None, None]
        return np.block(
            [
                [(a * weights[:, i, j]) @ b.T for j, b in enumerate(cells.designs)]
                for i, a in enumerate(cells.designs)
            ]
        )

    def _scores(self) -> Scores:
        by_cell = np.vstack(self._layout.cells.designs).T * self._unit_scores[:, self._owner]
        return Scores(by_cell[self._layout.cell_of_row] * self._weight_each[:, None], self._units)

    def _leverages(self) -> Leverages:
        cells = self._layout.cells
        inverse = covariance.invert(self._information("expected"), self._estimate.flat)
        blocks = [cells.split(part.T) for part in cells.split(inverse)]
        spread = np.array(
            [
                [
                    ((block.T @ a) * b).sum(axis=0)
                    for block, b in zip(row, cells.designs, strict=True)
                ]
                for row, a in zip(blocks, cells.designs, strict=True)
            ]
        )
        by_cell = np.einsum("abc,cba->ca", spread, self._unit_weights)
        return Leverages(
            by_cell[self._layout.cell_of_row] * self._weight_each[:, None], self._owner
        )

    def _per_row(self, source: Any, what: str) -> pd.Series:
        return self._layout.sample.align(source, what)

    def _profile(self, j: int) -> Callable[[float], float]:
        """Rotate the columns so that one carries coefficient j, and move that one to the offset."""
        cells, row = self._layout.cells, self._estimate.basis[j]
        m = int(self._owner[np.abs(row).argmax()])
        along = cells.split(row)[m]
        across = np.linalg.qr(along[:, None], mode="complete")[0][:, 1:]
        shift = along @ cells.designs[m] / (along @ along)
        designs = (*cells.designs[:m], across.T @ cells.designs[m], *cells.designs[m + 1 :])
        parts = cells.split(self._fit.x)
        start = np.concatenate([*parts[:m], across.T @ parts[m], *parts[m + 1 :]])

        def drop(value: float) -> float:
            nonlocal start
            offsets = (
                *cells.offsets[:m],
                cells.offsets[m] + value * shift,
                *cells.offsets[m + 1 :],
            )
            fit = self._refit(pad(GroupedData(cells.y, cells.weight, designs, offsets)), start)
            start = fit.x if fit.status == Status.CONVERGED.code else start
            return 2 * float(self._fit.value - fit.value)

        return drop

    def _refit(self, data: PaddedData, start: np.ndarray) -> Fitted:
        """Fit the family to other cells, from `start` if that converges."""
        spec = replace(self._spec, control=Control())
        fit = fit_from(spec, data, start)
        if fit.status == Status.CONVERGED.code:
            return fit
        return max(fit, fit_best(spec, data, enough=CONCLUSIVE), key=lambda f: f.value)

    def _coefficient_index(self) -> pd.Index:
        return self._layout.index

    def _flat_directions(self) -> np.ndarray | None:
        return flat_directions(self._fit)

    def _heading(self, parameter: str) -> str:
        parameter = parameter or self.family.parameters[0]
        link = self.family.links[self.family.parameters.index(parameter)]
        return f"Coefficients of {parameter} ({link.name} link)"

    def _model_facts(self) -> dict[str, object]:
        """The formulas, offsets and weights, for the top of the summary."""
        sample = self._layout.sample
        first, *others = sample.formulas
        lines = [f"{sample.response} ~ {sample.formulas[first]}"]
        lines += [f"{name} ~ {sample.formulas[name]}" for name in others]
        facts: dict[str, object] = {"Formula": "; ".join(lines), "Family": self.family.name}
        if sample.offsets:
            sources = (
                f"{sample.offset_columns.get(name, 'an array')} for {name}"
                for name in sample.offsets
            )
            facts["Offset"] = ", ".join(sources)
        if sample.n_missing:
            facts["Rows dropped"] = f"{sample.n_missing:,} (missing values)"
        return facts


def _unit_score(family: Family, y: Array, eta: derivatives.Eta) -> derivatives.Eta:
    return derivatives.score(family, y, eta)[1]
