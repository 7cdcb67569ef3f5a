"""Count laws that capjax does not ship, each typed from its published formula and nothing more."""

import jax
import jax.numpy as jnp
import jax.scipy.stats as jst
import matplotlib.pyplot as plt
import numpy as np
import pytest
from jax.scipy.special import betaln, gammaln, xlogy
from scipy import optimize, special, stats

import capjax as cj

Y = np.arange(400)


@cj.distribution(rho="log")
def yule_simon(y, rho):  # Simon (1955), shifted to start at zero.
    return jnp.log(rho) + betaln(y + 1, rho + 1)


@cj.distribution(a="log", rho="log")
def waring(y, a, rho):  # Irwin (1963).
    return jnp.log(rho) + gammaln(a + rho) - gammaln(a) + gammaln(y + a) - gammaln(y + a + rho + 1)


@cj.distribution(a="log", b="log", highest="trials")
def beta_binomial(y, a, b, *, trials):  # Skellam (1948).
    return jst.betabinom.logpmf(y, trials, a, b)


@cj.distribution(s="log", normalized=False)
def zeta(y, s):  # Zipf (1949), shifted; the exponent is 1 + s.
    return -(1 + s) * jnp.log(y + 1)


@cj.distribution(q="logit", beta="log")
def discrete_weibull(y, q, beta):  # Nakagawa and Osaki (1975): q^(y^beta) - q^((y + 1)^beta).
    below = jnp.exp(xlogy(beta, jnp.maximum(y, 1))) * (y > 0)
    return below * jnp.log(q) + jnp.log(-jnp.expm1(((y + 1) ** beta - below) * jnp.log(q)))


@cj.distribution(mu="logit")
def borel(y, mu):  # Borel (1942), shifted.
    return -mu * (y + 1) + y * jnp.log(mu * (y + 1)) - gammaln(y + 2)


@cj.distribution(p="logit")
def logarithmic(y, p):  # Fisher, Corbet and Williams (1943), shifted.
    return (y + 1) * jnp.log(p) - jnp.log(y + 1) - jnp.log(-jnp.log1p(-p))


@cj.distribution(lam="log", beta="log", normalized=False)
def hyper_poisson(y, lam, beta):  # Bardwell and Crow (1964).
    return y * jnp.log(lam) + gammaln(beta) - gammaln(beta + y)


@cj.distribution(a="log", b="log")
def hermite(y, a, b):  # Kemp and Kemp (1965): k p(k) = a p(k - 1) + 2 b p(k - 2).
    def step(k, logs):
        before, last = logs
        return last, jnp.logaddexp(jnp.log(a) + last, jnp.log(2 * b) + before) - jnp.log(k)

    return jax.lax.fori_loop(2, y.astype(int) + 2, step, (-a - b, jnp.log(a) - a - b))[0]


@cj.distribution(theta="log")
def bell(y, theta):  # Castellares, Ferrari and Lemonte (2018); Bell numbers by Dobinski's sum.
    k = jnp.arange(1.0, 400.0)
    log_bell = jnp.where(y == 0, 0.0, jax.nn.logsumexp(y * jnp.log(k) - gammaln(k + 1)) - 1)
    return y * jnp.log(theta) + 1 - jnp.exp(theta) + log_bell - gammaln(y + 1)


def normalised(logs):
    return np.exp(logs - special.logsumexp(logs))


def compound(weights, component):
    return sum(weight * component(j) for j, weight in enumerate(weights))


# For each law: its probabilities of 0 to 399 by SciPy or a direct sum, and true parameters.
LAWS = {
    yule_simon: (lambda rho: stats.yulesimon.pmf(Y + 1, rho), [1.8]),
    waring: (lambda a, rho: stats.betanbinom.pmf(Y, 1, rho, a), [4.0, 3.5]),
    beta_binomial: (lambda a, b: stats.betabinom.pmf(Y, 12, a, b), [1.5, 5.0]),
    zeta: (lambda s: stats.zipf.pmf(Y + 1, 1 + s), [3.0]),
    discrete_weibull: (lambda q, beta: q ** (Y**beta) - q ** ((Y + 1) ** beta), [0.7, 1.2]),
    borel: (lambda mu: stats.poisson.pmf(Y, mu * (Y + 1)) / (Y + 1), [0.5]),
    logarithmic: (lambda p: stats.logser.pmf(Y + 1, p), [0.8]),
    hyper_poisson: (
        lambda lam, beta: (
            np.exp(Y * np.log(lam) + special.gammaln(beta) - special.gammaln(beta + Y))
            / special.hyp1f1(1, beta, lam)
        ),
        [3.0, 2.0],
    ),
    hermite: (
        lambda a, b: compound(
            stats.poisson.pmf(Y[:40], b), lambda j: stats.poisson.pmf(Y - 2 * j, a)
        ),
        [0.8, 0.5],
    ),
    bell: (
        lambda t: compound(
            stats.poisson.pmf(Y[:60], np.exp(t)), lambda j: stats.poisson.pmf(Y, j * t)
        ),
        [0.7],
    ),
}


def by_scipy(law, pmf, y, units, truth):
    def params(eta):
        links = zip(law.links, eta, strict=True)
        return [special.expit(e) if link.name == "logit" else np.exp(e) for link, e in links]

    def loss(eta):
        p = pmf(*params(eta))
        return -units @ np.log(p[y] / (1 - p[0]))

    links = zip(law.links, truth, strict=True)
    start = [special.logit(v) if link.name == "logit" else np.log(v) for link, v in links]
    best = optimize.minimize(
        loss, start, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-9}
    )
    return units.sum() / (1 - pmf(*params(best.x))[0]), -best.fun


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.name)
def test_a_published_law_needs_only_its_formula(law):
    pmf, truth = LAWS[law]
    p = pmf(*truth)
    counts = np.random.default_rng(5).multinomial(4000, p / p.sum())
    y = np.flatnonzero(counts)[1:]
    table = {"y": y, "units": counts[y], "trials": np.full(len(y), 12)}

    fit = cj.estimate_popsize("y ~ 1", table, cj.zero_truncated(law), weights="units")
    size, llf = by_scipy(law, pmf, y, counts[y], truth)
    assert fit.converged
    assert [fit.popsize.estimate, fit.llf] == pytest.approx([size, llf], rel=2e-6)

    check = cj.check_family(law)
    assert check.passed, check

    boot = fit.bootstrap(200, seed=1)
    assert boot.n_failed == boot.n_infinite == 0
    assert boot.se == pytest.approx(fit.popsize.se, rel=0.25)

    fitted = fit.plot("marginal").lines[1].get_ydata()
    found = fit.predict(kind="parameters").iloc[0]
    assert fitted == pytest.approx(size * pmf(*found)[1 : y.max() + 1], rel=1e-4, abs=1e-9)
    assert all(panel.has_data() for panel in fit.plot().ravel())
    plt.close("all")
