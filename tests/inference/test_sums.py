"""The sums over a fitted law: against SciPy, by both routes, and with interpolation."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from jax.scipy.special import betaln
from jax.scipy.stats import nbinom, poisson
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import gammaln, log_softmax
from support import compilations

import capjax as cj
from capjax.families.traced.freezing import current
from capjax.inference.sums.interpolation import interpolated
from capjax.inference.sums.moments import moments
from capjax.inference.sums.tails import expected_units, position, quantiles
from capjax.runtime.planner import PLANNER

NEGBIN = cj.get_family("ztnegbin")
RNG = np.random.default_rng(0)


def negbin(eta):
    lam, alpha = np.exp(eta)
    return stats.nbinom(1 / alpha, 1 / (1 + alpha * lam))


def truncated_moments(law):
    seen = law.sf(0)
    mean = law.mean() / seen
    return mean, (law.var() + law.mean() ** 2) / seen - mean**2


@pytest.mark.parametrize("spread", [0.0, 0.5], ids=["one covariate", "two"])
def test_the_moments_of_many_rows(spread):
    eta = np.array([RNG.normal(0, 1, 5000), 1 + spread * RNG.random(5000)])
    found, information = moments(NEGBIN, tuple(eta))
    assert_allclose(found[:2], truncated_moments(negbin(eta)), rtol=1e-9)
    step = np.array([[1e-5], [0.0]])
    higher, lower = (truncated_moments(negbin(eta + sign * step))[0] for sign in (1, -1))
    assert_allclose(found.slopes[0], (higher - lower) / 2e-5, rtol=1e-6)
    # The score of log(lam) is (y - mean) / (1 + alpha lam).
    assert_allclose(information[:, 0, 0], found.variance / (1 + np.exp(eta.sum(0))) ** 2, 1e-9)


def test_a_long_light_tail_is_integrated():
    eta = np.log([[500.0, 1e5, 3000.0], [1.0, 2.0, 1e-4]])
    found, _ = moments(NEGBIN, tuple(eta))
    assert_allclose(found[:2], truncated_moments(negbin(eta)), rtol=1e-7)


def test_a_peak_beyond_a_smooth_light_tail_is_not_missed():
    @cj.distribution(lam="log", light_tail=True, trusted=True)
    def peaked(y, lam):
        wide = nbinom.logpmf(y, 1, 1 / (1 + lam))
        return jnp.logaddexp(wide + np.log(0.99), poisson.logpmf(y, 50_500.0) + np.log(0.01))

    found, _ = moments(cj.zero_truncated(peaked), (np.log([200.0]),))
    assert found.mean == pytest.approx((0.99 * 200 + 505) / (1 - 0.99 / 201), rel=1e-8)


def test_a_variance_far_below_the_squared_mean_keeps_its_digits():
    found, _ = moments(cj.zero_truncated(cj.binomial(40)), (np.array([25.0]),))
    assert found.variance == pytest.approx(40 * np.exp(-25.0), rel=1e-4, abs=0)


def test_the_slope_of_a_mean_that_barely_exists():
    yule = cj.distribution(rho="log")(lambda y, rho: jnp.log(rho) + betaln(y + 1, rho + 1))
    family, rho = current(cj.zero_truncated(yule)), np.array([1.05, 1.5])
    found, _ = moments(family, (np.log(rho),))
    assert_allclose(found.slopes[0], -2 * rho / (rho - 1) ** 2, rtol=1e-3)
    share = np.array([0.3, 1 - 1e-3, 1 - 1e-8])
    counts = quantiles(family, np.log([[1.05]]), np.zeros(3, int), share)
    law = stats.yulesimon(1.05, loc=-1)
    assert_allclose(law.sf(counts[1:]) / law.sf(0), 1 - share[1:], rtol=1e-3)


def test_both_routes_give_the_same_sums():
    family = cj.get_family("ztcom_poisson")
    eta = np.array([RNG.normal(0, 1, 30), RNG.normal(0, 0.3, 30)])
    y = 1.0 + np.arange(30) % 7
    found = []
    for route in ("host", "compiled"):
        with PLANNER.forcing(route):
            (mean, variance, slopes), information = moments(family, tuple(eta))
            parts = mean, variance, slopes, information, position(family, y, tuple(eta))
            found.append(np.concatenate([np.ravel(part) for part in parts]))
    assert_allclose(*found, rtol=1e-9, atol=1e-15)


def test_positions_quantiles_and_frequencies():
    eta = np.array([np.repeat([-1.0, 0.5, 3.0], 4), np.zeros(12)])
    y, law = np.tile([1.0, 2.0, 30.0, 900.0], 3), negbin(eta)
    below, log_at, above = position(NEGBIN, y, tuple(eta))
    assert_allclose(below, 1 - law.sf(y - 1) / law.sf(0), atol=1e-6)
    assert_allclose(log_at, law.logpmf(y) - law.logsf(0))
    far = below > 1 - 1e-6
    assert far.sum() == 4
    assert_allclose(above[far], np.exp(eta[0])[far], rtol=1e-9)  # The tail is geometric.

    row, share = RNG.integers(12, size=2000), RNG.random(2000)
    own = negbin(eta[:, row])
    assert_allclose(quantiles(NEGBIN, eta, row, share), own.isf((1 - share) * own.sf(0)))

    counts = np.arange(201)
    found = expected_units(NEGBIN, eta, y, counts == 200)
    assert_allclose(found[1:], law.pmf(counts[1:, None]) / law.sf(0) @ y, rtol=1e-9)


def test_interpolation_spares_rows_but_not_at_a_kink_or_a_pole():
    asked = []

    def function(family, eta):
        asked.append(eta.shape[1])
        x, level = eta
        return np.array([np.exp(x) + level, abs(x - 0.3), np.where(x > 2.1, np.inf, 1.0)])

    eta = np.array([RNG.uniform(-4, 4, 20_000), RNG.integers(3, size=20_000)])
    found = interpolated(function, NEGBIN, eta)
    assert sum(asked) < 2000
    assert_allclose(found, function(NEGBIN, eta), rtol=1e-9, atol=1e-12)


def test_a_look_at_a_fit_compiles_nothing():
    fit = cj.estimate_popsize("contacts ~ age", cj.datasets.register(), "ztgeom")
    with compilations() as programs:
        (
            fit.summary(),
            plt.close(fit.plot()[0, 0].figure),
            fit.goodness_of_fit(),
            fit.simulate(population=True),
        )
        fit.residuals("deviance"), fit.predict(kind="mean_population", se=True)
    assert not programs


def test_a_recursion_with_a_long_tail():
    @cj.distribution(lam="log")
    def geometric(y, lam):
        step = jnp.log(lam) - jnp.log1p(lam)
        return jax.lax.fori_loop(0, y.astype(int), lambda _, log_p: log_p + step, -jnp.log1p(lam))

    family, lam = current(cj.zero_truncated(geometric)), np.array([2.0, 700.0])
    found, _ = moments(family, (np.log(lam),))
    assert_allclose(found[:2], [1 + lam, lam * (1 + lam)], rtol=1e-7)
    counts = np.arange(3001)
    fitted = expected_units(family, np.log([lam]), np.ones(2), counts < 0)
    assert_allclose(fitted[1:], stats.geom.pmf(counts[1:, None], 1 / (1 + lam)).sum(1), rtol=1e-9)


def test_a_recursion_with_a_heavy_tail():
    @cj.distribution(rho="log")
    def yule(y, rho):
        def advance(k, log_p):
            return log_p + jnp.log((k + 1) / (k + 2 + rho))

        return jax.lax.fori_loop(0, y.astype(int), advance, jnp.log(rho / (rho + 1)))

    found, _ = moments(current(cj.zero_truncated(yule)), (np.log([1.5]),))
    assert (found.mean[0], found.variance[0]) == (pytest.approx(5.0, rel=1e-4), np.inf)


def test_a_deviance_is_the_best_within_the_bounds_of_the_links():
    """COM-Poisson nears certainty as both parameters grow, until the log of lam reaches 100."""
    fit = cj.estimate_popsize("y ~ 1", {"y": [1] * 40 + [2] * 40 + [7]}, "ztcom_poisson")
    y, nu = np.arange(1, 40)[:, None], np.linspace(48, 53, 20_001)
    best = log_softmax(100 * y - nu * gammaln(y + 1), axis=0)[6].max()
    assert fit.deviance == pytest.approx(2 * (best - fit.llf), abs=1e-5)
