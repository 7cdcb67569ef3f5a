import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import betaln
from scipy import stats
from support import compilations, fit_table

import capjax as cj
from capjax.popsize.simulation.coverage import Coverage
from capjax.popsize.simulation.scenarios import (
    Options,
    Population,
    models_and_scenario,
    stated_scenario,
)

POISSON = {"params": {"lam": 0.8}, "size": 1000, "seed": 1}


def poisson_samples(lam, size, seed):
    """The samples that `coverage` draws."""
    family, population = cj.get_family("ztpoisson"), Population(size, None, None, None, None)
    scenario = stated_scenario(family, {"lam": lam}, [family], population, None)
    return replace(scenario.source, seed=seed)


@pytest.fixture(scope="module")
def study():
    return cj.coverage("poisson", 2000, intervals=("lognormal", "normal"), **POISSON)


def test_a_right_model_is_nearly_unbiased_and_covers(study):
    assert study.samples["n_observed"].mean() == pytest.approx(1000 * -math.expm1(-0.8), abs=1.5)
    assert study.samples["n_observed"].var() == pytest.approx(247.4, rel=0.12)
    assert abs(study.bias) < 8
    assert study.bias_se == pytest.approx(study.samples["estimate"].std() / math.sqrt(2000))
    assert study.table["coverage"].tolist() == pytest.approx([0.95, 0.95], abs=0.02)
    assert "Monte-Carlo error" in repr(study)


def test_each_sample_gets_the_intervals_of_an_ordinary_fit(study):
    tally = poisson_samples(0.8, 1000, 1).tally(0, 3)
    few = cj.coverage(cj.poisson, 3, level=0.9, **POISSON).samples
    assert few["estimate"].tolist() == pytest.approx(study.samples["estimate"][:3].tolist())
    for counts, (_, row) in zip(tally.counts, few.iterrows(), strict=True):
        size = cj.estimate_popsize("y ~ 1", {"y": tally.y}, weights=counts).popsize
        for kind in ("lognormal", "normal", "profile"):
            assert (row[f"{kind}_low"], row[f"{kind}_high"]) == pytest.approx(
                size.interval(kind, 0.9)
            )


def test_a_wrong_model_shows_its_bias(study):
    wrong = cj.coverage(cj.geom, 200, family="ztpoisson", intervals="lognormal", **POISSON)
    assert wrong.bias < -300
    assert wrong.table.loc["lognormal", "too_low"] == 1


def test_a_fit_is_its_own_truth(study):
    fit = fit_table((360, 144, 38, 8))
    with compilations() as names:
        own = cj.coverage(fit, 500, intervals="lognormal", seed=1)
    assert "map_members" not in "".join(names)
    assert own.size == round(fit.popsize.estimate)
    assert own.rmse == pytest.approx(fit.popsize.se, rel=0.12)
    larger = cj.coverage(fit, 100, size=5000, intervals="lognormal", seed=1)
    assert larger.samples["estimate"].mean() == pytest.approx(5000, rel=0.01)


def test_covariates_and_infinite_estimates():
    data = pd.DataFrame({"rare": np.arange(1000) < 100}).assign(
        rate=lambda d: 0.8 - 0.6 * d["rare"]
    )
    study = cj.coverage(
        "ztpoisson",
        300,
        params={"lam": "rate"},
        data=data,
        formula="~ rare",
        intervals="normal",
        seed=1,
    )
    chance = (1 - 0.1 * stats.poisson.sf(1, 0.2)) ** 1000  # Of no recapture in the rare group.
    assert study.n_infinite / 300 == pytest.approx(chance, abs=0.07)
    assert study.bias == study.bias_se == math.inf
    assert abs(study.median_bias) < 100


