"""The result of `nls`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from capjax.errors import InputError, choose
from capjax.inference.bootstrap import CoefficientBootstrap, run_bootstrap
from capjax.inference.covariance import Leverages, Scores, invert
from capjax.inference.intervals import critical_value, tail_share
from capjax.inference.result import Estimate, LikelihoodResult
from capjax.inference.summary import number
from capjax.models.nls import bootstrap as nls_bootstrap
from capjax.models.nls.model import Model
from capjax.models.nls.nested import FTest, extra_squares
from capjax.models.nls.observations import linearized, read_columns, stretched
from capjax.models.nls.profile import Profile, Visit
from capjax.models.nls.search import TIGHT_CAPACITY, working_bytes
from capjax.problems.squares.problem import Settings, accelerations
from capjax.runtime.devices import Devices
from capjax.solvers.control import Control
from capjax.solvers.least_squares.descents import DEFAULT
from capjax.solvers.status import Status
from capjax.tables.frames import as_frame, column, numbers, per_row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RESIDUALS = ("response", "pearson", "normalized", "studentized")


class NLSResult(LikelihoodResult):
    """A nonlinear regression. Its covariance is sigma^2 (J'J)^-1, and its intervals use t.

    Attributes:
        nobs: The rows that have weight.
        starts: After a `search`, the `rss`, `status` and parameters that each start led to.
    """

    cov_kind = "expected"

    def __init__(self, model: Model, estimate: Estimate, starts: pd.DataFrame | None) -> None:
        super().__init__(estimate)
        self._model, self._data = model, model.data
        self.nobs, self.starts = model.data.count, starts

    @property
    def rss(self) -> float:
        """The weighted residual sum of squares."""
        return self._estimate.value

    @property
    def rank(self) -> int:
        """The number of parameters that are identified, and neither fixed nor at a bound."""
        flat = self._estimate.flat
        return self._estimate.basis.shape[1] - (0 if flat is None else flat.shape[1])

    @property
    def df_resid(self) -> int:
        """The rows that have weight, less the rank."""
        return self._data.count - self.rank

    @property
    def sigma(self) -> float:
        """The standard deviation of an error of weight one: sqrt(rss / df_resid)."""
        known = self.df_resid and math.isfinite(self.rss)
        return math.sqrt(self.rss / self.df_resid) if known else math.nan

    @property
    def n_free(self) -> int:
        """The rank, and one for sigma: what AIC and BIC count, as in R."""
        return self.rank + 1

    @property
    def n_missing(self) -> int:
        """The rows that were dropped for missing values."""
        return self._data.n_missing

    @property
    def llf(self) -> float:
        """The normal log-likelihood, at the variance rss / nobs."""
        data = self._data
        jacobian = np.log(data.weights[data.weights > 0]).sum() / 2
        if data.decorrelation is not None:
            jacobian += np.log(np.diag(data.decorrelation)).sum()
        spread = math.log(2 * math.pi * self.rss / self.nobs) if self.rss else -math.inf
        return float(jacobian - self.nobs * (spread + 1) / 2)

    @property
    def pseudo_r2(self) -> float:
        """One less the ratio of `rss` to that of a constant. It can be negative."""
        ones, y = (self._data.whiten(v) for v in (np.ones_like(self._data.y), self._data.y))
        total = float(np.sum((y - ones * (ones @ y) / (ones @ ones)) ** 2))
        return 1 - self.rss / total if np.ptp(self._data.y) and total else math.nan

    @property
    def condition_number(self) -> float:
        """Of the Jacobian with unit columns. Above 30, consider other parameters."""
        free = self._estimate.basis.any(axis=1)
        if self._estimate.flat is not None or not free.any():
            return math.inf if free.any() else math.nan
        slopes = self._data.whiten(self._linearized[1][:, free])
        return float(np.linalg.cond(slopes / np.linalg.norm(slopes, axis=0)))

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of each row."""
        return self._by_row(self._linearized[0], "fitted")

    def residuals(self, kind: str = "response") -> pd.Series:
        """The residual of each row.

        - "response": y - f. "pearson": sqrt(w) (y - f) / sigma.
        - "normalized": that with the `correlation` taken out.
        - "studentized": that over sqrt(1 - leverage).
        """
        kind = choose("residual", kind, _RESIDUALS)
        values = self._data.y - self._linearized[0]
        if kind == "pearson":
            values = values * np.sqrt(self._data.weights) / (self.sigma or math.nan)
        elif kind != "response":
            values = self._whitened / (self.sigma or math.nan)
        if kind == "studentized":
            values = values / np.sqrt(self._beyond_leverage)
        return self._by_row(values, kind)

    def influence(self) -> pd.DataFrame:
        """Each row's `leverage` in the tangent plane, and its `cooks_distance`."""
        squares = self.residuals("studentized").to_numpy() ** 2
        distance = squares * self._leverage / (self._beyond_leverage * (self.rank or math.nan))
        columns = {"leverage": self._leverage, "cooks_distance": distance}
        return pd.DataFrame(columns, index=self._data.frame.index)

    def predict(
        self,
        data: Any = None,
        *,
        interval: str | None = None,
        level: float = 0.95,
        weights: Any = None,
    ) -> Any:
        """The mean of each row of the fit or of new `data`, in the units of the response.

        Args:
            interval: "confidence" for the mean, or "prediction" for a new, independent observation.
                The result is then a frame of `fit`, its `se`, `low` and `high`.
            weights: Of those observations. The default is the fit's own, or one for new data.
        """
        frame = self._data.frame if data is None else as_frame(data)
        curve, x = self._model.curve, self._estimate.coefficients
        columns = read_columns(frame, curve.inputs, new=True)
        mean, slopes = linearized(curve, columns, len(frame), x)
        mean = np.where(np.isnan([mean, *columns.values()]).any(axis=0), np.nan, mean)
        if interval is None:
            return pd.Series(mean, index=frame.index, name="fit")
        se = spread = np.where(np.isnan(mean), np.nan, self._se_of(self._internal(slopes)))
        if choose("interval", interval, ("confidence", "prediction")) == "prediction":
            default = self._data.weights if data is None else 1.0
            weights = numbers(frame, default if weights is None else weights, "The weights")
            if (weights < 0).any():
                raise InputError("The weights of a prediction must not be negative.")
            with np.errstate(divide="ignore", invalid="ignore"):
                spread = np.sqrt(se**2 + self.sigma**2 / weights)
        margin = critical_value(level, self._t_df()) * spread
        table = {"fit": mean, "se": se, "low": mean - margin, "high": mean + margin}
        return pd.DataFrame(table, index=frame.index)

    def f_test(self, other: NLSResult) -> FTest:
        """The extra-sum-of-squares test of two nested fits, given in either order."""
        if not isinstance(other, NLSResult):
            raise InputError(f"f_test compares two fits of cj.nls, not a {type(other).__name__}.")
        return extra_squares(*sorted((self, other), key=lambda fit: fit.df_resid))

    def curvature(self, level: float = 0.95) -> pd.DataFrame:
        """Bates and Watts's (1980) root-mean-square curvatures, as MASS's `rms.curv` gives them.

        Rows are `parameter_effects` and `intrinsic`. The column `scaled` is `rms` times the root of
        F's quantile; above about 0.3, Wald intervals are poor.
        """
        from scipy import special

        self._require_minimum("Curvature")
        p = self.rank
        faces = self._accelerations[:, :p, :p] * self.sigma * math.sqrt(p)
        along = np.tensordot(self._plane[:, :p].T, faces, 1)
        across = faces - np.tensordot(self._plane[:, :p], along, 1)
        squares = [2 * np.sum(a**2) + np.sum(np.trace(a, 0, 1, 2) ** 2) for a in (along, across)]
        rms = np.sqrt(np.array(squares) / (p * (p + 2) or math.nan))
        scaled = rms * math.sqrt(special.fdtri(p, self.df_resid, 1 - 2 * tail_share(level)))
        return pd.DataFrame({"rms": rms, "scaled": scaled}, ["parameter_effects", "intrinsic"])

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        kind: str = "residual",
        seed: int | None = None,
        batch_size: int | None = None,
        devices: Devices = None,
        progress: bool | None = None,
    ) -> CoefficientBootstrap:
        """Refit resampled data. The result has `params`, `se` and `interval()`.

        Args:
            kind: "residual" resamples the centred residuals, and "parametric" draws normal errors.
                "wild" flips each residual's sign, and "case" resamples rows: these two allow for
                unequal variances.
        """
        kind, model = choose("bootstrap", kind, nls_bootstrap.KINDS), self._model
        self._require_minimum("A bootstrap", (Status.CONVERGED,))
        rows, x = self._data.rows(model.curve, TIGHT_CAPACITY), self._estimate.coefficients
        if kind != "case":
            rows = rows._replace(y=stretched(self._linearized[0], len(rows.y)))
        if batch_size is None and jax.default_backend() == "cpu":
            batch_size = (
                1  # A batch would wait for its slowest fit, and LAPACK loops over it anyway.
            )
        return run_bootstrap(
            nls_bootstrap.refit,
            Settings(model.curve, DEFAULT, Control()),
            nls_bootstrap.Shared(rows, model.limits, x, self._standard_errors()),
            nls_bootstrap.drawing(kind, self._data, self._whitened, self.sigma, len(rows.y)),
            self.params,
            bytes_each=working_bytes(rows, x),
            replicates=replicates,
            kind=kind,
            seed=seed,
            batch_size=batch_size,
            devices=devices,
            progress=progress,
        )

    def plot(
        self,
        kind: str = "fit",
        *,
        x: str | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the "fit" with its bands, or the studentised "residuals", their "qq" or their "lag".

        Args:
            x: The column along the horizontal axis. For "fit" the default is the input with most
                values, and there is a curve for each setting of the others. For "residuals" it is
                the fitted value.
        """
        from capjax.models.nls.plotting import draw

        return draw(self, kind, x, level, ax)

    def _require_minimum(
        self, what: str, allowed: tuple[Status, ...] = (Status.CONVERGED, Status.SINGULAR)
    ) -> None:
        if self.status not in allowed:
            raise InputError(f"{what} needs a fit that converged. {self.message}")
        if not self.df_resid:
            raise InputError(f"{what} needs more rows than parameters.")

    def _by_row(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, index=self._data.frame.index, name=name, copy=True)

    def _internal(self, slopes: np.ndarray) -> np.ndarray:
        """Slopes in the internal coordinates. That in a fixed parameter may be undefined."""
        basis = self._estimate.basis
        return np.where(basis.any(axis=1), slopes, 0.0) @ basis

    @cached_property
    def _linearized(self) -> tuple[np.ndarray, np.ndarray]:
        data, x = self._data, self._estimate.coefficients
        return linearized(self._model.curve, data.columns, len(data.y), x)

    @cached_property
    def _whitened(self) -> np.ndarray:
        return self._data.whiten(self._data.y - self._linearized[0])

    @cached_property
    def _plane(self) -> np.ndarray:
        """The whitened Jacobian in internal coordinates, with `rank` orthonormal columns first."""
        return self._data.whiten(self._internal(self._linearized[1]))

    @cached_property
    def _leverage(self) -> np.ndarray:
        return np.sum(self._plane[:, : self.rank] ** 2, axis=1)

    @property
    def _beyond_leverage(self) -> np.ndarray:
        return np.where(self._leverage < 1 - 1e-9, 1 - self._leverage, np.nan)

    @property
    def _accelerations(self) -> np.ndarray:
        curve, x = self._model.curve, self._estimate.coefficients
        second = accelerations(curve, self._data.rows(curve), x)[: len(self._data.y)]
        return self._internal(self._internal(second).mT)

    # Hooks.

    def _covariance_of(self, kind: str, groups: Any = None) -> np.ndarray:
        """Scores and information are those at sigma one, which a sandwich cancels."""
        if kind == "observed":
            hessian = self._estimate.information - self._accelerations.T @ self._whitened
            return invert(hessian, self._estimate.flat) * self.sigma**2
        power = {"expected": 2, "bhhh": 4}.get(kind, 0)
        return super()._covariance_of(kind, groups) * self.sigma**power

    def _information(self, kind: str) -> np.ndarray:
        return self._estimate.information  # J'J is also the bread of a sandwich, as in R.

    def _scores(self) -> Scores:
        return Scores(self._plane * self._whitened[:, None], (self._data.weights > 0) * 1.0)

    def _leverages(self) -> Leverages:
        return Leverages(self._leverage[:, None], np.zeros(self._plane.shape[1], dtype=int))

    def _per_row(self, source: Any, what: str) -> pd.Series:
        frame, kept = self._data.frame, self._data.kept
        if isinstance(source, str):
            return column(frame, source)
        whole = not isinstance(source, pd.Series) and np.shape(source) == kept.shape
        return per_row(frame, np.asarray(source)[kept] if whole else source, what)

    def _profile_interval(self, j: int, se: float, critical: float) -> list[float]:
        self._require_minimum("A profile")
        if self._model.parameters.fixed[j] or not self.sigma:
            return [float(self._estimate.coefficients[j])] * 2
        return super()._profile_interval(j, self._profile_unit(j), critical)

    def _profile_unit(self, j: int) -> float:
        """The standard error or, at a bound, what it would be were the other parameters known."""
        if spread := float(np.linalg.norm(self._estimate.basis[j])):
            return self.sigma * spread
        effect = float(np.linalg.norm(self._data.whiten(self._linearized[1][:, j])))
        return self.sigma / effect if effect > 0 else 1.0

    def _profile(self, j: int) -> Callable[[float], float]:
        basis = self._estimate.basis
        slope = basis @ basis[j] / (basis[j] @ basis[j] or 1.0)
        origin = Visit(self._estimate.coefficients, slope, 0.0)
        return Profile(self._model, j, origin, self._profile_unit(j), self.rss, self.sigma**2)

    def _edge(self, j: int, sign: int) -> float | None:
        return float(self._model.limits[sign > 0][j])

    def _t_df(self) -> float:
        return self.df_resid

    def _structured(self, coefficients: Any) -> Any:
        return self._model.curve.structure.unflatten(coefficients)

    def _title(self) -> str:
        return "Nonlinear regression"

    def _statistics(self) -> dict[str, object]:
        names = ("rss", "sigma", "df_resid", "pseudo_r2")
        return {**super()._statistics(), **{name: getattr(self, name) for name in names}}

    def _facts(self) -> dict[str, object]:
        data = self._data
        dropped = f" ({self.n_missing:,} dropped for missing values)" if self.n_missing else ""
        weighted = ", weighted" * bool((data.weights != 1).any())
        correlated = ", correlated" * (data.decorrelation is not None)
        facts: dict[str, object] = {
            "Model": self._model.text,
            "Rows": f"{self.nobs:,}{weighted}{correlated}{dropped}",
            "Sum of squares": number(self.rss),
            "Sigma": f"{number(self.sigma)} on {self.df_resid:,} degrees of freedom",
            "Pseudo R-squared": number(self.pseudo_r2),
        }
        if self.starts is not None:
            best = np.isclose(self.starts.iloc[:, 0], self.rss, rtol=1e-6, atol=0).sum()
            facts["Starts"] = f"{best:,} of {len(self.starts):,} reached this sum of squares"
        return facts | super()._facts()
