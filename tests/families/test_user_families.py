"""A user's function: what it captures, its textbook forms, its tail, and its slips."""

import gc
import math
import pickle
import weakref

import jax
import jax.numpy as jnp
import jax.scipy.stats as jst
import mpmath
import numpy as np
import pytest
from jax.scipy.special import betaln, gamma, gammaln, xlogy
from scipy import optimize, stats
from support import compilations, fit_table

import capjax as cj
from capjax.families import special
from capjax.families.traced.freezing import current
from capjax.inference.sums.moments import moments
from capjax.resampling.multinomial import model_cells
from capjax.resampling.streams import Resampler, SampleSize
from capjax.runtime import programs

TABLE = [420, 260, 150, 80, 40, 20]
POISSON_LIKE = [370, 190, 60, 13, 2]
SETTINGS = {"r": 2.0}


def fit(distribution, table=TABLE, **options):
    return fit_table(table, cj.zero_truncated(distribution), **options)


def size_at(r):
    return pytest.approx(fit(cj.negbin, fixed={"alpha": 1 / r}).popsize.estimate)


def by_gammas(y, mu, r):
    choices = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
    return choices + r * jnp.log(r / (r + mu)) + y * jnp.log(mu / (r + mu))


def by_logs(y, mu, r):
    choices = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
    return choices + r * jnp.log(r) + y * jnp.log(mu) - (r + y) * jnp.log(r + mu)


def by_alpha(y, mu, r):
    alpha = 1 / r
    choices = gammaln(y + 1 / alpha) - gammaln(1 / alpha) - gammaln(y + 1)
    return choices + xlogy(y, alpha * mu) - (y + 1 / alpha) * jnp.log(1 + alpha * mu)


def by_beta(y, mu, r):
    p = r / (r + mu)
    return -betaln(r, y + 1) - jnp.log(r + y) + r * jnp.log(p) + y * jnp.log(1 - p)


def by_stats(y, mu, r):
    return jst.nbinom.logpmf(y, r, r / (r + mu))


def with_setting(y, mu):
    return by_gammas(y, mu, SETTINGS["r"])


def test_a_new_captured_value_is_used_and_compiles_nothing(monkeypatch):
    law = cj.distribution(mu="log")(with_setting)
    first = fit(law)
    replicates = first.bootstrap(20, seed=1).replicates
    expected = size_at(5.0)
    monkeypatch.setitem(SETTINGS, "r", 5.0)
    with compilations() as compiled:
        second = fit(law)
    assert (compiled, second.popsize.estimate) == ([], expected)
    for kept in (first, pickle.loads(pickle.dumps(first))):
        assert kept.popsize.estimate == size_at(2.0)
        assert kept.bootstrap(20, seed=1).replicates == pytest.approx(replicates)


def hidden_in(kind, held):
    """A function of x that returns x held[0], by way of something that JAX remembers."""
    if kind == "jit":
        return jax.jit(lambda x: x * held[0])
    if kind == "loop":

        def body(_, x):
            return x * held[0]

        return lambda x: jax.lax.fori_loop(0, 1, body, x)
    if kind == "custom_jvp":
        scaled = jax.custom_jvp(lambda x: x * held[0])
        scaled.defjvps(lambda tangent, *_: tangent * held[0])
        return scaled
    return lambda x: x * jnp.sum(held)


@pytest.mark.parametrize("kind", ["array", "jit", "loop", "custom_jvp"])
def test_a_value_changed_in_place_is_never_stale(kind):
    held = np.array([2.0, 0.0])
    scaled = hidden_in(kind, held)
    law = cj.distribution(mu="log")(lambda y, mu: cj.poisson(y, scaled(mu)))
    plain = fit(cj.poisson)
    for held[0] in (2.0, 5.0):
        found = fit(law)
        assert found.params.iloc[0] == pytest.approx(plain.params.iloc[0] - np.log(held[0]))
        assert found.bse.iloc[0] == pytest.approx(plain.bse.iloc[0])


def test_a_link_is_never_stale():
    link = cj.Link("scaled", lambda eta: jnp.exp(eta / unit))
    plain = fit(cj.poisson).params.iloc[0]
    for unit in (2.0, 5.0):
        assert fit(cj.poisson, links={"lam": link}).params.iloc[0] == pytest.approx(unit * plain)


def test_the_programs_of_a_discarded_family_are_released():
    def geometric(y, mu):
        return y * jnp.log(mu) - (y + 1) * jnp.log(mu + 1) + 0.125 - 0.125

    found = fit(cj.distribution(mu="log")(geometric))
    jitted = [*found.family.distribution.root.rule.compiled.functions.values()]
    watched = [weakref.ref(one) for one in (geometric, *jitted)]
    del geometric, found, jitted
    for form in (by_gammas, by_logs):  # The last two are kept, in case a cell is run again.
        current(cj.zero_truncated(cj.distribution(mu="log", r="log")(form)))
    gc.collect()
    assert len(watched) > 1
    assert [one() for one in watched] == [None] * len(watched)


