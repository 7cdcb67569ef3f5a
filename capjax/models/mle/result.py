"""The result of `mle`: scores, profile likelihoods and the case bootstrap."""

import math
from dataclasses import replace
from functools import partial

import jax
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
from capjax.inference.bootstrap.jackknife import jackknife_coefficients
from capjax.inference.bootstrap.result import CoefficientBootstrap, bootstrap_coefficients
from capjax.inference.influence import Influence, influence
from capjax.inference.result import LikelihoodResult
from capjax.models.mle.maximum import FunctionFit, FunctionResult
from capjax.resampling.draws import case_draws
from capjax.resampling.jackknife import Jackknife
from capjax.resampling.rows import RowSampler
from capjax.resampling.runs.checkpoints import Folder
from capjax.resampling.runs.fingerprint import Fingerprint, checksums
from capjax.resampling.runs.request import collective
from capjax.resampling.runs.run import Run
from capjax.runtime.devices import Devices
from capjax.solvers.external.driver import take_rows
from capjax.solvers.status import Status
from capjax.tolerances import SAME_VALUE


class MLEResult(FunctionResult, LikelihoodResult[FunctionFit]):
    """A maximum-likelihood fit. `params`, `bse` and `gradient` have the structure of `start`."""

    @property
    def nobs(self) -> float:
        """The number of rows, or the sum of their weights; NaN for a sum without data."""
        return round(super().nobs) or math.nan

    @property
    def df_resid(self) -> float:
        """`nobs` less the free parameters."""
        return self.nobs - self.n_free

    @property
    def scores(self) -> pd.DataFrame:
        """The gradient at the estimate of the log-likelihood of one unit in each row."""
        fit = self._current()
        rows = fit.problem.rows(fit.solution.x, fit.coordinates.matrix, "observed")
        gradients = rows.jacobian[0].toarray()
        return pd.DataFrame(gradients.T, index=fit.rows.index, columns=fit.coordinates.index)

    def influence(self) -> Influence:
        """For a row's score s and the covariance V, `dfbeta` is Vs and Cook's distance s'Vs / k."""
        return influence(self._current())

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        kind: str = "case",
        seed: int | None = None,
        batch_size: int | None = None,
        devices: Devices = None,
        progress: bool | None = None,
        checkpoint: Folder = None,
    ) -> CoefficientBootstrap:
        """Resample the rows and refit, in `vmap`-ed batches and under the same restrictions.

        Args:
            replicates: How many resamples.
            kind: "case": n rows drawn with replacement (Efron, 1979).
            seed: Replicate i depends only on this and on i. None draws one, kept as `seed`.
            batch_size: Replicates in one `vmap`. None suits the device.
            devices: "all", a number of them, or a list. None uses the first.
            progress: Whether to show a bar. None shows one in a terminal or a notebook.
            checkpoint: A folder that keeps finished replicates, for a later call to go on from.
        """
        with collective(replicates, seed, batch_size, devices, progress, checkpoint) as request:
            choose("bootstrap", kind, ("case", "nonparametric"))
            fit = self._current()
            fit.require("cannot be bootstrapped", [Status.CONVERGED])
            if not fit.problem.per_row:
                _require_exchangeable(fit)
            run = request.start(partial(_describe, fit))
            return bootstrap_coefficients(fit, _case_sampler(fit, run), partial(_jackknife, fit))

    def _title(self) -> str:
        return "Maximum likelihood"

    def _facts(self) -> dict[str, object]:
        rows = {"Observations": f"{self.nobs:,}"} if self._fit.problem.n_rows else {}
        free = {"Free parameters": self.n_free}
        return {**rows, **free, **super()._facts(), **self._restriction_facts()}


def _describe(fit: FunctionFit) -> Fingerprint:
    """Each row gets a weight of its own, since the function may hold rows that `data` lacks."""
    problem = fit.problem
    weights = fit.rows.frequency * np.linspace(1, 2, problem.n_rows)
    smooth = (problem.reweighted(weights) if problem.per_row else problem).smooth
    return {
        **describe_scheme("a likelihood", "case"),
        "the data": checksums(jax.tree.leaves(problem.data)),
        "the restrictions": settings(*jax.tree.leaves(problem.feasible)),
        **describe_function("the log-likelihood", lambda x: smooth.value(smooth.inset(x)), fit),
        **describe_fit(fit),
    }


def _case_sampler(fit: FunctionFit, run: Run) -> RowSampler:
    problem, x = fit.problem, fit.solution.x
    count = problem.n_rows
    draw = case_draws(run.seed, fit.rows.frequency, np.arange(count), np.ones(count), count)
    bytes_each = 32 * count * (len(x) + 1)
    return RowSampler(problem, problem.about(x), x, draw, run, count, bytes_each)


def _jackknife(fit: FunctionFit, run: Run) -> Jackknifed:
    """A function that gives a sum must be handed shorter data."""
    if not fit.problem.per_row:
        count = Jackknife.of(fit.rows.frequency).left_out.shape[1]
        fit = replace(fit, problem=replace(fit.problem, n_left_out=count))
    return jackknife_coefficients(fit, partial(_case_sampler, fit), run)


def _require_exchangeable(fit: FunctionFit) -> None:
    """A sum can be resampled only if all its rows are in the data, in no special order."""
    problem = fit.problem
    x = problem.smooth.inset(fit.solution.x)
    order = np.random.default_rng(0).permutation(problem.n_rows)
    shuffled, repeated = (
        replace(problem, data=take_rows(problem.data, problem.n_rows, rows)).smooth.value(x)
        for rows in (order, order // 2)
    )
    if (
        not np.isclose(shuffled, fit.solution.value, 100 * SAME_VALUE)
        or repeated == fit.solution.value
    ):
        raise InputError(
            "This log-likelihood cannot be resampled by rows. Return one value for each row, or "
            "pass every array that has rows in `data`."
        )
