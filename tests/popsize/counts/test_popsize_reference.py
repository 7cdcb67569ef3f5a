"""Fits against stored values from an independent implementation, compared with singleRcapture."""

import pytest
from support import as_params, fit_case, popsize_cases

# Neighbours that share a family and links share compiled programs.
CASES = sorted(popsize_cases(), key=lambda case: (case["family"], str(case["links"])))


def assert_coefficients(found, expected):
    stored = {(name, term): v for name, terms in expected.items() for term, v in terms.items()}
    assert found.to_dict() == pytest.approx(stored, rel=1e-6)


@pytest.mark.parametrize("case", as_params(CASES))
def test_every_stored_value_from_default_starts(case):
    fit, expected = fit_case(case), dict(case["expected"])
    size = fit.popsize
    assert fit.converged
    assert_coefficients(fit.params, expected.pop("params"))
    assert_coefficients(fit.bse, expected.pop("bse"))
    assert_coefficients(fit.with_cov("expected").bse, expected.pop("bse_expected"))
    assert size.interval("normal") == pytest.approx(expected.pop("ci_normal"), rel=1e-6)
    assert size.interval("lognormal") == pytest.approx(expected.pop("ci_lognormal"), rel=1e-6)
    assert fit.glance().iloc[0][list(expected)].to_dict() == pytest.approx(expected, rel=1e-6)


SCORED = ("ztpoisson", "zotgeom", "ztnegbin", "ztoigeom", "zthurdlepoisson", "chao")
# The sum over each row's tail takes these a minute in all, and their families have other cases.
LONG_TAILS = ("manual_ztnegbin", "manual_ztoigeom_fit", "ztnegbin_farm_alpha", "ztnegbin_offset")
SCORING = [c for c in CASES if c["family"] in SCORED and not (c["links"] or c["id"] in LONG_TAILS)]


@pytest.mark.parametrize("case", as_params(SCORING))
def test_fisher_scoring_reaches_the_same_estimates(case):
    fit = fit_case(case, method="irls")
    assert fit.converged
    assert_coefficients(fit.params, case["expected"]["params"])
    assert fit.popsize.se == pytest.approx(case["expected"]["se"], rel=1e-6)