def test_families_that_are_kept_hold_a_bounded_number_of_programs(monkeypatch):
    law = cj.distribution(mu="log")(with_setting)
    first = fit(law)
    monkeypatch.setattr(programs, "_MOST_COMPILED", 1)
    current(cj.zero_truncated(cj.distribution(mu="log")(lambda y, mu: jnp.tanh(y * mu))))
    assert not first.family.distribution.root.rule.compiled.functions
    assert fit(law).popsize.estimate == first.popsize.estimate


@pytest.mark.parametrize("form", [by_gammas, by_logs, by_alpha, by_beta, by_stats])
def test_a_textbook_form_keeps_its_digits_up_to_the_limit(form):
    family = current(cj.zero_truncated(cj.distribution(mu="log", r="log")(form)))
    y, mu, r = np.meshgrid([1.0, 2, 7, 300], [1e-9, 0.8, 50], np.geomspace(1e-6, 1e16, 12))
    with jax.enable_x64(True):
        eta = np.log(mu.ravel()), np.log(r.ravel())
        found = jax.jit(jax.vmap(jax.value_and_grad(family.log_likelihood, 1)))(y.ravel(), eta)
        builtin = jax.value_and_grad(cj.get_family("ztnegbin").log_likelihood, 1)
        value, (by_mean, by_alpha) = jax.jit(jax.vmap(builtin))(y.ravel(), (eta[0], -eta[1]))
    expected = np.array([value, by_mean, -np.asarray(by_alpha)])
    assert np.array([found[0], *found[1]]) == pytest.approx(expected, rel=1e-9, abs=1e-9)


def test_a_textbook_family_reaches_its_limit_in_fits_and_replicates():
    with pytest.warns(cj.CapjaxWarning):
        own = fit(cj.distribution(mu="log", r="log")(by_stats), POISSON_LIKE)
    with pytest.warns(cj.CapjaxWarning):
        builtin = fit(cj.negbin, POISSON_LIKE)
    assert own.status == "boundary"
    assert own.popsize.se == pytest.approx(fit(cj.poisson, POISSON_LIKE).popsize.se, rel=1e-5)
    replicates = [
        one.bootstrap(100, kind="nonparametric", seed=1).replicates for one in (own, builtin)
    ]
    assert replicates[0] == pytest.approx(replicates[1], rel=1e-5)


@pytest.mark.parametrize(
    ("function", "is_exact"),
    [
        (by_beta, True),
        (by_stats, True),
        (lambda y, mu, r: jst.binom.logpmf(y, 9, mu / (r + mu)), True),
        (lambda y, mu, r: y * jnp.log(mu) + r - (r + mu) - gammaln(y + 1), False),
    ],
)
def test_the_guard_at_zero_is_skipped_only_where_nothing_cancels(function, is_exact):
    family = current(cj.zero_truncated(cj.distribution(mu="log", r="log")(function)))
    assert family.distribution.is_exact_at_zero == is_exact


def test_a_beta_binomial_keeps_its_binomial_limit():
    law = cj.distribution(p="logit", size="log", highest=9)(
        lambda y, p, size: jst.betabinom.logpmf(y, 9, p * size, (1 - p) * size)
    )
    family = current(cj.zero_truncated(law))
    with jax.enable_x64(True):
        found = jax.vmap(family.log_pmf([jnp.array(0.0), jnp.array(35.0)]))(jnp.arange(11.0))
    assert np.asarray(found) == pytest.approx(stats.binom.logpmf(range(11), 9, 0.5), rel=1e-11)


@pytest.mark.parametrize("x", [1e-12, 0.3, 1.0, 7.9, 1e5, 1e18, -0.5, -3.2, -1000.25])
def test_log_gamma_and_two_derivatives(x):
    with jax.enable_x64(True):
        slope = jax.grad(special.log_gamma)
        found = [float(f(x)) for f in (special.log_gamma, slope, jax.grad(slope))]
        ratio = float(special.log_gamma_ratio(jnp.array(x), jnp.array(2.1)))
    with mpmath.workdps(50):
        expected = [mpmath.loggamma(x).real, mpmath.psi(0, x), mpmath.psi(1, x)]
        expected.append(mpmath.loggamma(mpmath.mpf(x) + 2.1).real - expected[0])
    assert [*found, ratio] == pytest.approx([float(v) for v in expected], rel=1e-11, abs=1e-13)


@pytest.fixture(scope="module")
def yule():
    law = cj.distribution(rho="log")(lambda y, rho: jnp.log(rho) + betaln(y + 1, rho + 1))
    return current(cj.zero_truncated(law))


def test_the_moments_of_a_heavy_tail(yule):
    rho = np.array([0.7, 1.5, 2.5, 6.0])
    found = moments(yule, (np.log(rho),))[0]
    mean, variance = stats.yulesimon.stats(rho[2:], loc=-1)
    seen = 1 / (1 + rho[2:])
    assert found.mean[:2] == pytest.approx([np.inf, 5.0], rel=1e-5)
    assert found.variance[1] == np.inf
    assert found.mean[2:] == pytest.approx(mean / seen, rel=1e-6)
    assert found.variance[2:] == pytest.approx(
        (variance + mean**2) / seen - (mean / seen) ** 2, 1e-4
    )


