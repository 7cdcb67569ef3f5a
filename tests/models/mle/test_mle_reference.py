"""`mle` against maxima computed with 50 digits, at default settings."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from scipy.optimize import LinearConstraint
from support import as_params, load, reference

import capjax as cj

NAMES = {"log": jnp.log, "exp": jnp.exp, "pi": np.pi, "lgamma": special.gammaln}
NAMES |= {"Phi": stats.norm.cdf, "phi": stats.norm.pdf}


@cache
def loglik_of(text):
    return lambda params, data: eval(text, {**NAMES, **data, **params})


def constraint_of(given):
    if given is None:
        return None
    if "eqA" in given:
        return LinearConstraint(given["eqA"], -np.array(given["eqB"]), -np.array(given["eqB"]))
    return LinearConstraint(given["ineqA"], -np.array(given["ineqB"]), np.inf)


@pytest.mark.parametrize("case", as_params(reference("maxlik.json")))
def test_reference(case):
    fit = cj.mle(
        loglik_of(case["loglik"]),
        case["start"],
        load(case["data"]),
        fixed=case["fixed"],
        constraints=constraint_of(case["constraints"]),
    )
    expected = case["expected"]
    assert fit.converged
    assert list(fit.params) == list(case["start"])
    for name, found in {
        "params": fit.params,
        "bse": fit.bse,
        "bse_bhhh": fit.with_cov("bhhh").bse,
        "bse_sandwich": fit.with_cov("sandwich").bse,
        **{name: getattr(fit, name) for name in ("llf", "aic", "nobs", "n_free")},
    }.items():
        assert found == pytest.approx(expected[name], rel=1e-7, abs=0), name
    assert list(fit.multipliers) == pytest.approx(expected.get("multipliers", []), rel=1e-7)
