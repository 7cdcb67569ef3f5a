"""Row data, held parameters, a cut-off, censoring and exposure, each against a direct SciPy fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import fit_table

import capjax as cj
from capjax.inference.result import fit_of
from capjax.popsize.counts.schemes import patterns_of, resampler
from capjax.popsize.estimator import KINDS

Y = np.arange(200)
TABLE = [420, 260, 150, 80, 40, 20]


def binomial(eta, T):
    return stats.binom.pmf(Y, T[:, None], special.expit(eta)[:, None])


def negbin(eta, T):
    return stats.nbinom.pmf(Y, 2, 2 / (2 + T * np.exp(eta))[:, None])


@dataclass(frozen=True, eq=False)
class Design:
    """A model with the formula "y ~ x" and a column T, as capjax is told it and as SciPy is."""

    family: str
    options: dict
    pmf: object
    top: int = Y[-1]
    cut: int = Y[-1]

    @cached_property
    def data(self):
        rng = np.random.default_rng(3)
        x, T = rng.integers(0, 2, 900), rng.choice([3, 5, 8], 900)
        y = (self.pmf(-1.3 + 0.5 * x, T).cumsum(1) < rng.random((900, 1))).sum(1)
        return pd.DataFrame({"y": y, "x": x, "T": T})[y > 0].value_counts().reset_index(name="n")

    @cached_property
    def fit(self):
        return self.refit(self.data)

    def refit(self, data, **more):
        options = self.options | more
        return cj.estimate_popsize("y ~ x", data, self.family, weights="n", **options)

    def shown(self, eta, data):
        """For each row, the law of the count as recorded."""
        p = self.pmf(eta, data["T"].to_numpy())
        p[:, self.top] = p[:, self.top :].sum(1)
        return p * (self.top >= Y)

    def terms(self, eta, data):
        """Each row's log-likelihood and odds of being unseen."""
        p, y = self.shown(eta, data), np.minimum(data.y.to_numpy(), self.top).astype(int)
        window, inside = p[:, 1 : self.cut + 1].sum(1), y <= self.cut
        return inside * np.log(p[range(len(y)), y] / window + ~inside), inside * p[:, 0] / window

    def direct(self, data):
        """N, its standard error, the log-likelihood and the coefficients, by Newton's method."""
        X, n, h = np.c_[np.ones(len(data)), data.x], data.n.to_numpy(), 1e-4
        b = np.array([-1.3, 0.5])
        for _ in range(8):
            (low, less), (at, odds), (high, more) = (
                self.terms(X @ b + d, data) for d in (-h, 0, h)
            )
            information = X.T @ (X.T * n * (2 * at - low - high) / h**2).T
            b = b + np.linalg.solve(information, X.T @ (n * (high - low)) / (2 * h))
        slope = X.T @ (n * (more - less)) / (2 * h)
        variance = slope @ np.linalg.solve(information, slope) + n @ (odds * (1 + odds))
        return n @ (1 + odds), np.sqrt(variance), n @ at, b

    def eta(self, data):
        return self.fit.params.to_numpy() @ [np.ones(len(data)), data.x]


OCCASIONS = Design("ztbinomial(T)", {"censored_at": 4}, binomial, top=4)
AT_RISK = Design(
    "ztnegbin", {"exposure": "T", "fixed": {"alpha": 0.5}, "max_count": 5}, negbin, cut=5
)
designs = pytest.mark.parametrize("design", [OCCASIONS, AT_RISK], ids=["occasions", "at_risk"])


@designs
def test_size_variance_and_likelihood(design):
    fit, data = design.fit, design.data
    size, se, llf, b = design.direct(data)
    assert [fit.popsize.estimate, fit.popsize.se, fit.llf] == pytest.approx([size, se, llf], 1e-6)
    assert fit.params.to_numpy() == pytest.approx(b, abs=1e-6)
    assert (fit.n_free, fit.popsize.n_observed) == (2, data.n.sum())
    assert design.refit(data, method="irls").popsize.estimate == pytest.approx(size)
    profile = fit.popsize.interval("profile")
    assert profile == pytest.approx(tuple(fit.popsize.interval("lognormal")), rel=0.01)


