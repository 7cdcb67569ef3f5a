"""Resampling schemes for a nonlinear regression."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from capjax.errors import InputError
from capjax.inference.bootstrap.bca import Jackknifed
from capjax.inference.bootstrap.fingerprints import (
    describe_fit,
    describe_function,
    describe_scheme,
    settings,
)
from capjax.inference.bootstrap.jackknife import jackknife_coefficients
from capjax.inference.influence import deletions
from capjax.models.nls.fit import CurveFit
from capjax.models.nls.observations import SHARED_CAPACITY, TIGHT_CAPACITY, stretched
from capjax.models.nls.search import working_bytes
from capjax.problems.squares.problem import SquaresProblem
from capjax.resampling.draws import Draws, case_draws, choice_draws, seeded
from capjax.resampling.rows import RowSampler, reweighted
from capjax.resampling.runs.fingerprint import Figures, Fingerprint, checksums
from capjax.resampling.runs.run import Run
from capjax.runtime.devices import is_cpu
from capjax.typing import PerRow, Vector

KINDS = ("residual", "parametric", "wild", "case")


def curve_sampler(fit: CurveFit, kind: str, run: Run) -> RowSampler:
    """A case resample has new weights. The others add new whitened errors to the fitted mean."""
    rows, x = fit.rows, fit.solution.x
    if kind == "case" and rows.decorrelation is not None:
        raise InputError('Rows with correlated errors cannot be resampled. Use kind="residual".')
    if kind != "parametric" and fit.has_known_scale and not (fit.df_resid and fit.rss):
        raise InputError('An exact fit leaves nothing to resample. Use kind="parametric".')
    mean = fit.linearized[0]

    def around_estimate(least: int) -> SquaresProblem:
        problem = fit.model.problem(least)
        data = problem.data
        data = data if kind == "case" else data._replace(y=stretched(mean, len(data.y)))
        return replace(problem, data=data, start=x, size=abs(x) + fit.standard_errors(fit.basis))

    if run.batch_size is None and is_cpu(run.mesh):
        run = run._replace(batch_size=1)  # A batch would wait for its slowest fit.
    problem, batched = map(around_estimate, (SHARED_CAPACITY, TIGHT_CAPACITY))
    apply = reweighted if kind == "case" else _perturbed
    capacity = len(batched.data.y)
    draws = _draws(fit, kind, run.seed)
    return RowSampler(
        problem, batched, x, draws, run, capacity, working_bytes(batched), apply=apply
    )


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
            return choice_draws(seed, signs, present, _of_size(residuals, fit.sigma), count)
        case "case":
            return case_draws(seed, ones, present, rows.weights[present], count)
    return seeded(normal, seed)


def describe_curve(fit: CurveFit, kind: str) -> Fingerprint:
    """What identifies its bootstrap."""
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
    """Correlated rows are no units, so each whitened one is left out by a Gauss-Newton step."""
    if fit.rows.decorrelation is None:
        return jackknife_coefficients(fit, partial(curve_sampler, fit, "case"), run)
    changes = deletions(fit, "expected").steps @ fit.basis.T
    return Jackknifed(fit.coefficients - changes, fit.rows.frequency)


def _perturbed(problem: SquaresProblem, errors: PerRow) -> tuple[SquaresProblem, bool]:
    return problem.perturbed(errors), True


def _of_size(values: PerRow, sigma: float) -> PerRow:
    """Residuals are smaller than errors, having been minimised; this gives them that size."""
    return values * sigma / (math.sqrt(np.mean(values**2)) or 1.0)
