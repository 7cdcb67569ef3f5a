"""`glm`: identities, units, aliasing, edges and messages, on simulated data."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import compilations, resampled_rows

import capjax as cj
from capjax.families import links


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"u": rng.uniform(size=120), "g": np.tile(list("ABC"), 40)})
    return frame.set_axis(np.arange(120) + 1000).assign(
        y=rng.poisson(3 + 2 * frame.u),
        z=rng.gamma(3, 1 + frame.u),
        b=rng.binomial(1, 0.3 + 0.4 * frame.u),
        k=rng.poisson(rng.gamma(2, 2 + frame.u)),
        w=rng.integers(1, 4, 120),
    )


def matrix(data):
    return np.column_stack([np.ones(len(data)), data.u])


def test_poisson_matches_the_textbook_formulas(data):
    fit = cj.glm("y ~ u", data, link="identity", weights="w", offset=data.u**2)
    x, w, y = matrix(data), data.w, data.y
    mu = x @ fit.params + data.u**2
    covariance = np.linalg.inv(x.T * (w / mu).to_numpy() @ x)
    spread = (x @ covariance * x).sum(axis=1)
    h, pearson = spread * w / mu, (y - mu) * np.sqrt(w / mu)
    influence = fit.influence()
    assert_allclose(x.T @ (w * (y / mu - 1)), 0, atol=1e-10)
    for found, wanted in [
        (fit.fittedvalues, mu),
        (fit.linear_predictor, mu),
        (fit.cov_params(), covariance),
        (fit.working_weights, w / mu),
        (fit.resid_pearson, pearson),
        (fit.resid_working, y - mu),
        (fit.resid_deviance**2, 2 * w * special.kl_div(y, mu)),
        (fit.residuals("standardized"), pearson / np.sqrt(1 - h)),
        (influence.leverage, h),
        (influence.cooks_distance, pearson**2 * h / (2 * (1 - h) ** 2)),
        (fit.predict(se=True)["mean_se"], np.sqrt(spread)),
        (fit.llf, w @ stats.poisson.logpmf(y, mu)),
    ]:
        assert_allclose(found, wanted, rtol=1e-8)
    assert fit.resid_response.index.equals(data.index)
    assert fit.null_deviance == pytest.approx(
        cj.glm("y ~ 1", data, link="identity", weights="w", offset=data.u**2).deviance
    )


def test_gaussian_is_weighted_least_squares(data):
    fit = cj.glm("z ~ u", data, "gaussian", weights="w")
    without = cj.glm("z ~ u", data[1:], "gaussian", weights="w")
    assert_allclose(fit.influence().dfbeta.iloc[0], fit.params - without.params, rtol=1e-8)
    assert_allclose(fit.conf_int()["high"], fit.params + stats.t.ppf(0.975, 118) * fit.bse)
    assert_allclose(fit.conf_int("profile"), fit.conf_int(), rtol=1e-7)
    sd = np.sqrt(fit.deviance / 120 / data.w)
    assert fit.aic == pytest.approx(6 - 2 * stats.norm.logpdf(data.z, fit.fittedvalues, sd).sum())
    x = matrix(data)
    bread, scores = (
        np.linalg.inv(x.T * data.w.values @ x),
        x.T * (data.w * fit.resid_response).values,
    )
    assert_allclose(fit.with_cov("HC0").cov_params(), bread @ scores @ scores.T @ bread)


def test_zero_weight_leaves_out_a_row_whatever_it_holds(data):
    spoiled = data.assign(y=np.where(data.w == 1, -1.5, data.y), w=1.0 * (data.w > 1))
    fit, kept = cj.glm("y ~ u", spoiled, weights="w"), cj.glm("y ~ u", data, subset="w > 1")
    pd.testing.assert_frame_equal(fit.glance().iloc[:, :-1], kept.glance().iloc[:, :-1])
    assert_allclose(fit.with_cov("HC3").bse, kept.with_cov("HC3").bse)
    assert not fit.resid_deviance[data.w == 1].any()
    assert not fit.influence().leverage[data.w == 1].any()


def test_pearson_scale(data):
    plain, quasi = cj.glm("k ~ u", data), cj.glm("k ~ u", data, scale="pearson")
    assert_allclose(quasi.bse, plain.bse * np.sqrt(plain.pearson_chi2 / 118))
    assert "(Pearson)" in str(quasi.summary())


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(
    ("family", "link", "power"),
    [("gaussian", "identity", 1), ("gamma", "reciprocal", -1), ("poisson", "identity", 1)],
)
def test_units_of_the_response(data, family, link, power, unit):
    frame = data.assign(v=data.y + 1.0, w=1 / unit if family == "poisson" and unit < 1 else 1.0)
    usual = cj.glm("v ~ u", frame, family, link, scale="pearson")
    with compilations() as compiled:
        fit = cj.glm(
            "v ~ u", frame.assign(v=frame.v * unit), family, link, scale="pearson", weights="w"
        )
    assert fit.converged
    assert not compiled
    assert_allclose([fit.params, fit.bse], np.array([usual.params, usual.bse]) * unit**power)


def test_units_of_the_weights_and_a_distant_origin(data):
    usual = cj.glm("z ~ u", data, "gaussian")
    fit = cj.glm("I(z + 1e9) ~ u", data, "gaussian", weights=1e-20)
    assert_allclose([fit.params["u"], *fit.bse], [usual.params["u"], *usual.bse], rtol=1e-6)


def test_deviance_of_huge_counts_does_not_cancel():
    fit = cj.glm("y ~ 1", {"y": [1e12 - 1e6, 1e12 + 1e6]})
    assert fit.deviance == pytest.approx(2, rel=1e-9)


def test_units_of_the_columns(data):
    years = data.assign(t=1990 + np.round(30 * data.u))
    raw = cj.glm("y ~ I(z * 1e9) + I(w * 1e-6) + t + I(t^2) + I(t^3)", years)
    tame = cj.glm("y ~ z + w + c + I(c^2) + I(c^3)", years.assign(c=years.t - 2005))
    assert raw.rank == 6
    assert_allclose(raw.bse.iloc[[1, 2, 5]] * [1e9, 1e-6, 1], tame.bse.iloc[[1, 2, 5]], rtol=1e-6)
    assert_allclose(raw.fittedvalues, tame.fittedvalues, rtol=1e-6)


@pytest.fixture(scope="module")
def aliased(data):
    with pytest.warns(cj.DataWarning, match="'C' is aliased with 'Intercept', 'A', 'B'"):
        return cj.glm("y ~ A + B + C", data.join(pd.get_dummies(data.g, dtype=float)))


def test_aliased_fit_is_of_least_norm_and_can_be_constrained(data, aliased):
    usual = cj.glm("y ~ g", data)
    assert aliased.rank == 3
    assert_allclose(aliased.params @ aliased.null_space, 0, atol=1e-12)
    corner = aliased.with_constraints({"A": 1})
    assert corner.params["A"] == corner.bse["A"] == 0
    assert_allclose(corner.tidy().drop("A"), usual.tidy())
    assert_allclose(corner.conf_int("profile").drop("A"), usual.conf_int("profile"), rtol=1e-6)
    assert aliased.with_constraints([[0, 1, 1, 1]]).params[1:].sum() == pytest.approx(0, abs=1e-12)
    table = aliased.estimable([{"B": 1, "A": -1}, {"B": 1}])
    assert table["estimable"].tolist() == [True, False]
    assert_allclose(table.iloc[0, 1:].astype(float), usual.tidy().loc["g[T.B]"])
    assert table.iloc[1, 1:].isna().all()


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"A": 1, "B": -1}, "some combination of them is estimable"),
        ([{"A": 1}, {"B": 1}], "exactly 1 constraints, not 2"),
        ({"D": 1}, "name 'D', but the coefficients are"),
        ([1, 0], "4 finite multipliers"),
    ],
)
def test_bad_constraints(aliased, constraints, message):
    with pytest.raises(cj.InputError, match=message):
        aliased.with_constraints(constraints)


def test_full_rank_takes_no_constraint(data):
    with pytest.raises(cj.InputError, match="full rank"):
        cj.glm("y ~ u", data).with_constraints({"u": 1})


@pytest.mark.parametrize("link", ["log", "identity"])
def test_level_of_zeros_is_a_boundary(data, link):
    with pytest.warns(cj.BoundaryWarning, match="mu tends to 0 for level 'B' of g"):
        fit = cj.glm("y ~ g", data.assign(y=data.y * (data.g != "B")), link=link)
    rest = cj.glm("y ~ g", data, link=link, subset="g != 'B'")
    assert fit.status == "boundary"
    assert np.isnan(fit.bse["g[T.B]"])
    assert_allclose(fit.tidy().drop("g[T.B]").iloc[:, :2], rest.tidy().iloc[:, :2], rtol=1e-6)
    with pytest.raises(cj.InputError, match="cannot be bootstrapped"):
        fit.bootstrap()


def test_separation_names_the_level_and_the_lost_rank(data):
    with pytest.warns(cj.BoundaryWarning, match=r"to 1 for level 'C' of g\..*fell from 4 to 3"):
        cj.glm("b ~ g + u", data.assign(b=data.b | (data.g == "C")), "binomial")
    with pytest.warns(cj.BoundaryWarning, match="to 0 for .* and mu tends to 1 for"):
        assert cj.glm("b ~ u", data.assign(b=data.u > 0.5), "binomial").bse.isna().all()


def test_identity_link_finds_the_best_point_on_the_edge():
    x, y = np.arange(8.0), np.array([0, 0, 0, 1, 1, 5, 6, 9.0])
    with pytest.warns(cj.BoundaryWarning, match="mu tends to 0"):
        fit = cj.glm("y ~ x", {"x": x, "y": y}, link="identity")
    assert_allclose(fit.params, [0, y.sum() / x.sum()], atol=1e-7)


def test_start_is_found_where_least_squares_gives_negative_means(data):
    offset = 40 * np.sin(50 * data.u)
    fit = cj.glm("I(y + 1) ~ u", data, link="identity", offset=offset)
    assert fit.converged
    assert_allclose(matrix(data).T @ (fit.resid_response / fit.fittedvalues), 0, atol=1e-8)
    with pytest.warns(cj.ConvergenceWarning, match="outside its range"):
        cj.glm("y ~ 0 + I(u - 0.5)", data, link="identity")


def test_rank_lost_without_a_boundary(data):
    with pytest.warns(cj.ConvergenceWarning, match="fell from 3 to 1.*next to no information"):
        fit = cj.glm("y ~ g", data.assign(y=data.y * np.where(data.g == "A", 1e18, 1)))
    assert fit.status == "singular"


@pytest.mark.parametrize("factor", [1e13, 1e15, 1e18, 1e20, 1e25])
def test_a_lost_rank_is_named_however_the_steps_round(data, factor):
    for seed in range(10):
        y = np.random.default_rng(seed).poisson(3, 120) * np.where(data.g == "A", factor, 1)
        with pytest.warns(cj.ConvergenceWarning, match="fell from 3 to 1"):
            assert cj.glm("y ~ g", data.assign(y=y)).status == "singular"


def test_saturated_model():
    with pytest.warns(cj.DataWarning, match="saturated"):
        fit = cj.glm("y ~ g", {"y": [1, 2, 3], "g": list("abc")}, "gaussian")
    assert fit.df_resid == 0
    assert fit.bse.isna().all()
    assert "saturated" in str(fit.summary())


def test_outlier_beyond_the_rounding_of_a_probability_still_counts():
    x, y, w = np.array([-1, -1, 1, 1, 30.0]), np.array([0, 1, 0, 1, 0]), [9e4, 1e4, 1e4, 9e4, 1]
    fit = cj.glm(y, x[:, None], "binomial", weights=w)
    root = optimize.brentq(lambda b: (w * x) @ (y - special.expit(b * x)), 0, 5)
    assert fit.linear_predictor[4] > 60
    assert fit.params["x0"] == pytest.approx(root, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("probit", lambda eta: special.log_ndtr(eta) - special.log_ndtr(-eta)),
        ("cloglog", lambda eta: np.exp(eta) + np.log(-np.expm1(-np.exp(eta)))),
    ],
)
def test_log_odds_in_the_tails(name, wanted):
    eta = np.array([-60.0, -21.0, -3.0, 0.5, 9.0, 45.0])
    with jax.enable_x64(True):
        found = np.asarray(jax.jit(links.log_odds, static_argnums=0)(links.as_link(name), eta))
    assert_allclose(found, wanted(eta), rtol=1e-12)


def test_predictor_beyond_the_range_of_the_link_is_reported(data):
    with pytest.warns(cj.ConvergenceWarning, match="left the range -100 to 100"):
        assert not cj.glm("I(y * 1e60) ~ u", data).converged
    fit = cj.glm("y ~ u", data)
    assert np.log(fit.predict({"u": [1000]})[0]) == pytest.approx(fit.params @ [1, 1000])


def test_theta(data):
    fit = cj.glm("k ~ u", data, "negative_binomial")
    mu = fit.fittedvalues

    def llf(theta):
        return stats.nbinom.logpmf(data.k, theta, theta / (theta + mu)).sum()

    assert fit.llf == pytest.approx(llf(fit.theta))
    assert fit.llf > max(llf(fit.theta * 1.001), llf(fit.theta / 1.001))
    with compilations() as compiled:
        fixed = cj.glm("k ~ u", data, "negative_binomial", theta=fit.theta)
    assert not compiled
    assert_allclose(fixed.tidy(), fit.tidy())
    assert fit.aic == pytest.approx(fixed.aic + 2)
    with pytest.warns(cj.BoundaryWarning, match='family="poisson"'):
        narrow = cj.glm("w ~ u", data, "negative_binomial")
    assert narrow.theta == np.inf
    assert_allclose(narrow.tidy(), cj.glm("w ~ u", data).tidy(), rtol=1e-6)


def test_own_distribution_with_a_second_formula(data):
    @cj.distribution(mean="log", extra="logit")
    def zero_inflated(y, mean, extra):
        poisson = y * jnp.log(mean) - mean - cj.log_factorial(y) + jnp.log1p(-extra)
        return jnp.where(y == 0, jnp.log(extra + (1 - extra) * jnp.exp(-mean)), poisson)

    frame = data.assign(y=data.y * data.b)
    fit = cj.glm("y ~ u", frame, zero_inflated, formulas={"extra": "~ w"})
    mean, extra = fit.predict(kind="parameters").to_numpy().T
    assert_allclose(extra, special.expit(fit.params["extra"] @ [np.ones(120), data.w]))
    mass = (1 - extra) * stats.poisson.pmf(frame.y, mean) + extra * (frame.y == 0)
    assert fit.llf == pytest.approx(np.log(mass).sum())
    assert fit.deviance == pytest.approx(
        2 * (stats.poisson.logpmf(frame.y, frame.y).sum() - fit.llf)
    )
    mu = (1 - extra) * mean
    assert_allclose(fit.resid_pearson, (frame.y - mu) / np.sqrt(mu * (1 + extra * mean)))


def test_truncated_family_agrees_with_the_population_fit(data):
    fit = cj.glm("k ~ u", data, "ztpoisson", subset="k > 0")
    assert_allclose(fit.tidy(), cj.estimate_popsize("k ~ u", data, subset="k > 0").tidy())
    assert fit.fittedvalues.mean() == pytest.approx(data.k[data.k > 0].mean())
    with pytest.warns(cj.BoundaryWarning, match="lam tends to 0 for level 'A' of g"):
        cj.glm("k ~ g", data.assign(k=1 + data.k * (data.g != "A")), "ztpoisson")


def test_own_distribution_at_a_finite_edge_is_not_converged(data):
    with pytest.warns(cj.ConvergenceWarning, match="lets lam reach the end of its range"):
        cj.glm("y ~ g", data.assign(y=data.y * (data.g != "B")), "geom", "identity")


def test_fisher_scoring_from_a_given_start(data):
    fit = cj.glm("z ~ u", data, "gamma", method="irls", start={"Intercept": 0.5})
    assert_allclose(fit.params, cj.glm("z ~ u", data, "gamma").params)


def test_arrays_prediction_and_pickling(data):
    formula = cj.glm("y ~ u", data.assign(t=data.u**2), offset="t")
    fit = pickle.loads(pickle.dumps(cj.glm(data.y, matrix(data), offset=data.u**2)))
    assert_allclose(fit.tidy(), formula.tidy())
    assert fit.fittedvalues.index.equals(data.index)
    new = fit.predict([[1, 2.0]], offset=[0.5], se=True)
    assert_allclose(new, formula.predict({"u": [2.0], "t": [0.5]}, se=True))
    assert new["mean"][0] == pytest.approx(np.exp(fit.params @ [1, 2] + 0.5))


def test_long_data_need_one_full_information_matrix():
    rng = np.random.default_rng(1)
    x = np.column_stack([np.ones(270_000), rng.normal(size=(270_000, 2))])
    y = rng.poisson(np.exp(x @ [0.5, 0.3, -0.2]))
    fit = cj.glm(y, x)
    assert (fit.status, fit.n_iter) == ("converged", 0)
    assert_allclose(x.T @ (y - np.exp(x @ fit.params)), 0, atol=1e-6)


def test_bootstrap_replicates_are_refits_of_resampled_rows(data):
    frame = data[:18].assign(y=np.where(data.g[:18] == "B", np.arange(18) == 1, data.y[:18] + 1))
    with pytest.warns(cj.BoundaryWarning, match="no finite maximum"):
        boot = cj.glm("y ~ g", frame, weights="w").bootstrap(12, seed=3)
    for i, found in boot.params.iterrows():
        rows = frame.iloc[resampled_rows(3, i, 18)]
        with np.errstate(divide="ignore"):
            logs = np.log((rows.y * rows.w).groupby(rows.g).sum() / rows.w.groupby(rows.g).sum())
        assert_allclose(found, [logs.A, logs.B - logs.A, logs.C - logs.A], atol=1e-7)


def test_fractional_counts_warn_unless_the_weights_explain_them(data):
    with pytest.warns(cj.DataWarning, match="pass the trials or the exposure as `weights`"):
        cj.glm("I(b / w) ~ u", data, "binomial")
    assert cj.glm("I(b / w) ~ u", data, "binomial", weights="w").converged


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(y - 1) ~ u", {}, r"needs y >= 0, which 'I\(y - 1\)' breaks in \d+ row"),
        ("y ~ u", {"family": "binomial"}, "successes / trials"),
        ("y ~ u", {"family": "gamma"}, "needs y > 0"),
        ("y ~ u", {"family": "ztpoisson"}, "whole numbers with y >= 1"),
        ("y ~ u", {"family": "poison"}, "Did you mean 'poisson'"),
        ("y ~ u", {"family": np.exp}, "bare function"),
        ("y ~ u", {"link": "power"}, "needs its exponent"),
        ("y ~ u", {"theta": 2}, "`theta` belongs to"),
        ("y ~ u", {"family": "negative_binomial", "theta": 0}, "positive, finite"),
        ("y ~ u", {"family": "negative_binomial", "offset": {"alpha": "u"}}, "Only the mean"),
        ("y ~ u", {"scale": "large"}, "`scale` must be"),
        ("y ~ u", {"scale": "x2"}, '`scale` must be a positive number or "pearson"'),
        ("y ~ u", {"family": "normal"}, "Unknown family 'normal'"),
        ("y ~ u", {"formulas": {"alpha": "~ u"}}, "no parameter of poisson"),
    ],
)
def test_bad_options(data, formula, options, message):
    with pytest.raises(cj.InputError, match=message):
        cj.glm(formula, data, **options)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([1, 2, 3], {}, r"x\[:, None\]"),
        ([["a"], ["b"], ["c"]], {}, "only numbers"),
        ([[1], [np.nan], [3]], {}, "Column 'x0' is missing or infinite in 1 row"),
        ([[1], [2]], {}, "one value for each of the 2 rows"),
        ([[1], [2], [3]], {"weights": [1, -1, 1]}, "negative or infinite"),
        ([[1], [2], [3]], {"subset": "y > 1"}, "need a formula"),
        (pd.DataFrame(np.eye(3), columns=list("aab")), {}, "its own name"),
    ],
)
def test_bad_arrays(x, options, message):
    with pytest.raises(cj.InputError, match=message):
        cj.glm([1, 2, 4], x, **options)


def test_bad_exponent():
    with pytest.raises(cj.InputError, match="finite number"):
        cj.links.power(np.nan)


@pytest.mark.parametrize("family", ["ztpoisson_lindley", "ZT-Poisson-Lindley", "ztbinomial(8)"])
def test_every_family_of_a_population_is_known_by_the_same_name(family):
    table = {"y": [1] * 50 + [2] * 20 + [3] * 5}
    right = cj.estimate_popsize("y ~ 1", table, family).llf
    assert cj.glm("y ~ 1", table, family).llf == pytest.approx(right)
