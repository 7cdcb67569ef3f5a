"""Fits against stored values from an independent implementation, compared with singleRcapture."""

import pytest
from support import as_params, fit_case, popsize_cases

from capjax.inference.result import fit_of
from capjax.popsize.counts.fit import size_of

# Neighbours that share a family and links share compiled programs.
CASES = sorted(popsize_cases(), key=lambda case: (case["family"], str(case["links"])))


def assert_coefficients(found, expected):
    stored = {(name, term): v for name, terms in expected.items() for term, v in terms.items()}
    assert found.to_dict() == pytest.approx(stored, rel=1e-6)


def as_stored(result, case):
    """The stored variance takes a prior weight for so many independent units, as R does.

    That is below the true spread of N, which `tests/popsize/sampling` holds `popsize.se` to.
    """
    if not case.get("prior_weights"):
        return result.popsize
    fit = fit_of(result)
    return size_of(fit.cells, *fit.odds_and_slopes, fit.covariance, fit.rows.n_units)


@pytest.mark.parametrize("case", as_params(CASES))
def test_every_stored_value_from_default_starts(case):
    fit, expected = fit_case(case), dict(case["expected"])
    size = as_stored(fit, case)
    assert fit.converged
    assert_coefficients(fit.params, expected.pop("params"))
    assert_coefficients(fit.bse, expected.pop("bse"))
    assert_coefficients(fit.with_cov("expected").bse, expected.pop("bse_expected"))
    assert size.interval("normal") == pytest.approx(expected.pop("ci_normal"), rel=1e-6)
    assert size.interval("lognormal") == pytest.approx(expected.pop("ci_lognormal"), rel=1e-6)
    assert fit.glance().assign(se=size.se).iloc[0][list(expected)].to_dict() == pytest.approx(
        expected, rel=1e-6
    )


SCORED = ("ztpoisson", "zotgeom", "ztnegbin", "ztoigeom", "zthurdlepoisson", "chao")
# The sum over each row's tail takes these a minute in all, and their families have other cases.
LONG_TAILS = ("manual_ztnegbin", "manual_ztoigeom_fit", "ztnegbin_farm_alpha", "ztnegbin_offset")
SCORING = [c for c in CASES if c["family"] in SCORED and not (c["links"] or c["id"] in LONG_TAILS)]


@pytest.mark.parametrize("case", as_params(SCORING))
def test_fisher_scoring_reaches_the_same_estimates(case):
    fit = fit_case(case, method="irls")
    assert fit.converged
    assert_coefficients(fit.params, case["expected"]["params"])
    assert as_stored(fit, case).se == pytest.approx(case["expected"]["se"], rel=1e-6)
