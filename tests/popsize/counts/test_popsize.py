"""`estimate_popsize`: identities, options, boundaries and a user's own families."""

import math
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from scipy import optimize
from support import compilations, fit_table, load

import capjax as cj

EIGHT = {"y": [1, 1, 2, 1, 3, 2, 1, 4], "t": np.log([2, 3, 2, 4, 5, 3, 2, 6])}
UNDERDISPERSED = [20, 40, 30, 8, 1]


@pytest.fixture(scope="module")
def people():
    return cj.datasets.register()


def facts(fit):
    size = fit.popsize
    return [size.estimate, size.se, size.n_observed, fit.llf, fit.bic, fit.deviance, fit.df_resid]


def random_sample(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=500), "g": rng.choice(list("abc"), 500)})
    mean = np.exp(rng.uniform(0.3, 1) + 0.4 * data["x"])
    data["y"] = np.where(rng.random(500) < 0.25, 1, rng.negative_binomial(2, 2 / (2 + mean)))
    return data.assign(w=rng.integers(1, 5, 500))[data["y"] > 0], rng


@pytest.mark.parametrize("family", ["ztpoisson", "zotgeom", "ztoigeom", "zelterman"])
@pytest.mark.parametrize("seed", range(4))
def test_identities(family, seed):
    data, rng = random_sample(seed)
    fit = cj.estimate_popsize("y ~ x + g", data, family, weights="w")
    assert fit.popsize.estimate >= fit.popsize.interval("normal")[0] >= data["w"].sum()

    repeated = data.loc[data.index.repeat(data["w"])].sample(frac=1, random_state=seed)
    written_out = cj.estimate_popsize("y ~ x + g", repeated, family)
    assert facts(written_out) == pytest.approx(facts(fit), rel=1e-8)

    factor = 10.0 ** rng.choice([-9, -6, 6, 9])
    rescaled = cj.estimate_popsize("y ~ x + g", data.assign(x=data.x * factor), family, weights="w")
    assert facts(rescaled) == pytest.approx(facts(fit), rel=1e-8)
    assert rescaled.bse["lam"]["x"] * factor == pytest.approx(fit.bse["lam"]["x"], rel=1e-8)


def test_a_cubic_in_raw_years_keeps_its_rank(people):
    data = people.assign(year=2020 - people["age"], centred=people["age"] - 40)
    raw = cj.estimate_popsize("contacts ~ year + I(year**2) + I(year**3)", data)
    centred = cj.estimate_popsize("contacts ~ centred + I(centred**2) + I(centred**3)", data)
    assert raw.n_free == 4
    assert facts(raw) == pytest.approx(facts(centred), rel=1e-7)
    assert raw.bse.iloc[-1] == pytest.approx(centred.bse.iloc[-1], rel=1e-7)


def test_aliased_columns_are_named_and_change_nothing_estimable(people):
    plain = cj.estimate_popsize("contacts ~ age + sex", people)
    with pytest.warns(cj.DataWarning, match="'twin' is aliased with 'age'"):
        fit = cj.estimate_popsize("contacts ~ age + twin + sex", people.assign(twin=people["age"]))
    assert facts(fit) == pytest.approx(facts(plain), rel=1e-9)
    total = fit.delta_method(lambda p: p["lam"]["age"] + p["lam"]["twin"]).iloc[0]
    expected = [plain.params["lam"]["age"], plain.bse["lam"]["age"]]
    assert [total["estimate"], total["se"]] == pytest.approx(expected, rel=1e-8)
    assert "aliased" in str(fit.summary())


def test_an_offset_enters_the_fit_and_the_estimate():
    fit = cj.estimate_popsize("y ~ 1", EIGHT, offset="t")
    intercept = fit.params["lam"]["Intercept"]
    assert intercept == pytest.approx(-0.8855, abs=5e-5)
    assert fit.popsize.estimate == pytest.approx(
        sum(1 / -np.expm1(-np.exp(intercept + EIGHT["t"])))
    )


