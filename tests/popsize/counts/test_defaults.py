"""Numbers that default settings must get right."""

import threading
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import binom
from scipy import optimize, stats
from support import fit_table, table_of

import capjax as cj
from capjax.families.catalogue import BROAD

pytestmark = pytest.mark.filterwarnings("ignore::capjax.BoundaryWarning")

THIN = {"y": [1] * 60 + [2] * 25 + [3] * 8 + [1] * 5, "g": ["a"] * 93 + ["b"] * 5}


def test_the_default_comparison_allows_for_extra_ones():
    table = {"y": range(1, 8), "f": [861, 309, 129, 51, 14, 1, 1]}  # Of 2,000, a fifth hid.
    comparison = cj.compare("y ~ 1", table, weights="f")
    assert list(comparison.fits) == [family.name for family in BROAD]
    assert comparison.best_name == "oiztpoisson"


@pytest.mark.parametrize(
    ("family", "options", "kind"),
    [
        ("ztpoisson", {}, "parametric"),
        ("ztpoisson", {"max_count": 3}, "semiparametric"),
        ("zelterman", {}, "semiparametric"),
        ("zotpoisson", {}, "semiparametric"),
    ],
)
def test_only_a_model_of_all_counts_simulates_them(family, options, kind):
    assert fit_table([300, 122, 38, 12, 4], family, **options).bootstrap(5).kind == kind


def test_zeltermans_bootstrap_has_the_true_error_under_two_classes():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.where(rng.random((2000, 2000)) < 0.6, 6, 0.6))
    sizes = (y > 0).sum(1) / -np.expm1(-2 * (y == 2).sum(1) / (y == 1).sum(1))
    boot = cj.estimate_popsize("y ~ 1", {"y": y[0, y[0] > 0]}, "zelterman").bootstrap(1000, seed=1)
    assert boot.se == pytest.approx(sizes.std(), rel=0.2)


@pytest.mark.parametrize("kind", ["percentile", "bca", "basic", "normal", "lognormal"])
def test_no_limit_is_below_the_number_seen(kind):
    rng = np.random.default_rng(1)
    everyone = pd.DataFrame({"y": rng.poisson(4, 300), "district": rng.integers(0, 10, 300)})
    seen = everyone[everyone["y"] > 0]
    boot = cj.estimate_popsize("y ~ 1", seen).bootstrap(500, seed=1)
    assert boot.replicates.min() < len(seen) <= boot.interval(kind, 0.99)[0]
    table = boot.strata("district", interval=kind)
    assert (table["low"] >= table["n_observed"]).all()


def test_a_penalty_sets_no_upper_limit_where_the_data_set_none():
    fit = cj.estimate_popsize("y ~ g", THIN, penalty="jeffreys")
    boot = fit.bootstrap(200, seed=1)
    assert np.isfinite([fit.popsize.estimate, *boot.replicates]).all()
    limits = [fit.popsize.interval(kind) for kind in ("lognormal", "normal")]
    limits += [boot.interval(kind) for kind in ("percentile", "bca", "basic", "lognormal")]
    assert all(98 <= low < high == np.inf for low, high in limits)
    for owner in (fit, boot):
        assert np.isinf(owner.strata("g")["high"]).to_dict() == {"a": False, "b": True}
    assert [fit.popsize_for({"g": [level]}).is_bounded for level in "ab"] == [True, False]


def test_coverage_gives_a_penalised_sample_the_limits_of_its_fit():
    options = {"params": {"lam": 0.05}, "size": 600, "intervals": "lognormal", "seed": 1}
    plain = cj.coverage("poisson", 40, **options).samples
    held = cj.coverage("poisson", 40, penalty="jeffreys", **options).samples
    assert 0 < np.isinf(plain["estimate"]).sum() < 40
    assert np.isfinite(held["estimate"]).all()
    assert (np.isinf(held["lognormal_high"]) == np.isinf(plain["estimate"])).all()


def test_goodness_of_fit_holds_its_level_with_a_factor_of_ten_levels():
    rng = np.random.default_rng(0)
    p_values = []
    for _ in range(60):
        group = rng.integers(0, 10, 3000)
        data = pd.DataFrame({"g": group.astype(str), "y": rng.poisson(np.exp(group / 20 - 0.2))})
        p_values.append(cj.estimate_popsize("y ~ g", data[data.y > 0]).goodness_of_fit().p_value)
    assert stats.kstest(pd.concat(p_values)["chi2"], "uniform").pvalue > 0.01


def test_ratio_regression_counts_the_units_above_its_cut_off():
    tees = cj.datasets.frequency_table("golf_tees")
    below, found = (
        cj.ratio_regression("y ~ 1", tees, weights="units", model="M0", **cut)
        for cut in ({"subset": "y <= 4"}, {"max_count": 4})
    )
    assert found.popsize.n_observed == 162
    assert found.popsize.estimate == pytest.approx(below.popsize.estimate + 54)
    assert found.popsize.se == pytest.approx(below.popsize.se)
    middles = [np.median(fit.bootstrap(4000, seed=1).replicates) for fit in (below, found)]
    assert middles[1] - middles[0] == pytest.approx(54, abs=2)


@pytest.mark.parametrize("never", [-np.inf, -1e30])
def test_impossible_histories_are_no_degrees_of_freedom(never):
    def removal(params, history, row):
        gone = jnp.cumsum(history) > history
        present = history * params["a"] - jnp.logaddexp(0, params["a"])
        return jnp.sum(jnp.where(gone, jnp.where(history == 1, never, 0.0), present))

    table = {"history": ["100", "010", "001"], "n": [120, 36, 36]}
    fit = cj.estimate_from_lists(removal, table, "history", weights="n", start={"a": 0.0})
    assert (fit.df_resid, list(fit.check().failures)) == (1, ["overlaps"])


