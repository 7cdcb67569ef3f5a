import math
import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats
from support import as_params, compilations, fit_table, load, reference

import capjax as cj
from capjax.inference.result import fit_of
from capjax.popsize.counts.estimate import with_usable_covariance
from capjax.popsize.counts.schemes import patterns_of, resampler
from capjax.problems.design import DenseDesign
from capjax.problems.regression import penalty
from capjax.problems.regression.data import GroupedData, pad

CASES = as_params(reference("popsize_profile_jeffreys.json"))
SPARSE = {"y": [1, 1, 1, 1, 1, 2, 3, 1, 2], "g": list("AAAABBBBB")}
quiet = pytest.mark.filterwarnings("ignore::capjax.errors.BoundaryWarning")


@pytest.mark.parametrize("case", CASES)
def test_profile_agrees_with_the_reference(case):
    fit = cj.estimate_popsize(case["formula"], load(case["data"]), case["family"])
    assert fit.popsize.interval("profile") == pytest.approx(case["profile"]["interval"], rel=1e-5)
    assert fit.profile().estimate == pytest.approx(case["profile"]["estimate"], rel=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_penalty_agrees_with_the_reference(case):
    data, expected = load(case["data"]), case["jeffreys"]
    fit = cj.estimate_popsize(case["formula"], data, case["family"], penalty="jeffreys")
    assert fit.params["lam"].to_dict() == pytest.approx(expected["params"], rel=1e-6)
    assert fit.popsize.estimate == pytest.approx(expected["estimate"], rel=1e-6)


def full_poisson_likelihood(size, frequencies):
    """Without covariates the empirical likelihood is the multinomial one."""
    f, y = np.array(frequencies), np.arange(1, len(frequencies) + 1)
    lam, unseen = f @ y / size, size - f.sum()
    choices = special.gammaln(size + 1) - special.gammaln(unseen + 1)
    return choices - unseen * lam + f @ stats.poisson.logpmf(y, lam)


@pytest.mark.parametrize("frequencies", [(50, 20, 5), (20, 1)])
def test_profile_without_covariates_is_the_multinomial_likelihood(frequencies):
    found = fit_table(frequencies).profile()
    top = full_poisson_likelihood(found.estimate, frequencies)
    for limit in found.interval(0.9):
        fall = 2 * (top - full_poisson_likelihood(limit, frequencies))
        assert fall == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-6)
        assert found.deviance(limit) == pytest.approx(fall)


@quiet
def test_profile_has_a_finite_lower_limit_where_the_estimate_is_infinite():
    low, high = fit_table((20,)).popsize.interval("profile")
    supremum = 20 * math.log(20) - 20
    assert 2 * (supremum - full_poisson_likelihood(low, (20,))) == pytest.approx(3.8415, abs=1e-3)
    assert high == math.inf
    fit = cj.estimate_popsize("y ~ g", SPARSE)
    low, high = fit.popsize.interval("profile")
    assert 9 < low < fit.popsize.estimate == high == math.inf


@quiet
def test_profile_of_two_parameters_at_the_log_series_limit():
    f, y = np.array([100, 15, 6, 3, 2, 1, 1, 1]), np.arange(1, 9)
    low, high = fit_table(f, "ztnegbin").popsize.interval("profile")

    def likelihood(size):
        def loss(log_r):
            r = math.exp(log_r)
            log_p = stats.nbinom.logpmf([0, *y], r, r / (r + f @ y / size))
            return -log_p @ [size - f.sum(), *f]

        best = optimize.minimize_scalar(loss, bounds=(-20, 3), method="bounded").fun
        return special.gammaln(size + 1) - special.gammaln(size - f.sum() + 1) - best

    assert 2 * (likelihood(1e7) - likelihood(low)) == pytest.approx(3.8415, abs=2e-3)
    assert high == math.inf


def test_profile_stops_at_the_observed_number_when_nobody_is_missed():
    fit = cj.estimate_popsize("y ~ 1", {"y": [100_000, 100_003]})
    assert fit.popsize.interval("profile") == pytest.approx((2, 2), abs=0.01)


