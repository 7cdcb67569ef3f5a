"""Nonlinear regression against NIST's certified values and high-precision references."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import as_params, load, reference

import capjax as cj

CASES = {case["id"]: case for case in reference("nls.json") or []}


def fit_reference(case):
    """A self-starting model is written as in R and given no start."""
    formula, start = case["formula"], case["starts"][0]
    if own := case.get("self_start"):
        arguments = ", ".join([*own["inputs"], *start])
        formula, start = f"{formula.split('~')[0]} ~ {own['model']}({arguments})", None
    return cj.nls(formula, load(case["data"]), start, weights=case.get("weights"))


def assert_close(series, expected, rtol):
    assert list(series.index) == list(expected)
    assert_allclose(series, list(expected.values()), rtol=rtol)


@pytest.mark.parametrize("case", as_params(reference("nist.json")))
def test_nist_from_both_starts(case):
    expected = case["expected"]
    for start in case["starts"]:
        fit = cj.nls(case["formula"], load(case["data"]), start)
        assert fit.converged
        assert not fit.summary().notes, "the start that was given should have sufficed"
        assert_close(fit.params, expected["params"], 1e-9)
        # The residuals of Lanczos1 are as small as the rounding of its data.
        rtol = 1e-2 if case["id"] == "Lanczos1" else 1e-7
        assert_close(fit.bse, expected["bse"], rtol)
        assert_allclose([fit.rss, fit.sigma], [expected["rss"], expected["sigma"]], rtol=rtol)


@pytest.mark.parametrize("case", as_params(list(CASES.values())))
def test_reference_fit_and_inference(case):
    fit, expected = fit_reference(case), case["expected"]
    assert_close(fit.params, expected["params"], 1e-8)
    assert_close(fit.bse, expected["bse"], 1e-8)
    assert_allclose([fit.rss, fit.sigma], [expected["rss"], expected["sigma"]], rtol=1e-8)
    assert fit.df_resid == expected["df_resid"]
    assert_allclose(fit.conf_int(), list(expected["wald_ci"].values()), rtol=1e-6)
    assert_allclose(fit.influence().leverage[:15], expected["leverage"], rtol=1e-6, atol=1e-15)
    for name, row in fit.curvature().iterrows():
        wanted = [expected["curvature"][key] for key in (name, f"{name}_x_sqrtF")]
        assert_allclose(row, wanted, rtol=1e-6, atol=1e-12)

    wanted = pd.DataFrame(expected["predictions"])
    for kind in ("confidence", "prediction"):
        band = fit.predict(pd.DataFrame(list(wanted["at"])), interval=kind)
        table = np.column_stack([wanted["fit"], wanted["se_fit"], list(wanted[kind])])
        assert_allclose(band, table, rtol=1e-6, atol=1e-12)
    if "profile_ci" in expected:
        limits = np.array(list(expected["profile_ci"].values()), dtype=float)
        limits = np.where(np.isnan(limits), [-np.inf, np.inf], limits)
        assert_allclose(fit.conf_int("profile"), limits, rtol=1e-6)
    if wanted := expected.get("f_test"):
        test = fit.f_test(fit_reference(CASES[wanted["reduced"]]))
        assert list(test.df) == wanted["df"]
        assert_allclose([test.statistic, test.p_value], [wanted["F"], wanted["p"]], rtol=1e-6)
    if wanted := expected.get("delta_method"):
        table = fit.delta_method(lambda p: {"r": -1 / p["scal"], "Po": p["xmid"] / p["scal"]})
        for name, row in wanted.items():
            assert_allclose(table.loc[name, ["estimate", "se"]], [row["estimate"], row["se"]])
    for start in case["starts"][1:]:
        again = cj.nls(case["formula"], load(case["data"]), start)
        assert_close(again.params, expected["params"], 1e-8)


@pytest.mark.parametrize("case", as_params([c for c in CASES.values() if "global" in c["id"]]))
def test_many_starts_find_the_global_minimum_of_the_plateau(case):
    search = {"b0": (0, 50), "b1": (0, 10), "alpha": (5, 40)}
    fit = cj.nls(case["formula"], load(case["data"]), search=search)
    assert_close(fit.params, case["expected"]["params"], 1e-8)
    assert np.isclose(fit.starts["rss"], CASES["plateau_60"]["expected"]["rss"], rtol=1e-9).any()
