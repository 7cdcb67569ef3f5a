"""What weights, a dispersion and a robust covariance rule out, and what is said of it."""

import numpy as np
import pandas as pd
import pytest

import capjax as cj


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(4)
    x, z = rng.normal(size=(2, 40))
    y = 1 + rng.negative_binomial(2, 2 / (2 + np.exp(1 + 0.4 * x)))
    return pd.DataFrame({"x": x, "z": z, "y": y, "n": rng.integers(0, 5, 40)})


@pytest.mark.parametrize("family", ["gaussian", "poisson", "ztpoisson"])
def test_a_row_of_weight_zero_does_not_hide_an_equal_row(family):
    data = pd.DataFrame({"g": list("aaabbb"), "y": [1, 2, 3, 5, 5, 5], "w": [1, 1, 1, 0, 2, 1]})
    whole, part = (cj.glm("y ~ g", d, family, weights="w") for d in (data, data[data.w > 0]))
    assert whole.rank == 2
    assert whole.tidy().to_numpy() == pytest.approx(part.tidy().to_numpy())


def test_frequency_weights_must_be_whole(table):
    with pytest.raises(cj.InputError, match="must be whole numbers"):
        cj.glm("y ~ x", table, weights=table.n + 0.5, weight_type="frequency")
    with pytest.raises(cj.InputError, match="must be whole numbers"):
        cj.mle(lambda m, data: -((data["y"] - m) ** 2), 0.0, table, weights=table.n + 0.5)


def test_a_likelihood_ratio_says_that_it_ignores_a_robust_covariance(table):
    small, large = (cj.glm(formula, table) for formula in ("y ~ x", "y ~ x + z"))
    with pytest.warns(cj.DataWarning, match="ignores the HC1 covariance"):
        assert cj.lr_test(small, large.with_cov("HC1")) == cj.lr_test(small, large)
    robust = cj.estimate_popsize("y ~ x", table).with_cov("HC")
    assert robust.cov_kind == "HC0"
    for method in (robust.drop1, robust.profile):
        with pytest.warns(cj.DataWarning, match="ignores the HC0 covariance"):
            method()


@pytest.mark.parametrize("kind", ["HAC", "HC6"])
def test_every_covariance_that_is_as_near_is_suggested(table, kind):
    with pytest.raises(cj.InputError, match="Did you mean 'HC0' or 'HC1' or"):
        cj.glm("y ~ x", table).with_cov(kind)


def test_a_quasi_likelihood_is_not_tested_against_a_likelihood(table):
    with pytest.raises(cj.InputError, match="`scale` needs it in both fits"):
        cj.lr_test(cj.glm("y ~ x", table), cj.glm("y ~ x + z", table, scale="pearson"))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_quasi_family_is_pointed_to_the_scale(table, family):
    with pytest.raises(cj.InputError, match=f'family="{family}" and scale="pearson"'):
        cj.glm("y ~ x", table, f"quasi{family}")
