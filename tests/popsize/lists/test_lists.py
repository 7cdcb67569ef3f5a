"""Models of capture histories, against formulas and against second implementations."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from support import compilations, history_samples, table_of

import capjax as cj

PEOPLE = cj.datasets.overlapping_lists(1200)
LISTS = ["clinic", "police", "shelter", "hotline"]
COUNTS = [40, 30, 12, 25, 9, 7, 3]
KINDS = ["parametric", "semiparametric", "nonparametric"]


def fit_counts(model, counts, **options):
    table = table_of(counts)
    return cj.estimate_from_lists(model, table, list(table)[:-1], weights="n", **options)


def bernoulli(history, logit):
    return jnp.sum(history * logit - jax.nn.softplus(logit))


def by_sex(params, history, row):
    return bernoulli(history, params["list"] + params["male"] * row["male"])


def behaviour(params, history, row):
    return bernoulli(history, params["a"] + params["b"] * (jnp.cumsum(history) > history))


def rounded_behaviour(params, history, row):
    p = 1 / (1 + jnp.exp(-params["a"] - params["b"] * (jnp.cumsum(history) > history)))
    return jnp.sum(history * jnp.log(p) + (1 - history) * jnp.log(1 - p))


@pytest.fixture(scope="module")
def twins():
    """One model, as a formula and as a function."""
    data = PEOPLE.assign(male=PEOPLE["sex"] == "male")
    start = {"list": np.zeros(4), "male": 0.0}
    return (
        cj.estimate_from_lists("~ . + n_lists:sex", data, LISTS),
        cj.estimate_from_lists(by_sex, data, LISTS, start=start),
    )


def test_two_lists_give_the_estimate_of_petersen():
    a, b, both = 80, 50, 20
    size = fit_counts("~ A + B", [a - both, b - both, both]).popsize
    assert size.estimate == pytest.approx(a * b / both)
    assert size.se**2 == pytest.approx(a * b * (a - both) * (b - both) / both**3)


def test_a_formula_is_a_poisson_regression_on_the_cells():
    fit = fit_counts("~ . + A:B", COUNTS)
    cells = cj.glm("n ~ A + B + C + A:B", table_of(COUNTS), "poisson")
    unseen, error = np.exp(cells.params.iloc[0]), cells.bse.iloc[0]
    np.testing.assert_allclose(fit.tidy(), cells.tidy().iloc[1:], rtol=1e-7)
    assert fit.popsize.estimate == pytest.approx(sum(COUNTS) + unseen)
    assert fit.popsize.se**2 == pytest.approx((unseen * error) ** 2 + unseen)
    assert (fit.deviance, fit.df_resid) == (pytest.approx(cells.deviance), cells.df_resid)
    table = fit.overlaps()
    assert list(table.index) == ["100", "010", "001", "110", "101", "011", "111"]
    assert table["observed"].tolist() == [40, 30, 25, 12, 9, 7, 3]
    assert (table["residual"] ** 2).sum() == pytest.approx((cells.residuals("pearson") ** 2).sum())
    assert fit.marginal_frequencies()["fitted"].sum() == pytest.approx(fit.popsize.estimate)


def test_the_profile_is_that_of_the_multinomial_likelihood():
    """Under independence, each list's chance is its total over N."""
    table = table_of(COUNTS)
    totals, n = table[list("ABC")].T @ table["n"], sum(COUNTS)

    def profile(size):
        lists = special.xlogy(totals, totals / size) + special.xlog1py(
            size - totals, -totals / size
        )
        return special.gammaln(size + 1) - special.gammaln(size - n + 1) + lists.sum()

    peak = optimize.minimize_scalar(lambda size: -profile(size), (200, 250))
    ends = [(n, peak.x), (peak.x, 1000)]
    limits = [optimize.brentq(lambda v: profile(v) + peak.fun + 1.9207294, *end) for end in ends]
    found = fit_counts("~ .", COUNTS).profile()
    assert [found.estimate, *found.interval()] == pytest.approx([peak.x, *limits], rel=1e-6)