def test_profile_treats_weights_as_rows_and_compiles_once():
    weighted = fit_table((50, 20, 5)).popsize.interval("profile")
    with compilations() as names:
        fit = cj.estimate_popsize("y ~ 1", {"y": np.repeat([1, 2, 3], [50, 20, 5])})
        assert fit.popsize.interval("profile") == pytest.approx(weighted)
    assert names == []


@quiet
@pytest.mark.parametrize("frequencies", [(50, 20, 5), (20,)])
def test_profile_plot_crosses_the_threshold_at_the_lower_limit(frequencies):
    plt = pytest.importorskip("matplotlib.pyplot")
    fit = fit_table(frequencies)
    ax = fit.profile().plot()
    low = fit.popsize.interval("profile")[0]
    assert np.interp(low, *ax.lines[0].get_data()) == pytest.approx(3.84, abs=0.03)
    plt.close(ax.figure)


def test_profile_refusals():
    with pytest.raises(cj.InputError, match="needs a model of all counts"):
        fit_table((50, 20, 5), "chao").popsize.interval("profile")
    with pytest.raises(cj.InputError, match="prior weights"):
        fit_table((50, 20, 5), weight_type="prior").popsize.interval("profile")
    with pytest.raises(cj.InputError, match="at least the 75 observed"):
        fit_table((50, 20, 5)).profile().deviance(70)
    with pytest.warns(cj.ConvergenceWarning):
        stopped = fit_table((50, 20, 5), control=cj.Control(max_iter=1))
    with pytest.raises(cj.InputError, match="max_iter has no profile"):
        stopped.popsize.interval("profile")


def truncated_poisson(eta, y):
    """The log-likelihood and the information, in closed form."""
    lam = math.exp(eta)
    mean = lam / -math.expm1(-lam)
    llf = stats.poisson.logpmf(y, lam).sum() - len(y) * math.log(-math.expm1(-lam))
    return llf, len(y) * mean * (1 + lam - mean)


def firth(y):
    def loss(eta):
        llf, information = truncated_poisson(eta, y)
        return -llf - math.log(information) / 2

    return optimize.minimize_scalar(loss, bracket=(-2, 0), tol=1e-10).x


def test_penalty_keeps_a_level_without_recaptures_finite():
    fit = cj.estimate_popsize("y ~ 0 + g", SPARSE, penalty="Jeffreys")
    groups = SPARSE["y"][:4], SPARSE["y"][4:]
    eta = [firth(y) for y in groups]
    llf, information = np.array(list(map(truncated_poisson, eta, groups))).T
    assert fit.converged
    assert fit.params.tolist() == pytest.approx(eta, abs=1e-6)
    assert (fit.llf, fit.aic) == pytest.approx((llf.sum(), 4 - 2 * llf.sum()))
    assert fit.bse.tolist() == pytest.approx(information**-0.5, rel=1e-5)
    assert "Jeffreys" in str(fit.summary())
    assert pickle.loads(pickle.dumps(fit)).popsize == fit.popsize


def test_profile_intervals_ignore_the_penalty():
    plain, penalized = fit_table((20, 2)), fit_table((20, 2), penalty="jeffreys")
    assert penalized.popsize.estimate < 0.9 * plain.popsize.estimate
    assert penalized.popsize.interval("profile") == pytest.approx(plain.popsize.interval("profile"))
    np.testing.assert_allclose(penalized.conf_int("profile"), plain.conf_int("profile"))


def test_boundary_warning_suggests_the_penalty_and_the_profile():
    with pytest.warns(cj.BoundaryWarning, match=r'penalty="jeffreys".*interval\("profile"\)'):
        cj.estimate_popsize("y ~ g", SPARSE)
    with pytest.warns(cj.BoundaryWarning, match="for a finite estimate.$"):
        fit_table((20,), "chao")


def test_a_penalized_comparison_ranks_by_the_likelihood_alone():
    data = {"y": [1, 2, 3] * 2, "g": list("aaabbb"), "f": [30, 10, 2, 30, 16, 6]}
    models = {"small": "ztpoisson", "large": {"formula": "y ~ g"}}
    both = cj.compare("y ~ 1", data, models, weights="f", penalty="jeffreys")
    boot = both.bootstrap(6, seed=1, average=True)
    patterns = patterns_of(fit_of(both.fits["large"]))
    tally = resampler(fit_of(both.best), patterns, "semiparametric", 1).tally(0, 6)
    drawn = {"y": tally.y, "g": tally.pattern}
    again = [
        cj.compare("y ~ 1", drawn, models, weights=w, penalty="jeffreys") for w in tally.counts
    ]
    assert boot.replicates == pytest.approx([one.average for one in again], rel=1e-5)


