"""Counting an event log by identifier."""

import numpy as np
import pandas as pd
import pytest

import capjax as cj

LOG = pd.DataFrame(
    {
        "tag": ["b", "a", "b", "c", "b", "a"],
        "day": [1, 1, 1, 2, 3, 3],
        "sex": [None, "f", "m", "f", "m", "f"],
    }
)


def test_a_shuffled_log_gives_back_its_register():
    people = cj.datasets.register(300)
    log = people.loc[people.index.repeat(people.pop("contacts").rename(None).to_numpy())]
    log = log.rename_axis("id").assign(time=np.arange(len(log))).sample(frac=1, random_state=0)
    units = cj.count_sightings(log, "id", name="contacts").sort_index()
    assert units.to_dict("list") == cj.datasets.register(300).to_dict("list")


def test_occasions_and_gaps_in_a_covariate():
    units = cj.count_sightings(LOG, "tag", occasion="day")
    assert list(units.index) == ["b", "a", "c"]
    assert units.to_dict("list") == {"count": [2, 2, 1], "sex": ["m", "f", "f"]}


def test_several_columns_identify_a_unit():
    log = LOG.astype({"tag": pd.CategoricalDtype(list("abcz"))})
    counts = cj.count_sightings(log, ["tag", "day"])["count"]
    assert counts.to_dict() == {("b", 1): 2, ("a", 1): 1, ("c", 2): 1, ("b", 3): 1, ("a", 3): 1}


def test_a_covariate_that_varies():
    with pytest.raises(cj.InputError, match=r"'day' has more than one value for b, a.*`varying=`"):
        cj.count_sightings(LOG, "tag", covariates="day")
    assert list(cj.count_sightings(LOG, "tag", varying="first")["day"]) == [1, 1, 2]
    assert list(cj.count_sightings(LOG, "tag", varying="last")["day"]) == [3, 3, 2]
    slip = {"tag": list("aabbcc"), "sex": list("ffmmfm")}
    with pytest.warns(cj.DataWarning, match="'sex' has more than one value for c.*left out"):
        assert list(cj.count_sightings(slip, "tag")) == ["count"]


def test_doubtful_identifiers():
    with pytest.warns(cj.DataWarning, match="without 'tag', in 2 rows: 1, 2"):
        assert list(cj.count_sightings({"tag": ["a", None, " ", "a"]}, "tag")["count"]) == [2]
    with pytest.warns(cj.DataWarning, match="differ only in case or spacing: 'a1' and 'A1 '"):
        cj.count_sightings({"tag": ["a1", "A1 "]}, "tag")


@pytest.mark.parametrize(
    ("log", "unit", "options", "message"),
    [
        (LOG, "tga", {}, "Did you mean 'tag'"),
        (LOG, [], {}, "`unit` must name"),
        (LOG, "tag", {"covariates": ["sx"]}, "Did you mean 'sex'"),
        (LOG, "tag", {"name": "sex"}, "another name with `name=`"),
        (LOG, "tag", {"varying": "mean"}, "Unknown rule"),
        ({"tag": [None]}, "tag", {}, "Every sighting lacks 'tag'"),
    ],
)
def test_refusals(log, unit, options, message):
    with pytest.raises(cj.InputError, match=message):
        cj.count_sightings(log, unit, **options)


def counted(ids):
    return cj.count_sightings({"tag": ids}, "tag")["count"].to_dict()


def test_columns_named_in_another_case():
    with pytest.warns(cj.DataWarning, match="was taken for it") as caught:
        units = cj.count_sightings(LOG.set_index("tag"), "Tag", occasion="DAY", covariates="Sex")
    assert len(caught) == 3
    assert units.equals(cj.count_sightings(LOG, "tag", occasion="day"))


def test_one_number_in_several_types_is_one_unit():
    assert counted([12, "12", "12.0", 13.0, "13"]) == {"12": 3, "13": 2}
    assert len(counted(["3.1", "3.10", "3.0"])) == 3


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        (["007", "7"], "differ only in leading zeros.*'007' and '7'.*raises N"),
        (["P-007", "p7"], "differ only in leading zeros, case or signs"),
        ([3.1, 3.2], "held as decimal numbers, such as 3.1.*`text=`"),
        (["1.23457E+15", "5"], r"lost their last digits.*1.23457E\+15.*lowers N"),
        ([123457000000, 5], "lost their last digits"),
        ([1234567890123450 + 70 * i for i in range(5)], "lost their last digits"),
        ([2.0**53 + 2, 1.0], "lost their last digits"),
        (np.float32([20_000_002, 1]), "lost their last digits"),
    ],
)
def test_damaged_identifiers(ids, message):
    with pytest.warns(cj.DataWarning, match=message):
        counted(ids)


def test_occasions_that_were_retyped():
    with pytest.warns(cj.DataWarning, match="'01' and '1'.*different occasions"):
        cj.count_sightings({"tag": ["a", "a"], "day": ["01", "1"]}, "tag", occasion="day")


@pytest.mark.parametrize("mark", ["?", "Unknown", "n/a", "-", "no tag"])
def test_placeholders_are_left_out(mark):
    with pytest.warns(cj.DataWarning, match="taking that for no identifier, in 2 rows: 1, 2"):
        assert counted(["a", mark, mark, "a"]) == {"a": 2}
    with pytest.raises(cj.InputError, match="Every sighting lacks"):
        counted([mark])


NUMBERED = [*range(1, 41), 1, 2]
TAGGED = [f"P{i}" for i in NUMBERED]


@pytest.mark.parametrize(
    "ids",
    [
        NUMBERED + [0] * 9,
        NUMBERED + [9999] * 2,
        NUMBERED + [-99] * 2,
        TAGGED + ["XXXX"] * 2,
        TAGGED + ["0000"] * 2,
        TAGGED + ["onbekend"] * 2,
        TAGGED + ["P999"] * 9,
    ],
)
def test_stand_ins_are_reported(ids):
    with pytest.warns(
        cj.DataWarning, match=f"'{ids[-1]}' .. sightings., which looks like a stand-in"
    ):
        counted(ids)


@pytest.mark.parametrize(
    "ids",
    [
        range(1200),
        range(-50, 50),
        range(10**11, 10**11 + 30),
        range(10**15, 10**15 + 300),
        [a + b for a in "MNX" for b in "AMX"],
        ["0a12", "a012", "1-23", "12-3"],
    ],
)
def test_sound_identifiers_raise_no_alarm(ids):
    assert set(counted([*ids, *ids]).values()) == {2}
