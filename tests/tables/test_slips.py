"""A slip is refused with a remedy that works, and clean data are never refused."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from support import load

import capjax as cj
from capjax.families.support import Window
from capjax.tables.model_frame import prepare
from capjax.tables.slips import check_units

PEOPLE = cj.datasets.register(1500).reset_index(drop=True)
MEN, WOMEN = np.array([1300, 150, 30, 12]), np.array([345, 33, 7, 1])


def heard(*args, fit=cj.estimate_popsize, **options):
    """What is said of the data. A slip may also push a fit to a boundary."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit(*args, **options)
    return result, " ".join(str(w.message) for w in caught if w.category is cj.DataWarning)


def refusal(*args, fit=cj.estimate_popsize, **options):
    with pytest.raises(cj.InputError) as caught:
        fit(*args, **options)
    return str(caught.value)


def seen(*args, **options):
    return heard(*args, **options)[0].popsize.n_observed


def by_sex(**levels):
    rows = [(sex, y, n) for sex, units in levels.items() for y, n in enumerate(units, 1)]
    return pd.DataFrame(rows, columns=["sex", "y", "units"])


@pytest.mark.parametrize("terms", ["sex", "1"])
@pytest.mark.parametrize(
    ("label", "extra"),
    [("Total", 0), ("TOTAL", 60), ("All", -5), ("Both sexes", 9), ("Razem", 0), ("T", 0), (0, 0)],
)
def test_a_total_level_is_refused_with_a_subset_that_works(terms, label, extra):
    table = by_sex(men=MEN, women=WOMEN, total=MEN + WOMEN + [extra, 0, 0, 0])
    table["sex"] = np.repeat(np.array((1, 2, 0) if label == 0 else ("men", "women", label)), 4)
    said = refusal(f"y ~ {terms}", table, weights="units")
    assert "count their units twice" in said
    without, meant = re.findall('subset="(.*?)"', said)
    assert seen(f"y ~ {terms}", table, weights="units", subset=without) == sum(MEN + WOMEN)
    assert seen(f"y ~ {terms}", table, weights="units", subset=meant) == table.units.sum()


def test_a_total_is_found_among_units_and_in_a_crossed_table():
    twice = pd.concat([PEOPLE, PEOPLE.assign(region="any")])
    assert "In 'region', 'any' is the total" in refusal("contacts ~ region", twice)
    table = twice.groupby(["sex", "region", "contacts"]).size().reset_index(name="n")
    assert "In 'region', 'any' is the total" in refusal("contacts ~ sex", table, weights="n")


def test_a_total_without_a_name_and_one_that_holds_many_more_units():
    table = by_sex(men=MEN, women=WOMEN, Total=MEN + WOMEN)
    unnamed = table.replace({"sex": {"Total": None}})
    assert "count their units twice" in refusal("y ~ 1", unnamed, weights="units")
    assert seen("y ~ 1", unnamed, weights="units", subset="sex.notna()") == sum(MEN + WOMEN)
    table.loc[8, "units"] += 300
    assert "'Total' may include the other levels" in heard("y ~ sex", table, weights="units")[1]
    assert not heard("y ~ sex", table, weights="units", subset="sex.notna()")[1]


@pytest.mark.parametrize("index", [["sex"], ["sex", "y"]])
def test_a_total_in_the_index_is_refused_though_the_formula_omits_it(index):
    table = by_sex(men=MEN, women=WOMEN, Total=MEN + WOMEN).set_index(index)
    assert "'Total' is the total" in refusal("y ~ 1", table, weights="units")
    fit = heard("y ~ .", table, weights="units", subset="sex != 'Total'")[0]
    assert len(fit.params) == 1
    assert fit.strata("sex").n_observed.tolist() == [sum(MEN), sum(WOMEN)]
    assert "sex" not in table


def test_an_index_of_identifiers_is_not_taken_for_frequencies():
    few = pd.DataFrame({"y": [4, 3, 2, 1]}, index=pd.Index([766, 64, 25, 308], name="animal"))
    assert seen("y ~ 1", few) == 4
    assert "frequency table" in refusal("y ~ 1", by_sex(men=MEN).set_index("units"))
    tags = pd.Index([91, 7, 55, 23, 12, 80, 34], name="tag")
    lists = pd.DataFrame([[k >> j & 1 for j in range(3)] for k in range(1, 8)], tags, list("abc"))
    assert seen("~ a + b + c", lists, list("abc"), fit=cj.estimate_from_lists) == 7


