"""Nonlinear regression on simulated data. Tests share a few formulas, each compiled once."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import compilations

import capjax as cj
from capjax.runtime.planner import PLANNER

GROWTH, START = "y ~ a * exp(b * x)", {"a": 1.0, "b": 0.1}
PLATEAU = "y ~ b0 + b1 * pmin(x, knot)"
LINE = "y ~ a + b * x"


def growth_data(count=40, seed=0):
    x = np.linspace(0, 4, count)
    noise = np.random.default_rng(seed).normal(0, 0.2, count)
    return pd.DataFrame({"x": x, "y": 2 * np.exp(0.3 * x) + noise, "w": 1 + np.arange(count) % 3})


def growth(params, data):
    return params["a"] * jnp.exp(params["b"] * data["x"])


DATA = growth_data()


@pytest.fixture(scope="module")
def fit():
    return cj.nls(GROWTH, DATA, START)


def test_agrees_with_scipy(fit):
    params, cov = optimize.curve_fit(lambda x, a, b: a * np.exp(b * x), DATA.x, DATA.y, [1, 0.1])
    assert_allclose(fit.params, params, rtol=1e-6)
    assert_allclose(fit.cov_params(), cov, rtol=1e-4)
    residuals = DATA.y - fit.fittedvalues
    assert_allclose(fit.residuals(), residuals)
    assert_allclose(fit.pseudo_r2, 1 - residuals.pow(2).sum() / (39 * DATA.y.var()))
    assert_allclose(fit.aic, 6 - 2 * stats.norm.logpdf(residuals, 0, (fit.rss / 40) ** 0.5).sum())
    ratio = fit.delta_method(lambda p: 1 / p["b"])
    assert_allclose(ratio["se"], fit.bse["b"] / fit.params["b"] ** 2)


def test_observed_information_is_the_hessian(fit):
    (a, b), x, r = fit.params, DATA.x.to_numpy(), fit.residuals().to_numpy()
    slopes = np.array([np.exp(b * x), a * x * np.exp(b * x)])
    cross, square = r @ (x * slopes[0]), r @ (x * slopes[1])
    hessian = slopes @ slopes.T - [[0, cross], [cross, square]]
    assert_allclose(fit.with_cov("observed").cov_params(), fit.sigma**2 * np.linalg.inv(hessian))


def test_other_starts_data_and_restrictions_compile_nothing(fit):
    with PLANNER.forcing("host"), compilations() as names:
        cj.nls(GROWTH, growth_data(90, 1), {"a": 3, "b": -1}, weights="w")
        cj.nls(GROWTH, DATA, START, fixed="a", bounds={"b": (0, 1)})
        fit.conf_int("profile")
    assert names == []


def test_a_text_column_and_a_transformed_response():
    data = DATA.assign(group=["a", "b"] * 20)
    formula, start = "log(y) ~ where(group == 'a', a, b) + c * sqrt(x)", {"a": 0, "b": 0, "c": 0}
    fit = pickle.loads(pickle.dumps(cj.nls(formula, data, start)))
    design = np.column_stack([data.group == "a", data.group == "b", np.sqrt(data.x)])
    assert_allclose(fit.params, np.linalg.lstsq(design, np.log(data.y))[0])
    assert_allclose(fit.predict({"group": ["b"], "x": [0]}), fit.params["b"])
    with compilations() as names:
        cj.nls(formula, data[5:], start)
    assert names == []


def test_summary_and_pickle(fit):
    text = str(pickle.loads(pickle.dumps(fit)).summary())
    assert GROWTH in text
    assert "on 38 degrees of freedom" in text
    assert fit.glance()["rss"].item() == fit.rss


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_change_nothing(fit, unit):
    data = DATA.assign(x=DATA.x * unit, y=DATA.y * unit)
    other = cj.nls(GROWTH, data, {"a": unit, "b": 0.1 / unit})
    assert_allclose(other.params, fit.params * [unit, 1 / unit], rtol=1e-12)
    assert_allclose(other.bse, fit.bse * [unit, 1 / unit], rtol=1e-10)


def test_weights_equal_repeated_rows_and_zero_drops_one():
    weights = DATA.w - 1
    weighted = cj.nls(GROWTH, DATA, START, weights=weights)
    repeated = cj.nls(GROWTH, DATA.loc[DATA.index.repeat(weights)], START)
    assert_allclose([*weighted.params, weighted.rss], [*repeated.params, repeated.rss], rtol=1e-12)
    assert weighted.df_resid == (weights > 0).sum() - 2


def test_a_correlated_line_is_generalised_least_squares():
    correlation = 0.6 ** np.abs(np.subtract.outer(range(40), range(40)))
    fit = cj.nls(LINE, DATA, {"a": 0, "b": 0}, weights="w", correlation=correlation)
    shape = correlation / np.sqrt(np.outer(DATA.w, DATA.w))
    design, inverse = np.column_stack([np.ones(40), DATA.x]), np.linalg.inv(shape)
    bread = np.linalg.inv(design.T @ inverse @ design)
    assert_allclose(fit.params, bread @ design.T @ inverse @ DATA.y)
    assert_allclose(fit.cov_params(), fit.sigma**2 * bread)
    law = stats.multivariate_normal(fit.fittedvalues, shape * fit.rss / 40)
    assert_allclose(fit.llf, law.logpdf(DATA.y))
    assert_allclose(fit.conf_int("profile"), fit.conf_int())
    assert_allclose(fit.residuals("normalized").pow(2).sum(), 38)
    with pytest.raises(cj.InputError, match="correlated errors cannot be resampled"):
        fit.bootstrap(kind="case")


def test_sandwich_and_influence(fit):
    (a, b), x, r = fit.params, DATA.x.to_numpy(), fit.residuals().to_numpy()
    slopes = np.column_stack([np.exp(b * x), a * x * np.exp(b * x)])
    inverse = np.linalg.pinv(slopes)
    h = np.diag(slopes @ inverse)
    assert_allclose(fit.with_cov("HC3").cov_params(), inverse * (r / (1 - h)) ** 2 @ inverse.T)
    assert_allclose(fit.residuals("studentized"), r / (fit.sigma * np.sqrt(1 - h)))
    assert_allclose(fit.influence().cooks_distance, r**2 * h / (2 * fit.sigma**2 * (1 - h) ** 2))
    assert_allclose(fit.condition_number, np.linalg.cond(slopes / np.linalg.norm(slopes, axis=0)))
    clustered = fit.with_cov("cluster", groups=np.arange(40))
    assert_allclose(clustered.cov_params(), fit.with_cov("HC0").cov_params() * 40 / 39)


def test_a_binding_bound_equals_a_fixed_parameter(fit):
    edge = fit.params["b"] - fit.bse["b"]
    bounded = cj.nls(GROWTH, DATA, START, bounds={"b": (None, edge)})
    held = cj.nls(GROWTH, DATA, {"a": 1.0, "b": 0.0}, fixed={"b": edge})
    assert bounded.params["b"] == held.params["b"] == edge
    curve = np.exp(edge * DATA.x)
    assert_allclose([bounded.params["a"], held.params["a"]], curve @ DATA.y / (curve @ curve))
    assert "At a bound, and so treated as known: b" in str(bounded.summary())
    low, high = bounded.conf_int("profile").loc["b"]
    assert low < fit.conf_int("profile").loc["b", "low"] < high == edge
    assert_allclose(held.f_test(fit).statistic, 1, rtol=0.02)
    assert cj.lr_test(held, fit).df == 1


def test_bounded_fits_agree_with_scipy():
    rng = np.random.default_rng(0)
    for _ in range(30):
        box = np.sort(rng.uniform([0, -0.5], [4, 1], (2, 2)), axis=0)
        start = rng.uniform(*box)
        ours = cj.nls(GROWTH, DATA, dict(zip("ab", start, strict=True)), bounds=list(box.T))
        theirs = optimize.least_squares(
            lambda p: p[0] * np.exp(p[1] * DATA.x) - DATA.y, start, bounds=box
        )
        assert ours.rss <= 2 * theirs.cost * (1 + 1e-12)
        assert ((box[0] <= ours.params) & (box[1] >= ours.params)).all()


@pytest.mark.parametrize("truth", [(2, 0.3), (2, 0), (-1e-8, -2)])
def test_exact_fits_converge(truth):
    fit = cj.nls(GROWTH, DATA.assign(y=truth[0] * np.exp(truth[1] * DATA.x)), START)
    assert_allclose(fit.params, truth, rtol=1e-13, atol=1e-15)
    assert (fit.bse < 1e-14).all()
    assert "converged" in str(fit.summary())


def test_as_many_rows_as_parameters():
    fit = cj.nls(GROWTH, {"x": [0, 1], "y": [1, 3]}, START)
    assert_allclose(fit.params, [1, np.log(3)])
    assert fit.bse.isna().all()
    with pytest.raises(cj.InputError, match="more rows than parameters"):
        fit.conf_int("profile")


def test_aliased_parameters_are_named(fit):
    with pytest.warns(cj.ConvergenceWarning, match="b and m are not separately identified"):
        aliased = cj.nls("y ~ b * r**(x - m)", DATA, {"b": 1, "r": 1.5, "m": 1})
    assert aliased.status == "singular"
    assert aliased.bse.isna().to_dict() == {"b": True, "r": False, "m": True}
    assert_allclose(aliased.bse["r"], np.exp(fit.params["b"]) * fit.bse["b"])
    assert_allclose(*(f.predict(interval="prediction") for f in (aliased, fit)))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_start_that_overflows_or_underflows_still_gives_the_fit(sign):
    x = np.arange(100.0, 501, 100)
    fit = cj.nls(GROWTH, {"x": sign * x, "y": 5 * np.exp(-0.005 * x)}, {"a": 1, "b": 1})
    assert_allclose(fit.params, [5, -0.005 * sign], rtol=1e-12)
    assert "The start values failed" in str(fit.summary())


@pytest.mark.parametrize(
    ("scale", "cause"), [(100, "the sum of squares overflows"), (1e9, "not finite in 39 rows: 1")]
)
def test_a_hopeless_start_says_why(scale, cause):
    with pytest.warns(cj.ConvergenceWarning, match=cause):
        fit = cj.nls(GROWTH, DATA.assign(x=DATA.x * scale), {"a": 1, "b": 1}, fixed="b")
    assert fit.status == "invalid_start"
    assert fit.bse.isna().all()
    assert "Nothing was fitted" in str(fit.summary())


def test_a_parameter_without_effect_is_named():
    with pytest.warns(cj.ConvergenceWarning, match="does not depend on b"):
        cj.nls(GROWTH, DATA.assign(y=0.0), START)


def test_a_saddle_is_no_success():
    with pytest.warns(cj.ConvergenceWarning, match="no minimum"):
        fit = cj.nls(GROWTH, {"x": [-1, 0, 1], "y": [3, -3, 3]}, {"a": 1, "b": 0})
    assert fit.status == "saddle"


def test_a_minimum_at_infinity_is_no_success():
    with pytest.warns(cj.BoundaryWarning, match=r"run off toward infinity \(Vm = "):
        cj.nls("y ~ SSmicmen(x, Vm, K)", DATA.assign(y=DATA.x**1.2))


def test_merged_terms_are_singular_and_no_corner():
    i = np.arange(1.0, 11)  # Jennrich and Sampson's problem, whose minimum has a = b.
    with pytest.warns(cj.ConvergenceWarning, match="a and b are not separately identified"):
        fit = cj.nls("y ~ exp(a * i) + exp(b * i)", {"i": i, "y": 2 + 2 * i}, {"a": 0.3, "b": 0.4})
    assert_allclose([*fit.params, fit.rss], [0.257825, 0.257825, 124.3622], rtol=1e-6)


def test_minima_in_corners_are_found_and_verified():
    x, corners = np.arange(12.0), 0
    for seed in range(40):
        y = np.minimum(x, 6) + np.random.default_rng(seed).normal(0, 0.5, 12)
        fit = cj.nls(PLATEAU, {"x": x, "y": y}, {"b0": 0, "b1": 1, "knot": 5.5})
        knot = fit.params["knot"]
        rss = [np.polyfit(np.minimum(x, knot + d), y, 1, full=True)[1][0] for d in (0, -1e-4, 1e-4)]
        assert_allclose(fit.rss, min(rss), rtol=1e-11)
        corners += "lies in a corner" in str(fit.summary())
    assert corners > 2


def test_search_escapes_a_local_minimum():
    x = np.linspace(0, 10, 40)
    data, formula = {"x": x, "y": 2 * np.sin(3 * x) + 0.1 * np.cos(40 * x)}, "y ~ a * sin(b * x)"
    local = cj.nls(formula, data, {"a": 1, "b": 1})
    assert abs(local.params["b"] - 3) > 1
    with pytest.warns(cj.ConvergenceWarning, match="only a local minimum"):
        local.conf_int("profile", level=0.999)
    for search in ({"b": (0.1, 6)}, {"b": np.linspace(0.1, 6, 200)}, {"a": [1, 3], "b": (0.1, 6)}):
        fit = cj.nls(formula, data, {"a": 1}, search=search, n_starts=30)
        assert_allclose(fit.params, [2, 3], rtol=0.01)
        assert len(fit.starts) == 30
        assert "of 30 reached" in str(fit.summary())


def test_gauss_newton_with_a_trace_and_a_limit(fit):
    control = cj.Control(trace=True, max_iter=12)
    other = cj.nls(GROWTH, DATA, {"a": 1, "b": -1}, method="gauss_newton", control=control)
    assert_allclose(other.params, fit.params, rtol=1e-12)
    assert len(other.trace) == other.n_iter + 1
    assert (np.diff(other.trace["value"]) < 1e-12).all()
    with pytest.warns(cj.ConvergenceWarning, match="iteration limit"):
        stopped = cj.nls(GROWTH, DATA, {"a": 1, "b": 9}, method="gauss-newton", control=control)
    with pytest.raises(cj.InputError, match="status max_iter cannot be bootstrapped"):
        stopped.bootstrap()


def test_a_method_of_mle(fit):
    other = cj.nls(GROWTH, DATA, START, method="bfgs")
    assert_allclose([other.params, other.bse], [fit.params, fit.bse], rtol=1e-10)


def test_a_function_reads_only_its_own_columns(fit):
    extra = pd.DataFrame({"x": [np.nan], "y": [1.0]}, index=[99])
    data = pd.concat([DATA, extra]).assign(unused=np.nan, text="a").rename(columns={"y": "size"})
    with pytest.warns(cj.DataWarning, match=r"Dropped 1 row: 99. Values are missing in x \(1\)"):
        other = cj.nls(jax.jit(growth), data, START, response="size")
    assert_allclose([other.params, other.bse], [fit.params, fit.bse], rtol=1e-12)
    assert other.n_missing == 1
    assert fit.predict(data).isna().tolist() == [False] * 40 + [True]


@pytest.mark.parametrize("kind", ["residual", "parametric", "wild", "case"])
def test_bootstrap_matches_the_linear_theory(kind):
    data = growth_data(60).assign(w=lambda d: d.w * (d.index > 0))
    fit = cj.nls(GROWTH, data, START, weights="w")
    boot = fit.bootstrap(1000, kind=kind, seed=1)
    expected = fit.with_cov("HC1") if kind in ("wild", "case") else fit
    assert boot.n_failed == 0
    assert_allclose(boot.se, expected.bse, rtol=0.08)
    assert (abs(boot.params.mean() - fit.params) < 0.15 * fit.bse).all()
    assert_allclose(fit.bootstrap(5, kind=kind, seed=1).params, boot.params[:5])


def test_arrays_under_jit_and_vmap(fit):
    def one(y):
        return cj.nls_arrays(growth, {"x": DATA.x.to_numpy()}, y, START, lower=0)

    with jax.enable_x64(True):
        fits = jax.jit(jax.vmap(one))(np.array([DATA.y, DATA.y * np.nan, DATA.y[::-1]]))
    fits = jax.tree.map(np.asarray, fits)
    assert list(map(cj.Status.from_code, fits.status)) == ["converged", "invalid_data", "converged"]
    assert_allclose([fits.params[n][0] for n in "ab"], fit.params, rtol=1e-12)
    assert_allclose(fits.cov[0], fit.cov_params(), rtol=1e-10)
    assert fits.params["b"][2] == fits.bse["b"][2] == 0


def test_plots(fit):
    plt = pytest.importorskip("matplotlib.pyplot")
    ax = fit.plot()
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.collections)) == ("x", "y", 2)
    x, y = ax.lines[1].get_data()
    assert_allclose(y, fit.params["a"] * np.exp(fit.params["b"] * np.asarray(x)))
    assert_allclose(fit.plot("residuals").lines[0].get_ydata(), fit.residuals("studentized"))
    assert len(fit.plot("lag").lines[0].get_xdata()) == 39
    assert "Q-Q" in fit.plot("qq").get_title()
    plt.close("all")


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (3, {}, "must be a formula"),
        (GROWTH, {"start": {"a": 1}}, "uses 'b', with neither a start value nor a column"),
        (GROWTH, {"start": {"a": 1, "B": 1}}, "given for 'B'.*Did you mean 'b'"),
        (GROWTH, {"start": [1, 2]}, "must name each parameter"),
        (GROWTH, {"start": {"a": 1, "b": (0, 1)}}, "pass it in `search=`"),
        ("y ~ x", {"start": None}, "has no parameters"),
        ("y**b ~ a * b * x", {}, "may hold only data"),
        ("log(x) ~ a * exp(b * y)", {}, r"'log\(x\)' is not finite in 1 row"),
        ("y ~ a * exp(b * group)", {}, "'group' must be numbers"),
        ("y ~ a + b * (group == 'C')", {}, "never holds 'C'"),
        ("y ~ a + b * (x == '1')", {}, "without quotes"),
        ("y ~ SSmicmen(a * x, V, K)", {"start": {"a": 1}}, "cannot start itself"),
        ("y ~ SSmicmen(x, V, K)", {"start": None, "subset": "x == 0"}, "only 1 rows"),
        ("y ~ SSlogis(one, A, m, s)", {"start": None}, "found no finite start"),
        ("y ~ f(x, a, b)", {"functions": {"f": 1}}, "`functions` must be a dict"),
        ("y ~ f(x, a, b)", {"functions": {"f": lambda x, a, b: np.exp(b * x)}}, "uses NumPy"),
        (GROWTH, {"response": "y"}, "Leave out `response`"),
        (GROWTH, {"subset": "x == 0"}, "2 free parameters and only 1 rows"),
        (GROWTH, {"weights": -DATA.w}, "negative or infinite"),
        (GROWTH, {"correlation": np.eye(3)}, "40 by 40"),
        (GROWTH, {"correlation": 2 * np.eye(40)}, "ones on its diagonal"),
        (GROWTH, {"correlation": np.ones((40, 40))}, "positive definite"),
        (GROWTH, {"correlation": np.eye(40), "weights": DATA.x}, "must be positive"),
        (GROWTH, {"search": [1, 2]}, "range as a tuple"),
        (GROWTH, {"search": {"a": (1, 2, 3)}}, "For 'a' it has"),
        (GROWTH, {"search": dict.fromkeys("ab", range(2000))}, "4,000,000 points"),
        (GROWTH, {"method": "gaus-newton"}, "Did you mean 'gauss-newton'"),
        (GROWTH, {"control": cj.Control(momentum=0.5)}, "`momentum` has no effect"),
        (growth, {"method": "adam", "control": cj.Control(batch_size=5)}, "Minibatches need"),
        (growth, {"start": None}, "needs `start`"),
        (growth, {"start": {"a": 1}}, r"reads params\['b'\]"),
        (growth, {"functions": [growth]}, "is for formulas"),
        (growth, {"data": DATA[["x"]]}, "Name the column"),
        (lambda x, a, b: x, {}, r"takes \(params, data\)"),
        (lambda p, d: d["X"], {}, "Did you mean 'x'"),
        (lambda p, d: d.y - growth(p, d), {}, "must return the mean"),
        (lambda p, d: d.x[:, None], {}, "one mean for each of the 40 rows"),
    ],
)
def test_bad_input(model, options, message):
    data = DATA.assign(group=["a", "b"] * 20, one=1.0)
    with pytest.raises(cj.InputError, match=message):
        cj.nls(model, **{"data": data, "start": START, **options})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.f_test(3), "two fits of cj.nls"),
        (lambda fit: fit.f_test(fit), "not nested"),
        (lambda fit: fit.f_test(cj.nls(GROWTH, DATA[1:], START)), "different data"),
        (lambda fit: fit.predict({"z": [1]}), "no column 'x'"),
        (lambda fit: fit.predict(interval="prediction", weights=-1), "must not be negative"),
        (lambda _: cj.nls_arrays(growth, {"x": np.ones(3)}, np.ones(4), START), "but y has"),
        (lambda _: cj.nls_arrays(growth, {}, [1], START, lower={"a": 0}), "all 2 entries"),
        (lambda _: cj.self_starting(lambda x, y: 0)(lambda x: x), "and then its parameters"),
    ],
)
def test_bad_requests(fit, call, message):
    with pytest.raises(cj.InputError, match=message):
        call(fit)
