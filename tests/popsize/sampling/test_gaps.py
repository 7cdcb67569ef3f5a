"""Units with a gap count: against the method written out in NumPy, and against complete data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import capjax as cj
from capjax.inference.result import fit_of
from capjax.runtime.planner import PLANNER

pytestmark = pytest.mark.filterwarnings("ignore:Values are missing:capjax.DataWarning")


def register(size=4000, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"z": rng.integers(2, size=size), "x": rng.normal(size=size)})
    data["g"], data["t"] = rng.choice(list("abc"), size), rng.uniform(0.5, 1.5, size)
    data["y"] = rng.poisson(np.exp(-0.4 + 0.4 * data.z + 0.4 * data.x))
    return data[data.y > 0].reset_index(drop=True)


PEOPLE = register()


def lacking(data, name, chance, seed=1):
    return data.assign(
        **{name: data[name].mask(np.random.default_rng(seed).random(len(data)) < chance)}
    )


GAPS = lacking(PEOPLE, "x", np.where(PEOPLE.y == 1, 0.3 + 0.3 * PEOPLE.z, 0.2))


def written_out(data, top):
    """N and its standard error under a zero-truncated Poisson of z and x, with gaps in x."""
    y, z, has = data.y.to_numpy(), data.z.to_numpy(), data.x.notna().to_numpy()
    h = np.column_stack([np.minimum(y, top)[:, None] == np.arange(1, top + 1), z, z * (y == 1)])
    wanted, h, y = h[~has].sum(axis=0), h[has].astype(float), y[has]
    a, design = np.zeros(h.shape[1]), np.column_stack([np.ones(len(y)), z[has], data.x[has]])
    for _ in range(50):
        a += np.linalg.solve(h.T * np.exp(h @ a) @ h, wanted - np.exp(h @ a) @ h)
    w = 1 + np.exp(h @ a)
    beta = minimize(
        lambda b: w @ (np.log(np.expm1(np.exp(design @ b))) - y * (design @ b)), [0, 0, 0]
    ).x
    lam = np.exp(design @ beta)
    odds, mean = 1 / np.expm1(lam), lam / -np.expm1(-lam)
    inverse = np.linalg.inv(design.T * (w * mean * (1 + lam - mean)) @ design)
    g = -(w * odds * (1 + odds) * lam) @ design
    v = odds + (y - mean) * (design @ inverse @ g)
    e = v - h @ np.linalg.solve(h.T * (w - 1) @ h, h.T * (w - 1) @ v)
    variance = g @ inverse @ g + w @ (odds * (1 + odds)) + (w * (w - 1)) @ e**2
    return len(data) + w @ odds, np.sqrt(variance)


def test_n_and_its_error_are_those_of_the_method_written_out():
    data = GAPS[GAPS.y <= 4]
    size = cj.estimate_popsize("y ~ z + x", data).popsize
    assert (size.estimate, size.se) == pytest.approx(written_out(data, 4), rel=1e-5)
    assert size.n_observed == len(data)


def test_the_summary_says_how_many_and_what_is_assumed():
    with pytest.warns(cj.DataWarning, match="They count in N"):
        fit = cj.estimate_popsize("y ~ z + x", GAPS)
    text = " ".join(fit.summary().as_text().split())
    assert f"Incomplete units {GAPS.x.isna().sum():,}" in text
    assert "not on the missing value itself" in text
    assert fit.n_missing == GAPS.x.isna().sum()
    assert fit.check().passed
    assert fit.marginal_frequencies().observed[1:].tolist() == np.bincount(GAPS.y)[1:].tolist()
    assert fit.popsize_for() == fit.popsize
    assert len(fit.simulate(seed=1)) == len(GAPS)


@pytest.mark.parametrize("seed", range(6))
def test_any_gaps_leave_n_near_that_of_the_complete_data(seed):
    rng, data = np.random.default_rng(seed), register(20_000, seed)
    formula, options = "y ~ z + x + g", {"exposure": "t"}
    whole = cj.estimate_popsize(formula, data, **options).popsize
    gaps = lacking(data, "y", (0.05 + 0.2 * data.z) * (seed % 2), seed)
    for k, name in enumerate(rng.choice(["x", "g", "t"], 1 + seed % 3, replace=False)):
        by_count = np.where(data.y == 1, *rng.uniform(0, 0.3, 2)) * (1 - seed % 2)
        gaps = lacking(gaps, name, by_count + rng.uniform(0, 0.2) * data.z + 0.01, seed + 10 + k)
    fit = cj.estimate_popsize(formula, gaps, **options)
    size = fit.popsize
    assert size.n_observed == len(data)
    assert abs(size.estimate - whole.estimate) < whole.se * 1.5
    assert 0.95 * whole.se < size.se < 1.3 * whole.se
    for by in ("z", "g", ["z", "g"]):
        assert fit.strata(by).estimate.sum() == pytest.approx(size.estimate, rel=1e-9)
        assert fit.strata_cov(by).sum().sum() == pytest.approx(size.se**2, rel=0.01)


def test_frequencies_the_order_of_rows_and_the_scale_of_a_column_change_nothing():
    data = lacking(PEOPLE.assign(x=PEOPLE.x.round()), "g", 0.3)[["y", "x", "g"]]
    table = data.value_counts(dropna=False).rename("n").reset_index()
    one = cj.estimate_popsize("y ~ x + g", data).popsize
    other = cj.estimate_popsize("y ~ x + g", table.assign(x=1e4 * table.x + 7), weights="n").popsize
    assert (one.estimate, one.se) == pytest.approx((other.estimate, other.se), rel=1e-7)


def test_a_stray_blank_in_a_covariate_does_not_stop_it_from_explaining_other_gaps():
    data = register(40_000)
    whole = cj.estimate_popsize("y ~ z + x", data).strata("z").estimate
    gaps = lacking(lacking(data, "x", 0.5 * data.z * (data.y == 1)), "z", 0.001, 2)
    found = cj.estimate_popsize("y ~ z + x", gaps).strata("z").estimate
    np.testing.assert_allclose(found, whole, rtol=0.02)


def test_strata_of_the_column_with_gaps_share_its_incomplete_units_out():
    data = lacking(PEOPLE, "g", np.where(PEOPLE.y == 1, 0.4, 0.1))
    fit, whole = (cj.estimate_popsize("y ~ g + x", one) for one in (data, PEOPLE))
    found = fit.strata("g")
    assert list(found.index) == list("abc")
    np.testing.assert_allclose(found.estimate, whole.strata("g").estimate, rtol=0.06)
    assert (found.se > whole.strata("g").se).all()
    np.testing.assert_allclose(fit.strata("g == 'a'"), found[:1])
    np.testing.assert_allclose(fit.strata("~ z + g").loc["z"], fit.strata("z"))
    np.testing.assert_allclose(fit.bootstrap(400, seed=1).strata("g").se, found.se, rtol=0.15)
    with pytest.raises(cj.InputError, match=r"same wherever 'g' is missing.*as text"):
        fit.strata(data.g == "a")


def test_a_stratum_outside_the_model_keeps_its_size_where_all_its_units_are_incomplete():
    fit = cj.estimate_popsize("y ~ z + x", PEOPLE.assign(x=PEOPLE.x.mask(PEOPLE.g == "a")))
    whole = cj.estimate_popsize("y ~ z + x", PEOPLE).strata("g")
    assert fit.strata("g").n_observed.equals(whole.n_observed)
    np.testing.assert_allclose(fit.strata("g").estimate, whole.estimate, rtol=0.04)


@pytest.mark.parametrize(
    ("lost", "options"), [("y == 1", {"family": "zotpoisson"}), ("y >= 4", {"max_count": 3})]
)
def test_counts_without_a_complete_unit_leave_the_windows(lost, options):
    data = PEOPLE.assign(x=PEOPLE.x.mask(PEOPLE.eval(lost)))
    with pytest.warns(cj.DataWarning, match="count as themselves"):
        fit = cj.estimate_popsize("y ~ z + x", data)
    size = fit.popsize
    known = cj.estimate_popsize("y ~ z + x", PEOPLE, **options)
    assert (size.estimate, size.se) == pytest.approx((known.popsize.estimate, known.popsize.se))
    np.testing.assert_allclose(fit.strata("g"), known.strata("g"), rtol=1e-6)
    np.testing.assert_allclose(fit.drop1().estimate, known.drop1().estimate, rtol=1e-6)
    boot, other = (one.bootstrap(500, kind="semiparametric", seed=1) for one in (fit, known))
    np.testing.assert_allclose(boot.interval(), other.interval(), atol=0.5 * size.se)
    np.testing.assert_allclose(boot.strata_replicates("g").sum(axis=1), boot.replicates)


@pytest.mark.parametrize(
    ("lost", "family", "cause"),
    [
        ("y == 2", "ztpoisson", "count of 2 is complete"),
        ("y == 1", "chao", "count of 1 is complete"),
        ("g == 'a'", "ztpoisson", "all the units with g = a, so"),
        ("g == 'a' and y == 1", "ztpoisson", "g = a among the least seen"),
        ("t > 1.3", "ztpoisson", "beyond all others in 't'"),
    ],
)
def test_gaps_that_leave_n_undetermined_are_refused(lost, family, cause):
    data = PEOPLE.assign(x=PEOPLE.x.mask(PEOPLE.eval(lost)))
    with pytest.raises(cj.InputError, match=rf"gaps in 'x' leave N undetermined.*{cause}.*notna"):
        cj.estimate_popsize("y ~ g + t + x", data, family)


def test_the_remedy_for_an_array_with_gaps_names_no_column():
    exposure = np.where(PEOPLE.g == "a", np.nan, 1.0)
    with pytest.raises(cj.InputError, match=r"undetermined.*pass a mask of them as `subset`"):
        cj.estimate_popsize("y ~ g", PEOPLE, exposure=exposure)


@pytest.mark.filterwarnings("ignore::capjax.CapjaxWarning")
def test_small_registers_with_gaps_at_random_are_not_refused():
    for seed in range(40):
        data = lacking(register(150, seed), "x", 0.25, seed + 100)
        size = cj.estimate_popsize("y ~ z + g + t + x", data).popsize
        assert size.n_observed == len(data) < size.estimate


def test_an_incomplete_unit_needs_a_possible_count():
    with pytest.raises(cj.InputError, match="is zero in 1 row"):
        cj.estimate_popsize("y ~ x", pd.concat([PEOPLE, pd.DataFrame({"y": [0]})]))


def test_blank_lines_and_totals_are_no_units():
    padded = PEOPLE.reindex(range(len(PEOPLE) + 50))
    assert cj.estimate_popsize("y ~ x", padded).popsize.n_observed == len(PEOPLE)
    assert cj.estimate_popsize("y ~ 1", padded[["y"]]).popsize.n_observed == len(padded)
    table = {"y": [1, 2, 3, None], "n": [50, 20, 5, 75]}
    with pytest.raises(cj.InputError, match="If those are totals"):
        cj.estimate_popsize("y ~ 1", table, weights="n")


def test_missing_counts_scale_n_and_widen_it():
    table = {"y": [1, 2, 3, None], "n": [500, 200, 50, 250]}
    size = cj.estimate_popsize("y ~ 1", table, weights="n").popsize
    known = cj.estimate_popsize("y ~ 1", table, weights="n", subset="y.notna()").popsize
    assert size.estimate == pytest.approx(known.estimate * 4 / 3)
    assert known.se * (4 / 3) ** 0.5 < size.se < known.se * 4 / 3
    with pytest.raises(cj.InputError, match="ratio regression cannot"):
        cj.ratio_regression("y ~ 1", table, weights="n")


@pytest.mark.parametrize("known", ["g", "t"])
def test_each_replicate_has_weights_that_match_its_own_units(known):
    data = lacking(PEOPLE, "x", 0.3)
    gaps = fit_of(cj.estimate_popsize(f"y ~ {known} + x", data)).rows.gaps
    drawn = np.random.default_rng(0).poisson(1.0, (20, len(data))).astype(float)
    weighted = gaps.again(drawn)
    assert not weighted[:, data.x.isna()].any()
    h = pd.get_dummies(data[[known]].assign(y=data.y.clip(upper=3).astype(str))).to_numpy(float)
    fixed = (drawn * gaps.weights - drawn) @ h
    assert np.abs((weighted - drawn) @ h).max() < 0.03 * np.abs(fixed).max()
    np.testing.assert_allclose(weighted.sum(axis=1), drawn.sum(axis=1))


@pytest.mark.parametrize("formula", ["y ~ z + x", "y ~ z + g"])
def test_a_replicate_depends_on_neither_the_route_nor_the_batch(formula, tmp_path):
    fit = cj.estimate_popsize(formula, lacking(GAPS, "g", 0.1, 5))
    with PLANNER.forcing("host"):
        boot = fit.bootstrap(300, seed=1)
    with PLANNER.forcing("compiled"):
        fit.bootstrap(70, seed=1, batch_size=7, checkpoint=tmp_path)
        other = fit.bootstrap(300, seed=1, checkpoint=tmp_path)
    np.testing.assert_allclose(other.replicates, boot.replicates, rtol=1e-9)
    assert boot.kind == "semiparametric"
    # Without x the counts are overdispersed, which resampling and the sandwich both allow for.
    assert boot.se == pytest.approx(fit.with_cov("HC0").popsize.se, rel=0.12)
    for limits in (boot.interval("bca"), fit.popsize.interval("profile")):
        np.testing.assert_allclose(limits, fit.popsize.interval(), atol=0.6 * boot.se)
    assert pickle.loads(pickle.dumps(boot)).strata("z").equals(boot.strata("z"))


def test_what_cannot_follow_gaps_is_refused():
    fit = cj.estimate_popsize("y ~ x", GAPS)
    with pytest.raises(cj.InputError, match=r"which units have gaps.*semiparametric"):
        fit.bootstrap(kind="parametric")
    with pytest.raises(cj.InputError, match="complete and independent"):
        cj.coverage(fit)


def test_candidates_share_their_weights_and_pay_for_them():
    both = cj.compare("y ~ z", GAPS, {"small": {}, "large": {"formula": "y ~ z + x"}})
    small, large = both.fits.values()
    assert small.popsize.n_observed == large.popsize.n_observed == len(GAPS)
    assert small.popsize.estimate == pytest.approx(
        cj.estimate_popsize("y ~ z", GAPS).popsize.estimate, rel=1e-3
    )
    # The weights all but fix the counts and z, so the slope of x bears their cost.
    added = [fit.aic / 2 + fit.llf - fit.n_free for fit in (small, large)]
    assert 0 <= added[0] < added[1] / 4
    assert added[1] == pytest.approx(len(GAPS) / GAPS.x.count() - 1, rel=0.4)
    assert both.bootstrap(200, seed=1).se == pytest.approx(large.popsize.se, rel=0.2)


def test_the_three_tests_of_a_term_without_effect_agree():
    """Only there are the corrections of Rao and Scott equal, whichever fit they come from."""
    formulas = {"small": {"formula": "y ~ z"}, "large": {"formula": "y ~ z + t"}}
    small, large = cj.compare("y ~ 1", lacking(PEOPLE, "t", 0.5), formulas).fits.values()
    wald = cj.wald_test(large, "t").statistic
    assert 2 * (large.llf - small.llf) > 1.7 * wald
    assert cj.lr_test(small, large).statistic == pytest.approx(wald, rel=0.05)
    assert large.drop1().statistic["lam", "t"] == pytest.approx(wald, rel=0.05)


def on_lists(size=6000):
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=size).astype(float)
    seen = rng.random((size, 3)) < 0.15 + 0.3 * x[:, None]
    return pd.DataFrame(seen.astype(int), columns=list("ABC")).assign(x=x)[seen.any(axis=1)]


def test_lists_count_their_incomplete_units():
    data, formula = on_lists(), "~ (A + B + C) * x - x"
    gaps = lacking(data, "x", np.where(data.A + data.B + data.C == 1, 0.2 + 0.3 * data.A, 0.1))
    fit, whole = (cj.estimate_from_lists(formula, one, list("ABC")) for one in (gaps, data))
    assert fit.popsize.n_observed == len(data)
    assert abs(fit.popsize.estimate - whole.popsize.estimate) < whole.popsize.se
    assert fit.overlaps().observed.equals(whole.overlaps().observed)
    assert fit.check().passed
    boot = fit.bootstrap(400, seed=1)
    assert boot.se == pytest.approx(fit.popsize.se, rel=0.15)
    np.testing.assert_allclose(boot.strata("x").se, fit.strata("x").se, rtol=0.15)
    only_a = data.A > data.B + data.C
    with pytest.raises(cj.InputError, match="no unit on A alone is complete"):
        cj.estimate_from_lists(formula, data.assign(x=data.x.mask(only_a)), list("ABC"))


def test_a_resample_that_loses_its_donors_keeps_its_total_or_is_empty():
    gaps = fit_of(cj.estimate_popsize("y ~ z + x", GAPS)).rows.gaps
    has = GAPS.x.notna()
    drawn = np.array([~has | (GAPS.y != 3), ~has | (GAPS.y > 1), ~has], dtype=float)
    np.testing.assert_allclose(gaps.again(drawn).sum(axis=1), drawn.sum(axis=1) * [1, 1, 0])