def test_only_a_clause_on_its_column_vouches_for_a_total():
    table = by_sex(men=MEN, women=WOMEN, Total=MEN + WOMEN).assign(year=2020)
    for subset in ("sex.notna() & year == 2020", "sex %in% c('men', 'women', 'total')"):
        assert seen("y ~ 1", table, weights="units", subset=subset) == table.units.sum()
    for subset in ("sex.str.len() > 2", "year == 2020  # by sex", "sex != 'x' & year > 0"):
        assert "is the total" in refusal("y ~ 1", table, weights="units", subset=subset)


def test_subtotals_are_found_with_the_grand_total():
    a, b, c, d = MEN, WOMEN, MEN // 2, WOMEN + 7
    table = by_sex(a=a, b=b, North=a + b, c=c, d=d, South=c + d, UK=a + b + c + d)
    said = refusal("y ~ 1", table, weights="units")
    subset = re.search('subset="(.*?)"', said)[1]
    assert seen("y ~ 1", table, weights="units", subset=subset) == sum(a + b + c + d)
    assert "'North'" in refusal("y ~ 1", table, weights="units", subset="sex != 'UK'")


def test_a_level_that_is_only_named_like_a_total_is_not_one():
    for table in (
        by_sex(police=MEN // 3, hospital=WOMEN, both=MEN, total_loss=WOMEN),
        by_sex(Partial=WOMEN, Total=MEN),
    ):
        assert not heard("y ~ sex", table, weights="units")[1]


@pytest.mark.parametrize("wild", [[9999], [99], [999] * 40, [98, 99, 99], [888], [998, 999]])
@pytest.mark.parametrize("family", ["ztpoisson", "ztgeom"])
def test_a_code_among_the_counts(wild, family):
    counts = np.append(PEOPLE.contacts, wild)
    said = refusal("y ~ 1", {"y": counts}, family)
    assert f"far above all others in {len(wild)} row" in said
    assert f"max_count={PEOPLE.contacts.max()}" in said
    table = pd.Series(counts, name="y").value_counts().reset_index()
    assert "far above" in refusal("y ~ 1", table, family, weights="count")
    assert seen("I(y) ~ 1", {"y": counts}, family) == len(counts)


@pytest.mark.parametrize(
    "options", [{"max_count": 8}, {"max_count": 999}, {"censored_at": 8}, {"family": "chao"}]
)
def test_a_code_beyond_a_stated_top_is_taken_as_meant(options):
    assert not heard("y ~ 1", {"y": np.append(PEOPLE.contacts, 999)}, **options)[1]


@pytest.mark.parametrize("wild", [250, 2024])
def test_another_count_far_above_the_rest_gets_a_warning(wild):
    assert "far above all others" in heard("y ~ 1", {"y": np.append(PEOPLE.contacts, wild)})[1]


@pytest.mark.parametrize("codes", [[999], [-99], [-9], [99] * 5, [-1] * 5, [998, 999], [9999.9]])
@pytest.mark.parametrize("fit", [cj.estimate_popsize, cj.glm])
def test_a_code_for_unknown_in_a_covariate(codes, fit):
    data = PEOPLE.assign(age=np.append(codes, PEOPLE.age[len(codes) :].clip(20, 70)))
    for terms in ("age", "poly(age, 2)", "I(age / 10)"):
        said = refusal(f"contacts ~ {terms}", data, fit=fit)
        assert f"{codes[0]:g}" in said
        assert f"in {len(codes)} row" in said
        assert "other values run from 20 to 70" in said
    assert not heard("contacts ~ I(age)", data, fit=fit)[1]


def test_a_code_in_an_exposure_and_one_that_the_formula_treats():
    data = PEOPLE.assign(t=np.append(999, PEOPLE.age[1:]))
    for options in ({"exposure": "t"}, {"offset": "log(t)"}):
        assert "'t' has 999" in refusal("contacts ~ 1", data, **options)
    assert not heard("contacts ~ ifelse(t > 998 | t == 999, 40, t)", data)[1]
    for terms in ("I(t * (sex == 'male'))", "t + I(age / 999)"):
        assert "'t' has 999" in refusal(f"contacts ~ {terms}", data)


def test_only_a_whole_offset_inside_i_is_taken_as_meant():
    data = PEOPLE.assign(t=np.resize(np.arange(1, 13), len(PEOPLE)))
    assert "base 10" in refusal("contacts ~ 1", data, offset="I(1) * log10(t)")
    assert seen("contacts ~ 1", data, offset="(I(log10(t)))") == len(data)


def test_a_code_that_a_subset_keeps():
    data = PEOPLE.assign(age=np.append([999] * 9, PEOPLE.age[9:]))
    bounds = ("age >= 50", "`age` >= 50", "age.ge(50)", "age - 50 >= 0", "!(log(age) < 4)")
    for subset in (*bounds, "age >= 50 & contacts < 999"):
        assert "'age' has 999" in refusal("contacts ~ 1", data, subset=subset)
    assert "'age' has 999" in refusal("contacts ~ 1", data.set_index("age"), subset="age >= 50")
    for subset in ("I(age) >= 50", "50 <= age < 999", "age >= 50 | age == 999"):
        assert not heard("contacts ~ 1", data, subset=subset)[1]
    assert not heard("age ~ 1", data, subset="age > 0", max_count=90)[1]


def test_a_nine_among_ones_and_twos_unless_it_is_a_level():
    data = PEOPLE.assign(sex=np.resize([1, 2, 2, 1, 9], len(PEOPLE)))
    assert "Column 'sex' has 9" in refusal("contacts ~ sex", data)
    assert not heard("contacts ~ factor(sex)", data)[1]
    assert not heard("contacts ~ sex", data.assign(sex=data.sex.replace({1: 5, 2: 6})))[1]


def tabulated(*columns, name="n"):
    return PEOPLE.groupby([*columns, "contacts"]).size().reset_index(name=name)


@pytest.mark.parametrize(
    ("terms", "table", "column"),
    [
        ("1", {"contacts": [1, 2, 3], "animals": [50, 20, 5]}, "animals"),
        ("1", {"contacts": [1, 2], "Freq": [5, 8]}, "Freq"),
        ("1", {"contacts": [1, 2, 3, 5, 20, 47], "z": [900, 80, 9, 2, 1, 1]}, "z"),
        ("1", {"contacts": [1, 2, 3, 4, 6, 9, 20, 47], "z": [9, 6, 4, 3, 2, 1, 1, 1]}, "z"),
        (
            "1",
            {"contacts": range(1, 15), "v": [3, 9, 20, 31, 38, 30, 22, 12, 7, 4, 2, 2, 1, 1]},
            "v",
        ),
        ("1", tabulated().astype(str), "n"),
        (
            "g",
            {"contacts": [1, 2, 3] * 2, "g": list("aaabbb"), "k": [900, 300, 99, 9, 4, 1]},
            "k",
        ),
        ("1", tabulated().assign(share=lambda d: d.n / d.n.sum()), "n"),
        ("1", tabulated("sex", "region", name="Anzahl"), "Anzahl"),
        ("sex", tabulated("sex", name="x").assign(id=lambda d: d.index), "x"),
        ("age", tabulated("age", "sex", name="k"), "k"),
        ("sex", tabulated("age", "sex", name="k"), "k"),
    ],
)
def test_a_frequency_table_without_its_weights(terms, table, column):
    assert f"pass weights={column!r}" in refusal(f"contacts ~ {terms}", table)
    assert not heard(f"contacts ~ {terms}", table, weights=column)[1]
    for one in (1, "1"):
        assert seen(f"contacts ~ {terms}", table, weights=one) == len(table[column])


def test_comparisons_and_ratio_regression_are_checked_alike():
    for fit in (cj.compare, cj.ratio_regression):
        assert "pass weights='n'" in refusal("contacts ~ 1", tabulated(), fit=fit)


def test_a_frequency_table_with_its_columns_swapped():
    with_gaps = pd.DataFrame({"contacts": [1, 2, 3, 4, 6, 20], "n": [90, 20, 9, 2, 1, 1]})
    for table in (tabulated(), tabulated()[:3], tabulated("sex"), with_gaps):
        for options in ({}, {"weights": "contacts"}):
            assert "frequency table of 'contacts'" in refusal("n ~ 1", table, **options)
    assert "table of 'contacts'" in refusal("Tiere ~ 1", tabulated(name="Tiere"))
    assert not heard("n ~ 1", tabulated(), weights="I(contacts)")[1]
    assert not heard("n ~ 1", tabulated().rename(columns={"contacts": "rank"}))[1]
    assert seen("y ~ 1", {"y": [1, 2, 15], "n": [5, 2, 1]}, weights="n") == 8


def test_frequencies_that_a_dot_takes_in():
    assert "pass weights='n'" in refusal("contacts ~ .", tabulated("sex"))


@pytest.mark.parametrize("groups", [[], ["sex"]])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_cumulative_frequencies(groups, direction, is_shuffled):
    table = tabulated(*groups)[::direction]
    table = table.assign(upto=(table.groupby(groups) if groups else table)["n"].cumsum())
    table = table.sample(frac=1, random_state=0) if is_shuffled else table.sort_index()
    assert "running sum of 'n'" in refusal("contacts ~ 1", table, weights="upto")
    assert seen("contacts ~ 1", table, weights="n") == len(PEOPLE)
    for meant in ("I(upto)", table.upto.to_numpy()):
        assert seen("contacts ~ 1", table, weights=meant) == table.upto.sum()


def test_a_missing_frequency_is_refused_unless_its_row_is_empty():
    table = pd.DataFrame({"y": [1, 2, 3, None], "n": [50, 20, 5, None]})
    assert seen("y ~ 1", table, weights="n") == 75
    table.loc[0, "n"] = None
    assert "weights are missing in 1 row: 0" in refusal("y ~ 1", table, weights="n")
    assert "Dropped 2 rows" in heard("y ~ 1", table, fit=cj.glm, weights="n")[1]


def at_risk(times, lowest=1):
    counts = np.random.default_rng(0).poisson(0.8 * times / times.mean())
    return pd.DataFrame({"y": counts, "t": times})[counts >= lowest]


@pytest.mark.parametrize(("fit", "lowest"), [(cj.estimate_popsize, 1), (cj.glm, 0)])
@pytest.mark.parametrize("longest", [3, 12, 365, 7.77])
def test_an_offset_that_was_not_logged(fit, lowest, longest):
    times = np.random.default_rng(1).uniform(0.1, longest, 2000)
    data = at_risk(times if longest % 1 else np.ceil(times), lowest)
    assert "pass it as exposure='t'" in refusal("y ~ 1", data, fit=fit, offset="t")
    assert "pass it as exposure=" in refusal("y ~ 1", data, fit=fit, offset=data.t.to_numpy())
    for right in ({"exposure": "t"}, {"offset": "log(t)"}, {"offset": np.log(30 * data.t)}):
        assert not heard("y ~ 1", data, fit=fit, **right)[1]


def test_a_fit_that_was_cut_short_does_not_blame_its_offset():
    data = at_risk(np.exp(np.linspace(0.1, 3, 500))).assign(t=lambda d: np.log(d.t))
    assert not heard("y ~ 1", data, offset="t", control=cj.Control(max_iter=0))[1]


@pytest.mark.parametrize("fit", [cj.estimate_popsize, cj.glm])
@pytest.mark.parametrize("times", [np.arange(2.0, 366), np.linspace(1.3, 40, 400) ** 0.9])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": "t", "offset": "log(t)"}, "would act twice"),
        ({"exposure": "t / 12", "offset": "log(t)"}, "would act twice"),
        ({"exposure": "t", "offset": "t"}, "would act twice"),
        ({"offset": "t %/% 3"}, "its log fits better"),
        ({"exposure": "log(t)"}, "would be taken again"),
        ({"exposure": "natural"}, "would be taken again"),
        ({"offset": "log(natural)"}, "log of a log"),
        ({"offset": "log10(t)"}, "base 10"),
        ({"offset": "np.log2(t)"}, "base 2"),
        ({"offset": "log(t, base=10)"}, "base 10"),
        ({"offset": "log(t) / log(10)"}, "base 10"),
        ({"offset": "decimal"}, "base 10"),
    ],
)
def test_other_slips_of_time_at_risk(fit, times, options, message):
    data = at_risk(times).assign(natural=lambda d: np.log(d.t), decimal=lambda d: np.log10(d.t))
    assert message in refusal("y ~ 1", data, fit=fit, **options)


