"""`mle` and `maximize`: methods, restrictions, statuses and inference.

Most tests fit one normal regression, whose maximum is known in closed form under any equalities.
They keep one shape and one bound, so that they share compiled programs.
"""

import math
import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.optimize import LinearConstraint
from support import compilations, fit_table, resampled_rows

import capjax as cj
from capjax.solvers.methods import GENERAL

N = 80
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(N), RNG.normal(size=(N, 3))])
Y = X @ [1.0, 0.5, -0.4, 0.2] + 0.7 * RNG.normal(size=N)
START = {"sigma": 3.0, "beta": np.zeros(4)}
TRACED = cj.Control(trace=True)


def normal(params, data):
    z = (data["y"] - data["x"] @ params["beta"]) / params["sigma"]
    return -jnp.log(params["sigma"] * math.sqrt(2 * math.pi)) - z**2 / 2


def regress(x=X, y=Y, start=START, floor=-1e30, **options):
    return cj.mle(normal, start, {"x": x, "y": y}, bounds={"beta[2]": (floor, None)}, **options)


def exact(basis=None, offset=(0, 0, 0, 0), x=X, y=Y):
    """The estimates and standard errors, sigma first, where beta = offset + basis @ anything."""
    basis = np.eye(4) if basis is None else basis
    free = np.linalg.lstsq(x @ basis, y - x @ offset)[0]
    beta = offset + basis @ free
    sigma = np.sqrt(np.mean((y - x @ beta) ** 2))
    covariance = basis @ np.linalg.inv(basis.T @ x.T @ x @ basis) @ basis.T
    return np.append(sigma, beta), sigma * np.sqrt(np.append(0.5 / N, np.diag(covariance)))


def assert_matches(fit, expected, rtol=1e-7):
    assert fit.converged
    np.testing.assert_allclose(fit.tidy()[["estimate", "se"]].T, expected, rtol=rtol)


UNITS = np.array([1, 1e9, 1e-6, 1])
PROBLEMS = {
    "plain": ({}, exact()),
    "units": ({"x": X * UNITS}, exact() / np.append(1, UNITS)),
    "bound": ({"floor": 0.0}, exact(np.eye(4)[:, [0, 1, 3]])),
    "fixed and equality": (
        {"fixed": {"beta[0]": 0.9}, "constraints": LinearConstraint([0, 0, 1, 0, 1], 1, 1)},
        exact(np.array([[0, 1, 0, -1], [0, 0, 1, 0.0]]).T, (0.9, 0, 0, 1)),
    ),
}


@pytest.fixture(scope="module")
def fit():
    return regress()


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("method", GENERAL)
def test_every_method_solves_every_problem(method, problem):
    options, expected = PROBLEMS[problem]
    fit = regress(method=method, control=TRACED, **options)
    assert_matches(fit, expected)
    trace, finishing = fit.trace, fit._fit.solution.n_finishing
    assert len(trace) == fit.n_iter + 1
    assert trace["value"].iloc[-1] == pytest.approx(fit.llf, rel=1e-13)
    assert trace["beta[2]"].min() >= options.get("floor", -np.inf)
    # The method itself, and not Newton's after it, climbed nearly all the way.
    climbed = trace["value"].iloc[-1 - finishing] - trace["value"].iloc[0]
    assert climbed > 0.9 * (fit.llf - trace["value"].iloc[0])


@pytest.mark.parametrize("method", ["newton", "marquardt", "bhhh", "adam", "BFGS", "NM"])
def test_an_iteration_limit_is_kept(method):
    with pytest.warns(cj.ConvergenceWarning, match="iteration limit"):
        fit = regress(method=method, control=replace(TRACED, max_iter=2))
    assert (fit.status, fit.n_iter, len(fit.trace)) == ("max_iter", 2, 3)
    assert list(fit.trace.iloc[0, 1:]) == [3, 0, 0, 0, 0]


@pytest.mark.parametrize(
    ("rule", "status"),
    [("gtol", "small_gradient"), ("atol", "small_change"), ("rtol", "small_relative_change")],
)
def test_a_tolerance_is_no_proof_of_a_maximum(rule, status):
    with pytest.warns(cj.ConvergenceWarning, match=rule):
        assert regress(method="bfgs", control=cj.Control(**{rule: 1e3})).status == status


