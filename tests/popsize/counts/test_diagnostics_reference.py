"""Diagnostics, covariances, strata, predictions and ratio regressions against stored values."""

from contextlib import nullcontext

import numpy as np
import pytest
from support import as_params, fit_case, load, reference

import capjax as cj

STORED = reference("popsize_diagnostics.json")
ROWS = 10


@pytest.fixture(scope="module", params=as_params(STORED["cases"]))
def case(request):
    return request.param


@pytest.fixture(scope="module")
def fit(case):
    fit = fit_case(case["id"])
    assert set(fit.params.index) == set(map(tuple, case["coefficients"]))
    return fit


@pytest.fixture(scope="module")
def order(case):
    return list(map(tuple, case["coefficients"]))


def agree(actual, expected, *, rows=None):
    """To a relative 1e-6. The floor is for entries that are zero but for rounding."""
    expected = np.array(expected, dtype=float)
    actual = np.asarray(actual, dtype=float)
    actual = (actual if rows is None else actual[:rows]).reshape(expected.shape)
    floor = 1e-9 * np.nanmax(np.abs(expected))
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=floor)


def test_marginal_frequencies(case, fit):
    stored, table = case["marginal"], fit.marginal_frequencies()
    agree(table.loc[stored["counts"], "observed"], stored["observed"])
    agree(table.loc[stored["counts"], "fitted"], stored["fitted"])
    agree(table.loc[0, "fitted"], stored["fitted_zero"])
    longer = fit.marginal_frequencies(max_count=2000)
    agree(longer["fitted"].iloc[len(table) :].sum(), stored["fitted_above_max"])


@pytest.mark.parametrize("cells", ["observed", "all"])
def test_goodness_of_fit(case, fit, cells):
    for small, stored in case[f"tests_{cells}_cells"].items():
        # The reference takes off a degree of freedom for each coefficient, as singleRcapture does.
        table = fit.goodness_of_fit(small, cells=cells, df=stored["df"] if cells == "all" else None)
        agree(table["statistic"], [stored["chi2"], stored["g"]])
        np.testing.assert_allclose(table["p_value"], [stored["p_chi2"], stored["p_g"]], rtol=1e-6)
        assert table.loc["G", ["df", "n_cells"]].tolist() == [stored["df"], stored["n_cells"]]


def test_residuals_weights_and_scores(case, fit, order):
    names = {"response_untruncated": "response_population", "pearson_standardized": "standardized"}
    for kind, stored in case["residuals"].items():
        agree(fit.residuals(names.get(kind, kind)), stored, rows=ROWS)
    agree(fit.working_weights, case["working_weights"], rows=ROWS)
    agree(fit.scores[order], case["scores"], rows=ROWS)


def test_influence(case, fit, order):
    rests_on_one = case["id"] == "manual_ztpoisson"
    with pytest.warns(cj.BoundaryWarning, match="N is infinite") if rests_on_one else nullcontext():
        found = fit.influence()
    agree(found.leverage, case["leverage"], rows=ROWS)
    agree(found.dfbeta[order], case["dfbeta"], rows=ROWS)
    agree(found.dfpopsize, case["dfpopsize"], rows=ROWS)
    if "cooks_distance" in case:
        agree(found.cooks_distance, case["cooks_distance"], rows=ROWS)
    assert found.leverage.to_numpy().sum() == pytest.approx(fit.n_free)


def test_the_one_recapture_from_surinam_is_infinitely_influential():
    data, fit = load("netherlandsimmigrant.csv"), fit_case("manual_ztpoisson")
    (row,) = data.query("nation == 'Surinam' and capture > 1").index
    with pytest.warns(cj.BoundaryWarning, match=f"infinite without one unit of 1 row: {row}"):
        found = fit.influence()
    assert found.dfpopsize[row] == -np.inf
    assert np.isfinite(found.dfpopsize.drop(row)).all()
    assert found.dfbeta.loc[row, ("lam", "nation[T.Surinam]")] == np.inf


def test_covariances(case, fit, order):
    for kind, stored in case["cov"].items():
        groups = np.arange(int(fit.nobs)) % 50 if kind == "cluster" else None
        agree(fit.with_cov(kind, groups=groups).cov_params().loc[order, order], stored)
    for kind, stored in case["population"].items():
        size = fit.with_cov(kind).popsize
        agree([size.estimate, size.se], [stored["estimate"], stored["se"]])
        agree(size.interval("normal"), stored["ci_normal"])
        agree(size.interval("lognormal"), stored["ci_lognormal"])


@pytest.mark.parametrize("interval", ["normal", "lognormal"])
def test_strata(case, fit, interval):
    for column, levels in case["strata"].items():
        table = fit.strata(column, interval=interval)
        assert list(table.index) == list(levels)
        for level, s in levels.items():
            agree(table.loc[level], [s["n_observed"], s["estimate"], s["se"], *s[f"ci_{interval}"]])


def test_predictions(case, fit):
    names = {"mean": "mean_observed", "mean_untruncated": "mean_population"}
    for key, stored in case["predict"].items():
        kind = key.removesuffix("_se")
        table = fit.predict(kind=names.get(kind, kind), se=True)
        agree(table.iloc[:, int(key != kind) :: 2], stored, rows=ROWS)


@pytest.mark.parametrize("stored", as_params(STORED["ratio_regression"]))
def test_ratio_regression(stored):
    def fit(**options):
        settings = {name: stored[name] for name in ("ratio_formula", "max_count")}
        return cj.ratio_regression(f"{stored['response']} ~ 1", data, **settings, **options)

    above = stored["n_above_max_count"]  # The reference leaves these units out of N.
    data = load(stored["data"])
    for model in ("M0", "M1"):
        found, wanted = fit(model=model), dict(stored[model])
        assert found.params.to_dict() == pytest.approx(wanted.pop("params"), rel=1e-6)
        wanted |= {name: wanted[name] + above for name in ("estimate_sm", "estimate_ht")}
        assert found.models.loc[model].to_dict() == pytest.approx(wanted, rel=1e-6)
        agree([found.llf, found.aic, found.bic], [wanted["llf"], wanted["aic"], wanted["bic"]])
        agree(found.popsize.estimate, wanted["estimate_sm"])
    assert found.ratios.query("weight > 0").index.tolist() == stored["k"]
    assert found.popsize.n_observed == stored["n_observed"] + above
    assert found.n_above_max_count == above
    assert {c: fit(criterion=c).model for c in ("aic", "bic")} == stored["selected"]
