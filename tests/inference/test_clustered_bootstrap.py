"""The bootstrap of a clustered fit's coefficients draws whole clusters."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from support import on_both_routes

import capjax as cj
from capjax.inference.bootstrap import result
from capjax.inference.result import fit_of

COUNT = 80
SIZES = 1 + np.arange(COUNT) % 7
HOME = np.repeat(np.arange(COUNT), SIZES)
X = np.random.default_rng(10**6).normal(size=COUNT)[HOME] + np.cos(np.arange(len(HOME))) / 2
WEIGHT = 1.0 + np.arange(len(HOME)) % 3


def sample(seed):
    rng = np.random.default_rng(seed)
    y = 1 + X / 2 + rng.normal(size=COUNT)[HOME] + rng.normal(0, 0.5, len(HOME))
    return pd.DataFrame({"y": y, "x": X, "w": WEIGHT, "home": HOME})


def least_squares(data):
    return np.polyfit(data["x"], data["y"], 1, w=np.sqrt(data["w"]))[::-1]


def squares(p, d):
    return -d["w"] * (d["y"] - p["a"] - p["b"] * d["x"]) ** 2 / 2


START, DATA = {"a": 0.0, "b": 0.0}, sample(1)
MODELS = {
    "glm": lambda data: cj.glm("y ~ x", data, "gaussian", weights="w"),
    "mle": lambda data: cj.mle(squares, START, data),
    "nls": lambda data: cj.nls("y ~ a + b * x", data, START, weights="w"),
}


def clustered(model, data=DATA):
    return MODELS[model](data).with_cov("cluster", groups="home")


def jackknifed(fit, monkeypatch):
    found = []
    with monkeypatch.context() as patch:
        patch.setattr(result, "bca_intervals", lambda *args: found.append(args[2]) or [(0, 1)] * 2)
        fit.bootstrap(5, seed=1).interval("bca")
    return found[0].values


@pytest.mark.parametrize(
    ("model", "options"), [*((m, {}) for m in MODELS), ("nls", {"kind": "wild"})]
)
def test_the_standard_error_is_the_true_spread(model, options):
    spread = np.std([least_squares(sample(seed)) for seed in range(1000)], axis=0)
    fits = (clustered(model, sample(seed)) for seed in range(8))
    boots = [fit.bootstrap(200, seed=1, **options) for fit in fits]
    assert np.mean([boot.se for boot in boots], axis=0) == pytest.approx(spread, rel=0.15)
    assert (MODELS[model](DATA).bootstrap(200, seed=1).se < 0.7 * spread).all()
    assert "bootstrap of 80 clusters" in str(boots[0].summary())


@pytest.mark.parametrize("model", MODELS)
def test_a_replicate_is_the_fit_of_the_drawn_clusters_on_both_routes(model):
    fit = clustered(model)
    draw = result.resampled_cases(fit_of(clustered("nls")), 3, len(DATA))
    times = np.array([draw(i) / WEIGHT for i in range(6)])
    by_cluster = times[:, np.cumsum(SIZES) - 1]
    np.testing.assert_allclose(times, by_cluster[:, HOME])
    np.testing.assert_allclose(by_cluster.sum(axis=1), COUNT)
    expected = [least_squares(DATA.assign(w=WEIGHT * each)) for each in times]
    for boot in on_both_routes(partial(fit.bootstrap, 6, seed=3)):
        np.testing.assert_allclose(boot.params, expected, rtol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_the_jackknife_leaves_out_clusters(model, monkeypatch):
    expected = [least_squares(DATA[DATA["home"] != home]) for home in range(COUNT)]
    np.testing.assert_allclose(jackknifed(clustered(model), monkeypatch), expected, rtol=1e-6)


def test_the_jackknife_of_a_curve_keeps_its_weights(monkeypatch):
    expected = [least_squares(DATA[:30].drop(row)) for row in range(30)]
    found = jackknifed(MODELS["nls"](DATA[:30]), monkeypatch)
    np.testing.assert_allclose(np.sort(found, axis=0), np.sort(expected, axis=0), rtol=1e-6)


def test_a_frequency_table_gives_the_replicates_of_its_rows():
    table = DATA.assign(w=np.where(DATA["home"] == 3, 0, WEIGHT))
    fits = (
        cj.glm("y ~ x", table, "gaussian", weights="w", weight_type="frequency"),
        cj.glm("y ~ x", table.loc[table.index.repeat(table["w"])], "gaussian"),
    )
    boots = (fit.with_cov("cluster", groups="home").bootstrap(10, seed=1) for fit in fits)
    pd.testing.assert_frame_equal(*(boot.params for boot in boots))


def test_a_level_within_one_large_cluster_can_be_lost():
    data = DATA.assign(town=DATA["home"] // 20, capital=DATA["home"] < 20)
    fit = cj.glm("y ~ x + capital", data, "gaussian").with_cov("cluster", groups="town")
    with pytest.warns(cj.ConvergenceWarning, match="do not determine .*capital"):
        boot = fit.bootstrap(30, seed=1)
    assert boot.params["x"].notna().all()


@pytest.mark.parametrize("kind", ["residual", "parametric"])
def test_a_scheme_of_independent_errors_is_refused(kind):
    with pytest.raises(cj.InputError, match=r'cannot follow clusters\. Use kind="case"'):
        clustered("nls").bootstrap(kind=kind)


def test_correlated_errors_in_clusters_get_the_wild_scheme():
    correlation = np.where(np.eye(len(HOME)), 1, 0.3 * np.equal.outer(HOME, HOME))
    fit = cj.nls("y ~ a + b * x", DATA, START, correlation=correlation)
    fit = fit.with_cov("cluster", groups="home")
    boot = fit.bootstrap(1000, seed=1)
    assert boot.kind == "wild"
    np.testing.assert_allclose(boot.se, np.sqrt(np.diag(fit.cov_params())), rtol=0.1)
    np.testing.assert_allclose(boot.interval("bca"), boot.interval(), atol=0.05)


def counts(estimate):
    return lambda data: estimate("y ~ 1", data.assign(y=1 + data["home"] % 4 // 2))


STUDIES = MODELS | {
    "N": counts(cj.estimate_popsize),
    "a choice": counts(partial(cj.compare, families=["ztpoisson", "ztgeom"])),
}


@pytest.mark.filterwarnings("ignore::capjax.errors.CapjaxWarning")
@pytest.mark.parametrize("model", STUDIES)
def test_a_checkpoint_belongs_to_its_clusters(model, tmp_path):
    plain = STUDIES[model](DATA)
    fit, other = (plain.with_cov("cluster", groups=groups) for groups in (HOME, HOME // 2))
    kinds = {"nls": "case", "N": "semiparametric", "a choice": "semiparametric"}
    options = {"seed": 1} | ({"kind": kinds[model]} if model in kinds else {})
    plain.bootstrap(4, checkpoint=tmp_path / "plain", **options)
    fit.bootstrap(4, checkpoint=tmp_path / "own", **options)
    for stranger, folder in ((fit, "plain"), (plain, "own"), (other, "own")):
        with pytest.raises(cj.InputError, match=r"differs in .*the clusters"):
            stranger.bootstrap(8, checkpoint=tmp_path / folder, **options)
    resumed = fit.bootstrap(8, checkpoint=tmp_path / "own", **options)
    np.testing.assert_allclose(resumed.params, fit.bootstrap(8, **options).params)
