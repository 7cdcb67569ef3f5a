"""Likely slips get a warning with the remedy, and clean data get none."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from support import load

import capjax as cj

PEOPLE = cj.datasets.register(1500).reset_index(drop=True)
MEN, WOMEN = np.array([1300, 150, 30, 12]), np.array([345, 33, 7, 1])


def heard(*args, fit=cj.estimate_popsize, **options):
    """What is said of the data. A slip may also push a fit to a boundary."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit(*args, **options)
    return result, " ".join(str(w.message) for w in caught if w.category is cj.DataWarning)


def by_sex(**levels):
    rows = [(sex, y, n) for sex, units in levels.items() for y, n in enumerate(units, 1)]
    return pd.DataFrame(rows, columns=["sex", "y", "units"])


@pytest.mark.parametrize("terms", ["sex", "1"])
@pytest.mark.parametrize(
    ("label", "extra"),
    [("Total", 0), ("TOTAL", 300), ("Both sexes", 9), ("Razem", 0), ("T", 0), (0, 0), (None, 0)],
)
def test_a_total_level_is_named_with_a_subset_that_works(terms, label, extra):
    table = by_sex(men=MEN, women=WOMEN, total=MEN + WOMEN + [extra, 0, 0, 0])
    names = (1, 2, 0) if label == 0 else ("men", "women", label)
    table["sex"] = np.repeat(np.array(names), 4)
    fit, said = heard(f"y ~ {terms}", table, weights="units")
    right = cj.estimate_popsize(f"y ~ {terms}", table[:8], weights="units").popsize.estimate
    if label is not None or terms == "1":  # Otherwise its rows are incomplete, and are dropped.
        assert "counts those units twice" in said
        assert "twice" in str(fit.summary())
        subset = said.partition('subset="')[2].rpartition('"')[0]
        fit = cj.estimate_popsize(f"y ~ {terms}", table, weights="units", subset=subset)
    assert fit.popsize.estimate == pytest.approx(right)


def test_a_total_is_found_among_units_and_in_a_crossed_table():
    twice = pd.concat([PEOPLE, PEOPLE.assign(region="any")])
    assert "Level 'any' of 'region'" in heard("contacts ~ region", twice)[1]
    table = twice.groupby(["sex", "region", "contacts"]).size().reset_index(name="n")
    assert "Level 'any' of 'region'" in heard("contacts ~ sex", table, weights="n")[1]


def test_a_total_beside_one_level():
    assert "twice" in heard("y ~ sex", by_sex(men=MEN, Total=MEN + WOMEN), weights="units")[1]


def test_a_level_that_is_only_named_like_a_total_is_not_one():
    table = by_sex(police=MEN // 3, hospital=WOMEN, both=MEN, total_loss=WOMEN)
    assert not heard("y ~ sex", table, weights="units")[1]


@pytest.mark.parametrize("wild", [[9999], [99], [250], [999] * 40, [98, 99, 99], [2024]])
@pytest.mark.parametrize("family", ["ztpoisson", "ztgeom"])
def test_wild_counts(wild, family):
    counts = np.append(PEOPLE.contacts, wild)
    said = heard("y ~ 1", {"y": counts}, family)[1]
    assert f"far above all others in {len(wild)} row" in said
    assert f"max_count={PEOPLE.contacts.max()}" in said
    table = pd.Series(counts, name="y").value_counts().reset_index()
    assert "far above" in heard("y ~ 1", table, family, weights="count")[1]


def test_a_wild_count_outside_the_fit_does_no_harm():
    assert not heard("y ~ 1", {"y": np.append(PEOPLE.contacts, 9999)}, "chao")[1]


@pytest.mark.parametrize("codes", [[999], [-99], [-9], [99] * 5, [-1] * 5, [998, 999], [9999.9]])
@pytest.mark.parametrize("fit", [cj.estimate_popsize, cj.glm])
def test_a_code_for_unknown_in_a_covariate(codes, fit):
    data = PEOPLE.assign(age=np.append(codes, PEOPLE.age[len(codes) :].clip(20, 70)))
    said = heard("contacts ~ age", data, fit=fit)[1]
    assert f"{codes[0]:g}" in said
    assert f"in {len(codes)} row" in said
    assert "other values run from 20 to 70" in said


def test_a_nine_among_ones_and_twos_unless_it_is_a_level():
    data = PEOPLE.assign(sex=np.resize([1, 2, 2, 1, 9], len(PEOPLE)))
    assert "Column 'sex' has 9" in heard("contacts ~ sex", data)[1]
    assert not heard("contacts ~ factor(sex)", data)[1]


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
        ("1", tabulated().assign(share=lambda d: d.n / d.n.sum()), "n"),
        ("1", tabulated("sex", "region", name="Anzahl"), "Anzahl"),
        ("sex", tabulated("sex", name="x").assign(id=lambda d: d.index), "x"),
        ("age", tabulated("age", "sex", name="k"), "k"),
        ("sex", tabulated("age", "sex", name="k"), "k"),
    ],
)
def test_a_frequency_table_without_its_weights(terms, table, column):
    assert f"pass weights={column!r}" in heard(f"contacts ~ {terms}", table)[1]
    assert not heard(f"contacts ~ {terms}", table, weights=column)[1]


