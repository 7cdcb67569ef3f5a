"""The built-in families against separately written pmfs, and the sampler against the families."""

import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import stats

import capjax as cj
from capjax.problems.design import DenseDesign
from capjax.problems.regression.data import GroupedData
from capjax.problems.regression.saturated import saturated
from capjax.resampling.multinomial import model_cells, walker_table

MODIFIERS = ("zt", "zot", "ztoi", "oizt", "hurdlezt", "zthurdle")
CLASSICAL = [m + base for base in ("poisson", "geom", "negbin") for m in MODIFIERS]
CLASSICAL += ["chao", "zelterman", "oichao"]
VALUES = {"lam": 1.5, "alpha": 0.5, "omega": 0.3, "pi": 0.3}
ETA = {"lam": np.log(1.5), "alpha": np.log(0.5), "omega": np.log(3 / 7), "pi": np.log(3 / 7)}
DIVISOR = {"chao": 2, "zelterman": 2, "oichao": 3}


def written_out(name, size=400):
    """q(0), q(1), ... at VALUES, from SciPy and the definitions of the modifiers."""
    y, share = np.arange(size), 0.3
    if name.endswith("geom"):
        p = stats.nbinom.pmf(y, 1, 1 / 2.5)
    elif name.endswith("negbin"):
        p = stats.nbinom.pmf(y, 2, 1 / 1.75)
    else:
        p = stats.poisson.pmf(y, 1.5)
    q = (1 - share) * p
    if name.startswith("ztoi"):
        q[1] += share
    elif name.startswith("oizt"):
        q[0], q[1] = p[0], q[1] + share * (1 - p[0])
    elif name.startswith("hurdlezt"):
        q /= 1 - p[1]
        q[1] = share
    elif name.startswith("zthurdle"):
        q /= 1 - p[1]
        q[0] = p[0] / (1 - p[1])
        q[1] = share * (1 - q[0])
    else:
        q = p
    return q


@pytest.mark.parametrize("name", CLASSICAL)
def test_the_samplers_law_is_the_pmf(name):
    family, q = cj.get_family(name), written_out(name)
    eta = np.array([[ETA[parameter]] for parameter in family.parameters])
    eta[0] -= np.log(DIVISOR.get(name, 1))
    urn = model_cells(family, eta, np.ones(1), tail=5e-3)  # A short table, so that tails are drawn.
    law = q[1:] / q[1:].sum()
    listed = urn.y > 0
    assert urn.probability[listed] == pytest.approx(law[: listed.sum()], rel=1e-12)

    pattern, y = walker_table(urn).draw(np.array([3], dtype=np.uint64), 20_000)
    assert (y < 0).sum() > 10
    y = urn.resolve(pattern, y, np.random.default_rng(3)).astype(int)
    top = int((20_000 * law > 5).sum())
    observed = np.bincount(y.clip(max=top) - 1, minlength=top)
    expected = 20_000 * np.append(law[: top - 1], law[top - 1 :].sum())
    assert stats.chisquare(observed, expected).pvalue > 1e-4


