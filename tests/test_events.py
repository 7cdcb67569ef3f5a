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
