"""Strata and contrasts on the command."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import capjax as cj

MODEL = "people.csv", "contacts ~ sex"
PAIR = "sex == 'female'", "sex == 'male'"
BOOTSTRAP = "--bootstrap", "60", "--seed", "1"
FIGURES = ["estimate", "se", "low", "high"]


def figures(records):
    return pd.DataFrame(records)[FIGURES]


def both_kinds(owner, pair, **options):
    return [owner.contrast(*pair, kind, **options) for kind in ("difference", "ratio")]


@pytest.mark.filterwarnings("ignore::capjax.BoundaryWarning")
@pytest.mark.parametrize("interval", ["percentile", "bca"])
def test_contrasts_are_the_librarys(report, interval):
    words = "--contrast", *PAIR, "--level", "0.8", *["--interval", "bca"] * (interval == "bca")
    found = report(*MODEL, *words, *BOOTSTRAP)
    fit = cj.estimate_popsize(MODEL[1], cj.datasets.register(400))
    np.testing.assert_allclose(figures(found["contrasts"]), both_kinds(fit, PAIR, level=0.8))
    expected = both_kinds(fit.bootstrap(60, seed=1), PAIR, level=0.8, interval=interval)
    np.testing.assert_allclose(figures(found["bootstrap"]["contrasts"]), expected)
    named = [(c["first"], c["second"], c["kind"], c["interval"]) for c in found["contrasts"]]
    assert named == [(*PAIR, "difference", "normal"), (*PAIR, "ratio", "lognormal")]
    assert {c["interval"] for c in found["bootstrap"]["contrasts"]} == {interval}


@pytest.mark.parametrize(
    ("suffix", "heading"),
    [
        ("txt", "age < 30 against age >= 30"),
        ("md", "### age &lt; 30 against age &gt;= 30"),
        ("html", "<b>age &lt; 30 against age &gt;= 30</b>"),
        ("tex", r"{age \textless{} 30 against age \textgreater{}= 30}"),
    ],
)
def test_every_report_holds_the_contrasts(run, report, suffix, heading):
    words = *MODEL, "--contrast", "age < 30", "age >= 30", "--contrast", *PAIR, *BOOTSTRAP
    assert run("estimate", *words, "-o", f"r.{suffix}").status == 0
    text, found = Path(f"r.{suffix}").read_text(), report(*words)
    assert text.count(heading) == 2
    for ratio in (*found["contrasts"][1::2], *found["bootstrap"]["contrasts"][1::2]):
        assert "{low:.4f} to {high:.4f}".format(**ratio) in text


def test_lists_and_their_search_have_contrasts(run):
    people = cj.datasets.overlapping_lists(600)
    people.to_csv("l.csv", index=False)
    words = "--lists", "clinic,police,hotline", "--subset", "clinic + police + hotline > 0"
    seen = people.query(words[-1])["sex"].value_counts()
    for model in (["~ ."], []):
        done = run("lists", "l.csv", *model, *words, "--contrast", *PAIR, *BOOTSTRAP, "--json")
        found = json.loads(done.out)
        for part in (found, found["bootstrap"]):
            assert part["contrasts"][1]["estimate"] == pytest.approx(seen["female"] / seen["male"])


def test_a_log_keeps_the_columns_of_a_contrast_and_names_nobody(run):
    people = cj.datasets.register(400).rename("ID{}".format).rename_axis("tag")
    people.loc[people.index.repeat(people.pop("contacts"))].to_csv("log.csv")
    words = "--id", "tag", "--contrast", "tag != 'ID17'", PAIR[1]
    for name in ("r.md", "r.json"):
        assert run("estimate", "log.csv", "seen ~ 1", *words, "-o", name).status == 0
        text = Path(name).read_text()
        assert ("ID17" in text, "(a condition on identifiers)" in text) == (False, True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--contrast", PAIR[0]], "expected 2 arguments"),
        (["--contrast", "age", ">", "30", "age", "<", "9"], "each condition in quotes"),
        (["--contrast", "sxe == 'male'", PAIR[0]], "Did you mean 'sex'"),
        (["--contrast", "age > 200", PAIR[0]], "'age > 200' has no rows"),
        (["--strata-csv", "s.csv"], "--strata-csv needs --strata"),
        (["--strata", "sex", "--strata-csv", "people.csv"], "is an input"),
    ],
)
def test_bad_parts(run, words, message):
    done = run("estimate", *MODEL, *words)
    assert (done.status, message in done.err) == (2, True), done.err


def test_strata_go_to_csv_with_a_column_for_each_key(run, report):
    people = cj.datasets.register(400)
    people = people.assign(low=np.where(people["age"] < 30, "=young", "old"), n=people["age"] // 50)
    people.query("sex == 'male' or low == 'old'").to_csv("people.csv", index=False)
    words = *MODEL, "--strata", "sex,low", "--strata", "n", "--strata-csv", "s.csv"
    assert "female, =young 0 no estimate - -" in run("estimate", *words).words
    assert set(pd.read_csv("s.csv")["interval"]) == {"lognormal"}
    found = report(*words, *BOOTSTRAP)["bootstrap"]["strata"]
    table = pd.read_csv("s.csv", dtype={"n": str})
    assert list(table) == ["by", "sex", "low (stratum)", "n", "n_observed", *FIGURES, "interval"]
    assert table.iloc[0, :3].tolist() == ["sex, low", "female", "'=young"]
    assert table["n"].dropna().tolist() == ["0", "1"]
    np.testing.assert_allclose(table[FIGURES], figures(found))
    assert found[0]["estimate"] is None


def test_a_bootstrap_follows_clusters_and_gaps(run, report):
    """Four people to a home are always met together, which doubles every standard error."""
    homes = cj.datasets.register(2000).rename_axis("home").reset_index()
    homes["age"] = homes["age"].astype(str).mask(homes["home"] % 7 == 0, "?")
    homes.loc[homes.index.repeat(4)].to_csv("people.csv", index=False)
    words = "people.csv", "contacts ~ sex + age", "--contrast", *PAIR, "--seed", "1"
    plain, clustered = (
        report(*words, "--bootstrap", "400", *more) for more in ([], ["--cluster", "home"])
    )
    assert (clustered["n_observed"], clustered["n_missing"]) == (
        4 * len(homes),
        4 * (homes["age"] == "?").sum(),
    )
    assert clustered["bootstrap"]["kind"] == "semiparametric"
    for found in (clustered, clustered["bootstrap"]):
        assert found["se"] == pytest.approx(2 * plain["se"], rel=0.2)
        assert found["contrasts"][0]["se"] == pytest.approx(2 * plain["contrasts"][0]["se"], 0.2)
    assert f"Clusters {len(homes):,}" in run("estimate", *words, "--cluster", "home").words
