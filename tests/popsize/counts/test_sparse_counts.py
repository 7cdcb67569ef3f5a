"""Population sizes and their bootstraps where some counts or levels are all but absent."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import fit_table

import capjax as cj
from capjax.inference.result import fit_of
from capjax.popsize.counts.schemes import patterns_of, resampler

pytestmark = pytest.mark.filterwarnings("ignore::capjax.errors.CapjaxWarning")


def unseen(family, low, high):
    """In closed form, from the units of one level at the two fitted counts."""
    if family == "chao":
        return low**2 / (2 * high)
    if family == "oichao":
        return 2 * low**3 / (9 * high**2)
    return (low + high) / np.expm1(2 * high / low) if low else 0.0


@pytest.mark.parametrize("family", ["chao", "zelterman", "oichao"])
def test_a_level_with_only_the_higher_count_has_no_unseen_units(family):
    rng = np.random.default_rng(0)
    least = cj.get_family(family).fit_window.low
    for trial in range(12):
        table = rng.integers([20, 5], [10 ** (2 + trial % 4), 60], (4, 2))
        table[rng.choice(4, 1 + trial % 2, replace=False)] = 0, 1 + trial
        data = {"g": np.repeat(list("abcd"), 2), "y": [least, least + 1] * 4, "n": table.ravel()}
        fit = cj.estimate_popsize("y ~ g", data, family, weights="n")
        right = table.sum(axis=1) + [unseen(family, *level) for level in table]
        assert fit.status == "boundary"
        # A fit stops within 1e-5 standard errors of a boundary.
        assert_allclose(fit.strata("g").estimate, right, rtol=2e-5)
        assert fit.popsize.estimate == pytest.approx(right.sum(), rel=2e-5)
        assert np.isfinite(fit.popsize.se)


def test_such_a_level_can_be_bootstrapped_predicted_and_tabulated():
    data = pd.DataFrame({"g": list("aabbz"), "y": [1, 2, 1, 2, 2], "n": [170, 60, 140, 50, 4]})
    fit, rest = (cj.estimate_popsize("y ~ g", d, "chao", weights="n") for d in (data, data[:4]))
    boot = fit.bootstrap(1000, seed=1)
    assert boot.n_failed == boot.n_infinite == 0
    assert boot.se == pytest.approx(rest.bootstrap(1000, seed=1).se, rel=0.15)
    assert boot.strata("g").se["z"] < 0.1  # Its four units stand for no others in any replicate.
    level = fit.predict().iloc[-1]
    assert level[["mean_observed", "p_seen", "contribution"]].tolist() == pytest.approx([2, 1, 1])
    assert np.isnan(level["mean_population"])
    assert_allclose(fit.marginal_frequencies().fitted[1:], [310, 114])


@pytest.mark.parametrize("kind", ["parametric", "semiparametric", "nonparametric"])
def test_chao_without_ones_and_twos_is_the_number_observed(kind):
    assert cj.estimate_popsize("y ~ 1", {"y": [4, 15, 80, 900]}, "chao").popsize.estimate == 4
    boot = fit_table([1, 2, 5, 4, 3], "chao").bootstrap(400, kind=kind, seed=1)
    assert boot.n_failed == 0


def test_chao_without_ones_and_twos_expects_no_count():
    frequencies = fit_table([0, 0, 2, 1], "chao").marginal_frequencies()
    assert frequencies.observed.tolist() == [0, 0, 0, 2, 1]
    assert not frequencies.fitted.any()


def test_a_count_outside_the_fit_window_may_be_huge():
    for huge in (1.2e6, 1e12):
        table = {"y": [1, 2, 3, huge], "n": [50, 20, 5, 1]}
        fit = cj.estimate_popsize("y ~ 1", table, "chao", weights="n")
        assert fit.popsize.estimate == pytest.approx(76 + 50**2 / 40)
        assert fit.bootstrap(50, kind="semiparametric", seed=1).n_failed == 0


def sparse_register(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "g": rng.choice(list("abr"), 6000, p=[0.45, 0.4, 0.15]),
            "s": rng.choice(list("fm"), 6000, p=[0.25, 0.75]),
            "old": rng.choice(list("ny"), 6000, p=[0.93, 0.07]),
        }
    )
    lam = data.g.map({"a": 0.35, "b": 0.13, "r": 0.04})
    omega = np.where(data.s == "f", 0.2, 0.09) * np.where(data.old == "y", 2.5, 1)
    y = np.where(rng.random(6000) < omega, 1, rng.geometric(1 / (1 + lam)) - 1)
    return data.assign(y=y)[y > 0]


@pytest.mark.parametrize("seed", [2, 3])
def test_a_replicate_at_a_boundary_is_as_high_as_a_fit_of_its_sample(seed):
    data = sparse_register(seed)
    model = {"formulas": {"omega": "~ s + old"}, "links": {"omega": "cloglog"}}
    fit = cj.estimate_popsize("y ~ g", data, "ztoigeom", **model)
    boot = fit.bootstrap(120, kind="semiparametric", seed=1)
    patterns = patterns_of(fit_of(fit))
    source = resampler(fit_of(fit), patterns, "semiparametric", 1)
    row = np.unique(patterns.of_row, return_index=True)[1]
    extreme = np.flatnonzero((boot.params.abs() > 8).any(axis=1)).tolist()
    assert len(extreme) > 10
    for i in extreme:
        drawn = source.tally(i, i + 1)
        sample = data.iloc[row[drawn.pattern]].assign(y=drawn.y, n=drawn.counts[0])
        own = cj.estimate_popsize("y ~ g", sample, "ztoigeom", weights="n", **model)
        assert boot._found.refits[0].refits.value[i] > own.llf - 1e-3


def test_the_basic_interval_stays_above_the_number_observed():
    boot = fit_table([100, 6, 1]).bootstrap(2000, seed=1)
    low, high = boot.interval("basic")
    assert low == 107
    assert high == pytest.approx(2 * boot.estimate - boot.interval()[0])


@pytest.mark.parametrize("rare", ["a", "z"])
def test_a_replicate_says_nothing_of_a_level_that_it_lacks(rare):
    data = pd.DataFrame({"g": ["m"] * 3 + [rare], "y": [1, 2, 3, 9], "n": [200, 90, 30, 1]})
    fits = (
        cj.estimate_popsize("y ~ g", data, weights="n").bootstrap(
            400, kind="nonparametric", seed=1
        ),
        cj.glm("y ~ g", data, weights="n", weight_type="frequency").bootstrap(400, seed=1),
    )
    for boot in fits:
        intercept, contrast = boot.params.isna().mean()
        assert contrast == pytest.approx(np.exp(-1), abs=0.08)
        assert intercept == (contrast if rare == "a" else 0)


@pytest.mark.parametrize("units", [3e5, 3e9, 3e11])
def test_equal_likelihoods_stay_tied_in_a_table_of_any_size(units):
    share = 0.8 * stats.poisson.pmf(np.arange(1, 9), 1.2) + 0.2 * (np.arange(8) == 0)
    table = {"y": np.arange(1, 9), "n": np.round(units * share)}
    for names in (["ztoipoisson", "oiztpoisson"], ["oiztpoisson", "ztoipoisson"]):
        boot = cj.compare("y ~ 1", table, names, weights="n").bootstrap(200, seed=1)
        assert boot.wins[names[0]] == 200


@cj.distribution(lam="logit", pi="logit")
def three_counts(y, lam, pi):
    chance = jnp.where(y == 0, 1 - lam / 2 - pi / 2, jnp.where(y == 1, pi / 2, lam / 2))
    return jnp.where(y <= 2, jnp.log(chance), -jnp.inf)


def test_a_ridge_is_not_called_a_rising_likelihood():
    for table in ([250, 250], [30, 11], [7, 900], [1e6, 3e5], [251, 249]):
        fit = fit_table(table, cj.zero_truncated(three_counts))
        assert fit.status == "singular"
        assert np.isnan(fit.popsize.estimate)
