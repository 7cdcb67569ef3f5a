"""The verdict on a sparse table, in the data, in replicates and in a search."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from support import history_samples, table_of

import capjax as cj
from capjax.popsize.lists.search import compare, hierarchy
from capjax.popsize.lists.search.estimator import tables_of
from capjax.popsize.lists.search.fits import ModelFitter
from capjax.resampling.runs.run import Run
from capjax.solvers.cones import Cone

quietly = pytest.mark.filterwarnings(
    "ignore::capjax.errors.BoundaryWarning", "ignore::capjax.errors.ConvergenceWarning"
)
SPARSE = [30, 25, 4, 20, 1, 2, 0, 18, 1, 0, 1, 3, 0, 1, 0]
FIVE = np.random.default_rng(3).poisson(400 * 0.22 ** np.bitwise_count(np.arange(1, 32)))


def fit_counts(model, counts, **options):
    table = table_of(counts)
    return cj.estimate_from_lists(model, table, list(table)[:-1], weights="n", **options)


def search_counts(counts, **options):
    table = table_of(counts)
    return cj.compare_lists(table, list(table)[:-1], weights="n", **options)


def limit_by_linear_programmes(filled, empty, function):
    options = {"A_ub": empty, "b_ub": 0 * empty[:, 0], "A_eq": filled, "b_eq": 0 * filled[:, 0]}
    falls, rises = (
        optimize.linprog(sign * function, bounds=(-1, 1), **options).fun < -1e-7 for sign in (1, -1)
    )
    return [[0.0, np.inf], [-np.inf, np.nan]][falls][rises]


def test_cones_agree_with_linear_programmes():
    rng, found = np.random.default_rng(0), []
    models = hierarchy.all_models(4, 3, 1000)
    for _ in range(150):
        design = hierarchy.holds(np.array(models[rng.integers(113)]), 15).T * 1.0
        has_units = np.append(rng.random(13) < rng.uniform(0.3, 0.9), [True, False])
        filled, empty = design[has_units], design[~has_units]
        cone = Cone.of(filled, empty)
        functions = np.vstack([np.eye(2, design.shape[1]), empty[:2]])
        expected = [limit_by_linear_programmes(filled, empty, row) for row in functions]
        np.testing.assert_array_equal(cone.limits(functions), expected)
        assert cone.strict[:2].tolist() == [limit != 0 for limit in expected[2:]]
        assert (empty[cone.strict] @ cone.interior < -0.999).all()
        found.append(str(expected[0]))
    assert set(found) == {"0.0", "inf", "-inf", "nan"}


@pytest.mark.parametrize(
    ("formula", "counts", "status", "size", "message"),
    [
        (
            "~ . + A:C + B:C",
            [40, 30, 6, 20, 0, 0, 0],
            "boundary",
            296,
            "minus infinity for A:C, B:C",
        ),
        ("~ . + A:B", [40, 30, 6, 20, 0, 0, 0], "boundary", np.inf, "on A and C, or on B and C"),
        ("~ .^2", [40, 30, 6, 20, 0, 0, 0], "singular", np.nan, "not identified.*on A and C"),
        ("~ .^2", [5, 5, 54, 41, 6, 0, 12], "boundary", np.inf, "on B and C but not A"),
        ("~ .", [0, 30, 20], "boundary", 50, "nobody unseen.*on A alone"),
        ("~ .", [30, 0, 0], "singular", np.nan, "no unit is on B"),
        ("~ A * B * C", [40, 30, 6, 20, 0, 3, 2], "singular", np.nan, "A:B:C.*all the lists"),
    ],
)
def test_the_verdict_names_the_lists_at_fault(formula, counts, status, size, message):
    category = cj.BoundaryWarning if status == "boundary" else cj.ConvergenceWarning
    with pytest.warns(category, match=message):
        fit = fit_counts(formula, counts)
    assert fit.status == status
    assert fit.popsize.estimate == pytest.approx(size, nan_ok=True)
    assert fit.message in fit.summary().notes


@quietly
def test_an_infinite_coefficient_has_a_limit_on_one_side():
    counts = [40, 30, 6, 20, 0, 5, 0]
    fit = fit_counts("~ . + A:C", counts)
    assert (fit.params["A:C"], fit.n_free) == (-np.inf, 4)
    assert fit.bse.isna().tolist() == [False, False, False, True]
    low, high = fit.conf_int("profile").loc["A:C"]
    table = table_of(counts)
    held = cj.glm("n ~ A + B + C", table, "poisson", offset=high * table["A"] * table["C"])
    assert (low, held.deviance - fit.deviance) == (-np.inf, pytest.approx(3.841459, abs=1e-4))


def test_a_level_without_overlaps_leaves_the_others_finite():
    parts = table_of([40, 30, 12, 25, 9, 7, 3]), table_of([9, 8, 0, 7, 0, 0, 0])
    data = pd.concat([part.assign(g=g) for part, g in zip(parts, "xy", strict=True)])
    with pytest.warns(cj.BoundaryWarning, match="no finite estimate.*where g is 'y'"):
        fit = cj.estimate_from_lists("~ . * g", data, list("ABC"), weights="n")
    alone = fit_counts("~ .", parts[0]["n"].tolist()).popsize
    assert fit.strata("g")["estimate"].tolist() == [pytest.approx(alone.estimate), np.inf]
    assert fit.strata("g")["se"].iloc[0] == pytest.approx(alone.se)


@quietly
def test_an_infinite_level_decides_n_beside_an_unidentified_one():
    parts = table_of([9, 8, 0]).assign(g="x"), table_of([9, 0, 0]).assign(g="y")
    fit = cj.estimate_from_lists("~ . * g", pd.concat(parts), ["A", "B"], weights="n")
    np.testing.assert_array_equal(fit.strata("g")["estimate"], [np.inf, np.nan])
    assert (fit.verdict, fit.bootstrap(20, seed=1).n_infinite) == ("infinite", 20)


@quietly
def test_chao_s_bounds_in_sparse_tables():
    rng, verdicts = np.random.default_rng(0), set()
    k = np.bitwise_count(np.arange(1, 32)).astype(float)
    design = np.column_stack([k, *(np.maximum(k - j, 0) for j in (2, 3, 4))])
    for _ in range(60):
        p = rng.choice([0.1, 0.2, 0.8, 0.999])
        counts = rng.poisson(30 * p**k * (1 - p) ** (5 - k))
        fit = fit_counts("~ n_lists", counts, heterogeneity="chao")
        end = optimize.minimize(
            lambda b, y=counts: -y @ special.log_softmax(design @ b),
            np.zeros(4),
            bounds=[(None, None), *[(0, None)] * 3],
            options={"ftol": 1e-15, "gtol": 1e-9},
        )
        assert fit.llf == pytest.approx(-end.fun, abs=1e-5)
        assert fit.converged == np.isfinite(fit.params).all()
        assert (fit.status == "singular") == (not counts[:-1].any())  # All are on every list.
        verdicts.add(fit.verdict)
    assert verdicts == {"finite", "infinite", "unidentified"}


@quietly
def test_a_term_that_need_not_leave_its_bound_is_undefined():
    """With list C empty, no unit can be on three lists."""
    fit = fit_counts("~ .", [40, 30, 12, 0, 0, 0, 0], heterogeneity="chao")
    assert fit.popsize.estimate == pytest.approx(52 * 42 / 12)
    np.testing.assert_array_equal(fit.params[["C", "chao3"]], [-np.inf, np.nan])


@pytest.mark.parametrize("kind", ["parametric", "nonparametric"])
def test_each_replicate_has_the_verdict_of_its_own_table(kind):
    counts = [12, 9, 2, 10, 1, 1, 1]
    fit = fit_counts("~ .^2", counts)
    with pytest.warns(cj.CapjaxWarning) as caught:
        boot = fit.bootstrap(150, kind=kind, seed=1)
    assert set(boot.verdicts) == {"finite", "infinite", "none_unseen", "unidentified"}
    assert "on A and C but not B" in " ".join(str(w.message) for w in caught)
    assert "on B and C but not A" in boot.causes
    # All but one term of a saturated model: the unseen are a ratio of products of cells.
    tables = tables_of(history_samples(fit, kind, 1), 0, 150)
    with np.errstate(all="ignore"):
        unseen = tables[:, [0, 1, 3, 6]].prod(axis=1) / tables[:, [2, 4, 5]].prod(axis=1)
    np.testing.assert_allclose(boot.replicates, tables.sum(axis=1) + unseen, rtol=1e-8)
    with np.errstate(all="ignore"):
        pair = np.log(tables[:, [3, 6]].prod(axis=1) / tables[:, [4, 5]].prod(axis=1))
    np.testing.assert_allclose(boot.params["A:B"], pair, atol=1e-7)


def test_the_number_of_models():
    found = [len(hierarchy.all_models(k, k - 1, 50_000)) for k in (2, 3, 4, 5)]
    assert found == [1, 8, 113, 6893]
    assert len(hierarchy.all_models(6, 2, 50_000)) == 2**15
    assert hierarchy.all_models(6, 3, 50_000) is hierarchy.all_models(7, 2, 50_000) is None


@quietly
def test_each_row_of_a_search_is_that_of_its_formula():
    search = search_counts(SPARSE, criterion="aic")
    table = search.table
    assert set(table["verdict"]) == {"finite", "infinite", "none_unseen", "unidentified"}
    for name, row in table.iloc[::2].iterrows():
        own = fit_counts(f"~ {name}", SPARSE)
        assert (row["verdict"], row["status"]) == (own.verdict, own.status)
        figures = [own.popsize.estimate, own.popsize.se, own.llf, own.aic, own.bic, own.deviance]
        columns = ["estimate", "se", "llf", "aic", "bic", "deviance"]
        np.testing.assert_allclose(row[columns].astype(float), figures, rtol=1e-6, atol=1e-8)
    assert table.index[0] == search.best_name == table.query("ranked")["aic"].idxmin()
    assert search.fits[table.index[3]].llf == pytest.approx(table["llf"].iloc[3])
    assert search.average == pytest.approx((table["weight"] * table["estimate"]).sum())


@quietly
@pytest.mark.parametrize(
    ("counts", "criterion", "count"), [(SPARSE, "aic", 200), (SPARSE, "bic", 100), (FIVE, "aic", 8)]
)
def test_pruning_picks_the_winners_of_the_full_search(counts, criterion, count):
    search = search_counts(counts, criterion=criterion)
    boot = search.bootstrap(count, kind="nonparametric", seed=1)
    tables = tables_of(history_samples(search.best, "nonparametric", 1), 0, count)
    lists = search.best.lists
    for table, name, size in zip(tables, boot.winners, boot.replicates, strict=True):
        models, fits, best = compare.search(table, criterion, len(lists) - 1).tried
        assert name == hierarchy.name_of(models[best], lists)
        assert size == pytest.approx(table.sum() + np.exp(fits.log_unseen[best]))
    assert boot.wins.sum() == count
    assert len(boot.wins) > 4


def test_a_bound_never_exceeds_the_deviance():
    counts = np.array(SPARSE, dtype=float)
    search = compare.search(counts, "aic", 3)
    tables = np.random.default_rng(0).poisson(counts + 0.3, (100, 15)).astype(float)
    fitter = ModelFitter(Run.of(1, 0), 15, n_fits=1)
    bounds = fitter.least_deviances(search.terms, search.coefficients, counts > 0, tables)
    fits, _ = fitter.fit(search.terms.repeat(100, axis=0), tables, np.tile(np.arange(100), 113))
    gaps = fits.deviance - bounds.ravel()
    assert np.nanmin(gaps) > -1e-7
    assert (gaps < 0.5).sum() > 1000


def test_where_no_model_is_admissible_the_main_effects_decide():
    with pytest.warns(cj.BoundaryWarning, match="N has no finite estimate"):
        search = search_counts([9, 8, 0, 7, 0, 0, 0])
    assert (search.best_name, search.ranked, search.average) == ("A + B + C", [], np.inf)
    assert "No model is admissible" in search.summary().as_text()
    search = search_counts([3, 2, 1])
    with pytest.warns(cj.CapjaxWarning) as caught:
        boot = search.bootstrap(300, seed=1)
    assert "no unit is on A and B" in str(caught[0].message)
    a, b, both = tables_of(history_samples(search.best, "semiparametric", 1), 0, 300).T
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(boot.replicates, a + b + both + a * b / both)


def test_a_tie_goes_to_the_first_and_is_said():
    """The table is the same in any order of the lists, so the three cycles fit equally."""
    search = search_counts(np.array([2, 1, 2, 22])[np.bitwise_count(np.arange(1, 16)) - 1])
    assert search.table["delta"].iloc[:3].tolist() == pytest.approx([0, 0, 0], abs=1e-8)
    assert search.best_name == "A*B + A*C + B*D + C*D"
    assert f"cannot tell {search.best_name}, A*B + A*D" in " ".join(search.summary().notes)


@quietly
def test_a_stepwise_search_ends_where_no_step_helps(monkeypatch):
    full = search_counts(FIVE, criterion="aic", max_order=2).table
    monkeypatch.setattr(compare, "MOST_MODELS", 100)
    search = search_counts(FIVE, criterion="aic", max_order=2)
    np.testing.assert_allclose(search.table["aic"], full.loc[search.table.index, "aic"])
    assert len(search.table) < 60
    assert search.best_name == full.index[0] != "A + B + C + D + E"
    boot = search.bootstrap(6, kind="nonparametric", seed=1)
    tables = tables_of(history_samples(search.best, "nonparametric", 1), 0, 6)
    again = [search_counts(table, criterion="aic", max_order=2) for table in tables]
    assert boot.winners.tolist() == [one.best_name for one in again]
    assert boot.replicates == pytest.approx([one.best.popsize.estimate for one in again])
    assert all("stepwise" in result.summary().as_text() for result in (search, boot))
