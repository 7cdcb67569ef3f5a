"""The command, called in this process."""

import csv
import io
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from support import data_path, table_of

import capjax as cj
from capjax.cli import files, main
from capjax.resampling.refits import Refitter

PEOPLE = cj.datasets.register(400)
MODEL = ("people.csv", "contacts ~ sex")
GEOMETRIC = """
import jax.numpy as jnp
import capjax as cj
from capjax import poisson

@cj.distribution(mean="log")
def mine(y, mean):
    return y * jnp.log(mean) - (y + 1) * jnp.log1p(mean)
"""


@pytest.fixture(scope="module")
def fit():
    return cj.estimate_popsize("contacts ~ sex", PEOPLE)


def test_the_design_of_a_study(report):
    data = PEOPLE.assign(T=PEOPLE.contacts + 5, months=PEOPLE.age / 10)
    data.assign(contacts=data.contacts.astype(str).where(data.contacts < 3, "3+")).to_csv("top.csv")
    data.to_csv("all.csv")
    flags = "--family ztnegbin --fixed alpha=0.5 --exposure months --max-count 5"
    found = report("all.csv", "contacts ~ 1", *flags.split())
    options = {"fixed": {"alpha": 0.5}, "exposure": "months", "max_count": 5}
    expected = cj.estimate_popsize("contacts ~ 1", data, "ztnegbin", **options)
    assert found["llf"] == pytest.approx(expected.llf)
    expected = cj.estimate_popsize("contacts ~ 1", data, "ztbinomial(T)", censored_at=3)
    for words in (
        "top.csv --family ztbinomial(T)",
        "all.csv --family ztbinomial(nights) --column occasions=T --censored-at 3",
    ):
        name, *flags = words.split()
        assert report(name, "contacts ~ 1", *flags)["llf"] == pytest.approx(expected.llf)


def test_the_immigrant_study(run):
    path = str(data_path("netherlandsimmigrant.csv"))
    formula = "capture ~ gender + age + nation"
    done = run("estimate", path, formula, "--bootstrap", "10000", "--seed", "1")
    assert (done.status, done.err) == (0, "")
    assert "Estimate of N 12,690.35" in done.words
    assert "Standard error 2,808.17" in done.words
    assert "without it N is infinite in level 'Surinam' of nation" in done.words
    note = done.words.rpartition("Note: ")[2]
    assert float(note.partition("%")[0]) == pytest.approx(40, abs=3)
    assert (
        "so the upper limit is infinite. The cause is too few recaptures in level 'Surinam'" in note
    )


def test_the_demo_shows_the_truth_and_needs_no_extra(run, monkeypatch):
    for extra in ("matplotlib", "matplotlib.pyplot", "rdata", "pyreadstat", "python_calamine"):
        monkeypatch.setitem(sys.modules, extra, None)
    done = run("demo", "--save", "demo.csv")
    expected = cj.estimate_popsize(
        "contacts ~ sex + region", cj.datasets.register()
    ).popsize.estimate
    assert (done.status, done.err) == (0, "")
    assert f"Estimate of N {expected:,.2f} True N 5,000" in done.words
    assert "ztpoisson_lognormal" in done.words
    assert cj.read_table("demo.csv").to_dict("list") == cj.datasets.register().to_dict("list")
    assert "Plots need matplotlib" in run("estimate", *MODEL, "--plot", "a.png").err


def test_json_holds_the_librarys_numbers(report, fit):
    found = report(
        *MODEL, "--bootstrap", "40", "--seed", "3", "--strata", "sex,region", "--level", ".9"
    )
    size, boot = fit.popsize, fit.bootstrap(40, seed=3)
    assert [found[key] for key in ("estimate", "se", "n_observed")] == [
        size.estimate,
        size.se,
        len(PEOPLE),
    ]
    assert (found["interval"]["low"], found["interval"]["high"]) == size.interval(level=0.9)
    assert [row["estimate"] for row in found["coefficients"]] == list(fit.params)
    assert found["bootstrap"]["interval"]["high"] == boot.interval(level=0.9)[1]
    assert found["strata"][0]["stratum"] == "female, east"
    assert sum(row["estimate"] for row in found["strata"]) == pytest.approx(size.estimate)
    assert found["bootstrap"]["strata"][0]["se"] == boot.strata(["sex", "region"])["se"].iloc[0]


