"""Marks such as "?" are gaps, and real levels that look like them are not."""

import numpy as np
import pandas as pd
import pytest

import capjax as cj

pytestmark = pytest.mark.filterwarnings("ignore::capjax.errors.CapjaxWarning")

PEOPLE = cj.datasets.register().reset_index(drop=True).astype({"sex": str, "region": str})
PEOPLE["t"] = np.random.default_rng(1).uniform(0.5, 1.5, len(PEOPLE))
GAPS = np.random.default_rng(0).random(len(PEOPLE)) < np.where(PEOPLE["contacts"] == 1, 0.3, 0.1)
FULL = "contacts ~ sex + age + region"


def marked(name, mark, dtype=object):
    return PEOPLE.assign(**{name: PEOPLE[name].astype(dtype).mask(GAPS, mark)})


def emptied(name):
    return PEOPLE.assign(**{name: PEOPLE[name].mask(GAPS)})


def assert_same(fit, other):
    pd.testing.assert_series_equal(fit.params, other.params)
    assert fit.popsize.estimate == pytest.approx(other.popsize.estimate)


@pytest.mark.parametrize(
    "mark",
    [
        *("?", "", " ", "-99", -99, 999, "-", ".", "NA", "nan", "n/a", "#N/A"),
        *("Refused", "Refusal", "Don't know ", "DK", "Not reported", "No response"),
    ],
)
def test_a_mark_among_words_is_a_gap(mark):
    with pytest.warns(cj.DataWarning, match="'region' has .* read as missing.*a category"):
        fit = cj.estimate_popsize(FULL, marked("region", mark))
    expected = cj.estimate_popsize(FULL, emptied("region"))
    assert_same(fit, expected)
    np.testing.assert_allclose(fit.strata("region"), expected.strata("region"))


@pytest.mark.parametrize("dtype", [object, str])
@pytest.mark.parametrize("name", ["contacts", "age", "t"])
@pytest.mark.parametrize("mark", ["?", "unknown"])
def test_a_mark_among_numbers_leaves_them_numbers(name, mark, dtype):
    fits = (
        cj.estimate_popsize(FULL, data, exposure="t")
        for data in (marked(name, mark, dtype), emptied(name))
    )
    assert_same(*fits)


@pytest.mark.parametrize("name", ["contacts", "t"])
def test_a_category_that_must_be_numbers_has_gaps(name):
    labelled = marked(name, "Refused").astype({name: "category"})
    assert_same(*(cj.estimate_popsize(FULL, d, exposure="t") for d in (labelled, emptied(name))))


def test_a_code_is_still_refused_beside_a_mark():
    data = marked("age", "?")
    data.loc[:30, "age"] = -99
    with pytest.raises(cj.InputError, match="'age' has -99"):
        cj.estimate_popsize(FULL, data)


@pytest.mark.parametrize(
    "levels",
    [
        ["+", "-"],
        ["x", "-"],
        ["-", "1+", "2+"],
        ["NA", "ZA"],
        ["NA", "NO", "SE"],
        ["NA", "EMEA", "LATAM"],
        ["DK", "NO", "SE", "FI"],
        ["NA", "EMEA", "LATAM", "ANZ"],
        ["NA", "UK", "USA", "CAN"],
        ["DK", "NO"],
        ["dk", "de", "other"],
        ["reported", "not reported"],
        ["Answered", "Unanswered"],
        ["Complete response", "Partial response", "No response"],
        ["Killed", "Wounded", "Missing"],
        ["increased", "stable", "declined"],
        ["Interview", "Refusal", "Non-contact"],
        ["None", "some", "many"],
        ["male", "female", "unknown"],
        ["granted", "refused", "pending", "withdrawn"],
        ["missing", "found dead", "detained"],
        ["Na", "K", "Ca"],
        ["A1", "B2", "99"],
        ["-9", "10-19", "20-29"],
    ],
)
def test_real_levels_stay_levels(levels):
    data = PEOPLE.assign(g=np.resize(levels, len(PEOPLE)))
    fit = cj.estimate_popsize("contacts ~ g", data)
    assert list(fit.strata("g").index) == sorted(levels)
    assert len(fit.params) == len(levels)
    for level in levels:
        assert np.isfinite(np.asarray(fit.predict({"g": [level]}))).all()


