"""Checkpoints: resuming, damage, other studies, a full disk, and the stored format."""

import errno
import json
import os
import shutil
import subprocess
import sys
import time
import zipfile
from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import LOCAL, fit_table, held, load, replicates_run, table_of, tear

import capjax as cj
from capjax.resampling.runs import checkpoints

pytestmark = pytest.mark.filterwarnings("ignore::capjax.errors.BoundaryWarning")

TABLE = {"y": [1, 2, 3, 4, 5], "f": [300, 122, 38, 12, 4]}
CURVE = {"x": np.arange(1.0, 9), "y": np.array([2.7, 4.1, 5.9, 6.4, 7.6, 7.7, 8.5, 8.4])}
PEOPLE = load("sim_poisson.csv")
OVERLAPS = [40, 30, 12, 25, 9, 7, 3]


def normal(p, d):
    return -jnp.log(p["s"]) - ((d["y"] - p["m"]) / p["s"]) ** 2 / 2


def population(formula="y_zt ~ group", data=PEOPLE, *args, **options):
    return cj.estimate_popsize(formula, data, *args, **options)


def comparison(families=("ztpoisson", "ztgeom"), **options):
    return cj.compare("y ~ 1", TABLE, families, weights="f", **options)


def likelihood(function=normal, data=CURVE, **options):
    return cj.mle(function, {"m": 5.0, "s": 1.0}, data, **options)


def curve(formula="y ~ a * x / (b + x)", data=CURVE, **options):
    return cj.nls(formula, data, start={"a": 10.0, "b": 2.0}, **options)


def ratios(table=TABLE, **options):
    return cj.ratio_regression("y ~ 1", table, weights="f", **options)


def from_lists(formula="~ .", counts=OVERLAPS, **options):
    return cj.estimate_from_lists(formula, table_of(counts), list("ABC"), weights="n", **options)


def search(counts=OVERLAPS, **options):
    return cj.compare_lists(table_of(counts), list("ABC"), weights="n", **options)


def simulation(count, lam=0.8, size=1000, **options):
    options.pop("batch_size", None)
    return cj.coverage(cj.poisson, count, params={"lam": lam}, size=size, **options)


@cache
def bootstrap_of(name):
    """These are the studies of tests/data/checkpoints, and so must stay as they are."""
    if name == "coverage":
        return simulation
    if name == "population":
        return lambda count, **more: population().bootstrap(count, kind="semiparametric", **more)
    makers = {
        "comparison": comparison,
        "glm": lambda: cj.glm("y_zt ~ x + group", PEOPLE),
        "mle": likelihood,
        "nls": curve,
        "ratio": ratios,
        "lists": from_lists,
        "search": search,
    }
    return makers[name]().bootstrap


NAMES = ["population", "comparison", "glm", "mle", "nls", "ratio", "coverage", "lists", "search"]


def everything(result):
    """All that a result says of each replicate."""
    names = ("replicates", "params", "status", "verdicts", "winners", "candidates", "samples")
    return pd.concat(
        [pd.DataFrame(getattr(result, n)) for n in names if hasattr(result, n)], axis=1
    )


def assert_same(found, expected, rtol=1e-9):
    assert found.seed == expected.seed
    pd.testing.assert_frame_equal(everything(found), everything(expected), rtol=rtol)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", NAMES)
def test_a_later_call_takes_the_seed_and_runs_only_the_rest(name, tmp_path):
    bootstrap = bootstrap_of(name)
    first = bootstrap(23, checkpoint=tmp_path)
    with replicates_run() as ran:
        longer = bootstrap(60, checkpoint=str(tmp_path))
        shorter = bootstrap(23, checkpoint=tmp_path, seed=first.seed)
    assert sorted(ran) == list(range(23, 60))
    assert_same(longer, bootstrap(60, seed=first.seed), rtol=1e-7)
    assert_same(shorter, first, rtol=0)


REDRAWN = ["glm", "mle", "nls"]  # Format 2 draws their rows from another stream.