def test_options_reach_the_fit(report):
    table = PEOPLE.assign(w=PEOPLE["age"] / 40, t=np.log(PEOPLE["age"]))
    table.to_csv("table.csv", index=False, sep=";", decimal=",")
    options = {"weights": "w", "weight_type": "prior", "offset": "t", "subset": "age < 60"}
    fit = cj.estimate_popsize("contacts ~ sex", table, "ztgeom", **options)
    flags = [
        word for key, value in options.items() for word in (f"--{key.replace('_', '-')}", value)
    ]
    found = report(
        "--family", "ZTgeom", "table.csv", MODEL[1], *flags, "--start", "-4,0", "--cluster", "age"
    )
    expected = fit.with_cov("cluster", groups="age").popsize
    assert (found["estimate"], found["se"]) == pytest.approx((expected.estimate, expected.se))


def test_options_by_parameter(run, monkeypatch):
    given = {}

    def spy(formula, data, family, **options):
        given.update(options, family=family.name)
        raise cj.InputError("seen")

    monkeypatch.setattr("capjax.cli.estimate.estimate_popsize", spy)
    words = "--family oiztgeom --link omega=cloglog --link sqrt --offset omega=age --method irls"
    more = "--penalty jeffreys --control max-iter=7,xtol=1e-6 --formula omega~sex+age"
    run("estimate", *MODEL, *words.split(), *more.split())
    assert given["formulas"] == {"omega": "sex+age"}
    assert (given["links"], given["offset"]) == (
        {"omega": "cloglog", "lam": "sqrt"},
        {"omega": "age"},
    )
    assert (given["family"], given["method"], given["penalty"]) == ("oiztgeom", "irls", "jeffreys")
    assert given["control"] == cj.Control(max_iter=7, xtol=1e-6)


def test_a_fit_that_stops_short_is_reported_and_fails(run):
    done = run("estimate", *MODEL, "--control", "max_iter=1,trace=true", "--json")
    found = json.loads(done.out)
    assert (done.status, found["status"], len(found["trace"])) == (1, "max_iter", 2)
    assert "not reliable" in done.err


def test_an_infinite_estimate(run, report):
    Path("edge.csv").write_text("y,g\n1,A\n1,A\n1,A\n1,B\n2,B\n3,B\n,B\n")
    found = report("edge.csv", "y ~ g", "--strata", "g")
    assert (found["estimate"], found["se"], found["n_observed"]) == (None, None, 7)
    assert (found["infinite"], found["interval"]["unbounded"], found["status"]) == (
        True,
        True,
        "boundary",
    )
    assert (found["n_missing"], len(found["warnings"])) == (1, 2)

    done = run("estimate", "edge.csv", "y ~ g")
    assert done.status == 0
    assert (done.words + done.err).count("so N is infinite") == 1
    assert "--penalty jeffreys" in done.words
    assert (done.words.count("Values are missing in y (1)"), done.err) == (1, "")


def test_several_families_are_compared(run, report):
    both = cj.compare(MODEL[1], PEOPLE, ["ztgeom", "ztpoisson"])
    words = (*MODEL, "--family", "ztgeom", "ztpoisson", "--bootstrap", "40", "--seed", "1")
    found = report(*words, "--replicates", "r.csv")
    assert (found["family"], found["estimate"]) == (both.best_name, both.best.popsize.estimate)
    assert [row["aic"] for row in found["comparison"]["candidates"]] == list(both.table["aic"])
    assert found["bootstrap"]["wins"] == both.bootstrap(40, seed=1).wins.to_dict()
    assert pd.read_csv("r.csv")["winner"].isin(["ztgeom", "ztpoisson"]).all()
    assert (
        "Ranked by BIC"
        in run("estimate", *MODEL, "--family", "ztgeom,ztpoisson", "--criterion", "bic").out
    )


def test_a_family_from_a_file(report):
    Path("my family.py").write_text(GEOMETRIC)
    expected = cj.estimate_popsize(MODEL[1], PEOPLE, "ztgeom").popsize.estimate
    assert report(*MODEL, "--family", "my family.py")["estimate"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("source", "suffix", "message"),
    [
        ("x = 1", "", "f.py defines no family"),
        ("\nunknown", "", "f.py, line 2: NameError"),
        ("def f(:", "", "SyntaxError"),
        (GEOMETRIC + "other = cj.one_inflated(mine)", "", "defines mine, other. Choose one"),
        (GEOMETRIC, ":mien", "Did you mean 'mine'"),
    ],
)
def test_faults_in_a_familys_file(run, source, suffix, message):
    Path("f.py").write_text(source)
    assert message in run("estimate", *MODEL, "--family", f"f.py{suffix}").err