@designs
def test_the_deviance_keeps_the_design(design):
    data = design.data

    def highest(i):
        def loss(eta):
            return -design.terms(np.array([eta]), data.iloc[[i]])[0][0]

        inner = optimize.minimize_scalar(loss, bounds=(-25, 25), options={"xatol": 1e-9})
        return -min(inner.fun, loss(-25), loss(25))

    saturated = data.n @ [highest(i) for i in range(len(data))]
    assert design.fit.deviance == pytest.approx(2 * (saturated - design.fit.llf), rel=1e-6)


@designs
@pytest.mark.parametrize("kind", KINDS)
def test_replicates_are_direct_fits_of_their_samples(design, kind):
    fit = design.fit
    patterns = patterns_of(fit_of(fit))
    rows = design.data.groupby(patterns.of_row).first()
    source = resampler(fit_of(fit), patterns, kind, 2)
    samples = (source.tally(i, i + 1) for i in range(4))
    direct = [design.direct(rows.iloc[s.pattern].assign(y=s.y, n=s.counts[0]))[0] for s in samples]
    boot = fit.bootstrap(400, kind=kind, seed=2)
    assert boot.replicates[:4] == pytest.approx(direct, rel=1e-5)
    assert np.mean(boot.replicates) == pytest.approx(fit.popsize.estimate, rel=0.015)


@designs
def test_parametric_samples_follow_the_whole_law(design):
    fit, data = design.fit, design.data
    drawn = resampler(fit_of(fit), patterns_of(fit_of(fit)), "parametric", 1).tally(0, 2000)
    found = np.bincount(drawn.y.astype(int), drawn.counts.mean(0), len(Y))
    members = data.n * (1 + design.terms(design.eta(data), data)[1])
    expected = members @ design.shown(design.eta(data), data)
    assert found[1:] == pytest.approx(expected[1:], abs=1.2)
    assert found[design.top + 1 :].sum() == 0
    assert fit.simulate(20, population=True, seed=1).to_numpy().max() <= design.top


@designs
def test_diagnostics_and_strata(design):
    fit, data = design.fit, design.data
    p = design.shown(design.eta(data), data)
    window = (Y >= 1) & (design.cut >= Y)
    p, inside = p / (p @ window)[:, None], data.y <= design.cut
    mean = p @ (Y * window)
    pearson = (np.minimum(data.y, design.top) - mean) / np.sqrt(p @ (Y**2 * window) - mean**2)
    assert fit.residuals()[inside].to_numpy() == pytest.approx(pearson[inside].to_numpy())
    fitted = fit.marginal_frequencies().fitted
    assert fitted.to_numpy() == pytest.approx(((data.n * inside) @ p)[: len(fitted)])
    assert fit.goodness_of_fit().p_value.min() > 0.01

    sizes = (data.n * (1 + inside * p[:, 0])).groupby(data["T"]).sum()
    assert fit.strata("T").estimate.to_numpy() == pytest.approx(sizes.to_numpy())
    for i in (0, data.y.argmax()):
        without = design.direct(data.assign(n=data.n - (data.index == i)))[0]
        assert fit.influence().dfpopsize[i] == pytest.approx(fit.popsize.estimate - without, 1e-4)
    assert all(panel.has_data() for panel in fit.plot().ravel())
    plt.close("all")


@designs
def test_new_rows_bring_their_own_data(design):
    fit = design.fit
    new = pd.DataFrame({"x": [0, 1], "T": [2, 12]})
    seen = 1 - design.shown(design.eta(new), new)[:, 0]
    assert fit.predict(new, "p_seen").to_numpy() == pytest.approx(seen)
    assert fit.popsize_for(design.data[::-1]).estimate == pytest.approx(fit.popsize.estimate)
    with pytest.raises(cj.InputError, match="'T'"):
        fit.predict(new[["x"]])