def copy_of(version, name, tmp_path):
    return shutil.copytree(LOCAL / "checkpoints" / f"format-{version}" / name, tmp_path / name)


@pytest.mark.parametrize("name", NAMES)
def test_a_checkpoint_of_the_present_stream_opens_whole(name, tmp_path):
    folder = copy_of(1 + (name in REDRAWN), name, tmp_path)
    with replicates_run() as ran:
        stored = bootstrap_of(name)(12, checkpoint=folder)
    assert ran == []
    assert_same(stored, bootstrap_of(name)(12, seed=7), rtol=1e-6)


@pytest.mark.parametrize("name", REDRAWN)
def test_format_1_keeps_its_replicates_and_goes_on_with_new_ones(name, tmp_path):
    folder = copy_of(1, name, tmp_path)
    with np.load(next(folder.iterdir())) as file:
        kept = file["coefficients"]
    fresh = bootstrap_of(name)(30, seed=7).params.to_numpy()
    assert not np.isclose(fresh[:, None], kept).all(axis=2).any()
    for count, new in [(12, []), (30, range(12, 30)), (30, [])]:
        with replicates_run() as ran:
            found = bootstrap_of(name)(count, checkpoint=folder).params.to_numpy()
        assert sorted(ran) == list(new)
        assert found[:12].tolist() == kept.tolist()
        assert found[12:] == pytest.approx(fresh[12:count], rel=1e-7)


def test_a_replicate_in_both_formats_is_no_edit(tmp_path):
    folder = copy_of(1, "mle", tmp_path)
    expected = bootstrap_of("mle")(12, checkpoint=folder)
    shutil.copytree(LOCAL / "checkpoints" / "format-2" / "mle", folder, dirs_exist_ok=True)
    assert_same(bootstrap_of("mle")(12, checkpoint=folder), expected, rtol=0)


@pytest.mark.parametrize("version", [1, 2])
def test_an_edit_that_only_replicates_show_is_refused_in_each_format(version, tmp_path):
    folder = copy_of(version, "mle", tmp_path)
    mean = bootstrap_of("mle")(12, checkpoint=folder).params["m"][0]

    def edited(p, d):
        return normal(p, d) + 0.01 * (p["m"] - mean) * jnp.exp(-(((p["m"] - mean) / 0.01) ** 2))

    with pytest.raises(cj.InputError, match="has been edited"):
        likelihood(edited).bootstrap(12, checkpoint=folder)


def test_the_stored_codes_of_the_statuses_stay():
    stored = "converged boundary singular saddle max_iter stalled small_gradient small_change "
    stored += "small_relative_change invalid_start nonfinite_value nonfinite_gradient "
    stored += "nonfinite_hessian patience invalid_data"
    assert [cj.Status(name).code for name in stored.split()] == list(range(15))


def test_numpy_alone_reads_the_files(tmp_path):
    boot = population().bootstrap(30, seed=2**70, checkpoint=tmp_path / "new" / "folder")
    files = [np.load(path, allow_pickle=False) for path in tmp_path.glob("new/folder/*")]
    (stored,) = [file for file in files if len(file["replicate"])]
    header = json.loads(stored["header.json"])
    assert (header["version"], header["seed"]) == (2, 2**70)
    assert stored["replicate"].tolist() == list(range(30))
    assert stored["statistic"].tolist() == boot.replicates.tolist()
    assert stored["coefficients"].tolist() == boot.params.to_numpy().tolist()
    for file in files:
        file.close()


@pytest.mark.parametrize("formula", ["y_zt ~ group", "y_zt ~ x"])
def test_strata_and_bca_of_a_resumed_run_at_another_batch_size(formula, tmp_path):
    fit = population(formula)
    fit.bootstrap(70, seed=3, checkpoint=tmp_path)
    resumed = population(formula, method="irls").with_cov("HC3")
    resumed = resumed.bootstrap(200, checkpoint=tmp_path, batch_size=1)
    whole = fit.bootstrap(200, seed=3)
    assert_same(resumed, whole, rtol=1e-6)
    pd.testing.assert_frame_equal(resumed.strata("group"), whole.strata("group"), rtol=1e-6)
    assert resumed.interval("bca", 0.8) == pytest.approx(whole.interval("bca", 0.8))