def test_chao_s_terms_give_his_bound_and_are_never_negative():
    fit = fit_counts("~ n_lists", [40, 30, 4, 25, 3, 2, 9], heterogeneity="chao")
    assert fit.popsize.estimate == pytest.approx(113 + 2 * 95**2 / (6 * 9))
    held = fit_counts("~ n_lists", [40, 30, 12, 25, 9, 7, 0], heterogeneity="chao")
    plain = fit_counts("~ n_lists", [40, 30, 12, 25, 9, 7, 0])
    assert (held.status, held.params["chao3"], held.n_free) == ("converged", 0, 1)
    assert held.popsize.se == pytest.approx(plain.popsize.se)
    assert np.isnan(held.bse["chao3"])
    assert "A bound holds chao3" in held.summary().as_text()


def test_a_formula_and_a_function_of_one_model_agree(twins):
    formula, function = twins
    np.testing.assert_allclose(formula.tidy(), function.tidy(), rtol=1e-6, atol=1e-12)
    assert list(function.params) == ["list", "male"]
    pd.testing.assert_frame_equal(formula.strata("sex"), function.strata("sex"))
    pd.testing.assert_frame_equal(formula.overlaps(), function.overlaps())
    assert function.with_cov("expected").popsize.se == pytest.approx(formula.popsize.se)
    assert formula.predict()["contribution"].sum() == pytest.approx(function.popsize.estimate)
    ours, theirs = (fit.bootstrap(40, kind="nonparametric", seed=1) for fit in twins)
    np.testing.assert_allclose(ours.replicates, theirs.replicates, rtol=1e-8)
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-6)
    np.testing.assert_allclose(ours.strata("sex"), theirs.strata("sex"), rtol=1e-7)
    restored = pickle.loads(pickle.dumps(function))
    assert restored.check().table.equals(formula.check().table)


def test_the_profile_with_covariates_is_the_empirical_likelihood(twins):
    """With two patterns, that is the multinomial likelihood with a share for each."""
    fit = twins[0]
    male, n = (PEOPLE["sex"] == "male").to_numpy(), len(PEOPLE)

    def profile(size):
        def loss(x):
            logits = x[:4] + np.array([[0], [x[4]]])
            log_empty = np.log(special.expit([-x[5], x[5]])) - np.logaddexp(0, logits).sum(axis=1)
            seen = log_empty[male * 1].sum() + (PEOPLE[LISTS].to_numpy() * logits[male * 1]).sum()
            return -seen - (size - n) * special.logsumexp(log_empty)

        top = -optimize.minimize(loss, [*fit.params, 0.0]).fun
        return special.gammaln(size + 1) - special.gammaln(size - n + 1) + top

    found = fit.profile()
    falls = [profile(found.estimate) - profile(size) for size in found.interval()]
    assert falls == pytest.approx([1.920729] * 2, abs=1e-5)


def test_a_covariate_that_crosses_every_term_splits_the_population():
    strata = cj.estimate_from_lists("~ . * sex", PEOPLE, LISTS).strata().loc["sex"]
    for sex, own in strata.iterrows():
        alone = cj.estimate_from_lists("~ .", PEOPLE, LISTS, subset=f"sex == {sex!r}").popsize
        assert [own["estimate"], own["se"]] == pytest.approx([alone.estimate, alone.se])


def test_the_simulated_lists_follow_their_stated_model():
    people = cj.datasets.overlapping_lists(200_000).assign(male=lambda d: d["sex"] == "male")
    terms = "clinic:shelter + police:hotline + police:male + clinic:I(age - 35)"
    fit = cj.estimate_from_lists(f"~ . + {terms}", people, LISTS)
    stated = [-1.6, -2.0, -2.2, -1.5, 1.3, -0.9, 0.7, -0.03]
    assert (abs(fit.params - stated) < 3 * fit.bse).all()
    assert abs(fit.popsize.estimate - people.attrs["true_size"]) < 3 * fit.popsize.se


