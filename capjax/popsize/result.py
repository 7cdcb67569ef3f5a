"""The result of `estimate_popsize`."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from capjax.families.family import Family
from capjax.families.moments import Moments, moments_and_slopes, unit_log_likelihood
from capjax.inference.regression import RegressionResult
from capjax.inference.summary import Table, amount, span
from capjax.popsize import prediction, strata
from capjax.popsize.diagnostics import frequencies, influence, plotting, residuals, terms
from capjax.popsize.messages import explain
from capjax.popsize.odds import diverges, is_flat, probe, undetermined
from capjax.popsize.profile.interval import profile, profile_of
from capjax.popsize.simulation import counts as simulation
from capjax.popsize.size import PopulationSize
from capjax.problems.regression.data import GroupedData
from capjax.problems.regression.diagnosis import drifts
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import Fitted
from capjax.problems.regression.saturated import saturated
from capjax.runtime.devices import Devices
from capjax.runtime.rowwise import rowwise
from capjax.solvers.status import Status
from capjax.tables.matrices import ModelMatrices

if TYPE_CHECKING:
    from capjax.popsize.bootstrap.result import PopsizeBootstrap


def _limiting_odds(family: Family, cells: GroupedData, fit: Fitted) -> tuple[np.ndarray, Any]:
    """Each cell's odds in the limit that the fit was heading for, and their slopes."""
    here, beyond, slopes = probe(family, cells, fit)
    odds = np.where(undetermined(fit.status, here, beyond), np.nan, here)
    odds = np.where(diverges(fit.status, here, beyond), np.inf, odds)
    return odds if np.isfinite(fit.value) else np.full_like(odds, np.nan), slopes


