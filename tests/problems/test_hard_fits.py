"""Likelihoods and curves whose shape misleads a solver, each on a spread of samples."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import special
from jax.scipy import stats as jstats
from numpy.testing import assert_allclose
from scipy import optimize, stats

import capjax as cj
from capjax.solvers.newton import Newton, Objective, QuadraticModel

quietly = pytest.mark.filterwarnings("ignore::capjax.errors.CapjaxWarning")


def negbin(p, data):
    y, m, k = data["y"], p["m"], p["k"]
    choices = special.gammaln(y + k) - special.gammaln(k) - special.gammaln(y + 1)
    return choices + k * jnp.log(k / (k + m)) + y * jnp.log(m / (k + m))


def underdispersed(count):
    samples = (np.random.default_rng(s).poisson(1 + s % 9, 60) * 1.0 for s in itertools.count())
    return itertools.islice((y for y in samples if y.var() < y.mean()), count)


def test_a_limit_beyond_rounding_noise_is_a_boundary():
    for y in underdispersed(30):
        with pytest.warns(cj.BoundaryWarning, match="still rising in k"):
            fit = cj.mle(negbin, {"m": 1.0, "k": 1.0}, {"y": y})
        assert fit.llf == pytest.approx(stats.poisson.logpmf(y, y.mean()).sum(), abs=0.01)
        assert fit.params["m"] == pytest.approx(y.mean(), rel=1e-4)


def test_a_ridge_is_followed_from_zero_beside_a_bound():
    def by_log(p, data):
        return negbin({"m": p["m"], "k": jnp.exp(p["log_k"])}, data)

    (y,) = underdispersed(1)
    with pytest.warns(cj.BoundaryWarning, match="still rising in log_k"):
        fit = cj.mle(by_log, {"m": 1.0, "log_k": 0.0}, {"y": y}, bounds={"m": (0, None)})
    assert fit.llf == pytest.approx(stats.poisson.logpmf(y, y.mean()).sum(), abs=0.01)


@quietly
def test_the_profile_beside_such_a_limit_is_at_least_that_of_the_limit():
    for y in underdispersed(4):
        limits = cj.mle(negbin, {"m": 1.0, "k": 1.0}, {"y": y}).conf_int("profile")
        poisson = np.exp(cj.glm("y ~ 1", {"y": y}).conf_int("profile").iloc[0])
        assert_allclose(limits.loc["m"], poisson, rtol=0.02)
        assert limits.loc["k", "low"] > 0
        assert limits.loc["k", "high"] == np.inf


def cauchy(m, data):
    return jstats.cauchy.logpdf(data["y"], m)


def test_a_profile_says_when_it_passes_a_higher_maximum():
    fit = cj.mle(cauchy, -2.0, {"y": np.array([-2.0, -1.8, 1.9, 2.0, 2.2])})
    with pytest.warns(cj.ConvergenceWarning, match="found a better fit"):
        fit.conf_int("profile")


def skew_normal(p, data):
    z = (data["y"] - p["m"]) / p["s"]
    return jnp.log(2 / p["s"]) + jstats.norm.logpdf(z) + jstats.norm.logcdf(p["a"] * z)


@quietly
def test_an_inflection_is_not_taken_for_a_ridge():
    reached = 0
    for seed, shape in enumerate([4, -4, 2, -2] * 3):
        y = stats.skewnorm.rvs(shape, size=200, random_state=seed)
        fit = cj.mle(skew_normal, {"m": 0.0, "s": 1.0, "a": 0.0}, {"y": y})
        assert fit.status in ("converged", "saddle")
        if fit.converged:
            reached += 1
            assert fit.llf > stats.skewnorm.logpdf(y, *stats.skewnorm.fit(y, shape)).sum() - 1e-5
    assert reached >= 9


def by_group(p, data):
    return jstats.norm.logpdf(data["y"], p[data["g"]])


def test_an_index_out_of_range_is_refused_unless_it_is_clipped():
    data = {"g": np.array([0, 0, 1, 1, 2]), "y": np.array([1.0, 3, 10, 12, 20])}
    with pytest.raises(cj.InputError, match=r"index that is out of range.*jnp\.clip"):
        cj.mle(by_group, np.zeros(2), data)
    with pytest.raises(cj.InputError, match="index that is out of range"):
        cj.nls(lambda p, d: p[d["g"]], data, np.zeros(2), response="y")
    fit = cj.mle(lambda p, d: by_group(p, d | {"g": jnp.clip(d["g"], 0, 1)}), np.zeros(2), data)
    assert np.asarray(fit.params) == pytest.approx([2, 14])


def test_derivatives_that_the_values_contradict_are_no_maximum():
    def loglik(p, y):
        return -((y - p[0]) ** 2) - (p[1] - 1) ** 2 + jax.lax.stop_gradient(p[1])

    with pytest.warns(cj.ConvergenceWarning, match=r"contradict its derivatives in params\[1\]"):
        assert not cj.mle(loglik, np.zeros(2), np.arange(5.0)).converged


def test_a_column_of_whole_numbers_serves_as_an_index():
    data = pd.DataFrame({"g": [0, 1] * 3, "x": np.arange(1, 7.0), "y": [1.1, 4, 3, 8.2, 5, 12]})
    assert_allclose(cj.mle(by_group, np.zeros(2), data).params, data.groupby("g").y.mean())
    slopes = cj.nls(lambda p, d: p["a"][d["g"]] * d["x"], data, {"a": np.ones(2)})
    assert_allclose(slopes.params, cj.glm("y ~ 0 + C(g):x", data, "gaussian").params)
    with pytest.raises(cj.InputError, match="not whole numbers"):
        cj.mle(by_group, np.zeros(2), data.assign(g=data.g + 0.5))


@pytest.mark.parametrize("name", ["gamma", "beta"])
def test_censoring_needs_second_derivatives_that_jax_lacks(name):
    def loglik(p, data, laws=jstats, where=jnp.where):
        law = getattr(laws, name)
        args = (data["t"], p[0], 0.0, p[1]) if name == "gamma" else (data["t"], p[0], p[1])
        return where(data["seen"], law.logpdf(*args), law.logsf(*args))

    t = getattr(np.random.default_rng(0), name)(2, 3, 80)
    data = {"t": np.minimum(t, np.quantile(t, 0.7)), "seen": t < np.quantile(t, 0.7)}
    fit = cj.mle(loglik, np.ones(2), data)

    def loss(p):
        return -loglik(p, data, stats, np.where).sum()

    right = optimize.minimize(loss, [2, 3], method="nelder-mead", options={"xatol": 1e-9})
    assert_allclose(fit.params, right.x, rtol=1e-6)
    steps = 1e-3 * np.eye(2)
    curvature = [
        [
            sum(s * t * loss(right.x + s * a + t * b) for s in (1, -1) for t in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    assert_allclose(np.linalg.inv(fit.cov_params()), np.array(curvature) / 4e-6, rtol=1e-4)


def test_an_operation_without_a_derivative_is_refused_with_a_way_out():
    def loglik(p):
        return jax.lax.while_loop(lambda v: v > 0, lambda v: v - 1, p) - p**2

    fit = cj.mle(cauchy, 0.0, {"y": np.array([0.2, 0.3, 0.4, 0.5, 0.6])})
    for call in (
        lambda: cj.mle(loglik, 1.5),
        lambda: cj.check_gradient(loglik, 1.5),
        lambda: fit.delta_method(lambda m: special.betainc(m, 2.0, 0.3)),
    ):
        with pytest.raises(cj.InputError, match=r"cannot differentiate.*jax\.lax\.scan"):
            call()


def test_logic_on_a_column_of_flags_is_refused_with_a_way_out():
    data = pd.DataFrame({"y": [1.0, 2.0, 4.0], "seen": [True, False, True]})
    for mask in (lambda d: ~d["seen"], lambda d: d["seen"] & d["seen"]):
        with pytest.raises(cj.InputError, match="Compare first"):
            cj.mle(lambda m, d, mask=mask: jnp.where(mask(d), cauchy(m, d), 0.0), 0.0, data)


@pytest.mark.parametrize("axis", [0, 1])
def test_rows_are_found_on_either_axis(axis):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)), columns=["u", "v"])

    def loglik(p, d):
        return jnp.stack([jstats.norm.logpdf(d[c], p[c]) for c in "uv"], axis)

    fit = cj.mle(loglik, {"u": 0.0, "v": 0.0}, data).with_cov("sandwich")
    assert fit.nobs == 50
    assert_allclose(fit.cov_params(), data.cov(ddof=0) / 50)


@pytest.mark.parametrize("method", ["differential-evolution", "annealing", "sgd"])
def test_any_seed_suits_every_method(method):
    control = cj.Control(seed=2**70)
    top = cj.maximize(lambda p: -((p - 1) ** 2).sum(), np.zeros(1), method=method, control=control)
    assert_allclose(top.params, 1)


@quietly
def test_a_valley_without_a_minimum_is_not_converged():
    x = np.arange(1, 7.0)
    for seed, rate in enumerate([1.5, 2, 3, 5] * 3):
        y = 12 * (1 - 0.73**x) + np.random.default_rng(seed).normal(0, 0.1, 6)
        best = cj.nls("y ~ a * (1 - r^x)", {"x": x, "y": y}, {"a": 10, "r": 0.7})
        fit = cj.nls("y ~ a * (1 - r^x)", {"x": x, "y": y}, {"a": 10, "r": rate})
        assert not fit.converged or fit.rss == pytest.approx(best.rss)


KINKED = {
    "pmin(a + b * x, c)": (lambda x, a, b, c: np.minimum(a + b * x, c), (0, 0.5, 7)),
    "a + b * pmax(x - c, 0)": (lambda x, a, b, c: a + b * np.maximum(x - c, 0), (1, 0.6, 12)),
    "a + b * abs(x - c)": (lambda x, a, b, c: a + b * abs(x - c), (1, 0.6, 14)),
    "pmin(a * exp(b * x), c)": (lambda x, a, b, c: np.minimum(a * np.exp(b * x), c), (2, 0.1, 10)),
    "a + b * pmin(pmax(x, c), d)": (lambda x, a, b, c, d: a + b * x.clip(c, d), (0, 1, 8, 20)),
}


@pytest.mark.parametrize("formula", KINKED)
def test_a_minimum_at_a_kink_is_reached(formula):
    mean, truth = KINKED[formula]
    x = np.arange(30.0)
    directions = np.random.default_rng(0).normal(size=(300, len(truth)))
    at_kinks = 0
    for seed in range(40):
        y = mean(x, *truth) + np.random.default_rng(seed).normal(0, 1.5, 30)
        start = dict(zip("abcd", np.multiply(truth, 0.93) + 0.01, strict=False))
        fit = cj.nls(f"y ~ {formula}", {"x": x, "y": y}, start)
        assert fit.converged
        nearby = fit.params.to_numpy() + 1e-6 * directions
        assert min(((y - mean(x, *p)) ** 2).sum() for p in nearby) > fit.rss - 1e-9
        at_kinks += "corner" in str(fit.summary())
    assert at_kinks


def test_a_zero_dose_is_fitted_in_a_function_as_in_a_formula():
    x = np.repeat([0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10.0], 3)
    y = 5 + 95 / (1 + (x / 0.4) ** 1.3) + np.random.default_rng(0).normal(0, 3, 24)
    start = {"b": 0.8, "c": 0.0, "d": 100.0, "e": 1.0}

    def mean(p, d):
        return p["c"] + (p["d"] - p["c"]) / (1 + (d["x"] / p["e"]) ** p["b"])

    right = cj.nls("y ~ c + (d - c) / (1 + (x / e)^b)", {"x": x, "y": y}, start)
    assert_allclose(cj.nls(mean, {"x": x, "y": y}, start).tidy(), right.tidy(), rtol=1e-7)


@pytest.mark.parametrize("wall", [0.77, 26.4, 133.1])
def test_steps_that_are_halved_to_nothing_end_at_a_wall_of_nan(wall):
    def evaluate(x):
        value = jnp.where(x[0] < wall, x[0], jnp.nan)
        return QuadraticModel(value, jnp.ones(1), jnp.full((1, 1), 1000 / wall))

    solver = Newton(Objective(evaluate, lambda _, step: abs(step).max(), jnp.diag), cj.Control())
    with jax.enable_x64(True):
        end = solver.solve(jnp.array([0.999 * wall]))
        assert end.ended(cj.Status.STALLED)