def test_a_model_that_lacks_terms_fails_its_check():
    true = cj.estimate_from_lists("~ . + clinic:shelter + police:hotline", PEOPLE, LISTS)
    wrong = cj.estimate_from_lists("~ .", PEOPLE, LISTS)
    assert true.check().passed
    assert "overlaps do not follow the model" in " ".join(wrong.summary().notes)
    test = cj.lr_test(wrong, true)
    assert (test.df, test.statistic) == (2, pytest.approx(wrong.deviance - true.deviance))


@pytest.mark.parametrize("kind", KINDS)
def test_each_scheme_draws_from_its_law(kind):
    fit = fit_counts("~ .", [40, 30, 22, 25, 2, 7, 3])
    samples = history_samples(fit, kind, 1)
    tables = np.zeros((4000, 8))
    for table, cells in zip(tables, map(samples.cells, samples.each(4000)), strict=True):
        table[cells.histories @ [1, 2, 4]] = cells.weight
    mean = fit.overlaps()["fitted" if kind == "parametric" else "observed"]
    np.testing.assert_allclose(tables.mean(axis=0)[[1, 2, 4, 3, 5, 6, 7]], mean, atol=0.25)
    variance = 129 * (1 - fit.popsize.observed_share) * (kind != "nonparametric")
    assert tables.sum(axis=1).var() == pytest.approx(variance, rel=0.1)


def test_bca_leaves_out_each_unit_and_strata_add_up():
    data = table_of(COUNTS).assign(part=list("xxyyyyy"))
    boot = cj.estimate_from_lists("~ .", data, list("ABC"), weights="n").bootstrap(300, seed=2)
    without = [fit_counts("~ .", COUNTS - one).popsize.estimate for one in np.eye(7, dtype=int)]
    assert boot._jackknifed.values[:, 0] == pytest.approx(without)
    assert boot._jackknifed.repeats.tolist() == COUNTS
    whole = boot.strata({"all": "n > 0"}, interval="bca").loc["all", ["low", "high"]]
    assert tuple(whole) == pytest.approx(boot.interval("bca"))
    assert boot.strata("part")["estimate"].sum() == pytest.approx(boot.estimate)


def test_other_formulas_and_starts_compile_nothing(twins):
    fit_counts("~ .", COUNTS)
    data = PEOPLE.assign(male=PEOPLE["sex"] == "male")
    with compilations() as names:
        cj.estimate_from_lists("~ . + clinic:shelter", PEOPLE, LISTS)
        cj.estimate_from_lists(by_sex, data, LISTS, start={"list": -np.ones(4), "male": 1.0})
    assert names == []


def first_captures(counts):
    """So many units are first caught on each of four occasions, and then on every third."""
    rows = [(t, i) for t, count in enumerate(counts) for i in range(count)]
    histories = [[0] * t + [1] + [int((i + j) % 3 == 0) for j in range(3 - t)] for t, i in rows]
    return pd.DataFrame(histories, columns=list("ABCD"))


@pytest.mark.parametrize("log_prob", [behaviour, rounded_behaviour])
def test_a_function_s_n_is_infinite_unless_first_captures_fall(log_prob):
    """They fall if their mean occasion is before the middle. log(1 - p) must not hide that."""

    def fit(counts):
        start = {"a": 0.0, "b": 0.0}
        return cj.estimate_from_lists(log_prob, first_captures(counts), list("ABCD"), start=start)

    for counts in ([10, 12, 14, 16], [10, 10, 10, 10], [0, 0, 3, 9], [5, 30, 20, 25]):
        with pytest.warns(cj.BoundaryWarning, match="N has no finite estimate.*involves a, b"):
            assert fit(counts).popsize.estimate == np.inf
    with pytest.warns(cj.BoundaryWarning, match="nobody unseen"):
        assert fit([20, 0, 0, 0]).popsize.estimate == 20
    finite = fit([20, 15, 14, 12])
    with pytest.warns(cj.BoundaryWarning, match="have no finite estimate"):
        boot = finite.bootstrap(200, seed=1)
    samples = history_samples(finite, "parametric", 1)
    cells = map(samples.cells, samples.each(200))
    falls = [one.weight @ (one.histories.argmax(axis=1) - 1.5) < 0 for one in cells]
    assert boot.verdicts.tolist() == np.where(falls, "finite", "infinite").tolist()