def test_an_event_log_on_standard_input(report, fit, monkeypatch):
    log = PEOPLE.loc[PEOPLE.index.repeat(PEOPLE["contacts"]), ["sex"]].rename_axis("tag")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(log.to_csv().encode())))
    assert report("-", "seen ~ sex", "--id", "tag")["estimate"] == pytest.approx(
        fit.popsize.estimate
    )


def test_files_are_written(run, fit):
    pytest.importorskip("matplotlib")
    plots = ("--plot", "boot.png", "--plot", "strata=strata.svg", "--strata", "region")
    words = ("--bootstrap", "40", "--seed", "3", "--replicates", "r.csv", "-o", "report.txt")
    done = run("estimate", *MODEL, *words, *plots)
    assert (done.status, done.out, done.err) == (0, "", "")
    assert sorted(os.listdir()) == ["boot.png", "people.csv", "r.csv", "report.txt", "strata.svg"]
    assert Path("boot.png").read_bytes().startswith(b"\x89PNG")
    assert "north" in Path("strata.svg").read_text()
    assert "Strata, by the bootstrap" in Path("report.txt").read_text()
    table = pd.read_csv("r.csv")
    assert list(table) == ["replicate", "estimate", "lam:Intercept", "lam:sex[T.male]"]
    np.testing.assert_allclose(table["estimate"], fit.bootstrap(40, seed=3).replicates)


def test_a_csv_holds_no_formula(tmp_path):
    cells = ["=1+1", "+a", "-a", "@a", " =a", "\ta"]
    files.write_csv(pd.DataFrame({"=name": cells, "x": -1.5}), path := tmp_path / "a.csv")
    rows = list(csv.reader(path.read_text().splitlines()))
    assert rows == [["'=name", "x"], *([f"'{cell}", "-1.5"] for cell in cells)]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "a.csv").write_text("old")

    def write():
        with files.replacing(path) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write()
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["a.csv"])


def test_the_same_command_goes_on_from_its_checkpoint(run):
    words = "estimate", *MODEL, "--checkpoint", "kept", "--bootstrap"
    run(*words, "30", "--replicates", "first.csv")
    run(*words, "80", "--replicates", "longer.csv")
    first, longer = pd.read_csv("first.csv"), pd.read_csv("longer.csv")
    assert (len(longer), longer[:30].equals(first)) == (80, True)
    other = run(*words, "80", "--kind", "nonparametric")
    assert (other.status, "another study" in other.err) == (2, True)


def test_ctrl_c_keeps_the_finished_replicates(run, monkeypatch):
    whole = Refitter.__call__

    def interrupted(self, low, high):
        if low > 0:
            raise KeyboardInterrupt
        return whole(self, low, high)

    monkeypatch.setattr(Refitter, "__call__", interrupted)
    done = run("estimate", *MODEL, "--bootstrap", "100000", "--replicates", "r.csv")
    kept = len(pd.read_csv("r.csv"))
    assert (done.status, 0 < kept < 100_000) == (130, True)
    assert f"Interrupted after {kept:,} of 100,000" in done.words
    assert done.err == ""


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("people.csv", "required: FORMULA"),
        ("people.csv contacts ~ sex", "Put the formula in quotes"),
        ("peple.csv contacts~1", "Did you mean 'people.csv'"),
        ("people.csv contact~1", "Did you mean 'contacts'"),
        ("people.csv I(contacts-1)~1", "--subset 'I(contacts-1) > 0'"),
        ("--bootstrp 9", "Did you mean '--bootstrap'"),
        ("--bootstrap 1e8", "to 10,000,000"),
        ("--bootstrap many", "'many' is not a whole number"),
        ("--bootstrap 9 --kind wild", "Unknown bootstrap"),
        ("--seed -1", "--seed must be"),
        ("--family ztpoison", "Did you mean 'ztpoisson'"),
        ("--family absent.py", "Cannot read 'absent.py'"),
        ("--level 95", "between 0 and 1"),
        ("--replicates r.csv", "--replicates needs --bootstrap"),
        ("--checkpoint kept", "--checkpoint needs --bootstrap"),
        ("--bootstrap 9 --checkpoint people.csv", "--checkpoint must be a folder"),
        ("--criterion bic", "several names"),
        ("--cov HC0 --cluster age", "without --cov"),
        ("--formula sex", "'omega ~ sex'"),
        ("--link log --link sqrt", "twice for lam"),
        ("--control maxiter=5", "Did you mean 'max_iter'"),
        ("--start a", "--start takes numbers"),
        ("--id region", "'contacts' is already a column"),
        ("--header-row 9999", "--header-row is 9999"),
        ("--plot a.doc", "Unknown kind of image"),
        ("--plot bootstrap=a.png", "needs --bootstrap"),
        ("--plot comparison=a.png", "needs several"),
        ("-o people.csv", "is an input"),
        ("-o .", "is a folder"),
        ("-o absent/a.txt", "does not exist"),
        ("-o a --bootstrap 9 --replicates a", "two outputs"),
    ],
)
def test_an_error_is_one_line(run, words, message):
    done = run("estimate", *MODEL * words.startswith("-"), *words.split())
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert done.err.startswith("capjax: error: ")
    assert message in done.err
    assert os.listdir() == ["people.csv"]


