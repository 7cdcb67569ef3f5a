"""A report opens with N, the one interval to quote, and the checks that failed."""

from pathlib import Path

import pytest

TWO = ("people.csv", "contacts ~ sex", "--family", "ztpoisson", "ztgeom")
BOOTSTRAP = ("--bootstrap", "50", "--seed", "1")


def answer(text):
    """The first part of a text report."""
    _, opening, *_ = text.split("\n===")
    assert text.startswith("The answer\n")
    return " ".join(opening.split())


def test_after_a_choice_only_a_bootstrap_gives_an_interval(run, report):
    assert report(*TWO)["interval"]["low"] is None
    opening = answer(run("estimate", *TWO).out)
    assert "95%" not in opening
    assert "--bootstrap gives" in opening

    found = report(*TWO, *BOOTSTRAP)
    assert found["interval"] == found["bootstrap"]["interval"]
    text = run("estimate", *TWO, *BOOTSTRAP).out
    assert "percentile bootstrap interval {low:,.2f} to {high:,.2f}".format(
        **found["interval"]
    ) in answer(text)
    assert "--bootstrap" not in text


@pytest.mark.parametrize(
    ("words", "kind"),
    [
        ((), "log-normal"),
        (("--interval", "normal", *BOOTSTRAP), "normal"),
        (BOOTSTRAP, "percentile bootstrap"),
    ],
)
def test_one_model_quotes_what_was_asked_for(run, words, kind):
    opening = answer(run("estimate", *TWO[:2], *words).out)
    assert (opening.count("interval"), f"95% {kind} interval" in opening) == (1, True)


def test_a_failed_check_stands_beside_the_answer_in_a_file_too(run):
    Path("t.csv").write_text("y,n\n1,900\n2,100\n3,80\n4,50\n")
    run("estimate", "t.csv", "y ~ 1", "--weights", "n", "-o", "report.txt")
    text = Path("report.txt").read_text()
    assert "FAILED: frequencies" in answer(text)
    assert "The counts do not follow" in answer(text)
    assert text.count("The counts do not follow") == 1


def test_a_search_of_lists_has_no_interval_of_its_own(run):
    Path("t.csv").write_text("h,n\n100,40\n010,30\n110,12\n001,25\n101,9\n011,7\n111,3\n")
    words = "lists", "t.csv", "--lists", "h", "--weights", "n"
    assert "--bootstrap gives" in answer(run(*words).out)
    assert "percentile bootstrap interval" in answer(run(*words, *BOOTSTRAP).out)