class PopsizeResult(RegressionResult):
    """A fitted capture-recapture model. `popsize` holds the estimate of N."""

    def __init__(
        self, spec: RegressionSpec, layout: ModelMatrices, fit: Fitted, *, prior: bool
    ) -> None:
        family, cells, weights = spec.family, layout.cells, layout.sample.weights
        odds, slopes = _limiting_odds(family, cells, fit)
        present = cells.weight > 0
        self._odds = odds
        """For each cell, the unseen units behind one observed unit."""
        self._odds_slopes = slopes
        self._prior = prior

        found = drifts(family, layout, fit)
        infinite = bool(np.isinf(odds[present]).any())
        if is_flat(fit.status) and (found or infinite):
            fit = fit._replace(status=np.int32(Status.BOUNDARY.code))
        units = (weights > 0).astype(float) if prior else weights
        super().__init__(
            spec, layout, fit, units, message=explain(family, layout, fit, found, infinite)
        )

    @property
    def popsize(self) -> PopulationSize:
        """The estimate of N, with its standard error and intervals."""
        size = self._size_of(self._layout.cells, self._odds, self._odds_slopes, self.nobs)
        return replace(size, _profile=partial(profile_of, self))

    @cached_property
    def deviance(self) -> float:
        """Twice the distance of the log-likelihood from the best that each count could have."""
        cells = self._layout.cells
        inside = self.family.fit_window.holds(cells.y) & (cells.weight > 0)
        best = cells.weight[inside] @ saturated(self.family, cells.y[inside])
        return max(2 * (float(best) - self.llf), 0.0)

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom: units times parameters, less the coefficients."""
        return round(self.nobs) * len(self.family.parameters) - self.n_free

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        kind: str = "parametric",
        seed: int | None = None,
        batch_size: int | None = None,
        devices: Devices = None,
        progress: bool | None = None,
    ) -> "PopsizeBootstrap":
        """Refit many resamples, in compiled batches. Ctrl-C keeps the replicates that finished.

        Args:
            replicates: How many, up to ten million.
            kind: "parametric" simulates a population of N from the fit. "semiparametric" draws
                how many units are seen, and then resamples observed units; it suits `zot*` and the
                two-point families, whose models ignore some counts. "nonparametric" resamples
                exactly n units, and so leaves out the variation in n.
            seed: Replicate i depends only on the seed and i. None picks one and records it.
            batch_size: Replicates in one `vmap` on one device. None suits the device.
            devices: "all", a number, or a list from `jax.devices()`. Under `jax.distributed`,
                every process makes the same call and gets the whole result.
            progress: Whether to show a bar. None shows one in terminals and notebooks.
        """
        from capjax.popsize.bootstrap.run import bootstrap

        return bootstrap(self, replicates, kind, seed, batch_size, devices, progress)

    # Each of these is a function of the fit, documented where it is defined.
    strata = strata.strata
    popsize_for = prediction.popsize_for
    predict = prediction.predict
    simulate = simulation.simulate
    marginal_frequencies = frequencies.marginal_frequencies
    goodness_of_fit = frequencies.goodness_of_fit
    working_weights = property(residuals.working_weights)
    scores = property(residuals.scores)
    residuals = residuals.residuals
    influence = influence.influence
    profile = profile
    drop1 = terms.drop1
    plot = plotting.plot

    @cached_property
    def _moments(self) -> tuple[Moments, list[Moments]]:
        """Each cell's moments, and their slopes in each linear predictor."""
        cells = self._layout.cells
        return rowwise(moments_and_slopes, self.family, cells.y, cells.predictors(self._fit.x))

    @cached_property
    def _unit_log_likelihoods(self) -> np.ndarray:
        return self._in_likelihood(unit_log_likelihood)

    def _odds_of(self, cells: GroupedData) -> tuple[np.ndarray, Any]:
        """The odds of other cells, and their slopes. The fit's own cells decide its limit."""
        own, guests = self._layout.cells, cells._replace(weight=np.zeros(len(cells.y)))
        both = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), own, guests)
        found = _limiting_odds(self.family, both, self._fit)
        return jax.tree.map(lambda values: values[len(own.y) :], found)

    def _size_of(
        self, cells: GroupedData, odds: np.ndarray, slopes: Any, n: float
    ) -> PopulationSize:
        """The population that weighted cells stand for, given their odds and the odds' slopes."""
        present, n_observed = cells.weight > 0, round(n)
        odds = np.where(present, odds, 0.0)
        estimate = math.inf if np.isinf(odds).any() else float(cells.weight @ (1 + odds))
        if not math.isfinite(estimate):
            return PopulationSize(estimate, estimate, n_observed)
        gradient = self._size_gradient(cells, slopes)
        variance = gradient @ self._covariance() @ gradient + cells.weight @ (odds * (1 + odds))
        return PopulationSize(estimate, math.sqrt(variance), n_observed)

    @staticmethod
    def _size_gradient(cells: GroupedData, slopes: Any) -> np.ndarray:
        pairs = zip(cells.designs, slopes, strict=True)
        return np.concatenate(
            [d @ (cells.weight * np.where(cells.weight > 0, s, 0.0)) for d, s in pairs]
        )

    def _title(self) -> str:
        return f"Population size by {self.family.name}"

    def _facts(self) -> dict[str, object]:
        facts = self._model_facts()
        sample = self._layout.sample
        if (sample.weights != 1).any():
            kind = "prior" if self._prior else "frequency"
            facts["Weights"] = f"{sample.weight_column or 'an array'} ({kind})"
        if self._spec.penalty is not None:
            facts["Penalty"] = "Jeffreys"
        deviance = f"{amount(self.deviance)} on {self.df_resid:,} degrees of freedom"
        return {**facts, **super()._facts(), "Deviance": deviance}

    def _tables(self, level: float) -> list[Table]:
        size, percent = self.popsize, f"{100 * level:.4g}%"
        low, high = size.observed_share_interval(level=level)
        facts = {
            "Observed units": f"{size.n_observed:,}",
            "Estimate of N": amount(size.estimate),
            "Standard error": amount(size.se),
            f"{percent} log-normal interval": span(size.interval("lognormal", level)),
            f"{percent} normal interval": span(size.interval("normal", level)),
        }
        if math.isfinite(size.estimate):
            facts["Observed share"] = f"{size.observed_share:.1%} ({low:.1%} to {high:.1%})"
        return [Table.of_facts("Population", facts)]

    def _statistics(self) -> dict[str, object]:
        size = self.popsize
        return {
            "family": self.family.name,
            "estimate": size.estimate,
            "se": size.se,
            "n_observed": size.n_observed,
            **super()._statistics(),
            "deviance": self.deviance,
            "df_resid": self.df_resid,
        }

    def __repr__(self) -> str:
        size = self.popsize
        return (
            f"<{self._title()}: N = {amount(size.estimate)}, se {amount(size.se)}, {self.status}>"
        )
