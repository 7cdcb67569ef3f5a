import math
import pickle

import numpy as np
import pandas as pd
import pytest
from support import compilations

import capjax as cj
from capjax.inference.result import fit_of
from capjax.popsize.counts.schemes import patterns_of, resampler
from capjax.popsize.counts.selection.estimator import ChoiceEstimator
from capjax.popsize.criteria import averaged, winner
from capjax.resampling.refits import Refitter, Replicates
from capjax.resampling.runs.run import Run

PAIR = ["ztpoisson", "ztgeom"]
DEFAULT = [*PAIR, "ztnegbin"]
CLOSE = {"y": [1, 2, 3, 4, 5], "f": [300, 122, 38, 12, 4]}
"""Neither of the pair is clearly better."""
quiet = pytest.mark.filterwarnings("ignore::capjax.errors.BoundaryWarning")


def compare(families=PAIR, table=CLOSE, **options):
    return cj.compare("y ~ 1", table, families, weights="f", **options)


@pytest.fixture(scope="module")
def close():
    return compare()


@pytest.fixture(scope="module")
def boot(close):
    return close.bootstrap(256, seed=1)


@pytest.fixture(scope="module")
def people():
    return cj.datasets.register(600)


def test_table_agrees_with_the_closed_form_of_the_geometric(close):
    y, f = np.array(CLOSE["y"]), np.array(CLOSE["f"])
    lam = f @ y / f.sum() - 1
    llf = f @ ((y - 1) * np.log(lam) - y * np.log1p(lam))
    row = close.table.loc["ztgeom"]
    assert row[["llf", "aic", "bic", "estimate"]].tolist() == pytest.approx(
        [llf, 2 - 2 * llf, math.log(f.sum()) - 2 * llf, f.sum() * (1 + 1 / lam)]
    )
    assert (row["low"], row["high"]) == close.fits["ztgeom"].popsize.interval()


def test_ranking_weights_and_average(close):
    table = close.table
    support = np.exp(-(table["aic"] - table["aic"].min()) / 2)
    assert table["aic"].is_monotonic_increasing
    assert close.best is close.fits[table.index[0]]
    assert table["weight"].tolist() == pytest.approx((support / support.sum()).tolist())
    assert close.average == pytest.approx(table["weight"] @ table["estimate"])


def test_other_windows_are_shown_but_not_ranked():
    both = compare(["chao", *PAIR])
    assert both.table.loc["chao", "aic"] < both.best.aic
    assert both.ranked == PAIR
    assert both.table.loc["chao", ["delta", "weight"]].isna().all()
    assert both.table.loc["chao", "estimate"] == pytest.approx(476 + 300**2 / (2 * 122))
    assert "Not ranked" in both.summary().as_text()
    assert "cannot be compared" in both.summary().as_html()
    assert list(both.bootstrap(8, seed=1).wins.index) == PAIR


def test_bic_prefers_the_smaller_model_where_aic_does_not():
    data = {"y": [1, 2, 3] * 2, "g": list("aaabbb"), "f": [300, 100, 25, 300, 130, 40]}
    models = {"small": "ztpoisson", "large": {"formula": "y ~ g"}}
    assert compare(models, data).best_name == "large"
    assert compare(models, data, criterion="BIC").best_name == "small"


@quiet
def test_shared_options_reach_only_candidates_with_that_parameter(people):
    both = cj.compare(
        "contacts ~ 1", people, ["ztpoisson", "ztnegbin"], formulas={"alpha": "~ sex"}
    )
    assert both.table["n_free"].to_dict() == {"ztpoisson": 1, "ztnegbin": 3}


def test_candidates_use_the_same_rows(people):
    gappy = people.assign(age=people["age"].mask(people.index < 5))
    with pytest.warns(cj.DataWarning) as caught:
        both = cj.compare("contacts ~ 1", gappy, ["ztpoisson", {"formula": "contacts ~ age"}])
    assert ["missing in age (5)" in str(one.message) for one in caught] == [True]
    assert list(both.fits) == ["ztpoisson", "ztpoisson: contacts ~ age"]
    assert {(fit.nobs, fit.n_missing) for fit in both.fits.values()} == {(len(people), 5)}


