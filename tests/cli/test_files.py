"""The command destroys no data, and its reports name no person."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import capjax as cj

ESTIMATE = ("estimate", "people.csv", "contacts ~ 1")
TABLE = "y,n\n1,300\n2,120\n3,50\n"


@pytest.mark.parametrize(
    ("words", "name"),
    [
        (("-o",), "other.csv"),
        (("-o",), "other.txt"),
        (("-o",), "other"),
        (("--json", "-o"), "other.json"),
        (("--bootstrap", "9", "--replicates"), "other.csv"),
        (("--plot",), "other.pdf"),
    ],
)
def test_no_output_replaces_a_file_of_another_kind(run, words, name):
    pytest.importorskip("matplotlib")
    Path(name).write_text(TABLE)
    done = run(*ESTIMATE, *words, name)
    assert (done.status, Path(name).read_text()) == (2, TABLE)
    assert "Choose another name" in done.err


def test_the_demo_replaces_no_file_and_no_report_takes_a_tables_suffix(run):
    before = Path("people.csv").read_text()
    assert "it exists" in run("demo", "--save", "people.csv").err
    assert "suffix of a table" in run(*ESTIMATE, "-o", "new.XLSX").err
    os.link("people.csv", "link.txt")
    assert "is an input" in run(*ESTIMATE, "-o", "link.txt").err
    assert Path("people.csv").read_text() == before
    assert run(*ESTIMATE, "-o", "log.txt").status == 0
    Path("log.txt").write_text("Earlier lines\n" + Path("log.txt").read_text())
    assert "does not hold a report" in run(*ESTIMATE, "-o", "log.txt").err


@pytest.mark.parametrize("report", ["r.txt", "r.json", "r.md", "r.tex", "r.html"])
def test_an_output_replaces_an_earlier_one(run, report):
    pytest.importorskip("matplotlib")
    words = ("-o", report, "--bootstrap", "9", "--replicates", "r.csv")
    plot = {"r.txt": "p.png", "r.json": "p.pdf", "r.md": "p.jpg", "r.tex": "p.svg"}.get(
        report, "p.tif"
    )
    written = []
    for seed in "12":
        assert run(*ESTIMATE, *words, "--plot", plot, "--seed", seed).status == 0
        written.append([Path(name).read_bytes() for name in (report, "r.csv", plot)])
    assert all(first != second for first, second in zip(*written, strict=True))


@pytest.mark.skipif(not Path("/dev/stdout").exists(), reason="needs /dev/stdout")
def test_redirected_streams_lose_nothing(tmp_path):
    (data := tmp_path / "counts.txt").write_text(TABLE)
    (log := tmp_path / "log.txt").write_text("Earlier lines\n")
    command = [sys.executable, "-m", "capjax", "estimate", "-", "y ~ 1", "--weights", "n"]

    def status(output, appended):
        with data.open() as stdin, appended.open("a") as stdout:
            words = [*command, "--no-cache", "-o", output]
            return subprocess.run(words, stdin=stdin, stdout=stdout, check=False).returncode

    assert [status(data, log), status("/dev/stdout", data), status("/dev/stdout", log)] == [2, 2, 0]
    assert data.read_text() == TABLE
    assert log.read_text().startswith("Earlier lines\nThe answer")


@pytest.fixture
def log_of_names(run):
    """Its faults each draw a warning or a note that points to a person."""
    people = pd.read_csv("people.csv").assign(name=lambda d: [f"Zoë Smith{i}" for i in d.index])
    people.loc[5, "contacts"] = 60
    log = people.loc[people.index.repeat(people.pop("contacts"))].reset_index(drop=True)
    log["day"] = log.groupby("name").cumcount() % 3 + 1
    log.loc[log.name == "Zoë Smith7", "age"] = np.nan
    text = log.to_csv(index=False) + "Checked by Zoë Smith9\n"
    Path("log.csv").write_text(text, encoding="cp1252")


@pytest.mark.usefixtures("log_of_names")
@pytest.mark.parametrize("report", ["r.txt", "r.json", "r.html"])
@pytest.mark.parametrize(
    "words",
    [
        ("estimate", "log.csv", "n ~ age", "--plot", "dfpopsize=p.svg"),
        ("estimate", "log.csv", "n ~ .", "--subset", "name != 'Zoë Smith3'"),
        ("lists", "log.csv", "~ . + n_lists:age", "--occasion", "day", "--plot", "p.svg"),
    ],
)
def test_a_report_names_no_person(run, words, report):
    pytest.importorskip("matplotlib")
    done = run(*words, "--id", "name", "-o", report)
    assert done.status == 0, done.err
    assert "Smith" in done.err
    assert "Values are missing in age (1)" in Path(report).read_text(encoding="utf-8")
    for path in (Path(report), *Path().glob("*.svg")):
        assert "Smith" not in path.read_text(encoding="utf-8")


def test_the_command_can_say_that_data_are_as_meant(run, report):
    Path("t.csv").write_text(TABLE)
    assert "--weights n" in (said := run("estimate", "t.csv", "y ~ 1").err)
    assert "--weights 1" in said
    assert report("t.csv", "y ~ 1", "--weights", "1")["n_observed"] == 3
    Path("log.csv").write_text("tag\nab1\nAB1\nab1\nab2\n")
    assert "--exact tag" in run("estimate", "log.csv", "n ~ 1", "--id", "tag").err
    assert report("log.csv", "n ~ 1", "--id", "tag", "--exact", "tag")["n_observed"] == 3


@pytest.mark.parametrize(
    "level",
    ["\u06a9\u0627\u0631\u200c\u0647\u0627", "\U0001f469\u200d\U0001f4bb", "\u6771\u3000\u4eac"],
)
def test_reports_keep_the_characters_of_any_script_but_none_that_steer(level):
    job = ["a\x1b[31m\u202e"] * 3 + [level] * 3
    data = {"y": [1, 2, 3] * 2, "n": [50, 20, 5, 40, 25, 8], "job": job}
    summary = cj.estimate_popsize("y ~ 0 + job", data, weights="n").summary()
    for text in (summary.as_text(), summary.as_markdown(), summary.as_latex(), summary.as_html()):
        assert level in text
        assert not {"\x1b", "\u202e"} & set(text)
