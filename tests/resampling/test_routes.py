"""A seed gives the same replicates on the host and in the compiled loop."""

import numpy as np
import pandas as pd
import pytest
from support import fit_table, load, on_both_routes

import capjax as cj
from capjax.resampling import units
from capjax.resampling.streams import SampleSize
from capjax.runtime.planner import PLANNER

pytestmark = pytest.mark.filterwarnings("ignore::capjax.errors.CapjaxWarning")

PEOPLE = load("sim_poisson.csv")
THIN = {"y": [1, 2, 3, 1, 2, 1, 2], "g": list("aaabbcc"), "f": [40, 12, 4, 9, 1, 1, 1]}


def thin(family, **options):
    data = pd.DataFrame(THIN).query("g != 'c'")
    return cj.estimate_popsize("y ~ g", data, family, weights="f", **options)


FITS = {
    "a level loses its recapture": lambda: thin("ztpoisson"),
    "inflation vanishes or takes a level": lambda: thin("ztoigeom"),
    "the fit is at a boundary": lambda: fit_table((530, 150, 60, 27, 14, 7, 4, 2, 1), "ztnegbin"),
    "declared starts": lambda: fit_table((610, 240, 105, 41, 22, 9, 3), "ztpoisson_mixture40"),
    "a penalty": lambda: thin("ztpoisson", penalty="jeffreys"),
}


@pytest.mark.parametrize("case", FITS)
def test_replicates_agree_at_boundaries(case):
    fit = FITS[case]()
    host, compiled = on_both_routes(lambda: fit.bootstrap(150, kind="nonparametric", seed=2))
    np.testing.assert_allclose(host.replicates, compiled.replicates, rtol=1e-6)
    assert np.isfinite(host.replicates).any()
    if case not in ("declared starts", "a penalty"):
        assert np.isinf(host.replicates).any()


@pytest.mark.parametrize("families", [["ztpoisson"], ["ztgeom", "ztpoisson_mixture"]])
def test_a_draw_that_compiled_code_cannot_hold_takes_the_steps_of_the_host(families, monkeypatch):
    fit = cj.compare("y_zt ~ x", PEOPLE, families)
    # Room for the mean number of units, which half of the draws exceed.
    monkeypatch.setattr(SampleSize, "likely_most", property(lambda size: int(size.mean)))
    monkeypatch.setattr(units, "round_up", lambda count, **_: count)
    host, compiled = on_both_routes(lambda: fit.bootstrap(12, seed=1).replicates)
    np.testing.assert_allclose(host, compiled, rtol=1e-10)


def test_a_comparison_chooses_alike_even_if_its_candidates_take_different_routes(monkeypatch):
    pair = cj.compare("y_zt ~ x", PEOPLE, ["ztpoisson", "oiztpoisson"], criterion="bic")
    host, compiled = on_both_routes(lambda: pair.bootstrap(40, seed=1))
    monkeypatch.setattr(PLANNER, "compiles", lambda cost, _: "oi" in cost.program[0].family.name)
    for other in (compiled, pair.bootstrap(40, seed=1)):
        assert list(other.winners) == list(host.winners)
        np.testing.assert_allclose(other.candidates, host.candidates, rtol=1e-8)


def test_profiles_and_simulations_agree():
    fit = fit_table((14, 3))
    host, compiled = on_both_routes(lambda: cj.coverage(fit, 60, seed=1).samples)
    pd.testing.assert_frame_equal(host, compiled, rtol=1e-6)
    assert np.isinf(host["estimate"]).any()
    host, compiled = on_both_routes(lambda: fit.popsize.interval("profile"))
    assert host == pytest.approx(compiled, rel=1e-8)


def test_deletions_agree():
    fit = cj.estimate_popsize("y_zt ~ x", PEOPLE)
    host, compiled = on_both_routes(lambda: fit.influence().dfpopsize)
    np.testing.assert_allclose(host, compiled, rtol=1e-7)


@pytest.mark.parametrize(("y", "family"), [("y", "poisson"), ("I(y > 1)", "binomial")])
def test_a_glm_agrees_where_a_level_is_lost_or_separated(y, family):
    fit = cj.glm(f"{y} ~ g", THIN, family, weights="f", weight_type="frequency")
    host, compiled = on_both_routes(lambda: fit.bootstrap(100, seed=1).params)
    pd.testing.assert_frame_equal(host, compiled, rtol=1e-7, atol=1e-7)
    assert host.isna().any(axis=None)