def test_ratio_regression_is_checked_alike():
    said = heard("contacts ~ 1", tabulated(), fit=cj.ratio_regression)[1]
    assert "pass weights='n'" in said


def test_a_frequency_table_with_its_columns_swapped():
    assert "may be swapped" in heard("n ~ 1", tabulated()[:4], weights="contacts")[1]
    for table in (tabulated(), tabulated("sex")):
        assert "frequency table of 'contacts'" in heard("n ~ 1", table)[1]
    assert not heard("n ~ 1", tabulated().rename(columns={"contacts": "rank"}))[1]


def test_frequencies_that_a_dot_takes_in_and_weights_that_number_the_rows():
    assert "pass weights='n'" in heard("contacts ~ .", tabulated("sex"))[1]
    assert "like row numbers" in heard("contacts ~ 1", PEOPLE, weights=PEOPLE.index + 1)[1]


def at_risk(times, lowest=1):
    counts = np.random.default_rng(0).poisson(0.8 * times / times.mean())
    return pd.DataFrame({"y": counts, "t": times})[counts >= lowest]


@pytest.mark.parametrize(("fit", "lowest"), [(cj.estimate_popsize, 1), (cj.glm, 0)])
@pytest.mark.parametrize("longest", [3, 12, 365, 7.77])
def test_an_offset_that_was_not_logged(fit, lowest, longest):
    times = np.random.default_rng(1).uniform(0.1, longest, 2000)
    data = at_risk(times if longest % 1 else np.ceil(times), lowest)
    assert "pass it as exposure='t'" in heard("y ~ 1", data, fit=fit, offset="t")[1]
    assert "pass it as exposure=" in heard("y ~ 1", data, fit=fit, offset=data.t.to_numpy())[1]
    for right in ({"exposure": "t"}, {"offset": "log(t)"}, {"offset": np.log(30 * data.t)}):
        assert not heard("y ~ 1", data, fit=fit, **right)[1]


def test_a_fit_that_was_cut_short_does_not_blame_its_offset():
    data = at_risk(np.exp(np.linspace(0.1, 3, 500))).assign(t=lambda d: np.log(d.t))
    assert not heard("y ~ 1", data, offset="t", control=cj.Control(max_iter=0))[1]


def test_other_slips_of_time_at_risk():
    data = at_risk(np.arange(2.0, 366))
    assert "added twice" in heard("y ~ 1", data, exposure="t", offset="log(t)")[1]
    assert "its log fits better" in heard("y ~ 1", data, offset="t %/% 30")[1]
    assert "its log was taken again" in heard("y ~ 1", data, exposure=np.log(data.t))[1]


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


def from_file(formula, data, **options):
    return cj.estimate_popsize(
        formula, cj.read_table(io.StringIO(data.to_csv(index=False))), **options
    )


def test_clean_data_seldom_raise_an_alarm():
    rng = np.random.default_rng(7)
    said = []
    for i in range(1000):
        formula, data, options = clean(rng)
        fit = from_file if i % 5 == 0 else cj.estimate_popsize
        said.append(heard(formula, data, fit=fit, **options)[1])
    alarms = [text for text in said if text]
    assert len(alarms) < 10, alarms