@pytest.mark.parametrize(
    ("error", "status", "line"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (
            RuntimeError("odd \x1b[2J\nmore"),
            1,
            r"error: RuntimeError: odd \x1b[2J. --debug shows where.",
        ),
    ],
)
def test_nothing_shows_a_traceback_unless_asked(run, monkeypatch, error, status, line):
    def fail(*args):
        raise error

    monkeypatch.setattr("capjax.cli.settings.read_data", fail)
    done = run("estimate", *MODEL)
    assert (done.status, done.err) == (status, f"capjax: {line}\n")
    if status == 1:
        with pytest.raises(RuntimeError):
            run("estimate", *MODEL, "--debug")


def test_the_cache_is_on_and_a_bad_folder_does_not_matter(run, monkeypatch):
    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.setenv("CAPJAX_CACHE_DIR", "people.csv/cache")
    done = run("estimate", *MODEL, cache=True)
    assert (done.status, done.err, settings) == (0, "", {})
    monkeypatch.setenv("CAPJAX_CACHE_DIR", "cache")
    run("estimate", *MODEL, cache=True)
    assert Path(settings["jax_compilation_cache_dir"]).parts[0] == "cache"


def test_a_damaged_entry_of_the_cache_is_reported(tmp_path):
    (tmp_path / "a.csv").write_text("y,n\n1,50\n2,20\n3,5\n")
    words = [
        sys.executable,
        "-m",
        "capjax",
        "estimate",
        str(tmp_path / "a.csv"),
        "y ~ 1",
        "--weights=n",
    ]
    env = {**os.environ, "CAPJAX_CACHE_DIR": str(tmp_path / "cache")}
    first = subprocess.run(words, env=env, capture_output=True, text=True, check=True)
    for entry in (tmp_path / "cache").rglob("*-cache"):
        entry.write_bytes(b"torn")
    second = subprocess.run(words, env=env, capture_output=True, text=True, check=True)
    assert (first.stderr, second.stdout) == ("", first.stdout)
    assert "Error reading persistent compilation cache" in second.stderr


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "capjax", "estimate", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--bootstrap B" in done.stdout
    assert "capjax.cli" in imported
    assert not imported & {"jax", "numpy", "pandas"}


def test_a_slip_names_the_flag_that_mends_it(tmp_path, capsys):
    path = tmp_path / "table.csv"
    path.write_text("y,units,t\n1,50,2\n2,20,2\n3,5,2\n")
    assert main(["estimate", str(path), "y ~ 1"]) == 2
    assert "pass --weights units." in capsys.readouterr().err
    options = ["--weights", "units", "--offset", "log(t, base=2)"]
    assert main(["estimate", str(path), "y ~ 1", *options]) == 0
    assert "146.77" in capsys.readouterr().out


def test_a_bca_interval_and_the_checks(run, report, fit):
    flags = ["--bootstrap", "400", "--seed", "1", "--interval", "bca", "--strata", "sex"]
    found, boot = report(*MODEL, *flags), fit.bootstrap(400, seed=1)
    limits = found["bootstrap"]["interval"]
    assert (limits["kind"], limits["low"], limits["high"]) == pytest.approx(
        ("bca", *boot.interval("bca"))
    )
    lows = [stratum["low"] for stratum in found["bootstrap"]["strata"]]
    assert lows == pytest.approx(boot.strata("sex", interval="bca")["low"].tolist())
    assert [row["detail"] for row in found["checks"]] == fit.check().table["detail"].tolist()
    assert "95% BCa interval" in run("estimate", *MODEL, *flags).words
    assert "needs --bootstrap" in run("estimate", *MODEL, "--interval", "bca").err


