"""Every plot draws the right numbers on the axes that it is given, under readable labels."""

import sys

import numpy as np
import pandas as pd
import pytest
from support import fit_table

import capjax as cj

plt = pytest.importorskip("matplotlib.pyplot")

PER_UNIT = ["qq", "residuals", "scale_location", "leverage", "cooks"]
KINDS = ["marginal", "rootogram", *PER_UNIT, "dfpopsize", "dfpopsize_box", "strata", "profile"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return cj.estimate_popsize("contacts ~ sex + region", cj.datasets.register(1000))


@pytest.fixture(scope="module")
def sparse():
    levels = ["$1_^$"] * 2 + ["_b"] * 3
    return pd.DataFrame({"y": [1, 2, 1, 2, 3], "g": levels, "n": [20, 1, 100, 50, 20]})


def texts(ax):
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_texts() if ax.get_legend() else []
    return "\n".join(text.get_text() for text in [*legend, *ax.texts, *ax.get_yticklabels()])


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_draws_on_the_given_axes(fit, kind):
    _, ax = plt.subplots()
    assert fit.plot(kind, ax=ax) is ax
    assert ax.has_data()
    assert ax.get_ylabel() or ax.get_xlabel()
    assert len(plt.get_fignums()) == 1


def test_the_overview_is_one_page(fit):
    axes = fit.plot()
    assert len({ax.get_title() for ax in axes.flat}) == 6
    assert f"{fit.popsize.estimate:,.0f}" in axes[0, 0].figure.get_suptitle()


def test_plots_show_the_fits_numbers(fit):
    table = fit.marginal_frequencies()[1:]
    np.testing.assert_allclose(line(fit.plot("marginal"), "Fitted").get_ydata(), table["fitted"])
    ends = [bar.get_y() for bar in fit.plot("rootogram").containers[0]]
    gaps = np.sqrt(table["fitted"]) - np.sqrt(table["observed"])
    np.testing.assert_allclose(ends, gaps[table["observed"] > 0])
    drawn = line(fit.plot("strata", by="region"), "Estimate").get_xdata()
    np.testing.assert_allclose(drawn, fit.strata("region")["estimate"])
    assert f"row {fit.influence().cooks_distance.idxmax()}" in texts(fit.plot("cooks"))


def test_weights_are_drawn_as_repeated_rows():
    fits = (
        fit_table([50, 20, 5]),
        cj.estimate_popsize("y ~ 1", {"y": [1] * 50 + [2] * 20 + [3] * 5}),
    )
    np.testing.assert_allclose(*(fit.plot("qq").lines[-1].get_xydata() for fit in fits))
    np.testing.assert_allclose(*(fit.plot("residuals").collections[0].get_sizes() for fit in fits))
    np.testing.assert_allclose(*(fit.plot("dfpopsize_box").lines[0].get_ydata() for fit in fits))


def test_infinities_are_named_and_labels_are_literal(sparse):
    fit = cj.estimate_popsize("y ~ g", sparse, weights="n")
    with pytest.warns(cj.BoundaryWarning):
        found = fit.influence()
    for kind in ("dfpopsize", "dfpopsize_box"):
        assert "N is infinite without row 1" in texts(fit.plot(kind, influence=found))
    with pytest.warns(cj.BoundaryWarning):
        boot = fit.bootstrap(200, kind="nonparametric", seed=1)
    assert f"{boot.n_infinite} infinite" in texts(boot.plot())
    with pytest.raises(cj.InputError, match="belongs to plot"):
        boot.plot(by="g")
    shown = texts(boot.plot("strata", by="g"))
    assert "No upper limit" in shown
    assert r"\$1_^\$" in shown


def test_a_fit_at_a_boundary_can_be_drawn(sparse):
    with pytest.warns(cj.BoundaryWarning):
        fit = cj.estimate_popsize("y ~ g", sparse.drop(1), weights="n")
    assert "N is infinite" in fit.plot()[0, 0].figure.get_suptitle()
    assert "No upper limit" in texts(fit.plot("strata"))
    with pytest.raises(cj.InputError, match="no finite N"):
        fit.plot("dfpopsize")


def test_a_box_needs_a_finite_change():
    fit = cj.estimate_popsize("y ~ 1", {"y": [3]})
    with pytest.warns(cj.ConvergenceWarning), pytest.raises(cj.InputError, match="no box"):
        fit.plot("dfpopsize_box")


def test_ratio_regression_plots():
    fit = cj.ratio_regression("y ~ 1", cj.datasets.frequency_table("golf_tees"), weights="units")
    assert f"{fit.model}: " in texts(fit.plot())
    assert fit.plot("marginal").has_data()
    assert f"Estimate: {fit.popsize.estimate:,.0f}" in texts(fit.bootstrap(100, seed=1).plot())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.plot("rotogram"), "Did you mean 'rootogram'"),
        (lambda fit: fit.plot("bootHist"), r"fit.bootstrap\(\).plot\(\)"),
        (lambda fit: fit.plot("qq", by="sex"), "no option 'by'. It takes residuals, seed"),
        (lambda fit: fit.plot("qq", ax=plt.figure()), "not Figure"),
        (lambda fit: fit.plot(ax=plt.gca()), "needs six axes"),
        (lambda fit: fit.plot("leverage", parameter="pi"), "Unknown parameter"),
        (lambda fit: fit.plot("dfpopsize", influence=3), "must be what this fit's"),
    ],
)
def test_bad_input(fit, call, message):
    with pytest.raises(cj.InputError, match=message):
        call(fit)


def test_without_matplotlib_the_message_names_the_extra(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"capjax\[plot\]"):
        fit.plot("qq")