def test_failed_samples_count_as_misses():
    with pytest.warns(cj.ConvergenceWarning, match="gave no estimate"):
        empty = cj.coverage("poisson", 40, params={"lam": 0.1}, size=5, seed=1)
    assert empty.n_failed == (empty.samples["n_observed"] == 0).sum() > 0
    limits = {"normal_low": [5, 11, np.nan, 2], "normal_high": [np.inf, 13, np.nan, 8]}
    samples = pd.DataFrame({"estimate": [9, 12, np.nan, 6], **limits})
    row = Coverage("any", 10, samples, ["normal"], 0.95, 0).table.loc["normal"]
    assert row.tolist() == pytest.approx([0.25, math.sqrt(3) / 8, 0.25, 0.25, 0.25, 6])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 100}, "needs a value of lam"),
        ({"params": {"lam": 1}}, "needs the size"),
        ({"params": {"lambda": 1}, "size": 100}, "no parameter of ztpoisson"),
        ({"params": {"lam": -1}, "size": 100}, "not defined at lam = -1"),
        ({**POISSON, "family": "chao", "intervals": "profile"}, "Unknown interval of chao"),
        ({**POISSON, "intervals": []}, "`intervals` is empty"),
        ({**POISSON, "level": 95}, "between 0 and 1"),
    ],
)
def test_bad_truths(options, message):
    with pytest.raises(cj.InputError, match=message):
        cj.coverage("poisson", **options)


@pytest.mark.filterwarnings("ignore::capjax.errors.BoundaryWarning")
def test_fits_that_cannot_be_the_truth():
    with pytest.raises(cj.InputError, match="without a finite N"):
        cj.coverage(fit_table((20,)))
    with pytest.raises(cj.InputError, match="prior weights"):
        cj.coverage(fit_table((20, 5), weight_type="prior"))
    with pytest.raises(cj.InputError, match="brings its own `formula`"):
        cj.coverage(fit_table((20, 5)), formula="~ 1")


def test_check_family_passes_a_sound_family():
    check = cj.check_family("ztgeom")
    assert check
    assert "FAILED" not in repr(check)


def test_check_family_finds_a_wrong_mass_and_a_derivative_that_is_not_finite():
    @cj.distribution(lam="log")
    def careless(y, lam):
        return jnp.log(lam**y / (1 + lam) ** y)

    check = cj.check_family(careless)
    assert not check.table["passed"].any()
    assert "sum to 2 at lam = 1" in check.table.loc["mass", "detail"]
    assert "not finite at y = 1," in check.table.loc["derivatives", "detail"]  # 1 - P(0) is zero.

    @cj.distribution(lam="log")
    def overflowing(y, lam):
        return jnp.log(lam**y / (1 + lam) ** (y + 1))

    check = cj.check_family(overflowing)
    assert "not finite at y = 1000" in check.table.loc["derivatives", "detail"]


def test_check_family_finds_parameters_that_truncation_hides():
    @cj.distribution(lam="log", absent="logit")
    def zero_inflated(y, lam, absent):
        present = jnp.log1p(-absent) + y * jnp.log(lam) - (y + 1) * jnp.log1p(lam)
        return jnp.where(y == 0, jnp.logaddexp(jnp.log(absent), present), present)

    check = cj.check_family(zero_inflated, span=2)
    assert check.table["passed"].tolist() == [True, True, False]
    assert "may not identify every parameter" in check.table.loc["recovery", "detail"]


def test_check_family_refusals():
    with pytest.raises(cj.InputError, match="uses `math`"):
        cj.check_family(cj.distribution(lam="log")(lambda y, lam: y * math.log(lam)))
    with pytest.raises(cj.InputError, match="one number for one count"):
        cj.check_family(cj.distribution(lam="log")(lambda y, lam: lam * jnp.ones(2)))
    with pytest.raises(cj.InputError, match="`span` must be a positive"):
        cj.check_family("ztgeom", span=0)


