"""Capture histories against verified values for Rcapture's, VGAM's and SparseMSE's data."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import as_params, load, reference

import capjax as cj
from capjax.inference.bootstrap.bca import acceleration

pytestmark = pytest.mark.filterwarnings(
    "ignore::capjax.errors.BoundaryWarning", "ignore::capjax.errors.ConvergenceWarning"
)

CASES = reference("lists.json") or []
NAMED = {"@darroch": "darroch", "@poisson2": "poisson2", "@gamma3.5": "gamma3.5"}
STATUSES = {"infinite": "boundary", "none_unseen": "boundary", "unidentified": "singular"}


def cases(kind):
    return as_params([case for case in CASES if case["model"]["kind"] == kind])


def arguments(case):
    data = load(f"lists/{case['data']}")
    return {"data": data, "lists": case["lists"], "weights": case["weights"]}


def numbers(values):
    return np.array([np.nan if value is None else float(value) for value in values])


def assert_agrees(fit, expected):
    assert fit.verdict == expected["status"]
    assert (fit.nobs, fit.n_free) == (expected["n"], expected["n_params"])
    found = [fit.popsize.estimate, fit.llf]
    np.testing.assert_allclose(found, numbers([expected["N"], expected["loglik"]]), rtol=1e-6)
    if expected["se"] is not None:
        assert fit.popsize.se == pytest.approx(expected["se"], rel=1e-6)
    table = fit.tidy()
    for column, key in (("estimate", "coef"), ("se", "coef_se")):
        wanted = numbers(expected[key].values())
        shown = table[column].to_numpy()
        if isinstance(fit.params, pd.Series) or column == "se":
            np.testing.assert_allclose(shown, wanted, rtol=1e-6, atol=1e-8)
        else:  # A function's parameter stops short of its limit.
            np.testing.assert_allclose(shown.clip(-15, 15), wanted.clip(-15, 15), 1e-6, 1e-8)


@pytest.mark.parametrize("case", cases("loglinear"))
def test_log_linear_models(case):
    model, expected = case["model"], case["expected"]
    kind = "chao" if model.get("nonnegative") else NAMED.get(model["terms"][-1])
    spelled = {"@k": "n_lists"} | {f"@chao{j}": f"pmax(n_lists - {j - 1}, 0)" for j in range(3, 7)}
    terms = [spelled.get(t, t) for t in model["terms"] if not kind or t == "@k" or "@" not in t]
    fit = cj.estimate_from_lists(f"~ {' + '.join(terms)}", **arguments(case), heterogeneity=kind)
    assert_agrees(fit, expected)
    is_interior = np.isfinite(numbers(expected["coef"].values())).all()
    assert fit.status == STATUSES.get(fit.verdict, "converged" if is_interior else "boundary")
    if "profile" in expected:
        profile = fit.profile()
        wanted = numbers([expected["N_profile"], *expected["profile"]])
        np.testing.assert_allclose([profile.estimate, *profile.interval()], wanted, rtol=1e-4)


def bernoulli(history, logit):
    return jnp.sum(history * logit - jax.nn.softplus(logit))


@pytest.mark.parametrize("case", cases("sequential"))
def test_sequential_models(case):
    lists, terms, varying = case["lists"], case["model"]["terms"], case["model"].get("varying", {})
    by_occasion = terms[: len(lists)] == lists

    def log_prob(params, history, row):
        factors = {"1": 1.0, "@before": jnp.cumsum(history) > history, **row}
        factors |= {name: jnp.stack([row[c] for c in own]) for name, own in varying.items()}
        logit = params[: len(lists)] if by_occasion else jnp.zeros(len(lists))
        others = enumerate(terms)
        return bernoulli(
            history, logit + sum(params[j] * factors[t] for j, t in others if t not in lists)
        )

    fit = cj.estimate_from_lists(log_prob, **arguments(case), start=np.zeros(len(terms)))
    assert_agrees(fit, case["expected"])
    se = fit.with_cov("expected").popsize.se
    assert se == pytest.approx(case["expected"]["se_expected"], rel=1e-6)


def two_classes(params, history, row):
    high = params["high"] if np.ndim(params["high"]) else params["low"] + params["high"]
    share = jax.nn.log_sigmoid(jnp.array([-1, 1]) * params["share"])
    return jnp.logaddexp(
        share[0] + bernoulli(history, params["low"]), share[1] + bernoulli(history, high)
    )


@pytest.mark.parametrize("case", cases("latent"))
def test_latent_classes(case):
    rng, size = np.random.default_rng(0), len(case["lists"])
    is_free = case["model"]["classes"] == "free"
    fits = []
    for _ in range(8):
        low, high = rng.normal(-1, 1, size), rng.normal(0, 1, size) if is_free else 2.0
        start = {"share": rng.normal(), "low": low, "high": high}
        fits.append(cj.estimate_from_lists(two_classes, **arguments(case), start=start))

    def is_ordered(fit):
        low, high = fit.params["low"], fit.params["high"]
        return jax.nn.sigmoid(high if is_free else low + high).mean() > jax.nn.sigmoid(low).mean()

    assert_agrees(max(filter(is_ordered, fits), key=lambda fit: fit.llf), case["expected"])


@pytest.mark.parametrize("criterion", ["aic", "bic"])
@pytest.mark.parametrize("case", cases("search"))
def test_searches(case, criterion):
    expected, order = case["expected"], case["model"]["max_order"]
    search = cj.compare_lists(**arguments(case), criterion=criterion, max_order=order)
    table, best, wanted = search.table, search.best, expected[criterion]
    assert (len(table), len(search.ranked)) == (expected["n_models"], expected["n_admissible"])
    assert table["verdict"].value_counts().to_dict() == expected["statuses"]
    assert list(best.params.index) == wanted["terms"]
    figures = [wanted[name] for name in ("N", "se", "loglik", "value")]
    own = [best.popsize.estimate, best.popsize.se, best.llf, getattr(best, criterion)]
    np.testing.assert_allclose(own, figures, rtol=1e-6)
    np.testing.assert_allclose(table[["estimate", "se", "llf", criterion]].iloc[0], figures, 1e-6)
    assert table["delta"].iloc[1] == pytest.approx(wanted["margin"], rel=1e-6)
    assert (table[criterion] < table[criterion].iloc[0] - 1e-6).sum() == wanted["outranked"]


def test_the_published_interval_for_kosovo():
    """40,000 resamples give about 6,840 to 18,220. The limits of 4,000 vary by about 2%."""
    lists = ["EXH", "ABA", "OSCE", "HRW"]
    search = cj.compare_lists(load("lists/kosovo.csv"), lists, weights="count")
    boot = search.bootstrap(4000, kind="nonparametric", seed=1)
    assert boot.interval("bca") == pytest.approx((6840, 18220), rel=0.05)
    assert acceleration(*(np.ravel(p) for p in boot._jackknifed)) == pytest.approx(-0.024, abs=5e-4)