def test_infinite_replicates_and_their_causes_are_kept(tmp_path):
    data = {"y": [1] * 30 + [2] * 9 + [1] * 8 + [2], "g": ["a"] * 39 + ["b"] * 9}
    fit = population("y ~ g", data)
    first = fit.bootstrap(50, seed=1, checkpoint=tmp_path)
    assert first.n_infinite
    assert str(fit.bootstrap(50, checkpoint=tmp_path).summary()) == str(first.summary())


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: bytes(len(data)),
        lambda data: data[:-900] + bytes([data[-900] ^ 1]) + data[-899:],
        lambda data: data.replace(b'"seed": 1', b'"seed": 2'),
        lambda data: data.replace(b"(100,)", b"(10,) "),
    ],
    ids=["empty", "cut", "zeros", "bit", "header", "shape"],
)
def test_a_torn_file_costs_only_its_own_replicates(damage, tmp_path):
    fit = fit_table(TABLE["f"])
    for count in (100, 200, 300):
        whole = fit.bootstrap(count, seed=1, checkpoint=tmp_path)
    (torn,) = tmp_path.glob("capjax-00000100-*")
    torn.write_bytes(damage(torn.read_bytes()))
    (tmp_path / ".capjax-1234.tmp").write_text("what a kill left of a write")
    with replicates_run() as ran, pytest.warns(cj.DataWarning, match=f"damaged.*{torn.name}"):
        assert_same(fit.bootstrap(300, checkpoint=tmp_path), whole)
    assert sorted(ran) == list(range(100, 200))
    assert torn.with_suffix(".damaged").exists()
    assert_same(fit.bootstrap(300, checkpoint=tmp_path), whole)  # And no second warning.


def test_the_file_that_claimed_the_folder_is_not_needed(tmp_path):
    fit = fit_table(TABLE["f"])
    whole = fit.bootstrap(100, checkpoint=tmp_path)
    min(tmp_path.iterdir(), key=os.path.getsize).unlink()
    assert_same(fit.bootstrap(100, checkpoint=tmp_path), whole, rtol=0)


