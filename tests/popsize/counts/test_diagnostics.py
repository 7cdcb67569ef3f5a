"""Residuals, frequencies, influence, predictions and simulation, by identities and closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import compilations, fit_table, load

import capjax as cj

FORMULA = "y_exposure ~ flag + group"
KINDS = ["pearson", "standardized", "response", "response_population", "working", "deviance"]


def close(actual, expected, rtol=1e-6, atol=1e-9):
    np.testing.assert_allclose(np.asarray(actual), np.asarray(expected), rtol=rtol, atol=atol)


def model(data, family="ztpoisson", **options):
    return cj.estimate_popsize(FORMULA, data, family, offset="log_exposure", **options)


@pytest.fixture(scope="module")
def data():
    return load("sim_poisson.csv").head(120).rename(index="unit{}".format)


@pytest.fixture(scope="module")
def fit(data):
    return model(data, weights="w")


@pytest.fixture(scope="module")
def written_out(data):
    return model(data.loc[data.index.repeat(data["w"])])


@pytest.fixture(scope="module")
def sparse():
    """Group A has one recapture, in row 3, and group C one unit, in row 10."""
    return pd.DataFrame({"y": [1, 1, 1, 2, 1, 2, 3, 1, 2, 1, 3], "g": list("AAAABBBBBBC")})


@pytest.fixture(scope="module")
def infinite(sparse):
    with pytest.warns(cj.BoundaryWarning):
        return cj.estimate_popsize("y ~ g", sparse.drop([3, 10]))


def test_frequency_weights_equal_repeated_rows(fit, written_out):
    rows = written_out.residuals().index
    for kind in KINDS:
        close(fit.residuals(kind).loc[rows], written_out.residuals(kind))
    for name in ("working_weights", "scores"):
        close(getattr(fit, name).loc[rows], getattr(written_out, name))
    for name, values in vars(written_out.influence()).items():
        close(getattr(fit.influence(), name).loc[rows], values)
    close(fit.predict(se=True).loc[rows], written_out.predict(se=True))
    for name in ("marginal_frequencies", "goodness_of_fit", "strata"):
        close(getattr(fit, name)(), getattr(written_out, name)())
    for kind in ("expected", "HC1", "HC3", "HC4", "HC5"):
        close(fit.with_cov(kind).popsize.se, written_out.with_cov(kind).popsize.se)
    close(*(f.with_cov("cluster", groups="z").popsize.se for f in (fit, written_out)))
    assert fit.simulate(seed=1).index.equals(rows)


@pytest.mark.parametrize("weight_type", ["frequency", "prior"])
def test_deviance_residuals_and_scores_add_up(data, weight_type):
    fit = model(data, weights="w", weight_type=weight_type)
    units = data["w"] if weight_type == "frequency" else np.ones(len(data))
    close(units @ fit.residuals("deviance") ** 2, fit.deviance)
    close(units @ fit.scores, 0, atol=1e-6)
    close(units @ fit.influence("one_step").leverage, fit.n_free)


def test_quantile_residuals_lie_between_the_two_probabilities(fit, data):
    law, y = stats.poisson(fit.predict()["lam"]), data["y_exposure"]
    share = stats.norm.sf(fit.residuals("quantile", seed=1)) * law.sf(0)
    assert stats.kstest((share - law.sf(y)) / law.pmf(y), "uniform").pvalue > 0.01
    assert ((law.sf(y) < share) & (share < law.sf(y - 1))).all()
    assert fit.residuals("quantile", seed=1).equals(fit.residuals("quantile", seed=1))
    assert not fit.residuals("quantile", seed=1).equals(fit.residuals("quantile", seed=2))


def test_an_outlier_keeps_a_finite_residual_and_frequency():
    with pytest.warns(cj.DataWarning, match="far above all others"):
        fit = cj.estimate_popsize("y ~ 1", {"y": [1, 2, 80], "n": [5000, 2000, 1]}, weights="n")
    law = stats.poisson(fit.predict()["lam"][0])
    low, high = stats.norm.isf(law.sf([79, 80]) / law.sf(0))
    assert low < fit.residuals("quantile", seed=0)[2] < high
    close(fit.marginal_frequencies()["fitted"][80], 7001 * law.pmf(80) / law.sf(0), atol=0)


def test_counts_outside_the_fit_window(data):
    fit, outside = model(data, "zotpoisson"), data["y_exposure"] == 1
    for kind in ("response", "pearson", "standardized", "quantile"):
        assert fit.residuals(kind).isna().equals(outside)
    assert (fit.residuals("deviance")[outside] == 0).all()
    assert (fit.influence().dfpopsize[outside] == 1).all()
    draws = fit.simulate(300, seed=1)
    assert (draws[outside] == 1).all(axis=None)
    assert draws[~outside].min(axis=None) == 2
    close(draws[~outside].mean(axis=None), fit.predict()["mean_observed"][~outside].mean(), 0.01)
    without_counts = data.drop(columns="y_exposure")
    assert "contribution" not in fit.predict(without_counts)
    close(fit.predict(data, "contribution").sum(), fit.popsize.estimate)
    with pytest.raises(cj.InputError, match="need the count 'y_exposure'"):
        fit.popsize_for(without_counts)


def test_rows_without_weight_change_nothing():
    table = {"y": [0, 1, 2, 3, 9], "n": [0, 50, 20, 5, 0]}
    fit, plain = cj.estimate_popsize("y ~ 1", table, weights="n"), fit_table([50, 20, 5])
    close(fit.influence().dfpopsize, [0, *plain.influence().dfpopsize, 0])
    close(fit.residuals("deviance"), [0, *plain.residuals("deviance"), 0])
    close(fit.marginal_frequencies(), plain.marginal_frequencies())
    assert fit.simulate(population=True, seed=1).index.unique().tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "options", [{}, {"weight_type": "prior"}, {"penalty": "jeffreys"}], ids=str
)
def test_influence_equals_fitting_without_the_unit(data, options):
    fit = model(data, weights="w", **options)
    found = fit.influence()
    assert all(values.index.equals(data.index) for values in vars(found).values())
    for row in [data["w"].idxmax(), data["w"].idxmin(), found.dfpopsize.idxmin()]:
        taken = data["w"] if "weight_type" in options else 1
        refit = model(data, weights=data["w"] - taken * (data.index == row), **options)
        close(found.dfbeta.loc[row], fit.params - refit.params)
        close(found.dfpopsize[row], fit.popsize.estimate - refit.popsize.estimate)


def test_one_step_is_close_and_batches_do_not_matter(fit):
    exact, quick = fit.influence(), fit.influence("one_step")
    assert 1e-6 < abs(quick.dfpopsize - exact.dfpopsize).max() < 0.05 * exact.dfpopsize.abs().max()
    close(quick.dfbeta, exact.dfbeta, rtol=0.05, atol=1e-3)
    with compilations() as names:
        fit.with_cov("HC0").influence()
    assert not names
    close(fit.influence(batch_size=1).dfpopsize, exact.dfpopsize)
    assert f"\n{exact.dfpopsize.abs().idxmax()} " in repr(pickle.loads(pickle.dumps(exact)))


@pytest.mark.parametrize("method", ["exact", "one_step"])
def test_a_unit_that_holds_up_its_level(sparse, method):
    fit = cj.estimate_popsize("y ~ g", sparse)
    with pytest.warns(cj.BoundaryWarning, match="infinite without one unit of 1 row: 3"):
        found = fit.influence(method)
    assert found.dfpopsize[3] == -np.inf
    assert found.dfbeta.loc[3].tolist() == [np.inf, -np.inf, -np.inf]
    close(found.dfpopsize[10], fit.predict()["contribution"][10])
    close(found.dfbeta.loc[10], [0, 0, np.nan], atol=1e-7)
    assert np.isnan(found.cooks_distance[10])


def test_an_infinite_fit(infinite):
    with pytest.warns(cj.BoundaryWarning, match="every dfpopsize is NaN"):
        assert infinite.influence().dfpopsize.isna().all()
    assert infinite.marginal_frequencies()["fitted"][0] == np.inf
    predicted = infinite.predict({"g": ["A", "B"]}, "contribution", se=True)
    assert np.isinf(predicted).to_numpy().tolist() == [[True, True], [False, False]]
    assert infinite.popsize_for({"g": ["B", "A"]}).estimate == np.inf
    assert np.isnan(infinite.popsize_for(params=[0.0, 0.0]).se)
    assert (infinite.simulate(50, seed=1).loc[:2] == 1).all(axis=None)
    with pytest.raises(cj.InputError, match="N is infinite, so there is no population"):
        infinite.simulate(population=True)


def test_deleting_the_only_unit_is_reported():
    with pytest.warns(cj.ConvergenceWarning, match="No refit determines N"):
        assert np.isnan(cj.estimate_popsize("y ~ 1", {"y": [3]}).influence().dfpopsize[0])


def test_cooks_distance_and_standardized_residuals_with_two_parameters():
    fit = cj.estimate_popsize("y_zt ~ x", load("sim_negbin.csv"), "ztnegbin")
    found = fit.influence("one_step")
    information = np.linalg.inv(fit.with_cov("expected").cov_params())
    moved = ((found.dfbeta.to_numpy() @ information) * found.dfbeta).sum(axis=1) / fit.n_free
    assert np.median(abs(found.cooks_distance / moved - 1)) < 0.05
    mean = fit.with_cov("expected").predict(kind="mean_observed", se=True)
    variance = (fit.residuals("response") / fit.residuals("pearson")) ** 2
    expected = fit.residuals("response") / np.sqrt(variance - mean["mean_observed_se"] ** 2)
    close(fit.residuals("standardized"), expected)


def test_predictions_for_new_data_carry_the_offset_and_the_covariance(fit, data):
    new = pd.DataFrame({"flag": 1, "group": ["a", "c"], "log_exposure": [0.0, 1.0]}, index=[7, 9])
    design = np.array([[1, 1, 0, 0], [1, 1, 0, 1]])
    robust = fit.with_cov("HC3")
    found, lam = robust.predict(new, se=True), np.exp(design @ fit.params + [0, 1])
    se = np.sqrt(np.diag(design @ robust.cov_params().to_numpy() @ design.T))
    assert found.index.tolist() == [7, 9]
    close(found[["lam", "mean_population", "lam_se"]].T, [lam, lam, lam * se])
    close(found[["p_seen", "p_seen_se"]].T, [1 - np.exp(-lam), lam * np.exp(-lam) * se])
    close(found["mean_observed"], lam * found["contribution"])
    close(fit.predict(new, "link", offset=0.0)["eta_lam"], design @ fit.params)
    close(fit.predict(data, se=True), fit.predict(se=True))


def test_population_for_other_data_weights_and_coefficients(fit, data):
    part, stratum = fit.popsize_for(data.query("group == 'b'")), fit.strata("group").loc["b"]
    close([part.n_observed, part.estimate, part.se, *part.interval()], stratum)
    close(fit.popsize_for(weights=2 * data["w"]).estimate, 2 * fit.popsize.estimate)
    close(fit.popsize_for(params=fit.params[::-1]).se, fit.popsize.se)
    lam = fit.predict()["lam"] * np.exp(-fit.params["lam"]["flag"] * data["flag"])
    for given in ({"flag": 0}, {"lam": {"flag": 0}}, fit.params.to_numpy() * [1, 0, 1, 1]):
        close(fit.popsize_for(params=given).estimate, data["w"] @ (1 / -np.expm1(-lam)))


def test_a_given_covariance_reaches_n(fit):
    sampling = fit.with_cov(0 * fit.cov_params()).popsize.se ** 2
    doubled = fit.with_cov(2 * fit.cov_params()).popsize.se ** 2
    close(doubled - sampling, 2 * (fit.popsize.se**2 - sampling))


@pytest.mark.parametrize(("n", "c4"), [(2, 0.7978845608), (10, 0.9726592741), (10**6, 0.99999975)])
def test_normal_mvue(n, c4):
    size = cj.PopulationSize(1e7, 1e6, n)
    close(size.interval("normal_mvue")[1] - 1e7, stats.norm.ppf(0.975) * 1e6 / c4, rtol=1e-9)


def test_simulation_follows_the_fitted_frequencies(fit):
    fitted = fit.marginal_frequencies(max_count=6)["fitted"]
    seen, everyone = fit.simulate(400, seed=1), fit.simulate(400, population=True, seed=1)
    assert abs(len(everyone) - fit.popsize.estimate) < 1
    assert seen.equals(fit.simulate(400, seed=seen.attrs["seed"]))
    for draws, first, slack in ((seen, 1, 0), (everyone, 0, 2)):  # Members are rounded.
        found = np.bincount(draws.to_numpy().ravel())[:7] / 400
        assert draws.min(axis=None) == first
        assert (abs(found - fitted) < 4 * np.sqrt(fitted / 400) + slack)[first:].all()
    close(
        seen.mean(axis=1).groupby(level=0, sort=False).mean(), fit.predict()["mean_observed"], 0.1
    )


def test_extreme_rates():
    fit = cj.estimate_popsize("y ~ 1", {"y": [2970, 3000, 3030]})
    close(fit.residuals("pearson"), np.array([-30, 0, 30]) / 3000**0.5, atol=1e-6)
    assert abs(fit.simulate(100, seed=1).std(axis=1) / 3000**0.5 - 1).max() < 0.3
    tiny = cj.estimate_popsize("y ~ 1", {"y": [1, 2, 3, 1]}, offset=[0, 0, 0, -40])
    assert (tiny.simulate(50, seed=1).loc[3] == 1).all()
    close(tiny.predict()["mean_population"], tiny.predict()["lam"], atol=0)


def test_a_family_of_the_users_own():
    @cj.distribution(lam="log")
    def own(y, lam):
        return cj.poisson(y, lam)

    fit, known = fit_table([50, 20, 5], cj.zero_truncated(own)), fit_table([50, 20, 5])
    close(fit.predict(se=True), known.predict(se=True))
    close(fit.marginal_frequencies(), known.marginal_frequencies())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, data: fit.residuals("pierson"), "Did you mean 'pearson'"),
        (lambda fit, data: fit.predict("link"), "Write kind='link'"),
        (lambda fit, data: fit.predict(kind="mean"), "Unknown prediction"),
        (lambda fit, data: fit.predict(data.assign(group="z")), "never saw: 'z'"),
        (lambda fit, data: fit.goodness_of_fit(min_fitted=1e6), "needs two cells"),
        (lambda fit, data: fit.goodness_of_fit(min_fitted=-1), "zero or positive"),
        (lambda fit, data: fit.marginal_frequencies(max_count=0), "max_count must be"),
        (lambda fit, data: fit.residuals("standardised"), "Did you mean 'standardized'"),
        (lambda fit, data: fit.influence("fast"), "Unknown method"),
        (lambda fit, data: fit.simulate(10**7), "the limit is"),
        (lambda fit, data: fit.popsize_for(params=[1.0]), "must hold 4 finite numbers"),
        (lambda fit, data: fit.popsize_for(params={"flog": 1}), "`params` names"),
        (lambda fit, data: fit.popsize_for(data.drop(columns="w")), "The fit had weights"),
        (lambda fit, data: fit.popsize_for(weights=0.5), "must be whole numbers"),
        (lambda fit, data: fit.popsize_for(weights=0), "All the weights are zero"),
        (lambda fit, data: fit.popsize_for(data.assign(y_exposure=0)), "must be observed units"),
    ],
)
def test_bad_input(fit, data, call, message):
    with pytest.raises(cj.InputError, match=message):
        call(fit, data)


def test_an_unfinished_fit_is_refused(data):
    with pytest.warns(cj.ConvergenceWarning):
        fit = model(data, control=cj.Control(max_iter=1))
    for call in (fit.influence, fit.drop1, lambda: cj.wald_test(fit, "flag")):
        with pytest.raises(cj.InputError, match="with the status max_iter"):
            call()
