"""What every estimator of N promises: a replicate is the same rule, applied to its own sample."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import fit_table, history_samples, table_of

import capjax as cj
from capjax.inference.result import fit_of
from capjax.popsize.counts.estimator import CountEstimator
from capjax.popsize.counts.selection.estimator import ChoiceEstimator
from capjax.popsize.lists.search import compare, hierarchy
from capjax.popsize.lists.search.choice import admissible
from capjax.popsize.lists.search.estimator import tables_of
from capjax.popsize.simulation.lists import ListsExperiment
from capjax.resampling.runs.parts import header_of, part_of, write_archive

pytestmark = pytest.mark.filterwarnings("ignore::capjax.CapjaxWarning")

THREE = [40, 30, 22, 25, 6, 9, 5]
SPARSE = [30, 25, 4, 28, 0, 3, 0, 20, 5, 0, 1, 2, 0, 0, 0]


def lists_of(counts):
    return list("ABCDEFGH"[: len(counts).bit_length()])


def fit_lists(model, counts=THREE, **options):
    return cj.estimate_from_lists(model, table_of(counts), lists_of(counts), weights="n", **options)


def search(counts, **options):
    return cj.compare_lists(table_of(counts), lists_of(counts), weights="n", **options)


BOOTSTRAPPED = {
    "counts": lambda: fit_table([50, 20, 5, 2]),
    "comparison": lambda: cj.compare(
        "y ~ 1", {"y": [1, 2, 3], "f": [50, 20, 7]}, ["ztpoisson", "ztgeom"], weights="f"
    ),
    "lists": lambda: fit_lists("~ ."),
    "search": lambda: search(THREE),
    "ratio": lambda: cj.ratio_regression(
        "y ~ 1", {"y": range(1, 7), "f": [900, 420, 200, 90, 50, 22]}, weights="f"
    ),
}


@pytest.mark.parametrize("name", BOOTSTRAPPED)
def test_every_bootstrap_of_n_is_one_class(name):
    boot = pickle.loads(pickle.dumps(BOOTSTRAPPED[name]().bootstrap(200, seed=1)))
    assert type(boot) is cj.PopsizeBootstrap
    low, high = boot.interval("bca")
    assert low < boot.estimate < high
    assert ((boot.verdicts == "finite") == np.isfinite(boot.replicates)).all()
    assert hasattr(boot, "wins") == (name in ("comparison", "search"))
    assert hasattr(boot, "params") == (name not in ("search", "ratio"))
    assert f"{boot.estimate:,.2f}" in boot.summary().as_text()


def test_a_ratio_regression_has_no_strata():
    with pytest.raises(cj.InputError, match="no strata"):
        BOOTSTRAPPED["ratio"]().bootstrap(10, seed=1).strata("y")


def test_bic_counts_the_units_of_each_replicate():
    def compared(y, f):
        families = ["ztpoisson", "oiztpoisson"]
        return cj.compare("y ~ 1", {"y": y, "f": f}, families, weights="f", criterion="bic")

    both = compared([1, 2, 3, 4], [30, 6, 5, 2])
    boot = both.bootstrap(12, average=True, seed=1)
    drawn = CountEstimator(fit_of(both.best)).samples("semiparametric", 1).tally(0, 12)
    assert np.ptp(drawn.counts.sum(axis=1)) > 5
    expected = [compared(drawn.y, counts).average for counts in drawn.counts]
    assert boot.replicates == pytest.approx(expected, rel=1e-5)


def test_bic_counts_the_units_of_a_replicate_that_is_drawn_unit_by_unit():
    def compared(data):
        return cj.compare("y ~ x", data, ["ztpoisson", "oiztpoisson"], criterion="bic")

    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    y = rng.poisson(np.exp(0.4 + 0.3 * x))
    data = pd.DataFrame({"x": x, "y": np.where(rng.random(400) < 0.2, y > 0, y)}).query("y > 0")
    both = compared(data)
    estimator = ChoiceEstimator({name: fit_of(fit) for name, fit in both.fits.items()}, "bic")
    source = estimator.samples("semiparametric", 1)
    assert source.by_unit
    drawn = source.tally(0, 4)
    x_of_pattern = np.zeros(len(data))
    x_of_pattern[estimator.patterns.of_row] = data["x"]
    cells = pd.DataFrame({"x": x_of_pattern[drawn.pattern], "y": drawn.y})
    expected = [
        compared(cells.iloc[cells.index.repeat(n.astype(int))]).average for n in drawn.counts
    ]
    assert both.bootstrap(4, average=True, seed=1).replicates == pytest.approx(expected, rel=1e-5)


def test_replicates_that_were_stored_without_their_n_are_judged_by_that_of_the_data(tmp_path):
    table = {"y": [1, 2, 3, 4], "f": [30, 6, 5, 2]}
    both = cj.compare("y ~ 1", table, ["ztpoisson", "oiztpoisson"], weights="f", criterion="bic")
    fresh = both.bootstrap(12, average=True, seed=1)
    both.bootstrap(6, average=True, seed=1, checkpoint=tmp_path)
    for path in tmp_path.glob("*.npz"):
        header, part = header_of(path.read_bytes()), part_of(path.read_bytes())
        part.columns.pop("seen", None)
        with path.open("wb") as file:
            write_archive(file, part, header | {"version": 1})
        if len(part.numbers):
            scores = [np.log(43) * (1 + i) - 2 * part.columns[f"{i}.value"] for i in (0, 1)]
            sizes = [part.columns[f"{i}.statistic"] for i in (0, 1)]
            stored = np.average(sizes, 0, np.exp(-np.array(scores) / 2))
    resumed = both.bootstrap(12, average=True, checkpoint=tmp_path)
    assert resumed.replicates == pytest.approx([*stored, *fresh.replicates[6:]])
    assert stored != pytest.approx(fresh.replicates[:6])


@pytest.mark.parametrize(("counts", "criterion"), [(THREE, "aic"), (SPARSE, "bic")])
def test_the_average_of_a_replicate_is_that_of_a_search_of_its_table(counts, criterion):
    found = search(counts, criterion=criterion)
    boot = found.bootstrap(12, average=True, seed=1)
    tables = tables_of(history_samples(found.best, "semiparametric", 1), 0, 12)
    again = [search(table, criterion=criterion) for table in tables]
    assert boot.replicates == pytest.approx([one.average for one in again], rel=1e-7)
    assert boot.winners.tolist() == [one.best_name for one in again]
    assert boot.estimate == pytest.approx(found.average)
    assert boot.estimate != pytest.approx(found.best.popsize.estimate)
    assert boot.strata("A")["estimate"].sum() == pytest.approx(found.average)
    assert f"weighting by {criterion.upper()}" in boot.summary().as_text()


def test_a_stepwise_search_averages_the_models_that_it_tried(monkeypatch):
    monkeypatch.setattr(compare, "MOST_MODELS", 10)
    found = search(SPARSE)
    tables = tables_of(history_samples(found.best, "semiparametric", 1), 0, 4)
    expected = [search(table).average for table in tables]
    assert found.bootstrap(4, average=True, seed=1).replicates == pytest.approx(expected)


def test_a_checkpoint_of_winners_does_not_serve_for_averages(tmp_path):
    search(THREE).bootstrap(8, seed=1, checkpoint=tmp_path)
    with pytest.raises(cj.InputError, match="what is bootstrapped"):
        search(THREE).bootstrap(8, seed=1, average=True, checkpoint=tmp_path)


def test_a_scheme_that_is_refused_leaves_the_checkpoint_free(tmp_path, monkeypatch):
    monkeypatch.setattr("capjax.popsize.lists.samples._MOST_CELLS", 4)
    fit = fit_lists("~ .")
    with pytest.raises(cj.InputError, match="semiparametric"):
        fit.bootstrap(8, checkpoint=tmp_path)
    assert len(fit.bootstrap(8, kind="semiparametric", checkpoint=tmp_path).replicates) == 8


@pytest.mark.parametrize("seed", range(8))
def test_admissibility_by_containment_is_that_of_each_model(seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(6, 15) * (rng.random(15) < 0.45 + seed / 16) * 1.0
    tried = compare.search(counts, "bic", 3).tried
    each = [hierarchy.is_admissible(model, counts > 0) for model in tried.models]
    assert admissible(tried, counts).tolist() == each


def test_simulated_histories_follow_the_fit():
    fit = fit_lists("~ A*B + C")
    drawn = fit.simulate(400, seed=1)
    codes = drawn.to_numpy().reshape(-1, 3) @ [1, 2, 4]
    expected = fit.overlaps()["fitted"]
    assert np.bincount(codes)[[1, 2, 4, 3, 5, 6, 7]] / 400 == pytest.approx(expected, abs=1.0)
    assert codes.min() > 0
    assert drawn.index.value_counts().sort_index().tolist() == THREE
    pd.testing.assert_frame_equal(drawn, fit.simulate(400, seed=drawn.attrs["seed"]))
    assert cj.estimate_from_lists("~ .", drawn[7], fit.lists).popsize.n_observed == sum(THREE)


def by_sex():
    counts = [[60, 50, 8, 40, 7, 6, 1], [20, 25, 22, 18, 20, 24, 30]]
    parts = [table_of(own).assign(male=male) for male, own in enumerate(counts)]
    return pd.concat(parts, ignore_index=True)


def huggins(params, history, row):
    logit = params[0] + params[1] * row["male"]
    return jnp.sum(history * logit - jax.nn.softplus(logit))


def test_a_simulated_population_holds_each_stratum_with_its_unseen():
    data = by_sex()
    fit = cj.estimate_from_lists(huggins, data, list("ABC"), weights="n", start=np.zeros(2))
    drawn = fit.simulate(300, population=True, seed=2)
    seen = drawn.to_numpy().reshape(len(drawn), 300, 3).any(axis=2).mean(axis=1)
    by_stratum = pd.Series(seen).groupby(data["male"][drawn.index].to_numpy())
    strata = fit.strata("male")
    assert by_stratum.size().tolist() == pytest.approx(strata["estimate"], abs=1.5)
    assert by_stratum.sum().tolist() == pytest.approx(strata["n_observed"], abs=2.5)


def test_an_infinite_population_can_be_simulated_only_as_it_was_seen():
    fit = fit_lists("~ .", [20, 30, 0])
    assert fit.simulate(seed=1).sum(axis=1).eq(1).all()
    for call in (lambda: fit.simulate(population=True), lambda: cj.coverage(fit, 10)):
        with pytest.raises(cj.InputError, match=r"no population|without a finite N"):
            call()


def test_coverage_of_two_lists_is_that_of_petersens_estimate():
    fit = fit_lists("~ A + B", [60, 30, 20])
    study = cj.coverage(fit, 60, seed=3)
    a, b, both = tables_of(history_samples(fit, "parametric", 3), 0, 60).T
    n1, n2 = a + both, b + both
    assert study.size == 200
    assert study.samples["estimate"].to_numpy() == pytest.approx(n1 * n2 / both)
    assert study.samples["se"].to_numpy() == pytest.approx(np.sqrt(n1 * n2 * a * b / both**3))


@pytest.mark.parametrize("model", ["~ n_lists + n_lists:male", huggins])
def test_intervals_of_lists_cover_a_truth_with_covariates(model):
    start = None if isinstance(model, str) else np.zeros(2)
    fit = cj.estimate_from_lists(model, by_sex(), list("ABC"), weights="n", start=start)
    study = cj.coverage(fit, 100, size=2000, seed=1)
    assert study.size == 2000
    assert abs(study.bias) < 3 * study.bias_se + 20
    assert study.table["coverage"].between(0.88, 0.995).all()


@pytest.mark.parametrize(
    ("model", "options", "size"),
    [
        ("~ A*B + C", {}, 40),
        ("~ n_lists", {"heterogeneity": "chao"}, 500),
        ("~ n_lists + n_lists:male", {}, 12),
        (huggins, {"start": np.zeros(2)}, 25),
        (huggins, {"start": np.zeros(2), "fixed": [1]}, 25),
    ],
)
def test_a_batch_of_lists_gives_each_sample_its_own_fit(model, options, size, monkeypatch):
    fit = cj.estimate_from_lists(model, by_sex(), list("ABC"), weights="n", **options)
    together = cj.coverage(fit, 40, size=size, seed=1).samples
    monkeypatch.setattr(ListsExperiment, "batches", lambda *_: None)
    pd.testing.assert_frame_equal(together, cj.coverage(fit, 40, size=size, seed=1).samples)


def test_a_sample_of_lists_that_is_empty_or_lacks_a_stratum_is_counted():
    fit = cj.estimate_from_lists("~ n_lists + n_lists:male", by_sex(), list("ABC"), weights="n")
    samples = cj.coverage(fit, 40, size=2, seed=1).samples
    assert (samples["n_observed"] == 0).any()
    assert samples["estimate"][samples["n_observed"] == 0].isna().all()
    assert (
        samples["estimate"].dropna() >= samples["n_observed"][samples["estimate"].notna()]
    ).all()


def test_a_simulated_search_chooses_and_bootstraps_in_each_sample(tmp_path):
    found = search(THREE)
    options = {"intervals": ["profile", "percentile", "bca"], "replicates": 50, "seed": 1}
    study = cj.coverage(found, 6, checkpoint=tmp_path, **options)
    assert set(study.samples["winner"]) <= set(found.fits)
    for kind in options["intervals"]:
        assert (study.samples[f"{kind}_low"] < study.samples["estimate"]).all()
        assert (study.samples[f"{kind}_high"] > study.samples["estimate"]).all()
    again = cj.coverage(found, 6, checkpoint=tmp_path, **options)
    pd.testing.assert_frame_equal(again.samples, study.samples)
    with pytest.raises(cj.InputError, match="the criterion"):
        cj.coverage(found, 6, checkpoint=tmp_path, criterion="aic", **options)
    with pytest.raises(cj.InputError, match="`family` is for counts"):
        cj.coverage(found, 6, family="ztpoisson")
