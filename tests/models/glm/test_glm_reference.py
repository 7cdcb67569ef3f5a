"""`glm` against values computed to 50 digits, and against the printed Plackett example."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import as_params, load, reference

import capjax as cj


@pytest.mark.parametrize("case", as_params(reference("glm.json")))
def test_reference(case):
    expected = case["expected"]
    link = cj.links.power(case["power"]) if case["link"] == "power" else case["link"]
    options = {name: case.get(name) for name in ("weights", "offset", "theta")}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is aliased with", cj.DataWarning)
        fit = cj.glm(case["formula"], load(case["data"]), case["family"], link, **options)
    assert fit.converged
    assert list(fit.params.index) == list(expected["params"])
    found = {
        "params": fit.params,
        "bse": fit.bse,
        "bse_observed": fit.with_cov("observed").bse,
        "cov": fit.cov_params(),
        "dispersion": fit.scale,
        "fitted": fit.fittedvalues[:15],
        "resid_deviance": fit.resid_deviance[:15],
        "leverage": fit.influence().leverage[:15],
    }
    for name, value in expected.items():
        value = list(value.values()) if isinstance(value, dict) else value
        actual = found[name] if name in found else getattr(fit, name)
        assert_allclose(actual, value, rtol=1e-8, atol=1e-14, err_msg=name)


def test_plackett_as_printed():
    with pytest.warns(cj.DataWarning, match="'r3' is aliased with 'Intercept', 'r1', 'r2'"):
        fit = cj.glm("y ~ r1 + r2 + r3 + c1 + c2 + c3 + c4 + c5", load("glm/plackett.csv"))
    assert (fit.rank, fit.df_resid, round(fit.deviance, 4)) == (7, 8, 9.0379)
    estimates = [2.5977, 1.2619, 1.2777, 0.0580, 1.0307, 0.2910, 0.9876, 0.4880, -0.1996]
    errors = [0.0258, 0.0438, 0.0436, 0.0668, 0.0551, 0.0732, 0.0559, 0.0675, 0.0904]
    assert np.round([fit.params, fit.bse], 4).tolist() == [estimates, errors]