@pytest.mark.parametrize(
    ("levels", "mark"),
    [
        (["NO", "YES"], "DK"),
        (["NO", "YES"], "NA"),
        (["Disabled", "No known disability"], "Not known"),
        (["Hostel", "Stable housing"], "Refused"),
    ],
)
def test_a_mark_is_a_gap_beside_levels_that_only_resemble_it(levels, mark):
    data = PEOPLE.assign(g=np.resize([*levels, mark], len(PEOPLE)))
    assert list(cj.estimate_popsize("contacts ~ g", data).strata("g").index) == levels


def test_a_subset_does_not_turn_a_level_into_a_mark():
    data = PEOPLE.assign(g=np.resize(["granted", "refused", "pending", "withdrawn"], len(PEOPLE)))
    fit = cj.estimate_popsize("contacts ~ g", data, subset="g != 'granted'")
    assert list(fit.strata("g").index) == ["pending", "refused", "withdrawn"]


@pytest.mark.parametrize(
    ("term", "dtype"), [("C(region)", str), ("region", "category"), ("I(region == '?')", str)]
)
def test_a_declared_mark_is_a_level(term, dtype):
    data = marked("region", "?").astype({"region": dtype})
    fit = cj.estimate_popsize(f"contacts ~ {term}", data)
    renamed = cj.estimate_popsize(f"contacts ~ {term.replace('?', 'A')}", marked("region", "A"))
    assert fit.popsize.estimate == pytest.approx(renamed.popsize.estimate)
    assert "?" in fit.strata("region").index
    np.testing.assert_allclose(fit.predict({"region": ["?"]}), renamed.predict({"region": ["A"]}))


def test_choosing_a_baseline_declares_no_level():
    formula = "contacts ~ relevel(region, 'west')"
    assert_same(
        *(cj.estimate_popsize(formula, d) for d in (marked("region", "?"), emptied("region")))
    )


@pytest.mark.parametrize("name", ["region", "age"])
def test_a_subset_may_name_the_mark_and_is_otherwise_undecided(name):
    data, expected = marked(name, "?"), cj.estimate_popsize(FULL, PEOPLE[~GAPS])
    for subset in (f"{name} != '?'", f"{name}.notna()"):
        assert_same(cj.estimate_popsize(FULL, data, subset=subset), expected)
    with pytest.raises(cj.InputError, match="Cannot tell whether"):
        cj.estimate_popsize(FULL, data, subset="region != 'west' & age > 30")


@pytest.mark.parametrize("name", ["region", "age"])
def test_a_mark_in_new_data_is_missing(name):
    with pytest.raises(cj.InputError, match=f"Column '{name}' is missing in"):
        cj.estimate_popsize(FULL, PEOPLE).predict(marked(name, "?"))


def test_marks_in_a_column_outside_the_model_are_one_stratum_and_no_cluster():
    data = marked("region", "?")
    data.loc[data.index[GAPS][:50], "region"] = "not stated"
    fit = cj.estimate_popsize("contacts ~ sex", data)
    assert fit.strata("region")["n_observed"][lambda n: n.index.isna()].tolist() == [GAPS.sum()]
    with pytest.raises(cj.InputError, match="a cluster for every row"):
        fit.with_cov("cluster", groups="region")


def test_a_unit_takes_its_covariate_from_the_sighting_that_has_one():
    log = {"tag": ["a", "a", "b"], "sex": ["?", "female", "male"]}
    assert cj.count_sightings(log, "tag", covariates="sex")["sex"].tolist() == ["female", "male"]


def test_lists_read_marks_as_counts_do():
    on = np.random.default_rng(2).random((2, len(PEOPLE))) < 0.5

    def size(term, data):
        data = data.assign(A=on[0], B=on[1])[on.any(axis=0)]
        return cj.estimate_from_lists(
            f"~ (A + B) * {term}", data, lists=["A", "B"]
        ).popsize.estimate

    assert size("region", marked("region", "?")) == pytest.approx(size("region", emptied("region")))
    assert size("C(region)", marked("region", "?")) == pytest.approx(
        size("region", marked("region", "A"))
    )