@pytest.mark.filterwarnings("ignore::capjax.errors.BoundaryWarning")
def test_batched_profiles_are_those_of_each_sample_at_a_boundary_too():
    truth = {"params": {"lam": 0.25}, "size": 80, "seed": 2}
    samples = cj.coverage("poisson", 30, intervals="profile", **truth).samples
    assert 2 < np.isinf(samples["estimate"]).sum() < 20
    tally = poisson_samples(0.25, 80, 2).tally(0, 30)
    sizes = [cj.estimate_popsize("y ~ 1", {"y": tally.y}, weights=c).popsize for c in tally.counts]
    expected = [size.interval("profile") for size in sizes]
    np.testing.assert_allclose(samples[["profile_low", "profile_high"]], expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The BCa interval")
@pytest.mark.parametrize("family", [["ztpoisson"], ["ztpoisson", "geom"]])
def test_each_sample_has_the_intervals_that_a_user_would_get(family):
    kinds = ["lognormal", "percentile", "bca", "basic"]
    stated = {"params": {"lam": 0.8}, "size": 1000, "seed": 3}
    study = cj.coverage(cj.poisson, 3, family=family, intervals=kinds, replicates=100, **stated)
    tally = poisson_samples(0.8, 1000, 3).tally(0, 3)
    for i, row in study.samples.iterrows():
        names = ["ztpoisson", "ztgeom"][: len(family)]
        comparison = cj.compare("y ~ 1", {"y": tally.y}, names, weights=tally.counts[i])
        (seed,) = np.random.SeedSequence(3, spawn_key=(4, i)).generate_state(1)
        boot = (comparison if family[1:] else comparison.best).bootstrap(100, seed=int(seed))
        assert row.get("winner", "ztpoisson") == comparison.best_name
        expected = [
            *comparison.best.popsize.interval(),
            *(x for k in kinds[1:] for x in boot.interval(k)),
        ]
        assert row.iloc[-8:].tolist() == pytest.approx(expected)


def test_a_comparison_as_the_truth_keeps_its_candidates():
    people = cj.datasets.register(600)
    models = {"plain": {"formula": "contacts ~ 1"}, "by sex": {"formula": "contacts ~ sex"}}
    comparison = cj.compare("contacts ~ 1", people, models)
    study = cj.coverage(comparison, 20, replicates=100, seed=1)
    assert study.size == round(comparison.best.popsize.estimate)
    assert list(study.table.index) == ["lognormal", "percentile"]
    assert study.table["coverage"].min() >= 0.75
    assert study.samples["winner"].mode()[0] == comparison.best_name
    assert "the choice among 2 candidates by AIC" in str(study)
    with pytest.raises(cj.InputError, match="A comparison brings its own `penalty`"):
        cj.coverage(comparison, penalty="jeffreys")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 100}, "need a bootstrap"),
        ({"criterion": "bic"}, "needs several candidates"),
        ({"family": ["ztpoisson", "chao"]}, "the same counts"),
        ({"family": ["ztgeom", "geom"]}, "each candidate once"),
        ({"family": [{"family": "ztgeom"}]}, "pass the result of cj.compare"),
        ({"intervals": "bca", "kind": "wild"}, "Unknown bootstrap"),
    ],
)
def test_bad_options_of_a_study_of_bootstraps(options, message):
    with pytest.raises(cj.InputError, match=message):
        cj.coverage(cj.poisson, params={"lam": 1}, size=100, **options)


@pytest.mark.parametrize("size", [10**15, 10**400], ids=["huge", "beyond floats"])
def test_a_population_too_large_to_draw_is_refused(size):
    lists = cj.datasets.overlapping_lists(), ["clinic", "police", "shelter", "hotline"]
    for truth in (fit_table([50, 20, 5]), cj.estimate_from_lists("~ .", *lists)):
        with pytest.raises(cj.InputError, match=r"`size` below|size must be"):
            cj.coverage(truth, size=size)
    with pytest.raises(cj.InputError, match=r"`size` below|size must be"):
        cj.coverage(cj.poisson, params={"lam": 0.8}, size=size)


def test_a_heavy_tail_limits_the_population():
    yule = cj.distribution(rho="log")(lambda y, rho: jnp.log(rho) + betaln(y + 1, rho + 1))
    with pytest.raises(cj.InputError, match="far out in the tail"):
        cj.coverage(yule, params={"rho": 0.5}, size=10**8)


def test_the_tables_of_a_fit_grow_with_the_population():
    options = Options(None, None, None, None, None)
    population = Population(10**9, None, None, None, None)
    _, (source, _) = models_and_scenario(fit_table([50, 20, 5]), None, None, population, options)
    assert source.size.mean * source.law.in_tails <= 1