def test_prior_weights_change_the_sample_size_and_the_error():
    frequency, prior = fit_table([50, 20, 5]), fit_table([50, 20, 5], weight_type="prior")
    assert prior.popsize.estimate == pytest.approx(frequency.popsize.estimate, rel=1e-12)
    each = (50**2 + 20**2 + 5**2) / 75  # Every term of the variance is weighted twice.
    assert prior.popsize.se == pytest.approx(frequency.popsize.se * each**0.5, rel=1e-12)
    assert (frequency.popsize.n_observed, prior.popsize.n_observed) == (75, 3)


def test_a_rate_of_1e5():
    y = np.random.default_rng(0).poisson(1e5, 40)
    fit = cj.estimate_popsize("y ~ 1", {"y": y})
    assert math.exp(fit.params.iloc[0]) == pytest.approx(y.mean(), rel=1e-10)
    assert fit.bse.iloc[0] == pytest.approx(y.sum() ** -0.5, rel=1e-8)
    assert fit.popsize.estimate == 40


def test_a_level_without_recaptures_makes_n_infinite():
    data = {"y": [1, 1, 1, 1, 1, 2, 3, 1, 2], "group": list("AAAABBBBB")}
    with pytest.warns(cj.BoundaryWarning, match="level 'A' of group.*infinite.*Merge.*jeffreys"):
        fit = cj.estimate_popsize("y ~ group", data)
    assert (fit.status, fit.converged) == ("boundary", False)
    assert (fit.popsize.estimate, fit.popsize.interval()) == (math.inf, (9, math.inf))
    assert "infinite" in str(fit.summary())


def test_separation_by_a_continuous_covariate_makes_n_infinite():
    x = np.append(-np.geomspace(0.01, 50, 30), np.zeros(20))
    with pytest.warns(cj.BoundaryWarning, match="lam tends to 0"):
        fit = cj.estimate_popsize("y ~ x", {"x": x, "y": [1] * 40 + [2] * 7 + [3] * 3})
    assert fit.popsize.estimate == math.inf


def test_the_log_series_limit_makes_n_infinite():
    with pytest.warns(cj.BoundaryWarning, match="alpha tends to infinity, so N is infinite"):
        assert fit_table([100, 15, 6, 3, 2, 1, 1, 1], "ztnegbin").popsize.estimate == math.inf


@pytest.mark.parametrize(
    ("family", "formula"),
    [
        ("ztnegbin", "1"),
        *((f, "gender + age + nation") for f in ("ztnegbin", "zotpoisson", "oichao")),
    ],
)
def test_boundaries_of_the_immigrant_data(family, formula):
    with pytest.warns(cj.BoundaryWarning, match="N is infinite"):
        fit = cj.estimate_popsize(f"capture ~ {formula}", load("netherlandsimmigrant.csv"), family)
    assert fit.popsize.estimate == math.inf


@pytest.mark.parametrize("family", ["ztpoisson", "ztoipoisson", "hurdleztgeom", "zthurdlepoisson"])
def test_no_family_finds_a_finite_n_without_recaptures(family):
    with pytest.warns(cj.BoundaryWarning, match="N is infinite"):
        assert fit_table([30], family).popsize.estimate == math.inf


def test_a_rate_that_the_supremum_leaves_free_gives_no_finite_n():
    data = {"y": [1] * 10 + [1, 1, 1, 1, 2, 2, 3, 3, 4], "g": ["a"] * 10 + ["b"] * 9}
    with pytest.warns(cj.BoundaryWarning, match="N is infinite"):
        fit = cj.estimate_popsize("y ~ g", data, "zthurdlepoisson", formulas={"pi": "~ g"})
    assert fit.popsize.estimate == math.inf


