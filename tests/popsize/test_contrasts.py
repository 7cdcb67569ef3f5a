"""Contrasts between strata, their covariance and their replicates."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import capjax as cj

MALE, FEMALE = "sex == 'male'", "sex == 'female'"
KINDS = ["percentile", "bca", "basic", "normal", "normal_mvue", "lognormal"]


@pytest.fixture(scope="module")
def people():
    return cj.datasets.register()


@pytest.fixture(scope="module")
def fit(people):
    return cj.estimate_popsize("contacts ~ sex + region", people)


@pytest.fixture(scope="module")
def boot(fit):
    return fit.bootstrap(400, seed=1)


def test_strata_with_their_own_coefficients_are_two_separate_fits(people):
    fit = cj.estimate_popsize("contacts ~ sex", people)
    a, b = (cj.estimate_popsize("contacts ~ 1", people, subset=s).popsize for s in (FEMALE, MALE))
    z, se = norm.ppf(0.9), np.hypot(a.se, b.se)
    change = a.estimate - b.estimate
    found = fit.contrast(FEMALE, people["sex"] == "male", level=0.8)
    assert list(found.index) == ["estimate", "se", "low", "high"]
    np.testing.assert_allclose(found, [change, se, change - z * se, change + z * se], rtol=1e-5)
    assert found["high"] < 0
    ratio, se = a.estimate / b.estimate, np.hypot(a.se / a.estimate, b.se / b.estimate)
    expected = ratio * np.array([1, se, np.exp(-z * se), np.exp(z * se)])
    np.testing.assert_allclose(fit.contrast(FEMALE, MALE, "ratio", level=0.8), expected, rtol=1e-5)


def test_the_covariance_sums_to_the_variance_of_any_union(fit):
    covariance, table = fit.strata_cov(["sex", "region"]), fit.strata(["sex", "region"])
    assert covariance.index.equals(table.index)
    assert covariance.columns.equals(table.index)
    np.testing.assert_allclose(np.diag(covariance), table["se"] ** 2)
    assert covariance.to_numpy().sum() == pytest.approx(fit.popsize.se**2)
    men = covariance.loc["male", "male"].to_numpy().sum()
    assert men == pytest.approx(fit.strata("sex").loc["male", "se"] ** 2)


def test_what_two_strata_share_cancels(fit, boot):
    rest = fit.strata("sex").loc["female"]
    np.testing.assert_allclose(fit.contrast("age > 0", MALE)[:2], rest[["estimate", "se"]])
    for owner in (fit, boot):
        np.testing.assert_allclose(owner.contrast(MALE, MALE), 0, atol=1e-4)
        np.testing.assert_allclose(owner.contrast(MALE, MALE, "ratio"), [1, 0, 1, 1], atol=1e-7)


def test_a_bootstrap_contrasts_its_replicates(fit, boot):
    sizes = boot.strata_replicates({"a": MALE, "b": FEMALE})
    np.testing.assert_allclose(sizes.std(), boot.strata({"a": MALE, "b": FEMALE})["se"])
    for kind, values in {"difference": sizes.a - sizes.b, "ratio": sizes.a / sizes.b}.items():
        estimate = fit.contrast(MALE, FEMALE, kind)["estimate"]
        expected = [estimate, values.std(), *values.quantile([0.05, 0.95])]
        np.testing.assert_allclose(boot.contrast(MALE, FEMALE, kind, level=0.9), expected, 1e-5)


@pytest.mark.parametrize("interval", KINDS)
def test_swapping_the_strata_mirrors_every_interval(boot, interval):
    one, other = (
        boot.contrast(*pair, interval=interval) for pair in [(MALE, FEMALE), (FEMALE, MALE)]
    )
    np.testing.assert_allclose(
        other[["high", "estimate", "low"]], -one[["low", "estimate", "high"]]
    )
    assert one["high"] - one["low"] == pytest.approx(3.92 * one["se"], rel=0.15)
    one, other = (
        boot.contrast(*pair, "ratio", interval=interval)
        for pair in [(MALE, FEMALE), (FEMALE, MALE)]
    )
    np.testing.assert_allclose(other[["high", "low"]], 1 / one[["low", "high"]])


@pytest.mark.filterwarnings("ignore::capjax.BoundaryWarning")
def test_an_infinite_stratum_leaves_one_limit():
    table = {"y": [1, 1, 1, 2, 3], "g": list("ABCCC"), "n": [40, 30, 100, 50, 20]}
    fit = cj.estimate_popsize("y ~ g", table, weights="n")
    a, b, c = (f"g == '{name}'" for name in "ABC")
    most = fit.strata("g").loc["C", "high"]
    assert fit.contrast(a, c).tolist() == pytest.approx([np.inf, np.inf, 40 - most, np.inf])
    assert fit.contrast(c, a, "ratio").tolist() == pytest.approx([0, np.inf, 0, most / 40])
    covariance = fit.strata_cov("g")
    np.testing.assert_array_equal(covariance.loc["A"], [np.inf, np.nan, np.nan])
    assert np.isfinite(covariance.loc["C", "C"])
    unknown = [np.nan, np.inf, -np.inf, np.inf]
    np.testing.assert_array_equal(fit.contrast(a, b), unknown)
    boot = fit.bootstrap(50, kind="nonparametric", seed=1)
    for interval in KINDS:
        np.testing.assert_array_equal(boot.contrast(a, b, interval=interval), unknown)
        assert boot.contrast(a, c, interval=interval)["high"] == np.inf


@pytest.mark.filterwarnings("ignore::capjax.BoundaryWarning")
def test_a_stratum_that_only_a_penalty_bounds_has_no_limit_on_its_side():
    table = {"y": [1, 1, 2, 3], "g": list("ABBB"), "n": [40, 100, 50, 20]}
    fit = cj.estimate_popsize("y ~ g", table, weights="n", penalty="jeffreys")
    found = fit.contrast("g == 'B'", "g == 'A'")
    assert np.isfinite(found).tolist() == [True, True, False, True]


def test_a_crossing_with_nobody_seen_has_no_estimate(people):
    data = people.query("sex == 'male' or region != 'west'")
    ranking = cj.compare("contacts ~ sex", data, ["ztpoisson", "ztgeom"])
    fit, boot = ranking.best, ranking.bootstrap(200, seed=1, average=True)
    by, empty = ["sex", "region"], ("female", "west")
    for table in (fit.strata(by), fit.strata("~ sex:region"), boot.strata(by, interval="basic")):
        np.testing.assert_array_equal(table.loc[empty], [0, *[np.nan] * 4])
        assert table.drop(empty).notna().all(axis=None)
        assert len(table) == 6
    assert fit.strata_cov(by).isna().sum().sum() == 11
    assert boot.strata_replicates(by).isna().sum().to_dict() == {
        label: 200 * (label == empty) for label in table.index
    }
    assert boot.contrast(MALE, FEMALE)["estimate"] == pytest.approx(
        boot.strata("sex")["estimate"].diff().iloc[-1]
    )


def test_rows_without_units_estimate_nothing():
    table = {"y": [1, 2, 3, 1], "g": list("AAAB"), "n": [100, 50, 20, 0]}
    fit = cj.estimate_popsize("y ~ 1", table, weights="n")
    np.testing.assert_array_equal(fit.strata("g").loc["B"], [0, *[np.nan] * 4])
    for owner in (fit, fit.bootstrap(20, seed=1)):
        assert owner.contrast("g == 'A'", "g == 'B'").isna().all()


def test_nested_columns_gaps_and_huge_crossings_add_no_rows(people):
    rng = np.random.default_rng(0)
    data = people.assign(
        district=people["region"].astype(str) + rng.choice(list("123"), len(people)),
        band=np.where(people["sex"] == "male", rng.choice([0, 1, np.nan], len(people)), 0),
        **{name: rng.integers(500, size=len(people)) for name in "abcdefgh"},
    )
    fit = cj.estimate_popsize("contacts ~ 1", data)
    assert len(fit.strata(["region", "sex", "district"])) == 18
    assert (fit.strata(["sex", "band"])["n_observed"] > 0).tolist() == [True, False, *[True] * 3]
    assert len(fit.strata(list("abcdefgh"))) == len(people)


def test_lists_have_contrasts_too():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.random((1500, 3)) < 0.3, columns=list("abc")).astype(int)
    data = data.assign(year=np.repeat([1, 2], [600, 900]))[data.any(axis=1)]
    fit = cj.estimate_from_lists("~ .", data, list("abc"))
    search = cj.compare_lists(data, list("abc")).bootstrap(200, seed=1, average=True)
    for owner in (fit, fit.bootstrap(200, seed=1), search):
        found = owner.contrast("year == 2", "year == 1", "ratio")
        seen = data["year"].value_counts()
        assert found["estimate"] == pytest.approx(seen[2] / seen[1])
        assert 1 < found["low"] < 1.5 < found["high"] < 2
    assert fit.strata_cov("year").to_numpy().sum() == pytest.approx(fit.popsize.se**2)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((MALE, FEMALE, "ration"), {}, "'ratio'"),
        ((MALE, "age > 999"), {}, "'age > 999' has no rows"),
        (("region", MALE), {}, "must be a condition"),
        ((MALE, [True]), {}, "'second'"),
        ((MALE, None), {}, "'second'"),
        ((MALE, FEMALE), {"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_contrasts(fit, boot, arguments, options, message):
    for owner in (fit, boot):
        with pytest.raises(cj.InputError, match=message):
            owner.contrast(*arguments, **options)
