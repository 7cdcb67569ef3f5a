import math
import pickle

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats
from support import fit_table

import capjax as cj
from capjax.families.catalogue import FAMILIES
from capjax.problems.regression.maximize import fit_from

Y = np.arange(60.0)
Z = np.linspace(-12, 16, 20_001)


def lognormal(y, lam, sigma):
    rate = lam * np.exp(sigma * Z - sigma**2 / 2)
    return stats.poisson.pmf(y[:, None], rate) @ stats.norm.pdf(Z) * (Z[1] - Z[0])


def com(y, lam, nu):
    return special.softmax(Y * math.log(lam) - nu * special.gammaln(Y + 1))[y.astype(int)]


def generalized(y, lam, delta):
    t = lam * (1 - delta)
    return t * (t + delta * y) ** (y - 1) * np.exp(-t - delta * y) / special.factorial(y)


def lindley(y, theta):
    return theta**2 * (y + theta + 2) / (1 + theta) ** (y + 3)


def mixture(y, lam, excess, share):
    return (1 - share) * stats.poisson.pmf(y, lam) + share * stats.poisson.pmf(
        y, lam * (1 + excess)
    )


LAWS = {
    "binomial": (cj.binomial(8), lambda y, p: stats.binom.pmf(y, 8, p), [(0.3,), (0.999,)]),
    "com": (cj.com_poisson, com, [(1.5, 0.6), (4.0, 2.0)]),
    "generalized": (cj.generalized_poisson, generalized, [(1.5, 0.3), (0.01, 0.9)]),
    "lindley": (cj.poisson_lindley, lindley, [(0.4,), (30.0,)]),
    "lognormal": (cj.poisson_lognormal, lognormal, [(1.5, 0.05), (0.01, 1.0), (20.0, 2.0)]),
    "mixture": (cj.poisson_mixture, mixture, [(0.5, 4.0, 0.2), (1e-3, 1e3, 0.9)]),
}


@pytest.mark.parametrize("name", LAWS)
def test_probabilities_agree_with_their_formulas(name):
    distribution, formula, points = LAWS[name]
    assert distribution.trusted
    assert pickle.loads(pickle.dumps(distribution.rule)) == distribution.rule

    @jax.jit
    def evaluate(params, y):
        log_pmf = distribution.at(params)
        return jax.vmap(log_pmf)(y), log_pmf(np.float64(0))

    with jax.enable_x64(True):
        for params in points:
            table, zero = map(np.exp, evaluate(params, Y))
            np.testing.assert_allclose(table, formula(Y, *params), rtol=1e-7, atol=1e-200)
            assert zero == pytest.approx(table[0], rel=1e-7)


def test_lognormal_keeps_the_chance_of_being_seen_as_the_rate_vanishes():
    sigma = np.array([0.1, 1.0, 4.0])
    with jax.enable_x64(True):
        zero = jax.jit(jax.vmap(lambda s: cj.poisson_lognormal.at((1e-40, s))(np.float64(0))))
        np.testing.assert_allclose(zero(sigma), -1e-40, rtol=1e-10)


@pytest.mark.parametrize("name", ["binomial", "lognormal"])
def test_fit_agrees_with_a_direct_maximisation(name):
    distribution, formula, _ = LAWS[name]
    f = np.array([43, 16, 8, 6, 0, 2, 1])
    fit = fit_table(f, cj.zero_truncated(distribution))
    inverse = special.expit if name == "binomial" else np.exp

    def loss(eta):
        p = formula(Y[:8], *inverse(eta))
        return -f @ np.log(p[1:] / (1 - p[0]))

    start = np.zeros(len(fit.params))
    best = optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-7})
    assert fit.llf == pytest.approx(-best.fun, abs=1e-8)
    size = f.sum() / (1 - formula(Y[:1], *inverse(best.x))[0])
    assert fit.popsize.estimate == pytest.approx(size, rel=1e-5)


def test_mixture_finds_a_peak_that_the_ordinary_start_misses():
    y = np.arange(1.0, 61)
    f = np.round(sum(n * stats.poisson.pmf(y, lam) for n, lam in ((300, 1), (3000, 10), (300, 25))))
    fit = fit_table(f, "ztpoisson_mixture")
    problem = fit._fit.problem
    ends = [fit_from(problem.spec, problem.data, x) for x in problem.default_starts()]
    assert fit.converged
    assert fit.llf == pytest.approx(max(end.value for end in ends))
    assert fit.llf > ends[0].value + 1


def test_binomial_refuses_impossible_counts():
    with pytest.raises(cj.InputError, match="above 2, the most that ztbinomial2 allows"):
        fit_table((5, 3, 1), "ztbinomial(2)")
    with pytest.raises(cj.InputError, match="number of occasions must be a whole number"):
        cj.binomial(2.5)


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("ztcom_poisson", cj.zero_truncated(cj.com_poisson)),
        ("ZT-COM-Poisson", cj.zero_truncated(cj.com_poisson)),
        ("zotgeneralized_poisson", cj.zero_one_truncated(cj.generalized_poisson)),
        ("ztoiPoissonLindley", cj.zero_truncated(cj.one_inflated(cj.poisson_lindley))),
        ("hurdleztpoisson lognormal", cj.zero_truncated(cj.one_hurdle(cj.poisson_lognormal))),
        ("oiztbinomial(12)", cj.one_inflated(cj.zero_truncated(cj.binomial(12)))),
        ("zt_negbin", cj.zero_truncated(cj.negbin)),
    ],
)
def test_names(name, family):
    assert cj.get_family(name) == cj.get_family(family.name) == family


@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("ztgeometric", "ztgeom"),
        ("zt_negative_binomial", "ztnegbin"),
        ("ztnb", "ztnegbin"),
        ("zotgeneralised_poisson", "zotgeneralized_poisson"),
        ("ztlindley", "ztpoisson_lindley"),
        ("ztcmp", "ztcom_poisson"),
    ],
)
def test_another_spelling_is_refused_with_the_right_one(name, right):
    with pytest.raises(cj.InputError, match=f"Unknown family.*'{right}'"):
        cj.get_family(name)


def test_names_that_are_refused():
    assert len(FAMILIES) == 21
    with pytest.raises(cj.InputError, match="needs its number of occasions"):
        cj.get_family("ztbinomial")
    with pytest.raises(cj.InputError, match="Did you mean 'ztpoisson_lindley'"):
        cj.get_family("poisson_lindley")
    with pytest.raises(cj.InputError, match="`starts` names 'mu'"):
        cj.distribution(lam="log", starts=[{"mu": 1}])(lambda y, lam: y * lam)
