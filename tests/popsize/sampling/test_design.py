"""Prior weights, clusters and strata, against the spread of N over simulated populations."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import capjax as cj

SIZE = 3000
_RNG = np.random.default_rng(0)
HOME = np.repeat(np.arange(SIZE), _RNG.integers(1, 7, SIZE))[:SIZE]
WEIGHT = _RNG.lognormal(2.0, 0.6, SIZE)
IS_LATE = HOME % 2 == 1


def counts(design, samples, seed):
    """Draw Poisson counts with a rate of 1.2, of which households share a part."""
    rng = np.random.default_rng(seed)
    shared = {"together": 1.2, "partly": 0.6}.get(design, 0.0)
    own = rng.poisson(1.2 - shared, (samples, SIZE))
    return own + rng.poisson(shared, (samples, HOME.max() + 1))[:, HOME]


def chance_seen(y, weight):
    """Estimate the chance of being seen from each sample's positive counts, without capjax."""
    mean, lam = y @ weight / ((y > 0) @ weight), 1.0
    for _ in range(100):
        lam = mean * -np.expm1(-lam)
    return -np.expm1(-lam)


def true_spread(design):
    """The standard deviations of N, and of the difference between two halves."""
    y, weight = counts(design, 3000, 1), WEIGHT if design == "weights" else np.ones(SIZE)
    sets = np.column_stack([weight, weight * np.where(IS_LATE, 1, -1)])
    return ((y > 0) @ sets / chance_seen(y, weight)[:, None]).std(axis=0)


def fitted(design, seed):
    data = pd.DataFrame(
        {"y": counts(design, 1, seed)[0], "home": HOME, "w": WEIGHT, "late": IS_LATE}
    )
    if design == "weights":
        return cj.estimate_popsize("y ~ 1", data, subset="y > 0", weights="w", weight_type="prior")
    fit = cj.estimate_popsize("y ~ 1", data, subset="y > 0")
    return fit if design == "simple" else fit.with_cov("cluster", groups="home")


@pytest.mark.parametrize("design", ["simple", "weights", "together", "partly", "independent"])
def test_every_error_agrees_with_the_true_spread(design):
    found = []
    for seed in range(4):
        fit = fitted(design, 10 + seed)
        boot, pair = fit.bootstrap(500, seed=seed), ("late == True", "late == False")
        found.append([[fit.popsize.se, fit.contrast(*pair).se], [boot.se, boot.contrast(*pair).se]])
        np.testing.assert_allclose(boot.strata_replicates("late").sum(axis=1), boot.replicates)
    for errors in np.mean(found, axis=0):
        np.testing.assert_allclose(errors, true_spread(design), rtol=0.1)
    np.testing.assert_allclose(boot.interval("bca"), boot.interval(), atol=0.5 * boot.se)


def test_the_scale_of_prior_weights_scales_n_and_its_errors():
    data = pd.DataFrame({"y": counts("", 1, 2)[0], "w": WEIGHT, "x": np.cos(HOME)}).query("y > 0")
    one, other = (
        cj.estimate_popsize("y ~ x", data, weights=w, weight_type="prior") for w in ("w", "50 * w")
    )
    assert other.popsize.se == pytest.approx(50 * one.popsize.se)
    np.testing.assert_allclose(other.popsize.interval(), 50 * np.array(one.popsize.interval()))
    assert other.popsize.observed_share == pytest.approx(1 - np.exp(-1.2), abs=0.03)
    assert other.popsize_for(data.assign(w=50 * data.w), weights="w").se == pytest.approx(
        other.popsize.se
    )
    assert one.with_cov("HC0").popsize.se == pytest.approx(one.popsize.se, rel=0.1)
    assert other.goodness_of_fit("keep").statistic["chi2"] == pytest.approx(
        one.goodness_of_fit("keep").statistic["chi2"]
    )