def test_time_at_risk_that_is_as_meant():
    data = at_risk(np.arange(2.0, 13).repeat(40))
    assert "base 10" in refusal("y ~ 1", data[["y"]], offset=np.log10(data.t))
    for options in (
        {"offset": "I(log10(t))"},
        {"offset": "I(t)"},
        {"exposure": "I(log(t))"},
        {"offset": "log10(t) * log(10)"},
        {"offset": np.log(data.t).round(2)},
    ):
        assert not heard("y ~ 1", data, **options)[1]
    assert not heard("y ~ 1", at_risk(np.resize([1.0, 2.0], 500)), exposure="t")[1]


@pytest.mark.parametrize("name", ["netherlandsimmigrant", "farmsubmission", "carcassubmission"])
def test_real_registers_are_silent(name):
    data = load(f"{name}.csv")
    count = "capture" if "capture" in data else "TOTAL_SUB"
    for terms in ("1", "."):
        assert not heard(f"{count} ~ {terms}", data)[1]


def clean(rng):
    """Arguments of a fit: any law and size, as units or a table, with unused columns."""
    size = int(10 ** rng.uniform(1.5, 3.5))
    data = pd.DataFrame(
        {
            "id": np.arange(size) + 1,
            "age": rng.integers(rng.choice([0, 18, 65]), rng.choice([70, 100]), size),
            "dose": rng.choice([0, 1, 2, 5, 10], size),
            "income": rng.lognormal(6, rng.uniform(0.2, 1.5), size).round(),
            "z": rng.normal(size=size).round(rng.integers(3)),
            "n": rng.integers(1, 12, size),
            "sex": rng.choice(["f", "m"], size),
            "source": rng.choice(["police", "clinic", "both"], size, p=rng.dirichlet([5, 5, 5])),
            "t": rng.choice([rng.integers(1, 13, size), rng.uniform(20, 365, size)]),
        }
    )
    has_time = rng.random() < 0.3
    spread = [np.ones(size), rng.gamma(0.5, 2, size), rng.lognormal(0, 1.3, size)]
    spread += [rng.pareto(rng.uniform(1.2, 4), size), np.where(rng.random(size) < 0.05, 15, 1)]
    rate = 10 ** rng.uniform(-0.3, 1) * rng.choice(spread)
    data["y"] = rng.poisson(rate * (data.t / data.t.mean() if has_time else 1))
    used = list(rng.choice(data.columns[1:-2], rng.integers(3), replace=False))
    unused = [name for name in data.columns[:-2] if name not in used and rng.random() < 0.3]
    data = data.loc[data.y > 0, ["y", *used, *unused, *["t"] * has_time]]
    options = {}
    if rng.random() < 0.3:
        data, options = data.value_counts().reset_index(name="units"), {"weights": "units"}
    if has_time:
        options |= rng.choice(
            [{"exposure": "t"}, {"offset": "log(t)"}, {"offset": np.log(data.t.to_numpy())}]
        )
    return f"y ~ {' + '.join(used) or 1}", data, options