def test_penalized_replicates_are_finite_even_if_a_level_is_not_drawn():
    data = {"y": [1, 1, 2, 3], "g": list("ABBB"), "f": [1, 30, 10, 3]}
    fit = cj.estimate_popsize("y ~ g", data, weights="f", penalty="jeffreys")
    boot = fit.bootstrap(64, kind="nonparametric", seed=1)
    tally = resampler(fit_of(fit), patterns_of(fit_of(fit)), "nonparametric", 1).tally(0, 64)
    assert (tally.counts[:, tally.pattern == 0] == 0).any()
    for counts, size in zip(tally.counts, boot.replicates, strict=True):
        groups = [np.repeat(tally.y, counts.astype(int) * (tally.pattern == g)) for g in (0, 1)]
        expected = sum(len(y) / -math.expm1(-math.exp(firth(y))) for y in groups if len(y))
        assert size == pytest.approx(expected, rel=1e-5)


def test_penalized_bootstrap_of_the_immigrant_model_has_no_infinite_replicate():
    data = load("netherlandsimmigrant.csv")
    fit = cj.estimate_popsize("capture ~ gender + age + nation", data, penalty="jeffreys")
    assert np.isfinite(fit.bootstrap(1000, seed=1).replicates).all()


def test_penalty_of_two_parameters_and_its_derivatives(monkeypatch):
    """One-inflated geometric counts: the information is block diagonal in P(y = 1) and lam."""
    family = cj.get_family("zthurdlegeom")
    design = np.array([[1.0, 1.0, 1.0], [-1.0, 0.2, 1.0]])
    weight, x = np.array([5.0, 3.0, 2.0]), np.array([0.3, -0.4, 0.2, 0.5])
    cells = GroupedData(
        np.array([1.0, 2.0, 4.0]), weight, (DenseDesign(design),) * 2, (np.zeros(3),) * 2
    )

    def closed_form(x):
        share, pi = (jax.nn.sigmoid(part @ design) for part in (x[:2], x[2:]))
        blocks = ((design * weight * w) @ design.T for w in ((1 - pi) * share, pi * (1 - pi)))
        return sum(jax.numpy.linalg.slogdet(block)[1] for block in blocks) / 2

    def derived(x):
        return closed_form(x), jax.grad(closed_form)(x), -jax.hessian(closed_form)(x)

    with jax.enable_x64(True):
        data = pad(cells, (4, (2, 2)))
        found = jax.jit(lambda x: penalty.Jeffreys().evaluate(family, data, x))(x)
        for ours, theirs in zip(found, jax.jit(derived)(x), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-9)
        monkeypatch.setattr(penalty, "_MOST_CURVED", 0)
        wide = jax.jit(lambda x: penalty.Jeffreys().evaluate(family, data, x))(x)
        np.testing.assert_allclose(wide.gradient, found.gradient, atol=1e-9)


def test_fit_arrays_takes_the_penalty():
    with jax.enable_x64(True):
        fit = cj.fit_arrays("ztpoisson", np.ones(4), np.ones((4, 1)), penalty="jeffreys")
        assert float(fit.params[0]) == pytest.approx(firth([1] * 4), abs=1e-6)


def test_penalized_results_that_need_care():
    fit = fit_table((50, 20, 5), penalty="jeffreys")
    inner = fit._fit
    diagnosis = inner.diagnosis._replace(information=-np.eye(1))
    concave = with_usable_covariance(replace(inner, diagnosis=diagnosis))
    assert concave.cov_kind == "expected"
    assert concave.size.se == pytest.approx(fit.popsize.se)
    with pytest.raises(cj.InputError, match="not finite at the start"):
        with_usable_covariance(replace(inner, solution=inner.solution._replace(value=np.nan)))
    with pytest.raises(cj.InputError, match="Unknown penalty 'ridge'"):
        fit_table((50, 20, 5), penalty="ridge")
