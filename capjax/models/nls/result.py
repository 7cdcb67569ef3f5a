"""The result of `nls`, and the four kinds of its bootstrap."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from capjax.errors import InputError, choose
from capjax.inference.bootstrap.bca import Jackknifed
from capjax.inference.bootstrap.fingerprints import (
    describe_fit,
    describe_function,
    describe_scheme,
    settings,
)
from capjax.inference.bootstrap.result import (
    CoefficientBootstrap,
    bootstrap_coefficients,
    jackknife_coefficients,
    resampled_cases,
)
from capjax.inference.influence import by_row, deletions, influence
from capjax.inference.intervals import chi_squared_p
from capjax.inference.result import LikelihoodResult, fit_of
from capjax.models.nls.fit import CurveFit, FTest, curvature, f_test, predict, residuals
from capjax.models.nls.observations import CURVE_CAPACITY, TIGHT_CAPACITY, stretched
from capjax.models.nls.search import bytes_of_fit
from capjax.problems.squares.problem import SquaresProblem
from capjax.report.plots.axes import Axes
from capjax.report.summary import number, p_value
from capjax.resampling.rows import Draws, RowSampler, choice_draws, reweighted, seeded
from capjax.resampling.runs.checkpoints import Folder
from capjax.resampling.runs.fingerprint import Figures, Fingerprint, checksums
from capjax.resampling.runs.request import collective
from capjax.resampling.runs.run import Run
from capjax.runtime.devices import Devices, is_cpu
from capjax.solvers.solution import Trace
from capjax.solvers.status import Status
from capjax.tables.frames import as_frame
from capjax.tables.sources import ByRow
from capjax.typing import Array, Coefficients, PerRow, Vector

_RESIDUALS = ("response", "pearson", "normalized", "studentized")
_BOOTSTRAPS = ("residual", "parametric", "wild", "case")


class NLSResult(LikelihoodResult[CurveFit]):
    """A nonlinear regression. Its covariance is sigma^2 (J'J)^-1.

    Its intervals use t, or z if `scale` was given.
    """

    @property
    def nobs(self) -> int:
        """The rows that have weight."""
        return self._fit.rows.count

    @property
    def starts(self) -> pd.DataFrame | None:
        """After a `search`, the `rss`, `status` and parameters that each start led to."""
        return self._fit.starts

    @property
    def rss(self) -> float:
        """The weighted residual sum of squares."""
        return self._fit.rss

    @property
    def rank(self) -> int:
        """The number of parameters that are identified, and neither fixed nor at a bound."""
        return self._fit.dim - self._fit.diagnosis.flat.shape[1]

    @property
    def df_resid(self) -> int:
        """The rows that have weight, less the rank."""
        return self._fit.df_resid

    @property
    def sigma(self) -> float:
        """The standard deviation of an error of weight one: the root of `scale`."""
        return self._fit.sigma

    @property
    def scale(self) -> float:
        """The dispersion behind `bse`: as given, or `rss / df_resid`."""
        return self._fit.dispersion

    @property
    def n_free(self) -> int:
        """The rank, and one for an estimated sigma: what AIC and BIC count, as in R."""
        return self.rank + (not self._fit.has_known_scale)

    @property
    def n_missing(self) -> int:
        """The rows that were dropped for missing values."""
        return self._fit.rows.n_missing

    @property
    def llf(self) -> float:
        """The normal log-likelihood, at the variance rss / nobs or at a given `scale`."""
        data = self._fit.rows
        jacobian = np.log(data.weights[data.weights > 0]).sum() / 2
        if data.decorrelation is not None:
            jacobian += np.log(np.diag(data.decorrelation)).sum()
        if self._fit.has_known_scale:
            constant = self.nobs * math.log(2 * math.pi * self.scale)
            return float(jacobian - (constant + self.rss / self.scale) / 2)
        log_variance = math.log(2 * math.pi * self.rss / self.nobs) if self.rss else -math.inf
        return float(jacobian - self.nobs * (log_variance + 1) / 2)

    @property
    def pseudo_r2(self) -> float:
        """One less the ratio of `rss` to that of a constant. It can be negative."""
        rows = self._fit.rows
        ones = rows.whiten(np.ones_like(rows.y))
        y = rows.whiten(rows.y)
        total = float(np.sum((y - ones * (ones @ y) / (ones @ ones)) ** 2))
        return 1 - self.rss / total if np.ptp(rows.y) and total else math.nan

    @property
    def condition_number(self) -> float:
        """The condition number of the Jacobian with unit columns. Above 30, reparameterise."""
        free = self._fit.basis.any(axis=1)
        if self._fit.diagnosis.flat.size or not free.any():
            return math.inf if free.any() else math.nan
        slopes = self._fit.rows.whiten(self._fit.linearized[1][:, free])
        return float(np.linalg.cond(slopes / np.linalg.norm(slopes, axis=0)))

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of each row."""
        return by_row(self._fit, self._fit.linearized[0], "fitted")

    def residuals(self, kind: str = "response") -> pd.Series:
        """Return the residual of each row.

        - "response": y - f. "pearson": sqrt(w) (y - f) / sigma.
        - "normalized": that with the `correlation` taken out.
        - "studentized": that over sqrt(1 - leverage).
        """
        kind = choose("residual", kind, _RESIDUALS)
        return by_row(self._fit, residuals(self._current(), kind), kind)

    def influence(self) -> pd.DataFrame:
        """Return each row's `leverage` in the tangent plane, and its `cooks_distance`."""
        found = influence(self._current(), ["mean"])
        return pd.concat([found.leverage, found.cooks_distance], axis=1)

    def predict(
        self,
        data: object = None,
        *,
        interval: str | None = None,
        level: float = 0.95,
        weights: ByRow = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict the mean of each row of the fit or of new `data`, in the response's units.

        Args:
            interval: "confidence" for the mean, or "prediction" for a new, independent observation.
                The result is then a frame of `fit`, its `se`, `low` and `high`.
            weights: Of those observations. The default is the fit's own, or one for new data.
        """
        rows = self._fit.rows
        if interval is not None:
            interval = choose("interval", interval, ("confidence", "prediction"))
        if weights is None:
            weights = rows.weights if data is None else 1.0
        frame = rows.frame if data is None else as_frame(data)
        return predict(self._fit, frame, interval, level, weights)

    def f_test(self, other: NLSResult) -> FTest:
        """Test two nested fits, given in either order, by the extra sum of squares."""
        if not isinstance(other, NLSResult):
            raise InputError(f"f_test compares two fits of cj.nls, not a {type(other).__name__}.")
        return f_test(self._fit, fit_of(other))

    def curvature(self, level: float = 0.95) -> pd.DataFrame:
        """Return Bates and Watts's (1980) root-mean-square curvatures, as MASS's `rms.curv` does.

        Rows are `parameter_effects` and `intrinsic`. The column `scaled` is `rms` times the root of
        F's quantile; above about 0.3, Wald intervals are poor.
        """
        return curvature(self._current(), level)

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        kind: str | None = None,
        seed: int | None = None,
        batch_size: int | None = None,
        devices: Devices = None,
        progress: bool | None = None,
        checkpoint: Folder = None,
    ) -> CoefficientBootstrap:
        """Refit resampled data. The result has `params`, `se` and `interval()`.

        Args:
            kind: "residual" resamples the centred residuals, and "parametric" draws normal errors.
                "wild" flips each residual's sign, and "case" resamples rows: these two allow for
                unequal variances. All but "case" give the errors the size of `sigma`. None is
                "residual". Under the clusters of `with_cov` it is "case", which then resamples
                those, as "wild" flips one sign for each.
        """
        with collective(replicates, seed, batch_size, devices, progress, checkpoint) as request:
            fit = self._current()
            kind = _scheme(fit, kind)
            fit.require_minimum("cannot be bootstrapped")
            run = request.start(partial(_describe, fit, kind))
            sampler = _sampler(fit, kind, run)
            return bootstrap_coefficients(fit, sampler, partial(curve_jackknife, fit), kind)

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

        return draw(self._current(), kind, x, level, ax)

    def _current(self) -> CurveFit:
        return self._fit.refreshed()

    def _for_profiles(self) -> CurveFit:
        self._fit.require_minimum("has no profile likelihood", Status.SINGULAR)
        return self._current()

    def _traced_values(self, trace: Trace) -> Array:
        return -2 * trace.value

    def _structured(self, coefficients: Coefficients) -> Any:
        return self._fit.model.parameters.structure.unflatten(coefficients)

    def _title(self) -> str:
        return "Nonlinear regression"

    def _statistics(self) -> dict[str, object]:
        names = ("rss", "sigma", "df_resid", "pseudo_r2")
        return {**super()._statistics(), **{name: getattr(self, name) for name in names}}

    def _facts(self) -> dict[str, object]:
        data = self._fit.rows
        dropped = f" ({self.n_missing:,} dropped for missing values)" if self.n_missing else ""
        weighted = ", weighted" * bool((data.weights != 1).any())
        correlated = ", correlated" * (data.decorrelation is not None)
        facts: dict[str, object] = {
            "Model": self._fit.model.text,
            "Rows": f"{self.nobs:,}{weighted}{correlated}{dropped}",
            "Sum of squares": number(self.rss),
            **self._sigma_facts(),
            "Pseudo R-squared": number(self.pseudo_r2),
        }
        if self.starts is not None:
            best = np.isclose(self.starts.iloc[:, 0], self.rss, rtol=1e-6, atol=0).sum()
            facts["Starts"] = f"{best:,} of {len(self.starts):,} reached this sum of squares"
        return facts | super()._facts()

    def _sigma_facts(self) -> dict[str, str]:
        df = f"on {self.df_resid:,} degrees of freedom"
        if not self._fit.has_known_scale:
            return {"Sigma": f"{number(self.sigma)} {df}"}
        statistic = self.rss / self.scale
        p = chi_squared_p(statistic, self.df_resid) if self.df_resid else math.nan
        return {
            "Sigma": f"{number(self.sigma)} (given)",
            "Chi-squared": f"{number(statistic)} {df}, p {p_value(p)}",
        }


def _scheme(fit: CurveFit, kind: str | None) -> str:
    """Read the argument `kind`, and refuse a scheme that cannot follow how the rows depend."""
    are_correlated = fit.rows.decorrelation is not None
    usual = "residual" if fit.clusters is None else "wild" if are_correlated else "case"
    kind = usual if kind is None else choose("bootstrap", kind, _BOOTSTRAPS)
    if kind == "case" and are_correlated:
        raise InputError(f'Rows with correlated errors cannot be resampled. Use kind="{usual}".')
    if kind in ("residual", "parametric") and fit.clusters is not None:
        raise InputError(
            f"A {kind} bootstrap draws each row's error by itself, so it cannot follow clusters. "
            f'Use kind="{usual}".'
        )
    return kind


def _sampler(fit: CurveFit, kind: str, run: Run) -> RowSampler:
    """Make a sampler: of new weights for "case", and otherwise of new errors around the mean."""
    x = fit.solution.x
    if kind != "parametric" and fit.has_known_scale and not (fit.df_resid and fit.rss):
        raise InputError('An exact fit leaves nothing to resample. Use kind="parametric".')
    mean = fit.linearized[0]

    def around_estimate(least: int) -> SquaresProblem:
        problem = fit.model.problem(least)
        data = problem.data
        data = data if kind == "case" else data._replace(y=stretched(mean, len(data.y)))
        return replace(problem, data=data, start=x, size=abs(x) + fit.standard_errors(fit.basis))

    problem, batched = map(around_estimate, (CURVE_CAPACITY, TIGHT_CAPACITY))
    apply = reweighted if kind == "case" else _perturbed
    capacity = len(batched.data.y)
    draws = _draws(fit, kind, run.seed)
    size, cost = bytes_of_fit(batched), batched.cost(apply)
    sampler = RowSampler(problem, batched, x, draws, run, capacity, size, apply=apply, cost=cost)
    if run.batch_size is None and is_cpu(run.mesh) and not sampler.plan.on_host:
        return replace(sampler, run=run._replace(batch_size=1))  # Else all wait for the slowest.
    return sampler


def _draws(fit: CurveFit, kind: str, seed: int) -> Draws:
    rows = fit.rows
    count = len(rows.y)
    present = np.flatnonzero(rows.weights)
    ones = np.ones(len(present))
    residuals = rows.whiten(rows.y - fit.linearized[0])[present]

    def normal(rng: np.random.Generator) -> PerRow:
        return np.bincount(present, rng.normal(0.0, fit.sigma, len(present)), count)

    match kind:
        case "residual":
            centred = _of_size(residuals - residuals.mean(), fit.sigma)
            return choice_draws(seed, centred, present, ones, count)
        case "wild":
            signs = np.array([-1.0, 1.0])
            clusters = None if fit.clusters is None else fit.clusters[present]
            errors = _of_size(residuals, fit.sigma)
            return choice_draws(seed, signs, present, errors, count, clusters)
        case "case":
            return resampled_cases(fit, seed, count)
    return seeded(normal, seed)


def _describe(fit: CurveFit, kind: str) -> Fingerprint:
    """Identify the bootstrap, for a checkpoint or for other processes."""
    rows, problem = fit.rows, fit.problem
    correlations = [] if rows.decorrelation is None else [rows.decorrelation]
    sigma_error = 1e-7 * fit.sigma + 1e-12 * np.abs(rows.whiten(rows.y)).max()

    def mean(x: Vector) -> PerRow:
        return problem.mean_and_slopes(x)[0][: len(rows.y)]

    return {
        **describe_scheme("a curve", kind),
        "the response": checksums([rows.y]),
        "the covariates": checksums(rows.columns[name] for name in fit.model.inputs),
        "the correlations": checksums(correlations, 1e-9),
        "the restrictions": settings(problem.lower, problem.upper),
        **describe_function("the curve", mean, fit),
        "the scale of the errors": Figures(fit.sigma, sigma_error),
        **describe_fit(fit),
    }


def curve_jackknife(fit: CurveFit, run: Run) -> Jackknifed:
    """Leave out each row or cluster. Correlated rows are no units, and get a Gauss-Newton step."""
    if fit.rows.decorrelation is None:
        return jackknife_coefficients(fit, partial(_sampler, fit, "case"), run)
    changes = deletions(fit, "expected").steps @ fit.basis.T
    if fit.clusters is None:
        return Jackknifed(fit.coefficients - changes, fit.rows.frequency)
    totals = np.transpose([np.bincount(fit.clusters, change) for change in changes.T])
    return Jackknifed(fit.coefficients - totals, np.ones(len(totals)))


def _perturbed(problem: SquaresProblem, errors: PerRow) -> tuple[SquaresProblem, bool]:
    return problem.perturbed(errors), True


def _of_size(values: PerRow, sigma: float) -> PerRow:
    """Scale residuals to the size of the errors, since minimising has made them smaller."""
    return values * sigma / (math.sqrt(np.mean(values**2)) or 1.0)
