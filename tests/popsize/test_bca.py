"""BCa intervals, against the formula with a jackknife of ordinary fits."""

import math
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import fit_table

import capjax as cj
from capjax.inference.bootstrap.bca import Doubt, acceleration, bca_interval
from capjax.inference.result import fit_of
from capjax.models.nls.result import curve_jackknife
from capjax.popsize.strata import as_strata
from capjax.resampling.jackknife import Jackknife
from capjax.resampling.runs.run import Run

TABLE = np.array([300, 122, 38, 12, 4])
RNG = np.random.default_rng(1)
X = np.linspace(0, 3, 24)
CURVE = pd.DataFrame({"x": X, "y": 3 * np.exp(-X) + RNG.exponential(0.2, 24)})
COUNTS = pd.DataFrame(
    {"x": X // 1, "y": RNG.poisson(np.exp(X // 1 / 2)), "f": RNG.integers(1, 4, 24)}
)
pytestmark = pytest.mark.filterwarnings("ignore:The BCa interval .* most extreme")


def formula(replicates, estimate, deletions, units=None, level=0.95):
    replicates, deletions = np.asarray(replicates), np.asarray(deletions)
    units = np.ones(len(deletions)) if units is None else np.asarray(units)
    units, deletions = units[np.isfinite(deletions)], deletions[np.isfinite(deletions)]
    d = np.average(deletions, weights=units) - deletions
    a = units @ d**3 / (6 * (units @ d**2) ** 1.5)
    tied = np.isclose(replicates, estimate, rtol=1e-8, atol=0)
    z0 = stats.norm.ppf(np.mean((replicates < estimate) & ~tied) + tied.mean() / 2)
    z = z0 + stats.norm.ppf([(1 - level) / 2, (1 + level) / 2])
    return pytest.approx(np.quantile(replicates, stats.norm.cdf(z0 + z / (1 - a * z))), rel=1e-5)


def without_each(table, estimator):
    return [estimator(table - one) for one in np.eye(len(table), dtype=int)]


def test_the_limits_are_scipys():
    x = np.random.default_rng(2).exponential(size=30)
    found = stats.bootstrap((x,), np.std, n_resamples=2000, rng=1)
    deletions = np.array([np.delete(x, i).std() for i in range(30)])
    limits, doubts = bca_interval(
        found.bootstrap_distribution, x.std(), deletions, np.ones(30), 0.95
    )
    assert limits == pytest.approx(tuple(found.confidence_interval))
    assert doubts == []


@pytest.mark.parametrize("family", ["ztpoisson", "chao"])
@pytest.mark.parametrize("kind", ["parametric", "nonparametric"])
def test_a_population_size(family, kind):
    boot = fit_table(TABLE, family).bootstrap(400, kind=kind, seed=1)
    deletions = without_each(TABLE, lambda table: fit_table(table, family).popsize.estimate)
    assert boot.interval("bca", 0.9) == formula(
        boot.replicates, boot.estimate, deletions, TABLE, 0.9
    )
    assert pickle.loads(pickle.dumps(boot)).interval("BCa") == boot.interval("bca")


@pytest.mark.parametrize("average", [False, True])
def test_a_comparison_chooses_again_without_each_unit(average):
    def compare(table):
        return cj.compare("y ~ 1", {"y": range(1, 6)}, ["ztpoisson", "ztgeom"], weights=table)

    def estimate(table):
        return compare(table).average if average else compare(table).best.popsize.estimate

    table = np.array([300, 122, 38, 12, 5])
    assert len(set(without_each(table, lambda table: compare(table).best_name))) == 2
    boot = compare(table).bootstrap(256, seed=1, average=average)
    deletions = without_each(table, estimate)
    assert boot.interval("bca") == formula(boot.replicates, boot.estimate, deletions, table)


def test_strata_that_the_model_does_not_know():
    data = pd.DataFrame({"y": [1, 2, 3] * 2, "g": list("aaabbb"), "f": [40, 9, 2, 70, 30, 8]})

    def sizes(f):
        return cj.estimate_popsize("y ~ 1", data.assign(f=f), weights="f").strata("g")["estimate"]

    boot = cj.estimate_popsize("y ~ 1", data, weights="f").bootstrap(400, seed=1)
    found = boot.strata("g", interval="bca")
    deletions = np.array(without_each(data["f"].to_numpy(), sizes))
    whole = boot.strata({"all": "y > 0"}, interval="bca").loc["all", ["low", "high"]]
    assert tuple(whole) == pytest.approx(boot.interval("bca"))
    groups = as_strata(fit_of(cj.estimate_popsize("y ~ 1", data, weights="f")).rows, "g")
    assert boot._jackknife(groups).values == pytest.approx(deletions)
    assert (found["low"] < found["estimate"]).all()


def test_a_ratio_regression():
    def fit(table):
        return cj.ratio_regression("y ~ 1", {"y": range(1, 6)}, weights=table, model="M0")

    boot = fit(TABLE).bootstrap(400, seed=1)
    deletions = without_each(TABLE, lambda table: fit(table).popsize.estimate)
    assert boot.interval("bca") == formula(boot.replicates, boot.estimate, deletions, TABLE)


@pytest.mark.filterwarnings("ignore:.* have no finite estimate", "ignore:The likelihood keeps")
def test_a_deletion_without_an_estimate_is_left_out_and_said():
    table = np.array([12, 0, 1])
    boot = fit_table(table).bootstrap(400, seed=1)
    with pytest.warns(cj.BoundaryWarning, match="takes its acceleration from the other units"):
        low, high = boot.interval("bca")
    assert 0 < low < boot.estimate < high


def waiting(p, data):
    return p["log_rate"] - jnp.exp(p["log_rate"]) * data["y"]


MODELS = {
    "glm": (COUNTS, lambda data: cj.glm("y ~ x", data, "poisson", weights="f"), {}),
    "mle": (CURVE, lambda data: cj.mle(waiting, {"log_rate": 0.0}, data), {}),
    "sum": (
        CURVE,
        lambda data: cj.mle(lambda p, d: waiting(p, d).sum(), {"log_rate": 0.0}, data),
        {},
    ),
    "nls": (
        CURVE,
        lambda data: cj.nls("y ~ a * exp(-b * x)", data, {"a": 3, "b": 1}),
        {"kind": "wild"},
    ),
}

ESTIMATES = {
    **dict.fromkeys(("mle", "sum"), lambda data: [-np.log(data["y"].mean())]),
    "nls": lambda data: optimize.curve_fit(
        lambda x, a, b: a * np.exp(-b * x), data["x"], data["y"], [3, 1], ftol=1e-14, xtol=1e-14
    )[0],
}


@pytest.mark.parametrize("model", MODELS)
def test_coefficients(model):
    data, fit, options = MODELS[model]
    boot = fit(data).bootstrap(200, seed=1, **options)
    estimate = ESTIMATES.get(model, lambda rest: fit(rest).params)
    deletions = np.array([estimate(data.drop(index=i)) for i in data.index])
    found = pickle.loads(pickle.dumps(boot)).interval("bca")
    for j, name in enumerate(boot.estimate.index):
        expected = formula(boot.params[name], boot.estimate[name], deletions[:, j])
        assert found.loc[name].tolist() == expected


def test_rounding_in_the_jackknife_is_no_skew():
    replicates, noise = np.linspace(-1, 1, 201), np.array([0, 0, 0, 1e-12])
    assert bca_interval(replicates, 0.0, noise, np.ones(4), 0.9)[0] == pytest.approx((-0.9, 0.9))


def test_groups_of_units_keep_the_acceleration():
    rng = np.random.default_rng(3)
    x, units = rng.lognormal(0, 1.5, 20_000), rng.integers(0, 4, 20_000).astype(float)
    jackknife = Jackknife.of(units)
    assert len(jackknife.repeats) <= 4096
    assert (jackknife.counts(5, 6)[0] >= 0).all()
    grouped = acceleration(-x[jackknife.left_out].sum(axis=1), jackknife.repeats)
    assert grouped == pytest.approx(acceleration(-x, units), abs=2e-3)
    assert grouped > 0.01


@pytest.mark.parametrize(
    ("replicates", "estimate", "limits", "doubt"),
    [
        ([2.0, 3.0, np.nan], 1.0, (2.025, 2.975), [Doubt.OFF_CENTRE]),
        ([2.0, 2.0, 2.0], math.inf, (2.0, 2.0), [Doubt.NO_ESTIMATE]),
        ([2.0, 2.0], 2.0, (2.0, 2.0), []),
        ([0.0, 2.0], 1.0, (0.05, 1.95), [Doubt.TOO_FEW]),
        ([0.0] * 50 + [math.inf] * 50, 1.0, (0.0, math.inf), []),
    ],
)
def test_edges(replicates, estimate, limits, doubt):
    found = bca_interval(np.array(replicates), estimate, np.zeros(3), np.ones(3), 0.95)
    assert found == (pytest.approx(limits, nan_ok=True), doubt)


def test_correlated_errors_are_left_out_as_whitened_rows():
    correlation = 0.5 ** np.abs(np.subtract.outer(range(24), range(24)))
    fit = cj.nls("y ~ a * exp(-b * x)", CURVE, {"a": 3, "b": 1}, correlation=correlation)
    whiten = np.linalg.inv(np.linalg.cholesky(correlation))

    def without(i):
        def residuals(p):
            return np.delete(whiten @ (CURVE["y"] - p[0] * np.exp(-p[1] * X)), i)

        return optimize.least_squares(residuals, [3, 1]).x

    found = curve_jackknife(fit_of(fit), Run.of(1, 0)).values - fit.params.to_numpy()
    exact = np.array(list(map(without, range(24)))) - fit.params.to_numpy()
    assert np.abs(found - exact).max() < 0.15 * np.abs(exact).max()  # One step, not a refit.


@pytest.mark.parametrize(("low_share", "doubts"), [(0.7, []), (0.87, [Doubt.OFF_CENTRE])])
def test_an_interval_that_would_leave_out_most_replicates_is_the_percentile_one(low_share, doubts):
    """Two families take turns to win, and the estimate is that of the higher."""
    rng = np.random.default_rng(0)
    replicates = rng.normal(np.where(rng.random(100_000) < low_share, 4700, 10_000), 200)
    (low, _), found = bca_interval(replicates, 9000, np.zeros(2), np.ones(2), 0.95)
    assert found == doubts
    assert (low == pytest.approx(np.quantile(replicates, 0.025))) == bool(doubts)
    assert low < np.median(replicates)