@pytest.mark.parametrize("size", [3e9, 3e12])
def test_a_search_fits_every_model_of_a_huge_table(size):
    on = table_of(np.ones(15))[list("ABCD")].to_numpy()
    counts = np.random.default_rng(0).poisson(size * np.exp(-on @ [0.8, 1.0, 1.2, 1.4]))
    search = cj.compare_lists(table_of(counts), list("ABCD"), weights="n")
    assert (search.table["verdict"] == "finite").all()
    assert search.best.popsize.estimate == pytest.approx(size + counts.sum(), rel=1e-3)


@cj.distribution(r="log", mu="log")
def size_first(y, r, mu):
    choices = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
    return choices + r * jnp.log(r / (r + mu)) + y * jnp.log(mu / (r + mu))


@pytest.mark.parametrize(
    ("model", "family", "options"),
    [
        (cj.estimate_popsize, "ztpoisson_lindley", {}),
        (cj.estimate_popsize, "ztpoisson", {"links": {"lam": "neglog"}}),
        (cj.estimate_popsize, cj.zero_truncated(size_first), {}),
        (cj.glm, "poisson", {"link": "neglog"}),
    ],
)
def test_an_exposure_that_would_not_raise_the_mean_is_refused(model, family, options):
    with pytest.raises(cj.InputError, match="does not rise with that"):
        model("y ~ 1", {"y": [1, 2, 1, 4], "t": [1.0, 2, 4, 8]}, family, exposure="t", **options)


# Nothing is marked at the first sample, so its row has probability one.
SAMPLES = pd.DataFrame({"caught": [60, 75, 50, 80], "again": [0, 9, 13, 27]})
SAMPLES["marked"] = [0, 60, 126, 163]


@cj.distribution(rate="log")
def by_effort(y, rate, *, marked):
    return y * jnp.log(rate * marked) - rate * marked - gammaln(y + 1)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("again ~ 0 + marked", "poisson", {"link": "identity"}),
        ("again ~ 0 + marked", "poisson", {"link": "sqrt"}),
        ("again ~ 0 + marked", cj.geom, {"link": "identity"}),
        ("cbind(again, caught - again) ~ 0 + marked", "binomial", {"link": "identity"}),
        ("again ~ 1", "poisson", {"exposure": "marked"}),
        ("again ~ 1", by_effort, {}),
    ],
)
def test_a_row_of_probability_one_adds_nothing_to_a_glm(formula, family, options):
    whole, rest = (cj.glm(formula, rows, family, **options) for rows in (SAMPLES, SAMPLES[1:]))
    assert whole.converged
    assert [*whole.params, *whole.bse, whole.llf, whole.deviance] == pytest.approx(
        [*rest.params, *rest.bse, rest.llf, rest.deviance]
    )
    assert family is cj.geom or whole.fittedvalues.iloc[0] == pytest.approx(0)
    assert "nan" not in str(whole.summary())


@pytest.mark.parametrize(
    "term",
    [
        lambda k, n, p: binom.logpmf(k, n, p),
        lambda k, n, p: binom.logpmf(n - k, n, 1 - p),
        lambda k, n, p: k * jnp.log(p) + (n - k) * jnp.log1p(-p),
        lambda k, n, p: jnp.log(p**k * (1 - p) ** (n - k)).sum(),
    ],
)
def test_a_row_of_probability_one_stops_no_likelihood(term):
    k, n, marked = SAMPLES[["again", "caught", "marked"]].to_numpy().T
    right = optimize.minimize_scalar(
        lambda size: -stats.binom.logpmf(k, n, marked / size).sum(), bounds=(200, 2000)
    )
    fit = cj.mle(lambda p, d: term(d["again"], d["caught"], d["marked"] / p), 400.0, SAMPLES)
    assert fit.params == pytest.approx(right.x, rel=1e-5)


def test_a_list_that_was_not_kept_stops_no_log_prob():
    def log_prob(params, history, row):
        p = jnp.array([1.0, 1, 0]) / (1 + jnp.exp(-params["a"]))
        return jnp.sum(history * jnp.log(p) + (1 - history) * jnp.log(1 - p))

    table = {"history": ["100", "010", "110"], "n": [45, 45, 20]}
    with warnings.catch_warnings(action="ignore", category=cj.DataWarning):
        fit = cj.estimate_from_lists(log_prob, table, "history", weights="n", start={"a": 0.0})
    assert fit.popsize.estimate == pytest.approx(65**2 / 20)


def test_a_comparison_swallows_no_warning_of_another_thread():
    entered, warned = threading.Event(), threading.Event()

    @cj.distribution(lam="log")
    def waiting(y, lam):
        entered.set()
        warned.wait(20)
        return cj.poisson(y, lam)

    arguments = "y ~ 1", {"y": [1, 1, 2, 1, 3]}, [cj.zero_truncated(waiting)]
    thread = threading.Thread(target=cj.compare, args=arguments)
    with warnings.catch_warnings(record=True, action="always") as shown:
        thread.start()
        entered.wait(20)
        cj.estimate_popsize("y ~ g", THIN)
        count = len(shown)
        warned.set()
        thread.join()
    assert (count, len(shown)) == (1, 1)