def checked(formula, data, weights=None, **options):
    """The checks that come before a fit. They need no compiling, so many data sets can pass."""
    rows, _ = prepare(
        formula, data, ("lam",), weights=weights, is_frequency=True, counts_units=True, **options
    )
    return check_units(rows, Window(1), has_top=False)


@pytest.mark.filterwarnings("ignore::capjax.DataWarning")
@pytest.mark.parametrize("seed", range(5))
def test_clean_data_are_never_refused_and_seldom_doubted(seed):
    rng = np.random.default_rng(seed)
    doubts = []
    for i in range(500):
        formula, data, options = clean(rng)
        if i % 10 == 0:
            data = cj.read_table(io.StringIO(data.to_csv(index=False)))
        doubts += checked(formula, data, **options)
        if options.keys() - {"weights"}:  # The check of a time at risk comes after the fit.
            heard(formula, data, **options)
    assert len(doubts) < 5, doubts


@pytest.mark.filterwarnings("ignore::capjax.DataWarning")
def test_clean_logs_are_never_refused():
    rng = np.random.default_rng(0)
    letters = np.array(list("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"))
    for _ in range(300):
        counts = clean(rng)[1].y.to_numpy().clip(max=500)
        number = np.arange(len(counts)) + rng.choice([0, 1, 1000])
        ids = [
            number,
            rng.choice(10**6, len(counts), replace=False),
            rng.integers(10**11, 10 ** rng.integers(12, 18), len(counts)),
            np.array([f"P{i:05d}" for i in number]),
            np.array(["".join(rng.choice(letters, 6)) for _ in number]),
        ][rng.integers(5)]
        assert cj.count_sightings({"id": ids.repeat(counts)}, "id")["count"].sum() == counts.sum()
