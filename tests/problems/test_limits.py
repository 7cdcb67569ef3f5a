"""A textbook formula reaches its limit, and goes no further than its digits."""

import jax
import jax.numpy as jnp
import jax.scipy.stats as jst
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import stats
from support import fit_table

import capjax as cj
from benchmarks import laws, limits
from capjax.families.traced.freezing import current

pytestmark = pytest.mark.filterwarnings("ignore::capjax.BoundaryWarning")

LAWS = {law.declared.name: law for law in laws.LAWS}
HARD = {
    "inverse_gaussian": [[114, 16], [77, 13, 1]],  # Far out, rounding gives a smooth false plateau.
    "beta_binomial": [[80, 14, 7, 5, 4, 6]],
    "hermite": [[85, 90, 52, 21, 14, 5, 1]],  # A peak lies below the limit.
    "discrete_weibull": [
        [154, 26],
        [14, 2, 0, 0, 0, 0, 0, 0, 1, 1],
        [80, 19, 4, 3, 2, 4, 0, 1, 0, 1, 0, 1, 0, 0, 1, 0, 0, 0, 1],  # Noise inflates a step.
    ],
    "generalized_exponential": [[199, 30, 4, 2, 2, *[0] * 11, 1], [79, 9, 2, 0, 1, *[0] * 18, 1]],
}


@pytest.mark.parametrize("name", [*HARD, "discrete_lomax"])
def test_a_law_as_printed_ends_between_its_limit_and_its_supremum(name):
    tables = [*limits.tables(LAWS[name], 4), *map(np.array, HARD.get(name, ()))]
    assert [limits.judged(LAWS[name], units).faults for units in tables] == [[]] * len(tables)


def test_replicates_reach_the_limit_too():
    boot, poisson = (
        fit_table([26, 8, 2], cj.zero_truncated(law)).bootstrap(60, kind="nonparametric", seed=1)
        for law in (laws.inverse_gaussian, cj.poisson)
    )
    at_limit = boot.params["phi"].squeeze() < -8
    assert (boot.n_failed, at_limit.sum() > 20) == (0, True)
    assert boot.replicates[at_limit] == pytest.approx(poisson.replicates[at_limit], rel=1e-3)


def test_a_fit_says_how_far_short_of_its_limit_its_digits_end():
    @cj.distribution(p="logit", alpha="log")
    def law(y, p, alpha):  # The absolute values hide the tails of the two cdfs.
        return jnp.log(jnp.abs(1 - p ** (y + 1)) ** alpha - jnp.abs(1 - p**y) ** alpha)

    units = np.array(HARD["generalized_exponential"][0])
    fit = fit_table(units, cj.zero_truncated(law))
    limit, _ = limits.limiting_fit(LAWS["generalized_exponential"].limits[1], units)
    assert (fit.status, fit.popsize.estimate) == ("boundary", np.inf)
    assert f"stopped about {limit - fit.llf:.1g} short" in " ".join(fit.summary().notes)


CDFS = {
    "power": (
        lambda x, a, b: (1 - jnp.exp(-x / a)) ** b,
        lambda a, b: stats.exponweib(b, 1, scale=a),
    ),
    "weibull": (
        lambda x, a, b: -jnp.expm1(-((x / a) ** (b / 2))),
        lambda a, b: stats.weibull_min(b / 2, scale=a),
    ),
    "normal": (jst.norm.cdf, stats.norm),
    "logistic": (lambda x, a, b: jax.nn.sigmoid((x - a) / b), stats.logistic),
    "gumbel": (lambda x, a, b: jnp.exp(-jnp.exp((a - x) / b)), stats.gumbel_r),
    "lognormal": (
        lambda x, a, b: jnp.where(x > 0, jst.norm.cdf(jnp.log(jnp.maximum(x, 1) / a) * b), 0.0),
        lambda a, b: stats.lognorm(1 / b, scale=a),
    ),
}


@pytest.mark.parametrize("name", CDFS)
def test_a_difference_of_two_cdfs_keeps_its_digits_in_both_tails(name):
    cdf, reference = CDFS[name]

    @cj.distribution(a="log", b="log")
    def law(y, a, b):
        return jnp.log(jnp.maximum(cdf(y + 1, a, b) - cdf(y, a, b), 1e-300))

    y = np.array([0.0, 1, 3, 25, 60])
    with jax.enable_x64(True):
        rule = current(cj.zero_truncated(law)).distribution.rule
        for a, b in [(1.2, 2.1), (9.0, 1.7)]:
            exact = reference(a, b)
            lower, upper = exact.cdf(y + 1) - exact.cdf(y), exact.sf(y) - exact.sf(y + 1)
            value, slopes = jax.vmap(jax.value_and_grad(rule), (None, 0))((a, b), y)
            assert np.array(value) == pytest.approx(np.log(np.where(y < a, lower, upper)))
            assert np.isfinite(slopes).all()