@designs
def test_coverage_keeps_the_design(design):
    study = cj.coverage(design.fit, 300, intervals="lognormal", seed=1)
    assert abs(study.bias) < 0.015 * study.size
    assert study.table.coverage.iloc[0] == pytest.approx(0.95, abs=0.04)


def test_coverage_of_a_stated_design():
    everyone = pd.DataFrame({"T": np.repeat([3, 5, 8], 300)})
    study = cj.coverage(
        "negbin", 300, params={"lam": 0.3}, data=everyone, seed=1, **AT_RISK.options
    )
    unseen = negbin(np.log([0.3] * 900), everyone["T"].to_numpy())[:, 0].sum()
    assert study.samples.n_observed.mean() == pytest.approx(900 - unseen, abs=3)
    assert abs(study.bias) < 15


def test_compare_gives_each_candidate_what_applies_to_it():
    data = OCCASIONS.data
    options = {"weights": "n", "censored_at": 4}
    table = cj.compare(
        "y ~ x", data, ["ztbinomial(T)", "ztnegbin"], fixed={"alpha": 0.5}, **options
    ).table
    assert table.estimate["ztbinomial(T)"] == pytest.approx(OCCASIONS.fit.popsize.estimate)
    same = replace(OCCASIONS, pmf=lambda eta, T: negbin(eta, 1.0))
    assert table.estimate["ztnegbin"] == pytest.approx(same.direct(data)[0])


def test_fit_arrays_takes_the_design():
    data = OCCASIONS.data
    with jax.enable_x64(True):
        found = cj.fit_arrays(
            "ztbinomial(T)",
            data.y.to_numpy(),
            np.c_[np.ones(len(data)), data.x],
            weights=data.n.to_numpy(),
            columns={"occasions": data["T"].to_numpy()},
            censored_at=4,
        )
    assert float(found.estimate) == pytest.approx(OCCASIONS.fit.popsize.estimate)


@designs
def test_glm_takes_the_design(design):
    options = design.options | {"weights": "n", "weight_type": "frequency"}
    model = cj.glm("y ~ x", design.data, design.family, **options)
    assert [model.llf, model.deviance] == pytest.approx([design.fit.llf, design.fit.deviance])


def test_a_censored_poisson_regression():
    y, T = np.array([0, 1, 2, 3, 3, 1, 0, 3]), np.array([1, 2, 2, 3, 5, 1, 2, 4])
    model = cj.glm(
        "y ~ 1", {"y": [f"{k}" + "+" * int(k == 3) for k in y], "T": T}, "poisson", exposure="T"
    )

    def loss(eta):
        law = stats.poisson(T * np.exp(eta))
        return -np.where(y < 3, law.logpmf(y), law.logsf(2)).sum()

    assert model.llf == pytest.approx(-optimize.minimize_scalar(loss, (-1, 0)).fun)


@pytest.mark.parametrize("label", ["4+", ">=4", "> 3", "4 or more"])
def test_a_typed_top_class(label):
    data = OCCASIONS.data
    typed = data.assign(y=data.y.astype(str).where(data.y < 4, label))
    assert OCCASIONS.refit(typed, censored_at=None).llf == pytest.approx(OCCASIONS.fit.llf)


def test_a_top_class_that_a_subset_leaves_empty():
    data = OCCASIONS.data
    typed = data.assign(y=data.y.astype(str).where(data.y < 4, "4+"))
    found = OCCASIONS.refit(typed, censored_at=None, subset="T == 3")
    assert found.llf == pytest.approx(OCCASIONS.refit(data, subset="T == 3").llf)


