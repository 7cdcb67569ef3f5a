"""One language serves formulas, subsets, strata, weights, offsets and exposures. It is no code."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import capjax as cj
from capjax.tables.formulas import evaluation
from capjax.tables.model_frame import prepare

PEOPLE = cj.datasets.register(400).reset_index(drop=True).astype({"sex": str, "region": str})
PEOPLE = PEOPLE.assign(
    flag=PEOPLE.age % 2 == 0,
    day=pd.Timestamp("2021-04-20") + pd.to_timedelta(PEOPLE.index % 30, "D"),
    size=pd.Categorical(
        np.resize(["small", "mid", "big"], len(PEOPLE)), ["small", "mid", "big"], True
    ),
    **{"body mass": PEOPLE.age * 1.5},
).rename_axis("person")
GAPS = PEOPLE.assign(
    age=PEOPLE.age.mask(PEOPLE.index % 7 == 0),
    region=PEOPLE.region.mask(PEOPLE.index % 5 == 0),
    flag=PEOPLE.flag.astype("boolean").mask(PEOPLE.index % 3 == 0),
    day=PEOPLE.day.mask(PEOPLE.index % 9 == 0),
)


def kept(subset, data=PEOPLE):
    return prepare("contacts ~ 1", data, ("lam",), subset=subset, counts_units=True)[0].kept


@pytest.mark.parametrize(
    "query",
    [
        "age >= 30 and sex == 'male' or not flag",
        "age > 30 & age < 50 | ~flag",
        "30 <= age < 50",
        "not 30 < age",
        "~(age > 30)",
        "region in ['east', 'west']",
        "region not in ('east', 'west')",
        "region == ['east', 'west']",
        "region != ['east']",
        "'east' in region",
        "region > 'north'",
        "~region.isin(['east'])",
        "age.between(30, 40, inclusive='left')",
        "region.str.contains('st$|^n')",
        "region.str.contains('EA', case=False, regex=False)",
        "region.str.upper().str.endswith('ST')",
        "region.str.len() == 4",
        "region.str[0] == 'e'",
        "age > age.median()",
        "abs(age - age.mean()) < age.std()",
        "age < age.quantile(0.9)",
        "age % 3 == 0 & age // 10 > 2",
        "sqrt(age) > 6",
        "`body mass` < 1_00",
        "flag == True",
        "flag",
        "size >= 'mid'",
        "day >= '2021-05-01'",
        "day.between('2021-04-25', '2021-05-02')",
        "day.dt.month == 5",
        "day < day.max()",
        "index < 100",
        "person > 17",
        "~age.duplicated()",
        "contacts < inf & age.notna()",
    ],
)
def test_a_subset_reads_the_spellings_of_pandas(query):
    expected = PEOPLE.eval(query, engine="python")
    assert kept(query).tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("in_r", "in_pandas"),
    [
        ("region %in% c('east', 'west')", "region in ['east', 'west']"),
        ("!(age > 30) | age^2 > 2500", "age <= 30 | age > 50"),
        ("(age > 30) + flag == 1", "(age > 30) != flag"),
        ("!is.na(age) & age %in% 20:40", "20 <= age <= 40"),
    ],
)
def test_a_subset_reads_the_spellings_of_r(in_r, in_pandas):
    assert kept(in_r).tolist() == PEOPLE.eval(in_pandas, engine="python").tolist()


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y"])
@pytest.mark.parametrize("query", ["day >= '2021-05-02'", "day == '2021-05-02'"])
def test_dates_that_are_text_compare_in_the_order_of_time(spelling, query):
    data = PEOPLE.assign(day=PEOPLE.day.dt.strftime(spelling))
    assert kept(query, data).tolist() == kept(query).tolist()


def test_a_subset_reports_the_codes_that_it_keeps_apart():
    with pytest.warns(cj.DataWarning, match="fitted as different levels.*'M' and 'm'"):
        kept("v == 'M'", pd.DataFrame({"contacts": 1, "v": list("MmF")}))


def test_an_order_that_is_unclear_is_refused():
    for values, query in (
        (["01/02/2021", "02/01/2021"], "v > '2021-01-15'"),
        (["t2", "t10"], "v > 't3'"),
        (pd.to_datetime(["2021-01-05", "2021-03-05"]), "v > '01/02/2021'"),
    ):
        with pytest.raises(cj.InputError, match="year first"):
            kept(query, pd.DataFrame({"contacts": 1, "v": values}))


@pytest.mark.parametrize(
    "condition",
    [
        "age >= 30",
        "age != 30",
        "~(age < 30)",
        "age.between(30, 90)",
        "region in ['east']",
        "region != 'east'",
        "region.str.startswith('e')",
        "flag",
        "day > '2021-05-01'",
        GAPS.flag,
    ],
    ids=lambda one: one if isinstance(one, str) else "mask",
)
def test_a_condition_that_a_gap_leaves_undecided_is_refused(condition):
    with pytest.raises(cj.InputError, match="Cannot tell whether `subset` holds"):
        cj.estimate_popsize("contacts ~ 1", GAPS, subset=condition)
    with pytest.raises(cj.InputError, match="Cannot tell whether the stratum 'a' holds"):
        cj.estimate_popsize("contacts ~ 1", GAPS).strata({"a": condition})


def test_gaps_that_are_decided_or_do_not_matter():
    old = (GAPS.age >= 30).to_numpy()
    assert kept("age.notna() & (age >= 30)", GAPS).tolist() == old.tolist()
    assert kept("age.isna() | (age >= 30)", GAPS).tolist() == (old | GAPS.age.isna()).tolist()
    assert kept("age.fillna(0) >= 30", GAPS).tolist() == old.tolist()
    assert kept("(age >= 30).fillna(False)", GAPS).tolist() == old.tolist()
    assert kept("flag.fillna(True)", GAPS).tolist() == GAPS.flag.fillna(True).tolist()
    assert kept("index %% 7 > 0 & age >= 30", GAPS).tolist() == old.tolist()
    assert kept("region.str.startswith('e', na=False)", GAPS).sum() == (GAPS.region == "east").sum()
    with pytest.warns(cj.DataWarning, match=r"Values are missing in `subset`"):
        assert cj.glm("contacts ~ 1", GAPS, subset="age >= 30").nobs == old.sum()


PLACES = {
    "formula": lambda text: cj.estimate_popsize(f"contacts ~ I({text})", PEOPLE),
    "response": lambda text: cj.glm(f"I({text}) ~ 1", PEOPLE),
    "subset": lambda text: cj.estimate_popsize("contacts ~ log(age)", PEOPLE, subset=text),
    "offset": lambda text: cj.estimate_popsize("contacts ~ log(age)", PEOPLE, offset=text),
    "exposure": lambda text: cj.estimate_popsize("contacts ~ 1", PEOPLE, exposure=text),
    "weights": lambda text: cj.estimate_popsize("contacts ~ 1", PEOPLE, weights=text),
    "stratum": lambda text: cj.estimate_popsize("contacts ~ 1", PEOPLE).strata({"a": text}),
    "curve": lambda text: cj.nls("age ~ a * contacts", PEOPLE, start={"a": 1.0}, subset=text),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    "text",
    [
        "age.to_csv('out.csv')",
        "age.values.tofile('out.bin')",
        "(age + 1).to_pickle('out.pkl')",
        "np.save('out', age)",
        "np.savetxt('out.txt', age)",
        "age.apply('to_csv')",
        "age.pipe(np.save)",
        "age.__class__('a')",
        "(age).__class__",
        "age.str.__init__.__globals__['os']",
        "open('out.txt', 'w')",
        "__import__('os')",
        "[age.mean][0]()",
        "Sum()()",
        "contr.sum.mro()",
        "scale(age, _state={'a': 1})",
        "age.str.repeat(1000000000)",
        "np.zeros(10000000000)",
    ],
)
def test_unlisted_calls_are_refused_before_anything_runs(place, text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    evaluated = []
    monkeypatch.setattr(evaluation._Evaluator, "value", evaluated.append)
    with pytest.raises(cj.InputError):
        PLACES[place](f"(log(age) > 0) & ({text})")
    assert not evaluated
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "text",
    [
        "age %in% 1:1e12",
        "age %in% range(1000000000000)",
        "age %in% seq(0, 1, 1e-12)",
        "age %in% c(" + "1:1e6, " * 500 + "1)",
        "age * [" + "[1], " * 5000 + "] > 0",
        "poly(age, 1, raw=TRUE) * (1:1e6) > 0",
        "pmax(" + "age, " * 30_000 + "0) > 0",
        "cut(age, 1:1e6) == 'a'",
        "factor(age, levels=1:1e6) == 1",
        "sum(bs(age, degree=1999)) > 0",
        "'a' * 1e10 == 'a'",
        "region.astype('U999999999') == 'a'",
        "age.quantile(seq(0, 1, 1e-5)) > 0",
        "region.str.contains('(a*)*b')",
        "sum(1:1e6) + " * 200 + "age > 0",
        "0 < (" * 60 + "age" + ") < 1" * 60,
    ],
    ids=lambda text: text[:30],
)
def test_a_huge_array_is_refused_unbuilt(text):
    tracemalloc.start()
    try:
        with pytest.raises(cj.InputError):
            kept(text)
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()


def test_no_method_changes_the_data():
    before = PEOPLE.copy()
    for text in ("age.clip(upper=1, inplace=True)", "np.add(age, 1, out=age)", "np.exp(age, age)"):
        with pytest.raises(cj.InputError, match="Cannot evaluate"):
            kept(f"{text} > 0")
    pd.testing.assert_frame_equal(PEOPLE, before)
