"""What the result of `glm` offers, whatever its family."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd

from capjax.errors import choose
from capjax.inference import regression
from capjax.inference.bootstrap.result import (
    CoefficientBootstrap,
    bootstrap_coefficients,
    jackknife_coefficients,
)
from capjax.inference.influence import Influence, by_row, influence, leverages, one_minus
from capjax.inference.intervals import wald_table
from capjax.inference.regression import RegressionFit, RegressionResult
from capjax.models.glm import aliasing
from capjax.models.glm.fit import (
    SATURATED,
    ExponentialFit,
    case_sampler,
    describe_glm,
    df_resid,
    null_deviance,
    pearson_chi2,
)
from capjax.models.glm.inputs import named_columns
from capjax.report.summary import number
from capjax.resampling.runs.checkpoints import Folder
from capjax.resampling.runs.request import collective
from capjax.runtime.devices import Devices
from capjax.solvers.solution import Trace
from capjax.solvers.status import Status
from capjax.tables.model_frame import Offsets
from capjax.tables.new_data import NewData
from capjax.tables.sources import ByRow
from capjax.typing import Array

_RESIDUALS = ("deviance", "pearson", "response", "working", "standardized", "standardized_deviance")


class GLMResult(RegressionResult[RegressionFit]):
    """A fitted generalized linear model.

    Anything with a value per row has the data's index, and is that of one of the row's units.
    """

    @property
    def rank(self) -> int:
        """The number of independent columns in the design."""
        return self._fit.matrices.rank

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom: `nobs` less the rank."""
        return df_resid(self._fit)

    @property
    def llf(self) -> float:
        """The log-likelihood, constants included. A free dispersion is deviance / n, as in R."""
        return self._fit.llf if isinstance(self._fit, ExponentialFit) else super().llf

    @property
    def n_free(self) -> int:
        """The rank, and one more for an estimated theta or a Gaussian or gamma dispersion."""
        fit = self._fit
        if not isinstance(fit, ExponentialFit):
            return self.rank
        return self.rank + (fit.joint is not None or not fit.problem.family.discrete)

    @property
    def theta(self) -> float | None:
        """The theta of family="negative_binomial" (variance mu + mu^2 / theta), or else None."""
        return self._fit.theta[0] if isinstance(self._fit, ExponentialFit) else None

    @property
    def theta_se(self) -> float | None:
        """If theta was estimated, its standard error with the means held fixed."""
        return self._fit.theta[1] if isinstance(self._fit, ExponentialFit) else None

    @cached_property
    def null_deviance(self) -> float:
        """The deviance with only an intercept and the offset."""
        return null_deviance(self._fit)

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return pearson_chi2(self._fit)

    @property
    def scale(self) -> float:
        """The dispersion behind `bse`: fixed, or `pearson_chi2 / df_resid`."""
        return self._fit.dispersion

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of each row's response."""
        return self.predict().rename("fitted")

    @property
    def linear_predictor(self) -> pd.Series | pd.DataFrame:
        """Each row's linear predictor, offset included."""
        return self.predict(kind="link")

    @property
    def resid_deviance(self) -> pd.Series:
        """The deviance residuals, as from `residuals("deviance")`."""
        return self.residuals("deviance")

    @property
    def resid_pearson(self) -> pd.Series:
        """The Pearson residuals, as from `residuals("pearson")`."""
        return self.residuals("pearson")

    @property
    def resid_response(self) -> pd.Series:
        """The response residuals, as from `residuals("response")`."""
        return self.residuals("response")

    @property
    def resid_working(self) -> pd.Series | pd.DataFrame:
        """The working residuals, as from `residuals("working")`."""
        return self.residuals("working")

    def residuals(self, kind: str = "deviance") -> pd.Series | pd.DataFrame:
        """Return the residual of each row; zero where its weight w is zero.

        - "response": y - mu. "working": (y - mu) d eta / d mu.
        - "pearson": (y - mu) sqrt(w / V(mu)).
        - "deviance": the signed root of the row's share of the deviance.
        - "standardized", "standardized_deviance": those two over sqrt(scale (1 - leverage)).
        """
        kind = choose("residual", kind, _RESIDUALS)
        fit = self._fit
        if kind == "response":
            values = (fit.cells.y - fit.moments.mean)[fit.cell_of_row]
            values = np.where(fit.in_likelihood, values, 0.0)
        elif kind == "working":
            values = regression.working_residuals(fit)
        elif "deviance" in kind:
            values = regression.deviance_residuals(fit)
        else:
            values = regression.pearson_residuals(fit)
        if "standardized" in kind:
            values = values / np.sqrt((self.scale or np.nan) * one_minus(leverages(fit)[:, 0]))
        return by_row(fit, values, kind, fit.predictors)

    def influence(self) -> Influence:
        """Estimate each row's `leverage`, `cooks_distance` and `dfbeta` by one scoring step."""
        return influence(self._fit, self._fit.predictors)

    def predict(
        self,
        data: object = None,
        kind: str = "mean",
        *,
        se: bool = False,
        offset: Offsets = None,
        exposure: ByRow = None,
        columns: Mapping[str, ByRow] | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict each row of the fit, or of new `data`. A single column comes as a Series.

        Args:
            data: New rows: a table, or a matrix with the columns of the one that was fitted.
            kind: "mean" (or "response"), the mean of y, given that it is observed if the family
                is truncated; "link", each linear predictor; or "parameters".
            se: Add a column `<name>_se` for each, by the delta method.
            offset: The offset of new data, as `exposure` and `columns` are its exposure and row
                data. What came from a column is read from that column.
        """
        kind = choose("prediction", kind, ("mean", "response", "link", "parameters"))
        fit = self._fit
        cells, index, pick = fit.cells, fit.rows.index, fit.cell_of_row
        known = fit.matrices.estimable
        if (new := NewData(self._as_table(data), offset, exposure, columns)).is_given:
            cells, index = fit.matrices.cells_for(new)
            pick = np.arange(len(index))
            known = np.ones(len(index), dtype=bool)
        if kind == "link":
            labels = [f"eta_{name}" for name in fit.predictors]
            quantities = regression.link_quantities(fit, cells, labels if labels[1:] else ["eta"])
        elif kind == "parameters":
            quantities = regression.parameter_quantities(fit, cells)
        else:
            moments = fit.moments_at(cells)
            quantities = [("mean", moments.mean, moments.slopes)]
        found = regression.predictions(fit, cells, quantities, se=se)
        found = {name: np.where(known, values, np.nan)[pick] for name, values in found.items()}
        frame = pd.DataFrame(found, index)
        return frame.iloc[:, 0] if len(found) == 1 else frame

    @property
    def null_space(self) -> pd.DataFrame:
        """Each column is a change of the coefficients that changes no fitted value."""
        return pd.DataFrame(aliasing.null_vectors(self._fit.matrices), self._fit.coordinates.index)

    def estimable(self, functions: object, level: float = 0.95) -> pd.DataFrame:
        """Estimate and test linear functions of the coefficients.

        Each is a row of multipliers, or a dict of them by coefficient. The result has the columns
        of `tidy` after `estimable`; they are NaN where aliasing leaves the function undetermined.

        >>> table = {"y": [2, 4, 9, 15], "a": [1, 1, 0, 0], "b": [0, 0, 1, 1]}
        >>> fit = cj.glm("y ~ 0 + a + b", table)
        >>> fit.estimable({"b": 1, "a": -1}).iloc[:, :3].round(4)
           estimable  estimate      se
        0       True    1.3863  0.4564
        """
        fit = self._fit
        rows = aliasing.linear_functions(functions, fit.coordinates.index, "The functions")
        known = fit.matrices.is_estimable(rows.to_numpy())
        multipliers = np.where(known[:, None], rows.to_numpy(), np.nan)
        se = self._standard_errors(multipliers)
        table = wald_table(multipliers @ fit.coefficients, se, level, fit.t_df)
        return pd.DataFrame({"estimable": known, **table}, index=rows.index)

    def with_constraints(self, constraints: object) -> Self:
        """Express a rank-deficient fit by the solution b that satisfies C b = 0.

        Give one constraint for each aliased column, in any form that `estimable` takes.
        """
        fit = self._fit
        rows = aliasing.linear_functions(constraints, fit.coordinates.index, "The constraints")
        matrix = aliasing.constrained_basis(fit.matrices, rows.to_numpy())
        notes = [note for note in fit.notes if note == SATURATED]
        notes.append(f"The coefficients are the solution that meets {len(rows)} given constraints.")
        coordinates = fit.coordinates._replace(matrix=matrix)
        return self._with(replace(fit, coordinates=coordinates, notes=tuple(notes)))

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        seed: int | None = None,
        batch_size: int | None = None,
        devices: Devices = None,
        progress: bool | None = None,
        checkpoint: Folder = None,
    ) -> CoefficientBootstrap:
        """Refit resamples of the rows, or of `with_cov`'s clusters. The options are those for N."""
        fit = self._fit
        with collective(replicates, seed, batch_size, devices, progress, checkpoint) as request:
            fit.require("cannot be bootstrapped", [Status.CONVERGED])
            run = request.start(partial(describe_glm, fit))
            jackknife = partial(jackknife_coefficients, fit, partial(case_sampler, fit))
            return bootstrap_coefficients(fit, case_sampler(fit, run), jackknife)

    def _as_table(self, data: object) -> object:
        """Give a matrix the names of the first design's columns."""
        names = next(iter(self._fit.rows.designs.values())).side.columns
        if isinstance(data, pd.DataFrame):
            return data.rename(columns=str)
        if getattr(data, "ndim", None) == 2 or isinstance(data, list):
            return named_columns(data, names)
        return data

    def _traced_values(self, trace: Trace) -> Array:
        """Add the constants of the likelihood, where they do not depend on the fit."""
        continuous = self.n_free > self.rank and self.theta is None
        return trace.value + (0.0 if continuous else self.llf - self._fit.solution.value)

    def _title(self) -> str:
        return f"Generalized linear model, {self.family.name}"

    def _facts(self) -> dict[str, object]:
        source = "fixed" if self._fit.t_df is None else "Pearson"
        facts = {
            **self._model_facts(),
            "Rows, rank": f"{self.nobs:,.0f}, {self.rank}",
            **super()._facts(),
            "Deviance": f"{number(self.deviance)} on {self.df_resid:,} degrees of freedom",
            "Dispersion": f"{number(self.scale)} ({source})",
        }
        if self.theta is not None:
            known = "fixed" if self.theta_se is None else f"se {number(self.theta_se)}"
            facts["Theta"] = f"{number(self.theta)} ({known})"
        return facts

    def _statistics(self) -> dict[str, object]:
        names = ("rank", "deviance", "pearson_chi2", "df_resid", "scale")
        own = {name: getattr(self, name) for name in names}
        return {"family": self.family.name, **super()._statistics(), **own}
