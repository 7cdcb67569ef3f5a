"""Capture histories as people hold them, and formulas as they write them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import table_of

import capjax as cj

TABLE = table_of([40, 30, 12, 25, 9, 7, 3])
LISTS = ["A", "B", "C"]
UNITS = TABLE.loc[TABLE.index.repeat(TABLE["n"]), LISTS].reset_index(drop=True)
STRINGS = pd.DataFrame({"ch": TABLE[LISTS].astype(str).sum(axis=1), "n": TABLE["n"]})
LOG = UNITS.reset_index(names="tag").melt("tag", var_name="source").query("value == 1")
NOBODY = pd.DataFrame({"A": [0], "B": 0, "C": 0}, index=[7])


def fit(data=TABLE, lists=LISTS, formula="~ .", weights="n", **options):
    return cj.estimate_from_lists(formula, data, lists, weights=weights, **options)


LAYOUTS = {
    "units": lambda: fit(UNITS, weights=None),
    "polars": lambda: fit(pl.from_pandas(TABLE)),
    "types": lambda: fit(TABLE.astype({"A": bool, "B": "category", "C": str})),
    "nullable": lambda: fit(TABLE.astype({"A": "boolean", "B": "Int64"}), TABLE.columns[:3]),
    "an array of weights": lambda: fit(weights=TABLE["n"].to_numpy()),
    "no unseen": lambda: fit(pd.concat([TABLE, NOBODY.assign(n=0)])),
    "unknown unseen": lambda: fit(pd.concat([TABLE, NOBODY])),
    "a subset": lambda: fit(pd.concat([TABLE, NOBODY.assign(A=2, n=999)]), subset="n < 999"),
    "strings": lambda: fit(STRINGS, "ch", "~ L1 + L2 + L3"),
    "named strings": lambda: fit(STRINGS, {"ch": LISTS}, "~ 0 + A + B + C"),
    "named numbers": lambda: fit(STRINGS.astype({"ch": int}), {"ch": LISTS}),
    "a file": lambda: fit(cj.read_table(io.StringIO(STRINGS.to_csv(index=False))), ["ch"]),
    "a log": lambda: fit(
        cj.capture_histories(pd.concat([LOG, LOG]), "tag", "source"), weights=None
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_fit(layout):
    np.testing.assert_allclose(LAYOUTS[layout]().tidy(), fit().tidy(), rtol=1e-7)


@pytest.mark.parametrize("dtype", [int, float])
def test_histories_that_were_read_as_numbers_get_their_zeros_back(dtype):
    with pytest.warns(cj.DataWarning, match="leading zeros up to 3 places"):
        found = fit(STRINGS.astype({"ch": dtype}), "ch")
    np.testing.assert_allclose(found.params, fit().params)


def test_a_file_of_mark_with_two_groups():
    lines = "".join(f"/* {i} */ {h} {n} {2 * n};\r\n" for i, h, n in STRINGS.itertuples())
    table = cj.read_table(io.StringIO(lines), names=["ch", "m", "f"])
    found = fit(table, "ch", "~ . + n_lists:group", weights=["m", "f"])
    size = fit().popsize.estimate
    assert found.strata("group")["estimate"].to_dict() == pytest.approx({"m": size, "f": 2 * size})
    assert found.params.index[-1] == "n_lists:group[T.f]"


@pytest.mark.filterwarnings("ignore:The file was read as capture histories")
def test_a_file_of_mark_gives_its_own_frequencies():
    def read(numbers, labels=""):
        lines = "".join(f"{h} {numbers(n)};\n" for _, h, n in STRINGS.itertuples())
        return cj.read_table(io.StringIO(labels + lines))

    size = fit().popsize.estimate
    assert fit(read(str), "history", weights=None).popsize.estimate == pytest.approx(size)
    labelled = read(lambda n: f"{n} {2 * n} 0.5", "glabel(1)=Males;\nglabel(2)=Females;\n")
    strata = fit(labelled, "history", weights=None).strata("group")["estimate"]
    assert strata.to_dict() == pytest.approx({"Males": size, "Females": 2 * size})
    with pytest.raises(cj.InputError, match=r"weights=\['column_2', 'column_3'\] for groups"):
        fit(read(lambda n: f"{n} {2 * n}"), "history", weights=None)


def test_a_log_s_occasions_are_in_their_natural_order():
    log = pd.DataFrame(
        {"id": [1, 1, 2], "t": ["t10", "t2", "t1"], "day": [4, 1, 2], "x": [5, 5, 6]}
    )
    units = cj.capture_histories(log, "id", "t")
    assert units.attrs["lists"] == ["t1", "t2", "t10"]
    assert units[["t1", "t2", "t10", "x"]].to_numpy().tolist() == [[0, 1, 1, 5], [1, 0, 0, 6]]
    with pytest.warns(cj.DataWarning, match="jumps from 2 to 4.*`order=`"):
        cj.capture_histories(log, "id", "day")
    days = cj.capture_histories(log, "id", "day", order=[1, 2, 3, 4], covariates=[])
    assert days.sum().to_dict() == {"day1": 1, "day2": 1, "day3": 0, "day4": 1}
    with pytest.raises(cj.InputError, match="`order` lacks 4, in 1 row: 0"):
        cj.capture_histories(log, "id", "day", order=[1, 2])


def test_any_name_can_be_searched():
    names = [0, 1, "my list"]
    search = cj.compare_lists(TABLE.set_axis([*names, "n"], axis=1), names, weights="n")
    assert search.best_name == "`0` + `1` + `my list`"
    assert search.best.popsize.estimate == pytest.approx(fit().popsize.estimate)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(pd.concat([TABLE, NOBODY.assign(n=5)])), "all zeros.*1 row: 7"),
        (lambda: fit(lists=["A", "B"]), "all zeros.*1 row: 3.*`subset=`"),
        (
            lambda: fit(TABLE.assign(A=2 * TABLE["A"])),
            "'A' must hold 0 or 1, and not 2.*0, 2, 4, 6",
        ),
        (
            lambda: fit(TABLE.assign(B=TABLE["B"].replace(0, np.nan))),
            "not a blank.*3 rows: 0, 3, 4",
        ),
        (lambda: fit(TABLE.assign(C=TABLE["C"].replace(1, "yes"))), "not 'yes'"),
        (lambda: fit(STRINGS.replace("101", "1.1"), "ch"), "3 zeros and ones.*'1.1'.*1 row: 4"),
        (lambda: fit(STRINGS.replace("011", "11"), "ch"), "3 zeros and ones.*'11'.*1 row: 5"),
        (lambda: fit(STRINGS.replace("011", "000"), "ch"), "all zeros.*1 row: 5"),
        (lambda: fit(STRINGS.assign(ch=1e19), "ch"), "lost digits"),
        (lambda: fit(LOG, "source", weights=None), "cj.capture_histories"),
        (lambda: fit(weights=None), "frequency table.*weights='n'.*weights=1"),
        (lambda: fit(TABLE.rename(columns={"n": "k"}), weights=None), "weights='k'"),
        (lambda: fit(STRINGS, "ch", weights=None), "weights='n'"),
        (lambda: cj.compare_lists(TABLE, LISTS), "weights='n'"),
        (lambda: fit(TABLE.assign(n=TABLE["n"].mask(TABLE.index == 2))), "missing in 1 row: 2"),
        (lambda: fit(TABLE.assign(c=TABLE["n"].cumsum()), weights="c"), "running sum of 'n'"),
        (
            lambda: fit(
                TABLE.assign(m=TABLE.n + 3, all=2 * TABLE.n + 3), weights=["n", "m", "all"]
            ),
            "'all' is the total of other levels",
        ),
        (
            lambda: fit(UNITS.assign(x=[*range(125), -999]), formula="~ . + A:x", weights=None),
            "'x' has -999",
        ),
        (lambda: fit(lists=["A"]), "at least two lists"),
        (lambda: fit(lists=["A", "B", "A"]), "each once"),
        (lambda: fit(lists=[*LISTS, "n"]), "both a list and the weights"),
        (lambda: fit(TABLE.assign(n=TABLE["n"] / 7)), "whole numbers"),
        (lambda: fit(TABLE.assign(n=TABLE["n"] - 4)), "negative.*1 row: 6"),
        (lambda: fit(formula="~ 1"), "no term of the lists"),
        (lambda: fit(formula="n ~ A + B + C"), "pass weights='n'"),
        (lambda: fit(TABLE.assign(x=range(7)), formula="~ . + x"), "'x' alone.*n_lists:x"),
        (lambda: fit(TABLE.assign(n_lists=1), formula="~ n_lists"), "Rename the column"),
        (lambda: fit(formula="~ log(n_lists)"), "history 000"),
        (lambda: fit(heterogeneity="daroch"), "Did you mean 'darroch'"),
        (lambda: fit(table_of([3, 2, 1]), ["A", "B"], heterogeneity="chao"), "Two lists cannot"),
        (lambda: fit(start={"A": 0.0}), "for a log_prob"),
        (lambda: fit(formula=lambda p, h, row: 0.0), "needs `start`"),
        (lambda: fit(formula=lambda p, h, row: 0.0, heterogeneity="chao"), "must hold its own"),
        (lambda: cj.compare_lists(TABLE, LISTS, weights="n", max_order=0), "at least 1"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(cj.InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(formula="~ A + B"), "without a main effect"),
        (lambda: fit(formula="~ . + n_lists"), "Left out 'n_lists'"),
    ],
)
def test_likely_slips_are_warned_of(call, message):
    with pytest.warns(cj.DataWarning, match=message):
        call()


def test_an_animal_s_weight_is_no_count():
    found = fit(UNITS.assign(weight=np.arange(len(UNITS)) % 9 + 10), weights=None)
    assert found.nobs == len(UNITS)
    assert fit(weights=1).nobs == len(TABLE)
