"""The host and the compiled loop give the same answers, and a small job compiles no loop."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint
from support import compilations, on_both_routes, resampled_rows

import capjax as cj

pytestmark = pytest.mark.filterwarnings("ignore::capjax.errors.CapjaxWarning")

# A resample may lack the rare group, or hold only its successes or only its failures.
DATA = {
    "x": np.linspace(-1, 1, 24),
    "rare": 1.0 * np.isin(np.arange(24), [3, 20]),
    "y": 1.0 * np.isin(np.arange(24), [1, 3, 6, 9, 10, 13, 15, 17, 18, 22]),
}
START = {"a": 0.0, "slope": 0.1, "rare": 0.0}
RESTRICTIONS = {
    "bounds": {"slope": (0, None)},
    "constraints": LinearConstraint([[1, 1, 0]], -np.inf, 0.3),
}


def logistic(p, data):
    eta = p["a"] + p["slope"] * data["x"] + p["rare"] * data["rare"]
    return data["y"] * eta - jnp.logaddexp(0, eta)


def test_replicates_agree_on_bounds_at_infinity_and_on_ridges():
    fit = cj.mle(logistic, START, DATA, **RESTRICTIONS)
    host, compiled = on_both_routes(lambda: fit.bootstrap(200, seed=1))
    params = host.params
    on_bound, on_line = params["slope"] == 0, np.isclose(params["a"] + params["slope"], 0.3)
    lacks_group = np.array([not DATA["rare"][resampled_rows(1, i, 24)].any() for i in range(200)])
    for case in (on_bound, on_line, np.isinf(params["rare"]), lacks_group & (on_bound | on_line)):
        assert case.any()
    assert params["rare"].isna().tolist() == lacks_group.tolist()
    assert host.status.tolist() == compiled.status.tolist()
    assert_allclose(params, compiled.params, atol=1e-7)


def test_the_replicates_and_the_jackknife_of_a_sum_agree():
    fit = cj.mle(lambda m, x: -jnp.sum(jnp.cosh(x - m)), 0.0, np.exp(DATA["x"]))
    host, compiled = on_both_routes(lambda: fit.bootstrap(100, seed=1).interval("bca"))
    assert_allclose(host, compiled, rtol=1e-9)


@pytest.mark.parametrize("method", ["newton", "marquardt", "bhhh"])
def test_a_fit_takes_the_same_steps(method):
    options = {"method": method, "control": cj.Control(trace=True), **RESTRICTIONS}
    start = {"a": -2.0, "slope": 2.0, "rare": 1.0}
    host, compiled = on_both_routes(lambda: cj.mle(logistic, start, DATA, **options))
    assert host.converged
    assert_allclose(host.trace, compiled.trace, atol=1e-8)


def test_a_fit_and_its_inference_share_two_programs_and_a_bootstrap_adds_one():
    def cauchy(m, x):
        return -jnp.log1p((x - m) ** 2)

    with compilations() as names:
        fit = cj.mle(cauchy, 0.3, DATA["x"])
        for control in (None, cj.Control(xtol=1e-5)):
            cj.mle(cauchy, 0.3, DATA["x"], bounds=[(0.1, 2)], method="marquardt", control=control)
        fit.conf_int("profile")
        assert fit.hessian.iloc[0, 0] < 0
        assert len(names) == 2
        fit.bootstrap(300, seed=1).interval("bca")
    assert len(names) == 3