def test_a_failed_candidate_is_not_ranked():
    stopped = {"family": "ztpoisson", "control": cj.Control(max_iter=1)}
    with pytest.warns(cj.ConvergenceWarning, match="ztpoisson is not ranked"):
        assert compare([stopped, "ztgeom"]).ranked == ["ztgeom"]
    with pytest.raises(cj.InputError, match="No candidate gives an estimate"):
        compare([stopped])


def test_a_tie_goes_to_the_first():
    both = compare({"a": "ztgeom", "b": "ztgeom"})
    assert both.best_name == "a"
    assert "cannot tell a, b apart" in str(both.summary())
    assert winner(np.array([[5.0 + 1e-7, 5.0], [6.0, 5.0]])).tolist() == [0, 1]


def test_an_infinite_size_spoils_the_average_only_if_it_has_weight():
    sizes = np.array([10.0, np.inf])
    assert averaged(np.array([[0.0, 8.0], [0.0, 500.0]]), sizes).tolist() == [np.inf, 10.0]


def test_each_replicate_is_a_comparison_of_its_own_resample(close, boot):
    tally = resampler(
        fit_of(close.best), patterns_of(fit_of(close.best)), "semiparametric", 1
    ).tally(0, 12)
    again = [compare(table={"y": tally.y, "f": counts}) for counts in tally.counts]
    assert {one.best_name for one in again} == set(PAIR)
    assert boot.winners[:12].tolist() == [one.best_name for one in again]
    assert boot.replicates[:12] == pytest.approx([one.best.popsize.estimate for one in again])
    mean = close.bootstrap(12, seed=1, average=True)
    assert mean.replicates == pytest.approx([one.average for one in again], rel=1e-5)
    assert mean.estimate == close.average


def test_bootstrap_reports_the_wins(boot):
    assert isinstance(boot, cj.PopsizeBootstrap)
    assert boot.wins.to_dict() == {name: (boot.winners == name).sum() for name in PAIR}
    assert boot.wins.sum() == 256
    assert "choosing by AIC in each replicate" in str(boot.summary())
    assert pickle.loads(pickle.dumps(boot)).interval() == boot.interval()


def test_replicates_depend_only_on_the_seed_and_compile_once(close, boot):
    with compilations() as names:
        shorter = compare().bootstrap(100, seed=1)
    assert names == []
    assert shorter.replicates == pytest.approx(boot.replicates[:100], rel=1e-12)


@pytest.mark.parametrize("options", [{}, {"kind": "parametric", "average": True}])
def test_strata_of_candidates_with_different_formulas_sum_to_the_whole(people, options):
    models = [{"formula": "contacts ~ region"}, {"formula": "contacts ~ region + I(age % 2)"}]
    boot = cj.compare("contacts ~ 1", people, models).bootstrap(64, seed=2, **options)
    whole = boot.strata({"all": "age > 0"}).loc["all"]
    assert boot.wins.min() > 0
    assert whole[["estimate", "se", "low", "high"]].tolist() == pytest.approx(
        [boot.estimate, boot.se, *boot.interval()]
    )
    assert boot.strata("sex")["estimate"].sum() == pytest.approx(boot.estimate)


def test_an_infinite_winner_gives_a_finite_lower_limit():
    table = cj.datasets.frequency_table("insurance").rename(columns={"units": "f"})
    with pytest.warns(cj.BoundaryWarning, match="The best candidate is ztnegbin"):
        both = compare(["ztgeom", "ztnegbin"], table)
    with pytest.warns(cj.BoundaryWarning, match=r"from ztnegbin \(100%, mainly by alpha"):
        boot = both.bootstrap(256, seed=1)
    assert 1621 < boot.interval()[0] < 9461 < boot.interval()[1] == math.inf
    assert boot.n_failed == 0
    source = resampler(fit_of(both.best), patterns_of(fit_of(both.best)), "semiparametric", 1)
    seen = source.tally(0, 2000).counts.sum(axis=1)
    assert (seen.mean(), seen.var()) == pytest.approx((1621, 1621), rel=0.1)


BROAD = [*DEFAULT, "oiztpoisson", "oiztgeom", "ztcom_poisson", "ztpoisson_lognormal"]
BROAD += ["ztpoisson_mixture40", "ztpoisson_mixture"]


def test_the_broad_set_by_its_name():
    broad = compare("broad")
    assert list(broad.fits) == BROAD
    assert any("hid after one capture" in note for note in broad.summary().notes)
    assert list(compare(["chao", "Broad", "zt-geom"]).fits) == [
        "chao",
        BROAD[0],
        *BROAD[2:],
        "ztgeom",
    ]
    with pytest.raises(cj.InputError, match=r"set of families.*cj.compare\(formula, data\)"):
        cj.estimate_popsize("y ~ 1", CLOSE, "broad")