def test_a_misfit_points_to_the_broad_set(run):
    cj.datasets.frequency_table("golf_tees").to_csv("tees.csv", index=False)
    words = "estimate", "tees.csv", "y ~ 1", "--weights", "units"
    assert "Try other families, with --family broad." in run(*words).words
    assert "Best ztpoisson_mixture" in run(*words, "--family", "broad").words


def test_lists_from_a_table_a_mark_file_and_a_log(run):
    people = cj.datasets.overlapping_lists(600)
    lists = list(people)[:4]
    people.to_csv("lists.csv", index=False)
    histories = people[lists].astype(str).sum(axis=1).value_counts()
    Path("lists.inp").write_text("".join(f"{h} {n};\n" for h, n in histories.items()))
    log = people.reset_index(names="tag").melt("tag", lists, "source").query("value == 1")
    log.to_csv("log.csv", index=False)
    expected = cj.estimate_from_lists("~ .", people, lists, heterogeneity="darroch").popsize
    for words in (
        ["lists.csv", "--lists", ",".join(lists), "~ ."],
        ["lists.inp", "~ L1 + L2 + L3 + L4"],
        ["lists.inp", "~ a + b + c + d", "--lists", "history=a,b,c,d"],
        ["log.csv", "~ .", "--id", "tag", "--occasion", "source"],
    ):
        found = json.loads(run("lists", *words, "--heterogeneity", "darroch", "--json").out)
        assert [found["estimate"], found["se"]] == pytest.approx([expected.estimate, expected.se])
        assert found["coefficients"][-1]["term"] == "darroch"


def test_lists_without_a_model_searches(run):
    table = table_of([40, 30, 22, 25, 9, 7, 3])
    table.to_csv("table.csv", index=False)
    words = "lists", "table.csv", "--lists", "A,B,C", "--weights", "n", "--criterion", "aic"
    more = "--bootstrap", "1000", "--seed", "1", "--interval", "bca", "--replicates", "r.csv"
    done = run(*words, *more, "--plot", "overlaps=o.png", "--plot", "comparison=c.png")
    search = cj.compare_lists(table, list("ABC"), weights="n", criterion="aic")
    boot = search.bootstrap(1000, seed=1)
    assert f"Best {search.best_name}" in done.words
    assert "BCa interval {:,.2f} to {:,.2f}".format(*boot.interval("bca")) in done.words
    assert pd.read_csv("r.csv")["winner"].tolist() == boot.winners.tolist()
    assert Path("o.png").read_bytes() != Path("c.png").read_bytes()


def test_lists_with_a_function_from_a_file(run):
    table_of([60, 30, 20]).to_csv("table.csv", index=False)
    code = "import jax\nstart = {'a': 0.0}\ndef log_prob(p, h, row):\n"
    Path("m0.py").write_text(code + "    return (h * p['a'] - jax.nn.softplus(p['a'])).sum()")
    words = "table.csv", "--lists", "A,B", "--weights", "n", "--log-prob", "m0.py", "--json"
    assert json.loads(run("lists", *words).out)["estimate"] == pytest.approx(130**2 / (4 * 20))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "Name the lists, as in --lists A,B,C"),
        (["--lists", "A,B"], "all zeros cannot be observed, but is in 1 row: 5.*--subset"),
        (["~ .", "--max-order", "2"], "belong to a search"),
        (["--heterogeneity", "chao"], "need a model"),
        (["--id", "A"], "--id needs --occasion"),
        (["~ .", "--log-prob", "m.py"], "not both"),
        (["~ .", "--plot", "comparison=c.png"], "needs a search"),
    ],
)
def test_lists_refuses(run, words, message):
    table_of([40, 30, 22, 25, 9, 7, 3]).to_csv("table.csv", index=False)
    done = run("lists", "table.csv", *words)
    assert done.status == 2
    assert re.search(message, done.err)


def test_a_search_bootstraps_its_average(run):
    cj.datasets.overlapping_lists().to_csv("lists.csv", index=False)
    lists = "--lists", "clinic,police,shelter,hotline"
    done = run("lists", "lists.csv", *lists, "--bootstrap", "16", "--average", "--json")
    report = json.loads(done.out)
    assert report["bootstrap"]["estimate"] == pytest.approx(report["comparison"]["average"])
    assert report["bootstrap"]["estimate"] != pytest.approx(report["estimate"])