def test_large_clusters_of_independent_units_add_nothing():
    fit = fitted("simple", 3)
    by_district = fit.with_cov("cluster", groups=HOME // 10)
    assert by_district.popsize.se == pytest.approx(fit.popsize.se, rel=0.15)
    assert by_district.bootstrap(500, seed=1).se == pytest.approx(fit.popsize.se, rel=0.15)


def test_large_clusters_of_related_units_widen_n_but_hardly_a_contrast_within_them():
    rng, district, is_odd = np.random.default_rng(0), np.arange(SIZE) // 20, np.arange(SIZE) % 2
    luck = rng.normal(size=(1500, SIZE)) + rng.normal(size=(1500, SIZE // 20))[:, district]
    y = np.searchsorted(stats.norm.ppf(stats.poisson.cdf(range(12), 1.0), scale=2**0.5), luck)
    odd, even = ((y > 0) @ half / chance_seen(y, half) for half in (is_odd, 1 - is_odd))
    found = []
    for sample in y[:40]:
        data = pd.DataFrame({"y": sample, "odd": is_odd, "district": district}).query("y > 0")
        fit = cj.estimate_popsize("y ~ odd", data).with_cov("cluster", groups="district")
        found.append([fit.popsize.se, fit.contrast("odd == 1", "odd == 0").se])
    expected = np.var([odd + even, odd - even], axis=1)
    np.testing.assert_allclose(np.mean(np.square(found), axis=0) ** 0.5, expected**0.5, rtol=0.1)


def test_the_profile_follows_clusters_and_a_parametric_bootstrap_is_refused():
    fit = fitted("together", 4)
    size = fit.popsize
    np.testing.assert_allclose(size.interval("profile"), size.interval(), atol=0.2 * size.se)
    with pytest.raises(cj.InputError, match=r"cluster's units share.*semiparametric"):
        fit.bootstrap(kind="parametric")


def test_other_units_are_seen_together_as_the_fitted_ones_are():
    fit, y = fitted("partly", 8), counts("partly", 1, 8)[0]
    assert fit.popsize_for({"y": y[y > 0]}).se == pytest.approx(fit.popsize.se)
    assert fit.popsize_for(params=fit.params).se == pytest.approx(fit.popsize.se)


def test_households_on_lists():
    seen = np.random.default_rng(0).random((1000, 3)) < 0.3
    homes = pd.DataFrame(seen.astype(int), columns=list("ABC"))[seen.any(axis=1)]
    expected = 3 * cj.estimate_from_lists("~ .", homes, list("ABC")).with_cov("HC0").popsize.se
    people = homes.loc[homes.index.repeat(3)]
    fit = cj.estimate_from_lists("~ .", people, list("ABC")).with_cov(
        "cluster", groups=people.index
    )
    assert fit.popsize.se == pytest.approx(expected, rel=0.01)
    assert fit.bootstrap(600, seed=1).se == pytest.approx(expected, rel=0.12)


def test_a_replicate_without_the_one_cluster_of_a_level_has_no_coefficient_for_it():
    data = pd.DataFrame({"y": counts("", 1, 5)[0], "district": np.arange(SIZE) // 150})
    fit = cj.estimate_popsize("y ~ I(district == 0)", data, subset="y > 0")
    boot = fit.with_cov("cluster", groups="district").bootstrap(2000, seed=1)
    assert boot.params.iloc[:, 1].isna().mean() == pytest.approx(0.95**20, abs=0.04)
    assert boot.n_failed == 0


def test_the_scale_of_prior_weights_does_not_choose_the_model():
    data = pd.DataFrame({"y": counts("", 1, 6)[0], "x": np.cos(HOME)}).query("y > 0")
    candidates = {"small": {}, "large": {"formula": "y ~ x"}}
    plain = cj.compare("y ~ 1", data, candidates)
    heavy = cj.compare("y ~ 1", data, candidates, weights=500, weight_type="prior")
    assert heavy.best_name == plain.best_name == "small"
    np.testing.assert_allclose(heavy.table[["aic", "weight"]], plain.table[["aic", "weight"]])
    boots = [one.bootstrap(100, seed=1, average=True) for one in (plain, heavy)]
    np.testing.assert_allclose(boots[1].replicates, 500 * boots[0].replicates, rtol=1e-6)


def test_clusters_that_the_model_fits_one_by_one_do_not_narrow_n():
    data = pd.DataFrame({"y": counts("", 1, 7)[0], "late": IS_LATE}).query("y > 0")
    fit = cj.estimate_popsize("y ~ late", data)
    clustered = fit.with_cov("cluster", groups="late")
    assert clustered.popsize.se == pytest.approx(fit.with_cov("HC0").popsize.se)
    assert clustered.bootstrap(400, seed=1).se == pytest.approx(fit.popsize.se, rel=0.15)