def test_draws_from_a_tail_without_a_mean(yule):
    law = model_cells(yule, np.log([[0.5]]), np.ones(1), tail=1e-9)
    drawn = Resampler(law, SampleSize(200_000, 200_000), 1).tally(0, 1)
    for count in (3, 1000, 10**5, 10**7):
        expected = 200_000 * stats.yulesimon.sf(count + 1, 0.5) / stats.yulesimon.sf(1, 0.5)
        assert drawn.counts[0] @ (drawn.y > count) == pytest.approx(expected, abs=4 * expected**0.5)


def test_a_compound_sum_may_start_at_no_clusters():
    @cj.distribution(lam="log", phi="log", light_tail=True)
    def neyman(y, lam, phi):
        j = jnp.arange(40.0)
        return jax.nn.logsumexp(jst.poisson.logpmf(j, lam) + jst.poisson.logpmf(y, j * phi))

    family = current(cj.zero_truncated(neyman))
    j, eta = np.arange(40), np.array([0.3, -0.2])

    def direct(eta):
        p = stats.poisson.pmf([[0], [3]], j * np.exp(eta[1])) @ stats.poisson.pmf(j, np.exp(eta[0]))
        return np.log(p[1] / (1 - p[0]))

    with jax.enable_x64(True):
        score = jax.jit(jax.grad(family.log_likelihood, 1))(3.0, tuple(eta))
        # With hardly any clusters, rounding hides the chance of being seen.
        hidden = jax.jit(family.log_likelihood)(20.0, (-36.0, 3.0))
    assert np.array(score) == pytest.approx(optimize.approx_fprime(eta, direct), rel=1e-5)
    one_cluster = stats.poisson(np.exp(3.0))
    assert float(hidden) <= one_cluster.logpmf(20) - one_cluster.logsf(0)


def test_a_difference_of_two_cdfs_has_a_deviance():
    @cj.distribution(mu="log", sigma="log")
    def discrete_lognormal(y, mu, sigma):
        below = jnp.where(y > 0, jst.norm.cdf(jnp.log(jnp.maximum(y, 1) / mu) / sigma), 0.0)
        return jnp.log(jst.norm.cdf(jnp.log((y + 1) / mu) / sigma) - below)

    found = fit(discrete_lognormal)
    assert found.deviance == pytest.approx(-2 * found.llf)  # Any one count can be made certain.


def test_an_unnormalised_law_that_starts_at_one():
    zipf = cj.distribution(s="log", normalized=False)(lambda y, s: -(1 + s) * jnp.log(y))
    with pytest.raises(cj.InputError, match="support starts at one"):
        fit(zipf)


def test_a_parameter_may_not_have_the_name_of_an_option():
    with pytest.raises(cj.InputError, match=r"'trusted' is an option.*Rename"):
        cj.distribution(trusted="log")(lambda y, trusted: cj.poisson(y, trusted))


def test_a_keyword_with_a_default_is_no_row_datum():
    law = cj.distribution(lam="log")(lambda y, lam, *, t=1.0: cj.poisson(y, t * lam))
    data = {"y": [1, 1, 2], "days": [1.0, 2, 3]}
    with pytest.raises(cj.InputError, match=r"no row datum.*without a default"):
        cj.estimate_popsize("y ~ 1", data, cj.zero_truncated(law), columns={"t": "days"})


def branching(y, lam):
    return -lam if y == 0 else y * jnp.log(lam) - lam - gammaln(y + 1)


def overflowing(y, lam):
    return jnp.log(gamma(y + 2) / gamma(y + 1) * (2 / (2 + lam)) ** 3 * (lam / (2 + lam)) ** y)


def by_table(y, lam):
    k = np.arange(5)
    return (k * jnp.log(lam) - lam - gammaln(k + 1.0))[y.astype(int)]


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (branching, "jnp.where"),
        (lambda y, lam: y * jnp.log(lam) - lam - jnp.log(math.factorial(y)), "gammaln"),
        (lambda y, lam: sum(jnp.log(lam / k) for k in range(1, y + 1)) - lam, "fori_loop"),
        (lambda y, lam: jax.lax.fori_loop(1, y, lambda k, s: s + lam, -lam), r"astype\(int\)"),
        (lambda y, lam: jst.geom.logpmf(y, 1 / (1 + lam)), "support starts at one"),
        (lambda y, lam: jst.poisson.logpmf(y, lam) - jnp.log(-jnp.expm1(-lam)), "starts at one"),
        (overflowing, "not to one"),
        (by_table, "sum to|end of an array"),
    ],
)
def test_a_slip_gets_its_remedy(function, words):
    with pytest.raises(cj.InputError, match=words):
        fit(cj.distribution(lam="log")(function))
