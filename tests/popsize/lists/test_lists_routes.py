"""The host and the compiled loop give the same answers, and a small job compiles little."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import compilations, on_both_routes, table_of

import capjax as cj
from capjax.inference.result import fit_of
from capjax.popsize.empirical import masses
from capjax.popsize.lists.profile import _Empirical
from capjax.runtime.planner import PLANNER

pytestmark = pytest.mark.filterwarnings("ignore::capjax.errors.CapjaxWarning")

LISTS = ["clinic", "police", "shelter", "hotline"]
PEOPLE = cj.datasets.overlapping_lists()
PEOPLE = PEOPLE.assign(age=(PEOPLE["age"] + np.random.default_rng(0).random(len(PEOPLE))) / 40)


def by_age(params, history, row):
    logit = params["a"] + params["b"] * row["age"]
    return jnp.sum(history * logit - jax.nn.softplus(logit))


def behaviour(params, history, row):
    p = jnp.where(jnp.cumsum(history) > history, params["again"], params["first"])
    return jnp.sum(history * jnp.log(p) + (1 - history) * jnp.log1p(-p))


def of_counts(model, counts, **options):
    return cj.estimate_from_lists(model, table_of(counts), list("ABC"), weights="n", **options)


def of_ages(model, count):
    options = {} if isinstance(model, str) else {"start": {"a": 0.0, "b": 0.0}}
    return cj.estimate_from_lists(model, PEOPLE.iloc[:count], LISTS, **options)


def assert_same_replicates(fit, count, verdicts):
    host, compiled = on_both_routes(lambda: fit.bootstrap(count, kind="semiparametric", seed=1))
    assert set(host.verdicts) >= verdicts
    assert host.verdicts.tolist() == compiled.verdicts.tolist()
    assert_allclose(host.replicates, compiled.replicates, rtol=1e-7)
    return host, compiled


@pytest.mark.parametrize(
    ("formula", "counts", "verdicts"),
    [
        ("~ . + A:B", [40, 30, 12, 25, 9, 7, 3], {"finite"}),
        ("~ .", [9, 7, 1, 6, 0, 1, 0], {"finite", "infinite"}),
        (
            "~ . + A:B + B:C",
            [1, 9, 3, 2, 1, 4, 2],
            {"finite", "infinite", "none_unseen", "unidentified"},
        ),
    ],
)
def test_routes_agree_in_full_and_sparse_tables(formula, counts, verdicts):
    host, compiled = assert_same_replicates(of_counts(formula, counts), 300, verdicts)
    assert_allclose(host.params, compiled.params, atol=1e-7)


def test_routes_agree_where_a_coefficient_is_on_its_bound():
    fit = of_counts("~ .", [40, 30, 12, 25, 9, 7, 3], heterogeneity="chao")
    host, compiled = assert_same_replicates(fit, 200, {"finite"})
    assert 0.1 < (host.params.iloc[:, -1] == 0).mean() < 0.9
    assert_allclose(host.params, compiled.params, atol=1e-7)


def test_routes_agree_with_a_covariate():
    assert_same_replicates(of_ages("~ . + n_lists:age", 99), 20, {"finite"})


def test_routes_agree_at_the_boundaries_of_a_function():
    start = {"first": 0.4, "again": 0.4}
    fit = of_counts(
        behaviour, [12, 9, 1, 7, 0, 0, 0], start=start, bounds=dict.fromkeys(start, (0, 1))
    )
    host, _ = assert_same_replicates(fit, 100, {"finite", "infinite"})
    assert (host.params["again"] == 0).any()


def test_routes_agree_in_a_simulation():
    fit = of_counts("~ .", [9, 7, 1, 6, 1, 1, 0])
    host, compiled = on_both_routes(lambda: cj.coverage(fit, 60, seed=1).samples)
    assert np.isinf(host["estimate"]).any()
    pd.testing.assert_frame_equal(host, compiled, rtol=1e-6)


def test_routes_agree_in_the_fit_and_the_profile_of_a_function():
    host, compiled = on_both_routes(lambda: of_ages(by_age, 99).popsize.interval("profile"))
    assert_allclose(host, compiled, rtol=1e-7)


def sitting(fit):
    str(fit.summary())
    fit.popsize.interval("profile")
    fit.bootstrap(20, seed=1).interval("bca")
    cj.coverage(fit, 5, seed=1)


def test_a_log_linear_model_compiles_nothing():
    with compilations() as names, PLANNER.forcing("host"):
        sitting(of_ages("~ . + n_lists:age + clinic:sex", 83))
        of_counts("~ .", [40, 30, 12, 25, 9, 7, 3], heterogeneity="chao").conf_int("profile")
    assert names == []


def test_a_function_compiles_nothing_for_a_row_fewer():
    with PLANNER.forcing("host"):
        sitting(of_ages(by_age, 99))
        with compilations() as names:
            sitting(of_ages(by_age, 98))
            of_ages(by_age, 70).popsize.interval("profile")
    assert names == []


def test_a_sandwich_compiles_nothing_for_a_row_fewer():
    assert of_ages("~ . + n_lists:age", 99).with_cov("sandwich").popsize.se > 0
    with compilations() as names:
        assert of_ages("~ . + n_lists:age", 98).with_cov("sandwich").popsize.se > 0
    assert names == []


@pytest.mark.parametrize("model", ["~ . + n_lists:age", by_age])
def test_the_derivatives_of_a_profile_are_those_of_autodiff(model):
    fit = fit_of(of_ages(model, 99))
    problem, unseen, dim = fit.problem, np.array(70.0), len(fit.solution.x)
    sample, weight = problem.sample, problem.weight
    rng = np.random.default_rng(1)
    x, basis = fit.solution.x + 0.1 * rng.normal(size=dim), rng.normal(size=(dim, dim - 1))

    def saddle(point):
        terms = problem.terms(x + basis @ point[1:], jax.tree.map(jnp.asarray, sample))
        odds = jnp.exp(terms.log_odds)[sample.pattern]
        term = unseen * point[0] - weight @ jnp.log1p(-jnp.expm1(-point[0]) * odds)
        return weight @ terms.given_seen(sample.pattern) + term

    log_odds = problem.terms(x, sample).log_odds[sample.pattern]
    point = np.append(masses(weight, log_odds, unseen).tilt, np.zeros(dim - 1))
    with jax.enable_x64(True):
        both = jax.jit(lambda z: (*jax.value_and_grad(saddle)(z), jax.hessian(saddle)(z)))
        value, gradient, hessian = map(np.asarray, both(point))
    found = _Empirical(problem.terms, sample, weight, unseen).along(x, basis)
    assert_allclose(found.value, value, rtol=1e-12)
    assert_allclose(found.gradient, gradient[1:], rtol=1e-9)
    schur = hessian[1:, 1:] - np.outer(hessian[0, 1:], hessian[0, 1:]) / hessian[0, 0]
    assert_allclose(found.information, -schur, rtol=1e-9)
