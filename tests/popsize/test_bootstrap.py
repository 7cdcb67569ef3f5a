"""The three bootstraps: their laws, their accuracy and their reports."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import as_params, compilations, fit_case, fit_table, load, reference

import capjax as cj
from capjax.inference.result import fit_of
from capjax.popsize.counts.refits import refitter
from capjax.popsize.counts.schemes import patterns_of, resampler
from capjax.popsize.estimator import KINDS
from capjax.resampling.multinomial import model_cells
from capjax.resampling.refits import Refitter
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler, SampleSize

STORED = reference("popsize_bootstrap.json")
LAWS = [
    {"id": f"{case['id']}-{kind}", "case": case["id"], "kind": kind, **case[kind]["independent"]}
    for case in ([*STORED["cases"], STORED["offset"]] if STORED else [])
    for kind in KINDS
    if kind in case
]


@pytest.fixture(scope="module")
def continuous():
    return cj.estimate_popsize("y_zt ~ x + group", load("sim_poisson.csv"))


@pytest.fixture(scope="module")
def tabular():
    return fit_table([50, 20, 5])


@pytest.mark.parametrize("law", as_params(LAWS))
def test_agrees_with_stored_bootstraps_within_monte_carlo_error(law):
    boot = fit_case(law["case"]).bootstrap(law["B"], kind=law["kind"], seed=11)
    margin = 4 * math.sqrt(2)
    assert boot.se == pytest.approx(law["sd"], abs=margin * law["sd_mc_error"])
    for share, value in law["quantiles"].items():
        found = np.quantile(boot.replicates, float(share))
        assert found == pytest.approx(value, abs=margin * law["quantiles_mc_error"][share])


def tight_refit(fit, patterns, tally):
    cells = patterns.cells.take(tally.pattern)
    columns = {f"c{j}": values for j, values in enumerate(cells.designs[0].toarray())}
    data = {**columns, "y": tally.y, "w": tally.counts[0] * cells.weight, "o": cells.offsets[0]}
    formula = "y ~ 0 + " + " + ".join(columns)
    return cj.estimate_popsize(
        formula, data, fit.family, weights="w", weight_type="prior", offset="o"
    )


@pytest.mark.parametrize(
    "case", ["ztpoisson_offset", "ztpoisson_prior_weights", "ztpoisson_counts"]
)
@pytest.mark.parametrize("kind", KINDS)
def test_replicates_equal_tight_refits(case, kind):
    fit = fit_case(case)
    patterns = patterns_of(fit_of(fit))
    source = resampler(fit_of(fit), patterns, kind, 5)
    expected = [
        tight_refit(fit, patterns, source.tally(i, i + 1)).popsize.estimate for i in range(25)
    ]
    assert fit.bootstrap(25, kind=kind, seed=5).replicates == pytest.approx(expected, rel=1e-5)


def test_neither_the_capacity_nor_the_end_of_a_table_clips_a_draw(continuous, monkeypatch):
    patterns = patterns_of(fit_of(continuous))
    eta = np.array(patterns.cells.predictors(continuous._fit.solution.x))
    law = model_cells(continuous.family, eta, np.full(eta.shape[1], 1 / eta.shape[1]), tail=2e-3)
    source = Resampler(law, SampleSize(math.inf, 800), seed=2)
    monkeypatch.setattr(SampleSize, "likely_most", 800)
    task = refitter(continuous._fit, patterns, source, Run.of(12, 2))
    tallies = [source.tally(i, i + 1) for i in range(12)]
    assert max(tally.counts.sum() for tally in tallies) > 800
    expected = [tight_refit(continuous, patterns, tally).popsize.estimate for tally in tallies]
    assert task(0, 12).statistic == pytest.approx(expected, rel=1e-5)


def test_tails_of_a_small_urn_are_drawn_from_the_pmf(tabular):
    law = model_cells(tabular.family, np.zeros((1, 1)), np.ones(1), tail=0.05)
    tally = Resampler(law, SampleSize(20, 20), seed=1).tally(0, 256)
    observed = np.bincount(tally.y.astype(int).clip(max=6), tally.counts.sum(axis=0))[1:]
    law = np.append(stats.poisson.pmf(range(1, 6), 1), stats.poisson.sf(5, 1))
    assert (tally.counts.sum(axis=1) == 20).all()
    assert stats.chisquare(observed, observed.sum() * law / law.sum()).pvalue > 1e-3


@pytest.mark.parametrize("fixture", ["continuous", "tabular"])
def test_a_replicate_depends_only_on_the_seed_and_its_number(fixture, request):
    fit = request.getfixturevalue(fixture)
    whole = fit.bootstrap(300, seed=9)
    for count, batch_size in ((1, None), (170, 1), (300, 7)):
        part = fit.bootstrap(count, seed=9, batch_size=batch_size)
        assert part.replicates == pytest.approx(whole.replicates[:count], rel=1e-10)
    unseeded = fit.bootstrap(5)
    assert (unseeded.replicates == fit.bootstrap(5, seed=unseeded.seed).replicates).all()
    assert (unseeded.replicates != whole.replicates[:5]).any()


@pytest.mark.parametrize("kind", KINDS)
def test_weights_and_repeated_rows_have_one_law(tabular, kind):
    rows = cj.estimate_popsize("y ~ 1", {"y": np.repeat([1, 2, 3], [50, 20, 5])})
    one, other = (fit.bootstrap(200, kind=kind, seed=1).replicates for fit in (tabular, rows))
    assert one == pytest.approx(other, rel=1e-9)


def test_intervals(tabular):
    boot = pickle.loads(pickle.dumps(tabular.bootstrap(500, seed=1)))
    low, high = np.quantile(boot.replicates, [0.05, 0.95])
    size = replace(tabular.popsize, se=boot.replicates.std(ddof=1))
    assert boot.interval(level=0.9) == pytest.approx((low, high))
    assert boot.interval("basic", 0.9) == pytest.approx(2 * size.estimate - np.array([high, low]))
    assert boot.interval("normal") == pytest.approx(size.interval("normal"))
    assert boot.interval("lognormal") == pytest.approx(size.interval("lognormal"))
    assert boot.params["lam"]["Intercept"].std() == pytest.approx(tabular.bse.iloc[0], rel=0.15)


def test_infinite_replicates_are_counted_and_reported():
    with pytest.warns(cj.BoundaryWarning, match="no finite estimate, so the upper limit is inf"):
        boot = fit_table([20, 1]).bootstrap(4000, kind="nonparametric", seed=1)
    assert boot.n_infinite / 4000 == pytest.approx((20 / 21) ** 21, abs=0.03)
    assert (boot.n_failed, boot.se, boot.interval()[1]) == (0, math.inf, math.inf)
    assert math.isfinite(boot.interval()[0])
    assert f"{boot.n_infinite:,}" in str(boot.summary())


@pytest.mark.parametrize("kind", KINDS)
def test_surinam_is_named_as_the_cause(kind):
    with pytest.warns(cj.BoundaryWarning, match="cause is too few recaptures in level 'Surinam'"):
        boot = fit_case("manual_ztpoisson").bootstrap(2000, kind=kind, seed=1)
    expected = STORED["no_finite_estimate"][kind]["share_without_finite_estimate"]
    assert boot.n_infinite / 2000 == pytest.approx(expected, abs=0.05)


def test_a_sparse_level_beside_a_continuous_covariate_diverges_when_it_should():
    data = load("sim_poisson.csv").assign(rare="no")
    data.loc[[*data.index[data["y_zt"] == 1][:12], data.index[data["y_zt"] == 2][0]], "rare"] = (
        "yes"
    )
    fit = cj.estimate_popsize("y_zt ~ x + rare", data)
    with pytest.warns(cj.BoundaryWarning, match="level 'yes' of rare"):
        boot = fit.bootstrap(60, kind="nonparametric", seed=3)
    patterns = patterns_of(fit_of(fit))
    tally = resampler(fit_of(fit), patterns, "nonparametric", 3).tally(0, 60)
    recaptured = np.isin(tally.pattern, patterns.of_row[data["rare"] == "yes"]) & (tally.y > 1)
    assert (np.isinf(boot.replicates) == (tally.counts @ recaptured == 0)).all()


def test_a_level_that_a_resample_lacks_does_not_fail_it():
    data = {"y": [1, 2, 3, 4], "g": list("aaab"), "f": [50, 20, 5, 1]}
    boot = cj.estimate_popsize("y ~ g", data, weights="f").bootstrap(
        200, kind="nonparametric", seed=1
    )
    assert np.isfinite(boot.replicates).all()


def test_an_empty_resample_is_failed_and_said_to_be():
    with pytest.warns(cj.CapjaxWarning) as caught:
        boot = fit_table([1, 1]).bootstrap(200, kind="semiparametric", seed=1)
    assert boot.n_failed > 0
    assert any("could not be fitted" in str(warning.message) for warning in caught)


def test_another_similar_bootstrap_compiles_nothing(continuous):
    continuous.bootstrap(10, seed=1)
    other = cj.estimate_popsize("y_zt ~ x + z + flag", load("sim_poisson.csv").head(795))
    with compilations() as names:
        other.bootstrap(700, seed=2)
    assert names == []


def test_progress_bar(tabular, capsys):
    tabular.bootstrap(300, seed=1)
    assert capsys.readouterr().err == ""
    tabular.bootstrap(300, seed=1, progress=True)
    assert "300/300" in capsys.readouterr().err


def test_ctrl_c_keeps_the_finished_replicates(tabular, monkeypatch):
    whole, run = tabular.bootstrap(1000, seed=1, batch_size=128), Refitter.__call__

    def interrupted(self, low, high):
        if low >= 300:
            raise KeyboardInterrupt
        return run(self, low, high)

    monkeypatch.setattr(Refitter, "__call__", interrupted)
    with pytest.warns(cj.ConvergenceWarning, match="Interrupted"):
        boot = tabular.bootstrap(1000, seed=1, batch_size=128)
    assert boot.interrupted
    assert 300 <= len(boot.replicates) < 1000
    assert (boot.replicates == whole.replicates[: len(boot.replicates)]).all()
    assert "Interrupted after" in str(boot.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 10**8}, "10,000,000"),
        ({"replicates": 0}, "whole number"),
        ({"kind": "parametrc"}, "Did you mean 'parametric'"),
        ({"seed": -1}, "seed must be"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"devices": "gpu"}, "jax.devices"),
    ],
)
def test_bad_options_are_explained(tabular, options, message):
    with pytest.raises(cj.InputError, match=message):
        tabular.bootstrap(**options)