def test_a_top_class_is_never_taken_for_an_exact_count():
    table = cj.datasets.frequency_table("butterflies")
    with pytest.raises(cj.InputError, match="max_count=24"):
        cj.ratio_regression("y ~ 1", table, weights="units")
    with pytest.raises(cj.InputError, match="'4 or more' does not say"):
        AT_RISK.fit.popsize_for({"y": ["1", "4+"], "x": [0, 1], "T": [3, 3], "n": [1, 1]})


def test_a_tail_that_takes_most_units_above_the_cut_off_is_reported():
    fit = fit_table([220, 210, 200, 190, 180], "ztgeom", max_count=5)
    with pytest.warns(cj.DataWarning, match=r"where the data have 1,000.*semiparametric"):
        resampler(fit_of(fit), patterns_of(fit_of(fit)), "parametric", 1)


@pytest.mark.parametrize("lam", [1e-6, 0.05, 3.0, 40.0])
@pytest.mark.parametrize("top", [2, 6, 25])
def test_a_top_class_keeps_its_digits_far_in_the_tail(lam, top):
    family = replace(cj.get_family("ztpoisson"), censored_at=top)
    with jax.enable_x64(True):
        found = float(family.log_pmf([jnp.log(lam)])(np.float64(top)))
    assert found == pytest.approx(stats.poisson.logsf(top - 1, lam), rel=1e-6, abs=1e-12)


def test_a_parameter_without_terms_stays_held_in_the_deviance():
    held = fit_table(TABLE, "ztnegbin", formulas={"alpha": "~ 0"})
    same = fit_table(TABLE, "ztgeom")
    assert [held.deviance, held.df_resid] == pytest.approx([same.deviance, same.df_resid])


@pytest.mark.parametrize(
    ("family", "fixed", "same"),
    [("ztnegbin", {"alpha": 0}, "ztpoisson"), ("ztnegbin", {"alpha": 1}, "ztgeom")],
)
def test_a_held_parameter_gives_the_family_within(family, fixed, same):
    held, other = fit_table(TABLE, family, fixed=fixed), fit_table(TABLE, same)
    assert [held.popsize.se, held.aic] == pytest.approx([other.popsize.se, other.aic])


def test_the_first_parameter_can_be_held():
    free = fit_table(TABLE, "ztnegbin")
    held = fit_table(TABLE, "ztnegbin", fixed={"lam": np.exp(free.params.iloc[0])})
    assert held.params["alpha", "Intercept"] == pytest.approx(free.params.iloc[1])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "ztbinomial(nights)"}, "no column 'nights'"),
        ({"family": "ztbinomial(x)"}, "above the row's own limit"),
        ({"columns": {"occasions": "T"}}, "no row datum of ztnegbin"),
        ({"fixed": {"alpha": -1}}, "on its own scale"),
        ({"fixed": {"alfa": 1}}, "alpha"),
        ({"fixed": {"alpha": 1, "lam": 1}}, "nothing to estimate"),
        ({"fixed": {"lam": 1}}, "main formula"),
        ({"fixed": {"alpha": 1}, "formulas": {"alpha": "~ x"}}, "is fixed"),
        ({"max_count": 1}, "`max_count`"),
        ({"max_count": 5, "censored_at": 5}, "needs exact counts"),
        ({"family": "chao", "censored_at": 2}, "needs exact counts"),
        ({"exposure": "x"}, "must be positive"),
        ({"exposure": "T", "links": {"lam": "identity"}}, "link identity"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(cj.InputError, match=words):
        cj.estimate_popsize("y ~ x", OCCASIONS.data, **{"family": "ztnegbin"} | options)


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (["1", "2+", "3+"], {}, "takes one"),
        (["1", "4", "3+"], {}, "where that class begins"),
        (["1", "2", "3+"], {"censored_at": 5}, "say only '3 or more'"),
    ],
)
def test_an_unclear_top_class_is_refused(y, options, words):
    with pytest.raises(cj.InputError, match=words):
        cj.estimate_popsize("y ~ 1", {"y": y}, **options)
