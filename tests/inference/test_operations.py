"""Every operation on every kind of model, against a second implementation in NumPy and SciPy.

That implementation takes its densities from scipy.stats, its derivatives from central differences
and its maxima from scipy.optimize.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import resampled_rows

import capjax as cj
from capjax.inference.result import fit_of
from capjax.popsize.counts.schemes import patterns_of, resampler

N = 150
COUNTS = np.arange(300.0)[:, None]
NEW = pd.DataFrame({"x": [-0.5, 0.8], "z": [1.0, -0.3]})
close = partial(assert_allclose, rtol=2e-5, atol=1e-8)


def slopes(function, at, step=1e-4):
    """Central differences of fourth order, with the axis of `at` last."""

    def along(axis):
        far, near = (function(at + h * axis) - function(at - h * axis) for h in (2 * step, step))
        return (8 * near - far) / (12 * step)

    return np.stack([along(axis) for axis in np.eye(len(at))], axis=-1)


def maximum(function, start):
    end = optimize.minimize(lambda x: -function(x), start, jac=lambda x: -slopes(function, x))
    curvature = slopes(lambda x: slopes(function, x), end.x, 1e-3)
    x = end.x - np.linalg.solve(curvature, slopes(function, end.x))
    return x, function(x)


def linear(b, data):
    """Intercept, x and z for the first predictor; a constant for any other."""
    return [
        b[0] + b[1] * data.x.to_numpy() + b[2] * data.z.to_numpy(),
        *b[3:, None] + 0 * data.x.values,
    ]


def curve(b, data):
    return [b[0] * np.exp(b[1] * data.x.to_numpy()) + b[2] * data.z.to_numpy()]


@dataclass
class Model:
    """A way to fit a model, and the same model as `log_density(y, *eta)` at dispersion one."""

    fit: Callable  # Of the data, of whether z is a term, and of any weights.
    draw: Callable
    log_density: Callable
    predictors: Callable = linear
    moments: Callable | None = None  # For a continuous response: its mean and variance.
    bread: str = "observed"
    default: str = "observed"
    estimates_scale: bool = False
    full_likelihood: Callable | None = None  # Maximised over any nuisance, if it is not the sum.

    @cached_property
    def data(self):
        rng = np.random.default_rng(1)
        x, z = rng.uniform(-1, 1, (2, N))
        y = self.draw(rng, 0.7 + 0.5 * x + 0.25 * z)
        return pd.DataFrame({"x": x, "z": z, "y": y * 1.0, "group": np.arange(N) % 15})

    @cached_property
    def large(self):
        return self.fit(self.data, True)

    @cached_property
    def small(self):
        return self.fit(self.data, False)

    def terms(self, b, data=None):
        data = self.data if data is None else data
        return self.log_density(data.y.to_numpy(), *self.predictors(b, data))

    def refit(self, data=None, weights=1.0):
        start = np.ravel(self.large.tidy().estimate) + 0.01
        return maximum(lambda b: np.sum(weights * self.terms(b, data)), start)[0]

    def held(self, j, value):
        """The maximum with coefficient j at this value."""
        free = np.delete(self.b, j)
        rest, top = maximum(lambda rest: self.terms(np.insert(rest, j, value)).sum(), free)
        return np.insert(rest, j, value), top

    @cached_property
    def b(self):
        return self.refit()

    def law(self, eta):
        """Values of y and their probabilities. Two suffice where the score is linear in y."""
        if self.moments is None:
            return COUNTS, np.exp(self.log_density(COUNTS, *eta))
        mean, variance = self.moments(*eta)
        return mean + np.array([[-0.1], [0.1]]) * np.sqrt(variance), np.full((2, 1), 0.5)

    def mean(self, b, data):
        y, chance = self.law(self.predictors(b, data))
        return (y * chance).sum(axis=0)

    def score(self, y):
        """In the predictors, which are on the last axis."""
        eta = np.array(self.predictors(self.b, self.data))
        with np.errstate(invalid="ignore"):
            found = slopes(lambda h: self.log_density(y, *eta + h[:, None]), np.zeros(len(eta)))
        return np.nan_to_num(found)

    @cached_property
    def jacobian(self):
        return slopes(lambda b: np.transpose(self.predictors(b, self.data)), self.b)

    @cached_property
    def weight(self):
        y, chance = self.law(self.predictors(self.b, self.data))
        score = self.score(y) * (1 if self.moments is None else 10)
        return np.einsum("yi,yia,yib->iab", chance + 0 * score[..., 0], score, score)

    @cached_property
    def inverse(self):
        """Of each information."""
        hessian = slopes(lambda b: slopes(lambda b: self.terms(b).sum(), b), self.b, 1e-3)
        expected = np.einsum("iap,iab,ibq->pq", self.jacobian, self.weight, self.jacobian)
        return {"observed": np.linalg.inv(-hessian), "expected": np.linalg.inv(expected)}

    @cached_property
    def hat(self):
        return self.jacobian @ self.inverse["expected"] @ self.jacobian.mT @ self.weight

    @cached_property
    def scale(self):
        pearson = self.score(self.data.y.to_numpy())[:, 0] ** 2 / self.weight[:, 0, 0]
        return pearson.sum() / (N - 3) if self.estimates_scale else 1.0

    @property
    def covariance(self):
        return self.scale * self.inverse[self.default]

    @property
    def quantile(self):
        return stats.t.ppf(0.975, N - 3) if self.estimates_scale else stats.norm.ppf(0.975)

    def p_value(self, statistic):
        return (stats.f(1, N - 3) if self.estimates_scale else stats.chi2(1)).sf(statistic)


def truncated(log_pmf):
    def log_density(y, *eta):
        return np.where(y > 0, log_pmf(y, *eta) - np.log(-np.expm1(log_pmf(0, *eta))), -np.inf)

    return log_density


def poisson(y, eta):
    return stats.poisson.logpmf(y, np.exp(eta))


def negbin(y, eta, log_alpha):
    return stats.nbinom.logpmf(y, np.exp(-log_alpha), special.expit(-eta - log_alpha))


def inflated(y, eta, logit):
    chance = stats.nbinom.pmf(y, 1, special.expit(-eta))
    with np.errstate(divide="ignore"):
        return np.log(special.expit(logit) * (y == 1) + special.expit(-logit) * chance)


def bernoulli(y, eta):
    return stats.bernoulli.logpmf(y, stats.norm.cdf(eta))


def normal(y, mean):
    return stats.norm.logpdf(y, mean)


def gamma(y, eta):
    return stats.expon.logpdf(y, scale=np.exp(eta))


def normal_likelihood(model, b):
    errors = model.data.y - model.predictors(b, model.data)[0]
    return stats.norm.logpdf(errors, scale=np.sqrt(np.mean(errors**2))).sum()


def gamma_likelihood(model, b):
    """As in R, the dispersion is the deviance over n."""
    y, mean = model.data.y, model.mean(b, model.data)
    phi = 2 * np.mean((y - mean) / mean - np.log(y / mean))
    return stats.gamma.logpdf(y, 1 / phi, scale=mean * phi).sum()


def negbin_likelihood(model, b):
    """Over theta too, and over the coefficients that are not zero."""

    def total(free):
        return negbin(model.data.y.values, *linear(np.append(b, 1).astype(bool) * free, model.data))

    keep = np.append(b, 1) != 0
    start = np.append(b, 0.0)[keep]
    return maximum(lambda free: total(np.eye(4)[:, keep] @ free).sum(), start)[1]


def by_formula(entry, family, **options):
    def fit(data, z, weights=None):
        formula = "y ~ x + z" if z else "y ~ x"
        return entry(formula, data, family, weights=weights, weight_type="frequency", **options)

    return fit


def poisson_terms(p, data):
    eta = p["a"] + p["b"] * data["x"] + p.get("c", 0.0) * data["z"]
    return data["y"] * eta - jnp.exp(eta) - cj.log_factorial(data["y"])


def by_mle(data, z, weights=None):
    return cj.mle(poisson_terms, dict.fromkeys("abc" if z else "ab", 0.0), data, weights=weights)


def by_nls(data, z, weights=None):
    start = dict.fromkeys("abc" if z else "ab", 1.0)
    return cj.nls("y ~ a * exp(b * x)" + " + c * z" * z, data, start, weights=weights)


def counts(rng, eta):
    return rng.poisson(np.exp(eta))


def spread_counts(rng, eta):
    return rng.poisson(np.exp(eta) * rng.gamma(1.5, 1 / 1.5, N))


def seen_counts(rng, eta):
    return 1 + counts(rng, eta)


def many_ones(rng, eta):
    return np.where(rng.random(N) < 0.35, 1, rng.geometric(special.expit(-eta - 0.5)))


def noisy(rng, eta):
    return np.exp(eta) + rng.normal(0, 0.5, N)


def with_fitted_theta(y, eta):
    return negbin(y, eta, -np.log(MODELS["glm negative_binomial"].large.theta))


glm_model = partial(Model, default="expected")
MODELS = {
    "popsize ztpoisson": Model(
        by_formula(cj.estimate_popsize, "ztpoisson"), seen_counts, truncated(poisson)
    ),
    "popsize ztoigeom": Model(
        by_formula(cj.estimate_popsize, "ztoigeom"), many_ones, truncated(inflated)
    ),
    "glm poisson": glm_model(by_formula(cj.glm, "poisson"), counts, poisson),
    "glm quasi-poisson": glm_model(
        by_formula(cj.glm, "poisson", scale="pearson"), spread_counts, poisson, estimates_scale=True
    ),
    "glm binomial": glm_model(
        by_formula(cj.glm, "binomial", link="probit"),
        lambda rng, eta: rng.normal(eta) > 0.7,
        bernoulli,
    ),
    "glm gaussian": glm_model(
        by_formula(cj.glm, "gaussian"),
        noisy,
        normal,
        moments=lambda mean: (mean, 1.0),
        estimates_scale=True,
        full_likelihood=normal_likelihood,
    ),
    "glm gamma": glm_model(
        by_formula(cj.glm, "gamma", link="log"),
        lambda rng, eta: rng.gamma(3, np.exp(eta) / 3),
        gamma,
        moments=lambda eta: (np.exp(eta), np.exp(2 * eta)),
        estimates_scale=True,
        full_likelihood=gamma_likelihood,
    ),
    "glm negative_binomial": glm_model(
        by_formula(cj.glm, "negative_binomial"),
        spread_counts,
        with_fitted_theta,
        full_likelihood=negbin_likelihood,
    ),
    "glm negbin": Model(by_formula(cj.glm, "negbin"), spread_counts, negbin),
    "glm ztpoisson": Model(by_formula(cj.glm, "ztpoisson"), seen_counts, truncated(poisson)),
    "mle": Model(by_mle, counts, poisson),
    "nls": Model(
        by_nls,
        noisy,
        normal,
        curve,
        moments=lambda mean: (mean, 1.0),
        bread="expected",
        default="expected",
        estimates_scale=True,
        full_likelihood=normal_likelihood,
    ),
}

EXPONENTS = {
    "HC2": lambda h: 1,
    "HC3": lambda h: 2,
    "HC4": lambda h: np.minimum(4, h),
    "HC4m": lambda h: np.minimum(1, h) + np.minimum(1.5, h),
    "HC5": lambda h: np.minimum(h, max(4, 0.7 * h.max())) / 2,
}
COVARIANCES = ("observed", "expected", "bhhh", "HC0", "HC1", *EXPONENTS, "cluster")


def estimate(name, model):
    assert model.large.converged
    close(model.large.tidy().estimate, model.b)
    close(model.large.cov_params(), model.covariance)


def covariance(kind, name, model):
    groups = "group" if kind == "cluster" else None
    if name == "mle" and kind in ("expected", *EXPONENTS):
        with pytest.raises(cj.InputError, match=r"no expected information|needs leverages"):
            model.large.with_cov(kind)
        return
    k = len(model.b)
    score = model.score(model.data.y.to_numpy())
    if kind in EXPONENTS:
        h = model.hat.diagonal(0, 1, 2)
        score = score / (1 - h) ** (EXPONENTS[kind](h.size * h / k) / 2)
    scores = np.einsum("ia,iap->ip", score, model.jacobian)
    if kind == "cluster":
        scores = pd.DataFrame(scores).groupby(model.data.group).sum().to_numpy()
    correction = {"HC1": score.size / (score.size - k), "cluster": 15 / 14}.get(kind, 1)
    bread = model.inverse[model.bread]
    if kind in model.inverse:
        right = model.scale * model.inverse[kind]
    elif kind == "bhhh":
        right = model.scale**2 * np.linalg.inv(scores.T @ scores)
    else:
        right = correction * bread @ scores.T @ scores @ bread
    close(model.large.with_cov(kind, groups=groups).cov_params(), right)


def wald_interval(name, model):
    margin = model.quantile * np.sqrt(np.diag(model.covariance))
    close(model.large.conf_int(), np.transpose([model.b - margin, model.b + margin]))


def profile_interval(name, model):
    top = model.terms(model.b).sum()
    for j, limits in enumerate(model.large.conf_int("profile").to_numpy()):
        assert limits[0] < model.b[j] < limits[1]
        deviances = [2 * (top - model.held(j, limit)[1]) / model.scale for limit in limits]
        close(deviances, model.quantile**2)


def robust_profile_interval(name, model):
    robust = model.large.with_cov("HC0")
    ratio = robust.cov_params().iloc[1, 1] / model.inverse[model.bread][1, 1]
    limits = robust.conf_int("profile").iloc[1]
    top = model.terms(model.b).sum()
    close([2 * (top - model.held(1, limit)[1]) / ratio for limit in limits], model.quantile**2)


def lr_test(name, model):
    restricted, lower = model.held(2, 0.0)
    statistic = 2 * (model.terms(model.b).sum() - lower) / model.scale
    p_value = model.p_value(statistic)
    if likelihood := model.full_likelihood:
        statistic = 2 * (likelihood(model, model.b) - likelihood(model, restricted))
        p_value = stats.chi2.sf(statistic, 1)
    close(cj.lr_test(model.small, model.large), [statistic, 1, p_value], atol=0)


def wald_test(name, model):
    statistic = model.b[2] ** 2 / model.covariance[2, 2]
    for hypothesis in (model.small, model.large.tidy().index[2]):
        found = cj.wald_test(model.large, hypothesis)
        close(found, [statistic, 1, model.p_value(statistic)], rtol=1e-4, atol=0)


def bootstrap(name, model):
    if name.startswith("popsize"):
        found = model.large.bootstrap(3, kind="nonparametric", seed=5)
        patterns = patterns_of(fit_of(model.large))
        drawn = resampler(fit_of(model.large), patterns, "nonparametric", 5).tally(2, 3)
        rows = np.argsort(patterns.of_row)[drawn.pattern].repeat(drawn.counts[0].astype(int))
    else:
        options = {"kind": "case"} if name == "nls" else {}
        found = model.large.bootstrap(3, seed=5, **options)
        rows = resampled_rows(5, 2, N)
    resample = model.data.iloc[rows]
    if name == "glm negative_binomial":  # Each replicate estimates theta again.
        right = MODELS["glm negbin"].refit(resample)[:3]
    else:
        right = model.refit(resample)
    close(found.params.iloc[2], right, atol=2e-6)


def influence(name, model):
    found = model.large.influence()
    k = len(model.b)
    score = model.score(model.data.y.to_numpy())
    if name == "mle":
        assert found.leverage.isna().all()
    else:
        close(np.reshape(found.leverage, (N, -1)), model.hat.diagonal(0, 1, 2))
        score = np.linalg.solve(np.eye(score.shape[1]) - model.hat.mT, score[..., None])[..., 0]
    steps = np.einsum("ia,iap->ip", score, model.jacobian) @ model.inverse["expected"]
    lengths = (steps @ np.linalg.inv(model.inverse["expected"]) * steps).sum(axis=1)
    close(found.cooks_distance, lengths / (k * model.scale))
    if name.startswith("popsize"):
        close(found.dfbeta.iloc[7], model.b - model.refit(model.data.drop(7)), atol=1e-7)
    elif name != "nls":
        close(found.dfbeta, steps)


def prediction(name, model):
    if name == "mle":
        with pytest.raises(cj.InputError, match="does not say what the mean of a row is"):
            model.large.predict(NEW)
        return
    options = {"kind": "mean_observed"} if name.startswith("popsize") else {}
    options |= {"interval": "confidence"} if name == "nls" else {"se": True}
    gradient = slopes(lambda b: model.mean(b, NEW), model.b)
    se = np.sqrt(np.diag(gradient @ model.covariance @ gradient.T))
    found = model.large.predict(NEW, **options).iloc[:, :2]
    close(found, np.transpose([model.mean(model.b, NEW), se]))


def delta_method(name, model):
    def ratio(params):
        first = next(iter(params.values()))
        a, b, _ = first.values() if isinstance(first, dict) else params.values()
        return b / jnp.exp(a)

    value = model.b[1] / np.exp(model.b[0])
    gradient = slopes(lambda b: b[1] / np.exp(b[0]), model.b)
    se = np.sqrt(gradient @ model.covariance @ gradient)
    margin = model.quantile * se
    close(model.large.delta_method(ratio).iloc[0], [value, se, value - margin, value + margin])


def frequency_weights(name, model):
    units = np.ones(N, dtype=int)
    units[:9] = 0, 0, 0, 0, 0, 2, 2, 2, 3  # As many units as rows, so the programs are the same.
    grouped = model.fit(model.data, True, units)
    rows = model.fit(model.data.loc[model.data.index.repeat(units)], True)
    close(grouped.tidy().estimate, rows.tidy().estimate)
    if name == "nls":  # Its weights are precisions, which leave the number of rows as it is.
        assert grouped.nobs == N - 5
        return
    same = partial(assert_allclose, rtol=1e-6)
    same(grouped.tidy(), rows.tidy())
    for statistic in ("nobs", "df_resid", "llf", "aic", "bic"):
        same(getattr(grouped, statistic), getattr(rows, statistic))
    for kind in ("HC0", "HC1", "bhhh", *(["HC3"] * (name != "mle"))):
        same(*(fit.with_cov(kind).cov_params() for fit in (grouped, rows)))
    options = {"kind": "nonparametric"} if name.startswith("popsize") else {}
    same(*(fit.bootstrap(3, seed=1, **options).params for fit in (grouped, rows)), rtol=1e-5)
    each_unit = rows.influence().dfbeta
    same(grouped.influence().dfbeta.loc[each_unit.index], each_unit, atol=1e-9)


OPERATIONS = {f"covariance {kind}": partial(covariance, kind) for kind in COVARIANCES} | {
    operation.__name__: operation
    for operation in (
        *(estimate, wald_interval, profile_interval, robust_profile_interval, lr_test, wald_test),
        *(bootstrap, influence, prediction, delta_method, frequency_weights),
    )
}


@pytest.mark.parametrize("operation", OPERATIONS)
@pytest.mark.parametrize("name", MODELS)
def test_every_operation_on_every_model(name, operation):
    OPERATIONS[operation](name, MODELS[name])


@pytest.mark.parametrize(
    "operation",
    [
        lambda top: top.bse,
        lambda top: top.with_cov("HC0"),
        lambda top: top.conf_int(),
        lambda top: top.conf_int("profile"),
        lambda top: top.delta_method(lambda p: p["a"]),
        lambda top: cj.lr_test(top, top),
        lambda top: cj.wald_test(top, "a"),
    ],
)
def test_a_function_that_is_no_likelihood_refuses_inference(operation):
    top = cj.maximize(poisson_terms, dict.fromkeys("abc", 0.0), MODELS["mle"].data)
    with pytest.raises(cj.InputError, match="likelihood"):
        operation(top)


def test_a_ratio_regression_is_inferred_as_weighted_least_squares():
    table = cj.datasets.frequency_table("golf_tees")
    fit = cj.ratio_regression("y ~ 1", table, weights="units", model="M0")
    ratios = fit.ratios.dropna().reset_index()
    same = cj.glm("log_ratio ~ log(k + 1)", ratios, "gaussian", weights="weight")
    for kind in ("observed", "expected", "bhhh", "HC0", "HC1", "HC3"):
        close(fit.with_cov(kind).cov_params(), same.with_cov(kind).cov_params())
    for kind in ("wald", "profile"):
        close(fit.conf_int(kind), same.conf_int(kind))
    close(cj.wald_test(fit, "log(k + 1)"), cj.wald_test(same, "log(k + 1)"))