@pytest.mark.parametrize(
    ("family", "simpler"),
    [
        ("ztnegbin", "ztpoisson"),
        ("ztoipoisson", "ztpoisson"),
        ("ztoigeom", "ztgeom"),
        ("ztoinegbin", "ztpoisson"),
    ],
)
def test_a_harmless_boundary_names_the_simpler_family(family, simpler):
    with pytest.warns(cj.BoundaryWarning, match=f"simpler family {simpler}:"):
        fit = fit_table(UNDERDISPERSED, family)
    reduced = fit_table(UNDERDISPERSED, simpler)
    assert fit.status == "boundary"
    assert facts(fit)[:4] == pytest.approx(facts(reduced)[:4], rel=1e-7)
    assert fit.bse.iloc[0] == pytest.approx(reduced.bse.iloc[0], rel=1e-6)
    assert math.isnan(fit.bse.iloc[-1])


def test_a_level_without_singletons_adds_no_unseen_units():
    data = {"y": [2] * 7 + [1] * 20 + [2] * 5, "g": ["a"] * 7 + ["b"] * 25}
    with pytest.warns(cj.BoundaryWarning, match="lam tends to infinity for level 'a'"):
        fit = cj.estimate_popsize("y ~ g", data, "chao")
    assert fit.popsize.estimate == pytest.approx(32 + 20**2 / (2 * 5), rel=1e-8)


def test_units_that_the_fit_window_cannot_inform_are_refused():
    data = {"y": [3, 4, 1, 1, 2], "g": list("aabbb")}
    with pytest.raises(cj.InputError, match="N is not determined"):
        cj.estimate_popsize("y ~ g", data, "zelterman")


def test_control_and_trace(people):
    expected = cj.estimate_popsize("contacts ~ age", people)
    control = cj.Control(step_size=0.5, momentum=0.2, trace=True)
    fit = cj.estimate_popsize("contacts ~ age", people, control=control)
    assert fit.params.to_numpy() == pytest.approx(expected.params.to_numpy(), rel=1e-7)
    assert len(fit.trace) == fit.n_iter + 1 > 2 * expected.n_iter
    assert fit.trace.iloc[-1].to_numpy() == pytest.approx([fit.llf, *fit.params])
    assert np.diff(fit.trace["value"]).min() > -1e-8

    with pytest.warns(cj.ConvergenceWarning, match="max_iter"):
        short = cj.estimate_popsize("contacts ~ age", people, control=cj.Control(max_iter=1))
    assert (short.status, short.n_iter) == ("max_iter", 1)


@pytest.mark.parametrize("start", [[8.0, 0.0], [-25.0, 0.1], {"lam": {"Intercept": 3.0}}])
def test_poor_starts_reach_the_maximum(people, start):
    fit = cj.estimate_popsize("contacts ~ age", people, start=start)
    assert facts(fit) == pytest.approx(facts(cj.estimate_popsize("contacts ~ age", people)))


def test_a_second_similar_fit_compiles_nothing(people):
    cj.estimate_popsize("contacts ~ age + sex", people).summary()
    with compilations() as names:
        cj.estimate_popsize("contacts ~ region * sex", people.head(900)).summary()
        cj.estimate_popsize("y ~ x", random_sample(0)[0], weights="w").summary()
    assert names == []


def test_a_summary_compiles_nothing_that_the_fit_did_not():
    fit = fit_table([50, 20, 5], links={"lam": cj.Link("new", lambda eta: jnp.exp(eta))})
    assert fit.popsize.estimate > 75
    with compilations() as names:
        fit.summary()
    assert names == []


def test_summary_as_text_and_html(people):
    fit = cj.estimate_popsize("contacts ~ kind", people.assign(kind=people["sex"] + "<b>"))
    assert f"{fit.popsize.estimate:,.2f}" in str(fit.summary())
    assert "kind[T.male&lt;b&gt;]" in fit.summary()._repr_html_()
    low, high = fit.popsize.observed_share_interval()
    assert low < fit.popsize.observed_share == len(people) / fit.popsize.estimate < high


@cj.distribution(theta="log")
def poisson_lindley(y, theta):
    return 2 * jnp.log(theta) + jnp.log(y + theta + 2) - (y + 3) * jnp.log1p(theta)


