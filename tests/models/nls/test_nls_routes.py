"""The solver of least squares gives the same ends in NumPy as in the compiled loop."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import as_params, compilations, load, on_both_routes, reference

import capjax as cj

X = np.linspace(0.1, 5, 12)
NOISE = np.random.default_rng(0).normal(size=len(X))
RATE, START = "y ~ a * x / (b + x)", {"a": 1.0, "b": 2.0}
CLEAR = {"x": X, "y": 3 * X / (1 + X) + 0.05 * NOISE}
WEAK = {"x": X, "y": 100 * X / (100 + X) + 0.5 * NOISE}  # Many of its replicates are straight.
HARD = ("MGH09", "MGH10", "Bennett5")


@pytest.mark.filterwarnings("ignore::capjax.CapjaxWarning")
@pytest.mark.parametrize(
    ("data", "options", "status"),
    [
        (CLEAR, {}, "converged"),
        (CLEAR, {"bounds": {"b": (1.5, None)}}, "converged"),
        (CLEAR, {"fixed": ["b"]}, "converged"),
        (CLEAR, {"weights": np.arange(len(X)) % 3}, "converged"),
        (CLEAR, {"start": {"a": 1.0, "b": -X[0]}}, "converged"),
        ({"x": X, "y": X + X**2 / 10}, {"bounds": {"b": (0, None)}}, "boundary"),
        ({"x": 0 * X + 1, "y": NOISE + 2}, {}, "singular"),
    ],
)
def test_fits_agree(data, options, status):
    host, compiled = on_both_routes(lambda: cj.nls(RATE, data, **{"start": START, **options}))
    assert host.status == compiled.status == status
    assert_allclose(host.rss, compiled.rss, rtol=1e-6)
    if host.converged:
        assert_allclose([host.params, host.bse], [compiled.params, compiled.bse], rtol=1e-10)


def test_profiles_agree_where_they_level_off():
    host, compiled = on_both_routes(lambda: cj.nls(RATE, WEAK, START).conf_int("profile"))
    assert np.isinf(host["high"]).all()
    assert_allclose(host, compiled, rtol=1e-8)


def test_minima_at_a_kink_agree():
    data = {"x": X, "y": np.minimum(X, X[5]) + 0.1 * (X[5] == X)}
    start = {"a": 0.0, "b": 1.0, "knot": 3.1}
    host, compiled = on_both_routes(lambda: cj.nls("y ~ a + b * pmin(x, knot)", data, start))
    assert host.status == compiled.status == "converged"
    assert_allclose([host.params["knot"], compiled.params["knot"]], X[5], rtol=1e-8)


@pytest.mark.filterwarnings("ignore::capjax.CapjaxWarning")
@pytest.mark.parametrize("kind", ["residual", "case"])
def test_replicates_agree_at_a_boundary_too(kind):
    fit = cj.nls(RATE, WEAK, START)
    host, compiled = on_both_routes(lambda: fit.bootstrap(100, kind=kind, seed=1).params.to_numpy())
    assert 0 < np.isinf(host[:, 0]).sum() < 50
    assert_allclose(host, compiled, rtol=1e-7)


def test_searches_agree():
    search = {"a": (1, 10), "b": (0.1, 10)}
    host, compiled = on_both_routes(lambda: cj.nls(RATE, CLEAR, search=search).starts.sort_index())
    assert_array_equal(host.pop("status"), compiled.pop("status"))
    assert_allclose(host, compiled, rtol=1e-9)


@pytest.mark.parametrize(
    "case", as_params([case for case in reference("nist.json") or [] if case["id"] in HARD])
)
def test_hard_problems_keep_their_digits_on_both_routes(case):
    expected = list(case["expected"]["params"].values())
    for fit in on_both_routes(
        lambda: cj.nls(case["formula"], load(case["data"]), case["starts"][0])
    ):
        assert_allclose(fit.params, expected, rtol=1e-9)


def test_a_fit_compiles_one_small_program_until_repeats_have_paid_for_the_loop():
    def profile():
        return cj.nls("y ~ c * x / (d + x)", CLEAR, {"c": 1.0, "d": 2.0}).conf_int("profile")

    with compilations() as first:
        profile()
    with compilations() as later:
        for _ in range(30):
            profile()
    assert len(first) == len(later) == 1
    assert "_derivatives" in first[0]
    assert "_descend" in later[0]
