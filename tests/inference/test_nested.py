"""Likelihood-ratio and Wald tests, and the drop-one-term table."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import fit_table

import capjax as cj

PEOPLE = cj.datasets.register(1500)


def model(terms, data=PEOPLE, **options):
    return cj.estimate_popsize(f"contacts ~ {terms}", data, **options)


@pytest.fixture(scope="module")
def large():
    return model("sex + age + region")


def test_likelihood_ratio(large):
    small = model("sex + age")
    statistic = 2 * (large.llf - small.llf)
    assert cj.lr_test(small, large) == pytest.approx((statistic, 2, stats.chi2.sf(statistic, 2)))
    assert cj.lr_test(large, small) == cj.lr_test(small, large)
    assert "on 2 df" in repr(cj.lr_test(large, small))


def test_a_null_on_the_boundary_halves_the_p_value():
    small, large = (fit_table([100, 45, 20, 8, 3], name) for name in ("ztpoisson", "ztnegbin"))
    halved = cj.lr_test(small, large).p_value / 2
    assert cj.lr_test(small, large, boundary=True).p_value == pytest.approx(halved)
    with pytest.raises(cj.InputError, match="one family and link"):
        cj.wald_test(small, large)
    with pytest.warns(cj.BoundaryWarning):
        edge = fit_table([50, 30, 5], "ztnegbin")
    assert cj.lr_test(fit_table([50, 30, 5]), edge, boundary=True) == (0, 1, 1)
    with pytest.raises(cj.InputError, match="has no standard error"):
        cj.wald_test(edge, ("alpha", "Intercept"))


def test_ways_to_state_a_wald_hypothesis_agree(large):
    large = large.with_cov("HC1")
    b, v = large.params.to_numpy()[3:], large.cov_params().to_numpy()[3:, 3:]
    statistic = b @ np.linalg.solve(v, b)
    for hypothesis in (
        model("sex + scale(age)"),
        "region",
        ("lam", "region"),
        ["region[T.north]", "region[T.west]", "region"],
        {"region": 0},
        np.eye(5)[3:],
    ):
        expected = statistic, 2, stats.chi2.sf(statistic, 2)
        assert cj.wald_test(large, hypothesis) == pytest.approx(expected)


def test_wald_with_a_value_or_an_offset(large):
    z = (large.params["lam"]["age"] + 0.02) / large.bse["lam"]["age"]
    fixed = model("sex + region", offset=-0.02 * PEOPLE["age"])
    assert cj.wald_test(large, "age", value=-0.02).statistic == pytest.approx(z**2)
    assert cj.wald_test(fixed, large).statistic == pytest.approx(z**2)


def test_glm_and_mle():
    def loglik(params, data):
        eta = params["a"] + params["b"] * (data["age"] - 40)
        return data["contacts"] * eta - jnp.exp(eta)

    data = PEOPLE[["contacts", "age"]]
    glms = [cj.glm(f"contacts ~ {terms}", data, family="poisson") for terms in ("1", "age")]
    mles = [cj.mle(loglik, {"a": 0.0, "b": 0.0}, data, fixed=names) for names in (["b"], [])]
    assert cj.lr_test(*mles) == pytest.approx(cj.lr_test(*glms), rel=1e-5)
    assert cj.wald_test(*mles) == pytest.approx(cj.wald_test(*glms), rel=1e-5)
    assert cj.wald_test(mles[1], "b") == pytest.approx(cj.wald_test(glms[1], "age"), rel=1e-5)
    assert cj.wald_test(*glms).p_value == pytest.approx(glms[1].tidy()["p_value"].iloc[1])
    with pytest.raises(cj.InputError, match="what the fit holds fixed"):
        cj.wald_test(mles[0], "b", value=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: cj.lr_test(fit, fit), "Both fits have 5"),
        (lambda fit: cj.lr_test(fit, model("log(age)")), "not within the larger's"),
        (lambda fit: cj.lr_test(fit, model("sex", PEOPLE[1:])), "of different data"),
        (lambda fit: cj.lr_test(fit, model("1", family="zotpoisson")), "cannot be compared"),
        (lambda fit: cj.lr_test(fit, model("1", penalty="jeffreys")), "A penalised fit"),
        (lambda fit: cj.lr_test(fit, "sex"), "not str"),
        (lambda fit: cj.wald_test(fit, "regoin"), "Did you mean 'region'"),
        (lambda fit: cj.wald_test(fit, [1, 0]), "with 5 columns"),
        (lambda fit: cj.wald_test(fit, ["age", "age"], value=[0, 1]), "contradict"),
    ],
)
def test_bad_tests(large, call, message):
    with pytest.raises(cj.InputError, match=message):
        call(large)


def test_a_larger_model_that_fits_worse_is_not_nested():
    small = model("region", family="ztnegbin")
    large = model("C(noise)", PEOPLE.assign(noise=PEOPLE.index % 5))
    with pytest.raises(cj.InputError, match="has the lower log-likelihood"):
        cj.lr_test(small, large)


def test_aliased_coefficients_cannot_be_tested():
    with pytest.warns(cj.DataWarning):
        fit = model("age + I(2 * age)")
    with pytest.raises(cj.InputError, match="aliased columns"):
        cj.wald_test(fit, "age")


def test_drop1_refits_each_term_that_no_interaction_holds():
    options = {"offset": PEOPLE["age"] / 100, "weights": 1 + PEOPLE.index % 2}
    fit = model("sex * age + region", **options)
    table = fit.drop1()
    assert table.loc["lam"].index.tolist() == ["region", "sex:age"]
    for term, rest in (("region", "sex * age"), ("sex:age", "sex + age + region")):
        refit, row = model(rest, **options), table.loc["lam", term]
        expected = [*cj.lr_test(fit, refit), refit.aic, refit.popsize.estimate]
        assert row[["statistic", "df", "p_value", "aic", "estimate"]].tolist() == pytest.approx(
            expected
        )
    assert table["llf"].iloc[0] == pytest.approx(fit.llf)


def test_drop1_keeps_the_penalty():
    data = {"contacts": [1, 1, 1, 1, 1, 2, 3, 1, 2], "g": list("AAAABBBBB")}
    table = model("g", data, penalty="jeffreys").drop1()
    expected = model("1", data, penalty="jeffreys").popsize.estimate
    assert table.loc[("lam", "g"), "estimate"] == pytest.approx(expected)


@pytest.mark.parametrize("entry", [cj.estimate_popsize, cj.glm])
def test_an_unfinished_fit_has_no_profile(entry):
    with pytest.warns(cj.ConvergenceWarning):
        fit = entry("y ~ 1", {"y": [1] * 50 + [9]}, start=[3.0], control=cj.Control(max_iter=1))
    with pytest.raises(cj.InputError, match="status max_iter has no profile"):
        fit.conf_int("profile")


def test_a_wald_test_of_nested_curves_counts_every_added_parameter():
    rng = np.random.default_rng(0)
    data = dict(zip("xzy", rng.normal(size=(3, 40)), strict=True))
    small = cj.nls("y ~ a + 0 * x", data, {"a": 1.0})
    large = cj.nls("y ~ a + b * x + c * z", data, {"a": 1.0, "b": 0.1, "c": 0.1})
    test, right = cj.wald_test(small, large), small.f_test(large)
    assert test == pytest.approx((2 * right.statistic, 2, right.p_value))


@pytest.mark.parametrize("terms", ["age", "age + sex"])
def test_a_wald_test_does_not_leave_out_a_restriction_on_theta(terms):
    small = cj.glm("I(contacts ** 2) ~ age", PEOPLE, "negative_binomial", theta=2.0)
    large = cj.glm(f"I(contacts ** 2) ~ {terms}", PEOPLE, "negative_binomial")
    assert cj.lr_test(small, large).df == len(terms.split("+"))
    with pytest.raises(cj.InputError, match=r"such as theta.*Use cj\.lr_test"):
        cj.wald_test(small, large)


def test_a_probability_is_not_compared_with_a_density():
    data = dict(zip("xzy", np.random.default_rng(0).poisson(4, (3, 40)), strict=True))
    curve = cj.nls("y ~ a + b * x + c * z", data, {"a": 1.0, "b": 0.1, "c": 0.1})
    with pytest.raises(cj.InputError, match="y >= 0 and the other to a continuous response"):
        cj.lr_test(cj.glm("y ~ 1", data), curve)
    small, large = (cj.glm(formula, data, "gaussian") for formula in ("y ~ 1", "y ~ x + z"))
    assert cj.lr_test(small, curve) == pytest.approx(cj.lr_test(small, large))


def test_likelihoods_of_data_that_differ_are_compared_with_a_warning():
    def loglik(p, data):
        return -((data["y"] - p) ** 2)

    y = np.arange(5.0)
    small = cj.mle(loglik, 0.0, {"y": y + 1}, fixed=[0])
    with pytest.warns(cj.DataWarning, match="differ in 'y'"):
        cj.lr_test(small, cj.mle(loglik, 0.0, {"y": y}))


def test_a_saturated_model_has_no_interval_of_either_kind():
    with pytest.warns(cj.DataWarning, match="saturated"):
        fit = cj.glm("y ~ x", {"x": [0, 1], "y": [1.0, 3.0]}, "gaussian")
    for kind in ("wald", "profile"):
        assert fit.conf_int(kind).isna().all(axis=None)