def test_a_location_that_runs_off_is_a_boundary_and_no_fault_of_its_link():
    @cj.distribution(mu="identity", sigma="log")
    def lognormal(y, mu, sigma):
        below = jnp.where(y > 0, jst.norm.cdf(jnp.log(jnp.maximum(y, 1)), mu, sigma), 0.0)
        return jnp.log(jst.norm.cdf(jnp.log(y + 1), mu, sigma) - below)

    fit = fit_table([42, 4, 2, 1, 0, 0, 0, 1], cj.zero_truncated(lognormal))
    assert (fit.status, fit.popsize.estimate, "link" in fit.message) == ("boundary", np.inf, False)


def test_a_link_that_runs_into_zero_gives_no_infinite_n():
    @cj.distribution(mu="log", a="identity")
    def negbin(y, mu, a):
        ways = gammaln(y + 1 / a) - gammaln(1 / a) - gammaln(y + 1)
        return ways + y * jnp.log(a * mu) - (y + 1 / a) * jnp.log(1 + a * mu)

    with pytest.warns(cj.ConvergenceWarning, match="end of its range"):
        fit = fit_table([42, 24, 2], cj.zero_truncated(negbin))
    assert fit.popsize.estimate == pytest.approx(fit_table([42, 24, 2]).popsize.estimate, rel=0.1)


def test_a_law_with_a_spare_parameter_is_still_a_ridge():
    law = cj.distribution(a="log", b="log")(lambda y, a, b: cj.poisson(y, a * b))
    with pytest.warns(cj.ConvergenceWarning, match="not separately identified"):
        fit = fit_table([26, 8, 2], cj.zero_truncated(law))
    assert fit.popsize.estimate == pytest.approx(fit_table([26, 8, 2]).popsize.estimate)


def removal(p, catches):
    size, total = p["size"], catches.sum()
    missed = jnp.sum(size - jnp.cumsum(catches))
    ways = gammaln(size + 1) - gammaln(size - total + 1)
    return ways + total * jnp.log(p["p"]) + missed * jnp.log1p(-p["p"])


def fit_removal(catches):
    total = sum(catches)
    bounds = {"size": (total, None), "p": (0, 1)}
    return cj.mle(removal, {"size": 2.0 * total, "p": 0.3}, np.array(catches, float), bounds=bounds)


def test_a_curved_ridge_to_infinity_is_a_boundary():
    fit = fit_removal([30, 25, 60])
    assert (fit.status, "still rising in size, p" in fit.message) == ("boundary", True)
    assert fit.llf == pytest.approx(115 * np.log(115 / 3) - 115, abs=1e-4)


def test_a_peak_far_along_such_a_ridge_is_found():
    catches = np.array([301, 300, 299])

    def loss(size):
        p = catches.sum() / (3 * size - catches[:2].cumsum().sum())
        return -stats.binom.logpmf(catches, size - np.r_[0, catches[:2].cumsum()], p).sum()

    best = min(range(10_000, 200_000, 200), key=loss)
    fit = fit_removal(catches)
    assert fit.converged
    assert fit.params["size"] == pytest.approx(best, rel=0.02)


def inverse_gaussian(p, y):
    s = jnp.sqrt(1 + 2 * p["phi"] * p["mu"])
    second = (p["phi"] * p["mu"] + p["mu"] * s) / (2 * s**2)
    return (1 - s) / p["phi"] + (y > 0) * jnp.log(p["mu"] / s) + (y > 1) * jnp.log(second)


X = np.array([0.01, 0.02, 0.03, 0.05, 0.06, 0.09, 0.12, 0.17, 0.25, 0.41, 0.78])
Y = np.repeat([0.0, 1, 2], [10, 20, 10])
EVEN = np.linspace(1, 9, 30)


def exponential(x):
    return stats.expon.logpdf(x, 0, x.mean()).sum()


@pytest.mark.parametrize(
    ("loglik", "start", "data", "supremum", "short"),
    [
        (inverse_gaussian, {"mu": 1.0, "phi": 1.0}, Y, stats.poisson.logpmf(Y, 1).sum(), 1e-4),
        (
            lambda p, x: jnp.log(p["a"] / p["phi"]) - (p["a"] + 1) * jnp.log(1 + x / p["phi"]),
            {"a": 2.0, "phi": 5.0},
            EVEN,
            exponential(EVEN),
            1e-4,
        ),
        (
            lambda p, x: (
                jst.norm.logpdf(x, p["mu"], p["phi"])
                - jnp.log(1 - jst.norm.cdf(0, p["mu"], p["phi"]))
            ),
            {"mu": 0.2, "phi": 0.2},
            X,
            exponential(X),
            0.1,
        ),
    ],
    ids=["inverse Gaussian", "Lomax", "truncated normal"],
)
def test_a_likelihood_stops_short_of_its_rounding(loglik, start, data, supremum, short):
    fit = cj.mle(loglik, start, data, bounds={"phi": (0, None)})
    assert fit.status == "boundary"
    assert supremum - short < fit.llf < supremum + 1e-6
    assert ("loses its digits" in str(fit.summary())) == (short > 1e-3)