@pytest.mark.parametrize("f", [[40, 6], [9, 1], [300, 20], [5, 7]])
@quiet
def test_every_broad_candidate_finishes_on_a_table_of_two_counts(f):
    broad = compare("broad", {"y": [1, 2], "f": f})
    assert broad.ranked == BROAD
    assert broad.fits["ztcom_poisson"].popsize.estimate == pytest.approx(sum(f))


@pytest.mark.filterwarnings("ignore::capjax.BoundaryWarning")
@pytest.mark.parametrize(
    "f", [[300, 122, 38, 12, 4], [300, 150, 50, 12, 3, 0, 0, 1], [90, 60, 25, 14, 9, 6, 3, 1]]
)
def test_a_mixture_gives_up_only_where_it_cannot_win(f):
    comparison = compare([*PAIR, "ztpoisson_mixture"], {"y": range(1, len(f) + 1), "f": f})
    selection = ChoiceEstimator({name: fit_of(fit) for name, fit in comparison.fits.items()}, "aic")
    source = selection.samples("semiparametric", 1)
    quick, quick_scores = selection.refits(source, Run.of(96, 1), to_the_end=())
    whole, scores = selection.refits(source, Run.of(96, 1), to_the_end=selection.fits)
    chosen = winner(scores)
    assert np.isnan(quick["ztpoisson_mixture"].statistic).any()
    assert winner(quick_scores).tolist() == chosen.tolist()
    sizes = np.column_stack([whole[name].statistic for name in selection.fits])
    boot = comparison.bootstrap(96, seed=1)
    assert boot.replicates == pytest.approx(sizes[np.arange(96), chosen], rel=1e-6)
    assert boot.candidates.to_numpy() == pytest.approx(sizes, rel=1e-6, nan_ok=True)


def test_a_candidate_that_fails_in_replicates_cannot_win_them(close, monkeypatch):
    def refit(self, batch, low):
        is_poisson = self._problem.family.name == "ztpoisson"
        sizes = np.array([1, np.nan, np.nan] if is_poisson else [2, 2, np.nan])
        values, none = np.full(3, -1.0 if is_poisson else -9.0), np.zeros((3, 1))
        return Replicates(none, values, np.zeros(3, dtype=int), sizes, none, none > 0)

    monkeypatch.setattr(Refitter, "refit", refit)
    with pytest.warns(cj.ConvergenceWarning) as caught:
        boot = close.bootstrap(3, seed=0)
    np.testing.assert_array_equal(boot.replicates, [1, 2, np.nan])
    assert boot.wins.tolist() == [1, 1]
    assert "ztpoisson in 50.0%" in str(caught[0].message)


@quiet
def test_forest_plot_marks_what_is_infinite_or_unranked():
    plt = pytest.importorskip("matplotlib.pyplot")
    both = compare(["ztgeom", "ztnegbin", "chao"], {"y": [1, 2, 3, 9], "f": [100, 9, 3, 2]})
    ax = both.plot()
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels[0].endswith("N infinite")
    assert labels[2] == "chao\nnot ranked"
    points = [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "o"]
    assert points == both.table["estimate"].tolist()[1:]
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("families", "options", "message"),
    [
        ("ztgeom", {}, "must be a list"),
        ([], {}, "is empty"),
        (["ztgeom", "ztgeom"], {}, "Two candidates are called 'ztgeom'"),
        ([{"famly": "ztgeom"}], {}, "Did you mean 'family'"),
        ([{"subset": "y > 1"}], {}, "same data"),
        (PAIR, {"family": "ztgeom"}, "Did you mean 'families'"),
        (PAIR, {"formulas": {"omega": "~ 1"}}, "no parameter of any candidate"),
        (PAIR, {"criterion": "dic"}, "Unknown criterion"),
        (["ztgeom", {"formula": "I(y + 1) ~ 1"}], {}, "same counts"),
        ([{"formula": "y ~ absent"}], {}, "Cannot fit the candidate ztpoisson"),
    ],
)
def test_bad_input(families, options, message):
    with pytest.raises(cj.InputError, match=message):
        compare(families, pd.DataFrame(CLOSE), **options)
