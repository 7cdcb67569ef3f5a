"""Frequency weights equal repeated rows, and a test follows the dispersion and the covariance."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import capjax as cj


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(4)
    x, z = rng.normal(size=(2, 40))
    y = 1 + rng.negative_binomial(2, 2 / (2 + np.exp(1 + 0.4 * x)))
    return pd.DataFrame({"x": x, "z": z, "y": y, "n": rng.integers(0, 5, 40)})


def poisson(p, data):
    eta = p["a"] + p["b"] * data["x"]
    return data["y"] * eta - jnp.exp(eta)


def fit(family, data, weights=None):
    if family == "mle":
        return cj.mle(poisson, {"a": 0.0, "b": 0.0}, data, weights=weights)
    formula = "I(1 * (y > 3)) ~ x" if family == "binomial" else "y ~ x"
    link = "log" if family == "gamma" else None
    return cj.glm(formula, data, family, link, weights=weights, weight_type="frequency")


@pytest.mark.parametrize(
    "family", ["poisson", "binomial", "gaussian", "gamma", "negative_binomial", "ztpoisson", "mle"]
)
def test_frequency_weights_equal_repeated_rows(table, family):
    grouped = fit(family, table, "n")
    rows = fit(family, table.loc[table.index.repeat(table.n)])
    assert_allclose(grouped.tidy(), rows.tidy(), rtol=1e-6)
    for name in ("nobs", "df_resid", "llf", "aic", "bic"):
        assert getattr(grouped, name) == pytest.approx(getattr(rows, name))
    for kind in ("HC0", "HC1", "bhhh", *(["HC3"] * (family != "mle"))):
        assert_allclose(*(one.with_cov(kind).cov_params() for one in (grouped, rows)), rtol=1e-6)
    assert_allclose(*(one.bootstrap(5, seed=1).params for one in (grouped, rows)), rtol=1e-5)
    each_unit = rows.influence().dfbeta
    assert_allclose(grouped.influence().dfbeta.loc[each_unit.index], each_unit, rtol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "mle"])
def test_frequency_weights_must_be_whole(table, family):
    with pytest.raises(cj.InputError, match="must be whole numbers"):
        fit(family, table, table.n + 0.5)


def test_a_likelihood_ratio_says_that_it_ignores_a_robust_covariance(table):
    small, large = (cj.glm(formula, table) for formula in ("y ~ x", "y ~ x + z"))
    with pytest.warns(cj.DataWarning, match="ignores the HC1 covariance"):
        assert cj.lr_test(small, large.with_cov("HC1")) == cj.lr_test(small, large)
    robust = cj.estimate_popsize("y ~ x", table).with_cov("HC")
    assert robust.cov_kind == "HC0"
    for method in (robust.drop1, robust.profile):
        with pytest.warns(cj.DataWarning, match="ignores the HC0 covariance"):
            method()


def test_a_quasi_likelihood_is_not_tested_against_a_likelihood(table):
    with pytest.raises(cj.InputError, match="`scale` needs it in both fits"):
        cj.lr_test(cj.glm("y ~ x", table), cj.glm("y ~ x + z", table, scale="pearson"))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_quasi_family_is_pointed_to_the_scale(table, family):
    with pytest.raises(cj.InputError, match=f'family="{family}" and scale="pearson"'):
        cj.glm("y ~ x", table, f"quasi{family}")
