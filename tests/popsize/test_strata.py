"""Strata, with analytic and with bootstrap intervals."""

import numpy as np
import pandas as pd
import pytest

import capjax as cj


@pytest.fixture(scope="module")
def people():
    return cj.datasets.register()


@pytest.fixture(scope="module")
def fit(people):
    return cj.estimate_popsize("contacts ~ sex", people)


def test_ways_to_name_a_stratum_agree(fit, people):
    crossed = fit.strata(["sex", "region"])
    assert crossed.index.names == ["sex", "region"]
    assert list(crossed) == ["n_observed", "estimate", "se", "low", "high"]
    assert crossed["estimate"].sum() == pytest.approx(fit.popsize.estimate)
    query = "sex == 'male' and region == 'west'"
    mask = people.eval(query)
    for by in (query, mask, mask[::-1], mask.to_numpy(), list(mask), {"a": query}, {"a": mask}):
        np.testing.assert_allclose(fit.strata(by), crossed.loc[[("male", "west")]])
    for labels in (people["region"], people["region"].to_numpy(), list(people["region"])):
        np.testing.assert_allclose(fit.strata(labels), fit.strata("region"))
    np.testing.assert_allclose(fit.strata().loc["sex"], fit.strata("sex"))


def test_the_whole_is_a_stratum_under_any_covariance(fit):
    robust = fit.with_cov("cluster", groups="age")
    whole, size = robust.strata({"all": "age > 0"}, level=0.8).loc["all"], robust.popsize
    assert size.se != pytest.approx(fit.popsize.se)
    np.testing.assert_allclose(whole[1:], [size.estimate, size.se, *size.interval(level=0.8)])


def test_missing_labels_and_masks_over_the_original_rows(people):
    people = people.assign(band=pd.cut(people["age"], [0, 30, 50]), old=people["age"] // 50)
    fit = cj.estimate_popsize("contacts ~ C(old) + age", people, subset="age < 90")
    table = fit.strata("band")
    assert table.index.isna().tolist() == [False, False, True]
    assert table["n_observed"].iloc[-1] == people["age"].between(51, 89).sum()
    np.testing.assert_allclose(fit.strata((people["age"] <= 30).to_numpy()), table.iloc[:1])
    assert fit.strata().index.tolist() == [("old", 0), ("old", 1)]


def test_an_infinite_level_leaves_the_others_finite():
    data = pd.DataFrame({"y": [1, 1, 1, 1, 1, 2, 3, 1, 2], "g": list("AAAABBBBB")})
    with pytest.warns(cj.BoundaryWarning):
        table = cj.estimate_popsize("y ~ g", data).strata("g")
    alone = cj.estimate_popsize("y ~ 1", data[4:]).popsize
    assert table.loc["A"].tolist() == [4, np.inf, np.inf, 4, np.inf]
    np.testing.assert_allclose(table.loc["B"][1:3], [alone.estimate, alone.se], rtol=1e-5)


@pytest.mark.parametrize("kind", ["parametric", "semiparametric"])
def test_bootstrap_errors_match_the_analytic_ones(fit, kind):
    """The regions are not in the model, so every pattern is split among them."""
    boot = fit.bootstrap(1000, kind=kind, seed=1)
    found, analytic = boot.strata(["sex", "region"]), fit.strata(["sex", "region"])
    assert found[["n_observed", "estimate"]].equals(analytic[["n_observed", "estimate"]])
    assert found.equals(boot.strata(["sex", "region"]))
    np.testing.assert_allclose(found["se"], analytic["se"], rtol=0.12)
    np.testing.assert_allclose((found["low"] + found["high"]) / 2, found["estimate"], rtol=0.03)


def test_strata_add_up_to_each_replicate_when_units_are_drawn_singly(people):
    data = people.head(400).assign(t=np.linspace(-0.3, 0.3, 400), w=np.tile([1.0, 1.5], 200))
    fit = cj.estimate_popsize("contacts ~ age", data, offset="t", weights="w", weight_type="prior")
    boot = fit.bootstrap(40, seed=2)
    sizes = boot.strata_replicates("region")
    np.testing.assert_allclose(sizes.sum(axis=1), boot.replicates, rtol=1e-9)
    whole = boot.strata({"all": "age > 0", "young": "age < 40"}, interval="basic").loc["all"]
    np.testing.assert_allclose(whole[["se", "low", "high"]], [boot.se, *boot.interval("basic")])


def test_infinite_replicates_touch_only_their_strata():
    table = {"y": [1, 2, 1, 2, 3], "g": list("AABBB"), "n": [20, 1, 100, 50, 20]}
    fit = cj.estimate_popsize("y ~ g", table, weights="n")
    with pytest.warns(cj.BoundaryWarning):
        boot = fit.bootstrap(200, kind="nonparametric", seed=1)
    found = boot.strata("g")
    assert found.loc["A", ["se", "high"]].tolist() == [np.inf, np.inf]
    assert np.isfinite(found.loc["B"]).all()


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("regoin", "Did you mean 'region'"),
        (["sex", "regoin"], "Did you mean 'region'"),
        ("~ sex * regoin", "as the stratum.*Did you mean 'region'"),
        ({"a": "age + 1"}, "must be a condition.*or a boolean mask"),
        ("age > 999", "has no rows"),
        ([True, False], "one value for each"),
        ([], "is empty"),
        ({}, "is empty"),
    ],
)
def test_bad_strata(fit, by, message):
    with pytest.raises(cj.InputError, match=message):
        fit.strata(by)


def test_a_model_without_factors_needs_by(people):
    with pytest.raises(cj.InputError, match="no factor to stratify by"):
        cj.estimate_popsize("contacts ~ age", people).strata()


def test_a_formula_gives_every_level_of_each_term(fit):
    pd.testing.assert_frame_equal(fit.strata("~ region"), fit.strata("region"))
    pd.testing.assert_frame_equal(fit.strata("~ sex:region"), fit.strata(["sex", "region"]))
    both = fit.strata("~ sex + region")
    assert both.loc["region"].estimate.tolist() == fit.strata("region").estimate.tolist()
    assert len(both) == 5


def test_a_tilde_before_a_boolean_column_stays_a_query():
    people = cj.datasets.register().assign(male=lambda d: d.sex == "male")
    with pytest.warns(cj.DataWarning, match="read as a condition"):
        table = cj.estimate_popsize("contacts ~ male", people).strata("~ male")
    assert table.n_observed.tolist() == [(~people.male).sum()]