def test_the_gradient_rule_is_in_the_users_units(fit):
    loose = regress(control=cj.Control(gtol=1e-2))
    assert loose.converged
    assert loose.n_iter < fit.n_iter
    assert np.linalg.norm(np.hstack(list(loose.gradient.values()))) < 1e-2


def test_minibatches_with_patience_keep_the_best_validated_point():
    held_out = {"x": X, "y": Y - 0.5}
    control = cj.Control(batch_size=16, patience=4, clip=5.0, trace=True)
    options = {"method": optax.sgd(0.02, 0.5), "validation": held_out}
    with pytest.warns(cj.ConvergenceWarning, match="best point was kept"):
        first, again, other = (
            regress(control=replace(control, seed=s), **options) for s in (1, 1, 2)
        )
    path = first.trace.to_numpy()[:, 1:]
    scores = [stats.norm.logpdf(Y - 0.5, X @ row[1:], row[0]).sum() for row in path]
    assert first.status == "patience"
    assert np.argmax(scores) == first.n_iter - 4
    np.testing.assert_allclose(first.tidy()["estimate"], path[np.argmax(scores)])
    assert first.llf == again.llf != other.llf


def test_a_cubic_in_raw_years():
    years = 1990.0 + np.arange(N) % 31
    shift = [[math.comb(k, j) * (-2005.0) ** max(k - j, 0) for k in range(4)] for j in range(4)]
    centred = np.vander(years - 2005, 4, increasing=True)
    gamma, sigma = np.linalg.lstsq(centred, Y)[0], exact(x=centred)[0][0]
    root = shift @ np.linalg.inv(np.linalg.qr(centred, mode="r"))
    fit = regress(np.vander(years, 4, increasing=True))
    assert fit.converged
    np.testing.assert_allclose(fit.params["beta"], shift @ gamma, rtol=1e-6)
    np.testing.assert_allclose(fit.bse["beta"], sigma * np.linalg.norm(root, axis=1), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_start_in_the_wrong_units(unit):
    assert_matches(regress(y=Y * unit), unit * np.array(exact()))


def test_aliased_parameters_are_named():
    with pytest.warns(cj.ConvergenceWarning, match=r"involves beta\[1\], beta\[3\], which"):
        fit = regress(np.column_stack([X[:, :3], 3 * X[:, 1]]))
    assert fit.status == "singular"
    np.testing.assert_allclose(
        fit.bse["beta"], exact(np.eye(4)[:, :3])[1][1:] * [1, np.nan, 1, np.nan]
    )
    numbers = fit.condition_numbers(normalize=True)
    assert numbers["beta[2]"] < 10 < 1e12 < numbers["beta[3]"]


def test_derivatives_and_covariances(fit):
    sigma, residuals = fit.params["sigma"], Y - X @ fit.params["beta"]
    scores = np.column_stack(
        [residuals**2 / sigma**3 - 1 / sigma, X * residuals[:, None] / sigma**2]
    )
    np.testing.assert_allclose(fit.scores, scores, atol=1e-10)
    np.testing.assert_allclose(fit.hessian.iloc[1:, 1:], -X.T @ X / sigma**2)
    groups, bread = np.arange(N) // 8, fit.cov_params().to_numpy()
    totals = scores.reshape(10, 8, 5).sum(axis=1)
    clustered = fit.with_cov("cluster", groups=groups).cov_params()
    np.testing.assert_allclose(clustered, bread @ totals.T @ totals @ bread * 10 / 9, rtol=1e-6)
    variance = fit.delta_method(lambda params: params["sigma"] ** 2)
    assert variance["se"].item() == pytest.approx(2 * sigma * fit.bse["sigma"])
    assert fit.glance()["bic"].item() == pytest.approx(5 * np.log(N) - 2 * fit.llf)


def test_profile_intervals(fit):
    estimate, se = exact()
    margin = se * np.sqrt(N * np.expm1(stats.chi2.ppf(0.95, 1) / N))
    limits = fit.conf_int("profile").to_numpy()
    np.testing.assert_allclose(limits[1:].T, [(estimate - margin)[1:], (estimate + margin)[1:]])
    ratio = (estimate[0] / limits[0]) ** 2
    np.testing.assert_allclose(N * (ratio - 1 - np.log(ratio)), stats.chi2.ppf(0.95, 1))


def test_a_binding_bound():
    fit = regress(floor=-0.25)
    assert (fit.params["beta"][2], fit.bse["beta"][2], fit.n_free) == (-0.25, 0, 4)
    assert list(fit.free) == [True, True, True, False, True]
    assert fit.multipliers["bound on beta[2]"] == pytest.approx(-fit.gradient["beta"][2])
    assert "bound on beta[2]" in fit.message
    assert "as an equality" in " ".join(str(fit.summary()).split())
    low, high = fit.conf_int("profile").loc["beta[2]"]
    assert low == -0.25
    assert 2 * (fit.llf - regress(floor=high).llf) == pytest.approx(stats.chi2.ppf(0.95, 1))


def test_many_bounds_agree_with_nonnegative_least_squares():
    rng = np.random.default_rng(1)
    for trial in range(10):
        x = rng.normal(size=(40, 8)) + 2 * rng.normal(size=(40, 1))
        y, units = x @ rng.normal(size=8) + rng.normal(size=40), 10.0 ** rng.integers(-6, 9, 8)
        top = cj.maximize(_closeness, trial % 2 / units, (x * units, y), bounds=[(0, None)] * 8)
        np.testing.assert_allclose(top.params * units, optimize.nnls(x, y)[0], rtol=1e-9)


def _closeness(beta, data):
    return -((data[1] - data[0] @ beta) ** 2)


def test_the_bootstrap_refits_each_resample_within_the_bounds():
    boot = regress(floor=-0.4).bootstrap(60, seed=3)
    for i in range(60):
        rows = resampled_rows(3, i, N)
        expected = exact(x=X[rows], y=Y[rows])[0]
        if expected[3] < -0.4:
            expected = exact(np.eye(4)[:, [0, 1, 3]], (0, 0, -0.4, 0), X[rows], Y[rows])[0]
        np.testing.assert_allclose(boot.params.iloc[i], expected, rtol=1e-8)
    assert 0 < (boot.params["beta[2]"] == -0.4).sum() < 60
    np.testing.assert_allclose(boot.interval().T, boot.params.quantile([0.025, 0.975]))
    np.testing.assert_allclose(boot.se, boot.params.std())
    assert "60 (seed 3)" in str(boot.summary())


def shares(p, n):
    return n * jnp.log(p)


@pytest.mark.parametrize("n", [[10, 0, 5, 3], [1, 0, 0, 7], [0, 0, 0, 2], [900, 1, 0, 40]])
def test_a_maximum_on_a_bound_where_the_formula_is_undefined(n):
    whole = LinearConstraint(np.ones(4), 1, 1)
    fit = cj.mle(shares, np.ones(4), n, bounds=[(0, 1)] * 4, constraints=whole)
    np.testing.assert_allclose(fit.params, np.divide(n, sum(n)), atol=1e-9)


@pytest.mark.parametrize("method", ["newton", "marquardt"])
def test_no_step_lands_on_the_pole_of_a_rare_class(method):
    rng = np.random.default_rng(0)
    tables = [[first, 1, 0, 40] for first in range(880, 920)]
    tables += [rng.permutation([10 ** rng.uniform(1, 6) // 1, 1, i % 2, 7]) for i in range(40)]
    limits = {"bounds": [(0, 1)] * 4, "constraints": LinearConstraint(np.ones(4), 1, 1)}
    for n in np.array(tables, dtype=float):
        fit = cj.mle(shares, np.ones(4), n, method=method, **limits)
        np.testing.assert_allclose(fit.params, n / n.sum(), atol=1e-9)
        assert fit.n_iter < 100


def counts(log_rate, y):
    return jnp.sum(y * log_rate - jnp.exp(log_rate))


def test_an_infinite_estimate_is_never_converged():
    for start in (0.0, -60.0):
        with pytest.warns(cj.BoundaryWarning, match=r"still rising in params\[0\]"):
            fit = cj.mle(counts, start, np.zeros(10))
        assert fit.status == "boundary"
        assert math.isnan(fit.bse)
    assert fit.conf_int("profile")["low"].item() == -np.inf
    with pytest.raises(cj.InputError, match="cannot be bootstrapped"):
        fit.bootstrap()


def test_infinite_replicates_of_a_summed_likelihood():
    fit = cj.mle(counts, -40.0, np.eye(10)[0])
    assert fit.params == pytest.approx(np.log(0.1))
    with pytest.warns(cj.BoundaryWarning, match="no finite maximum"):
        boot = fit.bootstrap(400, seed=1)
    assert boot.n_boundary == np.isneginf(boot.params[0]).sum() == pytest.approx(139, abs=30)
    assert (boot.n_failed, boot.se[0], boot.interval()["low"][0]) == (0, np.inf, -np.inf)
    with pytest.raises(cj.InputError, match="one value for each row"):
        fit.with_cov("sandwich")


def mixed(x, c):
    """A family of small objectives that share one compiled program."""
    root = jnp.sqrt(jnp.where(c[4] == 0, 1.0, abs(x[0]))) ** (1 + 2 * (c[4] < 0))
    valley = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    return -c[0] * valley + c[1] * x[0] ** 2 - c[2] * x[1] ** 2 + c[3] + c[4] * root


@pytest.mark.parametrize(("size", "shift"), [(1, 0), (1e-20, 0), (1e20, 0), (1e-6, 1), (1, 1e8)])
def test_the_units_of_the_objective_do_not_matter(size, shift):
    top = cj.maximize(mixed, [-1.2, 1.0], [size, 0, 0, shift, 0.0])
    assert top.params == pytest.approx([1, 1], rel=1e-9)


@pytest.mark.parametrize(
    ("start", "c", "status"),
    [
        ([0, 1], [0, 1, 1, 0, 0], "saddle"),
        ([1, 1], [0, 0, 1, 0, 0], "singular"),
        ([1, 1], [0, 1, 1, 0, 0], "nonfinite_value"),
        ([1, 1], [1, 0, 0, 1e308, 1e308], "invalid_start"),
        ([0, 1], [1, 0, 0, 0, 1], "nonfinite_gradient"),
    ],
)
def test_statuses(start, c, status):
    with pytest.warns(cj.ConvergenceWarning):
        top = cj.maximize(mixed, start, np.array(c, dtype=float))
    assert top.status == status
    assert top.message.split()[-1] in str(top.summary())


def test_maximize_has_no_likelihood_statistics():
    top = cj.maximize(mixed, [0.0, 0.0], [1, 0, 0, 5, 0.0], fixed={0: 2.0})
    assert (top.params, top.value) == (pytest.approx([2, 4]), pytest.approx(4))
    assert top.gradient == pytest.approx([-2, 0], abs=1e-9)
    assert not hasattr(top, "aic")
    with pytest.raises(cj.InputError, match="need a likelihood"):
        top.cov_params()


def test_a_changed_closure_is_never_stale():
    centre = np.array([1.0, 3.0])

    def loglik(mu):
        return -((centre - mu) ** 2) / 2

    first = cj.mle(loglik, 0.0)
    centre = np.array([5.0, 9.0])
    assert (first.params, cj.mle(loglik, 0.0).params) == pytest.approx((2, 7))
    with pytest.raises(cj.InputError, match="has changed since the fit"):
        first.with_cov("sandwich")


def test_other_data_compile_nothing_and_results_pickle(fit):
    with compilations() as compiled:
        other = regress(X[::-1].astype(np.float32), 2 * Y, fixed="beta[1]")
    assert compiled == []
    copy = pickle.loads(pickle.dumps(other))
    assert str(copy.summary()) == str(other.summary())
    pd.testing.assert_frame_equal(copy.scores, other.scores)


@pytest.mark.parametrize("method", ["marquardt", "cg", "differential_evolution"])
def test_population_sizes_by_the_methods_of_mle(method):
    fit = fit_table([50, 20, 5], method=method)
    assert fit.converged
    assert fit.popsize.estimate == pytest.approx(fit_table([50, 20, 5]).popsize.estimate)


def test_population_sizes_take_no_minibatches():
    with pytest.raises(cj.InputError, match="`batch_size` does not apply"):
        fit_table([50, 20, 5], method="adam", control=cj.Control(batch_size=2))


def test_a_start_on_a_bound_of_zero_that_binds():
    """Beside its slope, the curvature in the last parameter is too slight to give it a scale."""
    k = np.arange(1.0, 6)
    design = np.array([k, *(np.maximum(k - j, 0) for j in (2, 3, 4))]).T

    def loglik(b, counts):
        return counts @ jax.nn.log_softmax(design @ b + np.log([5, 10, 10, 5, 1]))

    for counts in ([54, 13, 1], [30, 10, 1], [12, 5, 0], [5, 3, 0], [4, 2, 0]):
        data = np.array([*counts, 0.0, 0.0])
        fit = cj.mle(loglik, np.zeros(4), data, bounds=[(None, None), *[(0, None)] * 3])
        assert (fit.status, fit.n_free, list(fit.params[1:])) == ("converged", 1, [0, 0, 0])
