"""What `check()`, and the summaries that use it, say of an estimate."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import compilations, fit_table

import capjax as cj
from capjax.inference.result import fit_of
from capjax.popsize.counts.checks import frequencies
from capjax.popsize.counts.checks.frequencies import frequency_test

pytestmark = pytest.mark.filterwarnings("ignore::capjax.BoundaryWarning")
LARGE = [300, 90, 20, 4]
APPREHENSIONS = [1645, 183, 37, 13, 1, 1]


def units(**groups):
    rows = [(y, g) for g, f in groups.items() for y, n in enumerate(f, 1) for _ in range(n)]
    return pd.DataFrame(rows, columns=["y", "group"])


def fit_groups(family="ztpoisson", *, small, **options):
    return cj.estimate_popsize("y ~ group", units(large=LARGE, small=small), family, **options)


def failures(fit):
    return fit.check().table.query("not passed")["detail"].to_dict()


def population(rng, size, alpha=0.0):
    x = rng.normal(size=size)
    factor = rng.gamma(1 / alpha, alpha, size) if alpha else 1
    y = rng.poisson(factor * np.exp(0.4 * x - 0.1))
    return pd.DataFrame({"y": y, "x": x})[y > 0]


def test_a_sound_fit_passes_in_silence_and_compiles_nothing():
    fit = cj.estimate_popsize("contacts ~ sex + age + region", cj.datasets.register())
    with compilations() as names:
        checks = fit.check()
    assert names == []
    assert checks.passed
    assert list(checks.table.index) == ["estimate", "frequencies", "units", "levels", "interval"]
    assert not fit.summary().notes


def test_the_statistic_is_that_of_the_grouped_frequencies():
    fit = fit_table(APPREHENSIONS)
    lam, n = math.exp(fit.params.iloc[0]), sum(APPREHENSIONS)
    expected = n * stats.poisson.pmf([1, 2, 3], lam) / -math.expm1(-lam)
    expected, observed = np.append(expected, n - expected.sum()), np.array([1645, 183, 37, 15])
    terms = 2 * (observed * np.log(observed / expected) - observed + expected)
    test = frequency_test(fit_of(fit))
    assert test.statistic == pytest.approx((terms / (1 + 1 / (6 * expected.clip(min=5)))).sum())
    assert test.df == 3
    (note,) = fit.summary().notes
    assert f"expects {expected[3]:.1f} units seen 4 times or more, and the data have 15" in note
    assert "cj.compare(formula, data)" in note


def test_a_law_that_leaves_nobody_unseen_is_rejected():
    y = np.random.default_rng(0).logseries(0.999, 3000)
    fit = cj.estimate_popsize("y ~ 1", {"y": y})
    assert list(failures(fit)) == ["frequencies"]


@pytest.mark.parametrize(("family", "alpha"), [("ztpoisson", 0), ("ztgeom", 1), ("chao", 0)])
def test_true_models_seldom_fail(family, alpha):
    rng = np.random.default_rng(1)
    fits = (cj.estimate_popsize("y ~ x", population(rng, 1000, alpha), family) for _ in range(40))
    assert sum(not fit.check().passed for fit in fits) <= 1


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_count": 4},
        {"censored_at": 4},
        {"weights": "w", "weight_type": "prior"},
        {"family": "zotpoisson"},
    ],
)
def test_unmeasured_differences_fail_under_every_design(options):
    rng = np.random.default_rng(2)
    for alpha, passes in ((0, True), (1, False)):
        data = population(rng, 8000, alpha)
        data["w"] = 50 * rng.exponential(size=len(data))
        fit = cj.estimate_popsize("y ~ x", data, **options)
        assert fit.check().table.loc["frequencies", "passed"] == passes


def test_long_data_are_tested_on_some_of_their_patterns(monkeypatch):
    monkeypatch.setattr(frequencies, "_MOST_PROBABILITIES", 32 * 1000)
    rng = np.random.default_rng(3)
    sound, mixed = (population(rng, 8000, alpha).sort_values("y") for alpha in (0, 1))
    assert frequency_test(fit_of(cj.estimate_popsize("y ~ x", sound))).passed
    test = frequency_test(fit_of(cj.estimate_popsize("y ~ x", mixed)))
    assert not test.passed
    first, observed = re.search(r"seen (\d+) times or more.* have (\d+)", test.misfit).groups()
    assert int(observed) == pytest.approx((mixed["y"] >= int(first)).sum(), abs=10)


@pytest.mark.parametrize("family", ["ztpoisson", "ztgeom", "chao", "zelterman"])
def test_one_recapture_is_named_with_its_level(family):
    fit = fit_groups(family, small=[63, 1])
    found = failures(fit)
    assert "(seen twice, in row 477): without it N is infinite in level 'small'" in found["units"]
    assert "in level 'small' of group, with 13% of the observed" in found["levels"]
    remedy = 'popsize.interval("profile")' if family.startswith("zt") else "bootstrap()"
    assert remedy in found["interval"]
    assert fit.summary().notes == list(found.values())


def test_the_effect_of_a_unit_is_that_of_a_refit():
    without = fit_groups(small=[63, 1]).popsize.estimate
    assert f"without it N is {without:,.2f}" in failures(fit_groups(small=[63, 2]))["units"]


def test_a_unit_far_out_on_a_covariate_is_found():
    data = pd.concat(
        [
            population(np.random.default_rng(4), 1000),
            pd.DataFrame({"y": [1], "x": [-22.0]}, index=["far"]),
        ]
    )
    found = failures(cj.estimate_popsize("y ~ x", data))
    assert "(seen once, in row far)" in found["units"]
    assert "1 row: " in found["levels"]


@pytest.mark.parametrize("recaptures", [1, 2, 3, 5, 12])
def test_the_interval_fails_where_the_profile_is_much_longer(recaptures):
    fit = fit_table([200, recaptures])
    ratio = fit.popsize.interval("profile")[1] / fit.popsize.interval()[1]
    assert ("interval" in failures(fit)) == (ratio > 2)


def test_a_finite_estimate_on_a_ridge_has_no_upper_limit():
    fit = fit_table([120, 30, 12, 5, 2, 1], "ztnegbin")
    assert fit.converged
    assert fit.popsize.interval("profile")[1] == math.inf
    assert "too short" in failures(fit)["interval"]


@pytest.mark.parametrize(
    ("table", "family"),
    [
        ([0, 0, 5], "chao"),
        ([500, 20, 8, 2], "zotgeom"),
        ([50, 20, 8, 2], "oichao"),
        ([0, 1], "ztpoisson"),
    ],
)
@pytest.mark.filterwarnings("ignore:No unit has a count")
def test_a_table_has_no_thin_level(table, family):
    assert "levels" not in failures(fit_table(table, family))


def test_an_infinite_estimate_fails_without_a_second_note():
    fit = fit_groups(small=[64])
    assert failures(fit) == {"estimate": fit.message}
    assert fit.summary().notes == [fit.message]


def test_an_unfinished_fit_is_checked_no_further():
    with pytest.warns(cj.ConvergenceWarning):
        fit = fit_table(APPREHENSIONS, control=cj.Control(max_iter=1))
    assert fit.check().table["passed"].to_dict() == {"estimate": False}


def test_a_limit_that_is_the_penaltys_alone():
    fit = fit_groups(small=[64], penalty="jeffreys")
    assert math.isinf(fit.popsize.interval()[1])
    assert "come from the penalty alone" in failures(fit)["interval"]
    assert (
        "the penalty holds down"
        in failures(fit_groups(small=[63, 1], penalty="jeffreys"))["interval"]
    )
    assert fit_groups(small=[63, 20, 4], penalty="jeffreys").check().passed


def test_a_comparison_says_when_no_candidate_fits():
    table = {"y": range(1, 7), "f": [500, 40, 90, 80, 40, 10]}
    comparison = cj.compare("y ~ 1", table, ["ztpoisson", "ztgeom"], weights="f")
    for result in (comparison, comparison.bootstrap(8, seed=1)):
        assert any(note.startswith("No candidate fits") for note in result.summary().notes)
    table["f"] = [300, 122, 38, 12, 4, 1]
    comparison = cj.compare("y ~ 1", table, ["ztpoisson", "ztgeom"], weights="f")
    assert not any("No candidate" in note for note in comparison.summary().notes)


def test_a_comparison_repeats_what_its_winner_rests_on():
    data = units(large=LARGE, small=[63, 1])
    notes = cj.compare("y ~ group", data, ["ztpoisson", "ztgeom"]).summary().notes
    assert any(note.startswith("ztpoisson: N rests on one unit") for note in notes)
