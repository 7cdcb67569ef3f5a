"""What makes fits and replicates quick changes none of their numbers."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import compilations, fit_table

import capjax as cj
from capjax.families import derivatives
from capjax.families.rowwise import rowwise
from capjax.inference.result import fit_of
from capjax.popsize.counts.refits import refitter
from capjax.popsize.counts.schemes import patterns_of, resampler
from capjax.problems.regression import maximize
from capjax.resampling.multinomial import CellProbabilities
from capjax.resampling.refits import Refitter
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler, SampleSize
from capjax.runtime.planner import PLANNER

pytestmark = pytest.mark.filterwarnings("ignore::capjax.errors.BoundaryWarning")


def as_written(family, y, eta):
    def at(eta):
        return family.log_likelihood(y, tuple(eta))

    point = jnp.stack(eta)
    return at(point), tuple(jax.grad(at)(point)), tuple(map(tuple, -jax.hessian(at)(point)))


@pytest.mark.parametrize("name", ["ztoigeom", "oiztpoisson", "zotgeom"])
def test_cancelling_keeps_the_derivatives(name):
    family = cj.get_family(name)
    rng = np.random.default_rng(0)
    y = rng.integers(2 if name.startswith("zot") else 1, 9, 500).astype(float)
    eta = [rng.uniform(-12, 8, 500) for _ in family.links]
    found, expected = (rowwise(one, family, y, eta) for one in (derivatives.observed, as_written))
    np.testing.assert_allclose(
        jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-7, atol=1e-7
    )


def test_a_geometric_score_needs_no_logarithm_of_a_probability():
    family = cj.get_family("ztoigeom")
    with jax.enable_x64(True):
        lowered = jax.jit(derivatives.score_alone).lower(family, 2.0, (0.1, 0.2))
    assert "exponential" in lowered.as_text()
    assert not re.search(r"stablehlo\.log\b|log_plus_one", lowered.as_text())


def test_a_new_family_compiles_only_its_own_formulas():
    @cj.distribution(theta="log")
    def law(y, theta):
        return jnp.log(theta) - (y + 1) * jnp.log1p(theta) + 0 * jnp.sqrt(theta)

    data = register(300)
    with compilations() as names:
        for formula, control in (("y ~ 1", None), ("y ~ x * g + C(T)", cj.Control(xtol=1e-7))):
            fit = cj.estimate_popsize(formula, data, cj.zero_truncated(law), control=control)
            assert "converged" in str(fit.summary())
    assert sorted(names) == ["jit(_tile)", "jit(each_unit)"]


def test_a_formula_may_be_undefined_at_zero_in_the_branch_that_it_does_not_take():
    @cj.distribution(lam="log")
    def law(y, lam):
        above = y * jnp.log(y * lam) - y * jnp.log(y) - lam - jax.scipy.special.gammaln(y + 1)
        return jnp.where(y == 0, -lam, above)

    own, built_in = (
        fit_table((50, 20, 5), f).popsize for f in (cj.zero_truncated(law), "ztpoisson")
    )
    assert (own.estimate, own.se) == pytest.approx((built_in.estimate, built_in.se))


def register(size, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=size), "g": rng.choice(list("abc"), size)})
    rate = np.exp(0.3 + 0.3 * data.x + 0.4 * (data.g == "b")) * rng.gamma(2, 0.5, size)
    data = data.assign(y=rng.poisson(rate), T=rng.integers(0, 4, size) + 30)
    return data[data.y > 0]


@pytest.mark.parametrize("seed", range(3))
def test_steps_from_the_host_are_those_of_the_compiled_loop(seed, monkeypatch):
    def fit():
        return cj.estimate_popsize("y ~ x + g", register(400, seed), control=cj.Control(trace=True))

    stepped = fit()
    monkeypatch.setattr(maximize, "SHARED_CAPACITY", 0)
    with PLANNER.forcing("compiled"):
        pd.testing.assert_frame_equal(stepped.trace, fit().trace, rtol=1e-9)


CASES = {
    "a grid, with a cut-off": ("y ~ g", "ztgeom", {"max_count": 4}),
    "a grid, with counts outside the fit": ("y ~ g", "chao", {}),
    "a grid, censored": ("y ~ g", "ztgeom", {"censored_at": 6}),
    "a grid, with row data": ("y ~ 1", cj.zero_truncated(cj.binomial("T")), {}),
    "units, with a constant predictor": ("y ~ x", "ztnegbin", {}),
    "merged units, censored": ("y ~ x", "ztgeom", {"censored_at": 13}),
    "merged units, with a constant to sum": ("y ~ x", "ztcom_poisson", {}),
}


@pytest.mark.parametrize("case", CASES)
def test_batched_replicates_are_ordinary_fits_of_their_samples(case, monkeypatch):
    formula, family, options = CASES[case]
    fit = fit_of(cj.estimate_popsize(formula, register(1500), family, **options))
    patterns = patterns_of(fit_of(fit))
    source = resampler(
        fit_of(fit), patterns, "semiparametric" if "cut" in case else "parametric", 3
    )
    assert source.by_unit == ("units" in case)
    expected = refitter(fit, patterns, source, Run.of(12, 3)).one_by_one(0, 12)
    monkeypatch.delattr(Refitter, "one_by_one")
    found = {}
    for route in ("host", "compiled"):
        with PLANNER.forcing(route):
            found[route] = refitter(fit, patterns, source, Run.of(12, 3))(0, 12).statistic
    assert found["compiled"] == pytest.approx(expected.statistic, rel=1e-5)
    assert found["host"] == pytest.approx(found["compiled"], rel=1e-9)


def test_replicates_of_a_fit_at_a_boundary_leave_it_or_stay_as_their_samples_say():
    fit = fit_of(fit_table((530, 150, 60, 27, 14, 7, 4, 2, 1, 1), "ztnegbin"))
    assert fit.status == "boundary"
    patterns = patterns_of(fit_of(fit))
    source = resampler(fit_of(fit), patterns, "nonparametric", 1)
    found = refitter(fit, patterns, source, Run.of(30, 1))(0, 30).statistic
    tallies = (source.tally(i, i + 1) for i in range(30))
    fits = [
        cj.estimate_popsize("y ~ 1", {"y": t.y}, "ztnegbin", weights=t.counts[0]) for t in tallies
    ]
    assert found == pytest.approx([one.popsize.estimate for one in fits], rel=1e-5)
    assert 3 < np.isinf(found).sum() < 27


@pytest.mark.parametrize("start", [(-2.5, 2.6, 23.0), (-0.5, -0.2, 23.0), (0.14, -4.0, 19.0)])
def test_a_curved_ridge_that_holds_the_odds_fixed_gives_a_finite_size(start):
    """A mixture with one class left has the rate lam (1 + excess), however that is split."""
    table = (1104, 681, 262, 80, 17, 1)
    fit = fit_of(fit_table(table, "ztpoisson_mixture"))
    end = maximize.fit_from(fit.problem.spec, fit.problem.data, np.array(start))
    assert end.ended(cj.Status.BOUNDARY)
    size = replace(fit, solution=end).size.estimate
    assert size == pytest.approx(fit_table(table).popsize.estimate, rel=1e-6)


@pytest.mark.parametrize("route", ["host", "compiled"])
def test_a_wide_design_knows_the_levels_that_a_replicate_lacks(route):
    rng = np.random.default_rng(0)
    level = np.append(rng.integers(35, size=1500), [35, 35])
    data = pd.DataFrame({"level": level, "x": rng.normal(size=1502), "y": 1 + rng.poisson(2, 1502)})
    data.loc[1500:, "y"] = 6
    fit = cj.estimate_popsize("y ~ C(level) + x", data)
    with PLANNER.forcing(route):
        boot = fit.bootstrap(40, kind="nonparametric", seed=1)
    patterns = patterns_of(fit_of(fit))
    source = resampler(fit_of(fit), patterns, "nonparametric", 1)
    lacks = [
        not np.isin(source.tally(i, i + 1).pattern, patterns.of_row[1500:]).any() for i in range(40)
    ]
    assert any(lacks)
    assert boot.params.isna().any(axis=1).tolist() == lacks


def test_rounding_does_not_order_cells_of_equal_probability():
    probability = np.repeat([0.15, 0.07, 0.03], 4)
    noise = 1 + 1e-15 * np.random.default_rng(0).normal(size=12)
    laws = [
        CellProbabilities(np.tile(np.arange(4), 3), np.repeat([1.0, 2, 3], 4), p)
        for p in (probability, probability * noise)
    ]
    exact, rounded = (Resampler(law, SampleSize(500, 300), 1).tally(0, 20) for law in laws)
    assert (exact.counts == rounded.counts).all()


def test_a_diverging_level_calls_for_rival_starts_and_a_strong_covariate_does_not():
    data = {"y": np.resize([1, 2, 1, 3, 1], 60), "x": np.linspace(0, 1, 60), "g": ["a", "b"] * 30}
    with pytest.warns(cj.BoundaryWarning):  # These counts have no excess of ones.
        fit = fit_of(cj.estimate_popsize("y ~ x + g", data, "ztoigeom"))
    slopes_and_levels = [(10, 0), (1, -20), (10, -20), (40, 0)]
    x = np.array([fit.matrices.inverse @ [0, *pair, 0] for pair in slopes_and_levels])
    assert list(fit.problem.rival_starts(x)[0]) == [False, True, True, True]
