"""A further term of the objective needs no code but its own, on any route to a maximum."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import capjax as cj
from capjax.problems.design import DenseDesign
from capjax.problems.protocol import WarmStart
from capjax.problems.regression.data import GroupedData, pad
from capjax.problems.regression.likelihood import RegressionSpec, Term
from capjax.problems.regression.penalty import Jeffreys
from capjax.problems.regression.problem import RegressionProblem
from capjax.problems.solve import solve
from capjax.solvers.newton import QuadraticModel

RNG = np.random.default_rng(3)
X = np.linalg.qr(np.column_stack([np.ones(30), RNG.normal(size=(30, 2))]))[0] * 30**0.5
Y = 1.0 + RNG.poisson(1.0, 30)
CELLS = GroupedData(Y, np.ones(30), (DenseDesign(X.T),), (np.zeros(30),))


@dataclass(frozen=True)
class NormalPrior(Term):
    values: dict

    name = "normal"
    dynamic = ("values",)

    def evaluate(self, family, data, x):
        precision = self.values["precision"] * data.used
        return QuadraticModel(-precision @ x**2 / 2, -precision * x, jnp.diag(precision))


def problem_with(precision, *others):
    terms = NormalPrior({"precision": np.array(precision)}), *others
    spec = RegressionSpec(cj.get_family("ztgeom"), terms=terms)
    return RegressionProblem(spec, pad(CELLS, (32, [4])))


def log_posterior(x, precision):
    return scipy.stats.geom.logpmf(Y, scipy.special.expit(-X @ x)).sum() - precision * x @ x / 2


def information(x, weight):
    return (X.T * weight(scipy.special.expit(X @ x))) @ X


def maximum(function):
    options = {"xatol": 1e-9, "fatol": 1e-14, "initial_simplex": np.eye(4, 3)}
    return scipy.optimize.minimize(
        lambda x: -function(x), np.zeros(3), method="nelder-mead", options=options
    ).x


def compiled_fit(problem, start):
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, jax.jit(RegressionProblem.solve)(problem, start))


@pytest.mark.parametrize("precision", [5.0, 80.0])
def test_every_route_finds_the_posterior_mode(precision):
    problem = problem_with(precision)
    mode = maximum(lambda x: log_posterior(x, precision))
    curvature = information(mode, lambda p: Y * p * (1 - p)) + precision * np.eye(3)
    on_host = [solve(problem, [], method, cj.Control()) for method in ("newton", "marquardt")]
    for end in (*on_host, compiled_fit(problem, WarmStart(np.zeros(4)))):
        assert end.ended(cj.Status.CONVERGED)
        np.testing.assert_allclose(end.x[:3], mode, atol=1e-7)
        np.testing.assert_allclose(end.information[:3, :3], curvature, atol=1e-5)
        assert end.value == pytest.approx(log_posterior(mode, precision), abs=1e-10)

    assert problem.spec.has_cheap_gradients
    covariance = np.pad(np.linalg.inv(curvature), (0, 1))
    end = compiled_fit(problem, WarmStart(np.append(mode + 0.1, 0), covariance, np.array(1e-8)))
    assert end.ended(cj.Status.CONVERGED)
    np.testing.assert_allclose(end.x[:3], mode, atol=1e-7)


def test_a_penalty_steers_the_estimate_and_only_the_prior_is_reported():
    problem = problem_with(5.0, Jeffreys())

    def penalty(x):
        return np.linalg.slogdet(information(x, lambda p: p))[1] / 2

    mode = maximum(lambda x: log_posterior(x, 5.0) + penalty(x))
    for end in (problem.refit([]), compiled_fit(problem, WarmStart(np.zeros(4)))):
        np.testing.assert_allclose(end.x[:3], mode, atol=1e-7)
        assert end.value == pytest.approx(log_posterior(mode, 5.0), abs=1e-6)
        assert end.penalty == pytest.approx(penalty(mode), abs=1e-6)
    assert not problem.spec.has_cheap_gradients
    assert problem.spec.unpenalised() == replace(problem.spec, terms=problem.spec.terms[:1])
