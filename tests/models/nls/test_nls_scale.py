"""`scale=` on `nls`: errors of known variance. The formula is that of test_nls.py."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import capjax as cj

X = np.linspace(0, 4, 40)
SE = 0.1 + 0.05 * X
# The errors are twice what SE says, so that any use of the residuals' own size shows.
Y = 2 * np.exp(0.3 * X) + np.random.default_rng(0).normal(0, 2 * SE)
DATA = pd.DataFrame({"x": X, "y": Y, "w": SE**-2})
Z = stats.norm.ppf(0.975)


def growth(data=DATA, scale=1.0, weights="w", **options):
    start = {"a": 1.0, "b": 0.1}
    return cj.nls("y ~ a * exp(b * x)", data, start, weights=weights, scale=scale, **options)


def by_scipy(rows=slice(None)):
    def curve(x, a, b):
        return a * np.exp(b * x)

    return optimize.curve_fit(curve, X[rows], Y[rows], [2, 0.3], SE[rows], absolute_sigma=True)


@pytest.fixture(scope="module")
def fit():
    return growth()


def test_errors_are_those_of_absolute_sigma(fit):
    params, cov = by_scipy()
    assert_allclose(fit.cov_params(), cov, rtol=1e-4)
    assert_allclose(fit.conf_int()["high"], params + Z * np.sqrt(np.diag(cov)), rtol=1e-6)
    assert_allclose(fit.residuals("pearson"), (Y - fit.fittedvalues) / SE)
    band = fit.predict(interval="prediction")
    assert_allclose(band["high"] - band["fit"], Z * np.hypot(band["se"], SE))


def test_scale_multiplies_the_variances(fit):
    same = growth(scale=4, weights=4 / SE**2)
    assert (same.scale, same.sigma) == (4, 2)
    assert_allclose([*same.bse, same.llf], [*fit.bse, fit.llf])
    assert growth(scale="pearson").scale == growth(scale=None).scale == pytest.approx(fit.rss / 38)


def test_sigma_is_no_parameter(fit):
    llf = stats.norm.logpdf(Y, fit.fittedvalues, SE).sum()
    assert (fit.n_free, fit.llf, fit.aic) == pytest.approx((2, llf, 4 - 2 * llf))


def test_profiles_and_tests_use_chi_squared(fit):
    held = growth(fixed={"b": fit.conf_int("profile").loc["b", "high"]})
    expected = pytest.approx((Z**2, 0.05), rel=1e-6)
    assert cj.lr_test(fit, held)[::2] == expected
    assert fit.f_test(held)[::2] == expected
    assert fit.f_test(held).df == (1, math.inf)
    assert cj.wald_test(fit, {"b": fit.conf_int().loc["b", "low"]})[::2] == expected


@pytest.mark.parametrize("other", [None, 2.0])
def test_fits_with_different_scales_are_not_compared(fit, other):
    held = growth(scale=other, fixed={"b": 0.25})
    for test in (cj.lr_test, cj.wald_test, type(fit).f_test):
        with pytest.raises(cj.InputError, match="Give both the same `scale`"):
            test(fit, held)


@pytest.mark.parametrize("kind", ["parametric", "residual"])
def test_the_bootstrap_draws_errors_of_the_known_size(fit, kind):
    assert_allclose(fit.bootstrap(300, kind=kind, seed=1).se, fit.bse, rtol=0.15)


def test_an_exact_fit_has_errors_but_no_residuals():
    exact = growth(DATA.iloc[[0, 30]])
    assert_allclose(exact.cov_params(), by_scipy([0, 30])[1], rtol=1e-4)
    assert_allclose(exact.conf_int("profile"), exact.conf_int(), rtol=0.02)
    with pytest.raises(cj.InputError, match='Use kind="parametric"'):
        exact.bootstrap(10)


def test_the_summary_says_so_after_pickling(fit):
    words = " ".join(str(pickle.loads(pickle.dumps(fit)).summary()).split())
    assert f"Sigma 1.0000 (given) Chi-squared {fit.rss:.4f} on 38 degrees of freedom, p <" in words
    assert "se z p" in words


@pytest.mark.parametrize("scale", [0, -1.0, math.nan, math.inf, True, "se", SE])
def test_a_bad_scale_is_refused(scale):
    with pytest.raises(cj.InputError, match="`scale` must be a positive number"):
        growth(scale=scale)
