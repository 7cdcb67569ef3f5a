"""No label is cut off or lies on another, whatever the names and the range of the numbers."""

import itertools

import numpy as np
import pandas as pd
import pytest

import capjax as cj

plt = pytest.importorskip("matplotlib.pyplot")

from capjax.report.plots import frequencies, sizes, units  # noqa: E402
from capjax.report.plots.axes import plain_numbers  # noqa: E402

LONG = (
    "Water supply; sewerage, waste management and remediation activities, not elsewhere classified"
)
UNBROKEN = "W" + "ater_supply_sewerage_and_waste_management_" * 4
RANGES = [
    (1880, 2100),
    (1880, 41_000),
    (1880, 3e6),
    (3, 9),
    (12, 4e17),
    (1e6, 1e6 + 3),
    (123_456_789, 123_456_789.4),
    (2e9, 9e9),
    (500, 500),
]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def shown_ticks(axis):
    low, high = sorted(axis.get_view_interval())
    both = [*axis.get_major_ticks(), *axis.get_minor_ticks()]
    located = len(axis.get_majorticklocs()) + len(axis.get_minorticklocs())
    return [t.label1 for t in both[:located] if low <= t.get_loc() <= high and t.label1.get_text()]


def assert_readable(axes):
    figure = np.ravel(axes)[0].figure
    figure.draw_without_rendering()
    page = figure.bbox.padded(1)
    parts = list(figure.texts)
    for ax in figure.axes:
        parts += [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
        for axis in (ax.xaxis, ax.yaxis):
            labels = shown_ticks(axis)
            parts += labels
            for a, b in itertools.combinations(labels, 2):
                assert a.get_text() != b.get_text()
                assert not a.get_window_extent().overlaps(b.get_window_extent()), (a, b)
    parts = [part for part in parts if part.get_text()]
    for part in [*parts, *filter(None, (ax.get_legend() for ax in figure.axes))]:
        assert all(page.contains(*corner) for corner in part.get_window_extent().corners()), part
    for ax in np.ravel(axes):
        assert ax.bbox.width > 0.3 * figure.bbox.width
        assert len(shown_ticks(ax.xaxis)) >= 2 or not len(ax.get_xticks())


def intervals(low, high, names=("a", "b")):
    middle = np.linspace(low, high, len(names) + 2)[1:-1]
    columns = {"n_observed": low, "estimate": middle, "low": low, "high": high}
    return pd.DataFrame({**columns, "weight": 0.5, "ranked": True}, index=list(names))


def of_sizes(low, high, ax=None):
    spread = np.geomspace(low, high * (1 + 1e-12), 50)
    curve = pd.Series(np.linspace(-2, 2, 50) ** 2, spread)
    return {
        "forest": lambda: sizes.forest(intervals(low, high), low, "95% interval", ax),
        "strata": lambda: sizes.strata(intervals(low, high), "95% interval", ax),
        "histogram": lambda: sizes.histogram(spread, low, (low, high), ("Title", "95%"), ax),
        "profile": lambda: sizes.deviance_curve(curve, (low, high), 3.84, 0.95, ax),
    }


@pytest.mark.parametrize("kind", of_sizes(1, 2))
@pytest.mark.parametrize("span", RANGES, ids=str)
def test_any_range_of_sizes(kind, span):
    assert_readable(of_sizes(*span)[kind]())


@pytest.mark.parametrize("span", RANGES, ids=str)
def test_ticks_thin_out_on_small_axes(span):
    ax = plt.subplots(figsize=(3.6, 2.6), layout="constrained")[1]
    assert_readable(of_sizes(*span, ax)["histogram"]())


def test_a_narrow_histogram_fills_its_bins():
    ax = of_sizes(1e8, 1e8 + 400)["histogram"]()
    assert min(bar.get_height() for bar in ax.containers[0]) > 0


@pytest.mark.parametrize("scale", ["linear", "log"])
@pytest.mark.parametrize("span", [*RANGES[:-1], (0.01, 100), (1e-7, 5e-7), (0.1, 0.4)], ids=str)
def test_a_label_is_its_ticks_value(span, scale):
    ax = plt.subplots(subplot_kw={"xscale": scale, "xlim": span})[1]
    plain_numbers(ax.xaxis)
    ax.figure.draw_without_rendering()
    labels = shown_ticks(ax.xaxis)
    texts = [label.get_text().replace("\N{MINUS SIGN}", "-") for label in labels]
    values = [float(text.replace(",", "")) for text in texts]
    assert values == pytest.approx([label.get_position()[0] for label in labels], rel=1e-13)
    assert len(set(values)) > 1
    assert all("," in text for text, v in zip(texts, values, strict=True) if 1000 <= v < 1e9)


@pytest.mark.parametrize("count", [2, 16, 40])
@pytest.mark.parametrize("name", [LONG, UNBROKEN, LONG * 5], ids=["long", "unbroken", "longer"])
def test_long_names_of_rows(name, count):
    half = len(name) // 2  # They differ only where a shortened name has its gap.
    table = intervals(100, 900, [f"{name[:half]}{i}{name[half:]}" for i in range(count)])
    assert_readable(sizes.strata(table.rename_axis(name), "95% interval"))
    assert_readable(sizes.forest(table, 100, "95% log-normal interval"))


def test_a_long_name_is_shown_whole_on_the_users_own_axes():
    ax = sizes.strata(intervals(100, 900, [LONG, "b"]), "95% interval", plt.subplots()[1])
    assert_readable(ax)
    assert " ".join(ax.get_yticklabels()[0].get_text().split()) == LONG


@pytest.mark.parametrize("top", [2, 3, 40, 2000])
@pytest.mark.parametrize("most", [3, 5e8])
def test_any_table_of_counts(top, most):
    counts = np.arange(1, top + 1)
    table = pd.DataFrame(
        {"observed": np.floor(most / counts**3), "fitted": most / counts**4}, counts
    )
    assert_readable(frequencies.marginal(table))
    assert_readable(frequencies.rootogram(table))


def test_a_lone_count_has_its_tick():
    ax = frequencies.marginal(pd.DataFrame({"observed": [9.0], "fitted": [9.0]}, [1]))
    ax.figure.draw_without_rendering()
    assert [label.get_text() for label in shown_ticks(ax.xaxis)] == ["1"]


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_long_labels_of_units(scale):
    index = pd.Index([f"{UNBROKEN}{i}" for i in range(30)])
    values = pd.Series(scale * np.random.default_rng(0).pareto(1, 30), index)
    ones = np.ones(30)
    assert_readable(units.by_row(values, "Leverage"))
    assert_readable(units.dfpopsize(1e6 + values.to_numpy(), values, ones))
    assert_readable(units.dfpopsize_box(values, ones))
    narrow = 1234.5 + 1e-4 * np.arange(30)
    assert_readable(units.against(narrow, values.to_numpy(), ones, ("T", LONG, "y"), 0.0))


def test_long_names_from_the_data():
    people = cj.datasets.register(1000)
    people = people.assign(industry=np.where(people.sex == "male", LONG, "Construction"))
    fit = cj.estimate_popsize("contacts ~ industry", people)
    assert_readable(fit.plot("strata", by=["industry", "region"]))
    assert_readable(fit.plot(level=0.999, interval="normal"))

    lists = [f"{LONG} {letter}" for letter in "AB"]
    table = {lists[0]: [1, 0, 1], lists[1]: [0, 1, 1], "n": [60, 30, 20]}
    assert_readable(cj.estimate_from_lists("~ n_lists", table, lists, weights="n").plot())

    x = np.tile(1e6 + np.arange(10) / 10, 2)
    curves = {UNBROKEN: x, "g": np.repeat([LONG, LONG.upper()[1:]], 10), "y": np.sin(x) + x - 1e6}
    formula = f"y ~ a + b * ({UNBROKEN} - 1e6) + c * (g == '{LONG}')"
    line = cj.nls(formula, curves, start={"a": 0, "b": 1, "c": 0})
    assert_readable(line.plot())
    assert_readable(line.plot("residuals", x=UNBROKEN))


@pytest.mark.parametrize("count", [101, 3000])
def test_many_strata_are_ranked_on_one_page(count):
    sizes_ = np.random.default_rng(0).lognormal(5, 1, count)
    columns = {"n_observed": 0.5, "estimate": 1.0, "low": 0.8, "high": 1.3}
    table = pd.DataFrame({k: v * sizes_ for k, v in columns.items()}).rename("District {}".format)
    table.loc["unbounded"], table.loc["nobody"] = [5, np.inf, 5, np.inf], [0, *[np.nan] * 3]
    ax = sizes.strata(table, "95% interval")
    assert_readable(ax)
    assert ax.figure.get_figheight() < 11
    assert max(len(lines.get_segments()) for lines in ax.collections) == count + 1
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert (names[0], names[-1]) == ("unbounded", table["estimate"].idxmin())
    x, y = next(line for line in ax.lines if line.get_label() == "Estimate").get_data()
    np.testing.assert_array_equal(y, ax.get_yticks())
    np.testing.assert_allclose(x[1:], table.loc[names[1:], "estimate"])
    assert "Not shown: 1 with no estimate" in [t.get_text() for t in ax.get_legend().get_texts()]


@pytest.mark.parametrize("seen", [["a"], []])
def test_a_stratum_with_nobody_seen_says_so(seen):
    table = intervals(100, 900, [*seen, "b"])
    table.loc["b", ["n_observed", "estimate", "low", "high"]] = [0, *[np.nan] * 3]
    ax = sizes.strata(table, "95% interval")
    assert [(t.get_text(), t.get_position()[1]) for t in ax.texts] == [("no estimate", len(seen))]