def test_names_and_composition():
    assert cj.get_family("Hurdleztgeom") == cj.zero_truncated(cj.one_hurdle(cj.geom))
    assert cj.get_family("ztHurdlegeom") == cj.one_hurdle(cj.zero_truncated(cj.geom))
    assert cj.get_family("oiztnegbin") == cj.one_inflated(cj.zero_truncated(cj.negbin))
    assert cj.get_family("ztoinegbin").parameters == ("lam", "alpha", "omega")
    assert all(pickle.loads(pickle.dumps(cj.get_family(n))) == cj.get_family(n) for n in CLASSICAL)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cj.get_family("ztpoison"), "Did you mean 'ztpoisson'"),
        (lambda: cj.get_family(cj.poisson), r"cj.zero_truncated\(poisson\)"),
        (lambda: cj.get_family(lambda y, lam: y), "Decorate it"),
        (lambda: cj.zero_truncated(cj.get_family("ztgeom")), "truncate it once"),
        (lambda: cj.one_inflated(cj.get_family("zotgeom")), "cannot identify omega"),
        (lambda: cj.one_inflated(cj.one_inflated(cj.geom)), "already has a parameter"),
        (lambda: cj.distribution(mu="log")(lambda y, lam: y), "Give one each"),
        (lambda: cj.distribution(lam="lgo")(lambda y, lam: y), "Did you mean 'log'"),
        (lambda: cj.poisson.with_links({"lambda": "log"}), "no parameter of poisson"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(cj.InputError, match=message):
        call()


def exact_derivatives(log_likelihood, eta):
    with mpmath.workdps(120):
        return [float(d) for d in mpmath.diffs(log_likelihood, mpmath.mpf(eta), 2)]


def traced_derivatives(function):
    value_and_slope = jax.value_and_grad(function)
    both = jax.jit(lambda eta, y: (*value_and_slope(eta, y), jax.grad(jax.grad(function))(eta, y)))

    def call(eta, y):
        with jax.enable_x64(True):
            return [float(value) for value in both(float(eta), float(y))]

    return call


@pytest.mark.parametrize(("name", "low"), [("ztpoisson", 1), ("zotpoisson", 2)])
def test_extreme_rates_are_accurate(name, low):
    found = traced_derivatives(lambda eta, y: cj.get_family(name).log_likelihood(y, (eta,)))
    for eta, y in [(-40, low), (-40, 3), (-12, 2), (-7.7, 2), (-3, 4), (np.log(1e5), 100_300)]:

        def exact(e, y=y):
            below = sum(mpmath.exp(j * e) / mpmath.factorial(j) for j in range(low))
            return y * e - mpmath.loggamma(y + 1) - mpmath.log(mpmath.exp(mpmath.exp(e)) - below)

        assert found(eta, y) == pytest.approx(exact_derivatives(exact, eta), rel=1e-9, abs=1e-10)


def test_negative_binomial_is_exact_from_poisson_to_log_series():
    family = cj.get_family("ztnegbin")
    found = traced_derivatives(lambda eta, y: family.log_likelihood(y, (jnp.log(2.0), eta)))
    for eta in (-35, -20, -2, 0, 3, 25):
        for y in (1, 2, 7, 300):

            def exact(e, y=y):
                alpha, size = mpmath.exp(e), mpmath.exp(-e)
                zero = -size * mpmath.log1p(2 * alpha)
                choices = mpmath.loggamma(y + size) - mpmath.loggamma(size) - mpmath.loggamma(y + 1)
                odds = mpmath.log(2 * alpha / (1 + 2 * alpha))
                return choices + y * odds + zero - mpmath.log(-mpmath.expm1(zero))

            expected = exact_derivatives(exact, eta)
            assert found(eta, y) == pytest.approx(expected, rel=1e-11, abs=1e-11)


@pytest.mark.parametrize("log_rate", [-40.0, np.log(1e5)])
def test_simulated_counts_at_extreme_rates(log_rate):
    urn = model_cells(cj.get_family("ztpoisson"), np.array([[log_rate]]), np.ones(1), tail=1e-7)
    pattern, y = walker_table(urn).draw(np.array([1], dtype=np.uint64), 40_000)
    y = urn.resolve(pattern, y, np.random.default_rng(1))
    rate = np.exp(log_rate)
    assert y.min() >= 1
    assert y.mean() == pytest.approx(max(rate, 1), rel=1e-4)
    assert y.var() == pytest.approx(rate, rel=0.03, abs=1e-12)


@pytest.mark.parametrize(("name", "low"), [("ztgeom", 1), ("zotgeom", 2), ("hurdleztgeom", 2)])
def test_saturated_likelihood_matches_the_closed_form(name, low):
    m = np.array([1.0, 2, 9, 150])
    expected = [0.0, *(m * np.log(m) - (m + 1) * np.log(m + 1))]
    family, ones = cj.get_family(name), np.ones((1, 5))
    size = len(family.parameters)
    cells = GroupedData(
        np.append(low, m + low), ones[0], (DenseDesign(ones),) * size, (0 * ones[0],) * size
    )
    found = saturated(family, cells)
    assert found == pytest.approx(expected, abs=1e-9)


def test_an_unnormalised_distribution_is_normalised_and_differentiable():
    bare = cj.distribution(lam="log", normalized=False)(
        lambda y, lam: y * jnp.log(lam) - gammaln(y + 1)
    )
    with jax.enable_x64(True):
        y = np.array([0.0, 1, 5, 290])
        assert np.asarray(bare(y, 300.0)) == pytest.approx(stats.poisson.logpmf(y, 300), rel=1e-11)
        assert float(jax.grad(lambda lam: bare(5.0, lam))(2.0)) == pytest.approx(1.5, rel=1e-12)
        assert np.isnan(bare(1.0, 1e7))
