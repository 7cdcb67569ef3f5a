"""Ratio regression."""

import math
import pickle

import numpy as np
import pytest

import capjax as cj

TABLE = [6340, 2520, 1149, 709, 380, 249, 173, 135]


def ratio(frequencies=TABLE, formula="y ~ 1", **options):
    table = {"y": range(1, len(frequencies) + 1), "f": frequencies}
    return cj.ratio_regression(formula, table, weights="f", **options)


@pytest.mark.parametrize("estimator", ["SM", "HT"])
@pytest.mark.parametrize("extra_ones", [0, 5e8])
def test_exact_poisson_frequencies_give_the_true_unseen(estimator, extra_ones):
    frequencies = [round(1e9 * 2**y / math.factorial(y)) for y in range(1, 8)]
    frequencies[0] += extra_ones
    fit = ratio(frequencies, estimator=estimator, criterion="bic")
    assert fit.model == ("M1" if extra_ones else "M0")
    assert fit.popsize.estimate - fit.popsize.n_observed == pytest.approx(1e9, rel=1e-6)
    np.testing.assert_allclose(fit.marginal_frequencies()["fitted"], [1e9, *frequencies], rtol=1e-6)


def test_coefficients_and_errors_are_those_of_weighted_least_squares():
    fit, f = ratio(model="M0"), np.array(TABLE, dtype=float)
    weight = 1 / (1 / f[1:] + 1 / f[:-1])
    params, cov = np.polyfit(
        np.log(np.arange(2, 9)), np.log(f[1:] / f[:-1]), 1, w=weight**0.5, cov=True
    )
    np.testing.assert_allclose(fit.params, params[::-1])
    np.testing.assert_allclose(fit.bse, np.sqrt(np.diag(cov))[::-1])
    assert [fit.aic, fit.bic] == pytest.approx(fit.models.loc["M0", ["aic", "bic"]].tolist())


def test_weights_equal_repeated_rows_and_results_pickle():
    rows = cj.ratio_regression("y ~ 1", {"y": np.repeat(np.arange(1, 9), TABLE)})
    again = pickle.loads(pickle.dumps(ratio()))
    assert str(rows.summary()) == str(again.summary())
    assert rows.glance().equals(again.glance())
    assert f"{rows.popsize.estimate:,.2f}" in repr(rows)


@pytest.mark.parametrize(("model", "estimator"), [("M0", "SM"), ("M1", "HT")])
def test_the_bootstrap_of_one_model_matches_the_delta_method(model, estimator):
    fit = ratio(model=model, estimator=estimator)
    boot = fit.bootstrap(4000, seed=1)
    assert boot.se == pytest.approx(fit.popsize.se, rel=0.06)
    assert boot.interval() == pytest.approx(fit.popsize.interval(), rel=0.02)
    np.testing.assert_allclose(fit.bootstrap(50, seed=1).replicates, boot.replicates[:50])


def test_auto_chooses_again_in_each_replicate():
    fit = ratio()
    assert fit.model == "M0"
    assert fit.bootstrap(seed=1).se > 1.5 * ratio(model="M0").bootstrap(seed=1).se


def test_tables_that_identify_nothing_are_counted_as_failed():
    with pytest.warns(cj.ConvergenceWarning, match="could not be fitted"):
        boot = ratio([30, 8, 1, 1], model="M0").bootstrap(2000, seed=1)
    assert boot.n_failed / 2000 == pytest.approx(math.exp(-1), abs=0.04)  # No unit seen thrice.


@pytest.mark.parametrize(
    ("frequencies", "options", "message"),
    [
        ([50, 20, 5], {}, "fits them exactly"),
        ([50, 20, 15, 16, 24], {"estimator": "HT"}, "ratios exceed one"),
    ],
)
def test_doubts_are_warned_of_and_kept(frequencies, options, message):
    with pytest.warns(cj.DataWarning, match=message):
        fit = ratio(frequencies, **options)
    assert message in " ".join(fit.summary().notes)


@pytest.mark.parametrize(
    ("frequencies", "options", "message"),
    [
        ([50, 0, 20, 9, 5, 2], {}, "seen twice, and there are none"),
        (TABLE, {"formula": "y ~ f"}, "takes no covariates"),
        (TABLE, {"formula": "I(y - 1) ~ 1"}, "is zero in 1 row"),
        (TABLE, {"ratio_formula": "~ log(k)"}, "defined for every k from 0"),
        (TABLE, {"ratio_formula": "r ~ k"}, "takes no response"),
        (TABLE, {"ratio_formula": "~ 0"}, "has no terms"),
        (TABLE, {"model": "M2"}, "Unknown model"),
        ([5.5, 2], {}, "fractional"),
        ([50], {}, "largest count from 2"),
        ([50, 20], {}, "1 usable ratios do not identify"),
        ([50, 0, 5], {}, "0 usable ratios do not identify"),
        ([0, 20, 9, 5, 2], {"model": "M1"}, "needs the counts 1 and 2"),
    ],
)
def test_bad_input(frequencies, options, message):
    with pytest.raises(cj.InputError, match=message):
        ratio(frequencies, **options)


@pytest.mark.parametrize("estimator", ["SM", "HT"])
@pytest.mark.parametrize("model", ["M0", "M1"])
def test_the_standard_error_is_that_of_differences(model, estimator):
    table = 1e6 * np.array([*TABLE, 0, 40, 0, 0, 12, 5])

    def size(frequencies):
        return ratio(frequencies, model=model, estimator=estimator).popsize

    steps = np.diag(table)[table > 0] // 100_000
    slopes = [(size(table + s).estimate - size(table - s).estimate) / 2 / s.sum() for s in steps]
    variance = table[table > 0] @ np.square(slopes) - size(table).estimate
    assert size(table).se == pytest.approx(math.sqrt(variance), rel=1e-6)