def test_behaviour_that_is_free_on_each_occasion_leaves_n_unidentified():
    def free(params, history, row):
        return bernoulli(history, jnp.where(jnp.cumsum(history) > history, *params))

    with pytest.warns(cj.ConvergenceWarning, match="N is not identified"):
        fit = fit_counts(free, COUNTS, start=np.zeros((2, 3)))
    assert (fit.status, fit.verdict) == ("singular", "unidentified")
    assert np.isnan([fit.popsize.estimate, *fit.popsize.interval("profile")]).all()
    with pytest.raises(cj.InputError, match="cannot be bootstrapped"):
        fit.bootstrap(10)


def test_forty_occasions_need_no_list_of_histories():
    histories = np.random.default_rng(1).random((300, 40)) < 0.03
    data = pd.DataFrame(histories[histories.any(axis=1)]).assign(unread=np.nan)
    lists = list(range(40))
    fit = cj.estimate_from_lists(lambda a, h, row: bernoulli(h, a), data, lists, start=-1.0)
    mean = data[lists].sum(axis=1).mean()
    p = optimize.brentq(lambda p: 40 * p / (1 - (1 - p) ** 40) - mean, 1e-4, 0.5)
    assert fit.popsize.estimate == pytest.approx(len(data) / (1 - (1 - p) ** 40))
    assert fit.overlaps()["fitted"].iloc[0] == pytest.approx(
        fit.popsize.estimate * p * (1 - p) ** 39
    )
    assert list(fit.check().table.index) == ["estimate"]
    boot = fit.bootstrap(200, kind="semiparametric", seed=1)
    assert boot.se == pytest.approx(fit.popsize.se, rel=0.2)
    named = data[lists].add_prefix("L")
    for call, remedy in [
        (lambda: fit.bootstrap(10), "semiparametric"),
        (lambda: fit.with_cov("expected"), "observed"),
        (lambda: cj.estimate_from_lists("~ .", named, list(named)), "log_prob"),
        (lambda: cj.compare_lists(data, lists), "log_prob"),
    ]:
        with pytest.raises(cj.InputError, match=f"too many.*{remedy}"):
            call()


@pytest.mark.parametrize(
    ("log_prob", "message"),
    [
        (lambda p, h, row: h * p["a"], "one number for a history"),
        (lambda p, h, row: h.sum() * p["a"], "add up to one, but log_prob gives 8 at the start"),
        (lambda p, h, row: bernoulli(h, p["a"] * row["n"]), "no 'n'"),
        (lambda p, h: 0.0, "three arguments"),
        (lambda p, h, row: bernoulli(h, p["a"]) + p["a"] ** 2 / 100, "at the estimate"),
    ],
)
def test_a_faulty_function_is_refused(log_prob, message):
    with pytest.raises(cj.InputError, match=message):
        fit_counts(log_prob, COUNTS, start={"a": 0.0})


def test_a_function_that_has_changed_is_refused():
    shift = [0.0]

    def log_prob(params, history, row):
        return bernoulli(history, params + shift[0])

    fit = fit_counts(log_prob, COUNTS, start=0.0)
    shift[0] = 1.0
    with pytest.raises(cj.InputError, match="has changed since the fit"):
        fit.bootstrap(10)


def test_the_plot_shows_each_history_under_its_bar():
    import matplotlib.pyplot as plt

    fit = fit_counts("~ .", COUNTS)
    ax = fit.plot(most=4)
    assert [bar.get_height() for bar in ax.patches] == [40, 30, 25, 12]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), fit.overlaps()["fitted"][:4])
    (dots,) = ax.figure.axes[1].collections
    dark = dots.get_offsets()[dots.get_facecolors()[:, 0] < 0.5]
    assert dark.tolist() == [[0, 0], [1, 1], [2, 2], [3, 0], [3, 1]]
    assert "4 of 7" in ax.get_title()
    plt.close("all")
