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
    with pytest.raises(cj.InputError, match=r"'day' has more than one value.*`varying=`.*are b, a"):
        cj.count_sightings(LOG, "tag", covariates="day")
    assert list(cj.count_sightings(LOG, "tag", varying="first")["day"]) == [1, 1, 2]
    assert list(cj.count_sightings(LOG, "tag", varying="last")["day"]) == [3, 3, 2]
    slip = {"tag": list("aabbcc"), "sex": list("ffmmfm")}
    with pytest.warns(cj.DataWarning, match="'sex' has more than one value.*4, 5.*left out.*are c"):
        assert list(cj.count_sightings(slip, "tag")) == ["count"]


def test_doubtful_identifiers():
    with pytest.warns(cj.DataWarning, match="without 'tag', in 2 rows: 1, 2"):
        assert list(cj.count_sightings({"tag": ["a", None, " ", "a"]}, "tag")["count"]) == [2]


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


def test_spaces_in_identifiers_do_not_matter():
    ids = ["AB12", "AB12 ", " AB12", "AB 12", "AB\xa012", "Jo  Bo", "Jo Bo"]
    assert counted(ids) == {"AB12": 5, "Jo Bo": 2}
    assert counted(["943 476", "943476", "12 "]) == {"943476": 2, "12": 1}


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        (["007", "7"], "differ only in .*leading zeros.*'007' and '7'"),
        (["P-007", "p7"], "differ only in"),
        (["Jo Smith", "JO SMITH", "Al McCoy"], "differ only in case"),
        (["caseID1", "caseid1", "caseID2", "caseID3"], "differ only in case"),
        (["1.23457E+15", "5"], r"lost their last digits.*1.23457E\+15"),
        ([123457000000, 5], "lost their last digits"),
        ([1234567890123450 + 70 * i for i in range(5)], "lost their last digits"),
        ([2.0**53 + 2, 1.0], "lost their last digits"),
        (np.float32([20_000_002, 1]), "lost their last digits"),
    ],
)
def test_damaged_identifiers_are_refused_unless_they_are_a_category(ids, message):
    with pytest.raises(cj.InputError, match=f"{message}.*category"):
        counted(ids)
    assert len(counted(pd.Categorical(ids))) == len(ids)


def test_identifiers_that_are_decimal_numbers():
    with pytest.warns(cj.DataWarning, match=r"held as decimal numbers.*`text=`"):
        counted([3.1, 3.2])


@pytest.mark.filterwarnings("ignore:.*spells a level")
def test_occasions_and_covariates_that_were_retyped():
    def units(days):
        log = {"tag": list("aab"), "day": days, "sex": ["male", "Male ", "female"]}
        return cj.count_sightings(log, "tag", occasion="day", covariates="sex").to_dict("list")

    for days in (["Police", "police ", "clinic"], ["2021-04-29", "29/4/2021", "30 Apr 2021"]):
        assert units(days) == {"count": [1, 1], "sex": ["male", "female"]}
    with pytest.raises(cj.InputError, match=r"'01' and '1'.*different occasions"):
        units(["01", "1", "2"])


DAYS = pd.to_datetime(["2020-12-09", "2020-12-30", "2021-01-02", "2021-02-01", "2021-04-13"])


def order_of(occasions, **options):
    log = pd.DataFrame({"tag": range(len(occasions)), "on": occasions}).sample(
        frac=1, random_state=1
    )
    return cj.capture_histories(log, "tag", "on", **options).sort_index().to_numpy().argmax(axis=1)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%m/%d/%y"),
        *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%d%b%Y", "%d/%m/%Y %H:%M", "%a, %d %b %Y"),
        *("%d %b", "%d/%m", "%b %d", "%d.%m."),
    ],
)
def test_dates_are_occasions_in_the_order_of_time(spelling):
    for occasions in (DAYS.strftime(spelling), pd.Categorical(DAYS.strftime(spelling))):
        assert order_of(occasions).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    "occasions",
    [
        ["Nov", "Dec", "Jan"],
        ["April", "May", "June"],
        ["Mon", "Tue", "Fri"],
        ["Sat", "Sun", "Mon"],
        ["11/2020", "12/2020", "01/2021"],
        ["Q3 2020", "Q4 2020", "Q1 2021"],
        ["01/05/2021", "02/05/2021", "10/05/2021"],
        ["marsh", "mayfair", "octagon"],
    ],
)
def test_other_occasions_that_have_an_order(occasions):
    assert order_of(occasions).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "occasions",
    [
        ["11/04/2021", "12/04/2021", "01/05/2021"],
        ["29 avril 2021", "30 avril 2021", "1 mai 2021"],
        ["29/04/2021", "30/04/2021", "31/04/2021"],
    ],
)
def test_dates_whose_order_is_unclear_are_refused(occasions):
    with pytest.raises(cj.InputError, match=r"order is unclear.*`order=`"):
        order_of(occasions)
    assert order_of(occasions, order=occasions).tolist() == [0, 1, 2]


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
        [*range(1, 3000), *range(1, 900), *range(1, 200)] + [0] * 40,
        NUMBERED + [9999] * 2,
        NUMBERED + [-99] * 2,
        TAGGED + ["XXXX"] * 2,
        TAGGED + ["0000"] * 2,
        TAGGED + ["onbekend"] * 2,
    ],
)
def test_stand_ins_are_refused(ids):
    with pytest.raises(cj.InputError, match=f"'{ids[-1]}' .* looks like a stand-in.*`missing=`"):
        counted(ids)
    assert counted(pd.Categorical(ids))[ids[-1]] > 1


@pytest.mark.parametrize("ids", [NUMBERED + [0] * 9, TAGGED + ["P999"] * 9])
def test_a_value_that_a_long_tail_could_explain_gets_a_warning(ids):
    with pytest.warns(cj.DataWarning, match=f"may be a stand-in.*'{ids[-1]}'"):
        counted(ids)


@pytest.mark.parametrize(
    "ids",
    [
        range(1200),
        range(-50, 50),
        range(10**11, 10**11 + 30),
        range(10**15, 10**15 + 300),
        [a + b for a in "MNX" for b in "AMX"],
        ["0a12", "a012", "1-23", "12-3", "1 23", "12 3"],
        [f"003Dn0{a}{b}" for a in "abcABC12" for b in "xyXY3"],
        [*np.random.default_rng(0).integers(10**11, 10**12, 20_000), 123457000000],
    ],
)
def test_sound_identifiers_raise_no_alarm(ids):
    assert set(counted([*ids, *ids]).values()) == {2}