def test_a_killed_command_goes_on_from_its_checkpoint(tmp_path):
    path, folder = LOCAL / "sim_poisson.csv", tmp_path / "kept"
    words = ["estimate", str(path), "y_zt ~ x", "--no-cache", "--checkpoint", str(folder)]
    command = [sys.executable, "-m", "capjax", *words, "--bootstrap", "5000000"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as job:
        try:
            while job.poll() is None and len(list(folder.glob("*.npz"))) < 3:
                time.sleep(0.02)
        finally:
            job.kill()
    count = len(held(folder)) + 100
    with pytest.warns(cj.DataWarning, match="damaged"), replicates_run() as ran:
        lost, resumed = tear(folder), population("y_zt ~ x").bootstrap(count, checkpoint=folder)
    assert sorted(ran) == [*lost, *range(count - 100, count)]
    assert_same(resumed, population("y_zt ~ x").bootstrap(count, seed=resumed.seed))


def test_ctrl_c_and_errors_save_what_has_finished(tmp_path):
    fit = fit_table(TABLE["f"])
    with replicates_run(512, KeyboardInterrupt), pytest.warns(match="from the checkpoint"):
        assert fit.bootstrap(3000, seed=1, checkpoint=tmp_path, batch_size=512).interrupted
    assert held(tmp_path) == list(range(512))
    with replicates_run(1536, ZeroDivisionError), pytest.raises(ZeroDivisionError):
        fit.bootstrap(3000, checkpoint=tmp_path, batch_size=512)
    assert held(tmp_path) == list(range(1536))


def test_a_full_disk_is_an_error_that_loses_no_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    fit = fit_table(TABLE["f"])
    fit.bootstrap(100, seed=1, checkpoint=tmp_path)
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        patch.setattr(checkpoints, "_SHORTEST_WAIT", 0)
        with replicates_run() as first, pytest.raises(OSError, match=r"No space.*Free") as caught:
            fit.bootstrap(20_000, checkpoint=tmp_path)
        with replicates_run() as none, pytest.raises(OSError, match="checkpoint folder"):
            fit.bootstrap(100, checkpoint=tmp_path / "new")
    assert caught.value.errno == errno.ENOSPC
    assert (0 < len(first) < 19_900, none) == (True, [])
    (tmp_path / "new").rmdir()
    assert contents(tmp_path) == before
    with replicates_run() as rest:
        assert_same(fit.bootstrap(20_000, checkpoint=tmp_path), fit.bootstrap(20_000, seed=1))
    assert sorted(rest[:-20_000]) == list(range(100, 20_000))
    assert held(tmp_path) == list(range(20_000))


def changed(data, name, row, by):
    values = np.array(data[name], dtype=float)
    values[row] += by
    return {**data, name: values}


def far_from_the_estimate(p, d):
    return normal(p, d) - jnp.where(p["s"] > 2.3, (p["s"] - 2.3) ** 3, 0)


OTHER_STUDIES = {
    "lists": {
        "the terms": lambda: from_lists("~ . + A:B"),
        "the weights": lambda: from_lists(counts=OVERLAPS[::-1]),
        "what is bootstrapped": search,
    },
    "search": {
        "the criterion": lambda: search(criterion="aic"),
        "the highest order": lambda: search(max_order=1),
    },
    "population": {
        "kind of bootstrap": lambda: population(),
        "response": lambda: population(data=changed(PEOPLE, "y_zt", 5, 1)),
        "covariates": lambda: population(
            data=PEOPLE.assign(group=PEOPLE["group"].to_numpy()[::-1])
        ),
        "names": lambda: population("y_zt ~ group + x"),
        "family": lambda: population(family="ztgeom"),
        "links": lambda: population(links={"lam": "neglog"}),
        "offsets": lambda: population(offset=np.full(len(PEOPLE), 0.1)),
        "weights": lambda: population(weights=np.full(len(PEOPLE), 2)),
        "counts that are used": lambda: population(max_count=3),
        "what is bootstrapped": lambda: cj.glm("y_zt ~ group", PEOPLE),
    },
    "comparison": {
        "criterion": lambda: comparison(criterion="bic"),
        "candidates": lambda: comparison(("ztgeom", "ztpoisson")),
    },
    "glm": {"response": lambda: cj.glm("y_zt ~ x + group", PEOPLE[::-1])},
    "mle": {
        "data": lambda: likelihood(data=changed(CURVE, "y", 0, 1e-6)),
        "restrictions": lambda: likelihood(bounds={"s": (None, 3)}),
        "log-likelihood": lambda: likelihood(far_from_the_estimate),
    },
    "nls": {
        "covariates": lambda: curve(data=changed(CURVE, "x", 0, 0.01)),
        "scale": lambda: curve(scale=1.0),
        "restrictions": lambda: curve(bounds={"b": (0, 10)}),
    },
    "ratio": {
        "frequencies": lambda: ratios(changed(TABLE, "f", 0, 1)),
        "estimator": lambda: ratios(estimator="ht"),
    },
}


@pytest.mark.parametrize(
    ("name", "fact"), [(name, fact) for name, facts in OTHER_STUDIES.items() for fact in facts]
)
def test_the_folder_of_another_study_is_refused(name, fact, tmp_path):
    folder = shutil.copytree(LOCAL / "checkpoints" / "format-1" / name, tmp_path / name)
    before = contents(folder)
    fit = OTHER_STUDIES[name][fact]()
    is_alike = isinstance(fit, cj.PopsizeResult) and fact != "kind of bootstrap"
    with pytest.raises(cj.InputError, match=f"another study.*{fact}.*new folder"):
        fit.bootstrap(12, checkpoint=folder, **({"kind": "semiparametric"} if is_alike else {}))
    assert contents(folder) == before


@pytest.mark.parametrize("option", [{"lam": 0.801}, {"size": 1001}, {"level": 0.9}])
def test_the_folder_of_another_simulation_is_refused(option):
    with pytest.raises(cj.InputError, match="another study"):
        simulation(12, checkpoint=LOCAL / "checkpoints" / "format-1" / "coverage", **option)


def test_a_family_is_known_by_what_it_computes(tmp_path):
    def fit(factor):
        @cj.distribution(mu="log")
        def own(y, mu):
            return y * jnp.log(factor * mu) - (y + 1) * jnp.log1p(factor * mu)

        return fit_table(TABLE["f"], cj.zero_truncated(own))

    first = fit(2.0).bootstrap(5, checkpoint=tmp_path)
    assert_same(fit(2.0).bootstrap(5, checkpoint=tmp_path), first)
    with pytest.raises(cj.InputError, match="the log-likelihood"):
        fit(2.01).bootstrap(5, checkpoint=tmp_path)


def test_rows_that_a_likelihood_holds_itself_are_known_in_their_order(tmp_path):
    def fit(y):
        return cj.mle(lambda p: -((y - p["m"]) ** 2) / 2, {"m": 5.0})

    first = fit(CURVE["y"]).bootstrap(5, checkpoint=tmp_path)
    assert_same(fit(CURVE["y"]).bootstrap(5, checkpoint=tmp_path), first)
    with pytest.raises(cj.InputError, match="the log-likelihood"):
        fit(CURVE["y"][::-1].copy()).bootstrap(5, checkpoint=tmp_path)


def test_another_machines_rounding_is_the_same_study(tmp_path):
    first = population("y_zt ~ poly(x, 2)").bootstrap(5, checkpoint=tmp_path)
    nudged = PEOPLE.assign(x=np.nextafter(PEOPLE["x"], np.inf), unused=0)
    assert_same(population("y_zt ~ poly(x, 2)", nudged).bootstrap(5, checkpoint=tmp_path), first)


def test_other_seeds_and_later_formats_are_refused(tmp_path):
    fit = fit_table(TABLE["f"])
    for seed in (1, 2):
        fit.bootstrap(5, seed=seed, checkpoint=tmp_path / str(seed))
    with pytest.raises(cj.InputError, match=r"seed 1, not of 2\. Leave out"):
        fit.bootstrap(5, seed=2, checkpoint=tmp_path / "1")
    shutil.copytree(tmp_path / "2", tmp_path / "1", dirs_exist_ok=True)
    with pytest.raises(cj.InputError, match="mixes the seeds"):
        fit.bootstrap(5, checkpoint=tmp_path / "1")
    with zipfile.ZipFile(tmp_path / "2" / "capjax-later.npz", "w") as archive:
        archive.writestr("header.json", json.dumps({"version": 3, "capjax": "9.0"}))
    with pytest.raises(cj.InputError, match=r"capjax 9\.0, in format 3.*Upgrade"):
        fit.bootstrap(5, checkpoint=tmp_path / "2")


@pytest.mark.parametrize(
    ("folder", "message"),
    [(True, "path of a folder"), ("", "path of"), ("gs://a/b", "Mount"), ("a.csv/b", "is a file")],
)
def test_what_is_no_folder_is_refused(folder, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").touch()
    with pytest.raises(cj.InputError, match=message):
        fit_table(TABLE["f"]).bootstrap(5, checkpoint=folder)
    assert os.listdir() == ["a.csv"]


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    fit_table(TABLE["f"]).bootstrap(5, checkpoint="~/kept")
    assert held(tmp_path / "kept") == list(range(5))