def test_a_users_family_fits_bootstraps_and_pickles():
    f, y = np.array([120, 40, 16, 5, 2]), np.arange(1, 6)
    family = cj.zero_truncated(poisson_lindley)

    def pmf(y, theta):
        return theta**2 * (y + theta + 2) / (1 + theta) ** (y + 3)

    best = optimize.minimize_scalar(
        lambda t: -f @ np.log(pmf(y, t) / (1 - pmf(0, t))), bracket=(1, 3), tol=1e-12
    )
    fit = pickle.loads(pickle.dumps(fit_table(f, family)))
    assert fit.popsize.estimate == pytest.approx(f.sum() / (1 - pmf(0, best.x)), rel=1e-6)
    assert fit.bootstrap(1000, seed=1).se == pytest.approx(fit.popsize.se, rel=0.15)
    with pytest.warns(cj.BoundaryWarning, match="theta tends to infinity"):
        assert fit_table([30], family).llf == pytest.approx(0, abs=1e-8)


def test_an_unnormalised_one_liner_fits_and_bootstraps():
    declare = cj.distribution(lam="log", nu="log", normalized=False)
    family = cj.zero_truncated(declare(lambda y, lam, nu: y * jnp.log(lam) - nu * gammaln(y + 1)))
    f = np.array([200, 400, 300, 80, 10])
    fit = fit_table(f, family)

    # An exponential family matches the means of its sufficient statistics.
    lam, nu = np.exp(fit.params)
    y = np.arange(60)
    log_factorial = np.cumsum(np.log(np.maximum(y, 1)))
    q = np.exp(y * np.log(lam) - nu * log_factorial)
    for statistic in (y, log_factorial):
        assert q[1:] @ statistic[1:] / q[1:].sum() == pytest.approx(f @ statistic[1:6] / f.sum())
    assert fit.popsize.estimate == pytest.approx(f.sum() * q.sum() / q[1:].sum())
    assert fit.bootstrap(500, seed=1).se == pytest.approx(fit.popsize.se, rel=0.15)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y, lam: y * jnp.log(lam) - gammaln(y + 1), r"sum to 2\.718.*normalized=False"),
        (lambda y, lam: -lam if y == 0 else y * jnp.log(lam), "`if`.*jnp.where"),
        (lambda y, lam: y * math.log(lam), "`math`.*jnp.log"),
        (lambda y, lam: y * np.log(lam), "NumPy.*jax.numpy"),
        (lambda y, lam: jnp.array([y, lam]), "one number for one count"),
    ],
)
def test_a_faulty_log_probability_is_explained(function, message):
    with pytest.raises(cj.InputError, match=message):
        fit_table([5, 2], cj.zero_truncated(cj.distribution(lam="log")(function)))


def test_a_mass_that_is_one_only_at_the_start_is_caught():
    forgetful = cj.distribution(lam="log")(
        lambda y, lam: y * jnp.log(lam) - lam**2 - gammaln(y + 1)
    )
    with pytest.raises(cj.InputError, match="not to one"):
        fit_table([5, 9, 4], cj.zero_truncated(forgetful))


def test_a_float32_closure_is_warned_of():
    scale = jnp.ones(1, dtype=jnp.float32)
    family = cj.zero_truncated(
        cj.distribution(lam="log")(lambda y, lam: cj.geom(y, lam * scale[0]))
    )
    with pytest.warns(cj.DataWarning, match="float32"):
        fit = fit_table([20, 5], family)
    assert fit.popsize.estimate == pytest.approx(150, rel=1e-9)


def test_a_start_on_a_plateau_is_not_taken_for_a_boundary():
    frequencies = [150, 40, 22, 9, 4]
    far = fit_table(frequencies, "ztoipoisson", start={"omega": -60.0})
    assert facts(far) == pytest.approx(facts(fit_table(frequencies, "ztoipoisson")))
