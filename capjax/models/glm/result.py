"""What the result of `glm` offers, whatever its family."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from capjax.errors import DataWarning, InputError, choose, warn
from capjax.inference.bootstrap import CoefficientBootstrap
from capjax.inference.covariance import invert
from capjax.inference.intervals import critical_value, two_sided_p
from capjax.inference.regression import RegressionResult
from capjax.inference.summary import number
from capjax.models.glm import aliasing as glm_aliasing
from capjax.models.glm.bootstrap import Refits, bootstrap
from capjax.models.glm.inputs import named_columns
from capjax.problems.regression.data import GroupedData
from capjax.problems.regression.exponential.diagnosis import Verdict
from capjax.problems.regression.exponential.terms import Moments, params_and_slopes, unclamped
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import Fitted
from capjax.runtime.devices import Devices
from capjax.runtime.rowwise import rowwise
from capjax.solvers.control import Control
from capjax.tables.matrices import ModelMatrices

_RESIDUALS = ("deviance", "pearson", "response", "working", "standardized", "standardized_deviance")
_SATURATED = (
    "The model is saturated: it has a coefficient for every row and no residual degrees of "
    "freedom, so its fit cannot be tested and no dispersion can be estimated."
)


@dataclass(frozen=True, eq=False)
class GLMInfluence:
    """The influence of each row. Every field has the data's index.

    Attributes:
        leverage: The diagonal of the hat matrix; a frame if there are several predictors.
        cooks_distance: r^2 h / (rank scale (1 - h)^2), for the Pearson residual r (Cook, 1977).
        dfbeta: The coefficients, less their values one scoring step after the row is left out.
    """

    leverage: pd.Series | pd.DataFrame
    cooks_distance: pd.Series
    dfbeta: pd.DataFrame


class GLMResult(RegressionResult, ABC):
    """A fitted generalized linear model. Anything with a value per row has the data's index."""

    def __init__(
        self, spec: RegressionSpec, layout: ModelMatrices, fit: Fitted, verdict: Verdict, scale: Any
    ) -> None:
        self._verdict, self._scale_rule = verdict, scale
        units = (layout.sample.weights > 0).astype(float)
        notes = [_SATURATED] if units.sum() <= layout.rank else []
        fit = fit._replace(status=np.int32(verdict.status.code))
        super().__init__(spec, layout, fit, units, message=verdict.message, notes=notes)
        for note in notes:
            warn(note, DataWarning)

    @property
    def rank(self) -> int:
        """The number of independent columns in the design."""
        return self._layout.rank

    @property
    def df_resid(self) -> int:
        """The rows of positive weight, less the rank."""
        return round(self.nobs) - self.rank

    @cached_property
    def deviance(self) -> float:
        """Twice the distance of the log-likelihood from a perfect fit, at dispersion one."""
        return float(self._weighted(self._unit_deviances).sum())

    @cached_property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return float(self._weighted(self._unit_pearsons).sum())

    @property
    def scale(self) -> float:
        """The dispersion behind `bse`: fixed, or `pearson_chi2 / df_resid`."""
        if self._scale_rule != "pearson":
            return self._scale_rule
        return self.pearson_chi2 / self.df_resid if self.df_resid > 0 else math.nan

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of each row's response."""
        return self.predict().rename("fitted")

    @property
    def linear_predictor(self) -> Any:
        """Each row's linear predictor, offset included."""
        return self.predict(kind="link")

    @property
    def resid_deviance(self) -> pd.Series:
        """`residuals("deviance")`."""
        return self.residuals("deviance")

    @property
    def resid_pearson(self) -> pd.Series:
        """`residuals("pearson")`."""
        return self.residuals("pearson")

    @property
    def resid_response(self) -> pd.Series:
        """`residuals("response")`."""
        return self.residuals("response")

    @property
    def resid_working(self) -> Any:
        """`residuals("working")`."""
        return self.residuals("working")

    @property
    def working_weights(self) -> Any:
        """w (d mu / d eta)^2 / V(mu); with several predictors, a column for each pair of them."""
        values = self._weighted(self._unit_weights).reshape(len(self._units), -1)
        if values.shape[1] == 1:
            return self._by_row(values, "working_weight")
        pairs = pd.MultiIndex.from_product([list(self._layout.sample.designs)] * 2)
        return pd.DataFrame(values, index=self._layout.sample.frame.index, columns=pairs)

    def residuals(self, kind: str = "deviance") -> Any:
        """The residual of each row; zero where its weight w is zero.

        - "response": y - mu. "working": (y - mu) d eta / d mu.
        - "pearson": (y - mu) sqrt(w / V(mu)).
        - "deviance": the signed root of the row's share of the deviance.
        - "standardized", "standardized_deviance": those two over sqrt(scale (1 - leverage)).
        """
        kind = choose("residual", kind, _RESIDUALS)
        cell, present = self._layout.cell_of_row, self._units > 0
        response = np.where(present, (self._layout.cells.y - self._moments.mean)[cell], 0.0)
        if kind == "response":
            return self._by_row(response, kind)
        if kind == "working":
            return self._by_row(_solve(self._unit_weights, self._unit_scores)[cell], kind)
        squares = self._unit_deviances if "deviance" in kind else self._unit_pearsons
        values = np.where(response < 0, -1, 1) * np.sqrt(self._weighted(squares))
        if "standardized" in kind:
            spread = self.scale * (1 - self._leverages().values[:, 0])
            values = values / np.sqrt(np.where(spread > 1e-9 * self.scale, spread, np.nan))
        return self._by_row(values, kind)

    def influence(self) -> GLMInfluence:
        """Leverages, Cook's distances and the change in the coefficients without each row."""
        layout, owner = self._layout, self._owner
        covariance = invert(self._information("expected"), self._estimate.flat)
        columns = np.vstack(layout.cells.designs).T[layout.cell_of_row]
        by_predictor = columns[:, None, :] * (owner == np.arange(len(layout.bases))[:, None])
        response = by_predictor @ covariance
        spread = response @ by_predictor.mT
        hat = self._weighted(self._unit_weights) @ spread
        rest = np.eye(len(layout.bases)) - hat
        with np.errstate(invalid="ignore"):
            rest[~(np.linalg.det(rest) > 1e-9)] = np.nan  # The row determines its own fit.
        pull = _solve(rest, self._weighted(self._unit_scores))
        dfbeta = np.einsum("ra,rak->rk", pull, response) @ self._estimate.basis.T
        distance = np.einsum("ra,rab,rb->r", pull, spread, pull) / (self.scale or math.nan)
        return GLMInfluence(
            self._by_row(np.einsum("raa->ra", hat), "leverage"),
            self._by_row(distance / self.rank, "cooks_distance"),
            pd.DataFrame(dfbeta, index=layout.sample.frame.index, columns=self._estimate.index),
        )

    def predict(
        self, data: Any = None, kind: str = "mean", *, se: bool = False, offset: Any = None
    ) -> Any:
        """A prediction for each row of the fit, or of new `data`: a Series if there is one column.

        Args:
            data: New rows: a table, or a matrix with the columns of the one that was fitted.
            kind: "mean" (or "response"), the mean of y, given that it is observed if the family
                is truncated; "link", each linear predictor; or "parameters".
            se: Add a column `<name>_se` for each, by the delta method.
            offset: The offset of new data. One that came from a column is read from that column.
        """
        kind = choose("prediction", kind, ("mean", "response", "link", "parameters"))
        layout = self._layout
        if data is None and offset is None:
            cells, index, pick = layout.cells, layout.sample.frame.index, layout.cell_of_row
            known = layout.estimable
        else:
            cells, index = layout.rows(self._as_table(data), offset)
            pick, known = np.arange(len(index)), np.ones(len(index), dtype=bool)
        columns = {}
        for name, values, slopes in self._quantities(cells, kind):
            columns[name] = np.where(known, values, np.nan)[pick]
            if se:
                gradient = np.vstack([d * s for d, s in zip(cells.designs, slopes, strict=True)])
                columns[f"{name}_se"] = np.where(known, self._se_of(gradient.T), np.nan)[pick]
        frame = pd.DataFrame(columns, index=index)
        return frame.iloc[:, 0] if len(columns) == 1 else frame

    @property
    def null_space(self) -> pd.DataFrame:
        """Each column is a change of the coefficients that changes no fitted value."""
        return pd.DataFrame(glm_aliasing.null_vectors(self._layout), index=self._estimate.index)

    def estimable(self, functions: Any, level: float = 0.95) -> pd.DataFrame:
        """Estimate and test linear functions of the coefficients.

        Each is a row of multipliers, or a dict of them by coefficient. The result has the columns
        of `tidy` after `estimable`; they are NaN where aliasing leaves the function undetermined.

        >>> table = {"y": [2, 4, 9, 15], "a": [1, 1, 0, 0], "b": [0, 0, 1, 1]}
        >>> fit = cj.glm("y ~ 0 + a + b", table)
        >>> fit.estimable({"b": 1, "a": -1}).iloc[:, :3].round(4)
           estimable  estimate      se
        0       True    1.3863  0.4564
        """
        rows = glm_aliasing.linear_functions(functions, self._estimate.index, "The functions")
        known = glm_aliasing.is_estimable(self._layout, rows.to_numpy())
        slopes = np.where(known[:, None], rows.to_numpy() @ self._estimate.basis, np.nan)
        estimate, se = slopes @ self._fit.x, self._se_of(slopes)
        statistic = estimate / np.where(se > 0, se, np.nan)
        margin = critical_value(level, self._t_df()) * se
        columns = {"estimable": known, "estimate": estimate, "se": se, "statistic": statistic}
        return pd.DataFrame(columns, index=rows.index).assign(
            p_value=two_sided_p(statistic, self._t_df()),
            low=estimate - margin,
            high=estimate + margin,
        )

    def with_constraints(self, constraints: Any) -> Self:
        """The same rank-deficient fit, expressed by the solution b that satisfies C b = 0.

        Give one constraint for each aliased column, in any form that `estimable` takes.
        """
        old = self._estimate
        rows = glm_aliasing.linear_functions(constraints, old.index, "The constraints")
        basis = glm_aliasing.constrained_basis(self._layout, rows.to_numpy())
        notes = [note for note in old.notes if note == _SATURATED]
        notes.append(f"The coefficients are the solution that meets {len(rows)} given constraints.")
        other = copy.copy(self)
        other._estimate = replace(
            old, coefficients=basis @ self._fit.x, basis=basis, notes=tuple(notes), trace=None
        )
        return other

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        seed: int | None = None,
        batch_size: int | None = None,
        devices: Devices = None,
        progress: bool | None = None,
    ) -> CoefficientBootstrap:
        """Refit resamples of the rows in compiled batches, with the options of a population's."""
        if not self.converged:
            raise InputError(f"Only a converged fit can be bootstrapped. {self.message}")
        return bootstrap(
            replace(self._spec, control=Control()),
            self._layout,
            self._refits(),
            self.params,
            replicates=replicates,
            seed=seed,
            batch_size=batch_size,
            devices=devices,
            progress=progress,
        )

    def _quantities(self, cells: GroupedData, kind: str) -> list[tuple[str, Any, Any]]:
        """Names, values, and derivatives in each predictor."""
        names, eta = list(self._layout.sample.designs), cells.predictors(self._fit.x)
        if kind == "link":
            labels = [f"eta_{name}" for name in names] if len(names) > 1 else ["eta"]
            return list(zip(labels, eta, np.eye(len(names)), strict=True))
        if kind == "parameters":
            family = unclamped(self.family)
            values, slopes = rowwise(params_and_slopes, family, cells.y, self._completed(eta))
            return [(name, values[m], slopes[m][: len(names)]) for m, name in enumerate(names)]
        found = self._moments_at(eta)
        return [("mean", found.mean, found.slopes)]

    def _as_table(self, data: Any) -> Any:
        """A matrix gets the names of the first design's columns."""
        names = next(iter(self._layout.sample.designs.values())).side.columns
        if isinstance(data, pd.DataFrame):
            return data.rename(columns=str)
        if getattr(data, "ndim", None) == 2 or isinstance(data, list):
            return named_columns(data, names)
        return data

    def _weighted(self, by_cell: np.ndarray) -> np.ndarray:
        """Each row's weight times the value of its cell, which may be NaN if the weight is zero."""
        weights = self._layout.sample.weights
        values = by_cell[self._layout.cell_of_row].T
        return (weights * np.where(weights > 0, values, 0.0)).T

    def _by_row(self, values: np.ndarray, name: str) -> Any:
        sample = self._layout.sample
        if values.size == len(sample.y):
            return pd.Series(values.ravel(), index=sample.frame.index, name=name)
        return pd.DataFrame(values, index=sample.frame.index, columns=list(sample.designs))

    @cached_property
    def _moments(self) -> Moments:
        return self._moments_at(self._layout.cells.predictors(self._fit.x))

    @property
    def _unit_pearsons(self) -> np.ndarray:
        """The squared Pearson residual of each cell at weight one."""
        squares = (self._layout.cells.y - self._moments.mean) ** 2
        with np.errstate(all="ignore"):
            ratios = np.where(self._moments.variance >= 0, squares / self._moments.variance, np.nan)
        return np.where(squares == 0, 0.0, ratios)

    def _coefficient_index(self) -> pd.Index:
        index = self._layout.index
        return index if len(self._layout.bases) > 1 else index.get_level_values("term")

    def _flat_directions(self) -> np.ndarray | None:
        return self._verdict.flat

    def _t_df(self) -> float | None:
        return self.df_resid if self._scale_rule == "pearson" else None

    def _covariance_of(self, kind: str, groups: Any = None) -> np.ndarray:
        """Scores and information are those at dispersion one, which a sandwich cancels."""
        power = {"observed": 1, "expected": 1, "bhhh": 2}.get(kind, 0)
        return super()._covariance_of(kind, groups) * self.scale**power

    def _profile(self, j: int) -> Callable[[float], float]:
        drop = super()._profile(j)
        return lambda value: drop(value) / self.scale

    def _title(self) -> str:
        return f"Generalized linear model, {self.family.name}"

    def _facts(self) -> dict[str, object]:
        facts, sample = self._model_facts(), self._layout.sample
        if (sample.weights != 1).any():
            facts["Weights"] = sample.weight_column or "an array"
        facts["Rows, rank"] = f"{self.nobs:,.0f}, {self.rank}"
        source = "Pearson" if self._scale_rule == "pearson" else "fixed"
        return {
            **facts,
            **super()._facts(),
            "Deviance": f"{number(self.deviance)} on {self.df_resid:,} degrees of freedom",
            "Dispersion": f"{number(self.scale)} ({source})",
        }

    def _statistics(self) -> dict[str, object]:
        names = ("rank", "deviance", "pearson_chi2", "df_resid", "scale")
        own = {name: getattr(self, name) for name in names}
        return {"family": self.family.name, **super()._statistics(), **own}

    # Hooks.

    def _completed(self, eta: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        """The predictors of all the family's parameters, from those that have a design."""
        return eta

    def _refits(self) -> Refits:
        return Refits(self._layout.data, self._fit.x, self._estimate.basis)

    @abstractmethod
    def _moments_at(self, eta: tuple[np.ndarray, ...]) -> Moments:
        """The law of y at these predictors."""

    @property
    @abstractmethod
    def _unit_deviances(self) -> np.ndarray:
        """The deviance of each cell at weight one."""


def _solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Many small systems: zero for a zero vector, and otherwise NaN for a singular matrix."""
    with np.errstate(invalid="ignore"):
        regular = abs(np.linalg.slogdet(matrices).sign) == 1
    solutions = np.where(vectors == 0, 0.0, np.nan)
    solutions[regular] = np.linalg.solve(matrices[regular], vectors[regular, :, None])[..., 0]
    return solutions
